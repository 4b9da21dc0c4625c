//! Blocking calls, for programs with no async runtime. A thread that waits for a call also runs the
//! connections, because a hop to a background thread and back costs as much as the call. Between calls,
//! one background thread keeps the connections and leases alive.

use std::sync::LazyLock;

use farcall_wire::Result;

use crate::{Stub, waiter::Waiter};

/// As [`lookup`](crate::lookup()), for a blocking stub.
pub fn lookup<S: Stub>(target: &str) -> Result<S> {
    wait(crate::lookup(target))
}

/// Waits for any future of this crate, such as a [`Pending`](crate::Pending) call with options.
///
/// # Panics
///
/// In async code, where it would block other tasks. Use the async stub there.
pub fn wait<F: Future>(future: F) -> F::Output {
    static SHARED: LazyLock<&Waiter> = LazyLock::new(Waiter::start);
    SHARED.wait(future)
}
