//! The host's side of `farcall:alarms`: the guest's import, and the call of its handler.

use std::{
    sync::{Arc, LazyLock, atomic::Ordering::SeqCst},
    time::Instant,
};

use bytes::Bytes;
use farcall_bindgen::World;
use farcall_client::{Call, Payload, Reply, hosting::prelude::*};
use farcall_wire::{
    Error, ErrorKind, Function, Named, Reader, Result, Signature, Type, Writer, text::Escaped,
    track,
};

use super::{
    Service, activity,
    call_context::CallContext,
    instance::{PooledInstance, Sandbox},
    outbound::with_causes,
    pool::Turn,
};
use crate::{
    base::now_millis,
    policy::line,
    sandbox::ExportCall,
    state::{Indexed, MAX_ATTEMPTS, PARKED, Ring, Transaction},
};

pub(super) const ALARMS: &str = "farcall:alarms/alarms@0.1";
pub(super) const HANDLER: &str = "farcall:alarms/handler@0.1";

static RING: LazyLock<Function> = LazyLock::new(|| {
    let params = [("name", Type::String), ("payload", bytes()), ("attempt", Type::U32)];
    let result = Type::Result(Arc::new([None, Some(Type::String)]));
    Function::new(HANDLER, "ring", params.map(|(name, ty)| (name.into(), ty)).into(), Some(result))
});

#[derive(Clone, Copy, PartialEq)]
pub(super) enum AlarmFunction {
    Set,
    Cancel,
    Due,
}

impl AlarmFunction {
    pub(super) fn find(signature: &Signature) -> Option<Self> {
        static FUNCTIONS: LazyLock<[(Function, AlarmFunction); 3]> = LazyLock::new(|| {
            let name = || vec![("name".to_owned(), Type::String)];
            let cases = ["after", "at"].map(|case| (case.to_owned(), Some(Type::U64)));
            let more = [
                ("when".into(), Type::Variant(Named::new("", cases.into()))),
                ("payload".into(), bytes()),
            ];
            let time = Type::Option(Type::U64.into());
            [
                (
                    Function::new(ALARMS, "set", [name(), more.into()].concat(), None),
                    AlarmFunction::Set,
                ),
                (Function::new(ALARMS, "cancel", name(), Some(Type::Bool)), AlarmFunction::Cancel),
                (Function::new(ALARMS, "due", name(), Some(time)), AlarmFunction::Due),
            ]
        });
        FUNCTIONS.iter().find(|(function, _)| function.signature() == signature).map(|it| it.1)
    }

    /// A failure stops the guest, as one of its state does. `transaction` is there if the policy allows state.
    pub(super) async fn serve(
        self,
        transaction: Option<&Transaction>,
        arguments: &[u8],
    ) -> Result<Bytes> {
        let transaction = transaction.ok_or_else(|| {
            ErrorKind::Trap
                .error("the guest used alarms, which need durable state")
                .with_help(line::help(&line::state()))
        })?;
        let (mut arguments, mut out) = (Reader::new(arguments), Vec::new());
        let name = arguments.str()?;
        match self {
            Self::Set => {
                let (now, is_absolute, time) =
                    (now_millis(), arguments.bool()?, arguments.unsigned()?);
                let due = if is_absolute { time } else { now.saturating_add(time) };
                transaction
                    .set_alarm(name, due, Bytes::copy_from_slice(arguments.bytes()?), now)
                    .await?
            }
            Self::Cancel => out.push(transaction.cancel_alarm(name).await?.into()),
            Self::Due => {
                out.put_option(transaction.alarm(name).await?.map(|it| it.due), Vec::put_unsigned)
            }
        }
        Ok(out.into())
    }
}

/// The guest's `ring`, if it exports one.
pub(crate) fn handler_of(world: &World) -> Result<Option<&Function>> {
    let exported = world.exports.iter().filter(|it| track(&it.name) == HANDLER);
    let ring = exported.flat_map(|it| &it.functions).find(|it| it.name() == RING.name());
    let mut imported = world.imports.iter().flat_map(|it| &it.functions);
    match ring {
        Some(ring) if ring.signature() != RING.signature() => Err(ErrorKind::Codebase
            .error(format!("`{ring}` is not as farcall:alarms/handler declares it"))),
        None if imported
            .any(|it| AlarmFunction::find(it.signature()) == Some(AlarmFunction::Set)) =>
        {
            Err(ErrorKind::Codebase
                .error("the component sets alarms, and has no handler for them to ring")
                .with_help("add to its world:  export farcall:alarms/handler@0.1.0;"))
        }
        ring => Ok(ring),
    }
}

/// How an attempt at an alarm ended, if it was made.
enum Attempt {
    /// The alarm has been changed since the index was read.
    Unneeded,
    Rung,
    /// The handler returned an `err`.
    Declined(String),
    Failed(Error),
}

impl Service {
    /// Makes one attempt at an alarm, and records any failure of it. An error means that the attempt
    /// does not count, and should be made again. The caller owns the alarm's shard.
    pub(crate) async fn ring(self: &Arc<Self>, alarm: &Indexed) -> Result<()> {
        let version = self.version();
        if self.executor.is_stopping.load(SeqCst) || !version.spec.has_alarms() {
            return Err(ErrorKind::Unreachable.error("the service rings no alarms now"));
        }
        let mut call = Call::new(RING.signature().clone(), Payload::default());
        call.routing_mut().key.clone_from(&alarm.key);
        self.admit(None, &call, Instant::now())?;
        let attempt = match self.wait_for_turn(None, &mut call).await {
            Ok(turn) => {
                let attempt = Box::pin(self.clone().attempt(turn, alarm.clone()));
                self.runner.run(false, attempt).await?
            }
            // A rebind has changed the mode, so that the alarm's key means nothing.
            Err(error) if error.kind() == ErrorKind::NoSuchObject && !self.is_closed() => {
                Attempt::Failed(error)
            }
            Err(error) => return Err(error),
        };
        let why = match attempt {
            Attempt::Unneeded | Attempt::Rung => return Ok(()),
            Attempt::Declined(why) => why,
            Attempt::Failed(error) => format!("{}: {}", error.kind(), with_causes(&error)),
        };
        Box::pin(self.postpone(alarm, &why)).await
    }

