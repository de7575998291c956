//! Chooses the cell to buy around a miss, if any is worth its price.
//!
//! Cells are made of tiles whose sides are powers of two in each dimension's own units, so that
//! neighbouring cells meet without overlap. The sides start from the size of the request, and the
//! limits of the space play no part in them.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::Duration;

use cellway_space::{Axes, Interval, Region, Value};

use super::notes::{Kind, Note, density};

/// Tiles are 2 to one of these powers times as wide as the request. The smallest ones only round a
/// request up, which spares the calls for slivers between earlier ones.
const DOUBLINGS: RangeInclusive<i32> = -3..=8;
/// A cell that adds less than this share to a miss is not worth another request.
const LEAST_ADDED: f64 = 0.05;
/// The bytes that a cell may fetch again of earlier cells, and of earlier misses, in calls' worth.
const MOST_OF_CELLS_AGAIN: f64 = 1.0 / 32.0;
const MOST_OF_MISSES_AGAIN: f64 = 1.0 / 8.0;
/// A cell of a size that has yet to be proved needs this much rent, since its proof takes calls.
const RENT_FOR_PROOF: f64 = 2.0;
/// Such a cell has at most this many times the volume of any reply so far.
pub(super) const MOST_GROWTH: f64 = 16.0;
const MOST_UNDER_WAY: usize = 4;
/// So many purchases tell how likely the next one is to be used.
const REMEMBERED: usize = 16;
/// Where nothing is known about a place, so many recent notes from elsewhere stand in.
const NOTES_FROM_ELSEWHERE: usize = 32;
/// How much one purchase moves the correction of estimates.
const SMOOTHING: f64 = 0.2;
/// A limit of the origin is believed for this long, and then tried again.
const LIMIT_LASTS: Duration = Duration::from_secs(3600);
const SLOWNESS_LASTS: Duration = Duration::from_secs(60);
/// A region with more than this share of a refused one's volume is not asked for.
const SHARE_OF_REFUSED: f64 = 0.75;
/// On a busy link, a cell has at most this many times the volume of its request. Every client
/// there waits behind its bytes, so it only rounds the request to whole tiles.
const MOST_ON_A_BUSY_LINK: f64 = 1.25;
/// Tiles of time are whole seconds, which every format can write.
const SECOND: f64 = 1e9;

/// A read that held data cannot answer.
#[derive(Clone, Copy)]
pub struct Miss<'a> {
    pub region: &'a Region,
    /// The dimensions of which it asks for a range.
    pub ranges: Axes,
    /// What has to be fetched for it. See [`needed`].
    pub needed: &'a Region,
    /// No cell reaches beyond this: the limits of the space, and the times that have settled.
    pub bounds: &'a Region,
    /// Whether clients keep the link to the parent busy.
    pub is_link_busy: bool,
    /// What the evidence says of a reply for this region, with about this many bytes.
    pub reach: &'a dyn Fn(&Region, u64) -> Reach,
}

/// Whether a reply of some size could answer for its parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Proved,
    /// It could, after some probes.
    Unproved,
    /// The origin was found not to give such a reply whole, or it would take too much memory.
    Beyond,
}

/// How to fetch a miss.
#[derive(Clone, Debug, PartialEq)]
pub enum Plan {
    /// Fetch only what is needed.
    Rent,
    /// Fetch this cell instead, and answer from it.
    Widen(Region),
    /// Fetch what is needed, and also this cell, which has to be proved before it can answer.
    BuyBehind(Region),
}

/// How a purchase ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// All its records came, and are held.
    Whole { bytes: u64 },
    /// The origin cut its reply short, at this size.
    Cut { bytes: u64 },
    /// The origin would not answer for so much.
    Refused,
    /// It took far longer than it should have, and was given up.
    Slow,
    /// Something else went wrong, or its client left.
    Failed,
}

