//! A schedule, `WHEN: EXPR`. What the EXPR means is not known until there is a contract.

use std::{str::FromStr, time::Duration};

use croner::{
    Cron,
    parser::{CronParser, FixedTimeRule, Seconds, Year},
};
use farcall_wire::{Error, ErrorKind, Result};
use jiff::{Timestamp, ZonedDateTime, tz::TimeZone};

use super::{Mistake, units};
use crate::base::now_millis;

const MAX_TEXT: usize = 4096;
const SHORTEST_PERIOD: Duration = Duration::from_secs(1);
const FIELDS: &str =
    "the five fields are minute (0-59), hour (0-23), day (1-31), month (1-12) and weekday (0-7)";
const CRON_FIELDS: usize = 5;
const EXAMPLES: &str = "write 'every 10m: sweep()', or five cron fields and any time zone: '0 3 * * * Europe/Oslo: nightly()'";

#[derive(Clone)]
pub(crate) struct Schedule {
    /// All of it, with single spaces in WHEN. It names the schedule in the store.
    pub(crate) text: String,
    pub(crate) expr: String,
    when: When,
}

#[derive(Clone)]
enum When {
    Every(u64),
    Cron(Box<Cron>, TimeZone),
}

impl Schedule {
    /// The first time after `now` at which it is due. A period counts from `last`, when it last was.
    pub(crate) fn next(&self, last: u64, now: u64) -> Option<u64> {
        match &self.when {
            When::Every(period) => Some(last + (now.saturating_sub(last) / period + 1) * period),
            When::Cron(cron, zone) => {
                let now = Timestamp::from_second((now.max(last) / 1000).try_into().ok()?).ok()?;
                let next = cron
                    .find_next_occurrence(&ZonedDateTime::new(now, zone.clone()), false)
                    .ok()?;
                next.timestamp().as_millisecond().try_into().ok()
            }
        }
    }

    fn read(text: &str) -> Result<Self, Mistake> {
        if text.len() > MAX_TEXT {
            return Err(Mistake::new("it is over 4 KiB")
                .help("keep long arguments in the service's settings"));
        }
        let parts = text.split_once(':').filter(|(_, expr)| !expr.trim().is_empty());
        let (when, expr) =
            parts.ok_or_else(|| Mistake::new("it is not WHEN: EXPR").help(EXAMPLES))?;
        let (words, expr) = (Vec::from_iter(when.split_whitespace()), expr.trim().to_owned());
        let when = match &words[..] {
            [every, period @ ..] if every.eq_ignore_ascii_case("every") => {
                every_period(&period.join(" "))?
            }
            fields if fields.len() == CRON_FIELDS => cron(fields, "UTC")?,
            [fields @ .., zone]
                if fields.len() == CRON_FIELDS && zone.starts_with(char::is_alphabetic) =>
            {
                cron(fields, zone)?
            }
            _ => {
                return Err(Mistake::new(format!("`{:.100}` does not say when", when.trim()))
                    .help(EXAMPLES));
            }
        };
        let (schedule, now) =
            (Self { text: format!("{}: {expr}", words.join(" ")), expr, when }, now_millis());
        let never = || Mistake::new("that time never comes").help(FIELDS);
        schedule.next(now, now).map(|_| schedule).ok_or_else(never)
    }
}

impl FromStr for Schedule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::read(text).map_err(|mistake| {
            mistake
                .into_error(ErrorKind::TypeMismatch)
                .at(&format!("the schedule `{:.100}`", text.trim()))
        })
    }
}

fn every_period(text: &str) -> Result<When, Mistake> {
    match units::duration(text)? {
        period if period >= SHORTEST_PERIOD => Ok(When::Every(period.as_millis() as u64)),
        _ => Err(Mistake::new("the shortest period is 1s").help("for finer work, use alarms")),
    }
}

fn cron(fields: &[&str], zone: &str) -> Result<When, Mistake> {
    let parser = CronParser::builder().seconds(Seconds::Disallowed).year(Year::Disallowed);
    let parser = parser.fixed_time_rule(FixedTimeRule::NoWildcard).build();
    let zone = TimeZone::get(zone).map_err(|_| {
        Mistake::new(format!("there is no time zone `{zone:.100}`"))
            .help("after the five fields, give a name such as Europe/Oslo, or none for UTC")
    })?;
    let cron = parser.parse(&fields.join(" ")).map_err(|why| {
        Mistake::new(why.to_string().replace("Component error", "a cron field is wrong"))
            .help(FIELDS)
    })?;
    Ok(When::Cron(cron.into(), zone))
}

#[cfg(test)]
mod tests {
    use farcall_wire::arbitrary::seeded;
    use proptest::prelude::*;

    use super::*;

    #[track_caller]
    fn check(when: &str, from: &str, expected: &[&str]) {
        let schedule: Schedule = format!("{when}: f()").parse().unwrap();
        let millis = |time: &str| time.parse::<Timestamp>().unwrap().as_millisecond() as u64;
        let times = std::iter::successors(Some(millis(from)), |last| schedule.next(*last, *last));
        let times = Vec::from_iter(times.skip(1).take(expected.len()));
        assert_eq!(times, Vec::from_iter(expected.iter().map(|it| millis(it))));
    }

    #[test]
    fn a_fixed_time_comes_once_on_the_days_when_clocks_change() {
        let oslo = "30 2 * * * Europe/Oslo";
        check(oslo, "2026-03-28T12:00Z", &["2026-03-29T03:00+02", "2026-03-30T02:30+02"]);
        check(oslo, "2026-10-24T12:00Z", &["2026-10-25T02:30+02", "2026-10-26T02:30+01"]);
    }

    #[test]
    fn a_wildcard_hour_follows_the_hours_that_there_are() {
        let oslo = "30 * * * * europe/oslo";
        check(oslo, "2026-03-29T01:00+01", &["2026-03-29T01:30+01", "2026-03-29T03:30+02"]);
        check(oslo, "2026-10-25T02:00+02", &["2026-10-25T02:30+02", "2026-10-25T02:30+01"]);
    }

    #[test]
    fn a_period_keeps_its_beat_over_the_runs_that_were_missed() {
        let schedule: Schedule = " Every  10 m :f( \"a:b\" ) ".parse().unwrap();
        assert_eq!(schedule.text, "Every 10 m: f( \"a:b\" )");
        assert_eq!(schedule.next(5, 3_000_000), Some(3_000_005));
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, expected) in [
            ("f()", "not WHEN: EXPR"),
            ("every 5m:", "not WHEN: EXPR"),
            ("every 10ms: f()", "shortest period"),
            ("every day: f()", "not a length of time"),
            ("0 3 * *: f()", "does not say when"),
            ("0 0 3 * * *: f()", "does not say when"),
            ("0 3 * * * Europe/Olso: f()", "no time zone"),
            ("0 0 30 2 *: f()", "never comes"),
            ("61 * * * *: f()", "the schedule `61"),
        ] {
            let error = text.parse::<Schedule>().err().unwrap();
            assert!(error.message().contains(expected), "{text}: {error}");
        }
    }

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn whatever_parses_is_next_due_in_the_future(text in "([0-9*/,LW#?é-]{1,3} ){5}: f|every [0-9.]{1,12}[smhd]: f") {
            if let Ok(schedule) = text.parse::<Schedule>() {
                let now = now_millis();
                prop_assert!(schedule.next(now, now).unwrap() > now);
                prop_assert_eq!(schedule.text.parse::<Schedule>().unwrap().text, schedule.text);
            }
        }
    }
}
