//! A real `farcall serve`, with a data folder and a port of its own.

use std::{fs, ops::Deref, pin::Pin};

use farcall_client::{Client, ClientOptions, Stub};

use crate::{Output, Port, Process, Shell, client_options, guests, in_time, until};

/// A host, and through `Deref` its operator's [`Shell`], where a bare name means this host.
pub struct TestHost {
    process: Process,
    shell: Shell,
    port: Port,
    args: Vec<String>,
}

/// The settings of a [`TestHost`]. Awaiting it starts the host.
#[must_use]
pub struct HostSetup {
    shell: Shell,
    port: Port,
    config: String,
    args: Vec<String>,
    guests: Vec<String>,
    shares_cache: bool,
}

impl TestHost {
    /// Begins to set up a host.
    pub fn start() -> HostSetup {
        let (config, args, guests) = Default::default();
        HostSetup {
            shell: Shell::new(),
            port: Port::reserve(),
            config,
            args,
            guests,
            shares_cache: true,
        }
    }

    /// Binds a [guest](guests::path) under `name`, with more of `farcall bind`'s options.
    pub async fn bind(&self, name: &str, guest: &str, options: &[&str]) {
        self.run(&[&["bind", name, &guests::path(guest)], options].concat()).await.succeeds();
    }

    /// Binds as [`bind`](Self::bind) does, with the text of a policy, which is saved in the shell's folder.
    pub async fn bind_with(&self, name: &str, guest: &str, policy: &str, options: &[&str]) {
        let policy = self.write(&format!("{}.policy.toml", name.replace('/', "-")), policy);
        self.bind(name, guest, &[&["--policy", &policy], options].concat()).await;
    }

    /// The names that `farcall list` prints.
    pub async fn names(&self) -> Vec<String> {
        self.run(&["list"]).await.succeeds().lines().into_iter().map(str::to_owned).collect()
    }

    /// The URL of the reference that is bound to `name`.
    pub async fn reference(&self, name: &str) -> String {
        let described = self.run(&["describe", name, "--json"]).await.json();
        described["reference"].as_str().unwrap().to_owned()
    }

    /// Makes a call again and again, until it prints `line`.
    pub async fn until_prints(&self, target: &str, expr: &str, line: &str) {
        let prints = async || self.call(target, &[expr]).await.lines() == [line];
        until(&format!("{expr} to print {line}"), prints).await;
    }

    /// Options for a client in this process, with the operator's token and this host as its default.
    pub fn client_options(&self) -> ClientOptions {
        let mut options = client_options(&self.address());
        options.token = Some(self.token());
        options
    }

    /// A new client with [`client_options`](Self::client_options).
    pub fn client(&self) -> Client {
        Client::new(self.client_options())
    }

    /// Looks up a stub, on a new connection.
    pub async fn lookup<S: Stub>(&self, name: &str) -> S {
        in_time("a lookup", self.client().lookup(name)).await.unwrap()
    }

    /// The host's address, as `127.0.0.1:PORT`.
    pub fn address(&self) -> String {
        self.port.address()
    }

    /// The URL of `name` at this host.
    pub fn url(&self, name: &str) -> String {
        format!("farcall://{}/{name}", self.address())
    }

    /// The operator's token.
    pub fn token(&self) -> String {
        fs::read_to_string(self.path("data/admin.token")).unwrap().trim().to_owned()
    }

    /// Another user, who knows where this host is, and has no token.
    pub fn stranger(&self) -> Shell {
        Shell::new().with("FARCALL_HOST", self.address())
    }

    /// The host's log since its last start.
    pub fn log(&self) -> String {
        self.process.log()
    }

    /// Waits until the log holds `text`.
    pub async fn until_logged(&self, text: &str) {
        self.process.until_logged(text).await;
    }

    /// The host's resident memory, in bytes.
    pub fn rss(&self) -> u64 {
        self.process.rss()
    }

