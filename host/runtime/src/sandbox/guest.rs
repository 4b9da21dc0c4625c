//! What the host keeps for one instance: its capabilities, its stubs, and its account of memory.

use std::sync::Arc;

use farcall_client::{BoxFuture, Payload, Reference};
use farcall_wire::{
    Result,
    protocol::{Budget, Charge},
};
use wasmtime::{AsContextMut as _, ResourceLimiterAsync, StoreContextMut};

use super::{
    capability::{Capabilities, HasCapabilities, Relay, wasi_views},
    concurrent::{Tasks, current_call},
};
use crate::state::Transaction;

/// What one stub or resource counts for against the `memory` limit.
pub(crate) const HANDLE_COST: usize = 512;

pub(super) const TABLE_ELEMENT: usize = 8;
/// The most linear memories of one instance.
pub(super) const MAX_MEMORIES: usize = 64;

/// The host's side of one call: it serves the guest's imports, and has the call's transaction.
pub(crate) trait CallHost: Send + Sync {
    /// Serves the program's import number `import`; a method's is called on `target`. The result
    /// must fit the import's type, and has one reference for each handle in it, in their order.
    /// An error traps the guest.
    fn call(
        &self,
        import: usize,
        target: Option<Reference>,
        arguments: Payload,
    ) -> BoxFuture<'_, Result<Payload>>;

    /// The call's view of its service's durable state, if the service has any.
    fn transaction(&self) -> Option<&Arc<Transaction>> {
        None
    }

    /// The other end of the web request that the call is, if it is one.
    fn exchange(&self) -> Option<Arc<dyn super::web::Exchange>> {
        None
    }

    /// The headers that make the guest's HTTP requests join the call's trace.
    fn trace(&self) -> Vec<(String, String)> {
        Vec::new()
    }

    /// In a worker, the way to what only the host has. It serves for the instance's whole life.
    fn relay(self: Arc<Self>) -> Option<Arc<dyn Relay>> {
        None
    }
}

pub(super) struct Guest {
    pub(super) capabilities: Capabilities,
    pub(super) stubs: Stubs,
    pub(super) call: CallState,
    pub(super) relay: Option<Arc<dyn Relay>>,
    /// Set for an instance that runs many calls at once.
    pub(super) tasks: Option<Box<Tasks>>,

    is_concurrent: bool,
    limit: usize,
    budget: Budget,
    /// Memories and tables.
    grown: Charge,
    /// WASI's handles, in the group's budget.
    handles: Option<Charge>,
}

/// All that an instance holds of the call that it is running. Between calls it is empty.
#[derive(Default)]
pub(super) struct CallState {
    pub(super) host: Option<Arc<dyn CallHost>>,
    /// Whether the call has been refused memory, which is then the likely cause of a trap.
    pub(super) ran_out: bool,
}

impl Guest {
    pub(super) fn new(
        mut capabilities: Capabilities,
        is_concurrent: bool,
        limit: usize,
        budget: Budget,
    ) -> Self {
        capabilities.charge_buffers_to(&budget);
        let (stubs, grown) = (Stubs::default(), budget.open());
        Self {
            capabilities,
            stubs,
            call: CallState::default(),
            relay: None,
            tasks: None,
            is_concurrent,
            limit,
            budget,
            grown,
            handles: None,
        }
    }

    pub(super) fn tasks(&mut self) -> &mut Tasks {
        self.tasks.as_mut().expect("only an instance that has tasks is driven as one")
    }

    /// Charges the group for the handles that are open. wasmtime tells nobody when it makes one, so
    /// this is done at each tick of a call, and at its end.
    pub(super) fn count_handles(&mut self) {
        if self.capabilities.charge_handles(&mut self.handles) {
            self.bound_handles();
        }
    }

    fn bound_handles(&mut self) {
        self.capabilities.set_handle_budget(self.limit.saturating_sub(self.budget.used()) as u64);
    }

