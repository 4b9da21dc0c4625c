//! From Python's values to the wire. A value that does not fit is an error that names its place.

use std::sync::Arc;

use farcall_client::{Payload, Reference, hosting::prelude::*};
use farcall_sdk::Catalog;
use farcall_wire::{Error, Path, Resource, Type, Value, Writer as _};
use pyo3::{
    intern,
    prelude::*,
    types::{PyBool, PyByteArray, PyBytes, PyDict, PyMemoryView, PyString, PyTuple},
};

use crate::{
    Outcome,
    objects::Object,
    plan::{Part, Plan},
    serving,
    session::Session,
};

pub struct Encoder<'a, 'py> {
    session: &'a Bound<'py, Session>,
    catalog: &'a Arc<Catalog>,
    bytes: Vec<u8>,
    references: Vec<Reference>,
    is_result: bool,
}

type Any<'py> = Bound<'py, PyAny>;

impl<'a, 'py> Encoder<'a, 'py> {
    pub fn new(session: &'a Bound<'py, Session>, catalog: &'a Arc<Catalog>) -> Self {
        Self { session, catalog, bytes: Vec::new(), references: Vec::new(), is_result: false }
    }

    pub fn finish(self) -> Payload {
        Payload { bytes: self.bytes.into(), references: self.references }
    }

    /// What a served function has returned, or the value of the `Err` that it has raised.
    pub fn result(
        &mut self,
        value: &Any<'py>,
        is_err: bool,
        plan: &Plan,
        place: &str,
    ) -> Outcome<()> {
        let path = Path::Root(place);
        self.is_result = true;
        match plan.ty {
            Type::Result(_) => self.case(plan, usize::from(is_err), value, &path),
            _ => self.value(value, plan, &path),
        }
    }

    /// An argument or a field. One that is an option may be left out.
    pub fn given(&mut self, value: Option<&Any<'py>>, plan: &Plan, path: &Path<'_>) -> Outcome<()> {
        match (value, &plan.ty) {
            (Some(value), _) => return self.value(value, plan, path),
            (None, Type::Option(_)) => self.bytes.push(0),
            (None, ty) => return Err(path.expected(ty, "nothing").into()),
        }
        Ok(())
    }

    pub fn value(&mut self, value: &Any<'py>, plan: &Plan, path: &Path<'_>) -> Outcome<()> {
        let (py, misfit) = (value.py(), || mismatch(value, &plan.ty, path));
        match &plan.ty {
            Type::String => {
                let text = value.cast::<PyString>().ok().and_then(|text| text.to_str().ok());
                self.bytes.put_str(text.ok_or_else(misfit)?);
            }
            Type::List(element)
                if **element == Type::U8
                    && let Some(bytes) = as_bytes(value)? =>
            {
                self.bytes.put_counted(bytes.as_bytes());
            }
            Type::List(_) => {
                let items = items(value).ok_or_else(misfit)??;
                self.bytes.put_unsigned(items.len() as u64);
                for (at, item) in items.iter().enumerate() {
                    self.value(item, plan.inner(), &Path::Element(path, at))?;
                }
            }
            Type::Tuple(types) => {
                let items = items(value).transpose()?.filter(|items| items.len() == types.len());
                for (at, (item, part)) in
                    items.ok_or_else(misfit)?.iter().zip(&plan.parts).enumerate()
                {
                    self.value(item, part.typed(), &Path::Member(path, at))?;
                }
            }
            Type::Record(_) => self.record(value, plan, path)?,
            Type::Option(_) if value.is_none() => self.bytes.push(0),
            Type::Option(inner) => {
                let is_wrapped = matches!(**inner, Type::Option(_)) && class_name(value)? == "Some";
                let inside = if is_wrapped { &value.getattr(intern!(py, "value"))? } else { value };
                self.bytes.push(1);
                self.value(inside, plan.inner(), path)?;
            }
            Type::Result(_) | Type::Variant(_) | Type::Enum(_) => {
                let cases = || Vec::from_iter(plan.parts.iter().map(|it| &*it.label)).join(", ");
                let unknown = || misfit().with_help(format!("its cases are {:.500}", cases()));
                let (at, payload) = find_case(value, plan)?.ok_or_else(unknown)?;
                self.case(plan, at, &payload, path)?;
            }
            Type::Flags(_) => {
                let bits = flags(value, plan)?.ok_or_else(misfit)?;
                self.bytes.put_flags(bits, plan.parts.len());
            }
            Type::Own(resource) | Type::Borrow(resource) => {
                let reference = self.object(value, resource, path)?.ok_or_else(misfit)?;
                self.handle(reference);
            }
            Type::Stream(_) | Type::Future(_) => {
                let place = format!("{path}: batch").into();
                let source = serving::stream(self.session, self.catalog, value, plan, place)?;
                self.handle(source.ok_or_else(misfit)?);
            }
            ty => scalar(value, ty).ok_or_else(misfit)?.write(&mut self.bytes, ty)?,
        }
        Ok(())
    }

