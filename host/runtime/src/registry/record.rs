//! Bindings and descriptors as they are stored. This is part of the data folder's format.
//!
//! | key | value |
//! |---|---|
//! | `binding/NAME` | `{"service": ID}` or `{"reference": URL}` |
//! | `descriptor/ID` | a [`Descriptor`] |
//! | `previous/ID` | the one before its last rebind |
//! | `restart/NAME` | nothing; the service starts with the host |
//! | `timed/NAME` | a [`Timed`], if the service has alarms or schedules |
//! | `kept/NAME\0GROUP` | the id of the state that an unbound service left |
//! | `domain/DOMAIN` | the name of the app that is served there; see `domains.rs` |
//! | `declared/NAME` | what the config file last said of the service; see `declared.rs` |

use std::{collections::BTreeMap, fmt::Display, time::Duration};

use farcall_wire::{Error, ErrorKind, Name, ObjectId, Result, Target, text::parse_hex};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    base::GroupName,
    codebase::Codebase,
    policy::Policy,
    service::Spec,
    store::{Entry, Revision, Store, Write},
    tenant::{access::Callers, groups::members},
};

pub(crate) const BINDINGS: &str = "binding/";
const DESCRIPTORS: &str = "descriptor/";
const PREVIOUS: &str = "previous/";
const RESTART: &str = "restart/";
pub(super) const TIMED: &str = "timed/";
const KEPT: &str = "kept/";

pub(super) type Unreadable = Box<dyn std::error::Error>;

pub(crate) enum Stored {
    Service(ObjectId, Box<Spec>),
    Reference(Target),
}

/// State that outlasted its service.
pub(crate) struct Kept {
    pub(crate) group: GroupName,
    pub(crate) state: ObjectId,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Binding {
    Service(String),
    Reference(String),
}

#[derive(Serialize, Deserialize)]
struct Descriptor {
    name: String,
    group: String,
    codebase: Vec<String>,
    digest: String,
    /// The policy, as TOML. It says where secrets are, never what they are.
    policy: String,
    settings: BTreeMap<String, String>,
    mode: String,
    instances: Option<usize>,
    idle: Option<Duration>,
    restart: bool,
    state: String,
    wit: Option<String>,
    linked: BTreeMap<String, String>,
    interfaces: Vec<String>,
    #[serde(default)]
    callers: Option<Vec<String>>,
    #[serde(default)]
    unbound_from: Option<String>,
    #[serde(default)]
    doors: BTreeMap<String, String>,
    #[serde(default)]
    has_handler: bool,
    #[serde(default)]
    schedules: Vec<String>,
}

/// All that a host must know of a sleeping service to wake it on time.
#[derive(Serialize, Deserialize)]
pub(super) struct Timed {
    #[serde(serialize_with = "write_id", deserialize_with = "read_id")]
    pub(super) state: ObjectId,
    pub(super) has_alarms: bool,
    pub(super) schedules: Vec<String>,
}

impl Timed {
    /// `None` if nothing but a call wakes the service.
    pub(super) fn of(spec: &Spec) -> Option<Self> {
        let timed = Self {
            state: spec.state,
            has_alarms: spec.has_alarms(),
            schedules: spec.schedules.clone(),
        };
        (timed.has_alarms || (!timed.schedules.is_empty() && spec.unbound_from.is_none()))
            .then_some(timed)
    }

