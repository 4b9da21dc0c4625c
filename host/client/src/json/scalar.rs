//! Converts JSON's scalars to WIT values. No integer is rounded.

use std::fmt;

use base64::{
    Engine as _, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use farcall_wire::{Error, Path, Type, Value};

use super::calls::MAX_EXACT;

const LENIENT: GeneralPurposeConfig = GeneralPurposeConfig::new()
    .with_decode_padding_mode(DecodePaddingMode::Indifferent)
    .with_decode_allow_trailing_bits(true);
const BASE64: [GeneralPurpose; 2] = [
    GeneralPurpose::new(&alphabet::STANDARD, LENIENT),
    GeneralPurpose::new(&alphabet::URL_SAFE, LENIENT),
];

#[derive(Clone, Copy)]
pub(super) enum Scalar<'a> {
    Null,
    Bool(bool),
    Integer(i128),
    Float(f64),
    Text(&'a str),
}

impl Scalar<'_> {
    /// Converts the scalar to a `bool`, a number, a `char` or bytes, if it fits `ty`.
    pub(super) fn to_value(self, ty: &Type) -> Option<Value> {
        match (self, ty) {
            (Self::Bool(value), Type::Bool) => Some(Value::Bool(value)),
            (Self::Text(text), Type::Char) => text.parse().ok().map(Value::Char),
            (Self::Text(text), Type::List(element)) if **element == Type::U8 => {
                BASE64.iter().find_map(|base64| base64.decode(text).ok()).map(Value::Bytes)
            }
            (_, Type::F32) => {
                let n = self.float()?;
                ((n as f32).is_finite() == n.is_finite()).then_some(Value::F32(n as f32))
            }
            (_, Type::F64) => self.float().map(Value::F64),
            _ => Value::integer(self.integer()?, ty),
        }
    }

    fn integer(self) -> Option<i128> {
        match self {
            Self::Integer(n) => Some(n),
            Self::Text(digits) => digits.parse().ok(),
            // Some writers give every number a fraction. Past 2^53 such a number has been rounded.
            Self::Float(n) if n.fract() == 0.0 && n.abs() <= MAX_EXACT as f64 => Some(n as i128),
            _ => None,
        }
    }

    fn float(self) -> Option<f64> {
        match self {
            Self::Integer(n) => Some(n as f64),
            Self::Float(n) => Some(n),
            Self::Text("NaN") => Some(f64::NAN),
            Self::Text("Infinity") => Some(f64::INFINITY),
            Self::Text("-Infinity") => Some(f64::NEG_INFINITY),
            _ => None,
        }
    }
}

impl fmt::Display for Scalar<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Bool(value) => write!(f, "{value}"),
            Self::Integer(n) => write!(f, "{n}"),
            Self::Float(n) => write!(f, "{n:?}"),
            Self::Text(text) => write!(f, "the string \"{text:.40}\""),
        }
    }
}

/// The refusal of `found` as a `ty`, with how to write one.
pub(super) fn mismatch(found: impl fmt::Display, ty: &Type, path: &Path<'_>) -> Error {
    let error = path.expected(ty, found);
    match (ty, ty.range()) {
        (_, Some((least, most))) => {
            error.with_help(format!("{ty} is a whole number from {least} to {most}"))
        }
        (Type::List(element), _) if **element == Type::U8 => {
            error.with_help("write bytes as a string of base64, or as an array of numbers")
        }
        (Type::Option(_), _) => error.with_help("write null, or {\"some\": …}"),
        (Type::Result(_), _) => error.with_help("write {\"ok\": …} or {\"err\": …}"),
        _ => error,
    }
}
