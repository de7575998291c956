//! Cells over the part of the space that reads use, along one or two dimensions.

use std::collections::HashSet;

use cellway_space::{Region, Space};

/// A grid has at most this many cells each way, or its square along a single range.
const SIDE: usize = 32;
/// This share of reads at each end may be strays, which would leave all others in one cell.
const STRAYS: f64 = 0.005;

pub(super) struct Grid<'a> {
    space: &'a Space,
    /// Across, then up.
    sides: Vec<Side>,
}

struct Side {
    axis: usize,
    /// As shares of the dimension.
    least: f64,
    width: f64,
    cells: usize,
}

fn middle(shares: &[f64], axis: usize) -> f64 {
    f64::midpoint(shares[2 * axis], shares[2 * axis + 1])
}

impl<'a> Grid<'a> {
    /// Fits one around the middles of `regions`, of which there is at least one.
    pub(super) fn around<'r>(
        space: &'a Space,
        axes: &[usize],
        regions: impl Iterator<Item = &'r Region> + Clone,
    ) -> Self {
        let most_cells = if axes.len() > 1 { SIDE } else { SIDE * SIDE };
        let side = |&axis: &usize| {
            let mut middles: Vec<_> =
                regions.clone().map(|it| middle(&space.shares(it), axis)).collect();
            let strays = (middles.len() as f64 * STRAYS) as usize;
            let last = middles.len() - 1;
            let [low, high] = [strays, last - strays]
                .map(|nth| *middles.select_nth_unstable_by(nth, f64::total_cmp).1);
            middles
                .retain(|at| (low - (high - low) / 4.0..=high + (high - low) / 4.0).contains(at));
            let (least, greatest) =
                middles.iter().fold((low, high), |(a, b), &at| (a.min(at), b.max(at)));
            // With more cells than places, evenly read days would look like hot spots among empty
            // ones.
            let mut places = HashSet::new();
            let place = |at: f64| ((at - least) / (greatest - least) * 1e6).round() as u32;
            let cells =
                middles.iter().filter(|at| places.insert(place(**at))).take(most_cells).count();
            if cells > 1 {
                return Side { axis, least, width: greatest - least, cells };
            }
            let mut all = regions.clone().map(|it| space.shares(it));
            let own = all.find(|shares| middle(shares, axis) == least);
            let (least, greatest) =
                own.map_or((0.0, 1.0), |shares| (shares[2 * axis], shares[2 * axis + 1]));
            Side { axis, least, width: greatest - least, cells: 1 }
        };
        Self { space, sides: axes.iter().map(side).collect() }
    }

    pub(super) fn columns(&self) -> usize {
        self.sides.first().map_or(1, |side| side.cells)
    }

    pub(super) fn cell_count(&self) -> usize {
        self.sides.iter().map(|side| side.cells).product()
    }

    /// Cells count row by row from the bottom. A stray has none.
    pub(super) fn cell_of(&self, region: &Region) -> Option<usize> {
        let shares = self.space.shares(region);
        self.sides.iter().rev().try_fold(0, |cell, side| {
            let offset = middle(&shares, side.axis) - side.least;
            let step = ((offset / side.width * side.cells as f64) as usize).min(side.cells - 1);
            (0.0..=side.width).contains(&offset).then_some(cell * side.cells + step)
        })
    }

    /// Of one cell, or of the whole grid.
    pub(super) fn region(&self, mut cell: Option<usize>) -> Region {
        let mut shares = [0.0, 1.0].repeat(self.space.dimensions().len());
        for side in &self.sides {
            let steps =
                cell.map_or([0, side.cells], |cell| [0, 1].map(|end| cell % side.cells + end));
            let ends = steps.map(|step| side.least + side.width * step as f64 / side.cells as f64);
            shares[2 * side.axis..][..2].copy_from_slice(&ends);
            cell = cell.map(|cell| cell / side.cells);
        }
        self.space.at_shares(&shares)
    }
}

#[cfg(test)]
mod tests {
    use cellway_space::{Dimension, Kind, Value};

    use super::*;

    #[test]
    fn evenly_read_places_get_a_cell_each_whatever_one_stray_asks_for() {
        let x = Dimension::new("x", Kind::Integer, Value::Number(0.0), Value::Number(1e6)).unwrap();
        let space = Space::new(vec![x]).unwrap();
        let at = |x: u32| space.parse_region(&format!("x={x}")).unwrap();
        let regions: Vec<_> =
            (0..640).map(|read| 100 + read % 64).chain([999_999]).map(at).collect();
        let grid = Grid::around(&space, &[0], regions.iter());
        let cells: Vec<_> = regions[..64].iter().filter_map(|it| grid.cell_of(it)).collect();
        assert_eq!((cells, grid.cell_count()), ((0..64).collect(), 64));
        assert_eq!(grid.cell_of(&regions[640]), None);
        assert_eq!(
            space.describe(&Grid::around(&space, &[0], regions[..1].iter()).region(None)),
            "x=100"
        );
    }
}
