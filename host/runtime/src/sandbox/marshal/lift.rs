//! A guest's values into wire bytes. Every pointer, length and tag is the guest's word, and is checked.
//!
//! Bytes are charged before they are copied, since a million elements may all point at one long string.

use std::slice;

use farcall_wire::{Writer, buffers, text::starts_with_ascii};
use wasmtime::{
    Result, ValRaw, bail,
    component::{
        __internal::{
            InterfaceType as Ty, LiftContext, wasmtime_environ::component::StringEncoding,
        },
        Lift, ResourceAny,
    },
    ensure, format_err,
};

use super::{
    Batch, Lifted, Readable, Slot, TooLarge,
    heap::out_of_bounds,
    layout::{Form, Layout, Part, fields, flat_width, payload, variant_info},
    stub_type,
};

/// In a `latin1+utf16` guest, this bit of a string's length says that it is UTF-16.
const UTF16_TAG: u32 = 1 << 31;
/// What a handle is charged, beyond its number.
const HANDLE_BYTES: usize = 32;
/// Room that is made for a list before it has been paid for.
const MAX_RESERVED: usize = 64 << 10;
/// What may be written within a list before it is paid for, since paying takes longer than a short string.
const MAX_UNPAID: usize = 4 << 10;

pub(super) fn from_flat(cx: &mut LiftContext<'_>, ty: Ty, flat: &[ValRaw]) -> Result<Lifted> {
    let mut lifting = Lifting::new(cx);
    lifting.flat(ty, &mut flat.iter())?;
    Ok(lifting.out)
}

pub(super) fn from_memory(cx: &mut LiftContext<'_>, ty: Ty, at: usize) -> Result<Lifted> {
    let abi = cx.types.canonical_abi(&ty);
    let mut lifting = Lifting::new(cx);
    lifting.load(ty, lifting.region(at, abi.size32 as usize, abi.align32)?)?;
    Ok(lifting.out)
}

/// Up to `most` items that lie in a row from `at`. It stops once they come to `room` bytes.
pub(super) fn items(
    cx: &mut LiftContext<'_>,
    ty: Ty,
    at: usize,
    most: usize,
    room: usize,
) -> Result<Batch> {
    let (element, types) = (Layout::of(cx.types, ty), cx.types);
    let mut lifting = Lifting::new(cx);
    ensure!(element.size > 0, "a stream's items are empty");
    let row = lifting.region(at, most.saturating_mul(element.size), element.align)?;
    lifting.out.bytes.reserve(row.len().saturating_mul(2).min(MAX_RESERVED));
    let mut count = 0;
    for value in row.chunks_exact(element.size) {
        lifting.load_parts(element.parts(types), value)?;
        lifting.charge(0)?;
        count += 1;
        if lifting.out.bytes.len() >= room {
            break;
        }
    }
    let Lifted { bytes, handles } = lifting.out;
    Ok(Batch { bytes: bytes.into(), count, handles, has_free_lists: false })
}

struct Lifting<'a, 'cx> {
    cx: &'a mut LiftContext<'cx>,
    out: Lifted,
    charged: usize,
    /// Asking `cx` for these takes longer than copying a short string.
    encoding: StringEncoding,
    memory: &'cx [u8],
}

impl<'a, 'cx> Lifting<'a, 'cx> {
    fn new(cx: &'a mut LiftContext<'cx>) -> Self {
        let (encoding, memory) = (cx.options().string_encoding, cx.memory());
        Self { cx, out: Lifted::default(), charged: 0, encoding, memory }
    }

    fn flat(&mut self, ty: Ty, flat: &mut slice::Iter<'_, ValRaw>) -> Result<()> {
        let types = self.cx.types;
        let mut next = || flat.next().ok_or_else(|| format_err!("too few core values"));
        match ty {
            Ty::String | Ty::List(_) => self.sequence(ty, next()?.get_u32(), next()?.get_u32()),
            Ty::Record(_) | Ty::Tuple(_) => {
                fields(types, ty).try_for_each(|field| self.flat(field, flat))
            }
            Ty::Variant(_) | Ty::Option(_) | Ty::Result(_) => {
                let payload = self.case(ty, next()?.get_u32())?;
                let used = 1 + payload.map_or(0, |payload| flat_width(types, payload));
                payload.map_or(Ok(()), |payload| self.flat(payload, flat))?;
                (used..flat_width(types, ty)).for_each(|_| _ = flat.next());
                Ok(())
            }
            Ty::U64 | Ty::S64 | Ty::Float64 => self.scalar(ty, next()?.get_u64()),
            // The other half of a 32-bit value's place was never written.
            _ => self.scalar(ty, next()?.get_u32().into()),
        }
    }

