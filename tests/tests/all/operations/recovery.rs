//! A full disk, deleted data, and a data folder that is taken from under its host.

use std::{fs, path::Path};

use farcall_tests::{Port, Process, Shell, TestHost, checkout, guests, skip, until};

use super::{STATE, constant, holds, set_secret};
use crate::http::web_client;

const MIB: u64 = 1 << 20;
/// The first `fill` of a `bulk-state` instance stores this letter again and again.
const FILLING: &str = "bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb";

/// A host whose data folder is a 32 MiB tmpfs, in a mount namespace of the test's own.
struct SmallDisk {
    shell: Shell,
    host: Process,
    /// Keeps the namespace between hosts.
    mount: Process,
    port: Port,
}

impl SmallDisk {
    async fn start() -> Option<Self> {
        let port = Port::reserve();
        let shell = Shell::new().with("FARCALL_HOST", port.address());
        fs::create_dir(shell.path("data")).unwrap();
        let unshare = |then: &str| {
            let script = format!("mount -t tmpfs -o size=32m small data && {then}");
            let mut command = shell.command("unshare");
            command.args(["--map-root-user", "--mount", "sh", "-c", &script]);
            command
        };
        if !unshare("nsenter --version").output().await.is_ok_and(|it| it.status.success()) {
            skip("a mount namespace with a tmpfs");
            return None;
        }
        let mut mount = Process::spawn(&mut unshare("echo mounted && read line"));
        mount.hear().await;
        let host = Self::serve(&shell, &mount, &port).await;
        let mut disk = Self { shell, host, mount, port };
        let token = fs::read_to_string(disk.path("admin.token")).unwrap();
        disk.shell = disk.shell.with("FARCALL_TOKEN", token.trim());
        Some(disk)
    }

    async fn serve(shell: &Shell, mount: &Process, port: &Port) -> Process {
        let mut command = shell.command("nsenter");
        command.args(["--target", &mount.pid().to_string()]);
        command.args(["--user", "--mount", "--preserve-credentials", &Shell::farcall()]);
        let mut host = Process::spawn(command.args(["serve", "--listen", &port.address()]));
        host.hear().await;
        host
    }

    fn path(&self, name: &str) -> String {
        format!("/proc/{}/root{}/{name}", self.mount.pid(), self.shell.path("data"))
    }

    /// Takes every free byte, as another program might.
    fn fill_up(&self) {
        let mut file = fs::File::options().create(true).append(true).open(self.path("other"));
        let full = std::io::copy(&mut std::io::repeat(1), file.as_mut().unwrap()).unwrap_err();
        assert_eq!(full.kind(), std::io::ErrorKind::StorageFull);
    }

    async fn bind(&self, name: &str) {
        let (code, policy) = (guests::path("bulk-state"), self.shell.write("policy.toml", STATE));
        self.shell.run(&["bind", name, &code, "--policy", &policy]).await.succeeds();
    }

    /// Stores `count` values of `size` bytes in each call, until one fails.
    async fn fill_state(&self, name: &str, first: u32, count: u32, size: u32) {
        let exprs = (0..200).map(|call| format!("fill({}, {count}, {size})", first + call * count));
        let exprs = Vec::from_iter(exprs);
        let exprs = Vec::from_iter(exprs.iter().map(String::as_str));
        self.shell.call(name, &exprs).await.fails("storage").says("full");
    }
}

