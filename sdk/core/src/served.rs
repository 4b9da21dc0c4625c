//! Objects and streams that the program serves.

use std::sync::Arc;

use farcall_client::{
    BoxFuture, Context, Payload, Reference, dynamic::export_stream, generated::native,
    hosting::CALLER_GROUP,
};
use farcall_wire::{Contract, Result, stream};
use futures_util::{StreamExt as _, stream::try_unfold};
use serde::Deserialize;
use serde_json::{Value as Json, json};

use crate::{Catalog, Message, Remote};

pub type Dispatch = Arc<dyn Fn(Request) -> BoxFuture<'static, Result<Payload>> + Send + Sync>;

/// A call of function number `at` of `contract`, whose arguments have been checked.
pub struct Request {
    pub contract: Arc<Contract>,
    pub at: usize,
    pub arguments: Message,
    pub context: Context,
    origin: Arc<Origin>,
}

/// The only service that can call an object, as when that serves its import.
#[derive(Default, Deserialize)]
pub struct Origin {
    service: Option<String>,
    group: Option<String>,
}

impl Catalog {
    pub fn serve(
        self: &Arc<Self>,
        contract: Arc<Contract>,
        origin: Origin,
        to: Dispatch,
    ) -> Remote {
        let (catalog, served, origin) = (self.clone(), contract.clone(), Arc::new(origin));
        let reference = native(contract.clone(), move |at, arguments| {
            let (catalog, contract, origin) = (catalog.clone(), served.clone(), origin.clone());
            let (dispatch, context) = (to.clone(), Context::current());
            Box::pin(async move {
                let arguments = catalog.receive(arguments).await;
                dispatch(Request { contract, at, arguments, context, origin }).await
            })
        });
        Remote { reference, contract, catalog: self.clone() }
    }
}

impl Request {
    /// Who is calling, and what came beside the arguments.
    pub fn describe(&self) -> Json {
        let (caller, metadata) = (self.context.caller(), self.context.metadata());
        let left = self
            .context
            .deadline()
            .map(|it| it.saturating_duration_since(std::time::Instant::now()));
        let (service, group) = (caller.service().map(|it| it.as_str()), metadata.get(CALLER_GROUP));
        json!({
            "address": caller.address().map(ToString::to_string),
            "service": self.origin.service.as_deref().or(service),
            "group": self.origin.group.as_deref().or(group),
            "metadata": Vec::from_iter(metadata.iter().filter(|(key, _)| *key != CALLER_GROUP)),
            "seconds": left.map(|left| left.as_secs_f64()),
        })
    }
}

/// A stream that asks `next` for a batch at each read. An empty one ends it.
pub fn pull_stream(
    next: impl Fn() -> BoxFuture<'static, Result<Payload>> + Send + 'static,
) -> Reference {
    let batches = try_unfold(next, |next| {
        let batch = next();
        async move {
            let batch = batch.await?;
            Ok((stream::open_batch(&batch.bytes)?.0 > 0).then_some((batch, next)))
        }
    });
    export_stream(batches.boxed())
}
