//! Sizes, durations and rates as people write them. The arithmetic is decimal, so `1.1s` is exact.

use std::{fmt, str::FromStr, time::Duration};

use super::{Mistake, PolicyError};
use crate::base::Frequency;

const SECOND: u128 = 1_000_000_000;
const DAY: u128 = 86_400 * SECOND;

/// The longest duration, in nanoseconds. It is short enough to add to any instant.
const MAX_DURATION: u128 = 3650 * DAY;

/// Reads a number of bytes: `4096`, `64MB` (powers of 1000) or `1.5 GiB` (powers of 1024).
pub fn parse_size(text: &str) -> Result<u64, PolicyError> {
    Ok(size(text)?)
}

/// Reads a length of time: `500ms`, `1.5s`, `2m`, `1h 30m`, or a plain number of seconds.
pub fn parse_duration(text: &str) -> Result<Duration, PolicyError> {
    Ok(duration(text)?)
}

pub(super) fn size(text: &str) -> Result<u64, Mistake> {
    let bytes = || {
        let lower = text.to_lowercase();
        let (number, unit, "") = split_term(&lower) else { return None };
        u64::try_from(scale(number, bytes_in(unit)?)?).ok()
    };
    bytes().ok_or_else(|| {
        Mistake::new(format!("`{text}` is not a size"))
            .help("write a number and a unit, such as 512KiB, 64MB or 1.5GiB")
    })
}

pub(super) fn duration(text: &str) -> Result<Duration, Mistake> {
    match nanoseconds(&text.to_lowercase()) {
        Some(nanos @ ..=MAX_DURATION) => Ok(Duration::from_nanos(nanos as u64)),
        Some(_) => Err(Mistake::new(format!("`{text}` is too long")).help("the most is 3650d")),
        None => Err(Mistake::new(format!("`{text}` is not a length of time"))
            .help("write a number and a unit, such as 500ms, 1.5s, 2m or 1h")),
    }
}

/// Reads `100/s`, `30 per minute`, `5/10s`, or a plain number for each second.
pub(super) fn frequency(text: &str) -> Result<Frequency, Mistake> {
    let lower = text.to_lowercase();
    let parts = lower.split_once('/').or_else(|| lower.split_once("per"));
    let (count, period) = parts.unwrap_or((&lower, "s"));
    let count = count.trim().replace('_', "").parse().ok();
    let period = nanoseconds_in(period.trim()).or_else(|| nanoseconds(period));
    match (count, period) {
        (Some(count @ 1..=1_000_000_000), Some(nanos @ 1..=MAX_DURATION)) => {
            Ok(Frequency { count, period: Duration::from_nanos(nanos as u64) })
        }
        _ => Err(Mistake::new(format!("`{text}` is not a rate")).help(
            "write a whole number from 1 to 1000000000 and a time, such as 100/s, 30/m or 5/10s",
        )),
    }
}

impl FromStr for Frequency {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        Ok(frequency(text)?)
    }
}

impl fmt::Display for Frequency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_period = |unit: &&str| nanoseconds_in(unit) == Some(self.period.as_nanos());
        match ["s", "m", "h", "d"].into_iter().find(is_period) {
            Some(unit) => write!(f, "{}/{unit}", self.count),
            None => write!(f, "{}/{}", self.count, exact_duration(self.period)),
        }
    }
}

pub(crate) fn exact_size(bytes: u64) -> String {
    let units = [("GiB", 1 << 30), ("MiB", 1 << 20), ("MB", 1_000_000), ("KiB", 1 << 10)];
    exact(bytes.into(), &units, "B")
}

pub(crate) fn exact_duration(duration: Duration) -> String {
    exact(duration.as_nanos(), &[("s", SECOND), ("ms", 1_000_000)], "ns")
}

fn exact(amount: u128, units: &[(&str, u128)], smallest: &str) -> String {
    match units.iter().find(|(_, unit)| amount.is_multiple_of(*unit)) {
        Some((name, unit)) => format!("{}{name}", amount / unit),
        None => format!("{amount}{smallest}"),
    }
}

fn nanoseconds(text: &str) -> Option<u128> {
    if let (number, "", "") = split_term(text) {
        return scale(number, SECOND);
    }
    let (mut total, mut rest) = (0u128, text);
    while !rest.is_empty() {
        let (number, unit, after) = split_term(rest);
        total = total.checked_add(scale(number, nanoseconds_in(unit)?)?)?;
        rest = after;
    }
    Some(total)
}

