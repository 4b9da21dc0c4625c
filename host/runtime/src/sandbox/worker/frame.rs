//! What a host and a child send each other: a number, a typed head, and a body of plain bytes.
//! Both ends are one version of one program, so the format promises nothing.

use std::{
    io,
    io::{Read, Write as _},
};

use bytes::Bytes;
use farcall_client::hosting::prelude::*;
use farcall_wire::{Error, ErrorKind, Reader};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::io::{AsyncRead, AsyncReadExt as _, AsyncWrite, AsyncWriteExt as _};

/// Three little-endian numbers: the frame's own, and the lengths of its head and body.
const PREFIX: usize = 24;
/// A body up to this size is copied behind the head, to save a write.
const SMALL_BODY: usize = 16 << 10;

pub(super) struct Frame<Head> {
    /// The program or instance that the frame is about.
    pub(super) number: u64,
    pub(super) head: Head,
    pub(super) body: Vec<u8>,
}

/// A frame on its way out.
pub(super) struct Encoded {
    front: Vec<u8>,
    rest: Bytes,
}

/// The most that a child may put in one frame.
#[derive(Clone, Copy)]
pub(super) struct Bounds {
    pub(super) head: u64,
    pub(super) body: u64,
}

/// The start of a frame from a child, whose rest must be [read](Self::rest) or [skipped](Self::skip).
pub(super) struct Announced {
    pub(super) number: u64,
    head: u64,
    body: u64,
}

impl Encoded {
    pub(super) fn new(number: u64, head: &impl Serialize, mut body: Bytes) -> Self {
        let mut front = Vec::with_capacity(256);
        front.resize(PREFIX, 0);
        let mut front = postcard::to_extend(head, front).expect("every head is plain data");
        let numbers = [number, (front.len() - PREFIX) as u64, body.len() as u64];
        front[..PREFIX].copy_from_slice(numbers.map(u64::to_le_bytes).as_flattened());
        if body.len() <= SMALL_BODY {
            front.extend_from_slice(&std::mem::take(&mut body));
        }
        Self { front, rest: body }
    }

    pub(super) async fn send(&self, to: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        to.write_all(&self.front).await?;
        to.write_all(&self.rest).await?;
        to.flush().await
    }

    /// Sends the frame from a child. This blocks, but a host never stops reading.
    pub(super) fn send_to_host(&self) -> io::Result<()> {
        let mut host = io::stdout().lock();
        host.write_all(&self.front)?;
        host.write_all(&self.rest)?;
        host.flush()
    }
}

impl<Head: DeserializeOwned> Frame<Head> {
    /// Reads a frame without bounds, since a child trusts its host.
    pub(super) fn from_host(host: &mut impl Read) -> io::Result<Self> {
        let mut prefix = [0; PREFIX];
        host.read_exact(&mut prefix)?;
        let Announced { number, head, body } = Announced::of(prefix);
        let mut read = |length| {
            let mut bytes = vec![0; length as usize];
            host.read_exact(&mut bytes).map(|()| bytes)
        };
        Ok(Self { number, head: decode(&read(head)?)?, body: read(body)? })
    }
}

impl Announced {
    pub(super) async fn read(child: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let mut prefix = [0; PREFIX];
        child.read_exact(&mut prefix).await?;
        Ok(Self::of(prefix))
    }

    pub(super) async fn rest<Head: DeserializeOwned>(
        self,
        child: &mut (impl AsyncRead + Unpin),
        bounds: Bounds,
    ) -> io::Result<Frame<Head>> {
        if self.head > bounds.head || self.body > bounds.body {
            return Err(violation("it sent more at once than it may"));
        }
        let head = decode(&read_as_it_comes(child, self.head).await?)?;
        Ok(Frame { number: self.number, head, body: read_as_it_comes(child, self.body).await? })
    }

    pub(super) async fn skip(self, child: &mut (impl AsyncRead + Unpin)) -> io::Result<()> {
        let mut unwanted = child.take(self.head.saturating_add(self.body));
        tokio::io::copy(&mut unwanted, &mut tokio::io::sink()).await.map(drop)
    }

