//! The smallest pieces of an EXPR. Each method skips the space and comments before its piece.

use wasm_wave::untyped::UntypedValue;

use super::syntax::SyntaxError;

type Result<T> = std::result::Result<T, SyntaxError>;

/// A position in the text of an EXPR.
#[derive(Clone, Copy)]
pub(super) struct Scanner<'a> {
    source: &'a str,
    at: usize,
}

impl<'a> Scanner<'a> {
    pub fn new(source: &'a str) -> Self {
        Self { source, at: 0 }
    }

    /// Where the next piece starts.
    pub fn start(&mut self) -> usize {
        loop {
            self.take_while(|c| c.is_whitespace() || c == '\u{feff}');
            if !self.rest().starts_with("//") && !self.rest().starts_with('#') {
                return self.at;
            }
            self.take_while(|c| c != '\n');
        }
    }

    pub fn since(&self, start: usize) -> &'a str {
        self.source[start..self.at].trim_end()
    }

    pub fn peek(&mut self) -> Option<char> {
        self.start();
        self.rest().chars().next()
    }

    pub fn eat(&mut self, c: char) -> bool {
        self.start();
        self.eat_adjacent(c)
    }

    /// Consumes `c` if nothing follows it.
    pub fn eat_last(&mut self, c: char) {
        let mut ahead = *self;
        if ahead.eat(c) && ahead.peek().is_none() {
            *self = ahead;
        }
    }

    pub fn eat_adjacent(&mut self, c: char) -> bool {
        let found = self.rest().starts_with(c);
        self.at += if found { c.len_utf8() } else { 0 };
        found
    }

    /// An error that points at the next piece.
    pub fn expected(&mut self, what: &str) -> SyntaxError {
        let start = self.start();
        let mut ahead = *self;
        let found = match (ahead.take_while(in_label), self.peek()) {
            (_, None) => {
                let end = self.source.trim_end().len();
                return SyntaxError::new(end..end, format!("expected {what}, but the EXPR ends"));
            }
            ("", Some(c)) => &self.rest()[..c.len_utf8()],
            (word, _) => word,
        };
        let message = format!("expected {what}, found `{}`", super::syntax::shorten(found));
        let error = SyntaxError::new(start..start + found.len(), message);
        match found {
            "“" | "”" | "‘" | "’" => error.help("use straight quotes: \"text\""),
            ";" => error.help("give each EXPR as an argument of its own, or on a line of its own"),
            _ => error,
        }
    }

    /// A name, and whether a `%` came before it. Names that WIT forbids, such as `getBalance` and
    /// `get_balance`, are accepted so that they can get a suggestion.
    pub fn label(&mut self) -> Option<(&'a str, bool)> {
        self.start();
        let mut ahead = *self;
        let escaped = ahead.eat_adjacent('%');
        ahead.rest().starts_with(|c: char| c.is_alphabetic() || c == '_').then(|| {
            *self = ahead;
            (self.take_while(in_label), escaped)
        })
    }

    /// Consumes `ns:pkg/`, and returns `ns:pkg`.
    pub fn package(&mut self) -> Option<&'a str> {
        self.start();
        let mut ahead = *self;
        let package = ahead.take_while(|c| in_label(c) || c == ':');
        (package.contains(':') && ahead.eat_adjacent('/') && !ahead.rest().starts_with('/')).then(
            || {
                *self = ahead;
                package
            },
        )
    }

    /// What follows an `@`. If `name_follows`, it ends before the first `.` and letter.
    pub fn version(&mut self, name_follows: bool) -> Result<&'a str> {
        let start = self.at;
        if !self.rest().starts_with(|c: char| c.is_ascii_digit()) {
            return Err(self.expected("a version such as 1.0.0"));
        }
        loop {
            self.take_while(|c| c.is_ascii_alphanumeric() || c == '-' || c == '+');
            let more = |c: char| c.is_ascii_digit() || !name_follows;
            match self.rest().strip_prefix('.') {
                Some(rest) if rest.starts_with(more) => self.at += 1,
                _ => return Ok(self.since(start)),
            }
        }
    }

    pub fn index(&mut self) -> Option<usize> {
        self.start();
        let mut ahead = *self;
        let index = ahead.take_while(|c| c.is_ascii_digit()).parse().ok()?;
        *self = ahead;
        Some(index)
    }

    /// A number as JSON writes it, or `-inf`.
    pub fn number(&mut self) -> Result<&'a str> {
        let start = self.start();
        let text = self.take_while(|c| c.is_ascii_alphanumeric() || "._+-".contains(c));
        if text == "-inf" || is_number(text) {
            return Ok(text);
        }
        let message = format!("`{}` is not a number", super::syntax::shorten(text));
        Err(SyntaxError::new(start..self.at, message)
            .help("numbers are decimal, such as 42, -7, 0.5 or 1e9; a string has double quotes"))
    }

    /// The rest of a list, if it holds only numbers from 0 to 255, and at least one.
    pub fn bytes(&mut self) -> Option<Vec<u8>> {
        let (mut ahead, mut bytes) = (*self, Vec::new());
        loop {
            ahead.start();
            let digits = ahead.take_while(|c| c.is_ascii_digit());
            if digits.len() > 1 && digits.starts_with('0') {
                return None;
            }
            bytes.push(digits.parse().ok()?);
            let comma = ahead.eat(',');
            if ahead.eat(']') {
                *self = ahead;
                return Some(bytes);
            } else if !comma {
                return None;
            }
        }
    }

    pub fn char(&mut self) -> Result<char> {
        let start = self.start();
        let text = self.quoted('\'')?;
        let mut chars = text.chars();
        chars.next().filter(|_| chars.next().is_none()).ok_or_else(|| {
            SyntaxError::new(start..self.at, "single quotes hold exactly one char")
                .help("a string has double quotes: farcall call NAME 'greet(\"Ada\")'")
        })
    }

    pub fn string(&mut self) -> Result<String> {
        const FENCE: &str = r#"""""#;
        let start = self.start();
        let Some(body) = self.rest().strip_prefix(FENCE) else { return self.quoted('"') };
        let opening = start..start + FENCE.len();
        let Some(length) = body.find(FENCE) else {
            return Err(SyntaxError::new(opening, "this string is not closed"));
        };
        self.at += length + 2 * FENCE.len();
        let text = self.since(start);
        let parsed = UntypedValue::parse(text).and_then(|value| value.node().as_str(text));
        parsed.map(Into::into).map_err(|error| {
            let why = error.detail().map_or_else(|| error.kind().to_string(), str::to_owned);
            SyntaxError::new(opening, format!("in this multiline string: {why}"))
        })
    }

    /// The URL of `<counter URL>` or `<URL>`.
    pub fn reference(&mut self) -> Result<&'a str> {
        let start = self.start();
        self.eat('<');
        let url = self.take_while(|c| c != '>' && c != '\n').split_whitespace().next_back();
        url.filter(|_| self.eat_adjacent('>')).ok_or_else(|| {
            SyntaxError::new(start..self.at, "this is not a reference")
                .help("a reference is written <farcall://host:port/name>")
        })
    }

    fn quoted(&mut self, quote: char) -> Result<String> {
        let start = self.at;
        self.eat_adjacent(quote);
        let mut text = String::new();
        loop {
            text.push_str(self.take_while(|c| c != quote && c != '\\'));
            if self.eat_adjacent(quote) {
                return Ok(text);
            } else if self.rest().is_empty() {
                return Err(SyntaxError::new(start..start + 1, "this quote is not closed"));
            }
            text.push(self.escape()?);
        }
    }

    fn escape(&mut self) -> Result<char> {
        let start = self.at;
        self.eat_adjacent('\\');
        let letter = self.rest().chars().next();
        self.at += letter.map_or(0, char::len_utf8);
        let meant = match letter {
            Some('t') => Some('\t'),
            Some('n') => Some('\n'),
            Some('r') => Some('\r'),
            Some('\\' | '\'' | '"') => letter,
            Some('u') if self.eat_adjacent('{') => {
                let code = u32::from_str_radix(self.take_while(|c| c.is_ascii_hexdigit()), 16);
                code.ok().filter(|_| self.eat_adjacent('}')).and_then(char::from_u32)
            }
            _ => None,
        };
        meant.ok_or_else(|| {
            SyntaxError::new(start..self.at, "this is not an escape")
                .help(r#"the escapes are \\ \" \' \t \n \r and \u{HEX}"#)
        })
    }

    fn rest(&self) -> &'a str {
        &self.source[self.at..]
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let taken = &rest[..rest.find(|c| !wanted(c)).unwrap_or(rest.len())];
        self.at += taken.len();
        taken
    }
}

fn in_label(c: char) -> bool {
    c.is_alphanumeric() || c == '-' || c == '_'
}

fn is_number(text: &str) -> bool {
    let digits = |text: &str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
    let text = text.strip_prefix('-').unwrap_or(text);
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
    digits(whole)
        && (whole == "0" || !whole.starts_with('0'))
        && digits(fraction)
        && digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent))
}
