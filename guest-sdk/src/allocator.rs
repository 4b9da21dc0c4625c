//! Keeps small freed blocks for the next allocation of their size.
//!
//! Each string and list that enters a guest is one allocation, and the next call mostly wants the
//! same sizes again. Every block is the system allocator's own, whole: on `wasm32-wasip2`, the C
//! library and Rust may free each other's.
//!
//! A host takes blocks from the lists by itself, while the guest is not running. So the sizes and
//! the layout of the lists are a contract, which `exports.rs` offers.

#![expect(unsafe_code, reason = "an allocator hands out raw memory")]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::null_mut;

#[cfg(target_family = "wasm")]
mod exports;

/// Sizes are rounded up to this, so that a free block can hold the address of the next.
const STEP: usize = size_of::<*mut u8>();
const ALIGN: usize = 8;
/// The largest size that is kept.
const SMALL: usize = 128;
/// The most blocks that are kept of each size, which is about 2 MiB in all.
const MAX_KEPT: usize = 1024;
/// An allocation this large first frees the kept blocks, which may fragment the heap.
const LARGE: usize = 256 << 10;

#[cfg(target_family = "wasm")]
#[global_allocator]
static ALLOCATOR: CachingAllocator<std::alloc::System> = CachingAllocator::new(std::alloc::System);

// SAFETY: this module is compiled only for WebAssembly without atomics, which has one thread.
#[cfg(target_family = "wasm")]
unsafe impl Sync for CachingAllocator<std::alloc::System> {}

struct CachingAllocator<A> {
    system: A,
    /// One list for each size.
    lists: [FreeList; SMALL / STEP],
}

/// Free blocks of one size. Each starts with the address of the next.
#[repr(C)]
struct FreeList {
    first: Cell<*mut u8>,
    length: Cell<usize>,
}

impl<A: GlobalAlloc> CachingAllocator<A> {
    const fn new(system: A) -> Self {
        let lists = [const { FreeList { first: Cell::new(null_mut()), length: Cell::new(0) } }; _];
        Self { system, lists }
    }

    /// The list for a small layout, and the layout of its blocks.
    #[inline]
    fn class(&self, layout: Layout) -> Option<(&FreeList, Layout)> {
        let index = layout.size().wrapping_sub(1) / STEP;
        let list = self.lists.get(index).filter(|_| layout.align() <= ALIGN)?;
        Some((list, block_layout(index)))
    }

    /// Puts `count` blocks on the list for `size` if it is empty, or as many as there is memory for.
    fn refill(&self, size: usize, count: usize) {
        let class = Layout::array::<u8>(size).ok().and_then(|layout| self.class(layout));
        let Some((list, layout)) = class.filter(|(list, _)| list.length.get() == 0) else { return };
        for _ in 0..count.min(MAX_KEPT) {
            // SAFETY: no block's size is zero, and a new one has this list's layout.
            unsafe {
                match self.system.alloc(layout) {
                    block if block.is_null() => return,
                    block => list.push(block),
                }
            }
        }
    }

    /// # Safety
    ///
    /// As for [`GlobalAlloc::alloc`]. This and the next are apart, so that their callers are short.
    #[inline(never)]
    unsafe fn alloc_from_system(&self, layout: Layout) -> *mut u8 {
        self.release_for(layout.size());
        // SAFETY: the caller's promises are those that the system needs.
        unsafe { self.system.alloc(self.class(layout).map_or(layout, |(_, it)| it)) }
    }

    /// # Safety
    ///
    /// As for [`GlobalAlloc::dealloc`].
    #[inline(never)]
    unsafe fn dealloc_to_system(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives the block up, and the system gave it with the layout used here.
        unsafe { self.system.dealloc(block, self.class(layout).map_or(layout, |(_, it)| it)) }
    }

    fn release_for(&self, size: usize) {
        if size < LARGE {
            return;
        }
        for (index, list) in self.lists.iter().enumerate() {
            while let Some(block) = list.pop() {
                // SAFETY: the system gave it with this layout, and nothing holds it now.
                unsafe { self.system.dealloc(block, block_layout(index)) };
            }
        }
    }
}

// SAFETY: a block is the system's, at least as large and as aligned as was asked, and on a list only
// between its `dealloc` and its next `alloc`. A layout always leads to the same system layout.
unsafe impl<A: GlobalAlloc> GlobalAlloc for CachingAllocator<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let kept = self.class(layout).and_then(|(list, _)| list.pop());
        // SAFETY: the caller's promises are passed on.
        kept.unwrap_or_else(|| unsafe { self.alloc_from_system(layout) })
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives the block up, and it has the layout of its list.
        unsafe {
            match self.class(layout) {
                Some((list, _)) if list.length.get() < MAX_KEPT => list.push(block),
                _ => self.dealloc_to_system(block, layout),
            }
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        self.release_for(layout.size());
        // SAFETY: as in `alloc`. The system knows which pages are new, and need not touch those.
        unsafe { self.system.alloc_zeroed(self.class(layout).map_or(layout, |(_, it)| it)) }
    }

    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises that `size` suits the alignment, and that `block` is live with
        // `old`. The copy is within both blocks, which are distinct.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, old.align());
            if self.class(old).is_none() && self.class(new).is_none() {
                self.release_for(size);
                return self.system.realloc(block, old, size);
            }
            let moved = self.alloc(new);
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, old.size().min(size));
                self.dealloc(block, old);
            }
            moved
        }
    }
}

impl FreeList {
    /// # Safety
    ///
    /// `block` has this list's layout, and nothing else holds it.
    #[inline]
    unsafe fn push(&self, block: *mut u8) {
        // SAFETY: every block has the room and the alignment for an address.
        unsafe { block.cast::<*mut u8>().write(self.first.replace(block)) };
        self.length.set(self.length.get() + 1);
    }

    #[inline]
    fn pop(&self) -> Option<*mut u8> {
        self.length.set(self.length.get().checked_sub(1)?);
        let block = self.first.get();
        // SAFETY: the list was not empty, and `push` wrote this address.
        self.first.set(unsafe { block.cast::<*mut u8>().read() });
        Some(block)
    }
}

#[inline]
fn block_layout(index: usize) -> Layout {
    Layout::from_size_align((index + 1) * STEP, ALIGN).expect("the size is small")
}

#[cfg(test)]
mod tests;
