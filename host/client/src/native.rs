//! Native objects: Rust values behind a generated trait.

use std::{panic::AssertUnwindSafe, sync::Arc};

use farcall_wire::{Contract, Error, ErrorKind, Function, Result, validate};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::hosting::prelude::*;
use crate::{BoxFuture, Call, Context, Object, Payload, Reference, Reply, task::detached};

/// Calls that one native object may be serving at once.
const MAX_RUNNING: usize = 16_384;
/// About the most memory that one call's decoded arguments may take.
const MAX_DECODED: u64 = 512 << 20;

type Dispatch = Arc<dyn Fn(usize, Payload) -> BoxFuture<'static, Result<Payload>> + Send + Sync>;

/// Exports an object. `dispatch` gets the function's place in `contract`, and checked arguments.
pub fn native(
    contract: Arc<Contract>,
    dispatch: impl Fn(usize, Payload) -> BoxFuture<'static, Result<Payload>> + Send + Sync + 'static,
) -> Reference {
    let state = Mutex::new(ActivityState { dispatch: Some(Arc::new(dispatch)), running: 0 });
    Reference::export(Native {
        contract,
        shared: Arc::new(Activity { state, idle: Notify::new() }),
    })
}

struct Native {
    contract: Arc<Contract>,
    shared: Arc<Activity>,
}

struct Activity {
    state: Mutex<ActivityState>,
    idle: Notify,
}

struct ActivityState {
    /// The object's methods, or `None` once it is unexported.
    dispatch: Option<Dispatch>,
    running: usize,
}

impl Object for Native {
    fn contract(&self) -> Arc<Contract> {
        self.contract.clone()
    }

    fn call(&self, mut call: Call) -> BoxFuture<'_, Result<Reply>> {
        Box::pin(async move {
            let (dispatch, running) = self.enter()?;
            let index = self.contract.find(&call.signature)?;
            Reference::resolve_all(&mut call.arguments.references).await?;
            check_arguments(&self.contract.functions()[index], &call.arguments)?;
            let context = Context::of(&mut call);
            let method = async move { dispatch(index, call.arguments).await };
            detached(Box::pin(async move {
                let outcome = AssertUnwindSafe(context.clone().scope(method)).catch_unwind().await;
                drop(running);
                let failed =
                    |how: &str| ErrorKind::Trap.error(format!("`{}` {how}", call.signature));
                match outcome {
                    Ok(Ok(result)) => Ok(Reply {
                        result,
                        metadata: context.take_reply_metadata(),
                        ..Reply::default()
                    }),
                    Ok(Err(error)) if error.was_met_in_call() => {
                        Err(failed("failed in a call of its own").with_cause(error))
                    }
                    Ok(Err(error)) => Err(error),
                    Err(_) => Err(failed("panicked")),
                }
            }))
            .await
        })
    }

    fn is_gone(&self) -> bool {
        self.shared.state.lock().dispatch.is_none()
    }
}

impl Native {
    fn enter(&self) -> Result<(Dispatch, Running)> {
        let mut state = self.shared.state.lock();
        let dispatch = state
            .dispatch
            .clone()
            .ok_or_else(|| ErrorKind::NoSuchObject.error("the object was unexported"))?;
        if state.running == MAX_RUNNING {
            return Err(
                ErrorKind::Overloaded.error(format!("the object is serving {MAX_RUNNING} calls"))
            );
        }
        state.running += 1;
        Ok((dispatch, Running(self.shared.clone())))
    }
}

impl Reference {
    /// Withdraws a native object of this process, whoever holds it: later calls get
    /// `no-such-object`, and the value is dropped when its running calls end. Returns whether this
    /// was such an object, and still exported.
    pub fn unexport(&self) -> bool {
        let dispatch =
            self.downcast::<Native>().and_then(|native| native.shared.state.lock().dispatch.take());
        dispatch.is_some()
    }

    /// As [`unexport`](Self::unexport), at the first moment when no call to it is running.
    pub async fn unexport_when_idle(&self) -> bool {
        let Some(Native { shared, .. }) = self.downcast() else { return false };
        loop {
            let idle = shared.idle.notified();
            let taken = {
                let mut state = shared.state.lock();
                (state.running == 0).then(|| state.dispatch.take())
            };
            match taken {
                Some(dispatch) => return dispatch.is_some(),
                None => idle.await,
            }
        }
    }
}

struct Running(Arc<Activity>);

impl Drop for Running {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.running -= 1;
        if state.running == 0 {
            self.0.idle.notify_waiters();
        }
    }
}

fn check_arguments(function: &Function, arguments: &Payload) -> Result<(), Error> {
    let params = function.params().iter().map(|(name, ty)| (name.as_str(), ty));
    let footprint = validate(params, &arguments.bytes, |handle| {
        arguments.reference(handle.index)?.check_fits(handle.resource)
    })?;
    if footprint > MAX_DECODED {
        return Err(ErrorKind::Limit.error("the arguments would take over 512 MiB once decoded"));
    }
    Ok(())
}
