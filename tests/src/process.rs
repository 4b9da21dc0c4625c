//! A child process. It is killed when it is dropped, and also if the tests themselves are killed.

use std::{
    process::Stdio,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    io::{AsyncBufReadExt as _, AsyncReadExt as _, AsyncWriteExt as _, BufReader},
    process::{Child, ChildStdout, Command},
    task::JoinHandle,
};

use crate::{Output, PATIENCE, in_time, until};

/// A running program, with its stdin open and its stderr being collected.
pub struct Process {
    watchdog: Option<Child>,
    child: Child,
    pid: u32,
    command: String,
    stdout: BufReader<ChildStdout>,
    stderr: Arc<Mutex<String>>,
    collector: Option<JoinHandle<()>>,
}

impl Process {
    /// Starts any program.
    pub fn spawn(command: &mut Command) -> Self {
        let plain = command.as_std();
        let words = [plain.get_program()].into_iter().chain(plain.get_args());
        let text = Vec::from_iter(words.map(|word| word.to_string_lossy())).join(" ");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let spawned = command.kill_on_drop(true).spawn();
        let mut child = spawned.unwrap_or_else(|why| panic!("could not start {text}: {why}"));
        let pid = child.id().unwrap();

        let stderr = Arc::new(Mutex::new(String::new()));
        let (log, mut lines) = (stderr.clone(), BufReader::new(child.stderr.take().unwrap()));
        let collector = tokio::spawn(async move {
            let mut line = Vec::new();
            while lines.read_until(b'\n', &mut line).await.is_ok_and(|length| length > 0) {
                log.lock().unwrap().push_str(&String::from_utf8_lossy(&line));
                line.clear();
            }
        });
        let stdout = BufReader::new(child.stdout.take().unwrap());
        let (watchdog, collector) = (watchdog(pid), Some(collector));
        Self { watchdog, child, pid, command: text, stdout, stderr, collector }
    }

    /// Writes a line to the program's stdin.
    pub async fn tell(&mut self, line: &str) {
        let stdin = self.child.stdin.as_mut().expect("stdin is closed");
        if let Err(why) = stdin.write_all(format!("{line}\n").as_bytes()).await {
            panic!("could not send {line:?}: {why}\n{}", self.finish().await);
        }
    }

    /// Reads the next line of the program's stdout.
    pub async fn hear(&mut self) -> String {
        let (what, mut line) = (format!("a line from {}", self.command), String::new());
        if in_time(&what, self.stdout.read_line(&mut line)).await.unwrap() == 0 {
            panic!("it ended instead of printing a line\n{}", self.finish().await);
        }
        line.trim_end_matches(['\r', '\n']).to_owned()
    }

    /// Writes a line, and reads one.
    pub async fn ask(&mut self, line: &str) -> String {
        self.tell(line).await;
        self.hear().await
    }

    /// The program's stderr so far.
    pub fn log(&self) -> String {
        self.stderr.lock().unwrap().clone()
    }

    /// Waits until the program's stderr holds `text`.
    pub async fn until_logged(&self, text: &str) {
        until(&format!("{text:?} in the log"), async || self.log().contains(text)).await;
    }

    /// Closes stdin, and waits for the program to end.
    pub async fn finish(&mut self) -> Output {
        self.finish_within(PATIENCE).await
    }

    /// Like [`finish`](Self::finish), with a longer timeout for work that takes minutes on a busy machine.
    pub async fn finish_within(&mut self, timeout: Duration) -> Output {
        self.child.stdin = None;
        let (command, mut stdout) = (self.command.clone(), Vec::new());
        let ending = async {
            self.stdout.read_to_end(&mut stdout).await.unwrap();
            let status = self.child.wait().await.unwrap();
            self.watchdog = None;
            if let Some(collector) = self.collector.take() {
                collector.await.unwrap();
            }
            status.code()
        };
        let code = tokio::time::timeout(timeout, ending).await;
        let code = code.unwrap_or_else(|_| panic!("gave up waiting for the end of {command:.300}"));
        let stdout = String::from_utf8_lossy(&stdout).into_owned();
        Output { command, stdout, stderr: self.log(), code }
    }

    /// Kills the program with SIGKILL, and waits until it is gone.
    pub async fn kill9(&mut self) {
        self.child.start_kill().unwrap();
        let _ = self.finish().await;
    }

    /// Sends a signal, such as `TERM`, `STOP` or `CONT`, and does not wait.
    pub fn signal(&self, name: &str) {
        let pid = self.child.id().expect("it has ended");
        let mut kill = std::process::Command::new("sh");
        assert!(kill.args(["-c", &format!("kill -s {name} {pid}")]).status().unwrap().success());
    }

    /// Whether the program is still running.
    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// The program's process id.
    pub fn pid(&self) -> u32 {
        self.pid
    }

    /// The program's resident memory, in bytes.
    pub fn rss(&self) -> u64 {
        let mut ps = std::process::Command::new("ps");
        let output = ps.args(["-o", "rss=", "-p", &self.pid.to_string()]).output().unwrap();
        String::from_utf8_lossy(&output.stdout).trim().parse::<u64>().unwrap() << 10
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() && self.collector.is_some() {
            eprintln!("--- the log of {:.300}\n{:.8000}", self.command, self.log());
        }
    }
}

/// A shell that kills `pid` when its own stdin closes, which happens however the tests end.
fn watchdog(pid: u32) -> Option<Child> {
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("read line; kill -9 {pid}")]).kill_on_drop(true);
    shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().ok()
}
