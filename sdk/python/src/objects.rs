//! What stubs and streams are made of.

use std::sync::{Arc, OnceLock};

use farcall_client::Reference;
use farcall_sdk::{CallOptions, Remote};
use farcall_wire::{Contract, ErrorKind, Path, Type};
use parking_lot::Mutex;
use pyo3::{
    intern,
    prelude::*,
    types::{PyDict, PyList, PyTuple},
};

use crate::{
    Outcome,
    decode::Decoder,
    encode::Encoder,
    plan::{FunctionPlan, Plan},
    runtime::{OfProcess, wait},
    serving::current_context,
    session::Session,
};

/// A reference, with the options of the calls that are made through it.
#[pyclass(frozen)]
pub struct Object {
    session: Py<Session>,
    /// Those that differ only in options share it. `None` once it is released.
    held: Arc<Mutex<Option<OfProcess<Remote>>>>,
    contract: Arc<Contract>,
    options: CallOptions,
    /// The dict that gets each reply's metadata.
    replies: Option<Py<PyDict>>,
}

#[pyclass(frozen)]
pub struct Method {
    object: Py<Object>,
    at: usize,
    plan: OnceLock<Arc<FunctionPlan>>,
}

#[pyclass(frozen)]
pub struct Reader {
    session: Py<Session>,
    reader: Mutex<Option<OfProcess<Arc<farcall_sdk::Reader>>>>,
    batch: Arc<Plan>,
}

pub fn stub<'py>(session: &Bound<'py, Session>, remote: Remote) -> Outcome<Bound<'py, PyAny>> {
    let (py, contract) = (session.py(), remote.contract.clone());
    let (held, options) =
        (Arc::new(Mutex::new(Some(OfProcess::new(remote)))), CallOptions::default());
    let object =
        Object { session: session.clone().unbind(), held, contract, options, replies: None };
    Ok(Session::hooks(session).call_method1(intern!(py, "stub"), (object,))?)
}

pub fn reader<'py>(
    session: &Bound<'py, Session>,
    source: Remote,
    plan: &Plan,
) -> Outcome<Bound<'py, PyAny>> {
    let reader = Mutex::new(Some(OfProcess::new(Arc::new(source.into_reader()))));
    let reader = Reader { session: session.clone().unbind(), reader, batch: plan.inner().clone() };
    let hook = if matches!(plan.ty, Type::Future(_)) { "future" } else { "stream" };
    Ok(Session::hooks(session).call_method1(hook, (reader,))?)
}

impl Object {
    /// After a fork, the object is found again through this process's own connection.
    pub fn remote(&self, py: Python<'_>) -> Outcome<Remote> {
        let url = match self.held.lock().as_ref().map(OfProcess::get) {
            Some((remote, true)) => return Ok(remote.clone()),
            Some((remote, false)) => remote.url(&CallOptions::default()),
            None => return Err(ErrorKind::NoSuchObject.error("the object was released").into()),
        };
        let lookup = self.session.get().connection()?.lookup(url);
        let remote = wait(py, async {
            lookup.await.map_err(|why| {
                let error =
                    why.kind().error("the object is from before a fork, and cannot be found again");
                error.with_cause(why).with_help("get it in the process that uses it")
            })
        })?;
        let _inherited = self.held.lock().replace(OfProcess::new(remote.clone()));
        Ok(remote)
    }

    pub fn reference(&self, py: Python<'_>) -> Outcome<Reference> {
        Ok(self.remote(py)?.keyed(&self.options))
    }
}

#[pymethods]
impl Object {
    fn functions(&self) -> String {
        farcall_sdk::functions(&self.contract).to_string()
    }

    fn method(this: Py<Self>, at: usize) -> Method {
        Method { object: this, at, plan: OnceLock::new() }
    }

    fn classes<'py>(&self, py: Python<'py>) -> Outcome<Bound<'py, PyList>> {
        let classes = PyList::empty(py);
        self.contract
            .functions()
            .iter()
            .try_for_each(|it| FunctionPlan::new(it, &classes).map(drop))?;
        Ok(classes)
    }

    fn with_options(
        &self,
        py: Python<'_>,
        options: &str,
        replies: Option<Py<PyDict>>,
    ) -> Outcome<Self> {
        let (session, held) = (self.session.clone_ref(py), self.held.clone());
        let options = CallOptions::parse(options)?;
        let replies = replies.or_else(|| Some(self.replies.as_ref()?.clone_ref(py)));
        Ok(Self { session, held, contract: self.contract.clone(), options, replies })
    }

    fn url(&self, py: Python<'_>) -> Outcome<String> {
        Ok(self.remote(py)?.url(&self.options))
    }

    fn wit(&self) -> &str {
        self.contract.wit()
    }

    fn release(&self) {
        let _released = self.held.lock().take();
    }
}

