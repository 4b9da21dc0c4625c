//! Folders through WASI 0.3. The checks are those of 0.2. Here a guest can have many operations under
//! way, and each takes a thread, so an instance's take turns.

use std::{
    iter,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use farcall_client::BoxFuture;
use farcall_wire::protocol::Charge;
use futures_util::FutureExt as _;
use tokio::sync::oneshot;
use wasmtime::{
    AsContextMut as _, Result, StoreContextMut,
    component::{
        Access as StoreAccess, Accessor, Destination, FutureReader, Linker, LinkerInstance,
        Resource, Source, StreamConsumer, StreamProducer, StreamReader, StreamResult,
    },
};
use wasmtime_wasi::{
    filesystem::{WasiFilesystem, WasiFilesystemCtxView},
    p2::{
        DynOutputStream, StreamError,
        bindings::filesystem::types::{self as older, HostDirectoryEntryStream as _},
    },
    p3::{
        bindings::filesystem::types::{
            DescriptorFlags, DescriptorType, DirectoryEntry, ErrorCode, HostDescriptorWithStore,
            OpenFlags, PathFlags,
        },
        filesystem::FilesystemResult,
    },
};

use super::{Access, Capabilities, Fd, MAX_LISTINGS, MAX_OPEN_FILES, Plan, usage::ENTRY};
use crate::sandbox::capability::{
    HasCapabilities,
    handles::{CHUNK, hold_until},
    reopen_concurrent,
};

/// The system takes no longer path. It is checked first, since a waiting operation holds its paths.
const MAX_PATH: usize = 4096;

type Done = FutureReader<Result<(), ErrorCode>>;
/// A guest's error, inside a trap.
type Outcome<T> = Result<(Result<T, ErrorCode>,)>;

pub(super) fn link<T: HasCapabilities>(linker: &mut Linker<T>) -> Result<()> {
    super::link_directories(&mut reopen_concurrent(linker, "wasi:filesystem/preopens")?)?;
    let mut types = reopen_concurrent(linker, "wasi:filesystem/types")?;
    macro_rules! checked {
        ($name:literal, $method:ident($($argument:ident),*), [$($path:ident),*], |$this:tt| $plan:expr) => {
            types.func_wrap_concurrent(concat!("[method]descriptor.", $name), |accessor, ($($argument,)*)| {
                Box::pin(async move {
                    if [$(String::len(&$path)),*].into_iter().any(|length: usize| length > MAX_PATH) {
                        return Ok((Err(ErrorCode::NameTooLong),));
                    }
                    let _turn = turn(accessor).await;
                    let plan = with(accessor, |$this| $plan)?;
                    let files = accessor.with_getter::<WasiFilesystem>(filesystem::<T>);
                    perform(accessor, plan, WasiFilesystem::$method(&files, $($argument),*)).await
                })
            })?
        };
    }
    use Access::{Read, Write};
    checked!("advise", advise(fd, offset, length, advice), [], |_| unchecked());
    checked!("sync-data", sync_data(fd), [], |_| unchecked());
    checked!("sync", sync(fd), [], |_| unchecked());
    checked!("get-flags", get_flags(fd), [], |_| unchecked());
    checked!("get-type", get_type(fd), [], |_| unchecked());
    checked!("stat", stat(fd), [], |_| unchecked());
    checked!("metadata-hash", metadata_hash(fd), [], |_| unchecked());
    checked!("stat-at", stat_at(dir, how, path), [path], |it| it.plan_use(&dir, &path, Read));
    checked!("metadata-hash-at", metadata_hash_at(dir, how, path), [path], |it| it
        .plan_use(&dir, &path, Read));
    checked!("readlink-at", readlink_at(dir, path), [path], |it| it.plan_use(&dir, &path, Read));
    checked!("set-times", set_times(fd, accessed, modified), [], |it| it.plan_use(
        &fd,
        "a file's times",
        Write
    ));
    checked!("set-times-at", set_times_at(dir, how, path, accessed, modified), [path], |it| it
        .plan_use(&dir, &path, Write));
    checked!("remove-directory-at", remove_directory_at(dir, path), [path], |it| it
        .plan_use(&dir, &path, Write));
    checked!("unlink-file-at", unlink_file_at(dir, path), [path], |it| it
        .plan_use(&dir, &path, Write));
    checked!("set-size", set_size(fd, size), [], |it| it.plan_write(&fd, size, 0));
    checked!("create-directory-at", create_directory_at(dir, path), [path], |it| it
        .plan_entry(&dir, &path));
    checked!("symlink-at", symlink_at(dir, target, path), [target, path], |it| it
        .plan_entry(&dir, &path));
    checked!("link-at", link_at(dir, how, path, to, to_path), [path, to_path], |it| it.plan_move(
        (&dir, &path),
        (&to, &to_path),
        ENTRY
    ));
    checked!("rename-at", rename_at(dir, path, to, to_path), [path, to_path], |it| it.plan_move(
        (&dir, &path),
        (&to, &to_path),
        0
    ));
    types.func_wrap_concurrent("[method]descriptor.is-same-object", |accessor, (fd, other)| {
        Box::pin(async move {
            let (_turn, files) =
                (turn(accessor).await, accessor.with_getter::<WasiFilesystem>(filesystem::<T>));
            Ok((WasiFilesystem::is_same_object(&files, fd, other).await?,))
        })
    })?;
    types.func_wrap_concurrent(
        "[method]descriptor.open-at",
        |accessor, (dir, how, path, open, flags)| {
            Box::pin(open_at(accessor, dir, how, path, open, flags))
        },
    )?;
    link_streams(&mut types)
}

fn link_streams<T: HasCapabilities>(types: &mut LinkerInstance<'_, T>) -> Result<()> {
    types.func_wrap("[method]descriptor.read-via-stream", |mut store, (file, offset)| {
        let Some(room) = store.data_mut().capabilities().room_for_stream() else {
            return Ok(((
                StreamReader::new(&mut store, iter::empty())?,
                failed(store, ErrorCode::Quota)?,
            ),));
        };
        let files = StoreAccess::<T, WasiFilesystem>::new(store.as_context_mut(), filesystem::<T>);
        let (bytes, done) = WasiFilesystem::read_via_stream(files, file, offset)?;
        Ok(((bytes, hold_until(store, done, room)?),))
    })?;
    types.func_wrap("[method]descriptor.write-via-stream", |store, (file, bytes, offset)| {
        Ok((write(store, file, bytes, Some(offset))?,))
    })?;
    types.func_wrap("[method]descriptor.append-via-stream", |store, (file, bytes)| {
        Ok((write(store, file, bytes, None)?,))
    })?;
    types.func_wrap_async("[method]descriptor.read-directory", |store, (dir,)| {
        Box::new(async move { Ok((read_directory(store, dir).await?,)) })
    })
}

/// For an operation on a handle that needs no room, and that no policy refuses.
fn unchecked() -> super::Outcome<Plan> {
    Ok(Ok(Plan::default()))
}

async fn perform<T: HasCapabilities, R>(
    accessor: &Accessor<T>,
    plan: Result<Plan, older::ErrorCode>,
    operation: impl Future<Output = FilesystemResult<R>>,
) -> Outcome<R> {
    let paid = async {
        let plan = plan?;
        Ok((plan.pay().await?, plan))
    };
    let (_no_scan, plan) = match paid.await {
        Ok(paid) => paid,
        Err(code) => return Ok((Err(newer(code)),)),
    };
    let code = match operation.await {
        Ok(value) => return Ok((Ok(value),)),
        Err(error) => error.downcast()?,
    };
    let refusal = match code {
        ErrorCode::NotPermitted => Some(older::ErrorCode::NotPermitted),
        ErrorCode::Access | ErrorCode::ReadOnly => Some(older::ErrorCode::Access),
        _ => None,
    };
    refusal.inspect(|code| with(accessor, |this| this.explain_refusal(*code, plan.attempt)));
    Ok((Err(code),))
}

async fn open_at<T: HasCapabilities>(
    accessor: &Accessor<T>,
    dir: Fd,
    how: PathFlags,
    path: String,
    open: OpenFlags,
    flags: DescriptorFlags,
) -> Outcome<Fd> {
    if path.len() > MAX_PATH {
        return Ok((Err(ErrorCode::NameTooLong),));
    }
    let (_turn, files) =
        (turn(accessor).await, accessor.with_getter::<WasiFilesystem>(filesystem::<T>));
    let writes = open.intersects(OpenFlags::CREATE | OpenFlags::TRUNCATE)
        || flags.contains(DescriptorFlags::WRITE);
    let (mut plan, opening) = match with(accessor, |this| this.plan_open(&dir, &path, writes)) {
        Ok(planned) => planned,
        Err(code) => return Ok((Err(newer(code)),)),
    };
    if plan.quota.is_some() && open.contains(OpenFlags::CREATE) {
        let found = WasiFilesystem::stat_at(&files, Fd::new_borrow(dir.rep()), how, path.clone());
        plan.cost = found.await.map_or(ENTRY, |_| 0);
    }
    let opened = WasiFilesystem::open_at(&files, dir, how, path, open, flags);
    let (opened,) = perform(accessor, Ok(plan), opened).await?;
    if let Ok(fd) = &opened {
        with(accessor, |this| this.note_opened(fd, opening))?;
    }
    Ok((opened,))
}

/// wasmtime's own listing would keep a thread until the guest had read it all.
async fn read_directory<T: HasCapabilities>(
    mut store: StoreContextMut<'_, T>,
    dir: Fd,
) -> Result<(StreamReader<DirectoryEntry>, Done)> {
    let (entries, outcome) = store.data_mut().capabilities().list(dir).await?;
    let room = store.data_mut().capabilities().folders.listings().charge(1);
    let Some(room) = room else {
        store.data_mut().capabilities().log.too_many(MAX_LISTINGS, "open folder listings");
        return Ok((
            StreamReader::new(&mut store, iter::empty())?,
            failed(store, ErrorCode::Quota)?,
        ));
    };
    let entries =
        StreamReader::new(&mut store, Listing { entries: entries.into_iter(), _room: room })?;
    Ok((entries, FutureReader::new(store, async { wasmtime::error::Ok(outcome) })?))
}

struct Listing {
    entries: std::vec::IntoIter<DirectoryEntry>,
    _room: Charge,
}

impl<T> StreamProducer<T> for Listing {
    type Item = DirectoryEntry;
    type Buffer = Option<DirectoryEntry>;

    fn poll_produce<'a>(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        _: StoreContextMut<'a, T>,
        mut destination: Destination<'a, DirectoryEntry, Self::Buffer>,
        _: bool,
    ) -> Poll<Result<StreamResult>> {
        let next = self.entries.next();
        let result = if next.is_some() { StreamResult::Completed } else { StreamResult::Dropped };
        destination.set_buffer(next);
        Poll::Ready(Ok(result))
    }
}

