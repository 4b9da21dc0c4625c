//! A connection to a host, for blocking code or for asyncio.

use std::path::PathBuf;

use farcall_sdk::{Binding, Catalog, Connection, Options, Remote};
use farcall_wire::{ErrorKind, Result};
use parking_lot::Mutex;
use pyo3::{IntoPyObjectExt as _, intern, prelude::*};

use crate::{
    Outcome,
    objects::{Object, stub},
    runtime::{Finish, OfProcess, Pending, wait},
    serving,
};

#[pyclass(frozen)]
pub struct Session {
    options: Options,
    /// `None` once it is closed.
    connection: Mutex<Option<OfProcess<Connection>>>,
    /// Makes stubs, streams and dispatchers in the blocking or the async form.
    hooks: Py<PyAny>,
    is_async: bool,
    /// Returns the context of the call that is being served, if any.
    pub served: Py<PyAny>,
}

impl Session {
    pub fn hooks<'a, 'py>(this: &'a Bound<'py, Self>) -> &'a Bound<'py, PyAny> {
        this.get().hooks.bind(this.py())
    }

    /// A process that was forked gets a connection of its own.
    pub fn connection(&self) -> Result<Connection> {
        let mut held = self.connection.lock();
        match held.as_ref().map(OfProcess::get) {
            Some((connection, true)) => Ok(connection.clone()),
            Some(_) => {
                let connection = Connection::new(self.options.clone())?;
                *held = Some(OfProcess::new(connection.clone()));
                Ok(connection)
            }
            None => Err(ErrorKind::Unreachable.error("the host has been closed")),
        }
    }

    /// Returns what `finish` makes of the work's outcome, or for asyncio a coroutine that does.
    pub fn run<T: Send + 'static>(
        this: &Bound<'_, Self>,
        work: impl Future<Output = Result<T>> + Send + 'static,
        finish: impl FnOnce(&Bound<'_, Self>, T) -> Outcome + Send + 'static,
    ) -> Outcome {
        if !this.get().is_async {
            return finish(this, wait(this.py(), work)?);
        }
        let session = this.clone().unbind();
        let pending = Pending::new(Box::pin(async move {
            let value = work.await?;
            Ok(Box::new(move |py: Python<'_>| finish(session.bind(py), value)) as Finish)
        }));
        Ok(Self::hooks(this).call_method1(intern!(this.py(), "complete"), (pending,))?.unbind())
    }
}

fn as_stub(session: &Bound<'_, Session>, remote: Remote) -> Outcome {
    Ok(stub(session, remote)?.unbind())
}

fn nothing(session: &Bound<'_, Session>, (): ()) -> Outcome {
    Ok(session.py().None())
}

#[pymethods]
impl Session {
    #[new]
    fn new(options: &str, hooks: Py<PyAny>, is_async: bool, served: Py<PyAny>) -> Outcome<Self> {
        let options = Options::parse(options)?;
        let connection = Mutex::new(Some(OfProcess::new(Connection::new(options.clone())?)));
        Ok(Self { options, connection, hooks, is_async, served })
    }

    fn lookup(this: &Bound<'_, Self>, target: String) -> Outcome {
        Self::run(this, this.get().connection()?.lookup(target), as_stub)
    }

    fn bind(this: &Bound<'_, Self>, binding: &str, imports: Vec<(String, Py<Object>)>) -> Outcome {
        let reference =
            |(name, object): (String, Py<Object>)| Ok((name, object.get().reference(this.py())?));
        let imports = imports.into_iter().map(reference).collect::<Outcome<_>>()?;
        let bind = this.get().connection()?.bind(Binding::parse(binding)?, imports);
        Self::run(this, bind, |session, (service, told)| {
            Ok((stub(session, service)?, told.to_string()).into_py_any(session.py())?)
        })
    }

    fn bind_object(
        this: &Bound<'_, Self>,
        name: String,
        object: &Object,
        replace: bool,
    ) -> Outcome {
        let reference = object.reference(this.py())?;
        Self::run(this, this.get().connection()?.bind_object(name, reference, replace), nothing)
    }

    /// A stub for `value`, which serves `interface` of the WIT in `text` or at `path`.
    fn export(
        this: &Bound<'_, Self>,
        value: &Bound<'_, PyAny>,
        text: Option<String>,
        path: Option<PathBuf>,
        interface: Option<&str>,
        origin: &str,
    ) -> Outcome {
        let catalog = Catalog::of_wit(text.as_deref(), path.as_deref())?;
        let (contract, place) = (catalog.interface(interface)?, interface.unwrap_or("the object"));
        let origin = serde_json::from_str(origin).unwrap_or_default();
        as_stub(this, serving::object(this, &catalog, contract, value, place, origin)?)
    }

    fn code(this: &Bound<'_, Self>, printed: &str) -> Outcome {
        as_stub(this, Remote::of_code(printed)?)
    }

    fn open_parcel(this: &Bound<'_, Self>, parcel: &Object, policy: String) -> Outcome {
        let parcel = parcel.remote(this.py())?;
        Self::run(this, this.get().connection()?.open_parcel(parcel, policy), as_stub)
    }

    /// This blocks, also for asyncio.
    fn close(&self, py: Python<'_>, stops_host: bool) -> Outcome<()> {
        let held = self.connection.lock().take();
        match held.as_ref().map(OfProcess::get) {
            Some((connection, true)) => wait(py, connection.clone().close(stops_host)),
            _ => Ok(()),
        }
    }
}