    fn of(prefix: [u8; PREFIX]) -> Self {
        let [number, head, body] = [0, 1, 2].map(|at| u64::from_le_bytes(prefix.as_chunks().0[at]));
        Self { number, head, body }
    }
}

/// Memory is taken for the bytes that arrive, not for those that are promised.
async fn read_as_it_comes(
    child: &mut (impl AsyncRead + Unpin),
    length: u64,
) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length.min(1 << 20) as usize);
    let mut rest = child.take(length);
    while rest.limit() > 0 {
        if rest.read_buf(&mut bytes).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(bytes)
}

fn decode<Head: DeserializeOwned>(head: &[u8]) -> io::Result<Head> {
    postcard::from_bytes(head).map_err(|_| violation("it sent a malformed frame"))
}

pub(super) fn violation(how: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, how)
}

/// An [`Error`] in a head.
#[derive(Serialize, Deserialize)]
pub(super) struct Failure {
    encoded: Vec<u8>,
    met_in_call: bool,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let mut encoded = Vec::new();
        error.write(&mut encoded);
        Self { encoded, met_in_call: error.was_met_in_call() }
    }
}

impl Failure {
    /// Decodes the error as it is. Only a child may do so, since it trusts its host.
    pub(super) fn trusted(self) -> Error {
        let read = Error::read(&mut Reader::new(&self.encoded));
        read.unwrap_or_else(Error::from).met_in_call(self.met_in_call)
    }

    /// A kind says whether a call ran, so a child may give only one of `kinds`. Any other becomes
    /// the first of them.
    pub(super) fn of_kinds(self, kinds: &[ErrorKind]) -> Error {
        match self.trusted().met_in_call(false) {
            error if kinds.contains(&error.kind()) => error,
            error => kinds[0].error(error.message()),
        }
    }
}

#[cfg(test)]
mod tests {
    use farcall_wire::arbitrary::seeded;
    use futures_util::FutureExt as _;
    use proptest::{collection::vec, prelude::*};

    use super::*;

    const BOUNDS: Bounds = Bounds { head: 64, body: 20 << 10 };

    fn read(mut bytes: &[u8]) -> io::Result<Frame<Vec<String>>> {
        let frame = async { Announced::read(&mut bytes).await?.rest(&mut bytes, BOUNDS).await };
        frame.now_or_never().unwrap()
    }

    fn encode(head: &[&str], body: Vec<u8>) -> Vec<u8> {
        let Encoded { front, rest } = Encoded::new(7, &head, body.into());
        [&front[..], &rest].concat()
    }

    #[test]
    fn a_frame_past_its_bounds_or_cut_off_is_refused() {
        let whole = encode(&["a"], vec![9; 20 << 10]);
        let frame = read(&whole).unwrap();
        assert_eq!(
            (frame.number, frame.head, frame.body),
            (7, vec!["a".into()], vec![9; 20 << 10])
        );

        let kind = |bytes: &[u8]| read(bytes).err().map(|error| error.kind());
        assert_eq!(kind(&whole[..whole.len() - 1]), Some(io::ErrorKind::UnexpectedEof));
        for large in [encode(&[], vec![0; (20 << 10) + 1]), encode(&["word"; 20], Vec::new())] {
            assert_eq!(kind(&large[..PREFIX]), Some(io::ErrorKind::InvalidData));
        }
    }

    #[test]
    fn a_child_cannot_say_that_a_call_did_not_run() {
        let failure = Failure::from(ErrorKind::Overloaded.error("try again"));
        let error = failure.of_kinds(&[ErrorKind::Trap, ErrorKind::Limit]);
        assert_eq!(error, ErrorKind::Trap.error("try again"));
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_damaged_frame_stays_within_its_bounds(changes in vec((0..40usize, any::<u8>()), 1..4)) {
            let mut bytes = encode(&["some", "words"], vec![1; 100]);
            changes.into_iter().for_each(|(at, byte)| bytes[at] = byte);
            if let Ok(frame) = read(&bytes) {
                prop_assert!(frame.head.concat().len() + frame.body.len() + PREFIX <= bytes.len());
            }
        }
    }
}
