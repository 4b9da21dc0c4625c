//! Rates, usage, and the logs that a host keeps.

mod logs;
mod rates;
mod usage;

use farcall_tests::{Shell, TestHost, until};
use serde_json::{Value as Json, json};

const ACME: &[&str] = &["--group", "acme"];

/// A user elsewhere, who has been handed a new token of `group`.
async fn holder(host: &TestHost, group: &str, options: &[&str]) -> Shell {
    let token = host.run(&[&["token", "create", "--group", group], options].concat()).await.line();
    host.stranger().with("FARCALL_TOKEN", token)
}

async fn usage_of(user: &Shell, group: &str) -> Json {
    user.run(&["usage", "--group", group, "--json"]).await.json()
}
