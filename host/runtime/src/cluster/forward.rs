//! Passing a call on to another member's door, with word of who is calling.

use std::sync::Arc;

use farcall_client::{
    BoxFuture, Call, Caller, Client, Metadata, Object, Payload, Reference, Reply,
    hosting::{Connection, Hosted, Routing, prelude::*, start},
};
use farcall_wire::{Contract, Error, ErrorKind, ObjectId, Reader, Reason, Result};
use serde::{Deserialize, Serialize};

use super::member::Member;
use crate::service::{Facet, Service};

/// The entry of a call's metadata that holds its [`Cover`], and of a reply's that holds its marks.
pub(super) const COVER: &str = "farcall-cluster";

/// The most bytes of arguments that a proxy takes: a service's default.
const PROXY_LIMIT: usize = 64 << 20;

/// The marks of references, one letter each. Those left off the end are of the first kind.
const OWN: char = 'o';
/// It means the same at every host, so each uses its own.
const SHARED: char = 's';
const FOREIGN: char = 'f';
/// Before a reply's marks, if its caller had better keep to the host that it has.
pub(super) const STAY: char = '!';

/// What the owner cannot see for itself.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Cover {
    /// The service, or its grant that the call came through. If there is none, the last reference.
    pub(super) target: Option<String>,
    pub(super) is_grant: bool,
    pub(super) marks: String,
    /// The caller's, as a digest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) token: Option<String>,
    /// The calling service and its group.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) guest: Option<(String, String)>,
    /// The caller's connection and its address.
    pub(super) connection: Option<(u64, Option<String>)>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) certificate: Vec<String>,
}

/// An object of another member that came back through this host. Its calls go the same way, so that
/// its owner goes on hearing who is calling. It has the object's id, which is how that comes home.
struct Proxy {
    member: Arc<Member>,
    remote: Reference,
    contract: Arc<Contract>,
    host: Client,
}

impl Member {
    /// Makes `call` on the service `id`, through `grant` if there is one. `host` is this host's end.
    pub(crate) async fn forward(
        self: Arc<Self>,
        id: ObjectId,
        grant: Option<ObjectId>,
        call: Call,
        host: &Client,
    ) -> Result<Reply> {
        let cover = Cover {
            target: Some(grant.unwrap_or(id).to_string()),
            is_grant: grant.is_some(),
            ..Cover::default()
        };
        self.send(cover, None, call, host).await
    }

    async fn send(
        self: &Arc<Self>,
        cover: Cover,
        receiver: Option<&Reference>,
        call: Call,
        host: &Client,
    ) -> Result<Reply> {
        let caller = call.caller().clone();
        let routing = Routing { intercepted_by: None, forwarded: false, ..call.routing().clone() };
        let Payload { bytes, mut references } = call.arguments;
        let cover = Cover { marks: marks(&references), ..cover }.of(&caller);
        for reference in &mut references {
            if let Some(proxy) = reference.downcast::<Proxy>() {
                *reference = proxy.remote.clone();
            }
        }
        references.extend(receiver.cloned());
        let mut sent = Call::new(call.signature, Payload { bytes, references });
        (sent.deadline, sent.metadata) = (call.deadline, call.metadata);
        sent.idempotency_key = call.idempotency_key;
        *sent.routing_mut() = routing;
        sent.metadata
            .insert(COVER, serde_json::to_string(&cover).expect("strings can be written as JSON"));

        let _watched = caller.connection().map(|connection| Watched(self, connection));
        let outcome = self.while_there(self.door().await?.call(sent)).await;
        let mut reply = outcome.map_err(|error| self.unwrap(error))?;
        let marks = take_cover(&mut reply.metadata).unwrap_or_default();
        let (stays, marks) =
            marks.strip_prefix(STAY).map_or((false, &*marks), |marks| (true, marks));
        let is_own = bring_home(&mut reply.result.references, marks, host);
        for (reference, _) in
            reply.result.references.iter_mut().zip(is_own).filter(|(_, is_own)| *is_own)
        {
            *reference = self.proxy(reference, host);
        }
        *reply.owner_mut() = (!stays && receiver.is_none()).then(|| self.address.clone());
        Ok(reply)
    }

    fn unwrap(&self, error: Error) -> Error {
        match (error.caused_by(), error.kind()) {
            (Some(own), _) if error.reason() == Some(Reason::FailedAtOwner) => own.clone(),
            // Another process has its port, and knows no such door.
            (_, ErrorKind::NoSuchObject | ErrorKind::Storage | ErrorKind::Denied) => {
                self.unreachable().with_cause(error)
            }
            _ => error,
        }
    }

