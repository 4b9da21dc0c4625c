//! The allocator as a host calls it. It is the canonical ABI's `realloc`, with one more request that
//! only farcall makes, so the guest runs on any other host too.

use std::alloc::{GlobalAlloc as _, Layout};
use std::arch::wasm32::unreachable;
use std::ptr::without_provenance_mut;

use super::{ALLOCATOR, FreeList, SMALL, STEP};

const _: () = assert!(STEP == 4 && SMALL == 128 && size_of::<FreeList>() == 8);

/// Only its name matters: it tells a host that [`realloc`] answers a request for the free lists.
#[unsafe(export_name = "farcall-free-lists-1")]
extern "C" fn opt_in() {}

// A component takes these two in place of `cabi_realloc`, which other crates define.
#[unsafe(no_mangle)]
unsafe extern "C" fn cabi_export_realloc(
    old: *mut u8,
    old_size: usize,
    align: usize,
    size: usize,
) -> *mut u8 {
    // SAFETY: the host keeps to the canonical ABI.
    unsafe { realloc(old, old_size, align, size) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cabi_import_realloc(
    old: *mut u8,
    old_size: usize,
    align: usize,
    size: usize,
) -> *mut u8 {
    // SAFETY: the host keeps to the canonical ABI.
    unsafe { realloc(old, old_size, align, size) }
}

/// An `old_size` with no `old` block asks where the free lists are, and for that many blocks of
/// `size` if there is none.
///
/// # Safety
///
/// `align` is a power of two. Any `old` block is live, with `old_size` and `align`.
unsafe fn realloc(old: *mut u8, old_size: usize, align: usize, size: usize) -> *mut u8 {
    let Ok(layout) = Layout::from_size_align(size, align) else { unreachable() };
    // SAFETY: the caller describes the old block, and no size of zero reaches the allocator.
    let block = unsafe {
        let old_layout = Layout::from_size_align_unchecked(old_size, align);
        match (old_size, size) {
            (0, 0) => without_provenance_mut(align),
            (0, _) => ALLOCATOR.alloc(layout),
            (count, _) if old.is_null() => {
                ALLOCATOR.refill(size, count);
                ALLOCATOR.lists.as_ptr().cast_mut().cast()
            }
            (_, 0) => {
                ALLOCATOR.dealloc(old, old_layout);
                without_provenance_mut(align)
            }
            _ => ALLOCATOR.realloc(old, old_layout, size),
        }
    };
    // No import may be called from here, so there is no way to say why.
    if block.is_null() { unreachable() } else { block }
}