    pub(super) fn decode(json: &[u8]) -> Result<Self> {
        serde_json::from_slice(json).map_err(|why| unreadable("binding", why))
    }
}

pub(super) fn timed_name(key: &[u8]) -> Result<Name> {
    String::from_utf8_lossy(&key[TIMED.len()..]).parse()
}

pub(super) async fn all_timed(store: &dyn Store) -> Result<BTreeMap<Name, Timed>> {
    let rows = store.range(TIMED.as_bytes(), None, usize::MAX).await?;
    rows.iter().map(|row| Ok((timed_name(&row.key)?, Timed::decode(&row.value)?))).collect()
}

fn write_id<S: serde::Serializer>(id: &ObjectId, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(id)
}

fn read_id<'de, D: serde::Deserializer<'de>>(json: D) -> Result<ObjectId, D::Error> {
    object_id(&String::deserialize(json)?).map_err(serde::de::Error::custom)
}

pub(super) fn of_service(id: ObjectId, spec: &Spec) -> Vec<Write> {
    let [restart, timed] = [RESTART, TIMED].map(|prefix| format!("{prefix}{}", spec.name));
    vec![
        Timed::of(spec).map_or_else(|| Write::delete(timed.clone()), |it| put(timed.clone(), &it)),
        put(format!("{DESCRIPTORS}{id}"), &Descriptor::of(spec)),
        put(format!("{BINDINGS}{}", spec.name), &Binding::Service(id.to_string())),
        members::join(&spec.group, &spec.name, spec.state),
        if spec.restart { put(restart, &()) } else { Write::delete(restart) },
    ]
}

pub(super) fn of_previous(id: ObjectId, spec: &Spec) -> Write {
    put(format!("{PREVIOUS}{id}"), &Descriptor::of(spec))
}

pub(super) fn of_reference(name: &Name, url: &Target) -> Write {
    put(format!("{BINDINGS}{name}"), &Binding::Reference(url.to_string()))
}

pub(super) fn free(name: &Name) -> Write {
    Write::delete(format!("{BINDINGS}{name}"))
}

pub(super) fn forget(id: ObjectId, name: &Name) -> [Write; 4] {
    [
        format!("{DESCRIPTORS}{id}"),
        format!("{PREVIOUS}{id}"),
        format!("{RESTART}{name}"),
        format!("{TIMED}{name}"),
    ]
    .map(Write::delete)
}

pub(super) fn keep(name: &Name, kept: &Kept) -> Write {
    put(format!("{KEPT}{name}\0{}", kept.group), &kept.state.to_string())
}

pub(super) fn unkeep(name: &Name, group: &str) -> Write {
    Write::delete(format!("{KEPT}{name}\0{group}"))
}

pub(crate) async fn read(store: &dyn Store, name: &Name) -> Result<Option<Stored>> {
    let Some(binding) = store.get(format!("{BINDINGS}{name}").as_bytes()).await? else {
        return Ok(None);
    };
    let id = match parse(&binding, Ok)? {
        Binding::Reference(url) => return Ok(Some(Stored::Reference(url.parse()?))),
        Binding::Service(id) => parse(&binding, |_: Binding| Ok(object_id(&id)?))?,
    };
    // It is missing if the name was unbound between the two reads.
    Ok(spec_at(store, DESCRIPTORS, id).await?.map(|spec| Stored::Service(id, Box::new(spec))))
}

pub(super) async fn spec_of(store: &dyn Store, id: ObjectId) -> Result<Option<Spec>> {
    spec_at(store, DESCRIPTORS, id).await
}

/// Whether the two would be stored alike.
pub(super) fn is_same(one: &Spec, other: &Spec) -> bool {
    to_json(&Descriptor::of(one)) == to_json(&Descriptor::of(other))
}

pub(crate) async fn previous(store: &dyn Store, id: ObjectId) -> Result<Option<Spec>> {
    spec_at(store, PREVIOUS, id).await
}

pub(crate) async fn kept(store: &dyn Store, name: &Name) -> Result<Vec<Kept>> {
    let prefix = format!("{KEPT}{name}\0");
    let rows = store.range(prefix.as_bytes(), None, usize::MAX).await?;
    let read = |row: &Entry| {
        let group = rest(row, &prefix).parse()?;
        Ok(Kept { group, state: parse(row, |id: String| Ok(object_id(&id)?))? })
    };
    rows.iter().map(read).collect()
}

/// Up to `limit` of the bound names that begin with `start`, from the first after `after`.
pub(crate) async fn names(
    store: &dyn Store,
    start: &str,
    after: Option<&Name>,
    limit: usize,
) -> Result<Vec<Name>> {
    let after = after.map(|after| format!("{BINDINGS}{after}"));
    let rows = store
        .range(format!("{BINDINGS}{start}").as_bytes(), after.as_ref().map(String::as_bytes), limit)
        .await?;
    rows.iter().map(|row| rest(row, BINDINGS).parse()).collect()
}

pub(super) async fn to_restart(store: &dyn Store) -> Result<Vec<Name>> {
    let rows = store.range(RESTART.as_bytes(), None, usize::MAX).await?;
    rows.iter().map(|row| rest(row, RESTART).parse()).collect()
}

/// The commit that last bound `name`, or changed its descriptor.
pub(super) async fn bound_at(store: &dyn Store, name: &Name) -> Result<Option<Revision>> {
    Ok(store.get(format!("{BINDINGS}{name}").as_bytes()).await?.map(|row| row.revision))
}

/// Every descriptor, and every one that a rollback could return to.
pub(crate) async fn for_each_spec(store: &dyn Store, mut visit: impl FnMut(Spec)) -> Result<()> {
    const PAGE: usize = 64;
    for prefix in [DESCRIPTORS, PREVIOUS] {
        let mut after = None;
        loop {
            let mut rows = store.range(prefix.as_bytes(), after.as_deref(), PAGE).await?;
            rows.iter().try_for_each(|row| parse(row, Descriptor::into_spec).map(&mut visit))?;
            let Some(last) = rows.pop() else { break };
            after = Some(last.key);
        }
    }
    Ok(())
}

async fn spec_at(store: &dyn Store, prefix: &str, id: ObjectId) -> Result<Option<Spec>> {
    let row = store.get(format!("{prefix}{id}").as_bytes()).await?;
    row.map(|row| parse(&row, Descriptor::into_spec)).transpose()
}

impl Descriptor {
    fn of(spec: &Spec) -> Self {
        Self {
            name: spec.name.to_string(),
            group: spec.group.to_string(),
            codebase: spec.codebase.to_strings(),
            digest: spec.digest.to_string(),
            policy: spec.policy.to_toml(),
            settings: spec.settings.clone(),
            mode: spec.mode.to_string(),
            instances: spec.instances,
            idle: spec.idle,
            restart: spec.restart,
            state: spec.state.to_string(),
            wit: spec.wit.clone(),
            linked: to_strings(&spec.linked),
            interfaces: spec.interfaces.clone(),
            callers: spec.callers.as_ref().map(Callers::to_strings),
            unbound_from: spec.unbound_from.as_ref().map(Name::to_string),
            doors: to_strings(&spec.doors),
            has_handler: spec.has_handler,
            schedules: spec.schedules.clone(),
        }
    }

