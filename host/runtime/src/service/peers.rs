//! How Java objects are dialled, under the policy of the service that calls them.

use std::{
    pin::Pin,
    sync::{Arc, LazyLock},
    time::Instant,
};

use farcall_client::hosting::Stream;
use farcall_wire::{Error, ErrorKind, Name, Result, text::Escaped};
use parking_lot::Mutex;
use tracing::Level;

use super::{Loader, Spec};
use crate::{
    base::rate::Rate,
    net::{DialError, Dialer, host_key::HostKey},
    policy,
    policy::{Policy, Reach, line},
    tenant::logbook::{Log, LogRecord, Source},
};

/// Anybody who reaches the Java door can cause the lines that are logged here.
static RATE: LazyLock<Mutex<Rate>> = LazyLock::new(|| Mutex::new(Rate::new(20, 1)));

/// The `allow.peers` of one version of a service.
#[derive(Clone)]
pub struct Peers {
    service: Name,
    policy: Policy,
    log: Log,
    /// The host's key, which is shown only for the operator's services.
    key: Option<Arc<HostKey>>,
    dialer: Arc<Dialer>,
    /// Its address is the [`id`](Self::id).
    identity: Arc<u8>,
    role: Role,
}

/// Whose objects are dialled.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Client,
    Server,
    /// A server that the operator has named, with no rules. It may be anywhere that it says.
    TrustedServer,
}

/// An address that a policy allows. Only [`Peers::admit`] makes one.
pub struct Peer {
    host: policy::Host,
    port: u16,
    reach: Reach,
    dialer: Arc<Dialer>,
    key: Option<Arc<HostKey>>,
    /// Keeps [`Peers::id`] from being reused.
    _identity: Arc<u8>,
}

impl Peers {
    pub(super) fn new(loader: &Loader, spec: &Spec, identity: Arc<u8>) -> Self {
        Self {
            service: spec.name.clone(),
            policy: spec.policy.clone(),
            log: loader.tenants.log_of(&spec.name, &spec.group),
            key: spec.group.is_default().then(|| loader.host_key.clone()),
            dialer: Arc::new(Dialer::new(loader.network.clone())),
            identity,
            role: Role::Client,
        }
    }

    /// For the Java server that `spec` names.
    pub(super) fn of_server(loader: &Loader, spec: &Spec) -> Self {
        let is_trusted = spec.group.is_default() && !spec.policy.has_java_peers();
        Self {
            role: if is_trusted { Role::TrustedServer } else { Role::Server },
            ..Self::new(loader, spec, Arc::default())
        }
    }

    /// The same service's, for the objects that its clients pass in.
    pub fn for_clients(&self) -> Self {
        Self { role: Role::Client, ..self.clone() }
    }

    /// Whether the objects are those of the Java server that the service is.
    pub fn is_for_server(&self) -> bool {
        self.role != Role::Client
    }

    /// Identifies the policy. Another policy gets the same id only after every [`Peer`] of this one is
    /// dropped.
    pub fn id(&self) -> usize {
        Arc::as_ptr(&self.identity).addr() + usize::from(self.is_for_server())
    }

    /// Checks an address against the policy, without resolving or dialling it.
    pub fn admit(&self, host: &str, port: u16) -> Result<Peer> {
        let denied = || {
            let (service, host) = (&self.service, Escaped(host));
            let call = if self.is_for_server() { "call" } else { "call back to" };
            ErrorKind::Denied.error(format!("`{service}` may not {call} {host}, port {port}"))
        };
        let host = policy::parse_host(host).ok_or_else(denied)?;
        let trusted = (self.role == Role::TrustedServer).then(Reach::private_and_loopback);
        let reach = trusted.or_else(|| self.policy.peer_reach(&host, port)).ok_or_else(|| {
            let help = line::help(&line::java_peer(&host));
            self.logged(denied().with_help(help))
        })?;
        let key = self.key.clone();
        let (dialer, _identity) = (self.dialer.clone(), self.identity.clone());
        Ok(Peer { host, port, reach, dialer, key, _identity })
    }

    /// Writes to the service's log, unless too much has been. Returns whether it did.
    pub fn warn(&self, text: &str, help: Option<&str>) -> bool {
        let (admitted, text) = (RATE.lock().admit(Instant::now()), Escaped(text).to_string());
        let note = LogRecord { help, ..LogRecord::new(Level::WARN, Source::Host, &text) };
        admitted.map(|_| self.log.write(note)).is_some()
    }

    /// Logs a refusal for the service's owner, who alone can fix it.
    fn logged(&self, refusal: Error) -> Error {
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