    /// `bytes` start with a `ty`, and are long enough for one.
    fn load(&mut self, ty: Ty, bytes: &[u8]) -> Result<()> {
        let types = self.cx.types;
        match ty {
            Ty::String | Ty::List(_) => {
                let (at, count) = span(bytes);
                self.sequence(ty, at, count)
            }
            Ty::Record(_) | Ty::Tuple(_) => {
                let mut next = 0;
                fields(types, ty).try_for_each(|field| {
                    self.load(
                        field,
                        &bytes[types.canonical_abi(&field).next_field32_size(&mut next)..],
                    )
                })
            }
            Ty::Variant(_) | Ty::Option(_) | Ty::Result(_) => {
                let info = variant_info(types, ty)?;
                let payload = self.case(ty, read(bytes, info.size.into()) as u32)?;
                payload.map_or(Ok(()), |payload| {
                    self.load(payload, &bytes[info.payload_offset32 as usize..])
                })
            }
            _ => self.scalar(ty, read(bytes, types.canonical_abi(&ty).size32)),
        }
    }

    fn case(&mut self, ty: Ty, case: u32) -> Result<Option<Ty>> {
        self.out.bytes.put_unsigned(case.into());
        payload(self.cx.types, ty, case)
    }

    fn sequence(&mut self, ty: Ty, at: u32, count: u32) -> Result<()> {
        let types = self.cx.types;
        match ty {
            Ty::List(index) => {
                let element = Layout::of(types, types[index].element);
                if !element.is_bulk {
                    let size = (count as usize).saturating_mul(element.size);
                    self.out.bytes.reserve(size.saturating_mul(2).min(MAX_RESERVED));
                }
                self.list(&element, at, count)?;
            }
            _ => self.string(at, count)?,
        }
        self.pay(0)
    }

    fn list(&mut self, element: &Layout, at: u32, count: u32) -> Result<()> {
        ensure!(element.size > 0, "a list's elements are empty");
        let size = (count as usize).saturating_mul(element.size);
        let mut bytes = self.region(at as usize, size, element.align)?;
        self.out.bytes.put_unsigned(count.into());
        if element.is_bulk || count == 0 {
            return self.copy(bytes);
        }
        let parts = element.parts(self.cx.types);
        while let Some(value) = bytes.split_off(..element.size) {
            self.load_parts(parts, value)?;
            self.charge(0)?;
        }
        Ok(())
    }

    #[inline(always)]
    fn load_parts(&mut self, parts: &[Part], value: &[u8]) -> Result<()> {
        for Part { offset, form } in parts {
            let bytes = &value[*offset..];
            match form {
                &Form::Scalar { ty, size } => self.scalar(ty, read(bytes, size))?,
                Form::String => {
                    let (at, length) = span(bytes);
                    self.string(at, length)?;
                }
                Form::List(element) => {
                    let (at, count) = span(bytes);
                    self.list(element, at, count)?;
                }
                Form::Option(payload) => self.load_option(payload, bytes)?,
                &Form::Variant(ty) => self.load(ty, bytes)?,
            }
        }
        Ok(())
    }

    fn load_option(&mut self, payload: &Layout, bytes: &[u8]) -> Result<()> {
        self.out.bytes.push(bytes[0]);
        match bytes[0] {
            0 => Ok(()),
            1 => self.load_parts(payload.parts(self.cx.types), &bytes[payload.align as usize..]),
            case => bail!("a value is of case {case}, which its type does not have"),
        }
    }

    /// Short ASCII is checked and copied as one block of a fixed size, and then cut to its length.
    #[inline(always)]
    fn string(&mut self, at: u32, length: u32) -> Result<()> {
        if self.encoding == StringEncoding::Utf8
            && let Some(block) = self.memory.get(at as usize..).and_then(<[u8]>::first_chunk)
            && starts_with_ascii(block, length as usize)
        {
            let out = &mut self.out.bytes;
            let end = out.len() + 1 + length as usize;
            out.push(length as u8);
            out.extend_from_slice(block);
            out.truncate(end);
            return Ok(());
        }
        self.any_string(at as usize, length)
    }

    fn any_string(&mut self, at: usize, length: u32) -> Result<()> {
        let transcoded: String = match self.encoding {
            StringEncoding::Utf8 => {
                let bytes = self.region(at, length as usize, 1)?;
                self.out.bytes.put_unsigned(length.into());
                self.copy(bytes)?;
                str::from_utf8(bytes)?;
                return Ok(());
            }
            StringEncoding::CompactUtf16 if length & UTF16_TAG == 0 => {
                let bytes = self.region(at, length as usize, 2)?;
                self.charge(bytes.len())?;
                bytes.iter().copied().map(char::from).collect()
            }
            encoding => {
                let units =
                    if encoding == StringEncoding::Utf16 { length } else { length ^ UTF16_TAG }
                        as usize;
                let (pairs, _) = self.region(at, units.saturating_mul(2), 2)?.as_chunks();
                self.charge(units)?;
                char::decode_utf16(pairs.iter().copied().map(u16::from_le_bytes))
                    .collect::<Result<_, _>>()?
            }
        };
        self.charge(transcoded.len())?;
        self.out.bytes.put_str(&transcoded);
        Ok(())
    }

