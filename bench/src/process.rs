//! The other processes of a run, and what Linux tells of them.

use std::{
    collections::HashMap,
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

    /// The next line that it prints.
    pub fn line(&self) -> Result<String> {
        let line = self.lines.recv_timeout(TIMEOUT);
        Ok(line.map_err(|_| format!("{} ended or hung, and did not answer", self.name))?)
    }

    pub fn id(&self) -> u32 {
        self.child.id()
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

/// Measures a process's processor time to the nanosecond, where [`Process::busy_time`] has only ticks.
/// It misses the threads that end meanwhile.
pub struct CpuClock {
    process: u32,
    started: HashMap<PathBuf, u64>,
}

impl CpuClock {
    pub fn start(process: u32) -> Result<Self> {
        Ok(Self { process, started: nanos_by_thread(process)? })
    }

    pub fn elapsed(&self) -> Result<Duration> {
        let threads = nanos_by_thread(self.process)?.into_iter();
        let used = threads
            .map(|(thread, now)| now.saturating_sub(*self.started.get(&thread).unwrap_or(&0)));
        Ok(Duration::from_nanos(used.sum()))
    }
}

fn nanos_by_thread(process: u32) -> Result<HashMap<PathBuf, u64>> {
    let read = |thread: PathBuf| {
        let text = fs::read_to_string(thread.join("schedstat")).ok()?;
        Some((thread, text.split(' ').next()?.parse().ok()?))
    };
    let threads = fs::read_dir(format!("/proc/{process}/task"))?.flatten();
    let times = HashMap::from_iter(threads.filter_map(|thread| read(thread.path())));
    if times.is_empty() {
        return Err(format!("this takes Linux's /proc/{process}/task/*/schedstat").into());
    }
    Ok(times)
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

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_cpu_clock_counts_the_work_since_its_start() {
        let script = "i=0; while read n; do while [ $i -lt $n ]; do i=$((i+1)); done; echo; done";
        let mut shell = Process::start(Command::new("sh").args(["-c", script])).unwrap();
        let mut cost_of = |steps: &str| {
            let clock = CpuClock::start(shell.id()).unwrap();
            shell.ask(steps).unwrap();
            clock.elapsed().unwrap()
        };
        let (busy, idle) = (cost_of("200000"), cost_of("0"));
        assert!(busy > idle * 2, "{busy:?} for work, and {idle:?} for none");
    }
}
