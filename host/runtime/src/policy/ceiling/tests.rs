use std::time::Duration;

use proptest::{prelude::*, sample::select};

use super::*;
use crate::policy::{Location, tests::seeded};

fn under(ceiling: &str, asked: &str) -> Result<Policy, Vec<Excess>> {
    Policy::parse(asked).unwrap().under("acme", &ceiling.parse().unwrap())
}

/// Each of `within` passes under a ceiling whose `key` is `ceiling`, and each of `beyond` does not.
#[track_caller]
fn check(key: &str, ceiling: &str, within: &[&str], beyond: &[&str]) {
    let text = |value: &str| match value.starts_with('{') {
        true => format!("allow.{key} = {value}"),
        false => format!("allow.{key} = '{value}'"),
    };
    for asked in within {
        assert!(under(&text(ceiling), &text(asked)).is_ok(), "{asked} is within {ceiling}");
    }
    for asked in beyond {
        let excesses = under(&text(ceiling), &text(asked)).expect_err(asked);
        let [Excess { line, .. }] = excesses.as_slice() else { panic!("{excesses:?}") };
        assert!(under(line, &text(asked)).is_ok(), "{line}");
    }
}

#[test]
fn state_needs_state_in_the_ceiling() {
    let excesses = under("", "allow.state = true").unwrap_err();
    assert_eq!(excesses[0].line, "allow.state = true");
    let policy = under("allow.state = true\nlimits.state = 512", "allow.state = true").unwrap();
    assert_eq!((policy.allows_state(), policy.limits().state), (true, 512));
}

#[test]
fn network_rules_nest_on_whole_labels_ports_and_segments() {
    check(
        "http",
        "https://*.a.test/v1/",
        &["https://*.a.test/v1", "https://b.a.test/v1/x", "https://*.b.a.test:443/v1"],
        &[
            "https://a.test/v1",
            "https://*.evil-a.test/v1",
            "https://*/v1",
            "http://b.a.test/v1",
            "https://b.a.test:*/v1",
            "https://b.a.test/v10",
            "https://b.a.test",
        ],
    );
    check("tcp", "db:*", &["db:1", "DB.:*"], &["*.db:1", "*:1", "db2:1"]);
    check("tcp", "*:5432", &["*:5432", "*.a:5432", "1.1.1.1:5432"], &["b.a:*", "b.a:5433"]);
    check("peers", "farcall://*.a", &["b.a:7099"], &["b.a:1", "a", "unix:/a"]);
    check("peers", "unix:/a", &["unix:/a"], &["unix:/a/b", "*"]);
    check("code", "oci://r/a", &["oci://r/a/b", "oci://r/a:2"], &["oci://r/ab", "caller"]);
    check("code", "oci://r/a:2", &["oci://r/a:2"], &["oci://r/a", "oci://r/a:3", "oci://r/a/b:2"]);
    check("code", "caller", &["caller"], &["https://r"]);
}

#[test]
fn secrets_and_services_need_the_same_source_under_any_name() {
    let beyond = ["{ A.env = 'OTHER' }", "{ A.file = '/KEY' }"];
    check("secrets", "{ A.env = 'KEY' }", &["{ B.env = 'KEY' }"], &beyond);
    check(
        "services",
        "{ a = 'farcall://h/bank', b.codebase = ['https://h/1', 'https://h/2'] }",
        &["{ c = '//H:7099/bank/' }", "{ c.codebase = 'https://h/2' }"],
        &["{ a = 'bank' }", "{ b.codebase = ['https://h/1', 'https://h/3'] }"],
    );
    check("env", "{}", &["{ MODE = 'live' }"], &[]);
}

#[test]
fn a_wildcard_in_a_ceiling_does_not_stand_for_a_private_host() {
    let private = [
        "localhost",
        "a.localhost",
        "127.0.0.1",
        "[::ffff:127.0.0.1]",
        "10.0.0.1",
        "db",
        "*.internal",
    ];
    for (key, scheme) in [("http", "http://"), ("code", "oci://"), ("tcp", ""), ("peers", "")] {
        let rule = |host: &str| format!("{scheme}{host}:1");
        let beyond = private.map(rule);
        check(key, &rule("*"), &[&rule("a.example.org")], &beyond.each_ref().map(String::as_str));
    }
    check("tcp", "*.internal:1", &["db.internal:1"], &["10.0.0.1:1"]);
    check("networks", "10.1.0.0/16", &["10.1.2.3", "10.1.2.0/24"], &["10.0.0.0/8", "::1"]);
    assert!(
        under("allow = { tcp = '*:1', networks = '10.0.0.0/8' }", "allow.tcp = '10.0.0.1:1'")
            .is_ok()
    );
}

