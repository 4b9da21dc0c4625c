//! A grant in memory: what it permits, and whether it still does.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::SystemTime,
};

use farcall_client::{Caller, Reference, hosting::prelude::*};
use farcall_wire::{
    Contract, Digest, Error, ErrorKind, Function, ObjectId, Result, Role, Signature, text::nearest,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::Expiry;

/// What a grant permits. A weaker grant's terms already hold those of the one it was made from.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Terms {
    pub(crate) key: Option<String>,
    pub(crate) only: Option<Only>,
    pub(crate) expires: Option<SystemTime>,
}

/// The permitted functions, each as its name and its interface's name.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Only(BTreeSet<(String, String)>);

pub(crate) struct Grant {
    pub(crate) id: ObjectId,
    pub(crate) service: ObjectId,
    pub(crate) terms: Terms,
    ended: AtomicBool,
    on_end: Notify,
    expiry: Arc<Expiry>,
    /// The references that have passed through the grant, by side and id, each with the id of its
    /// facet. The grant holds them, and not the facets, so that its end frees them all at once.
    pub(crate) crossed: Mutex<HashMap<(Side, ObjectId), (ObjectId, Reference)>>,
}

/// Which side owns the object behind a facet.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Side {
    /// The service owns the object, and the grant's holder calls it.
    Service,
    /// The holder owns the object, and the service calls it back.
    Holder,
}

impl Side {
    pub(crate) fn other(self) -> Self {
        if self == Self::Service { Self::Holder } else { Self::Service }
    }
}

/// The grants that a call came through, the last first.
pub(crate) struct GrantChain {
    pub(super) grant: Arc<Grant>,
    earlier: Option<Arc<GrantChain>>,
}

impl Grant {
    pub(crate) fn new(
        id: ObjectId,
        service: ObjectId,
        terms: Terms,
        expiry: Arc<Expiry>,
    ) -> Arc<Self> {
        Arc::new(Self {
            id,
            service,
            terms,
            ended: AtomicBool::new(false),
            on_end: Notify::new(),
            expiry,
            crossed: Mutex::default(),
        })
    }

    pub(crate) fn end(&self) {
        self.ended.store(true, SeqCst);
        self.on_end.notify_waiters();
        let _released = std::mem::take(&mut *self.crossed.lock());
    }

    pub(crate) async fn ended(&self) {
        let ended = self.on_end.notified();
        if !self.is_over() {
            ended.await;
        }
    }

    pub(crate) fn is_over(&self) -> bool {
        // A sweep ends the grant before it forgets that its time has passed, so the order matters.
        self.expiry.has_passed(&self.terms) || self.ended.load(SeqCst)
    }

    pub(crate) fn check_live(&self) -> Result<()> {
        if self.is_over() { Err(Self::gone()) } else { Ok(()) }
    }

    pub(crate) fn gone() -> Error {
        ErrorKind::NoSuchObject
            .error("the grant has been revoked or has expired, and with it every reference got through it")
            .with_help("ask the service's owner for a new one")
    }

    /// A label that identifies the grant in a log, and gives no right to it.
    pub(crate) fn label(&self) -> String {
        Self::label_of(self.id)
    }

    pub(crate) fn label_of(id: ObjectId) -> String {
        Digest::of(id.as_bytes()).hex()[..12].to_owned()
    }
}

impl Terms {
    /// These terms, narrowed. A later expiry is cut to this one's; anything else that is wider is refused.
    pub(crate) fn narrowed(
        &self,
        key: Option<String>,
        only: Option<(&[String], &Contract)>,
        expires: Option<SystemTime>,
    ) -> Result<Self> {
        if key.is_some() {
            self.check_key(key.as_deref())?;
        }
        let only = only.map(|(names, contract)| self.choose(names, contract)).transpose()?;
        Ok(Self {
            key: key.or_else(|| self.key.clone()),
            only: only.or_else(|| self.only.clone()),
            expires: expires.into_iter().chain(self.expires).min(),
        })
    }

