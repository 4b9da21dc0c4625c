//! What the compiler made of a component. It is mapped only by the process that runs it.

#![allow(unsafe_code)]

use std::{
    fs::File,
    io::{Read as _, Seek as _},
    path::PathBuf,
    sync::OnceLock,
};

use bytes::Bytes;
use parking_lot::Mutex;
use wasmtime::{Engine, Result, component::Component};

use super::{engine, guest::MAX_MEMORIES, slots};

/// Every method that returns code blocks.
pub(super) struct MachineCode {
    form: Mutex<Form>,
    for_slots: OnceLock<Option<Component>>,
    /// The bytes of code.
    pub(super) size: usize,
    /// Whether it is mapped from a file, which then holds the images of its memories too.
    pub(super) is_in_file: bool,
    /// Which engine it is for.
    pub(super) is_concurrent: bool,
}

enum Form {
    /// Kept open, since the cache may be emptied at any time.
    File(PathBuf, File),
    Bytes(Bytes),
    Mapped(Component),
}

impl MachineCode {
    /// `bytes` must come from [`translate`](super::translate), in this process or another.
    pub(super) fn from_bytes(bytes: Bytes) -> Self {
        let (size, form) = (bytes.len(), Mutex::new(Form::Bytes(bytes)));
        Self { form, for_slots: OnceLock::new(), size, is_in_file: false, is_concurrent: false }
    }

    /// `file` must have been checked to hold such bytes.
    pub(super) fn from_file(path: PathBuf, file: File, size: usize) -> Self {
        let form = Mutex::new(Form::File(path, file));
        Self { form, for_slots: OnceLock::new(), size, is_in_file: true, is_concurrent: false }
    }

    /// Whether [`mapped`](Self::mapped), and [`for_slots`](Self::for_slots) too if asked, are done.
    pub(super) fn is_mapped(&self, for_slots: bool) -> bool {
        matches!(self.form.try_lock().as_deref(), Some(Form::Mapped(_)))
            && (!for_slots || self.for_slots.get().is_some())
    }

    pub(super) fn mapped(&self) -> Result<Component> {
        let mut form = self.form.lock();
        let engine = engine::get(self.is_concurrent);
        let component = match &*form {
            Form::Mapped(component) => return Ok(component.clone()),
            // SAFETY: the file was checked, it lies in a folder that only its owner can write to,
            // and it is only ever replaced by a rename.
            Form::File(path, _) => unsafe { Component::deserialize_file(engine, path) }
                .or_else(|_| form.copy_to(engine))?,
            Form::Bytes(_) => form.copy_to(engine)?,
        };
        *form = Form::Mapped(component.clone());
        Ok(component)
    }

    /// How many linear memories an instance has. The code must be [mapped](Self::mapped).
    pub(super) fn memories(&self) -> usize {
        let required = self.mapped().ok().and_then(|component| component.resources_required());
        required.map_or(MAX_MEMORIES, |it| MAX_MEMORIES.min(it.num_memories as usize))
    }

    /// The component for the pooling engine, or `None` if it does not fit a slot.
    pub(super) fn for_slots(&self) -> Option<&Component> {
        let load = || {
            let loaded = self.form.lock().copy_to(slots::engine()?);
            loaded.inspect_err(|why| tracing::debug!("it fits no ready memory: {why:#}")).ok()
        };
        self.for_slots.get_or_init(load).as_ref()
    }

    pub(super) fn bytes(&self) -> Result<Bytes> {
        self.form.lock().bytes()
    }
}

impl Form {
    fn bytes(&self) -> Result<Bytes> {
        Ok(match self {
            Self::Bytes(bytes) => bytes.clone(),
            Self::Mapped(component) => component.serialize()?.into(),
            Self::File(_, file) => {
                let (mut file, mut bytes) = (file, Vec::new());
                file.rewind().and_then(|()| file.read_to_end(&mut bytes))?;
                bytes.into()
            }
        })
    }

    fn copy_to(&self, engine: &Engine) -> Result<Component> {
        let bytes = self.bytes()?;
        // SAFETY: these are the compiler's own bytes, as the constructors demand.
        unsafe { Component::deserialize(engine, bytes) }
    }
}
