//! Starting a child with nothing of the host's, and learning how it ended.

use std::{
    env, io,
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use farcall_wire::text::Escaped;
use tokio::{
    io::{AsyncReadExt as _, BufReader},
    process::{ChildStderr, ChildStdin, ChildStdout, Command},
    task::JoinHandle,
};

use super::{SUBCOMMAND, VERSION};
use crate::base::{files::blocking, machine::cores};

/// The variables that a child inherits: two locate the system's certificates, and Windows has no
/// sockets without the last.
const INHERITED: [&str; 3] = ["SSL_CERT_FILE", "SSL_CERT_DIR", "SYSTEMROOT"];
const MAX_STDERR: u64 = 1024;
/// How long a child that has closed its stdout may take to exit by itself.
const EXIT_TIMEOUT: Duration = Duration::from_secs(2);

/// The executable that children run.
#[derive(Clone)]
pub(crate) struct Launcher(PathBuf);

/// A child process. It is killed when this is dropped.
pub(super) struct Child {
    process: tokio::process::Child,
    pub(super) pid: u32,
    stderr: JoinHandle<String>,
}

pub(super) struct Pipes {
    pub(super) input: ChildStdin,
    pub(super) output: BufReader<ChildStdout>,
}

impl Launcher {
    pub(crate) fn new(executable: &Path) -> Self {
        // This name still means the running version after an upgrade has replaced the file.
        let running = Path::new("/proc/self/exe");
        if running.read_link().is_ok_and(|own| own == executable) {
            return Self(running.to_owned());
        }
        // A child starts in another folder, and with no `PATH`.
        let folders = env::var_os("PATH").filter(|_| executable.components().count() == 1);
        let mut found = folders.iter().flat_map(env::split_paths).map(|it| it.join(executable));
        let path = found.find(|path| path.is_file()).unwrap_or_else(|| executable.to_owned());
        Self(std::path::absolute(&path).unwrap_or(path))
    }

    /// `group` is there for whoever lists processes.
    pub(super) async fn start(&self, role: &str, group: &str) -> io::Result<(Child, Pipes)> {
        let mut command = Command::new(&self.0);
        command
            .args([SUBCOMMAND, role, group, VERSION])
            .env_clear()
            .envs(INHERITED.into_iter().filter_map(|name| Some((name, env::var_os(name)?))))
            // Read here, since a confined child cannot see its control group.
            .env("RAYON_NUM_THREADS", cores().to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true);
        // In a process group of its own, Ctrl-C leaves it to finish its calls as the host does.
        #[cfg(unix)]
        command.arg0("farcall").current_dir("/").process_group(0);
        let mut process = blocking(move || command.spawn()).await.map_err(|why| {
            io::Error::new(why.kind(), format!("could not start {}: {why}", self.0.display()))
        })?;
        let parts =
            (process.id(), process.stdin.take(), process.stdout.take(), process.stderr.take());
        let (Some(pid), Some(input), Some(output), Some(errors)) = parts else {
            return Err(io::ErrorKind::BrokenPipe.into());
        };
        let child = Child { process, pid, stderr: tokio::spawn(stderr(errors)) };
        Ok((child, Pipes { input, output: BufReader::with_capacity(16 << 10, output) }))
    }
}

impl Child {
    /// Ends it, if the failure of its pipes has not, and says why it is gone.
    pub(super) async fn explain(mut self, failure: &io::Error) -> String {
        let has_closed =
            matches!(failure.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::BrokenPipe);
        if has_closed
            && let Ok(Ok(status)) = tokio::time::timeout(EXIT_TIMEOUT, self.process.wait()).await
        {
            let said = tokio::time::timeout(EXIT_TIMEOUT, self.stderr).await;
            return match said.ok().and_then(Result::ok).filter(|said| !said.is_empty()) {
                Some(said) => format!("{status}, and it said: {said}"),
                None => status.to_string(),
            };
        }
        self.kill().await;
        format!("it was killed, because {failure}")
    }

    pub(super) async fn kill(mut self) {
        _ = self.process.kill().await;
    }
}

async fn stderr(mut errors: ChildStderr) -> String {
    let mut said = Vec::new();
    _ = (&mut errors).take(MAX_STDERR).read_to_end(&mut said).await;
    _ = tokio::io::copy(&mut errors, &mut tokio::io::sink()).await;
    Escaped(String::from_utf8_lossy(&said).trim()).to_string()
}
