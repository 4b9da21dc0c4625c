//! An instance's calls of its imports. One that is async lets the instance go on, and waits for as long
//! as it takes. Any other holds the instance, and so must end within its step.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use farcall_client::{BoxFuture, Payload, Reference, hosting::start};
use farcall_wire::{ErrorKind, Result, Role, Type, protocol::Charge, stream, validate};
use futures_util::FutureExt as _;

use super::{Record, Shared};
use crate::{
    sandbox::{
        Handle,
        concurrent::{ImportCall, MAX_IMPORTS, Values},
        take_target,
    },
    service::{
        imports::{Import, Route},
        outbound::{Outbound, with_margin, wrap_outcome},
    },
};

/// An import that is under way.
struct UnderWay {
    shared: Arc<Shared>,
    blocks: bool,
    _arguments: Option<Charge>,
}

impl Shared {
    pub(super) fn call_out(
        self: Arc<Self>,
        call: ImportCall,
    ) -> BoxFuture<'static, Result<Values>> {
        let ImportCall { call, import, arguments, deadline } = call;
        let (record, loaded) = (self.record_of(call), self.scope.loaded.clone());
        // A notification belongs to this very step, so it is queued before anything can wait.
        let prepared = self.prepare(&record, &loaded.imports.functions[import], arguments);
        let is_alarm = matches!(loaded.imports.functions[import].route, Route::Alarms(_));
        let transaction = is_alarm.then(|| self.steps.transaction()).flatten();
        let work = async move {
            let import = &loaded.imports.functions[import];
            let Some((target, arguments)) = prepared? else { return Ok(Values::default()) };
            let blocking = deadline.map(|_| self.mark);
            let chain = Vec::from_iter(record.chain.iter().copied().chain(blocking));
            let (scope, context, deadline) =
                (&self.scope, &record.context, deadline.map(with_margin));
            let outcome = async {
                let _under_way = self.admit_import(&arguments, blocking.is_some())?;
                let outbound = Outbound {
                    scope,
                    chain: &chain,
                    deadline,
                    context,
                    transaction: transaction.as_deref(),
                };
                record.import_result(import, outbound.call(import, target, arguments).await?)
            };
            let (bytes, handles) = match outcome.await {
                Ok(Values { bytes, handles }) => (Ok(bytes), handles),
                Err(error) => (Err(error), Vec::new()),
            };
            Ok(Values { bytes: wrap_outcome(import, bytes)?, handles })
        };
        if deadline.is_some() {
            return Box::pin(work);
        }
        // The instance polls nothing during a step, and a call that is not polled may hold its callee's turn.
        let (work, outcome) = work.remote_handle();
        Box::pin(async move {
            start(Box::pin(work));
            outcome.await
        })
    }

    /// The call's target and arguments, unless it was a notification.
    fn prepare(
        &self,
        record: &Arc<Record>,
        import: &Import,
        arguments: Values,
    ) -> Result<Option<Prepared>> {
        let is_method = matches!(import.function.role(), Role::Method(_));
        // Any type of resource will do for `self`, which the callee checks.
        let receiver = is_method.then(|| Type::Borrow(stream::RESOURCE.clone()));
        let types = receiver.iter().chain(import.function.params().iter().map(|(_, ty)| ty));
        let mut arguments = record.export(types, arguments, false)?;
        let target = is_method.then(|| take_target(&mut arguments)).flatten();
        let Some(listener) = import.listener(target.as_ref()) else {
            return Ok(Some((target, arguments)));
        };
        let outbound = Outbound {
            scope: &self.scope,
            chain: &[],
            deadline: None,
            context: &record.context,
            transaction: None,
        };
        let notification = outbound.notification(import, arguments);
        // Its references are dropped outside the step's lock, if there is no room for it.
        let _dropped =
            self.steps.notify(|queue| queue.add(listener, notification, self.version.limits()));
        Ok(None)
    }

    fn admit_import(self: &Arc<Self>, arguments: &Payload, blocks: bool) -> Result<UnderWay> {
        let _arguments = self.account.charge_message(arguments.bytes.len())?;
        let (others, shared) = (self.imports.fetch_add(1, SeqCst), self.clone());
        let under_way = UnderWay { shared, blocks, _arguments };
        self.is_blocked.fetch_or(blocks, SeqCst);
        if others < MAX_IMPORTS || blocks {
            return Ok(under_way);
        }
        Err(ErrorKind::Overloaded
            .error(format!("the guest has {MAX_IMPORTS} calls of its imports under way"))
            .with_help("make fewer at once"))
    }
}

type Prepared = (Option<Reference>, Payload);

impl Record {
    /// `result` has been checked, and has one reference for each of its handles, in their order.
    fn import_result(self: &Arc<Self>, import: &Import, result: Payload) -> Result<Values> {
        let (mut references, mut handles) = (result.references.into_iter(), Vec::new());
        if references.len() > 0 {
            validate(import.function.result().map(|ty| ("result", ty)), &result.bytes, |handle| {
                let Some(reference) = references.next() else { return Ok(()) };
                handles.push(match handle.ty {
                    Type::Stream(_) | Type::Future(_) => {
                        self.import_stream(handle.ty, reference)?
                    }
                    _ => Handle::Stub { reference, owned: true },
                });
                Ok(())
            })?;
        }
        Ok(Values { bytes: result.bytes, handles })
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        self.shared.imports.fetch_sub(1, SeqCst);
        self.shared.is_blocked.fetch_and(!self.blocks, SeqCst);
    }
}
