//! Seeded faults against three hosts and three members of etcd, under the ledger's load: with the state
//! in etcd, and in PostgreSQL.
//!
//! `FARCALL_FAULTS` says how many, and `FARCALL_SEED` which. The seed fixes the faults and the calls,
//! but not how they fall together.

use std::{
    cell::{Cell, RefCell},
    io::Write as _,
    time::{Duration, Instant},
};

use farcall_client::{Ran, Result};
use farcall_tests::{TestHost, until};
use futures_util::future::join_all;
use serde_json::Value as Json;
use tokio::time::sleep;

use super::{
    Cluster, STATE,
    history::{Event, Ledger, What, check},
};
use crate::alarms::{Waker, audit, until_none_left};

mod sleeper {
    farcall_client::bindgen!({ inline: "package test:sleeper@0.1.0; interface sleeper { life: func() -> u64; }" });
}

const LEASE: &str = "3s";
/// Enough that each host is likely to own one.
const KEYS: usize = 6;
const CALLERS: usize = 12;
const FUNDS: u64 = 1 << 40;
const CALL_TIME: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillHost,
    PauseHost,
    CutHostFromEtcd,
    CutHostFromHosts,
    KillMember,
    PauseMember,
    CutMemberFromMembers,
    KillPostgres,
    PausePostgres,
    CutHostFromPostgres,
}

/// Those of hosts, then of etcd's members, and from `OF_POSTGRES` on, of PostgreSQL.
const FAULTS: [Fault; 10] = {
    use Fault::*;
    [
        KillHost,
        PauseHost,
        CutHostFromEtcd,
        CutHostFromHosts,
        KillMember,
        PauseMember,
        CutMemberFromMembers,
        KillPostgres,
        PausePostgres,
        CutHostFromPostgres,
    ]
};
const OF_POSTGRES: usize = 7;

/// SplitMix64.
struct Dice(u64);

struct Load {
    start: Instant,
    stop: Cell<bool>,
    /// For each key: the ledger's, and the sleeper's.
    histories: [[RefCell<Vec<Event>>; 2]; KEYS],
    acknowledged: [Cell<u64>; KEYS],
}

#[tokio::test]
async fn no_acknowledged_write_is_lost_none_is_applied_twice_and_no_read_is_stale() {
    let Some(cluster) = Cluster::on(3, 3, LEASE).await else { return };
    run(cluster, &FAULTS[..OF_POSTGRES]).await;
}

#[tokio::test]
async fn the_same_holds_with_state_in_postgres() {
    let Some(cluster) = Cluster::on_postgres(3, 3, LEASE).await else { return };
    run(cluster, &FAULTS).await;
}

