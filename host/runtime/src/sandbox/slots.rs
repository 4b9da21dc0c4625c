//! Memory that is mapped once and wiped between uses, for instances that last one call.
//!
//! Slots are wasmtime's pooling allocator, on a second engine. A pool fixes how many instances
//! there are and how large, and costs mappings up front, so only `per-call` services use it, and
//! none exists until one is loaded. A guest that could outgrow a slot, or finds none free, runs on
//! the ordinary engine.

use std::sync::OnceLock;

use farcall_wire::protocol::Charge;
use wasmtime::{Enabled, Engine, PoolingAllocationConfig};

use super::{engine, guest::TABLE_ELEMENT};
use crate::{
    policy::Limits,
    tenant::groups::{Account, capacity},
};

const SLOTS: u32 = capacity::SLOTS as u32;
const TABLES_EACH: u32 = 4;
const CORE_INSTANCES_EACH: u32 = 64;
/// The most that a slot's memory, or one of its tables, can hold.
const MAX_SIZE: usize = 1 << 30;
/// Pages that a guest wrote are wiped in place up to this size, and given back past it.
const KEPT_RESIDENT: usize = 1 << 20;

static ENGINE: OnceLock<Option<Engine>> = OnceLock::new();

/// The right to one instance on [`engine`]. Drop it after the instance's store.
pub(super) struct Slot {
    _charge: Charge,
}

impl Slot {
    pub(super) fn take(account: &Account) -> Option<Self> {
        account.slots.charge(1).map(|charge| Self { _charge: charge })
    }
}

/// Whether a guest meets its own limit before that of a slot.
pub(super) fn holds(limits: &Limits) -> bool {
    limits.memory <= MAX_SIZE as u64
}

/// The pooling engine, which refuses a component that has more parts than a slot. It is `None`
/// where the system does not give the address space.
pub(super) fn engine() -> Option<&'static Engine> {
    let start = || {
        let started = Engine::new(engine::config(false).allocation_strategy(allocator()));
        started.inspect_err(|why| tracing::debug!("instances get no ready memory: {why:#}")).ok()
    };
    ENGINE.get_or_init(start).as_ref()
}

pub(super) fn tick() {
    if let Some(Some(engine)) = ENGINE.get() {
        engine.increment_epoch();
    }
}

/// The totals are such that whoever has a [`Slot`] finds all that it needs.
fn allocator() -> PoolingAllocationConfig {
    let mut pool = PoolingAllocationConfig::new();
    pool.total_component_instances(SLOTS)
        .max_core_instances_per_component(CORE_INSTANCES_EACH)
        .total_core_instances(SLOTS * (CORE_INSTANCES_EACH + 1))
        .max_memories_per_component(1)
        // A heap of collected objects takes a memory's place.
        .total_memories(2 * SLOTS)
        .total_gc_heaps(SLOTS)
        .max_memory_size(MAX_SIZE)
        .max_tables_per_module(TABLES_EACH)
        .max_tables_per_component(TABLES_EACH)
        .total_tables(SLOTS * TABLES_EACH)
        .table_elements(MAX_SIZE / TABLE_ELEMENT)
        .table_keep_resident(64 << 10)
        .total_stacks(2 * SLOTS)
        .max_unused_warm_slots(16);
    // Without the kernel's list of written pages, all would be wiped, which takes longer.
    if PoolingAllocationConfig::is_pagemap_scan_available() {
        pool.pagemap_scan(Enabled::Auto).linear_memory_keep_resident(KEPT_RESIDENT);
    }
    pool
}

#[cfg(test)]
mod tests {
    use crate::sandbox::{Source, machine_code::MachineCode, translate};

    fn fits(module: &str) -> bool {
        let text =
            format!("(component (core module $m {module}) (core instance (instantiate $m)))");
        let translation =
            translate(Source::Component, &wat::parse_str(text).unwrap(), Default::default())
                .unwrap();
        let code = MachineCode::from_bytes(translation.code);
        code.mapped().unwrap();
        code.for_slots().is_some()
    }

    #[test]
    fn code_that_fits_no_slot_still_loads() {
        assert!(fits("(memory 17) (table 100000 funcref)"));
        assert!(!fits("(memory 1) (memory 1)"));
        assert!(!fits(&"(table 1 funcref)".repeat(5)));
    }
}
