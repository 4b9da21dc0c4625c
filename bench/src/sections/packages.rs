//! The packages for Python and Node, against Extism's Python package and `fetch`.

use std::{path::Path, process::Command};

use crate::{
    Result,
    guests::guest_file,
    process::{Process, env_path},
    report::Report,
    timing::{Scale, Spread},
};

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let (installed, cache) = (env_path("FARCALL_PACKAGES")?, tempfile::tempdir()?);
    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("packages");
    // Node finds a package only from a file beside it.
    std::fs::copy(sources.join("measure.mjs"), installed.join("measure.mjs"))?;
    let start = |program: &str, script: &Path| {
        let mut command = Command::new(program);
        command.env("PYTHONPATH", installed.join("python")).env("FARCALL_CACHE", cache.path());
        Process::start(command.arg(script).arg(guest_file("echo")?))
    };
    let works = ["add", "extism-echo", "orders", "extism-orders", "start"];
    let [add, echo, orders, json, first] =
        measure(scale, start("python3", &sources.join("measure.py"))?, works)?;
    report.say(format!(
        "From Python, `add` takes {add} µs, and Extism's 8-byte echo {echo}. 100 orders take {orders} µs, \
         and {json} through Extism as JSON."
    ));
    report.under(
        "Python's `add`: time against Extism's echo",
        add.median() / echo.median(),
        1.0,
        "×",
    );
    report.under(
        "Python's 100 `orders`: time against Extism with JSON",
        orders.median() / json.median(),
        1.0,
        "×",
    );
    report.under(
        "Python's `Host()` to the first answer of cached code",
        first.median() / 1e3,
        100.0,
        " ms",
    );

    let [add, fetch] =
        measure(scale, start("node", &installed.join("measure.mjs"))?, ["add", "fetch"])?;
    report.say(format!("From Node, `add` takes {add} µs, and {fetch} µs by `fetch`."));
    report.at_least("Node's `add`: speed against `fetch`", fetch.median() / add.median(), 5.0, "×");
    Ok(())
}

fn measure<const N: usize>(
    scale: Scale,
    mut program: Process,
    works: [&str; N],
) -> Result<[Spread; N]> {
    let mut spreads = works.map(|_| Spread::default());
    for _ in scale.rounds() {
        for (work, spread) in works.iter().zip(&mut spreads) {
            spread.push(program.ask(&format!("{work} {}", scale.time.as_secs_f64()))?.parse()?);
        }
    }
    Ok(spreads)
}
