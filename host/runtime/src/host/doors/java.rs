//! How the Java door dials a client's objects, under the policy of the service that calls them.

use std::{
    pin::Pin,
    sync::{Arc, LazyLock, Weak},
    time::Instant,
};

use farcall_client::hosting::Stream;
use farcall_wire::{Error, ErrorKind, Name, Result, text::Escaped};
use parking_lot::Mutex;
use tracing::Level;

use crate::{
    base::rate::Rate,
    host::Host,
    net::{DialError, Dialer, host_key::HostKey},
    policy,
    policy::{Policy, Reach, line},
    service::Version,
    tenant::logbook::{Log, LogRecord, Source},
};

/// The `allow.peers` of one version of a service.
pub struct Peers {
    service: Name,
    policy: Policy,
    log: Log,
    /// The host's key, which is shown only for the operator's services.
    key: Option<Arc<HostKey>>,
    dialer: Arc<Dialer>,
    version: Weak<Version>,
}

/// An address that a policy allows. Only [`Peers::admit`] makes one.
pub struct Peer {
    host: policy::Host,
    port: u16,
    reach: Reach,
    dialer: Arc<Dialer>,
    key: Option<Arc<HostKey>>,
    /// Keeps [`Peers::id`] from being reused.
    _version: Weak<Version>,
}

impl Peers {
    pub(super) fn new(host: &Host, version: &Arc<Version>) -> Self {
        Self {
            service: version.spec.name.clone(),
            policy: version.spec.policy.clone(),
            log: host.0.tenants.log_of(&version.spec.name, &version.spec.group),
            key: version.spec.group.is_default().then(|| host.0.listeners.host_key.clone()),
            dialer: Arc::new(Dialer::new(host.0.network.clone())),
            version: Arc::downgrade(version),
        }
    }

    /// Identifies the policy. Another policy gets the same id only after every [`Peer`] of this one is
    /// dropped.
    pub fn id(&self) -> usize {
        self.version.as_ptr().addr()
    }

    /// Checks an address against the policy, without resolving or dialling it.
    pub fn admit(&self, host: &str, port: u16) -> Result<Peer> {
        let denied = || {
            let (service, host) = (&self.service, Escaped(host));
            ErrorKind::Denied.error(format!("`{service}` may not call back to {host}, port {port}"))
        };
        let host = policy::parse_host(host).ok_or_else(denied)?;
        let reach = self.policy.peer_reach(&host, port).ok_or_else(|| {
            let help = line::help(&line::java_peer(&host));
            self.logged(denied().with_help(help))
        })?;
        let key = self.key.clone();
        let (dialer, _version) = (self.dialer.clone(), self.version.clone());
        Ok(Peer { host, port, reach, dialer, key, _version })
    }

    /// Logs a refusal for the service's owner, who alone can fix it.
    fn logged(&self, refusal: Error) -> Error {
        static RATE: LazyLock<Mutex<Rate>> = LazyLock::new(|| Mutex::new(Rate::new(20, 1)));
        if RATE.lock().admit(Instant::now()).is_some() {
            let text = format!("denied: {}", refusal.message());
            let note = LogRecord {
                help: refusal.help(),
                ..LogRecord::new(Level::WARN, Source::Refusal, &text)
            };
            self.log.write(note);
        }
        refusal
    }
}

impl Peer {
    /// Connects to the peer. The caller bounds the wait.
    pub async fn dial(&self, tls: bool) -> Result<Pin<Box<dyn Stream>>> {
        let Self { host, port, reach, dialer, key, .. } = self;
        let failure = |why: DialError| {
            let error = ErrorKind::Unreachable.error(why.to_string());
            match why {
                DialError::Tls(_) => error.with_help(
                    "the listener's certificate must name the address in its stub, and the host must trust its CA with --tls-ca",
                ),
                _ => error,
            }
        };
        if !tls {
            return Ok(Box::pin(dialer.connect(host, *port, reach).await.map_err(failure)?));
        }
        let identity = if let Some(key) = key { key.identity().await? } else { None };
        Ok(Box::pin(dialer.connect_tls_as(identity, host, *port, reach).await.map_err(failure)?))
    }
}

/// Whether a stream failed because its peer sent a fatal TLS alert.
pub fn is_tls_alert(error: &std::io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(rustls::Error::AlertReceived(_)))
}
