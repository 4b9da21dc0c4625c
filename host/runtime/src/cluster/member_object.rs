//! The object that members call. Its id is random and is written only in etcd, so whoever calls it
//! is a member, and is believed about who a forwarded call is from.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use farcall_client::{
    BoxFuture, Call, Caller, Client, Context, Object, Reference, Reply,
    hosting::{Connection, Hosted, Identity, Secured, prelude::*, state::Contents},
};
use farcall_wire::{
    Contract, ErrorKind, ObjectId, Result,
    protocol::{MAX_MESSAGE, reasons},
};
use futures_util::future::join_all;
use parking_lot::Mutex;

use super::{
    Cluster, Origin, Owner,
    forward::{FORWARD_HEADER, ForwardHeader, STAY, resolve_shared, tags, take_header},
};
use crate::{
    base::files::blocking,
    codebase::Verified,
    registry::record,
    service::{Facet, Service},
    state::{Selection, Shard},
    tenant::usage::SAVE_PERIOD,
};

#[allow(missing_docs, unreachable_pub, reason = "generated")]
pub(super) mod wit {
    farcall_client::bindgen!({ inline: "package farcall:cluster@0.1.0;
        interface member {
            record line { time: u64, level: string, from-guest: bool, text: string, help: option<string>, dropped: u64 }
            record log { lines: list<line>, until: u64, gap: bool }
            record figures { name: string, instances: u64, memory: u64, calls: u64, errors: u64, failing: bool,
                buckets: list<u64>, microseconds: u64, last-failure: option<tuple<u64, string, string>> }
            read-log: func(name: string, group: string, after: u64) -> log;
            read-figures: func(names: list<string>) -> list<figures>;
            catch-up: func(revision: u64);
            disconnected: func(connection: u64);
            describe: func(id: string) -> list<u8>;
            code: func(group: string, digest: string) -> option<list<u8>>;
            keep-code: func(group: string, code: list<u8>);
            deactivate: func(name: string, key: option<string>, force: bool);
            unpark-alarm: func(state: string, key: option<string>, name: string) -> bool;
            save-usage: func(group: option<string>);
            write-state: func(state: string, key: option<string>, bucket: option<string>,
                values: list<tuple<string, string, list<u8>>>, limit: u64, replace: bool);
        }" });
}

/// Grants that stay in memory for forwarded calls, which bring no reference that would hold them.
const KEPT_GRANTS: usize = 4096;
/// How long `status` and `logs` wait for another host.
const ANSWER_TIME: Duration = Duration::from_secs(2);

/// Stand-ins for callers' connections to other members: by the member's connection here, and then by
/// the caller's there and whether it showed a certificate.
type Connections = Arc<Mutex<HashMap<u64, HashMap<(u64, bool), Arc<Connection>>>>>;

struct MemberObject {
    functions: Reference,
    shared: Functions,
    grants: Mutex<HashMap<ObjectId, Reference>>,
    client: Client,
}

#[derive(Clone)]
struct Functions {
    cluster: Weak<Cluster>,
    connections: Connections,
}

pub(super) fn export(cluster: &Arc<Cluster>) -> Reference {
    let shared =
        Functions { cluster: Arc::downgrade(cluster), connections: Connections::default() };
    let functions = wit::Member::export(shared.clone()).into();
    let client = cluster.client.clone();
    Reference::export(MemberObject { functions, shared, grants: Mutex::default(), client })
}

impl MemberObject {
    async fn serve_forwarded(&self, header: String, mut call: Call) -> Result<Reply> {
        let mismatch = || {
            ErrorKind::TypeMismatch.error("the hosts of the cluster run versions that do not agree")
        };
        let header: ForwardHeader = serde_json::from_str(&header).map_err(|_| mismatch())?;
        let host = self.shared.cluster()?.host()?.client.clone();
        let target = match &header.target {
            Some(id) => self.find_or_activate(&host, object_id(id)?, header.is_grant),
            None => call.arguments.references.pop(),
        };
        let target = target.ok_or_else(mismatch)?;
        resolve_shared(&mut call.arguments.references, &header.tags, &host);
        call.set_caller(self.shared.caller(&header, call.caller())?);
        call.routing_mut().forwarded = true;
        let mut reply = target.call(call).await?;
        take_header(&mut reply.metadata);
        let mut tags = tags(&reply.result.references);
        // A resource that a grant returns is known only to the host that forwarded the call.
        if header.is_grant && returns_resources(&target).await {
            tags.insert(0, STAY);
        }
        if !tags.is_empty() {
            reply.metadata.insert(FORWARD_HEADER, tags);
        }
        Ok(reply)
    }

    fn find_or_activate(&self, host: &Client, id: ObjectId, is_grant: bool) -> Option<Reference> {
        let found = host.find_or_activate(id)?;
        if is_grant {
            let mut kept = self.grants.lock();
            let _released = (kept.len() >= KEPT_GRANTS).then(|| std::mem::take(&mut *kept));
            kept.entry(id).or_insert_with(|| found.clone());
        }
        Some(found)
    }
}

impl Object for MemberObject {
    fn contract(&self) -> Arc<Contract> {
        self.functions.local_object().expect("it was exported here").contract()
    }

    fn call(&self, mut call: Call) -> BoxFuture<'_, Result<Reply>> {
        let Some(header) = take_header(&mut call.metadata) else {
            return self.functions.call(call);
        };
        Box::pin(async {
            self.serve_forwarded(header, call).await.map_err(reasons::failed_at_owner)
        })
    }

    fn as_hosted(&self) -> Option<&dyn HostedObject> {
        Some(self)
    }
}

impl HostedObject for MemberObject {
    fn hosted(&self) -> Option<Hosted<'_>> {
        Some(Hosted {
            client: &self.client,
            lane: std::ptr::from_ref(self).addr(),
            message_limit: MAX_MESSAGE,
            takes_keys: true,
        })
    }
}

