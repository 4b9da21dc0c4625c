//! Exports and imports of an instance that runs many calls at once.

use std::sync::Arc;

use farcall_client::BoxFuture;
use wasmtime::{
    Result, StoreContextMut,
    component::{Accessor, Func, GuestTaskId, LinkerInstance, TypedFunc},
};

use super::{ImportParams, ImportResults, Lifted, Lowered, Params, Results, layout::MAX_FLAT};

/// A call that has been queued in its instance. Poll it only inside that store's event loop.
pub(in crate::sandbox) type Started = (GuestTaskId, BoxFuture<'static, Result<Lifted>>);

/// An export whose type has been checked.
pub(in crate::sandbox) trait Startable<T>: Send + Sync {
    fn start(&self, accessor: &Accessor<T>, arguments: Lowered) -> Result<Started>;
}

/// Serves one import that is an `async func`.
pub(in crate::sandbox) type ServeConcurrently<T> =
    Arc<dyn for<'a> Fn(&'a Accessor<T>, Lifted) -> BoxFuture<'a, Result<Lowered>> + Send + Sync>;

impl<T: Send, const WIDTH: usize> Startable<T> for TypedFunc<Params, Results<WIDTH>> {
    fn start(&self, accessor: &Accessor<T>, arguments: Lowered) -> Result<Started> {
        let call = accessor.with(|store| self.start_call_concurrent(store, Params(arguments)))?;
        let (func, accessor) = (*self, own_accessor(accessor));
        let task = call.task();
        let finish = async move { Ok(func.finish_call_concurrent(&accessor, call).await?.0) };
        Ok((task, Box::pin(finish)))
    }
}

/// A copy of `accessor` that a future can keep from one run of the event loop to the next.
pub(in crate::sandbox) fn own_accessor<T>(accessor: &Accessor<T>) -> Accessor<T> {
    accessor.with_getter(|data| data)
}

/// An async export returns up to 16 core values, so each width of result needs a type of its own.
pub(in crate::sandbox) fn startable<T: Send>(
    store: StoreContextMut<'_, T>,
    func: Func,
    result_width: usize,
) -> Result<Box<dyn Startable<T>>> {
    macro_rules! by_width {
        ($($width:literal)*) => {
            match result_width {
                $($width => Box::new(func.typed::<Params, Results<$width>>(store)?),)*
                _ => Box::new(func.typed::<Params, Results<{ MAX_FLAT + 1 }>>(store)?),
            }
        };
    }
    Ok(by_width!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16))
}

/// As [`define`](super::define), for an `async func`.
pub(in crate::sandbox) fn define_concurrent<T: Send>(
    place: &mut LinkerInstance<'_, T>,
    name: &str,
    width: usize,
    has_result: bool,
    serve: ServeConcurrently<T>,
) -> Result<()> {
    fn shaped<T: Send, const WIDTH: usize, const RESULTS: usize>(
        place: &mut LinkerInstance<'_, T>,
        name: &str,
        serve: ServeConcurrently<T>,
    ) -> Result<()> {
        place.func_wrap_concurrent(name, move |accessor, ImportParams::<WIDTH>(lifted)| {
            let served = serve(accessor, lifted);
            Box::pin(async move { served.await.map(ImportResults::<RESULTS>) })
        })
    }
    by_shape!(shaped(place, name, serve), width, has_result)
}
