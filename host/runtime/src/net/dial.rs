//! Resolving and dialling for one service. Nothing here times out: the caller sets the deadline.

use std::{
    fmt, io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use dns_lookup::{AddrInfoHints, LookupErrorKind, SockType};
use futures_util::future::select_all;
use rustls::{client::Resumption, pki_types::ServerName, sign::SingleCertAndKey};
use tokio::{net::TcpStream, sync::Semaphore};
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::Network;
use crate::policy::{Host, Reach, Scope};

/// One service's share of the host's lookups, so that its slow names do not hold up another's.
const MAX_LOOKUPS: usize = 8;
const MOST_ADDRESSES: usize = 32;

/// How long one address is tried alone before the next joins in, as RFC 8305 advises.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// The most addresses that are tried at once. Each takes a descriptor.
pub(crate) const MAX_ATTEMPTS: usize = 2;

/// One service's use of the [`Network`].
pub(crate) struct Dialer {
    network: Arc<Network>,
    lookups: Arc<Semaphore>,
    group_lookups: Option<Arc<Semaphore>>,
}

impl Dialer {
    pub(crate) fn new(network: Arc<Network>) -> Self {
        Self { network, lookups: Arc::new(Semaphore::new(MAX_LOOKUPS)), group_lookups: None }
    }

    /// Has each lookup take one of its group's `lookups` too.
    pub(crate) fn within(self, lookups: Arc<Semaphore>) -> Self {
        Self { group_lookups: Some(lookups), ..self }
    }

    /// The addresses of `host` that are within `reach`.
    pub(crate) async fn find(&self, host: &Host, reach: &Reach) -> Result<Vec<IpAddr>, DialError> {
        let found = self.resolve(host).await.map_err(DialError::Resolve)?;
        let (open, closed): (Vec<_>, Vec<_>) = found.into_iter().partition(|it| reach.allows(*it));
        match closed.first() {
            Some(address) if open.is_empty() => Err(DialError::OutOfReach(*address)),
            _ => Ok(open),
        }
    }

    pub(crate) async fn resolve(&self, host: &Host) -> io::Result<Vec<IpAddr>> {
        let name = match host {
            Host::Ipv4(address) => return Ok(vec![(*address).into()]),
            Host::Ipv6(address) => return Ok(vec![(*address).into()]),
            Host::Domain(name) => name.clone(),
        };
        let own = self.lookups.clone().acquire_owned().await;
        let of_group = match self.group_lookups.clone() {
            Some(lookups) => lookups.acquire_owned().await.ok(),
            None => None,
        };
        let shared = self.network.lookups.clone().acquire_owned().await;
        let lookup = tokio::task::spawn_blocking(move || {
            // The system's resolver cannot be cancelled, so the permits stay with it.
            let _permits = (own, of_group, shared);
            look_up(&name)
        });
        lookup.await?
    }

    pub(crate) async fn connect(
        &self,
        host: &Host,
        port: u16,
        reach: &Reach,
    ) -> Result<TcpStream, DialError> {
        let addresses = self.find(host, reach).await?;
        let addresses = addresses.into_iter().map(|address| SocketAddr::new(address, port));
        let stream = connect_to_any(addresses).await.map_err(DialError::Connect)?;
        stream.set_nodelay(true).map_err(DialError::Connect)?;
        Ok(stream)
    }

    pub(crate) async fn connect_tls(
        &self,
        host: &Host,
        port: u16,
        reach: &Reach,
    ) -> Result<TlsStream<TcpStream>, DialError> {
        self.connect_tls_as(None, host, port, reach).await
    }

    /// As [`connect_tls`](Self::connect_tls), showing `identity` if the peer asks for a certificate.
    pub(crate) async fn connect_tls_as(
        &self,
        identity: Option<Arc<SingleCertAndKey>>,
        host: &Host,
        port: u16,
        reach: &Reach,
    ) -> Result<TlsStream<TcpStream>, DialError> {
        let name = match host {
            Host::Ipv4(address) => ServerName::from(*address),
            Host::Ipv6(address) => ServerName::from(*address),
            Host::Domain(name) => ServerName::try_from(name.clone())
                .map_err(|why| DialError::Tls(io::Error::other(why)))?,
        };
        let mut config = self.network.tls().await.map_err(DialError::Settings)?;
        if let Some(identity) = identity {
            let own = Arc::make_mut(&mut config);
            // The copy shares its sessions with guests, which must not resume one as the host.
            (own.client_auth_cert_resolver, own.resumption) = (identity, Resumption::disabled());
        }
        let stream = self.connect(host, port, reach).await?;
        TlsConnector::from(config).connect(name, stream).await.map_err(DialError::Tls)
    }
}

/// The step at which dialling failed.
#[derive(Debug)]
pub(crate) enum DialError {
    Settings(farcall_wire::Error),
    Resolve(io::Error),
    /// No rule opens this address, so nothing was dialled.
    OutOfReach(IpAddr),
    Connect(io::Error),
    Tls(io::Error),
}

impl DialError {
    /// Whether the resolver got no answer, so that the name may yet exist.
    pub(crate) fn is_temporary_lookup_failure(&self) -> bool {
        matches!(self, Self::Resolve(error) if error.kind() == io::ErrorKind::TimedOut)
    }

    pub(crate) fn is_bad_certificate(&self) -> bool {
        let Self::Tls(error) = self else { return false };
        let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
        matches!(cause, Some(rustls::Error::InvalidCertificate(_)))
    }
}

impl fmt::Display for DialError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Settings(error) => f.write_str(error.message()),
            Self::Resolve(error) => write!(f, "cannot resolve the name: {error}"),
            Self::OutOfReach(address) => {
                write!(f, "it leads to a {} address, which no rule names", Scope::of(*address))
            }
            Self::Connect(error) => write!(f, "cannot connect: {error}"),
            Self::Tls(error) => write!(f, "TLS failed: {error}"),
        }
    }
}

