//! Keeps secrets out of text that a guest wrote. It guards against a slip, such as a logged header
//! or a panic's message; a guest that wants to publish a secret can always encode it.

use std::collections::VecDeque;

use farcall_wire::text::Escaped;

/// The most bytes of one line that are shown.
pub(super) const MAX_LINE: usize = 4096;

/// A shorter line of a secret, such as the `}` of a JSON key, would hide innocent text.
const MIN_PART: usize = 8;

/// Room for every secret of a policy, and for their values before they were rotated.
const MAX_BYTES: usize = 4 << 20;

/// The secrets that one instance has read. The oldest is first.
#[derive(Default)]
pub(super) struct Redactor(VecDeque<String>);

impl Redactor {
    pub(super) fn hide(&mut self, secret: &str) {
        let secret = secret.trim();
        if secret.is_empty() || self.0.iter().any(|known| known == secret) {
            return;
        }
        self.0.push_back(secret.to_owned());
        while self.0.iter().map(String::len).sum::<usize>() > MAX_BYTES {
            self.0.pop_front();
        }
    }

    pub(super) fn redact(&self, text: &str) -> String {
        self.replace(text, false)
    }

    /// `bytes` as one line that is fit to show: short, escaped and redacted.
    pub(super) fn line(&self, bytes: &[u8]) -> String {
        let is_cut = bytes.len() > MAX_LINE;
        let text = String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_LINE)]);
        let text = match is_cut {
            true => self.replace(text.trim_end_matches(char::REPLACEMENT_CHARACTER), true) + "…",
            false => self.replace(&text, false),
        };
        Escaped(&text).to_string()
    }

    /// Marks first and replaces after, so that secrets that overlap are all hidden.
    fn replace(&self, text: &str, is_cut: bool) -> String {
        let mut hidden = vec![false; text.len()];
        for part in self.parts() {
            for (at, _) in text.match_indices(part) {
                hidden[at..at + part.len()].fill(true);
            }
            let mut ends = (text.len().saturating_sub(part.len())..text.len()).filter(|_| is_cut);
            if let Some(at) = ends.find(|at| part.as_bytes().starts_with(&text.as_bytes()[*at..])) {
                hidden[at..].fill(true);
            }
        }
        let mut shown = String::with_capacity(text.len());
        for (at, c) in text.char_indices() {
            if !hidden[at] {
                shown.push(c);
            } else if at == 0 || !hidden[at - 1] {
                shown.push_str("[secret]");
            }
        }
        shown
    }

    /// Output is logged by lines, so each line of a secret is looked for by itself too.
    fn parts(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flat_map(|secret| {
            let lines = secret.lines().map(str::trim);
            let lines = lines.filter(|line| (MIN_PART..secret.len()).contains(&line.len()));
            lines.chain([secret.as_str()])
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(secrets: &[&str], text: &str, expected: &str) {
        let mut redactor = Redactor::default();
        secrets.iter().for_each(|secret| redactor.hide(secret));
        assert_eq!(redactor.line(text.as_bytes()), expected);
    }

    #[test]
    fn every_secret_is_hidden_wherever_it_is() {
        check(&["pä55"], "pä55, then Bearer pä55", "[secret], then Bearer [secret]");
        check(&["abcd", "cdef", "secret"], "<abcdef>", "<[secret]>");
        check(&["", " "], "a b\u{1b}", "a b\\u{1b}");
    }

    #[test]
    fn a_secret_of_many_lines_is_hidden_line_by_line() {
        let key = "{\r\n  \"key\": \"0123456789\"\r\n}";
        check(&[key], "  \"key\": \"0123456789\"", "  [secret]");
        check(&[key], "{}", "{}");
    }

    #[test]
    fn cutting_a_long_line_shows_no_half_of_a_secret() {
        for room in 1..8 {
            let padding = ".".repeat(MAX_LINE - room);
            check(&["hunté-42"], &format!("{padding}hunté-42"), &format!("{padding}[secret]…"));
        }
    }
}
