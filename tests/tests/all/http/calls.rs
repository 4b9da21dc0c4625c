//! `POST /call`: values, failures and headers.

use farcall_tests::{Shell, WebServer};
use rustls::pki_types::CertificateDer;

use super::*;

#[tokio::test]
async fn values_come_back_exactly_and_as_the_command_prints_them() {
    let site = Site::with("kinds").await;
    for (function, json, wave) in [
        ("echo-u64", r#""18446744073709551615""#, "18446744073709551615"),
        ("echo-s64", "-9007199254740991", "-9007199254740991"),
        ("echo-f64", r#""NaN""#, "nan"),
        ("echo-f64", "-0.0", "-0.0"),
        ("echo-f64", "2.2250738585072014e-308", "2.2250738585072014e-308"),
        ("echo-f64", "0.9999999999999999", "0.9999999999999999"),
        ("echo-nested-option", r#"{"some":null}"#, "some(none)"),
        ("echo-blob", r#"{"name":"å🦀","data":"AP8="}"#, r#"{name: "å🦀", data: [0, 255]}"#),
        ("echo-result", r#"{"err":"no"}"#, r#"err("no")"#),
        ("echo-access", r#"["read","run"]"#, "{read, run}"),
    ] {
        for arguments in [format!("[{json}]"), format!(r#"{{"value": {json}}}"#)] {
            let answer = site.post(&format!("/call/kinds/{function}"), arguments).answer().await;
            assert_eq!(answer.is(200).text.trim_end(), json);
        }
        site.run(&["call", "kinds", &format!("{function}({wave})"), "--json"])
            .await
            .prints(&[json]);
    }
    assert_eq!(site.result("/call/kinds/nothing", "").await, Json::Null);
    let many = json!(Vec::from_iter(0..100_000));
    assert_eq!(site.result("/call/kinds/echo-numbers", json!([many])).await, many);
}

#[tokio::test]
async fn names_keys_and_functions_are_found_however_they_are_spelt() {
    let site = Site::start(TestHost::start()).await;
    site.bind("acme/rechner ü", "kinds", &[]).await;
    for path in [
        "/call/acme/rechner%20%C3%BC/values.add",
        "/call/acme%2Frechner%20ü/test:kinds%2Fvalues@1.0.0.add/",
    ] {
        assert_eq!(site.result(path, "[1, 2]").await, 3);
    }
    let ambiguous = site.post("/call/acme/rechner ü/add", "[1, 2]").answer().await;
    ambiguous.fails(404, "no-such-function").says("values.add, floats.add");

    site.bind("rooms", "probe", &["--mode", "per-key"]).await;
    for (key, hits) in [("a%20b", 1), ("a+b", 2), ("other", 1)] {
        assert_eq!(site.result(&format!("/call/rooms/hits?key={key}"), "").await, hits);
    }
    site.post("/call/rooms/hits?a=1", "").answer().await.fails(400, "type-mismatch");
}

#[tokio::test]
async fn each_failure_has_its_status_and_says_what_to_do() {
    let site = Site::start(TestHost::start()).await;
    site.bind_with("probe", "probe", "[limits]\nmessage = '1KiB'", &[]).await;
    let long = json!(["x".repeat(2000)]).to_string();
    for (function, arguments, status, kind, text) in [
        ("porbe/hits", "", 404, "not-bound", "did you mean `probe`?"),
        ("probe/hit", "", 404, "no-such-function", "did you mean `hits`?"),
        ("probe", "", 404, "no-such-function", "NAME/FUNCTION"),
        ("probe/sleep", "[-1]", 400, "type-mismatch", "ms: expected u32, found -1"),
        ("probe/sleep", "ms=1", 400, "type-mismatch", "cannot be read as JSON"),
        ("probe/env", &long, 413, "limit", "raise `message`"),
        ("probe/big", "[2000]", 422, "limit", r#""ran":"in-part""#),
        ("probe/panic", r#"["oh no"]"#, 500, "trap", "oh no"),
    ] {
        let answer = site.post(&format!("/call/{function}"), arguments).answer().await;
        answer.fails(status, kind).says(text);
    }
    let got = site.get("/call/probe/hits").await;
    assert_eq!(got.fails(405, "no-such-function").header("allow"), Some("POST"));
    site.get("/nowhere").await.fails(404, "no-such-object");
    site.get("/healthz").await.is(200);
}

#[tokio::test]
async fn a_body_or_head_that_is_too_large_is_refused_before_it_has_come() {
    use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _};

    let site = Site::with("kinds").await;
    let start = "POST /call/kinds/greet HTTP/1.1\r\n";
    for (request, status) in [
        (format!("{start}content-length: 999999999999\r\n\r\n"), b"HTTP/1.1 413"),
        (format!("{start}farcall-meta: a={}", "x".repeat(61 << 10)), b"HTTP/1.1 431"),
    ] {
        let mut stream =
            tokio::net::TcpStream::connect(&site.url["http://".len()..]).await.unwrap();
        let mut answer = [0; 12];
        stream.write_all(request.as_bytes()).await.unwrap();
        in_time("a refusal", stream.read_exact(&mut answer)).await.unwrap();
        assert_eq!(&answer, status);
    }
}

#[tokio::test]
async fn a_request_that_is_refused_unread_does_not_break_the_next() {
    let site = Site::with("kinds").await;
    for _ in 0..5 {
        site.post("/call/missing/greet", " ".repeat(300_000)).answer().await.is(404);
        site.result("/call/kinds/nothing", "").await;
    }
}

#[tokio::test]
async fn a_token_opens_what_it_opens_for_a_native_call() {
    let site = Site::with("kinds").await;
    let unbind = || site.post(&format!("/object/{}/unbind", "0".repeat(32)), r#"["kinds", false]"#);
    let anonymous = unbind().answer().await;
    assert_eq!(anonymous.fails(401, "denied").header("www-authenticate"), Some("Bearer"));
    unbind().bearer_auth("guess").answer().await.fails(403, "denied");
    assert_eq!(site.names().await, ["kinds"]);
    unbind().bearer_auth(site.token()).answer().await.is(200);
    site.post("/call/kinds/nothing", "").answer().await.fails(404, "not-bound");
}

#[tokio::test]
async fn metadata_travels_both_ways() {
    let site = Site::with("keeper").await;
    let look =
        site.post("/call/keeper/look", "").header("farcall-meta", "Tenant=%C3%A5cme, a=b%2Cc");
    let answer = look.header("farcall-meta", "line=x%0D%0Aforged: 1").answer().await;
    let seen = answer.is(200).json();
    assert_eq!(
        seen["metadata"],
        json!([["Tenant", "åcme"], ["a", "b,c"], ["line", "x\r\nforged: 1"]])
    );
    assert!(seen["address"].as_str().unwrap().starts_with("127.0.0.1:"));
    let sent_back = "Tenant=%C3%85CME, a=B%2CC, line=X%0D%0AFORGED%3A%201";
    assert_eq!(answer.header("farcall-meta"), Some(sent_back));
}

#[tokio::test]
async fn a_repeat_with_an_idempotency_key_does_not_run() {
    let site = Site::with("probe").await;
    for (key, hits) in [("first", 1), ("\"first\"", 1), ("second", 2)] {
        let answer =
            site.post("/call/probe/hits", "").header("idempotency-key", key).answer().await;
        assert_eq!(answer.is(200).json(), hits);
    }
}

/// A host whose `probe` is in a call to `web`, which holds it.
async fn busy(web: &WebServer) -> (Site, tokio::task::JoinHandle<Answer>) {
    let site = Site::start(TestHost::start()).await;
    let policy = format!("[allow]\nhttp = [{:?}]\n[limits]\ncall-time = '10m'", web.url(""));
    site.bind_with("probe", "probe", &policy, &[]).await;
    web.hold();
    let running = site.post("/call/probe/http-get", json!([web.put("/", "late")]));
    let running = tokio::spawn(running.answer());
    web.until_requests(1).await;
    (site, running)
}

#[tokio::test]
async fn a_deadline_drops_a_call_that_is_still_queued() {
    let web = WebServer::start().await;
    let (site, running) = busy(&web).await;
    let hits = |timeout| site.post("/call/probe/hits", "").header("farcall-timeout", timeout);
    hits("50ms").answer().await.fails(504, "deadline");
    hits("soon").answer().await.fails(400, "type-mismatch").says("5s");
    web.release();
    running.await.unwrap().is(200);
    assert_eq!(hits("2m").answer().await.is(200).json(), 1);
}

#[tokio::test]
async fn a_host_that_is_stopping_answers_the_running_call_and_takes_no_other() {
    let web = WebServer::start().await;
    let (mut site, running) = busy(&web).await;
    site.get("/healthz").await.is(200);
    site.process().signal("TERM");
    let health = async || site.request(Method::GET, "/healthz").send().await.is_err();
    farcall_tests::until("the door to close", health).await;
    web.release();
    running.await.unwrap().is(200).says("late");
    site.process().finish().await.succeeds();
}

#[tokio::test]
async fn with_tls_the_door_speaks_https() {
    let shell = Shell::new();
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let pem = shell.write("host.pem", made.cert.pem() + &made.signing_key.serialize_pem());
    let serve = ["serve", "--listen", "127.0.0.1:0", "--http", "0", "--tls-cert", &pem];
    let mut host = shell.spawn(&[&serve[..], &["--tls-key", &pem]].concat());
    host.hear().await;
    let url = host.hear().await.replace("listening on ", "");
    assert!(url.starts_with("https://127.0.0.1:"), "{url}");
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::clone(made.cert.der())).unwrap();
    web_client(roots).get(format!("{url}/healthz")).answer().await.is(200);
}

#[tokio::test]
async fn a_null_needs_no_field_or_parameter_and_any_other_value_does() {
    let site = Site::start(TestHost::start()).await;
    site.bind_with("carts", "reminders", "allow.state = true", &[]).await;
    let order = |coupon: Json| json!({ "product": "tea", "coupon": coupon, "quantity": 1 });
    site.result("/call/carts/add", json!([order(Json::Null), null])).await;
    site.result("/call/carts/add", json!({ "gift": null, "order": order(Json::Null) })).await;
    site.post("/call/carts/add", json!([order("SPRING".into())])).answer().await.is(400);
    site.post("/call/carts/add", json!([order(Json::Null), null, 1])).answer().await.is(400);
}
