//! Room in a guest's memory for what is being lowered.
//!
//! The canonical ABI enters the guest's allocator for each string and list, which takes ten times
//! as long as copying a short one. A guest may opt in to have small blocks taken straight from its
//! free lists, as `docs/guests.md` sets out. They are ordinary blocks, so unlike an arena they pin
//! nothing when the guest keeps one. The lists are the guest's word, and every address is checked.

use std::ptr::NonNull;

use wasmtime::{Error, Result, component::__internal::LowerContext, ensure, format_err};

/// There is a list for each multiple of this size, up to [`SMALL`].
const STEP: usize = 4;
const SMALL: usize = 128;
/// A list is two `u32`: the address of its first block, and its length.
const LIST_SIZE: usize = 8;
/// The most blocks that a guest is asked to put on an empty list.
const MAX_REFILL: usize = 64;

pub(super) struct Heap<'a, 'cx, T: 'static> {
    cx: &'a mut LowerContext<'cx, T>,
    /// The guest's memory, kept because finding it takes longer than a write. It is empty at first.
    memory: NonNull<[u8]>,
    has_free_lists: bool,
    /// Where the free lists are, once the guest has said so.
    lists: Option<usize>,
    /// How many blocks have come from them.
    taken: usize,
}

impl<'a, 'cx, T> Heap<'a, 'cx, T> {
    pub(super) fn new(cx: &'a mut LowerContext<'cx, T>, has_free_lists: bool) -> Self {
        let memory = NonNull::slice_from_raw_parts(NonNull::dangling(), 0);
        Self { cx, memory, has_free_lists, lists: None, taken: 0 }
    }

    /// Allows writes to memory that was allocated before this was made.
    #[inline]
    pub(super) fn find_memory(&mut self) {
        self.memory = self.cx.as_slice_mut().into();
    }

    /// Runs `work`, which may enter the guest, and so move its memory.
    #[inline]
    pub(super) fn with_context<R>(
        &mut self,
        work: impl FnOnce(&mut LowerContext<'cx, T>) -> R,
    ) -> R {
        let outcome = work(self.cx);
        self.find_memory();
        outcome
    }

    /// Puts `bytes` in a new block, and returns its address.
    #[inline(always)]
    pub(super) fn copy(&mut self, bytes: &[u8], align: u32) -> Result<usize> {
        let at = self.allocate(bytes.len(), align)?;
        if !bytes.is_empty() {
            copy_into(self.room(at, bytes.len())?, bytes);
        }
        Ok(at)
    }

    /// The address of a new block, which is aligned and within the guest's memory.
    #[inline(always)]
    pub(super) fn allocate(&mut self, size: usize, align: u32) -> Result<usize> {
        if !self.has_free_lists || size > SMALL {
            return self.realloc(0, align, size);
        }
        if size == 0 {
            return Ok(align as usize);
        }
        match self.pop(size, align)? {
            Some(block) => Ok(block),
            None => self.refill(size, align),
        }
    }

    #[inline(always)]
    pub(super) fn room(&mut self, at: usize, size: usize) -> Result<&mut [u8]> {
        // SAFETY: `cx` is ours alone, and the memory has not been touched through it, nor has the
        // guest run, since the pointer was taken: `with_context` takes it anew.
        let memory = unsafe { self.memory.as_mut() };
        memory.get_mut(at..at.wrapping_add(size)).ok_or_else(out_of_bounds)
    }

    /// The first free block of `size`, unless its list is empty or has not been found.
    #[inline(always)]
    fn pop(&mut self, size: usize, align: u32) -> Result<Option<usize>> {
        let Some(lists) = self.lists else { return Ok(None) };
        let index = (size - 1) / STEP;
        let list = lists + index * LIST_SIZE;
        let (block, length) = self.room(list, LIST_SIZE).map(|it| (word(it), word(&it[4..])))?;
        let Some(length) = length.checked_sub(1) else { return Ok(None) };
        ensure!(block & (align - 1) == 0, "a free block is not aligned");
        let next = word(self.room(block as usize, (index + 1) * STEP)?);
        let rest = u64::from(next) | u64::from(length) << 32;
        self.room(list, LIST_SIZE)?.copy_from_slice(&rest.to_le_bytes());
        self.taken += 1;
        Ok(Some(block as usize))
    }

    /// Has the guest say where its lists are, and fill the one for `size` if it is empty. A
    /// message asks for about as many blocks as it has taken, so a short one leaves few spare.
    #[cold]
    fn refill(&mut self, size: usize, align: u32) -> Result<usize> {
        self.lists = Some(self.realloc(self.taken.clamp(1, MAX_REFILL), 4, size)?);
        self.pop(size, align)?.ok_or_else(|| format_err!("the allocator left a free list empty"))
    }

    /// The canonical ABI never gives an old size with no old address, so that asks for a refill.
    fn realloc(&mut self, refill: usize, align: u32, size: usize) -> Result<usize> {
        self.with_context(|cx| cx.realloc(0, refill, align, size))
    }
}

/// Short strings are most of a message's blocks, and two moves that overlap beat a call to `memcpy`.
#[inline(always)]
fn copy_into(room: &mut [u8], bytes: &[u8]) {
    #[inline(always)]
    fn ends<const N: usize>(room: &mut [u8], bytes: &[u8]) {
        let last = bytes.len() - N;
        room[..N].copy_from_slice(&bytes[..N]);
        room[last..][..N].copy_from_slice(&bytes[last..]);
    }
    match bytes.len() {
        2..4 => ends::<2>(room, bytes),
        4..8 => ends::<4>(room, bytes),
        8..=16 => ends::<8>(room, bytes),
        _ => room.copy_from_slice(bytes),
    }
}

#[inline(always)]
fn word(bytes: &[u8]) -> u32 {
    u32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]])
}

#[cold]
pub(super) fn out_of_bounds() -> Error {
    format_err!("a pointer is out of bounds")
}
