//! Records, variants, enums, flags and tuples as serializable classes.

use std::{collections::HashSet, sync::Arc};

use farcall_wire::{Named, Result, Type};

use super::{
    BuiltIn, Class, Constants, JavaType, Layout, Mapped, Member, Shape, THROWABLE,
    built_in::opaque,
    exceptions::jdk_uid,
    map::{Table, TypeEntry, check_keys},
    mismatch,
    names::{self, ClassNames},
    remotes::Builder,
    shapes::name_of,
    source::{Body, Definition, Fields},
};

/// The `serialVersionUID` of generated classes, and of those for which a map gives none.
pub(super) const DEFAULT_UID: i64 = 1;
const MAX_SUPERCLASSES: usize = 32;

impl Builder<'_> {
    pub(super) fn named_type(&mut self, ty: &Type) -> Result<Mapped> {
        let name = name_of(ty).ok_or_else(|| mismatch(format!("{ty} has no form in Java")))?;
        let mut same_name = self.named.get(name).into_iter().flatten();
        if let Some((_, mapped)) = same_name.find(|(known, _)| known == ty) {
            return Ok(mapped.clone());
        }
        self.seen.insert(("types", name.to_owned()));
        let mapped = self.define(name, ty).map_err(|error| error.at(&format!("types.{name}")))?;
        self.named.entry(name.to_owned()).or_default().push((ty.clone(), mapped.clone()));
        Ok(mapped)
    }

    fn define(&mut self, name: &str, ty: &Type) -> Result<Mapped> {
        let unmapped = TypeEntry::default();
        let entry = self.map.types.get(name).unwrap_or(&unmapped);
        if entry.opaque {
            return opaque(ty);
        }
        let class = match &entry.class {
            Some(class) => self.map.class(class)?,
            None => self.class_names.class(&self.package, name, "Value"),
        };
        let mut java = JavaType::class(&class);
        if !matches!(ty, Type::Record(_)) {
            check_keys("fields", &entry.fields, [].into_iter())?;
        }
        let (shape, body) = match ty {
            Type::Record(record) => {
                check_keys("cases", &entry.cases, [].into_iter())?;
                let members = self.members(record)?;
                let layout = self.layout(&class, members, false)?;
                let body = Body::Record(Vec::new(), fields(&layout));
                (Shape::Object(layout.into()), body)
            }
            Type::Enum(labels) | Type::Flags(labels) => {
                let constants = constants(&class, &labels.items, &entry.cases)?;
                // Java ignores an enum's `uid`, but one may have been given.
                self.seen.insert(("classes", class.clone()));
                self.forms.enums.insert(class.clone());
                let body = Body::Enum(constants.names.clone());
                if let Type::Enum(_) = ty {
                    (Shape::Enum(constants.into()), body)
                } else {
                    java = JavaType::Class("java.util.Set".into(), vec![java]);
                    (Shape::Flags(constants.into()), body)
                }
            }
            _ if entry.cases.is_empty() => self.sealed(&class, ty)?,
            _ => {
                let shape = self.cases(ty, &entry.cases, false)?;
                return Ok(Mapped { java, shape });
            }
        };
        if entry.class.is_none() {
            self.definitions.push(Definition { class, wit: name.to_owned(), body });
        }
        Ok(Mapped { java, shape })
    }

    /// A variant as an interface with a record inside it for each case.
    fn sealed(&mut self, class: &str, variant: &Type) -> Result<(Shape, Body)> {
        let (mut layouts, mut cases, mut class_names) =
            (Vec::new(), Vec::new(), ClassNames::default());
        class_names.reserve(names::split(class).1);
        for (label, payload) in variant.cases() {
            let name = class_names.numbered(names::nested_class(label));
            let member = payload.map(|ty| Ok(member(label, "value", ty, self.value(ty, None)?)));
            let members = member.into_iter().collect::<Result<_>>()?;
            let layout = self.layout(&format!("{class}${name}"), members, false)?;
            cases.push((name, fields(&layout)));
            layouts.push(layout);
        }
        Ok((Shape::Choice(layouts.into()), Body::Sealed(Vec::new(), cases)))
    }

    /// A variant or an enum as the class that `classes` gives for each case.
    pub(super) fn cases(&mut self, ty: &Type, classes: &Table, thrown: bool) -> Result<Shape> {
        check_keys("cases", classes, ty.cases().map(|(label, _)| label))?;
        let mut layouts = Vec::new();
        for (label, payload) in ty.cases() {
            let class = classes.get(label).ok_or_else(|| {
                mismatch(format!("the case `{label}` has no class"))
                    .with_help("give every case one")
            })?;
            let layout =
                self.map.class(class).and_then(|it| self.payload_layout(&it, payload, thrown));
            layouts.push(layout.map_err(|error| error.at(label))?);
        }
        Ok(Shape::Choice(layouts.into()))
    }

    /// An existing class that holds `payload`. A record's fields are its own.
    pub(super) fn payload_layout(
        &mut self,
        class: &str,
        payload: Option<&Type>,
        thrown: bool,
    ) -> Result<Layout> {
        let members = match payload {
            None => Vec::new(),
            Some(Type::Record(record)) => {
                self.seen.insert(("types", record.name.clone()));
                self.members(record).map_err(|it| it.at(&format!("types.{}", record.name)))?
            }
            Some(ty) => {
                let name = if thrown && *ty == Type::String { "message" } else { "value" };
                vec![member(name, name, ty, self.value(ty, None)?)]
            }
        };
        self.layout(class, members, thrown)
    }

    fn members(&mut self, record: &Named<(String, Type)>) -> Result<Vec<Member>> {
        let (map, none) = (self.map, Table::new());
        let declared = map.types.get(&record.name).map_or(&none, |entry| &entry.fields);
        check_keys("fields", declared, record.items.iter().map(|(label, _)| label.as_str()))?;
        let mut members = Vec::new();
        for (label, ty) in &record.items {
            let here = |error: farcall_wire::Error| error.at(&format!("fields.{label}"));
            let field = declared.get(label).map(|text| map.declaration(text).field());
            let (java, name) = field.transpose().map_err(here)?.unzip();
            let name = name.flatten().unwrap_or_else(|| names::member(label));
            members.push(member(label, &name, ty, self.value(ty, java.as_ref()).map_err(here)?));
        }
        Ok(members)
    }

    /// Gives each member to the class that declares it: `class`, or one that it extends.
    pub(super) fn layout(
        &mut self,
        class: &str,
        mut members: Vec<Member>,
        thrown: bool,
    ) -> Result<Layout> {
        // A UUID's serial form is its two fields.
        if BuiltIn::of(class).is_some()
            && !["java.util.UUID", "java.math.BigDecimal", "java.math.BigInteger"].contains(&class)
        {
            return Err(mismatch(format!("{class} has no fields that a record or a case could stand for"))
                .with_help("declare it as the type of a string, an s64 or a list; for values of mixed types, use an opaque one"));
        }
        self.seen.insert(("classes", class.to_owned()));
        let proxy = self.map.classes.get(class).and_then(|entry| entry.proxy.as_ref());
        let first = proxy.map_or(Ok(class.to_owned()), |proxy| self.map.class(proxy))?;
        let (mut classes, mut next) = (Vec::new(), Some(first));
        while let Some(name) = next.take() {
            if classes.len() > MAX_SUPERCLASSES {
                return Err(mismatch(format!("{class} extends itself, or too many classes")));
            }
            self.seen.insert(("classes", name.clone()));
            let entry = self.map.classes.get(&name);
            if let Some(entry) = entry {
                let form = self.forms.of_class(&name);
                let is_own = |name: &String| {
                    entry.fields.contains(name) || form.is_some_and(|it| it.writes_field(name))
                };
                let declared = members.iter_mut().filter(|it| is_own(&it.name));
                declared.for_each(|member| member.level = classes.len());
                next = entry.extends.as_ref().map(|parent| self.map.class(parent)).transpose()?;
            }
            let uid = entry.and_then(|entry| entry.uid).or(jdk_uid(&name)).unwrap_or(DEFAULT_UID);
            classes.push(Class { name, uid });
        }
        if thrown {
            if let Some(message) = members.iter_mut().find(|member| is_message(member)) {
                (message.name, message.level) = ("detailMessage".to_owned(), classes.len());
            }
            classes.push(Class { name: THROWABLE.0.to_owned(), uid: THROWABLE.1 });
        }
        let mut names = HashSet::new();
        if let Some(twice) = members.iter().find(|member| !names.insert(&member.name)) {
            return Err(mismatch(format!("two fields are `{}` in Java", twice.name)));
        }
        let layout = Layout { classes, members };
        self.forms.check(&layout).map(|()| layout)
    }

    /// A generic record: `Some<T0>`, or `Tuple2<T0, T1>` and its like.
    pub(super) fn wrapper(&mut self, name: &str, types: &[Type]) -> Result<Mapped> {
        let field = |at| if name == "Some" { "value".to_owned() } else { format!("f{at}") };
        let variables: Vec<_> = (0..types.len()).map(|at| format!("T{at}")).collect();
        let declared =
            variables.iter().enumerate().map(|(at, it)| (field(at), JavaType::class(it)));
        let class = self.generic(name, Body::Record(variables.clone(), declared.collect()));
        let mut members = Vec::new();
        for (at, ty) in types.iter().enumerate() {
            members.push(member(&at.to_string(), &field(at), ty, self.object(ty, None)?));
        }
        let arguments = members.iter().map(|member| member.mapped.java.clone()).collect();
        let shape = Shape::Object(Arc::new(self.layout(&class, members, false)?));
        Ok(Mapped { java: JavaType::Class(class, arguments), shape })
    }

    /// A `result` that is not a function's own, and so cannot be thrown.
    pub(super) fn result(&mut self, payloads: &[Option<Type>; 2]) -> Result<Mapped> {
        let sides = [("Ok", "T"), ("Err", "E")];
        let cases =
            sides.map(|(case, ty)| (case.into(), vec![("value".into(), JavaType::class(ty))]));
        let class =
            self.generic("Result", Body::Sealed(vec!["T".into(), "E".into()], cases.into()));
        let (mut layouts, mut arguments) = (Vec::new(), Vec::new());
        for ((case, _), payload) in sides.into_iter().zip(payloads) {
            let mut members = Vec::new();
            if let Some(ty) = payload {
                members.push(member(&case.to_lowercase(), "value", ty, self.object(ty, None)?));
            }
            let java = members.first().map(|member| member.mapped.java.clone());
            arguments.push(java.unwrap_or_else(|| JavaType::class("java.lang.Void")));
            layouts.push(self.layout(&format!("{class}${case}"), members, false)?);
        }
        Ok(Mapped { java: JavaType::Class(class, arguments), shape: Shape::Choice(layouts.into()) })
    }

    /// The package's one class of this name.
    fn generic(&mut self, name: &str, body: Body) -> String {
        let class =
            self.generics.entry((self.package.clone(), name.to_owned())).or_insert_with(|| {
                let class = self.class_names.class(&self.package, name, "Of");
                let wit = name.trim_end_matches(char::is_numeric).to_lowercase();
                self.definitions.push(Definition { class: class.clone(), wit, body });
                class
            });
        class.clone()
    }
}

pub(super) fn member(label: &str, name: &str, ty: &Type, mapped: Mapped) -> Member {
    Member { label: label.to_owned(), ty: ty.clone(), name: name.to_owned(), level: 0, mapped }
}

fn is_message(member: &Member) -> bool {
    let is_text = match &member.mapped.shape {
        Shape::Nullable(inner) => matches!(**inner, Shape::Text),
        shape => matches!(shape, Shape::Text),
    };
    is_text && member.name == "message"
}

fn fields(layout: &Layout) -> Fields {
    layout.members.iter().map(|member| (member.name.clone(), member.mapped.java.clone())).collect()
}

fn constants(class: &str, labels: &[String], given: &Table) -> Result<Constants> {
    check_keys("cases", given, labels.iter().map(String::as_str))?;
    let name = |label: &String| given.get(label).cloned().unwrap_or_else(|| names::constant(label));
    Ok(Constants { class: class.to_owned(), names: labels.iter().map(name).collect() })
}