impl Capabilities {
    /// A folder's entries, up to any failure.
    async fn list(&mut self, dir: Fd) -> Result<(Vec<DirectoryEntry>, Result<(), ErrorCode>)> {
        let listing = match self.read_directory(dir).await? {
            Ok(listing) => listing,
            Err(code) => return Ok((Vec::new(), Err(newer(code)))),
        };
        let mut entries = Vec::new();
        let outcome = loop {
            let same = Resource::new_borrow(listing.rep());
            match self.filesystem().read_directory_entry(same).await {
                Ok(Some(entry)) => entries.push(newer_entry(entry)),
                Ok(None) => break Ok(()),
                Err(error) => break Err(newer(error.downcast()?)),
            }
        };
        self.table.delete(listing)?;
        Ok((entries, outcome))
    }

    /// A stream has a buffer, and a thread while it reads or writes, and is no handle.
    fn room_for_stream(&mut self) -> Option<Charge> {
        let room = self.folders.streams().charge(1);
        room.or_else(|| {
            self.log.too_many(MAX_OPEN_FILES, "open streams of files");
            None
        })
    }
}

/// Writes `bytes` at `offset`, or appends them, through the stream that pays for them.
fn write<T: HasCapabilities>(
    mut store: StoreContextMut<'_, T>,
    file: Fd,
    mut bytes: StreamReader<u8>,
    offset: Option<u64>,
) -> Result<Done> {
    let this = store.data_mut().capabilities();
    let opened = match this.room_for_stream() {
        Some(room) => this.open_stream(file, offset)?.map(|stream| (stream, room)).map_err(newer),
        None => Err(ErrorCode::Quota),
    };
    let (stream, room) = match opened {
        Ok((stream, room)) => (Some(this.table.delete(stream)?), room),
        Err(code) => return bytes.close(&mut store).and_then(|()| failed(store, code)),
    };
    let (failure, failed) = oneshot::channel();
    bytes.pipe(
        &mut store,
        FileWriter { stream, writing: None, failure: Some(failure), _room: room },
    )?;
    FutureReader::new(store, failed.map(|code| wasmtime::error::Ok(code.map_or(Ok(()), Err))))
}

