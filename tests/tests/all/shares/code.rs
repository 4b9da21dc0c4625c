//! Compiled code, in memory and on disk.

use std::fs;

use farcall_tests::TestHost;

use super::{bind, check_neighbour};

/// A component of under 200 bytes, whose compiled form has an image of 1 MiB.
fn sparse(number: u32) -> String {
    format!(
        r#"(component
            (core module $m (memory 17) (data (i32.const 0) "a") (data (i32.const 1048000) "z")
                (func (export "f") (result i32) i32.const {number}))
            (core instance $i (instantiate $m))
            (func (export "f") (result u32) (canon lift (core func $i "f"))))"#
    )
}

async fn host_with_room_for_two() -> TestHost {
    TestHost::start().cold().config("[group.a.budget]\ncompiled = '2500KiB'").await
}

#[tokio::test]
async fn compiled_code_that_is_loaded_stops_at_the_budget() {
    let mut host = host_with_room_for_two().await;
    for (name, number) in [("a/one", 1), ("a/same", 1), ("a/two", 2)] {
        bind(&host, name, sparse(number), &[]).await.succeeds();
    }
    bind(&host, "a/three", sparse(3), &[]).await.fails("limit").says("`compiled` under");
    check_neighbour(&host).await;

    host.restart().await;
    host.call("a/one", &["f()"]).await.prints(&["1"]);
    host.call("a/two", &["f()"]).await.prints(&["2"]);
    bind(&host, "a/three", sparse(3), &[]).await.fails("limit");
    host.run(&["unbind", "a/two"]).await.succeeds();
    bind(&host, "a/three", sparse(3), &[]).await.succeeds();
}

#[tokio::test]
async fn a_group_s_oldest_compiled_files_make_room_on_disk() {
    let host = host_with_room_for_two().await;
    let files = || fs::read_dir(host.path("data/compiled")).unwrap().flatten();
    bind(&host, "b/own", sparse(0), &[]).await.succeeds();
    let neighbours = Vec::from_iter(files().map(|file| file.path()));
    for number in 1..=6 {
        bind(&host, "a/next", sparse(number), &[]).await.succeeds();
        host.run(&["unbind", "a/next"]).await.succeeds();
    }
    let own = files().filter(|file| !neighbours.contains(&file.path()));
    let size: u64 = own.map(|file| file.metadata().unwrap().len()).sum();
    assert!((1 << 20..=2500 << 10).contains(&size), "{size}");
    assert!(neighbours.iter().all(|file| file.exists()));
}
