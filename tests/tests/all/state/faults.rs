//! A host that is killed, and a disk that takes no more.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashSet},
    time::Duration,
};

use farcall_client::{Client, ErrorKind};
use farcall_tests::{Port, Process, Shell, TestHost, checkout, guests, has_tool, in_time, until};
use futures_util::future::{join_all, select};

use super::POLICY;

farcall_client::bindgen!("../examples/ledger/wit");

const ACCOUNTS: u64 = 6;
const OPENING: u64 = 1_000_000;
const CALLERS: usize = 8;

/// All that the callers have been told, and what they are unsure of.
#[derive(Default)]
struct Books {
    seed: u64,
    /// By memo, which is also the idempotency key.
    acknowledged: BTreeMap<String, Entry>,
    unanswered: BTreeMap<String, Entry>,
}

#[tokio::test]
async fn after_any_kill_each_acknowledged_transfer_is_there_once_and_the_total_stands() {
    let rounds = if std::env::var("FARCALL_LONG").is_ok_and(|it| it == "1") { 200 } else { 20 };
    let mut host = TestHost::start().await;
    let policy = checkout("examples/ledger/policy.toml");
    host.bind("ledger", "ledger", &["--mode", "pool", "--instances", "4", "--policy", &policy])
        .await;
    let mut ledger = connect(&host).await;
    for account in 0..ACCOUNTS {
        ledger.open(&account.to_string(), OPENING).await.unwrap().unwrap();
    }
    let (books, mut journal) = (RefCell::new(Books { seed: 7099, ..Books::default() }), Vec::new());
    for _ in 0..rounds {
        let (goal, pause) = {
            let mut books = books.borrow_mut();
            (books.acknowledged.len() + 1 + books.random(30) as usize, books.random(8))
        };
        let kill = async {
            until("transfers", async || books.borrow().acknowledged.len() >= goal).await;
            tokio::time::sleep(Duration::from_millis(pause)).await;
            host.kill9().await;
        };
        let mut callers = join_all((0..CALLERS).map(|_| transfer_until_cut_off(&ledger, &books)));
        select(Box::pin(kill), &mut callers).await;
        drop(callers);
        host.restart().await;
        ledger = connect(&host).await;

        audit(&ledger, &mut journal, &books).await;
        let unanswered = books.borrow().unanswered.clone();
        for entry in unanswered.into_values() {
            transfer(&ledger, &books, entry).await.unwrap();
        }
    }
    journal.clear();
    audit(&ledger, &mut journal, &books).await;
    assert_eq!(journal.len(), books.borrow().acknowledged.len());
}

/// A client that leaves repeats to the test.
async fn connect(host: &TestHost) -> Ledger {
    let mut options = host.client_options();
    options.retry_for = Duration::ZERO;
    in_time("a lookup", Client::new(options).lookup("ledger")).await.unwrap()
}

async fn transfer_until_cut_off(ledger: &Ledger, books: &RefCell<Books>) {
    loop {
        let entry = books.borrow_mut().next_transfer();
        if let Err(error) = transfer(ledger, books, entry).await {
            let is_cut_off =
                matches!(error.kind(), ErrorKind::UnknownOutcome | ErrorKind::Unreachable);
            return assert!(is_cut_off, "{error:?}");
        }
    }
}

async fn transfer(
    ledger: &Ledger,
    books: &RefCell<Books>,
    entry: Entry,
) -> farcall_client::Result<()> {
    let Entry { payer, payee, amount, memo, .. } = &entry;
    let call = ledger.transfer(payer, payee, *amount, memo).idempotency_key(memo);
    let number = in_time("a transfer", call).await?.unwrap();
    let mut books = books.borrow_mut();
    books.unanswered.remove(memo);
    books.acknowledged.insert(memo.clone(), Entry { number, ..entry });
    Ok(())
}

/// Reads the rest of the journal, and holds it against the books and the balances.
async fn audit(ledger: &Ledger, journal: &mut Vec<Entry>, books: &RefCell<Books>) {
    while let more @ [_, ..] = &ledger.journal(journal.len() as u64).await.unwrap()[..] {
        journal.extend_from_slice(more);
    }
    let balances = BTreeMap::from_iter(ledger.balances().await.unwrap());
    assert_eq!(balances.values().sum::<u64>(), ACCOUNTS * OPENING);
    let mut expected = BTreeMap::from_iter((0..ACCOUNTS).map(|it| (it.to_string(), OPENING)));
    let mut memos = HashSet::new();
    for entry in journal.iter() {
        assert!(memos.insert(&entry.memo), "{entry:?} happened twice");
        *expected.get_mut(&entry.payer).unwrap() -= entry.amount;
        *expected.get_mut(&entry.payee).unwrap() += entry.amount;
    }
    assert_eq!(balances, expected);
    for entry in books.borrow().acknowledged.values() {
        assert_eq!(journal.get(entry.number as usize - 1), Some(entry), "a transfer was lost");
    }
}

impl Books {
    fn next_transfer(&mut self) -> Entry {
        let memo = format!("transfer-{}", self.acknowledged.len() + self.unanswered.len());
        let [payer, payee] = [(); 2].map(|()| self.random(ACCOUNTS).to_string());
        let entry =
            Entry { number: 0, payer, payee, amount: 1 + self.random(9), memo: memo.clone() };
        self.unanswered.insert(memo, entry.clone());
        entry
    }

    fn random(&mut self, below: u64) -> u64 {
        self.seed = self.seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (self.seed >> 33) % below
    }
}

/// The kernel refuses the host's writes past a size, as it does on a disk or a quota that is full.
#[tokio::test]
async fn a_full_disk_fails_the_call_and_the_host_recovers_when_there_is_room() {
    let address = Port::reserve();
    let shell = Shell::new().with("FARCALL_HOST", address.address());
    if !has_tool("prlimit") {
        return;
    }
    let script = r#"trap '' XFSZ; exec "$0" serve --listen "$1""#;
    let mut host = Process::spawn(shell.command("sh").args([
        "-c",
        script,
        &Shell::farcall(),
        &address.address(),
    ]));
    host.hear().await;
    let policy = shell.write("policy.toml", POLICY);
    shell.run(&["bind", "kv", &guests::path("keyvalue"), "--policy", &policy]).await.succeeds();
    let run =
        async |steps: &str| shell.call("kv", &[&format!(r#"run(second, "", [{steps}])"#)]).await;
    let pid = format!("--pid={}", host.pid());
    let allow = async |bytes: &str| {
        let status = shell.command("prlimit").args([&pid, &format!("--fsize={bytes}:")]).status();
        assert!(status.await.unwrap().success());
    };
    run(r#"increment(("n", 1))"#).await.prints(&[r#"ok(["1"])"#]);

    allow("1000000").await;
    let write = r#"increment(("n", 1)), fill(("large", 3000000))"#;
    run(write).await.fails("storage").says("could not write to the database").says("its disk");
    // The instance that made the lost write has gone, with whatever it remembered of it.
    run(r#"calls, keys, get("n")"#).await.prints(&[r#"ok(["1", "n", "1"])"#]);

    allow("unlimited").await;
    run(write).await.prints(&[r#"ok(["2"])"#]);
    run("keys").await.prints(&[r#"ok(["large", "n"])"#]);
}