fn bytes_in(unit: &str) -> Option<u128> {
    let prefix = ["bytes", "byte", "b"].iter().find_map(|end| unit.strip_suffix(end));
    let prefix = prefix.unwrap_or(unit);
    let (letter, base) = prefix.strip_suffix('i').map_or((prefix, 1000u128), |it| (it, 1024));
    let power = ["k", "m", "g", "t"].iter().position(|known| *known == letter);
    if prefix.is_empty() { Some(1) } else { Some(base.pow(power? as u32 + 1)) }
}

fn nanoseconds_in(unit: &str) -> Option<u128> {
    Some(match unit {
        "ns" => 1,
        "us" | "µs" | "μs" => 1_000,
        "ms" | "msec" | "millisecond" | "milliseconds" => 1_000_000,
        "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
        "m" | "min" | "mins" | "minute" | "minutes" => 60 * SECOND,
        "h" | "hr" | "hrs" | "hour" | "hours" => 3600 * SECOND,
        "d" | "day" | "days" => DAY,
        _ => return None,
    })
}

/// Splits `1.5 h 10m` into `1.5`, `h` and `10m`.
fn split_term(text: &str) -> (&str, &str, &str) {
    fn take(text: &str, wanted: fn(char) -> bool) -> (&str, &str) {
        let (taken, rest) = text.split_at(text.find(|c| !wanted(c)).unwrap_or(text.len()));
        (taken, rest.trim_start())
    }
    let (number, rest) = take(text.trim(), |c| c.is_ascii_digit() || c == '.' || c == '_');
    let (unit, rest) = take(rest, char::is_alphabetic);
    (number, unit, rest)
}

/// A decimal `number` of `unit`s, rounded down.
fn scale(number: &str, unit: u128) -> Option<u128> {
    let number = number.replace('_', "");
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    Some(digits.checked_mul(unit)? / 10u128.checked_pow(fraction.len().try_into().ok()?)?)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::tests::seeded;

    #[test]
    fn sizes_parse_as_people_write_them() {
        for (text, bytes) in [
            ("4096", 4096),
            ("64MB", 64_000_000),
            ("64 MiB", 64 << 20),
            (" 64\u{a0}mib ", 64 << 20),
            ("64Mi", 64 << 20),
            ("64M", 64_000_000),
            ("1.5GiB", 3 << 29),
            (".5kB", 500),
            ("1_000 bytes", 1000),
        ] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn durations_parse_as_people_write_them() {
        for (text, millis) in [
            ("10", 10_000),
            ("0.25", 250),
            ("1.1s", 1100),
            ("500ms", 500),
            ("2m", 120_000),
            ("2 Minutes", 120_000),
            ("1h 30m", 5_400_000),
            ("1m30s", 90_000),
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
    }

    #[test]
    fn rates_parse_as_people_write_them() {
        for (text, plain) in [
            ("100/s", "100/s"),
            ("100", "100/s"),
            (" 1_000 / Sec ", "1000/s"),
            ("30 per minute", "30/m"),
            ("5/10s", "5/10s"),
            ("2/24h", "2/d"),
        ] {
            assert_eq!(text.parse::<Frequency>().unwrap().to_string(), plain);
        }
        for text in ["", "0/s", "-1/s", "0.5/s", "5/", "/s", "5/0s", "1,000/s", "5/s/s", "9/week"] {
            assert!(text.parse::<Frequency>().is_err(), "{text}");
        }
    }

    #[test]
    fn what_is_unclear_is_refused_and_not_guessed() {
        for text in ["", " ", "-1", "1,5", "1,000", "1 000", "1.2.3", "1e3", "ms", "1i", "1m30"] {
            assert!(parse_size(text).is_err(), "{text}");
            assert!(parse_duration(text).is_err(), "{text}");
        }
        assert!(parse_size("99999999999TiB").is_err());
        assert!(parse_duration("3651d").is_err());
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn what_is_printed_parses_back(number in 0..1u64 << 27, shift in 0..31) {
            let amount = number << shift;
            prop_assert_eq!(parse_size(&exact_size(amount)), Ok(amount));
            let time = Duration::from_nanos(amount);
            prop_assert_eq!(parse_duration(&exact_duration(time)), Ok(time));
            let rate = Frequency { count: number as u32 + 1, period: time + Duration::from_nanos(1) };
            prop_assert_eq!(rate.to_string().parse(), Ok(rate));
        }

        #[test]
        fn any_text_is_a_bounded_duration_or_an_error(text in "([0-9._]{0,45} ?[smdµİ]{0,2}){0,3}") {
            prop_assert!(parse_duration(&text).map_or(true, |time| time.as_nanos() <= MAX_DURATION));
        }
    }
}
