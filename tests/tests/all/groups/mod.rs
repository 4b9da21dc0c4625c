//! Groups that are made, held to terms, suspended and removed while the host runs.

mod bad_input;
mod cluster;
mod removal;
mod settings;
mod terms;

use farcall_tests::{Output, Shell, TestHost, guests, until};
use serde_json::{Value as Json, json};

const STATE: &str = "allow.state = true";
const ACME: &[&str] = &["--group", "acme"];

/// Runs `farcall group set` with a file of these settings.
async fn set(host: &TestHost, group: &str, settings: &str, options: &[&str]) -> Output {
    host.run(&[&["group", "set", group, &host.write("group.toml", settings)], options].concat())
        .await
}

/// Makes a group, and returns a user elsewhere who has its tenant's token.
async fn tenant(host: &TestHost, group: &str, settings: &str) -> Shell {
    set(host, group, settings, &[]).await.succeeds();
    holder(host, group, &[]).await
}

async fn holder(host: &TestHost, group: &str, options: &[&str]) -> Shell {
    let token = host.run(&[&["token", "create", "--group", group], options].concat()).await.line();
    host.stranger().with("FARCALL_TOKEN", token)
}

async fn bind(user: &Shell, name: &str, guest: &str, options: &[&str]) -> Output {
    user.run(&[&["bind", name, &guests::path(guest)], options].concat()).await
}

async fn listed(host: &TestHost) -> Json {
    host.run(&["group", "list", "--removed", "--json"]).await.json()
}

async fn usage(host: &TestHost, group: &str) -> Json {
    host.run(&["usage", "--group", group, "--json"]).await.json()
}

/// The files under the data folder whose path or contents hold `text`.
fn files_with(host: &TestHost, text: &str) -> Vec<String> {
    let (data, mut found) = (host.path("data/"), Vec::new());
    let mut left = vec![std::path::PathBuf::from(&data)];
    while let Some(path) = left.pop() {
        left.extend(std::fs::read_dir(&path).into_iter().flatten().flatten().map(|it| it.path()));
        let name = path.to_str().unwrap().trim_start_matches(&data).to_owned();
        let bytes = std::fs::read(&path).unwrap_or_default();
        if name.contains(text) || String::from_utf8_lossy(&bytes).contains(text) {
            found.push(name);
        }
    }
    found
}