/// Asks the system's resolver, which blocks. std's own lookup hides whether a failure is temporary.
fn look_up(name: &str) -> io::Result<Vec<IpAddr>> {
    let hints = AddrInfoHints { socktype: SockType::Stream.into(), ..AddrInfoHints::default() };
    let found =
        dns_lookup::getaddrinfo(Some(name), None, Some(hints)).map_err(|why| match why.kind() {
            LookupErrorKind::Again => io::Error::new(io::ErrorKind::TimedOut, io::Error::from(why)),
            _ => why.into(),
        })?;
    Ok(found.flatten().map(|it| it.sockaddr.ip().to_canonical()).take(MOST_ADDRESSES).collect())
}

async fn connect_to_any(mut addresses: impl Iterator<Item = SocketAddr>) -> io::Result<TcpStream> {
    let mut attempts = Vec::new();
    let mut failure = io::Error::other("the name has no address");
    loop {
        if let Some(address) = addresses.next() {
            // The oldest attempt stays, since it may only be slow, and the newest gives way.
            attempts.truncate(MAX_ATTEMPTS - 1);
            attempts.push(Box::pin(TcpStream::connect(address)));
        } else if attempts.is_empty() {
            return Err(failure);
        }
        let first = tokio::time::timeout(ATTEMPT_DELAY, select_all(&mut attempts)).await;
        match first.map(|(outcome, at, _)| (outcome, at)) {
            Ok((Ok(stream), _)) => return Ok(stream),
            Ok((Err(error), at)) => {
                drop(attempts.remove(at));
                failure = error;
            }
            Err(_still_trying) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;
    use crate::{net::tls, policy::Policy};

    fn loopback() -> Reach {
        let policy = Policy::parse("allow.tcp = 'localhost:*'").unwrap();
        policy.tcp_reach(&Host::Domain("localhost".into()), None)
    }

    #[tokio::test]
    async fn an_address_that_refuses_gives_way_to_the_next() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let deaf = TcpSocket::new_v4().unwrap();
        deaf.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let (open, closed) = (listener.local_addr().unwrap(), deaf.local_addr().unwrap());

        let stream = connect_to_any([closed, open].into_iter()).await.unwrap();
        assert_eq!(stream.peer_addr().unwrap(), open);
        assert!(connect_to_any([].into_iter()).await.is_err());
    }

    #[tokio::test]
    async fn a_private_certificate_is_trusted_only_from_a_ca_file_and_for_its_name() {
        let own = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("\u{feff}{}", own.cert.pem().replace('\n', "\r\n"))).unwrap();
        let key = rustls::pki_types::PrivatePkcs8KeyDer::from(own.signing_key.serialize_der());
        let provider = tls::client_config(&[]).unwrap().crypto_provider().clone();
        let config = rustls::ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|config| {
                config.with_no_client_auth().with_single_cert(vec![own.cert.into()], key.into())
            });
        let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config.unwrap()));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        tokio::spawn(async move {
            loop {
                let _ = acceptor.accept(listener.accept().await.unwrap().0).await;
            }
        });

        let dial = async |ca_files, host| {
            let dialer = Dialer::new(Arc::new(Network::new(ca_files)));
            dialer.connect_tls(&Host::parse(host).unwrap(), port, &loopback()).await
        };
        assert!(dial(vec![file.path().into()], "localhost").await.is_ok());
        assert!(
            dial(vec![file.path().into()], "127.0.0.1").await.unwrap_err().is_bad_certificate()
        );
        assert!(dial(Vec::new(), "localhost").await.unwrap_err().is_bad_certificate());
    }

    #[tokio::test]
    async fn a_bad_ca_file_is_refused_by_name() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let dialer = Dialer::new(Arc::new(Network::new(vec![file.path().into()])));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (host, port) =
            (Host::Ipv4([127, 0, 0, 1].into()), listener.local_addr().unwrap().port());

        let error = dialer.connect_tls(&host, port, &loopback()).await.unwrap_err().to_string();
        assert!(error.contains(file.path().to_str().unwrap()), "{error}");
        assert!(error.contains("holds no certificate"), "{error}");
    }
}
