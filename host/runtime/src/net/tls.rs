//! Whom the host trusts when it dials with TLS: the system's roots, and the operator's own CAs.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use farcall_client::hosting::{Trust, provider};
use farcall_wire::{
    Error, ErrorKind, Result,
    text::{Detect, decode},
};
use rustls::{
    ClientConfig,
    pki_types::{CertificateDer, pem::PemObject as _},
};

/// Client settings for HTTP/1.1 that trust the system's roots (or those that `SSL_CERT_FILE` and
/// `SSL_CERT_DIR` name) and every certificate in `extra_ca_files`. It reads files, so it blocks.
pub(crate) fn client_config(extra_ca_files: &[PathBuf]) -> Result<Arc<ClientConfig>> {
    let mut roots = Trust::default();
    let system = rustls_native_certs::load_native_certs();
    for error in &system.errors {
        tracing::warn!("could not read some of the system's root certificates: {error}");
    }
    roots.add_readable(system.certs);
    for path in extra_ca_files {
        add_ca_file(&mut roots, path)?;
    }
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| ErrorKind::Unreachable.error(format!("could not set up TLS: {error}")))?;
    let mut config = roots.apply(builder).with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config))
}

fn add_ca_file(roots: &mut Trust, path: &Path) -> Result<()> {
    let bytes = std::fs::read(path).map_err(|error| unusable(path, error))?;
    let (Ok(pem) | Err(pem)) = decode(&bytes, Detect::ByMark);
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(pem.as_bytes())
        .collect::<Result<_, _>>()
        .map_err(|error| unusable(path, error))?;
    if certificates.is_empty() {
        // Windows exports a certificate as bare DER.
        let der = CertificateDer::from(bytes);
        return roots.add(der).map_err(|_| unusable(path, "it holds no certificate"));
    }
    certificates.into_iter().try_for_each(|der| roots.add(der).map_err(|why| unusable(path, why)))
}

fn unusable(path: &Path, why: impl std::fmt::Display) -> Error {
    ErrorKind::Unreachable
        .error(format!("cannot use the CA file {}: {why}", path.display()))
        .with_help("name a PEM file with one or more `-----BEGIN CERTIFICATE-----` blocks")
}
