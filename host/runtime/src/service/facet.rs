//! References that lead through a grant. Whatever crosses one, in arguments or results, is wrapped
//! in a facet of the same grant, and unwrapped if it crosses back. So the grant's end cuts them all.

use std::sync::Arc;

use farcall_client::{
    BoxFuture, Call, Caller, Client, Object, Reference, Reply,
    hosting::{Hosted, prelude::*},
};
use farcall_wire::{Contract, ErrorKind, ObjectId, Result, protocol::Budget};

use super::Service;
use crate::tenant::access::{Grant, GrantChain, Side};

/// How deep facets may nest, since a call goes through them all on one stack.
const MAX_DEPTH: u8 = 16;

pub(crate) struct Facet {
    grant: Arc<Grant>,
    side: Side,
    behind: Behind,
    contract: Arc<Contract>,
    /// The host's client and the object's lane, if the object belongs to a service.
    hosted: Option<(Client, usize)>,
    message_limit: usize,
    depth: u8,
}

enum Behind {
    /// The facet is the grant's own reference.
    Service(Reference),
    /// The facet wraps an object that crossed the grant. This is its key in [`Grant::crossed`].
    Crossed(ObjectId),
}

impl Facet {
    /// The reference that `grant` itself is.
    pub(crate) fn of_grant(grant: Arc<Grant>, service: Reference) -> Reference {
        let behind = Behind::Service(service.clone());
        Reference::with_id(grant.id, Self::new(grant, Side::Service, &service, behind))
    }

    /// Whether `reference` is a grant's own, and so outlasts a restart.
    pub(crate) fn is_grant(reference: &Reference) -> bool {
        reference.downcast::<Self>().is_some_and(|facet| matches!(facet.behind, Behind::Service(_)))
    }

    /// The object at the far end of any number of facets, while their grants last.
    pub(crate) fn innermost(reference: &Reference) -> Option<Reference> {
        match reference.without_key().downcast::<Self>() {
            Some(facet) => Self::innermost(&facet.target().ok()?),
            None => Some(reference.clone()),
        }
    }

    fn new(grant: Arc<Grant>, side: Side, target: &Reference, behind: Behind) -> Self {
        let object = target.without_key().local_object();
        let hosted = object.and_then(|object| object.hosted());
        let by_kind = || {
            let kind = target.kind().as_deref().cloned().unwrap_or_default();
            Contract::new(kind, Vec::new(), "".into())
        };
        Self {
            grant,
            side,
            behind,
            contract: object.map_or_else(|| Arc::new(by_kind()), |object| object.contract()),
            message_limit: hosted.as_ref().map_or(0, |hosted| hosted.message_limit),
            hosted: hosted.map(|hosted| (hosted.client.clone(), hosted.lane)),
            depth: target.without_key().downcast::<Self>().map_or(0, |inner| inner.depth + 1),
        }
    }

    fn target(&self) -> Result<Reference> {
        self.grant.check_live()?;
        match &self.behind {
            Behind::Service(service) => Ok(service.clone()),
            Behind::Crossed(id) => {
                let crossed = self.grant.crossed.lock();
                let (_, target) = crossed.get(&(self.side, *id)).ok_or_else(Grant::gone)?;
                Ok(target.clone())
            }
        }
    }

    async fn pass_on(&self, mut call: Call) -> Result<Reply> {
        let target = self.target()?;
        if self.side == Side::Service {
            call.set_caller(GrantChain::add(call.caller(), self.grant.clone()));
        }
        if let Behind::Service(_) = self.behind {
            call.routing_mut().key =
                call.routing_mut().key.take().or_else(|| self.grant.terms.key.clone());
        }
        cross_all(&self.grant, &mut call.arguments.references, self.side.other()).await?;
        let mut reply = match target.local_object().filter(|_| self.hosted.is_some()) {
            // Its host's interceptors have seen the call once already.
            Some(object) => object.call(call).await?,
            // A read may wait for ever, and the grant's end must end its stream.
            None if call.signature.reads_stream() => tokio::select! {
                read = target.call(call) => read.map_err(|error| error.met_in_call(false))?,
                () = self.grant.ended() => return Err(Grant::gone()),
            },
            None => target.call(call).await.map_err(|error| error.met_in_call(false))?,
        };
        let crossed = cross_all(&self.grant, &mut reply.result.references, self.side).await;
        // The call has run, so the kind must not say that it has not.
        crossed.map_err(|cause| {
            ErrorKind::UnknownOutcome
                .error("a reference in the result could not pass the grant")
                .with_cause(cause)
        })?;
        Ok(reply)
    }
}

