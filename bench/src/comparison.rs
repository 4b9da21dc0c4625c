//! The figures of the systems side by side. For each case, a system counts with its best settings.

use std::fmt;

use serde_json::{Value, json};

use crate::{
    load::{Sample, Work},
    report::{figure, table},
    timing::Spread,
};

pub const FARCALL: &str = "farcall";
/// farcall, with polling turned off at both ends.
pub const NO_POLLING: &str = "farcall-no-poll";

/// A piece of work, and how many callers do it at once.
#[derive(Clone, Copy, PartialEq)]
pub struct Case {
    pub work: Work,
    pub callers: usize,
    pub paced: bool,
    pub name: &'static str,
}

impl Case {
    pub const ADD: Self =
        Self { work: Work::Add, callers: 1, paced: false, name: "`add`, 1 caller" };
    pub const CONCURRENT: Self = Self { callers: 64, name: "`add`, 64 callers", ..Self::ADD };
    pub const ORDERS: Self = Self { work: Work::Orders, name: "100 `orders`", ..Self::ADD };
    pub const BYTES: Self = Self { work: Work::Bytes, name: "1 MiB `bytes`", ..Self::ADD };
    /// The cases whose calls are back to back.
    pub const ALL: [Self; 4] = [Self::ADD, Self::CONCURRENT, Self::ORDERS, Self::BYTES];
    pub const PACED: Self = Self { paced: true, name: "`add` each millisecond", ..Self::ADD };

    pub fn more_is_better(self) -> bool {
        self.callers > 1
    }

    /// Its name, and the figure that is compared.
    pub fn title(self) -> String {
        format!("{}, {}", self.name, if self.more_is_better() { "calls/s" } else { "p50 µs" })
    }
}

/// A system, and its settings if it is tried with several.
#[derive(Clone, PartialEq)]
pub struct Candidate {
    pub system: &'static str,
    pub settings: String,
}

impl Candidate {
    pub fn new(system: &'static str, settings: &str) -> Self {
        Self { system, settings: settings.to_owned() }
    }
}

impl fmt::Display for Candidate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(format!("{} {}", self.system, self.settings).trim_end())
    }
}

/// One round's sample, and the processor time that each end used for each call.
pub struct Figures {
    pub sample: Sample,
    pub client_cpu_us: f64,
    pub server_cpu_us: f64,
}

#[derive(Default)]
pub struct Comparison(Vec<Row>);

struct Row {
    candidate: Candidate,
    case: Case,
    rounds: Rounds,
}

#[derive(Default)]
struct Rounds {
    p50_us: Spread,
    p99_us: Spread,
    calls_per_s: Spread,
    client_cpu_us: Spread,
    server_cpu_us: Spread,
}

impl Comparison {
    pub fn add(&mut self, candidate: &Candidate, case: Case, figures: Figures) {
        let at = self.position(candidate, case).unwrap_or_else(|| {
            self.0.push(Row { candidate: candidate.clone(), case, rounds: Rounds::default() });
            self.0.len() - 1
        });
        let rounds = &mut self.0[at].rounds;
        rounds.p50_us.push(figures.sample.p50_us);
        rounds.p99_us.push(figures.sample.p99_us);
        rounds.calls_per_s.push(figures.sample.calls_per_s);
        rounds.client_cpu_us.push(figures.client_cpu_us);
        rounds.server_cpu_us.push(figures.server_cpu_us);
    }

    fn position(&self, candidate: &Candidate, case: Case) -> Option<usize> {
        self.0.iter().position(|row| row.candidate == *candidate && row.case == case)
    }

