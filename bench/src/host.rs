//! `farcall serve` in a process of its own, and a client of it.

use std::process::Command;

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
    flags: Vec<String>,
    max_files: Option<u32>,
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
        let folder = tempfile::tempdir()?;
        std::fs::write(folder.path().join("host.toml"), config)?;
        let flags = Vec::from_iter(flags.iter().map(|&flag| flag.to_owned()));
        let (process, address, client) = serve(&folder, &flags, max_files)?;
        Ok(Self { process, client, address, flags, max_files, folder })
    }

    /// Starts it again on its data folder, after a [`Process::kill`].
    pub fn restart(&mut self) -> Result {
        (self.process, self.address, self.client) =
            serve(&self.folder, &self.flags, self.max_files)?;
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
        let mut command = farcall(&self.folder)?;
        command.env("FARCALL_HOST", &self.address);
        Ok(command)
    }
}

fn serve(
    folder: &TempDir,
    flags: &[String],
    max_files: Option<u32>,
) -> Result<(Process, String, Client)> {
    let mut command = farcall(folder)?;
    if let Some(most) = max_files {
        let program = command.get_program().to_owned();
        command = in_folder(Command::new("sh"), folder);
        command.args(["-c", &format!(r#"ulimit -n {most} && exec "$0" "$@""#)]).arg(program);
    }
    let process = Process::start(command.args(["serve", "--config=host.toml"]).args(flags))?;
    let address = process.address()?;
    let mut options = ClientOptions::default();
    options.host = Some(address.parse()?);
    options.data = Some(folder.path().join("data"));
    Ok((process, address, Client::new(options)))
}

fn farcall(folder: &TempDir) -> Result<Command> {
    Ok(in_folder(Command::new(std::path::absolute(env_path("FARCALL_BIN")?)?), folder))
}

fn in_folder(mut command: Command, folder: &TempDir) -> Command {
    command.current_dir(folder).env("FARCALL_DATA", folder.path().join("data"));
    command.env("FARCALL_LOG", "error").env_remove("FARCALL_TOKEN");
    command
}
