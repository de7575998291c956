//! How large a reply an origin is known to give whole.
//!
//! Origins cap, thin and clip large replies without saying so. That a small reply was whole says
//! nothing of a larger one, so each measure has a bound of its own.

use cellway_space::{Axes, Region, Space};
use serde::{Deserialize, Serialize};

/// A reply with fewer records than this could be thinned and not show it.
pub const TELLING_RECORDS: usize = 8;
/// Equal widths come out a little unequal, in floating point.
const ROUNDING: f64 = 1.0 + 1e-9;

/// The measures of a reply, or of an answer made from held data.
#[derive(Clone, Copy, Debug)]
pub struct Size<'a> {
    /// In all of its region, on whatever page.
    pub records: usize,
    pub bytes: usize,
    pub region: &'a Region,
    /// The dimensions of which it has a range.
    pub ranges: Axes,
}

/// The greatest measures of the replies that were proved whole.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Frontier {
    records: usize,
    bytes: usize,
    /// Up to two regions that had just `records`. Another reply with that many may have met a cap,
    /// unless so many regions have that number that it is plainly the data's own.
    fullest: Vec<Region>,
    /// For replies with no records, with few, and with more.
    reaches: [Reach; 3],
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Reach {
    /// By dimension.
    widths: Vec<f64>,
    volume: f64,
}

impl Size<'_> {
    pub fn volume(&self) -> f64 {
        self.ranges.iter().map(|axis| self.width(axis)).product::<f64>().min(f64::MAX)
    }

    /// Whether it has more records than `other`, and is at least as wide on every range.
    pub fn exceeds(&self, other: Self) -> bool {
        self.records > other.records
            && self.ranges.iter().all(|it| self.width(it) >= other.width(it))
    }

    fn width(&self, axis: usize) -> f64 {
        self.region.intervals()[axis].length()
    }

    /// Which of [`Frontier::reaches`] is for it.
    fn class(&self) -> usize {
        usize::from(self.records > 0) + usize::from(self.records >= TELLING_RECORDS)
    }
}

impl Frontier {
    pub(super) fn records(&self) -> usize {
        self.records
    }

    pub(super) fn is_empty(&self) -> bool {
        self.reaches[0].widths.is_empty()
    }

    /// Whether the origin would give an answer of this size whole.
    pub(super) fn covers_answer(&self, size: Size<'_>) -> bool {
        // The same number of records takes a few more bytes in one place than in another.
        size.records <= self.records
            && size.bytes <= self.bytes.saturating_add(self.bytes / 8)
            && !size.ranges.iter().any(|axis| self.is_too_wide(size, axis))
            && size.volume() <= self.reaches[size.class()].volume * ROUNDING
    }

    /// Whether a reply that came at this size was not cut down to it.
    pub(super) fn covers_reply(&self, size: Size<'_>) -> bool {
        let may_be_capped = size.records == self.records
            && size.records > 0
            && self.fullest.len() < 2
            && !self.fullest.contains(size.region);
        self.covers_answer(size) && !may_be_capped
    }

    pub(super) fn is_too_wide(&self, size: Size<'_>, axis: usize) -> bool {
        let widest = self.reaches[size.class()].widths.get(axis);
        widest.is_none_or(|widest| size.width(axis) > widest * ROUNDING)
    }

    pub(super) fn extend(&mut self, size: Size<'_>) {
        let widths = size.region.intervals().iter().map(|it| it.length().min(f64::MAX));
        let reach = Reach { widths: widths.collect(), volume: size.volume() };
        let mut reaches: [Reach; 3] = Default::default();
        reaches[..=size.class()].fill(reach);
        let fullest = vec![size.region.clone()];
        self.merge(&Self { records: size.records, bytes: size.bytes, fullest, reaches });
    }

    pub(super) fn merge(&mut self, other: &Self) {
        if other.records > self.records {
            self.records = other.records;
            self.fullest.clear();
        }
        for region in other.fullest.iter().filter(|_| other.records == self.records) {
            if self.fullest.len() < 2 && !self.fullest.contains(region) {
                self.fullest.push(region.clone());
            }
        }
        self.bytes = self.bytes.max(other.bytes);
        for (own, other) in self.reaches.iter_mut().zip(&other.reaches) {
            own.widths.resize(own.widths.len().max(other.widths.len()), 0.0);
            for (width, other) in own.widths.iter_mut().zip(&other.widths) {
                *width = width.max(*other);
            }
            own.volume = own.volume.max(other.volume);
        }
    }

    pub(super) fn fits(&self, space: &Space) -> bool {
        self.fullest.len() <= 2
            && self.fullest.iter().all(|region| space.admits(region))
            && self.reaches.iter().all(|reach| reach.widths.len() <= space.dimensions().len())
    }
}
