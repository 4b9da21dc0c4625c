//! Headless Chromium, driven through WebDriver. Elements are named by CSS selectors.

use base64::{Engine as _, engine::general_purpose::STANDARD};
use farcall_tests::{Port, Process, Shell, has_tool, until};

use super::*;

pub(crate) struct Browser {
    session: String,
    client: reqwest::Client,
    _running: (Process, Port, Shell),
}

impl Browser {
    /// `None` if the test is to be skipped.
    pub(crate) async fn start() -> Option<Self> {
        has_tool("chromedriver").then_some(())?;
        let (shell, port) = (Shell::new(), Port::reserve());
        let mut driver = shell.with("TMPDIR", shell.path("")).command("chromedriver");
        let driver = Process::spawn(driver.arg(format!("--port={}", port.number())));
        let (url, client) =
            (format!("http://{}", port.address()), web_client(rustls::RootCertStore::empty()));
        until("chromedriver", async || client.get(format!("{url}/status")).send().await.is_ok())
            .await;

        let mut flags = vec![
            "--headless",
            "--window-size=1200,1300",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            // The browser then ends with its driver, however that ends.
            "--remote-debugging-pipe",
        ];
        let user = std::process::Command::new("id").arg("-u").output();
        flags.extend(user.is_ok_and(|user| user.stdout == b"0\n").then_some("--no-sandbox"));
        let wanted = json!({ "goog:chromeOptions": { "args": flags }, "acceptInsecureCerts": true, "goog:loggingPrefs": { "browser": "ALL" } });
        let wanted = json!({ "capabilities": { "alwaysMatch": wanted } });
        let made = client.post(format!("{url}/session")).body(wanted.to_string()).answer().await;
        let session = format!(
            "{url}/session/{}",
            made.is(200).json()["value"]["sessionId"].as_str().unwrap()
        );
        Some(Self { session, client, _running: (driver, port, shell) })
    }

    pub(crate) async fn open(&self, url: &str) {
        self.command("url", json!({ "url": url })).await;
    }

    /// The value that `script` returns, awaited if it is a promise.
    pub(crate) async fn run(&self, script: &str, args: Json) -> Json {
        self.command("execute/sync", json!({ "script": script, "args": args })).await
    }

    /// What the user can see of an element.
    pub(crate) async fn text(&self, selector: &str) -> String {
        let script = "const it = document.querySelector(arguments[0]); \
                      return it?.checkVisibility() ? it.innerText : ''";
        self.run(script, json!([selector])).await.as_str().unwrap().to_owned()
    }

    pub(crate) async fn until_shown(&self, selector: &str, text: &str) {
        let what = format!("{text:?} in {selector}");
        until(&what, async || self.text(selector).await.contains(text)).await;
    }

    pub(crate) async fn click(&self, selector: &str) {
        self.command(&format!("element/{}/click", self.find(selector).await), json!({})).await;
    }

    /// Clicks as the system reports the `count`th click of a quick series.
    pub(crate) async fn nth_click(&self, selector: &str, count: u32) {
        let centre = "const it = document.querySelector(arguments[0]).getBoundingClientRect(); \
                      return [it.x + it.width / 2, it.y + it.height / 2]";
        let at = self.run(centre, json!([selector])).await;
        for kind in ["mousePressed", "mouseReleased"] {
            let event = json!({ "type": kind, "x": at[0], "y": at[1], "button": "left", "clickCount": count });
            self.devtools("Input.dispatchMouseEvent", event).await;
        }
    }

    /// Makes requests for the URLs that match these patterns fail, and no others.
    pub(crate) async fn block(&self, patterns: &[&str]) {
        self.devtools("Network.enable", json!({})).await;
        self.devtools("Network.setBlockedURLs", json!({ "urls": patterns })).await;
    }

    pub(crate) async fn resize(&self, width: u32) {
        let screen =
            json!({ "width": width, "height": 700, "deviceScaleFactor": 1, "mobile": false });
        self.devtools("Emulation.setDeviceMetricsOverride", screen).await;
    }

    pub(crate) async fn clear(&self, selector: &str) {
        self.command(&format!("element/{}/clear", self.find(selector).await), json!({})).await;
    }

    pub(crate) async fn type_in(&self, selector: &str, text: &str) {
        let keys = format!("element/{}/value", self.find(selector).await);
        self.command(&keys, json!({ "text": text })).await;
    }

    /// Picks the option of a `select` that reads `text`.
    pub(crate) async fn pick(&self, selector: &str, text: &str) {
        let path = json!({ "using": "xpath", "value": format!("option[. = '{text}']") });
        let option =
            self.command(&format!("element/{}/element", self.find(selector).await), path).await;
        self.command(&format!("element/{}/click", id_of(&option)), json!({})).await;
    }

    /// The errors in the browser's log, but for responses whose status is a failure.
    pub(crate) async fn errors(&self) -> Vec<Json> {
        let mut log =
            self.command("se/log", json!({ "type": "browser" })).await.as_array().unwrap().clone();
        log.retain(|entry| entry["level"] == "SEVERE" && entry["source"] != "network");
        log
    }

    /// Saves `NAME.png` in the folder `$FARCALL_SCREENSHOTS`, if that is set.
    pub(crate) async fn screenshot(&self, name: &str) {
        let Ok(folder) = std::env::var("FARCALL_SCREENSHOTS") else { return };
        let picture = self.client.get(format!("{}/screenshot", self.session)).answer().await.json();
        let picture = STANDARD.decode(picture["value"].as_str().unwrap()).unwrap();
        std::fs::write(format!("{folder}/{name}.png"), picture).unwrap();
    }

    async fn find(&self, selector: &str) -> String {
        let script = "const it = document.querySelector(arguments[0]); return it?.checkVisibility() ? it : null";
        until(selector, async || !self.run(script, json!([selector])).await.is_null()).await;
        id_of(&self.run(script, json!([selector])).await)
    }

    async fn devtools(&self, method: &str, params: Json) {
        self.command("goog/cdp/execute", json!({ "cmd": method, "params": params })).await;
    }

    async fn command(&self, path: &str, body: Json) -> Json {
        let request = self.client.post(format!("{}/{path}", self.session)).body(body.to_string());
        request.answer().await.is(200).json()["value"].take()
    }
}

fn id_of(element: &Json) -> String {
    element.as_object().unwrap().values().next().unwrap().as_str().unwrap().to_owned()
}