#[test]
fn a_groups_own_names_and_stored_secrets_are_within_any_ceiling() {
    let beyond = ["acme", "acme2/a", "Acme/a", "globex/acme/a", "//elsewhere/acme/a"];
    let beyond = beyond.map(|target| format!("{{ a = '{target}' }}"));
    let own = ["{ a = 'acme/a' }", "{ a = 'acme/a/b?key=k' }"];
    check("services", "{}", &own, &beyond.each_ref().map(String::as_str));
    check("secrets", "{}", &["{ A.stored = 'a' }"], &["{ A.env = 'A' }", "{ A.file = '/a' }"]);
}

#[cfg(unix)]
#[test]
fn a_folder_is_judged_by_where_it_really_is() {
    let folder = tempfile::tempdir().unwrap();
    let top = folder.path().canonicalize().unwrap();
    for name in ["a/sub", "ab"] {
        std::fs::create_dir_all(top.join(name)).unwrap();
    }
    std::os::unix::fs::symlink("../ab", top.join("a/out")).unwrap();
    // Whether these lead anywhere would tell a tenant which folders there are outside.
    std::os::unix::fs::symlink("../ab/../a/sub", top.join("a/round")).unwrap();
    std::os::unix::fs::symlink("../missing/../a/sub", top.join("a/nowhere")).unwrap();
    std::os::unix::fs::symlink("a/sub", top.join("in")).unwrap();
    let dir = |path: &str, write: bool| {
        format!("{{ host = '{}/{path}', guest = '/', write = {write} }}", top.display())
    };
    for path in ["a", "a/sub", "a/sub/..", "ab/../a", "missing/../a", "a/out/..", "in", "a/missing"]
    {
        check("dirs", &dir("a", true), &[&dir(path, true), &dir(path, false)], &[]);
        check("dirs", &dir("a", false), &[&dir(path, false)], &[&dir(path, true)]);
    }
    for path in ["", "ab", "a/..", "a/../ab", "a/out", "a/out/missing", "a/round", "a/nowhere"] {
        check("dirs", &dir("a", true), &[], &[&dir(path, false)]);
    }
    let text = |path| format!("allow.dirs = {}", dir(path, true));
    assert!(under(&text("a"), &text("a/missing/../../ab")).is_err());

    let policy = under(&text("a"), &text("in")).unwrap();
    assert_eq!(policy.dirs[0].host, top.join("a/sub"));
    assert_eq!(policy.dirs[0].within, Some(top.join("a")));
    assert_eq!(Policy::parse(&policy.to_toml()), Ok(policy));
}

#[test]
fn a_limit_left_out_is_the_lower_of_the_default_and_the_ceilings() {
    let ceiling = "limits = { memory = '1MiB', call-time = '1h', queue = 5 }";
    let policy = under(ceiling, "limits.queue = 2").unwrap();
    let expected = Limits { memory: 1 << 20, queue: 2, ..Limits::default() };
    assert_eq!(policy.limits, expected);
    assert_eq!(Policy::parse(&policy.to_toml()), Ok(policy));
    let patient = under(ceiling, "limits.call-time = '1h'").unwrap();
    assert_eq!(patient.limits.call_time, Duration::from_secs(3600));
}

#[test]
fn a_stated_limit_is_refused_even_if_it_is_the_default() {
    let sent = Policy::parse("limits = { memory = '256MiB', message = '65MiB' }").unwrap();
    let excesses = under("limits.memory = '1MiB'", &sent.to_toml()).unwrap_err();
    let lines: Vec<_> = excesses.iter().map(|excess| excess.line.as_str()).collect();
    assert_eq!(lines, [r#"limits.memory = "256MiB""#, r#"limits.message = "65MiB""#]);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn what_passes_reaches_nothing_that_the_ceiling_does_not(
        rules in prop::array::uniform2((
            select(&["*", "*.a", "*.b.a", "a", "b.a", "ba", "c.b.a"][..]),
            select(&["", ":*", ":1"][..]),
            select(&["", "/x", "/x/y", "/xy"][..]),
        )),
    ) {
        let [ceiling, asked] = rules.map(|(host, port, path)| {
            Policy::parse(&format!("allow.http = 'https://{host}{port}{path}'")).unwrap()
        });
        let hosts = ["a", "b.a", "z.a", "ba", "c.b.a", "z.b.a", "z"];
        let origins = hosts.iter().flat_map(|host| ["", ":1", ":2"].map(|port| format!("{host}{port}")));
        let urls = origins.flat_map(|at| ["/", "/x", "/x/y", "/xy"].map(|path| format!("https://{at}{path}")));
        let mut urls = urls.map(|url| Location::parse(&url).unwrap());
        let reaches = |policy: &Policy, url: &Location, address: [u8; 4]| {
            policy.allows_http(url) && policy.http_reach(url).allows(address.into())
        };
        let escapes = urls.any(|url| {
            [[1; 4], [10; 4]].into_iter().any(|it| reaches(&asked, &url, it) && !reaches(&ceiling, &url, it))
        });
        prop_assert_eq!(asked.under("acme", &ceiling).is_err(), escapes);
    }
}
