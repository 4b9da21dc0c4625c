//! `farcall serve` in a process of its own, and a client of it.

use std::{path::PathBuf, process::Command};

use farcall_client::{Client, ClientOptions, Stub};
use farcall_runtime::{Descriptor, Operator};
use tempfile::TempDir;

use crate::{
    Result,
    guests::{Echo, add, guest},
    process::{Process, env_path},
    timing::for_each,
};

pub const PLAIN: &str = "127.0.0.1:0";

pub struct Host {
    pub process: Process,
    pub client: Client,
    address: String,
    launch: Launch,
}

/// All that it takes to start a host, or to start it again.
struct Launch {
    flags: Vec<String>,
    max_files: Option<u32>,
    polls: bool,
    /// Its working folder, with its config file and its data.
    folder: TempDir,
}

impl Host {
    /// Starts a host with the default settings.
    pub fn start() -> Result<Self> {
        Self::with(&["--listen", PLAIN], "")
    }

    /// Starts a host with these flags of `serve`, and this config text.
    pub fn with(flags: &[&str], config: &str) -> Result<Self> {
        Self::limited(flags, config, None)
    }

    /// As [`with`](Self::with), under a hard limit on its open files.
    pub fn limited(flags: &[&str], config: &str, max_files: Option<u32>) -> Result<Self> {
        Self::launch(Launch { max_files, ..Launch::new(flags, config)? })
    }

    /// Two hosts, of which the second has polling turned off.
    pub fn with_and_without_polling(flags: &[&str]) -> Result<[Self; 2]> {
        let sleeping = Launch { polls: false, ..Launch::new(flags, "")? };
        Ok([Self::with(flags, "")?, Self::launch(sleeping)?])
    }

    fn launch(launch: Launch) -> Result<Self> {
        let (process, address, client) = launch.serve()?;
        Ok(Self { process, client, address, launch })
    }

    /// Starts it again on its data folder, after a [`Process::kill`].
    pub fn restart(&mut self) -> Result {
        (self.process, self.address, self.client) = self.launch.serve()?;
        Ok(())
    }

    pub async fn bind<S: Stub>(&self, name: &str, descriptor: Descriptor) -> Result<S> {
        Operator::new(&self.client).bind(name, descriptor).await?;
        Ok(self.client.lookup(name).await?)
    }

    /// Binds the echo guest as `echo`, and wakes it.
    pub async fn echo(&self) -> Result<Echo> {
        let echo = self.bind("echo", guest("echo")?).await?;
        add(&echo).await.map(|_| echo)
    }

    /// Gives the host some code, and returns a descriptor that names it, to bind many times.
    pub async fn upload(&self, descriptor: Descriptor) -> Result<Descriptor> {
        let bound = Operator::new(&self.client).bind("uploaded", descriptor).await?;
        Ok(Descriptor::new(bound.digest.to_string()))
    }

    /// Binds `service-0`, `service-1` and so on.
    pub async fn bind_many(&self, count: u32, descriptor: &Descriptor) -> Result {
        let operator = Operator::new(&self.client);
        let bind = async |number: u32| {
            operator.bind(&format!("service-{number}"), descriptor.clone()).await.map(drop)
        };
        for_each(count, bind).await.map(drop)
    }

    /// A client with a connection of its own.
    pub fn another_client(&self) -> Client {
        Client::new(self.client.options().clone())
    }

    /// The `farcall` command, for which a bare name is at this host.
    pub fn command(&self) -> Result<Command> {
        let mut command = Command::new(farcall()?);
        self.prepare_client(&mut command);
        Ok(command)
    }

    /// Makes this host the program's default one. The program polls if the host does.
    pub fn prepare_client(&self, command: &mut Command) {
        self.launch.prepare(command).env("FARCALL_HOST", &self.address);
    }
}

impl Launch {
    fn new(flags: &[&str], config: &str) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        std::fs::write(folder.path().join("host.toml"), config)?;
        let flags = Vec::from_iter(flags.iter().map(|&flag| flag.to_owned()));
        Ok(Self { flags, max_files: None, polls: true, folder })
    }

    fn serve(&self) -> Result<(Process, String, Client)> {
        let mut command = Command::new(farcall()?);
        if let Some(most) = self.max_files {
            command = Command::new("sh");
            command.args(["-c", &format!(r#"ulimit -n {most} && exec "$0" "$@""#)]).arg(farcall()?);
        }
        self.prepare(&mut command).args(["serve", "--config=host.toml"]).args(&self.flags);
        let process = Process::start(&mut command)?;
        let address = process.address()?;
        let mut options = ClientOptions::default();
        options.host = Some(address.parse()?);
        options.data = Some(self.folder.path().join("data"));
        Ok((process, address, Client::new(options)))
    }

    fn prepare<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.current_dir(&self.folder).env("FARCALL_DATA", self.folder.path().join("data"));
        command.envs((!self.polls).then_some(("FARCALL_BUSY_POLL", "off")));
        command.env("FARCALL_LOG", "error").env_remove("FARCALL_TOKEN")
    }
}

fn farcall() -> Result<PathBuf> {
    Ok(std::path::absolute(env_path("FARCALL_BIN")?)?)
}
