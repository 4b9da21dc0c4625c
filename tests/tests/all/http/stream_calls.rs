//! Functions with streams and futures, and apps on `wasi:http/handler`.

use farcall_tests::until;

use super::*;

async fn lines(site: &Site, function: &str, arguments: &str) -> Vec<Json> {
    let answer = site.post(&format!("/call/flow/{function}"), arguments).answer().await;
    assert_eq!(answer.is(200).header("content-type"), Some("application/x-ndjson"));
    answer.text.lines().map(|line| line.parse().unwrap()).collect()
}

#[tokio::test]
async fn a_stream_is_lines_that_end_with_its_end_or_its_failure() {
    let site = Site::with("flow").await;
    let (item, end) = (|value: Json| json!({ "item": value }), json!({ "end": null }));
    assert_eq!(lines(&site, "count", "[2]").await, [item(json!(1)), item(json!(2)), end.clone()]);
    assert_eq!(lines(&site, "count", "[70000]").await[69_999], item(json!(70_000)));
    assert_eq!(lines(&site, "try-count", "[1]").await, [item(json!(1)), end.clone()]);
    assert_eq!(lines(&site, "beats", "[1]").await, [item(Json::Null), end.clone()]);
    assert_eq!(lines(&site, "triangle", "[2]").await[1], item(json!([1, 2])));
    assert_eq!(lines(&site, "shout", r#"{"words": ["a\n"]}"#).await, [item(json!("A\n")), end]);
    let ticket = lines(&site, "tickets", "[2]").await[1]["item"].as_str().unwrap().to_owned();
    let number = format!("/object/{}/number", ticket.rsplit('#').next().unwrap());
    assert_eq!(site.result(&number, "").await, 2);
    let crashed = lines(&site, "count-and-crash", "[1]").await;
    assert_eq!((crashed.len(), &crashed[1]["error"]["kind"]), (2, &json!("trap")));
}

#[tokio::test]
async fn futures_and_streams_inside_a_value_are_sent_as_their_values() {
    let site = Site::with("flow").await;
    for (function, arguments, result) in [
        ("sum", "[[1, 2, 3]]", json!(6)),
        ("sum-all", "[[[1], null, [2, 3]]]", json!(6)),
        ("later", r#"["x", 5]"#, json!("x")),
        ("await-value", r#"["x"]"#, json!("x")),
        ("try-count", "[0]", json!({ "err": "nothing to count" })),
        ("open-feed", "[2]", json!({ "name": "feed", "numbers": [1, 2], "total": 3 })),
    ] {
        assert_eq!(site.result(&format!("/call/flow/{function}"), arguments).await, result);
    }
    let late = site.post("/call/flow/later", r#"["x", 99999]"#).header("farcall-timeout", "200ms");
    late.answer().await.fails(504, "deadline");
    let many = format!("[[{}]]", ["[]"; 10_001].join(","));
    site.post("/call/flow/sum-all", many).answer().await.fails(413, "limit");
}

#[tokio::test]
async fn bytes_are_the_body_itself() {
    let site = Site::with("flow").await;
    let answer = site.post("/call/flow/upper", "not json").answer().await;
    assert_eq!(answer.is(200).header("content-type"), Some("application/octet-stream"));
    assert_eq!(answer.text, "NOT JSON");
    let as_lines = site.post("/call/flow/upper", "a").header("accept", "application/x-ndjson");
    assert_eq!(as_lines.answer().await.text, "{\"item\":65}\n{\"end\":null}\n");
}

#[tokio::test]
async fn events_come_by_get_and_a_reader_that_leaves_ends_the_writer() {
    let site = Site::with("flow").await;
    let events = |path| site.request(Method::GET, path).header("accept", "text/event-stream");
    let answer = events("/call/flow/count?arguments=%7B%22to%22:1%7D").answer().await;
    assert_eq!(answer.is(200).header("content-type"), Some("text/event-stream"));
    assert_eq!(answer.text, ":\n\ndata: {\"item\":1}\n\ndata: {\"end\":null}\n\n");
    events("/call/flow/add?arguments=[1,2]").answer().await.is(405);
    site.get("/call/flow/count?arguments=[1]").await.is(405);
    let unknown_page = events("/call/flow/count?arguments=[1]").header("user-agent", "Mozilla/5.0");
    unknown_page.answer().await.says("which page");

    let ticks = events("/call/flow/ticks?arguments=[5]").send().await.unwrap();
    site.until_prints("flow", "running()", "1").await;
    drop(ticks);
    site.until_prints("flow", "running()", "0").await;
}

#[tokio::test]
async fn a_host_that_stops_says_so_in_its_open_streams() {
    let mut site = Site::with("flow").await;
    let ticks = site.post("/call/flow/ticks", "[5]").send().await.unwrap();
    let (text, stopped) = tokio::join!(ticks.text(), site.terminate());
    stopped.succeeds();
    assert!(text.unwrap().lines().last().unwrap().contains("shutting down"));
}

#[tokio::test]
async fn the_document_gives_each_form_of_a_stream() {
    let site = Site::with("flow").await;
    let paths = site.get("/openapi/flow").await.is(200).json()["paths"].take();
    let post = |function| &paths[format!("/call/flow/{function}")]["post"];
    let line = &post("count")["responses"]["200"]["content"]["application/x-ndjson"]["schema"];
    assert_eq!(line["oneOf"][0]["properties"]["item"]["type"], "integer");
    let arguments = &post("sum")["requestBody"]["content"]["application/json"]["schema"];
    assert_eq!(arguments["properties"]["numbers"]["type"], "array");
    assert!(post("upper")["requestBody"]["content"]["application/octet-stream"].is_object());
    assert!(!post("count")["parameters"].to_string().contains("idempotency"));
}

#[tokio::test]
async fn an_app_on_the_async_handler_serves_many_requests_in_one_instance() {
    for config in ["", "[group.default]\nprocess = true"] {
        let mut host = TestHost::start().config(config).args(&["--http-apps", "127.0.0.1:0"]).await;
        let url = next_url(&mut host).await;
        host.bind("site", "async-website", &["--mode", "single"]).await;
        let site = Site { host, url, client: web_client(rustls::RootCertStore::empty()) };
        let answer = site.get("/app/site/a?b").await;
        assert_eq!(answer.is(200).says("/a?b").header("x-served-by"), Some("0.3"));
        for body in [String::new(), "small".into(), "large".repeat(1 << 20)] {
            assert!(site.post("/app/site/echo", &body).answer().await.is(200).text == body);
        }
        site.get("/app/site/fail").await.is(500);

        let waiting = futures_util::future::join_all((0..10).map(|_| site.get("/app/site/wait")));
        let mut woken = 0;
        let wake = until("all to wait", async || {
            woken += site.get("/app/site/wake").await.text.parse::<u32>().unwrap();
            woken == 10
        });
        assert!(tokio::join!(waiting, wake).0.iter().all(|answer| answer.text == "woken"));
    }
}
