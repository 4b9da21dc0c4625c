//! `add` on one Extism plug-in in this process, with raw bytes for its input and output.

use std::time::Instant;

use extism::PluginBuilder;

use crate::load::{Log, Result, Sample, Work, answer_rounds, check, terms};

pub fn call() -> Result {
    // The cache would be written to the user's home folder.
    let mut plugin =
        PluginBuilder::new(include_str!("../add.wat")).with_cache_disabled().build()?;
    answer_rounds(|round| {
        if round.work != Work::Add || round.callers > 1 || round.paced {
            return Err("Extism is measured with `add` from one caller".into());
        }
        let mut log = Log::new(round.time);
        loop {
            let (a, b, expected) = terms();
            let input = [a.to_le_bytes(), b.to_le_bytes()];
            let started = Instant::now();
            let sum: i32 = plugin.call("add", input.as_flattened())?;
            let took = started.elapsed();
            check(sum == expected)?;
            if !log.record(took) {
                return Ok(Sample::of(&[log]));
            }
        }
    })
}
