//! How a WIT type is spelt in Rust: owned, as an argument, and as a blocking stub's result.

use proc_macro2::TokenStream;
use quote::quote;
use wit_parser::{Handle, Type, TypeDefKind, TypeId};

use super::plan::Plan;
use crate::source::{defined, unalias};

type Spelling<'a> = fn(&Plan<'a>, Type) -> TokenStream;

impl<'a> Plan<'a> {
    pub(super) fn owned(&self, ty: Type) -> TokenStream {
        match ty {
            Type::Bool => quote!(bool),
            Type::U8 => quote!(u8),
            Type::U16 => quote!(u16),
            Type::U32 => quote!(u32),
            Type::U64 => quote!(u64),
            Type::S8 => quote!(i8),
            Type::S16 => quote!(i16),
            Type::S32 => quote!(i32),
            Type::S64 => quote!(i64),
            Type::F32 => quote!(f32),
            Type::F64 => quote!(f64),
            Type::Char => quote!(char),
            Type::String => quote!(::std::string::String),
            Type::ErrorContext => unreachable!("the plan holds only types that are served"),
            Type::Id(id) if self.resolve.types[id].name.is_some() => self.path(id),
            Type::Id(id) => self.structure(id, Self::owned),
        }
    }

    /// What a caller lends: `&str`, `&[T]`, `&Record`, `Option<&str>`, and scalars by value.
    pub(super) fn borrowed(&self, ty: Type) -> TokenStream {
        let id = match unalias(self.resolve, ty) {
            Type::String => return quote!(&str),
            Type::Id(id) => id,
            _ => return self.owned(ty),
        };
        match &self.resolve.types[id].kind {
            TypeDefKind::Enum(_) | TypeDefKind::Flags(_) => self.owned(ty),
            // Whoever passes one on gives it up.
            TypeDefKind::Stream(_) | TypeDefKind::Future(_) => self.owned(ty),
            TypeDefKind::Option(_) | TypeDefKind::Result(_) | TypeDefKind::Tuple(_) => {
                self.structure(id, Self::borrowed)
            }
            TypeDefKind::List(element) => {
                let element = self.owned(*element);
                quote!(&[#element])
            }
            _ => {
                let owned = self.owned(ty);
                quote!(&#owned)
            }
        }
    }

    /// As [`owned`](Self::owned), but a resource that is not inside a list, tuple or named type is a
    /// blocking stub.
    pub(super) fn blocking(&self, ty: Type) -> TokenStream {
        let Type::Id(id) = unalias(self.resolve, ty) else { return self.owned(ty) };
        match &self.resolve.types[id].kind {
            TypeDefKind::Option(_) | TypeDefKind::Result(_) => self.structure(id, Self::blocking),
            TypeDefKind::Handle(Handle::Own(resource)) => {
                let resource = defined(self.resolve, *resource);
                let home = self.home(resource);
                let is_it = |id| self.wit_name(id) == self.wit_name(resource);
                match home.stubs.iter().find(|stub| stub.resource.is_some_and(is_it)) {
                    Some(stub) => {
                        let (module, name) = (&home.ident, &stub.blocking);
                        quote!(super::#module::#name)
                    }
                    None => self.owned(ty),
                }
            }
            _ => self.owned(ty),
        }
    }

    /// Spells `ty`, or `()` if there is none.
    pub(super) fn or_unit(&self, ty: Option<Type>, spell: Spelling<'a>) -> TokenStream {
        ty.map_or(quote!(()), |ty| spell(self, ty))
    }

    pub(super) fn path(&self, id: TypeId) -> TokenStream {
        let (module, name) = (&self.home(id).ident, self.ident(id));
        quote!(super::#module::#name)
    }

    /// A type that needs no name, with the types inside it spelt by `spell`.
    pub(super) fn structure(&self, id: TypeId, spell: Spelling<'a>) -> TokenStream {
        match &self.resolve.types[id].kind {
            TypeDefKind::Type(target) => spell(self, *target),
            TypeDefKind::Handle(Handle::Own(id) | Handle::Borrow(id)) => self.path(*id),
            TypeDefKind::List(element) => {
                let element = spell(self, *element);
                quote!(::std::vec::Vec<#element>)
            }
            TypeDefKind::Option(inner) => {
                let inner = spell(self, *inner);
                quote!(::core::option::Option<#inner>)
            }
            TypeDefKind::Result(cases) => {
                let (ok, err) = (self.or_unit(cases.ok, spell), self.or_unit(cases.err, spell));
                quote!(::core::result::Result<#ok, #err>)
            }
            TypeDefKind::Tuple(tuple) => {
                let types = tuple.types.iter().map(|ty| spell(self, *ty));
                quote!((#(#types,)*))
            }
            TypeDefKind::Stream(item) => {
                let item = self.or_unit(*item, Self::owned);
                quote!(::farcall_client::Stream<#item>)
            }
            TypeDefKind::Future(value) => {
                let value = self.or_unit(*value, Self::owned);
                quote!(::farcall_client::FutureValue<#value>)
            }
            other => unreachable!("a {} has a name, or is not served", other.as_str()),
        }
    }
}
