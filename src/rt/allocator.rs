//! The binary's allocator: the system's, behind a stack of freed blocks for each worker and size.
//!
//! A request allocates some twenty blocks. From a stack each takes a few instructions, and the block
//! freed last is still in the CPU's cache. docs/architecture.md has what that saves.
#![expect(unsafe_code, reason = "an allocator cannot be written without it")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr::NonNull;

/// Sizes are rounded up to this, which is also the blocks' alignment, as far as `COARSE_STEP`.
const FINE_STEP: usize = 16;
const COARSE_STEP: usize = 1024;
/// hyper's tables for parsing a head are this large.
const LARGEST: usize = 32 << 10;
/// tokio's tasks are aligned to this, and the system is slow to find such a block.
const WIDE_STEP: usize = 128;
const LARGEST_WIDE: usize = 2048;
/// Where each kind of class ends.
const FINE_CLASSES: usize = COARSE_STEP / FINE_STEP;
const COARSE_CLASSES: usize = FINE_CLASSES + LARGEST / COARSE_STEP - 1;
const CLASSES: usize = COARSE_CLASSES + LARGEST_WIDE / WIDE_STEP;

/// How many blocks of a size are kept. With every stack full, that is under 17 MiB for a worker.
const fn depth(size: usize) -> usize {
    match size {
        ..=512 => 512,
        // A request keeps nothing larger than hyper's read buffer while it waits.
        513..=8192 => 128,
        _ => 4,
    }
}

/// Only for the `ringway` binary.
pub struct Allocator;

/// Layouts whose blocks can stand in for each other.
#[derive(Clone, Copy, PartialEq, Eq)]
struct SizeClass(usize);

impl SizeClass {
    #[inline]
    fn of(layout: Layout) -> Option<Self> {
        match layout.size().wrapping_sub(1) {
            last if layout.align() > FINE_STEP => (layout.align() <= WIDE_STEP
                && last < LARGEST_WIDE)
                .then_some(Self(COARSE_CLASSES + last / WIDE_STEP)),
            last @ ..COARSE_STEP => Some(Self(last / FINE_STEP)),
            last @ ..LARGEST => Some(Self(FINE_CLASSES - 1 + last / COARSE_STEP)),
            _ => None,
        }
    }

    const fn size(self) -> usize {
        match self.0 {
            ..FINE_CLASSES => (self.0 + 1) * FINE_STEP,
            FINE_CLASSES..COARSE_CLASSES => (self.0 - FINE_CLASSES + 2) * COARSE_STEP,
            COARSE_CLASSES.. => (self.0 - COARSE_CLASSES + 1) * WIDE_STEP,
        }
    }

    fn layout(self) -> Option<Layout> {
        let align = if self.0 < COARSE_CLASSES { FINE_STEP } else { WIDE_STEP };
        Layout::from_size_align(self.size(), align).ok()
    }
}

/// What the system is asked for in place of `layout`.
fn rounded(layout: Layout) -> Layout {
    SizeClass::of(layout).and_then(SizeClass::layout).unwrap_or(layout)
}

/// The start of a block that is on a stack.
struct Freed {
    below: Option<NonNull<Freed>>,
}

struct Stack {
    top: Cell<Option<NonNull<Freed>>>,
    /// How many more blocks it may take: none, until [`renew_freed_blocks`].
    room: Cell<usize>,
}

impl Stack {
    #[inline]
    fn pop(&self) -> Option<*mut u8> {
        let block = self.top.get()?;
        // SAFETY: `push` wrote it, and nothing else has had the block since.
        self.top.set(unsafe { block.read() }.below);
        self.room.update(|room| room + 1);
        Some(block.as_ptr().cast())
    }

    /// False if the stack is full.
    ///
    /// # Safety
    /// `block` has this stack's size class, and its owner has given it up.
    #[inline]
    unsafe fn push(&self, block: *mut u8) -> bool {
        let has_room = self.room.get() > 0;
        if has_room {
            // SAFETY: every class is large and aligned enough for a pointer.
            unsafe { block.cast::<Freed>().write(Freed { below: self.top.get() }) };
            self.top.set(NonNull::new(block.cast()));
            self.room.update(|room| room - 1);
        }
        has_room
    }
}

struct Stacks([Stack; CLASSES]);

impl Stacks {
    fn empty(&self) {
        for (class, stack) in self.0.iter().enumerate() {
            while let Some(block) = stack.pop()
                && let Some(layout) = SizeClass(class).layout()
            {
                // SAFETY: it was allocated with that class, and only the stack had it.
                unsafe { release(block, layout) };
            }
        }
    }
}

impl Drop for Stacks {
    fn drop(&mut self) {
        self.empty();
    }
}

thread_local! {
    static STACKS: Stacks = const {
        Stacks([const { Stack { top: Cell::new(None), room: Cell::new(0) } }; CLASSES])
    };
}

