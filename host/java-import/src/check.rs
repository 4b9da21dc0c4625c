//! Holds a map against the classes that it names.

use std::collections::{BTreeSet, HashSet};

use farcall_bindgen::java::{
    BuiltIn, Constants, Forms, JavaType, Layout, Model, Primitive, Remote, Shape, WriteCall,
};
use farcall_wire::text::nearest;

use crate::{
    class::flag,
    classes::{Classes, is_jdks},
    methods::methods_of,
    serial_form::{Custom, proxy_of},
    signature::{Signature, Variables},
    uid::uid_of,
};

/// Something in which a map and the classes differ.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    /// Whether it is only something that the map leaves out, which may be meant.
    pub is_omission: bool,
    /// What it is.
    pub text: String,
}

struct Checker<'a> {
    classes: &'a Classes,
    forms: &'a Forms,
    found: BTreeSet<Finding>,
    /// The layouts that have been checked, by address.
    seen: HashSet<usize>,
}

/// All the differences, with the mistakes first.
pub fn check(classes: &Classes, model: &Model) -> Vec<Finding> {
    let mut checker =
        Checker { classes, forms: &model.forms, found: BTreeSet::new(), seen: HashSet::new() };
    [&model.service].into_iter().chain(model.resources.values()).for_each(|it| checker.remote(it));
    checker.found.into_iter().collect()
}

impl<'a> Checker<'a> {
    fn remote(&mut self, remote: &Remote) {
        let known = Vec::from_iter(remote.interfaces.iter().filter(|it| self.class(it).is_some()));
        let all = known.iter().flat_map(|it| methods_of(self.classes, it));
        let theirs = BTreeSet::from_iter(
            all.map(|it| format!("{}{}", it.member.name, it.member.descriptor)),
        );
        let (ours, names) = (
            BTreeSet::from_iter(remote.methods.iter().map(|it| it.descriptor())),
            remote.interfaces.join(", "),
        );
        for missing in
            ours.difference(&theirs).filter(|it| !known.is_empty() && !it.starts_with("toString()"))
        {
            let hint = hint(missing, theirs.iter().map(String::as_str));
            self.mistake(format!("{names} has no method {missing}{hint}"));
        }
        theirs
            .difference(&ours)
            .for_each(|it| self.omission(format!("the map lacks the method {it} of {names}")));
        for method in &remote.methods {
            let values = method.params.iter().chain(&method.returns).map(|it| &it.shape);
            values.chain(&method.throws).for_each(|shape| self.shape(shape));
        }
    }

    fn shape(&mut self, shape: &Shape) {
        match shape {
            Shape::Nullable(of) | Shape::Array(_, of) | Shape::Collection(_, of) => self.shape(of),
            Shape::Map(_, pair) => pair.iter().for_each(|it| self.shape(it)),
            Shape::Object(layout) => self.layout(layout),
            Shape::Choice(layouts) => layouts.iter().for_each(|it| self.layout(it)),
            Shape::Enum(constants) | Shape::Flags(constants) => self.constants(constants),
            _ => {}
        }
    }

    fn constants(&mut self, Constants { class, names }: &Constants) {
        let Some(own) = self.class(class) else { return };
        let theirs = Vec::from_iter(
            own.fields.iter().filter(|it| it.flags & flag::ENUM != 0).map(|it| &*it.name),
        );
        for name in names.iter().filter(|it| !theirs.contains(&it.as_str())) {
            self.mistake(format!(
                "{class} has no constant {name}{}",
                hint(name, theirs.iter().copied())
            ));
        }
        for name in theirs.iter().filter(|it| !names.iter().any(|name| name == *it)) {
            self.omission(format!("the map lacks the constant {class}.{name}"));
        }
    }

