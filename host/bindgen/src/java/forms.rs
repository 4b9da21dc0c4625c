//! What a map says of classes apart from any WIT type: how they write themselves, and which may be in an
//! opaque value.

use std::collections::{HashMap, HashSet};

use farcall_wire::Result;

use super::{JavaMap, Layout, Primitive, Shape, map::ClassEntry, mismatch};

/// The classes of one map.
#[derive(Debug, Default)]
pub struct Forms {
    custom: HashMap<String, Form>,
    pub(super) listed: HashSet<String>,
    /// Each with its final dot.
    packages: Vec<String>,
    pub(super) enums: HashSet<String>,
    plain_sockets: Vec<String>,
}

/// What a class's `writeObject` or `writeExternal` writes.
#[derive(Debug)]
#[non_exhaustive]
pub struct Form {
    /// Whether it is `writeExternal`.
    pub is_external: bool,
    /// Whether it begins with `defaultWriteObject`.
    pub has_fields: bool,
    /// What follows.
    pub writes: Vec<Written>,
}

/// One call of `writeInt` or its like.
#[derive(Debug)]
#[non_exhaustive]
pub struct Written {
    /// Which call it is.
    pub call: WriteCall,
    /// The field that it writes, or else a constant, such as the form's version.
    pub value: Result<String, i64>,
}

/// A method of `ObjectOutput`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteCall {
    /// Such as `writeInt`.
    Primitive(Primitive),
    /// `writeUTF`.
    Utf,
    /// `writeObject`.
    Object,
}

impl Forms {
    pub(super) fn of(map: &JavaMap) -> Result<Self> {
        let mut forms = Self::default();
        for (class, entry) in &map.classes {
            let form = Form::of(entry).map_err(|error| error.at(&format!("classes.{class}")))?;
            forms.custom.extend(form.map(|form| (class.clone(), form)));
        }
        for text in &map.opaque_classes {
            match text.strip_suffix(".*") {
                Some(package) => forms.packages.push(format!("{package}.")),
                None => {
                    _ = forms.listed.insert(map.class(text).map_err(|it| it.at("opaque-classes"))?)
                }
            }
        }
        let factories = map.plain_sockets.iter().map(|text| map.class(text));
        forms.plain_sockets =
            factories.collect::<Result<_>>().map_err(|it| it.at("plain-sockets"))?;
        Ok(forms)
    }

    /// The socket factories of the program's own that only open plain sockets.
    pub fn plain_sockets(&self) -> &[String] {
        &self.plain_sockets
    }

    /// The form of `class`, if it has one of its own.
    #[inline]
    pub fn of_class(&self, class: &str) -> Option<&Form> {
        if self.custom.is_empty() { None } else { self.custom.get(class) }
    }

    /// Whether the map names `class`, or its package.
    pub fn lists(&self, class: &str) -> bool {
        self.listed.contains(class) || self.packages.iter().any(|it| class.starts_with(it))
    }

    /// Whether the map has `class` as an enum.
    pub fn is_enum(&self, class: &str) -> bool {
        self.enums.contains(class)
    }

    /// Fails unless each form in `layout` writes its class's members, and each in a way that fits it.
    pub(super) fn check(&self, layout: &Layout) -> Result<()> {
        for (level, class) in layout.classes.iter().enumerate() {
            let Some(form) = self.of_class(&class.name) else { continue };
            let refuse =
                |why: String| Err(mismatch(why).at(&format!("classes.{}.writes", class.name)));
            for Written { call, value } in &form.writes {
                let Ok(name) = value else { continue };
                let member = layout.members.iter().find(|it| it.name == *name);
                let fits = match (member.map(|it| &it.mapped.shape), call) {
                    (None, _) => {
                        return refuse(format!("the record has no field that is `{name}` in Java"));
                    }
                    (Some(Shape::Primitive(_, java)), call) => *call == WriteCall::Primitive(*java),
                    (Some(shape), WriteCall::Utf) => matches!(shape, Shape::Text),
                    (Some(_), call) => *call == WriteCall::Object,
                };
                if !fits {
                    return refuse(format!(
                        "`{name}` is written as another type than its field has"
                    ));
                }
            }
            let is_own = |at: usize| at == level || (form.is_external && at > level);
            let mut own = layout.members.iter().filter(|it| is_own(it.level) && !form.has_fields);
            if let Some(lost) = own.find(|member| !form.writes_field(&member.name)) {
                return refuse(format!("nothing writes `{}`", lost.name));
            }
        }
        Ok(())
    }
}

impl Form {
    fn of(entry: &ClassEntry) -> Result<Option<Self>> {
        if entry.external && (entry.writes.is_none() || entry.default_fields == Some(true)) {
            return Err(mismatch("an Externalizable has `writes`, and no default fields"));
        }
        let has_fields = entry.default_fields.unwrap_or(entry.writes.is_none());
        if entry.default_fields.is_none() && entry.writes.is_none() {
            return Ok(None);
        }
        let writes = entry.writes.iter().flatten().map(|text| Written::parse(text));
        Ok(Some(Self {
            is_external: entry.external,
            has_fields,
            writes: writes.collect::<Result<_>>()?,
        }))
    }

    /// Whether one of its `writes` is of this field.
    pub fn writes_field(&self, name: &str) -> bool {
        self.writes.iter().any(|it| it.value.as_deref() == Ok(name))
    }
}

impl Written {
    fn parse(text: &str) -> Result<Self> {
        let invalid = || {
            mismatch(format!("`{text:.60}` is no write"))
                .with_help(r#"give a primitive type, UTF or Object, and a field or a whole number: "long time", "short 1""#)
        };
        let [call, value] = text.split_whitespace().collect::<Vec<_>>()[..] else {
            return Err(invalid());
        };
        let call = match call {
            "UTF" => WriteCall::Utf,
            "Object" => WriteCall::Object,
            keyword => WriteCall::Primitive(Primitive::of_keyword(keyword).ok_or_else(invalid)?),
        };
        match (value.parse(), call) {
            (Err(_), _) => Ok(Self { call, value: Ok(value.to_owned()) }),
            (
                Ok(_),
                WriteCall::Utf
                | WriteCall::Object
                | WriteCall::Primitive(Primitive::Float | Primitive::Double),
            ) => Err(invalid()),
            (Ok(constant), _) => Ok(Self { call, value: Err(constant) }),
        }
    }
}
