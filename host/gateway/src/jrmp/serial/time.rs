//! `java.time`'s values, between their serial form and the text that their `toString` gives.

use std::fmt::Write as _;

use super::text;

/// The one class that all of them are sent as.
pub(super) const SERIAL_CLASS: &str = "java.time.Ser";
/// By the byte that starts the serial form, from 1. The seventh is a `ZoneId` that has a region.
const CLASSES: [&str; 14] = [
    "Duration",
    "Instant",
    "LocalDate",
    "LocalTime",
    "LocalDateTime",
    "ZonedDateTime",
    "ZoneId",
    "ZoneOffset",
    "OffsetTime",
    "OffsetDateTime",
    "Year",
    "YearMonth",
    "MonthDay",
    "Period",
];
const REGION: u8 = 7;
const OFFSET: u8 = 8;
const MAX_YEAR: i64 = 999_999_999;
const BILLION: i64 = 1_000_000_000;
const DAY: i64 = 86_400;

/// Why a value was not read.
#[derive(Debug, PartialEq)]
pub(super) enum Unread {
    /// More bytes must come.
    Short,
    Invalid,
}

/// Reads one value off the start of `bytes`, and gives its class's simple name too.
pub(super) fn read(bytes: &mut &[u8]) -> Result<(&'static str, String), Unread> {
    let mut input = Input(bytes);
    let kind = input.number::<1>()?;
    let class =
        *usize::try_from(kind - 1).ok().and_then(|at| CLASSES.get(at)).ok_or(Unread::Invalid)?;
    let text = match class {
        "Duration" => duration(input.number::<8>()?, input.number::<4>()?),
        "Instant" => instant(input.number::<8>()?, input.number::<4>()?),
        "LocalDate" => input.date()?,
        "LocalTime" => input.time()?,
        "LocalDateTime" => input.date()? + "T" + &input.time()?,
        "ZonedDateTime" => {
            let (local, offset) = (input.date()? + "T" + &input.time()?, input.offset()?);
            match input.number::<1>()? as u8 {
                REGION => format!("{local}{offset}[{}]", input.region()?),
                OFFSET => input.offset().map(|_| local + &offset)?,
                _ => return Err(Unread::Invalid),
            }
        }
        "ZoneId" => input.region()?,
        "ZoneOffset" => input.offset()?,
        "OffsetTime" => input.time()? + &input.offset()?,
        "OffsetDateTime" => input.date()? + "T" + &input.time()? + &input.offset()?,
        "Year" => input.number::<4>()?.to_string(),
        "YearMonth" => format!("{}-{:02}", year(input.number::<4>()?), input.number::<1>()?),
        "MonthDay" => format!("--{:02}-{:02}", input.number::<1>()?, input.number::<1>()?),
        _ => period([input.number::<4>()?, input.number::<4>()?, input.number::<4>()?]),
    };
    Ok((class, text))
}

/// The serial form of the `class` that `text` stands for.
pub(super) fn write(class: &str, text: &str) -> Option<Vec<u8>> {
    let is_offset = text == "Z" || text.starts_with(['+', '-']);
    let class = if class == "ZoneId" && is_offset { "ZoneOffset" } else { class };
    let mut out =
        Output { rest: text, bytes: vec![CLASSES.iter().position(|it| *it == class)? as u8 + 1] };
    match class {
        "Duration" => out.duration().and_then(|nanos| out.seconds(nanos))?,
        "Instant" => {
            parse_instant(std::mem::take(&mut out.rest)).and_then(|nanos| out.seconds(nanos))?
        }
        "LocalDate" => out.date()?,
        "LocalTime" => out.time()?,
        "LocalDateTime" => out.date_and_time()?,
        "ZonedDateTime" => {
            out.date_and_time()?;
            let start = out.bytes.len();
            out.offset()?;
            match out.rest.strip_prefix('[').and_then(|zone| zone.strip_suffix(']')) {
                Some(zone) => {
                    out.bytes.extend(write("ZoneId", zone)?);
                    out.rest = "";
                }
                None => out.bytes.extend([&[OFFSET], &out.bytes[start..]].concat()),
            }
        }
        "ZoneId" => {
            let is_allowed = |c: char| c.is_ascii_alphanumeric() || "/~._+-:".contains(c);
            (text.len() > 1 && text.len() < 256 && text.chars().all(is_allowed)).then_some(())?;
            text::put_utf(&mut out.bytes, std::mem::take(&mut out.rest));
        }
        "ZoneOffset" => out.offset()?,
        "OffsetTime" => out.time().and_then(|()| out.offset())?,
        "OffsetDateTime" => out.date_and_time().and_then(|()| out.offset())?,
        "Year" => out.year().map(|year| out.put::<4>(year))?,
        "YearMonth" => {
            out.year().map(|year| out.put::<4>(year))?;
            out.after("-", 1, 12).map(|month| out.put::<1>(month))?
        }
        "MonthDay" => {
            let month = out.after("--", 1, 12)?;
            let day = out.after("-", 1, days_in(0, month))?;
            out.bytes.extend([month as u8, day as u8]);
        }
        _ => out.period()?,
    }
    out.rest.is_empty().then_some(out.bytes)
}

