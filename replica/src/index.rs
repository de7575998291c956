//! Finds the records in a box, at a cost that follows the answer and not the holding.
//!
//! Records are sorted along the first range axis and cut into slabs, and each slab is sorted along
//! the second. Positions are rounded to 32-bit keys in a way that keeps their order, so only a
//! record whose key equals an edge's has to be looked at more closely. The texts of a large
//! replica are moved into the same order, so that an answer reads a few stretches of memory.

use std::sync::Arc;

use cellway_mapping::Records;
use cellway_space::{Region, Value};

/// Fewer records than this stay in the processor's cache, however they lie.
const WORTH_MOVING: usize = 2048;
const STRIDE: usize = 16;

#[derive(Debug)]
pub(crate) struct Indexed {
    pub(crate) records: Arc<Records>,
    /// `None` if there is no record, or no range to find them by. One range serves as both.
    scales: Option<[Scale; 2]>,
    entries: Vec<Entry>,
    slab_size: usize,
    /// The least and the greatest first key in each slab.
    slabs: Vec<(u32, u32)>,
    /// The second key of every [`STRIDE`]th entry. Searching these reads far less memory.
    fence_keys: Vec<u32>,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    keys: [u32; 2],
    record: u32,
}

/// Turns the positions on one axis into keys.
#[derive(Debug)]
struct Scale {
    axis: usize,
    /// What all its texts begin with.
    prefix: Vec<u8>,
    least: u64,
    shift: u32,
    /// The most keys that a record's extent spans.
    reach: u32,
}

impl Indexed {
    pub(crate) fn new(records: Arc<Records>) -> Self {
        let count = records.len();
        let mut axes = records.query.ranges.iter();
        let first = axes.next().filter(|_| count > 0);
        let scales = first.map(|first| {
            [first, axes.next().unwrap_or(first)].map(|axis| Scale::of(&records, axis))
        });
        let entry = |record: usize| {
            let key = |scale: &Scale| scale.key(&records.low(record, scale.axis));
            Entry {
                keys: scales.as_ref().map_or([0; 2], |scales| scales.each_ref().map(key)),
                record: record as u32,
            }
        };
        let mut entries: Vec<_> = (0..count).map(entry).collect();
        entries.sort_unstable_by_key(|entry| entry.keys[0]);
        let slab_size = (3 * count.isqrt().max(8)).next_multiple_of(STRIDE);
        let slab = |slab: &mut [Entry]| {
            let ends = (slab[0].keys[0], slab[slab.len() - 1].keys[0]);
            slab.sort_unstable_by_key(|entry| entry.keys[1]);
            ends
        };
        let slabs = entries.chunks_mut(slab_size).map(slab).collect();
        let fence_keys = entries.iter().step_by(STRIDE).map(|entry| entry.keys[1]).collect();
        Self { records, scales, entries, slab_size, slabs, fence_keys }
    }

    /// For records that will answer many queries.
    pub(crate) fn for_replica(records: Arc<Records>) -> Self {
        let mut indexed = Self::new(records);
        // Along one range, the origin's order is usually the index's already.
        if indexed.entries.len() >= WORTH_MOVING && indexed.records.query.ranges.len() > 1 {
            let order = indexed.entries.iter().map(|entry| entry.record as usize);
            indexed.records = indexed.records.rearranged(order).map_or(indexed.records, Arc::new);
        }
        indexed
    }

    /// The memory that the records and this index take.
    pub(crate) fn bytes(&self) -> u64 {
        let memory = self.records.memory();
        // Short lists have spare capacity, and allocators round small blocks up by a sixteenth.
        let spare = memory.min(1536) + memory.min(512 << 10) / 16;
        (memory
            + spare
            + size_of_val(&self.entries[..])
            + size_of_val(&self.fence_keys[..])
            + size_of_val(&self.slabs[..])) as u64
    }

    /// The records that touch `region`, in the origin's order.
    pub(crate) fn within(&self, region: &Region) -> Vec<u32> {
        self.within_while(region, |_| true).unwrap_or_default()
    }

