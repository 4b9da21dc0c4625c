//! `state export` of many keys, which it reads many at a time.

use farcall_tests::TestHost;
use serde_json::{Value as Json, json};

use super::STATE;

#[tokio::test]
async fn an_export_has_each_value_once_whatever_the_sizes_of_its_keys() {
    let host = TestHost::start().await;
    host.bind_with("kv", "keyvalue", STATE, &["--mode", "per-key"]).await;
    let mut lines = Vec::new();
    for key in 0..1500 {
        // Some keys have more rows than one read takes, and some more bytes.
        let (count, size) = match key {
            400 | 1499 => (1100, 1),
            0 | 700 => (3, 600_000),
            _ => (1 + key % 3, 5),
        };
        for at in 0..count {
            let (key, name) = (format!("{key:04}"), format!("{at:04}"));
            let bucket = if at == 0 { "default" } else { "more" };
            lines.push(
                json!({ "key": key, "bucket": bucket, "name": name, "value": "x".repeat(size) }),
            );
        }
    }
    let file = host.write("dump", Json::from(lines.clone()).to_string());
    host.run(&["state", "import", "kv", &file]).await.succeeds();
    let check = async |args: &[&str], wanted: fn(&&Json) -> bool| {
        let output = host.run(&[&["state", "export"], args].concat()).await;
        let printed = output.succeeds().lines().into_iter().map(|it| it.parse::<Json>().unwrap());
        assert!(printed.eq(lines.iter().filter(wanted).cloned()), "{args:?}");
    };
    check(&["kv"], |_| true).await;
    check(&["kv", "--bucket", "more"], |it| it["bucket"] == "more").await;
    check(&["kv?key=0002"], |it| it["key"] == "0002").await;
    check(&["kv?key=0400", "--bucket", "more"], |it| it["key"] == "0400" && it["bucket"] == "more")
        .await;
}
