//! The benchmark behind `cargo xtask bench`. `docs/performance.md` gives its method.

mod affinity;
mod candidates;
mod chart;
mod comparison;
mod etcd;
mod floor;
mod guests;
mod host;
mod load;
mod page;
mod peer;
mod process;
mod programs;
mod report;
mod sections;
mod selection;
mod timing;

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    path::PathBuf,
    process::ExitCode,
    time::{Duration, Instant},
};

use clap::{Parser, builder::PossibleValuesParser};

use self::{
    load::Result,
    report::Report,
    sections::{ON_REQUEST, SECTIONS, Section},
    selection::Selection,
    timing::Scale,
};

/// A section that takes longer has hung.
const SECTION_TIME: Duration = Duration::from_secs(600);

/// Measures farcall beside other systems, and against its targets.
///
/// The exit code is 1 if something could not be measured. A missed target is a result.
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Arguments {
    /// The sections to run. With none, all run but wasm-peers.
    #[arg(value_parser = PossibleValuesParser::new(SECTIONS.iter().map(|(name, _)| name)))]
    sections: Vec<String>,
    /// Run wasm-peers too. The first time, its peers take many minutes to build.
    #[arg(long, conflicts_with = "sections")]
    all: bool,
    /// Use small sizes and short rounds. This shows that it works, and its figures mean little.
    #[arg(long)]
    quick: bool,
    /// Write the figures of the section `calls` to FILE.
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Replace the figures and the chart in the docs with this run's.
    #[arg(long, conflicts_with_all = ["quick", "sections"])]
    docs: bool,
    #[command(flatten)]
    selection: Selection,
}

fn main() -> ExitCode {
    let words = Vec::from_iter(std::env::args().skip(1));
    let outcome = match &Vec::from_iter(words.iter().map(String::as_str))[..] {
        [programs::ARGUMENT, arguments @ ..] => programs::run(arguments),
        _ => run(Box::leak(Box::new(Arguments::parse()))),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(arguments: &'static Arguments) -> Result {
    // The servers inherit this limit.
    rlimit::increase_nofile_limit(1 << 16)?;
    let scale = if arguments.quick { Scale::quick } else { Scale::full }(&arguments.selection);
    let wanted = &arguments.sections;
    if let Some(file) = &arguments.json {
        if !wanted.is_empty() && !wanted.iter().any(|it| it == "calls") {
            return Err("--json writes the figures of `calls`; name that section too".into());
        }
        // Writing now reveals a wrong path before the run.
        page::write(file, "[]")?;
    }
    let mut report = Report::default();
    for &(name, section) in SECTIONS {
        let by_default = wanted.is_empty() && name != ON_REQUEST;
        if arguments.all || by_default || wanted.iter().any(|it| it == name) {
            let started = Instant::now();
            report.begin(name);
            if let Err(error) = run_section(section, scale, &mut report) {
                report.fail(&format!("the section `{name}`"), &error.to_string());
            }
            eprintln!("({name} took {:.0} s)\n", started.elapsed().as_secs_f64());
        }
    }
    println!("### targets\n\n{}", report.targets());

    let json = arguments.json.as_ref().map(|file| page::write(file, &report.comparison.json()));
    let docs = arguments.docs.then(|| page::rewrite(&report));
    json.into_iter().chain(docs).collect::<Result>()?;
    report.outcome()
}

/// Runs a section on its own runtime, whose end stops leftover tasks. The runtime has one thread,
/// which leaves the other cores to the server.
fn run_section(section: Section, scale: Scale, report: &mut Report) -> Result {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let bounded = async { tokio::time::timeout(SECTION_TIME, section(scale, report)).await? };
    let outcome = catch_unwind(AssertUnwindSafe(|| runtime.block_on(bounded)));
    runtime.shutdown_timeout(Duration::from_secs(1));
    outcome.unwrap_or_else(|_| Err("it panicked".into()))
}
