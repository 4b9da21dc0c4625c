use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

const EVERYTHING: &str = r#"# Für den Bericht
[allow]
dirs  = [{ host = "/srv/reports", guest = "/data", write = true }]
http  = ["https://api.example.com", "https://*.example.org/v1/"]
tcp   = ["db.internal:5432"]
env   = { MODE = "live" }
state = true
code  = ["https://plugins.example.com/", "caller"]
peers = ["farcall://*.internal", "unix:/run/farcall.sock"]

[allow.secrets]
API_KEY = { file = "/run/secrets/api-key" }
TOKEN   = { env = "NAME" }

[allow.services]
"acme:billing/invoices" = "farcall://billing.internal/invoices"
"acme:pricing/rules"    = { codebase = "oci://example.com/rules:2" }

[limits]
memory    = "64MB"
call-time = "1.5s"
message   = "1 GiB"
queue     = 7
state     = "2 KiB"
"#;

pub(crate) fn seeded() -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(7099);
    ProptestConfig { rng_seed, failure_persistence: None, cases: 512, ..Default::default() }
}

fn from_bytes(bytes: &[u8]) -> Result<Policy, PolicyError> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("policy.toml");
    std::fs::write(&path, bytes).unwrap();
    Policy::from_file(path)
}

#[track_caller]
fn check_same(text: &str, plain: &str) {
    assert_eq!(Policy::parse(text).unwrap(), Policy::parse(plain).unwrap());
}

#[track_caller]
fn check_refused(text: &str, expected: &str) {
    let error = Policy::parse(text).unwrap_err().to_string();
    assert!(error.contains(expected), "{error}");
}

#[test]
fn every_key_is_read_and_written_back() {
    let policy = Policy::parse(EVERYTHING).unwrap();
    let call_time = Duration::from_millis(1500);
    assert_eq!(
        policy.limits,
        Limits {
            memory: 64_000_000,
            call_time,
            message: 1 << 30,
            queue: 7,
            state: 2048,
            ..Limits::default()
        }
    );
    let dir = Dir { host: "/srv/reports".into(), guest: "/data".into(), write: true, within: None };
    assert_eq!(policy.dirs(), [dir]);
    assert_eq!(policy.env()["MODE"], "live");
    assert_eq!(policy.secrets()["TOKEN"], SecretSource::Env("NAME".into()));
    let codebase = ServiceLink::Codebase(vec!["oci://example.com/rules:2".into()]);
    assert_eq!(policy.services()["acme:pricing/rules"], codebase);
    assert!(policy.allows_http(&Location::parse("https://a.example.org/v1/x").unwrap()));
    assert!(policy.allows_code_url("https://plugins.example.com/a.wasm"));
    assert!(!policy.allows_code_url("https://api.example.com/a.wasm"));
    assert!(policy.allows_code_from_caller());
    assert!(policy.allows_peer(&"a.internal".parse().unwrap()));
    assert_eq!(Policy::parse(&policy.to_toml()), Ok(policy));
}

#[test]
fn an_empty_file_is_the_default_policy() {
    assert_eq!(from_bytes(b""), Ok(Policy::default()));
    assert_eq!(Policy::default().to_toml(), "");
}

#[test]
fn files_are_read_however_they_were_saved() {
    let windows = format!("\u{feff}{}", EVERYTHING.replace('\n', "\r\n"));
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    };
    for bytes in [
        windows.clone().into_bytes(),
        EVERYTHING.replace('\n', "\r").into_bytes(),
        EVERYTHING.chars().map(|latin1| latin1 as u8).collect(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(EVERYTHING, u16::to_le_bytes),
        utf16(EVERYTHING, u16::to_be_bytes),
    ] {
        assert_eq!(from_bytes(&bytes), Policy::parse(EVERYTHING));
    }
}

#[test]
fn a_file_that_is_no_text_is_refused_by_name() {
    let error = |bytes: &[u8]| from_bytes(bytes).unwrap_err().to_string();
    assert!(error(b"\0asm\x0d\0\x01\0").contains("policy.toml is not a text file"));
    assert!(error(b"allow.env.CITY = 'K\xf6ln'").contains("save the file as UTF-8"));
    assert!(error(&vec![b'#'; 2 << 20]).contains("over 1 MiB"));
}

#[test]
fn values_are_read_however_they_were_typed() {
    check_same("limits.call_time = 2", "limits.call-time = '2s'");
    check_same("limits.call-time = 0.5", "limits.call-time = '500ms'");
    check_same("limits.memory = 1_048_576", "limits.memory = '1MiB'");
    check_same("limits.queue = '5'", "limits.queue = 5");
    check_same("allow.http = 'HTTPS://H.test:443/'", "allow.http = ['https://h.test']");
    check_same(
        "allow.env = { A = 1, B = true, C = 1.10, D = 2024-01-02 }",
        "allow.env = { A = '1', B = 'true', C = '1.10', D = '2024-01-02' }",
    );
    check_same(
        "[[allow.dirs]]\nhost = '/a/'\nguest = '/data/'",
        "allow.dirs = { host = '/a', guest = '/data', write = false }",
    );
}

#[test]
fn relative_paths_start_at_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("policy.toml");
    let text = "[allow]
        dirs = [{ host = './a b', guest = '/a' }, { host = '~/b', guest = '/b' }]
        secrets.KEY = { file = 'key' }
        services.'a:b/c' = { codebase = ['c.wasm#sha256=00', 'https://h/c.wasm'] }";
    std::fs::write(&path, text).unwrap();

    let policy = Policy::from_file(&path).unwrap();
    assert_eq!(policy.dirs[0].host, folder.path().join("a b"));
    assert_eq!(policy.dirs[1].host, std::env::home_dir().unwrap().join("b"));
    assert_eq!(policy.secrets["KEY"], SecretSource::File(folder.path().join("key")));
    let local = folder.path().join("c.wasm#sha256=00").display().to_string();
    let urls = vec![local, "https://h/c.wasm".into()];
    assert_eq!(policy.services["a:b/c"], ServiceLink::Codebase(urls));
    assert_eq!(Policy::parse(&policy.to_toml()), Ok(policy));
}

