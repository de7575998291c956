//! Each thread's latest read buffers. Using one again finds it in the processor's cache, where a
//! new one from the allocator seldom is.

use std::cell::RefCell;

use bytes::BytesMut;

const MOST_SPARES: usize = 8;

thread_local! {
    /// Each with the size that it was made for.
    static SPARES: RefCell<Vec<(usize, BytesMut)>> = const { RefCell::new(Vec::new()) };
}

/// One whose bytes are still in use is left to those who use them.
pub(crate) fn take(size: usize) -> BytesMut {
    let spare = SPARES.with_borrow_mut(|spares| {
        Some(spares.remove(spares.iter().rposition(|(made, _)| *made == size)?).1)
    });
    let reclaimed = spare.and_then(|mut spare| spare.try_reclaim(size).then_some(spare));
    reclaimed
        .filter(|spare| spare.capacity() <= 2 * size)
        .unwrap_or_else(|| BytesMut::with_capacity(size))
}

pub(crate) fn give(buffer: BytesMut, size: usize) {
    SPARES.with_borrow_mut(|spares| {
        if spares.len() == MOST_SPARES {
            spares.remove(0);
        }
        spares.push((size, buffer));
    });
}
