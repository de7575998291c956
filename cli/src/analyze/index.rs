//! One variant's holdings in the model, with a rough box for each that is quick to scan.

use std::time::Duration;

use cellway_protocol::placement::CopyId;
use cellway_space::Region;

/// How many boxes are compared at once.
const LANES: usize = 16;
/// A place with no box. No comparison with it is true.
const VACANT: Rough = [f32::NAN; 4];

/// Left, right, bottom and top, as shares of the space.
pub(super) type Rough = [f32; 4];

/// A past answer or a replica.
pub(super) struct Holding {
    pub(super) region: Region,
    pub(super) replica: Option<CopyId>,
    pub(super) bytes: u64,
    pub(super) expires: Duration,
    pub(super) used: Duration,
}

#[derive(Default)]
pub(super) struct BoxIndex {
    holdings: Vec<Holding>,
    /// Each side of the boxes lies together, so that the compiler can use vector instructions.
    blocks: Vec<[[f32; LANES]; 4]>,
    answers: usize,
}

impl BoxIndex {
    pub(super) fn holdings(&self) -> &[Holding] {
        &self.holdings
    }

    /// How many of the holdings are past answers.
    pub(super) fn answers(&self) -> usize {
        self.answers
    }

    pub(super) fn touch(&mut self, index: usize, now: Duration) {
        self.holdings[index].used = now;
    }

    /// The holdings that may overlap a box, last first.
    pub(super) fn near(&self, [left, right, bottom, top]: Rough) -> Vec<usize> {
        self.scan(|it| (it[0] <= right) & (left <= it[1]) & (it[2] <= top) & (bottom <= it[3]))
    }

    /// The holdings that may lie inside a box, last first.
    pub(super) fn inside(&self, [left, right, bottom, top]: Rough) -> Vec<usize> {
        self.scan(|it| (left <= it[0]) & (it[1] <= right) & (bottom <= it[2]) & (it[3] <= top))
    }

    fn scan(&self, matches: impl Fn(Rough) -> bool) -> Vec<usize> {
        let mut found = Vec::new();
        for (number, [left, right, bottom, top]) in self.blocks.iter().enumerate().rev() {
            let at = |lane: usize| matches([left[lane], right[lane], bottom[lane], top[lane]]);
            let mut lanes = (0..LANES).fold(0u32, |set, lane| set | u32::from(at(lane)) << lane);
            while let Some(lane) = lanes.checked_ilog2() {
                found.push(number * LANES + lane as usize);
                lanes ^= 1 << lane;
            }
        }
        found
    }

    pub(super) fn add(&mut self, holding: Holding, rough: Rough) {
        if self.holdings.len() == self.blocks.len() * LANES {
            self.blocks.push(VACANT.map(|side| [side; LANES]));
        }
        self.replace(self.holdings.len(), rough);
        self.answers += usize::from(holding.replica.is_none());
        self.holdings.push(holding);
    }

    /// Returns its size. The last holding takes its index.
    pub(super) fn take(&mut self, index: usize) -> u64 {
        let taken = self.holdings.swap_remove(index);
        let last = self.replace(self.holdings.len(), VACANT);
        if index < self.holdings.len() {
            self.replace(index, last);
        }
        self.blocks.truncate(self.holdings.len().div_ceil(LANES));
        self.answers -= usize::from(taken.replica.is_none());
        taken.bytes
    }

    fn replace(&mut self, index: usize, rough: Rough) -> Rough {
        let block = &mut self.blocks[index / LANES];
        std::array::from_fn(|side| std::mem::replace(&mut block[side][index % LANES], rough[side]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn boxes_follow_their_holdings_as_others_are_taken() {
        let mut boxes = BoxIndex::default();
        for step in 0..40u8 {
            let region = Region::new(Vec::new());
            let never = Duration::MAX;
            let x = f32::from(step);
            let holding =
                Holding { region, replica: None, bytes: step.into(), expires: never, used: never };
            boxes.add(holding, [x, x + 0.5, 0.0, 1.0]);
        }
        assert_eq!([39, 3, 17, 0].map(|index| boxes.take(index)), [39, 3, 17, 0]);
        let sizes = |found: Vec<usize>| -> Vec<_> {
            found.iter().map(|&it| boxes.holdings()[it].bytes).collect()
        };
        assert_eq!(sizes(boxes.near([35.2, 99.0, 0.0, 1.0])), [35, 37, 38, 36]);
        assert_eq!(sizes(boxes.inside([0.0, 4.2, 0.0, 1.0])), [2, 1]);
        assert_eq!(boxes.answers(), 36);
    }
}