/// Gives the system the blocks that this thread has kept, and has it keep those that it frees next.
///
/// A thread that calls this must do so now and then. Its stacks would otherwise fill with sizes
/// that were in use once, and with blocks that other threads allocated.
pub(crate) fn renew_freed_blocks() {
    STACKS.with(|stacks| {
        stacks.empty();
        for (class, stack) in stacks.0.iter().enumerate() {
            stack.room.set(depth(SizeClass(class).size()));
        }
    });
}

/// # Safety
/// As for [`GlobalAlloc::alloc`].
#[inline(never)]
unsafe fn acquire(layout: Layout) -> *mut u8 {
    // SAFETY: rounding leaves no layout empty.
    unsafe { System.alloc(rounded(layout)) }
}

/// # Safety
/// `block` came from [`acquire`], for a layout that rounds to the same, and is no longer used.
#[inline(never)]
unsafe fn release(block: *mut u8, layout: Layout) {
    // SAFETY: the system gave it out with that layout.
    unsafe { System.dealloc(block, rounded(layout)) }
}

// SAFETY: a layout that has a class is served with that class's layout, which is at least as large
// and as aligned, and any other goes to the system as it is. A block is either on one stack or in use.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if let Some(class) = SizeClass::of(layout)
            && let Ok(Some(block)) = STACKS.try_with(|stacks| stacks.0[class.0].pop())
        {
            return block;
        }
        // SAFETY: the caller's layout is not empty.
        unsafe { acquire(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up a block that was allocated with `layout`, so with its class.
        unsafe {
            if let Some(class) = SizeClass::of(layout)
                && STACKS.try_with(|stacks| stacks.0[class.0].push(block)) == Ok(true)
            {
                return;
            }
            release(block, layout);
        }
    }

    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches for the new layout, and that `block` has the old one. Two
        // layouts of one class have the same block, and those of none are the system's own.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, old.align());
            match (SizeClass::of(old), SizeClass::of(new)) {
                (None, None) => System.realloc(block, old, size),
                (old, new) if old == new => block,
                _ => {
                    let moved = self.alloc(new);
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, size.min(old.size()));
                        self.dealloc(block, old);
                    }
                    moved
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_in_use_are_aligned_and_never_overlap() {
        let (mut random, mut live) = (fastrand::Rng::with_seed(1), Vec::<(*mut u8, Layout)>::new());
        for turn in 0..50_000 {
            if turn % 10_000 == 5_000 {
                renew_freed_blocks();
            }
            let most = [64, 2 * COARSE_STEP, 2 * LARGEST][random.usize(..3)];
            let layout = Layout::from_size_align(random.usize(1..=most), 1 << random.u8(..9));
            let layout = layout.unwrap();
            // SAFETY: each block is used within its layout, and freed once.
            unsafe {
                let first =
                    Layout::from_size_align(random.usize(1..=most), layout.align()).unwrap();
                let block = Allocator.alloc(first);
                block.write_bytes(1, first.size());
                let block = Allocator.realloc(block, first, layout.size());
                assert_eq!(block.add(first.size().min(layout.size()) - 1).read(), 1);
                assert!(block.addr().is_multiple_of(layout.align()));
                block.write_bytes(layout.size() as u8, layout.size());
                live.push((block, layout));
                if live.len() > 500 {
                    let (block, layout) = live.swap_remove(random.usize(..live.len()));
                    let bytes = std::slice::from_raw_parts(block, layout.size());
                    assert!(bytes == vec![layout.size() as u8; layout.size()]);
                    Allocator.dealloc(block, layout);
                }
            }
        }
    }

    #[test]
    fn every_size_gets_the_smallest_class_that_holds_it() {
        for size in 1..=LARGEST {
            let class = SizeClass::of(Layout::array::<u8>(size).unwrap()).unwrap();
            let smallest = (0..CLASSES).find(|&class| SizeClass(class).size() >= size);
            assert_eq!(Some(class.0), smallest);
        }
        let kept = (0..CLASSES).map(|class| SizeClass(class).size()).map(|size| size * depth(size));
        assert!(kept.sum::<usize>() < 17 << 20);
    }

    #[test]
    fn only_a_thread_that_renews_its_stacks_keeps_blocks_and_only_so_many() {
        let layout = Layout::array::<u8>(7000).unwrap();
        let free_many = || {
            // SAFETY: each block is freed once, and never used.
            unsafe {
                let blocks: Vec<_> = (0..1000).map(|_| Allocator.alloc(layout)).collect();
                blocks.into_iter().for_each(|block| Allocator.dealloc(block, layout));
            }
        };
        let kept = || {
            let top = STACKS.with(|stacks| stacks.0[SizeClass::of(layout).unwrap().0].top.get());
            // SAFETY: `push` wrote each.
            std::iter::successors(top, |block| unsafe { block.read() }.below).count()
        };
        free_many();
        assert_eq!(kept(), 0);
        renew_freed_blocks();
        free_many();
        assert_eq!(kept(), depth(7000));
        renew_freed_blocks();
        assert_eq!(kept(), 0);
    }
}