    fn proxy(self: &Arc<Self>, remote: &Reference, host: &Client) -> Reference {
        let kind = remote.kind().as_deref().cloned().unwrap_or_default();
        let contract = Arc::new(Contract::new(kind, Vec::new(), "".into()));
        Reference::with_id(
            remote.id(),
            Proxy { member: self.clone(), remote: remote.clone(), contract, host: host.clone() },
        )
    }
}

impl Cover {
    fn of(self, caller: &Caller) -> Self {
        let guest = caller.service().zip(caller.group());
        Self {
            token: caller.token().map(ToString::to_string),
            guest: guest.map(|(service, group)| (service.to_string(), group.to_owned())),
            connection: caller
                .connection()
                .map(|it| (it.id, it.peer.as_ref().map(ToString::to_string))),
            certificate: caller.certificate_names().to_vec(),
            ..self
        }
    }
}

impl Object for Proxy {
    fn contract(&self) -> Arc<Contract> {
        self.contract.clone()
    }

    fn call(&self, call: Call) -> BoxFuture<'_, Result<Reply>> {
        Box::pin(async {
            if self.is_gone() {
                return Err(ErrorKind::NoSuchObject
                    .error("the object is gone, with the host that had it")
                    .with_help("ask the service for a new one"));
            }
            self.member.send(Cover::default(), Some(&self.remote), call, &self.host).await
        })
    }

    fn is_gone(&self) -> bool {
        self.member.is_gone()
    }

    fn as_hosted(&self) -> Option<&dyn HostedObject> {
        Some(self)
    }
}

impl HostedObject for Proxy {
    fn describe(&self) -> BoxFuture<'_, Result<Arc<Contract>>> {
        Box::pin(async {
            let id = self.remote.id().to_string();
            Ok(Arc::new(Contract::read(&mut Reader::new(
                &self.member.ask(|door| door.describe(&id)).await?,
            ))?))
        })
    }

    fn hosted(&self) -> Option<Hosted<'_>> {
        Some(Hosted {
            client: &self.host,
            lane: Arc::as_ptr(&self.member).addr(),
            message_limit: PROXY_LIMIT,
            takes_keys: true,
        })
    }
}

/// Has the member told when the connection ends. That is arranged last, so that it follows the call.
struct Watched<'a>(&'a Arc<Member>, &'a Connection);

impl Drop for Watched<'_> {
    fn drop(&mut self) {
        let (Self(member, connection), id) = (&self, self.1.id);
        if !member.watched.lock().insert(id) {
            return;
        }
        let member = Arc::downgrade(member);
        connection.on_close(move || {
            let Some(member) =
                member.upgrade().filter(|_| tokio::runtime::Handle::try_current().is_ok())
            else {
                return;
            };
            member.watched.lock().remove(&id);
            start(Box::pin(async move { _ = member.ask(|door| door.disconnected(id)).await }));
        });
    }
}

pub(super) fn marks(references: &[Reference]) -> String {
    let mark = |reference: &Reference| match reference.without_key() {
        it if Service::of(it).is_some_and(|service| service.is_bound()) || Facet::is_grant(it) => {
            SHARED
        }
        _ if reference.local_object().is_some() => OWN,
        _ => FOREIGN,
    };
    references.iter().map(mark).collect::<String>().trim_end_matches(OWN).to_owned()
}

/// Swaps the shared references for this host's own. Says of each whether its sender has the object.
pub(super) fn bring_home(references: &mut [Reference], marks: &str, host: &Client) -> Vec<bool> {
    let marked = references.iter_mut().zip(marks.chars().chain(std::iter::repeat(OWN)));
    let bring = |(reference, mark): (&mut Reference, char)| {
        if let Some(own) =
            (mark == SHARED).then(|| host.find_or_activate(reference.without_key().id())).flatten()
        {
            *reference = reference.target().key.map_or(own.clone(), |key| own.key(key));
        }
        mark == OWN
    };
    marked.map(bring).collect()
}

pub(super) fn take_cover(metadata: &mut Metadata) -> Option<String> {
    let cover = metadata.get(COVER)?.to_owned();
    *metadata = metadata.iter().filter(|(key, _)| *key != COVER).collect();
    Some(cover)
}
