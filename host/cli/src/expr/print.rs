//! Values as one line of WAVE, which parses back and holds nothing that a terminal would obey.

use std::fmt::{self, Write as _};

use farcall_wire::{Type, Value, text::Escaped};

use super::cases::has_keyword_cases;

/// Prints a value of a type, as wasm-wave does. A handle prints as `<counter URL>`.
#[derive(Clone, Copy)]
pub(crate) struct Wave<'a> {
    pub value: &'a Value,
    pub ty: &'a Type,
    /// The URL of each handle.
    pub urls: &'a [String],
}

impl Wave<'_> {
    /// The start of the printed value, for an error.
    pub(super) fn brief(&self) -> String {
        let mut start = Truncated(String::new());
        let cut = write!(start, "{self}").is_err();
        format!("`{}{}`", start.0, if cut { "…" } else { "" })
    }
}

impl fmt::Display for Wave<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let of = |value, ty| Wave { value, ty, urls: self.urls };
        match (self.value, self.ty) {
            (Value::Bool(value), _) => value.fmt(f),
            (Value::Unsigned(value), _) => value.fmt(f),
            (Value::Signed(value), _) => value.fmt(f),
            (Value::F32(value), _) if !value.is_nan() => value.fmt(f),
            (Value::F64(value), _) if !value.is_nan() => value.fmt(f),
            (Value::F32(_) | Value::F64(_), _) => f.write_str("nan"),
            (Value::Char(c), _) => quoted(f, '\'', c.encode_utf8(&mut [0; 4])),
            (Value::String(text), _) => quoted(f, '"', text),
            (Value::Bytes(bytes), _) => listed(f, ['[', ']'], bytes),
            (Value::Items(items), Type::List(ty)) => {
                listed(f, ['[', ']'], items.iter().map(|item| of(item, ty)))
            }
            (Value::Items(items), Type::Tuple(types)) => {
                listed(f, ['(', ')'], items.iter().zip(&**types).map(|(item, ty)| of(item, ty)))
            }
            (Value::Items(items), Type::Record(record)) => {
                let mut fields = (record.items.iter().zip(items))
                    .filter(|((_, ty), item)| {
                        !matches!((ty, item), (Type::Option(_), Value::Case(0, _)))
                    })
                    .map(|((name, ty), item)| Field(name, of(item, ty)))
                    .peekable();
                match fields.peek() {
                    Some(_) => listed(f, ['{', '}'], fields),
                    None => f.write_str("{:}"),
                }
            }
            (Value::Case(at, payload), ty) => {
                let (name, payload_ty) = ty.case(*at).ok_or(fmt::Error)?;
                if !has_keyword_cases(ty) && wasm_wave::lex::Keyword::decode(name).is_some() {
                    f.write_char('%')?;
                }
                Escaped(name).fmt(f)?;
                match payload.as_deref().zip(payload_ty) {
                    Some((value, ty)) => write!(f, "({})", of(value, ty)),
                    None => Ok(()),
                }
            }
            (Value::Flags(bits), Type::Flags(flags)) => {
                let set =
                    flags.items.iter().zip(0..u32::BITS).filter(|(_, at)| bits >> at & 1 == 1);
                listed(f, ['{', '}'], set.map(|(name, _)| Escaped(name)))
            }
            (Value::Handle(at), Type::Own(resource) | Type::Borrow(resource)) => {
                write!(f, "<{}", Escaped(resource.name()))?;
                self.urls.get(*at).iter().try_for_each(|url| write!(f, " {}", Escaped(url)))?;
                f.write_char('>')
            }
            (Value::Handle(_), ty) => write!(f, "<{}>", Escaped(&ty.to_string())),
            _ => Err(fmt::Error),
        }
    }
}

struct Field<'a>(&'a str, Wave<'a>);

impl fmt::Display for Field<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", Escaped(self.0), self.1)
    }
}

/// Keeps a line's worth of text, and then fails so that the printing stops.
struct Truncated(String);

impl fmt::Write for Truncated {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let kept = text.floor_char_boundary(200 - self.0.len());
        self.0.push_str(&text[..kept]);
        if kept < text.len() { Err(fmt::Error) } else { Ok(()) }
    }
}

fn listed(
    f: &mut fmt::Formatter<'_>,
    [open, close]: [char; 2],
    items: impl IntoIterator<Item: fmt::Display>,
) -> fmt::Result {
    f.write_char(open)?;
    for (at, item) in items.into_iter().enumerate() {
        if at > 0 {
            f.write_str(", ")?;
        }
        fmt::Display::fmt(&item, f)?;
    }
    f.write_char(close)
}

fn quoted(f: &mut fmt::Formatter<'_>, quote: char, text: &str) -> fmt::Result {
    f.write_char(quote)?;
    let mut written = 0;
    for (at, c) in text.char_indices().filter(|(_, c)| c.escape_debug().len() > 1) {
        f.write_str(&text[written..at])?;
        match c {
            // Rust has `\0`, and WAVE has not.
            '\0' => write!(f, "{}", c.escape_unicode())?,
            _ => write!(f, "{}", c.escape_debug())?,
        }
        written = at + c.len_utf8();
    }
    f.write_str(&text[written..])?;
    f.write_char(quote)
}
