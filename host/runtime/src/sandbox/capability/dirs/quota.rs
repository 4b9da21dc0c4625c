//! The `disk` limit: every way to make a folder larger pays first, or gets `insufficient-space`.

use std::{fs::File, io, sync::Arc};

use bytes::Bytes;
use farcall_wire::text::Size;
use wasmtime::component::{LinkerInstance, Resource};
use wasmtime_wasi::{
    filesystem::Descriptor,
    p2::{
        DynOutputStream, OutputStream, Pollable, StreamError, StreamResult,
        bindings::filesystem::types::{ErrorCode, HostDescriptor as _},
    },
};

use super::{
    Access, Fd, Outcome, Plan,
    usage::{ENTRY, Usage},
};
use crate::sandbox::capability::{Capabilities, HasCapabilities, InstanceLog};

/// The system's number for a full disk, which is what wasmtime knows it by.
const DISK_FULL: i32 = if cfg!(windows) { 112 } else { 28 };

/// One instance's right to add to one folder.
#[derive(Clone)]
pub(super) struct Quota {
    pub usage: Arc<Usage>,
    log: Arc<InstanceLog>,
    origin: usize,
}

pub(super) fn link<T: HasCapabilities>(types: &mut LinkerInstance<'_, T>) -> wasmtime::Result<()> {
    macro_rules! paid {
        ($name:literal, $method:ident($($argument:ident),*), |$this:ident| $plan:expr) => {
            types.func_wrap_async(concat!("[method]descriptor.", $name), |mut store, ($($argument,)*)| {
                Box::new(async move {
                    let $this = store.data_mut().capabilities();
                    let plan = match $plan? {
                        Ok(plan) => plan,
                        Err(code) => return Ok((Err(code),)),
                    };
                    let _no_scan = match plan.pay().await {
                        Ok(no_scan) => no_scan,
                        Err(code) => return Ok((Err(code),)),
                    };
                    let done = $this.filesystem().$method($($argument),*).await;
                    Ok(($this.explain(done, plan.attempt)?,))
                })
            })?
        };
    }
    paid!("write", write(file, bytes, offset), |it| it.plan_write(
        &file,
        offset,
        Vec::<u8>::len(&bytes)
    ));
    paid!("set-size", set_size(file, size), |it| it.plan_write(&file, size, 0));
    paid!("create-directory-at", create_directory_at(dir, path), |it| it
        .plan_entry(&dir, String::as_str(&path)));
    paid!("symlink-at", symlink_at(dir, target, path), |it| it
        .plan_entry(&dir, String::as_str(&path)));
    paid!("link-at", link_at(dir, how, path, to, to_path), |it| it.plan_move(
        (&dir, String::as_str(&path)),
        (&to, String::as_str(&to_path)),
        ENTRY
    ));
    paid!("rename-at", rename_at(dir, path, to, to_path), |it| it.plan_move(
        (&dir, String::as_str(&path)),
        (&to, String::as_str(&to_path)),
        0
    ));
    types.func_wrap("[method]descriptor.write-via-stream", |mut store, (file, offset)| {
        Ok((store.data_mut().capabilities().open_stream(file, Some(offset))?,))
    })?;
    types.func_wrap("[method]descriptor.append-via-stream", |mut store, (file,)| {
        Ok((store.data_mut().capabilities().open_stream(file, None)?,))
    })
}

impl Quota {
    pub(super) async fn charge(&self, bytes: u64) -> bool {
        let is_paid = self.usage.add(bytes, self.limit()).await;
        if !is_paid {
            let (dir, limit) = (&self.log.policy().dirs()[self.origin].guest, Size(self.limit()));
            let help = "remove some files, or raise `disk` under [limits] in the policy";
            self.log.refuse(&format!("the folder {dir} would hold more than {limit}"), help);
        }
        is_paid
    }

    fn limit(&self) -> u64 {
        self.log.policy().limits().disk
    }
}

impl Capabilities {
    /// The quota of the folder that `fd` is in, or `None` if that is read-only. A folder below a
    /// ceiling's is counted with all of the ceiling's, or a tenant would get more room with each
    /// folder that it makes.
    pub(super) fn quota(&self, fd: &Fd) -> Option<Quota> {
        let origin = *self.folders.origins.get(&fd.rep())?;
        let dir = self.log.policy().dirs().get(origin).filter(|dir| dir.write)?;
        let usage = self.folders.usages.get(dir.within.as_ref().unwrap_or(&dir.host))?.clone();
        Some(Quota { usage, log: self.log.clone(), origin })
    }

    /// For writing `bytes` at `offset`.
    pub(super) fn plan_write(&self, fd: &Fd, offset: u64, bytes: usize) -> Outcome<Plan> {
        let cost = self.file(fd)?.map_or(0, |file| cost(&file, Some(offset), bytes));
        Ok(Ok(Plan { quota: self.quota(fd), cost, ..Plan::default() }))
    }

