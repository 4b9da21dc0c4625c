//! Writes to streams. WASI lets a host trap on a write that is larger than `check-write` offered,
//! or on a blocking one of over 4 KiB. Guests' libraries make them, so one of up to the `message`
//! limit is served.
//!
//! An HTTP body takes such a write whole, and it is charged to the guest's memory until it has
//! been read. Otherwise the guest waits while its bytes are passed on a chunk at a time.

use bytes::Bytes;
use farcall_wire::{ErrorKind, protocol::Charge, text::Size};
use wasmtime::{
    StoreContextMut,
    component::{Linker, Resource, WasmList},
};
use wasmtime_wasi::p2::{
    DynOutputStream, StreamError, StreamResult,
    bindings::io::streams::{self, Host as _},
};

use super::CHUNK;
use crate::sandbox::capability::{Capabilities, HasCapabilities, reopen};

type Stream = Resource<DynOutputStream>;

/// A guest's error, inside a trap.
type Outcome<T> = wasmtime::Result<(Result<T, streams::StreamError>,)>;

/// What a guest writes.
enum Source {
    List(WasmList<u8>),
    Zeroes(usize),
}

/// Whether the guest waits until what it wrote has been flushed.
#[derive(Clone, Copy)]
enum Flush {
    No,
    Yes,
}

/// Bytes that are charged for until the stream's reader drops them.
struct Buffer {
    bytes: Vec<u8>,
    _charge: Charge,
}

pub(super) fn link<T: HasCapabilities>(linker: &mut Linker<T>) -> wasmtime::Result<()> {
    let mut streams = reopen(linker, "wasi:io/streams")?;
    streams.func_wrap("[method]output-stream.check-write", |mut store, (stream,): (Stream,)| {
        let this = store.data_mut().capabilities();
        let offered = this.table.get_mut(&stream)?.check_write();
        this.outcome(offered.map(|bytes| bytes.min(CHUNK) as u64))
    })?;
    let forms = [
        ("write", "write-zeroes", Flush::No),
        ("blocking-write-and-flush", "blocking-write-zeroes-and-flush", Flush::Yes),
    ];
    for (of_list, of_zeroes, flush) in forms {
        streams.func_wrap_async(
            &format!("[method]output-stream.{of_list}"),
            move |store, (stream, bytes): (Stream, WasmList<u8>)| {
                Box::new(serve(store, stream, Source::List(bytes), flush))
            },
        )?;
        streams.func_wrap_async(
            &format!("[method]output-stream.{of_zeroes}"),
            move |store, (stream, count): (Stream, u64)| {
                let zeroes = Source::Zeroes(count.try_into().unwrap_or(usize::MAX));
                Box::new(serve(store, stream, zeroes, flush))
            },
        )?;
    }
    Ok(())
}

async fn serve<T: HasCapabilities>(
    mut store: StoreContextMut<'_, T>,
    stream: Stream,
    source: Source,
    flush: Flush,
) -> Outcome<()> {
    let written = match flush {
        Flush::No => write(&mut store, &stream, &source).await,
        Flush::Yes => write_and_flush(&mut store, &stream, &source).await,
    };
    store.data_mut().capabilities().outcome(written)
}

async fn write_and_flush<T: HasCapabilities>(
    store: &mut StoreContextMut<'_, T>,
    stream: &Stream,
    source: &Source,
) -> StreamResult<()> {
    // A stream's own method is quicker for files, but would split a body that nothing reads yet.
    if source.len() <= CHUNK {
        let bytes = source.copy(store, 0, source.len()).into();
        let output = store.data_mut().capabilities().table.get_mut(stream)?;
        return output.blocking_write_and_flush(bytes).await;
    }
    write(store, stream, source).await?;
    let output = store.data_mut().capabilities().table.get_mut(stream)?;
    let flushed = match output.flush() {
        Ok(()) => output.write_ready().await,
        Err(error) => Err(error),
    };
    match flushed {
        Ok(_) | Err(StreamError::Closed) => Ok(()),
        Err(error) => Err(error),
    }
}

async fn write<T: HasCapabilities>(
    store: &mut StoreContextMut<'_, T>,
    stream: &Stream,
    source: &Source,
) -> StreamResult<()> {
    let (size, mut written) = (source.len(), 0);
    store.data_mut().capabilities().check_size(size)?;
    loop {
        let this = store.data_mut().capabilities();
        let output = this.table.get_mut(stream)?;
        let offered = match output.check_write()? {
            0 if size == 0 => return Ok(()),
            0 => output.write_ready().await?,
            offered => offered,
        };
        let most = offered.min(size - written);
        let charge = (most > CHUNK).then(|| this.charge_buffer(most)).flatten();
        let count = if charge.is_some() { most } else { most.min(CHUNK) };
        let bytes = source.copy(store, written, count);
        let bytes = match charge {
            Some(charge) => Bytes::from_owner(Buffer { bytes, _charge: charge }),
            None => bytes.into(),
        };
        store.data_mut().capabilities().table.get_mut(stream)?.write(bytes)?;
        written += count;
        if written == size {
            return Ok(());
        }
        // The log is always ready, and the guest's time must still be checked.
        tokio::task::yield_now().await;
    }
}

impl Capabilities {
    fn check_size(&self, size: usize) -> StreamResult<()> {
        let limit = self.log.policy().limits().message.max(CHUNK);
        if size <= limit {
            return Ok(());
        }
        let (size, limit) = (Size(size as u64), Size(limit as u64));
        let error = ErrorKind::Limit
            .error(format!("the guest wrote {size} to a stream at once, and may write {limit}"))
            .with_help("write what `check-write` offers, or raise `message` under [limits]");
        Err(StreamError::Trap(error.into()))
    }

    fn charge_buffer(&self, bytes: usize) -> Option<Charge> {
        // In a worker the budget has no limit of its own.
        let limit = self.log.policy().limits().memory;
        let budget = self.buffers.as_ref().filter(|it| (it.used() + bytes) as u64 <= limit);
        budget?.charge(bytes)
    }

    fn outcome<T>(&mut self, result: StreamResult<T>) -> Outcome<T> {
        Ok((match result {
            Ok(value) => Ok(value),
            Err(error) => Err(self.table.convert_stream_error(error)?),
        },))
    }
}

impl Source {
    fn len(&self) -> usize {
        match self {
            Self::List(list) => list.len(),
            Self::Zeroes(count) => *count,
        }
    }

    fn copy<T>(&self, store: &StoreContextMut<'_, T>, start: usize, count: usize) -> Vec<u8> {
        match self {
            Self::List(list) => list.as_le_slice(store)[start..][..count].to_vec(),
            Self::Zeroes(_) => vec![0; count],
        }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
