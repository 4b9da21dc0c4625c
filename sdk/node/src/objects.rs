//! References, calls and reads. Each operation can be given up through a [`Cancel`].

use std::sync::Arc;

use farcall_client::{Reference, hosting::prelude::*};
use farcall_sdk::{CallOptions, Catalog, Remote};
use farcall_wire::{Contract, ErrorKind, Resource, Result};
use napi::{
    Env,
    bindgen_prelude::{ClassInstance, PromiseRaw, ToNapiValue},
};
use napi_derive::napi;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{Received, payload, serving::Responder, thrown, types};

#[napi]
pub struct Handle {
    /// Those that differ only in options share it. `None` once it is released.
    held: Arc<Mutex<Option<Reference>>>,
    pub(crate) contract: Arc<Contract>,
    pub(crate) catalog: Arc<Catalog>,
    options: CallOptions,
}

#[napi]
pub struct Cancel(Arc<Notify>);

#[napi]
pub struct Reader(Option<Arc<farcall_sdk::Reader>>);

/// Runs `work` off the event loop, which stays alive until it has ended.
pub fn promise<'env, T: ToNapiValue + Send + 'static>(
    env: &'env Env,
    cancel: Option<&Cancel>,
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> napi::Result<PromiseRaw<'env, T>> {
    let cancel = cancel.map(|cancel| cancel.0.clone()).unwrap_or_default();
    env.spawn_future(async move {
        tokio::select! {
            outcome = work => outcome.map_err(thrown),
            () = cancel.notified() => Err(thrown(ErrorKind::Deadline.error("it was aborted"))),
        }
    })
}

impl Handle {
    pub fn new(Remote { reference, contract, catalog }: Remote) -> Self {
        Self {
            held: Arc::new(Mutex::new(Some(reference))),
            contract,
            catalog,
            options: CallOptions::default(),
        }
    }

    pub fn remote(&self) -> napi::Result<Remote> {
        let released = || thrown(ErrorKind::NoSuchObject.error("the object was released"));
        let reference = self.held.lock().clone().ok_or_else(released)?;
        Ok(Remote { reference, contract: self.contract.clone(), catalog: self.catalog.clone() })
    }

    pub fn reference(&self) -> napi::Result<Reference> {
        Ok(self.remote()?.keyed(&self.options))
    }
}

#[napi]
impl Handle {
    #[napi]
    pub fn functions(&self) -> String {
        farcall_sdk::functions(&self.contract).to_string()
    }

    #[napi]
    pub fn types(&self, at: u32) -> napi::Result<String> {
        types::of_function(&self.contract.functions()[at as usize]).map_err(thrown)
    }

    #[napi]
    pub fn with_options(&self, options: String) -> napi::Result<Handle> {
        let (held, contract, catalog) =
            (self.held.clone(), self.contract.clone(), self.catalog.clone());
        Ok(Self { held, contract, catalog, options: CallOptions::parse(&options).map_err(thrown)? })
    }

    /// What knows the same types, and keeps no object alive.
    #[napi]
    pub fn without_reference(&self) -> Handle {
        let (contract, catalog) = (self.contract.clone(), self.catalog.clone());
        Self { held: Arc::default(), contract, catalog, options: CallOptions::default() }
    }

    #[napi]
    pub fn fits(&self, resource: String) -> napi::Result<bool> {
        let (interface, name) = resource.split_once('#').unwrap_or(("", &resource));
        Ok(self.reference()?.check_fits(&Resource::new(interface, name, false)).is_ok())
    }

    /// `within` is the call that the program is serving, if it is.
    #[napi]
    pub fn call<'env>(
        &self,
        env: &'env Env,
        at: u32,
        bytes: &[u8],
        objects: Vec<ClassInstance<'_, Handle>>,
        within: Option<&Responder>,
        cancel: Option<&Cancel>,
    ) -> napi::Result<PromiseRaw<'env, Received>> {
        let context = within.and_then(|it| it.context.clone());
        let call =
            self.remote()?.call(at as usize, payload(bytes, &objects)?, &self.options, context);
        promise(env, cancel, async move {
            let (result, metadata) = call.await?;
            let metadata = metadata.iter().map(|(key, value)| vec![key.into(), value.into()]);
            Ok(Received { metadata: metadata.collect(), ..result.into() })
        })
    }

    /// Turns this object into the reader of the stream that it stands for.
    #[napi]
    pub fn read(&self) -> napi::Result<Reader> {
        let reader = Reader(Some(Arc::new(self.remote()?.into_reader())));
        self.release();
        Ok(reader)
    }

    #[napi]
    pub fn url(&self) -> napi::Result<String> {
        Ok(self.remote()?.url(&self.options))
    }

    #[napi]
    pub fn wit(&self) -> String {
        self.contract.wit().to_string()
    }

    #[napi]
    pub fn release(&self) {
        let _released = self.held.lock().take();
    }
}

#[napi]
impl Cancel {
    #[napi(constructor)]
    pub fn create() -> Self {
        Self(Arc::default())
    }

    #[napi]
    pub fn cancel(&self) {
        self.0.notify_one();
    }
}

#[napi]
impl Reader {
    #[napi]
    pub fn batch<'env>(
        &self,
        env: &'env Env,
        cancel: Option<&Cancel>,
    ) -> napi::Result<PromiseRaw<'env, Option<Received>>> {
        let reader = self.0.clone();
        promise(env, cancel, async move {
            let Some(reader) = reader else { return Ok(None) };
            Ok(reader.next().await?.map(Received::from))
        })
    }

    #[napi]
    pub fn close(&mut self) {
        self.0 = None;
    }
}
