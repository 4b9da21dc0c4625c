//! A quiet tenant beside each of several hostile ones, on a new host each time.

mod tenants;

use std::time::Duration;

use farcall_client::{Client, GrantOptions};
use farcall_runtime::{Mode, Operator};
use tokio::time::{Instant, sleep};

use self::tenants::{Hostile, Noisy, TENANTS, call_by_http, zeros};
use crate::{
    Result,
    guests::{Echo, add, guest},
    host::{Host, PLAIN},
    load::percentile,
    report::{Report, count, figure, table},
    timing::Scale,
};

/// A call of the quiet tenant that takes longer has failed.
const PATIENCE: Duration = Duration::from_secs(20);

/// What the quiet tenant has seen.
#[derive(Default)]
struct Seen {
    millis: Vec<f64>,
    failures: Vec<String>,
}

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let mut rows = Vec::new();
    for tenant in TENANTS {
        let what = format!("a tenant beside one that {}", tenant.does);
        let (seen, got) = match beside(tenant, scale).await {
            Ok(outcome) => outcome,
            Err(error) => {
                report.fail(&what, &error.to_string());
                continue;
            }
        };
        let p99 = if seen.millis.is_empty() { f64::NAN } else { percentile(&seen.millis, 0.99) };
        let (calls, failed) = (seen.millis.len() + seen.failures.len(), seen.failures.len());
        seen.failures.first().inspect(|why| eprintln!("{what}: {why}"));
        report.none(&format!("{what}: failed calls"), failed);
        report.under(&format!("{what}: p99"), p99, 5.0, " ms");
        let [calls, failed] = [calls, failed].map(|it| count(it as f64));
        rows.push(vec![tenant.does.to_owned(), got, calls, failed, figure(p99)]);
    }
    report.say(table(&["the hostile tenant", "it gets", "quiet calls", "failed", "p99 ms"], rows));
    Ok(())
}

async fn beside(tenant: &Hostile, scale: Scale) -> Result<(Seen, String)> {
    let config = format!("[group.quiet]\n[group.noisy]\n{}", tenant.config);
    let host = Host::limited(&["--listen", PLAIN, "--http", PLAIN], &config, tenant.max_files)?;
    let http = host.process.address()?.trim_start_matches("http://").to_owned();
    let echo = guest("echo")?.group("quiet");
    let awake: Echo = host.bind("quiet/awake", echo.clone()).await?;
    let fresh: Echo = host.bind("quiet/fresh", echo.mode(Mode::PerCall)).await?;
    let grant = host.client.grant("quiet/awake", GrantOptions::default()).await?;
    add(&awake).await.and(add(&fresh).await)?;

    // The hostile tenant has a thread of its own, so that its work does not delay the quiet one's client.
    let (options, act, address) = (host.client.options().clone(), tenant.act, http.clone());
    let acting = tokio::task::spawn_blocking(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(async {
            let (client, unread) = (Client::new(options), Vec::new());
            let mut noisy = Noisy { client, http: address, scale, unread };
            let got = act(&mut noisy).await?;
            Result::Ok((got, noisy.unread))
        })
    });
    let (mut seen, mut end) = (Seen::default(), None);
    while end.is_none_or(|end| Instant::now() < end) {
        seen.time(add(&awake)).await;
        seen.time(add(&fresh)).await;
        // The grant is looked up each time, so that the host loads it again.
        seen.time(async { add(&host.client.lookup(&grant).await?).await }).await;
        end = end.or(acting.is_finished().then(|| Instant::now() + scale.time * 5));
    }
    let (got, _unread) = acting.await??;

    // While the hostile tenant holds all that it got, the quiet one binds new code, and has a large result.
    let last = async {
        Operator::new(&host.client).bind("quiet/zeros", zeros().group("quiet")).await?;
        match call_by_http(&http, "quiet/zeros", scale)? {
            (200, _) => Result::Ok(()),
            (status, _) => Err(format!("a large result got the status {status}").into()),
        }
    };
    seen.failures.extend(last.await.err().map(|why| why.to_string()));
    Ok((seen, got))
}

impl Seen {
    async fn time(&mut self, call: impl Future<Output = Result<Duration>>) {
        sleep(Duration::from_millis(1)).await;
        let started = Instant::now();
        match tokio::time::timeout(PATIENCE, call).await.unwrap_or_else(|late| Err(late.into())) {
            Ok(_) => self.millis.push(started.elapsed().as_secs_f64() * 1e3),
            Err(error) => self.failures.push(error.to_string()),
        }
    }
}