    async fn attempt(self: Arc<Self>, mut turn: Turn, alarm: Indexed) -> Result<Attempt> {
        let context = CallContext::new(&self, &turn, None);
        let transaction = self.begin(&context.version, &context.partition(), &context.chain());
        let Some(ring) = transaction.begin_ring(&alarm.name, alarm.time).await? else {
            return Ok(Attempt::Unneeded);
        };
        let timing = self.activity.time_call();
        let called = Box::pin(PooledInstance::ring(&mut turn, &context, &alarm.name, ring)).await;
        drop(turn);
        let outcome = match called {
            Ok(Ok(Some(durable))) => durable.await.map(|()| Attempt::Rung),
            Ok(Ok(None)) => Ok(Attempt::Rung),
            Ok(Err(why)) => Ok(Attempt::Declined(why)),
            Err(error) => Err(error),
        };
        let reply = outcome.as_ref().map(|_| Reply::default()).map_err(Error::clone);
        if self.executor.log_calls {
            let log =
                self.executor.tenants.logbook.of(&context.version.spec.name, &self.account.group);
            activity::log_call(
                &log,
                RING.signature(),
                &Default::default(),
                timing.elapsed(),
                &reply,
            );
        }
        timing.end(&reply);
        outcome.or_else(|error| match error.kind() {
            ErrorKind::Overloaded | ErrorKind::Storage | ErrorKind::UnknownOutcome => Err(error),
            _ if self.account.is_suspended() => Err(error),
            _ => Ok(Attempt::Failed(error)),
        })
    }

    async fn postpone(&self, Indexed { time, key, name, .. }: &Indexed, why: &str) -> Result<()> {
        let spec = &self.version().spec;
        let partition = self.executor.states.partition(spec.state, key.as_deref());
        let transaction = Transaction::begin(&partition, u64::MAX, &[]);
        let postponed = transaction.postpone_alarm(name, *time, why, now_millis()).await?;
        transaction.commit(Box::new(|| ())).await?;
        let Some(alarm) = postponed else { return Ok(()) };
        let of_key = key.as_ref().map(|key| format!(" of the key {key:?}")).unwrap_or_default();
        let (attempt, why) = (alarm.failures, Escaped(&alarm.last_failure));
        let what = if alarm.next == PARKED { "is parked after" } else { "failed in" };
        let line =
            format!("the alarm {name:?}{of_key} {what} attempt {attempt} of {MAX_ATTEMPTS}: {why}");
        self.executor.tenants.log_of(&spec.name, &spec.group).warn(&line);
        if alarm.next == PARKED {
            self.activity.note_failure(&ErrorKind::Trap.error(line));
        }
        Ok(())
    }
}

/// The commit that is still to be waited for, or else the handler's `err`.
type Rung = Result<Option<farcall_client::BoxFuture<'static, Result<()>>>, String>;

impl PooledInstance {
    async fn ring(
        turn: &mut Turn,
        context: &CallContext<'_>,
        name: &str,
        ring: Arc<Ring>,
    ) -> Result<Rung> {
        let events = turn.instance.as_ref().map(|it| it.handle.take_events()).unwrap_or_default();
        if let Some(instance) = turn.instance.take() {
            turn.instance = instance.deliver(events, context).await;
        }
        let rebound =
            || ErrorKind::Overloaded.error("the service was rebound while the alarm was queued");
        let export =
            Self::of_turn(turn, context, false).await?.hook(RING.name()).ok_or_else(rebound)?;
        let mut arguments = Vec::new();
        arguments.put_str(name);
        arguments.put_counted(&ring.alarm.payload);
        arguments.put_unsigned(u64::from(ring.alarm.failures) + 1);

        // From here on a failure costs the instance, so the turn gets it back only after a success.
        let mut instance = turn.instance.take().ok_or_else(rebound)?;
        let failed = |error| context.failed("in `ring`", error);
        let transaction = context.begin(instance.partition().ok_or_else(rebound)?);
        let (result, durable): (Bytes, _) = match &mut instance.sandbox {
            Sandbox::Shared(it) => (
                it.0.call_hook(export, arguments.into(), context, Some(ring))
                    .await
                    .map_err(failed)?,
                None,
            ),
            Sandbox::Exclusive(sandbox) => {
                let step = context.step(&instance.scope, None, Some(transaction.clone()));
                let mut call = ExportCall::plain(export, arguments.into(), step.invocation());
                sandbox.call(&mut call).await.map_err(failed)?;
                let is_ok = call.bytes[..] == [0];
                is_ok.then(|| transaction.end_ring(ring)).transpose()?;
                (call.bytes, is_ok.then(|| step.finish()).flatten())
            }
        };
        let rung = match &result[..] {
            [1, why @ ..] => Err(instance.sandbox.redact(Reader::new(why).str()?)),
            _ => Ok(durable),
        };
        // The next call must not find the state still taken by writes that are undone.
        transaction.undo();
        turn.instance = Some(instance);
        Ok(rung)
    }
}

fn bytes() -> Type {
    Type::List(Type::U8.into())
}
