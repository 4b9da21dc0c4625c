//! Classes as records, variants and enums, with the entries of the map that go with them.

use std::collections::BTreeSet;

use farcall_bindgen::java::{JavaType, jdk_uid};

use super::{MAX_CASES, Outcome, Typed, Types, stem};
use crate::{
    class::flag,
    classes::is_jdks,
    output::{Names, Place, label, quote},
    serial_form::{Custom, Level, levels},
    signature::class,
};

impl Types<'_> {
    /// The error is why it is opaque.
    pub(super) fn typed_class(
        &mut self,
        name: &str,
        arguments: &[JavaType],
        cases: &[&str],
    ) -> Result<Outcome, String> {
        let of_case = |case: &&str| {
            let forms = match self.classes.get(case).is_some_and(|it| it.has(flag::ENUM)) {
                true => Err("it is an enum".to_owned()),
                false => levels(self.classes, case, if *case == name { arguments } else { &[] }),
            };
            forms.map_err(|why| {
                if *case == name {
                    why
                } else {
                    format!("of its subclass {}, {why}", self.text.java(&class(case)))
                }
            })
        };
        let forms = cases.iter().map(of_case).collect::<Result<Vec<_>, _>>()?;
        // Nothing is defined for a class until all its fields are known to have types.
        for (_, ty) in forms.iter().flatten().flat_map(|level| &level.fields) {
            self.of(ty).map_err(|why| format!("in one of its fields, {why}"))?;
        }
        let wit_name = self.names.fresh(&stem(name, arguments));
        if cases == [name]
            && let Some(record) = self.record(&wit_name, name, &forms[0], false)?
        {
            return Ok(Ok(record));
        }
        let forms = cases.iter().copied().zip(forms).collect();
        let (typed, table) = self.variant(&wit_name, forms, false)?;
        let class = quote(&self.text.java(&class(name)));
        self.text.entry(
            &format!("types.{wit_name}"),
            format!(
                "class = {class}\n{}",
                String::from_iter(table.iter().map(|it| format!("cases.{it}\n")))
            ),
        );
        Ok(Ok(typed))
    }

    /// Defines a variant with a case for each class. Gives its table of cases too, by lines.
    fn variant(
        &mut self,
        name: &str,
        cases: Vec<(&str, Vec<Level<'_>>)>,
        is_thrown: bool,
    ) -> Result<(Typed, Vec<String>), String> {
        let (mut labels, mut body, mut table, mut parts) =
            (Names::default(), String::new(), Vec::new(), Vec::new());
        for (case, form) in cases {
            let (own, key) = (labels.fresh(&stem(case, &[])), format!("{is_thrown} case {case}"));
            let is_generic = self
                .classes
                .get(case)
                .is_some_and(|it| it.signature.as_ref().is_some_and(|it| it.starts_with('<')));
            let payload = match self.known.get(&key).filter(|_| !is_generic).cloned() {
                Some(known) => Some(known?),
                None => {
                    let wanted = stem(case, &[]);
                    let record = self.names.fresh(&if label(&wanted) == label(name) {
                        format!("{wanted}-fields")
                    } else {
                        wanted
                    });
                    self.record(&record, case, &form, is_thrown)?
                }
            };
            self.known.extend(payload.clone().map(|typed| (key, Ok(typed))));
            body += &payload.as_ref().map_or(format!("    {},\n", label(&own)), |it| {
                format!("    {}({}),\n", label(&own), it.wit)
            });
            table.push(format!("{own} = {}", quote(&self.text.java(&class(case)))));
            parts.extend(payload);
        }
        let typed = Typed::of(String::new(), &parts);
        self.text.define(name, &typed, format!("variant {} {{\n{body}  }}", label(name)));
        Ok((typed.named(name), table))
    }

    /// Defines a record of the fields of `class_name`, unless it has none.
    fn record(
        &mut self,
        name: &str,
        class_name: &str,
        form: &[Level<'_>],
        is_thrown: bool,
    ) -> Result<Option<Typed>, String> {
        let (mut labels, mut body, mut parts) = (Names::default(), String::new(), Vec::new());
        let mut table = format!("class = {}\n", quote(&self.text.java(&class(class_name))));
        let mut fields =
            Vec::from_iter(form.iter().rev().flat_map(|level| level.fields.iter().cloned()));
        if is_thrown && fields.iter().all(|(name, _)| *name != "message") {
            fields.insert(0, ("message", class("java.lang.String")));
        }
        for (field, ty) in &fields {
            let is_utf = form.iter().any(|it| {
                it.custom.writes.iter().flatten().any(|it| *it == format!("UTF {field}"))
            });
            let (typed, own) =
                (if is_utf { self.of(ty)? } else { self.nullable(ty)? }, labels.fresh(field));
            body += &format!("    {}: {},\n", label(&own), typed.wit);
            table +=
                &format!("fields.{own} = {}\n", quote(&format!("{} {field}", self.text.java(ty))));
            parts.push(typed);
        }
        self.describe(class_name, form);
        if parts.is_empty() {
            return Ok(None);
        }
        let typed = Typed::of(String::new(), &parts);
        self.text.define(name, &typed, format!("record {} {{\n{body}  }}", label(name)));
        self.text.entry(&format!("types.{name}"), table);
        Ok(Some(typed.named(name)))
    }

    /// Adds to `[classes]` what the door must know of a class and its superclasses.
    fn describe(&mut self, name: &str, form: &[Level<'_>]) {
        if let Some(proxy) = form.first().filter(|it| it.class.name != name) {
            self.text.class_key(name, "proxy", quote(&self.text.java(&class(&proxy.class.name))));
        }
        for (at, Level { class: own, uid, custom, fields }) in form.iter().enumerate() {
            self.text.class_key(&own.name, "uid", uid.to_string());
            if let Some(parent) = form.get(at + 1) {
                self.text.class_key(
                    &own.name,
                    "extends",
                    quote(&self.text.java(&class(&parent.class.name))),
                );
            }
            if at > 0 && !fields.is_empty() {
                self.text.class_key(
                    &own.name,
                    "fields",
                    list(fields.iter().map(|(name, _)| *name)),
                );
            }
            self.describe_custom(&own.name, custom);
        }
    }

    pub(super) fn describe_custom(&mut self, name: &str, custom: &Custom) {
        let writes = custom.writes.as_ref().filter(|it| !it.is_empty() || custom.is_external);
        if let Some(writes) = writes {
            self.text.class_key(name, "writes", list(writes.iter().map(String::as_str)));
        }
        match custom.is_external {
            true if writes.is_some() => self.text.class_key(name, "external", "true".to_owned()),
            false if custom.has_writer => {
                self.text.class_key(name, "default-fields", custom.has_fields.to_string())
            }
            _ => {}
        }
    }

    /// The `err` of a method that declares `thrown`, if any of those is the program's to catch.
    pub(crate) fn error(&mut self, thrown: &[String]) -> Option<Typed> {
        let classes = self.classes;
        let declared = thrown.iter().filter(|it| {
            !["java.rmi.RemoteException", "java.lang.Throwable"].contains(&it.as_str())
        });
        // Under `throws Exception`, the subclasses are all those of every jar.
        let all = declared
            .clone()
            .flat_map(|it| if is_jdks(it) { vec![it.as_str()] } else { classes.subtypes(it) });
        let (mut seen, mut cases) = (BTreeSet::new(), Vec::new());
        for name in all.filter(|it| {
            seen.insert(*it)
                && classes.get(it).map_or(jdk_uid(it).is_some(), |it| !it.has(flag::ABSTRACT))
        }) {
            let form = levels(classes, name, &[]).ok();
            let is_typed = |form: &Vec<Level<'_>>| {
                form.iter()
                    .flat_map(|it| &it.fields)
                    .all(|(_, ty)| self.of(ty).is_ok_and(|it| it.place == Place::Types))
            };
            cases.extend(form.filter(is_typed).map(|form| (name, form)));
        }
        cases.truncate(MAX_CASES);
        let key =
            format!("throws {}", Vec::from_iter(cases.iter().map(|(name, _)| *name)).join(" "));
        if !self.known.contains_key(&key) && !cases.is_empty() {
            let stems = Vec::from_iter(
                declared.take(3).map(|it| stem(it, &[]).trim_end_matches("Exception").to_owned()),
            );
            let name = self.names.fresh(&format!("{}-error", stems.join("-or-")));
            let (typed, table) = self.variant(&name, cases, true).ok()?;
            self.text.entry(&format!("exceptions.{name}"), table.join("\n") + "\n");
            self.known.insert(key.clone(), Ok(typed));
        }
        self.known.get(&key)?.clone().ok()
    }

    pub(super) fn enumeration(&mut self, name: &str) -> Outcome {
        let constants = self
            .classes
            .get(name)
            .into_iter()
            .flat_map(|it| &it.fields)
            .filter(|it| it.flags & flag::ENUM != 0);
        let (mut labels, mut body) = (Names::default(), String::new());
        let mut table = format!("class = {}\n", quote(&self.text.java(&class(name))));
        for constant in constants {
            let own = labels.fresh(&constant.name);
            body += &format!("    {},\n", label(&own));
            table += &format!("cases.{own} = {}\n", quote(&constant.name));
        }
        if body.is_empty() {
            return self.opaque(name, &[], "it has no constants");
        }
        let wit_name = self.names.fresh(&stem(name, &[]));
        self.text.define(
            &wit_name,
            &Typed::default(),
            format!("enum {} {{\n{body}  }}", label(&wit_name)),
        );
        self.text.entry(&format!("types.{wit_name}"), table);
        Ok(Typed::default().named(&wit_name))
    }
}

fn list<'t>(items: impl Iterator<Item = &'t str>) -> String {
    format!("[{}]", Vec::from_iter(items.map(quote)).join(", "))
}
