//! JavaScript's objects and iterables, served. They do not keep the event loop alive.

use std::sync::Arc;

use farcall_client::{BoxFuture, Context, Payload};
use farcall_sdk::{Catalog, Origin, Remote, Request, error_from_json, pull_stream};
use farcall_wire::{Contract, ErrorKind, Result};
use napi::{
    Status,
    bindgen_prelude::{ClassInstance, Function},
    threadsafe_function::{ThreadsafeFunction, ThreadsafeFunctionCallMode},
};
use napi_derive::napi;
use tokio::sync::oneshot;

use crate::{Received, objects::Handle, payload};

/// A call to serve, or a read of a stream, which has only a responder.
#[napi(object, object_from_js = false)]
pub struct Asked {
    pub responder: Responder,
    pub at: u32,
    pub values: Option<Received>,
    pub context: String,
}

#[napi]
pub struct Responder {
    answer: Option<oneshot::Sender<Result<Payload>>>,
    pub(crate) context: Option<Context>,
}

pub type Server<'env> = Function<'env, Asked, ()>;
type Shared = ThreadsafeFunction<Asked, (), Asked, Status, false, true>;

pub fn object(
    catalog: &Arc<Catalog>,
    contract: Arc<Contract>,
    origin: Origin,
    server: &Server<'_>,
) -> napi::Result<Handle> {
    let server = share(server)?;
    let dispatch = move |request: Request| ask(&server, Some(request));
    Ok(Handle::new(catalog.serve(contract, origin, Arc::new(dispatch))))
}

#[napi]
impl Handle {
    /// Serves a resource that this object's service knows, if it does.
    #[napi]
    pub fn serve_resource(&self, id: String, server: Server<'_>) -> napi::Result<Option<Handle>> {
        let serve = |contract| object(&self.catalog, contract, Origin::default(), &server);
        self.catalog.resource(&id).map(serve).transpose()
    }

    #[napi]
    pub fn serve_stream(&self, server: Server<'_>) -> napi::Result<Handle> {
        let (server, contract, catalog) =
            (share(&server)?, self.contract.clone(), self.catalog.clone());
        Ok(Handle::new(Remote {
            reference: pull_stream(move || ask(&server, None)),
            contract,
            catalog,
        }))
    }
}

fn share(server: &Server<'_>) -> napi::Result<Shared> {
    server.build_threadsafe_function().callee_handled::<false>().weak::<true>().build()
}

fn ask(server: &Shared, request: Option<Request>) -> BoxFuture<'static, Result<Payload>> {
    let (sender, answer) = oneshot::channel();
    let responder =
        Responder { answer: Some(sender), context: request.as_ref().map(|it| it.context.clone()) };
    let context = request.as_ref().map(|it| it.describe().to_string()).unwrap_or_default();
    let (at, values) = request.map_or((0, None), |it| (it.at as u32, Some(it.arguments.into())));
    server.call(Asked { responder, at, values, context }, ThreadsafeFunctionCallMode::NonBlocking);
    let unanswered = |_| Err(ErrorKind::Trap.error("the program ended before it had answered"));
    Box::pin(async move { answer.await.unwrap_or_else(unanswered) })
}

#[napi]
impl Responder {
    #[napi]
    pub fn send(
        &mut self,
        bytes: &[u8],
        objects: Vec<ClassInstance<'_, Handle>>,
    ) -> napi::Result<()> {
        let result = payload(bytes, &objects)?;
        self.answer.take().map(|answer| answer.send(Ok(result)));
        Ok(())
    }

    #[napi]
    pub fn fail(&mut self, error: String) {
        let error = error_from_json(&serde_json::from_str(&error).unwrap_or_default());
        self.answer.take().map(|answer| answer.send(Err(error)));
    }

    #[napi]
    pub fn set_reply_metadata(&self, key: String, value: String) {
        self.context.iter().for_each(|context| context.set_reply_metadata(&key, &value));
    }
}
