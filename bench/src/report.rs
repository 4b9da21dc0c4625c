//! What a run found, as Markdown: each section's figures, and how it did against each target.

use crate::{Result, comparison::Comparison};

pub const MIB: f64 = (1 << 20) as f64;

#[derive(Default)]
pub struct Report {
    pub comparison: Comparison,
    /// All that the sections have said.
    pub details: String,
    targets: Vec<Vec<String>>,
    failures: usize,
}

impl Report {
    pub fn begin(&mut self, section: &str) {
        self.say(format!("### {section}"));
    }

    /// Adds a paragraph or a table, and shows it at once.
    pub fn say(&mut self, text: impl AsRef<str>) {
        let paragraph = format!("{}\n\n", text.as_ref().trim_end());
        print!("{paragraph}");
        self.details += &paragraph;
    }

    pub fn under(&mut self, what: &str, measured: f64, bound: f64, unit: &str) {
        self.add_target(what, measured, ("under", bound), unit, measured < bound);
    }

    pub fn at_least(&mut self, what: &str, measured: f64, bound: f64, unit: &str) {
        self.add_target(what, measured, ("at least", bound), unit, measured >= bound);
    }

    /// Adds the target that something never happens.
    pub fn none(&mut self, what: &str, times: usize) {
        let verdict = if times == 0 { "met" } else { "**missed**" };
        self.targets.push([what, &times.to_string(), "0", verdict].map(String::from).into());
    }

    /// `measured` is NaN if it rests on something that failed.
    fn add_target(
        &mut self,
        what: &str,
        measured: f64,
        target: (&str, f64),
        unit: &str,
        met: bool,
    ) {
        let (relation, bound) = target;
        let shown = format!("{}{unit}", figure(measured));
        let gap = (measured / bound - 1.0).abs();
        let (shown, verdict) = match met {
            true => (shown, "met".to_owned()),
            false if measured.is_nan() => (String::new(), "not measured".to_owned()),
            false => (shown, format!("**missed** by {}%", figure(gap * 100.0))),
        };
        let target = format!("{relation} {}{unit}", (bound * 100.0).round() / 100.0);
        self.targets.push(vec![what.to_owned(), shown, target, verdict]);
    }

    pub fn fail(&mut self, what: &str, why: &str) {
        self.failures += 1;
        eprintln!("error: {what} failed: {why}\n");
        self.targets.push([what, "", "", "**failed**"].map(String::from).into());
    }

    pub fn targets(&self) -> String {
        table(&["what", "measured", "target", "result"], self.targets.clone())
    }

    pub fn outcome(&self) -> Result {
        match self.failures {
            0 => Ok(()),
            count => {
                Err(format!("{count} of the measurements failed; the causes are above").into())
            }
        }
    }
}

pub fn table(heads: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let head = format!("| {} |\n|{}\n", heads.join(" | "), "---|".repeat(heads.len()));
    rows.into_iter().fold(head, |text, row| format!("{text}| {} |\n", row.join(" | ")))
}

/// Three digits, or all of the whole part.
pub fn figure(value: f64) -> String {
    match value.abs() {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => count(value),
    }
}

/// A whole number, with commas.
pub fn count(value: impl Into<f64>) -> String {
    let mut text = format!("{:.0}", value.into());
    let first = usize::from(text.starts_with('-')) + 1;
    for at in (first..text.len().saturating_sub(2)).rev().step_by(3) {
        text.insert(at, ',');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_rounded_and_grouped() {
        let shown = [0.126, 24.44, 999.4, 1000.0, -123_456.0, 1_234_567.0].map(figure);
        assert_eq!(shown, ["0.13", "24.4", "999", "1,000", "-123,456", "1,234,567"]);
    }

    #[test]
    fn a_target_is_met_only_by_a_figure_on_its_right_side() {
        let mut report = Report::default();
        report.under("a", 1.0, 2.0, "×");
        report.under("b", 3.0, 2.0, "×");
        report.at_least("c", 3.0, 3.0, "×");
        report.at_least("d", 1.5, 2.0, "×");
        report.under("e", f64::NAN, 2.0, "×");
        let verdicts = Vec::from_iter(report.targets.iter().map(|row| row[3].as_str()));
        let expected = ["met", "**missed** by 50.0%", "met", "**missed** by 25.0%", "not measured"];
        assert_eq!(verdicts, expected);

        assert!(report.outcome().is_ok());
        report.fail("f", "broken");
        assert!(report.outcome().is_err());
    }
}