/// As `Instant.toString`.
pub(super) fn instant(seconds: i64, nanos: i64) -> String {
    let (days, time) = (seconds.div_euclid(DAY), seconds.rem_euclid(DAY));
    // Eras of 400 years, which start in March so that a leap day is their year's last.
    let (era, day) = ((days + 719_468).div_euclid(146_097), (days + 719_468).rem_euclid(146_097));
    let of_era = (day - day / 1460 + day / 36_524 - day / 146_096) / 365;
    let of_year = day - (365 * of_era + of_era / 4 - of_era / 100);
    let from_march = (5 * of_year + 2) / 153;
    let (month, day) = ((from_march + 2) % 12 + 1, of_year - (153 * from_march + 2) / 5 + 1);
    let year = year(400 * era + of_era + i64::from(month <= 2));
    let (hour, minute, second) = (time / 3600, time / 60 % 60, time % 60);
    format!("{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}{}Z", fraction(nanos))
}

/// The nanoseconds since 1970. As with `Instant.parse`, any offset may stand for the `Z`.
pub(super) fn parse_instant(text: &str) -> Option<i128> {
    let mut parsed = Output { rest: text, bytes: Vec::new() };
    let [year, month, day] = parsed.date_parts()?;
    parsed.eat("T").then_some(())?;
    let ([hour, minute, second, nanos], offset) = (parsed.time_parts()?, parsed.offset_seconds()?);
    let year = year - i64::from(month <= 2);
    let (era, of_era) = (year.div_euclid(400), year.rem_euclid(400));
    let of_year = (153 * ((month + 9) % 12) + 2) / 5 + day - 1;
    let days = 146_097 * era + 365 * of_era + of_era / 4 - of_era / 100 + of_year - 719_468;
    let seconds = days * DAY + hour * 3600 + minute * 60 + second - offset;
    parsed.rest.is_empty().then(|| i128::from(seconds) * i128::from(BILLION) + i128::from(nanos))
}

struct Input<'a, 'b>(&'a mut &'b [u8]);

impl Input<'_, '_> {
    fn number<const N: usize>(&mut self) -> Result<i64, Unread> {
        let bytes = self.0.split_off(..N).ok_or(Unread::Short)?;
        let sign = i64::from(bytes[0].cast_signed() >> 7);
        Ok(bytes.iter().fold(sign, |number, byte| number << 8 | i64::from(*byte)))
    }

    fn date(&mut self) -> Result<String, Unread> {
        Ok(format!(
            "{}-{:02}-{:02}",
            year(self.number::<4>()?),
            self.number::<1>()?,
            self.number::<1>()?
        ))
    }

    /// The last part that is not zero is written as its complement, unless it is the nanoseconds.
    fn time(&mut self) -> Result<String, Unread> {
        let mut parts = [0; 4];
        for (at, slot) in parts.iter_mut().enumerate() {
            let part = if at < 3 { self.number::<1>()? } else { self.number::<4>()? };
            *slot = part.max(!part);
            if part < 0 {
                break;
            }
        }
        Ok(match parts {
            [hour, minute, 0, 0] => format!("{hour:02}:{minute:02}"),
            [hour, minute, second, nanos] => {
                format!("{hour:02}:{minute:02}:{second:02}{}", fraction(nanos))
            }
        })
    }