    fn record(&mut self, value: &Any<'py>, plan: &Plan, path: &Path<'_>) -> Outcome<()> {
        let (py, dict) = (value.py(), value.cast::<PyDict>().ok());
        // An argument may be of a newer version of the record, whose new fields must not be lost unseen.
        let declared = match dict {
            Some(dict) => Some(dict.clone()),
            None if self.is_result => None,
            None => value
                .getattr_opt(intern!(py, "__dataclass_fields__"))?
                .and_then(|it| it.cast_into().ok()),
        };
        let has_field = |part: &Part| value.hasattr(part.name.bind(py)).unwrap_or(false);
        if dict.is_none() && !plan.parts.iter().any(has_field) {
            return Err(mismatch(value, &plan.ty, path).into());
        }
        let field_of = |part: &Part| match dict {
            Some(dict) => dict.get_item(part.name.bind(py)),
            None => value.getattr_opt(part.name.bind(py)),
        };
        let fields = plan.parts.iter().map(field_of).collect::<PyResult<Vec<_>>>()?;
        let found = fields.iter().flatten().count();
        let is_field =
            |key: &Any<'_>| plan.parts.iter().any(|it| key.eq(&it.name).unwrap_or(false));
        let is_set = |key: &Any<'py>| {
            let found =
                dict.map_or_else(|| value.getattr(key.to_string()), |_| value.get_item(key));
            found.is_ok_and(|it| !it.is_none())
        };
        if let Some(declared) = declared.filter(|it| it.len() > found)
            && let Some(unknown) = declared.keys().iter().find(|key| !is_field(key) && is_set(key))
        {
            let names = Vec::from_iter(plan.parts.iter().map(|part| part.name.to_string()));
            let error = path.error(format_args!("there is no field {}", unknown.repr()?));
            return Err(error
                .with_help(format!("its fields are {:.500}", names.join(", ")))
                .into());
        }
        fields.iter().zip(&plan.parts).try_for_each(|(field, part)| {
            self.given(field.as_ref(), part.typed(), &Path::Field(path, part.name.to_str(py)?))
        })
    }

    fn case(&mut self, plan: &Plan, at: usize, payload: &Any<'py>, path: &Path<'_>) -> Outcome<()> {
        let Part { label, plan, .. } = &plan.parts[at];
        self.bytes.put_unsigned(at as u64);
        plan.iter().try_for_each(|plan| self.value(payload, plan, &Path::Field(path, label)))
    }

    /// A stub's reference, or a new one to a plain object that has the resource's methods.
    fn object(
        &self,
        value: &Any<'py>,
        of: &Resource,
        path: &Path<'_>,
    ) -> Outcome<Option<Reference>> {
        let held = value.getattr_opt(intern!(value.py(), "_farcall"))?;
        if let Some(object) = held.as_ref().and_then(|held| held.cast::<Object>().ok()) {
            let reference = object.get().reference(value.py())?;
            reference.check_fits(of).map_err(|error| error.at(&path.to_string()))?;
            return Ok(Some(reference));
        }
        let Some(contract) = self.catalog.resource(of.id()).filter(|_| !value.is_none()) else {
            return Ok(None);
        };
        let (place, origin) = (path.to_string(), Default::default());
        Ok(Some(
            serving::object(self.session, self.catalog, contract, value, &place, origin)?.reference,
        ))
    }

    fn handle(&mut self, reference: Reference) {
        self.bytes.put_unsigned(self.references.len() as u64);
        self.references.push(reference);
    }
}

