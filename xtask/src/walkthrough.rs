//! Runs `farcall` in a scratch folder and shows each command, for the demo and the cluster's demo.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::Result;
use crate::project::{Profile, Project};
use crate::shell::{self, Run};

/// Dropping it ends its processes and removes its folder.
pub(crate) struct Walkthrough {
    pub(crate) dir: PathBuf,
    /// The hosts that were started, each with its `HOST:PORT`.
    pub(crate) hosts: Vec<(String, Child)>,
    /// Other servers that were started.
    pub(crate) servers: Vec<Child>,
    farcall: PathBuf,
    /// The data folder in which commands find the operator's token.
    data: &'static str,
}

impl Walkthrough {
    /// Makes the folder, with a copy of each of these built guests.
    pub(crate) fn new(project: &Project, guests: &[&str], data: &'static str) -> Result<Self> {
        let farcall = project.build(Profile::Dev)?;
        let names = Vec::from_iter(guests.iter().map(|&name| name.to_owned()));
        crate::guests::build(project, &names, Profile::Dev)?;
        let dir = project.guests().join(format!("demo-{}", std::process::id()));
        shell::empty_dir(&dir)?;
        let this = Self { dir, hosts: Vec::new(), servers: Vec::new(), farcall, data };
        for guest in guests {
            this.copy(&project.guests(), &format!("{guest}.wasm"))?;
        }
        Ok(this)
    }

    /// Copies `file` from the folder `from` into the scratch folder.
    pub(crate) fn copy(&self, from: &Path, file: &str) -> Result {
        shell::write(&self.dir.join(file), shell::read(&from.join(file))?)
    }

    /// Starts a host on a free port, and waits until it listens.
    pub(crate) fn serve(&mut self, options: &[&str]) -> Result {
        let mut serve = self.command(&[&["serve", "--listen", "127.0.0.1:0"], options].concat());
        println!("$ {} &", shell::show(&serve));
        let mut host = serve.stdout(Stdio::piped()).spawn()?;
        let (stdout, mut line) = (host.stdout.take(), String::new());
        let (address, _) = self.hosts.push_mut((String::new(), host));
        BufReader::new(stdout.ok_or("the host has no stdout")?).read_line(&mut line)?;
        print!("{line}");
        let listening = line.trim().strip_prefix("listening on farcall://");
        listening.ok_or("the host did not start")?.clone_into(address);
        Ok(())
    }

    /// Shows the variables that later commands run with.
    pub(crate) fn show_variables(&self) {
        println!("$ export FARCALL_HOST={} FARCALL_DATA={}", self.addresses(), self.data);
    }

    /// Shows a command, runs it, and shows and returns its output.
    pub(crate) fn farcall(&self, args: &[&str]) -> Result<String> {
        let mut command = self.command(args);
        if !self.hosts.is_empty() {
            command.env("FARCALL_HOST", self.addresses());
        }
        println!("$ {}", shell::show(&command));
        let output = command.read()?;
        print!("{output}");
        Ok(output)
    }

    fn addresses(&self) -> String {
        Vec::from_iter(self.hosts.iter().map(|(address, _)| address.as_str())).join(",")
    }

    fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(&self.farcall);
        command.args(args).current_dir(&self.dir).stdin(Stdio::null());
        command.env("FARCALL_DATA", self.dir.join(self.data)).env_remove("FARCALL_TOKEN");
        command
    }
}

impl Drop for Walkthrough {
    fn drop(&mut self) {
        for process in self.hosts.iter_mut().map(|(_, host)| host).chain(&mut self.servers) {
            process.kill().and_then(|()| process.wait()).ok();
        }
        std::fs::remove_dir_all(&self.dir).ok();
    }
}
