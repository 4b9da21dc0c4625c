//! `farcall backup` and `farcall restore`.

use std::{
    fs,
    path::Path,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use farcall_client::hosting::{
    admin::{Admin, ID},
    prelude::*,
};
use farcall_tests::{TestHost, guests, until};

use super::{STATE, constant, status};

#[tokio::test]
async fn a_backup_taken_under_load_restores_names_references_state_and_rollback() {
    let mut host = TestHost::start().await;
    host.bind_with("s", "sleeper", STATE, &[]).await;
    host.run(&["bind", "c", &host.write("c.wat", constant("f", 1))]).await.succeeds();
    host.run(&["rebind", "c", &host.write("c.wat", constant("f", 2))]).await.succeeds();
    fs::remove_file(host.path("c.wat")).unwrap();
    // Several chunks' worth.
    let large = format!("{{\"name\":\"large\",\"value\":\"{}\"}}", "x".repeat(3 << 20));
    host.run(&["state", "import", "s", &host.write("large.jsonl", large)]).await.succeeds();
    let (reference, token) = (host.reference("s").await, host.token());

    let (count, is_saved) = (AtomicU64::new(0), AtomicBool::new(false));
    let load = async {
        let mut caller = host.caller("s");
        while !is_saved.load(SeqCst) {
            count.store(caller.ask("add()").await.parse().unwrap(), SeqCst);
        }
    };
    let backup = async {
        until("some writes", async || count.load(SeqCst) > 3).await;
        let before = count.load(SeqCst);
        host.run(&["backup", "backups/one"]).await.succeeds();
        is_saved.store(true, SeqCst);
        before
    };
    let ((), before) = tokio::join!(load, backup);
    host.call("s", &["add()", "add()"]).await.succeeds();
    assert!(!Path::new(&host.path("data/backup.partial")).exists());

    host.run(&["restore", "backups/one"]).await.fails("storage").says("in use by another host");
    host.kill9().await;
    host.run(&["restore", "backups/one"]).await.fails("storage").says("already has a database");
    fs::rename(host.path("data"), host.path("lost")).unwrap();
    host.run(&["restore", "backups/one"]).await.succeeds();
    fs::rename(host.path("lost/compiled"), host.path("data/compiled")).unwrap();
    host.restart().await;

    let restored = host.call(&reference, &["add()"]).await.line().parse::<u64>().unwrap() - 1;
    assert!((before..=count.load(SeqCst)).contains(&restored), "{before} {restored} {count:?}");
    assert_eq!(host.token(), token);
    assert!(host.run(&["state", "get", "s", "large"]).await.succeeds().stdout.len() >= 3 << 20);
    host.call("c", &["f()"]).await.prints(&["2"]);
    host.run(&["rollback", "c"]).await.succeeds();
    host.call("c", &["f()"]).await.prints(&["1"]);
    let code = guests::digest("sleeper").replace("sha256:", "data/code/group-default/") + ".wasm";
    assert_eq!(fs::read(host.path(&code)).unwrap(), guests::bytes("sleeper"));
}

#[tokio::test]
async fn a_damaged_backup_is_refused_and_nothing_is_overwritten() {
    let host = TestHost::start().await;
    host.run(&["bind", "c", &host.write("c.wat", constant("f", 1))]).await.succeeds();
    host.run(&["backup", "b"]).await.succeeds();
    host.run(&["backup", "b"]).await.fails("storage").says("already there");
    host.run(&["restore", "data", "--data", "new"]).await.fails("storage").says("not a backup");

    let sound = fs::read(host.path("b/farcall.db")).unwrap();
    host.write("b/farcall.db", &sound[..sound.len() - 1]);
    host.run(&["restore", "b", "--data", "new"])
        .await
        .fails("storage")
        .says("farcall.db has changed");
    assert!(!Path::new(&host.path("new/farcall.db")).exists());
    host.write("b/farcall.db", sound);
    host.run(&["restore", "b", "--data", "new"]).await.succeeds();

    fs::remove_dir_all(host.path("b/code")).unwrap();
    host.run(&["restore", "b", "--data", "newer"]).await.fails("storage").says("cannot read code/");
}

#[cfg(unix)]
#[tokio::test]
async fn an_empty_folder_is_filled_and_not_replaced() {
    use std::os::unix::fs::MetadataExt as _;

    let host = TestHost::start().await;
    fs::create_dir(host.path("b")).unwrap();
    let folder = fs::File::open(host.path("b")).unwrap();
    host.run(&["backup", "b/"]).await.succeeds();
    assert_eq!(fs::metadata(host.path("b")).unwrap().ino(), folder.metadata().unwrap().ino());
    let mut names =
        Vec::from_iter(fs::read_dir(host.path("b")).unwrap().map(|it| it.unwrap().file_name()));
    names.sort();
    assert_eq!(names, ["MOMENT", "SHA256SUMS", "admin.token", "farcall.db"]);
    host.run(&["restore", "b", "--data", "new"]).await.succeeds();
}

#[tokio::test]
async fn a_backup_under_way_keeps_pruning_off_until_it_is_let_go() {
    let host = TestHost::start().await;
    let registry = host.client().registry(None).unwrap();
    let admin: Admin = registry.well_known(ID).unwrap();
    let snapshot = registry.with_token(admin.backup()).await.unwrap();
    host.run(&["prune"]).await.fails("overloaded");
    host.run(&["backup", "b"]).await.fails("overloaded");

    drop(snapshot);
    until("the backup to be let go", async || host.run(&["prune"]).await.code == Some(0)).await;
    assert!(!Path::new(&host.path("data/backup.partial")).exists());
}

#[tokio::test]
async fn a_backup_names_the_services_whose_code_is_damaged_and_saves_the_rest() {
    let host = TestHost::start().await;
    let mut files = Vec::new();
    for (number, name) in (0..).zip(["sound", "damaged", "missing"]) {
        host.run(&["bind", name, &host.write("c.wat", constant("f", number))]).await.succeeds();
        let digest = status(&host, name).await["digest"].as_str().unwrap().to_owned();
        files.push(digest.replace("sha256:", "code/group-default/") + ".wasm");
    }
    host.write(&format!("data/{}", files[1]), "damage");
    fs::remove_file(host.path(&format!("data/{}", files[2]))).unwrap();

    host.run(&["backup", "b"]).await.fails("codebase").says("`damaged`, `missing`:").omits("sound");
    host.run(&["restore", "b", "--data", "new"]).await.succeeds();
    let is_restored = |file| Path::new(&host.path(&format!("new/{file}"))).exists();
    assert_eq!(Vec::from_iter(files.iter().map(is_restored)), [true, false, false]);

    for name in ["damaged", "missing"] {
        host.run(&["rebind", name, &host.write("c.wat", constant("f", 9))]).await.succeeds();
    }
    host.run(&["backup", "again"]).await.succeeds();
}

#[cfg(unix)]
#[tokio::test]
async fn a_backup_that_was_interrupted_can_be_repeated_at_once() {
    let host = TestHost::start().lease("1h").await;
    host.bind_with("bulk", "bulk-state", STATE, &[]).await;
    host.call("bulk", &["fill(0, 40, 1000000)"]).await.succeeds();
    for signal in ["INT", "KILL"] {
        let folder = host.path(signal);
        fs::create_dir(&folder).unwrap();
        let mut backup = host.spawn(&["backup", &folder]);
        let has_begun = async || Path::new(&host.path("data/backup.partial")).exists();
        until("the backup to begin", has_begun).await;
        backup.signal(signal);
        assert_ne!(backup.finish().await.code, Some(0));

        host.run(&["backup", &folder]).await.succeeds();
        let mut names = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().file_name());
        assert!(names.all(|name| !name.to_string_lossy().starts_with('.')));
    }
}
