//! Streams and futures in values, and their items.
//!
//! wasmtime wants a Rust type for the items, and steps through memory by that type's size. [`Item`]
//! has none, so each one stands for a place in a [`Batch`], and whole runs of them are moved at once.

use std::{cell::Cell, mem::MaybeUninit, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;
use wasmtime::{
    AsContextMut, Result, ValRaw, bail,
    component::{
        __internal::{
            CanonicalAbiInfo, InstanceType, InterfaceType as Ty, LiftContext, LowerContext,
        },
        ComponentType, FutureReader, Lift, Lower, ReadBuffer, Source, StreamReader, WriteBuffer,
    },
};

use super::{Slot, lift, lower, lower::by_wasmtime};

/// The most items that are lifted at once. wasmtime asks for each, even past the last that fits.
const MAX_LIFTED: usize = 1024;

thread_local! {
    /// The most items, and about the most bytes, that the read under way is to lift. wasmtime passes
    /// nothing of the reader to an item's type.
    static WANTED: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
}

/// The reader's end of a stream or a future, while the host has it.
pub(in crate::sandbox) enum Readable {
    /// A `stream<u8>` has WASI's own type, so that a guest can pass it to a file or a socket.
    Bytes(StreamReader<u8>),
    Items(StreamReader<Item>),
    Units(StreamReader<()>),
    Value(FutureReader<Item>),
    Unit(FutureReader<()>),
}

/// Valid wire bytes of `count` items, and their handles in order.
#[derive(Default)]
pub(in crate::sandbox) struct Batch {
    pub(in crate::sandbox) bytes: Bytes,
    pub(in crate::sandbox) count: usize,
    pub(in crate::sandbox) handles: Vec<Slot>,
    pub(in crate::sandbox) has_free_lists: bool,
}

/// The next item of a batch. To a consumer in the host, it is all that is left of that batch.
#[derive(Clone, Default)]
pub(in crate::sandbox) struct Item(Option<Arc<Mutex<Batch>>>);

impl Readable {
    pub(super) fn lift(cx: &mut LiftContext<'_>, ty: Ty, index: u32) -> Result<Self> {
        fn lift<T: Lift<Lower = ValRaw>>(cx: &mut LiftContext<'_>, ty: Ty, at: u32) -> Result<T> {
            T::linear_lift_from_flat(cx, ty, &ValRaw::u32(at))
        }
        let types = cx.types;
        Ok(match ty {
            Ty::Stream(table) => match types[types[table].ty].payload {
                Some(Ty::U8) => Self::Bytes(lift(cx, ty, index)?),
                Some(_) => Self::Items(lift(cx, ty, index)?),
                None => Self::Units(lift(cx, ty, index)?),
            },
            Ty::Future(table) if types[types[table].ty].payload.is_some() => {
                Self::Value(lift(cx, ty, index)?)
            }
            _ => Self::Unit(lift(cx, ty, index)?),
        })
    }

    pub(super) fn lower<T>(&self, cx: &mut LowerContext<'_, T>, ty: Ty) -> Result<u32> {
        let index = match (self, ty) {
            (Self::Bytes(reader), Ty::Stream(_)) => by_wasmtime(cx, ty, reader),
            (Self::Items(reader), Ty::Stream(_)) => by_wasmtime(cx, ty, reader),
            (Self::Units(reader), Ty::Stream(_)) => by_wasmtime(cx, ty, reader),
            (Self::Value(reader), Ty::Future(_)) => by_wasmtime(cx, ty, reader),
            (Self::Unit(reader), Ty::Future(_)) => by_wasmtime(cx, ty, reader),
            _ => bail!("a stream or future cannot stand for {ty:?}"),
        };
        Ok(index?.get_u32())
    }
}

impl Item {
    pub(in crate::sandbox) fn of(batch: Batch) -> Self {
        Self(Some(Arc::new(Mutex::new(batch))))
    }

    /// How many items its batch has left.
    pub(in crate::sandbox) fn left(&self) -> usize {
        self.0.as_ref().map_or(0, |batch| batch.lock().count)
    }

    /// Takes items from `source` until they come to `room` bytes: at least one, if it has any.
    pub(in crate::sandbox) fn read(
        mut store: impl AsContextMut,
        source: &mut Source<'_, Self>,
        room: usize,
    ) -> Result<Batch> {
        let wanted = source.remaining(&mut store).min(MAX_LIFTED);
        let mut taken = Taken { room: wanted, batch: Batch::default() };
        WANTED.set((wanted, room));
        let read = source.read(store, &mut taken);
        WANTED.take();
        read.map(|()| taken.batch)
    }

    fn take(&self) -> Option<Batch> {
        self.0.as_ref().map(|batch| std::mem::take(&mut *batch.lock()))
    }
}

/// wasmtime learns how many items were read from how much room this has lost.
struct Taken {
    room: usize,
    batch: Batch,
}

impl ReadBuffer<Item> for Taken {
    fn extend<I: IntoIterator<Item = Item>>(&mut self, items: I) {
        for batch in items.into_iter().filter_map(|item| item.take()) {
            self.room -= batch.count;
            self.batch = batch;
        }
    }

    fn remaining_capacity(&self) -> usize {
        self.room
    }

    fn move_from(&mut self, input: &mut dyn WriteBuffer<Item>, count: usize) {
        self.batch = input.remaining().first().and_then(Item::take).unwrap_or_default();
        input.skip(count);
    }
}

// SAFETY: an item is only ever in memory, never in core values. `ABI` claims no bytes, and all access
// to guest memory goes by the guest's own type, with its bounds checked.
unsafe impl ComponentType for Item {
    type Lower = [ValRaw; 0];
    const ABI: CanonicalAbiInfo = CanonicalAbiInfo::ZERO;

    fn typecheck(_: &Ty, _: &InstanceType<'_>) -> Result<()> {
        Ok(())
    }
}

// SAFETY: nothing is lowered to core values.
unsafe impl Lower for Item {
    fn linear_lower_to_flat<T>(
        &self,
        _: &mut LowerContext<'_, T>,
        _: Ty,
        _: &mut MaybeUninit<Self::Lower>,
    ) -> Result<()> {
        bail!("an item has no flat form")
    }

    fn linear_lower_to_memory<T>(
        &self,
        cx: &mut LowerContext<'_, T>,
        ty: Ty,
        at: usize,
    ) -> Result<()> {
        Self::linear_store_list_to_memory(cx, ty, at, std::slice::from_ref(self))
    }

    fn linear_store_list_to_memory<T>(
        cx: &mut LowerContext<'_, T>,
        ty: Ty,
        at: usize,
        items: &[Self],
    ) -> Result<()> {
        match items.first() {
            Some(Self(Some(batch))) => lower::items(cx, ty, &mut batch.lock(), at, items.len()),
            _ => Ok(()),
        }
    }
}

// SAFETY: nothing is lifted from core values.
unsafe impl Lift for Item {
    fn linear_lift_from_flat(_: &mut LiftContext<'_>, _: Ty, _: &Self::Lower) -> Result<Self> {
        bail!("an item has no flat form")
    }

    /// The first of a read lifts them all. `start` is empty, and only says where they are.
    fn linear_lift_from_memory(cx: &mut LiftContext<'_>, ty: Ty, start: &[u8]) -> Result<Self> {
        let (wanted @ 1.., room) = WANTED.take() else { return Ok(Self(None)) };
        let at = start.as_ptr().addr().wrapping_sub(cx.memory().as_ptr().addr());
        lift::items(cx, ty, at, wanted, room).map(Self::of)
    }
}