async fn run(mut cluster: Cluster, kinds: &[Fault]) {
    let setting =
        |name, default| std::env::var(name).map_or(default, |text| text.parse().expect(name));
    let (count, seed) = (setting("FARCALL_FAULTS", kinds.len() as u64), setting("FARCALL_SEED", 1));
    cluster[0].bind_with("ledger", "ledger", STATE, &["--mode", "per-key"]).await;
    cluster[0].bind_with("sleeper", "sleeper", STATE, &["--mode", "per-key"]).await;
    cluster[0].bind_with("waker", "waker", STATE, &["--mode", "per-key"]).await;
    let (wakers, mut stubs) = (cluster.lookup::<Waker>(0, "waker").await, Vec::new());
    for first in 0..3 {
        stubs.push((
            cluster.lookup::<Ledger>(first, "ledger").await,
            cluster.lookup(first, "sleeper").await,
        ));
    }
    for (key, (account, funds)) in (0..KEYS).flat_map(|key| [(key, ("a", FUNDS)), (key, ("b", 0))])
    {
        let open = || stubs[0].0.key(key.to_string()).open(account, funds).idempotency_key(account);
        until("an account", async || open().await == Ok(Ok(()))).await;
    }

    let (stop, histories, acknowledged) = Default::default();
    let load = Load { start: Instant::now(), stop, histories, acknowledged };
    let callers = (0..CALLERS).map(|caller| {
        load.call(caller, &stubs[caller % 3], Dice(seed ^ ((caller as u64 + 1) << 32)))
    });
    let setters = join_all(
        (0..KEYS).map(|key| load.set_alarms(wakers.key(key.to_string()), Dice(seed + key as u64))),
    );
    let faults = cause_faults(&mut cluster, &load, kinds, count, Dice(seed));
    let (_, alarms, ()) = tokio::join!(join_all(callers), setters, faults);
    until_none_left(&cluster[0], "waker").await;
    for (key, acknowledged) in alarms.iter().enumerate() {
        assert!(!acknowledged.is_empty());
        audit(&wakers.key(key.to_string()), acknowledged).await;
    }

    let (mut calls, mut failed) = (0, 0);
    for (key, [ledger, lives]) in
        load.histories.map(|both| both.map(RefCell::into_inner)).into_iter().enumerate()
    {
        let journal = journal(&cluster[0], key).await;
        for (events, journal) in [(&ledger, &journal[..]), (&lives, &[])] {
            if let Err(why) = check(events, journal) {
                let file = std::env::temp_dir().join(format!("farcall-history-{seed}-{key}.txt"));
                std::fs::write(&file, format!("{events:#?}\n{journal:#?}")).unwrap();
                panic!("seed {seed}, key {key}: {why}; the history is in {}", file.display());
            }
            calls += events.len();
            failed += events
                .iter()
                .filter(|event| matches!(event.what, What::Transfer(_, Err(_))))
                .count();
        }
    }
    _ = writeln!(
        std::io::stderr(),
        "seed {seed}: {count} faults, {calls} calls checked, of which {failed} transfers failed"
    );
}

async fn cause_faults(
    cluster: &mut Cluster,
    load: &Load,
    kinds: &[Fault],
    count: u64,
    mut dice: Dice,
) {
    let mut left = Vec::new();
    for number in 0..count as usize {
        load.until_all_move().await;
        if left.is_empty() {
            left = kinds.to_vec();
        }
        // After each kind has come once by itself, a host's fault may meet a store's.
        let mut faults = vec![(left.swap_remove(dice.below(left.len())), dice.below(3))];
        if number >= kinds.len() && dice.below(2) == 0 {
            let others = if (faults[0].0 as usize) < 4 { &kinds[4..] } else { &kinds[..4] };
            faults.push((others[dice.below(others.len())], dice.below(3)));
        }
        // Some end before the lease does, and some after.
        let time = Duration::from_millis(2000 + dice.below(5000) as u64);
        eprintln!("{:.1?}: {faults:?} for {time:?}", load.start.elapsed());
        for &(fault, at) in &faults {
            fault.set(cluster, at, true).await;
        }
        sleep(time).await;
        // A host needs its stores to start.
        faults.sort_by_key(|(fault, _)| matches!(fault, Fault::KillHost));
        for (fault, at) in faults {
            fault.set(cluster, at, false).await;
        }
    }
    load.until_all_move().await;
    load.stop.set(true);
}

impl Fault {
    async fn set(self, cluster: &mut Cluster, at: usize, on: bool) {
        let signal = if on { "STOP" } else { "CONT" };
        match self {
            Self::KillHost if on => cluster[at].kill9().await,
            Self::KillHost => {
                cluster.etcd.until_healthy().await;
                cluster[at].restart().await;
            }
            Self::PauseHost => cluster[at].process().signal(signal),
            Self::CutHostFromEtcd => cluster.nodes[at].to_etcd.cut(on),
            Self::CutHostFromHosts => cluster.nodes[at].from_hosts.cut(on),
            Self::KillMember if on => cluster.etcd.members[at].process.kill9().await,
            Self::KillMember => cluster.etcd.members[at].restart(),
            Self::PauseMember => cluster.etcd.members[at].process.signal(signal),
            Self::CutMemberFromMembers => cluster.etcd.members[at].switch.cut(on),
            Self::KillPostgres if on => cluster.postgres().signal("KILL").unwrap(),
            Self::KillPostgres => cluster.until_postgres_is_up().await,
            Self::PausePostgres => cluster.postgres().signal(signal).unwrap(),
            Self::CutHostFromPostgres => cluster.nodes[at].to_postgres.cut(on),
        }
    }
}

