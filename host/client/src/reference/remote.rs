//! An object at the other end of a connection, or beyond it.

use std::sync::{Arc, OnceLock};

use farcall_wire::{Address, ObjectId, Result, protocol::Origin};

use super::{Form, Reference, random_id};
use crate::{BoxFuture, Call, Next, Reply, link::Link};

pub(crate) struct Remote {
    pub(crate) link: Arc<Link>,
    pub(crate) id: ObjectId,
    /// The name that the peer knows the object by. It is the id, unless the peer only relays it.
    pub(crate) route: ObjectId,
    /// The object's kind and addresses. A promise, and an id without a lease, have none.
    pub(crate) origin: Option<Arc<Origin>>,
    /// How many peers relay it.
    pub(crate) hops: u8,
    /// Whether this holds one of the link's leases, to release when dropped.
    leased: bool,
    alias: OnceLock<ObjectId>,
}

impl Remote {
    /// Makes a reference for a lease that `link` has just counted.
    pub(crate) fn leased(
        link: Arc<Link>,
        id: ObjectId,
        route: ObjectId,
        hops: u8,
        origin: Option<Arc<Origin>>,
    ) -> Reference {
        Reference(Form::Remote(Arc::new(Self {
            link,
            id,
            route,
            origin,
            hops,
            leased: true,
            alias: OnceLock::new(),
        })))
    }

    /// Makes a reference with no lease, to call the registry or to ask an object for a lease.
    pub(crate) fn unleased(link: Arc<Link>, id: ObjectId) -> Reference {
        let remote = Self {
            link,
            id,
            route: id,
            origin: None,
            hops: 0,
            leased: false,
            alias: OnceLock::new(),
        };
        Reference(Form::Remote(Arc::new(remote)))
    }

    /// The random route under which this end relays the object. A peer chose `id` and `route`, and
    /// could choose them to capture calls meant for another object.
    pub(crate) fn alias(&self) -> ObjectId {
        *self.alias.get_or_init(random_id)
    }

    pub(crate) fn address(&self) -> Option<&Address> {
        // A service is at every host of its cluster, and a resource at one.
        if let Some(hosts @ Address::Several(_)) = self.link.address()
            && self.hops == 0
            && self
                .origin
                .as_ref()
                .is_some_and(|it| it.kind.resource.is_none() && !it.addresses.is_empty())
        {
            return Some(hosts);
        }
        let advertised = self.origin.as_ref().and_then(|origin| origin.addresses.first());
        advertised.or(self.link.address().filter(|_| self.hops == 0))
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        if self.leased {
            self.link.release(self.route);
        }
    }
}

pub(super) fn call(target: Reference, mut call: Call) -> BoxFuture<'static, Result<Reply>> {
    let link = remote_of(&target).link.clone();
    if call.signature.reads_stream() {
        return link.call(remote_of(&target).route, target, call);
    }
    let options = link.client().options();
    match options.timeout {
        Some(timeout) if call.deadline.is_none() && !call.one_way => {
            call.set_timeout(timeout);
            if call.deadline.is_some() {
                return target.call(call);
            }
        }
        _ => {}
    }
    Next::through(&options.outgoing, target, call, |target, call| {
        let remote = remote_of(&target);
        remote.link.clone().call(remote.route, target, call)
    })
}

fn remote_of(target: &Reference) -> &Remote {
    match &target.0 {
        Form::Remote(remote) => remote,
        _ => unreachable!("only remote references are routed here"),
    }
}
