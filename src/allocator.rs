//! The binary's allocator: mimalloc, behind a stack of freed blocks for each thread and size.
//!
//! mimalloc hands out the rest of a page before it reuses a block, so what a request allocates is
//! seldom in the CPU's cache. The block freed last is. docs/architecture.md has what that saves.
#![expect(unsafe_code, reason = "an allocator cannot be written without it")]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::NonNull;

use mimalloc::MiMalloc;

/// Sizes are rounded up to this, which is also every block's alignment, as far as `COARSE_STEP`.
const FINE_STEP: usize = 16;
const COARSE_STEP: usize = 1024;
/// hyper's tables for parsing a head are this large.
const LARGEST: usize = 32 << 10;
const CLASSES: usize = COARSE_STEP / FINE_STEP + LARGEST / COARSE_STEP;
/// With every stack full, a thread keeps under 11 MiB.
const DEPTH: usize = 128;
/// A request keeps no block larger than hyper's buffers while it waits, so few are needed.
const BUFFER_BYTES: usize = 8 << 10;
const LARGE_DEPTH: usize = 4;

pub struct Allocator;

/// Layouts whose blocks can stand in for each other.
#[derive(Clone, Copy)]
struct SizeClass {
    index: usize,
    layout: Layout,
}

impl SizeClass {
    #[inline]
    fn of(layout: Layout) -> Option<Self> {
        let (step, first) = match layout.size() {
            _ if layout.align() > FINE_STEP => return None,
            1..=COARSE_STEP => (FINE_STEP, 0),
            size if (1..=LARGEST).contains(&size) => (COARSE_STEP, COARSE_STEP / FINE_STEP),
            _ => return None,
        };
        let steps = layout.size().div_ceil(step);
        let layout = Layout::from_size_align(steps * step, FINE_STEP).ok()?;
        Some(Self { index: first + steps - 1, layout })
    }
}

/// The start of a block that is on a stack.
struct Freed {
    below: Option<NonNull<Freed>>,
}

struct Stack {
    top: Cell<Option<NonNull<Freed>>>,
    depth: Cell<usize>,
}

impl Stack {
    #[inline]
    fn pop(&self) -> Option<*mut u8> {
        let block = self.top.get()?;
        // SAFETY: `push` wrote it, and nothing else has had the block since.
        self.top.set(unsafe { block.read() }.below);
        self.depth.update(|depth| depth - 1);
        Some(block.as_ptr().cast())
    }

    /// False if the stack is full.
    ///
    /// # Safety
    /// `block` has this stack's size `class`, and its owner has given it up.
    #[inline]
    unsafe fn push(&self, block: *mut u8, class: SizeClass) -> bool {
        let limit = if class.layout.size() <= BUFFER_BYTES { DEPTH } else { LARGE_DEPTH };
        let has_room = self.depth.get() < limit;
        if has_room {
            // SAFETY: every class is large and aligned enough for a pointer.
            unsafe { block.cast::<Freed>().write(Freed { below: self.top.get() }) };
            self.top.set(NonNull::new(block.cast()));
            self.depth.update(|depth| depth + 1);
        }
        has_room
    }
}

struct Stacks([Stack; CLASSES]);

impl Drop for Stacks {
    fn drop(&mut self) {
        let sizes = (FINE_STEP..=LARGEST).step_by(FINE_STEP);
        let layouts = sizes.filter_map(|size| Layout::array::<u8>(size).ok());
        for class in layouts.filter_map(SizeClass::of) {
            while let Some(block) = self.0[class.index].pop() {
                // SAFETY: mimalloc gave it out with this layout, and only the stack had it.
                unsafe { MiMalloc.dealloc(block, class.layout) };
            }
        }
    }
}

thread_local! {
    static STACKS: Stacks = const {
        Stacks([const { Stack { top: Cell::new(None), depth: Cell::new(0) } }; CLASSES])
    };
}

// SAFETY: a layout that has a class is served with that class's layout, which is at least as large
// and as aligned, and any other goes to mimalloc as it is. A block is either on one stack or in use.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let class = SizeClass::of(layout);
        if let Some(class) = class
            && let Ok(Some(block)) = STACKS.try_with(|stacks| stacks.0[class.index].pop())
        {
            return block;
        }
        // SAFETY: neither layout is empty.
        unsafe { MiMalloc.alloc(class.map_or(layout, |class| class.layout)) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let class = SizeClass::of(layout);
        // SAFETY: the caller gives up a block that was allocated with `layout`, so with its class.
        unsafe {
            let keep =
                |class: SizeClass| STACKS.try_with(|all| all.0[class.index].push(block, class));
            if class.map(keep) != Some(Ok(true)) {
                MiMalloc.dealloc(block, class.map_or(layout, |class| class.layout));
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
        for _ in 0..50_000 {
            let most = [64, 2 * COARSE_STEP, 2 * LARGEST][random.usize(..3)];
            let layout = Layout::from_size_align(random.usize(1..=most), 1 << random.u8(..7));
            let layout = layout.unwrap();
            // SAFETY: each block is used within its layout, and freed once.
            unsafe {
                let block = Allocator.alloc(layout);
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
    fn the_block_freed_last_comes_back_first_and_a_stack_is_bounded() {
        let boxes: Vec<_> = (0..2 * DEPTH).map(|_| Box::new([0u8; 7000])).collect();
        let last_kept = boxes[DEPTH - 1].as_ptr();
        drop(boxes);
        let next = std::hint::black_box(Box::new([0u8; 7100]));
        assert_eq!(next.as_ptr(), last_kept);
    }
}