#[test]
fn an_unknown_key_shows_its_line_and_the_nearest_known_key() {
    let expected = "\
unknown key `htp`
 --> <policy>:3:1
  |
3 | htp = []
  | ^^^
  |
  = help: did you mean `http`?";
    assert_eq!(Policy::parse("[allow]\n\nhtp = []\n").unwrap_err().to_string(), expected);
}

#[test]
fn a_key_under_the_wrong_table_is_told_where_to_go() {
    check_refused("http = []", "`http` belongs under [allow]");
    check_refused("[allow]\ncall_time = 1", "`call-time` belongs under [limits]");
    check_refused("[secrets]", "write [allow.secrets]");
    check_refused("[allow.secrets]\nhttp = ['https://h']", "`http` belongs under [allow]");
    check_refused("[allow.env]\ntcp = ['h:1']", "`tcp` belongs under [allow]");
    check_refused("[allow.services]\nmemory = '1MB'", "`memory` belongs under [limits]");
}

#[test]
fn a_syntax_error_names_its_likely_cause() {
    check_refused("[limits]\nmemory = “64MB”", "curly quote");
    check_refused("[limits]\nmemory\u{a0}= '64MB'", "special kind of space");
    check_refused("[limits]\nmemory = 64MB", "memory = \"64MB\"");
    check_refused("[allow.services]\na:b/c = 'c'", "\"a:b/c\"");
    check_refused(r#"allow.dirs = { host = "C:\Users\me", guest = "/" }"#, "single quotes");
    check_refused(r#"allow.dirs = { host = "C:\data", guest = "/" }"#, "single quotes");
    check_refused("```toml\n[allow]\n```", "Markdown");
    check_refused("allow:\n  http: []", "the file is TOML");
}

#[test]
fn a_wrong_value_is_shown_the_right_form() {
    check_refused("limits.memory = 256", "cannot be 256 bytes");
    check_refused("limits.message = '2GiB'", "to 1 GiB");
    check_refused("limits.call-time = '1,5s'", "such as 500ms");
    check_refused("limits.call-time = 0", "longer than zero");
    check_refused("limits.queue = -1", "a whole number");
    check_refused("limits = { call-time = 1, call_time = 2 }", "given twice");
    check_refused("allow.http = 'h.test'", "did you mean \"https://h.test\"");
    check_refused("allow.http = 'oci://h.test'", "https:// or http://");
    check_refused("allow.http = 'https://me@h.test'", "user name");
    check_refused("allow.http = 'https://*h.test'", "is not a host");
    check_refused("allow.http = 'https://h.test/a/../b'", "plain form");
    check_refused("allow.http = 'https://h.test/*/b'", "wildcard");
    check_refused("allow.http = 'https://h.test/?key=1'", "query");
    check_refused("allow.http = true", "must be a string");
    check_refused("allow.tcp = 'db'", "needs a port");
    check_refused("allow.tcp = 'db:70000'", "is not a port");
    check_refused("allow.peers = 'farcall://h/name'", "not a farcall host");
    check_refused("allow.dirs = './a'", "guest = \"/data\"");
    check_refused("allow.dirs = { host = '/a', guest = '/', within = '/b' }", "above `host`");
    check_refused("allow.dirs = { host = 'a' }", "both `host` and `guest`");
    check_refused("allow.dirs = [{host='a',guest='/a'}, {host='b',guest='/a/'}]", "two folders");
    check_refused(
        "allow.secrets.K = { file = 'a', env = 'B' }",
        "one of `file`, `env` and `stored`",
    );
    check_refused("allow.services.'a:b/c' = 'https://h/c.wasm'", "codebase =");
}

#[test]
fn a_secret_written_into_a_policy_is_not_shown() {
    for text in ["[allow.secrets]\nKEY = 'hunter2'", "[allow.secrets]\nKEY = { value = 'hunter2' }"]
    {
        let error = Policy::parse(text).unwrap_err().to_string();
        assert!(error.contains("KEY") && !error.contains("hunter2"), "{error}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_name_and_value_survive_the_trip(name in "(?s).{1,8}", value in "(?s).{0,12}") {
        let mut policy = Policy::default();
        policy.env.insert(name.replace(['=', '\0'], "_"), value.clone());
        policy.secrets.insert(name, SecretSource::File(format!("/{value}").into()));
        prop_assert_eq!(Policy::parse(&policy.to_toml()), Ok(policy));
    }

    #[test]
    fn a_damaged_policy_is_refused_or_survives_the_trip(
        at in 0..EVERYTHING.len(),
        cut in 0..6usize,
        noise in r#"[\[\]{}"'=.,:/*#\\ \na0“é\x1b]{0,3}"#,
    ) {
        let mut text = EVERYTHING.to_owned();
        text.replace_range(text.floor_char_boundary(at)..text.ceil_char_boundary(at + cut), &noise);
        match Policy::parse(&text) {
            Ok(policy) => prop_assert_eq!(Policy::parse(&policy.to_toml()), Ok(policy)),
            Err(error) => {
                let error = error.to_string();
                prop_assert!(error.contains("<policy>:") && !error.contains('\x1b'), "{}", error);
            }
        }
    }
}
