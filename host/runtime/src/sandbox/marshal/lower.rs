//! Wire bytes into a guest. They have been validated, but nothing here relies on that for safety.

use std::{mem::MaybeUninit, ptr::NonNull, slice};

use farcall_wire::Reader;
use wasmtime::{
    Result, ValRaw, bail,
    component::{
        __internal::{
            InterfaceType as Ty, LowerContext, wasmtime_environ::component::StringEncoding,
        },
        Lower, ResourceAny,
    },
    ensure, format_err,
};

use super::{
    Lowered, Slot,
    layout::{
        Leaf, MAX_FLAT, fields, flat_width, is_bulk, is_scalar, leaves, payload, variant_info,
    },
    stub_type,
};

/// `flat` must be zeroed, which is the padding of a variant's shorter cases.
pub(super) fn to_flat<T>(
    cx: &mut LowerContext<'_, T>,
    ty: Ty,
    values: &Lowered,
    flat: &mut [ValRaw],
) -> Result<()> {
    let abi = cx.types.canonical_abi(&ty);
    if flat_width(cx.types, ty) > MAX_FLAT {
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
    lowering.store(ty, at)?;
    Ok(lowering.wire.finish()?)
}

struct Lowering<'a, 'cx, T: 'static> {
    cx: &'a mut LowerContext<'cx, T>,
    wire: Reader<'a>,
    this: Option<ResourceAny>,
    handles: slice::Iter<'a, Slot>,
    utf8: bool,
    /// The guest's memory, cached because finding it takes longer than a write. It is cleared
    /// whenever the guest may run.
    memory: Option<NonNull<[u8]>>,
}

impl<'a, 'cx, T> Lowering<'a, 'cx, T> {
    fn new(cx: &'a mut LowerContext<'cx, T>, values: &'a Lowered) -> Self {
        let utf8 = cx.options().string_encoding == StringEncoding::Utf8;
        Self {
            cx,
            wire: Reader::new(&values.bytes),
            this: values.this,
            handles: values.handles.iter(),
            utf8,
            memory: None,
        }
    }

