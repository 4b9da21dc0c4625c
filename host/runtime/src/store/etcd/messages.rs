//! The requests of etcd's v3 API that a host uses, by the field numbers of its `rpc.proto`
//! and `kv.proto`. They are declared by hand because `etcd-client` needs `protoc`, and because
//! fencing must know whether a failed request was sent.

use bytes::Bytes;
use prost::{Message, Oneof};

/// A request, with its method and what answers it.
pub(super) trait Request: Message {
    const PATH: &str;
    type Response: Message + Default;
}

macro_rules! methods {
    ($($request:ty => $response:ty, $path:literal;)*) => {$(
        impl Request for $request {
            const PATH: &str = concat!("/etcdserverpb.", $path);
            type Response = $response;
        }
    )*};
}

methods! {
    Range => RangeResponse, "KV/Range";
    Txn => TxnResponse, "KV/Txn";
    Watch => WatchResponse, "Watch/Watch";
    Grant => LeaseResponse, "Lease/LeaseGrant";
    KeepAlive => LeaseResponse, "Lease/LeaseKeepAlive";
    Revoke => (), "Lease/LeaseRevoke";
    Status => StatusResponse, "Maintenance/Status";
    Authenticate => AuthenticateResponse, "Auth/Authenticate";
}

#[derive(Clone, Copy, Message)]
pub(super) struct Header {
    #[prost(uint64, tag = "3")]
    pub revision: u64,
    #[prost(uint64, tag = "4")]
    pub raft_term: u64,
}

#[derive(Clone, Message)]
pub(super) struct KeyValue {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(uint64, tag = "2")]
    pub create_revision: u64,
    #[prost(uint64, tag = "3")]
    pub mod_revision: u64,
    #[prost(bytes = "bytes", tag = "5")]
    pub value: Bytes,
}

#[derive(Clone, Message)]
pub(super) struct Range {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub range_end: Vec<u8>,
    #[prost(uint64, tag = "3")]
    pub limit: u64,
    #[prost(uint64, tag = "4")]
    pub revision: u64,
    #[prost(bool, tag = "8")]
    pub keys_only: bool,
}

#[derive(Clone, Message)]
pub(super) struct RangeResponse {
    #[prost(message, required, tag = "1")]
    pub header: Header,
    #[prost(message, repeated, tag = "2")]
    pub kvs: Vec<KeyValue>,
    #[prost(bool, tag = "3")]
    pub more: bool,
    /// The keys in the whole range.
    #[prost(uint64, tag = "4")]
    pub count: u64,
}

#[derive(Clone, Message)]
pub(super) struct Put {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes = "bytes", tag = "2")]
    pub value: Bytes,
    #[prost(uint64, tag = "3")]
    pub lease: u64,
}

#[derive(Clone, Message)]
pub(super) struct Delete {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
}

#[derive(Clone, Message)]
pub(super) struct Operation {
    #[prost(oneof = "Action", tags = "1, 2, 3, 4")]
    action: Option<Action>,
}

#[derive(Clone, Oneof)]
enum Action {
    #[prost(message, tag = "1")]
    Range(Range),
    #[prost(message, tag = "2")]
    Put(Put),
    #[prost(message, tag = "3")]
    Delete(Delete),
    #[prost(message, tag = "4")]
    Txn(Txn),
}

impl Operation {
    pub fn get(key: Vec<u8>) -> Self {
        Self { action: Some(Action::Range(Range { key, ..Range::default() })) }
    }

    /// A `lease` of 0 means no lease.
    pub fn put(key: Vec<u8>, value: impl Into<Bytes>, lease: u64) -> Self {
        Self { action: Some(Action::Put(Put { key, value: value.into(), lease })) }
    }

    pub fn delete(key: Vec<u8>) -> Self {
        Self { action: Some(Action::Delete(Delete { key })) }
    }

    pub fn all(success: Vec<Self>) -> Self {
        Self { action: Some(Action::Txn(Txn { success, ..Txn::default() })) }
    }
}

