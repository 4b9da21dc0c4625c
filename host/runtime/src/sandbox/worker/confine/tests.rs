//! Confinement belongs to a thread, so a test can watch it from another.

use std::{
    fs,
    fs::Permissions,
    net::{TcpListener, TcpStream, ToSocketAddrs as _},
    os::unix::{
        fs::PermissionsExt as _,
        net::{UnixListener, UnixStream},
    },
    process::{Command, Stdio},
    thread,
};

use super::*;
use crate::base::skip::skip;

/// Runs `work` under the reach of `policy`. Without Landlock the test is skipped.
fn confined(policy: &str, work: impl FnOnce() + Send) {
    if !hides_files() {
        return skip("Landlock");
    }
    let privileges = Privileges::of(&policy.parse().unwrap());
    thread::scope(|scope| {
        scope.spawn(|| {
            confine(&privileges).unwrap();
            work();
        });
    });
}

#[test]
fn only_granted_folders_can_be_used_and_only_as_granted() {
    let root = tempfile::tempdir().unwrap();
    let [data, shown, open] = ["data", "shown", "open"].map(|name| root.path().join(name));
    for folder in [&data, &shown, &open] {
        fs::create_dir(folder).unwrap();
        fs::write(folder.join("file"), "text").unwrap();
    }
    let policy = format!(
        "allow.dirs = [{{ host = {shown:?}, guest = '/a' }}, {{ host = {open:?}, guest = '/b', write = true }}]"
    );
    confined(&policy, || {
        fs::read(shown.join("file")).unwrap();
        fs::write(open.join("new"), "text").unwrap();
        fs::write(shown.join("file"), "").unwrap_err();

        let file = data.join("file");
        fs::read_dir(&data).unwrap_err();
        fs::read(&file).unwrap_err();
        fs::remove_file(&file).unwrap_err();
        fs::hard_link(&file, open.join("link")).unwrap_err();
        fs::set_permissions(&file, Permissions::from_mode(0o777)).unwrap_err();
    });
}

#[test]
fn another_process_cannot_be_read_signalled_or_started() {
    let mut other = Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
    let environment = format!("/proc/{}/environ", other.id());
    fs::read(&environment).unwrap();
    confined("allow.dirs = [{ host = '/proc', guest = '/proc' }]", || {
        fs::read("/proc/meminfo").unwrap();
        fs::read(&environment).unwrap_err();
        other.kill().unwrap_err();
        Command::new("cat").status().unwrap_err();
        thread::spawn(|| {}).join().unwrap();
    });
    assert!(other.wait().unwrap().success());
}

#[test]
fn the_network_takes_a_rule_and_local_sockets_are_never_reached() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let (tcp, _unix) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), UnixListener::bind(&path).unwrap());
    let address = tcp.local_addr().unwrap();
    confined("", || _ = TcpStream::connect(address).unwrap_err());
    confined(&format!("allow.tcp = '{address}'"), || {
        TcpStream::connect(address).unwrap();
        assert!("localhost:1".to_socket_addrs().unwrap().all(|found| found.ip().is_loopback()));
        TcpListener::bind("127.0.0.1:0").unwrap_err();
        UnixStream::connect(&path).unwrap_err();
    });
}
