//! Checks a call's arguments in full, so that nothing a caller sends can fail inside the guest.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use farcall_client::{Payload, Reference, hosting::prelude::*};
use farcall_wire::{Error, ErrorKind, Reason, Result, Type, text::Size, validate_for};

use super::{
    ResourceObject, effects::InstanceScope, handle::InstanceHandle, loaded::Loaded,
    objects::Receiver, parcels::Parcels, shared::Record,
};
use crate::{
    policy::Limits,
    sandbox::{HANDLE_COST, Handle},
};

/// The instance that arguments are meant for.
pub(super) struct Destination<'a> {
    loaded: &'a Loaded,
    limits: &'a Limits,
    parcels: &'a Arc<Parcels>,
    instance: &'a Arc<InstanceHandle>,
    stubs: usize,
    /// The call that any streams belong to, in an instance that runs many.
    record: Option<&'a Arc<Record>>,
}

/// Arguments that a guest may be entered with. Only [`Destination::check`] makes these.
#[derive(Default)]
pub(super) struct Checked<'a> {
    handles: Vec<Handle>,
    consumed: Vec<&'a ResourceObject>,
}

impl Checked<'_> {
    pub(super) fn handles(&self) -> &[Handle] {
        &self.handles
    }

    /// Gives up the resources that are passed as `own`. Nothing may refuse the call after this.
    pub(super) fn commit(self) -> Vec<Handle> {
        self.consumed.into_iter().for_each(ResourceObject::consume);
        self.handles
    }
}

impl<'d> Destination<'d> {
    pub(super) fn new(
        scope: &'d InstanceScope,
        limits: &'d Limits,
        stubs: usize,
        record: Option<&'d Arc<Record>>,
    ) -> Self {
        let InstanceScope { loaded, parcels, handle, .. } = scope;
        Self { loaded, limits, parcels, instance: handle, stubs, record }
    }

    pub(super) fn check<'a>(
        &self,
        export: usize,
        this: Option<Receiver>,
        arguments: &'a Payload,
    ) -> Result<Checked<'a>> {
        let params = self.loaded.contract.functions()[export].params();
        let places = params.iter().map(|(name, ty)| (name.as_str(), ty));
        self.check_values(places, this, arguments, self.loaded.returns_resources[export])
    }

    /// Checks a value for each of `places`. If they are for a call that `makes_resources`, there must be
    /// room for those too.
    pub(super) fn check_values<'a, 't>(
        &self,
        places: impl IntoIterator<Item = (&'t str, &'t Type)>,
        this: Option<Receiver>,
        arguments: &'a Payload,
        makes_resources: bool,
    ) -> Result<Checked<'a>> {
        let mut checked = Checked::default();
        // Whether each of the guest's own resources in the call is given up.
        let mut given_up = BTreeMap::new();
        let most_handles = self.limits.memory as usize / 2 / HANDLE_COST;
        let wide = self.loaded.program.wide_strings;
        let footprint = validate_for(wide, places, &arguments.bytes, |handle| {
            if checked.handles.len() == most_handles {
                return Err(self.too_large());
            }
            let reference = arguments.reference(handle.index)?;
            reference.check_fits(handle.resource)?;
            if let (Type::Stream(_) | Type::Future(_), Some(record)) = (handle.ty, self.record) {
                checked.handles.push(record.import_stream(handle.ty, reference.clone())?);
                return Ok(());
            }
            if handle.resource.is_imported() {
                checked.handles.push(Handle::Stub {
                    reference: self.stub(reference, handle.resource.id())?,
                    owned: handle.owned,
                });
                return Ok(());
            }
            let object = reference
                .downcast::<ResourceObject>()
                .filter(|object| object.lives_in(self.instance))
                .ok_or_else(foreign)?;
            let resource = object.receiver()?.resource;
            let earlier = given_up
                .insert(reference.id(), handle.owned)
                .or(this.filter(|this| this.resource == resource).map(|_| false));
            if earlier.is_some_and(|earlier| earlier || handle.owned) {
                return Err(ErrorKind::TypeMismatch
                    .error("the object is given up, and also used elsewhere in the same call"));
            }
            checked.consumed.extend(handle.owned.then_some(object));
            checked.handles.push(if handle.owned {
                Handle::Own(resource)
            } else {
                Handle::Lent(resource)
            });
            Ok(())
        })?;
        if footprint + (checked.handles.len() * HANDLE_COST) as u64 > self.limits.memory / 2 {
            return Err(self.too_large());
        }
        let new_stubs =
            checked.handles.iter().filter(|handle| matches!(handle, Handle::Stub { .. })).count();
        if new_stubs > 0 || makes_resources {
            self.check_room(new_stubs)?;
        }
        Ok(checked)
    }

    fn stub(&self, reference: &Reference, resource: &str) -> Result<Reference> {
        // A parcel that may not be opened is refused now if the guest could trap on it, or any
        // caller could destroy a shared instance. Other guests may keep it or pass it on.
        if let Some(parcel) =
            reference.as_parcel().filter(|_| self.loaded.imports.can_trap(resource))
        {
            self.parcels.check(parcel)?;
        }
        Ok(self.parcels.adopt(reference.clone()))
    }

    /// Refuses a call before the guest's memory is full, so that callers who hoard resources cannot
    /// make it trap.
    fn check_room(&self, new_stubs: usize) -> Result<()> {
        let most = self.limits.memory as usize / HANDLE_COST / 8 * 7;
        if self.instance.resources.load(SeqCst) + self.stubs + new_stubs < most {
            return Ok(());
        }
        Err(ErrorKind::Limit
            .error(format!(
                "the instance holds the {most} resources and stubs that its memory has room for"
            ))
            .with_reason(Reason::OutOfMemory)
            .with_help(
                "drop the ones that are done with, or raise `memory` under [limits] in the policy",
            ))
    }

    fn too_large(&self) -> Error {
        ErrorKind::Limit
            .error(format!(
                "the arguments would fill over half of the service's {} of memory",
                Size(self.limits.memory)
            ))
            .with_reason(Reason::OutOfMemory)
            .with_help("send less at once, or raise `memory` under [limits] in the policy")
    }
}

fn foreign() -> Error {
    ErrorKind::TypeMismatch
        .error("the object was not made by this service, and the function takes only the service's own")
        .with_help("a guest takes others' objects through a resource that it imports")
}
