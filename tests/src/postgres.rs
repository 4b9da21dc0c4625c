//! A PostgreSQL server of one's own, on loopback. This file uses only `std`, so that unit tests, the
//! benchmark and the xtasks can include it too.

use std::{
    env, fs, io,
    os::unix::{
        fs::{MetadataExt as _, chown},
        process::CommandExt as _,
    },
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread::sleep,
    time::{Duration, Instant},
};

/// PostgreSQL refuses to run as root, so root runs it as `nobody`.
const NOBODY: u32 = 65534;
const START_TIME: Duration = Duration::from_secs(120);

/// Its user `farcall` needs no password. It ends, and its files go, when this is dropped or this process ends.
pub struct Postgres {
    /// Its data folder.
    pub folder: PathBuf,
    programs: PathBuf,
    port: u16,
    is_root: bool,
    server: Option<Child>,
    /// A shell that cleans up when its stdin closes.
    watchdog: Child,
}

impl Postgres {
    /// Whether its programs are on the path, or where Debian puts them.
    pub fn is_installed() -> bool {
        programs().is_some()
    }

    /// Makes a database, and waits until it is served on `port`.
    pub fn start(port: u16) -> io::Result<Self> {
        let missing = || io::Error::other("PostgreSQL is missing; install Debian's postgresql");
        let programs = programs().ok_or_else(missing)?;
        // The folder for temporary files may be one that `nobody` cannot reach.
        let folder = PathBuf::from(format!("/tmp/farcall-postgres-{}-{port}", std::process::id()));
        fs::create_dir(&folder)?;
        let clean_up = r#"read line; pid=$(head -1 "$0/postmaster.pid") && { pkill -9 -P "$pid"; kill -9 "$pid"; }; rm -rf "$0""#;
        let mut shell = Command::new("sh");
        shell.args(["-c", clean_up]).arg(&folder).process_group(0).stdin(Stdio::piped());
        let watchdog = shell.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        let is_root = folder.metadata()?.uid() == 0;
        let mut this = Self { folder, programs, port, is_root, server: None, watchdog };
        this.give(&this.folder)?;
        let mut init = this.command("initdb");
        output(init.args(["--username=farcall", "--auth=trust", "--no-sync", "--no-locale", "."]))?;
        let began = Instant::now();
        while !this.keep_up()? {
            if began.elapsed() > START_TIME {
                return Err(io::Error::other(fs::read_to_string(this.folder.join("log"))?));
            }
            sleep(Duration::from_millis(50));
        }
        Ok(this)
    }

    /// The URL for `--state`.
    pub fn url(&self) -> String {
        format!("postgres://farcall@127.0.0.1:{}/postgres", self.port)
    }

    /// Starts the server if it is not running, and returns whether it answers yet.
    pub fn keep_up(&mut self) -> io::Result<bool> {
        if self.server.as_mut().is_none_or(|server| server.try_wait().is_ok_and(|it| it.is_some()))
        {
            let (mut server, port) = (self.command("postgres"), self.port.to_string());
            server.args(["-D", ".", "-p", &port, "-h", "127.0.0.1", "-k", ""]);
            server.args(["-c", "dynamic_shared_memory_type=mmap"]).stdout(Stdio::null());
            self.server = Some(server.stderr(fs::File::create(self.folder.join("log"))?).spawn()?);
        }
        Ok(output(self.command("pg_isready").args(["-d", &self.url()])).is_ok())
    }

    /// Runs one statement, and returns what it gives.
    pub fn sql(&self, statement: &str) -> io::Result<String> {
        output(self.psql().args(["-c", statement]))
    }

    /// A client that prints values alone.
    pub fn psql(&self) -> Command {
        let mut psql = self.command("psql");
        psql.args(["-X", "-At", "-d", &self.url()]);
        psql
    }

    /// Writes a file that only the server can read, in its data folder.
    pub fn write(&self, name: &str, text: &str) -> io::Result<()> {
        let file = self.folder.join(name);
        fs::write(&file, text)?;
        fs::set_permissions(&file, std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
        self.give(&file)
    }

    /// Sends a signal, such as `KILL`, `STOP` or `CONT`, to each of its processes.
    pub fn signal(&self, name: &str) -> io::Result<()> {
        let pid = self.server.as_ref().map(Child::id).ok_or(io::ErrorKind::NotFound)?;
        // It must start no process meanwhile.
        let script = format!("kill -s STOP {pid}; pkill -{name} -P {pid}; kill -s {name} {pid}");
        output(Command::new("sh").args(["-c", &script])).map(drop)
    }

    fn give(&self, path: &Path) -> io::Result<()> {
        if self.is_root { chown(path, Some(NOBODY), Some(NOBODY)) } else { Ok(()) }
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.current_dir(&self.folder).env_clear().stdin(Stdio::null());
        if self.is_root {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        _ = self.watchdog.wait();
        _ = self.server.as_mut().map(|server| server.kill().and_then(|()| server.wait()));
    }
}

fn programs() -> Option<PathBuf> {
    let debian = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let path = env::var_os("PATH").unwrap_or_default();
    let mut folders = env::split_paths(&path).chain(debian.map(|it| it.path().join("bin")));
    folders.find(|folder| ["initdb", "psql"].iter().all(|name| folder.join(name).exists()))
}

fn output(command: &mut Command) -> io::Result<String> {
    let output = command.output()?;
    let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
    if output.status.success() {
        Ok(text(&output.stdout))
    } else {
        Err(io::Error::other(text(&output.stderr)))
    }
}