    fn into_spec(self) -> Result<Spec, Unreadable> {
        Ok(Spec {
            name: self.name.parse()?,
            group: self.group.parse()?,
            codebase: Codebase::parse(self.codebase)?,
            digest: self.digest.parse()?,
            policy: Policy::parse(&self.policy)?,
            settings: self.settings,
            mode: self.mode.parse()?,
            instances: self.instances,
            idle: self.idle,
            restart: self.restart,
            has_handler: self.has_handler,
            schedules: self.schedules,
            state: object_id(&self.state)?,
            wit: self.wit,
            linked: self
                .linked
                .into_iter()
                .map(|(import, digest)| Ok((import, digest.parse()?)))
                .collect::<Result<_>>()?,
            interfaces: self.interfaces,
            callers: self.callers.as_deref().map(Callers::parse).transpose()?,
            unbound_from: self.unbound_from.map(|name| name.parse()).transpose()?,
            doors: self.doors.into_iter().map(|(key, value)| (key, value.into())).collect(),
            supplied: BTreeMap::new(),
        })
    }
}

/// Decodes a row's JSON. The error leaves out the key, which may hold an object id.
pub(super) fn parse<J: DeserializeOwned, T>(
    row: &Entry,
    convert: impl FnOnce(J) -> Result<T, Unreadable>,
) -> Result<T> {
    serde_json::from_slice(&row.value)
        .map_err(Into::into)
        .and_then(convert)
        .map_err(|why| unreadable("binding", why))
}

pub(super) fn unreadable(what: &str, why: impl Display) -> Error {
    ErrorKind::Storage
        .error(format!("a stored {what} cannot be read: {why}"))
        .with_help("restore the data folder from a backup; nothing in it has been changed")
}

pub(crate) fn object_id(hex: &str) -> Result<ObjectId, &'static str> {
    parse_hex(hex).map(ObjectId::from_bytes).ok_or("an id is not hex")
}

fn to_strings(map: &BTreeMap<String, impl ToString>) -> BTreeMap<String, String> {
    map.iter().map(|(key, value)| (key.clone(), value.to_string())).collect()
}

pub(super) fn rest(row: &Entry, prefix: &str) -> String {
    String::from_utf8_lossy(&row.key[prefix.len()..]).into_owned()
}

pub(super) fn put(key: String, value: &impl Serialize) -> Write {
    Write::put(key, to_json(value))
}

pub(crate) fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("strings and numbers can be written as JSON")
}
