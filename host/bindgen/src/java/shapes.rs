//! The Java form of each WIT type: the one that a map declares, if it fits, or else the default.

use std::sync::Arc;

use farcall_wire::{Error, Result, Type};

use super::{
    BuiltIn, Collection, Dictionary, JavaType, Mapped, Primitive, Shape, mismatch, remotes::Builder,
};

/// Declared types that say nothing of the value, which then has its default form.
const GENERAL_TYPES: [&str; 4] =
    ["java.lang.Object", "java.lang.Number", "java.io.Serializable", "java.rmi.Remote"];

impl Builder<'_> {
    /// Maps a parameter, a result, a field or an array's element.
    pub(super) fn value(&mut self, ty: &Type, declared: Option<&JavaType>) -> Result<Mapped> {
        let primitive = match declared {
            Some(java @ JavaType::Primitive(primitive)) if !can_hold(*primitive, ty) => {
                return Err(cannot_be(ty, java));
            }
            Some(JavaType::Primitive(primitive)) => Some(*primitive),
            Some(_) => None,
            None => default_primitive(ty),
        };
        let Some(primitive) = primitive else { return self.object(ty, declared) };
        let shape = Shape::Primitive(ty.clone(), primitive);
        Ok(Mapped { java: JavaType::Primitive(primitive), shape })
    }

    /// Maps a type where Java allows no primitive.
    pub(super) fn object(&mut self, ty: &Type, declared: Option<&JavaType>) -> Result<Mapped> {
        let Some(java) = declared else { return self.default_object(ty) };
        let java = &self.with_jdk_names(ty, java);
        let shape = match (ty, java) {
            (_, JavaType::Class(..) | JavaType::Array(_)) if self.is_opaque(ty) => {
                Some(self.named_type(ty)?.shape)
            }
            (_, JavaType::Class(name, of)) if let Some(shape) = self.built_in(ty, name, of)? => {
                Some(shape)
            }
            (_, JavaType::Class(name, _)) if GENERAL_TYPES.contains(&name.as_str()) => {
                Some(self.default_object(ty)?.shape)
            }
            (Type::Option(inner), _) if !matches!(**inner, Type::Option(_)) => match java {
                JavaType::Primitive(_) => None,
                _ => Some(Shape::Nullable(self.object(inner, declared)?.shape.into())),
            },
            (Type::List(element), JavaType::Array(of)) => {
                Some(array(self.value(element, Some(of))?).shape)
            }
            (Type::List(element), JavaType::Class(name, of)) => {
                self.container(element, name, of)?
            }
            (_, JavaType::Class(name, _)) => self.plain_class(ty, name)?,
            _ => None,
        };
        Ok(Mapped { java: java.clone(), shape: shape.ok_or_else(|| cannot_be(ty, java))? })
    }

    fn with_jdk_names(&self, ty: &Type, java: &JavaType) -> JavaType {
        match (ty, java) {
            (Type::Option(inner), _) => self.with_jdk_names(inner, java),
            (Type::List(element), JavaType::Array(of)) => {
                JavaType::Array(self.with_jdk_names(element, of).into())
            }
            (_, JavaType::Class(name, of)) if let Some(full) = self.jdk_class_meant(ty, name) => {
                JavaType::Class(full, of.clone())
            }
            _ => java.clone(),
        }
    }

    fn default_object(&mut self, ty: &Type) -> Result<Mapped> {
        let of_class = |name: &str, shape| Mapped { java: JavaType::class(name), shape };
        if let Some(primitive) = default_primitive(ty) {
            return Ok(of_class(primitive.names().1, Shape::Boxed(ty.clone(), primitive)));
        }
        Ok(match ty {
            Type::String => of_class("java.lang.String", Shape::Text),
            Type::List(element) if **element == Type::U8 => {
                array(self.value(element, Some(&JavaType::Primitive(Primitive::Byte)))?)
            }
            Type::List(element) if default_primitive(element).is_some() => {
                array(self.value(element, None)?)
            }
            Type::List(element) => {
                let Mapped { java, shape } = self.default_object(element)?;
                Mapped {
                    java: JavaType::Class("java.util.List".into(), vec![java]),
                    shape: Shape::Collection(Collection::ArrayList, shape.into()),
                }
            }
            Type::Option(inner) => {
                let Mapped { java, shape } = match **inner {
                    // Null cannot stand for two things.
                    Type::Option(_) => self.wrapper("Some", std::slice::from_ref(&**inner))?,
                    _ => self.default_object(inner)?,
                };
                Mapped { java, shape: Shape::Nullable(shape.into()) }
            }
            Type::Tuple(types) => self.wrapper(&format!("Tuple{}", types.len()), types)?,
            Type::Result(cases) => self.result(cases)?,
            Type::Own(resource) | Type::Borrow(resource) => {
                of_class(&self.resource_class(resource)?, Shape::Remote(resource.clone()))
            }
            _ => self.named_type(ty)?,
        })
    }

    pub(super) fn container(
        &mut self,
        element: &Type,
        name: &str,
        of: &[JavaType],
    ) -> Result<Option<Shape>> {
        if let Some(class) = collection(name) {
            return Ok(Some(Shape::Collection(
                class,
                self.object(element, of.first())?.shape.into(),
            )));
        }
        let (Some(class), Type::Tuple(_) | Type::Record(_), &[key, value]) =
            (dictionary(name), element, &element.children()[..])
        else {
            return Ok(None);
        };
        let pair = [self.object(key, of.first())?.shape, self.object(value, of.get(1))?.shape];
        Ok(Some(Shape::Map(class, Arc::new(pair))))
    }

    fn plain_class(&mut self, ty: &Type, name: &str) -> Result<Option<Shape>> {
        if let Some(primitive) = Primitive::in_box(name) {
            return Ok(can_hold(primitive, ty).then(|| Shape::Boxed(ty.clone(), primitive)));
        }
        Ok(match (ty, name) {
            (Type::String, "java.math.BigDecimal") => Some(Shape::BigDecimal),
            (Type::String, "java.math.BigInteger") => Some(Shape::BigInteger),
            (Type::S64, "java.util.Date") => Some(Shape::Date),
            _ => {
                let Mapped { java, shape } = self.default_object(ty)?;
                // Where the map gives the class, what is declared may be a supertype of it.
                let fits = matches!(java, JavaType::Class(own, _) if own == name)
                    || (self.has_given_class(ty)
                        && (!name.starts_with("java.")
                            || matches!(ty, Type::Variant(_)) && BuiltIn::of(name).is_none()));
                fits.then_some(shape)
            }
        })
    }

    fn has_given_class(&self, ty: &Type) -> bool {
        match ty {
            Type::Own(resource) | Type::Borrow(resource) => {
                self.map.resources.get(resource.name()).is_some_and(|entry| entry.class.is_some())
            }
            _ => (name_of(ty).and_then(|name| self.map.types.get(name)))
                .is_some_and(|entry| entry.class.is_some()),
        }
    }
}

