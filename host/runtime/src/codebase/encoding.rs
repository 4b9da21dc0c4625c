//! Undoes a `Content-Encoding`. None is asked for, but a store of compressed files sends one anyway.

use std::io::{self, Read};

use farcall_wire::Result;
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http::{HeaderMap, header};
use ruzstd::decoding::StreamingDecoder;

use super::transport_error::{failed, too_large};

const MAX_ENCODINGS: usize = 2;

/// How a Brotli stream starts that asks for a window of up to 1 GiB, which HTTP's `br` does not allow.
const BROTLI_LARGE_WINDOW: u8 = 0x11;

#[derive(Clone, Copy)]
pub(super) enum Encoding {
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

impl Encoding {
    /// A response's encodings, in the order in which they were applied. Unknown names are ignored,
    /// as browsers do, since stores send values such as `utf-8` and `aws-chunked`.
    pub fn all_of(headers: &HeaderMap) -> Vec<Self> {
        let values = headers.get_all(header::CONTENT_ENCODING).into_iter();
        let names = values.filter_map(|it| it.to_str().ok()).flat_map(|it| it.split(','));
        let known = names.filter_map(|name| match name.trim().to_ascii_lowercase().as_str() {
            "gzip" | "x-gzip" => Some(Self::Gzip),
            "deflate" => Some(Self::Deflate),
            "br" => Some(Self::Brotli),
            "zstd" => Some(Self::Zstd),
            _ => None,
        });
        known.collect()
    }

    /// Decodes at most `most` bytes.
    fn decode(self, mut body: &[u8], most: u64) -> io::Result<Vec<u8>> {
        let mut plain = Vec::new();
        let mut read = |from: &mut dyn Read| {
            from.take(most - plain.len() as u64).read_to_end(&mut plain)?;
            io::Result::Ok(plain.len() as u64)
        };
        match self {
            Self::Gzip => _ = read(&mut MultiGzDecoder::new(body))?,
            Self::Deflate if has_zlib_header(body) => _ = read(&mut ZlibDecoder::new(body))?,
            // Some servers leave out the wrapper that the standard asks for.
            Self::Deflate => _ = read(&mut DeflateDecoder::new(body))?,
            Self::Brotli if body.first() == Some(&BROTLI_LARGE_WINDOW) => {
                return Err(io::Error::other("its window is too large"));
            }
            Self::Brotli => _ = read(&mut brotli_decompressor::Decompressor::new(body, 64 << 10))?,
            Self::Zstd => loop {
                let frame = StreamingDecoder::new(&mut body);
                if read(&mut frame.map_err(io::Error::other)?)? == most || body.is_empty() {
                    break;
                }
            },
        }
        Ok(plain)
    }
}

/// The content of `body`, if it is at most `limit` bytes. This blocks while it works.
pub(super) fn undo(
    action: &str,
    encodings: &[Encoding],
    mut body: Vec<u8>,
    limit: u64,
) -> Result<Vec<u8>> {
    if encodings.len() > MAX_ENCODINGS {
        return Err(failed(action, format!("it is compressed more than {MAX_ENCODINGS} times")));
    }
    for encoding in encodings.iter().rev() {
        // A proxy may have decoded it, and kept the header.
        if body.starts_with(b"\0asm") {
            break;
        }
        body = encoding.decode(&body, limit.saturating_add(1)).map_err(|why| {
            failed(action, "it is not compressed as its Content-Encoding says")
                .with_note(why.to_string())
                .with_help("upload it again, or correct the server's header")
        })?;
        if body.len() as u64 > limit {
            return Err(too_large(action, limit).with_note("that is its size when decompressed"));
        }
    }
    Ok(body)
}

fn has_zlib_header(body: &[u8]) -> bool {
    matches!(*body, [method, flags, ..]
        if method & 0x0f == 8 && u16::from_be_bytes([method, flags]).is_multiple_of(31))
}
