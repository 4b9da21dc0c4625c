//! Every function of both drafts of `wasi:keyvalue`.

use farcall_tests::{Shell, TestHost, guests};

use super::{Draft, Step, Steps, check, host_with, run};

#[tokio::test]
async fn both_drafts_reach_the_same_state() {
    let host = host_with("", &[]).await;
    for (one, other) in [("first", "second"), ("second", "first")] {
        let call = async |draft: &str, bucket: &str, steps: &str, gives: &[&str]| {
            let expr = format!("run({draft}, {bucket:?}, [{steps}])");
            host.call("kv", &[&expr]).await.prints(&[&format!("ok({gives:?})")]);
        };
        let writes =
            r#"set(("a", "1")), set-many(["", "c", "d"]), delete("d"), increment(("a", 41))"#;
        call(one, "", writes, &["42"]).await;
        call(one, "other", r#"keys, get("a"), increment(("n", 0)), delete("n")"#, &["-", "0"])
            .await;
        let reads = r#"keys, exists(""), exists("d"), get-many(["c", "d", "a"])"#;
        call(other, "default", reads, &["", "a", "c", "true", "false", "c", "-", "42"]).await;
        call(other, "", r#"delete-many(["", "a", "c", "never"]), keys"#, &[]).await;
    }
}

#[tokio::test]
async fn a_counter_is_decimal_text_and_never_wraps() {
    let host = host_with("", &[]).await;
    check(&host, r#"increment(("n", -3)), get("n"), set(("word", "x"))"#, &["-3", "-3"]).await;
    run(&host, "kv", r#"increment(("n", -9223372036854775807))"#).await.shows("would overflow");
    run(&host, "kv", r#"increment(("word", 1))"#).await.shows("not a decimal number");
    check(&host, r#"get("n"), get("word")"#, &["-3", "x"]).await;
}

#[tokio::test]
async fn a_swap_fails_if_the_value_has_changed_since_it_was_seen() {
    let host = host_with("", &[]).await;
    check(&host, r#"watch("a"), swap("1"), watch("a")"#, &["swapped"]).await;
    check(&host, r#"set(("a", "2"))"#, &[]).await;
    check(&host, r#"swap("3"), get("a"), swap("4"), get("a")"#, &["2", "2", "swapped", "4"]).await;
}

#[tokio::test]
async fn cursors_reach_every_key_even_as_the_keys_are_removed() {
    let host = host_with("", &[]).await;
    let kv: Steps = host.lookup("kv").await;
    for (draft, count) in [(Draft::First, 2000), (Draft::Second, 2001)] {
        let keys = Vec::from_iter((0..count).map(|n| format!("{n:04}")));
        let run = async |step| kv.run(draft, "", &[step]).await.unwrap().unwrap();
        run(Step::SetMany(keys.clone())).await;
        assert_eq!(run(Step::Keys).await, keys);
        assert_eq!(run(Step::Drain).await, [count.to_string()]);
        assert!(run(Step::Keys).await.is_empty());
    }
}

#[tokio::test]
async fn without_the_rule_a_guest_is_denied_and_the_log_gives_the_rule() {
    let host = TestHost::start().bind("keyvalue").await;
    run(&host, "keyvalue", "keys").await.succeeds().shows("AccessDenied");
    host.until_logged("allow.state = true").await;
    Shell::new().run(&["inspect", &guests::path("keyvalue")]).await.shows("# state = true");
}

#[tokio::test]
async fn names_and_batches_have_bounds() {
    let (host, long) = (host_with("limits.message = '1MiB'", &[]).await, "n".repeat(4097));
    run(&host, "kv", &format!(r#"set(({long:?}, ""))"#)).await.fails("limit").says("4096");
    check(&host, &format!(r#"get({long:?}), fill(("a", 600000))"#), &["-"]).await;
    host.call("kv", &[&format!("run(first, {long:?}, [])")]).await.fails("limit").says("255");
    run(&host, "kv", r#"get-many(["a", "a"])"#).await.fails("limit").says("`message`");
}
