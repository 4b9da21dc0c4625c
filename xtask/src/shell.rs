//! Runs programs and moves files, with errors that name the program or the file.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::Result;

pub(crate) trait Run {
    /// Runs the program to its end, and fails if the program does.
    fn run(&mut self) -> Result;
    /// Runs the program as `run` does, and returns its stdout.
    fn read(&mut self) -> Result<String>;
    /// Whether the program exists and succeeds. Its output is discarded.
    fn works(&mut self) -> bool;
}

impl Run for Command {
    fn run(&mut self) -> Result {
        self.stdout(Stdio::inherit()).read().map(drop)
    }

    fn read(&mut self) -> Result<String> {
        let output = self.stderr(Stdio::inherit()).output();
        let output = output.map_err(|why| format!("cannot run `{}`: {why}", show(self)))?;
        if !output.status.success() {
            return Err(format!("`{}` failed ({})", show(self), output.status).into());
        }
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    fn works(&mut self) -> bool {
        self.output().is_ok_and(|output| output.status.success())
    }
}

/// A command as one would type it.
pub(crate) fn show(command: &Command) -> String {
    let program = Path::new(command.get_program()).file_stem().unwrap_or_default();
    let words = [program].into_iter().chain(command.get_args()).map(|word| {
        let word = word.to_string_lossy();
        let plain = word.chars().all(|c| c.is_alphanumeric() || "-_./:=@".contains(c));
        if plain { word.into_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
    });
    words.collect::<Vec<_>>().join(" ")
}

/// Runs `make` unless `output` exists and was last made from the same `inputs`.
pub(crate) fn unless_fresh(
    output: &Path,
    inputs: impl Hash,
    make: impl FnOnce() -> Result,
) -> Result {
    let mut hasher = DefaultHasher::new();
    inputs.hash(&mut hasher);
    let hash = hasher.finish().to_string();
    let stamp = output.with_file_name(".stamps").join(file_name(output));
    if output.exists() && fs::read_to_string(&stamp).is_ok_and(|last| last == hash) {
        return Ok(());
    }
    write(&stamp, "")?;
    make()?;
    write(&stamp, hash)
}

pub(crate) fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).map_err(|why| format!("cannot read {}: {why}", path.display()).into())
}

/// Replaces a file in one step, so a running test never sees half of it. Makes its folder too.
pub(crate) fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result {
    let partial = path.with_added_extension("partial");
    fs::create_dir_all(path.parent().unwrap_or(path))
        .and_then(|()| fs::write(&partial, contents))
        .and_then(|()| fs::rename(&partial, path))
        .map_err(|why| format!("cannot write {}: {why}", path.display()).into())
}

/// Creates `dir`, or removes all that it holds.
pub(crate) fn empty_dir(dir: &Path) -> Result {
    let removed = if dir.exists() { fs::remove_dir_all(dir) } else { Ok(()) };
    let made = removed.and_then(|()| fs::create_dir_all(dir));
    made.map_err(|why| format!("cannot empty {}: {why}", dir.display()).into())
}

/// The entries of a folder, sorted. A path that is no folder has none.
pub(crate) fn entries(dir: &Path) -> Vec<PathBuf> {
    let found = fs::read_dir(dir).into_iter().flatten().flatten();
    let mut paths: Vec<_> = found.map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// Every file under `dir` with this extension, sorted.
pub(crate) fn files(dir: &Path, extension: &str) -> Vec<PathBuf> {
    let expand = |path: PathBuf| match file_name(&path).as_str() {
        "node_modules" | "target" | ".venv" => Vec::new(),
        _ if path.is_dir() => files(&path, extension),
        _ => Vec::from_iter(path.extension().is_some_and(|it| it == extension).then_some(path)),
    };
    entries(dir).into_iter().flat_map(expand).collect()
}

pub(crate) fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shown_command_can_be_pasted() {
        let mut command = Command::new("/bin/farcall");
        command.args(["call", "--set", "A=b", "greet(\"it's\")"]);
        assert_eq!(show(&command), r#"farcall call --set A=b 'greet("it'\''s")'"#);
    }

    #[test]
    fn work_is_redone_only_after_a_change_or_a_failure() {
        let dir = std::env::temp_dir().join(format!("farcall-xtask-{}", std::process::id()));
        let output = dir.join("out");
        let ran = |input: u8| {
            let mut ran = false;
            let make = || {
                ran = true;
                write(&output, [input])
            };
            unless_fresh(&output, input, make).unwrap();
            ran
        };
        assert_eq!([ran(1), ran(1), ran(2)], [true, false, true]);
        assert!(unless_fresh(&output, 3_u8, || Err("broken".into())).is_err());
        assert!(ran(2));
        fs::remove_file(&output).unwrap();
        assert!(ran(2));
        fs::remove_dir_all(dir).unwrap();
    }
}
