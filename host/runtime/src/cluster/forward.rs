//! Forwards a call to another member's object, together with the caller's identity.

use std::sync::Arc;

use farcall_client::{
    BoxFuture, Call, Caller, Client, Metadata, Object, Payload, Reference, Reply,
    hosting::{Connection, Hosted, Routing, prelude::*, start},
};
use farcall_wire::{Contract, Error, ErrorKind, ObjectId, Reader, Reason, Result};
use serde::{Deserialize, Serialize};

use super::member::Member;
use crate::service::{Facet, Service};

/// The metadata key of a call's [`ForwardHeader`], and of a reply's reference tags.
pub(super) const FORWARD_HEADER: &str = "farcall-cluster";

/// The most bytes of arguments that a proxy takes: a service's default.
const PROXY_LIMIT: usize = 64 << 20;

/// Each reference has a one-letter tag. This one says that the sender has the object, and it is left
/// off the end of a list.
const OWN: char = 'o';
/// The reference is a service or grant that every host has, so each uses its own.
const SHARED: char = 's';
const FOREIGN: char = 'f';
/// Precedes a reply's tags if the caller should not be redirected to the owner.
pub(super) const STAY: char = '!';

/// The facts about a forwarded call that the shard's owner cannot see for itself.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct ForwardHeader {
    /// The id of the service, or of the grant that was called. With `None`, the last reference is the
    /// target.
    pub(super) target: Option<String>,
    pub(super) is_grant: bool,
    #[serde(rename = "marks")]
    pub(super) tags: String,
    /// The digest of the caller's token.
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

/// An object of another member that was returned through this host. Its calls are forwarded too, so
/// that its owner still learns who is calling. It has the object's id, by which the owner knows it
/// again.
struct Proxy {
    member: Arc<Member>,
    remote: Reference,
    contract: Arc<Contract>,
    host: Client,
}

impl Member {
    /// Makes `call` on the service `id`, through `grant` if there is one. `host` is this host's client.
    pub(crate) async fn forward(
        self: Arc<Self>,
        id: ObjectId,
        grant: Option<ObjectId>,
        call: Call,
        host: &Client,
    ) -> Result<Reply> {
        let header = ForwardHeader {
            target: Some(grant.unwrap_or(id).to_string()),
            is_grant: grant.is_some(),
            ..ForwardHeader::default()
        };
        self.send(header, None, call, host).await
    }

    async fn send(
        self: &Arc<Self>,
        header: ForwardHeader,
        receiver: Option<&Reference>,
        call: Call,
        host: &Client,
    ) -> Result<Reply> {
        let caller = call.caller().clone();
        let routing = Routing { intercepted_by: None, forwarded: false, ..call.routing().clone() };
        let Payload { bytes, mut references } = call.arguments;
        let header = ForwardHeader { tags: tags(&references), ..header }.of(&caller);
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
        let header = serde_json::to_string(&header).expect("strings can be written as JSON");
        sent.metadata.insert(FORWARD_HEADER, header);

        let _notifier = caller.connection().map(|connection| CloseNotifier(self, connection));
        let outcome = self.unless_gone(self.object().await?.call(sent)).await;
        let mut reply = outcome.map_err(|error| self.unwrap_error(error))?;
        let tags = take_header(&mut reply.metadata).unwrap_or_default();
        let (stays, tags) = tags.strip_prefix(STAY).map_or((false, &*tags), |tags| (true, tags));
        let is_own = resolve_shared(&mut reply.result.references, tags, host);
        for (reference, _) in
            reply.result.references.iter_mut().zip(is_own).filter(|(_, is_own)| *is_own)
        {
            *reference = self.proxy(reference, host);
        }
        *reply.owner_mut() = (!stays && receiver.is_none()).then(|| self.address.clone());
        Ok(reply)
    }

    fn unwrap_error(&self, error: Error) -> Error {
        match (error.caused_by(), error.kind()) {
            (Some(own), _) if error.reason() == Some(Reason::FailedAtOwner) => own.clone(),
            // Another process has the member's port, and does not know its object.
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

impl ForwardHeader {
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
            self.member.send(ForwardHeader::default(), Some(&self.remote), call, &self.host).await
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
            let bytes = self.member.ask(|stub| stub.describe(&id)).await?;
            Ok(Arc::new(Contract::read(&mut Reader::new(&bytes))?))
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

/// Arranges to tell the member when the caller's connection ends. That is done on drop, so that the
/// notice follows the call.
struct CloseNotifier<'a>(&'a Arc<Member>, &'a Connection);

impl Drop for CloseNotifier<'_> {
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
            start(Box::pin(async move { _ = member.ask(|stub| stub.disconnected(id)).await }));
        });
    }
}

pub(super) fn tags(references: &[Reference]) -> String {
    let tag = |reference: &Reference| match reference.without_key() {
        it if Service::of(it).is_some_and(|service| service.is_bound()) || Facet::is_grant(it) => {
            SHARED
        }
        _ if reference.local_object().is_some() => OWN,
        _ => FOREIGN,
    };
    references.iter().map(tag).collect::<String>().trim_end_matches(OWN).to_owned()
}

/// Swaps the shared references for this host's own. Returns, for each, whether its sender has the
/// object.
pub(super) fn resolve_shared(references: &mut [Reference], tags: &str, host: &Client) -> Vec<bool> {
    let tagged = references.iter_mut().zip(tags.chars().chain(std::iter::repeat(OWN)));
    let resolve = |(reference, tag): (&mut Reference, char)| {
        if let Some(own) =
            (tag == SHARED).then(|| host.find_or_activate(reference.without_key().id())).flatten()
        {
            *reference = reference.target().key.map_or(own.clone(), |key| own.key(key));
        }
        tag == OWN
    };
    tagged.map(resolve).collect()
}

pub(super) fn take_header(metadata: &mut Metadata) -> Option<String> {
    let header = metadata.get(FORWARD_HEADER)?.to_owned();
    *metadata = metadata.iter().filter(|(key, _)| *key != FORWARD_HEADER).collect();
    Some(header)
}
