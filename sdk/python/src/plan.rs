//! A WIT type with the Python classes and names that its values have, made once for each function.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock},
};

use farcall_wire::{Function, Result, Type, check_types_size, stream};
use parking_lot::Mutex;
use pyo3::{
    prelude::*,
    types::{PyList, PyString},
};

use crate::Outcome;

/// The cache is emptied when it has this many.
const MAX_PLANS: usize = 4096;

static PLANS: LazyLock<Mutex<HashMap<Vec<u8>, Arc<FunctionPlan>>>> = LazyLock::new(Mutex::default);

pub struct FunctionPlan {
    pub function: Function,
    /// Each with its name in Python.
    pub params: Vec<(String, Plan)>,
    pub result: Option<Arc<Plan>>,
}

pub struct Plan {
    pub ty: Type,
    /// The class of a record, an enum or flags; or `Some`.
    pub class: Option<Py<PyAny>>,
    /// A list's element, a tuple's members, fields, cases or flags; or a stream's batch.
    pub parts: Vec<Part>,
}

pub struct Part {
    /// Its name in WIT.
    pub label: String,
    /// Its attribute, or the end of its class's name.
    pub name: Py<PyString>,
    /// A case's class, or the member of an enum or of flags.
    pub value: Py<PyAny>,
    pub plan: Option<Arc<Plan>>,
}

/// Has later calls look their classes up again.
#[pyfunction]
pub fn forget_plans() {
    let _old = std::mem::take(&mut *PLANS.lock());
}

impl FunctionPlan {
    pub fn of(py: Python<'_>, function: &Function) -> Outcome<Arc<Self>> {
        // Unlike a signature, this has the names of the types.
        let mut key = Vec::new();
        function.write(&mut key);
        if let Some(known) = PLANS.lock().get(&key) {
            return Ok(known.clone());
        }
        let plan = Arc::new(Self::new(function, &PyList::empty(py))?);
        if PLANS.lock().len() >= MAX_PLANS {
            forget_plans();
        }
        let _replaced = PLANS.lock().insert(key, plan.clone());
        Ok(plan)
    }

    /// Appends each class that it uses to `classes`.
    pub fn new(function: &Function, classes: &Bound<'_, PyList>) -> Outcome<Self> {
        check(function)?;
        let types = classes.py().import("farcall._types")?;
        let param = |(name, ty): &(String, Type)| -> Outcome<_> {
            Ok((types.call_method1("snake", (name,))?.extract()?, Plan::new(ty, &types, classes)?))
        };
        let params = function.params().iter().map(param).collect::<Outcome<_>>()?;
        let result = function.result().map(|ty| Plan::new(ty, &types, classes)).transpose()?;
        Ok(Self { function: function.clone(), params, result: result.map(Arc::new) })
    }
}

fn check(function: &Function) -> Result<()> {
    check_types_size(std::slice::from_ref(function))
}

impl Plan {
    fn new(ty: &Type, types: &Bound<'_, PyModule>, classes: &Bound<'_, PyList>) -> Outcome<Self> {
        let batch;
        let (kind, name, parts): (_, _, Vec<(&str, Option<&Type>)>) = match ty {
            Type::Record(it) => (
                "record",
                &*it.name,
                it.items.iter().map(|(name, ty)| (&**name, Some(ty))).collect(),
            ),
            Type::Variant(it) => ("variant", &it.name, ty.cases().collect()),
            Type::Enum(it) => ("enum", &it.name, ty.cases().collect()),
            Type::Flags(it) => {
                ("flags", &it.name, it.items.iter().map(|it| (&**it, None)).collect())
            }
            Type::Result(_) => ("result", "", ty.cases().collect()),
            Type::Option(inner) => ("option", "", vec![("", Some(&**inner))]),
            Type::Stream(item) | Type::Future(item) => {
                batch = stream::batch_type(item.as_ref());
                ("", "", vec![("", Some(&batch))])
            }
            _ => ("", "", ty.children().into_iter().map(|ty| ("", Some(ty))).collect()),
        };
        let labels = Vec::from_iter(parts.iter().map(|(label, ty)| (*label, ty.is_some())));
        let (class, members): (Option<Py<PyAny>>, Vec<_>) =
            types.call_method1("describe", (kind, name, labels, classes))?.extract()?;
        let part = |((label, ty), (name, value)): ((&str, Option<&Type>), _)| -> Outcome<_> {
            let plan = ty.map(|ty| Self::new(ty, types, classes).map(Arc::new)).transpose()?;
            Ok(Part { label: label.to_owned(), name, value, plan })
        };
        let parts = parts.into_iter().zip(members).map(part).collect::<Outcome<_>>()?;
        Ok(Self { ty: ty.clone(), class, parts })
    }

    /// The plan of the only part.
    pub fn inner(&self) -> &Arc<Self> {
        self.parts[0].typed()
    }

    pub fn class<'py>(&self, py: Python<'py>) -> &Bound<'py, PyAny> {
        self.class.as_ref().expect("such a type has a class").bind(py)
    }
}

impl Part {
    pub fn typed(&self) -> &Arc<Plan> {
        self.plan.as_ref().expect("only cases and flags have no type")
    }
}
