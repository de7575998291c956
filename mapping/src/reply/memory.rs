//! Accounts for the memory that dividing a reply takes, before it is allocated.

use std::cell::Cell;

use super::Unkept;

/// An [`Allowance`] is asked for multiples of this.
const STEP: usize = 64 << 10;

/// The memory that one division may use. See [`DivideOptions`](super::DivideOptions).
pub trait Allowance {
    /// Grants `bytes` more, or refuses, which ends the division with [`Unkept::TooLarge`].
    ///
    /// It is called before the memory is allocated, with a multiple of 64 KiB. Nothing is given
    /// back during a division, so the caller releases the sum when that returns.
    fn reserve(&self, bytes: usize) -> bool;
}

pub(super) struct Unlimited;

impl Allowance for Unlimited {
    fn reserve(&self, _bytes: usize) -> bool {
        true
    }
}

/// Adds up the live [`Claim`]s, and keeps the reservation at their highest sum.
pub(super) struct Meter<'m> {
    allowance: &'m dyn Allowance,
    reserved: Cell<usize>,
    claimed: Cell<usize>,
    refused: Cell<bool>,
}

/// Memory that is in use until this is dropped.
pub(super) struct Claim<'m> {
    meter: &'m Meter<'m>,
    bytes: Cell<usize>,
    /// How long the lists that grow under this claim are likely to get.
    expected_length: Cell<usize>,
}

impl<'m> Meter<'m> {
    pub(super) fn new(allowance: &'m dyn Allowance) -> Self {
        Self { allowance, reserved: Cell::new(0), claimed: Cell::new(0), refused: Cell::new(false) }
    }

    pub(super) fn empty_claim(&self) -> Claim<'_> {
        Claim { meter: self, bytes: Cell::new(0), expected_length: Cell::new(0) }
    }

    pub(super) fn claim(&self, bytes: usize) -> Result<Claim<'_>, Unkept> {
        let claim = self.empty_claim();
        claim.add(bytes)?;
        Ok(claim)
    }

    pub(super) fn was_refused(&self) -> bool {
        self.refused.get()
    }

    #[cold]
    fn reserve_up_to(&self, total: usize) -> Result<(), Unkept> {
        let more = (total - self.reserved.get()).next_multiple_of(STEP);
        if self.refused.get() || !self.allowance.reserve(more) {
            self.refused.set(true);
            return Err(Unkept::TooLarge);
        }
        self.reserved.update(|reserved| reserved + more);
        Ok(())
    }
}

impl Claim<'_> {
    #[inline]
    pub(super) fn add(&self, bytes: usize) -> Result<(), Unkept> {
        let total = self.meter.claimed.get() + bytes;
        if total > self.meter.reserved.get() {
            self.meter.reserve_up_to(total)?;
        }
        self.meter.claimed.set(total);
        self.bytes.update(|own| own + bytes);
        Ok(())
    }

    pub(super) fn raise_to(&self, bytes: usize) -> Result<(), Unkept> {
        self.add(bytes.saturating_sub(self.bytes.get()))
    }

    fn release(&self, bytes: usize) {
        let bytes = bytes.min(self.bytes.get());
        self.bytes.update(|own| own - bytes);
        self.meter.claimed.update(|claimed| claimed - bytes);
    }

    /// Lets lists grow to about their final length, where doubling could waste half.
    pub(super) fn expect_length(&self, length: usize) {
        self.expected_length.set(length);
    }

    /// Adds to a list whose whole capacity is under this claim.
    #[inline]
    pub(super) fn push<T>(&self, list: &mut Vec<T>, item: T) -> Result<(), Unkept> {
        self.make_space(list, 1)?;
        list.push(item);
        Ok(())
    }

    /// Makes sure that `list` has the capacity for `more` items.
    #[inline]
    pub(super) fn make_space<T>(&self, list: &mut Vec<T>, more: usize) -> Result<(), Unkept> {
        let old = list.capacity();
        if list.len() + more <= old {
            return Ok(());
        }
        // The first few items say little about how many will follow.
        let likely = self.expected_length.get().min(8 * old + 64);
        let new = likely.max(old + old / 4 + 4).max(list.len() + more);
        self.add(new * size_of::<T>())?;
        list.reserve_exact(new - list.len());
        self.release(old * size_of::<T>());
        Ok(())
    }

    /// Moves a list to memory of just its size, unless it wastes little. Asked to shrink a block,
    /// an allocator may keep it all.
    pub(super) fn fit<T>(&self, list: &mut Vec<T>) -> Result<(), Unkept> {
        let old = list.capacity();
        if old - list.len() > old / 32 {
            self.add(size_of_val(&list[..]))?;
            let mut exact = Vec::with_capacity(list.len());
            exact.append(list);
            *list = exact;
            self.release(old * size_of::<T>());
        }
        Ok(())
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.release(self.bytes.get());
    }
}

/// The memory that a list itself takes, with its spare capacity.
pub(super) fn list_bytes<T>(list: &Vec<T>) -> usize {
    list.capacity() * size_of::<T>()
}