impl Object for Facet {
    fn contract(&self) -> Arc<Contract> {
        match &self.behind {
            Behind::Service(service) if let Some(object) = service.local_object() => {
                object.contract()
            }
            _ => self.contract.clone(),
        }
    }

    fn call(&self, call: Call) -> BoxFuture<'_, Result<Reply>> {
        Box::pin(self.pass_on(call))
    }

    fn is_gone(&self) -> bool {
        self.target().map_or(true, |target| target.is_gone())
    }

    fn as_hosted(&self) -> Option<&dyn HostedObject> {
        Some(self)
    }
}

impl HostedObject for Facet {
    fn describe(&self) -> BoxFuture<'_, Result<Arc<Contract>>> {
        Box::pin(async { self.target()?.contract().await })
    }

    fn admits(&self, _: &Caller, _: usize) -> Result<()> {
        self.grant.check_live()
    }

    fn argument_budget(&self) -> Option<Budget> {
        self.target().ok()?.without_key().local_object()?.argument_budget()
    }

    fn service_name(&self) -> Option<farcall_wire::Name> {
        self.target().ok()?.without_key().local_object()?.service_name()
    }

    fn hosted(&self) -> Option<Hosted<'_>> {
        if let Behind::Service(service) = &self.behind {
            return service.local_object()?.hosted();
        }
        let (client, lane) = self.hosted.as_ref()?;
        Some(Hosted { client, lane: *lane, message_limit: self.message_limit, takes_keys: true })
    }
}

impl Drop for Facet {
    fn drop(&mut self) {
        let Behind::Crossed(id) = self.behind else { return };
        let mut crossed = self.grant.crossed.lock();
        // The object may have crossed again while this facet's last holder was letting go.
        let successor =
            crossed.get(&(self.side, id)).and_then(|(facet, _)| Reference::exported(*facet));
        let released = successor.is_none().then(|| crossed.remove(&(self.side, id)));
        drop(crossed);
        drop((successor, released));
    }
}

async fn cross_all(grant: &Arc<Grant>, references: &mut [Reference], from: Side) -> Result<()> {
    Reference::resolve_all(references).await?;
    for reference in references {
        *reference = cross(grant, reference, from)?;
    }
    Ok(())
}

/// What stands for `reference`, which comes `from` one side of `grant`, on the other.
fn cross(grant: &Arc<Grant>, reference: &Reference, from: Side) -> Result<Reference> {
    if let Some(parcel) = reference.as_parcel() {
        return parcel.with_references(|inner| cross(grant, inner, from)).map(Into::into);
    }
    let facet = reference.downcast::<Facet>();
    match facet.filter(|facet| Arc::ptr_eq(&facet.grant, grant)) {
        Some(facet) if facet.side != from && !Facet::is_grant(reference) => return facet.target(),
        Some(_) => return Ok(reference.clone()),
        None => {}
    }
    if from == Side::Holder && Service::owning(reference).is_some_and(|it| it.id == grant.service) {
        return Ok(reference.clone());
    }
    if reference.without_key().downcast::<Facet>().is_some_and(|facet| facet.depth >= MAX_DEPTH) {
        return Err(ErrorKind::Limit
            .error(format!("a reference has passed through over {MAX_DEPTH} grants")));
    }
    wrap(grant, reference, from)
}

/// One object has one facet, so that references to it stay equal.
fn wrap(grant: &Arc<Grant>, target: &Reference, side: Side) -> Result<Reference> {
    let place = (side, target.id());
    let mut crossed = grant.crossed.lock();
    grant.check_live()?;
    // A peer chooses its objects' ids, and must not get another's facet by a false one.
    let known = crossed.get(&place).filter(|(_, known)| known.is_same_route(target));
    if let Some(facet) = known.and_then(|(facet, _)| Reference::exported(*facet)) {
        return Ok(facet);
    }
    let id = if known.is_none() && crossed.contains_key(&place) {
        farcall_client::hosting::random_id()
    } else {
        place.1
    };
    let facet = Reference::export(Facet::new(grant.clone(), side, target, Behind::Crossed(id)));
    let displaced = crossed.insert((side, id), (facet.id(), target.clone()));
    drop(crossed);
    drop(displaced);
    Ok(facet)
}
