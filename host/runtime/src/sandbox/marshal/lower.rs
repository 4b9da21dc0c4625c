//! Wire bytes into a guest. They have been validated, but nothing here relies on that for safety.

use std::{mem::MaybeUninit, slice};

use farcall_wire::Reader;
use wasmtime::{
    Result, ValRaw, bail,
    component::{
        __internal::{
            ComponentTypes, InterfaceType as Ty, LowerContext,
            wasmtime_environ::component::StringEncoding,
        },
        Lower, ResourceAny,
    },
    ensure, format_err,
};

use super::{
    Batch, Lowered, Slot,
    heap::Heap,
    layout::{Form, Layout, MAX_FLAT, Part, fields, flat_width, payload, variant_info},
    stub_type,
};

/// `flat` must be zeroed, which is the padding of a variant's shorter cases.
pub(super) fn to_flat<T>(
    cx: &mut LowerContext<'_, T>,
    ty: Ty,
    values: &Lowered,
    flat: &mut [ValRaw],
) -> Result<()> {
    if flat_width(cx.types, ty) > MAX_FLAT {
        let abi = cx.types.canonical_abi(&ty);
        let at = cx.realloc(0, 0, abi.align32, abi.size32 as usize)?;
        flat[0] = ValRaw::u64(at as u64);
        return to_memory(cx, ty, values, at);
    }
    let mut lowering = Lowering::new(cx, values);
    lowering.flat(ty, &mut flat.iter_mut())?;
    Ok(lowering.wire.finish()?)
}

/// `at` must have been checked to have room for a `ty`.
pub(super) fn to_memory<T>(
    cx: &mut LowerContext<'_, T>,
    ty: Ty,
    values: &Lowered,
    at: usize,
) -> Result<()> {
    let mut lowering = Lowering::new(cx, values);
    lowering.heap.find_memory();
    lowering.store(ty, at)?;
    Ok(lowering.wire.finish()?)
}

/// Moves the first `count` items of `batch` to a row at `at`.
pub(super) fn items<T>(
    cx: &mut LowerContext<'_, T>,
    ty: Ty,
    batch: &mut Batch,
    at: usize,
    count: usize,
) -> Result<()> {
    let (element, types) = (Layout::of(cx.types, ty), cx.types);
    ensure!(at.is_multiple_of(element.align as usize), "a pointer is not aligned");
    ensure!(count <= batch.count, "more items are wanted than there are");
    let (bytes, handles) = (std::mem::take(&mut batch.bytes), std::mem::take(&mut batch.handles));
    let mut values = Lowered { bytes, this: None, handles, has_free_lists: batch.has_free_lists };
    let mut lowering = Lowering::new(cx, &values);
    lowering.heap.find_memory();
    for index in 0..count {
        lowering.store_parts(element.parts(types), at + index * element.size)?;
    }
    let (bytes_left, handles_left) = (lowering.wire.rest().len(), lowering.handles.len());
    batch.count -= count;
    if batch.count > 0 {
        batch.bytes = values.bytes.split_off(values.bytes.len() - bytes_left);
        batch.handles = values.handles.split_off(values.handles.len() - handles_left);
    }
    Ok(())
}

struct Lowering<'a, 'cx, T: 'static> {
    heap: Heap<'a, 'cx, T>,
    types: &'cx ComponentTypes,
    wire: Reader<'a>,
    this: Option<ResourceAny>,
    handles: slice::Iter<'a, Slot>,
    utf8: bool,
}

impl<'a, 'cx, T> Lowering<'a, 'cx, T> {
    fn new(cx: &'a mut LowerContext<'cx, T>, values: &'a Lowered) -> Self {
        Self {
            types: cx.types,
            utf8: cx.options().string_encoding == StringEncoding::Utf8,
            heap: Heap::new(cx, values.has_free_lists),
            wire: Reader::new(&values.bytes),
            this: values.this,
            handles: values.handles.iter(),
        }
    }

