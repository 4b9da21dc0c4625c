//! Packs references into envelopes, and unpacks them.

use std::sync::Arc;

use bytes::Bytes;
use farcall_wire::{
    Address, Error, ErrorKind, Kind, MAX_KEY, ObjectId, Result,
    protocol::{Envelope, MAX_HOPS, Origin, Sent, SentParcel},
};

use super::{Link, State};
use crate::hosting::prelude::*;
use crate::{
    Parcel, Payload, Reference,
    reference::{Form, Remote, no_such_object},
};

/// The memory that the different origins of one link's imports may take.
const MAX_ORIGINS_WEIGHT: usize = 1 << 20;

/// An envelope that is ready to go. Its leases start when it is queued.
#[derive(Default)]
pub(super) struct Packed {
    pub(super) envelope: Bytes,
    loans: Vec<(ObjectId, Reference)>,
    /// The peer's own references, which are going back to it.
    pub(super) returned: Vec<Reference>,
}

impl Packed {
    /// Starts the leases, unless that would lend more than `most` references.
    pub(super) fn lend(&mut self, state: &mut State, most: usize) -> Result<()> {
        if self.loans.is_empty() {
            return Ok(());
        }
        let fresh =
            self.loans.iter().filter(|(route, _)| state.exports.get(*route).is_none()).count();
        if state.exports.len() + fresh > most {
            return Err(too_many_references(most));
        }
        self.loans.iter().for_each(|(route, reference)| state.exports.lend(*route, reference, 1));
        let loans = std::mem::take(&mut self.loans);
        state.discard(loans);
        Ok(())
    }
}

impl Link {
    /// Waits until each reference can be written. A promise that this peer will keep need not be waited for.
    pub(super) async fn settle(&self, references: &mut [Reference]) -> Result<()> {
        for reference in references {
            if matches!(reference.0, Form::Keyed(_)) {
                *reference = reference.resolve().await?;
            }
            let Form::Indirect(indirect) = &reference.0 else { continue };
            let promised = indirect.as_promise().and_then(|promise| promise.peek());
            *reference = match promised {
                Some(route) if matches!(&route.0, Form::Remote(remote) if std::ptr::eq(&*remote.link, self)) => {
                    route
                }
                _ => reference.resolve().await?,
            };
        }
        Ok(())
    }

    /// Adds [settled](Self::settle) references to `envelope`, and writes it.
    pub(super) fn pack(&self, mut envelope: Envelope, references: &[Reference]) -> Result<Packed> {
        let mut packer = Packer { link: self, origins: Vec::new(), packed: Packed::default() };
        envelope.references =
            references.iter().map(|reference| packer.pack(reference)).collect::<Result<_>>()?;
        envelope.origins = packer.origins;
        Ok(Packed { envelope: envelope.to_bytes()?, ..packer.packed })
    }

    /// Takes the references out of `envelope`. Even on failure every lease in it is counted, and then released.
    pub(super) fn unpack(self: &Arc<Self>, envelope: &mut Envelope) -> Result<Vec<Reference>> {
        if envelope.references.is_empty() {
            return Ok(Vec::new());
        }
        let mut unpacker = Unpacker { link: self, origins: Vec::new(), failure: None };
        let peer = self.peer();
        for mut origin in std::mem::take(&mut envelope.origins) {
            if let Some((seen, _)) = peer.as_ref().and_then(Address::host_and_port) {
                origin.addresses.iter_mut().for_each(|address| name_the_wildcard(address, seen));
            }
            // A refusal has searched the whole table, so the search is not repeated.
            let shared = unpacker.failure.is_none().then(|| self.lock().share(origin));
            let shared = shared.and_then(|shared| unpacker.check(shared)).unwrap_or_default();
            unpacker.origins.push(shared);
        }
        let references = unpacker.unpack_all(std::mem::take(&mut envelope.references));
        let most = self.client.options().max_references;
        if self.lock().imports.len() > most {
            return Err(too_many_references(most));
        }
        unpacker
            .failure
            .map_or_else(|| Ok(references.into_iter().map(|each| self.adopt(each)).collect()), Err)
    }

