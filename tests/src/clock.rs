//! A wall clock that a test can set, through libfaketime. Only the host and its operator see it move.

use std::fs;

use crate::{HostSetup, Shell, skip};

impl HostSetup {
    /// Lets [`set_clock`] move the host's clock. `None` if the test is to be skipped.
    pub fn with_movable_clock(self) -> Option<Self> {
        let folders = fs::read_dir("/usr/lib").into_iter().flatten().flatten();
        let mut libraries = folders.map(|folder| folder.path().join("faketime/libfaketimeMT.so.1"));
        let Some(library) = libraries.find(|library| library.exists()) else {
            skip("libfaketime");
            return None;
        };
        let file = self.shell().write("clock", "+0");
        let setup = self.env("LD_PRELOAD", library.to_str().unwrap()).env("FAKETIME_NO_CACHE", "1");
        Some(setup.env("FAKETIME_TIMESTAMP_FILE", &file).env("FAKETIME_DONT_FAKE_MONOTONIC", "1"))
    }
}

/// Puts the clock `offset` from the real one, such as `+2h`.
pub fn set_clock(shell: &Shell, offset: &str) {
    fs::rename(shell.write("next-clock", offset), shell.path("clock")).unwrap();
}
