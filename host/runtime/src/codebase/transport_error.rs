//! Turns what went wrong on the network into its cause and the way out.

use std::{error::Error as StdError, fmt::Display, io, iter};

use farcall_wire::{
    Error, ErrorKind,
    text::{Escaped, Size},
};
use rustls::CertificateError as Certificate;
use url::Url;

const TRUST: &str = "to trust a private CA or a self-signed certificate, give its PEM file to \
                     whoever fetches: with --tls-ca, in SSL_CERT_FILE, or as `ca-files` \
                     under [host] in the config";

pub(super) fn failed(action: &str, why: impl Display) -> Error {
    ErrorKind::Codebase.error(format!("could not {action}: {why}"))
}

pub(super) fn too_large(action: &str, limit: u64) -> Error {
    failed(action, format!("it is larger than the limit of {}", Size(limit)))
}

/// Shows a URL that a server chose, without its query, which often holds a signed credential.
pub(super) fn shown(url: &Url) -> String {
    excerpt(&format!("{}{}", url.origin().ascii_serialization(), url.path()))
}

/// The start of a server's text, on one line.
pub(super) fn excerpt(text: &str) -> String {
    Escaped(&text[..text.floor_char_boundary(200)]).to_string()
}

/// Why a request to `url` got no response.
pub(super) fn explain(action: &str, url: &Url, error: &reqwest::Error) -> Error {
    let host = url.host_str().unwrap_or_default();
    if let Some(tls) = causes(error).find_map(|cause| cause.downcast_ref()) {
        return explain_tls(action, host, tls);
    }
    // reqwest's own text holds the whole URL, so only its causes are shown.
    let root = causes(error).skip(1).last().map(|cause| excerpt(&cause.to_string()));
    let root = root.unwrap_or_else(|| "the request failed".to_owned());
    let port = url.port_or_known_default().unwrap_or_default();
    match error.is_connect() {
        true => failed(action, format!("no connection to {host}:{port}: {root}"))
            .with_help("check the host's name and port, and that the server is up"),
        false => failed(action, format!("{host}:{port} gave no HTTP answer: {root}"))
            .with_help("check the URL's scheme and port"),
    }
}

fn explain_tls(action: &str, host: &str, error: &rustls::Error) -> Error {
    let rustls::Error::InvalidCertificate(flaw) = error else {
        let failure = failed(action, format!("TLS with {host} failed: {error}"));
        return match error {
            rustls::Error::InvalidMessage(_) => {
                failure.with_help("that port may speak plain HTTP; check the scheme and port")
            }
            _ => failure,
        };
    };
    let (what, help) = match flaw {
        Certificate::UnknownIssuer | Certificate::BadSignature => {
            ("is not signed by a trusted CA", TRUST)
        }
        Certificate::NotValidForName | Certificate::NotValidForNameContext { .. } => {
            ("is for another name", "use a name that the certificate lists")
        }
        Certificate::Expired | Certificate::ExpiredContext { .. } => {
            ("has expired", "renew it, or correct this machine's clock")
        }
        Certificate::NotValidYet | Certificate::NotValidYetContext { .. } => {
            ("is not valid yet", "check this machine's clock")
        }
        Certificate::Other(other)
            if matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity)) =>
        {
            ("is self-signed or a CA's own, and is not trusted", TRUST)
        }
        _ => ("is not valid", TRUST),
    };
    failed(action, format!("the TLS certificate of {host} {what}"))
        .with_note(excerpt(&flaw.to_string()))
        .with_help(help)
}

/// An I/O error's `source` skips the error that it wraps, which is where rustls puts its own.
fn causes(error: &reqwest::Error) -> impl Iterator<Item = &(dyn StdError + 'static)> {
    iter::successors(Some(error as &(dyn StdError + 'static)), |&error| {
        match error.downcast_ref::<io::Error>() {
            Some(error) => error.get_ref().map(|inner| inner as _),
            None => error.source(),
        }
    })
}
