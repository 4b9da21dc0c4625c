//! Whether the server can be used, which a host asks it each second.

use farcall_wire::Result;

use super::{Postgres, connection::TIMEOUT, schema::only};

/// A megabyte that does not compress, under a key that nothing else has.
const TRY_WRITE: &str = "BEGIN;
    INSERT INTO rows SELECT '', int4send(pg_backend_pid()), '', string_agg(sha256(int4send(n)), ''), 0
    FROM generate_series(1, 32768) AS n";

impl Postgres {
    /// Fails if the server was away, read-only or full when it was last asked.
    pub(crate) fn check(&self) -> Result<()> {
        let server = self.server();
        server.away.lock().clone().or_else(|| server.full.lock().clone()).map_or(Ok(()), Err)
    }

    /// Asks the server, for [`check`](Self::check).
    pub(crate) async fn probe(&self) {
        let mut away = None;
        // The first try may meet a connection that the server has only just closed.
        for _ in 0..2 {
            away = self.ask().await.err();
            self.shared.connections.close_idle(away.is_some());
            if away.is_none() {
                break;
            }
        }
        *self.server().away.lock() = away;
    }

    /// Waits until the server has restarted, or another has taken its place. It may have lost commits.
    pub(crate) async fn until_replaced(&self) {
        self.server().replaced.notified().await;
    }

    async fn ask(&self) -> Result<()> {
        let mut connection = self.shared.connections.get_even_if_away().await?;
        let sql = "SELECT current_setting('transaction_read_only')::bool";
        if only(&connection.query(sql, &[], TIMEOUT / 2).await?, 0)? {
            drop(connection);
            return Err(self.server().read_only());
        }
        let is_full = self.server().full.lock().is_some();
        if is_full {
            let has_room = connection.begin(TRY_WRITE).await.is_ok();
            connection.end("ROLLBACK", TIMEOUT).await?;
            self.server().full.lock().take_if(|_| has_room);
        }
        Ok(())
    }
}