    fn flat(&mut self, ty: Ty, flat: &mut slice::IterMut<'_, ValRaw>) -> Result<()> {
        let types = self.cx.types;
        let mut put = |bits: u64| {
            flat.next()
                .map(|value| *value = ValRaw::u64(bits))
                .ok_or_else(|| format_err!("too many core values"))
        };
        match ty {
            Ty::String | Ty::List(_) => {
                let (at, count) = self.sequence(ty)?;
                put(at.into()).and_then(|()| put(count.into()))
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
        let types = self.cx.types;
        match ty {
            Ty::String | Ty::List(_) => {
                let (start, count) = self.sequence(ty)?;
                self.write(at, 8, u64::from(start) | u64::from(count) << 32)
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

    #[inline]
    fn store_leaf(&mut self, &Leaf { ty, offset, size }: &Leaf, start: usize) -> Result<()> {
        if !is_scalar(ty) {
            return self.store(ty, start + offset);
        }
        let bits = self.scalar(ty)?;
        self.write(start + offset, size, bits)
    }

    /// Puts a string or list in memory that the guest allocates, and returns its address and length.
    fn sequence(&mut self, ty: Ty) -> Result<(u32, u32)> {
        self.memory = None;
        let element = match ty {
            Ty::List(index) => self.cx.types[index].element,
            _ if self.utf8 => Ty::U8,
            _ => {
                let [at, length] = by_wasmtime(self.cx, ty, self.wire.str()?)?;
                return Ok((at.get_u32(), length.get_u32()));
            }
        };
        let (abi, count) = (self.cx.types.canonical_abi(&element), self.wire.count()?);
        let stride = abi.size32 as usize;
        let size = count.checked_mul(stride).filter(|size| u32::try_from(*size).is_ok());
        let size = size.ok_or_else(|| format_err!("a list is too large for a guest"))?;
        let at = self.cx.realloc(0, 0, abi.align32, size)?;
        if is_bulk(element) {
            let bytes = self.wire.take(size)?;
            self.room(at, size)?.copy_from_slice(bytes);
        } else if let Some(leaves) = leaves(self.cx.types, element, count) {
            for start in (0..count).map(|index| at + index * stride) {
                leaves.iter().try_for_each(|leaf| self.store_leaf(leaf, start))?;
            }
        } else {
            (0..count).try_for_each(|index| self.store(element, at + index * stride))?;
        }
        Ok((at as u32, count as u32))
    }

    /// A core value's bits. Those of a 32-bit value are not sign-extended, since a variant may share
    /// its place with a 64-bit one.
    #[inline]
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
            Ty::Enum(index) => wire.case(self.cx.types[index].names.len())? as u64,
            Ty::Flags(index) => wire.flags(self.cx.types[index].names.len())?.into(),
            Ty::Own(_) | Ty::Borrow(_) => self.handle(ty)?.into(),
            _ => bail!("{ty:?} cannot be carried"),
        })
    }

    fn handle(&mut self, ty: Ty) -> Result<u32> {
        self.memory = None;
        let slot = match self.this.take() {
            Some(this) => Slot::Own(this),
            None => {
                self.wire.unsigned::<u32>()?;
                *self.handles.next().ok_or_else(|| format_err!("a handle is missing"))?
            }
        };
        match (slot, ty) {
            (Slot::Own(resource), _) => Ok(by_wasmtime(self.cx, ty, &resource)?.get_u32()),
            (Slot::Stub { slot, owned }, Ty::Own(table) | Ty::Borrow(table)) => {
                // Otherwise the number would be taken for one of WASI's, or of the guest's own.
                ensure!(
                    self.cx.resource_type(table) == stub_type(),
                    "a stub cannot stand for this resource"
                );
                match (owned, ty) {
                    (true, Ty::Own(_)) => self.cx.guest_resource_lower_own(table, slot),
                    (false, Ty::Borrow(_)) => self.cx.guest_resource_lower_borrow(table, slot),
                    _ => bail!("a stub is owned where it should be lent, or the reverse"),
                }
            }
            _ => bail!("{ty:?} is no handle"),
        }
    }

    #[inline]
    fn write(&mut self, at: usize, size: u32, bits: u64) -> Result<()> {
        let (room, bytes) = (self.room(at, size as usize)?, bits.to_le_bytes());
        // Fixed sizes, so that each is one store and not a call to `memcpy`.
        match size {
            1 => room.copy_from_slice(&bytes[..1]),
            2 => room.copy_from_slice(&bytes[..2]),
            4 => room.copy_from_slice(&bytes[..4]),
            _ => room.copy_from_slice(&bytes),
        }
        Ok(())
    }

    #[inline]
    fn room(&mut self, at: usize, size: usize) -> Result<&mut [u8]> {
        let memory = self.memory.get_or_insert_with(|| self.cx.as_slice_mut().into());
        // SAFETY: `cx` is ours alone, and the memory has not been touched through it, nor has the
        // guest run, since the pointer was taken: `sequence` and `handle` forget it first.
        let room = unsafe { memory.as_mut() }.get_mut(at..).and_then(|rest| rest.get_mut(..size));
        room.ok_or_else(|| format_err!("a pointer is out of bounds"))
    }
}

/// For what needs wasmtime's own tables or transcoders.
fn by_wasmtime<T, V: Lower + ?Sized>(
    cx: &mut LowerContext<'_, T>,
    ty: Ty,
    value: &V,
) -> Result<V::Lower> {
    let mut flat = MaybeUninit::uninit();
    value.linear_lower_to_flat(cx, ty, &mut flat)?;
    // SAFETY: a `Lower` that succeeds has initialised its destination.
    Ok(unsafe { flat.assume_init() })
}
