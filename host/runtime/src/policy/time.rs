//! Moments as people write them. One with no offset is in UTC, so it means the same on every machine.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::{Timestamp, civil::DateTime, tz::TimeZone};

use super::{Mistake, PolicyError, units};

const DAY: u64 = 86_400;
/// A shorter number is more likely a year, or a length of time that lacks its unit.
const MIN_UNIX_DIGITS: usize = 9;

/// Reads a moment: `2026-03-01T09:00:00+01:00`; in UTC, `2026-03-01 09:00`, `2026-03-01`, `2026-03`,
/// `today` or `yesterday`; a time ago, such as `24h`; `now`; or seconds since 1970.
pub fn parse_time(text: &str) -> Result<SystemTime, PolicyError> {
    let mistake = || {
        Mistake::new(format!("`{text:.100}` is not a time since 1970")).help(
            "write one such as 2026-03-01, 2026-03-01T09:00Z or today, or how long ago, such as 24h",
        )
    };
    Ok(read(text.trim(), SystemTime::now())
        .filter(|time| *time >= UNIX_EPOCH)
        .ok_or_else(mistake)?)
}

fn read(text: &str, now: SystemTime) -> Option<SystemTime> {
    let today = now.duration_since(UNIX_EPOCH).ok()?.as_secs() / DAY;
    let day = |day: u64| Some(UNIX_EPOCH + Duration::from_secs(day * DAY));
    let civil = |text: &str| TimeZone::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok();
    match &*text.to_lowercase() {
        "now" => Some(now),
        "today" => day(today),
        "yesterday" => day(today.checked_sub(1)?),
        digits if digits.bytes().all(|byte| byte.is_ascii_digit()) => {
            let seconds = digits.parse().ok().filter(|_| digits.len() >= MIN_UNIX_DIGITS)?;
            Timestamp::from_second(seconds).ok()?.try_into().ok()
        }
        ago if let Ok(ago) = units::duration(ago.trim_end_matches("ago")) => now.checked_sub(ago),
        _ => (text.parse().ok())
            .or_else(|| civil(text))
            .or_else(|| civil(&format!("{text}-01")).filter(|_| text.len() == "2026-03".len()))
            .and_then(|time| time.try_into().ok()),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::tests::seeded;

    #[test]
    fn moments_parse_as_people_write_them() {
        let at = |text| humantime::parse_rfc3339(text).unwrap();
        for (text, meant) in [
            ("2026-03-01T09:00:00+01:00", "2026-03-01T08:00:00Z"),
            ("2026-03-01T09:00Z", "2026-03-01T09:00:00Z"),
            ("2026-03-01 09:00", "2026-03-01T09:00:00Z"),
            ("2026-03-05", "2026-03-05T00:00:00Z"),
            ("2026-03", "2026-03-01T00:00:00Z"),
            ("Yesterday", "2026-06-09T00:00:00Z"),
            ("36h", "2026-06-09T00:30:00Z"),
            ("7 days ago", "2026-06-03T12:30:00Z"),
            ("1772355600", "2026-03-01T09:00:00Z"),
        ] {
            assert_eq!(read(text, at("2026-06-10T12:30:00Z")), Some(at(meant)), "{text}");
        }
        for text in ["", "2026", "03/01/2026", "2026-02-30", "1969-12-31", "soon", "ago"] {
            assert!(parse_time(text).is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_text_is_a_time_since_1970_or_an_error(text in "([0-9]{1,20}[-:TZ+dİ ]{0,2}){0,6}") {
            prop_assert!(parse_time(&text).map_or(true, |time| time >= UNIX_EPOCH));
        }
    }
}
