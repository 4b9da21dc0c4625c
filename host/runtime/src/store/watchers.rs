//! The watches of a store that learns of commits only by making them.

use farcall_wire::{ErrorKind, Result};
use futures_util::{StreamExt as _, stream};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::{Change, Revision, Watch, Write};

const MAX_WATCHES: usize = 1024;
pub(super) const WATCH_BACKLOG: usize = 4096;

/// Each watch's prefix, and where its changes go.
#[derive(Default)]
pub(super) struct Watchers(Mutex<Vec<(Vec<u8>, mpsc::Sender<Change>)>>);

impl Watchers {
    pub fn add(&self, prefix: &[u8]) -> Result<Watch> {
        let mut watchers = self.0.lock();
        watchers.retain(|(_, changes)| !changes.is_closed());
        if watchers.len() >= MAX_WATCHES {
            let message = format!("the store has {MAX_WATCHES} watches open");
            return Err(ErrorKind::Storage.error(message));
        }
        let (changes, mut receiver) = mpsc::channel(WATCH_BACKLOG);
        watchers.push((prefix.to_vec(), changes));
        let end = ErrorKind::Storage.error("a watch fell behind, or its store was closed");
        let changes = stream::poll_fn(move |context| receiver.poll_recv(context));
        Ok(changes.map(Ok).chain(stream::iter([Err(end)])).boxed())
    }

    /// Tells of the `writes` that changed something.
    pub fn tell<'a>(&self, revision: Revision, writes: impl Iterator<Item = &'a Write> + Clone) {
        self.0.lock().retain(|(prefix, changes)| {
            let writes = writes.clone().filter(|it| it.key().starts_with(prefix));
            let writes = Vec::from_iter(writes.cloned());
            writes.is_empty() || changes.try_send(Change { revision, writes }).is_ok()
        });
    }
}