struct FileWriter {
    stream: Option<DynOutputStream>,
    /// It has the stream meanwhile, and gives the count of bytes that it wrote.
    writing: Option<BoxFuture<'static, Result<(DynOutputStream, usize), StreamError>>>,
    failure: Option<oneshot::Sender<ErrorCode>>,
    _room: Charge,
}

impl<T> StreamConsumer<T> for FileWriter {
    type Item = u8;

    fn poll_consume(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        store: StoreContextMut<'_, T>,
        source: Source<'_, u8>,
        _: bool,
    ) -> Poll<Result<StreamResult>> {
        let mut source = source.as_direct(store);
        if let Some(mut stream) = self.stream.take() {
            let bytes = source.remaining();
            let bytes = Bytes::copy_from_slice(&bytes[..bytes.len().min(CHUNK)]);
            let count = bytes.len();
            let writing = async move {
                stream.blocking_write_and_flush(bytes).await.map(|()| (stream, count))
            };
            self.writing = Some(Box::pin(writing));
        }
        let Some(writing) = &mut self.writing else {
            return Poll::Ready(Ok(StreamResult::Dropped));
        };
        let written = ready!(writing.poll_unpin(cx));
        self.writing = None;
        let code = match written {
            Ok((stream, count)) => {
                source.mark_read(count);
                self.stream = Some(stream);
                return Poll::Ready(Ok(StreamResult::Completed));
            }
            Err(StreamError::LastOperationFailed(why)) => {
                why.downcast_ref::<std::io::Error>().map_or(ErrorCode::Io, ErrorCode::from)
            }
            Err(StreamError::Closed) => ErrorCode::Pipe,
            Err(StreamError::Trap(trap)) => return Poll::Ready(Err(trap)),
        };
        self.failure.take().map(|failure| failure.send(code));
        Poll::Ready(Ok(StreamResult::Dropped))
    }
}