    #[inline]
    fn copy(&mut self, bytes: &[u8]) -> Result<()> {
        self.charge(bytes.len())?;
        buffers::append(&mut self.out.bytes, bytes);
        Ok(())
    }

    #[inline(always)]
    fn scalar(&mut self, ty: Ty, bits: u64) -> Result<()> {
        let out = &mut self.out.bytes;
        match ty {
            Ty::Bool => out.push((bits != 0).into()),
            Ty::U8 | Ty::S8 => out.push(bits as u8),
            Ty::U16 => out.put_unsigned((bits as u16).into()),
            Ty::S16 => out.put_signed((bits as i16).into()),
            Ty::U32 | Ty::U64 => out.put_unsigned(bits),
            Ty::S32 => out.put_signed((bits as i32).into()),
            Ty::S64 => out.put_signed(bits.cast_signed()),
            Ty::Float32 => out.extend_from_slice(&(bits as u32).to_le_bytes()),
            Ty::Float64 => out.extend_from_slice(&bits.to_le_bytes()),
            Ty::Char => out.put_char(char::try_from(bits as u32)?),
            Ty::Enum(index) if bits < self.cx.types[index].names.len() as u64 => {
                out.put_unsigned(bits)
            }
            Ty::Enum(_) => bail!("a value is of case {bits}, which its type does not have"),
            Ty::Flags(index) => {
                let count = self.cx.types[index].names.len().min(32);
                out.put_flags((bits & ((1 << count) - 1)) as u32, count);
            }
            Ty::Own(_) | Ty::Borrow(_) | Ty::Stream(_) | Ty::Future(_) => {
                self.handle(ty, bits as u32)?
            }
            _ => bail!("{ty:?} cannot be carried"),
        }
        Ok(())
    }

    fn handle(&mut self, ty: Ty, index: u32) -> Result<()> {
        let cx = &mut *self.cx;
        cx.consume_fuel(HANDLE_BYTES).map_err(|_| TooLarge)?;
        let slot = match ty {
            Ty::Own(table) if cx.resource_type(table) == stub_type() => {
                Slot::Stub { slot: cx.guest_resource_lift_own(table, index)?.0, owned: true }
            }
            Ty::Borrow(table) if cx.resource_type(table) == stub_type() => {
                Slot::Stub { slot: cx.guest_resource_lift_borrow(table, index)?, owned: false }
            }
            Ty::Stream(_) | Ty::Future(_) => Slot::Stream(Readable::lift(cx, ty, index)?),
            _ => Slot::Own(ResourceAny::linear_lift_from_flat(cx, ty, &ValRaw::u32(index))?),
        };
        self.out.bytes.put_unsigned(self.out.handles.len() as u64);
        self.out.handles.push(slot);
        Ok(())
    }

    /// Pays, unless what is due is still small.
    #[inline(always)]
    fn charge(&mut self, coming: usize) -> Result<()> {
        let is_due = self.out.bytes.len() + coming > self.charged + MAX_UNPAID;
        if is_due { self.pay(coming) } else { Ok(()) }
    }

    /// Pays for what has been written, and for `coming` bytes more.
    fn pay(&mut self, coming: usize) -> Result<()> {
        let due = (self.out.bytes.len() + coming).saturating_sub(self.charged);
        self.charged += due;
        self.cx.consume_fuel(due).map_err(|_| TooLarge.into())
    }

    #[inline]
    fn region(&self, at: usize, size: usize, align: u32) -> Result<&'cx [u8]> {
        ensure!(at & (align as usize - 1) == 0, "a pointer is not aligned");
        let region = self.memory.get(at..).and_then(|rest| rest.get(..size));
        region.ok_or_else(out_of_bounds)
    }
}

/// The address and the length of a string or list.
#[inline(always)]
fn span(bytes: &[u8]) -> (u32, u32) {
    let bits = read(bytes, 8);
    (bits as u32, (bits >> 32) as u32)
}

/// A little-endian number of `size` bytes.
#[inline(always)]
fn read(bytes: &[u8], size: u32) -> u64 {
    match size {
        1 => bytes[0].into(),
        2 => u16::from_le_bytes(start(bytes)).into(),
        4 => u32::from_le_bytes(start(bytes)).into(),
        _ => u64::from_le_bytes(start(bytes)),
    }
}

#[inline(always)]
fn start<const N: usize>(bytes: &[u8]) -> [u8; N] {
    *bytes.first_chunk().expect("a value's region holds all its parts")
}
