//! Moves values straight between wire bytes and guest memory, for types known only at run time.
//!
//! wasmtime's typed calls ask a Rust type to lower or lift itself, and tell it the guest's real
//! type. The types here walk that, because wasmtime's dynamic `Val` takes about 40 bytes for each
//! byte of a list. This rests on `wasmtime::component::__internal`, so wasmtime is pinned, and a
//! property test compares the outcome with `Val`.

#![allow(unsafe_code)]

/// Calls `$shaped` with the types for an import of `$width` core values of parameters.
macro_rules! by_shape {
    ($shaped:ident $arguments:tt, $width:expr, $has_result:expr) => {
        by_shape!($shaped $arguments, $width, $has_result, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16)
    };
    ($shaped:ident $arguments:tt, $width:expr, $has_result:expr, $($each:literal)*) => {
        // Parameters that are too wide come through memory, and take no room here.
        match (if $width > MAX_FLAT { 0 } else { $width }, $has_result) {
            $(($each, false) => $shaped::<T, $each, 0> $arguments,
              ($each, true) => $shaped::<T, $each, 1> $arguments,)*
            _ => unreachable!("a width is at most {MAX_FLAT} here"),
        }
    };
}

mod concurrent;
mod heap;
mod layout;
mod lift;
mod lower;
mod stream;
#[cfg(test)]
mod tests;

use std::{fmt, mem::MaybeUninit, sync::Arc};

use bytes::Bytes;
use farcall_client::BoxFuture;
use layout::{MAX_FLAT, flat_width};
use wasmtime::{
    Result, Store, StoreContextMut, ValRaw,
    component::{
        __internal::{CanonicalAbiInfo, InstanceType, InterfaceType, LiftContext, LowerContext},
        ComponentNamedList, ComponentType, Func, Lift, LinkerInstance, Lower, ResourceAny,
        ResourceType, TypedFunc,
    },
    ensure,
};

pub(super) use self::{
    concurrent::{ServeConcurrently, Startable, define_concurrent, own_accessor, startable},
    layout::width,
    stream::{Batch, Item, Readable},
};

/// A handle on the host's side of the boundary.
pub(super) enum Slot {
    Own(ResourceAny),
    Stub { slot: u32, owned: bool },
    Stream(Readable),
}

/// Valid wire bytes on their way in. The numbers of the handles in them are not looked at: the
/// first takes `this` if there is one, and the rest take `handles` in turn.
pub(super) struct Lowered {
    pub(super) bytes: Bytes,
    pub(super) this: Option<ResourceAny>,
    pub(super) handles: Vec<Slot>,
    /// Whether the guest lets small blocks be taken from its allocator's free lists.
    pub(super) has_free_lists: bool,
}

/// Wire bytes on their way out, and their handles in order.
#[derive(Default)]
pub(super) struct Lifted {
    pub(super) bytes: Vec<u8>,
    pub(super) handles: Vec<Slot>,
}

/// What was being lifted passed the store's allowance.
#[derive(Debug)]
pub(super) struct TooLarge;

impl fmt::Display for TooLarge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the message is too large")
    }
}

impl std::error::Error for TooLarge {}

/// The host's type for every imported resource. Their WIT types are checked before they get here.
pub(super) fn stub_type() -> ResourceType {
    ResourceType::host_dynamic(0)
}

/// An export whose type has been checked, by the width of its result.
#[derive(Clone, Copy)]
pub(super) struct Callable(Typed);

#[derive(Clone, Copy)]
enum Typed {
    Nothing(TypedFunc<Params, Results<0>>),
    Flat(TypedFunc<Params, Results<1>>),
    InMemory(TypedFunc<Params, Results<2>>),
}

impl Callable {
    /// Its result must be `result_width` core values wide.
    pub(super) fn new<T>(store: &Store<T>, func: Func, result_width: usize) -> Result<Self> {
        Ok(Self(match result_width {
            0 => Typed::Nothing(func.typed(store)?),
            1 => Typed::Flat(func.typed(store)?),
            _ => Typed::InMemory(func.typed(store)?),
        }))
    }

    pub(super) async fn call<T: Send>(
        &self,
        store: &mut Store<T>,
        arguments: Lowered,
    ) -> Result<Lifted> {
        let arguments = Params(arguments);
        Ok(match &self.0 {
            Typed::Nothing(func) => func.call_async(store, arguments).await?.0,
            Typed::Flat(func) => func.call_async(store, arguments).await?.0,
            Typed::InMemory(func) => func.call_async(store, arguments).await?.0,
        })
    }
}

/// Serves one import.
pub(super) type Serve<T> = Arc<
    dyn for<'a> Fn(StoreContextMut<'a, T>, Lifted) -> BoxFuture<'a, Result<Lowered>> + Send + Sync,