    fn offset(&mut self) -> Result<String, Unread> {
        let quarters = self.number::<1>()?;
        let total = if quarters == 127 { self.number::<4>()? } else { quarters * 900 };
        let (sign, size) = (if total < 0 { '-' } else { '+' }, total.abs());
        let minutes = format!("{sign}{:02}:{:02}", size / 3600, size / 60 % 60);
        Ok(match size % 60 {
            _ if total == 0 => "Z".to_owned(),
            0 => minutes,
            seconds => format!("{minutes}:{seconds:02}"),
        })
    }

    fn region(&mut self) -> Result<String, Unread> {
        let length = usize::from(self.number::<2>()? as u16);
        let name = text::read(self.0.split_off(..length).ok_or(Unread::Short)?);
        Ok(name.ok_or(Unread::Invalid)?.into_owned())
    }
}

/// Text that is being read, and the serial form so far.
struct Output<'a> {
    rest: &'a str,
    bytes: Vec<u8>,
}

impl Output<'_> {
    fn put<const N: usize>(&mut self, number: i64) {
        self.bytes.extend(&number.to_be_bytes()[8 - N..]);
    }

    fn eat(&mut self, mark: &str) -> bool {
        self.rest.strip_prefix(mark).map(|rest| self.rest = rest).is_some()
    }

    fn digits(&mut self) -> &str {
        let digits;
        (digits, self.rest) =
            self.rest.split_at(self.rest.bytes().take_while(u8::is_ascii_digit).count());
        digits
    }

    /// `mark`, and then two digits within these bounds.
    fn after(&mut self, mark: &str, least: i64, most: i64) -> Option<i64> {
        self.eat(mark).then_some(())?;
        Some(self.digits())
            .filter(|it| it.len() == 2)?
            .parse()
            .ok()
            .filter(|it| (least..=most).contains(it))
    }

    fn sign(&mut self) -> i64 {
        if self.eat("+") || !self.eat("-") { 1 } else { -1 }
    }

    fn year(&mut self) -> Option<i64> {
        Some(self.sign() * self.digits().parse::<i64>().ok().filter(|year| *year <= MAX_YEAR + 1)?)
    }

    fn date_parts(&mut self) -> Option<[i64; 3]> {
        let (year, month) = (self.year()?, self.after("-", 1, 12)?);
        Some([year, month, self.after("-", 1, days_in(year, month))?])
    }

    fn date(&mut self) -> Option<()> {
        let [year, month, day] = self.date_parts()?;
        self.put::<4>(year);
        self.bytes.extend([month as u8, day as u8]);
        Some(())
    }

    fn nanos(&mut self) -> Option<i64> {
        if !self.eat(".") {
            return Some(0);
        }
        format!("{:0<9}", Some(self.digits()).filter(|it| it.len() <= 9)?).parse().ok()
    }

    fn time_parts(&mut self) -> Option<[i64; 4]> {
        let (hour, minute) = (self.after("", 0, 23)?, self.after(":", 0, 59)?);
        let has_seconds = self.rest.starts_with(':');
        Some(if has_seconds {
            [hour, minute, self.after(":", 0, 59)?, self.nanos()?]
        } else {
            [hour, minute, 0, 0]
        })
    }

    fn time(&mut self) -> Option<()> {
        let parts = self.time_parts()?;
        let last = parts.iter().rposition(|part| *part != 0).unwrap_or(0);
        parts[..last].iter().for_each(|part| self.put::<1>(*part));
        if last == 3 {
            self.put::<4>(parts[3])
        } else {
            self.put::<1>(!parts[last])
        }
        Some(())
    }

    fn date_and_time(&mut self) -> Option<()> {
        self.date()?;
        self.eat("T").then(|| self.time())?
    }

    fn offset_seconds(&mut self) -> Option<i64> {
        if self.eat("Z") {
            return Some(0);
        }
        let sign = self.rest.starts_with(['+', '-']).then(|| self.sign())?;
        let [hours, minutes, seconds, 0] = self.time_parts()? else { return None };
        Some(sign * (hours * 3600 + minutes * 60 + seconds)).filter(|it| it.abs() <= 18 * 3600)
    }

    fn offset(&mut self) -> Option<()> {
        let seconds = self.offset_seconds()?;
        self.put::<1>(if seconds % 900 == 0 { seconds / 900 } else { 127 });
        if seconds % 900 != 0 {
            self.put::<4>(seconds);
        }
        Some(())
    }

    fn seconds(&mut self, nanos: i128) -> Option<()> {
        self.put::<8>(nanos.div_euclid(BILLION.into()).try_into().ok()?);
        self.put::<4>(nanos.rem_euclid(BILLION.into()) as i64);
        Some(())
    }

    /// The number before `unit`, in billionths. It is 0 if the text goes on in another way.
    fn amount(&mut self, unit: &str) -> i128 {
        let before = self.rest;
        let (sign, whole) = (self.sign(), self.digits().parse::<u64>());
        match (whole, if unit == "S" { self.nanos() } else { Some(0) }) {
            (Ok(whole), Some(nanos)) if self.eat(unit) => {
                i128::from(sign) * (i128::from(whole) * i128::from(BILLION) + i128::from(nanos))
            }
            _ => {
                self.rest = before;
                0
            }
        }
    }

    fn duration(&mut self) -> Option<i128> {
        let sign = i128::from(self.sign());
        (self.eat("P") && !self.rest.is_empty() && !self.rest.ends_with('T')).then_some(())?;
        let mut total = self.amount("D") * i128::from(DAY);
        if self.eat("T") {
            total += self.amount("H") * 3600 + self.amount("M") * 60 + self.amount("S");
        }
        Some(sign * total)
    }

    fn period(&mut self) -> Option<()> {
        let sign = i128::from(self.sign());
        (self.eat("P") && !self.rest.is_empty()).then_some(())?;
        let [years, months, weeks, days] = ["Y", "M", "W", "D"].map(|unit| self.amount(unit));
        for amount in [years, months, 7 * weeks + days] {
            self.put::<4>(i32::try_from(sign * amount / i128::from(BILLION)).ok()?.into());
        }
        Some(())
    }
}

