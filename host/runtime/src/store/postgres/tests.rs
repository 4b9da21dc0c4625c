//! Against a real PostgreSQL, which each test starts.

#[allow(dead_code, unreachable_pub, reason = "other tests use the rest")]
#[path = "../../../../../tests/src/postgres.rs"]
mod server;

use std::path::Path;

use futures_util::future::join_all;
use tokio::net::TcpSocket;

use super::*;
use crate::{
    base::skip::skip,
    store::conformance::{conformance_suite, put},
};

struct Running {
    store: Postgres,
    server: server::Postgres,
    _port: TcpSocket,
}

impl Running {
    async fn start(_: &Path) -> Option<Self> {
        if !server::Postgres::is_installed() {
            skip("PostgreSQL");
            return None;
        }
        let port = TcpSocket::new_v4().unwrap();
        port.set_reuseaddr(true).unwrap();
        port.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let server = server::Postgres::start(port.local_addr().unwrap().port()).unwrap();
        let store = open(&server);
        store.attach(&store.create().await.unwrap().unwrap()).await.unwrap();
        Some(Self { store, server, _port: port })
    }
}

impl std::ops::Deref for Running {
    type Target = Postgres;

    fn deref(&self) -> &Postgres {
        &self.store
    }
}

fn open(server: &server::Postgres) -> Postgres {
    Postgres::new(&PostgresOptions::new(&server.url()), "Test-1.a").unwrap()
}

conformance_suite!(conformance, Running::start);

#[tokio::test]
async fn of_commits_that_share_a_transaction_only_those_at_their_shards_epoch_land() {
    let Some(store) = Running::start(Path::new("")).await else { return };
    for (shard, epoch, is_latest) in [(0, 5, true), (1, 5, true), (1, 6, true), (1, 5, false)] {
        assert_eq!(store.raise_epoch(shard, epoch).await, Ok(is_latest));
    }
    let commit = |n: u8| store.commit_at_epoch(usize::from(n % 3), 5, [Write::put([n], "")].into());
    let landed = join_all((0..60).map(commit)).await;
    assert_eq!(landed, Vec::from_iter((0..60).map(|n| Ok(n % 3 == 0))));
    let keys = store.keys(b"", None, 99).await.unwrap();
    assert_eq!(keys.concat(), Vec::from_iter((0..60).step_by(3)));
}

#[tokio::test]
async fn a_snapshot_stays_as_it_was() {
    let Some(store) = Running::start(Path::new("")).await else { return };
    for _ in 0..2 * MAX_SNAPSHOTS {
        put(&*store, "a", "old").await;
        let frozen = store.frozen().await.unwrap();
        put(&*store, "a", "new").await;
        assert_eq!(frozen.get(b"a").await.unwrap().unwrap().value, "old");
    }
}

#[tokio::test]
async fn hosts_make_one_schema_together_and_refuse_a_used_a_foreign_or_a_later_one() {
    let Some(store) = Running::start(Path::new("")).await else { return };
    store.server.sql(r#"DROP SCHEMA "farcall_Test-1.a" CASCADE"#).unwrap();
    let hosts = [(); 4].map(|()| open(&store.server));
    let ids = join_all(hosts.iter().map(Postgres::create)).await;
    let id = ids[0].clone().unwrap().unwrap();
    assert_eq!(ids, vec![Ok(Some(id.clone())); 4]);

    store.shared.connections.close_idle(true);
    assert!(store.get(b"a").await.unwrap_err().message().contains("does not hold this cluster's"));
    assert!(hosts[0].attach("another").await.is_err());
    hosts[0].attach(&id).await.unwrap();
    put(&hosts[0], "a", "").await;
    assert_eq!(hosts[1].create().await, Ok(None));
    store.server.sql(r#"UPDATE "farcall_Test-1.a".meta SET format = 99"#).unwrap();
    assert!(hosts[1].attach(&id).await.unwrap_err().message().contains("later farcall"));
}