    fn flat(&mut self, ty: Ty, flat: &mut slice::IterMut<'_, ValRaw>) -> Result<()> {
        let types = self.types;
        let mut put = |bits: u64| {
            flat.next()
                .map(|value| *value = ValRaw::u64(bits))
                .ok_or_else(|| format_err!("too many core values"))
        };
        match ty {
            Ty::String | Ty::List(_) => {
                let span = self.sequence(ty)?;
                put(span & u64::from(u32::MAX)).and_then(|()| put(span >> 32))
            }
            Ty::Record(_) | Ty::Tuple(_) => {
                fields(types, ty).try_for_each(|field| self.flat(field, flat))
            }
            Ty::Variant(_) | Ty::Option(_) | Ty::Result(_) => {
                let case: u32 = self.wire.unsigned()?;
                put(case.into())?;
                let payload = payload(types, ty, case)?;
                let used = 1 + payload.map_or(0, |payload| flat_width(types, payload));
                payload.map_or(Ok(()), |payload| self.flat(payload, flat))?;
                (used..flat_width(types, ty)).for_each(|_| _ = flat.next());
                Ok(())
            }
            _ => put(self.scalar(ty)?),
        }
    }

    fn store(&mut self, ty: Ty, at: usize) -> Result<()> {
        let types = self.types;
        match ty {
            Ty::String | Ty::List(_) => {
                let span = self.sequence(ty)?;
                self.write(at, 8, span)
            }
            Ty::Record(_) | Ty::Tuple(_) => {
                let mut next = at;
                fields(types, ty).try_for_each(|field| {
                    self.store(field, types.canonical_abi(&field).next_field32_size(&mut next))
                })
            }
            Ty::Variant(_) | Ty::Option(_) | Ty::Result(_) => {
                let (case, info): (u32, _) = (self.wire.unsigned()?, variant_info(types, ty)?);
                self.write(at, info.size.into(), case.into())?;
                payload(types, ty, case)?.map_or(Ok(()), |payload| {
                    self.store(payload, at + info.payload_offset32 as usize)
                })
            }
            _ => {
                let bits = self.scalar(ty)?;
                self.write(at, types.canonical_abi(&ty).size32, bits)
            }
        }
    }

    /// Puts a string or list in memory that the guest allocates, and returns its [`span`].
    fn sequence(&mut self, ty: Ty) -> Result<u64> {
        match ty {
            Ty::List(index) => self.list(&Layout::of(self.types, self.types[index].element)),
            _ => self.string(),
        }
    }

    #[inline(always)]
    fn string(&mut self) -> Result<u64> {
        if !self.utf8 {
            return self.transcode();
        }
        let bytes = self.wire.bytes()?;
        Ok(span(self.heap.copy(bytes, 1)?, bytes.len()))
    }

    fn transcode(&mut self) -> Result<u64> {
        let text = self.wire.str()?;
        let [at, length] = self.heap.with_context(|cx| by_wasmtime(cx, Ty::String, text))?;
        Ok(span(at.get_u32() as usize, length.get_u32() as usize))
    }

    fn list(&mut self, element: &Layout) -> Result<u64> {
        let count = self.wire.count()?;
        let size = count.checked_mul(element.size).filter(|size| u32::try_from(*size).is_ok());
        let size = size.ok_or_else(|| format_err!("a list is too large for a guest"))?;
        if element.is_bulk || count == 0 {
            return Ok(span(self.heap.copy(self.wire.take(size)?, element.align)?, count));
        }
        let (at, parts) = (self.heap.allocate(size, element.align)?, element.parts(self.types));
        for index in 0..count {
            self.store_parts(parts, at + index * element.size)?;
        }
        Ok(span(at, count))
    }

    #[inline(always)]
    fn store_parts(&mut self, parts: &[Part], start: usize) -> Result<()> {
        for Part { offset, form } in parts {
            let at = start + offset;
            match form {
                &Form::Scalar { ty, size } => {
                    let bits = self.scalar(ty)?;
                    self.write(at, size, bits)?;
                }
                Form::String => {
                    let span = self.string()?;
                    self.write(at, 8, span)?;
                }
                Form::List(element) => {
                    let span = self.list(element)?;
                    self.write(at, 8, span)?;
                }
                Form::Option(payload) => self.store_option(payload, at)?,
                &Form::Variant(ty) => self.store(ty, at)?,
            }
        }
        Ok(())
    }

    fn store_option(&mut self, payload: &Layout, at: usize) -> Result<()> {
        let is_some = self.wire.bool()?;
        self.write(at, 1, is_some.into())?;
        if !is_some {
            return Ok(());
        }
        self.store_parts(payload.parts(self.types), at + payload.align as usize)
    }