impl Functions {
    fn cluster(&self) -> Result<Arc<Cluster>> {
        self.cluster.upgrade().ok_or_else(|| ErrorKind::Unreachable.error("the host has shut down"))
    }

    fn caller(&self, header: &ForwardHeader, member: &Caller) -> Result<Caller> {
        let caller = match (&header.guest, &header.connection, member.connection()) {
            (Some((service, group)), ..) => Caller::guest(Arc::new(Identity {
                service: service.parse()?,
                group: group.clone(),
            })),
            (None, Some((id, peer)), Some(link)) => {
                Caller::remote(self.connection_for(link, *id, peer.as_deref(), &header.certificate))
            }
            (None, Some(_), None) => Caller::remote(Connection::new(None, None, None)),
            (None, None, _) => Caller::default(),
        };
        Ok(match &header.token {
            Some(digest) => caller.with_token_digest(digest.parse()?),
            None => caller,
        })
    }

    fn connection_for(
        &self,
        link: &Connection,
        id: u64,
        peer: Option<&str>,
        names: &[String],
    ) -> Arc<Connection> {
        let (mut connections, link_id) = (self.connections.lock(), link.id);
        let is_new = !connections.contains_key(&link_id);
        let connect = || {
            let tls =
                (!names.is_empty()).then(|| Secured { names: names.to_vec(), server_name: None });
            Connection::new(peer.and_then(|peer| peer.parse().ok()), None, tls)
        };
        let of_link = connections.entry(link_id).or_default();
        let connection = of_link.entry((id, names.is_empty())).or_insert_with(connect).clone();
        drop(connections);
        if is_new {
            let connections = self.connections.clone();
            link.on_close(move || {
                let left = connections.lock().remove(&link_id);
                left.iter().flat_map(HashMap::values).for_each(|connection| connection.close());
            });
        }
        connection
    }
}

impl wit::MemberServer for Functions {
    async fn catch_up(&self, revision: u64) -> Result<()> {
        self.cluster()?.catch_up(revision).await;
        Ok(())
    }

    async fn read_log(&self, name: String, group: String, after: u64) -> Result<wit::Log> {
        self.cluster()?.own_log(&name.parse()?, &group.parse()?, after).await
    }

    async fn read_figures(&self, names: Vec<String>) -> Result<Vec<wit::Figures>> {
        self.cluster()?.own_figures(names)
    }

    async fn disconnected(&self, connection: u64) -> Result<()> {
        let link = Context::current().caller().connection().map_or(0, |link| link.id);
        for anonymous in [false, true] {
            let key = (connection, anonymous);
            let left = self.connections.lock().get_mut(&link).and_then(|it| it.remove(&key));
            left.inspect(|connection| connection.close());
        }
        Ok(())
    }

    async fn describe(&self, id: String) -> Result<Vec<u8>> {
        let object = Reference::exported(object_id(&id)?);
        let object = object.ok_or_else(|| ErrorKind::NoSuchObject.error("the object is gone"))?;
        let mut bytes = Vec::new();
        object.contract().await.map_err(|error| error.met_in_call(false))?.write(&mut bytes);
        Ok(bytes)
    }

    async fn code(&self, group: String, digest: String) -> Result<Option<Vec<u8>>> {
        let found = self.cluster()?.host()?.code.get_local(&group, digest.parse()?).await?;
        Ok(found.map(|code| code.bytes().to_vec()))
    }

    async fn keep_code(&self, group: String, code: Vec<u8>) -> Result<()> {
        let code = blocking(|| Verified::from_component(code)).await?;
        self.cluster()?.host()?.code.keep(&group, &code).await
    }

