//! Cell names and their regions. Every router derives the same region from the same name.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Region, Space};

/// One split halves at most this many axes, so a cell has at most eight children however many
/// dimensions there are. Further axes take turns.
const AXES_PER_SPLIT: usize = 3;

/// A space and the axes along which its cells divide.
#[derive(Clone, Debug)]
pub struct Grid {
    space: Arc<Space>,
    axes: Axes,
}

/// A set of dimensions, by position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Axes(u16);

/// A cell's path from the root: `0`, then one digit for each split.
///
/// A digit has one bit for each axis halved, set for the upper half; the first axis is the
/// highest bit. Cells sort depth first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct CellId {
    /// Three bits a digit, from the top.
    digits: u128,
    depth: u8,
}

impl Grid {
    pub fn new(space: Arc<Space>, axes: Axes) -> Self {
        Self { space, axes }
    }

    pub fn space(&self) -> &Space {
        &self.space
    }

    pub fn axes(&self) -> Axes {
        self.axes
    }

    /// The cell's region, or `None` if the grid has no such cell.
    pub fn region(&self, cell: CellId) -> Option<Region> {
        (0..cell.depth).try_fold(self.space.whole().clone(), |region, level| {
            let digit = cell.digit(level);
            (digit < self.fanout()).then(|| self.child(&region, level, digit))
        })
    }

    /// The deepest cell that contains `region`, going no deeper than `max_depth`.
    pub fn enclosing(&self, region: &Region, max_depth: u8) -> CellId {
        let mut cell = CellId::ROOT;
        let mut extent = self.space.whole().clone();
        while cell.depth < max_depth {
            let inner = self.children(cell, &extent).find(|(_, child)| child.contains(region));
            let Some(inner) = inner else { break };
            (cell, extent) = inner;
        }
        cell
    }

    /// The children of `cell`, whose region is `region`. Some are empty if it is too thin to halve.
    pub fn children(
        &self,
        cell: CellId,
        region: &Region,
    ) -> impl Iterator<Item = (CellId, Region)> {
        let divisible = cell.depth < CellId::MAX_DEPTH && !self.axes.is_empty();
        let digits = 0..if divisible { self.fanout() } else { 0 };
        digits.map(move |digit| (cell.child(digit), self.child(region, cell.depth, digit)))
    }

    pub(crate) fn fanout(&self) -> u8 {
        1 << self.axes.len().min(AXES_PER_SPLIT)
    }

    fn child(&self, parent: &Region, level: u8, digit: u8) -> Region {
        let halved = self.axes.len().min(AXES_PER_SPLIT);
        let first = usize::from(level) * halved % self.axes.len().max(1);
        let mut child = parent.clone();
        for (turn, axis) in self.axes.iter().cycle().skip(first).take(halved).enumerate() {
            let mut half = parent.intervals()[axis].clone();
            let middle = self.space.dimensions()[axis].middle(&half);
            if digit >> (halved - 1 - turn) & 1 == 1 {
                half.start = middle;
            } else {
                half.end = middle;
            }
            child.set(axis, half);
        }
        child
    }
}

impl Axes {
    pub fn has(self, dimension: usize) -> bool {
        self.0 >> dimension & 1 == 1
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn iter(self) -> impl Iterator<Item = usize> + Clone {
        let past_last = (u16::BITS - self.0.leading_zeros()) as usize;
        (0..past_last).filter(move |&dimension| self.has(dimension))
    }
}

impl FromIterator<usize> for Axes {
    fn from_iter<I: IntoIterator<Item = usize>>(dimensions: I) -> Self {
        Self(dimensions.into_iter().fold(0, |set, dimension| set | 1 << dimension))
    }
}

impl CellId {
    pub const ROOT: Self = Self { digits: 0, depth: 0 };
    pub const MAX_DEPTH: u8 = 40;

    pub fn depth(self) -> u8 {
        self.depth
    }

    /// Whether `other` is this cell or lies inside it.
    pub fn contains(self, other: Self) -> bool {
        let shared_bits = (self.digits ^ other.digits).leading_zeros();
        self.depth <= other.depth && shared_bits >= 3 * u32::from(self.depth)
    }

    fn shift(level: u8) -> u32 {
        125 - 3 * u32::from(level)
    }

    fn digit(self, level: u8) -> u8 {
        (self.digits >> Self::shift(level) & 7) as u8
    }

    fn child(self, digit: u8) -> Self {
        let digits = self.digits | u128::from(digit) << Self::shift(self.depth);
        Self { digits, depth: self.depth + 1 }
    }
}

impl fmt::Display for CellId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = (0..self.depth).map(|level| char::from(b'0' + self.digit(level)));
        f.pad(&std::iter::once('0').chain(digits).collect::<String>())
    }
}

impl fmt::Debug for CellId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for CellId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let path = text.strip_prefix('0').filter(|path| path.len() <= Self::MAX_DEPTH.into());
        let descend = |cell: Self, digit: char| Some(cell.child(digit.to_digit(8)? as u8));
        path.and_then(|path| path.chars().try_fold(Self::ROOT, descend)).ok_or_else(|| {
            format!("{text:?} is not a cell; write 0 and up to 40 digits from 0 to 7")
        })
    }
}

impl From<CellId> for String {
    fn from(cell: CellId) -> Self {
        cell.to_string()
    }
}

impl TryFrom<String> for CellId {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}
