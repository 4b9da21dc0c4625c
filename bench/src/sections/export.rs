//! `farcall state export` of many small keys, against `farcall state list`.

use std::time::Instant;

use farcall_runtime::{Mode, Operator, Policy};
use serde_json::json;

use crate::{
    Result,
    guests::guest,
    host::Host,
    load::check,
    report::{Report, count},
    timing::{Scale, Spread},
};

const KEYS: u32 = 100_000;

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let (host, keys) = (Host::start()?, scale.of(KEYS));
    let service = guest("echo")?.mode(Mode::PerKey).policy(Policy::parse("allow.state = true")?);
    Operator::new(&host.client).bind("kept", service).await?;
    let line =
        |key| format!("{}\n", json!({ "key": format!("key-{key}"), "name": "n", "value": key }));
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, (0..keys).map(line).collect::<String>())?;
    state(&host, &["import", "kept", &file.path().to_string_lossy()])?;

    let mut times: [Spread; 2] = Default::default();
    for _ in scale.rounds() {
        for (command, times) in ["list", "export"].into_iter().zip(&mut times) {
            let started = Instant::now();
            let printed = state(&host, &[command, "kept"])?;
            times.push(started.elapsed().as_secs_f64() * 1e3);
            check(printed.lines().count() == keys as usize)?;
        }
    }
    let ([list, export], keys) = (times, count(keys));
    report.say(format!(
        "Of {keys} keys, `state list` takes {list} ms, and `state export` {export} ms."
    ));
    let what = format!("`state export` of {keys} keys: time against `state list`");
    report.under(&what, export.median() / list.median(), 5.0, "×");
    Ok(())
}

fn state(host: &Host, args: &[&str]) -> Result<String> {
    let output = host.command()?.arg("state").args(args).output()?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    Ok(String::from_utf8(output.stdout)?)
}
