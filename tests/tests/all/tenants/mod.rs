//! Many tenants on one host: tokens, callers, grants, budgets, TLS and the audit log.

mod audit;
mod budgets;
mod callers;
mod expiry;
mod exports;
mod grants;
mod hostile_callers;
mod many_grants;
mod results;
mod tls;
mod tokens;
mod type_sizes;

use std::{
    fs,
    path::{Path, PathBuf},
};

use farcall_tests::{Output, Shell, TestHost, checkout, guests};

const STATE: &str = "allow.state = true";

#[test]
fn each_test_that_the_security_page_names_exists() {
    fn sources(folder: &Path) -> String {
        let read = |path: PathBuf| match path.is_dir() {
            true => sources(&path),
            false => fs::read_to_string(path).unwrap_or_default(),
        };
        fs::read_dir(folder).unwrap().map(|entry| read(entry.unwrap().path())).collect()
    }
    let code = ["host", "tests/tests"].map(|folder| sources(checkout(folder).as_ref())).concat();
    let page = fs::read_to_string(checkout("docs/security.md")).unwrap();
    let quoted = page.split('`').skip(1).step_by(2);
    let names: Vec<_> = quoted.filter(|text| text.matches('_').count() >= 2).collect();
    assert!(names.len() > 50);
    for name in names {
        assert!(code.contains(&format!("fn {name}()")), "there is no test `{name}`");
    }
}

/// A user elsewhere, who has been handed a new token of `group`.
async fn holder(host: &TestHost, group: &str, options: &[&str]) -> Shell {
    let token = host.run(&[&["token", "create", "--group", group], options].concat()).await.line();
    host.stranger().with("FARCALL_TOKEN", token)
}

async fn bind(user: &Shell, name: &str, guest: &str, options: &[&str]) -> Output {
    user.run(&[&["bind", name, &guests::path(guest)], options].concat()).await
}

async fn bind_with(
    user: &Shell,
    name: &str,
    guest: &str,
    policy: &str,
    options: &[&str],
) -> Output {
    let policy = user.write("policy.toml", policy);
    bind(user, name, guest, &[&["--policy", &policy], options].concat()).await
}