#[tokio::test]
async fn on_a_full_disk_power_can_be_taken_away_and_room_made() {
    let Some(mut disk) = SmallDisk::start().await else { return };
    let shell = disk.shell.clone();
    for name in ["bulk", "kept", "granted"] {
        disk.bind(name).await;
    }
    shell.run(&["bind", "c", &shell.write("c.wat", constant("f", 1))]).await.succeeds();
    let token = shell.run(&["token", "create", "--group", "acme", "--name", "ci"]).await.line();
    let grant = shell.run(&["grant", "granted"]).await.line();
    set_secret(&shell, "key", "value").await.succeeds();
    disk.fill_state("bulk", 0, 100, 3000).await;

    // A host that starts on the full disk has its reserve too.
    disk.host.signal("TERM");
    disk.host.finish().await.succeeds();
    disk.fill_up();
    disk.host = SmallDisk::serve(&shell, &disk.mount, &disk.port).await;
    for command in [
        &["token", "revoke", "ci"][..],
        &["unbind", "granted"],
        &["revoke", &grant],
        &["secret", "remove", "key"],
        &["unbind", "kept"],
        &["unbind", "c"],
        &["prune", "--older-than", "0s"],
    ] {
        disk.fill_up();
        shell.call("bulk", &["fill(900000, 1, 2000000)"]).await.fails("storage");
        disk.fill_up();
        shell.run(command).await.succeeds();
    }
    shell.with("FARCALL_TOKEN", token).run(&["secret", "list"]).await.fails("denied");
    shell.call(&grant, &["count()"]).await.fails("no-such-object");
    assert!(fs::read_to_string(disk.path("audit.log")).unwrap().contains("remove-secret"));

    disk.fill_up();
    shell.call("bulk", &["wipe(0, 10)"]).await.succeeds();
    disk.fill_up();
    shell.run(&["unbind", "bulk", "--purge"]).await.succeeds();
    assert!(fs::metadata(disk.path("farcall.db")).unwrap().len() < MIB);
    disk.bind("next").await;
    shell.call("next", &["fill(0, 5, 1000000)"]).await.succeeds();
}

#[tokio::test]
async fn values_larger_than_the_reserve_can_be_purged_from_a_full_disk() {
    let Some(disk) = SmallDisk::start().await else { return };
    for (count, size) in [(1, 9_000_000), (1, 1_000_000), (2000, 100)] {
        disk.bind("bulk").await;
        disk.fill_state("bulk", 0, count, size).await;
        disk.fill_up();
        disk.shell.run(&["unbind", "bulk", "--purge"]).await.succeeds();
        assert!(!holds(&disk.path(""), FILLING));
        fs::remove_file(disk.path("other")).unwrap();
    }
}

#[tokio::test]
async fn what_is_purged_or_removed_is_erased_and_its_room_is_given_back() {
    let mut host = TestHost::start().await;
    let (data, size) = (host.path("data"), |file: String| fs::metadata(file).unwrap().len());
    host.bind_with("bulk", "bulk-state", STATE, &[]).await;
    host.bind_with("stays", "bulk-state", STATE, &[]).await;
    host.call("bulk", &["fill(0, 8, 1000000)"]).await.succeeds();
    host.call("stays", &["incr()"]).await.succeeds();
    set_secret(&host, "key", "first-secret").await.succeeds();
    assert!(holds(&data, FILLING) && holds(&data, "first-secret"));

    set_secret(&host, "key", &"second-secret".repeat(2000)).await.succeeds();
    assert!(!holds(&data, "first-secret"));
    host.run(&["secret", "remove", "key"]).await.succeeds();
    host.run(&["unbind", "bulk", "--purge"]).await.succeeds();
    assert!(!holds(&data, FILLING) && !holds(&data, "second-secret"));
    assert!(size(host.path("data/farcall.db")) < MIB);

    host.kill9().await;
    host.write("data/backup.partial", FILLING);
    host.restart().await;
    assert!(!holds(&data, FILLING));
    host.call("stays", &["incr()", "fill(0, 8, 1000000)", "wipe(0, 8)"]).await.succeeds();
    host.terminate().await.succeeds().omits("WARN");
    assert!(size(host.path("data/farcall.db")) < MIB && !holds(&data, FILLING));
}

#[tokio::test]
async fn a_database_of_the_first_release_is_erased_and_shrinks_too() {
    let mut host = TestHost::start().await;
    for purges_it in [true, false] {
        host.terminate().await.succeeds();
        for file in ["farcall.db-wal", "farcall.db-shm"] {
            _ = fs::remove_file(host.path(&format!("data/{file}")));
        }
        let (old, database) = ("tests/fixtures/format-1/farcall.db", host.path("data/farcall.db"));
        fs::copy(checkout(old), &database).unwrap();
        host.restart().await;
        host.bind_with("bulk", "bulk-state", STATE, &[]).await;
        host.call("bulk", &["fill(0, 8, 1000000)"]).await.succeeds();
        if purges_it {
            host.run(&["unbind", "bulk", "--purge"]).await.succeeds();
        } else {
            host.call("bulk", &["wipe(0, 8)"]).await.succeeds();
            host.terminate().await.succeeds();
        }
        assert!(fs::metadata(&database).unwrap().len() < MIB);
        assert!(!holds(&host.path("data"), FILLING));
        host.restart().await;
        assert!(host.names().await.contains(&"carts".to_owned()));
    }
}

