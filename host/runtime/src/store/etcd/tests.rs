//! Against a real etcd, which each test starts.

use std::{
    path::Path,
    process::{Child, Command, Stdio},
    time::Duration,
};

use prost::Message;
use tokio::net::TcpSocket;

use super::{messages::Request, *};
use crate::{
    base::skip::skip,
    store::conformance::{conformance_suite, put},
};

struct Running {
    store: Etcd,
    process: Child,
    _ports: [TcpSocket; 2],
}

impl Running {
    async fn start(folder: &Path) -> Option<Self> {
        let ports = [(); 2].map(|()| {
            let socket = TcpSocket::new_v4().unwrap();
            socket.set_reuseaddr(true).unwrap();
            socket.bind(([127, 0, 0, 1], 0).into()).map(|()| socket).unwrap()
        });
        let [url, peer] = [0, 1].map(|at| format!("http://{}", ports[at].local_addr().unwrap()));
        let mut etcd = Command::new("etcd");
        etcd.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
        etcd.args(["--listen-peer-urls", &peer, "--data-dir"]).arg(folder.join("etcd"));
        let Ok(process) = etcd.stdout(Stdio::null()).stderr(Stdio::null()).spawn() else {
            skip("etcd");
            return None;
        };
        let store = Etcd::new(Client::new(&EtcdOptions::new(&url)).unwrap(), "test/");
        let mut running = Self { store, process, _ports: ports };
        while running.store.get(b"up").await.is_err() {
            assert!(running.process.try_wait().unwrap().is_none(), "etcd did not start");
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Some(running)
    }
}

impl std::ops::Deref for Running {
    type Target = Etcd;

    fn deref(&self) -> &Etcd {
        &self.store
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

conformance_suite!(conformance, Running::start);

#[tokio::test]
async fn the_stated_limits_fit_in_a_default_etcd_and_more_is_refused_unsent() {
    let folder = tempfile::tempdir().unwrap();
    let Some(store) = Running::start(folder.path()).await else { return };
    let many = |count| (0..count).map(|n| Write::put(format!("many/{n}"), vec![0; 240])).collect();
    let large = |size| vec![Write::put("a", vec![0; size - 1 - WRITE_OVERHEAD])];
    for writes in [many(MAX_WRITES + 1), large(MAX_BYTES + 1)] {
        assert_eq!(store.commit(vec![], writes).await.unwrap_err().kind(), ErrorKind::Limit);
    }
    assert_eq!(store.range(b"", None, 1).await, Ok(vec![]));
    for writes in [many(MAX_WRITES), large(MAX_BYTES)] {
        let outcome = store.commit(vec![Check::Absent("b".into())], writes).await;
        assert!(matches!(outcome, Ok(Outcome::Committed(_))), "{outcome:?}");
    }
    assert_eq!(store.sizes(b"many/", None, usize::MAX).await.unwrap().len(), MAX_WRITES);
}

#[derive(Message)]
struct Compact {
    #[prost(uint64, tag = "1")]
    revision: u64,
}

impl Request for Compact {
    const PATH: &str = "/etcdserverpb.KV/Compact";
    type Response = ();
}

#[tokio::test]
async fn what_was_compacted_away_ends_a_watch_and_a_frozen_read_with_an_error() {
    let folder = tempfile::tempdir().unwrap();
    let Some(store) = Running::start(folder.path()).await else { return };
    put(&*store, "a", "old").await;
    let (frozen, then) = store.at_current_revision().await.unwrap();
    put(&*store, "a", "new").await;
    assert_eq!(frozen.get(b"a").await.unwrap().unwrap().value, "old");

    let revision = put(&*store, "a", "newest").await.0;
    store.client.request(&Compact { revision }).await.unwrap();
    let error = store.watch_after(b"", then).await.unwrap().next().await.unwrap().unwrap_err();
    assert!(error.message().contains("compacted"), "{error}");
    assert!(frozen.get(b"a").await.unwrap_err().message().contains("compacted"));
}

#[tokio::test]
async fn a_long_scan_misses_no_key_and_a_page_stops_at_its_bytes() {
    let folder = tempfile::tempdir().unwrap();
    let Some(store) = Running::start(folder.path()).await else { return };
    let name = |n: u32| match n % 3 {
        0 => format!("in/{n}").into_bytes(),
        1 => [b"in/a long start that many share/", &n.to_be_bytes()[..], b"\xff\xff"].concat(),
        _ => [b"in/", &n.wrapping_mul(2_654_435_761).to_be_bytes()[..]].concat(),
    };
    let mut all = Vec::from_iter((0..40_000).map(name));
    for some in all.chunks(MAX_WRITES) {
        let writes = some.iter().map(|key| Write::put(key.clone(), "ten bytes."));
        _ = store.commit(vec![], writes.collect()).await.unwrap();
    }
    put(&*store, "io", "").await;
    all.sort();
    all.dedup();
    assert!(store.keys(b"in/", None, usize::MAX).await.unwrap() == all);
    let mut found = Vec::<Vec<u8>>::new();
    loop {
        let after = found.last().map(|key| &key[..]);
        let (page, is_all) = store.page(b"in/", after, 5000, 7000).await.unwrap();
        assert!(page.len() == 700 || is_all, "{}", page.len());
        found.extend(page.into_iter().map(|entry| entry.key));
        if is_all {
            break assert!(found == all);
        }
    }
}
