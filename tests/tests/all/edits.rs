//! An edit of a large guest compiles only the functions that changed.

use std::{fs, path::PathBuf};

use farcall_tests::{Shell, TestHost};

const REUSED: &str = "functions of earlier code";

/// Over 1 MiB of code that no edit changes, and `f`, which returns `answer`.
fn edition(answer: u32) -> Vec<u8> {
    let padding = "nop ".repeat(4 << 10);
    let function = |number| format!("(func (result i32) {padding} i32.const {number})");
    let functions: String = (1000..1300).map(function).collect();
    wat::parse_str(format!(
        r#"(component
            (core module $m {functions} (func (export "f") (result i32) i32.const {answer}))
            (core instance $i (instantiate $m))
            (func (export "f") (result u32) (canon lift (core func $i "f"))))"#
    ))
    .unwrap()
}

/// Binds an edition in `group`, and returns how many functions were not compiled again.
async fn rebind(host: &TestHost, group: &str, answer: u32) -> u32 {
    let (name, code) = (format!("{group}/large"), edition(answer));
    let (file, digest) = (host.write("large.wasm", &code), farcall_wire::Digest::of(&code));
    let compiled = format!("compiled {digest}");
    let before = host.log().matches(&compiled).count();
    host.run(&["rebind", &name, &file, "--group", group]).await.succeeds();
    host.call(&name, &["f()"]).await.prints(&[&answer.to_string()]);
    let is_logged = async || host.log().matches(&compiled).count() > before;
    farcall_tests::until("the compilation to be logged", is_logged).await;
    let log = host.log();
    let line = log.rsplit_once(&compiled).unwrap().1.lines().next().unwrap_or_default();
    line.split(' ').find_map(|word| word.parse().ok()).unwrap_or(0)
}

fn packs(host: &TestHost) -> Vec<PathBuf> {
    let files = fs::read_dir(host.path("data/compiled")).unwrap().map(|it| it.unwrap().path());
    files.filter(|file| file.extension().is_some_and(|it| it == "functions")).collect()
}

#[tokio::test]
async fn a_group_reuses_its_own_functions_and_no_other_s() {
    let mut host = TestHost::start().cold().config("[group.b]\nprocess = true").await;
    assert_eq!(rebind(&host, "a", 1).await, 0);
    assert!(rebind(&host, "a", 2).await >= 300);
    let [of_a] = packs(&host).try_into().unwrap();

    assert_eq!(rebind(&host, "b", 3).await, 0);
    host.restart().await;
    assert!(rebind(&host, "b", 4).await >= 300);

    // Not even the file of another group will do.
    let of_b = packs(&host).into_iter().find(|file| *file != of_a).unwrap();
    fs::copy(of_a, of_b).unwrap();
    assert_eq!(rebind(&host, "b", 5).await, 0);
}

#[tokio::test]
async fn kept_functions_stay_within_the_budget() {
    let host = TestHost::start().cold().config("[group.a.budget]\ncompiled = '128KiB'").await;
    for answer in 1..=4 {
        let reused = rebind(&host, "a", answer).await;
        assert!(answer == 1 || (1..300).contains(&reused), "{reused}");
        let files = fs::read_dir(host.path("data/compiled")).unwrap().flatten();
        let size: u64 = files.map(|file| file.metadata().unwrap().len()).sum();
        assert!(size <= 128 << 10, "{size}");
    }
}

#[tokio::test]
async fn kept_functions_go_when_they_are_damaged_or_pruned() {
    let host = TestHost::start().cold().await;
    rebind(&host, "a", 1).await;
    let [pack] = packs(&host).try_into().unwrap();
    let mut bytes = fs::read(&pack).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(&pack, bytes).unwrap();
    assert_eq!(rebind(&host, "a", 2).await, 0);
    assert!(rebind(&host, "a", 3).await >= 300);

    host.run(&["prune", "--older-than", "0s"]).await.succeeds();
    assert!(!pack.exists());
}

#[tokio::test]
async fn run_reuses_functions_too() {
    let shell = Shell::new().with("FARCALL_CACHE", "cache").with("FARCALL_LOG", "info");
    let first = shell.run(&["run", &shell.write("large.wasm", edition(1)), "f()"]).await;
    first.prints(&["1"]).omits(REUSED);
    let second = shell.run(&["run", &shell.write("large.wasm", edition(2)), "f()"]).await;
    second.prints(&["2"]).says(REUSED);
}
