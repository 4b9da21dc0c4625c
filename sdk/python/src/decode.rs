//! From the wire to Python's values.

use farcall_sdk::{Message, Remote};
use farcall_wire::{Malformed, Reader, Type, Value};
use pyo3::{
    IntoPyObjectExt as _,
    prelude::*,
    types::{PyBytes, PyList, PyTuple},
};

use crate::{Outcome, objects, plan::Plan, session::Session};

pub struct Decoder<'a, 'py> {
    session: &'a Bound<'py, Session>,
    reader: Reader<'a>,
    objects: &'a [Remote],
}

impl<'a, 'py> Decoder<'a, 'py> {
    pub fn new(session: &'a Bound<'py, Session>, message: &'a Message) -> Self {
        Self { session, reader: Reader::new(&message.payload.bytes), objects: &message.objects }
    }

    /// A function's `ok` is its value, and its `err` is raised.
    pub fn result(&mut self, plan: &Plan) -> Outcome<Bound<'py, PyAny>> {
        if !matches!(plan.ty, Type::Result(_)) {
            return self.value(plan);
        }
        let (py, is_err) = (self.session.py(), self.reader.bool()?);
        let case = &plan.parts[usize::from(is_err)];
        let value = self.payload(case.plan.as_deref())?;
        match is_err {
            true => Err(PyErr::from_value(case.value.bind(py).call1((value,))?).into()),
            false => Ok(value),
        }
    }

    pub fn value(&mut self, plan: &Plan) -> Outcome<Bound<'py, PyAny>> {
        let py = self.session.py();
        Ok(match &plan.ty {
            Type::String => self.reader.str()?.into_bound_py_any(py)?,
            Type::List(element) if **element == Type::U8 => {
                PyBytes::new(py, self.reader.bytes()?).into_any()
            }
            Type::List(_) => {
                let items = (0..self.reader.count()?).map(|_| self.value(plan.inner()));
                PyList::new(py, items.collect::<Outcome<Vec<_>>>()?)?.into_any()
            }
            Type::Tuple(_) => self.fields(plan)?.into_any(),
            Type::Record(_) => plan.class(py).call1(self.fields(plan)?)?,
            Type::Option(_) if !self.reader.bool()? => py.None().into_bound(py),
            Type::Option(inner) if matches!(**inner, Type::Option(_)) => {
                plan.class(py).call1((self.value(plan.inner())?,))?
            }
            Type::Option(_) => self.value(plan.inner())?,
            Type::Result(_) | Type::Variant(_) | Type::Enum(_) => {
                let case = &plan.parts[self.reader.case(plan.parts.len())?];
                match (&plan.ty, case.plan.as_deref()) {
                    (Type::Enum(_), _) => case.value.bind(py).clone(),
                    (Type::Variant(_), None) => case.value.bind(py).call0()?,
                    (_, payload) => case.value.bind(py).call1((self.payload(payload)?,))?,
                }
            }
            Type::Flags(_) => plan.class(py).call1((self.reader.flags(plan.parts.len())?,))?,
            Type::Own(_) | Type::Borrow(_) => objects::stub(self.session, self.object()?)?,
            Type::Stream(_) | Type::Future(_) => {
                objects::reader(self.session, self.object()?, plan)?
            }
            ty => match Value::read(&mut self.reader, ty)? {
                Value::Bool(value) => value.into_bound_py_any(py)?,
                Value::Unsigned(value) => value.into_bound_py_any(py)?,
                Value::Signed(value) => value.into_bound_py_any(py)?,
                Value::F32(value) => value.into_bound_py_any(py)?,
                Value::F64(value) => value.into_bound_py_any(py)?,
                Value::Char(value) => value.into_bound_py_any(py)?,
                _ => return Err(Malformed("this package does not know the type").into()),
            },
        })
    }

    fn payload(&mut self, plan: Option<&Plan>) -> Outcome<Bound<'py, PyAny>> {
        let py = self.session.py();
        plan.map_or_else(|| Ok(py.None().into_bound(py)), |plan| self.value(plan))
    }

    fn fields(&mut self, plan: &Plan) -> Outcome<Bound<'py, PyTuple>> {
        let fields = plan.parts.iter().map(|part| self.value(part.typed()));
        let fields = fields.collect::<Outcome<Vec<_>>>()?;
        Ok(PyTuple::new(self.session.py(), fields)?)
    }

    fn object(&mut self) -> Outcome<Remote> {
        Ok(self.objects[self.reader.case(self.objects.len())?].clone())
    }
}
