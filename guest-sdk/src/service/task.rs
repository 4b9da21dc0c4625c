//! Timers and background work, for a service with `async func`s. It needs the feature `async`.
//!
//! The instance serves other calls at each `.await`, and commits its [`state`](crate::state) there.
//!
//! ```
//! use std::time::Duration;
//!
//! use farcall_guest::{StreamReader, task};
//!
//! farcall_guest::service!(Clock, inline: "
//!     package acme:clock;
//!     world clock { export ticks: async func() -> stream<u32>; }
//! ");
//!
//! struct Clock;
//!
//! impl Guest for Clock {
//!     async fn ticks() -> StreamReader<u32> {
//!         let (mut writer, reader) = wit_stream::new();
//!         task::spawn(async move {
//!             // A write gives its item back once the reader has left.
//!             while writer.write_one(1).await.is_none() {
//!                 task::sleep(Duration::from_secs(1)).await;
//!             }
//!         });
//!         reader
//!     }
//! }
//! # fn main() {}
//! ```

use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, select};

use super::host;

/// Runs `work` beside the call that starts it, and on after that call has returned. This is how a
/// stream that a call returns is written.
pub fn spawn(work: impl Future<Output = ()> + 'static) {
    wit_bindgen::spawn_local(work);
}

/// Waits for `time`, while other calls run. In a native test it does not wait.
pub async fn sleep(time: Duration) {
    host::sleep(time).await;
}

/// What `work` gives, or `None` if it takes longer than `time` and is dropped.
pub async fn timeout<T>(time: Duration, work: impl Future<Output = T>) -> Option<T> {
    match select(pin!(work), pin!(sleep(time))).await {
        Either::Left((value, _)) => Some(value),
        Either::Right(_) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::block_on;

    #[test]
    fn a_timeout_gives_what_is_ready_and_drops_what_is_not() {
        let second = Duration::from_secs(1);
        assert_eq!(block_on(timeout(second, async { 7 })), Some(7));
        assert_eq!(block_on(timeout(second, std::future::pending::<u8>())), None);
    }
}
