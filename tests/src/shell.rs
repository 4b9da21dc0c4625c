//! Where `farcall` is run: a scratch folder, and an environment that inherits only `PATH`.

use std::{collections::BTreeMap, env, fs, path::Path, sync::Arc};

use tempfile::TempDir;
use tokio::process::Command;

use crate::{Output, Port, Process, guests};

/// One user's working folder, home and variables. Clones share the folder.
#[derive(Clone)]
pub struct Shell {
    folder: Arc<TempDir>,
    variables: BTreeMap<String, String>,
    /// The `farcall` to run, or `None` for the one under test.
    program: Option<String>,
    /// The port that a bare name means until a host is named, so that no test reaches the default port.
    _closed_port: Arc<Port>,
}

impl Shell {
    /// A user with an empty folder, no token and no host.
    pub fn new() -> Self {
        let (folder, closed_port) =
            (Arc::new(tempfile::tempdir().unwrap()), Arc::new(Port::reserve()));
        let shell = Self {
            folder,
            variables: BTreeMap::new(),
            program: None,
            _closed_port: closed_port.clone(),
        };
        let home = shell.path("");
        shell
            .with("PATH", env::var("PATH").unwrap_or_default())
            .with("HOME", home)
            .with("FARCALL_DATA", shell.path("data"))
            .with("FARCALL_HOST", closed_port.address())
            .with("FARCALL_CACHE", guests::cache().to_str().unwrap())
    }

    /// The same user, with a variable set.
    #[must_use]
    pub fn with(&self, name: &str, value: impl Into<String>) -> Self {
        let mut shell = self.clone();
        shell.variables.insert(name.to_owned(), value.into());
        shell
    }

    /// The same user, with another build of `farcall`.
    #[must_use]
    pub fn using(&self, program: &str) -> Self {
        Self { program: Some(program.to_owned()), ..self.clone() }
    }

    /// The full path of `name` in the folder.
    pub fn path(&self, name: &str) -> String {
        self.folder.path().join(name).to_str().unwrap().to_owned()
    }

    /// Writes a file in the folder, and returns its full path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        path
    }

    /// Runs `farcall ARGS` to its end, with nothing on stdin.
    pub async fn run(&self, args: &[&str]) -> Output {
        self.spawn(args).finish().await
    }

    /// Runs `farcall call TARGET EXPRS`.
    pub async fn call(&self, target: &str, exprs: &[&str]) -> Output {
        self.run(&[&["call", target], exprs].concat()).await
    }

    /// Starts a `farcall call TARGET` that takes its EXPRs through [`Process::ask`] and
    /// [`Process::tell`].
    pub fn caller(&self, target: &str) -> Process {
        self.spawn(&["call", target])
    }

    /// Starts `farcall ARGS`.
    pub fn spawn(&self, args: &[&str]) -> Process {
        let program = self.program.clone().unwrap_or_else(Self::farcall);
        Process::spawn(self.command(&program).args(args))
    }

    /// Prepares any program to run in this folder and environment.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.folder.path()).env_clear().envs(&self.variables);
        command
    }

    /// The path of the program under test.
    pub fn farcall() -> String {
        let path = env::var("FARCALL_BIN").expect("FARCALL_BIN is not set; run `cargo xtask test`");
        crate::checkout(&path)
    }
}

impl Default for Shell {
    fn default() -> Self {
        Self::new()
    }
}
