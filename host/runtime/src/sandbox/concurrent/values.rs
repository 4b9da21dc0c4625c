//! Handles as the host knows them, to and from their places in the store.

use wasmtime::{AsContextMut as _, Result, StoreContextMut, component::ResourceAny, format_err};

use super::{Tasks, Values, inlet, outlet};
use crate::sandbox::{
    Handle, OwnResource,
    guest::Guest,
    marshal::{Lowered, Slot},
};

/// Also returns the stubs that are only lent, which must be taken back when the call returns.
pub(super) fn lower(
    mut store: StoreContextMut<'_, Guest>,
    this: Option<u64>,
    Values { bytes, handles }: Values,
) -> Result<(Lowered, Vec<u32>)> {
    let mut lent = Vec::new();
    let slots = handles.into_iter().map(|handle| {
        Ok(match handle {
            Handle::Own(own) => Slot::Own(resource(store.data_mut().tasks(), own.number()?, true)?),
            Handle::Lent(own) => {
                Slot::Own(resource(store.data_mut().tasks(), own.number()?, false)?)
            }
            Handle::Stub { reference, owned } => {
                let slot = store.data_mut().stubs.insert(reference);
                lent.extend((!owned).then_some(slot));
                Slot::Stub { slot, owned }
            }
            Handle::Stream(shape, items) => {
                Slot::Stream(inlet::open(store.as_context_mut(), shape, items)?)
            }
        })
    });
    let handles = slots.collect::<Result<_>>()?;
    let tasks = store.data_mut().tasks();
    let this = this.map(|this| resource(tasks, this, false)).transpose()?;
    Ok((Lowered { bytes, this, handles, has_free_lists: tasks.has_free_lists }, lent))
}

pub(super) fn lift(mut store: StoreContextMut<'_, Guest>, slots: Vec<Slot>) -> Result<Vec<Handle>> {
    let handles = slots.into_iter().map(|slot| {
        Ok(match slot {
            Slot::Own(resource) => {
                let tasks = store.data_mut().tasks();
                tasks.last_resource += 1;
                tasks.resources.insert(tasks.last_resource, resource);
                Handle::Own(OwnResource::Numbered(tasks.last_resource))
            }
            Slot::Stub { slot, owned } => {
                Handle::Stub { reference: store.data_mut().stubs.take(slot, owned)?, owned }
            }
            Slot::Stream(readable) => {
                let (shape, items) = outlet::open(store.as_context_mut(), readable)?;
                Handle::Stream(shape, items)
            }
        })
    });
    handles.collect()
}

pub(super) fn resource(tasks: &mut Tasks, number: u64, is_given_up: bool) -> Result<ResourceAny> {
    let found = match is_given_up {
        true => tasks.resources.remove(&number),
        false => tasks.resources.get(&number).copied(),
    };
    found.ok_or_else(|| format_err!("the host named a resource that is gone"))
}
