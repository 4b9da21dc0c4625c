//! A cluster with its state in PostgreSQL, on the same machine: durable calls beside a lone host's, what a
//! read asks of the database, backups and exports of two sizes, and a failover.

#[allow(dead_code, unreachable_pub, reason = "the tests use the rest")]
#[path = "../../../tests/src/postgres.rs"]
mod server;

use std::{
    net::TcpListener,
    process::Stdio,
    time::{Duration, Instant},
};

use farcall_runtime::{Descriptor, Mode, Policy};
use futures_util::future::try_join_all;

use self::server::Postgres;
use super::cluster::owner_of;
use crate::{
    Result,
    etcd::Etcd,
    guests::guest,
    host::{Host, PLAIN},
    load::check,
    process::Process,
    report::{Report, count, figure, table},
    timing::{Scale, Spread, for_each},
};

farcall_client::bindgen!("../examples/carts/wit");

mod bulk {
    farcall_client::bindgen!({ inline: "package bench:bulk; world bulk { export incr: func() -> u64; export count: func() -> u64; }" });
}

const CALLERS: u32 = 64;
const KEYS: u32 = 2000;
const STORED_KEYS: [u32; 2] = [100_000, 1_000_000];

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
    let (etcd, postgres) = (Etcd::start()?, Postgres::start(port)?);
    let join = || {
        Host::with(&["--listen", PLAIN, "--cluster", &etcd.url(), "--state", &postgres.url()], "")
    };
    let mut hosts = vec![join()?, join()?, join()?];
    compare_calls(scale, report, &hosts[0]).await?;
    read_again(report, &hosts[0], &postgres).await?;

    hosts[0]
        .bind::<Cart>("one", guest("carts")?.policy(Policy::parse("allow.state = true")?))
        .await?
        .add("tea", 1)
        .await??;
    let owner = owner_of(&hosts, "one").await?;
    hosts.swap(0, owner);
    let (cart, killed): (Cart, _) = (hosts[1].client.lookup("one").await?, Instant::now());
    hosts[0].process.kill();
    while cart.add("tea", 1).idempotency_key("k").await != Ok(Ok(2)) {
        check(killed.elapsed() < Duration::from_secs(60))?;
    }
    let what = "PostgreSQL: from SIGKILL of an owner to its service's next write";
    report.under(what, killed.elapsed().as_secs_f64(), 10.0, "s");
    compare_sizes(scale, report, &hosts[1], &postgres)
}

async fn compare_calls(scale: Scale, report: &mut Report, host: &Host) -> Result {
    let (lone, keys) = (Host::start()?, scale.of(KEYS).max(CALLERS));
    let descriptor =
        guest("carts")?.mode(Mode::PerKey).policy(Policy::parse("allow.state = true")?);
    let stubs: [Cart; 2] =
        [lone.bind("carts", descriptor.clone()).await?, host.bind("carts", descriptor).await?];
    let cart = |carts: &Cart, key: u32| carts.key(format!("shopper-{key:08}"));
    // The first round starts the instances, and the second teaches the stub their owners.
    for carts in stubs.iter().cycle().take(4) {
        for_each(keys, |key| cart(carts, key).add("tea", 1).into_future()).await?;
    }
    let mut rates: [Spread; 2] = Default::default();
    for _ in scale.rounds() {
        for (carts, rates) in stubs.iter().zip(&mut rates) {
            let started = Instant::now();
            let caller = async |first: u32| {
                let mut calls = 0;
                while calls == 0 || started.elapsed() < scale.time * 4 {
                    cart(carts, (first + calls * CALLERS) % keys).add("tea", 1).await??;
                    calls += 1;
                }
                Result::Ok(f64::from(calls))
            };
            let calls: f64 = try_join_all((0..CALLERS).map(caller)).await?.iter().sum();
            rates.push(calls / started.elapsed().as_secs_f64());
        }
    }
    let [alone, together] = rates;
    report.say(format!(
        "{CALLERS} callers on {} keys make {alone} durable calls a second at a lone host, and {together} at three hosts.",
        count(keys)
    ));
    let what =
        format!("PostgreSQL: {CALLERS} callers' durable calls a second, against a lone host's");
    report.at_least(&what, together.median() / alone.median(), 0.5, "×");
    Ok(())
}

/// The table is locked meanwhile, so a read that asked the database would wait.
async fn read_again(report: &mut Report, host: &Host, postgres: &Postgres) -> Result {
    let code = Descriptor::from_bytes(include_str!("../../../tests/guests/bulk-state.wat"));
    let descriptor = code.mode(Mode::PerCall).policy(Policy::parse("allow.state = true")?);
    let bulk: bulk::Bulk = host.bind("bulk", descriptor).await?;
    bulk.incr().await?;
    let (mut lock, mut waited) = (Process::start(postgres.psql().arg("--quiet"))?, 0);
    lock.ask("BEGIN; LOCK farcall_default.rows; SELECT 1;")?;
    for _ in 0..20 {
        waited += usize::from(bulk.count().timeout(Duration::from_millis(200)).await != Ok(1));
    }
    report.none(
        "PostgreSQL: reads of a value that its owner has seen, which ask the database",
        waited,
    );
    Ok(())
}

/// Copies one key's rows under further keys, in the database, since a million calls would take minutes.
fn compare_sizes(scale: Scale, report: &mut Report, host: &Host, postgres: &Postgres) -> Result {
    let (mut rows, mut times, mut stored) = (Vec::new(), Vec::new(), 0);
    for keys in STORED_KEYS.map(|keys| scale.of(keys)) {
        postgres.sql(&format!(
            "INSERT INTO farcall_default.rows
             SELECT overlay(head PLACING convert_to('x' || lpad(n::text, 7, '0'), 'UTF8') FROM position('00000001' IN head)), hash, tail, value, revision
             FROM generate_series({stored}, {keys} - 1) AS n,
                 (SELECT * FROM farcall_default.rows WHERE position('shopper-00000001' IN head) > 0) AS first"
        ))?;
        postgres.sql("CHECKPOINT")?;
        stored = keys;
        let folder = tempfile::tempdir()?;
        let time = |args: &[&str]| {
            let started = Instant::now();
            check(host.command()?.args(args).stdout(Stdio::null()).status()?.success())?;
            Result::Ok(started.elapsed().as_secs_f64())
        };
        let took = [
            time(&["backup", &folder.path().to_string_lossy()])?,
            time(&["state", "export", "carts"])?,
        ];
        rows.push(vec![count(keys), figure(took[0]), figure(took[1])]);
        times.push(took);
    }
    report.say(table(&["keys", "backup, s", "export, s"], rows));
    let size = format!("SELECT pg_total_relation_size('farcall_default.rows') / {stored}");
    let size = postgres.sql(&size)?;
    report.say(format!("A key with one small value takes {} bytes, with its index.", size.trim()));
    for (at, what) in ["backup", "export"].into_iter().enumerate() {
        let what = format!("PostgreSQL: time of the {what} of ten times the keys");
        report.under(&what, times[1][at] / times[0][at], 15.0, "×");
    }
    Ok(())
}
