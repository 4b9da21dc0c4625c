//! What each WIT type can be in Rust: whether it exists at all, and which traits it can derive.

use proc_macro2::TokenStream;
use quote::quote;
use wit_parser::{Resolve, Type, TypeDefKind, TypeId};

/// The longest tuple for which the standard library implements `Debug`, `PartialEq` and `Hash`.
const STD_TUPLE: usize = 12;
const MAX_FLAGS: usize = 32;

/// A property holds for a type if it holds for the type itself and for all inside it.
#[derive(Clone, Copy)]
pub(super) struct Traits {
    /// Whether farcall can carry the type, which rules out maps and the like.
    pub(super) served: bool,
    /// Whether the type can derive `Debug` and `PartialEq`.
    pub(super) debug: bool,
    eq: bool,
    copy: bool,
}

impl Traits {
    const ALL: Self = Self { served: true, debug: true, eq: true, copy: true };

    pub(super) fn derive(self) -> TokenStream {
        let copy = self.copy.then(|| quote!(Copy,));
        let debug = self.debug.then(|| quote!(Debug, PartialEq,));
        let eq = (self.debug && self.eq).then(|| quote!(Eq, Hash,));
        quote!(#[derive(Clone, #copy #debug #eq)])
    }

    fn and(self, other: Self) -> Self {
        Self {
            served: self.served && other.served,
            debug: self.debug && other.debug,
            eq: self.eq && other.eq,
            copy: self.copy && other.copy,
        }
    }
}

/// The [`Traits`] of every type.
pub(super) struct Table(Vec<Traits>);

impl Table {
    pub(super) fn new(resolve: &Resolve) -> Self {
        let (mut table, all) = (Self(Vec::new()), Traits::ALL);
        // A type comes after those inside it.
        for (_, definition) in resolve.types.iter() {
            let (own, inside): (Traits, Vec<Type>) = match &definition.kind {
                TypeDefKind::Record(ty) => (all, ty.fields.iter().map(|field| field.ty).collect()),
                TypeDefKind::Variant(ty) => {
                    (all, ty.cases.iter().flat_map(|case| case.ty).collect())
                }
                TypeDefKind::Result(ty) => (all, ty.ok.into_iter().chain(ty.err).collect()),
                TypeDefKind::Tuple(ty) => {
                    (Traits { debug: ty.types.len() <= STD_TUPLE, ..all }, ty.types.clone())
                }
                TypeDefKind::Option(ty) | TypeDefKind::Type(ty) => (all, vec![*ty]),
                TypeDefKind::List(ty) => (Traits { copy: false, ..all }, vec![*ty]),
                TypeDefKind::Resource | TypeDefKind::Handle(_) => {
                    (Traits { copy: false, ..all }, Vec::new())
                }
                TypeDefKind::Stream(item) | TypeDefKind::Future(item) => {
                    (Traits { copy: false, eq: false, ..all }, Vec::from_iter(*item))
                }
                TypeDefKind::Enum(_) => (all, Vec::new()),
                TypeDefKind::Flags(ty) if ty.flags.len() <= MAX_FLAGS => (all, Vec::new()),
                _ => (Traits { served: false, ..all }, Vec::new()),
            };
            table.0.push(inside.into_iter().fold(own, |traits, ty| traits.and(table.of(ty))));
        }
        table
    }

    pub(super) fn get(&self, id: TypeId) -> Traits {
        self.0[id.index()]
    }

    pub(super) fn of(&self, ty: Type) -> Traits {
        match ty {
            Type::Id(id) => self.get(id),
            Type::F32 | Type::F64 => Traits { eq: false, ..Traits::ALL },
            Type::String => Traits { copy: false, ..Traits::ALL },
            Type::ErrorContext => Traits { served: false, ..Traits::ALL },
            _ => Traits::ALL,
        }
    }
}
