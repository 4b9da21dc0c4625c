//! Another JVM's RMI port, where the objects that it has passed in are called.

mod leases;

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use farcall_bindgen::java::Forms;
use farcall_runtime::doors::{Peer, Peers};
use farcall_wire::{Error, ErrorKind, Reader, Result, protocol::Budget};
use futures_util::FutureExt as _;
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::timeout};

pub(super) use self::leases::Lease;
use self::leases::Leases;
use super::{
    channel::Channel,
    serial::{Endpoint, Extent, Graph, Item, Security, Uid, invoker, malformed},
    wire,
};

const MAX_JVMS: usize = 10_000;
/// Calls in flight to one JVM. Each has a connection to itself.
const MAX_CALLS: usize = 16;
/// The same, for a JVM that is a service.
const MAX_SERVER_CALLS: usize = 128;
/// Bytes of calls that may wait for one JVM.
const MAX_BACKLOG: usize = 64 << 20;
const CONNECT_TIME: Duration = Duration::from_secs(10);
/// A connection that has been idle for longer is pinged before it is reused.
const PING_AFTER: Duration = Duration::from_millis(500);
const CHECK_THE_MAP: &str = "`farcall import java --check` holds a map against the classes";
const IDLE_TIME: Duration = Duration::from_secs(15);

/// The JVMs whose objects are held. Services share none, since each dials under its own policy.
#[derive(Default)]
pub(super) struct Jvms(Mutex<HashMap<(usize, Endpoint), Weak<Jvm>>>);

pub(super) struct Jvm {
    endpoint: Endpoint,
    peer: Peer,
    pub(super) permits: Semaphore,
    most_calls: usize,
    pub(super) backlog: Budget,
    budget: Budget,
    /// Idle connections, and when each was last used.
    idle: Mutex<Vec<(Channel, Instant)>>,
    leases: Leases,
}

/// A call's reply, parsed.
pub(super) struct Response {
    channel: Channel,
    pub(super) threw: bool,
    uid: Uid,
}

impl Jvms {
    /// The JVM at `endpoint`, if `peers` allows that address.
    pub(super) fn at(
        &self,
        endpoint: &Endpoint,
        peers: &Peers,
        budget: &Budget,
    ) -> Result<Arc<Jvm>> {
        let peer = peers.admit(&endpoint.host, endpoint.port)?;
        if endpoint.security == Security::Unknown {
            return Err(ErrorKind::TypeMismatch
                .error(
                    "the Java object has a socket factory of its own, and no class is loaded here",
                )
                .with_help("if that only opens plain sockets, list its class in `plain-sockets` in the --java-map; else export it with no factory, or with SslRMIClientSocketFactory"));
        }
        let (mut jvms, key) = (self.0.lock(), (peers.id(), endpoint.clone()));
        if let Some(known) = jvms.get(&key).and_then(Weak::upgrade) {
            return Ok(known);
        }
        if jvms.len() >= jvms.capacity().min(MAX_JVMS) {
            jvms.retain(|_, jvm| jvm.strong_count() > 0);
        }
        if jvms.len() >= MAX_JVMS {
            return Err(
                ErrorKind::Overloaded.error(format!("the host holds objects of {MAX_JVMS} JVMs"))
            );
        }
        let most_calls = if peers.is_for_server() { MAX_SERVER_CALLS } else { MAX_CALLS };
        let jvm = Arc::new(Jvm {
            endpoint: endpoint.clone(),
            peer,
            permits: Semaphore::new(most_calls),
            most_calls,
            backlog: budget.share(MAX_BACKLOG),
            budget: budget.clone(),
            idle: Mutex::default(),
            leases: Leases::new(),
        });
        jvms.insert(key, Arc::downgrade(&jvm));
        Ok(jvm)
    }
}

impl Jvm {
    /// Sends a call, once, and reads its reply, which has `extent` unless it throws. The caller
    /// bounds the wait.
    pub(super) async fn exchange(
        &self,
        call: &[u8],
        (extent, forms): (Extent, &Arc<Forms>),
        limit: usize,
    ) -> Result<Response> {
        let mut channel = self.channel().await?;
        channel.expect(forms);
        Response::to(call, channel, extent, limit).await
    }

    /// Keeps the connection for another call. The stubs in a reply are acknowledged once leased.
    pub(super) async fn finish(
        &self,
        Response { mut channel, threw, uid }: Response,
        had_stubs: bool,
    ) {
        if had_stubs && channel.send(&[&[wire::DGC_ACK], &uid[..]].concat()).await.is_err() {
            return;
        }
        channel.end_stream();
        channel.release_charges();
        let mut idle = self.idle.lock();
        // After some exceptions the JDK has lost its place in the stream.
        if !threw && idle.len() < self.most_calls {
            idle.push((channel, Instant::now()));
        }
    }

    fn close_idle(&self) {
        self.idle.lock().retain(|(_, used)| used.elapsed() < IDLE_TIME);
    }

