//! The JDK's classes whose serial forms the door knows itself, and opaque values.
//!
//! Each is a [`Layout`] of that class, with one member that has no name: the whole WIT value.

use farcall_wire::{Result, Type};

use super::{
    Class, JavaType, Layout, Mapped, Member, Shape, classes::member, mismatch, names,
    remotes::Builder, shapes::name_of,
};

/// The class of the [`Layout`] of an opaque value, which may be of any.
pub const OPAQUE: &str = "java.lang.Object";

/// Those that are a `string`, as their `toString` gives it. A `Class` is its name, and a `Timestamp` an instant.
const AS_TEXT: [(&str, &str); 4] = [
    (
        "java.time",
        "Duration Instant LocalDate LocalDateTime LocalTime MonthDay OffsetDateTime OffsetTime Period Year YearMonth ZoneId ZoneOffset ZonedDateTime",
    ),
    ("java.util", "UUID"),
    ("java.lang", "Class"),
    ("java.sql", "Timestamp"),
];
const AS_MILLISECONDS: [(&str, &str); 1] = [("java.sql", "Date Time Timestamp")];
const AS_LIST: [(&str, &str); 1] = [(
    "java.util.concurrent",
    "BlockingQueue ConcurrentLinkedDeque ConcurrentLinkedQueue ConcurrentSkipListSet CopyOnWriteArrayList CopyOnWriteArraySet LinkedTransferQueue TransferQueue",
)];
const AS_PAIRS: [(&str, &str); 2] = [
    ("java.util", "Properties"),
    ("java.util.concurrent", "ConcurrentNavigableMap ConcurrentSkipListMap"),
];

/// How WIT has a class of the JDK's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BuiltIn {
    /// As a `string`.
    Text,
    /// As an `s64`, since 1970.
    Milliseconds,
    /// As a `list`.
    List,
    /// As a `list` of keys and values.
    Pairs,
}

impl BuiltIn {
    /// The form of `class` that loses least, if it has one. Boxes are their primitives, and are not here.
    pub fn of(class: &str) -> Option<Self> {
        match class {
            "java.lang.String" | "java.math.BigDecimal" | "java.math.BigInteger" => {
                Some(Self::Text)
            }
            "java.util.Date" => Some(Self::Milliseconds),
            _ if has(&AS_TEXT, class) => Some(Self::Text),
            _ if has(&AS_MILLISECONDS, class) => Some(Self::Milliseconds),
            _ if has(&AS_LIST, class) || super::shapes::collection(class).is_some() => {
                Some(Self::List)
            }
            _ if has(&AS_PAIRS, class) || super::shapes::dictionary(class).is_some() => {
                Some(Self::Pairs)
            }
            _ => None,
        }
    }
}

impl Layout {
    /// The WIT value's plain form, if the object is [opaque](OPAQUE) or has a serial form of the JDK's own.
    pub fn built_in(&self) -> Option<&Shape> {
        match &self.members[..] {
            [Member { name, mapped, .. }] if name.is_empty() => Some(&mapped.shape),
            _ => None,
        }
    }
}

impl Builder<'_> {
    pub(super) fn built_in(
        &mut self,
        ty: &Type,
        class: &str,
        of: &[JavaType],
    ) -> Result<Option<Shape>> {
        let plain = match ty {
            Type::String if has(&AS_TEXT, class) => Some(Shape::Text),
            Type::S64 if has(&AS_MILLISECONDS, class) => Some(Shape::Date),
            Type::List(element) if has(&AS_LIST, class) => {
                self.container(element, "java.util.List", of)?
            }
            Type::List(element) if has(&AS_PAIRS, class) => {
                self.container(element, "java.util.Map", of)?
            }
            _ => None,
        };
        Ok(plain.map(|shape| wrap(class, ty, shape)))
    }

    /// `name` in full, if it is the short name of one of these classes. A map's package may have a class of
    /// that name too, but only a record or its like could stand for that.
    pub(super) fn jdk_class_meant(&self, ty: &Type, name: &str) -> Option<String> {
        let (package, simple) = names::split(name);
        let mut all = [&AS_TEXT[..], &AS_LIST, &AS_PAIRS].into_iter().flatten();
        let (jdk, _) = all.find(|(_, classes)| classes.split(' ').any(|it| it == simple))?;
        let full = format!("{jdk}.{simple}");
        let given = name_of(ty).and_then(|name| self.map.types.get(name)?.class.as_ref());
        let is_meant =
            matches!(ty, Type::String | Type::S64 | Type::List(_)) || given == Some(&full);
        (is_meant && package == self.map.package.as_deref().unwrap_or_default()).then_some(full)
    }

    pub(super) fn is_opaque(&self, ty: &Type) -> bool {
        name_of(ty).and_then(|name| self.map.types.get(name)).is_some_and(|entry| entry.opaque)
    }
}

pub(super) fn opaque(ty: &Type) -> Result<Mapped> {
    match ty {
        Type::Record(_) if matches!(ty.children()[..], [Type::List(of)] if **of == Type::U8) => {
            Ok(Mapped { java: JavaType::class(OPAQUE), shape: wrap(OPAQUE, ty, Shape::Text) })
        }
        _ => Err(mismatch("an opaque value is a record with one field, a list<u8>")),
    }
}

fn wrap(class: &str, ty: &Type, shape: Shape) -> Shape {
    let members = vec![member("", "", ty, Mapped { java: JavaType::class(class), shape })];
    Shape::Object(
        Layout { classes: vec![Class { name: class.to_owned(), uid: 0 }], members }.into(),
    )
}

fn has(table: &[(&str, &str)], class: &str) -> bool {
    let (package, simple) = names::split(class);
    table.iter().any(|(own, classes)| *own == package && classes.split(' ').any(|it| it == simple))
}
