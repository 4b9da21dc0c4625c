//! Turns a name or a URL into a reference.

use std::sync::Arc;

use farcall_wire::{Contract, Error, ErrorKind, Kind, ObjectId, Place, Result, Target, Writer};
use futures_util::{FutureExt, TryFutureExt};

use crate::hosting::prelude::*;
use crate::{
    BoxFuture, Call, Client, Object, Payload, Pending, Reference, Reply, Stub, builtin,
    reference::{Indirect, no_such_object, try_other_hosts},
    token,
};

/// Ends the message of a broken connection. It is left off for a call that changes nothing.
pub(crate) const AFTER_SENDING: &str = " after the call was sent";

/// Looks `target` up through the [shared](Client::shared) client. See [`Client::lookup`].
pub fn lookup<S: Stub>(target: &str) -> Pending<S> {
    Client::shared().lookup(target)
}

impl Client {
    /// A stub for `farcall://host:port/name`, `//host/name`, a bare name, or a reference's URL.
    ///
    /// The stub outlives a restart of its host: it reconnects, looks the name up again, and repeats
    /// only calls that did not run.
    pub fn lookup<S: Stub>(&self, target: &str) -> Pending<S> {
        let finder = LookupObject { client: self.clone(), target: target.parse() };
        let call = Call::new(builtin::LOOKUP.clone(), Payload::default());
        Pending::with_decoder(Reference::with_id(ObjectId::REGISTRY, finder), call, |result| {
            let found = result.reference(0)?;
            found.check_kind(S::EXPECTS)?;
            Ok(S::from_reference_unchecked(found.clone()))
        })
    }

    /// The reference that `url` was printed from. Nothing is dialled until its first call.
    pub fn reference(&self, url: &str) -> Result<Reference> {
        let target: Target = url.parse()?;
        if !matches!(target.place, Place::Object(_)) {
            return Err(ErrorKind::NoSuchObject
                .error(format!("`{url}` is a name, not a reference's URL"))
                .with_help("use `lookup` for a name"));
        }
        Ok(self.lazily(target, self.options().retry_for))
    }
}

/// Stands where a [`Pending`] expects an object, so that a lookup takes options and pipelines like any call.
struct LookupObject {
    client: Client,
    target: Result<Target>,
}

impl Object for LookupObject {
    fn contract(&self) -> Arc<Contract> {
        Arc::new(Contract::new(Kind::default(), Vec::new(), "".into()))
    }

    fn call(&self, call: Call) -> BoxFuture<'_, Result<Reply>> {
        Box::pin(async move {
            let mut target = self.target.clone()?;
            let key = target.key.take();
            let mut reply = match call.caller.is_this_program() {
                true => ask_with_token(&self.client, &target, call).await?,
                false => ask(&self.client, &target, call).await?,
            };
            token::warn_if_unknown(&reply.metadata);
            let found = reply.result.reference(0)?.clone();
            let retry_for = self.client.options().retry_for;
            // A parcel is a copy, and there is nothing to find again.
            if found.as_parcel().is_none() {
                let named = Indirect::lookup(self.client.clone(), target, Some(found), retry_for);
                reply.result = Payload::of(named.with_key(key.as_ref()));
            }
            Ok(reply)
        })
    }
}

/// One attempt to find `target`, with the metadata and chain of the call that needs it.
pub(crate) async fn find(
    client: &Client,
    target: &Target,
    on_behalf_of: Option<&Call>,
) -> Result<Reference> {
    let mut call = Call::new(builtin::LOOKUP.clone(), Payload::default());
    if let Some(waiting) = on_behalf_of {
        (call.metadata, call.routing.chain, call.caller) =
            (waiting.metadata.clone(), waiting.routing.chain.clone(), waiting.caller.clone());
    }
    Ok(ask(client, target, call).await?.result.reference(0)?.clone())
}

/// The program itself has named `target`. A reference's URL may still be a stranger's, so it gets
/// the token only at the default host.
async fn ask_with_token(client: &Client, target: &Target, call: Call) -> Result<Reply> {
    let is_named = matches!(target.place, Place::Name(_))
        || (target.address.is_some() && target.address == client.default_host().ok());
    if !is_named {
        return ask(client, target, call).await;
    }
    let registry = client.registry(target.address.as_ref())?;
    let has_token = token::offer_given(client, registry.stub.reference())?;
    match ask(client, target, call.clone()).await {
        // The token in a data folder costs a round trip, so it is tried only when it is needed.
        Err(refusal) if refusal.kind() == ErrorKind::Denied && !client.is_host() => {
            let has_now = registry.offer_token().await?;
            if has_now && !has_token { ask(client, target, call).await } else { Err(refusal) }
        }
        outcome => outcome,
    }
}

async fn ask(client: &Client, target: &Target, mut call: Call) -> Result<Reply> {
    let asked = match &target.place {
        Place::Name(name) => {
            let mut bytes = Vec::new();
            bytes.put_str(name.as_str());
            call.arguments.bytes = bytes.into();
            client.object_at(target.address.as_ref(), ObjectId::REGISTRY)?
        }
        Place::Object(id) => {
            call.signature = builtin::LEASE.clone();
            match target.address {
                Some(_) => client.object_at(target.address.as_ref(), *id)?,
                None => client.find_or_activate(*id).ok_or_else(no_such_object)?,
            }
        }
        _ => return Err(no_such_object()),
    };
    let ask_at = |host: Reference| host.call(call.clone()).map_err(as_unreachable);
    let first = ask_at(asked.clone()).await;
    // One host of several may be leaving, or out of touch with the rest.
    let others = (1..).map_while(|nth| asked.elsewhere(nth)).map(|host| ask_at(host).map(Some));
    try_other_hosts(first, &[ErrorKind::Unreachable, ErrorKind::Storage], others).await
}

/// Turns `unknown-outcome` into `unreachable`, for a call that changes nothing and so is safe to
/// repeat.
pub(crate) fn as_unreachable(error: Error) -> Error {
    if error.kind() != ErrorKind::UnknownOutcome {
        return error;
    }
    let why =
        error.caused_by().map_or(error.message().trim_end_matches(AFTER_SENDING), Error::message);
    ErrorKind::Unreachable.error(why).with_help("check that a farcall host is listening there")
}
