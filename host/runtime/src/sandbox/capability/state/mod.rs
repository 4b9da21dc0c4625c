//! `state`, through wasi:keyvalue. Every use belongs to the call's transaction. What goes wrong with
//! that transaction stops the guest, so that it cannot carry on and commit half of its work.

mod atomics;
mod batch;

use std::{fmt, sync::Arc};

use bytes::Bytes;
use farcall_wire::Error;
use wasmtime::{
    StoreContextMut,
    component::{
        ComponentNamedList, ComponentType, Lift, Linker, LinkerInstance, Lower, Resource,
        ResourceTable, ResourceType,
    },
};

pub(crate) use self::batch::{link_paired_get_many, wants_paired_get_many};
use super::{HasCapabilities, Relay};
use crate::{
    policy::line,
    state,
    state::{PAGE, Transaction},
};

const DRAFT: &str = "0.2.0-draft";
const DRAFT_2: &str = "0.2.0-draft2";

/// One instance's open buckets. Each is small enough to count as an ordinary handle, which matters
/// to a guest that opens one in every call and leaves it to a garbage collector.
#[derive(Default)]
pub(super) struct Buckets {
    open: ResourceTable,
    /// The last numbered cursor that was given out, with its bucket and the name that it follows.
    cursor: Option<(u64, Arc<str>, String)>,
}

struct Bucket(Arc<str>);

/// A bucket, as the current call sees it.
struct View {
    transaction: Access,
    bucket: Arc<str>,
}

/// The call's transaction, which never leaves the host.
enum Access {
    Direct(Arc<Transaction>),
    Relayed(Arc<dyn Relay>),
}

/// The call's transaction has failed, and the call fails in the same way.
#[derive(Debug)]
pub(crate) struct StateFailure(pub Error);

#[derive(ComponentType, Lower)]
#[component(variant)]
enum StoreError {
    #[component(name = "no-such-store")]
    #[expect(dead_code, reason = "every name is a bucket")]
    NoSuchStore,
    #[component(name = "access-denied")]
    AccessDenied,
    #[component(name = "other")]
    Other(String),
}

#[derive(ComponentType, Lower)]
#[component(record)]
struct KeyResponse<Cursor> {
    keys: Vec<String>,
    cursor: Option<Cursor>,
}

/// The outer failure stops the guest; the inner one is its answer.
type Answer<T> = wasmtime::Result<Result<T, StoreError>>;

pub(super) fn provides(import_name: &str) -> bool {
    let parts = import_name.strip_prefix("wasi:keyvalue/").and_then(|rest| rest.split_once('@'));
    matches!(parts, Some(("store" | "atomics" | "batch", DRAFT | DRAFT_2)))
}

pub(super) fn link<T: HasCapabilities>(linker: &mut Linker<T>) -> wasmtime::Result<()> {
    for version in [DRAFT, DRAFT_2] {
        link_store(&mut interface(linker, "store", version)?)?;
        batch::link(&mut interface(linker, "batch", version)?)?;
    }
    interface(linker, "store", DRAFT)?.func_wrap_async(
        "[method]bucket.list-keys",
        |store, (bucket, cursor)| {
            Box::new(async move { Ok((list_by_number(store, bucket, cursor).await?,)) })
        },
    )?;
    let list = |view: View, (_, cursor): (_, Option<String>)| async move {
        let keys = view.names(cursor.as_deref(), PAGE).await?;
        Ok(Ok(KeyResponse { cursor: keys.get(PAGE - 1).cloned(), keys }))
    };
    define(&mut interface(linker, "store", DRAFT_2)?, "[method]bucket.list-keys", list)?;
    atomics::link(linker)
}

fn link_store<T: HasCapabilities>(place: &mut LinkerInstance<'_, T>) -> wasmtime::Result<()> {
    place.resource("bucket", ResourceType::host::<Bucket>(), |mut store, slot| {
        store.data_mut().capabilities().buckets.open.delete(Resource::<Bucket>::new_own(slot))?;
        Ok(())
    })?;
    place
        .func_wrap("open", |mut store, (name,): (String,)| Ok((open(store.data_mut(), &name)?,)))?;
    define(place, "[method]bucket.get", |view, (_, key): (_, String)| async move {
        Ok(Ok(view.get(&key).await?))
    })?;
    define(place, "[method]bucket.exists", |view, (_, key): (_, String)| async move {
        Ok(Ok(view.read(&key).await?.is_some()))
    })?;
    define(place, "[method]bucket.set", |view, (_, key, value): (_, String, _)| async move {
        Ok(Ok(view.set(&key, Some(value)).await?))
    })?;
    define(place, "[method]bucket.delete", |view, (_, key): (_, String)| async move {
        Ok(Ok(view.set(&key, None).await?))
    })
}

fn open(data: &mut impl HasCapabilities, name: &str) -> Answer<Resource<Bucket>> {
    let capabilities = data.capabilities();
    if !capabilities.log.policy().allows_state() {
        capabilities.log.refuse("durable state (wasi:keyvalue)", &line::help(&line::state()));
        return Ok(Err(StoreError::AccessDenied));
    }
    let name = state::bucket(name).map_err(StateFailure)?;
    Ok(Ok(capabilities.buckets.open.push(Bucket(name.into()))?))
}

