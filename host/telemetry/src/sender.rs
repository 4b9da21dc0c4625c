//! The exporter's HTTP client. It runs on the exporter's thread, which has no tokio runtime.

use std::{
    net::IpAddr,
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use farcall_client::{
    BoxFuture,
    hosting::{Trust, provider, read_certificates, read_key},
};
use http::{Request, Response, Uri};
use opentelemetry_http::{HttpClient, HttpError};
use rustls::ClientConfig;

use crate::response::partial_success;

/// How much of a collector's answer is read.
const MAX_RESPONSE_SIZE: usize = 64 << 10;

#[derive(Debug)]
pub(crate) struct Sender {
    timeout: Option<Duration>,
    is_failing: AtomicBool,
    is_partial: AtomicBool,
}

impl Sender {
    pub(crate) fn new(timeout: Option<Duration>) -> Self {
        Self { timeout, is_failing: AtomicBool::new(false), is_partial: AtomicBool::new(false) }
    }

    /// Batches are seconds apart, so no connection is kept from one to the next.
    fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let tls = tls_settings(request.uri().scheme_str() == Some("https"))?;
        let client = reqwest::Client::builder().tls_backend_preconfigured(tls);
        let client = self.timeout.into_iter().fold(client, reqwest::ClientBuilder::timeout);
        let client = if is_loopback(request.uri()) { client.no_proxy() } else { client };
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let mut answer = client.build()?.execute(request.try_into()?).await?;
            let mut body = Vec::new();
            while body.len() < MAX_RESPONSE_SIZE
                && let Ok(Some(chunk)) = answer.chunk().await
            {
                body.extend_from_slice(&chunk);
            }
            let mut response = Response::new(body.into());
            (*response.status_mut(), *response.headers_mut()) =
                (answer.status(), answer.headers().clone());
            Ok(response)
        })
    }

    /// Logs the start of an outage, and not each batch that it costs.
    fn report(&self, outcome: &Result<Response<Bytes>, HttpError>) {
        let trouble = match outcome {
            Ok(response) if response.status().is_success() => {
                let warning = partial_success(response.body());
                let was_partial = self.is_partial.swap(warning.is_some(), Relaxed);
                warning.filter(|_| !was_partial).inspect(|warning| tracing::warn!("{warning}"));
                None
            }
            Ok(response) => Some(format!("the collector answered {}", response.status())),
            Err(error) => {
                std::iter::successors(Some(&**error as &dyn std::error::Error), |it| it.source())
                    .last()
                    .map(ToString::to_string)
            }
        };
        let was_failing = self.is_failing.swap(trouble.is_some(), Relaxed);
        if let Some(trouble) = trouble.filter(|_| !was_failing) {
            tracing::warn!(
                "traces are being lost: {trouble}\n  help: check the OTEL_EXPORTER_OTLP_* variables"
            );
        }
    }
}

impl HttpClient for Sender {
    fn send_bytes<'this: 'future, 'future>(
        &'this self,
        request: Request<Bytes>,
    ) -> BoxFuture<'future, Result<Response<Bytes>, HttpError>> {
        let outcome = self.send(request);
        self.report(&outcome);
        Box::pin(std::future::ready(outcome))
    }
}

fn is_loopback(url: &Uri) -> bool {
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']).to_ascii_lowercase();
    match host.parse::<IpAddr>() {
        Ok(address) => address.to_canonical().is_loopback() || address.is_unspecified(),
        Err(_) => host.trim_end_matches('.').rsplit('.').next() == Some("localhost"),
    }
}

/// The files are read for each batch, so that a renewed certificate needs no restart.
fn tls_settings(is_used: bool) -> Result<ClientConfig, HttpError> {
    let file = |name| crate::exporter_setting(name).map(PathBuf::from);
    let mut trust = Trust::default();
    if let Some(file) = file("CERTIFICATE") {
        read_certificates(&file)?.into_iter().try_for_each(|it| trust.add(it))?;
    } else if is_used {
        trust.add_readable(rustls_native_certs::load_native_certs().certs);
    }
    let builder = ClientConfig::builder_with_provider(provider());
    let builder = trust.apply(builder.with_safe_default_protocol_versions()?);
    match [file("CLIENT_CERTIFICATE"), file("CLIENT_KEY")].map(|it| it.filter(|_| is_used)) {
        [Some(certificate), key] => {
            let key = read_key(key.as_ref().unwrap_or(&certificate))?;
            Ok(builder.with_client_auth_cert(read_certificates(&certificate)?, key)?)
        }
        [None, Some(_)] => Err("OTEL_EXPORTER_OTLP_CLIENT_KEY has no _CLIENT_CERTIFICATE".into()),
        [None, None] => Ok(builder.with_no_client_auth()),
    }
}
