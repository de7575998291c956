//! The memory that all large messages share while they are read, worked on and sent.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use tokio::sync::Notify;

/// Messages up to this size are always read: the limit on connections bounds them, and large ones
/// cannot then keep them out.
const UNCOUNTED_SIZE: usize = 16 << 10;

/// Only growth by this much wakes whoever waits for it.
const NOTABLE_GROWTH: usize = 512 << 10;

/// A number of bytes, from which reservations are made.
#[derive(Debug)]
pub struct BufferBudget {
    size: u64,
    used: AtomicU64,
    growth: Notify,
}

/// Bytes that count against a budget until this is dropped.
#[derive(Debug)]
pub struct Reservation {
    budget: Arc<BufferBudget>,
    bytes: AtomicU64,
}

/// A growing message whose memory is reserved before it is taken.
pub(crate) struct Buffer {
    bytes: Vec<u8>,
    reservation: Option<Reservation>,
}

/// Bytes that hold their reservation for as long as they live.
struct Counted {
    bytes: Bytes,
    _reservation: Reservation,
}

impl BufferBudget {
    /// A budget of `size` bytes.
    pub fn new(size: u64) -> Arc<Self> {
        Arc::new(Self { size, used: AtomicU64::new(0), growth: Notify::new() })
    }

    /// A reservation of nothing, which can grow.
    pub fn reservation(self: &Arc<Self>) -> Reservation {
        Reservation { budget: self.clone(), bytes: AtomicU64::new(0) }
    }

    /// Counts bytes that exist already until they are dropped, if [`Self::would_admit`] says so.
    pub fn admit(self: &Arc<Self>, bytes: Bytes) -> Option<Bytes> {
        let size = bytes.len() as u64;
        let grow = |used| self.fits_beside(used, size).then_some(used + size);
        self.used.fetch_update(Relaxed, Relaxed, grow).ok()?;
        let reservation = Reservation { budget: self.clone(), bytes: AtomicU64::new(size) };
        Some(Bytes::from_owner(Counted { bytes, _reservation: reservation }))
    }

    /// Whether a message of `size` bytes fits now. One that is larger than half the budget fits
    /// while the budget is half empty, since it might otherwise never be sent.
    pub fn would_admit(&self, size: usize) -> bool {
        self.fits_beside(self.used(), size as u64)
    }

    /// The bytes that are reserved now.
    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    /// Waits until a large reservation has been made since the last such wait. It is for one
    /// waiter, who can then free memory elsewhere.
    pub async fn grown(&self) {
        self.growth.notified().await;
    }

    /// The bytes that may be reserved in all.
    pub fn size(&self) -> u64 {
        self.size
    }

    fn fits_beside(&self, used: u64, size: u64) -> bool {
        used + size.min(self.size / 2) <= self.size
    }
}

impl Reservation {
    /// Adds `bytes` if the budget has them, and says whether it did.
    pub fn grow(&self, bytes: usize) -> bool {
        let BufferBudget { size, used, growth } = &*self.budget;
        let grow = |used: u64| used.checked_add(bytes as u64).filter(|total| total <= size);
        let has_grown = used.fetch_update(Relaxed, Relaxed, grow).is_ok();
        if has_grown {
            self.bytes.fetch_add(bytes as u64, Relaxed);
        }
        if has_grown && bytes >= NOTABLE_GROWTH {
            growth.notify_one();
        }
        has_grown
    }

    /// Has `bytes`, which this was made for, keep as much of it as they need until they are
    /// dropped.
    pub fn attach(mut self, bytes: Bytes) -> Bytes {
        self.shrink_to(bytes.len());
        Bytes::from_owner(Counted { bytes, _reservation: self })
    }

    /// Gives back all but `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        let reserved = self.bytes.get_mut();
        let excess = reserved.saturating_sub(bytes as u64);
        *reserved -= excess;
        if excess > 0 {
            self.budget.used.fetch_sub(excess, Relaxed);
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

impl Buffer {
    pub(crate) fn new(budget: Option<&Arc<BufferBudget>>) -> Self {
        Self { bytes: Vec::new(), reservation: budget.map(BufferBudget::reservation) }
    }

    /// Grows to `capacity` bytes in all, if the budget has them.
    pub(crate) fn reserve(&mut self, capacity: usize) -> bool {
        if capacity <= self.bytes.capacity() {
            return true;
        }
        // While the bytes move, the old allocation and the new one both exist.
        let mut reservation = self.reservation.as_mut().filter(|_| capacity > UNCOUNTED_SIZE);
        if reservation.as_ref().is_some_and(|reservation| !reservation.grow(capacity)) {
            return false;
        }
        self.bytes.reserve_exact(capacity - self.bytes.len());
        if let Some(reservation) = &mut reservation {
            reservation.shrink_to(capacity);
        }
        true
    }

    /// Adds `data` to a message of at most `max_size` bytes, and says whether the budget allowed
    /// it.
    pub(crate) fn extend(&mut self, data: &[u8], max_size: usize) -> bool {
        let needed = self.bytes.len() + data.len();
        if needed > self.bytes.capacity() {
            // A sender is trusted with twice what it has sent, not with all that it announces.
            let max_size =
                if needed <= UNCOUNTED_SIZE { max_size.min(UNCOUNTED_SIZE) } else { max_size };
            if !self.reserve((2 * needed).min(max_size).max(needed)) {
                return false;
            }
        }
        self.bytes.extend_from_slice(data);
        true
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_budget_takes_small_messages_only_until_the_large_ones_are_dropped() {
        let budget = BufferBudget::new(100_000);
        let [mut huge, mut first, mut second, mut small] =
            [(); 4].map(|()| Buffer::new(Some(&budget)));
        assert!(!huge.extend(&[0; 150_000], 150_000));
        assert!(first.extend(&[0; 90_000], 90_000));
        assert!(!second.extend(&[0; 20_000], 20_000));
        assert!(small.extend(&[0; 4000], usize::MAX));
        drop(first);
        assert!(second.extend(&[0; 20_000], 20_000));
        assert_eq!(budget.used(), 20_000);
    }

    #[test]
    fn an_answer_larger_than_the_budget_can_be_sent_alone() {
        let budget = BufferBudget::new(100_000);
        let sending = budget.admit(vec![0; 150_000].into()).unwrap();
        assert!(budget.admit(vec![0; 150_000].into()).is_none());
        drop(sending);
        assert_eq!(budget.used(), 0);
    }
}
