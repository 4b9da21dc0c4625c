//! WIT's value types, as they are known at run time.

use std::{fmt, fmt::Write as _, sync::Arc};

/// The deepest that types nest. Components are held to the same bound.
pub const MAX_TYPE_DEPTH: usize = 100;

/// The most bytes that a type prints as.
const MAX_SHOWN: usize = 4096;

/// A WIT value type. It prints as WIT, which is cut short with `…` past 4 KiB.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each is the WIT type of the same name")]
pub enum Type {
    Bool,
    S8,
    U8,
    S16,
    U16,
    S32,
    U32,
    S64,
    U64,
    F32,
    F64,
    Char,
    String,
    List(Arc<Type>),
    Option(Arc<Type>),
    /// The `ok` type, then the `err` type.
    Result(Arc<[Option<Type>; 2]>),
    Tuple(Arc<[Type]>),
    Record(Arc<Named<(String, Type)>>),
    Variant(Arc<Named<(String, Option<Type>)>>),
    Enum(Arc<Named<String>>),
    Flags(Arc<Named<String>>),
    Own(Arc<Resource>),
    Borrow(Arc<Resource>),
    /// The type of its items, if they have one.
    Stream(Option<Arc<Type>>),
    /// The type of its value, if that has one.
    Future(Option<Arc<Type>>),
}

/// The fields, cases or flags of a type. There is at least one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Named<T> {
    /// The type's name, for people. It is no part of the type's identity, and may be empty.
    pub name: String,
    /// In the order of their declaration.
    pub items: Vec<T>,
}

impl<T> Named<T> {
    /// Makes the shared form that a [`Type`] holds.
    pub fn new(name: impl Into<String>, items: Vec<T>) -> Arc<Self> {
        Arc::new(Self { name: name.into(), items })
    }
}

/// A resource type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resource {
    pub(crate) id: String,
    pub(crate) imported: bool,
}

impl Resource {
    /// The [`id`](Self::id) of the type that any object fits.
    pub const ANY: &str = "farcall:registry/objects@0.1#object";

    /// The resource `name` that `interface` defines, which is empty for a world's own. It is
    /// `imported` if the world that mentions it holds it as a stub, and does not implement it.
    pub fn new(interface: &str, name: &str, imported: bool) -> Arc<Self> {
        Arc::new(Self { id: format!("{}#{name}", track(interface)), imported })
    }

    /// What identifies it between programs, such as `acme:bank/accounts@0.2#account`.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The interface that defines it, with its version cut to the [`track`].
    pub fn interface(&self) -> &str {
        self.id.split_once('#').map_or("", |(interface, _)| interface)
    }

    /// Its name in WIT.
    pub fn name(&self) -> &str {
        self.id.split_once('#').map_or(&self.id, |(_, name)| name)
    }

    /// See [`Resource::new`]. This is no part of its identity.
    pub fn is_imported(&self) -> bool {
        self.imported
    }
}

/// An interface's name with its version cut to what compatible versions share: `@1.2.3` becomes
/// `@1`, and `@0.2.1` becomes `@0.2`. `@0.0.3` and pre-releases are compatible only with themselves.
pub fn track(interface: &str) -> &str {
    let Some((name, version)) = interface.split_once('@') else { return interface };
    let version = version.split_once('+').map_or(version, |(version, _build)| version);
    let mut parts = version.split('.');
    let kept = match (parts.next(), parts.next()) {
        _ if version.contains('-') => version.len(),
        (Some("0"), Some("0") | None) | (None, _) => version.len(),
        (Some("0"), Some(minor)) => 2 + minor.len(),
        (Some(major), _) => major.len(),
    };
    &interface[..name.len() + 1 + kept]
}

impl Type {
    /// The types directly inside this one.
    pub fn children(&self) -> Vec<&Type> {
        match self {
            Type::List(inner) | Type::Option(inner) => vec![inner],
            Type::Stream(Some(inner)) | Type::Future(Some(inner)) => vec![inner],
            Type::Result(cases) => cases.iter().flatten().collect(),
            Type::Tuple(types) => types.iter().collect(),
            Type::Record(record) => record.items.iter().map(|(_, ty)| ty).collect(),
            Type::Variant(variant) => {
                variant.items.iter().filter_map(|(_, ty)| ty.as_ref()).collect()
            }
            _ => Vec::new(),
        }
    }

    /// The name and payload type of case number `at` of an option, result, variant or enum.
    pub fn case(&self, at: usize) -> Option<(&str, Option<&Type>)> {
        match self {
            Type::Option(inner) => [("none", None), ("some", Some(&**inner))].get(at).copied(),
            Type::Result(types) => types.get(at).map(|ty| (["ok", "err"][at], ty.as_ref())),
            Type::Variant(cases) => cases.items.get(at).map(|(name, ty)| (&**name, ty.as_ref())),
            Type::Enum(cases) => cases.items.get(at).map(|name| (&**name, None)),
            _ => None,
        }
    }

    /// Every [`case`](Self::case), in order.
    pub fn cases(&self) -> impl Iterator<Item = (&str, Option<&Type>)> + Clone {
        (0..).map_while(|at| self.case(at))
    }

