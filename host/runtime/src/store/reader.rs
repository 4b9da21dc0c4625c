//! The thread that reads SQLite. Queries that wait together run one after another, with no
//! hand-over between threads for each.

use std::sync::Arc;

use farcall_wire::{ErrorKind, Result};
use rusqlite::Connection;
use tokio::sync::{Mutex, mpsc, oneshot};

use super::JoinOnDrop;

/// Further reads wait for room in the queue.
const QUEUED_READS: usize = 1024;

type Query = Box<dyn FnOnce(&Connection) + Send>;

/// Dropping a reader closes its connection.
pub(super) struct Reader {
    queue: mpsc::Sender<Query>,
    _thread: JoinOnDrop,
}

impl Reader {
    pub fn start(database: Arc<Mutex<Connection>>) -> Result<Self> {
        let (queue, mut queries) = mpsc::channel::<Query>(QUEUED_READS);
        let serve = move || {
            while let Some(query) = queries.blocking_recv() {
                query(&database.blocking_lock());
            }
        };
        Ok(Self { queue, _thread: JoinOnDrop::spawn("farcall-reader", serve)? })
    }

    pub async fn query<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Connection) -> T + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        let query = move |database: &Connection| {
            if !answer.is_closed() {
                _ = answer.send(query(database));
            }
        };
        _ = self.queue.send(Box::new(query)).await;
        answered.await.map_err(|_| ErrorKind::Storage.error("the store has stopped"))
    }
}
