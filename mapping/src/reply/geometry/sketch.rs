//! Collects the paths of one geometry, whatever format they are read from.

use std::sync::Arc;

use super::arcs;
use super::shape::{Point, Rectangle, Run, Shape};
use crate::reply::Unkept;
use crate::reply::memory::Claim;

/// The most edges in one [`Run`].
const EDGES_IN_A_RUN: usize = 64;

/// It is used again for each record of a reply, so a layer of points allocates nothing.
pub(in crate::reply) struct Sketch<'c> {
    points: Vec<Point>,
    runs: Vec<Run>,
    /// Where in `points` the path starts that is being drawn.
    path_start: usize,
    areas: u32,
    /// How many geometries the record has. An origin tests only one, and does not say which.
    geometries: usize,
    /// It has an arc, so only its extent is known.
    is_curved: bool,
    /// The memory of the two lists.
    claim: Claim<'c>,
}

/// What a path is part of.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Path {
    /// A point or a line.
    Open,
    /// The outline of the latest area, together with other paths.
    Border,
    /// The same, and it returns to its start.
    Ring,
}

impl<'c> Sketch<'c> {
    pub(in crate::reply) fn new(claim: Claim<'c>) -> Self {
        Self {
            points: Vec::new(),
            runs: Vec::new(),
            path_start: 0,
            areas: 0,
            geometries: 0,
            is_curved: false,
            claim,
        }
    }

    pub(super) fn clear(&mut self) {
        self.points.clear();
        self.runs.clear();
        self.path_start = 0;
        self.areas = 0;
        self.geometries = 0;
        self.is_curved = false;
    }

    pub(in crate::reply) fn is_empty(&self) -> bool {
        self.points.is_empty()
    }

    pub(super) fn start_geometry(&mut self) {
        self.geometries += 1;
    }

    pub(super) fn start_area(&mut self) {
        self.areas += 1;
    }

    pub(super) fn add(&mut self, point: Point) -> Result<(), Unkept> {
        self.claim.push(&mut self.points, point)
    }

    /// Makes a path of the points that have been added since the last one.
    pub(super) fn end_path(&mut self, path: Path) -> Result<(), Unkept> {
        let Some(&first) = self.points.get(self.path_start) else { return Ok(()) };
        if path == Path::Ring && self.points.last() != Some(&first) {
            self.add(first)?;
        }
        let end = self.points.len();
        let edges = (end - self.path_start - 1).max(1);
        for start in (self.path_start..self.path_start + edges).step_by(EDGES_IN_A_RUN) {
            let stop = end.min(start + EDGES_IN_A_RUN + 1);
            let run = Run {
                points: start as u32..stop as u32,
                bounds: Rectangle::around(&self.points[start..stop]),
                area: (path != Path::Open).then_some(self.areas),
            };
            self.claim.push(&mut self.runs, run)?;
        }
        self.path_start = end;
        Ok(())
    }

    /// Like [`Self::end_path`], for points of which each three in a row state an arc.
    pub(super) fn end_arcs(&mut self, is_circle: bool) -> Result<(), Unkept> {
        self.is_curved = true;
        for start in (self.path_start..self.points.len().saturating_sub(2)).step_by(2) {
            let arc = [0, 1, 2].map(|at| self.points[start + at]);
            arcs::extremes(arc, is_circle).into_iter().try_for_each(|point| self.add(point))?;
        }
        self.end_path(Path::Open)
    }

    /// The least and the greatest of the positions' first numbers, and of their second.
    pub(in crate::reply) fn extent(&self) -> [(f64, f64); 2] {
        let Rectangle { low, high } = Rectangle::around(&self.points);
        [0, 1].map(|axis| (low[axis], high[axis]))
    }

    /// `None` if it says no more than the extent does. Its memory goes under `claim`.
    pub(in crate::reply) fn shape(&self, claim: &Claim) -> Result<Option<Arc<Shape>>, Unkept> {
        if self.points.len() == 1 || self.geometries > 1 || self.is_curved {
            return Ok(None);
        }
        claim.add(Shape::memory_for(&self.points, &self.runs))?;
        Ok(Some(Arc::new(Shape::new(&self.points, &self.runs))))
    }
}
