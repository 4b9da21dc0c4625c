//! Transactions on real SQLite, behind a gate at which a test can hold a commit, or fail it.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::SystemTime,
};

use bytes::Bytes;
use farcall_client::hosting::state::Contents;
use farcall_wire::{Digest, ErrorKind};
use futures_util::future::join_all;
use proptest::{
    collection::vec, option, prelude::*, strategy::ValueTree as _, test_runner::TestRunner,
};
use tokio::sync::oneshot;

use super::*;
use crate::store::{Check, Entry, KeyAndSize, Outcome, Sqlite, Watch};

const ID: ObjectId = ObjectId::from_bytes([7; 16]);
const DAY: Duration = Duration::from_secs(24 * 3600);
const LIMIT: u64 = 1 << 20;

struct Gate {
    store: Arc<Sqlite>,
    hold: Mutex<Option<oneshot::Receiver<ErrorKind>>>,
    reads: AtomicUsize,
    commits: AtomicUsize,
}

impl Gate {
    /// Holds the next commit until this is dropped, or fails it with what is sent.
    fn hold(&self) -> oneshot::Sender<ErrorKind> {
        let (verdict, hold) = oneshot::channel();
        *self.hold.lock() = Some(hold);
        verdict
    }

    async fn rows(&self) -> Vec<Entry> {
        self.store.range(b"", None, usize::MAX).await.unwrap()
    }
}

impl Store for Gate {
    fn get<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Entry>>> {
        self.reads.fetch_add(1, SeqCst);
        self.store.get(key)
    }

    fn range<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<Entry>>> {
        self.store.range(prefix, after, limit)
    }

    fn sizes<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<KeyAndSize>>> {
        self.store.sizes(prefix, after, limit)
    }

    fn watch<'a>(&'a self, prefix: &'a [u8]) -> BoxFuture<'a, Result<Watch>> {
        self.store.watch(prefix)
    }

    fn commit(
        &self,
        checks: Vec<Check>,
        writes: Vec<Write>,
    ) -> BoxFuture<'static, Result<Outcome>> {
        self.commits.fetch_add(1, SeqCst);
        let (store, hold) = (self.store.clone(), self.hold.lock().take());
        Box::pin(async move {
            if let Some(hold) = hold
                && let Ok(kind) = hold.await
            {
                return Err(kind.error("the gate failed it"));
            }
            store.commit(checks, writes).await
        })
    }
}

fn set_up(keep: Duration) -> (Arc<Gate>, Arc<States>, Arc<Partition>) {
    let (hold, reads, commits) = Default::default();
    let gate =
        Arc::new(Gate { store: Arc::new(Sqlite::in_memory().unwrap()), hold, reads, commits });
    let states = States::new(gate.clone(), gate.clone(), keep, Arc::new(crate::base::LoneHost));
    (gate, states.clone(), states.partition(ID, None))
}

fn begin(partition: &Arc<Partition>) -> Arc<Transaction> {
    Transaction::begin(partition, LIMIT, &[])
}

fn commit(transaction: &Transaction) -> BoxFuture<'static, Result<()>> {
    transaction.commit(Box::new(|| ()))
}

async fn set(partition: &Arc<Partition>, name: &str, value: &'static str) -> Arc<Transaction> {
    let transaction = begin(partition);
    transaction.set("b", name, Some(value.into())).await.unwrap();
    transaction
}

async fn get(partition: &Arc<Partition>, name: &str) -> Option<Bytes> {
    begin(partition).get("b", name).await.unwrap()
}

fn reply() -> StoredReply {
    StoredReply { bytes: "reply".into(), metadata: vec![("k".into(), "v".into())] }
}

async fn recall(transaction: &Transaction, key: &str) -> Result<Option<StoredReply>> {
    Ok(transaction.recall("caller", key, request()).await?.map(|row| row.reply))
}

fn request() -> (Digest, farcall_wire::Signature) {
    (
        Digest::of(b"request"),
        farcall_wire::Function::new("", "f", Vec::new(), None).signature().clone(),
    )
}

async fn remember(partition: &Arc<Partition>, key: &str) -> BoxFuture<'static, Result<()>> {
    let transaction = begin(partition);
    assert_eq!(recall(&transaction, key).await, Ok(None));
    transaction.remember(reply());
    commit(&transaction)
}

#[tokio::test]
async fn the_rows_are_laid_out_as_documented() {
    let (gate, states, _) = set_up(DAY);
    commit(&*set(&states.partition(ID, Some("k\0")), "n", "v").await).await.unwrap();
    let row = |rest: &[u8]| [b"state/", &[7; 16][..], b"\x01k\0\xff\0\0", rest].concat();
    let usage = [35u64, 0].map(u64::to_be_bytes).concat();
    let rows = Vec::from_iter(gate.rows().await.into_iter().map(|it| (it.key, it.value.to_vec())));
    assert_eq!(rows, [(row(b"db\0\0n"), b"v".to_vec()), (row(b"u"), usage)]);
}

