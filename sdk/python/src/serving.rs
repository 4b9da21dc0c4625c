//! Python's objects and iterables, served. Their code runs on a pool's threads, so it may block.

use std::sync::Arc;

use farcall_client::{BoxFuture, Context, Payload, Reference};
use farcall_sdk::{Catalog, Origin, Remote, Request, error_from_json, pull_stream};
use farcall_wire::{Contract, ErrorKind, Result, Type};
use parking_lot::Mutex;
use pyo3::{intern, prelude::*};
use tokio::sync::oneshot;

use crate::{
    Failure, Outcome,
    decode::Decoder,
    encode::Encoder,
    plan::{FunctionPlan, Plan},
    runtime::attach,
    session::Session,
};

/// The call that a method is serving.
#[pyclass(frozen)]
pub struct CallContext(Context);

/// Takes the outcome of a method, or a stream's next batch.
#[pyclass(frozen)]
pub struct Responder {
    session: Py<Session>,
    catalog: Arc<Catalog>,
    plan: Option<Arc<Plan>>,
    /// What a stream's batch is called in errors.
    place: Option<Arc<str>>,
    answer: Mutex<Option<oneshot::Sender<Result<Payload>>>>,
}

/// The Python function that serves an object or a stream.
struct Server {
    session: Py<Session>,
    catalog: Arc<Catalog>,
    function: Py<PyAny>,
}

pub fn current_context(session: &Bound<'_, Session>) -> PyResult<Option<Context>> {
    let served = session.get().served.bind(session.py()).call0()?;
    if served.is_none() {
        return Ok(None);
    }
    let context = served.getattr(intern!(session.py(), "_native"))?;
    Ok(context.cast::<CallContext>().ok().map(|context| context.get().0.clone()))
}

/// Serves `contract` with the methods of `value`, which is at `place` for errors.
pub fn object(
    session: &Bound<'_, Session>,
    catalog: &Arc<Catalog>,
    contract: Arc<Contract>,
    value: &Bound<'_, PyAny>,
    place: &str,
    origin: Origin,
) -> Outcome<Remote> {
    let functions = farcall_sdk::functions(&contract).to_string();
    let function = Session::hooks(session).call_method1("dispatcher", (value, functions, place))?;
    let server = Server::new(session, catalog, function);
    let dispatch = move |request: Request| {
        server.clone().ask(move |server, py, responder| {
            let plan = FunctionPlan::of(py, &request.contract.functions()[request.at])?;
            let mut decoder = Decoder::new(server.session.bind(py), &request.arguments);
            let values = plan.params.iter().map(|(_, plan)| decoder.value(plan));
            let values = values.collect::<Outcome<Vec<_>>>()?;
            let (told, context) =
                (request.describe().to_string(), CallContext(request.context.clone()));
            let responder = Responder { plan: plan.result.clone(), ..responder };
            Ok(server.function.call1(py, (request.at, values, told, context, responder))?)
        })
    };
    Ok(catalog.serve(contract, origin, Arc::new(dispatch)))
}

/// `None` if `value` cannot be a stream.
pub fn stream(
    session: &Bound<'_, Session>,
    catalog: &Arc<Catalog>,
    value: &Bound<'_, PyAny>,
    plan: &Plan,
    place: Arc<str>,
) -> Outcome<Option<Reference>> {
    let (is_future, batch) = (matches!(plan.ty, Type::Future(_)), plan.inner().clone());
    let form = match &batch.ty {
        Type::List(item) if **item == Type::U8 => "bytes",
        Type::List(_) => "items",
        _ => "count",
    };
    let function = Session::hooks(session).call_method1("source", (value, form, is_future))?;
    if function.is_none() {
        return Ok(None);
    }
    let server = Server::new(session, catalog, function);
    Ok(Some(pull_stream(move || {
        let (plan, place) = (Some(batch.clone()), Some(place.clone()));
        let pull = |server: &Server, py: Python<'_>, responder| {
            Ok(server.function.call1(py, (Responder { plan, place, ..responder },))?)
        };
        server.clone().ask(pull)
    })))
}

impl Server {
    fn new(
        session: &Bound<'_, Session>,
        catalog: &Arc<Catalog>,
        function: Bound<'_, PyAny>,
    ) -> Arc<Self> {
        Arc::new(Self {
            session: session.clone().unbind(),
            catalog: catalog.clone(),
            function: function.unbind(),
        })
    }

    fn ask(
        self: Arc<Self>,
        call: impl FnOnce(&Self, Python<'_>, Responder) -> Outcome + Send + 'static,
    ) -> BoxFuture<'static, Result<Payload>> {
        let (sender, answer) = oneshot::channel();
        let run = move |py: Python<'_>| {
            let (session, catalog) = (self.session.clone_ref(py), self.catalog.clone());
            let responder = Responder {
                session,
                catalog,
                plan: None,
                place: None,
                answer: Mutex::new(Some(sender)),
            };
            call(&self, py, responder).map(drop).map_err(|failure| match failure {
                Failure::Farcall(error) => error,
                Failure::Python(raised) => ErrorKind::Trap.error(raised.to_string()),
            })
        };
        Box::pin(async move {
            tokio::task::spawn_blocking(move || attach(run)).await.ok().flatten().transpose()?;
            let unanswered =
                |_| Err(ErrorKind::Trap.error("the program ended before it had answered"));
            answer.await.unwrap_or_else(unanswered)
        })
    }
}

#[pymethods]
impl CallContext {
    fn set_reply_metadata(&self, key: String, value: String) {
        self.0.set_reply_metadata(key, value);
    }
}

#[pymethods]
impl Responder {
    /// Whether the function's result can be an `err`.
    #[getter]
    fn takes_err(&self) -> bool {
        self.plan.as_ref().is_some_and(|plan| matches!(plan.ty, Type::Result(_)))
    }

    /// If the value does not fit, this raises, and nothing has been sent.
    fn send(&self, value: &Bound<'_, PyAny>, is_err: bool) -> Outcome<()> {
        let mut encoder = Encoder::new(self.session.bind(value.py()), &self.catalog);
        self.plan.iter().try_for_each(|plan| {
            encoder.result(value, is_err, plan, self.place.as_deref().unwrap_or("the result"))
        })?;
        self.answer(Ok(encoder.finish()));
        Ok(())
    }

    fn fail(&self, error: &str) {
        self.answer(Err(error_from_json(&serde_json::from_str(error).unwrap_or_default())));
    }
}

impl Responder {
    fn answer(&self, outcome: Result<Payload>) {
        let answer = self.answer.lock().take();
        answer.map(|answer| answer.send(outcome));
    }
}
