use std::alloc::System;
use std::cell::RefCell;
use std::collections::HashMap;

use super::*;

/// The system's allocator, which notes what is out, and checks the layout that it comes back with.
#[derive(Default)]
struct TrackingAllocator(RefCell<HashMap<*mut u8, Layout>>);

// SAFETY: it passes each call on as it is.
unsafe impl GlobalAlloc for TrackingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises hold.
        let block = unsafe { System.alloc(layout) };
        self.0.borrow_mut().insert(block, layout);
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        assert_eq!(self.0.borrow_mut().remove(&block), Some(layout));
        // SAFETY: the caller's promises hold.
        unsafe { System.dealloc(block, layout) };
    }
}

impl CachingAllocator<TrackingAllocator> {
    fn blocks_out(&self) -> usize {
        self.system.0.borrow().len()
    }

    /// Allocates `count` blocks, frees them, and returns where they were.
    fn churn(&self, size: usize, count: usize) -> Vec<*mut u8> {
        let layout = Layout::from_size_align(size, 1).unwrap();
        // SAFETY: no test passes a size of zero.
        let mut blocks = Vec::from_iter((0..count).map(|_| unsafe { self.alloc(layout) }));
        // SAFETY: each was just allocated with this layout.
        blocks.iter().for_each(|&block| unsafe { self.dealloc(block, layout) });
        blocks.sort();
        blocks
    }
}

#[test]
fn freed_blocks_are_used_again_and_few_are_kept() {
    let heap = CachingAllocator::new(TrackingAllocator::default());
    assert_eq!(heap.churn(11, 100), heap.churn(12, 100));
    assert_eq!(heap.blocks_out(), 100);
    heap.churn(11, 3 * MAX_KEPT);
    heap.churn(SMALL + 1, 10);
    assert_eq!(heap.blocks_out(), MAX_KEPT);
    heap.churn(LARGE, 1);
    assert_eq!(heap.blocks_out(), 0);
}

#[test]
fn only_an_empty_list_is_refilled_and_its_blocks_are_ordinary() {
    let heap = CachingAllocator::new(TrackingAllocator::default());
    for no_list in [0, SMALL + 1, usize::MAX] {
        heap.refill(no_list, 5);
    }
    heap.refill(11, 5);
    heap.refill(12, 50);
    heap.churn(11, 5);
    assert_eq!(heap.blocks_out(), 5);
    heap.refill(SMALL, usize::MAX);
    assert_eq!(heap.blocks_out(), 5 + MAX_KEPT);
    heap.churn(LARGE, 1);
    assert_eq!(heap.blocks_out(), 0);
}

#[test]
fn blocks_keep_their_bytes_through_any_mix_of_calls() {
    let heap = CachingAllocator::new(TrackingAllocator::default());
    let mut seed = 1_u64;
    let mut below = |bound: usize| {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (seed >> 33) as usize % bound
    };
    let mut slots: [Option<(*mut u8, Layout)>; 255] = [None; _];
    for _ in 0..50_000 {
        let (at, size, other_way) = (below(slots.len()), 1 + below(2 * SMALL), below(2) == 0);
        let (mark, layout) = (at as u8 + 1, Layout::from_size_align(size, 1 << below(6)).unwrap());
        // SAFETY: a slot holds a live block with its layout, and no access passes a block's size.
        unsafe {
            let holds =
                |block, size, byte| std::slice::from_raw_parts(block, size) == vec![byte; size];
            slots[at] = match slots[at] {
                None if other_way => {
                    let block = heap.alloc_zeroed(layout);
                    assert!(holds(block, size, 0));
                    Some((block, layout))
                }
                None => Some((heap.alloc(layout), layout)),
                Some((block, old)) if other_way => {
                    let moved = heap.realloc(block, old, size);
                    assert!(holds(moved, size.min(old.size()), mark));
                    Some((moved, Layout::from_size_align(size, old.align()).unwrap()))
                }
                Some((block, old)) => {
                    assert!(holds(block, old.size(), mark));
                    heap.dealloc(block, old);
                    None
                }
            };
            if let Some((block, layout)) = slots[at] {
                assert!(heap.system.0.borrow()[&block].size() >= layout.size());
                assert!(block.addr().is_multiple_of(layout.align()));
                block.write_bytes(mark, layout.size());
            }
        }
    }
    heap.churn(LARGE, 1);
    assert_eq!(heap.blocks_out(), slots.iter().flatten().count());
}