#[tokio::test]
async fn a_purge_takes_the_services_log() {
    let host = TestHost::start().await;
    for unbinds_first in [false, true] {
        host.bind("acme/it", "probe", &["--group", "acme"]).await;
        host.call("acme/it", &["print(\"private\")"]).await.succeeds();
        if unbinds_first {
            host.run(&["unbind", "acme/it"]).await.succeeds();
        }
        host.run(&["unbind", "acme/it", "--purge"]).await.succeeds();
        let next = host.run(&["token", "create", "--group", "acme"]).await.line();
        host.with("FARCALL_TOKEN", next).run(&["logs", "acme/it"]).await.fails("not-bound");
    }
}

#[tokio::test]
async fn a_purge_takes_both_logs_of_a_service_that_stayed_for_a_grant() {
    let host = TestHost::start().await;
    for revokes_first in [false, true] {
        host.bind("it", "probe", &[]).await;
        let grant = host.run(&["grant", "it"]).await.line();
        host.call("it", &["print(\"before\")"]).await.succeeds();
        host.run(&["unbind", "it"]).await.succeeds();
        host.call(&grant, &["print(\"after\")"]).await.succeeds();
        let tagged = host.run(&["list"]).await.line();
        host.run(&["logs", &tagged]).await.shows("after");
        if revokes_first {
            host.run(&["revoke", &grant]).await.succeeds();
        }
        host.run(&["unbind", if revokes_first { "it" } else { &tagged }, "--purge"])
            .await
            .succeeds();
        for name in ["it", &tagged] {
            host.run(&["logs", name]).await.fails("not-bound");
        }
    }
}

#[tokio::test]
async fn a_host_that_loses_its_files_acknowledges_no_more_writes_and_is_not_ready() {
    /// Returns the host, killed after it has refused a write.
    async fn check(spoil: impl FnOnce(&Path) -> std::io::Result<()>) -> TestHost {
        let web = Port::reserve();
        let mut host = TestHost::start().args(&["--http", &web.address()]).await;
        let operator = host.with("FARCALL_TOKEN", host.token());
        let (curl, url) = (web_client(rustls::RootCertStore::empty()), web.address());
        let is_ready = async || {
            let page = curl.get(format!("http://{url}/readyz")).send().await;
            page.is_ok_and(|page| page.status() == 200)
        };
        host.bind_with("bulk", "bulk-state", STATE, &[]).await;
        host.call("bulk", &["incr()"]).await.prints(&["1"]);
        until("readiness", &is_ready).await;

        spoil(host.path("data").as_ref()).unwrap();
        assert!(!is_ready().await);
        // A file that was written over may first be found damaged by a read. Both errors name the way out.
        operator.call("bulk", &["incr()"]).await.fails("storage").says("restore").says("a backup");
        operator.run(&["token", "create", "--group", "acme"]).await.fails("storage");
        operator.run(&["backup", "b"]).await.fails("storage");
        host.kill9().await;
        host
    }

    check(|data| fs::remove_dir_all(data)).await;
    check(|data| fs::rename(data, data.with_extension("old"))).await;
    check(|data| fs::remove_file(data.join("farcall.db"))).await;
    check(|data| fs::write(data.join("farcall.db"), "written over")).await;
    check(|data| {
        fs::copy(data.join("farcall.db"), data.join("copy"))?;
        fs::rename(data.join("copy"), data.join("farcall.db"))
    })
    .await;
    let mut host = check(|data| fs::remove_file(data.join("farcall.db-wal"))).await;
    host.restart().await;
    host.call("bulk", &["incr()"]).await.prints(&["2"]);
}
