//! A call and its reply, as every object and interceptor sees them.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use farcall_wire::{
    Address, Error, ErrorKind, Result, Signature,
    protocol::{Budget, MAX_MESSAGE},
    text::Size,
};

use crate::{Caller, Client, Context, Reference, reference::Promise};

/// One call.
#[derive(Clone)]
#[non_exhaustive]
pub struct Call {
    /// The function.
    pub signature: Signature,
    /// The arguments, one after another.
    pub arguments: Payload,
    /// When the caller stops waiting.
    pub deadline: Option<Instant>,
    /// Travels beside the arguments.
    pub metadata: Metadata,
    /// The caller does not wait for the call to run, and learns nothing of it.
    pub one_way: bool,
    /// Makes a repeat of the call get the first one's reply, and not run. Only services take one.
    pub idempotency_key: Option<String>,
    pub(crate) caller: Caller,
    pub(crate) routing: Routing,
    pub(crate) promise: Option<Arc<Promise>>,
}

impl Call {
    /// A call of `signature`. Made while a native object serves a call, it joins that call's chain.
    #[inline]
    pub fn new(signature: Signature, arguments: Payload) -> Self {
        Self::in_chain(signature, arguments, Context::current_chain())
    }

    #[inline(always)]
    pub(crate) fn in_chain(signature: Signature, arguments: Payload, chain: Vec<u64>) -> Self {
        Self {
            signature,
            arguments,
            deadline: None,
            metadata: Metadata::default(),
            one_way: false,
            idempotency_key: None,
            caller: Caller::default(),
            routing: Routing {
                chain,
                key: None,
                result_limit: MAX_MESSAGE,
                result_budget: None,
                intercepted_by: None,
                forwarded: false,
            },
            promise: None,
        }
    }

    /// Who is calling, as far as the receiving side knows it. A program can read this:
    ///
    /// ```
    /// fn is_remote(call: &farcall_client::Call) -> bool {
    ///     call.caller().address().is_some()
    /// }
    /// ```
    ///
    /// The documented API has no way to change it:
    ///
    /// ```compile_fail,E0616
    /// fn forge(call: &mut farcall_client::Call, other: farcall_client::Caller) {
    ///     call.caller = other;
    /// }
    /// ```
    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    /// Sets the deadline to `timeout` from now.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.deadline = Instant::now().checked_add(timeout);
    }

    pub(crate) fn deadline_passed(signature: &Signature) -> Error {
        ErrorKind::Deadline
            .error(format!("`{signature}` did not answer before the deadline"))
            .with_help("it may still run; allow more time if it should take this long")
    }
}

/// The parts of a [`Call`] that only hosts and connections set.
#[derive(Clone)]
pub struct Routing {
    /// A mark for each instance that is waiting for the call.
    pub chain: Vec<u64>,
    /// The key of the object that is meant, for a `per-key` service.
    pub key: Option<String>,
    /// The most bytes of result that the caller takes.
    pub result_limit: usize,
    /// What a result that comes over a connection is charged to, besides that connection.
    pub result_budget: Option<Budget>,
    /// The client whose incoming interceptors the call has yet to pass.
    pub intercepted_by: Option<Client>,
    /// Whether another host of the cluster passed the call on, after its own interceptors saw it.
    pub forwarded: bool,
}

/// What a host does with a [`Call`].
#[easy_ext::ext(CallExt)]
pub impl Call {
    /// The parts of the call that programs do not see.
    fn routing(&self) -> &Routing {
        &self.routing
    }

    /// As [`routing`](Self::routing), to change them.
    fn routing_mut(&mut self) -> &mut Routing {
        &mut self.routing
    }

    /// Says who is calling. Every access check believes this, so set only what has been verified.
    fn set_caller(&mut self, caller: Caller) {
        self.caller = caller;
    }

    /// The refusal of arguments of `size` by an object that takes `limit`.
    fn too_large(size: usize, limit: usize) -> Error {
        ErrorKind::Limit
            .error(format!(
                "the arguments are {}, and the object takes at most {}",
                Size(size as u64),
                Size(limit as u64)
            ))
            .with_help(
                "send less at once, or raise `message` under [limits] in the service's policy",
            )
    }
}

/// No door charges a result up to this size.
const UNCHARGED: usize = 512;

/// What a call returned.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Reply {
    /// The result, which is empty for a function that has none.
    pub result: Payload,
    /// Travels beside the result.
    pub metadata: Metadata,
    /// The owner that this host passed the call on to, which the caller is told of.
    pub(crate) owner: Option<Arc<Address>>,
    /// The owner that the peer named. It is never passed on, because tokens are sent to it.
    pub(crate) hint: Option<Box<Address>>,
    /// The budget of the service's group, which a large result is charged to until it has been read.
    pub(crate) group_budget: Option<Budget>,
}

/// What a host does with a [`Reply`].
#[easy_ext::ext(ReplyExt)]
pub impl Reply {
    /// The member of the cluster that the call was passed on to, which the caller is told of.
    fn owner_mut(&mut self) -> &mut Option<Arc<Address>> {
        &mut self.owner
    }

    /// The budget of the service's group, which a large result is charged to until it has been read.
    fn group_budget_mut(&mut self) -> &mut Option<Budget> {
        &mut self.group_budget
    }

    /// Has a result that is large enough to be charged count against `budget`.
    fn charge_to(&mut self, budget: &Budget) {
        if self.result.bytes.len() > UNCHARGED {
            self.group_budget = Some(budget.clone());
        }
    }
}

impl From<Payload> for Reply {
    fn from(result: Payload) -> Self {
        Self { result, ..Self::default() }
    }
}

/// Encoded values, and the references that the handles in them point into.
#[derive(Clone, Debug, Default)]
pub struct Payload {
    /// The values.
    pub bytes: Bytes,
    /// A handle is an index into this list.
    pub references: Vec<Reference>,
}

impl Payload {
    /// The reference that the handle `index` stands for.
    pub fn reference(&self, index: usize) -> Result<&Reference> {
        self.references
            .get(index)
            .ok_or_else(|| ErrorKind::NoSuchObject.error("the handle stands for no reference"))
    }

    /// A payload of one handle and nothing else.
    pub(crate) fn of(reference: Reference) -> Self {
        Self { bytes: Bytes::from_static(&[0]), references: vec![reference] }
    }
}

/// The key of metadata under which a host names the group whose guest is calling through one of that
/// group's `links`. Whoever only passes a call on drops it, so no other caller can have it delivered.
pub const CALLER_GROUP: &str = "farcall-group";

/// Keys and values that travel with a call or a reply: at most 128, and 64 KiB in all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Metadata(pub(crate) Vec<(String, String)>);

impl Metadata {
    /// The value for `key`. Keys are compared exactly.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.iter().find(|(own, _)| *own == key).map(|(_, value)| value)
    }

    /// Sets `key`, in place of any value that it had.
    pub fn insert(&mut self, key: impl Into<String>, value: impl Into<String>) {
        let (key, value) = (key.into(), value.into());
        match self.0.iter_mut().find(|(own, _)| *own == key) {
            Some((_, old)) => *old = value,
            None => self.0.push((key, value)),
        }
    }

    /// The entries, in the order they were set.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(key, value)| (key.as_str(), value.as_str()))
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<K: Into<String>, V: Into<String>> FromIterator<(K, V)> for Metadata {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let mut metadata = Self::default();
        entries.into_iter().for_each(|(key, value)| metadata.insert(key, value));
        metadata
    }
}
