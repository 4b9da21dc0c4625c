//! Idempotency keys: a call's reply is stored in its transaction, and a repeat gets that reply.

use bytes::Bytes;
use farcall_client::{Call, Payload, Reply};
use farcall_wire::{Conversion, Digest, ErrorKind, Function, Result, Signature, Writer, stream};

use super::{Service, imports::any_resource, objects::Receiver};
use crate::state::{ReplyRow, StoredReply, Transaction};

const MAX_KEY: usize = 256;

/// A call's function and arguments as its caller sent them, if they have been converted since.
pub(super) type Sent = (Signature, Payload);

/// The stored reply to `call`, in its caller's types, if it is a repeat. It waits for a first that is
/// still running.
pub(super) async fn recall(
    service: &Service,
    transaction: &Transaction,
    function: &Function,
    this: Option<Receiver>,
    (call, sent): (&Call, Option<&Sent>),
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
    let request = (request_digest(&call.signature, &call.arguments), call.signature.clone());
    let Some(stored) = transaction.recall(&caller, key, request).await? else { return Ok(None) };
    let (signature, arguments) =
        sent.map_or((&call.signature, &call.arguments), |it| (&it.0, &it.1));
    let limit = service.version().limits().message;
    let bytes = reply_to(signature, arguments, &stored, limit).ok_or_else(|| {
        ErrorKind::TypeMismatch
            .error("the idempotency key was used for another function or other arguments")
            .with_help("repeat a call exactly, and give each new call a new key")
    })??;
    let mut reply = Reply::from(Payload { bytes, references: Vec::new() });
    reply.metadata = stored.reply.metadata.into_iter().collect();
    Ok(Some(reply))
}

/// `None` unless the request is the stored one, in this version of its function or in another.
fn reply_to(
    signature: &Signature,
    arguments: &Payload,
    stored: &ReplyRow,
    limit: usize,
) -> Option<Result<Bytes>> {
    let result = stored.reply.bytes.clone();
    if request_digest(signature, arguments) == stored.request {
        return Some(Ok(result));
    }
    let theirs = stored.signature.as_ref()?;
    let (conversion, mut arguments) = (Conversion::between(signature, theirs)?, arguments.clone());
    if let Some(converted) = conversion.arguments.apply(&arguments.bytes, limit).ok()? {
        arguments.bytes = converted.bytes.into();
    }
    (request_digest(theirs, &arguments) == stored.request)
        .then(|| Ok(conversion.result.apply(&result, limit)?.map_or(result, |it| it.bytes.into())))
}

pub(super) fn remember(transaction: &Transaction, reply: &Reply) {
    let metadata =
        reply.metadata.iter().map(|(key, value)| (key.to_owned(), value.to_owned())).collect();
    transaction.remember(StoredReply { bytes: reply.result.bytes.clone(), metadata });
}

fn request_digest(signature: &Signature, arguments: &Payload) -> Digest {
    let mut request = signature.fingerprint().to_vec();
    request.extend(Digest::of(&arguments.bytes).as_bytes());
    request.put_list(&arguments.references, |request, reference| {
        request.extend(reference.id().as_bytes())
    });
    Digest::of(&request)
}
