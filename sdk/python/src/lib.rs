//! `farcall._native`: connections, calls and the conversion of values. The package's Python has the rest.

mod decode;
mod encode;
mod objects;
mod plan;
mod runtime;
mod serving;
mod session;

use farcall_wire::Error;
use pyo3::prelude::*;

#[pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        objects::{Method, Object, Reader},
        plan::forget_plans,
        runtime::{Pending, note_exit, note_fork},
        serving::{CallContext, Responder},
        session::Session,
        toml,
    };
}

#[pyfunction]
fn toml(json: &str) -> Outcome<String> {
    Ok(farcall_sdk::toml_of(json)?)
}

/// A failure of farcall's, or an exception that Python code has raised.
pub enum Failure {
    Farcall(Error),
    Python(PyErr),
}

type Outcome<T = Py<PyAny>> = Result<T, Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Farcall(error)
    }
}

impl From<farcall_wire::Malformed> for Failure {
    fn from(why: farcall_wire::Malformed) -> Self {
        let error = farcall_wire::ErrorKind::Trap.error("a value that came is not of its type");
        Self::Farcall(error.with_cause(why.into()))
    }
}

impl From<PyErr> for Failure {
    fn from(error: PyErr) -> Self {
        Self::Python(error)
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        let json = match failure {
            Failure::Python(error) => return error,
            Failure::Farcall(error) => farcall_sdk::error_json(&error).to_string(),
        };
        Python::attach(|py| {
            let made =
                py.import("farcall._errors").and_then(|it| it.call_method1("parse", (json,)));
            made.map_or_else(std::convert::identity, PyErr::from_value)
        })
    }
}
