//! Java's modified UTF-8: each UTF-16 unit on its own, and two bytes for NUL.

use std::borrow::Cow;

/// `None` if the bytes are no text, or hold half of a surrogate pair.
pub(super) fn read(bytes: &[u8]) -> Option<Cow<'_, str>> {
    if let Ok(text) = str::from_utf8(bytes) {
        return Some(text.into());
    }
    let (mut units, mut rest) = (Vec::new(), bytes);
    let low = |byte: &u8| u16::from(byte & 0x3f);
    loop {
        let unit;
        (unit, rest) = match rest {
            [] => return String::from_utf16(&units).ok().map(Cow::Owned),
            [a @ ..0x80, rest @ ..] => (u16::from(*a), rest),
            [a @ 0xc0..0xe0, b @ 0x80..0xc0, rest @ ..] => (low(a) << 6 | low(b), rest),
            [a @ 0xe0..0xf0, b @ 0x80..0xc0, c @ 0x80..0xc0, rest @ ..] => {
                (low(a) << 12 | low(b) << 6 | low(c), rest)
            }
            _ => return None,
        };
        units.push(unit);
    }
}

pub(super) fn write(text: &str) -> Cow<'_, [u8]> {
    // With no early exit, this is done many bytes at a time.
    if !text.bytes().fold(false, |differs, byte| differs | (byte == 0) | (byte >= 0xf0)) {
        return text.as_bytes().into();
    }
    let mut bytes = Vec::with_capacity(text.len());
    for unit in text.encode_utf16() {
        let low = |shift: u16| 0x80 | (unit >> shift & 0x3f) as u8;
        match unit {
            1..0x80 => bytes.push(unit as u8),
            0 | 0x80..0x800 => bytes.extend([0xc0 | (unit >> 6) as u8, low(0)]),
            _ => bytes.extend([0xe0 | (unit >> 12) as u8, low(6), low(0)]),
        }
    }
    bytes.into()
}

/// Writes as `DataOutput.writeUTF`. Text over 65,535 bytes is cut; no name in a class file is so long.
pub(crate) fn put_utf(out: &mut Vec<u8>, text: &str) {
    let bytes = write(text);
    let length = u16::try_from(bytes.len()).unwrap_or(u16::MAX);
    out.extend(length.to_be_bytes());
    out.extend_from_slice(&bytes[..length.into()]);
}

/// Takes what `DataOutput.writeUTF` wrote off the start of `data`.
pub(super) fn take_utf<'a>(data: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u16::from_be_bytes(data.split_off(..2)?.try_into().ok()?);
    data.split_off(..usize::from(length))
}
