//! A guest's calls of the imports that its host serves.

use farcall_client::BoxFuture;
use wasmtime::{AsContextMut as _, Result, StoreContextMut, component::Accessor};

use super::{ImportCall, Values, current_call, values};
use crate::sandbox::{
    guest::Guest,
    marshal::{Lifted, Lowered},
};

/// Calls an import that is not async. The whole instance waits for it, within the running step.
pub(in crate::sandbox) async fn call_out(
    mut store: StoreContextMut<'_, Guest>,
    import: usize,
    arguments: Lifted,
) -> Result<Lowered> {
    let result = send(store.as_context_mut(), import, arguments, true)?.await?;
    Ok(values::lower(store, None, result)?.0)
}

pub(in crate::sandbox) async fn call_out_concurrently(
    accessor: &Accessor<Guest>,
    import: usize,
    arguments: Lifted,
) -> Result<Lowered> {
    let result =
        accessor.with(|mut it| send(it.as_context_mut(), import, arguments, false))?.await?;
    accessor.with(|mut store| Ok(values::lower(store.as_context_mut(), None, result)?.0))
}

fn send(
    mut store: StoreContextMut<'_, Guest>,
    import: usize,
    Lifted { bytes, handles }: Lifted,
    blocks: bool,
) -> Result<BoxFuture<'static, farcall_wire::Result<Values>>> {
    let call = current_call(store.as_context_mut());
    let handles = values::lift(store.as_context_mut(), handles)?;
    let (tasks, arguments) = (store.data_mut().tasks(), Values { bytes: bytes.into(), handles });
    let deadline = blocks.then(|| tasks.clock.step_deadline());
    Ok(tasks.host.clone().import(ImportCall { call, import, arguments, deadline }))
}
