//! A few read buffers that each thread keeps for reuse. A recent buffer is likely to be in the
//! processor's cache still, which one from the allocator seldom is.

use std::cell::RefCell;

use bytes::BytesMut;

const MAX_POOLED: usize = 8;

thread_local! {
    /// The most recently returned buffer is last.
    static POOL: RefCell<Vec<Pooled>> = const { RefCell::new(Vec::new()) };
}

struct Pooled {
    /// The size that the buffer was taken for. Its capacity shrinks as pieces are split off.
    size: usize,
    buffer: BytesMut,
}

/// Returns an empty buffer with a capacity of at least `size`.
pub(crate) fn take(size: usize) -> BytesMut {
    let pooled = POOL.with_borrow_mut(|pool| {
        let index = pool.iter().rposition(|pooled| pooled.size == size)?;
        Some(pool.remove(index).buffer)
    });
    // Reclaiming fails while a piece that was split off the buffer is still in use.
    if let Some(mut buffer) = pooled
        && buffer.try_reclaim(size)
        && buffer.capacity() <= 2 * size
    {
        return buffer;
    }
    BytesMut::with_capacity(size)
}

/// Keeps `buffer` for the next [`take`] of the same `size`.
pub(crate) fn put(buffer: BytesMut, size: usize) {
    POOL.with_borrow_mut(|pool| {
        if pool.len() == MAX_POOLED {
            pool.remove(0);
        }
        pool.push(Pooled { size, buffer });
    });
}