fn scalar(value: &Any<'_>, ty: &Type) -> Option<Value> {
    match ty {
        Type::Bool => value.extract().ok().map(Value::Bool),
        Type::Char => value.extract().ok().map(Value::Char),
        _ if value.is_instance_of::<PyBool>() => None,
        Type::F32 => value.extract().ok().map(Value::F32),
        Type::F64 => value.extract().ok().map(Value::F64),
        Type::U64 => value.extract().ok().map(Value::Unsigned),
        _ => Value::integer(value.extract::<i64>().ok()?.into(), ty),
    }
}

fn as_bytes<'py>(value: &Any<'py>) -> PyResult<Option<Bound<'py, PyBytes>>> {
    if value.is_instance_of::<PyByteArray>() || value.is_instance_of::<PyMemoryView>() {
        return Ok(value.py().get_type::<PyBytes>().call1((value,))?.cast_into().ok());
    }
    Ok(value.cast().ok().cloned())
}

/// Text and dicts can be iterated, but are never meant as lists.
fn items<'py>(value: &Any<'py>) -> Option<PyResult<Vec<Any<'py>>>> {
    let is_other = value.is_instance_of::<PyString>() || value.is_instance_of::<PyDict>();
    value.try_iter().ok().filter(|_| !is_other).map(Iterator::collect)
}

/// A case is an instance of its class, an enum's member, its name, or a dict of its name and payload.
fn find_case<'py>(value: &Any<'py>, plan: &Plan) -> PyResult<Option<(usize, Any<'py>)>> {
    let (py, none) = (value.py(), || value.py().None().into_bound(value.py()));
    let (name, payload) = match value.cast::<PyDict>().ok().filter(|dict| dict.len() == 1) {
        Some(dict) => {
            dict.iter().next().map(|(key, value)| (key.to_string(), value)).expect("it has one")
        }
        None if value.is_instance_of::<PyString>() => (value.to_string(), none()),
        None if matches!(plan.ty, Type::Enum(_)) => (
            value.getattr_opt(intern!(py, "name"))?.map(|it| it.to_string()).unwrap_or_default(),
            none(),
        ),
        None => {
            let name = class_name(value)?.rsplit('_').next().unwrap_or_default().to_owned();
            (name, value.getattr_opt(intern!(py, "value"))?.unwrap_or_else(none))
        }
    };
    Ok(plan.parts.iter().position(|part| is_called(part, &name, py)).map(|at| (at, payload)))
}

fn is_called(part: &Part, name: &str, py: Python<'_>) -> bool {
    part.name.bind(py) == name || part.label == name.replace('_', "-")
}

/// Flags are a member of an `enum.Flag`, or any collection of names.
fn flags(value: &Any<'_>, plan: &Plan) -> PyResult<Option<u32>> {
    if let Some(bits) = value.getattr_opt(intern!(value.py(), "value"))? {
        return Ok(bits
            .extract::<u32>()
            .ok()
            .filter(|bits| u64::from(*bits) >> plan.parts.len() == 0));
    }
    let bit = |name: &Any<'_>| {
        plan.parts.iter().position(|it| is_called(it, &name.to_string(), name.py()))
    };
    let names = items(value).transpose()?;
    Ok(names.and_then(|names| names.iter().try_fold(0, |bits, name| Some(bits | 1 << bit(name)?))))
}

fn class_name(value: &Any<'_>) -> PyResult<String> {
    Ok(value.get_type().name()?.to_string())
}

fn mismatch(value: &Any<'_>, ty: &Type, path: &Path<'_>) -> Error {
    let shown = value
        .py()
        .import("reprlib")
        .and_then(|it| it.call_method1("repr", PyTuple::new(value.py(), [value])?));
    let error = path.expected(ty, shown.map(|it| it.to_string()).unwrap_or_default());
    match ty.range() {
        Some((least, most)) => {
            error.with_help(format!("{ty} is a whole number from {least} to {most}"))
        }
        None => error,
    }
}
