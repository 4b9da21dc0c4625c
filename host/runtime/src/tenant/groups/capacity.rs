//! What the process has a bounded amount of. All groups together get a pool of each, and the rest
//! is the host's reserve. The pools are static, since hosts in one process share its limits.

use std::sync::LazyLock;

use farcall_wire::protocol::Budget;

use crate::base::machine;

/// A tenant's default budget is at most one part in this many.
pub(super) const PARTS: usize = 4;

/// The mappings of one linear memory: its image, the pages before and after that, and its guard.
pub(crate) const MEMORY_MAPPINGS: usize = 4;
/// The instances that the pooling allocator has room for.
pub(crate) const SLOTS: usize = 128;
/// Each linear memory reserves just over 4 GiB, of an address space of 128 TiB.
const MEMORIES: usize = 28_000;

pub(super) static POOLS: LazyLock<Pools> = LazyLock::new(Pools::measure);

pub(super) struct Pools {
    pub(super) mappings: Budget,
    /// Linear memories, for their address space.
    pub(super) memories: Budget,
    pub(super) descriptors: Budget,
    pub(super) slots: Budget,
    /// Bytes of memory. Nothing is charged to it, since most of what guests may use is never touched.
    pub(super) memory: u64,
}

impl Pools {
    fn measure() -> Self {
        Self {
            mappings: Budget::new(machine::max_mappings().map_or(usize::MAX, |all| all / 8 * 7)),
            memories: Budget::new(MEMORIES),
            // The reserve is larger, since callers' connections come out of it.
            descriptors: Budget::new(
                machine::max_descriptors().map_or(usize::MAX, |all| all / 4 * 3),
            ),
            slots: Budget::new(SLOTS),
            memory: machine::available_memory().unwrap_or(u64::MAX),
        }
    }

    /// The mappings that guests may have in one process. It bounds their address space too.
    pub(super) fn process_mappings(&self) -> usize {
        self.mappings.limit().min(MEMORIES * MEMORY_MAPPINGS)
    }

    /// A tenant's default budget of mappings.
    pub(super) fn tenant_mappings(&self) -> usize {
        self.process_mappings() / PARTS
    }
}
