//! Calls of any object, and reads of any stream.

use std::{sync::Arc, time::Duration};

use farcall_client::{
    Call, Context, Metadata, Payload, Reference,
    dynamic::{Batches, read_stream},
};
use farcall_wire::{Contract, ErrorKind, Result, Role};
use futures_util::StreamExt as _;
use serde::Deserialize;
use serde_json::{Value as Json, json};

use crate::{Catalog, Message, errors::malformed};

/// An object, with its functions.
#[derive(Clone)]
pub struct Remote {
    pub reference: Reference,
    pub contract: Arc<Contract>,
    pub catalog: Arc<Catalog>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct CallOptions {
    seconds: Option<f64>,
    metadata: Vec<(String, String)>,
    idempotency_key: Option<String>,
    one_way: bool,
    key: Option<String>,
}

/// The reader's end of a stream or a future.
pub struct Reader {
    batches: tokio::sync::Mutex<Batches>,
    catalog: Arc<Catalog>,
}

impl CallOptions {
    pub fn parse(json: &str) -> Result<Self> {
        serde_json::from_str(json).map_err(|why| malformed(why).at("the options"))
    }

    pub fn is_one_way(&self) -> bool {
        self.one_way
    }
}

impl Remote {
    pub(crate) async fn of(reference: Reference) -> Result<Self> {
        let contract = reference.contract().await?;
        Ok(Self { reference, catalog: Catalog::new(contract.clone()), contract })
    }

    /// Calls function number `at`. Within a `context`, the call joins the chain of the call that is served.
    pub fn call(
        self,
        at: usize,
        arguments: Payload,
        options: &CallOptions,
        context: Option<Context>,
    ) -> impl Future<Output = Result<(Message, Metadata)>> + Send + use<> {
        let new = || Call::new(self.contract.functions()[at].signature().clone(), arguments);
        let mut call = match context {
            Some(context) => context.enter(new),
            None => new(),
        };
        if let Some(seconds) = options.seconds {
            call.set_timeout(
                Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX),
            );
        }
        call.metadata = options.metadata.iter().cloned().collect();
        (call.idempotency_key, call.one_way) = (options.idempotency_key.clone(), options.one_way);
        let target = self.keyed(options);
        async move {
            let reply = target.call(call).await?;
            Ok((self.catalog.receive(reply.result).await, reply.metadata))
        }
    }

    /// The reference that calls with these options go to.
    pub fn keyed(&self, options: &CallOptions) -> Reference {
        options.key.as_ref().map_or_else(|| self.reference.clone(), |key| self.reference.key(key))
    }

    pub fn url(&self, options: &CallOptions) -> String {
        match self.reference.as_parcel() {
            Some(parcel) => format!("parcel:{}", parcel.digest()),
            None => self.keyed(options).to_string(),
        }
    }

    /// Reads this object as the stream or future that it stands for.
    pub fn into_reader(self) -> Reader {
        Reader { batches: read_stream(self.reference).into(), catalog: self.catalog }
    }
}

impl Reader {
    /// The next batch, or `None` at the end.
    pub async fn next(&self) -> Result<Option<Message>> {
        let busy = |_| ErrorKind::TypeMismatch.error("a stream has one reader at a time");
        let Some(batch) = self.batches.try_lock().map_err(busy)?.next().await else {
            return Ok(None);
        };
        Ok(Some(self.catalog.receive(batch?).await))
    }
}

/// The functions that are called on an object itself, each with its number and its names.
pub fn functions(contract: &Contract) -> Json {
    let is_resource = contract.kind().resource.is_some();
    let functions = contract.functions().iter().enumerate().filter_map(|(at, function)| {
        let path = match function.role() {
            role if matches!(role, Role::Method(_)) != is_resource => return None,
            Role::Static(resource) => vec![resource, function.label()],
            Role::Constructor(resource) => vec![resource],
            _ => vec![function.label()],
        };
        Some(json!({ "at": at, "interface": function.interface(), "path": path }))
    });
    functions.collect()
}