impl Load {
    async fn call(
        &self,
        caller: usize,
        (ledgers, sleepers): &(Ledger, sleeper::Sleeper),
        mut dice: Dice,
    ) {
        for number in 0.. {
            sleep(Duration::from_millis(dice.below(60) as u64)).await;
            if self.stop.get() {
                return;
            }
            let (key, memo, began) =
                (dice.below(KEYS), format!("{caller}-{number}"), self.start.elapsed());
            let ledger = ledgers.key(key.to_string());
            let what = match dice.below(4) {
                0 => sleepers
                    .key(key.to_string())
                    .life()
                    .timeout(CALL_TIME)
                    .await
                    .ok()
                    .map(What::Life),
                1 => ledger.balances().timeout(CALL_TIME).await.ok().map(|balances| {
                    assert_eq!(balances[0].1 + balances[1].1, FUNDS);
                    What::Balance(balances[1].1)
                }),
                kind => {
                    let heard = transfer(&ledger, &memo, kind == 2).await;
                    self.acknowledged[key].update(|count| count + u64::from(heard.is_ok()));
                    Some(What::Transfer(memo, heard))
                }
            };
            let history = &self.histories[key][usize::from(matches!(what, Some(What::Life(_))))];
            history.borrow_mut().extend(what.map(|what| Event {
                began,
                ended: self.start.elapsed(),
                what,
            }));
        }
    }

    /// Returns the names of the alarms that are known to have been set.
    async fn set_alarms(&self, waker: Waker, mut dice: Dice) -> Vec<String> {
        let mut acknowledged = Vec::new();
        for name in (0..).map(|number: u32| number.to_string()).take_while(|_| !self.stop.get()) {
            let set = waker.set(&name, dice.below(3000) as u64, None).timeout(CALL_TIME).await;
            acknowledged.extend(set.ok().map(|()| name));
            sleep(Duration::from_millis(200 + dice.below(800) as u64)).await;
        }
        acknowledged
    }

    async fn until_all_move(&self) {
        let before = self.acknowledged.clone();
        let have_moved = async || {
            self.acknowledged.iter().zip(&before).all(|(now, then)| now.get() > then.get() + 3)
        };
        until("every ledger to take transfers", have_moved).await;
    }
}

/// With a key, it is made up to three times.
async fn transfer(ledger: &Ledger, memo: &str, has_key: bool) -> Result<u64> {
    let call = || ledger.transfer("a", "b", 1, memo).timeout(CALL_TIME);
    if !has_key {
        return call().await.map(Result::unwrap);
    }
    let mut outcome = call().idempotency_key(memo).await;
    for _ in 0..2 {
        let Err(earlier) = &outcome else { break };
        match call().idempotency_key(memo).await {
            // A later refusal does not settle an earlier doubt.
            Err(_) if earlier.ran() == Ran::Perhaps => {}
            later => outcome = later,
        }
    }
    outcome.map(Result::unwrap)
}

/// The memos in order. They are exported, since the guest would read each from etcd by itself.
async fn journal(host: &TestHost, key: usize) -> Vec<String> {
    let mut text = String::new();
    until("the whole journal", async || {
        let output = host.run(&["state", "export", &format!("ledger?key={key}")]).await;
        text = output.stdout;
        output.code == Some(0)
    })
    .await;
    let parse = |text: &str| text.parse::<Json>().unwrap();
    let rows = text.lines().map(parse).filter(|row| row["bucket"] == "journal");
    let entry = |row: Json| ["name", "value"].map(|field| parse(row[field].as_str().unwrap()));
    let mut entries: Vec<_> = rows.map(entry).collect();
    entries.sort_by_key(|[number, _]| number.as_u64());
    assert!(entries.iter().zip(1..).all(|([number, _], place): (_, u64)| *number == place));
    entries.iter().map(|[_, entry]| entry[3].as_str().unwrap().to_owned()).collect()
}

impl Dice {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ (mixed >> 31)) % bound as u64) as usize
    }
}
