//! Taking from a group's budgets. Its idle instances make room, and a refusal names the way out.

use farcall_wire::{
    Error, ErrorKind, Result,
    protocol::{Budget, Charge},
    text::Size,
};
use futures_util::future::BoxFuture;

use super::{Account, budgets, capacity::POOLS};
use crate::base::GroupName;

/// Another call may take the room that comes free, and one instance may free too little.
const MAX_STOPS: usize = 512;

/// Something that is counted against a budget of the group's, and often a pool of the host's too.
#[derive(Clone, Copy)]
pub(crate) enum Resource {
    Instances,
    Mappings,
    /// Mappings in the group's own process, which it shares with nobody.
    WorkerMappings,
    /// Linear memories, for their address space. A group's mappings bound its share of them.
    Memories,
    Descriptors,
    /// Bytes of compiled code that is loaded.
    Compiled,
}

/// The instances that may be stopped before their idle time.
pub(crate) trait IdleInstances: Send + Sync {
    /// Stops one, of `group` if that is given, and waits for its end. Returns whether one ended.
    fn stop_one<'a>(&'a self, group: Option<&'a GroupName>) -> BoxFuture<'a, bool>;
}

impl Account {
    /// Charges `amount` of `resource`, if there is room now.
    pub(crate) fn try_take(&self, resource: Resource, amount: usize) -> Result<Charge> {
        self.budget(resource).charge(amount).ok_or_else(|| self.refusal(resource, amount))
    }

    /// Charges `amount` of `resource`, and stops idle instances if that is what it takes.
    pub(crate) async fn take(&self, resource: Resource, amount: usize) -> Result<Charge> {
        let budget = self.budget(resource);
        let may_fit = amount <= budget.limit() && !matches!(resource, Resource::Compiled);
        for _ in 0..if may_fit { MAX_STOPS } else { 0 } {
            if let Some(charge) = budget.charge(amount) {
                return Ok(charge);
            }
            // Within its budget, it is the host's pool that is full, and any group may make room.
            let group = Some(&self.group).filter(|_| self.is_over_budget(resource, amount));
            if !self.stop_idle(group).await {
                break;
            }
        }
        self.try_take(resource, amount)
    }

    /// Adds `bytes` to `memory`, a charge within the group's budget of memory. The group's idle
    /// instances make room, unless that could not be enough.
    pub(crate) async fn grow_memory(&self, memory: &mut Charge, bytes: usize) -> bool {
        let may_fit = memory.bytes().saturating_add(bytes) <= self.memory.limit();
        for _ in 0..if may_fit { MAX_STOPS } else { 0 } {
            if memory.grow(bytes) {
                return true;
            }
            if has_room(&self.memory, bytes) || !self.stop_idle(Some(&self.group)).await {
                break;
            }
        }
        memory.grow(bytes)
    }

    async fn stop_idle(&self, group: Option<&GroupName>) -> bool {
        match self.idle_instances.get().and_then(|idle| idle.upgrade()) {
            Some(idle) => idle.stop_one(group).await,
            None => false,
        }
    }

    fn budget(&self, resource: Resource) -> &Budget {
        match resource {
            Resource::Instances => &self.instances,
            Resource::Mappings => &self.mappings,
            Resource::WorkerMappings => &self.worker_mappings,
            Resource::Memories => &POOLS.memories,
            Resource::Descriptors => &self.descriptors,
            Resource::Compiled => &self.compiled,
        }
    }

    fn is_over_budget(&self, resource: Resource, amount: usize) -> bool {
        match resource {
            Resource::Instances | Resource::WorkerMappings | Resource::Compiled => true,
            Resource::Mappings | Resource::Descriptors => !has_room(self.budget(resource), amount),
            Resource::Memories => false,
        }
    }

    #[cold]
    fn refusal(&self, resource: Resource, amount: usize) -> Error {
        let (group, limit) = (&self.group, self.budget(resource).limit());
        let help = |key, otherwise| budgets::help(group, key, otherwise);
        let (why, help) = match (resource, self.is_over_budget(resource, amount)) {
            (Resource::Instances, _) => (
                format!("group `{group}` runs its {limit} instances, and none may be stopped now"),
                help("instances", "bind services with --idle"),
            ),
            (Resource::Mappings, true) => (
                format!("group `{group}` needs {amount} more memory mappings, past its {limit}"),
                help("mappings", "bind services with --idle, or use fewer memories in each"),
            ),
            (Resource::Mappings, false) => (
                "the host has no more memory mappings for guests".to_owned(),
                "bind services with --idle; or the operator raises vm.max_map_count, and restarts the host".to_owned(),
            ),
            (Resource::WorkerMappings, _) => (
                format!("the process of group `{group}` needs {amount} more memory mappings, past its {limit}"),
                "bind services with --idle, or use fewer memories in each".to_owned(),
            ),
            (Resource::Memories, _) => (
                format!("the host's address space is full with {limit} memories of guests"),
                "bind services with --idle; or the operator gives a group `process = true`".to_owned(),
            ),
            (Resource::Descriptors, true) => (
                format!("group `{group}` has no more of its {limit} open files and sockets"),
                help("descriptors", "have guests drop them, or stop guests with `farcall deactivate`"),
            ),
            (Resource::Descriptors, false) => (
                "the host has no more open files and sockets for guests".to_owned(),
                "have guests drop each one when they are done with it; or the operator raises `ulimit -n`, and restarts the host".to_owned(),
            ),
            (Resource::Compiled, _) => {
                let (size, limit) = (Size(amount as u64), Size(limit as u64));
                return ErrorKind::Limit
                    .error(format!(
                        "{size} more of compiled code would take group `{group}` past its budget of {limit}"
                    ))
                    .with_help(help("compiled", "unbind services, or make their code smaller"));
            }
        };
        ErrorKind::Overloaded.error(why).with_help(help)
    }
}

fn has_room(budget: &Budget, amount: usize) -> bool {
    budget.used().saturating_add(amount) <= budget.limit()
}
