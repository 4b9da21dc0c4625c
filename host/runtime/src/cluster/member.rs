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
use farcall_wire::{Address, Digest, Error, ErrorKind, ObjectId, Place, Result, Target};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{OnceCell, watch};

use super::{Cluster, View, member_object::wit};
use crate::registry::record;

pub(super) const HOSTS: &str = "host/";
const CONNECT_TIME: Duration = Duration::from_secs(3);

/// What a member says of itself in etcd.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) address: String,
    /// The id of the member's object. Only members can read it, so a call to it proves that its caller
    /// is one.
    #[serde(rename = "door")]
    pub(super) object: String,
    pub(super) leaving: bool,
}

pub(crate) struct Member {
    pub(super) id: u64,
    pub(super) address: Arc<Address>,
    pub(super) leaving: AtomicBool,
    /// Whether dialling the member has failed. That means nothing once it [is
    /// connected](Self::is_connected).
    pub(super) has_failed: AtomicBool,
    /// The callers' connections to this host whose end the member is to be told of.
    pub(super) watched: Mutex<HashSet<u64>>,
    /// A hash of the member's address, so that a host which restarts is given the same shards again.
    seed: u64,
    client: Client,
    object_id: ObjectId,
    object: OnceCell<Reference>,
    gone: watch::Sender<bool>,
}

impl Record {
    pub(super) fn key(lease: u64) -> String {
        format!("{HOSTS}{lease}")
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
            seed: hash_of(&Digest::of(record.address.as_bytes())),
            client: client.clone(),
            object_id: record::object_id(&record.object).ok()?,
            object: OnceCell::new(),
            gone: watch::Sender::default(),
        }))
    }

    pub(super) fn is_connected(&self) -> bool {
        self.object.initialized()
    }

    /// Returns the member's object. Once the member [is connected](Self::is_connected), this does not
    /// wait.
    pub(super) async fn object(&self) -> Result<&Reference> {
        if let Some(object) = self.object.get() {
            return Ok(object);
        }
        let target =
            Target::new(Some(Address::clone(&self.address)), Place::Object(self.object_id));
        let found = self.object.get_or_try_init(|| async {
            self.client.lazily(target, Duration::ZERO).resolve().await
        });
        match tokio::time::timeout(CONNECT_TIME, self.unless_gone(Box::pin(found))).await {
            Ok(found) => found.map_err(|cause| self.unreachable().with_cause(cause)),
            Err(_) => Err(self.unreachable()),
        }
    }

    /// Calls one of the functions that members have for each other. Its failure counts as this host's own.
    pub(super) async fn ask<T, F: IntoFuture<Output = Result<T>>>(
        &self,
        call: impl FnOnce(&wit::Member) -> F,
    ) -> Result<T> {
        let stub = wit::Member::from_reference_unchecked(self.object().await?.clone());
        self.unless_gone(call(&stub).into_future()).await.map_err(|error| error.met_in_call(false))
    }

    /// Runs `work` until the member's lease ends, since a host that is paused or cut off does not hang
    /// up.
    pub(super) async fn unless_gone<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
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

    /// Marks the member as gone. One that left in order gets a delay, since its last replies are on
    /// their way.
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

    /// Rendezvous hashing: the member with the highest weight for `hash` gets that shard or code, so a
    /// change of members moves only what belongs to those who joined or left.
    fn weight(&self, hash: u64) -> (bool, u64) {
        let mixed = (self.seed ^ hash).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (!self.is_leaving(), (mixed ^ (mixed >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93))
    }
}

impl View {
    /// The member that should have `hash`.
    pub(super) fn preferred(&self, hash: u64) -> Option<&Arc<Member>> {
        self.members.values().max_by_key(|member| member.weight(hash)).filter(|it| !it.is_leaving())
    }
}

impl Cluster {
    /// Every member, from the one that should have `hash` on. Those that are leaving come last.
    pub(super) fn ranked(&self, hash: u64) -> Vec<Arc<Member>> {
        let mut members: Vec<_> = self.view.read().members.values().cloned().collect();
        members.sort_by_key(|member| std::cmp::Reverse(member.weight(hash)));
        members
    }

    /// As [`ranked`](Self::ranked), without this host or an earlier member at its address.
    pub(super) fn others(&self, hash: u64) -> Vec<Arc<Member>> {
        let mut members = self.ranked(hash);
        members.retain(|member| Some(&*member.address) != self.address.get());
        members
    }
}

pub(super) fn hash_of(digest: &Digest) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|at| digest.as_bytes()[at]))
}
