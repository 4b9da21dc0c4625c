//! The HTTP and datagram doors, the console, and telemetry.

mod admin;
mod apps;
pub(crate) mod browser;
mod calls;
mod console;
mod datagrams;
mod domains;
mod http2;
mod metering;
mod metrics;
mod objects;
mod openapi;
mod origins;
mod outgoing;
mod stream_calls;
pub(crate) mod streams;
mod telemetry;
mod tenants;

use std::ops::{Deref, DerefMut};

use farcall_tests::{HostSetup, TestHost, in_time};
use reqwest::{Method, RequestBuilder, header::HeaderMap};
use serde_json::{Value as Json, json};

/// A host with `--http`.
struct Site {
    host: TestHost,
    url: String,
    client: reqwest::Client,
}

#[derive(Debug)]
struct Answer {
    status: u16,
    headers: HeaderMap,
    text: String,
}

impl Site {
    async fn with(guest: &str) -> Self {
        Self::start(TestHost::start().bind(guest)).await
    }

    async fn start(setup: HostSetup) -> Self {
        let mut host = setup.args(&["--http", "127.0.0.1:0"]).await;
        let url = next_url(&mut host).await;
        Self { host, url, client: web_client(rustls::RootCertStore::empty()) }
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, format!("{}{path}", self.url))
    }

    fn post(&self, path: &str, arguments: impl ToString) -> RequestBuilder {
        self.request(Method::POST, path).body(arguments.to_string())
    }

    async fn get(&self, path: &str) -> Answer {
        self.request(Method::GET, path).answer().await
    }

    /// The result of a call that must succeed.
    async fn result(&self, path: &str, arguments: impl ToString) -> Json {
        self.post(path, arguments).answer().await.is(200).json()
    }
}

impl Deref for Site {
    type Target = TestHost;

    fn deref(&self) -> &TestHost {
        &self.host
    }
}

impl DerefMut for Site {
    fn deref_mut(&mut self) -> &mut TestHost {
        &mut self.host
    }
}

trait Answered {
    async fn answer(self) -> Answer;
}

impl Answered for RequestBuilder {
    async fn answer(self) -> Answer {
        let response = in_time("an answer", self.send()).await.unwrap();
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Answer { status, headers, text: response.text().await.unwrap() }
    }
}

impl Answer {
    #[track_caller]
    fn is(&self, status: u16) -> &Self {
        assert_eq!(self.status, status, "{:.2000}", self.text);
        self
    }

    #[track_caller]
    fn fails(&self, status: u16, kind: &str) -> &Self {
        assert_eq!(self.is(status).header("content-type"), Some("application/problem+json"));
        let problem = self.json();
        assert_eq!((&problem["kind"], &problem["status"]), (&json!(kind), &json!(status)));
        self
    }

    #[track_caller]
    fn says(&self, text: &str) -> &Self {
        assert!(self.text.contains(text), "no {text:?} in {:.4000}", self.text);
        self
    }

    #[track_caller]
    fn json(&self) -> Json {
        self.text.parse().unwrap()
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }
}

/// Where the host's next listener is.
pub(crate) async fn next_url(host: &mut TestHost) -> String {
    host.process().hear().await.strip_prefix("listening on ").unwrap().to_owned()
}

pub(crate) fn web_client(roots: rustls::RootCertStore) -> reqwest::Client {
    #[allow(deprecated, reason = "it is the provider that the host has")]
    let provider = rustls::crypto::ring::default_provider().into();
    let tls = rustls::ClientConfig::builder_with_provider(provider);
    let tls = tls.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
    let client = reqwest::Client::builder().tls_backend_preconfigured(tls.with_no_client_auth());
    client.no_proxy().redirect(reqwest::redirect::Policy::none()).build().unwrap()
}
