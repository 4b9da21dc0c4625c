//! One peer, which uses the tables, frames and envelopes as `farcall-client`'s links do.

use std::{
    cell::RefCell,
    collections::{HashMap, VecDeque},
    rc::{Rc, Weak},
};

use bytes::Bytes;

use super::{PEERS, Tally};
use crate::{
    Address, ObjectId,
    protocol::{
        Assembly, Budget, CallHead, Envelope, Exports, Frame, Head, Imports, Lengths, MAX_HOPS,
        MessageId, Origin, Outbox, Sent,
    },
    tests::{messages::frames, written},
};

/// Functions: take a reference; ask for a lease on the target; take that lease.
const TAKE: u32 = 0;
const LEASE: u32 = 1;
const LEASED: u32 = 2;

/// Large enough to follow its head in chunks, so that later frames overtake it.
static LARGE: [u8; 130 << 10] = [0; 130 << 10];

pub(super) struct Peer {
    number: usize,
    links: [Rc<Link>; PEERS],
    objects: HashMap<ObjectId, Weak<ObjectId>>,
    pub(super) held: Vec<Reference>,
    /// How many `Yours` references named nothing.
    pub(super) misses: usize,
    serial: u64,
    tally: Tally,
}

/// Dropping the last clone frees the object, or releases the lease.
#[derive(Clone)]
pub(super) enum Reference {
    Local(Rc<ObjectId>),
    Remote(Rc<Remote>),
}

pub(super) struct Remote {
    link: Rc<Link>,
    pub(super) holder: usize,
    pub(super) lender: usize,
    pub(super) route: ObjectId,
    id: ObjectId,
    alias: ObjectId,
    hops: u8,
    home: usize,
}

#[derive(Default)]
struct Link {
    exports: RefCell<Exports<Reference>>,
    imports: RefCell<Imports>,
    /// The outbox, or `None` without a connection.
    outbox: RefCell<Option<Outbox<Reference>>>,
    in_flight: RefCell<VecDeque<Vec<u8>>>,
    arriving: RefCell<HashMap<u64, (CallHead, Assembly)>>,
}

impl Peer {
    pub(super) fn new(number: usize, tally: Tally) -> Self {
        let (links, objects, held) = Default::default();
        Self { number, links, objects, held, misses: 0, serial: 0, tally }
    }

    pub(super) fn make(&mut self) {
        let object = Rc::new(self.fresh_id());
        self.objects.insert(*object, Rc::downgrade(&object));
        self.held.push(Reference::Local(object));
    }

    pub(super) fn drop_one(&mut self, at: usize) {
        if let Some(at) = at.checked_rem(self.held.len()) {
            self.held.swap_remove(at);
        }
    }

    pub(super) fn pass(&mut self, at: usize, to: usize, large: bool) {
        let Some(at) = at.checked_rem(self.held.len()) else { return };
        let values = if large { &LARGE[..] } else { &[] };
        self.send(to, TAKE, ObjectId::REGISTRY, Some(self.held[at].clone()), values);
    }

    pub(super) fn claim(&mut self, at: usize) {
        let mut held = self.held.iter().cycle().skip(at).take(self.held.len());
        let relayed = held.find_map(|reference| match reference {
            Reference::Remote(remote) if remote.hops > 0 => Some((remote.home, remote.id)),
            _ => None,
        });
        relayed.into_iter().for_each(|(home, id)| self.send(home, LEASE, id, None, &[]));
    }

    fn send(
        &mut self,
        to: usize,
        function: u32,
        target: ObjectId,
        reference: Option<Reference>,
        values: &'static [u8],
    ) {
        let too_far = matches!(&reference, Some(Reference::Remote(it)) if it.hops == MAX_HOPS);
        if !self.is_connected(to) || too_far {
            return;
        }
        let (references, home) =
            reference.iter().map(|it| self.pack(it, to)).unzip::<_, _, Vec<_>, Vec<_>>();
        let keep_alive = reference.filter(|_| matches!(references[..], [Sent::Yours(_)]));
        let origins = home.into_iter().map(origin).collect();
        let envelope = Envelope { origins, references, ..Envelope::default() }.to_bytes().unwrap();
        self.serial += 1;
        let lengths = Lengths { envelope: envelope.len(), values: values.len() };
        let (id, one_way, nested) = (self.serial, true, false);
        let head = CallHead {
            id,
            target,
            function,
            one_way,
            nested,
            relayed: false,
            timeout: None,
            promise: None,
            lengths,
        };
        let mut outbox = self.links[to].outbox.borrow_mut();
        outbox.as_mut().unwrap().push_message(
            Head::Call(head),
            &envelope,
            &Bytes::from_static(values),
            keep_alive,
        );
    }

