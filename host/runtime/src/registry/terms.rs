//! A group's terms, as they bear on a bind and on the services that are bound already.

use std::sync::Arc;

use farcall_bindgen::World;
use farcall_wire::{Contract, ErrorKind, Result};

use super::{Descriptor, compatibility};
use crate::{
    base::{GroupName, files::blocking},
    policy::{Excess, Policy},
    service::{Loader, Spec, contract_of, names},
    tenant::{Tenants, access::Callers, groups::Group},
};

/// The callers of a new version, where `old` is the one whose options it keeps.
pub(super) fn callers(
    tenants: &Tenants,
    group: &GroupName,
    descriptor: &Descriptor,
    old: Option<&Spec>,
) -> Result<Option<Callers>> {
    if let Some(given) = &descriptor.callers {
        let callers = given.as_deref().map(Callers::parse_new).transpose()?;
        return tenants.access.check_callers(group, callers.as_ref()).map(|()| callers);
    }
    // What is bound in a private group stays closed if the group is opened, until it asks otherwise.
    let is_closed = tenants.groups.settings(group).private && !descriptor.is_whole;
    Ok(old
        .and_then(|old| old.callers.clone())
        .or_else(|| is_closed.then(|| Callers::within(group))))
}

/// Fails if `policy` links an import that its group links to something else.
pub(super) fn check_links(group: &GroupName, settings: &Group, policy: &Policy) -> Result<()> {
    let is_taken = |own: &&String| {
        settings.links.keys().any(|import| names(import, own) || names(own, import))
    };
    let Some(import) = policy.services().keys().find(is_taken) else { return Ok(()) };
    Err(ErrorKind::Denied
        .error(format!("the operator links {import} for every service of group `{group}`"))
        .with_help("take it out of [allow.services] in the policy: the import needs no rule"))
}

/// Fails unless `contract` has all that the world of `group` exports, if it has a world.
pub(super) async fn check_world(
    group: &GroupName,
    settings: &Group,
    contract: &Contract,
) -> Result<()> {
    let Some(required) = required(settings).await? else { return Ok(()) };
    let message = format!("the component does not export the world of group `{group}`");
    compatibility::refuse(
        ErrorKind::TypeMismatch,
        &message,
        compatibility::lacks(&required, contract),
    )
    .map_err(|error| error.with_help("build it from the WIT that the host's operator gives out"))
}

/// Fails if a tenant may not give a name to an object that is no service of its group.
pub(super) fn check_reference(group: &GroupName, settings: &Group) -> Result<()> {
    let (kind, term) = match settings {
        Group { private: true, .. } => (ErrorKind::Denied, "`public = false`, and anyone may call"),
        Group { world: Some(_), .. } => (ErrorKind::TypeMismatch, "a world, which cannot hold for"),
        _ => return Ok(()),
    };
    Err(kind
        .error(format!("group `{group}` has {term} a bound reference"))
        .with_help("bind a component"))
}

/// A group's ceiling and world, to hold its services against.
pub(super) struct Reviewer<'a> {
    loader: &'a Loader,
    ceiling: Option<Policy>,
    required: Option<Contract>,
}

impl<'a> Reviewer<'a> {
    pub(super) async fn new(
        loader: &'a Loader,
        group: &GroupName,
        settings: &Group,
    ) -> Result<Self> {
        Ok(Self {
            loader,
            ceiling: settings.ceiling_in(group),
            required: required(settings).await?,
        })
    }

    /// A line for each way in which `spec` could not be bound now.
    pub(super) async fn reasons(&self, spec: Spec) -> Vec<String> {
        let (ceiling, spec) = (self.ceiling.clone(), Arc::new(spec));
        let own = spec.clone();
        let excesses = blocking(move || Some(own.policy.beyond(&own.group, &ceiling?))).await;
        let mut reasons = Vec::from_iter(excesses.iter().flatten().map(Excess::to_string));
        if let Some(required) = &self.required {
            match self.loader.compiled(&spec).await {
                Ok(code) => {
                    reasons.extend(compatibility::lacks(required, &contract_of(&code.world, None)))
                }
                Err(why) => reasons.push(format!("its code cannot be checked: {}", why.message())),
            }
        }
        reasons
    }
}

async fn required(settings: &Group) -> Result<Option<Contract>> {
    let Some(text) = settings.world.clone() else { return Ok(None) };
    blocking(move || Ok(Some(contract_of(&World::from_text(&text, None)?, None)))).await
}
