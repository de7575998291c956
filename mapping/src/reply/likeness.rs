//! Tells whether two replies say the same about a record, for comparing them.

use super::index::GroupKey;
use super::layout::Order;
use super::{Apart, Records, VolatilePlaces};

/// Sums of floats that were added in another order differ by less than this share.
const NOISE: f64 = 1e-9;

/// How two versions of one record compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Likeness {
    Same,
    /// They differ only in the last digits of fractions.
    Nearly,
    Different,
}

impl Records {
    /// Stands for a record in any reply of its variant: its id, or else its position.
    pub fn identity(&self, record: usize) -> u64 {
        self.id(record).unwrap_or_else(|| {
            let group = GroupKey::digest(self.group(record).map(|group| &group.key));
            let axes = 0..self.index.dimensions();
            let list = group.number(axes.len() as u64);
            axes.fold(list, |digest, axis| digest.value(&self.low(record, axis))).finish()
        })
    }

    pub fn likeness(&self, record: usize, other: &Self, other_record: usize) -> Likeness {
        let text = self.text(record);
        let other_text = other.text(other_record);
        if self.group(record) != other.group(other_record) {
            Likeness::Different
        } else if text == other_text {
            Likeness::Same
        } else if differ_by_noise(text, other_text) {
            Likeness::Nearly
        } else {
            Likeness::Different
        }
    }

    /// Whether the declared order leaves it open which of two of its records comes first.
    pub fn are_tied(&self, record: usize, other_record: usize) -> bool {
        self.query.operation.records.as_ref().is_some_and(|layout| layout.order == Order::Sorted)
            && self.compare(record, self, other_record).is_eq()
    }

    /// Whether its records are not in the declared order.
    pub fn is_disordered(&self) -> bool {
        self.facts.disordered
    }

    /// Whether it is whole and not in the declared order, which the definition allows.
    pub fn is_shuffled(&self) -> bool {
        self.facts.shuffled
    }

    /// Puts some of its records in the declared order.
    pub fn sort(&self, records: &mut [usize]) {
        records.sort_by(|&a, &b| self.compare(a, self, b));
    }

    /// Whether no record of its region comes before or after those that it has.
    pub fn is_whole(&self) -> bool {
        self.facts.last && self.query.page.offset == 0
    }

    /// How many records its region has, if it says so or is the last page.
    pub fn known_total(&self) -> Option<usize> {
        let has_ended = self.facts.last && (!self.is_empty() || self.query.page.offset == 0);
        self.facts.total.or(has_ended.then(|| self.total()))
    }

    /// Whether one reply's records would be put in the other's envelope, though the two differ.
    pub fn has_other_envelope(&self, other: &Self) -> bool {
        let is_plain =
            |it: &Self| !it.is_empty() && it.is_whole() && !it.facts.full && !it.facts.joined;
        is_plain(self)
            && is_plain(other)
            && self.query.spelling == other.query.spelling
            && !self.frame.envelope.agrees(&other.frame.envelope, self.volatile())
    }

    /// Learns which values of the envelope are volatile, from a second reply to the same request.
    pub fn find_volatile(&self, twin: &Self, apart: Apart) {
        let is_same = |record| self.text(record) == twin.text(record);
        if self.is_whole()
            && twin.is_whole()
            && self.query.region == twin.query.region
            && self.len() == twin.len()
            && (0..self.len()).all(is_same)
        {
            self.frame.envelope.find_volatile(&twin.frame.envelope, apart, self.volatile());
        }
    }

    pub(super) fn volatile(&self) -> &VolatilePlaces {
        &self.query.operation.envelope.volatile
    }
}

fn differ_by_noise(text: &[u8], other: &[u8]) -> bool {
    let is_numeric = |byte: &u8| byte.is_ascii_digit() || b".eE+-".contains(byte);
    let words = |text| <[u8]>::chunk_by(text, |a, b| is_numeric(a) == is_numeric(b));
    let number = |word: &[u8]| str::from_utf8(word).ok()?.parse::<f64>().ok();
    let are_near = |(a, b): (&[u8], &[u8])| {
        // Long whole numbers are ids and times, in which the last digit matters.
        let has_fraction = a.contains(&b'.') || b.contains(&b'.');
        let numbers = || number(a).zip(number(b));
        a == b || has_fraction && numbers().is_some_and(|(a, b)| (a - b).abs() <= NOISE * a.abs())
    };
    words(text).count() == words(other).count() && words(text).zip(words(other)).all(are_near)
}
