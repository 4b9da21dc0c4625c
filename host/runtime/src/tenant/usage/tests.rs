use std::{future::ready, ops::Range, time::UNIX_EPOCH};

use super::*;
use crate::store::Sqlite;

/// Midnight of some day, in hours.
const START: u64 = 20_000 * 24;

struct Calls(AtomicU64);

impl Watched for Calls {
    fn calls_and_errors(&self) -> (u64, u64) {
        (self.0.load(Relaxed), 0)
    }

    fn memory(&self) -> usize {
        2048
    }
}

fn at(hour: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs((START + hour) * 3600)
}

/// Two hosts with one store.
fn hosts() -> [Arc<Ledger>; 2] {
    let store: Arc<dyn Store> = Arc::new(Sqlite::in_memory().unwrap());
    [(); 2].map(|()| Ledger::new(store.clone(), Arc::default()))
}

fn count(ledger: &Ledger, service: &str, calls: u64) {
    let group = service.split('/').next().unwrap().parse().unwrap();
    ledger.watch(&group, &service.parse().unwrap(), Arc::new(Calls(calls.into())));
}

async fn call(ledger: &Arc<Ledger>, service: &str, calls: u64, hour: u64) {
    count(ledger, service, calls);
    ledger.save(None, at(hour)).await.unwrap();
}

/// Each line of the group `a` as its hour, calls and state, as seen in the hour 30.
async fn lines(ledger: &Ledger, hours: Range<u64>, by: By) -> Vec<(u64, u64, u64)> {
    let query = Query { group: Some("a"), hours: START + hours.start..START + hours.end, by };
    let lines = ledger.report(&query, at(30)).await.unwrap();
    let brief = |it: &Line| (it.hour.unwrap_or(START) - START, it.counts.calls, it.state_bytes);
    lines.iter().map(brief).collect()
}

#[tokio::test]
async fn hosts_and_hours_add_up_even_if_the_clock_goes_back() {
    let [one, other] = hosts();
    for (host, calls, hour) in
        [(&one, 1, 0), (&other, 2, 0), (&one, 4, 0), (&one, 8, 25), (&one, 16, 0)]
    {
        call(host, "a/x", calls, hour).await;
    }
    call(&one, "a/y", 32, 1).await;
    call(&one, "ab/x", 64, 1).await;
    assert_eq!(lines(&other, 0..99, By::Group).await, [(0, 63, 0)]);
    assert_eq!(lines(&other, 0..99, By::Service).await, [(0, 31, 0), (0, 32, 0)]);
    assert_eq!(lines(&other, 0..99, By::Hours(24)).await, [(0, 55, 0), (24, 8, 0)]);
    assert_eq!(lines(&other, 1..25, By::Hours(1)).await, [(1, 32, 0)]);

    one.save(None, at(2)).await.unwrap();
    assert!(one.books.lock().is_empty());
}

#[tokio::test]
async fn state_is_reported_for_the_hours_in_which_it_lay_unused() {
    let [host, _] = hosts();
    for (size, hour) in [(100, 2), (150, 2), (40, 4), (0, 6), (7, 29)] {
        host.record_state(("a", "a/x"), ready(Ok(size)), at(hour)).await.unwrap();
    }
    let by_hour = [(2, 150), (3, 150), (4, 40), (5, 40), (6, 0), (29, 7), (30, 7)];
    assert_eq!(lines(&host, 0..99, By::Hours(1)).await, by_hour.map(|(at, size)| (at, 0, size)));
    assert_eq!(lines(&host, 3..4, By::Group).await, [(0, 0, 150)]);
    assert_eq!(lines(&host, 0..2, By::Group).await, []);
    assert_eq!(lines(&host, 31..99, By::Group).await, []);
}

#[tokio::test]
async fn memory_counts_for_the_time_between_samples() {
    let ([host, _], service) = (hosts(), Arc::new(Calls(0.into())));
    host.watch(&"a".parse().unwrap(), &"a/x".parse().unwrap(), service.clone());
    [1000, 2500].into_iter().for_each(|millis| host.sample(None, Duration::from_millis(millis)));
    assert_eq!(host.totals(None)[0].2.memory_kib_seconds, 7);
}

#[tokio::test]
async fn a_tenant_that_churns_names_has_bounded_rows_and_loses_no_call() {
    let [host, _] = hosts();
    (0..1500).for_each(|name| count(&host, &format!("a/{name}"), 1));
    call(&host, "b/x", 5, 0).await;
    assert_eq!(lines(&host, 0..1, By::Service).await.len(), 1001);
    let all = Query { group: None, hours: 0..u64::MAX, by: By::Group };
    let lines = host.report(&all, at(0)).await.unwrap();
    assert_eq!(Vec::from_iter(lines.iter().map(|line| line.counts.calls)), [1500, 5]);
}

#[tokio::test]
async fn old_hours_fold_into_days_once_and_old_days_go() {
    let [one, other] = hosts();
    for hour in 0..72 {
        call(&one, "a/x", 1, hour).await;
        call(&other, "b/x", 1, hour).await;
    }
    let (first, second) = tokio::join!(one.fold(at(64 * 24)), other.fold(at(64 * 24)));
    first.and(second).unwrap();
    one.fold(at(64 * 24)).await.unwrap();
    assert_eq!(
        lines(&one, 0..50, By::Hours(1)).await,
        [(0, 24, 0), (24, 24, 0), (48, 1, 0), (49, 1, 0)]
    );
    assert_eq!(one.store.sizes(b"", None, 1000).await.unwrap().len(), 2 * 26);

    one.fold(at(802 * 24)).await.unwrap();
    assert_eq!(lines(&one, 0..99, By::Hours(1)).await, [(48, 24, 0)]);
}