    /// What the peer means by `route`: something lent to it, or an object whose id it knows.
    pub(super) fn follow(&self, route: ObjectId) -> Result<Reference> {
        let lent = self.lock().exports.get(route).cloned();
        lent.or_else(|| self.client.find_or_activate(route)).ok_or_else(no_such_object)
    }

    /// Applies this end's own permissions to a reference that has arrived.
    fn adopt(&self, reference: Reference) -> Reference {
        let options = self.client.options();
        if let (Some(parcel), Some(open)) = (reference.as_parcel(), &options.hosting.opener) {
            return parcel.opened_by(open.clone());
        }
        if !options.dial_third_parties
            || !matches!(&reference.without_key().0, Form::Remote(remote) if remote.hops > 0)
        {
            return reference;
        }
        // Another machine's loopback or socket file is not this one's.
        let nearby = self.peer().is_some_and(|peer| peer.is_local());
        reference.shortened(&self.client, |home| nearby || !home.is_local())
    }
}

impl State {
    fn share(&mut self, origin: Origin) -> Result<Arc<Origin>> {
        let (origins, weight) = &mut self.origins;
        if let Some(shared) = origins.get(&origin) {
            return Ok(shared.clone());
        }
        if *weight + origin.weight() > MAX_ORIGINS_WEIGHT {
            origins.retain(|origin| Arc::strong_count(origin) > 1);
            *weight = origins.iter().map(|origin| origin.weight()).sum();
        }
        if *weight + origin.weight() > MAX_ORIGINS_WEIGHT {
            return Err(ErrorKind::Limit.error(
                "the connection holds references of too many kinds: their names pass 1 MiB",
            ));
        }
        *weight += origin.weight();
        let shared = Arc::new(origin);
        origins.insert(shared.clone());
        Ok(shared)
    }
}

struct Packer<'a> {
    link: &'a Link,
    origins: Vec<Origin>,
    packed: Packed,
}

impl Packer<'_> {
    fn pack(&mut self, reference: &Reference) -> Result<Sent> {
        Ok(match &reference.0 {
            Form::Local(local) => {
                let home = local.object.hosted().map_or(&self.link.client, |hosted| hosted.client);
                let origin = self.origin(local.object.contract().kind(), &home.addresses());
                self.packed.loans.push((local.id, reference.clone()));
                Sent::Mine { id: local.id, origin }
            }
            Form::Remote(remote) if std::ptr::eq(&*remote.link, self.link) => {
                self.packed.returned.push(reference.clone());
                Sent::Yours(remote.route)
            }
            Form::Remote(remote) if remote.hops >= MAX_HOPS => return Err(too_many_hops()),
            Form::Remote(remote) => {
                let known = remote.origin.clone().unwrap_or_default();
                let origin = match remote.address() {
                    Some(dialled) if known.addresses.is_empty() => {
                        self.origin(&known.kind, std::slice::from_ref(dialled))
                    }
                    _ => self.origin(&known.kind, &known.addresses),
                };
                self.packed.loans.push((remote.alias(), reference.clone()));
                Sent::Relayed {
                    id: remote.id,
                    route: remote.alias(),
                    hops: remote.hops + 1,
                    origin,
                }
            }
            Form::Indirect(indirect) => self.pack(&indirect.peek().ok_or_else(no_such_object)?)?,
            Form::Keyed(keyed)
                if keyed.key.len() > MAX_KEY || keyed.service.as_parcel().is_some() =>
            {
                return Err(ErrorKind::Limit.error(format!(
                    "a key is at most {MAX_KEY} bytes, and only a service has keys"
                )));
            }
            Form::Keyed(keyed) => match self.pack(&keyed.service)? {
                Sent::Keyed(service, _) => Sent::Keyed(service, keyed.key.clone()),
                service => Sent::Keyed(Box::new(service), keyed.key.clone()),
            },
            Form::Parcel(parcel) => Sent::Parcel(Box::new(SentParcel {
                origin: self.origin(parcel.kind(), &[]),
                urls: parcel.urls().to_vec(),
                digest: parcel.digest(),
                signature: parcel.signature().clone(),
                arguments: parcel.arguments().bytes.clone(),
                references: parcel
                    .arguments()
                    .references
                    .iter()
                    .map(|inner| self.pack(inner))
                    .collect::<Result<_>>()?,
                source: parcel.source().map(|source| self.pack(source)).transpose()?,
            })),
        })
    }

    fn origin(&mut self, kind: &Arc<Kind>, addresses: &[Address]) -> usize {
        let same = |origin: &Origin| origin.kind == *kind && origin.addresses == addresses;
        self.origins.iter().rposition(same).unwrap_or_else(|| {
            self.origins.push(Origin { kind: kind.clone(), addresses: addresses.to_vec() });
            self.origins.len() - 1
        })
    }
}