    /// The systems, in the order of their first figures, but farcall's before the others.
    pub fn systems(&self) -> Vec<&'static str> {
        let mut systems = Vec::new();
        for Row { candidate, .. } in &self.0 {
            if !systems.contains(&candidate.system) {
                systems.push(candidate.system);
            }
        }
        systems.sort_by_key(|system| !system.starts_with(FARCALL));
        systems
    }

    /// How many times as fast `system` is as the fastest of `peers`. Like the other figures below, it
    /// is NaN if any part of it was not measured.
    pub fn speed(&self, system: &str, peers: &[&str], case: Case) -> f64 {
        let against = |peer: &&str| {
            let ratio = self.median(system, case) / self.median(peer, case);
            if case.more_is_better() { ratio } else { ratio.recip() }
        };
        let least = |a: f64, b: f64| if a < b || a.is_nan() { a } else { b };
        peers.iter().map(against).fold(f64::INFINITY, least)
    }

    /// The median of a system's [`score`](Self::score).
    pub fn median(&self, system: &str, case: Case) -> f64 {
        self.score(system, case).map_or(f64::NAN, Spread::median)
    }

    /// As [`median`](Self::median), for given settings.
    pub fn median_of(&self, candidate: &Candidate, case: Case) -> f64 {
        self.position(candidate, case).map_or(f64::NAN, |at| self.0[at].score().median())
    }

    /// The processor time of both ends for each call, in microseconds.
    pub fn cpu_of(&self, candidate: &Candidate, case: Case) -> f64 {
        self.position(candidate, case).map_or(f64::NAN, |at| self.0[at].cpu_us())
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
        self.by_system(Case::title, |row| show(row.score()))
    }

    /// The processor time of both ends, with the settings that count in the [`summary`](Self::summary).
    pub fn cpu_summary(&self) -> String {
        self.by_system(|case| format!("{}, CPU µs", case.name), |row| figure(row.cpu_us()))
    }

    fn by_system(&self, title: impl Fn(Case) -> String, show: impl Fn(&Row) -> String) -> String {
        let systems = self.systems();
        let row = |case: Case| {
            let cells = systems.iter().map(|it| self.best(it, case).map(&show).unwrap_or_default());
            [title(case)].into_iter().chain(cells).collect()
        };
        table(&[&["work"], &systems[..]].concat(), Case::ALL.map(row))
    }

    pub fn full_table(&self) -> String {
        let cells = |Row { candidate, case, rounds }: &Row| {
            let callers = case.callers.to_string();
            let names = [case.work.name(), &callers, candidate.system, &candidate.settings];
            let spreads =
                [&rounds.p50_us, &rounds.p99_us, &rounds.calls_per_s].map(Spread::to_string);
            let cpu = [&rounds.client_cpu_us, &rounds.server_cpu_us].map(|it| figure(it.median()));
            names.map(String::from).into_iter().chain(spreads).chain(cpu).collect()
        };
        let names = ["work", "callers", "system", "settings"];
        let figures = ["p50 µs", "p99 µs", "calls/s", "client CPU µs", "server CPU µs"];
        table(&[&names[..], &figures].concat(), self.0.iter().map(cells))
    }

    pub fn json(&self) -> String {
        let cells = self.systems().into_iter().flat_map(|it| Case::ALL.map(|case| (it, case)));
        let rounded = |spread: &Spread| (spread.median() * 100.0).round() / 100.0;
        let rows = cells.filter_map(|(system, case)| self.best(system, case));
        let rows = rows.map(|Row { candidate, case, rounds }| {
            json!({
                "system": candidate.system,
                "work": case.work.name(),
                "callers": case.callers,
                "p50_us": rounded(&rounds.p50_us),
                "p99_us": rounded(&rounds.p99_us),
                "calls_per_s": rounded(&rounds.calls_per_s),
                "client_cpu_us": rounded(&rounds.client_cpu_us),
                "server_cpu_us": rounded(&rounds.server_cpu_us),
            })
        });
        format!("{:#}\n", Value::from_iter(rows))
    }
}

impl Row {
    fn score(&self) -> &Spread {
        if self.case.more_is_better() { &self.rounds.calls_per_s } else { &self.rounds.p50_us }
    }

    fn cpu_us(&self) -> f64 {
        self.rounds.client_cpu_us.median() + self.rounds.server_cpu_us.median()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each system has, for `add` and for 64 callers, rounds in which every figure is a multiple of one number.
    fn comparison(systems: &[(&'static str, &str, &[f64])]) -> Comparison {
        let mut comparison = Comparison::default();
        for case in [Case::ADD, Case::CONCURRENT] {
            for &(system, settings, rounds) in systems {
                for &it in rounds {
                    let sample =
                        Sample { p50_us: it, p99_us: it * 2.0, calls_per_s: it * 3.0, calls: 1.0 };
                    let figures =
                        Figures { sample, client_cpu_us: it * 4.0, server_cpu_us: it * 5.0 };
                    comparison.add(&Candidate::new(system, settings), case, figures);
                }
            }
        }
        comparison
    }

    #[test]
    fn each_case_takes_the_medians_of_a_systems_best_settings() {
        let comparison =
            comparison(&[("tarpc", "a", &[1.0, 9.0, 8.0]), ("tarpc", "b", &[5.0, 4.0, 20.0])]);
        let row = |callers: u32, it: f64| {
            json!({
                "system": "tarpc", "work": "add", "callers": callers,
                "p50_us": it, "p99_us": it * 2.0, "calls_per_s": it * 3.0,
                "client_cpu_us": it * 4.0, "server_cpu_us": it * 5.0,
            })
        };
        let written: Value = serde_json::from_str(&comparison.json()).unwrap();
        assert_eq!(written, json!([row(1, 5.0), row(64, 8.0)]));
        assert_eq!(comparison.cpu_of(&Candidate::new("tarpc", "a"), Case::ADD), 72.0);
    }

    #[test]
    fn speed_is_against_the_fastest_peer_and_needs_them_all() {
        let comparison = comparison(&[("a", "", &[2.0]), ("b", "", &[4.0]), ("c", "", &[8.0])]);
        assert_eq!(comparison.speed("a", &["c", "b"], Case::ADD), 2.0);
        assert_eq!(comparison.speed("a", &["c", "b"], Case::CONCURRENT), 0.25);
        assert!(comparison.speed("a", &["missing", "b"], Case::ADD).is_nan());
        assert!(comparison.speed("a", &["b", "missing"], Case::ADD).is_nan());
    }
}
