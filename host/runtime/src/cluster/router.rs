//! Routes a call to the owner of its shard: it runs here under a guard, or is forwarded to another
//! member.

use std::sync::Arc;

use farcall_client::{
    Call, Reply,
    hosting::{BARRIER, prelude::*},
};
use farcall_wire::{ErrorKind, Result};
use futures_util::future::BoxFuture;

use super::{Cluster, Origin, Owner, claim::ShardGuard, out_of_touch};
use crate::{
    service::{ResourceObject, Router, Service, gone},
    state::Shard,
    tenant::access::grant_of,
};

impl Router for Arc<Cluster> {
    fn route<'a>(
        &'a self,
        service: &'a Arc<Service>,
        this: Option<&'a ResourceObject>,
        call: Call,
    ) -> BoxFuture<'a, Result<Reply>> {
        let refuse = |why| Box::pin(std::future::ready(Err(why)));
        let shard = match service.shard_of(this, &call) {
            Ok(Some(shard)) => shard,
            Ok(None) => return Box::pin(service.serve(this, call.into())),
            Err(why) => return refuse(why),
        };
        match (self.enter(shard, !call.routing().chain.is_empty()), this) {
            (Some(guard), _) => serve_as_owner(guard, service, this, call),
            // A resource cannot move, so if its shard is leaving, it is about to go.
            (None, Some(_)) if self.is_in_touch() => refuse(gone()),
            (None, Some(_)) => refuse(out_of_touch()),
            (None, None) => Box::pin(call_owner(self, service, shard, call)),
        }
    }
}

async fn call_owner(
    cluster: &Arc<Cluster>,
    service: &Arc<Service>,
    shard: Shard,
    call: Call,
) -> Result<Reply> {
    // Checked first, so that a caller who would be refused can neither have a shard claimed nor fill a queue.
    if call.signature == *BARRIER {
        service.check_caller(call.caller())?
    } else {
        service.authorize(None, &call)?
    }
    let account = &service.account;
    let slot = account.forwarded.charge(1).ok_or_else(|| {
        let limit = account.forwarded.limit();
        ErrorKind::Overloaded
            .error(format!("{limit} calls of the service's group are on their way to other hosts"))
            .with_help("try again later")
    })?;
    let mut charges = Some((slot, account.charge_message(call.arguments.bytes.len())?));
    let grant = grant_of(call.caller(), service.id);
    let attempt = |place| match place {
        Owner::Here(guard) => {
            charges.take();
            serve_as_owner(guard, service, None, call.clone())
        }
        Owner::There(member) => {
            Box::pin(member.forward(service.id, grant, call.clone(), service.client()))
        }
    };
    let origin =
        Origin { nested: !call.routing().chain.is_empty(), forwarded: call.routing().forwarded };
    let mut reply = cluster.at_owner(shard, origin, attempt).await?;
    reply.charge_to(&account.messages);
    // If only its idempotency key took the call there, the caller has no reason to go there next time.
    reply.owner_mut().take_if(|_| !service.version().spec.needs_owner());
    Ok(reply)
}

fn serve_as_owner<'a>(
    guard: ShardGuard,
    service: &'a Arc<Service>,
    this: Option<&'a ResourceObject>,
    call: Call,
) -> BoxFuture<'a, Result<Reply>> {
    if call.signature == *BARRIER {
        return Box::pin(std::future::ready(
            service.check_caller(call.caller()).map(|()| Reply::default()),
        ));
    }
    Box::pin(async move { guard.confirm(service.serve(this, call.into()).await) })
}
