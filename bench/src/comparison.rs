//! The figures of the systems side by side. For each case, a system counts with its best settings.

use serde_json::{Value, json};

use crate::{
    load::{Sample, Work},
    report::table,
    timing::Spread,
};

/// A piece of work, and how many callers do it at once.
#[derive(Clone, Copy, PartialEq)]
pub struct Case {
    pub work: Work,
    pub callers: usize,
    /// The title, which names the figure that is compared.
    pub title: &'static str,
}

impl Case {
    pub const ADD: Self = Self { work: Work::Add, callers: 1, title: "`add`, 1 caller, p50 µs" };
    pub const CONCURRENT: Self =
        Self { work: Work::Add, callers: 64, title: "`add`, 64 callers, calls/s" };
    pub const ORDERS: Self =
        Self { work: Work::Orders, callers: 1, title: "100 `orders`, p50 µs" };
    pub const BYTES: Self = Self { work: Work::Bytes, callers: 1, title: "1 MiB `bytes`, p50 µs" };
    pub const ALL: [Self; 4] = [Self::ADD, Self::CONCURRENT, Self::ORDERS, Self::BYTES];

    pub fn more_is_better(self) -> bool {
        self.callers > 1
    }
}

/// A system, and its settings if it is tried with several.
#[derive(Clone, Copy, PartialEq)]
pub struct Candidate {
    pub system: &'static str,
    pub settings: &'static str,
}

#[derive(Default)]
pub struct Comparison(Vec<Row>);

struct Row {
    candidate: Candidate,
    case: Case,
    p50_us: Spread,
    p99_us: Spread,
    calls_per_s: Spread,
}

impl Comparison {
    pub fn add(&mut self, candidate: Candidate, case: Case, sample: Sample) {
        let found = self.0.iter().position(|row| (row.candidate, row.case) == (candidate, case));
        let at = found.unwrap_or_else(|| {
            let [p50_us, p99_us, calls_per_s] = Default::default();
            self.0.push(Row { candidate, case, p50_us, p99_us, calls_per_s });
            self.0.len() - 1
        });
        self.0[at].p50_us.push(sample.p50_us);
        self.0[at].p99_us.push(sample.p99_us);
        self.0[at].calls_per_s.push(sample.calls_per_s);
    }

    /// The systems, in the order of their first figures.
    pub fn systems(&self) -> Vec<&'static str> {
        let mut systems = Vec::new();
        for Row { candidate, .. } in &self.0 {
            if !systems.contains(&candidate.system) {
                systems.push(candidate.system);
            }
        }
        systems
    }

    /// The figure by which `system` is compared.
    pub fn score(&self, system: &str, case: Case) -> Option<&Spread> {
        self.best(system, case).map(Row::score)
    }

    fn best(&self, system: &str, case: Case) -> Option<&Row> {
        let sign = if case.more_is_better() { -1.0 } else { 1.0 };
        let cost = |row: &Row| sign * row.score().median();
        let rows = self.0.iter().filter(|row| row.candidate.system == system && row.case == case);
        rows.min_by(|a, b| cost(a).total_cmp(&cost(b)))
    }

    /// A row for each case, and a column for each system.
    pub fn summary(&self, show: impl Fn(&Spread) -> String) -> String {
        let systems = self.systems();
        let row = |case: Case| {
            let cells =
                systems.iter().map(|it| self.score(it, case).map(&show).unwrap_or_default());
            [case.title.to_owned()].into_iter().chain(cells).collect()
        };
        table(&[&["work"], &systems[..]].concat(), Case::ALL.map(row))
    }

    pub fn full_table(&self) -> String {
        let cells = |Row { candidate, case, p50_us, p99_us, calls_per_s }: &Row| {
            let callers = case.callers.to_string();
            let names = [case.work.name(), &callers, candidate.system, candidate.settings];
            let figures = [p50_us, p99_us, calls_per_s].map(Spread::to_string);
            names.map(String::from).into_iter().chain(figures).collect()
        };
        let heads = ["work", "callers", "system", "settings", "p50 µs", "p99 µs", "calls/s"];
        table(&heads, self.0.iter().map(cells))
    }

    pub fn json(&self) -> String {
        let cells = self.systems().into_iter().flat_map(|it| Case::ALL.map(|case| (it, case)));
        let rounded = |spread: &Spread| (spread.median() * 100.0).round() / 100.0;
        let rows = cells.filter_map(|(system, case)| self.best(system, case)).map(|row| {
            json!({
                "system": row.candidate.system,
                "work": row.case.work.name(),
                "callers": row.case.callers,
                "p50_us": rounded(&row.p50_us),
                "p99_us": rounded(&row.p99_us),
                "calls_per_s": rounded(&row.calls_per_s),
            })
        });
        format!("{:#}\n", Value::from_iter(rows))
    }
}

impl Row {
    fn score(&self) -> &Spread {
        if self.case.more_is_better() { &self.calls_per_s } else { &self.p50_us }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_case_takes_the_medians_of_a_systems_best_settings() {
        let mut comparison = Comparison::default();
        for case in [Case::ADD, Case::CONCURRENT] {
            for (settings, rounds) in [("a", [1.0, 9.0, 8.0]), ("b", [5.0, 4.0, 20.0])] {
                for it in rounds {
                    let sample = Sample { p50_us: it, p99_us: it * 2.0, calls_per_s: it * 3.0 };
                    comparison.add(Candidate { system: "tarpc", settings }, case, sample);
                }
            }
        }
        let row = |callers: u32, it: f64| {
            json!({
                "system": "tarpc", "work": "add", "callers": callers,
                "p50_us": it, "p99_us": it * 2.0, "calls_per_s": it * 3.0,
            })
        };
        let written: Value = serde_json::from_str(&comparison.json()).unwrap();
        assert_eq!(written, json!([row(1, 5.0), row(64, 8.0)]));
    }
}
