//! `dev --build`: runs a project's build whenever its sources change.

use std::{convert::Infallible, fs, path::PathBuf, process::Command};

use super::dev::{POLL, Stamps, stamped};

/// The extensions of the files that a build is taken to read.
const SOURCES: [&str; 14] =
    ["c", "cpp", "go", "h", "js", "json", "mjs", "mod", "py", "rs", "toml", "ts", "txt", "wit"];
/// Folders that tools write to, besides those whose names start with a dot.
const OUTPUTS: [&str; 5] = ["__pycache__", "build", "dist", "node_modules", "target"];
/// The most files and folders that are looked at.
const MAX_ENTRIES: usize = 20_000;

pub(super) struct Build<'a> {
    command: &'a str,
    seen: Stamps,
}

impl<'a> Build<'a> {
    pub(super) fn new(command: &'a str) -> Self {
        Self { command, seen: Stamps::new() }
    }

    /// The build's own output says what failed.
    pub(super) async fn run(&mut self) {
        self.seen = sources();
        let (shell, flag) = if cfg!(windows) { ("cmd", "/C") } else { ("sh", "-c") };
        let mut command = Command::new(shell);
        command.args([flag, self.command]).stdout(std::io::stderr());
        match tokio::task::spawn_blocking(move || command.status()).await {
            Ok(Ok(status)) if status.success() => {}
            Ok(Err(why)) => tracing::warn!("the build did not start: {why}"),
            _ => tracing::warn!("the build failed; it runs again when a source file changes"),
        }
    }

    pub(super) async fn run_on_change(&mut self) -> Infallible {
        loop {
            tokio::time::sleep(POLL).await;
            if sources() != self.seen {
                self.run().await;
            }
        }
    }
}

fn sources() -> Stamps {
    let (mut folders, mut files, mut left) = (vec![PathBuf::from(".")], Vec::new(), MAX_ENTRIES);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten().take(left) {
            left -= 1;
            let (name, path) = (entry.file_name().to_string_lossy().into_owned(), entry.path());
            if name.starts_with('.') || OUTPUTS.contains(&&*name) {
                continue;
            }
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                folders.push(path);
            } else if SOURCES.iter().any(|it| path.extension() == Some(it.as_ref())) {
                files.push(path);
            }
        }
    }
    stamped(files)
}