    /// A core value's bits. Those of a 32-bit value are not sign-extended, since a variant may share
    /// its place with a 64-bit one.
    #[inline(always)]
    fn scalar(&mut self, ty: Ty) -> Result<u64> {
        let (wire, narrow) = (&mut self.wire, |value: i32| u64::from(value.cast_unsigned()));
        Ok(match ty {
            Ty::Bool => wire.bool()?.into(),
            Ty::U8 => wire.byte()?.into(),
            Ty::S8 => narrow(wire.byte()?.cast_signed().into()),
            Ty::U16 => wire.unsigned::<u16>()?.into(),
            Ty::S16 => narrow(wire.signed::<i16>()?.into()),
            Ty::U32 => wire.unsigned::<u32>()?.into(),
            Ty::S32 => narrow(wire.signed()?),
            Ty::U64 => wire.unsigned()?,
            Ty::S64 => wire.signed::<i64>()?.cast_unsigned(),
            Ty::Float32 => u32::from_le_bytes(wire.array()?).into(),
            Ty::Float64 => u64::from_le_bytes(wire.array()?),
            Ty::Char => wire.char()?.into(),
            Ty::Enum(index) => wire.case(self.types[index].names.len())? as u64,
            Ty::Flags(index) => wire.flags(self.types[index].names.len())?.into(),
            Ty::Own(_) | Ty::Borrow(_) | Ty::Stream(_) | Ty::Future(_) => self.handle(ty)?.into(),
            _ => bail!("{ty:?} cannot be carried"),
        })
    }

    fn handle(&mut self, ty: Ty) -> Result<u32> {
        let slot = match self.this.take() {
            Some(this) => &Slot::Own(this),
            None => {
                self.wire.unsigned::<u32>()?;
                self.handles.next().ok_or_else(|| format_err!("a handle is missing"))?
            }
        };
        self.heap.with_context(|cx| match (slot, ty) {
            (Slot::Stream(readable), _) => readable.lower(cx, ty),
            (Slot::Own(resource), Ty::Own(_) | Ty::Borrow(_)) => {
                Ok(by_wasmtime(cx, ty, resource)?.get_u32())
            }
            (&Slot::Stub { slot, owned }, Ty::Own(table) | Ty::Borrow(table)) => {
                // Otherwise the number would be taken for one of WASI's, or of the guest's own.
                ensure!(
                    cx.resource_type(table) == stub_type(),
                    "a stub cannot stand for this resource"
                );
                match (owned, ty) {
                    (true, Ty::Own(_)) => cx.guest_resource_lower_own(table, slot),
                    (false, Ty::Borrow(_)) => cx.guest_resource_lower_borrow(table, slot),
                    _ => bail!("a stub is owned where it should be lent, or the reverse"),
                }
            }
            _ => bail!("{ty:?} is no handle"),
        })
    }

    #[inline(always)]
    fn write(&mut self, at: usize, size: u32, bits: u64) -> Result<()> {
        let (heap, bytes) = (&mut self.heap, bits.to_le_bytes());
        // Fixed sizes, so that each is one store and not a call to `memcpy`.
        match size {
            1 => heap.room(at, 1)?.copy_from_slice(&bytes[..1]),
            2 => heap.room(at, 2)?.copy_from_slice(&bytes[..2]),
            4 => heap.room(at, 4)?.copy_from_slice(&bytes[..4]),
            _ => heap.room(at, 8)?.copy_from_slice(&bytes),
        }
        Ok(())
    }
}

/// The address and the length of a string or list, as they lie in memory.
#[inline]
fn span(at: usize, length: usize) -> u64 {
    at as u64 | (length as u64) << 32
}

/// For what needs wasmtime's own tables or transcoders.
pub(super) fn by_wasmtime<T, V: Lower + ?Sized>(
    cx: &mut LowerContext<'_, T>,
    ty: Ty,
    value: &V,
) -> Result<V::Lower> {
    let mut flat = MaybeUninit::uninit();
    value.linear_lower_to_flat(cx, ty, &mut flat)?;
    // SAFETY: a `Lower` that succeeds has initialised its destination.
    Ok(unsafe { flat.assume_init() })
}