struct Unpacker<'a> {
    link: &'a Arc<Link>,
    origins: Vec<Arc<Origin>>,
    failure: Option<Error>,
}

impl Unpacker<'_> {
    fn unpack_all(&mut self, sent: Vec<Sent>) -> Vec<Reference> {
        sent.into_iter().filter_map(|sent| self.unpack(sent)).collect()
    }

    fn unpack(&mut self, sent: Sent) -> Option<Reference> {
        match sent {
            Sent::Yours(route) => self.check(self.link.follow(route)),
            Sent::Mine { id, origin } => Some(self.import(id, id, 0, origin)),
            Sent::Relayed { id, route, hops, origin } => {
                let relayed = self.import(id, route, hops.max(1), origin);
                // A reference to an object of this process becomes the object itself, and its relay is
                // dropped.
                let home = self.link.client.find(id);
                self.check(
                    home.map_or(
                        if hops > MAX_HOPS { Err(too_many_hops()) } else { Ok(relayed) },
                        Ok,
                    ),
                )
            }
            Sent::Keyed(service, key) => Some(self.unpack(*service)?.key(key)),
            Sent::Parcel(sent) => {
                let SentParcel { origin, urls, digest, signature, arguments, references, source } =
                    *sent;
                let arguments =
                    Payload { bytes: arguments, references: self.unpack_all(references) };
                let source = source.and_then(|source| self.unpack(source));
                Some(
                    Parcel::assemble(
                        self.origins[origin].kind.clone(),
                        urls,
                        digest,
                        signature,
                        arguments,
                        source,
                    )
                    .into(),
                )
            }
        }
    }

    fn import(&self, id: ObjectId, route: ObjectId, hops: u8, origin: usize) -> Reference {
        self.link.lock().imports.hold(route);
        Remote::leased(self.link.clone(), id, route, hops, Some(self.origins[origin].clone()))
    }

    fn check<T>(&mut self, outcome: Result<T>) -> Option<T> {
        outcome.map_err(|error| self.failure.get_or_insert(error)).ok()
    }
}

/// A host that listens on every interface does not know which one leads to it. Its peer does.
pub(crate) fn name_the_wildcard(address: &mut Address, seen: &str) {
    if let Address::Tcp { host, .. } | Address::Tls { host, .. } = address
        && matches!(host.as_str(), "0.0.0.0" | "::")
    {
        seen.clone_into(host);
    }
}

pub(super) fn too_many_references(most: usize) -> Error {
    ErrorKind::Limit
        .error(format!("one connection holds at most {most} references"))
        .with_help("drop the ones that are done with, or raise max-references under [host] in the host's config")
}

fn too_many_hops() -> Error {
    ErrorKind::Limit.error(format!(
        "a reference has been passed through over {MAX_HOPS} peers that do not dial its host"
    ))
}