fn failed<T>(store: StoreContextMut<'_, T>, code: ErrorCode) -> Result<Done> {
    FutureReader::new(store, async { wasmtime::error::Ok(Err(code)) })
}

fn with<T: HasCapabilities, R>(
    accessor: &Accessor<T>,
    work: impl FnOnce(&mut Capabilities) -> R,
) -> R {
    accessor.with(|mut store| work(store.data_mut().capabilities()))
}

async fn turn<T: HasCapabilities>(accessor: &Accessor<T>) -> impl Send + use<T> {
    with(accessor, |this| this.folders.turn.get_or_insert_default().clone()).lock_owned().await
}

fn filesystem<T: HasCapabilities>(data: &mut T) -> WasiFilesystemCtxView<'_> {
    data.capabilities().filesystem()
}

fn newer_entry(older::DirectoryEntry { type_, name }: older::DirectoryEntry) -> DirectoryEntry {
    macro_rules! same {
        ($($case:ident)*) => {
            match type_ {
                $(older::DescriptorType::$case => DescriptorType::$case,)*
                older::DescriptorType::Unknown => DescriptorType::Other(None),
            }
        };
    }
    let type_ = same!(BlockDevice CharacterDevice Directory Fifo SymbolicLink RegularFile Socket);
    DirectoryEntry { type_, name }
}

/// These are the codes that the checks, a listing and opening a stream give.
fn newer(code: older::ErrorCode) -> ErrorCode {
    macro_rules! same {
        ($($case:ident)*) => {
            match code {
                $(older::ErrorCode::$case => ErrorCode::$case,)*
                _ => ErrorCode::Io,
            }
        };
    }
    same!(
        Access BadDescriptor CrossDevice FileTooLarge IllegalByteSequence InsufficientSpace
        IsDirectory NoEntry NotDirectory NotPermitted Quota
    )
}