#[test]
fn every_place_has_a_row_of_its_own() {
    let text = || "[\\x00\\x01dÿ]{0,3}";
    let places = vec((option::of(text()), text(), text()), 2000);
    for (key, bucket, name) in places.new_tree(&mut TestRunner::deterministic()).unwrap().current()
    {
        let place = rows::place(&Prefix::new(ID, key.as_deref()).value(&bucket, &name));
        assert_eq!(
            place.unwrap().map(|it| (it.key, it.bucket, it.name)),
            Some((key, bucket, name))
        );
    }
}

#[tokio::test]
async fn reads_listings_and_usage_agree_with_a_map_whatever_is_flushed() {
    let (gate, states, partition) = set_up(DAY);
    let write = ("[a-d]{0,2}", option::of(vec(any::<u8>(), 0..9)));
    let calls = vec((vec(write, 0..6), any::<bool>(), 0..4, 1..9usize), 300);
    let (mut model, mut held) = (BTreeMap::new(), None);
    for (writes, keep, flush, limit) in
        calls.new_tree(&mut TestRunner::deterministic()).unwrap().current()
    {
        let (transaction, mut next) = (begin(&partition), model.clone());
        for (name, value) in writes {
            let value = value.map(Bytes::from);
            transaction.set("b", &name, value.clone()).await.unwrap();
            next.remove(&name);
            next.extend(value.map(|value| (name.clone(), value)));
            assert_eq!(transaction.get("b", "a").await.unwrap().as_ref(), next.get("a"));
            let later = Vec::from_iter(next.keys().filter(|it| **it > name).take(limit).cloned());
            assert_eq!(transaction.names("b", Some(&name), limit).await, Ok(later));
        }
        if keep {
            drop(commit(&transaction));
            model = next;
        }
        if flush == 0 {
            drop(held.take());
            partition.wait_for_flush().await;
            held = Some(gate.hold());
        }
    }
    drop(held);
    partition.wait_for_flush().await;
    drop(partition);
    let partition = states.partition(ID, None);
    let weight = model.iter().map(|(name, value)| rows::weight(1 + name.len() + value.len())).sum();
    assert_eq!(
        partition.usage(partition.epoch()).await,
        Ok(rows::Usage { data: weight, replies: 0 })
    );
    assert_eq!(gate.rows().await.len(), model.len() + 1);
}

#[tokio::test]
async fn commits_behind_a_flush_share_the_next_and_are_told_in_order() {
    let (gate, _, partition) = set_up(DAY);
    let (held, told) = (gate.hold(), Arc::new(Mutex::new(Vec::new())));
    let mut last = None;
    for n in 0..10 {
        let transaction =
            if n % 2 == 0 { set(&partition, "n", "1").await } else { begin(&partition) };
        let told = told.clone();
        last = Some(transaction.commit(Box::new(move || told.lock().push(n))));
    }
    let mut touched_no_state = last.unwrap();
    assert!((&mut touched_no_state).now_or_never().is_none() && told.lock().is_empty());
    drop(held);
    touched_no_state.await.unwrap();
    assert_eq!(*told.lock(), Vec::from_iter(0..10));
    assert_eq!((gate.commits.load(SeqCst), gate.reads.load(SeqCst)), (2, 1));
    assert_eq!(commit(&begin(&partition)).now_or_never(), Some(Ok(())));
}

#[tokio::test]
async fn a_failed_commit_fails_all_that_ran_after_it_and_the_ledger_recovers() {
    for kind in [ErrorKind::Storage, ErrorKind::UnknownOutcome] {
        let (gate, _, partition) = set_up(DAY);
        commit(&*set(&partition, "n", "kept").await).await.unwrap();
        let (epoch, verdict) = (partition.epoch(), gate.hold());
        let first = set(&partition, "n", "lost").await.commit(Box::new(|| panic!("it was told")));
        let (idle, behind) =
            (commit(&begin(&partition)), commit(&*set(&partition, "m", "lost").await));
        let running = set(&partition, "o", "lost").await;
        verdict.send(kind).unwrap();

        assert_eq!(first.await.unwrap_err().kind(), kind);
        for later in [idle, behind, commit(&running)] {
            assert_eq!(later.await.unwrap_err().kind(), ErrorKind::Storage);
        }
        assert!(partition.epoch() > epoch);
        assert_eq!(get(&partition, "n").await.unwrap(), "kept");
        let clear = begin(&partition);
        clear.set("b", "n", None).await.unwrap();
        commit(&clear).await.unwrap();
        assert_eq!(gate.rows().await, []);
    }
}

