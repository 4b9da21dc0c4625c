//! The host's end of TLS: its key and certificate, and which clients' certificates it takes.

use std::{
    fmt, fs, io,
    path::{Path, PathBuf},
    sync::Arc,
};

use farcall_client::hosting::{fingerprint, provider, read_certificates, read_key};
use farcall_wire::{Digest, Error, ErrorKind, Result};
use parking_lot::RwLock;
use rcgen::{CertificateParams, DnType, KeyPair};
use rustls::{
    RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer},
    server::WebPkiClientVerifier,
    sign::{CertifiedKey, SingleCertAndKey},
};
use tokio::sync::OnceCell;
use tokio_rustls::TlsAcceptor;
use x509_parser::{extensions::GeneralName, parse_x509_certificate};

use crate::{
    base::files::{blocking, write_atomically},
    policy::{Mistake, node::Node},
};

/// The key that a host makes for itself, in its data folder.
pub(crate) const KEY_FILE: &str = "host.key";
/// That key's certificate, for clients that cannot go by a fingerprint.
pub(crate) const CERTIFICATE_FILE: &str = "host.crt";
pub(crate) const KEYS: [&str; 4] = ["cert", "key", "client-ca", "client-cert-optional"];

const MAX_NAMES: usize = 64;

/// How a host speaks TLS. With `default()`, it makes its own key and asks nothing of clients.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TlsOptions {
    /// The host's certificate and its chain, as a PEM file.
    pub certificate: Option<PathBuf>,
    /// The private key, if that is not in the certificate's file.
    pub private_key: Option<PathBuf>,
    /// Clients must show a certificate that one of these authorities has signed.
    pub client_authorities: Vec<PathBuf>,
    /// Serves clients that show none too. One that is shown is still verified.
    pub client_certificate_optional: bool,
}

impl TlsOptions {
    /// A config file's `[tls]` table.
    pub(crate) fn read(table: Node<'_>) -> Result<Self, Mistake> {
        let [certificate, key, authorities, optional] = table.fields(KEYS, "[tls]")?;
        let authorities = authorities.iter().flat_map(Node::list).map(|file| file.path());
        Ok(Self {
            certificate: certificate.as_ref().map(Node::path).transpose()?,
            private_key: key.as_ref().map(Node::path).transpose()?,
            client_authorities: authorities.collect::<Result<_, _>>()?,
            client_certificate_optional: optional.map_or(Ok(false), |flag| flag.boolean())?,
        })
    }
}

/// The host's TLS key. Nothing is read or made until a listener needs it.
pub(crate) struct HostKey {
    options: TlsOptions,
    data: Option<PathBuf>,
    loaded: OnceCell<RwLock<Loaded>>,
}

#[derive(Clone)]
pub(crate) struct Loaded {
    pub(crate) acceptor: TlsAcceptor,
    /// The same, and it offers HTTP/2 through ALPN.
    pub(crate) http_acceptor: TlsAcceptor,
    pub(crate) certified: Arc<SingleCertAndKey>,
    /// The fingerprint of a key that the host made itself, which no authority vouches for.
    pub(crate) fingerprint: Option<Digest>,
    /// Whether an authority has certified it as `localhost`, and not as 127.0.0.1.
    pub(crate) is_for_localhost_by_name: bool,
}

impl HostKey {
    pub(crate) fn new(options: TlsOptions, data: Option<&Path>) -> Self {
        Self { options, data: data.map(Path::to_owned), loaded: OnceCell::new() }
    }

    /// Whether the operator counts on TLS to keep strangers out.
    pub(crate) fn requires_certificates(&self) -> bool {
        !self.options.client_authorities.is_empty() && !self.options.client_certificate_optional
    }

    pub(crate) async fn get(&self) -> Result<Loaded> {
        let loaded = self.loaded.get_or_try_init(|| async { self.load().await.map(RwLock::new) });
        Ok(loaded.await?.read().clone())
    }

    /// The operator's certificate, for a peer that asks for one. No peer knows a key of the host's own making.
    pub(crate) async fn identity(&self) -> Result<Option<Arc<SingleCertAndKey>>> {
        match self.options.certificate {
            Some(_) => Ok(Some(self.get().await?.certified)),
            None => Ok(None),
        }
    }

    /// Reads the key's files again, if they are in use.
    pub(crate) async fn reload(&self) -> Result<Option<Loaded>> {
        let has_files = self.options.certificate.is_some() || self.data.is_some();
        if has_files && self.loaded.initialized() { self.load().await.map(Some) } else { Ok(None) }
    }

    /// Makes later connections use `fresh`.
    pub(crate) fn replace(&self, fresh: Loaded) {
        if let Some(loaded) = self.loaded.get() {
            *loaded.write() = fresh;
        }
    }

    async fn load(&self) -> Result<Loaded> {
        let (options, data) = (self.options.clone(), self.data.clone());
        blocking(move || load(&options, data.as_deref())).await
    }
}