    /// The process, for signals and for the lines that further listeners print.
    pub fn process(&mut self) -> &mut Process {
        &mut self.process
    }

    /// Kills the host with SIGKILL.
    pub async fn kill9(&mut self) {
        self.process.kill9().await;
    }

    /// Sends SIGTERM, and waits for the host to end. The output has the whole log.
    pub async fn terminate(&mut self) -> Output {
        self.process.signal("TERM");
        self.process.finish().await
    }

    /// Starts the host again on the same port and data folder, after `kill -9` if it still runs.
    pub async fn restart(&mut self) {
        if self.process.is_running() {
            self.kill9().await;
        }
        self.process = serve(&self.shell, &self.port, &self.args).await;
    }

    /// Restarts the host as another build of `farcall`, which its operator then uses too.
    pub async fn restart_as(&mut self, program: &str) {
        self.shell = self.shell.using(program);
        self.restart().await;
    }
}

impl Deref for TestHost {
    type Target = Shell;

    fn deref(&self) -> &Shell {
        &self.shell
    }
}

impl HostSetup {
    /// Binds a [guest](guests::path) under its own name.
    pub fn bind(mut self, guest: &str) -> Self {
        self.guests.push(guest.to_owned());
        self
    }

    /// Adds lines to the host's config file, which opens with `[host]`.
    pub fn config(mut self, lines: &str) -> Self {
        self.config += &format!("{lines}\n");
        self
    }

    /// Sets the grace time of the host's leases.
    pub fn lease(mut self, time: &str) -> Self {
        self.config.insert_str(0, &format!("lease = {time:?}\n"));
        self
    }

    /// Adds to the command line of `farcall serve`.
    pub fn args(mut self, args: &[&str]) -> Self {
        self.args.extend(args.iter().map(|&arg| arg.to_owned()));
        self
    }

    /// Sets a variable, for the host and for its operator.
    pub fn env(self, name: &str, value: &str) -> Self {
        Self { shell: self.shell.with(name, value), ..self }
    }

    /// Uses another build of `farcall`, for the host and for its operator.
    pub fn program(self, program: &str) -> Self {
        Self { shell: self.shell.using(program), ..self }
    }

    /// Where the host will listen, as `127.0.0.1:PORT`.
    pub fn port(&self) -> String {
        self.port.address()
    }

    /// The operator's shell, in which a test can prepare the data folder.
    pub fn shell(&self) -> &Shell {
        &self.shell
    }

    /// Gives the host an empty `data/compiled`, in place of the cache that the tests share.
    pub fn cold(self) -> Self {
        Self { shares_cache: false, ..self }
    }

    async fn launch(mut self) -> TestHost {
        let port = self.port;
        let shell = self.shell.with("FARCALL_HOST", port.address());
        if !self.config.is_empty() {
            let config = shell.write("host.toml", format!("[host]\n{}", self.config));
            self.args.extend(["--config".to_owned(), config]);
        }
        #[cfg(unix)]
        if self.shares_cache {
            fs::create_dir(shell.path("data")).unwrap();
            std::os::unix::fs::symlink(guests::cache(), shell.path("data/compiled")).unwrap();
        }
        let process = serve(&shell, &port, &self.args).await;
        let host = TestHost { process, shell, port, args: self.args };
        for guest in &self.guests {
            host.bind(guest, guest, &[]).await;
        }
        host
    }
}

impl IntoFuture for HostSetup {
    type Output = TestHost;
    type IntoFuture = Pin<Box<dyn Future<Output = TestHost> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.launch())
    }
}

async fn serve(shell: &Shell, port: &Port, args: &[String]) -> Process {
    let (address, args) = (port.address(), Vec::from_iter(args.iter().map(String::as_str)));
    let mut process = shell.spawn(&[&["serve", "--listen", &address], &args[..]].concat());
    assert_eq!(process.hear().await, format!("listening on farcall://{address}"));
    process
}
