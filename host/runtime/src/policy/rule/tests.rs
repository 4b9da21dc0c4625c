use farcall_wire::Address;
use proptest::prelude::*;

use super::*;
use crate::policy::{Policy, line, tests::seeded};

const ALLOWED: bool = true;
const DENIED: bool = false;

#[track_caller]
fn check(rule: &str, url: &str, expected: bool) {
    let rule = UrlRule::for_code(rule).unwrap();
    let allowed = Location::parse(url).is_some_and(|url| rule.matches(&url));
    assert_eq!(allowed, expected, "{rule} and {url}");
}

#[track_caller]
fn check_peer(rule: &str, address: &str, expected: bool) {
    let allowed = PeerRule::parse(rule).unwrap().matches(&address.parse().unwrap());
    assert_eq!(allowed, expected, "{rule} and {address}");
}

fn policy_with(line: &str) -> Policy {
    Policy::parse(line).unwrap()
}

#[test]
fn url_rules_match_whole_labels() {
    check("https://*.example.org", "https://a.example.org/x", ALLOWED);
    check("https://*.example.org", "https://a.b.example.org", ALLOWED);
    check("https://*.example.org", "https://example.org/x", DENIED);
    check("https://*.example.org", "https://.example.org/x", DENIED);
    check("https://*.example.org", "https://evil-example.org/x", DENIED);
    check("https://example.org", "https://example.org.evil.test/", DENIED);
    check("https://example.org", "https://a.example.org/", DENIED);
    check("https://*", "https://anything.test/", ALLOWED);
}

#[test]
fn url_rules_match_the_scheme_and_port() {
    check("https://example.org", "http://example.org/", DENIED);
    check("https://example.org", "http://example.org:443/", DENIED);
    check("https://example.org", "https://example.org:443/", ALLOWED);
    check("https://example.org", "https://example.org:8443/", DENIED);
    check("http://localhost:*", "http://localhost:8080/", ALLOWED);
    check("farcall://h", "farcall://h:7099/sha256:00", ALLOWED);
    check("farcall://h", "farcall://h:7100/sha256:00", DENIED);
}

#[test]
fn one_place_may_be_spelt_in_many_ways() {
    check(" HTTPS://Example.ORG./ ", "https://EXAMPLE.org?q=1", ALLOWED);
    check("http://[::1]", "http://[0:0::1]:80/", ALLOWED);
    check("https://bücher.example", "https://xn--bcher-kva.example/", ALLOWED);
    check("https://h/a b/", "https://h/a%20b/c.wasm#sha256=00", ALLOWED);
    check("https://h/v1/*", "https://h/v1/x", ALLOWED);
}

#[test]
fn look_alike_hosts_match_nothing() {
    for url in [
        "https://example.org@evil.test/",
        "https://example.org:443@evil.test/",
        "https://evil.test\\@example.org/",
        "https://evil.test\\.example.org/",
        "https://evil.test#.example.org/",
        "https://evil.test?.example.org/",
        "https://evil.test%2f.example.org/",
        "https://evil.test／.example.org/",
        "https://a.exаmple.org/",
    ] {
        check("https://example.org", url, DENIED);
        check("https://*.example.org", url, DENIED);
    }
    check("http://127.0.0.1", "http://0x7f.1/", DENIED);
}

#[test]
fn paths_match_by_whole_segments() {
    for rule in ["https://h/v1", "https://h/v1/"] {
        check(rule, "https://h/v1", ALLOWED);
        check(rule, "https://h/v1/a..b/c%2Fd?next=../x", ALLOWED);
        check(rule, "https://h/v10", DENIED);
        check(rule, "https://h/V1", DENIED);
        check(rule, "https://h//v1", DENIED);
        check(rule, "https://h/v1%2Fx", DENIED);
        check(rule, "https://h/?/v1", DENIED);
    }
}

#[test]
fn no_spelling_of_dot_dot_leaves_a_prefix() {
    for climb in [
        "..",
        "%2e%2E",
        ".%2e",
        "%252e%252e",
        "..%2f",
        "x%2F..%2F..",
        "..\\",
        "..%5c",
        "..;a",
        ".\t.",
        "..%20",
        "..%00",
        "%c0%ae%c0%ae",
        "%25252525252e%25252525252e",
    ] {
        check("https://h/v1/", &format!("https://h/v1/{climb}/admin"), DENIED);
    }
    check("https://h", "https://h/v1/../admin", ALLOWED);
}

/// Found by fuzzing: `oci://r.test/*:2` was stored as `oci://r.test:2`, which is all of another registry.
#[test]
fn a_tag_cannot_follow_a_wildcard() {
    for rule in ["oci://*.Mo/*:", "oci://r.test/*:2", "oci://r.test/acme/**@sha256:00"] {
        assert!(UrlRule::for_code(rule).is_err(), "{rule}");
    }
}