#[tokio::test]
async fn a_call_waits_for_the_turn_unless_its_own_chain_has_it() {
    let (_, _, partition) = set_up(DAY);
    let [outer, inner, other] =
        [&[1][..], &[1, 2], &[3]].map(|it| Transaction::begin(&partition, LIMIT, it));
    outer.set("b", "n", Some("undone".into())).await.unwrap();
    assert_eq!(inner.get("b", "n").await.unwrap_err().kind(), ErrorKind::Deadlock);
    assert!(other.get("b", "n").now_or_never().is_none());
    drop(outer);
    assert_eq!(other.get("b", "n").await, Ok(None));
}

#[tokio::test]
async fn calls_wait_while_too_much_is_unflushed() {
    let (gate, _, partition) = set_up(DAY);
    let (held, large) = (gate.hold(), Transaction::begin(&partition, 1 << 30, &[]));
    large.set("b", "n", Some(vec![0; 17 << 20].into())).await.unwrap();
    drop(commit(&large));
    assert!(get(&partition, "n").now_or_never().is_none());
    drop(held);
    assert!(get(&partition, "n").await.is_some());
}

#[tokio::test]
async fn state_over_a_lowered_limit_can_shrink_but_not_grow() {
    let (_, _, partition) = set_up(DAY);
    commit(&*set(&partition, "n", "four").await).await.unwrap();
    let lowered = Transaction::begin(&partition, 1, &[]);
    assert_eq!(
        lowered.set("b", "n", Some("five!".into())).await.unwrap_err().kind(),
        ErrorKind::Limit
    );
    lowered.set("b", "n", Some("two".into())).await.unwrap();
    commit(&lowered).await.unwrap();
}

#[tokio::test]
async fn a_repeat_waits_until_the_first_reply_is_on_disk() {
    let (gate, _, partition) = set_up(DAY);
    let held = gate.hold();
    drop(remember(&partition, "a").await);
    let _has_the_turn = set(&partition, "n", "").await;
    assert!(recall(&begin(&partition), "a").now_or_never().is_none());
    drop(held);
    assert_eq!(recall(&begin(&partition), "a").await, Ok(Some(reply())));
    assert_eq!(begin(&partition).recall("another", "a", request()).await, Ok(None));
    assert!(partition.slots.lock().is_empty());
}

#[tokio::test]
async fn full_replies_refuse_new_keys_until_they_expire() {
    let (gate, states, partition) = set_up(DAY);
    for n in 0..BATCH + 9 {
        drop(remember(&partition, &n.to_string()).await);
    }
    partition.wait_for_flush().await;
    states.expire_replies(SystemTime::now()).await.unwrap();
    let small = || Transaction::begin(&partition, 100, &[]);
    assert_eq!(recall(&small(), "0").await, Ok(Some(reply())));
    assert_eq!(recall(&small(), "new").await.unwrap_err().kind(), ErrorKind::Overloaded);

    states.expire_replies(SystemTime::now() + DAY).await.unwrap();
    assert_eq!(gate.rows().await, []);
    assert_eq!(recall(&small(), "new").await, Ok(None));
}

#[tokio::test]
async fn an_expired_reply_is_absent_before_it_is_removed() {
    let (gate, states, partition) = set_up(Duration::ZERO);
    for _ in 0..2 {
        remember(&partition, "a").await.await.unwrap();
        assert_eq!(gate.rows().await.len(), 3);
    }
    states.expire_replies(SystemTime::now()).await.unwrap();
    assert_eq!(gate.rows().await, []);
}

#[tokio::test]
async fn a_purge_leaves_nothing_in_the_store_or_in_memory() {
    let (gate, states, partition) = set_up(DAY);
    let fill = async |n: usize| {
        let partition = states.partition(ID, Some(&n.to_string()));
        drop(commit(&*set(&partition, "n", "").await));
        remember(&partition, "a").await.await.unwrap();
    };
    join_all((0..BATCH).map(fill)).await;
    let (neighbour, running) = (ObjectId::from_bytes([8; 16]), set(&partition, "n", "").await);
    commit(&*set(&states.partition(neighbour, None), "n", "").await).await.unwrap();
    assert_eq!(states.is_empty(ID).await, Ok(false));

    states.purge(ID, &[]).await.unwrap();
    assert_eq!(commit(&running).await.unwrap_err().kind(), ErrorKind::Storage);
    assert_eq!((states.is_empty(ID).await, gate.rows().await.len()), (Ok(true), 2));
    drop((partition, running));
    assert!(states.partitions.lock().is_empty());
}

