//! Time and memory at one size of work and at ten times that, each on a new host.

use super::connections::connect;
use crate::{
    Result,
    guests::{guest, orders},
    host::Host,
    load::{pattern, timed},
    report::{MIB, Report, count, table},
    timing::{Scale, Spread, time_checked},
};

/// Linear growth is 10×, and quadratic 100×. The larger work fits the CPU's caches less well.
const BOUND: f64 = 15.0;
/// Less growth than this is the allocator's noise, and counts as this much.
const MIN_MIB: f64 = 1.0;

#[derive(Clone, Copy)]
enum Kind {
    Message,
    List,
    Bindings,
    Connections,
}

const WORK: [(Kind, &str, u32); 4] = [
    (Kind::Message, "bytes in a message", 2 << 20),
    (Kind::List, "orders in a list", 10_000),
    (Kind::Bindings, "bindings", 200),
    (Kind::Connections, "connections", 500),
];

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let mut rows = Vec::new();
    for (kind, name, size) in WORK {
        let sizes = [1, 10].map(|times| times * scale.of(size));
        let mut costs: [[Spread; 2]; 2] = Default::default();
        for _ in scale.few_rounds() {
            for (size, [time, memory]) in sizes.into_iter().zip(&mut costs) {
                let (bytes, millis) = kind.cost(scale, size).await?;
                time.push(millis);
                memory.push(bytes / MIB);
            }
        }
        for (size, [time, memory]) in sizes.into_iter().zip(&costs) {
            rows.push(vec![
                format!("{} {name}", count(size)),
                time.to_string(),
                memory.to_string(),
            ]);
        }
        let [small, large] =
            costs.map(|[time, memory]| [time.median(), memory.median().max(MIN_MIB)]);
        for (at, what) in ["time", "the host's growth"].into_iter().enumerate() {
            report.under(&format!("10× the {name}: {what}"), large[at] / small[at], BOUND, "×");
        }
    }
    report.say(table(&["work", "ms", "the host's growth, MiB"], rows));
    Ok(())
}

impl Kind {
    /// The host's growth in bytes, and the time in milliseconds.
    async fn cost(self, scale: Scale, size: u32) -> Result<(f64, f64)> {
        let host = Host::start()?;
        let (echo, code) = (host.echo().await?, host.upload(guest("echo")?).await?);
        let work = async {
            match self {
                Self::Message => {
                    let data = pattern(size as usize);
                    Ok(scale.alone(|| time_checked(|| echo.bytes(&data), &data)).await?.p50_us
                        / 1e3)
                }
                Self::List => {
                    let list = orders(size);
                    Ok(scale.alone(|| time_checked(|| echo.orders(&list), &list)).await?.p50_us
                        / 1e3)
                }
                Self::Bindings => once(host.bind_many(size, &code)).await,
                Self::Connections => once(connect(&host, size)).await,
            }
        };
        host.process.growth(work).await
    }
}

async fn once<T>(work: impl Future<Output = Result<T>>) -> Result<f64> {
    let (took, outcome) = timed(|| work).await;
    outcome.map(|_| took.as_secs_f64() * 1e3)
}
