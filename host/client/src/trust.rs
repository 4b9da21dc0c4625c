//! Which servers a TLS client believes: those that a trusted CA vouches for, and one that shows a
//! trusted certificate itself.
//!
//! `openssl req -x509` makes a CA's certificate, often with only a common name, and people serve with
//! it. webpki refuses both, where curl accepts them.

use std::{net::IpAddr, sync::Arc};

use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, Error, RootCertStore,
    SignatureScheme, WantsVerifier,
    client::{
        WantsClientCert,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use x509_parser::prelude::{FromDer as _, GeneralName, X509Certificate};

/// A set of trusted certificates. The default is empty.
#[derive(Debug)]
pub struct Trust {
    roots: RootCertStore,
    certificates: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Default for Trust {
    fn default() -> Self {
        let algorithms = crate::tls::provider().signature_verification_algorithms;
        Self { roots: RootCertStore::empty(), certificates: Vec::new(), algorithms }
    }
}

impl Trust {
    /// Trusts `certificate`, as a CA and as a server's own.
    pub fn add(&mut self, certificate: CertificateDer<'static>) -> Result<(), Error> {
        self.roots.add(certificate.clone())?;
        self.certificates.push(certificate);
        Ok(())
    }

    /// Trusts those of `certificates` that can be read. A system's store often has some that cannot.
    pub fn add_readable(&mut self, certificates: Vec<CertificateDer<'static>>) {
        certificates.into_iter().for_each(|certificate| _ = self.add(certificate));
    }

    /// Has a client check servers against this set.
    pub fn apply(
        self,
        builder: ConfigBuilder<ClientConfig, WantsVerifier>,
    ) -> ConfigBuilder<ClientConfig, WantsClientCert> {
        builder.dangerous().with_custom_certificate_verifier(Arc::new(self))
    }

    /// The parsed certificate, if it is one of the set, byte for byte.
    fn known<'a>(&self, certificate: &'a CertificateDer<'_>) -> Option<X509Certificate<'a>> {
        self.certificates.iter().find(|known| known.as_ref() == certificate.as_ref())?;
        X509Certificate::from_der(certificate).ok().map(|(_, parsed)| parsed)
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(known) = self.known(certificate) {
            check_usable(&known, now)?;
            if has_alternative_names(&known)? {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
            } else {
                check_common_name(&known, name)?;
            }
        } else {
            let (parsed, algorithms) = (certificate.try_into()?, self.algorithms.all);
            let roots = &self.roots;
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                roots,
                intermediates,
                now,
                algorithms,
            )?;
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(known) = self.known(certificate) else {
            return crypto::verify_tls13_signature(message, certificate, signed, &self.algorithms);
        };
        // LibreSSL makes version 1 certificates, which webpki does not parse.
        let key = known.public_key().raw.into();
        crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn check_usable(certificate: &X509Certificate<'_>, now: UnixTime) -> Result<(), CertificateError> {
    let (validity, now) = (certificate.validity(), now.as_secs().cast_signed());
    let purposes = certificate.extended_key_usage().map_err(|_| CertificateError::BadEncoding)?;
    if now < validity.not_before.timestamp() {
        Err(CertificateError::NotValidYet)
    } else if now > validity.not_after.timestamp() {
        Err(CertificateError::Expired)
    } else if purposes.is_some_and(|it| !it.value.server_auth && !it.value.any) {
        Err(CertificateError::InvalidPurpose)
    } else {
        Ok(())
    }
}

fn has_alternative_names(certificate: &X509Certificate<'_>) -> Result<bool, CertificateError> {
    let found =
        certificate.subject_alternative_name().map_err(|_| CertificateError::BadEncoding)?;
    let mut names = found.iter().flat_map(|it| &it.value.general_names);
    Ok(names.any(|name| matches!(name, GeneralName::DNSName(_) | GeneralName::IPAddress(_))))
}

fn check_common_name(
    certificate: &X509Certificate<'_>,
    name: &ServerName<'_>,
) -> Result<(), CertificateError> {
    let common = certificate.subject().iter_common_name().last().and_then(|it| it.as_str().ok());
    let matches = |common: &str| match name {
        ServerName::IpAddress(address) => common.parse() == Ok(IpAddr::from(*address)),
        ServerName::DnsName(name) => {
            let name = name.as_ref().trim_end_matches('.');
            match common.strip_prefix("*.").filter(|parent| parent.contains('.')) {
                Some(parent) => {
                    name.split_once('.').is_some_and(|it| it.1.eq_ignore_ascii_case(parent))
                }
                None => name.eq_ignore_ascii_case(common),
            }
        }
        _ => false,
    };
    if common.is_some_and(matches) {
        return Ok(());
    }
    let presented = Vec::from_iter(common.map(|common| format!("CommonName({common:?})")));
    Err(CertificateError::NotValidForNameContext { expected: name.to_owned(), presented })
}
