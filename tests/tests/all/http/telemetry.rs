//! Traces, as a collector gets them, and the log as JSON.

use farcall_tests::{Port, Response, Shell, WebServer, until};

use super::*;

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const PARENT: &str = "b7ad6b7169203331";
const SERVER: u8 = 2;
const CLIENT: u8 = 3;

fn exporting<'a>(url: &'a str, name: &'a str) -> [(&'a str, &'a str); 4] {
    [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", url),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json"),
        ("OTEL_BSP_SCHEDULE_DELAY", "20"),
        ("OTEL_SERVICE_NAME", name),
    ]
}

async fn collector() -> (WebServer, String) {
    let web = WebServer::start().await;
    web.put("/v1/traces", "{}");
    let url = web.url("");
    (web, url)
}

fn traced(url: &str, name: &str) -> HostSetup {
    exporting(url, name).into_iter().fold(TestHost::start(), |it, (key, value)| it.env(key, value))
}

/// Each span that has arrived, with the `service.name` of its process as `from`.
fn spans(collector: &WebServer) -> Vec<Json> {
    let each = |list: &Json| list.as_array().unwrap().clone();
    let mut spans = Vec::new();
    for request in collector.requests() {
        for process in each(&request.body.parse::<Json>().unwrap()["resourceSpans"]) {
            let attributes = each(&process["resource"]["attributes"]);
            let name = attributes.iter().find(|it| it["key"] == "service.name").unwrap();
            for mut span in each(&process["scopeSpans"][0]["spans"]) {
                span["from"] = name["value"]["stringValue"].clone();
                spans.push(span);
            }
        }
    }
    spans
}

#[tokio::test]
async fn one_trace_follows_a_call_through_a_client_guests_and_hosts() {
    let (collector, url) = collector().await;
    let (front, back) = (traced(&url, "front").await, traced(&url, "back").await);
    let link = |to: &str| format!("[allow.services]\n'test:hopper/hops' = '{to}'");
    back.bind_with("last", "hopper", &link("nowhere"), &[]).await;
    front.bind_with("second", "hopper", &link(&back.url("last")), &[]).await;
    front.bind_with("first", "hopper", &link("second"), &[]).await;
    let user = front.with("OTEL_SERVICE_NAME", "user");
    let user = user.with("TRACEPARENT", format!("00-{TRACE}-{PARENT}-01"));
    user.call("first", &["hop(2, none)"]).await.succeeds();

    until("five spans", async || spans(&collector).len() >= 5).await;
    let (spans, mut parent) = (spans(&collector), json!(PARENT));
    for (from, kind) in [
        ("user", CLIENT),
        ("front", SERVER),
        ("front", SERVER),
        ("front", CLIENT),
        ("back", SERVER),
    ] {
        let span = spans.iter().find(|span| span["parentSpanId"] == parent).unwrap();
        let seen = json!([span["from"], span["kind"], span["traceId"], span["name"]]);
        assert_eq!(seen, json!([from, kind, TRACE, "test:hopper/hops@0.1/hop"]));
        parent = span["spanId"].clone();
    }
    assert_eq!(spans.len(), 5);
}

