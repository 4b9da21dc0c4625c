//! Many keys at once. `get-many` has had two result types under the one version `0.2.0-draft2`: a
//! list of optional pairs, and later a list of pairs with optional values. Both are served.

use wasmtime::component::{
    Component, Linker, LinkerInstance, Lower, Resource, Type, types::ComponentItem,
};

use super::{Bucket, DRAFT_2, HasCapabilities, StoreError, View, define, interface};
use crate::sandbox::marshal::TooLarge;

pub(super) fn link<T: HasCapabilities>(place: &mut LinkerInstance<'_, T>) -> wasmtime::Result<()> {
    link_get_many(place, |key, value| Some((key, value?)))?;
    define(place, "set-many", |view, (_, pairs): (_, Vec<(String, Vec<u8>)>)| async move {
        for (key, value) in pairs {
            view.set(&key, Some(value)).await?;
        }
        Ok(Ok(()))
    })?;
    define(place, "delete-many", |view, (_, keys): (_, Vec<String>)| async move {
        for key in keys {
            view.set(&key, None).await?;
        }
        Ok(Ok(()))
    })
}

/// Whether `component` needs [`link_paired_get_many`].
pub(crate) fn wants_paired_get_many(component: &Component) -> bool {
    let (engine, ty) = (component.engine(), component.component_type());
    let element = || {
        let batch = ty.get_import(engine, &format!("wasi:keyvalue/batch@{DRAFT_2}"))?;
        let ComponentItem::ComponentInstance(batch) = batch.ty else { return None };
        let ComponentItem::ComponentFunc(get) = batch.get_export(engine, "get-many")?.ty else {
            return None;
        };
        let Type::Result(result) = get.results().next()? else { return None };
        let Type::List(list) = result.ok()? else { return None };
        Some(list.ty())
    };
    matches!(element(), Some(Type::Tuple(_)))
}

/// Replaces `get-many` with its later form.
pub(crate) fn link_paired_get_many<T: HasCapabilities>(
    linker: &mut Linker<T>,
) -> wasmtime::Result<()> {
    link_get_many(&mut interface(linker, "batch", DRAFT_2)?, |key, value| (key, value))
}

fn link_get_many<T: HasCapabilities, Entry: Lower + 'static>(
    place: &mut LinkerInstance<'_, T>,
    entry: fn(String, Option<Vec<u8>>) -> Entry,
) -> wasmtime::Result<()> {
    type Params = (Resource<Bucket>, Vec<String>);
    place.func_wrap_async("get-many", move |mut store, (bucket, keys): Params| {
        let view = View::of(store.data_mut(), &bucket);
        // A guest may name one large value a million times.
        let mut room = store.data_mut().capabilities().log.policy().limits().message;
        Box::new(async move {
            let (view, mut entries) = (view?, Vec::new());
            for key in keys {
                let value = view.get(&key).await?;
                room = room.checked_sub(value.as_ref().map_or(0, Vec::len)).ok_or(TooLarge)?;
                entries.push(entry(key, value));
            }
            Ok((Ok::<_, StoreError>(entries),))
        })
    })
}
