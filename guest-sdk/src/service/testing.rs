//! Plays the host in a native unit test. What a test sets up holds for its own thread alone.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use super::http::{Request, Response};
use super::native::{self, HOST};
use super::{alarms, logger};

/// Runs an async function to its end. Streams, futures and `task::spawn` need a real host.
#[cfg(feature = "async")]
pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    futures::executor::block_on(work)
}

/// Sets a setting or a secret, as `--set KEY=VALUE` does.
pub fn set_setting(key: &str, value: &str) {
    HOST.with_borrow_mut(|host| host.settings.insert(key.into(), value.into()));
}

/// From now on the service is the object for `key`, with that key's [`state`](crate::state).
pub fn set_key(key: &str) {
    HOST.with_borrow_mut(|host| host.key = Some(key.into()));
}

/// Puts the clock of [`alarms`](crate::alarms) ahead. It removes those of the current key that are
/// then due, and returns their names and payloads, earliest first, for the test to give to its handler.
pub fn advance(time: Duration) -> Vec<(String, Vec<u8>)> {
    HOST.with_borrow_mut(|host| host.ahead = host.ahead.saturating_add(alarms::millis(time)));
    let (now, key) = (native::alarms::now(), crate::context::key());
    let mut due = HOST.with_borrow_mut(|host| {
        let (due, later): (BTreeMap<_, _>, _) = std::mem::take(&mut host.alarms)
            .into_iter()
            .partition(|((own, _), (time, _))| *own == key && *time <= now);
        host.alarms = later;
        Vec::from_iter(due)
    });
    due.sort_by_key(|(_, (time, _))| *time);
    due.into_iter().map(|((_, name), (_, payload))| (name, payload)).collect()
}

/// Lets [`fs`](crate::fs) read and write the real folder `dir`, under the path `guest`.
pub fn grant_dir(guest: &str, dir: impl Into<PathBuf>) {
    HOST.with_borrow_mut(|host| {
        host.folders.retain(|(_, name)| name != guest);
        host.folders.push((dir.into(), guest.into()));
    });
}

/// Answers every request that [`http`](crate::http) sends. Nothing reaches the network.
pub fn answer_http(server: impl Fn(&Request) -> Response + 'static) {
    HOST.with_borrow_mut(|host| host.server = Some(Rc::new(server)));
}

/// Runs `work` as a call that came with `metadata`, and returns the metadata of its reply.
///
/// ```
/// use farcall_guest::{context, testing};
///
/// let echo = || context::set_reply_metadata("for", &context::metadata()[0].1);
/// assert_eq!(testing::with_metadata(&[("tenant", "acme")], echo)["for"], "acme");
/// ```
pub fn with_metadata(metadata: &[(&str, &str)], work: impl FnOnce()) -> BTreeMap<String, String> {
    HOST.with_borrow_mut(|host| {
        host.metadata = metadata.iter().map(|&(key, value)| (key.into(), value.into())).collect();
        host.reply_metadata.clear();
    });
    work();
    HOST.with_borrow_mut(|host| {
        host.metadata.clear();
        std::mem::take(&mut host.reply_metadata)
    })
}

/// Runs `work`, and returns the level and message of each line that it logged.
///
/// ```
/// use farcall_guest::{log, testing};
///
/// let lines = testing::capture_logs(|| log::warn!("{} left", 3));
/// assert_eq!(lines, [(log::Level::Warn, "3 left".to_owned())]);
/// ```
pub fn capture_logs(work: impl FnOnce()) -> Vec<(log::Level, String)> {
    logger::install();
    let outer = HOST.with_borrow_mut(|host| host.captured.replace(Vec::new()));
    work();
    HOST.with_borrow_mut(|host| std::mem::replace(&mut host.captured, outer)).unwrap_or_default()
}