    async fn channel(&self) -> Result<Channel> {
        let idle = self.idle.lock().pop();
        // A call on a connection that is known to be closed would have an unknown outcome.
        if let Some((mut channel, used)) = idle
            && channel.closed().now_or_never().is_none()
            && (used.elapsed() < PING_AFTER
                || timeout(CONNECT_TIME, ping(&mut channel)).await == Ok(true))
        {
            return Ok(channel);
        }
        let connected = timeout(CONNECT_TIME, self.connect()).await;
        let why = match connected {
            Ok(Ok(channel)) => return Ok(channel),
            Ok(Err(error)) => error,
            Err(_) => ErrorKind::Unreachable.error("it does not answer"),
        };
        let help = why.help().unwrap_or("check that it runs, and start it with -Djava.rmi.server.hostname=ADDRESS, one that this host can reach");
        Err(ErrorKind::Unreachable
            .error(format!("cannot call the Java object at {}: {}", self.endpoint, why.message()))
            .with_help(help))
    }

    async fn connect(&self) -> Result<Channel> {
        let stream = self.peer.dial(self.endpoint.security == Security::Tls).await?;
        let mut channel = Channel::new(stream, &self.budget);
        match handshake(&mut channel).await {
Err(error) if channel.got_tls_alert => Err(error.with_help(
                "the listener asks for a certificate that it trusts; the host shows that of --tls-cert, and only for a service of the group `default`",
            )),
outcome => outcome.map(|()| channel),
}
    }
}

impl Response {
    pub(super) async fn to(
        call: &[u8],
        mut channel: Channel,
        extent: Extent,
        limit: usize,
    ) -> Result<Self> {
        channel.send(call).await?;
        if channel.take().await? != [wire::RETURN] {
            return Err(unreadable(malformed("a call was not answered with a return")));
        }
        let header = Extent { data: wire::RETURN_HEADER, objects: 0 };
        channel.parse(header, limit).await.map_err(unreadable)?;
        let mut reader = Reader::new(channel.graph().data);
        let (threw, uid) = (reader.byte()? != wire::RETURNED, reader.array()?);
        let extent = if threw { Extent { objects: 1, ..header } } else { extent };
        channel.parse(extent, limit).await.map_err(unreadable)?;
        Ok(Self { channel, threw, uid })
    }

    pub(super) fn graph(&self) -> Graph<'_> {
        self.channel.graph()
    }

    /// RMI's own exceptions are `IOException`s too, and must not pass for one that a method declares.
    pub(super) fn is_rmi_failure(&self) -> bool {
        let graph = self.graph();
        let thrown = graph.objects.first().and_then(|item| graph.object(*item));
        thrown.is_some_and(|it| it.is("java.rmi.RemoteException"))
    }

    /// Converts the thrown exception to an error.
    pub(super) fn failure(&self) -> Error {
        let graph = self.graph();
        let thrown = graph.objects.first().copied().unwrap_or(Item::Null);
        let (thrown, exception) = (invoker::target_of(&graph, thrown), graph.object(thrown));
        if exception.is_some_and(|it| it.is("java.rmi.NoSuchObjectException")) {
            return ErrorKind::NoSuchObject.error("the Java object is no longer exported");
        }
        if exception.is_some_and(|it| it.is("java.rmi.NotBoundException")) {
            return ErrorKind::NotBound.error("the Java registry has no such name");
        }
        let describe = |item| {
            let message = graph.object(item).and_then(|it| graph.text(it.field("detailMessage")?));
            let message = message.map_or(String::new(), |message| format!(": {message:.1000}"));
            graph.describe(item) + &message
        };
        let error = ErrorKind::Trap.error(format!("the Java object threw {}", describe(thrown)));
        let detail =
            exception.and_then(|it| it.field("detail")).filter(|it| !matches!(it, Item::Null));
        let Some(detail) = detail else { return error };
        let cause = graph
            .object(detail)
            .and_then(|it| it.field("detail"))
            .filter(|it| !matches!(it, Item::Null));
        // These come from RMI itself, before the method runs.
        let error = match describe(detail).strip_prefix("java.rmi.UnmarshalException: ") {
            Some(why) if why.starts_with("unrecognized method hash") => ErrorKind::NoSuchFunction
                .error("the Java object has no such method")
                .with_help(CHECK_THE_MAP),
            Some("error unmarshalling arguments") => ErrorKind::TypeMismatch
                .error("the Java object could not read the arguments")
                .with_help(CHECK_THE_MAP),
            _ => error,
        };
        [detail].into_iter().chain(cause).fold(error, |error, it| error.with_note(describe(it)))
    }
}

pub(super) async fn handshake(channel: &mut Channel) -> Result<()> {
    channel.send(&[&wire::MAGIC[..], &[0, wire::VERSION, wire::STREAM]].concat()).await?;
    if channel.take().await? != [wire::PROTOCOL_ACK] {
        return Err(ErrorKind::Unreachable.error("it does not speak JRMP"));
    }
    channel.skip_endpoint().await?;
    channel.send_endpoint(&[], "", 0).await
}

async fn ping(channel: &mut Channel) -> bool {
    channel.send(&[wire::PING]).await.is_ok() && channel.take().await == Ok([wire::PING_ACK])
}

/// The call has run, whatever the cause's own kind says.
pub(super) fn unreadable(cause: Error) -> Error {
    ErrorKind::UnknownOutcome.error("the Java object's reply could not be read").with_cause(cause)
}