/// What one variant's purchases have taught.
#[derive(Debug, Default)]
pub(super) struct Purchases {
    under_way: Vec<Purchase>,
    /// The oldest comes first.
    latest: VecDeque<Purchase>,
    /// The logarithm of how many times larger cells have been than was estimated. Clients look
    /// where the data is dense, so it is usually negative.
    correction: f64,
    widest_refused: Option<Limit>,
    largest_reply: Option<Limit>,
    /// The volume of a cell that was too slow. That may have been only a bad moment.
    slow: Option<Limit>,
}

#[derive(Debug)]
struct Purchase {
    offer: Offer,
    /// The request that set it off, which would have been held anyway.
    cause: Region,
    volume: f64,
    is_used: bool,
}

#[derive(Clone, Copy, Debug)]
struct Limit {
    value: f64,
    until: Duration,
}

/// A cell that is worth buying.
#[derive(Debug)]
pub(super) struct Offer {
    cell: Region,
    /// Its bytes by the density around it, before any correction.
    estimate: f64,
    /// The bytes that it adds to the miss, with those of its proof.
    price: f64,
    is_proved: bool,
}

/// Weighs the cells around one miss.
pub(super) struct Buyer<'a> {
    purchases: &'a Purchases,
    /// The newest comes first.
    notes: Vec<&'a Note>,
    bytes_per_call: f64,
    credit: f64,
}

impl Purchases {
    pub(super) fn begin(&mut self, offer: Offer, miss: &Miss<'_>) -> Plan {
        let cell = offer.cell.clone();
        let is_proved = offer.is_proved;
        let volume = volume(&cell, miss.ranges);
        self.under_way.push(Purchase { offer, cause: miss.region.clone(), volume, is_used: false });
        if is_proved { Plan::Widen(cell) } else { Plan::BuyBehind(cell) }
    }

    pub(super) fn end(&mut self, now: Duration, cell: &Region, outcome: Outcome) {
        let Some(at) = self.under_way.iter().position(|it| it.offer.cell == *cell) else { return };
        let purchase = self.under_way.swap_remove(at);
        match outcome {
            Outcome::Whole { bytes } => self.correct(purchase.offer.estimate, bytes),
            Outcome::Cut { bytes } => {
                self.largest_reply = Some(Limit { value: bytes as f64, until: now + LIMIT_LASTS });
                self.correct(purchase.offer.estimate, 2 * bytes);
            }
            Outcome::Refused => self.refused(now, purchase.volume),
            Outcome::Slow => {
                self.slow = Some(Limit { value: purchase.volume, until: now + SLOWNESS_LASTS });
            }
            Outcome::Failed => {}
        }
        if self.latest.len() == REMEMBERED {
            self.latest.pop_front();
        }
        self.latest.push_back(purchase);
    }

    /// Held data has answered for `region`.
    pub(super) fn hit(&mut self, region: &Region) {
        for purchase in self.latest.iter_mut().filter(|it| !it.is_used) {
            purchase.is_used =
                purchase.offer.cell.overlaps(region) && !purchase.cause.contains(region);
        }
    }

    pub(super) fn refused(&mut self, now: Duration, volume: f64) {
        let earlier = Limit::standing(self.widest_refused, now);
        self.widest_refused = Some(Limit { value: volume.min(earlier), until: now + LIMIT_LASTS });
    }

    pub(super) fn is_too_wide(&self, now: Duration, volume: f64) -> bool {
        volume > SHARE_OF_REFUSED * Limit::standing(self.widest_refused, now)
    }

    /// Whether the origin has lately refused any region for its width.
    pub(super) fn has_been_refused(&self, now: Duration) -> bool {
        Limit::standing(self.widest_refused, now).is_finite()
    }

    fn correct(&mut self, estimate: f64, bytes: u64) {
        // Without this, a cell that is nearly empty would count for too much.
        const SMALL_REPLY: f64 = 4096.0;
        let error = ((bytes as f64 + SMALL_REPLY) / (estimate + SMALL_REPLY)).ln();
        self.correction += SMOOTHING * (error - self.correction);
    }