#[tokio::test]
async fn an_http_request_joins_its_trace_and_a_failure_is_marked() {
    let (collector, url) = collector().await;
    let site = Site::start(traced(&url, "host").bind("probe")).await;
    let call = |flags| {
        let request = site.post("/call/probe/panic", r#"["private"]"#);
        request.header("traceparent", format!("00-{TRACE}-{PARENT}-{flags}")).answer()
    };
    call("00").await.is(500);
    call("01").await.is(500);
    until("a span", async || !spans(&collector).is_empty()).await;
    let [span] = &spans(&collector)[..] else { panic!("the unsampled call has a span") };
    assert_eq!(json!([span["traceId"], span["parentSpanId"]]), json!([TRACE, PARENT]));
    assert_eq!(span["status"], json!({ "message": "trap", "code": 2 }));
    let service = json!({ "key": "farcall.service", "value": { "stringValue": "probe" } });
    assert!(span["attributes"].as_array().unwrap().contains(&service), "{span}");
    assert!(!span.to_string().contains("private"));
}

#[tokio::test]
async fn a_collector_that_fails_or_a_wrong_setting_costs_only_a_warning() {
    let host = TestHost::start().bind("keeper").await;
    host.call("keeper", &["look()"]).await.shows("metadata: []");
    let (closed, web) = (Port::reserve(), WebServer::start().await);
    web.answer("/v1/traces", Response::new(403, &[], ""));
    for (url, protocol, warning) in [
        (format!("http://{}", closed.address()), "", "traces are being lost"),
        (web.url(""), "http/json", "the collector answered 403"),
        (web.url(""), "grpc", "set OTEL_EXPORTER_OTLP_PROTOCOL to http/protobuf"),
    ] {
        let user = host.with("OTEL_EXPORTER_OTLP_ENDPOINT", url);
        let user = user.with("OTEL_EXPORTER_OTLP_PROTOCOL", protocol);
        user.call("keeper", &["kept()"]).await.prints(&["0"]).says(warning);
    }
}

#[tokio::test]
async fn with_json_each_entry_of_the_log_is_one_object() {
    let shell = Shell::new();
    let mut host = shell.spawn(&["serve", "--listen", "127.0.0.1:0", "--json"]);
    let ready: Json = host.hear().await.parse().unwrap();
    let shell = shell.with("FARCALL_HOST", ready["listening"].as_str().unwrap());
    shell.run(&["bind", "probe", &farcall_tests::guests::path("probe")]).await.succeeds();
    let closed = Port::reserve();
    let denied = format!(r#"http-get("http://{}/")"#, closed.address());
    let calls = [r#"log(error, "\"}, {\"level\": 1")"#, &denied];
    shell.call("probe", &calls).await.succeeds();
    host.signal("TERM");

    let log = host.finish().await.stderr;
    let entries: Vec<Json> = log.lines().map(|line| line.parse().unwrap()).collect();
    let said = entries.iter().find(|entry| entry["source"] == "guest").unwrap();
    let seen = json!([said["level"], said["service"], said["message"]]);
    assert_eq!(seen, json!(["ERROR", "probe", r#"probe: "}, {"level": 1"#]));
    assert!(entries.iter().all(|entry| entry["time"].as_str().unwrap().ends_with('Z')));
    let refusal = entries.iter().find(|entry| entry["level"] == "WARN").expect(&log);
    assert!(refusal["help"].as_str().unwrap().contains("allow.http = "), "{refusal}");
}

/// A host with a service, and a user of it who exports to `url`.
async fn exporting_user(url: &str) -> (TestHost, Shell) {
    let host = TestHost::start().bind("keeper").await;
    let user = host.with("OTEL_EXPORTER_OTLP_ENDPOINT", url);
    (host, user)
}

#[tokio::test]
async fn a_timeout_of_zero_is_none_gzip_works_and_loopback_needs_no_proxy() {
    let ((collector, url), proxy) = (collector().await, WebServer::start().await);
    let (_host, user) = exporting_user(&url).await;
    let user = user.with("OTEL_EXPORTER_OTLP_TIMEOUT", "0").with("HTTP_PROXY", proxy.url(""));
    let user = user.with("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip");
    user.call("keeper", &["kept()"]).await.succeeds().omits("lost").omits("collector");
    assert_eq!(collector.requests()[0].header("content-encoding"), Some("gzip"));
    assert!(proxy.requests().is_empty());
}

#[tokio::test]
async fn a_partial_success_is_warned_of() {
    let (collector, url) = collector().await;
    let (_host, user) = exporting_user(&url).await;
    for (body, warning) in [
        (&b"\x0a\x07\x08\x02\x12\x03old"[..], r#"rejected 2 of the spans: "old""#),
        (br#"{"partialSuccess": {"rejectedSpans": "1"}}"#, "rejected 1 of the spans"),
        (br#"{"partialSuccess": {"errorMessage": "soon"}}"#, r#"warns: "soon""#),
    ] {
        collector.put("/v1/traces", body);
        user.call("keeper", &["kept()"]).await.succeeds().says(warning);
    }
    collector.put("/v1/traces", b"\x0a\x00");
    user.call("keeper", &["kept()"]).await.succeeds().omits("collector");
}

#[tokio::test]
async fn a_collector_gets_the_client_certificate() {
    use farcall_client::hosting::{provider, read_certificates, read_key};
    let (authority, files) = (farcall_tests::Authority::generate(), Shell::new());
    let issue = |name| files.write(name, authority.issue(name));
    let (server, client) = (issue("127.0.0.1"), issue("user"));
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(read_certificates(authority.file().as_ref()).unwrap());
    let clients =
        rustls::server::WebPkiClientVerifier::builder_with_provider(roots.into(), provider());
    let tls = rustls::ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(clients.build().unwrap())
        .with_single_cert(
            read_certificates(server.as_ref()).unwrap(),
            read_key(server.as_ref()).unwrap(),
        );
    let collector = WebServer::start_with(tls.unwrap()).await;
    collector.put("/v1/traces", "");

    let (_host, user) = exporting_user(&collector.url("")).await;
    let user = user.with("OTEL_EXPORTER_OTLP_CERTIFICATE", authority.file());
    user.call("keeper", &["kept()"]).await.succeeds().says("traces are being lost");
    let user = user.with("OTEL_EXPORTER_OTLP_TRACES_CLIENT_CERTIFICATE", &client);
    let user = user.with("OTEL_EXPORTER_OTLP_CLIENT_KEY", &client);
    user.call("keeper", &["kept()"]).await.succeeds().omits("lost");
    assert_eq!(collector.targets(), ["/v1/traces"]);
}