#[pymethods]
impl Method {
    #[pyo3(signature = (*values, **named))]
    fn __call__(&self, values: &Bound<'_, PyTuple>, named: Option<&Bound<'_, PyDict>>) -> Outcome {
        let (py, object) = (values.py(), self.object.get());
        let (session, remote) = (object.session.bind(py), object.remote(py)?);
        let plan = match self.plan.get() {
            Some(plan) => plan.clone(),
            None => FunctionPlan::of(py, &object.contract.functions()[self.at])?,
        };
        self.plan.get_or_init(|| plan.clone());
        let mut encoder = Encoder::new(session, &remote.catalog);
        encode_arguments(&mut encoder, &plan, values, named).map_err(|failure| match failure {
            crate::Failure::Farcall(error) => {
                error.with_note(format!("the function is  {}", plan.function)).into()
            }
            raised => raised,
        })?;
        let arguments = encoder.finish();
        let call = remote.call(self.at, arguments, &object.options, current_context(session)?);
        let (replies, is_one_way) =
            (object.replies.as_ref().map(|it| it.clone_ref(py)), object.options.is_one_way());
        Session::run(session, call, move |session, (result, metadata)| {
            if let Some(replies) = replies.as_ref().map(|it| it.bind(session.py())) {
                replies.clear();
                metadata.iter().try_for_each(|(key, value)| replies.set_item(key, value))?;
            }
            match plan.result.as_ref().filter(|_| !is_one_way) {
                Some(plan) => Ok(Decoder::new(session, &result).result(plan)?.unbind()),
                None => Ok(session.py().None()),
            }
        })
    }

    fn __repr__(&self) -> String {
        format!("<{}>", self.object.get().contract.functions()[self.at])
    }
}

fn encode_arguments<'py>(
    encoder: &mut Encoder<'_, 'py>,
    FunctionPlan { function, params, .. }: &FunctionPlan,
    values: &Bound<'py, PyTuple>,
    named: Option<&Bound<'py, PyDict>>,
) -> Outcome<()> {
    let wrong = |what: String| {
        Err(ErrorKind::TypeMismatch.error(format!("`{}` {what}", function.signature())).into())
    };
    // A `None` needs no parameter, so that a caller can be newer than its service.
    if values.iter().skip(params.len()).any(|value| !value.is_none()) {
        return wrong(format!("takes {} arguments, and was given {}", params.len(), values.len()));
    }
    let left = params.get(values.len()..).unwrap_or_default();
    let given = named.iter().flat_map(|named| named.iter()).filter(|(_, value)| !value.is_none());
    let mut keys = given.map(|(key, _)| key.to_string());
    if let Some(key) = keys.find(|key| left.iter().all(|(name, _)| name != key)) {
        return wrong(format!("has no parameter `{key}`, or was given it twice"));
    }
    params.iter().enumerate().try_for_each(|(at, (name, plan))| {
        let value = match named {
            _ if at < values.len() => Some(values.get_item(at)?),
            Some(named) => named.get_item(name)?,
            None => None,
        };
        encoder.given(value.as_ref(), plan, &Path::Root(name))
    })
}

#[pymethods]
impl Reader {
    /// A list, bytes, or a count of items that have no type; `None` at the end.
    fn next(&self, py: Python<'_>) -> Outcome {
        let reader = match self.reader.lock().as_ref().map(OfProcess::get) {
            Some((reader, true)) => Some(reader.clone()),
            Some(_) => {
                return Err(ErrorKind::NoSuchObject
                    .error("the stream is from before a fork")
                    .into());
            }
            None => None,
        };
        let next =
            async move { if let Some(reader) = reader { reader.next().await } else { Ok(None) } };
        let plan = self.batch.clone();
        Session::run(self.session.bind(py), next, move |session, batch| match batch {
            Some(batch) => Ok(Decoder::new(session, &batch).value(&plan)?.unbind()),
            None => Ok(session.py().None()),
        })
    }

    fn close(&self) {
        let _closed = self.reader.lock().take();
    }
}