>;

/// Defines an import whose parameters are `width` core values wide.
pub(super) fn define<T: Send>(
    place: &mut LinkerInstance<'_, T>,
    name: &str,
    width: usize,
    has_result: bool,
    serve: Serve<T>,
) -> Result<()> {
    fn shaped<T: Send, const WIDTH: usize, const RESULTS: usize>(
        place: &mut LinkerInstance<'_, T>,
        name: &str,
        serve: Serve<T>,
    ) -> Result<()> {
        place.func_wrap_async(name, move |store, ImportParams::<WIDTH>(lifted)| {
            let served = serve(store, lifted);
            Box::new(async move { served.await.map(ImportResults::<RESULTS>) })
        })
    }
    by_shape!(shaped(place, name, serve), width, has_result)
}

/// An export's parameters, of any width.
struct Params(Lowered);
/// An export's result. From a plain function, any that is wider than 1 comes through memory, so a
/// `WIDTH` of 2 can stand for them all.
struct Results<const WIDTH: usize>(Lifted);
/// An import's parameters.
struct ImportParams<const WIDTH: usize>(Lifted);
/// An import's result, if `COUNT` is 1.
struct ImportResults<const COUNT: usize>(Lowered);

/// wasmtime sizes its array of core values by `Lower`, and reads or writes as many as the guest's
/// type has. `$fits` is told that type's width, and makes sure that the two agree.
macro_rules! component_type {
    ($ty:ty, [$($generics:tt)*], $room:expr, $fits:expr) => {
        // SAFETY: `typecheck` admits only types whose core values fit `Lower`. `ABI` claims no bytes,
        // and all access to guest memory goes by the guest's own type, with its bounds checked.
        unsafe impl<$($generics)*> ComponentType for $ty {
            type Lower = [ValRaw; $room];
            const ABI: CanonicalAbiInfo = CanonicalAbiInfo::ZERO;

            fn typecheck(ty: &InterfaceType, instance: &InstanceType<'_>) -> Result<()> {
                let fits: fn(usize) -> bool = $fits;
                ensure!(fits(flat_width(instance.types, *ty)), "the function's type is not the one that the component lists");
                Ok(())
            }
        }

        // SAFETY: it is only ever used as a whole list of parameters or results.
        unsafe impl<$($generics)*> ComponentNamedList for $ty {}
    };
}

component_type!(Params, [], MAX_FLAT, |_| true);
component_type!(Results<WIDTH>, [const WIDTH: usize], WIDTH, |width| width == WIDTH || (WIDTH == 2 && width > 2));
component_type!(ImportParams<WIDTH>, [const WIDTH: usize], WIDTH, |width| width == WIDTH || (width > MAX_FLAT && WIDTH == 0));
component_type!(ImportResults<COUNT>, [const COUNT: usize], COUNT, |width| width.min(1) == COUNT);

macro_rules! lowerable {
    ($ty:ty, [$($generics:tt)*], $room:expr) => {
        // SAFETY: all of `flat` is initialised before anything can fail.
        unsafe impl<$($generics)*> Lower for $ty {
            fn linear_lower_to_flat<T>(
                &self,
                cx: &mut LowerContext<'_, T>,
                ty: InterfaceType,
                flat: &mut MaybeUninit<Self::Lower>,
            ) -> Result<()> {
                lower::to_flat(cx, ty, &self.0, flat.write([ValRaw::u64(0); $room]))
            }

            fn linear_lower_to_memory<T>(
                &self,
                cx: &mut LowerContext<'_, T>,
                ty: InterfaceType,
                at: usize,
            ) -> Result<()> {
                lower::to_memory(cx, ty, &self.0, at)
            }
        }
    };
}

lowerable!(Params, [], MAX_FLAT);
lowerable!(ImportResults<COUNT>, [const COUNT: usize], COUNT);

macro_rules! liftable {
    ($name:ident) => {
        // SAFETY: only the core values that the guest's type has are read, each at its own width.
        unsafe impl<const WIDTH: usize> Lift for $name<WIDTH> {
            fn linear_lift_from_flat(
                cx: &mut LiftContext<'_>,
                ty: InterfaceType,
                flat: &Self::Lower,
            ) -> Result<Self> {
                lift::from_flat(cx, ty, flat).map(Self)
            }

            fn linear_lift_from_memory(
                cx: &mut LiftContext<'_>,
                ty: InterfaceType,
                start: &[u8],
            ) -> Result<Self> {
                // `ABI` claims no bytes, so `start` is empty, and only says where the value is.
                let at = start.as_ptr().addr().wrapping_sub(cx.memory().as_ptr().addr());
                lift::from_memory(cx, ty, at).map(Self)
            }
        }
    };
}

liftable!(Results);
liftable!(ImportParams);
