//! Dialling with TLS: a host is known by its key's fingerprint, or else by a certificate authority.

use std::{
    fmt, io,
    path::{Path, PathBuf},
    sync::Arc,
};

use farcall_wire::{Address, Digest, Error, ErrorKind, Result};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{self, CryptoProvider},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject as _},
    server::ParsedCertificate,
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::busy_poll::Socket;
use crate::{Client, trust::Trust};

/// The cryptography that both ends use.
pub fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
    Arc::new(crypto::ring::default_provider())
}

/// The SHA-256 of a certificate's `SubjectPublicKeyInfo`.
pub fn fingerprint(certificate: &CertificateDer<'_>) -> Result<Digest, rustls::Error> {
    Ok(Digest::of(&ParsedCertificate::try_from(certificate)?.subject_public_key_info()))
}

/// The certificates in a PEM file, or the one in a DER file. There is at least one.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let bytes = read(path)?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&bytes).collect();
    let mut found = found.map_err(|why| unusable(path, why))?;
    if found.is_empty() {
        // Windows exports a certificate as bare DER.
        found.push(bytes.into());
        fingerprint(&found[0]).map_err(|_| unusable(path, "it holds no certificate"))?;
    }
    Ok(found)
}

/// The first private key in a PEM file.
pub fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(&read(path)?)
        .map_err(|_| unusable(path, "it holds no private key, or only one with a passphrase"))
}

/// Makes the handshake with `address`, which `stream` has reached.
pub(crate) async fn secure(
    client: &Client,
    stream: Socket<TcpStream>,
    address: &Address,
) -> Result<TlsStream<Socket<TcpStream>>> {
    let Address::Tls { host, fingerprint, .. } = address else {
        unreachable!("only an address with TLS is secured")
    };
    let (files, pin) = (Files::of(client), *fingerprint);
    let config = tokio::task::spawn_blocking(move || files.config(pin)).await;
    let config = config.map_err(|why| failed(address, &why))??;
    let name = ServerName::try_from(host.clone()).map_err(|why| failed(address, &why))?;
    let connected = TlsConnector::from(Arc::new(config)).connect(name, stream).await;
    connected.map_err(|why| explain(address, &why).unwrap_or_else(|| failed(address, &why)))
}

/// What to tell the user, if `why` is a refusal by TLS and not a broken socket.
pub(crate) fn explain(address: &Address, why: &io::Error) -> Option<Error> {
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    let refusal: &rustls::Error = why.get_ref()?.downcast_ref()?;
    let (why, help): (&dyn fmt::Display, _) = match refusal {
        InvalidCertificate(CertificateError::ApplicationVerificationFailure) => (
            &"its key is not the one that the URL's fingerprint names",
            "ask the operator for the URL that the host prints; if it is the same, this is another host",
        ),
        InvalidCertificate(CertificateError::NotValidForNameContext { .. }) => (
            refusal,
            "use a name that its certificate holds; the host puts the one from --advertise in its references",
        ),
        InvalidCertificate(_) => (
            refusal,
            "use the URL that the host prints, with its fingerprint; or trust its CA with --tls-ca or FARCALL_TLS_CA",
        ),
        InvalidMessage(_) => (&"it does not speak TLS", "write farcall:// in place of farcalls://"),
        AlertReceived(_) => (
            refusal,
            "if the host asks for a client certificate, give one that its CA signed with --tls-cert and --tls-key",
        ),
        _ => return Some(failed(address, refusal)),
    };
    Some(failed(address, why).with_help(help))
}

/// TLS files are read anew for each connection, so that a renewed certificate needs no restart.
struct Files {
    authorities: Vec<PathBuf>,
    certificate: Option<PathBuf>,
    private_key: Option<PathBuf>,
}

impl Files {
    fn of(client: &Client) -> Self {
        let options = client.options();
        let named = |variable| client.ambient(variable).map(PathBuf::from);
        let given = Some(options.ca_files.clone()).filter(|files| !files.is_empty());
        Self {
            authorities: given.unwrap_or_else(|| Vec::from_iter(named("FARCALL_TLS_CA"))),
            certificate: options.certificate.clone().or_else(|| named("FARCALL_TLS_CERT")),
            private_key: options.private_key.clone().or_else(|| named("FARCALL_TLS_KEY")),
        }
    }

    fn config(&self, pin: Option<Digest>) -> Result<ClientConfig> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect("ring speaks TLS 1.3");
        let builder = match pin {
            Some(pin) => builder
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(Pinned(pin, provider()))),
            None => self.trust()?.apply(builder),
        };
        let Some(certificate) = &self.certificate else { return Ok(builder.with_no_client_auth()) };
        let key = read_key(self.private_key.as_ref().unwrap_or(certificate))?;
        let config = builder.with_client_auth_cert(read_certificates(certificate)?, key);
        config.map_err(|why| unusable(certificate, why))
    }

    fn trust(&self) -> Result<Trust> {
        let mut roots = Trust::default();
        roots.add_readable(rustls_native_certs::load_native_certs().certs);
        for path in &self.authorities {
            for certificate in read_certificates(path)? {
                roots.add(certificate).map_err(|why| unusable(path, why))?;
            }
        }
        Ok(roots)
    }
}

/// Accepts any host that proves it has the pinned key. Names and dates add nothing to that.
#[derive(Debug)]
struct Pinned(Digest, Arc<CryptoProvider>);

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if fingerprint(certificate)? != self.0 {
            return Err(CertificateError::ApplicationVerificationFailure.into());
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let algorithms = &self.1.signature_verification_algorithms;
        crypto::verify_tls12_signature(message, certificate, signed, algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let algorithms = &self.1.signature_verification_algorithms;
        crypto::verify_tls13_signature(message, certificate, signed, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.1.signature_verification_algorithms.supported_schemes()
    }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let bytes = std::fs::read(path).map_err(|why| unusable(path, why))?;
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}

fn unusable(path: &Path, why: impl fmt::Display) -> Error {
    ErrorKind::Unreachable
        .error(format!("cannot use {} for TLS: {why}", path.display()))
        .with_help("name a PEM file, whose blocks start with `-----BEGIN`")
}

fn failed(address: &Address, why: &dyn fmt::Display) -> Error {
    ErrorKind::Unreachable.error(format!("cannot make a secure connection to {address}: {why}"))
}
