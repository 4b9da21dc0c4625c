//! Traces of calls, sent over OTLP as the standard `OTEL_*` variables say. It works alike in a client
//! and in a host, and needs no WebAssembly engine.
//!
//! ```
//! let mut options = farcall_client::ClientOptions::default();
//! // Kept until the program ends: dropping it sends the last spans.
//! let traces = farcall_telemetry::Traces::from_env("shop")?;
//! if let Some(traces) = &traces {
//!     traces.intercept(&mut options);
//! }
//! let client = farcall_client::Client::new(options);
//! # Ok::<(), farcall_client::Error>(())
//! ```

mod response;
mod sender;
mod spans;

use std::{sync::Arc, time::Duration};

use farcall_client::{ClientOptions, ErrorKind, Result};
use opentelemetry::trace::{SpanKind, TracerProvider as _};
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig as _, WithHttpConfig as _};
use opentelemetry_sdk::{Resource, trace::SdkTracerProvider};

use self::{sender::Sender, spans::Spans};

/// How long a program that is ending waits for the collector.
const LAST_SPANS: Duration = Duration::from_secs(3);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// Sends spans in batches, from a thread of its own. A collector that is slow loses spans, and holds up no call.
pub struct Traces {
    provider: SdkTracerProvider,
    spans: Arc<Spans>,
}

impl Traces {
    /// Starts an exporter, or returns `None` if the variables do not ask for traces. `program` is the
    /// `service.name` if they give none.
    pub fn from_env(program: &str) -> Result<Option<Self>> {
        if !is_asked_for()? {
            return Ok(None);
        }
        let timeout = timeout();
        let sender = Sender::new(timeout);
        let exporter = SpanExporter::builder().with_http().with_protocol(protocol()?);
        let exporter = exporter.with_timeout(timeout.unwrap_or(Duration::MAX));
        let exporter = exporter.with_http_client(sender).build().map_err(|why| {
            ErrorKind::Unreachable
                .error(format!("traces cannot be exported: {why}"))
                .with_help("check the OTEL_EXPORTER_OTLP_* variables")
        })?;
        let is_named = variable("OTEL_SERVICE_NAME").is_some()
            || variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|it| it.contains("service.name="));
        let resource = Resource::builder();
        let resource =
            if is_named { resource } else { resource.with_service_name(program.to_owned()) };
        let provider = SdkTracerProvider::builder().with_resource(resource.build());
        let provider = provider.with_batch_exporter(exporter).build();
        Ok(Some(Self { spans: Arc::new(Spans::new(provider.tracer("farcall"))), provider }))
    }

    /// Gives a span to each call that a client with these options makes over a connection, or serves.
    /// For a host, pass its `HostOptions::connections`.
    pub fn intercept(&self, options: &mut ClientOptions) {
        let (making, serving) = (self.spans.clone(), self.spans.clone());
        options.intercept_outgoing(move |call, next| making.around(SpanKind::Client, call, next));
        options.intercept_incoming(move |call, next| serving.around(SpanKind::Server, call, next));
    }
}

impl Drop for Traces {
    fn drop(&mut self) {
        _ = self.provider.shutdown_with_timeout(LAST_SPANS);
    }
}

fn is_asked_for() -> Result<bool> {
    match variable("OTEL_TRACES_EXPORTER").map(|it| it.to_lowercase()).as_deref() {
        _ if variable("OTEL_SDK_DISABLED").is_some_and(|it| it.eq_ignore_ascii_case("true")) => {
            Ok(false)
        }
        None => Ok(exporter_setting("ENDPOINT").is_some()),
        Some("none") => Ok(false),
        Some(list) if list.split(',').any(|name| name.trim() == "otlp") => Ok(true),
        Some(other) => Err(ErrorKind::Unreachable
            .error(format!("traces cannot be exported to `{other}`"))
            .with_help("set OTEL_TRACES_EXPORTER to otlp or none")),
    }
}

/// How long one batch may take, or `None` for as long as it needs.
fn timeout() -> Option<Duration> {
    match exporter_setting("TIMEOUT").map(|it| it.parse()) {
        Some(Ok(0)) => None,
        Some(Ok(millis)) => Some(Duration::from_millis(millis)),
        Some(Err(_)) => {
            tracing::warn!(
                "OTEL_EXPORTER_OTLP_TIMEOUT is ignored\n  help: give it in milliseconds, or 0 for none"
            );
            Some(DEFAULT_TIMEOUT)
        }
        None => Some(DEFAULT_TIMEOUT),
    }
}

fn protocol() -> Result<Protocol> {
    match exporter_setting("PROTOCOL").map(|it| it.to_lowercase()).as_deref() {
        None | Some("http/protobuf") => Ok(Protocol::HttpBinary),
        Some("http/json") => Ok(Protocol::HttpJson),
        Some(other) => Err(ErrorKind::Unreachable
            .error(format!("traces cannot be exported by `{other}`"))
            .with_help("set OTEL_EXPORTER_OTLP_PROTOCOL to http/protobuf, which collectors take on port 4318")),
    }
}

fn exporter_setting(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}
