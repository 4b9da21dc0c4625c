//! The JDK's own `java` and `javac` against the JRMP door. The clients' assertions are in their Java.

mod generated;
mod mapped;
mod protocol;
mod servers;
mod values;

use std::path::{Path, PathBuf};

use farcall_tests::{HostSetup, Port, Process, Shell, TestHost, checkout, has_tool};

/// These start a JVM in a fraction of the time.
const QUICK: [&str; 2] = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"];

/// A host with its door open.
struct RmiHost {
    host: TestHost,
    port: Port,
}

impl RmiHost {
    async fn start(setup: HostSetup) -> Self {
        let port = Port::reserve();
        let mut host = setup.args(&["--jrmp", &port.address()]).await;
        assert_eq!(host.process().hear().await, format!("listening on rmi://{}", port.address()));
        Self { host, port }
    }

    fn url(&self, path: &str) -> String {
        format!("rmi://{}{path}", self.port.address())
    }

    fn port_number(&self) -> String {
        number(&self.port)
    }
}

/// A folder of compiled classes, and the class path.
struct Jdk(Shell, String);

impl Jdk {
    /// Without a JDK the test is to be skipped.
    fn find() -> Option<Self> {
        has_tool("javac")
            .then(|| Self(Shell::new().with("LC_ALL", "C.UTF-8"), "classes".to_owned()))
    }

    fn with_jars(self, jars: &[String]) -> Self {
        Self(self.0, format!("{}:{}", self.1, jars.join(":")))
    }

    /// Compiles files, and folders of them, with every warning denied.
    async fn compile(&self, sources: &[&str]) {
        let mut javac = self.0.command("javac");
        javac.args(QUICK.map(|flag| format!("-J{flag}")));
        javac.args([
            "-encoding",
            "UTF-8",
            "-parameters",
            "-Xlint:all,-path",
            "-Werror",
            "-d",
            "classes",
            "-cp",
            &self.1,
        ]);
        javac.args(sources.iter().flat_map(|source| java_files(Path::new(source))));
        Process::spawn(&mut javac).finish().await.succeeds();
    }

    fn run(&self, args: &[&str]) -> Process {
        let mut java = self.0.command("java");
        java.args(QUICK).args(["-Djava.rmi.server.hostname=127.0.0.1", "-cp", &self.1]);
        Process::spawn(java.args(args))
    }

    /// The flags that bind what `import java` writes for `interface`.
    async fn import(&self, interface: &str) -> [String; 4] {
        let import = ["import", "java", "classes", "--interface", interface, "--out", interface];
        self.0.run(&import).await.succeeds();
        let path = |name| self.0.path(&format!("{interface}/{name}"));
        ["--wit".to_owned(), path("wit"), "--java-map".to_owned(), path("java-map.toml")]
    }

    async fn serve(&self, args: &[&str]) -> Process {
        let mut server = self.run(args);
        assert_eq!(server.hear().await, "ready");
        server
    }
}

fn with<'a>(args: &[&'a str], flags: &'a [String]) -> Vec<&'a str> {
    args.iter().copied().chain(flags.iter().map(String::as_str)).collect()
}

fn number(port: &Port) -> String {
    port.address().rsplit(':').next().unwrap().to_owned()
}

/// A file or folder beside this one.
fn here(name: &str) -> String {
    checkout(&format!("tests/tests/all/java/{name}"))
}

fn java_files(path: &Path) -> Vec<PathBuf> {
    let Ok(entries) = path.read_dir() else {
        return Vec::from_iter(
            path.extension().filter(|it| *it == "java").map(|_| path.to_owned()),
        );
    };
    let mut files = Vec::from_iter(entries.flat_map(|entry| java_files(&entry.unwrap().path())));
    files.sort();
    files
}