    fn layout(&mut self, layout: &Layout) {
        if !self.seen.insert(std::ptr::from_ref(layout).addr()) {
            return;
        }
        layout.members.iter().for_each(|member| self.shape(&member.mapped.shape));
        let first = &layout.classes[0].name;
        if let Ok(Some(proxy)) = proxy_of(self.classes, first) {
            return self.mistake(format!(
                "{first} is sent as {}; give it that `proxy` under [classes]",
                proxy.name
            ));
        }
        for (level, mapped) in layout.classes.iter().enumerate() {
            let (name, Some(own)) = (&mapped.name, self.class(&mapped.name)) else { continue };
            let (custom, is_record) =
                (Custom::of(self.classes, own), own.parent.as_deref() == Some("java.lang.Record"));
            match uid_of(own) {
                _ if !self.classes.is_serializable(name) => {
                    self.mistake(format!("{name} is not serializable"))
                }
                Some(uid) if uid != mapped.uid && !is_record => self
                    .mistake(format!("the uid of {name} is {uid}, and the map has {}", mapped.uid)),
                _ => {}
            }
            self.custom(name, &custom);
            let is_written = |field: &str| {
                custom.writes.iter().flatten().any(|it| it.ends_with(&format!(" {field}")))
            };
            let members = Vec::from_iter(layout.members.iter().filter(|it| it.level == level));
            for member in members.iter().filter(|it| !is_written(&it.name)) {
                let (field, found) =
                    (&member.name, own.serial_fields().find(|it| it.name == member.name));
                let declarer = self
                    .classes
                    .lineage(name)
                    .find(|it| it.serial_fields().any(|it| it.name == *field));
                let ty = found
                    .and_then(|it| Signature::new(&it.descriptor, &Variables::new()).types().pop());
                match (ty, declarer) {
                    (Some(ty), _) if self.may_hold(&ty, &member.mapped.java) => {}
                    (Some(ty), _) => self.mistake(format!(
                        "{name}.{field} is {}, and the map has {}",
                        ty.descriptor(),
                        member.mapped.java.descriptor()
                    )),
                    (None, Some(declarer)) => self.mistake(format!(
                        "{name} inherits `{field}`; list it in the `fields` of {} under [classes]",
                        declarer.name
                    )),
                    (None, None) => self.mistake(format!(
                        "{name} has no field `{field}`{}",
                        hint(field, own.serial_fields().map(|it| &*it.name))
                    )),
                }
            }
        }
        let lineage =
            self.classes.lineage(first).take_while(|it| self.classes.is_serializable(&it.name));
        for class in Vec::from_iter(lineage.filter(|it| Custom::of(self.classes, it).has_fields)) {
            for field in class
                .serial_fields()
                .filter(|field| layout.members.iter().all(|it| it.name != field.name))
            {
                self.omission(format!("the map lacks the field {}.{}", class.name, field.name));
            }
        }
    }

    fn custom(&mut self, name: &str, custom: &Custom) {
        let form = self.forms.of_class(name);
        let ours = Vec::from_iter(form.iter().flat_map(|it| &it.writes).map(|it| {
            let call = match it.call {
                WriteCall::Primitive(primitive) => primitive.names().0,
                WriteCall::Utf => "UTF",
                WriteCall::Object => "Object",
            };
            format!("{call} {}", it.value.clone().unwrap_or_else(|constant| constant.to_string()))
        }));
        let kind = form.map_or((false, true), |it| (it.is_external, it.has_fields));
        match &custom.writes {
            Some(writes) if *writes != ours => {
                self.mistake(format!("{name} has writes = {writes:?}"))
            }
            _ if kind != (custom.is_external, custom.has_fields) => self.mistake(format!(
                "{name} needs external = {}, default-fields = {} under [classes]",
                custom.is_external, custom.has_fields
            )),
            None => self
                .omission(format!("{name} has a serial form of its own, which cannot be checked")),
            _ => {}
        }
    }

    /// Whether a field of type `field` can take what the map gives it. The JDK's hierarchy is not known.
    fn may_hold(&self, field: &JavaType, given: &JavaType) -> bool {
        match (field, given) {
            _ if field.descriptor() == given.descriptor() => true,
            (JavaType::Primitive(_), _) | (_, JavaType::Primitive(_)) => false,
            (JavaType::Class(field, _), JavaType::Class(given, _)) => {
                let [field_is, given_is] = [field, given].map(|it| BuiltIn::of(it));
                let are_containers = field_is == given_is && field_is != Some(BuiltIn::Text);
                let is_general =
                    is_jdks(field) && field_is.is_none() && Primitive::in_box(field).is_none();
                is_general
                    || (is_jdks(field) && field_is.is_some() && are_containers)
                    || self.classes.extends(given, field)
                    || given == "java.lang.Object"
            }
            (JavaType::Class(field, _), _) => {
                ["java.lang.Object", "java.io.Serializable"].contains(&field.as_str())
            }
            _ => false,
        }
    }

    fn class(&mut self, name: &str) -> Option<&'a crate::class::Class> {
        let found = self.classes.get(name);
        if found.is_none() && !is_jdks(name) {
            self.mistake(format!("there is no class {name}"));
        }
        found
    }

    fn mistake(&mut self, text: String) {
        self.found.insert(Finding { is_omission: false, text });
    }

    fn omission(&mut self, text: String) {
        self.found.insert(Finding { is_omission: true, text });
    }
}

fn hint<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> String {
    nearest(name, known).map(|near| format!("; did you mean `{near}`?")).unwrap_or_default()
}
