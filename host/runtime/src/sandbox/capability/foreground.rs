//! A program that runs in the foreground: it has arguments, this process's stdin, stdout and
//! stderr, and an exit code.

use std::sync::OnceLock;

use wasmtime_wasi::WasiCtxBuilder;

use super::{Capabilities, Permissions};

pub(super) struct Foreground {
    args: Vec<String>,
    exit_code: OnceLock<u8>,
}

pub(super) fn grant(wasi: &mut WasiCtxBuilder, permissions: &Permissions) {
    if let Some(foreground) = permissions.foreground.get() {
        wasi.args(&foreground.args).inherit_stdio();
    }
}

impl Permissions {
    /// Puts the instances that start from now on in the foreground. `args` begins with the
    /// program's name.
    pub(crate) fn run_in_foreground(&self, args: Vec<String>) {
        self.foreground.get_or_init(|| Foreground { args, exit_code: OnceLock::new() });
    }

    /// The code that the program gave to `exit`, if it called that.
    pub(crate) fn exit_code(&self) -> Option<u8> {
        self.foreground.get()?.exit_code.get().copied()
    }
}

impl Capabilities {
    /// Keeps the exit code of a program in the foreground. Returns whether it is one.
    pub(crate) fn keep_exit_code(&self, code: u8) -> bool {
        self.log.foreground().map(|it| it.exit_code.set(code)).is_some()
    }
}