    async fn deactivate(&self, name: String, key: Option<String>, force: bool) -> Result<()> {
        let service = self.cluster()?.registry()?.bindings.service(&name.parse()?).await?;
        service.deactivate(key.as_deref(), force).await
    }

    async fn save_usage(&self, group: Option<String>) -> Result<()> {
        let group = group.map(|group| group.parse()).transpose()?;
        self.cluster()?.host()?.state_meter.save_usage(group).await
    }

    async fn unpark_alarm(&self, state: String, key: Option<String>, name: String) -> Result<bool> {
        let origin = Origin { forwarded: true, nested: false };
        self.cluster()?.unpark_alarm(object_id(&state)?, key.as_deref(), &name, origin).await
    }

    async fn write_state(
        &self,
        state: String,
        key: Option<String>,
        bucket: Option<String>,
        values: Vec<(String, String, Vec<u8>)>,
        limit: u64,
        replace: bool,
    ) -> Result<()> {
        let (cluster, origin) = (self.cluster()?, Origin { forwarded: true, nested: false });
        let states = cluster.host()?.states.clone();
        let selection = Selection { states, state: object_id(&state)?, key: None, bucket };
        cluster.write_state(&selection, Contents { key, values }, limit, replace, origin).await
    }
}

impl Cluster {
    /// As [`Selection::write`], at the key's owner.
    pub(crate) async fn write_state(
        self: &Arc<Self>,
        selection: &Selection,
        contents: Contents,
        limit: u64,
        replace: bool,
        origin: Origin,
    ) -> Result<()> {
        let (contents, state) = (&contents, &selection.state.to_string());
        let (key, values) = (contents.key.as_deref(), &contents.values);
        let bucket = selection.bucket.as_deref();
        let attempt = |place| -> BoxFuture<'_, _> {
            Box::pin(async move {
                match place {
                    Owner::Here(_guard) => selection.write(contents.clone(), limit, replace).await,
                    Owner::There(member) => {
                        let write = |stub: &wit::Member| {
                            stub.write_state(state, key, bucket, values, limit, replace)
                        };
                        member.ask(write).await
                    }
                }
            })
        };
        self.at_owner(Shard::of(selection.state, key), origin, attempt).await
    }

    /// As [`States::unpark_alarm`](crate::state::States::unpark_alarm), at the key's owner.
    pub(crate) async fn unpark_alarm(
        self: &Arc<Self>,
        state: ObjectId,
        key: Option<&str>,
        name: &str,
        origin: Origin,
    ) -> Result<bool> {
        let (states, id) = (&self.host()?.states, &state.to_string());
        let attempt = |place| -> BoxFuture<'_, _> {
            Box::pin(async move {
                match place {
                    Owner::Here(_guard) => states.unpark_alarm(state, key, name).await,
                    Owner::There(member) => {
                        member.ask(|stub| stub.unpark_alarm(id, key, name)).await
                    }
                }
            })
        };
        self.at_owner(Shard::of(state, key), origin, attempt).await
    }

    /// The other hosts' answers, and the addresses of those that gave none in time.
    pub(super) async fn ask_all<T, F: IntoFuture<Output = Result<T>>>(
        &self,
        call: impl Fn(&wit::Member) -> F,
    ) -> (Vec<T>, Vec<String>) {
        let (others, mut answers, mut silent) = (self.others(0), Vec::new(), Vec::new());
        let asked = others.iter().map(|it| tokio::time::timeout(ANSWER_TIME, it.ask(&call)));
        for (member, answer) in others.iter().zip(join_all(asked).await) {
            match answer {
                Ok(Ok(answer)) => answers.push(answer),
                _ => silent.push(member.address.to_string()),
            }
        }
        (answers, silent)
    }

    /// Has the other hosts store their latest usage. One that does not is a few seconds behind.
    pub(crate) async fn save_usage(&self, group: Option<&str>) {
        let others = self.others(0);
        let asked = join_all(others.iter().map(|it| it.ask(|stub| stub.save_usage(group))));
        _ = tokio::time::timeout(SAVE_PERIOD, asked).await;
    }

    /// Has the other hosts stop their instances of the service too.
    pub(crate) async fn deactivate(
        &self,
        name: &str,
        key: Option<&str>,
        force: bool,
    ) -> Result<()> {
        let others = self.others(0);
        let asked = others.iter().map(|it| it.ask(|stub| stub.deactivate(name, key, force)));
        join_all(asked).await.into_iter().collect()
    }
}

async fn returns_resources(grant: &Reference) -> bool {
    let service = grant.resolve().await.ok().as_ref().and_then(Facet::innermost);
    service.as_ref().and_then(Service::owning).is_none_or(|service| service.returns_resources())
}

fn object_id(hex: &str) -> Result<ObjectId> {
    record::object_id(hex).map_err(|why| ErrorKind::NoSuchObject.error(why))
}
