//! The other processes of a run, and what Linux tells of them.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver},
    time::Duration,
};

use crate::Result;

/// A process that is silent for longer has hung.
pub const TIMEOUT: Duration = Duration::from_secs(60);
/// The unit of the times in `/proc`, on every architecture that wasmtime runs on.
const TICK: Duration = Duration::from_millis(10);

/// A child process, which is killed on drop.
pub struct Process {
    child: Child,
    name: String,
    lines: Receiver<String>,
}

impl Process {
    pub fn start(command: &mut Command) -> Result<Self> {
        let name = command.get_program().display().to_string();
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = child.map_err(|why| format!("cannot run {name}: {why}"))?;
        let stdout = BufReader::new(child.stdout.take().expect("it is piped"));
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            stdout.lines().map_while(std::io::Result::ok).try_for_each(|line| sender.send(line))
        });
        Ok(Self { child, name, lines })
    }

    /// Waits for a server to say where it listens. With several listeners, ask once for each.
    pub fn address(&self) -> Result<String> {
        let line = self.line()?;
        let address = line.trim().strip_prefix("listening on ");
        Ok(address.ok_or_else(|| format!("{} said {line:?}", self.name))?.to_owned())
    }

    /// Sends a line, and returns the next that it prints.
    pub fn ask(&mut self, line: &str) -> Result<String> {
        writeln!(self.child.stdin.as_mut().ok_or("the process has ended")?, "{line}")?;
        self.line()
    }

    fn line(&self) -> Result<String> {
        let line = self.lines.recv_timeout(TIMEOUT);
        Ok(line.map_err(|_| format!("{} ended or hung, and did not answer", self.name))?)
    }

    pub fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }

    /// Bytes of memory that it has now.
    pub fn resident(&self) -> Result<f64> {
        size_field(&self.file("status"), "VmRSS")
    }

    /// Its peak resident memory, in bytes.
    pub fn peak(&self) -> Result<f64> {
        size_field(&self.file("status"), "VmHWM")
    }

    /// How far its memory rose during `work`, and what that gave.
    pub async fn growth<T>(&self, work: impl Future<Output = Result<T>>) -> Result<(f64, T)> {
        // Starts the peak afresh.
        fs::write(self.file("clear_refs"), "5")?;
        let before = self.resident()?;
        let outcome = work.await?;
        Ok((self.peak()? - before, outcome))
    }

    /// The processor time that all its threads have used.
    pub fn busy_time(&self) -> Result<Duration> {
        let stat = fs::read_to_string(self.file("stat"))?;
        let (_, after_name) = stat.rsplit_once(") ").ok_or("/proc has an unknown format")?;
        let user_and_system = after_name.split(' ').skip(11).take(2).map(str::parse::<u32>);
        Ok(TICK * user_and_system.sum::<std::result::Result<u32, _>>()?)
    }

    pub fn open_files(&self) -> Result<u32> {
        Ok(fs::read_dir(self.file("fd"))?.count().try_into()?)
    }

    fn file(&self, name: &str) -> String {
        format!("/proc/{}/{name}", self.child.id())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// The value on the line `name: value` of a file in `/proc`.
pub fn field(file: &str, name: &str) -> Result<String> {
    let text =
        fs::read_to_string(file).map_err(|why| format!("this takes Linux's {file}: {why}"))?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let found = fields.find(|(key, _)| key.trim() == name);
    Ok(found.ok_or_else(|| format!("{file} has no {name}"))?.1.trim().to_owned())
}

/// Reads a [`field`] that is a size, in bytes.
pub fn size_field(file: &str, name: &str) -> Result<f64> {
    Ok(field(file, name)?.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
}

/// A path that xtask passes.
pub fn env_path(variable: &str) -> Result<PathBuf> {
    let unset = || format!("{variable} is not set; run this with `cargo xtask bench`");
    Ok(std::env::var_os(variable).ok_or_else(unset)?.into())
}