/// A test for equality. A key that is not there has revisions of 0.
#[derive(Clone, Message)]
pub(super) struct Compare {
    #[prost(int32, tag = "2")]
    target: i32,
    #[prost(bytes = "vec", tag = "3")]
    key: Vec<u8>,
    #[prost(uint64, optional, tag = "5")]
    create_revision: Option<u64>,
    #[prost(uint64, optional, tag = "6")]
    mod_revision: Option<u64>,
}

impl Compare {
    pub fn created_at(key: Vec<u8>, revision: u64) -> Self {
        Self { target: 1, key, create_revision: Some(revision), mod_revision: None }
    }

    pub fn written_at(key: Vec<u8>, revision: u64) -> Self {
        Self { target: 2, key, create_revision: None, mod_revision: Some(revision) }
    }
}

#[derive(Clone, Message)]
pub(super) struct Txn {
    #[prost(message, repeated, tag = "1")]
    pub compare: Vec<Compare>,
    #[prost(message, repeated, tag = "2")]
    pub success: Vec<Operation>,
    #[prost(message, repeated, tag = "3")]
    pub failure: Vec<Operation>,
}

#[derive(Clone, Message)]
pub(super) struct TxnResponse {
    #[prost(message, required, tag = "1")]
    pub header: Header,
    #[prost(bool, tag = "2")]
    pub succeeded: bool,
    #[prost(message, repeated, tag = "3")]
    responses: Vec<Response>,
}

#[derive(Clone, Message)]
struct Response {
    #[prost(message, optional, tag = "1")]
    range: Option<RangeResponse>,
}

impl TxnResponse {
    /// What the operation at `index`, a [`get`](Operation::get), found.
    pub fn found(&self, index: usize) -> Option<&KeyValue> {
        self.responses.get(index)?.range.as_ref()?.kvs.first()
    }
}

#[derive(Clone, Message)]
pub(super) struct Watch {
    #[prost(message, required, tag = "1")]
    pub create: WatchCreate,
}

#[derive(Clone, Message)]
pub(super) struct WatchCreate {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub range_end: Vec<u8>,
    #[prost(uint64, tag = "3")]
    pub start_revision: u64,
}

#[derive(Clone, Message)]
pub(super) struct WatchResponse {
    #[prost(bool, tag = "4")]
    pub canceled: bool,
    #[prost(uint64, tag = "5")]
    pub compact_revision: u64,
    #[prost(string, tag = "6")]
    pub cancel_reason: String,
    #[prost(message, repeated, tag = "11")]
    pub events: Vec<Event>,
}

#[derive(Clone, Message)]
pub(super) struct Event {
    #[prost(bool, tag = "1")]
    pub is_delete: bool,
    #[prost(message, required, tag = "2")]
    pub kv: KeyValue,
}

#[derive(Clone, Message)]
pub(super) struct Grant {
    #[prost(int64, tag = "1")]
    pub seconds: i64,
}

#[derive(Clone, Message)]
pub(super) struct KeepAlive {
    #[prost(uint64, tag = "1")]
    pub id: u64,
}

#[derive(Clone, Message)]
pub(super) struct Revoke {
    #[prost(uint64, tag = "1")]
    pub id: u64,
}

#[derive(Clone, Message)]
pub(super) struct LeaseResponse {
    #[prost(message, required, tag = "1")]
    pub header: Header,
    #[prost(uint64, tag = "2")]
    pub id: u64,
    /// The time to live, which is not positive if the lease has ended.
    #[prost(int64, tag = "3")]
    pub seconds: i64,
}

#[derive(Clone, Message)]
#[prost(skip_debug)]
pub(super) struct Authenticate {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub password: String,
}

#[derive(Clone, Message)]
#[prost(skip_debug)]
pub(super) struct AuthenticateResponse {
    #[prost(string, tag = "2")]
    pub token: String,
}

#[derive(Clone, Message)]
pub(super) struct Status {}

#[derive(Clone, Message)]
pub(super) struct StatusResponse {
    /// Its alarms are among these.
    #[prost(string, repeated, tag = "8")]
    pub errors: Vec<String>,
}