    /// Like [`Self::within`], but gives up once `goes_on` refuses the number found so far.
    pub(crate) fn within_while(
        &self,
        region: &Region,
        goes_on: impl Fn(usize) -> bool,
    ) -> Option<Vec<u32>> {
        let touches = |entry: &Entry| self.records.touches(entry.record as usize, region);
        let mut found = Vec::with_capacity(self.entries.len().min(512));
        let Some(scales) = &self.scales else {
            found.extend(
                self.entries.iter().filter(|entry| touches(entry)).map(|entry| entry.record),
            );
            return goes_on(found.len()).then_some(found);
        };
        let [(left, right), (bottom, top)] = scales.each_ref().map(|scale| {
            let interval = &region.intervals()[scale.axis];
            (scale.key(&interval.start).saturating_sub(scale.reach), scale.key(&interval.end))
        });
        let are_keys_enough = !self.records.has_extents() && self.records.query.ranges.len() <= 2;
        let first = self.slabs.partition_point(|&(_, greatest)| greatest < left);
        let fence_keys = self.fence_keys.chunks(self.slab_size / STRIDE);
        let slabs =
            self.entries.chunks(self.slab_size).zip(fence_keys).zip(&self.slabs).skip(first);
        let is_at_edge = |[x, y]: [u32; 2]| (x == left) | (x == right) | (y == bottom) | (y == top);
        for ((slab, fence_keys), _) in slabs.take_while(|(_, (least, _))| *least <= right) {
            let count_below = |limit: u64| {
                let is_below = |key: u32| u64::from(key) < limit;
                let passed =
                    STRIDE * fence_keys.partition_point(|&key| is_below(key)).saturating_sub(1);
                passed
                    + slab[passed..]
                        .iter()
                        .take(STRIDE)
                        .filter(|entry| is_below(entry.keys[1]))
                        .count()
            };
            let (from, to) = (count_below(bottom.into()), count_below(u64::from(top) + 1));
            // Every entry is written, and only some are kept, since a branch would be a coin toss.
            let mut count = found.len();
            found.resize(count + to.saturating_sub(from), 0);
            let stretch = slab.get(from..to).unwrap_or_default();
            if let [first, .., last] = stretch {
                self.records.fetch_ahead(first.record as usize, last.record as usize);
            }
            for entry in stretch {
                let is_near = (left <= entry.keys[0]) & (entry.keys[0] <= right);
                let is_in = if are_keys_enough && !is_at_edge(entry.keys) {
                    is_near
                } else {
                    is_near && touches(entry)
                };
                found[count] = entry.record;
                count += usize::from(is_in);
            }
            found.truncate(count);
            if !goes_on(count) {
                return None;
            }
        }
        Some(sort(found, self.entries.len()))
    }
}

/// Sorts distinct numbers below `limit`. They are dealt into about as many buckets as there are
/// numbers, after which few are out of place. Comparing them all would be a coin toss each time.
fn sort(mut numbers: Vec<u32>, limit: usize) -> Vec<u32> {
    const BUCKETS: usize = 512;
    if !(32..BUCKETS).contains(&numbers.len()) {
        numbers.sort_unstable();
        return numbers;
    }
    let shift = limit.div_ceil(BUCKETS).next_power_of_two().ilog2();
    let bucket = |number: u32| (number >> shift) as usize % BUCKETS;
    let mut ends = [0u16; BUCKETS];
    numbers.iter().for_each(|&number| ends[bucket(number)] += 1);
    let mut total = 0;
    let mut fullest = 0;
    for end in &mut ends {
        total += *end;
        fullest = fullest.max(*end);
        *end = total;
    }
    if fullest > 16 {
        numbers.sort_unstable();
        return numbers;
    }
    let mut sorted = vec![0; numbers.len()];
    for number in numbers {
        ends[bucket(number)] -= 1;
        sorted[usize::from(ends[bucket(number)])] = number;
    }
    for mut at in 1..sorted.len() {
        while at > 0 && sorted[at - 1] > sorted[at] {
            sorted.swap(at - 1, at);
            at -= 1;
        }
    }
    sorted
}

impl Scale {
    fn of(records: &Records, axis: usize) -> Self {
        let ends = || (0..records.len()).map(|record| records.ends(record, axis));
        let (least, greatest) =
            (ends().map(|(low, _)| low).min(), ends().map(|(_, high)| high).max());
        let prefix = match (&least, &greatest) {
            (Some(Value::Text(a)), Some(Value::Text(b))) => {
                a.bytes().zip(b.bytes()).take_while(|(a, b)| a == b).map(|(a, _)| a).collect()
            }
            _ => Vec::new(),
        };
        let mut scale = Self { axis, prefix, least: 0, shift: 0, reach: 0 };
        let [least, greatest] =
            [least, greatest].map(|end| end.map_or(0, |end| scale.ordered(&end)));
        scale.least = least;
        scale.shift = 32u32.saturating_sub((greatest - least).leading_zeros());
        if records.has_extents() {
            scale.reach =
                ends().map(|(low, high)| scale.key(&high) - scale.key(&low)).max().unwrap_or(0);
        }
        scale
    }

    fn key(&self, value: &Value) -> u32 {
        (self.ordered(value).saturating_sub(self.least) >> self.shift)
            .try_into()
            .unwrap_or(u32::MAX)
    }

    /// Never less for a greater value.
    fn ordered(&self, value: &Value) -> u64 {
        const SIGN: u64 = 1 << 63;
        match value {
            Value::Number(number) if *number < 0.0 => !number.to_bits(),
            Value::Number(number) => number.to_bits() | SIGN,
            Value::Time(time) => *time as u64 ^ SIGN,
            Value::Text(text) => match text.as_bytes().strip_prefix(&self.prefix[..]) {
                Some(rest) => {
                    u64::from_be_bytes(std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0)))
                }
                None if text.as_bytes() < &self.prefix[..] => 0,
                None => u64::MAX,
            },
        }
    }
}