/// The cursor counts names. The newest one stands for a name instead, so that a guest that lists
/// and removes page by page misses none.
async fn list_by_number<T: HasCapabilities>(
    mut store: StoreContextMut<'_, T>,
    bucket: Resource<Bucket>,
    cursor: Option<u64>,
) -> Answer<KeyResponse<u64>> {
    let view = View::of(store.data_mut(), &bucket)?;
    let start = cursor.unwrap_or(0);
    let (mut to_skip, mut after) = match store.data_mut().capabilities().buckets.cursor.take() {
        Some((number, bucket, name)) if number == start && bucket == view.bucket => (0, Some(name)),
        _ => (start, None),
    };
    while to_skip > 0 {
        let mut skipped = view.names(after.as_deref(), to_skip.min(PAGE as u64) as usize).await?;
        to_skip -= skipped.len() as u64;
        after = skipped.pop();
        if after.is_none() {
            return Ok(Ok(KeyResponse { keys: Vec::new(), cursor: None }));
        }
    }
    let keys = view.names(after.as_deref(), PAGE).await?;
    let next = keys.get(PAGE - 1).map(|last| (start + PAGE as u64, view.bucket, last.clone()));
    let cursor = next.as_ref().map(|(number, ..)| *number);
    store.data_mut().capabilities().buckets.cursor = next;
    Ok(Ok(KeyResponse { keys, cursor }))
}

impl View {
    fn of(data: &mut impl HasCapabilities, bucket: &Resource<Bucket>) -> wasmtime::Result<Self> {
        let bucket = data.capabilities().buckets.open.get(bucket)?.0.clone();
        Self::named(data, bucket)
    }

    fn named(data: &impl HasCapabilities, bucket: Arc<str>) -> wasmtime::Result<Self> {
        let transaction = match (data.transaction(), data.relay()) {
            (Some(transaction), _) => Access::Direct(transaction),
            (None, Some(relay)) => Access::Relayed(relay.clone()),
            (None, None) => wasmtime::bail!("state was used outside any call"),
        };
        Ok(Self { transaction, bucket })
    }

    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StateFailure> {
        Ok(self.read(key).await?.map(Vec::from))
    }

    async fn read(&self, key: &str) -> Result<Option<Bytes>, StateFailure> {
        // A batch may find every key in memory, and must still be stopped when its time is up.
        tokio::task::coop::consume_budget().await;
        let value = match &self.transaction {
            Access::Direct(transaction) => transaction.get(&self.bucket, key).await,
            Access::Relayed(relay) => relay.get(&self.bucket, key).await,
        };
        value.map_err(StateFailure)
    }

    async fn set(&self, key: &str, value: Option<Vec<u8>>) -> Result<(), StateFailure> {
        tokio::task::coop::consume_budget().await;
        let value = value.map(Bytes::from);
        let written = match &self.transaction {
            Access::Direct(transaction) => transaction.set(&self.bucket, key, value).await,
            Access::Relayed(relay) => relay.set(&self.bucket, key, value).await,
        };
        written.map_err(StateFailure)
    }

    async fn names(&self, after: Option<&str>, limit: usize) -> Result<Vec<String>, StateFailure> {
        let names = match &self.transaction {
            Access::Direct(transaction) => transaction.names(&self.bucket, after, limit).await,
            Access::Relayed(relay) => relay.names(&self.bucket, after, limit).await,
        };
        names.map_err(StateFailure)
    }
}

impl fmt::Display for StateFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for StateFailure {}

/// The parameters of a function whose first is a bucket.
trait OnBucket: ComponentNamedList + Lift + 'static {
    fn bucket(&self) -> &Resource<Bucket>;
}

impl<A: Lift + 'static> OnBucket for (Resource<Bucket>, A) {
    fn bucket(&self) -> &Resource<Bucket> {
        &self.0
    }
}

impl<A: Lift + 'static, B: Lift + 'static> OnBucket for (Resource<Bucket>, A, B) {
    fn bucket(&self) -> &Resource<Bucket> {
        &self.0
    }
}

/// Defines a function that needs nothing but its bucket.
fn define<T: HasCapabilities, Params: OnBucket, Value: Lower + 'static, Work>(
    place: &mut LinkerInstance<'_, T>,
    name: &str,
    serve: fn(View, Params) -> Work,
) -> wasmtime::Result<()>
where
    Work: Future<Output = Answer<Value>> + Send + 'static,
{
    place.func_wrap_async(name, move |mut store, params: Params| {
        let work = View::of(store.data_mut(), params.bucket()).map(|view| serve(view, params));
        Box::new(async move { Ok((work?.await?,)) })
    })
}

fn interface<'a, T>(
    linker: &'a mut Linker<T>,
    name: &str,
    version: &str,
) -> wasmtime::Result<LinkerInstance<'a, T>> {
    linker.instance(&format!("wasi:keyvalue/{name}@{version}"))
}