#[test]
fn an_oci_rule_names_a_namespace_a_repository_or_one_version() {
    check("oci://r.test/acme", "oci://r.test/acme/rules:2", ALLOWED);
    check("oci://r.test/rules", "oci://r.test/rules:2", ALLOWED);
    check("oci://r.test/rules", "oci://r.test/rules@sha256:00", ALLOWED);
    check("oci://r.test/rules", "oci://r.test/rules-evil:2", DENIED);
    check("oci://r.test/rules", "oci://r.test/rules:2/../../evil", DENIED);
    check("oci://r.test/rules:2", "oci://r.test/rules:2", ALLOWED);
    check("oci://r.test/rules:2", "oci://r.test/rules:20", DENIED);
    check("oci://r.test/rules:2", "oci://r.test/rules/x:2", DENIED);
    check("oci://r.test/rules:2", "oci://r.test/rules:2@sha256:00", DENIED);
}

#[test]
fn peer_rules_match_hosts_ports_and_sockets() {
    check_peer("farcall://*.internal", "a.internal", ALLOWED);
    check_peer("farcall://*.internal", "a.internal:7100", DENIED);
    check_peer("farcall://*.internal", "notinternal", DENIED);
    check_peer("FARCALL://*.Internal:*/", "a.internal:7100", ALLOWED);
    check_peer("[::1]:9", "[0::1]:9", ALLOWED);
    check_peer("*:*", "unix:/run/a.sock", DENIED);
    check_peer("unix:/run/a.sock", "unix:/run/a.sock", ALLOWED);
    check_peer("unix:/run", "unix:/run/a.sock", DENIED);
}

#[test]
fn tcp_rules_match_names_and_addresses() {
    let policy = policy_with(r#"allow.tcp = ["DB.internal:5432", "tcp://[::1]:*", "10.0.0.1:1"]"#);
    let allows = |host, port| policy.allows_tcp(&parse_host(host).unwrap(), port);
    assert!(allows("db.internal", 5432) && allows("::1", 9) && allows("::ffff:10.0.0.1", 1));
    assert!(!allows("db.internal", 5433) && !allows("x.db.internal", 5432));
    assert!(policy.allows_lookup(&parse_host("db.internal.").unwrap()));
    assert!(!policy.allows_lookup(&parse_host("internal").unwrap()));
}

#[test]
fn no_rule_allows_a_local_file() {
    for url in ["/srv/a.wasm", "file:///srv/a.wasm", "caller"] {
        assert!(!policy_with(r#"allow.code = ["https://*:*", "caller"]"#).allows_code_url(url));
        assert_eq!(line::code_url(url), None);
    }
    assert!(policy_with(&line::code_from_caller()).allows_code_from_caller());
}

const URL: &str = r#"(https|http|oci|farcall)://([a-cé]{1,3}(\.[a-c]{1,2})?|\[::1\]|10\.0\.0\.1)(:[1-9][0-9]{0,2})?(/([a-c.:@*"\\ ?#é]|%2[eEfF5]){0,4}){0,3}"#;

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_suggested_line_allows_the_refused_url(url in URL) {
        prop_assert!(!Policy::default().allows_code_url(&url));
        match line::code_url(&url) {
            Some(line) => prop_assert!(policy_with(&line).allows_code_url(&url), "{}", line),
            None => prop_assert!(url.starts_with("oci")),
        }
    }

    #[test]
    fn the_suggested_line_allows_the_refused_peer(
        address in r#"unix:/[a-c"\\ \n]{1,6}|([a-c]{1,3}|\[::1\])(:[1-9][0-9]{0,3})?"#,
    ) {
        let address: Address = address.parse().unwrap();
        prop_assert!(policy_with(&line::peer(&address).unwrap()).allows_peer(&address));
    }

    #[test]
    fn a_rule_prints_as_itself(url in URL) {
        if let Ok(rule) = UrlRule::for_code(&url) {
            prop_assert_eq!(UrlRule::for_code(&rule.to_string()).unwrap(), rule);
        }
    }

    #[test]
    fn what_a_rule_allows_a_browser_keeps_inside_it(
        rest in r"(/v1)?([/\\.@:?#a\t ]|\.\.|%2[eEf]|v1){0,8}",
    ) {
        let text = format!("https://h.test{rest}");
        let rule = UrlRule::for_http("https://h.test/v1").unwrap();
        if Location::parse(&text).is_some_and(|url| rule.matches(&url)) {
            let url = ::url::Url::parse(&text).unwrap();
            prop_assert_eq!(url.host_str().map(|it| it.trim_end_matches('.')), Some("h.test"));
            prop_assert_eq!(url.path_segments().unwrap().next(), Some("v1"));
        }
    }
}
