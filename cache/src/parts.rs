//! The byte ranges that are held of one version of some content (3.3).
//!
//! Parts stay as they came, and an answer that spans several is a list of slices, so nothing is
//! copied to join them. The parts that were read longest ago are the first to go.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;

use crate::version::Version;

/// This bounds the work of storing a part, which copies the list.
const MOST_PARTS: usize = 4096;
/// What a part costs besides its bytes.
const OVERHEAD: u64 = 128;

#[derive(Clone, Debug)]
pub(crate) struct Parts {
    pub(crate) version: Version,
    /// They may overlap, but none lies within another, so both starts and ends are in order.
    list: Vec<Arc<Part>>,
    weight: u64,
}

#[derive(Debug)]
struct Part {
    start: u64,
    bytes: Bytes,
    /// When it was last read, in milliseconds of steady time.
    used: AtomicU64,
}

impl Parts {
    pub(crate) fn none(version: Version) -> Self {
        Self { version, list: Vec::new(), weight: 0 }
    }

    pub(crate) fn one(version: Version, start: u64, bytes: Bytes, now: Duration) -> Self {
        let part = Part { start, bytes, used: AtomicU64::new(now.as_millis() as u64) };
        Self { version, weight: part.weight(), list: vec![Arc::new(part)] }
    }

    pub(crate) fn weight(&self) -> u64 {
        self.weight
    }

    pub(crate) fn count(&self) -> usize {
        self.list.len()
    }

    /// These parts and those of `other` together. `None` if they are of different versions, or
    /// differ where they overlap, as when an origin changes content and not its validator.
    pub(crate) fn combined(&self, other: &Self) -> Option<Self> {
        let mut all = (self.version == other.version).then(|| self.clone())?;
        for part in &other.list {
            let overlapping = all.overlapping(&part.range());
            let others = &all.list[overlapping.clone()];
            if !others.iter().all(|other| Arc::ptr_eq(other, part) || other.agrees_with(part)) {
                return None;
            }
            if others.iter().any(|other| other.contains(part)) {
                continue;
            }
            let mut kept: Vec<_> = others.iter().filter(|it| !part.contains(it)).cloned().collect();
            kept.insert(kept.partition_point(|other| other.start < part.start), part.clone());
            all.list.splice(overlapping, kept);
        }
        all.weight = all.list.iter().map(|part| part.weight()).sum();
        Some(all)
    }

    /// Drops the parts that were read longest ago, until the rest weigh at most `most` and are few
    /// enough.
    pub(crate) fn trim(&mut self, most: u64) {
        if self.weight <= most && self.list.len() <= MOST_PARTS {
            return;
        }
        self.list.sort_by_cached_key(|part| Reverse(part.used.load(Relaxed)));
        while (self.weight > most || self.list.len() > MOST_PARTS)
            && let Some(oldest) = self.list.pop()
        {
            self.weight -= oldest.weight();
        }
        self.list.sort_unstable_by_key(|part| part.start);
    }

    /// From the first byte of `range` that is not held to the last. `None` if all are held.
    pub(crate) fn missing(&self, range: &Range<u64>) -> Option<Range<u64>> {
        let parts = &self.list[self.overlapping(range)];
        let mut missing = range.clone();
        for part in parts {
            if part.start <= missing.start {
                missing.start = part.end();
            }
        }
        for part in parts.iter().rev() {
            if part.end() >= missing.end {
                missing.end = part.start;
            }
        }
        (!missing.is_empty()).then_some(missing)
    }

    /// The bytes of a range of which none is [missing](Self::missing).
    pub(crate) fn read(&self, range: &Range<u64>, now: Duration) -> Vec<Bytes> {
        let mut pieces = Vec::new();
        let mut next = range.start;
        for part in &self.list[self.overlapping(range)] {
            let end = part.end().min(range.end);
            if (part.start..end).contains(&next) {
                pieces.push(part.slice(next..end));
                part.used.store(now.as_millis() as u64, Relaxed);
                next = end;
            }
        }
        pieces
    }

    /// The indexes of the parts that share a byte with `range`.
    fn overlapping(&self, range: &Range<u64>) -> Range<usize> {
        let first = self.list.partition_point(|part| part.end() <= range.start);
        first..first + self.list[first..].partition_point(|part| part.start < range.end)
    }
}

impl Part {
    fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    fn range(&self) -> Range<u64> {
        self.start..self.end()
    }

    fn weight(&self) -> u64 {
        OVERHEAD + self.bytes.len() as u64
    }

    fn contains(&self, other: &Self) -> bool {
        self.start <= other.start && other.end() <= self.end()
    }

    /// Whether a part that overlaps this one has the same bytes there.
    fn agrees_with(&self, other: &Self) -> bool {
        let shared = self.start.max(other.start)..self.end().min(other.end());
        self.slice(shared.clone()) == other.slice(shared)
    }

    /// `range` counts from the start of the whole content.
    fn slice(&self, range: Range<u64>) -> Bytes {
        self.bytes.slice((range.start - self.start) as usize..(range.end - self.start) as usize)
    }
}
