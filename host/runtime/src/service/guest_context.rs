//! The host's side of `farcall:host/context`.

use std::sync::{Arc, LazyLock, OnceLock, atomic::Ordering::SeqCst};

use farcall_client::{Call, Caller, Metadata, Payload, hosting::prelude::*};
use farcall_wire::{Address, Error, ErrorKind, Function, Reader, Result, Signature, Type, Writer};
use parking_lot::Mutex;

use super::{effects::InstanceScope, outbound::with_causes};

pub(super) const INTERFACE: &str = "farcall:host/context@0.1";

const MAX_ENTRIES: usize = 128;
/// Leaves room in the protocol's 64 KiB for the lengths.
const MAX_BYTES: usize = (64 << 10) - 8 * MAX_ENTRIES;

#[derive(Clone, Copy)]
pub(super) enum ContextFunction {
    Caller,
    CallerAddress,
    CallerService,
    CallerGroup,
    Connection,
    Metadata,
    SetReplyMetadata,
    Key,
    RequestStop,
    Failure,
}

impl ContextFunction {
    pub(super) fn find(signature: &Signature) -> Option<Self> {
        static FUNCTIONS: LazyLock<[(Function, ContextFunction); 10]> = LazyLock::new(|| {
            let getter = |name, result| Function::new(INTERFACE, name, Vec::new(), Some(result));
            let option = |ty| Type::Option(Arc::new(ty));
            let entries = Type::List(Arc::new(Type::Tuple([Type::String, Type::String].into())));
            let action = |name, params| Function::new(INTERFACE, name, params, None);
            let entry = ["key", "value"].map(|name| (name.to_owned(), Type::String));
            [
                (getter("caller", option(Type::String)), ContextFunction::Caller),
                (getter("caller-address", option(Type::String)), ContextFunction::CallerAddress),
                (getter("caller-service", option(Type::String)), ContextFunction::CallerService),
                (getter("caller-group", option(Type::String)), ContextFunction::CallerGroup),
                (getter("connection", option(Type::U64)), ContextFunction::Connection),
                (getter("metadata", entries), ContextFunction::Metadata),
                (getter("key", option(Type::String)), ContextFunction::Key),
                (getter("failure", option(Type::String)), ContextFunction::Failure),
                (action("request-stop", Vec::new()), ContextFunction::RequestStop),
                (action("set-reply-metadata", entry.into()), ContextFunction::SetReplyMetadata),
            ]
        });
        let (_, found) =
            FUNCTIONS.iter().find(|(function, _)| function.signature() == signature)?;
        Some(*found)
    }
}

/// What a guest may learn of the call that it is serving. It is empty outside one.
#[derive(Default)]
pub(super) struct GuestContext {
    caller: Option<Caller>,
    metadata: Metadata,
    reply_metadata: Mutex<Metadata>,
    /// Why the call has failed for its caller, though it still runs.
    pub(super) failure: OnceLock<Error>,
}

impl GuestContext {
    pub(super) fn of(call: &Call) -> Self {
        Self {
            caller: Some(call.caller().clone()),
            metadata: call.metadata.clone(),
            ..Self::default()
        }
    }

    pub(super) fn caller(&self) -> Option<&Caller> {
        self.caller.as_ref()
    }

    pub(super) fn serve(
        &self,
        function: ContextFunction,
        arguments: &Payload,
        scope: &InstanceScope,
    ) -> Result<Payload> {
        let (mut out, caller) = (Vec::new(), self.caller.clone().unwrap_or_default());
        match function {
            ContextFunction::Caller => {
                let access = &scope.parcels.executor.tenants.access;
                let caller = self.caller.as_ref().and_then(|caller| access.name_of(caller));
                out.put_option(caller.as_deref(), Vec::put_str)
            }
            ContextFunction::CallerAddress => {
                out.put_option(caller.address().map(plain).as_deref(), Vec::put_str)
            }
            ContextFunction::CallerService => {
                out.put_option(caller.service().map(|name| name.as_str()), Vec::put_str)
            }
            ContextFunction::CallerGroup => {
                let group = scope.parcels.executor.tenants.access.group_of(&caller);
                out.put_option(group.as_deref(), Vec::put_str)
            }
            ContextFunction::Connection => {
                out.put_option(caller.connection().map(|it| it.id), Vec::put_unsigned)
            }
            ContextFunction::Key => out.put_option(scope.key.as_deref(), Vec::put_str),
            ContextFunction::RequestStop => scope.handle.wants_to_stop.store(true, SeqCst),
            ContextFunction::Failure => {
                out.put_option(self.failure.get().map(with_causes).as_deref(), Vec::put_str)
            }
            ContextFunction::Metadata => {
                let entries: Vec<_> = self.metadata.iter().collect();
                out.put_list(&entries, |out, (key, value)| {
                    [key, value].into_iter().for_each(|text| out.put_str(text))
                });
            }
            ContextFunction::SetReplyMetadata => {
                let mut arguments = Reader::new(&arguments.bytes);
                let mut reply = self.reply_metadata.lock();
                reply.insert(arguments.str()?, arguments.str()?);
                let bytes: usize = reply.iter().map(|(key, value)| key.len() + value.len()).sum();
                if bytes > MAX_BYTES || reply.iter().count() > MAX_ENTRIES {
                    *reply = Metadata::default();
                    return Err(
                        ErrorKind::Limit.error("a reply's metadata is over 64 KiB or 128 entries")
                    );
                }
            }
        }
        Ok(Payload { bytes: out.into(), references: Vec::new() })
    }

    /// The only metadata that passes on to the guest's own calls, so that they join its trace.
    pub(super) fn trace(&self) -> Metadata {
        self.metadata
            .iter()
            .filter(|(key, _)| matches!(*key, "traceparent" | "tracestate"))
            .collect()
    }

    pub(super) fn trace_headers(&self) -> Vec<(String, String)> {
        self.trace().iter().map(|(key, value)| (key.into(), value.into())).collect()
    }

    pub(super) fn take_reply_metadata(&self) -> Metadata {
        std::mem::take(&mut self.reply_metadata.lock())
    }
}

fn plain(address: &Address) -> String {
    match address {
        Address::Unix(path) => format!("unix:{}", path.display()),
        _ => address.to_string().trim_start_matches("farcall://").to_owned(),
    }
}