    /// For a new folder or symbolic link.
    pub(super) fn plan_entry(&self, dir: &Fd, path: &str) -> Outcome<Plan> {
        let attempt = self.attempt(dir, path, Access::Write);
        Ok(Ok(Plan { quota: self.quota(dir), cost: ENTRY, moves_files: true, attempt }))
    }

    /// For a move or a link.
    pub(super) fn plan_move(&self, from: (&Fd, &str), to: (&Fd, &str), cost: u64) -> Outcome<Plan> {
        if self.are_counted_apart(from.0, to.0) {
            return Ok(Err(ErrorCode::CrossDevice));
        }
        let attempt = self.attempt_between(from, to);
        Ok(Ok(Plan { quota: self.quota(to.0), cost, moves_files: true, attempt }))
    }

    /// Opens a stream that writes at `offset`, or appends if there is none.
    pub(super) fn open_stream(
        &mut self,
        fd: Fd,
        offset: Option<u64>,
    ) -> Outcome<Resource<DynOutputStream>> {
        let (quota, file) = (self.quota(&fd), self.file(&fd)?);
        let opened = match offset {
            Some(offset) => self.filesystem().write_via_stream(fd, offset),
            None => self.filesystem().append_via_stream(fd),
        };
        match (opened, quota.zip(file)) {
            (Ok(stream), Some((quota, file))) => {
                let inner = self.table.delete(stream)?;
                let metered = Metered { inner, quota, file, offset, unpaid: None, failure: None };
                Ok(Ok(self.table.push::<DynOutputStream>(Box::new(metered))?))
            }
            (opened, _) => self.explain(opened, None),
        }
    }

    /// Whether two folders have separate quotas, so that a file moved between them would go
    /// uncounted. If they have, the refusal is logged.
    fn are_counted_apart(&self, one: &Fd, other: &Fd) -> bool {
        let both = self.quota(one).zip(self.quota(other));
        let Some((one, other)) = both.filter(|(one, other)| !Arc::ptr_eq(&one.usage, &other.usage))
        else {
            return false;
        };
        let [one, other] = [one, other].map(|it| &self.log.policy().dirs()[it.origin].guest);
        let what = format!("a file cannot be moved or linked from {one} to {other}");
        self.log.log_refusal(&what, "copy it: each folder has its own `disk` limit");
        true
    }

    pub(super) fn file(&self, fd: &Fd) -> wasmtime::Result<Option<Arc<File>>> {
        Ok(match self.table.get(fd)? {
            Descriptor::File(file) => Some(file.file.clone()),
            Descriptor::Dir(_) => None,
        })
    }
}

/// A stream to a file. A write that must wait for the folder to be measured does so in `ready`.
struct Metered {
    inner: DynOutputStream,
    quota: Quota,
    file: Arc<File>,
    offset: Option<u64>,
    unpaid: Option<(Bytes, u64)>,
    failure: Option<StreamError>,
}

#[wasmtime_wasi::async_trait]
impl OutputStream for Metered {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        if self.check_write()? == 0 {
            return Err(StreamError::trap("`check-write` did not permit a write"));
        }
        let cost = cost(&self.file, self.offset, bytes.len());
        self.offset = self.offset.map(|offset| offset.saturating_add(bytes.len() as u64));
        if self.quota.usage.try_add(cost, self.quota.limit()) {
            return self.inner.write(bytes);
        }
        self.unpaid = Some((bytes, cost));
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        self.inner.flush()
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        match &mut self.failure {
            Some(failure) => Err(std::mem::replace(failure, StreamError::Closed)),
            None if self.unpaid.is_some() => Ok(0),
            None => self.inner.check_write(),
        }
    }

    async fn cancel(&mut self) {
        self.inner.cancel().await;
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for Metered {
    async fn ready(&mut self) {
        if let Some((_, cost)) = self.unpaid {
            let is_paid = self.quota.charge(cost).await;
            let full =
                || StreamError::LastOperationFailed(io::Error::from_raw_os_error(DISK_FULL).into());
            let paid = self.unpaid.take().filter(|_| is_paid).ok_or_else(full);
            self.failure = paid.and_then(|(bytes, _)| self.inner.write(bytes)).err();
        }
        self.inner.ready().await;
    }
}

impl Plan {
    /// Takes the room. What it returns must be held until the operation is done.
    pub(super) async fn pay(&self) -> Result<Option<impl Send + use<>>, ErrorCode> {
        let Some(quota) = &self.quota else { return Ok(None) };
        // No file can be this large, whatever room there is.
        if self.cost > i64::MAX as u64 {
            return Err(ErrorCode::FileTooLarge);
        }
        if !quota.charge(self.cost).await {
            return Err(ErrorCode::InsufficientSpace);
        }
        Ok(if self.moves_files { Some(quota.usage.hold().await) } else { None })
    }
}

/// The bytes themselves, and any gap between the file's end and where they go.
fn cost(file: &File, offset: Option<u64>, bytes: usize) -> u64 {
    let gap = |offset: u64| offset.saturating_sub(file.metadata().map_or(0, |file| file.len()));
    offset.map_or(0, gap).saturating_add(bytes as u64)
}