    pub(super) fn check_function(&self, function: &Signature) -> Result<()> {
        match &self.only {
            Some(only) if !only.has(function) => Err(only.refusal(&function.to_string())),
            _ => Ok(()),
        }
    }

    pub(super) fn check_key(&self, key: Option<&str>) -> Result<()> {
        if self.key.as_deref().is_none_or(|own| key == Some(own)) {
            return Ok(());
        }
        Err(ErrorKind::Denied.error("the grant is for another key").with_help("leave the key out"))
    }

    fn choose(&self, names: &[String], contract: &Contract) -> Result<Only> {
        let mut chosen = Only::default();
        for name in names.iter().map(|name| name.trim()).filter(|name| !name.is_empty()) {
            let mut functions = functions_named(name, contract)?;
            if let Some(wider) = &self.only {
                functions.retain(|function| wider.has(function.signature()));
                if functions.is_empty() {
                    return Err(wider
                        .refusal(name)
                        .with_help("a grant can be weakened, and never widened"));
                }
            }
            let signatures = functions.into_iter().map(Function::signature);
            chosen.0.extend(signatures.map(|it| (it.name().to_owned(), it.interface().to_owned())));
        }
        if chosen.0.is_empty() {
            return Err(ErrorKind::NoSuchFunction
                .error("the grant would permit no function")
                .with_help("name some, or leave out --only to permit them all"));
        }
        Ok(chosen)
    }
}

impl Only {
    /// The functions' names, as people write them.
    pub(crate) fn names(&self) -> Vec<String> {
        self.0.iter().map(|(name, _)| short(name).to_owned()).collect()
    }

    fn has(&self, function: &Signature) -> bool {
        self.0
            .iter()
            .any(|(name, interface)| name == function.name() && interface == function.interface())
    }

    fn refusal(&self, function: &str) -> Error {
        ErrorKind::Denied
            .error(format!(
                "the grant does not permit `{function}`; it permits {}",
                self.names().join(", ")
            ))
            .with_help(format!("ask the service's owner for one with --only {function}"))
    }
}

impl GrantChain {
    pub(super) fn of(caller: &Caller) -> Option<Arc<Self>> {
        caller.grant()?.clone().downcast().ok()
    }

    pub(crate) fn add(caller: &Caller, grant: Arc<Grant>) -> Caller {
        caller.with_grant(Arc::new(Self { grant, earlier: Self::of(caller) }))
    }

    pub(super) fn grants(&self) -> impl Iterator<Item = &Grant> {
        std::iter::successors(Some(self), |pass| pass.earlier.as_deref()).map(|pass| &*pass.grant)
    }
}

/// The functions that `name` means: `get` or `account.get`, after `iface.` or `ns:pkg/iface.` or not.
/// A bare name means a resource's method only if no plain function has it.
fn functions_named<'a>(name: &str, contract: &'a Contract) -> Result<Vec<&'a Function>> {
    let all = || contract.functions().iter();
    let is_exactly = |function: &&Function| {
        let unversioned = function.interface().split('@').next().unwrap_or_default();
        let interfaces =
            [function.interface(), unversioned, unversioned.rsplit('/').next().unwrap_or_default()];
        let interface = name.strip_suffix(short(function.name()));
        interface.is_some_and(|it| {
            it.is_empty() || it.strip_suffix('.').is_some_and(|it| interfaces.contains(&it))
        })
    };
    let mut found: Vec<_> = all().filter(is_exactly).collect();
    if found.is_empty() {
        found.extend(
            all().filter(|it| !matches!(it.role(), Role::Constructor(_)) && it.label() == name),
        );
    }
    if !found.is_empty() {
        return Ok(found);
    }
    let error = ErrorKind::NoSuchFunction.error(format!("the service has no function `{name}`"));
    Err(
        match nearest(name, all().flat_map(|function| [short(function.name()), function.label()])) {
            Some(other) => error.with_help(format!("did you mean `{other}`?")),
            None => error.with_help("`farcall describe` shows its functions"),
        },
    )
}

/// `account.get` for `[method]account.get`.
fn short(name: &str) -> &str {
    name.split_once(']').map_or(name, |(_, rest)| rest)
}
