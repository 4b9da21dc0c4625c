//! Another host of the cluster, as this one knows it.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use farcall_client::{Client, Reference, Stub as _, hosting::prelude::*};
use farcall_wire::{
    Address, Digest, Error, ErrorKind, ObjectId, Place, Result, Target, text::parse_hex,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{OnceCell, watch};

use super::{Cluster, View, member_object::wit};

pub(super) const HOSTS: &str = "host/";
const CONNECT_TIME: Duration = Duration::from_secs(3);

/// What a member says of itself in etcd.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) address: String,
    /// Its door's id. Only members can read it, so a call to it proves that its caller is one.
    pub(super) door: String,
    pub(super) leaving: bool,
}

pub(crate) struct Member {
    pub(super) id: u64,
    pub(super) address: Arc<Address>,
    pub(super) leaving: AtomicBool,
    /// It has been dialled in vain. That means nothing once it [is connected](Self::is_connected).
    pub(super) has_failed: AtomicBool,
    /// The connections to this host whose end it is to be told of.
    pub(super) watched: Mutex<HashSet<u64>>,
    /// Of its address, so that a host which restarts is given the same shards again.
    seed: u64,
    client: Client,
    door_id: ObjectId,
    door: OnceCell<Reference>,
    gone: watch::Sender<bool>,
}

impl Record {
    pub(super) fn key(lease: u64) -> String {
        format!("{HOSTS}{lease}")
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("strings can be written as JSON")
    }
}

impl Member {
    pub(super) fn new(id: u64, record: &Record, client: &Client) -> Option<Arc<Self>> {
        Some(Arc::new(Self {
            id,
            address: Arc::new(record.address.parse().ok()?),
            leaving: AtomicBool::new(record.leaving),
            has_failed: AtomicBool::new(false),
            watched: Mutex::default(),
            seed: number_of(&Digest::of(record.address.as_bytes())),
            client: client.clone(),
            door_id: ObjectId::from_bytes(parse_hex(&record.door)?),
            door: OnceCell::new(),
            gone: watch::Sender::default(),
        }))
    }

    pub(super) fn is_connected(&self) -> bool {
        self.door.initialized()
    }

    /// Once it [is connected](Self::is_connected), this does not wait.
    pub(super) async fn door(&self) -> Result<&Reference> {
        if let Some(door) = self.door.get() {
            return Ok(door);
        }
        let target = Target::new(Some(Address::clone(&self.address)), Place::Object(self.door_id));
        let found = self.door.get_or_try_init(|| async {
            self.client.lazily(target, Duration::ZERO).resolve().await
        });
        match tokio::time::timeout(CONNECT_TIME, self.while_there(Box::pin(found))).await {
            Ok(found) => found.map_err(|cause| self.unreachable().with_cause(cause)),
            Err(_) => Err(self.unreachable()),
        }
    }

    /// Calls one of the functions that members have for each other. Its failure counts as this host's own.
    pub(super) async fn ask<T, F: IntoFuture<Output = Result<T>>>(
        &self,
        call: impl FnOnce(&wit::Member) -> F,
    ) -> Result<T> {
        let stub = wit::Member::from_reference_unchecked(self.door().await?.clone());
        self.while_there(call(&stub).into_future()).await.map_err(|error| error.met_in_call(false))
    }

    /// A host that is paused or cut off does not hang up, but its lease ends.
    pub(super) async fn while_there<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut gone = self.gone.subscribe();
        if *gone.borrow() {
            return Err(self.unreachable());
        }
        tokio::select! {
            biased;
            outcome = work => outcome,
            _ = gone.changed() => Err(ErrorKind::UnknownOutcome
                .error(format!("the host at {} dropped out of the cluster during the call", self.address))
                .with_help("it may have run; repeat it only if that is safe, as with an idempotency key")),
        }
    }

    /// One that was leaving has finished its calls, and their replies are on their way.
    pub(super) fn depart(self: Arc<Self>) {
        if !self.is_leaving() {
            self.gone.send_replace(true);
            return;
        }
        tokio::spawn(async move {
            tokio::time::sleep(CONNECT_TIME).await;
            self.gone.send_replace(true);
        });
    }

    pub(super) fn is_gone(&self) -> bool {
        *self.gone.borrow()
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.leaving.load(SeqCst)
    }

    pub(super) fn unreachable(&self) -> Error {
        ErrorKind::Unreachable
            .error(format!("the call is for the host at {}, which does not answer", self.address))
            .with_help(
                "check that the hosts can reach each other at the addresses that they advertise",
            )
    }

    /// Rendezvous hashing: the member with the highest weight gets a thing, so a change of members
    /// moves only the things of those who came or went.
    fn weight(&self, thing: u64) -> (bool, u64) {
        let mixed = (self.seed ^ thing).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (!self.is_leaving(), (mixed ^ (mixed >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93))
    }
}

impl View {
    /// The member that should have `thing`.
    pub(super) fn preferred(&self, thing: u64) -> Option<&Arc<Member>> {
        self.members
            .values()
            .max_by_key(|member| member.weight(thing))
            .filter(|it| !it.is_leaving())
    }
}

impl Cluster {
    /// Every member, from the one that should have `thing` on. Those that are leaving come last.
    pub(super) fn ranked(&self, thing: u64) -> Vec<Arc<Member>> {
        let mut members: Vec<_> = self.view.read().members.values().cloned().collect();
        members.sort_by_key(|member| std::cmp::Reverse(member.weight(thing)));
        members
    }

    /// As [`ranked`](Self::ranked), without this host, or what was here before it.
    pub(super) fn others(&self, thing: u64) -> Vec<Arc<Member>> {
        let mut members = self.ranked(thing);
        members.retain(|member| Some(&*member.address) != self.address.get());
        members
    }
}

pub(super) fn number_of(digest: &Digest) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|at| digest.as_bytes()[at]))
}
