//! The JDK's own `java` and `javac` against the JRMP door. The clients' assertions are in their Java.

mod generated;
mod mapped;
mod protocol;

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
        self.port.address().rsplit(':').next().unwrap().to_owned()
    }
}

/// A folder of compiled classes.
struct Jdk(Shell);

impl Jdk {
    /// Without a JDK the test is to be skipped.
    fn find() -> Option<Self> {
        has_tool("javac").then(|| Self(Shell::new().with("LC_ALL", "C.UTF-8")))
    }

    /// Compiles files, and folders of them, with every warning denied.
    async fn compile(&self, sources: &[&str]) {
        let mut javac = self.0.command("javac");
        javac.args(QUICK.map(|flag| format!("-J{flag}")));
        javac.args(["-encoding", "UTF-8", "-Xlint:all", "-Werror", "-d", "classes"]);
        javac.args(sources.iter().flat_map(|source| java_files(Path::new(source))));
        Process::spawn(&mut javac).finish().await.succeeds();
    }

    fn run(&self, args: &[&str]) -> Process {
        let mut java = self.0.command("java");
        java.args(QUICK).args(["-Djava.rmi.server.hostname=127.0.0.1", "-cp", "classes"]);
        Process::spawn(java.args(args))
    }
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