    /// The least and the greatest value of an integer type.
    pub fn range(&self) -> Option<(i128, i128)> {
        Some(match self {
            Type::U8 => (0, u8::MAX.into()),
            Type::U16 => (0, u16::MAX.into()),
            Type::U32 => (0, u32::MAX.into()),
            Type::U64 => (0, u64::MAX.into()),
            Type::S8 => (i8::MIN.into(), i8::MAX.into()),
            Type::S16 => (i16::MIN.into(), i16::MAX.into()),
            Type::S32 => (i32::MIN.into(), i32::MAX.into()),
            Type::S64 => (i64::MIN.into(), i64::MAX.into()),
            _ => return None,
        })
    }

    /// Calls `visit` for each resource that a value of this type may hold a handle of.
    pub fn for_each_resource<'a>(&'a self, visit: &mut impl FnMut(&'a Arc<Resource>)) {
        match self {
            Type::Own(resource) | Type::Borrow(resource) => visit(resource),
            _ => self.children().into_iter().for_each(|child| child.for_each_resource(visit)),
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Shown(String::new());
        let end = if write!(text, "{}", Whole(self)).is_ok() { "" } else { "…" };
        write!(f, "{}{end}", text.0)
    }
}

/// Text that fails to grow past [`MAX_SHOWN`], which ends the walk over a type.
struct Shown(String);

impl fmt::Write for Shown {
    fn write_str(&mut self, more: &str) -> fmt::Result {
        let fitting = more.floor_char_boundary(MAX_SHOWN - self.0.len());
        self.0.push_str(&more[..fitting]);
        if fitting == more.len() { Ok(()) } else { Err(fmt::Error) }
    }
}

/// Prints all of a type, for as long as the output takes it.
struct Whole<'a>(&'a Type);

impl fmt::Display for Whole<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Type::Bool => f.write_str("bool"),
            Type::S8 => f.write_str("s8"),
            Type::U8 => f.write_str("u8"),
            Type::S16 => f.write_str("s16"),
            Type::U16 => f.write_str("u16"),
            Type::S32 => f.write_str("s32"),
            Type::U32 => f.write_str("u32"),
            Type::S64 => f.write_str("s64"),
            Type::U64 => f.write_str("u64"),
            Type::F32 => f.write_str("f32"),
            Type::F64 => f.write_str("f64"),
            Type::Char => f.write_str("char"),
            Type::String => f.write_str("string"),
            Type::List(element) => write!(f, "list<{}>", Whole(element)),
            Type::Option(inner) => write!(f, "option<{}>", Whole(inner)),
            Type::Result(cases) => match &**cases {
                [None, None] => f.write_str("result"),
                [Some(ok), None] => write!(f, "result<{}>", Whole(ok)),
                [None, Some(err)] => write!(f, "result<_, {}>", Whole(err)),
                [Some(ok), Some(err)] => write!(f, "result<{}, {}>", Whole(ok), Whole(err)),
            },
            Type::Tuple(types) => {
                f.write_str("tuple<")?;
                for (at, ty) in types.iter().enumerate() {
                    write!(f, "{}{}", if at == 0 { "" } else { ", " }, Whole(ty))?;
                }
                f.write_str(">")
            }
            Type::Record(record) => record.show(f, "record", |(name, _)| name),
            Type::Variant(variant) => variant.show(f, "variant", |(name, _)| name),
            Type::Enum(cases) => cases.show(f, "enum", |name| name),
            Type::Flags(flags) => flags.show(f, "flags", |name| name),
            Type::Own(resource) => f.write_str(resource.name()),
            Type::Borrow(resource) => write!(f, "borrow<{}>", resource.name()),
            Type::Stream(None) => f.write_str("stream"),
            Type::Stream(Some(item)) => write!(f, "stream<{}>", Whole(item)),
            Type::Future(None) => f.write_str("future"),
            Type::Future(Some(value)) => write!(f, "future<{}>", Whole(value)),
        }
    }
}

impl<T> Named<T> {
    fn show(
        &self,
        f: &mut fmt::Formatter<'_>,
        keyword: &str,
        label: fn(&T) -> &String,
    ) -> fmt::Result {
        if !self.name.is_empty() {
            return f.write_str(&self.name);
        }
        let labels: Vec<&str> = self.items.iter().map(|item| label(item).as_str()).collect();
        write!(f, "{keyword} {{ {} }}", labels.join(", "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compatible_versions_share_a_track() {
        for (version, kept) in [
            ("", ""),
            ("@1.2.3", "@1"),
            ("@0.2.1", "@0.2"),
            ("@0.21.1+build", "@0.21"),
            ("@0.0.3", "@0.0.3"),
            ("@0.2.0-draft", "@0.2.0-draft"),
        ] {
            let (full, cut) = (format!("a-b:c/d{version}"), format!("a-b:c/d{kept}"));
            assert_eq!((track(&full), track(&cut)), (cut.as_str(), cut.as_str()));
        }
    }
}
