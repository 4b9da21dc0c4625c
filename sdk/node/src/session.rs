//! A connection to a host.

use std::path::Path;

use farcall_sdk::{Binding, Catalog, Connection, Options, Remote};
use farcall_wire::ErrorKind;
use napi::{
    Env,
    bindgen_prelude::{ClassInstance, PromiseRaw},
};
use napi_derive::napi;

use crate::{
    objects::{Cancel, Handle, promise},
    serving::{self, Server},
    thrown,
};

/// `None` once it is closed.
#[napi]
pub struct Session(Option<Connection>);

#[napi(object, object_from_js = false)]
pub struct Bound {
    pub service: Handle,
    pub told: String,
}

type Promised<'env, T> = napi::Result<PromiseRaw<'env, T>>;

#[napi]
impl Session {
    #[napi(constructor)]
    pub fn create(options: String) -> napi::Result<Self> {
        Options::parse(&options).and_then(Connection::new).map(|it| Self(Some(it))).map_err(thrown)
    }

    #[napi]
    pub fn lookup<'env>(
        &self,
        env: &'env Env,
        target: String,
        cancel: Option<&Cancel>,
    ) -> Promised<'env, Handle> {
        let lookup = self.connection()?.lookup(target);
        promise(env, cancel, async { lookup.await.map(Handle::new) })
    }

    #[napi]
    pub fn bind<'env>(
        &self,
        env: &'env Env,
        binding: String,
        names: Vec<String>,
        objects: Vec<ClassInstance<'_, Handle>>,
        cancel: Option<&Cancel>,
    ) -> Promised<'env, Bound> {
        let imports = names.into_iter().zip(crate::payload(&[], &objects)?.references).collect();
        let bind = self.connection()?.bind(Binding::parse(&binding).map_err(thrown)?, imports);
        promise(env, cancel, async {
            bind.await.map(|(service, told)| Bound {
                service: Handle::new(service),
                told: told.to_string(),
            })
        })
    }

    #[napi]
    pub fn bind_object<'env>(
        &self,
        env: &'env Env,
        name: String,
        object: &Handle,
        replace: bool,
    ) -> Promised<'env, ()> {
        promise(env, None, self.connection()?.bind_object(name, object.reference()?, replace))
    }

    /// Serves `interface` of the WIT in `text` or at `path`.
    #[napi]
    pub fn export(
        &self,
        server: Server<'_>,
        origin: String,
        text: Option<String>,
        path: Option<String>,
        interface: Option<String>,
    ) -> napi::Result<Handle> {
        let catalog =
            Catalog::of_wit(text.as_deref(), path.as_deref().map(Path::new)).map_err(thrown)?;
        let contract = catalog.interface(interface.as_deref()).map_err(thrown)?;
        serving::object(
            &catalog,
            contract,
            serde_json::from_str(&origin).unwrap_or_default(),
            &server,
        )
    }

    #[napi]
    pub fn code(&self, printed: String) -> napi::Result<Handle> {
        Remote::of_code(&printed).map(Handle::new).map_err(thrown)
    }

    #[napi]
    pub fn open_parcel<'env>(
        &self,
        env: &'env Env,
        parcel: &Handle,
        policy: String,
    ) -> Promised<'env, Handle> {
        let open = self.connection()?.open_parcel(parcel.remote()?, policy);
        promise(env, None, async { open.await.map(Handle::new) })
    }

    #[napi]
    pub fn close<'env>(&mut self, env: &'env Env, stops_host: bool) -> Promised<'env, ()> {
        let closing = self.0.take().map(|connection| connection.close(stops_host));
        promise(env, None, async {
            if let Some(closing) = closing { closing.await } else { Ok(()) }
        })
    }

    fn connection(&self) -> napi::Result<Connection> {
        self.0
            .clone()
            .ok_or_else(|| thrown(ErrorKind::Unreachable.error("the host has been closed")))
    }
}