fn days_in(year: i64, month: i64) -> i64 {
    match month {
        2 => 28 + i64::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

fn year(year: i64) -> String {
    if (0..=9999).contains(&year) { format!("{year:04}") } else { format!("{year:+05}") }
}

/// In groups of three digits.
fn fraction(nanos: i64) -> String {
    if nanos == 0 {
        String::new()
    } else {
        format!(".{nanos:09}").trim_end_matches("000").to_owned()
    }
}

fn duration(seconds: i64, nanos: i64) -> String {
    let (total, billion) =
        (i128::from(seconds) * i128::from(BILLION) + i128::from(nanos), i128::from(BILLION));
    let (sign, seconds, nanos) =
        (if total < 0 { "-" } else { "" }, total.abs() / billion, total.abs() % billion);
    let mut text = "PT".to_owned();
    for (amount, unit) in [(seconds / 3600, 'H'), (seconds / 60 % 60, 'M')] {
        text.extend((amount != 0).then(|| format!("{sign}{amount}{unit}")));
    }
    if seconds % 60 != 0 || nanos != 0 || total == 0 {
        let fraction = format!(".{nanos:09}");
        _ = write!(
            text,
            "{sign}{}{}S",
            seconds % 60,
            fraction.trim_end_matches('0').trim_end_matches('.')
        );
    }
    text
}

fn period(amounts: [i64; 3]) -> String {
    let parts = amounts.iter().zip(['Y', 'M', 'D']).filter(|(amount, _)| **amount != 0);
    let text = String::from_iter(parts.map(|(amount, unit)| format!("{amount}{unit}")));
    if text.is_empty() { "P0D".to_owned() } else { format!("P{text}") }
}
