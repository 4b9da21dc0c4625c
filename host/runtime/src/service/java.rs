//! A service whose calls go to a Java server. Its component has only the interface, and is never called.
//! The gateway speaks the protocol, so the host is given that as a [`JavaClient`].

use std::{any::Any, sync::Arc, time::Instant};

use farcall_client::{BoxFuture, Call, Reply, hosting::prelude::*};
use farcall_wire::{Contract, ErrorKind, Result};

use super::{Peers, call_context::MAX_DURATION};
use crate::{codebase::RmiUrl, policy::Limits};

/// The door option with the stub that a Java server has bound itself, in base64.
pub const STUB_OPTION: &str = "java-stub";

/// How a host calls Java servers.
pub trait JavaClient: Any + Send + Sync {
    /// Dials nothing, except to keep a lease on a bound stub. It may take a while, so it blocks.
    fn open(self: Arc<Self>, server: JavaServer) -> Result<Arc<dyn JavaService>>;
}

/// One version of a service that is in Java.
pub struct JavaServer {
    /// Where it is looked up.
    pub url: RmiUrl,
    /// Its [`STUB_OPTION`], if it is not to be looked up.
    pub stub: Option<Arc<str>>,
    /// Its functions.
    pub contract: Arc<Contract>,
    /// The text of its Java map.
    pub map: Arc<str>,
    /// The addresses that may be dialled for it.
    pub peers: Peers,
}

/// A Java server's object.
pub trait JavaService: Send + Sync {
    /// Finds the object, unless that has been done.
    fn connect(&self) -> BoxFuture<'_, Result<()>>;

    /// Calls it. The caller bounds the wait.
    fn call(&self, call: Call) -> BoxFuture<'_, Result<Reply>>;
}

/// Calls do not take turns, as they do not in Java.
pub(super) fn forward(
    java: Arc<dyn JavaService>,
    mut call: Call,
    limits: Limits,
) -> BoxFuture<'static, Result<Reply>> {
    Box::pin(async move {
        if call.idempotency_key.is_some() {
            return Err(ErrorKind::TypeMismatch
                .error("a Java server takes no idempotency key, since the host cannot keep its effects with the reply"));
        }
        let due = Instant::now() + limits.call_time.min(MAX_DURATION);
        call.deadline = Some(due);
        call.routing_mut().result_limit = limits.message;
        tokio::time::timeout_at(due.into(), java.call(call)).await.map_err(|_| {
            ErrorKind::Deadline
                .error(format!("the Java server did not answer within the call-time of {:?}", limits.call_time))
                .with_help("it may still run; to allow more, raise `call-time` under [limits] in the policy")
        })?
    })
}
