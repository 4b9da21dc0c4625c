//! Small helpers for the text in files, errors and logs.

use std::{
    borrow::Cow,
    fmt::{self, Write as _},
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// How [`decode`] tells UTF-16 from UTF-8.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detect {
    /// Only by a byte-order mark, for text that may hold any character.
    ByMark,
    /// Also by the zero bytes of its first characters, for a format that starts with ASCII. An odd
    /// byte at the end of UTF-16, such as a newline that a shell has appended, is dropped.
    ByContent,
}

/// Decodes a file of UTF-8, or of the UTF-16 that PowerShell's `>` writes, without its byte-order
/// mark. If some bytes are invalid, the error is the text with U+FFFD in their place.
pub fn decode(bytes: &[u8], detect: Detect) -> Result<Cow<'_, str>, Cow<'_, str>> {
    let by_content = detect == Detect::ByContent;
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=0x7f, 0, ..] if by_content => (UTF_16LE, 0),
        [0, 1..=0x7f, 0, ..] if by_content => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let odd = if by_content && encoding != UTF_8 { bytes.len() % 2 } else { 0 };
    let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark..bytes.len() - odd]);
    if is_damaged { Err(text) } else { Ok(text) }
}

/// Prints bytes as lower-case hex.
pub struct Hex<'a>(pub &'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// Reads exactly `N` bytes of hex, in either case.
pub fn parse_hex<const N: usize>(digits: &str) -> Option<[u8; N]> {
    if digits.len() != 2 * N {
        return None;
    }
    let mut bytes = [0; N];
    for (byte, pair) in bytes.iter_mut().zip(digits.as_bytes().chunks(2)) {
        let digit = |at: usize| char::from(pair[at]).to_digit(16);
        *byte = (digit(0)? * 16 + digit(1)?) as u8;
    }
    Some(bytes)
}

/// Prints a size in the largest binary unit that it reaches, such as `1.5 MiB`.
pub struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)];
        match units.into_iter().find(|(_, unit)| self.0 >= *unit) {
            Some((name, unit)) if self.0.is_multiple_of(unit) => {
                write!(f, "{} {name}", self.0 / unit)
            }
            Some((name, unit)) => write!(f, "{:.1} {name}", self.0 as f64 / unit as f64),
            None => write!(f, "{} bytes", self.0),
        }
    }
}

/// Prints someone else's text on one line, so that it cannot forge a log line or drive a terminal.
pub struct Escaped<'a>(pub &'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for c in self.0.chars() {
            let reorders = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if (c.is_control() && c != '\t') || reorders {
                write!(f, "{}", c.escape_default())?;
            } else {
                f.write_char(c)?;
            }
        }
        Ok(())
    }
}

/// `text` with each run of 32 or more hex digits cut short, since it may be a token or an object's id.
/// A digest after `sha256:` or `sha256=`, and a key's fingerprint before `@`, are no secrets, and stay.
pub fn without_secrets(text: &str) -> Cow<'_, str> {
    const SHORTEST: usize = 32;
    const KEPT: usize = 6;
    let (mut cut, mut copied, mut at) = (String::new(), 0, 0);
    for run in text.as_bytes().chunk_by(|a, b| a.is_ascii_hexdigit() == b.is_ascii_hexdigit()) {
        let (start, end) = (at, at + run.len());
        at = end;
        if run.len() < SHORTEST || !run[0].is_ascii_hexdigit() {
            continue;
        }
        let is_digest = ["sha256:", "sha256="].iter().any(|label| text[..start].ends_with(label));
        let is_fingerprint = text[..start].ends_with("farcalls://") && text[end..].starts_with('@');
        if !is_digest && !is_fingerprint {
            cut.extend([&text[copied..start + KEPT], "…"]);
            copied = end;
        }
    }
    if copied == 0 { text.into() } else { (cut + &text[copied..]).into() }
}

/// The candidate that `typed` is most likely a misspelling of, if any is close.
pub fn nearest<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // The comparison takes the product of the two lengths, and either may come from a stranger.
    const LONGEST: usize = 128;
    if typed.len() > LONGEST {
        return None;
    }
    let plain = |name: &str| name.to_lowercase().replace(['-', '_'], "");
    let typed = plain(typed);
    let allowed = (typed.chars().count() / 3).max(1) + usize::from(typed.len() > 3);
    candidates
        .into_iter()
        .filter(|candidate| candidate.len() <= LONGEST)
        .map(|candidate| (strsim::osa_distance(&typed, &plain(candidate)), candidate))
        .filter(|(distance, _)| *distance <= allowed)
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, candidate)| candidate)
}

/// Whether `block` starts with `length` bytes of ASCII. For a short string, one test of a fixed size
/// is several times as quick as checking UTF-8.
#[inline]
pub fn starts_with_ascii(block: &[u8; 16], length: usize) -> bool {
    let high_bits = u128::from_le_bytes(*block) & u128::from_le_bytes([0x80; 16]);
    length <= high_bits.trailing_zeros() as usize / 8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_misspelling_finds_its_word_and_a_stranger_finds_none() {
        let known = ["add", "call-time", "increment"];
        assert_eq!(nearest("ad", known), Some("add"));
        assert_eq!(nearest("callTime", known), Some("call-time"));
        assert_eq!(nearest("incremnet", known), Some("increment"));
        assert_eq!(nearest("multiply", known), None);
    }

    #[test]
    fn escaped_text_holds_no_control_character() {
        assert_eq!(Escaped("a\n\u{1b}[2J\u{202e}é").to_string(), "a\\n\\u{1b}[2J\\u{202e}é");
    }

    #[test]
    fn files_decode_as_editors_and_shells_save_them() {
        let saved: [&[u8]; 7] = [
            b"a\xc3\xa9",
            b"\xef\xbb\xbfa\xc3\xa9",
            b"\xff\xfea\0\xe9\0",
            b"\xfe\xff\0a\0\xe9",
            b"a\0\xe9\0",
            b"\0a\0\xe9",
            b"\xff\xfea\0\xe9\0\n",
        ];
        for bytes in saved {
            assert_eq!(decode(bytes, Detect::ByContent), Ok("aé".into()), "{bytes:?}");
        }
        assert_eq!(decode(b"a\xe9", Detect::ByContent), Err("a\u{fffd}".into()));
        assert_eq!(decode(b"a\0b\0", Detect::ByMark), Ok("a\0b\0".into()));
        assert!(decode(b"\xff\xfea\0b", Detect::ByMark).is_err());
    }

    #[test]
    fn sizes_use_binary_units() {
        let printed = [12, 1 << 10, 3 << 19, 1 << 30].map(|size| Size(size).to_string());
        assert_eq!(printed, ["12 bytes", "1 KiB", "1.5 MiB", "1 GiB"]);
    }
}