    /// The rent that is likely to be paid in a cell where none has been yet: one call, while most
    /// cells turn out to be used.
    fn likely_rent(&self) -> f64 {
        let used = self.latest.iter().filter(|it| it.is_used).count();
        if used >= 3 && 2 * used >= self.latest.len() { 1.0 } else { 0.0 }
    }
}

impl Limit {
    fn standing(limit: Option<Self>, now: Duration) -> f64 {
        limit.filter(|limit| now < limit.until).map_or(f64::INFINITY, |limit| limit.value)
    }
}

impl<'a> Buyer<'a> {
    /// `credit` is the bytes that the account may spend.
    pub(super) fn new(
        purchases: &'a Purchases,
        notes: impl Iterator<Item = &'a Note>,
        bytes_per_call: f64,
        credit: f64,
    ) -> Self {
        let promised: f64 = purchases.under_way.iter().map(|it| it.offer.price).sum();
        Self { purchases, notes: notes.collect(), bytes_per_call, credit: credit - promised }
    }

    /// The largest cell that is worth its price.
    pub(super) fn choose(&self, now: Duration, miss: &Miss<'_>) -> Option<Offer> {
        if self.purchases.under_way.len() >= MOST_UNDER_WAY {
            return None;
        }
        let mut largest_first = DOUBLINGS.rev();
        largest_first.find_map(|doublings| self.weigh(now, miss, &tiles_around(miss, doublings)?))
    }

    fn weigh(&self, now: Duration, miss: &Miss<'_>, tiles: &Region) -> Option<Offer> {
        let ranges = miss.ranges;
        let near: Vec<_> =
            self.notes.iter().copied().filter(|note| note.region.overlaps(tiles)).collect();
        let cell = unfetched(tiles, &near).map_or(miss.needed.clone(), |it| it.hull(miss.needed));
        let cell_volume = volume(&cell, ranges);
        let added_share = 1.0 - volume(miss.needed, ranges) / cell_volume;
        let is_being_bought =
            self.purchases.under_way.iter().any(|it| it.offer.cell.overlaps(&cell));
        let is_too_wide = self.purchases.is_too_wide(now, cell_volume)
            || cell_volume > SHARE_OF_REFUSED * Limit::standing(self.purchases.slow, now);
        let would_delay_others =
            miss.is_link_busy && cell_volume > MOST_ON_A_BUSY_LINK * volume(miss.region, ranges);
        if added_share < LEAST_ADDED || is_being_bought || is_too_wide || would_delay_others {
            return None;
        }

        let elsewhere = self.notes.iter().copied().take(NOTES_FROM_ELSEWHERE);
        let density = density(near.iter().copied(), ranges).or_else(|| density(elsewhere, ranges));
        let estimate = density? * cell_volume;
        let bytes = estimate * self.purchases.correction.exp();
        let paid = near.iter().filter(|it| it.kind == Kind::Rent);
        let rent = paid.count() as f64 + self.purchases.likely_rent();
        let added = bytes * added_share;
        let calls_worth_again = |is_cell| {
            let notes = || near.iter().copied().filter(|it| (it.kind == Kind::Cell) == is_cell);
            let again = held_in(&cell, notes(), ranges) - held_in(miss.needed, notes(), ranges);
            again / self.bytes_per_call
        };
        // No cell adds more than a call's worth, or than the read itself has. A larger one would
        // save little more, and its client would wait over twice as long as with no proxy.
        let own_bytes = bytes * volume(miss.region, ranges) / cell_volume;
        let is_worth_it = rent >= 1.0
            && added <= self.bytes_per_call.max(own_bytes)
            && calls_worth_again(true) <= MOST_OF_CELLS_AGAIN
            && calls_worth_again(false) <= MOST_OF_MISSES_AGAIN
            && bytes <= Limit::standing(self.purchases.largest_reply, now) / 2.0;
        if !is_worth_it {
            return None;
        }

        let (is_proved, price) = match (miss.reach)(&cell, bytes as u64) {
            Reach::Proved => (true, added),
            Reach::Unproved if miss.is_link_busy => return None,
            // Its proof fetches it once more, in pieces.
            Reach::Unproved if self.may_prove(rent, cell_volume, ranges) => (false, 2.0 * bytes),
            Reach::Unproved | Reach::Beyond => return None,
        };
        (price <= self.credit).then_some(Offer { cell, estimate, price, is_proved })
    }

