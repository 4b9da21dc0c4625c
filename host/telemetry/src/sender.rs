//! The exporter's HTTP client. It runs on the exporter's thread, which has no tokio runtime.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use farcall_client::BoxFuture;
use http::{Request, Response};
use opentelemetry_http::{HttpClient, HttpError};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject as _},
};

#[derive(Debug)]
pub(crate) struct Sender {
    timeout: Duration,
    is_failing: AtomicBool,
}

impl Sender {
    pub(crate) fn new(timeout: Duration) -> Self {
        Self { timeout, is_failing: AtomicBool::new(false) }
    }

    /// Batches are seconds apart, so no connection is kept from one to the next.
    fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let tls = tls_settings(request.uri().scheme_str() == Some("https"))?;
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let client = reqwest::Client::builder().tls_backend_preconfigured(tls);
            let answer = client.timeout(self.timeout).build()?.execute(request.try_into()?).await?;
            let mut response = Response::new(Bytes::new());
            (*response.status_mut(), *response.headers_mut()) =
                (answer.status(), answer.headers().clone());
            Ok(response)
        })
    }

    /// Logs the start of an outage, and not each batch that it costs.
    fn report(&self, outcome: &Result<Response<Bytes>, HttpError>) {
        let trouble = match outcome {
            Ok(response) if response.status().is_success() => None,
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
                "traces are being lost: {trouble}\n  help: check OTEL_EXPORTER_OTLP_ENDPOINT"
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

fn tls_settings(is_used: bool) -> Result<ClientConfig, HttpError> {
    let mut roots = RootCertStore::empty();
    if let Some(file) = crate::exporter_setting("CERTIFICATE") {
        CertificateDer::pem_file_iter(file)?
            .try_for_each(|it| Ok::<_, HttpError>(roots.add(it?)?))?;
    } else if is_used {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
    let provider = rustls::crypto::ring::default_provider().into();
    let versions =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(versions.with_root_certificates(roots).with_no_client_auth())
}