    /// Starts the lease, and returns the reference's form and its object's home.
    fn pack(&self, reference: &Reference, to: usize) -> (Sent, usize) {
        let mut exports = self.links[to].exports.borrow_mut();
        match reference {
            Reference::Local(id) => {
                exports.lend(**id, reference, 1);
                (Sent::Mine { id: **id, origin: 0 }, self.number)
            }
            Reference::Remote(remote) if remote.lender == to => {
                (Sent::Yours(remote.route), remote.home)
            }
            Reference::Remote(remote) => {
                exports.lend(remote.alias, reference, 1);
                let (id, route, hops) = (remote.id, remote.alias, remote.hops + 1);
                (Sent::Relayed { id, route, hops, origin: 0 }, remote.home)
            }
        }
    }

    pub(super) fn write(&self, to: usize) {
        let (link, mut bytes, mut keep_alives) = (&self.links[to], Vec::new(), Vec::new());
        let values =
            link.outbox.borrow_mut().as_mut().map(|it| it.take(&mut bytes, &mut keep_alives));
        bytes.extend(values.into_iter().flatten());
        let each = frames(&bytes).map(|frame| written(|out| frame.write(out)));
        link.in_flight.borrow_mut().extend(each);
    }

    pub(super) fn next_in_flight(&self, to: usize) -> Option<Vec<u8>> {
        self.links[to].in_flight.borrow_mut().pop_front()
    }

    pub(super) fn receive(&mut self, from: usize, frame: &[u8]) {
        if !self.is_connected(from) {
            return;
        }
        let link = self.links[from].clone();
        let (head, mut body, chunk) = match Frame::parse(frame).unwrap() {
            Frame::Call(head, chunk) => {
                (head, Assembly::new(head.lengths, &Budget::new(1 << 20)), chunk)
            }
            Frame::Chunk(MessageId::Call(id), chunk) => {
                let (head, body) = link.arriving.borrow_mut().remove(&id).unwrap();
                (head, body, chunk)
            }
            control => return self.obey(from, &control),
        };
        body.append(chunk).unwrap();
        if body.is_complete() {
            self.serve(from, &head, &Envelope::parse(&body.finish().envelope).unwrap());
        } else {
            link.arriving.borrow_mut().insert(head.id, (head, body));
        }
    }

    fn obey(&self, from: usize, frame: &Frame<'_>) {
        let exports = &self.links[from].exports;
        let _freed = match *frame {
            Frame::Release(route) => Vec::from_iter(exports.borrow_mut().release(route)),
            Frame::Keep(route, count) => {
                let Some(object) = self.follow(from, route) else { return };
                self.count(if self.lent(from, route).is_some() { "kept" } else { "leased again" });
                return exports.borrow_mut().lend(route, &object, count);
            }
            Frame::Resumed => {
                let lost = exports.borrow_mut().resume();
                lost.iter().for_each(|_| self.count("lost in flight"));
                lost
            }
            _ => panic!("{frame:?} was not sent"),
        };
    }

    fn serve(&mut self, from: usize, head: &CallHead, envelope: &Envelope) {
        if head.function == LEASE {
            return self.send(from, LEASED, head.target, self.find(head.target), &[]);
        }
        let Some(reference) = envelope
            .references
            .first()
            .and_then(|sent| self.unpack(from, sent, &envelope.origins[0]))
        else {
            return;
        };
        if head.function == TAKE {
            return self.held.push(reference);
        }
        // The relay is let go only now that the home's own lease is here.
        if let Some(at) = self.held.iter().position(|held| held.id() == head.target) {
            self.count("claimed");
            self.held[at] = reference;
        }
    }

