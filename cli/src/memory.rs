//! The allocator.
//!
//! mimalloc serves small blocks, since it is the faster. It keeps what is freed for a while, and a
//! block that another thread frees waits for the thread that made it. With large replies that
//! nearly tripled a router's memory, so large blocks come straight from the system.

use std::alloc::{GlobalAlloc, Layout, System};
use std::time::Duration;

use mimalloc::MiMalloc;

/// A block of at least this size comes from the system's allocator.
const LARGE_BLOCK: usize = 64 << 10;
/// A block of at least this size has a mapping of its own, which ends when it is freed.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
const MAPPED_BLOCK: i32 = 256 << 10;

#[global_allocator]
static ALLOCATOR: BySize = BySize;

struct BySize;

impl BySize {
    fn for_size(size: usize) -> &'static dyn GlobalAlloc {
        if size >= LARGE_BLOCK { &System } else { &MiMalloc }
    }
}

// SAFETY: a block's size alone says which allocator made it. Callers must give that size back when
// they free or resize it, and a block whose new size belongs to the other allocator is moved there.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for BySize {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { Self::for_size(layout.size()).alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { Self::for_size(layout.size()).alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { Self::for_size(layout.size()).dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        if (layout.size() >= LARGE_BLOCK) == (size >= LARGE_BLOCK) {
            return unsafe { Self::for_size(size).realloc(block, layout, size) };
        }
        // SAFETY: the caller promises that `size` suits the alignment, and that `block` has
        // `layout`. The new block is another allocation, so the two do not overlap.
        unsafe {
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, layout.size().min(size));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

/// Call this before any other thread starts.
pub(crate) fn set_up() {
    // Left alone, glibc raises this threshold to the largest block that has been freed.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    #[allow(unsafe_code)]
    // SAFETY: it takes no pointer, and no other thread is allocating.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, MAPPED_BLOCK);
    }
}

/// Gives freed memory back to the system. Left alone, the allocator does that only as it frees
/// more, which a router that only hits never does: after filling a million records, 16 MiB stayed.
pub(crate) async fn keep_returning() {
    loop {
        tokio::time::sleep(Duration::from_secs(2)).await;
        // SAFETY: it takes no pointer, touches only free blocks, and may be called on any thread.
        #[allow(unsafe_code)]
        unsafe {
            libmimalloc_sys::mi_collect(true);
        }
    }
}
