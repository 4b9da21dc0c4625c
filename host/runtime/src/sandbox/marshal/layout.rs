//! What the canonical ABI says of a type's shape, for both directions.

use std::cell::OnceCell;

use farcall_wire::Type;
use wasmtime::{
    Result, bail,
    component::__internal::{
        ComponentTypes, InterfaceType, wasmtime_environ::component::VariantInfo,
    },
};

/// The most core values that parameters take before they go through memory.
pub(super) const MAX_FLAT: usize = 16;

/// How many core values `types` take together.
pub(in crate::sandbox) fn width<'a>(types: impl IntoIterator<Item = &'a Type>) -> usize {
    let of_one = |ty: &Type| match ty {
        Type::String | Type::List(_) => 2,
        Type::Record(_) | Type::Tuple(_) => width(ty.children()),
        Type::Option(_) | Type::Result(_) | Type::Variant(_) => {
            1 + ty.children().into_iter().map(|payload| width([payload])).max().unwrap_or(0)
        }
        _ => 1,
    };
    types.into_iter().map(of_one).sum()
}

/// The same from wasmtime's own type, where anything too wide counts as one more than [`MAX_FLAT`].
pub(super) fn flat_width(types: &ComponentTypes, ty: InterfaceType) -> usize {
    types.canonical_abi(&ty).flat_count(MAX_FLAT).unwrap_or(MAX_FLAT + 1)
}

/// The fields of a record or tuple, and nothing for any other type.
#[inline]
pub(super) fn fields(
    types: &ComponentTypes,
    ty: InterfaceType,
) -> impl Iterator<Item = InterfaceType> {
    let (named, unnamed) = match ty {
        InterfaceType::Record(index) => (&types[index].fields[..], &[][..]),
        InterfaceType::Tuple(index) => (&[][..], &types[index].types[..]),
        _ => (&[][..], &[][..]),
    };
    named.iter().map(|field| field.ty).chain(unnamed.iter().copied())
}

/// How the elements of a list lie in memory, or the payloads of an option. It is worked out once
/// for all the values at one place in a type, so that a long list does not ask wasmtime about each.
pub(super) struct Layout {
    ty: InterfaceType,
    pub(super) size: usize,
    pub(super) align: u32,
    /// Whether a list of these is the same bytes on the wire and in memory.
    pub(super) is_bulk: bool,
    parts: OnceCell<Vec<Part>>,
}

/// A part of a value that is no record or tuple.
pub(super) struct Part {
    pub(super) offset: usize,
    pub(super) form: Form,
}

// A tag of its own is quicker to branch on than one that is packed into a field.
#[repr(u8)]
pub(super) enum Form {
    Scalar {
        ty: InterfaceType,
        size: u32,
    },
    String,
    List(Layout),
    /// Its tag is one byte, and its payload is at the next aligned address.
    Option(Layout),
    Variant(InterfaceType),
}

impl Layout {
    pub(super) fn of(types: &ComponentTypes, ty: InterfaceType) -> Self {
        use InterfaceType::{Float32, Float64, S8, U8};
        let (abi, is_bulk) = (types.canonical_abi(&ty), matches!(ty, U8 | S8 | Float32 | Float64));
        Self { ty, size: abi.size32 as usize, align: abi.align32, is_bulk, parts: OnceCell::new() }
    }

    /// Ask only for a value that is there. Each part is then at least a byte of the message, so a
    /// short message cannot cost the size of a large type.
    #[inline]
    pub(super) fn parts(&self, types: &ComponentTypes) -> &[Part] {
        self.parts.get_or_init(|| {
            let mut parts = Vec::new();
            gather(types, self.ty, 0, &mut parts);
            parts
        })
    }
}

fn gather(types: &ComponentTypes, ty: InterfaceType, offset: usize, parts: &mut Vec<Part>) {
    let form = match ty {
        InterfaceType::Record(_) | InterfaceType::Tuple(_) => {
            let mut next = offset;
            for field in fields(types, ty) {
                let offset = types.canonical_abi(&field).next_field32_size(&mut next);
                gather(types, field, offset, parts);
            }
            return;
        }
        InterfaceType::String => Form::String,
        InterfaceType::List(index) => Form::List(Layout::of(types, types[index].element)),
        InterfaceType::Option(index) => Form::Option(Layout::of(types, types[index].ty)),
        InterfaceType::Variant(_) | InterfaceType::Result(_) => Form::Variant(ty),
        _ => Form::Scalar { ty, size: types.canonical_abi(&ty).size32 },
    };
    parts.push(Part { offset, form });
}

/// Where a variant, option or result keeps its tag and payload.
#[inline]
pub(super) fn variant_info(types: &ComponentTypes, ty: InterfaceType) -> Result<&VariantInfo> {
    Ok(match ty {
        InterfaceType::Variant(index) => &types[index].info,
        InterfaceType::Option(index) => &types[index].info,
        InterfaceType::Result(index) => &types[index].info,
        _ => bail!("{ty:?} has no cases"),
    })
}

/// The payload of one case of a variant, option or result.
#[inline]
pub(super) fn payload(
    types: &ComponentTypes,
    ty: InterfaceType,
    case: u32,
) -> Result<Option<InterfaceType>> {
    Ok(match (ty, case) {
        (InterfaceType::Option(_), 0) => None,
        (InterfaceType::Option(index), 1) => Some(types[index].ty),
        (InterfaceType::Result(index), 0) => types[index].ok,
        (InterfaceType::Result(index), 1) => types[index].err,
        (InterfaceType::Variant(index), _)
            if let Some((_, payload)) = types[index].cases.get_index(case as usize) =>
        {
            *payload
        }
        _ => bail!("a value is of case {case}, which its type does not have"),
    })
}