#[tokio::test]
async fn a_purge_does_not_wait_for_that_of_another_service() {
    let (gate, states, partition) = set_up(DAY);
    let neighbour = ObjectId::from_bytes([8; 16]);
    for partition in [partition, states.partition(neighbour, None)] {
        commit(&*set(&partition, "n", "").await).await.unwrap();
    }
    let (held, commits) = (gate.hold(), gate.commits.load(SeqCst));
    let other = async {
        while gate.commits.load(SeqCst) == commits {
            tokio::task::yield_now().await;
        }
        states.purge(neighbour, &[]).await.unwrap();
        drop(held);
    };
    tokio::join!(states.purge(ID, &[]), other).0.unwrap();
    assert!(gate.rows().await.is_empty());
}

#[tokio::test]
async fn a_dump_has_each_key_as_it_was_and_holds_up_no_call() {
    let (_, states, partition) = set_up(DAY);
    let selection = Selection { states, state: ID, key: None, bucket: None };
    let values = Vec::from_iter((1000..3500).map(|n| ("b".into(), n.to_string(), vec![1; 3000])));
    let contents =
        |key: Option<&str>| Contents { key: key.map(Into::into), values: values.clone() };
    let epoch = partition.epoch();
    for key in [None, Some("")] {
        selection.write(contents(key), u64::MAX, false).await.unwrap();
    }
    assert!(partition.epoch() > epoch);
    let refused = selection.write(contents(None), u64::MAX, false).await;
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::AlreadyBound);

    let mut dump = selection.dump();
    let mut dumped = dump.next().await.unwrap();
    commit(&*set(&partition, "3499", "later").await).await.unwrap();
    while let more @ [_, ..] = &dump.next().await.unwrap()[..] {
        dumped.extend_from_slice(more);
    }
    let dumped = dumped.into_iter().map(|(place, value)| (place.bucket, place.name, value));
    assert!(dumped.eq(values.iter().chain(&values).cloned()));
}

async fn ringing(partition: &Arc<Partition>) -> Arc<Ring> {
    let transaction = begin(partition);
    transaction.set_alarm("a", 5, "first".into(), 0).await.unwrap();
    commit(&transaction).await.unwrap();
    Transaction::within(None, partition, LIMIT, &[]).begin_ring("a", 5).await.unwrap().unwrap()
}

#[tokio::test]
async fn an_alarm_that_is_set_while_it_rings_stays_whichever_commit_is_first() {
    for (time, ring_is_first) in [(5, true), (5, false), (9, true), (9, false)] {
        let (gate, states, partition) = set_up(DAY);
        let (ring, own, other) = (ringing(&partition).await, begin(&partition), begin(&partition));
        assert_eq!(other.cancel_alarm("a").await, Ok(false));
        other.set_alarm("a", time, "second".into(), 0).await.unwrap();
        own.end_ring(ring).unwrap();
        for transaction in if ring_is_first { [&own, &other] } else { [&other, &own] } {
            commit(transaction).await.unwrap();
        }
        let [indexed] = &states.alarms(ID, &[], 9).await.unwrap()[..] else { panic!("not one") };
        let stored = states.stored_alarm(ID, indexed).await.unwrap().unwrap();
        assert_eq!((indexed.time, stored.payload), (time, "second".into()));

        let last = begin(&partition);
        assert_eq!(last.cancel_alarm("a").await, Ok(true));
        commit(&last).await.unwrap();
        assert_eq!(gate.rows().await, []);
        assert!(partition.ringing.lock().is_empty());
    }
}

#[tokio::test]
async fn failures_put_an_alarm_off_by_a_second_doubling_to_an_hour_and_then_park_it() {
    let (_, _, partition) = set_up(DAY);
    drop(ringing(&partition).await);
    let (mut time, mut delays) = (5, Vec::new());
    while time != PARKED {
        let transaction = begin(&partition);
        let next = transaction.postpone_alarm("a", time, "why", time).await.unwrap().unwrap().next;
        commit(&transaction).await.unwrap();
        delays.push((next - std::mem::replace(&mut time, next)) / 1000);
    }
    assert_eq!(
        (&delays[..3], &delays[11..14], delays.len()),
        (&[1, 2, 4][..], &[2048, 3600, 3600][..], 36)
    );
}

#[tokio::test]
async fn alarms_that_come_and_go_in_one_call_leave_nothing_to_commit() {
    let (gate, _, partition) = set_up(DAY);
    let transaction = begin(&partition);
    for time in 0..100 {
        transaction.set_alarm(&(time % 7).to_string(), time, Bytes::new(), 0).await.unwrap();
    }
    for name in 0..7 {
        assert_eq!(transaction.cancel_alarm(&name.to_string()).await, Ok(true));
    }
    commit(&transaction).await.unwrap();
    assert_eq!(gate.commits.load(SeqCst), 0);
}