    fn may_prove(&self, rent: f64, cell_volume: f64, ranges: Axes) -> bool {
        let widest = self.notes.iter().map(|note| volume(&note.region, ranges)).fold(0.0, f64::max);
        rent >= RENT_FOR_PROOF
            && cell_volume <= MOST_GROWTH * widest
            && self.purchases.under_way.iter().all(|it| it.offer.is_proved)
    }
}

/// The region that a cell would be bought around: the one part that a read lacks, or the `whole` of
/// it. There is none if it lacks several, since what lies between is not worth fetching again.
pub fn needed<'a>(whole: &'a Region, parts: Option<&'a [Region]>) -> Option<&'a Region> {
    match parts {
        None | Some([]) => Some(whole),
        Some([part]) => Some(part),
        Some(_) => None,
    }
}

/// The most bytes to buy at once with this much memory for held data. A larger cell would push out
/// others before they had paid.
pub fn largest_cell(memory: u64) -> u64 {
    memory / 64
}

/// The tiles that what is needed touches. `None` if a range is of texts, or has no finite width.
fn tiles_around(miss: &Miss<'_>, doublings: i32) -> Option<Region> {
    let mut tiles = miss.needed.clone();
    for axis in miss.ranges.iter() {
        let width = miss.region.intervals()[axis].length();
        let side = |unit: f64| unit * ((width / unit).log2().ceil() + f64::from(doublings)).exp2();
        let Interval { start, end } = &miss.needed.intervals()[axis];
        let (start, end) = match (start, end) {
            (&Value::Number(start), &Value::Number(end)) => {
                let side = side(1.0);
                let ends = [(start / side).floor() * side, (end / side).ceil() * side];
                let [start, end] = ends.iter().all(|end| end.is_finite()).then_some(ends)?;
                // Adding zero turns a negative zero into the usual one.
                (Value::Number(start + 0.0), Value::Number(end + 0.0))
            }
            (&Value::Time(start), &Value::Time(end)) => {
                let side = side(SECOND).max(SECOND) as i64;
                let last = end.checked_sub(1)?.div_euclid(side).checked_add(1)?;
                let first = start.div_euclid(side);
                (Value::Time(first.checked_mul(side)?), Value::Time(last.checked_mul(side)?))
            }
            _ => return None,
        };
        let limits = &miss.bounds.intervals()[axis];
        let start = start.max(limits.start.clone());
        tiles.set(axis, Interval { start, end: end.min(limits.end.clone()) });
    }
    Some(tiles)
}

/// A box around the part of `tiles` that was not fetched lately, if there is such a part.
fn unfetched(tiles: &Region, near: &[&Note]) -> Option<Region> {
    let fetched = near.iter().filter(|note| note.kind != Kind::SpentRent);
    match cellway_space::patchwork(tiles, fetched.map(|note| (&note.region, ()))) {
        Some(patchwork) => hull(&patchwork.gaps),
        None => Some(tiles.clone()),
    }
}

/// About how many bytes of `region` came with `notes`.
fn held_in<'a>(region: &Region, notes: impl Iterator<Item = &'a Note>, ranges: Axes) -> f64 {
    let notes = notes.filter(|note| note.kind != Kind::SpentRent && note.region.overlaps(region));
    let share = |earlier: &Region| earlier.intersection(region).volume_over(earlier, ranges);
    notes.map(|note| note.bytes as f64 * share(&note.region)).sum()
}

pub(super) fn hull(regions: &[Region]) -> Option<Region> {
    regions.iter().cloned().reduce(|all, region| all.hull(&region))
}

pub(super) fn volume(region: &Region, ranges: Axes) -> f64 {
    ranges.iter().map(|axis| region.intervals()[axis].length()).product()
}