/// The name of a record, a variant, an enum or flags.
pub(super) fn name_of(ty: &Type) -> Option<&str> {
    match ty {
        Type::Record(record) => Some(&record.name),
        Type::Variant(variant) => Some(&variant.name),
        Type::Enum(labels) | Type::Flags(labels) => Some(&labels.name),
        _ => None,
    }
}

/// The narrowest primitive that holds every value. A `u64` is a `long` with the same bits.
fn default_primitive(ty: &Type) -> Option<Primitive> {
    Some(match ty {
        Type::Bool => Primitive::Boolean,
        Type::S8 => Primitive::Byte,
        Type::U8 | Type::S16 => Primitive::Short,
        Type::U16 | Type::S32 | Type::Char => Primitive::Int,
        Type::U32 | Type::S64 | Type::U64 => Primitive::Long,
        Type::F32 => Primitive::Float,
        Type::F64 => Primitive::Double,
        _ => return None,
    })
}

/// Any integer fits any other. Each value's range is checked as it passes.
fn can_hold(primitive: Primitive, ty: &Type) -> bool {
    match primitive {
        Primitive::Boolean | Primitive::Float | Primitive::Double => {
            default_primitive(ty) == Some(primitive)
        }
        Primitive::Char | Primitive::Int if *ty == Type::Char => true,
        _ => ty.range().is_some(),
    }
}

fn array(element: Mapped) -> Mapped {
    let java = JavaType::Array(element.java.into());
    let class = java.descriptor().replace('/', ".");
    Mapped { java, shape: Shape::Array(class.into(), element.shape.into()) }
}

pub(super) fn collection(declared: &str) -> Option<Collection> {
    Some(
        match declared
            .strip_prefix("java.util.")
            .or((declared == "java.lang.Iterable").then_some(declared))?
        {
            "List" | "ArrayList" | "Collection" | "java.lang.Iterable" => Collection::ArrayList,
            "LinkedList" | "Queue" | "Deque" => Collection::LinkedList,
            "ArrayDeque" => Collection::ArrayDeque,
            "Vector" => Collection::Vector,
            "Set" | "HashSet" | "LinkedHashSet" => Collection::LinkedHashSet,
            "SortedSet" | "NavigableSet" | "TreeSet" => Collection::TreeSet,
            _ => return None,
        },
    )
}

pub(super) fn dictionary(declared: &str) -> Option<Dictionary> {
    Some(match declared.strip_prefix("java.util.")? {
        "Map" | "HashMap" | "LinkedHashMap" => Dictionary::LinkedHashMap,
        "SortedMap" | "NavigableMap" | "TreeMap" => Dictionary::TreeMap,
        "Hashtable" => Dictionary::Hashtable,
        "concurrent.ConcurrentMap" | "concurrent.ConcurrentHashMap" => {
            Dictionary::ConcurrentHashMap
        }
        _ => return None,
    })
}

fn cannot_be(ty: &Type, java: &JavaType) -> Error {
    let help = match (ty, name_of(ty)) {
        (Type::Flags(_), _) => "flags are a Set of an enum".to_owned(),
        (_, Some(name)) => format!("name its class:  [types.{name}] class = \"…\""),
        (Type::Own(it) | Type::Borrow(it), _) => {
            format!("name its interface:  [resources.{}] class = \"…\"", it.name())
        }
        (Type::Option(_), _) => "an option is a class, which may be null".to_owned(),
        _ => "a BigDecimal, a UUID or a LocalDate is a string, a Date an s64, and a Map a list of pairs".to_owned(),
    };
    let java = java.source(&mut str::to_owned);
    mismatch(format!("WIT's {ty} cannot be Java's {java}")).with_help(help)
}