    fn unpack(&mut self, from: usize, sent: &Sent, origin: &Origin) -> Option<Reference> {
        let (id, route, hops) = match *sent {
            Sent::Yours(route) => {
                self.count("yours");
                let found = self.follow(from, route);
                self.misses += usize::from(found.is_none());
                return found;
            }
            Sent::Mine { id, .. } => (id, id, 0),
            Sent::Relayed { id, route, hops, .. } => (id, route, hops),
            Sent::Parcel(_) | Sent::Keyed(..) => panic!("none of these was sent"),
        };
        self.count(if hops == 0 { "mine" } else { "relayed" });
        let home = (0..PEERS).find(|peer| self::origin(*peer) == *origin).unwrap();
        let (link, holder, alias) = (self.links[from].clone(), self.number, self.fresh_id());
        link.imports.borrow_mut().hold(route);
        let remote = Remote { link, holder, lender: from, route, id, alias, hops, home };
        let own = self.find(id).inspect(|_| self.count("came home"));
        // One whose object has gone from here leads nowhere, and cannot be claimed.
        own.or((home != self.number).then_some(Reference::Remote(remote.into())))
    }

    /// What was written before the break may still arrive.
    pub(super) fn disconnect(&self, from: usize) {
        let link = &self.links[from];
        drop((link.outbox.take(), link.arriving.take()));
        link.exports.borrow_mut().suspend();
    }

    pub(super) fn connect(&self, to: usize) {
        self.disconnect(to);
        let (link, mut outbox) = (&self.links[to], Outbox::default());
        link.in_flight.take();
        link.imports.borrow().restate().for_each(|frame| outbox.push(&frame));
        link.outbox.replace(Some(outbox));
    }

    /// Returns whether any lease ended.
    pub(super) fn lapse(&self, holder: usize) -> bool {
        if self.is_connected(holder) {
            return false;
        }
        let ended = self.links[holder].exports.borrow_mut().clear();
        ended.iter().for_each(|_| self.count("lapsed"));
        !ended.is_empty()
    }

    pub(super) fn is_connected(&self, to: usize) -> bool {
        self.links[to].outbox.borrow().is_some()
    }

    pub(super) fn is_sending(&self) -> bool {
        self.links.iter().any(|link| {
            let queued = link.outbox.borrow().as_ref().is_some_and(|outbox| !outbox.is_empty());
            queued || !link.in_flight.borrow().is_empty()
        })
    }

    pub(super) fn lent(&self, holder: usize, route: ObjectId) -> Option<Reference> {
        self.links[holder].exports.borrow().get(route).cloned()
    }

    pub(super) fn check_empty(&self) {
        for link in &self.links {
            assert_eq!((link.exports.borrow().len(), link.imports.borrow().len()), (0, 0));
        }
        assert!(self.objects.values().all(|object| object.strong_count() == 0));
    }

    fn follow(&self, from: usize, route: ObjectId) -> Option<Reference> {
        self.lent(from, route).or_else(|| self.find(route))
    }

    fn find(&self, id: ObjectId) -> Option<Reference> {
        self.objects.get(&id)?.upgrade().map(Reference::Local)
    }

    fn fresh_id(&mut self) -> ObjectId {
        self.serial += 1;
        ObjectId::from_bytes((u128::from(self.serial) << 8 | self.number as u128).to_le_bytes())
    }

    fn count(&self, event: &'static str) {
        *self.tally.borrow_mut().entry(event).or_default() += 1;
    }
}

impl Reference {
    pub(super) fn id(&self) -> ObjectId {
        match self {
            Self::Local(id) => **id,
            Self::Remote(remote) => remote.id,
        }
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        let release = self.link.imports.borrow_mut().release(self.route);
        self.link.outbox.borrow_mut().iter_mut().for_each(|outbox| outbox.push(&release));
    }
}

fn origin(home: usize) -> Origin {
    Origin { addresses: vec![Address::Unix(format!("/{home}").into())], ..Origin::default() }
}
