//! Writes a run's figures into the docs, between two marks. The text around them is left alone.

use std::{fs, path::Path, process::Command};

use crate::{
    Result, chart,
    process::{field, size_field},
    report::{MIB, Report, figure},
    timing::Spread,
};

const START: &str = "<!-- figures: written by the benchmark -->";
const END: &str = "<!-- end of figures -->";

pub fn rewrite(report: &Report) -> Result {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let comparison = &report.comparison;
    let arguments = Vec::from_iter(std::env::args().skip(1)).join(" ");
    let mut figures = format!("From `cargo xtask bench {arguments}`, on {}.\n\n", hardware());
    if !comparison.systems().is_empty() {
        write(&root.join("docs/performance.svg"), &chart::svg(comparison))?;
        figures += "![The next table as bars](performance.svg)\n\n";
        figures += &(comparison.summary(Spread::to_string) + "\n");
        figures += "The processor time of each call, at both ends together:\n\n";
        figures += &(comparison.cpu_summary() + "\n");

        // The README repeats the headline, if it has the marks.
        let (readme, headline) =
            (root.join("README.md"), comparison.summary(|it| figure(it.median())));
        if let Some(text) = between_marks(&fs::read_to_string(&readme)?, &headline) {
            write(&readme, &text)?;
        }
    }
    figures += &format!("### targets\n\n{}\n{}", report.targets(), report.details);
    let page = root.join("docs/performance.md");
    let text = between_marks(&fs::read_to_string(&page)?, &figures);
    write(&page, &text.ok_or_else(|| format!("docs/performance.md needs {START} and then {END}"))?)
}

pub fn write(file: &Path, text: &str) -> Result {
    Ok(fs::write(file, text).map_err(|why| format!("cannot write {}: {why}", file.display()))?)
}

fn between_marks(page: &str, figures: &str) -> Option<String> {
    let (before, rest) = page.split_once(START)?;
    let (_, after) = rest.split_once(END)?;
    Some(format!("{before}{START}\n\n{}\n\n{END}{after}", figures.trim_end()))
}

/// What can be found out of the machine and the compilers.
fn hardware() -> String {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let processor = field("/proc/cpuinfo", "model name");
    let processor = processor.unwrap_or_else(|_| std::env::consts::ARCH.to_owned());
    let memory = size_field("/proc/meminfo", "MemTotal").ok();
    let facts = [
        Some(format!("{cores} cores of {processor}")),
        memory.map(|bytes| format!("{:.0} GiB of memory", bytes / MIB / 1024.0)),
        two_words("uname", "-sr"),
        two_words("rustc", "--version"),
        two_words("java", "--version"),
    ];
    Vec::from_iter(facts.into_iter().flatten()).join(", ")
}

fn two_words(program: &str, flag: &str) -> Option<String> {
    let output = String::from_utf8(Command::new(program).arg(flag).output().ok()?.stdout).ok()?;
    let mut words = output.split_whitespace();
    Some(format!("{} {}", words.next()?, words.next()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_between_the_marks_changes() {
        let page = format!("before\n{START}old{END}\nafter");
        let expected = format!("before\n{START}\n\nnew\n\n{END}\nafter");
        assert_eq!(between_marks(&page, "new\n"), Some(expected));
        assert_eq!(between_marks(&format!("{END}{START}"), "new"), None);
        assert!(between_marks(include_str!("../../docs/performance.md"), "new").is_some());
    }
}
