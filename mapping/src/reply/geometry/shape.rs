//! Tests points, lines and areas against a box, with exact predicates.

use std::ops::Range;

use robust::{Coord, orient2d};

pub(super) type Point = [f64; 2];

/// An origin may keep its data in another projection, where a straight edge takes another course.
/// The two part by at most this many times the square of the edge's length, over the width of the
/// world. Between Mercator and degrees, that holds up to a latitude of about 80°.
const BEND: f64 = 8.0;

/// A box that includes its edges.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Rectangle {
    pub(super) low: Point,
    pub(super) high: Point,
}

/// A few consecutive points of one path. Long paths have many, so that most are passed over at once.
#[derive(Clone, Debug)]
pub(super) struct Run {
    pub(super) points: Range<u32>,
    pub(super) bounds: Rectangle,
    /// The area whose outline it is part of. The runs of one area follow one another.
    pub(super) area: Option<u32>,
}

/// Any number of points, lines and areas.
#[derive(Debug)]
pub(in crate::reply) struct Shape {
    points: Box<[Point]>,
    runs: Box<[Run]>,
}

impl Shape {
    pub(super) fn new(points: &[Point], runs: &[Run]) -> Self {
        Self { points: points.into(), runs: runs.into() }
    }

    /// Stands for the lack of a geometry, in a record that is found in every box.
    pub(in crate::reply) fn everywhere() -> Self {
        Self::new(&[], &[])
    }

    /// Its memory behind a shared pointer.
    pub(in crate::reply) fn memory(&self) -> usize {
        Self::memory_for(&self.points, &self.runs)
    }

    pub(super) fn memory_for(points: &[Point], runs: &[Run]) -> usize {
        2 * size_of::<usize>() + size_of::<Self>() + size_of_val(points) + size_of_val(runs)
    }

    /// Yes if it meets `inner`, and no if it misses `outer`, however its edges [bend](BEND).
    pub(super) fn meets(&self, inner: Rectangle, outer: Rectangle, world: f64) -> Option<bool> {
        if self.points.is_empty() {
            return Some(true);
        }
        let bend = |it: Rectangle| BEND * it.squared_diagonal() / world;
        // The most that an edge near the box may bend, if there is such an edge.
        let mut doubt: Option<f64> = None;
        let is_near = |run: &&Run| run.bounds.meets(outer.grown(bend(run.bounds)));
        for edge in self.runs.iter().filter(is_near).flat_map(|run| self.edges(run)) {
            let slack = bend(Rectangle::around(&edge));
            if !outer.grown(slack).is_crossed_by(edge) {
                continue;
            }
            if edge.iter().any(|&end| inner.has(end)) || inner.grown(-slack).is_crossed_by(edge) {
                return Some(true);
            }
            doubt = Some(doubt.map_or(slack, |most| most.max(slack)));
        }
        // No edge enters this box, so any one point of it speaks for all of it.
        let clear = doubt.map_or(outer, |slack| inner.grown(-slack));
        if clear.is_empty() {
            return None;
        }
        match self.areas_around(clear.low) {
            0 if doubt.is_none() => Some(false),
            1 => Some(true),
            // Origins differ on whether areas that overlap cancel out.
            _ => None,
        }
    }

    /// A lone point is an edge with no length.
    fn edges(&self, run: &Run) -> impl Iterator<Item = [Point; 2]> {
        let points = &self.points[run.points.start as usize..run.points.end as usize];
        let lone = if let [point] = *points { Some([point; 2]) } else { None };
        points.array_windows().copied().chain(lone)
    }

    /// How many areas have `point` inside: those whose outline a ray from it crosses an odd number
    /// of times.
    fn areas_around(&self, point: Point) -> usize {
        let ray = Rectangle { low: point, high: [f64::INFINITY, point[1]] };
        let is_crossed = |&[from, to]: &[Point; 2]| {
            let rises = to[1] > point[1];
            rises != (from[1] > point[1]) && (side([from, to], point) > 0.0) == rises
        };
        let has_point = |outline: &&[Run]| {
            let in_reach = outline.iter().filter(|run| run.area.is_some() && run.bounds.meets(ray));
            in_reach.flat_map(|run| self.edges(run)).filter(is_crossed).count() % 2 == 1
        };
        self.runs.chunk_by(|a, b| a.area == b.area).filter(has_point).count()
    }
}

impl Rectangle {
    pub(super) fn around(points: &[Point]) -> Self {
        let along = |axis: usize| points.iter().map(move |point| point[axis]);
        Self {
            low: [0, 1].map(|axis| along(axis).fold(f64::INFINITY, f64::min)),
            high: [0, 1].map(|axis| along(axis).fold(f64::NEG_INFINITY, f64::max)),
        }
    }

    fn grown(self, by: f64) -> Self {
        Self { low: self.low.map(|it| it - by), high: self.high.map(|it| it + by) }
    }

    fn is_empty(self) -> bool {
        self.low[0] > self.high[0] || self.low[1] > self.high[1]
    }

    fn has(self, point: Point) -> bool {
        (0..2).all(|axis| (self.low[axis]..=self.high[axis]).contains(&point[axis]))
    }

    fn meets(self, other: Self) -> bool {
        (0..2).all(|axis| self.low[axis] <= other.high[axis] && other.low[axis] <= self.high[axis])
    }

    fn squared_diagonal(self) -> f64 {
        (0..2).map(|axis| (self.high[axis] - self.low[axis]).powi(2)).sum()
    }

    /// An edge misses a box only if their extents are apart, or all corners lie to one side of it.
    fn is_crossed_by(self, edge: [Point; 2]) -> bool {
        if self.is_empty() || !self.meets(Self::around(&edge)) {
            return false;
        }
        let Self { low, high } = self;
        let sides = [low, [low[0], high[1]], high, [high[0], low[1]]].map(|it| side(edge, it));
        !sides.iter().all(|&side| side > 0.0) && !sides.iter().all(|&side| side < 0.0)
    }
}

/// Positive if `point` lies to the left of the edge, and zero if it lies on its line.
pub(super) fn side([from, to]: [Point; 2], point: Point) -> f64 {
    let [from, to, point] = [from, to, point].map(|[x, y]| Coord { x, y });
    orient2d(from, to, point)
}