    fn fits(&mut self, bytes: usize) -> bool {
        let handles = self.capabilities.handle_bytes() as usize + self.stubs.len() * HANDLE_COST;
        self.grown.bytes().saturating_add(bytes).saturating_add(handles) <= self.limit
    }

    /// The budgets that an instance shares with others are the host's, so a worker asks for room.
    async fn grow(&mut self, bytes: usize) -> bool {
        let granted = self.fits(bytes)
            && match self.relay.clone() {
                Some(relay) => (bytes == 0 || relay.reserve(bytes).await) && self.grown.grow(bytes),
                None if self.grown.grow(bytes) => true,
                None => {
                    let account = self.capabilities.account().clone();
                    account.grow_memory(&mut self.grown, bytes).await
                }
            };
        self.call.ran_out |= !granted;
        self.count_handles();
        granted
    }
}

/// The bytes that growing by units of `size` takes, unless the guest's own maximum forbids it.
fn growth(from: usize, to: usize, max: Option<usize>, size: usize) -> Option<usize> {
    max.is_none_or(|max| to <= max).then(|| to.saturating_sub(from).saturating_mul(size))
}

// A refusal is an answer, not a trap: a guest with a garbage collector can recover from it.
#[wasmtime_wasi::async_trait]
impl ResourceLimiterAsync for Guest {
    async fn memory_growing(&mut self, from: usize, to: usize, max: Option<usize>) -> Granted {
        let Some(bytes) = growth(from, to, max, 1) else { return Ok(false) };
        Ok(self.grow(bytes).await)
    }

    async fn table_growing(&mut self, from: usize, to: usize, max: Option<usize>) -> Granted {
        let Some(bytes) = growth(from, to, max, TABLE_ELEMENT) else { return Ok(false) };
        Ok(self.grow(bytes).await)
    }

    /// Where calls run at once, each core instance can keep a stack of its own while it waits.
    fn instances(&self) -> usize {
        if self.is_concurrent { 128 } else { 1000 }
    }

    fn tables(&self) -> usize {
        1000
    }

    fn memories(&self) -> usize {
        MAX_MEMORIES
    }
}

type Granted = wasmtime::Result<bool>;

impl HasCapabilities for Guest {
    fn capabilities(&mut self) -> &mut Capabilities {
        &mut self.capabilities
    }

    fn transaction(&self) -> Option<Arc<Transaction>> {
        match &self.tasks {
            Some(tasks) => tasks.host.transaction(),
            None => self.call.host.as_ref()?.transaction().cloned(),
        }
    }

    fn join_trace(mut store: StoreContextMut<'_, Self>) {
        let call = current_call(store.as_context_mut());
        let guest = store.data_mut();
        if let Some(tasks) = &guest.tasks {
            guest.capabilities.set_trace(call.map(|it| tasks.host.trace(it)).unwrap_or_default());
        }
    }

    fn relay(&self) -> Option<&Arc<dyn Relay>> {
        self.relay.as_ref()
    }
}

wasi_views!(Guest);

/// The references behind a guest's imported resources, by the number that it knows them by.
#[derive(Default)]
pub(super) struct Stubs {
    slots: Vec<Option<Reference>>,
    free: Vec<u32>,
}

impl Stubs {
    pub(super) fn insert(&mut self, reference: Reference) -> u32 {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as u32 - 1
        });
        self.slots[slot as usize] = Some(reference);
        slot
    }

    /// The reference in `slot`, which stays there unless it is `owned` and so given up.
    pub(super) fn take(&mut self, slot: u32, owned: bool) -> wasmtime::Result<Reference> {
        let held = self.slots.get_mut(slot as usize);
        let found = held.and_then(|held| if owned { held.take() } else { held.clone() });
        let reference =
            found.ok_or_else(|| wasmtime::format_err!("a handle stands for no stub"))?;
        if owned {
            self.free.push(slot);
        }
        Ok(reference)
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }
}
