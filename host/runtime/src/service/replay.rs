//! Idempotency keys: a call's reply is stored in its transaction, and a repeat gets that reply.

use farcall_client::{Call, Payload, Reply};
use farcall_wire::{Digest, ErrorKind, Function, Result, Writer, stream};

use super::{Service, imports::any_resource, objects::Receiver};
use crate::state::{StoredReply, Transaction};

const MAX_KEY: usize = 256;

/// The stored reply to `call`, if it is a repeat. It waits for a first that is still running.
pub(super) async fn recall(
    service: &Service,
    transaction: &Transaction,
    function: &Function,
    this: Option<Receiver>,
    call: &Call,
) -> Result<Option<Reply>> {
    let key = call.idempotency_key.as_deref().unwrap_or_default();
    let returns_handles = any_resource(function.result(), |_| true);
    let refusal = match key.len() {
        _ if stream::is_used_by(function) => format!(
            "`{}` has a stream or a future, which cannot be repeated, so it takes no idempotency key",
            call.signature
        ),
        _ if returns_handles => format!(
            "`{}` returns objects, which cannot be stored, so it takes no idempotency key",
            call.signature
        ),
        _ if this.is_some() => {
            "a resource does not outlive its instance, so its methods take no idempotency key"
                .to_owned()
        }
        1..=MAX_KEY => String::new(),
        _ => format!("an idempotency key is from 1 to {MAX_KEY} bytes"),
    };
    if !refusal.is_empty() {
        return Err(ErrorKind::TypeMismatch
            .error(refusal)
            .with_help("make the call without the key"));
    }
    // A connection's address changes when it is made anew, so callers with no name are one caller.
    // The operator is among them, since the token in a data folder is shown only when it is needed.
    let access = &service.executor.tenants.access;
    let name = access.verified_name_of(call.caller())?.filter(|name| name != "operator");
    let caller = name.unwrap_or_else(|| "anyone".to_owned());
    let stored = transaction.recall(&caller, key, request_digest(call)).await?;
    Ok(stored.map(|stored| {
        let mut reply = Reply::from(Payload { bytes: stored.bytes, references: Vec::new() });
        reply.metadata = stored.metadata.into_iter().collect();
        reply
    }))
}

pub(super) fn remember(transaction: &Transaction, reply: &Reply) {
    let metadata =
        reply.metadata.iter().map(|(key, value)| (key.to_owned(), value.to_owned())).collect();
    transaction.remember(StoredReply { bytes: reply.result.bytes.clone(), metadata });
}

fn request_digest(call: &Call) -> Digest {
    let mut request = call.signature.fingerprint().to_vec();
    request.extend(Digest::of(&call.arguments.bytes).as_bytes());
    request.put_list(&call.arguments.references, |request, reference| {
        request.extend(reference.id().as_bytes())
    });
    Digest::of(&request)
}
