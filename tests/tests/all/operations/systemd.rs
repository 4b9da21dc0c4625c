//! Under a service manager: inherited sockets, notices, limits and the sample units.

use std::{fs, path::Path};

use farcall_tests::{Port, Process, Shell, checkout, has_tool, in_time};
use tokio::net::UnixDatagram;

#[tokio::test]
async fn the_first_caller_of_an_inherited_socket_starts_the_host_and_is_served() {
    if !has_tool("systemd-socket-activate") {
        return;
    }
    let (shell, port) = (Shell::new(), Port::reserve());
    let (address, socket) = (port.address(), shell.path("host.sock"));
    let mut activator = shell.command("systemd-socket-activate");
    activator.args([
        "-l",
        &address,
        "-l",
        &socket,
        "-E",
        "FARCALL_DATA",
        &Shell::farcall(),
        "serve",
    ]);
    let mut host = Process::spawn(&mut activator);
    host.until_logged("host.sock").await;

    shell.run(&["list", &address]).await.succeeds();
    shell.run(&["stop", &format!("unix:{socket}")]).await.succeeds();
    let output = host.finish().await;
    let [tcp, unix] = output.succeeds().lines()[..] else { panic!("{output}") };
    assert_eq!(tcp, format!("listening on farcall://{address}"));
    assert!(unix.ends_with("host.sock") && Path::new(&socket).exists(), "{unix}");
}

#[tokio::test]
async fn the_manager_hears_when_the_host_is_ready_reloading_and_stopping() {
    let (shell, port) = (Shell::new(), Port::reserve());
    let manager = UnixDatagram::bind(shell.path("notify")).unwrap();
    let hear = async || {
        let mut notice = [0; 256];
        let length = in_time("a notice", manager.recv(&mut notice)).await.unwrap();
        String::from_utf8_lossy(&notice[..length]).into_owned()
    };
    let serve = ["serve", "--listen", &port.address(), "--config", &shell.write("host.toml", "")];
    let mut host = shell.with("NOTIFY_SOCKET", shell.path("notify")).spawn(&serve);
    assert_eq!(hear().await, "READY=1\nSTATUS=serving\n");
    std::net::TcpStream::connect(port.address()).unwrap();

    shell.write("host.toml", "[oops");
    host.signal("HUP");
    assert!(hear().await.starts_with("RELOADING=1\nMONOTONIC_USEC="));
    assert_eq!(hear().await, "READY=1\nSTATUS=serving; the last reload failed\n");

    host.signal("TERM");
    assert_eq!(hear().await, "STOPPING=1\n");
    host.finish().await.succeeds();
}

#[tokio::test]
async fn serve_raises_its_limit_on_open_files() {
    let shell = Shell::new();
    let script = "ulimit -S -n 256 && ulimit -H -n 900 && exec \"$0\" serve --listen 127.0.0.1:0";
    let mut host = Process::spawn(shell.command("sh").args(["-c", script, &Shell::farcall()]));
    host.hear().await;
    let limits = fs::read_to_string(format!("/proc/{}/limits", host.pid())).unwrap();
    let line = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    assert_eq!(Vec::from_iter(line.split_whitespace()), ["900", "900", "files"]);
}

#[tokio::test]
async fn systemd_accepts_the_sample_units() {
    if !has_tool("systemd-analyze") {
        return;
    }
    let shell = Shell::new();
    let units = ["farcall.service", "farcall.socket"].map(|name| {
        let unit = fs::read_to_string(checkout(&format!("examples/systemd/{name}"))).unwrap();
        shell.write(name, unit.replace("/usr/local/bin/farcall", &Shell::farcall()))
    });
    let output =
        Process::spawn(shell.command("systemd-analyze").arg("verify").args(units)).finish().await;
    assert!(!output.succeeds().stderr.contains("farcall."), "{output}");
}
