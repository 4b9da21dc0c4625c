//! What the host holds for an instance in a worker, and its answers to that instance's requests. A
//! worker gets nothing here that the instance's guest could not get in the host.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use farcall_client::{Payload, Reference};
use farcall_wire::{
    Result, Role,
    protocol::{Budget, Charge},
    validate,
};

use super::{
    Program,
    message::{Answer, Request},
};
use crate::{
    sandbox::{CallHost, HANDLE_COST, RelayServer, failure::too_many_resources},
    state,
    state::{PAGE, Transaction},
};

/// A breach of the protocol: something that no guest can make a sound worker do.
pub(super) struct Violation(pub(super) &'static str);

/// The inner failure is for the guest.
type Answered = Result<Result<(Answer, Bytes)>, Violation>;

pub(super) struct HostState {
    pub(super) program: Arc<Program>,
    pub(super) relay: RelayServer,
    pub(super) stubs: Stubs,
    memory: Charge,
}

/// The references that a worker holds as stubs, by the numbers that it knows them by.
#[derive(Default)]
pub(super) struct Stubs {
    held: HashMap<u64, Reference>,
    last: u64,
}

impl Stubs {
    pub(super) fn keep(&mut self, reference: Reference) -> u64 {
        self.last += 1;
        self.held.insert(self.last, reference);
        self.last
    }

    pub(super) fn get(&self, number: u64) -> Result<Reference, Violation> {
        self.held.get(&number).cloned().ok_or(Violation("it used a stub that it does not hold"))
    }

    /// Returns the references, so that they can be dropped outside any lock.
    pub(super) fn release(&mut self, numbers: &[u64]) -> Vec<Reference> {
        numbers.iter().filter_map(|number| self.held.remove(number)).collect()
    }

    pub(super) fn len(&self) -> usize {
        self.held.len()
    }
}

impl HostState {
    pub(super) fn new(program: &Arc<Program>, budget: &Budget) -> Self {
        let (relay, memory) = (RelayServer::new(&program.permissions), budget.open());
        Self { program: program.clone(), relay, stubs: Stubs::default(), memory }
    }

    pub(super) async fn answer(
        &mut self,
        request: Request,
        body: Vec<u8>,
        released: &[u64],
        host: Option<&dyn CallHost>,
    ) -> Answered {
        if let Request::Import { import, target, stubs } = request {
            let (target, arguments) = self.arguments(import, target, &stubs, body)?;
            self.stubs.release(released);
            let host = host.ok_or(Violation("it called an import outside any call"))?;
            let result = host.call(import, target, arguments).await;
            return Ok(result.and_then(|result| self.import_result(result)));
        }
        self.stubs.release(released);
        self.answer_within(request, body, || host?.transaction().cloned()).await
    }

    /// Answers a request that is no import, within the running call's or step's `transaction`.
    pub(super) async fn answer_within(
        &mut self,
        request: Request,
        body: Vec<u8>,
        transaction: impl FnOnce() -> Option<Arc<Transaction>>,
    ) -> Answered {
        let plain = |answer| (answer, Bytes::new());
        Ok(match request {
            Request::Memory(bytes) => {
                let account = &self.program.permissions.account;
                let is_granted = account.grow_memory(&mut self.memory, bytes).await;
                Ok(plain(if is_granted { Answer::Yes } else { Answer::No }))
            }
            Request::Nothing => Ok(plain(Answer::Yes)),
            Request::Setting => {
                let key = String::from_utf8(body)
                    .map_err(|_| Violation("it sent a key that is no text"))?;
                Ok(plain(Answer::Config(self.relay.config(Some(key)).await)))
            }
            Request::Settings => Ok(plain(Answer::Config(self.relay.config(None).await))),
            Request::Get { bucket, name } => {
                let value = self.state(transaction, &bucket)?.get(&bucket, &name).await;
                value.map(|value| value.map_or(plain(Answer::No), |value| (Answer::Yes, value)))
            }
            Request::Set { bucket, name } => {
                let set =
                    self.state(transaction, &bucket)?.set(&bucket, &name, Some(body.into())).await;
                set.map(|()| plain(Answer::Yes))
            }
            Request::Remove { bucket, name } => {
                let removed = self.state(transaction, &bucket)?.set(&bucket, &name, None).await;
                removed.map(|()| plain(Answer::Yes))
            }
            Request::Names { bucket, after, limit } => {
                let state = self.state(transaction, &bucket)?;
                let names = state.names(&bucket, after.as_deref(), limit.min(PAGE));
                names.await.map(|names| plain(Answer::Names(names)))
            }
            Request::Exchange(_) | Request::Import { .. } => {
                return Err(Violation("it spoke out of turn"));
            }
        })
    }

    fn arguments(
        &self,
        import: usize,
        target: Option<u64>,
        stubs: &[u64],
        bytes: Vec<u8>,
    ) -> Result<(Option<Reference>, Payload), Violation> {
        let mismatch = Violation("it made a call that no guest could");
        let Some(function) = self.program.signatures.imports.get(import) else {
            return Err(mismatch);
        };
        let references =
            stubs.iter().map(|stub| self.stubs.get(*stub)).collect::<Result<_, _>>()?;
        let arguments = Payload { bytes: bytes.into(), references };
        let params = function.params().iter().map(|(name, ty)| (name.as_str(), ty));
        let valid = validate(params, &arguments.bytes, |handle| {
            arguments.reference(handle.index).map(drop)
        });
        if valid.is_err() || target.is_some() != matches!(function.role(), Role::Method(_)) {
            return Err(mismatch);
        }
        Ok((target.map(|stub| self.stubs.get(stub)).transpose()?, arguments))
    }

    fn import_result(&mut self, Payload { bytes, references }: Payload) -> Result<(Answer, Bytes)> {
        let max = self.program.policy.limits().memory / HANDLE_COST as u64;
        if (self.stubs.len() + references.len()) as u64 > max {
            return Err(too_many_resources());
        }
        Ok((Answer::Stubs(references.into_iter().map(|it| self.stubs.keep(it)).collect()), bytes))
    }

    /// A call with an idempotency key has a transaction whatever its policy says.
    fn state(
        &self,
        transaction: impl FnOnce() -> Option<Arc<Transaction>>,
        bucket: &str,
    ) -> Result<Arc<Transaction>, Violation> {
        let is_allowed = self.program.policy.allows_state() && state::bucket(bucket) == Ok(bucket);
        let transaction = is_allowed.then(transaction).flatten();
        transaction.ok_or(Violation("it asked for state that is not its guest's"))
    }
}