/// The common name of a verified certificate, and then its alternative names.
pub(crate) fn names_in(certificate: &CertificateDer<'_>) -> Vec<String> {
    let Ok((_, parsed)) = parse_x509_certificate(certificate) else { return Vec::new() };
    let common = parsed.subject().iter_common_name().filter_map(|name| name.as_str().ok());
    let alternatives = parsed.subject_alternative_name().ok().flatten();
    let alternatives = alternatives.iter().flat_map(|found| &found.value.general_names);
    let alternatives = alternatives.filter_map(|name| match name {
        GeneralName::DNSName(name) | GeneralName::RFC822Name(name) | GeneralName::URI(name) => {
            Some(*name)
        }
        _ => None,
    });
    common.chain(alternatives).take(MAX_NAMES).map(str::to_owned).collect()
}

fn load(options: &TlsOptions, data: Option<&Path>) -> Result<Loaded> {
    let (chain, key) = match (&options.certificate, &options.private_key) {
        (Some(certificate), key) => {
            (read_certificates(certificate)?, read_key(key.as_ref().unwrap_or(certificate))?)
        }
        (None, Some(_)) => {
            return Err(unusable("a private key is given without its certificate")
                .with_help("add --tls-cert, or `cert` under [tls]"));
        }
        (None, None) => own_key(data)?,
    };
    let own = options.certificate.is_none().then(|| fingerprint(&chain[0]));
    let is_valid_for = |name: &str| {
        let parsed =
            rustls::server::ParsedCertificate::try_from(&chain[0]).ok().zip(name.try_into().ok());
        parsed.is_some_and(|(leaf, name)| rustls::client::verify_server_name(&leaf, &name).is_ok())
    };
    let is_for_localhost_by_name =
        own.is_none() && is_valid_for("localhost") && !is_valid_for("127.0.0.1");
    let builder = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(unusable)?;
    let builder = match options.client_authorities.as_slice() {
        [] => builder.with_no_client_auth(),
        files => {
            let mut roots = RootCertStore::empty();
            for file in files {
                read_certificates(file)?
                    .into_iter()
                    .try_for_each(|it| roots.add(it).map_err(unusable))?;
            }
            let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider());
            let verifier = match options.client_certificate_optional {
                true => verifier.allow_unauthenticated(),
                false => verifier,
            };
            builder.with_client_cert_verifier(verifier.build().map_err(unusable)?)
        }
    };
    let certified = CertifiedKey::from_der(chain, key, &provider()).map_err(|why| {
        unusable(why).with_help("check that the key is the one for the file's first certificate")
    })?;
    let certified = Arc::new(SingleCertAndKey::from(certified));
    let config = builder.with_cert_resolver(certified.clone());
    let mut for_http = config.clone();
    for_http.alpn_protocols =
        ["h2", "http/1.1", "http/1.0"].map(|it| it.as_bytes().to_vec()).to_vec();
    Ok(Loaded {
        acceptor: Arc::new(config).into(),
        http_acceptor: Arc::new(for_http).into(),
        certified,
        is_for_localhost_by_name,
        fingerprint: own.transpose().map_err(unusable)?,
    })
}

/// The key in `data`, which is made if there is none. A host with no folder has a new one each time.
fn own_key(data: Option<&Path>) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)> {
    let Some(data) = data else {
        let key = KeyPair::generate().map_err(unusable)?;
        return Ok((
            vec![certify(&key)?.into()],
            key.serialize_der().try_into().map_err(unusable)?,
        ));
    };
    let (key_file, certificate_file) = (data.join(KEY_FILE), data.join(CERTIFICATE_FILE));
    let in_file = |why: &dyn fmt::Display| unusable(format!("{}: {why}", key_file.display()));
    let key = match fs::read_to_string(&key_file) {
        Ok(pem) => KeyPair::from_pem(&pem).map_err(|why| {
            in_file(&why).with_help("restore it; or delete it, and hand out the host's new URL")
        })?,
        Err(why) if why.kind() == io::ErrorKind::NotFound => {
            let key = KeyPair::generate().map_err(unusable)?;
            _ = fs::remove_file(&certificate_file);
            let saved = write_atomically(&key_file, key.serialize_pem().as_bytes(), true);
            saved.map(|()| key).map_err(|why| in_file(&why))?
        }
        Err(why) => return Err(in_file(&why)),
    };
    if !certificate_file.exists() {
        write_atomically(&certificate_file, certify(&key)?.pem().as_bytes(), false)
            .map_err(|why| in_file(&why))?;
    }
    Ok((read_certificates(&certificate_file)?, read_key(&key_file)?))
}

fn certify(key: &KeyPair) -> Result<rcgen::Certificate> {
    let names = ["localhost", "127.0.0.1", "::1"].map(String::from);
    let mut params = CertificateParams::new(names).map_err(unusable)?;
    params.distinguished_name.push(DnType::CommonName, "farcall host");
    params.self_signed(key).map_err(unusable)
}

fn unusable(why: impl fmt::Display) -> Error {
    ErrorKind::Unreachable.error(format!("cannot set up TLS: {why}"))
}
