//! Three hosts on one etcd: what a call costs beside a lone host's, what each kind of work asks of
//! etcd, and how long a failover takes.

use std::time::{Duration, Instant};

use farcall_client::{
    Client,
    hosting::{
        admin::{self, Admin},
        prelude::*,
    },
};
use farcall_runtime::{Mode, Operator, Policy};

use crate::{
    Result,
    etcd::Etcd,
    guests::{Echo, add, guest},
    host::{Host, PLAIN},
    load::check,
    report::{Report, count, figure, table},
    timing::{Scale, Spread, for_each},
};

farcall_client::bindgen!("../examples/carts/wit");

/// With this many keys, nearly every shard has one.
const KEYS: u32 = 4096;
/// Lets the hosts finish what an event has set off, so that it is counted with that event.
const SETTLING_TIME: Duration = Duration::from_millis(1500);

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let etcd = Etcd::start()?;
    let join = || Host::with(&["--listen", PLAIN, "--cluster", &etcd.url()], "");
    let mut hosts = vec![join()?, join()?, join()?];
    hosts[0].echo().await?;
    let owner = owner_of(&hosts, "echo").await?;
    hosts.swap(0, owner);

    let mut options = hosts[1].client.options().clone();
    // This client ignores hints of the owner, so its calls are forwarded.
    options.dial_third_parties = false;
    let forwarded: Echo = Client::new(options).lookup("echo").await?;
    compare_calls(scale, report, [hosts[0].client.lookup("echo").await?, forwarded.clone()])
        .await?;

    let mut rows = count_operations(scale, report, &etcd, &hosts[1], &forwarded).await?;
    let mut took = Duration::ZERO;
    let failover = async {
        let killed = Instant::now();
        hosts[0].process.kill();
        // A call that was sent as its owner died has an unknown outcome.
        while add(&forwarded).await.is_err() {
            check(killed.elapsed() < Duration::from_secs(60))?;
        }
        took = killed.elapsed();
        Ok(())
    };
    rows.push(counted(&etcd, "a failover, up to one service's first answer", 1, failover).await?);
    report.say(table(&["work", "etcd reads", "etcd writes"], rows));
    report.under(
        "cluster: from SIGKILL of an owner to its service's next answer",
        took.as_secs_f64(),
        10.0,
        "s",
    );
    Ok(())
}

async fn compare_calls(
    scale: Scale,
    report: &mut Report,
    [direct, forwarded]: [Echo; 2],
) -> Result {
    let lone = Host::start()?;
    let (stubs, mut times) = ([lone.echo().await?, direct, forwarded], <[Spread; 3]>::default());
    for _ in scale.rounds() {
        for (echo, times) in stubs.iter().zip(&mut times) {
            times.push(scale.alone(|| add(echo)).await?.p50_us);
        }
    }
    let [lone, direct, forwarded] = times;
    report.say(format!("`add` takes {lone} µs at a lone host, {direct} µs at its owner, and {forwarded} µs through another host."));
    report.under(
        "cluster: a call straight to its owner, against a lone host's",
        direct.median() / lone.median(),
        1.1,
        "×",
    );
    report.under(
        "cluster: a forwarded call, against a lone host's",
        forwarded.median() / lone.median(),
        2.5,
        "×",
    );
    Ok(())
}

async fn count_operations(
    scale: Scale,
    report: &mut Report,
    etcd: &Etcd,
    host: &Host,
    echo: &Echo,
) -> Result<Vec<Vec<String>>> {
    let descriptor =
        guest("carts")?.mode(Mode::PerKey).policy(Policy::parse("allow.state = true")?);
    let (carts, keys): (Cart, _) = (host.bind("carts", descriptor).await?, scale.of(KEYS));
    let cart = |key: u32| carts.key(format!("shopper-{key:08}"));
    let add_to_each =
        async || for_each(keys, |key| cart(key).add("tea", 1).into_future()).await.map(drop);
    let read_each = async || for_each(keys, |key| cart(key).items().into_future()).await.map(drop);
    let with_keys = async {
        for_each(keys, |key| cart(key).add("tea", 1).idempotency_key("k").into_future())
            .await
            .map(drop)
    };
    let stateless = async { for_each(keys, |_| echo.add(1, 2).into_future()).await.map(drop) };
    tokio::time::sleep(SETTLING_TIME).await;

    let mut rows = vec![counted(etcd, "a call that touches no state", keys, stateless).await?];
    let before = etcd.bytes()?;
    rows.push(
        counted(
            etcd,
            "a new key's first `add`, with its share of claiming shards",
            keys,
            add_to_each(),
        )
        .await?,
    );
    let (each, mut took) = ((etcd.bytes()? - before) / f64::from(keys), Duration::ZERO);
    let timed = async {
        let started = Instant::now();
        add_to_each().await.map(|()| took = started.elapsed())
    };
    rows.push(counted(etcd, "`add`: one value read and written", keys, timed).await?);
    rows.push(counted(etcd, "`add` with an idempotency key", keys, with_keys).await?);
    rows.push(counted(etcd, "`items`: one value read", keys, read_each()).await?);
    Operator::new(&host.client).deactivate("carts", false).await?;
    rows.push(counted(etcd, "`items` that activates its key", keys, read_each()).await?);
    report.say(format!(
        "{} carts took {} bytes of etcd each, and {} durable calls a second.",
        count(keys),
        figure(each),
        figure(f64::from(keys) / took.as_secs_f64())
    ));
    Ok(rows)
}

/// A row of the table, for `work` that does something `times` times.
async fn counted(
    etcd: &Etcd,
    what: &str,
    times: u32,
    work: impl Future<Output = Result>,
) -> Result<Vec<String>> {
    let before = etcd.operations()?;
    work.await?;
    tokio::time::sleep(SETTLING_TIME).await;
    let each = etcd
        .operations()?
        .into_iter()
        .zip(before)
        .map(|(now, then)| (now - then) / f64::from(times));
    Ok([what.to_owned()].into_iter().chain(each.map(|each| format!("{each:.2}"))).collect())
}

pub(super) async fn owner_of(hosts: &[Host], name: &str) -> Result<usize> {
    tokio::time::sleep(SETTLING_TIME).await;
    let registry = hosts[0].client.registry(None)?;
    let details =
        registry.with_token(registry.well_known::<Admin>(admin::ID)?.details(name)).await?;
    let is_owner = |host: &Host| {
        host.client.default_host().ok().map(|it| it.to_string()) == details.service.placement
    };
    Ok(hosts.iter().position(is_owner).ok_or("the service has no owner")?)
}
