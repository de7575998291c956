//! Fixed places for caches of measurements, after section 3 of the bounded-caching paper.
//!
//! Coordinate space is halved again and again into squares. An owner has one candidate cache in
//! each sibling of each square that it lies in, so caches are dense near it and sparse far away.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::vivaldi::{DIMENSIONS, FARTHEST_MS, distance};
use crate::filter::{hash, mix};

/// The smallest squares are 16 ms across, and one of this order is all of the space.
const TOP_ORDER: u32 = 10;
/// An owner takes one of this many nearest candidates, so that no router caches for a whole region.
const NEAREST: usize = 2;
const LOOKUP_LIFETIME: Duration = Duration::from_secs(300);
const MAX_LOOKUPS: usize = 4096;

#[derive(Clone, Debug)]
pub struct Site {
    pub name: Arc<str>,
    pub point: [f64; DIMENSIONS],
    /// Where it lies in a space of the application's own, if it has one.
    pub features: Vec<f64>,
}

/// What a square's server says to a look-up.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// The candidate cache nearest to the asker, or the owner if that is near already.
    Found(Arc<str>),
    /// The owner is not in this square; ask this server, of this order.
    Ask(Arc<str>, u32),
    Unknown,
}

/// Earlier look-ups, which spare the servers of the large squares.
#[derive(Debug, Default)]
pub struct Lookups(BTreeMap<Arc<str>, (Arc<str>, Duration)>);

#[derive(Clone, Copy, PartialEq)]
struct Square {
    order: u32,
    corner: [f64; DIMENSIONS],
}

impl Square {
    fn around(point: &[f64; DIMENSIONS], order: u32) -> Self {
        let order = order.clamp(1, TOP_ORDER);
        let corner = |part: f64| {
            ((part + FARTHEST_MS).min(2.0 * FARTHEST_MS - 1.0) / side(order)).floor() * side(order)
                - FARTHEST_MS
        };
        Self { order, corner: point.map(corner) }
    }

    fn holds(&self, site: &Site) -> bool {
        Self::around(&site.point, self.order) == *self
    }
}

fn side(order: u32) -> f64 {
    2.0 * FARTHEST_MS / f64::from(1 << (TOP_ORDER - order))
}

/// The first step of a look-up: the server of the asker's smallest square.
pub fn begin(sites: &[Site], asker: &Site) -> Step {
    server(sites, Square::around(&asker.point, 1))
}

/// What the server of the square of this `order` around `asker` answers.
pub fn serve(sites: &[Site], asker: &[f64; DIMENSIONS], order: u32, owner: &str) -> Step {
    let square = Square::around(asker, order);
    match sites.iter().find(|site| *site.name == *owner && square.holds(site)) {
        Some(owner) if square.order == 1 => Step::Found(owner.name.clone()),
        Some(owner) => Step::Found(locate(sites, owner, Square::around(asker, square.order - 1))),
        None if square.order == TOP_ORDER => Step::Unknown,
        None => server(sites, Square::around(asker, square.order + 1)),
    }
}

fn server(sites: &[Site], square: Square) -> Step {
    let chosen = sites.iter().filter(|site| square.holds(site)).min_by_key(|site| hash(&site.name));
    chosen.map_or(Step::Unknown, |site| Step::Ask(site.name.clone(), square.order))
}

/// The k-nearest mapped locator. The routers of `sibling` are scattered, the same way by everyone,
/// over the owner's own square or over the space of features. So owners that are near each other
/// find the same few routers nearest.
fn locate(sites: &[Site], owner: &Site, sibling: Square) -> Arc<str> {
    let own = Square::around(&owner.point, sibling.order);
    let extent = |axis: usize| {
        let all = sites.iter().filter_map(|site| site.features.get(axis).copied());
        let least = all.clone().fold(f64::MAX, f64::min);
        (least, all.fold(f64::MIN, f64::max) - least)
    };
    let (place, extents): (&[f64], Vec<_>) = match owner.features.len() {
        0 => (&owner.point, own.corner.iter().map(|&corner| (corner, side(own.order))).collect()),
        count => (&owner.features, (0..count).map(extent).collect()),
    };
    let mapped = |site: &Site| {
        let seeds = std::iter::successors(Some(mix(hash(&site.name))), |&seed| Some(mix(seed)));
        let point = extents
            .iter()
            .zip(seeds)
            .map(|((least, width), seed)| least + width * (seed as f64 / u64::MAX as f64));
        distance(&point.collect::<Vec<_>>(), place)
    };
    let mut candidates: Vec<_> =
        sites.iter().filter(|site| sibling.holds(site)).map(|site| (mapped(site), site)).collect();
    candidates.sort_by(|a, b| a.0.total_cmp(&b.0));
    let turn = hash(&owner.name) as usize % candidates.len().clamp(1, NEAREST);
    candidates.get(turn).filter(|_| own != sibling).map_or(owner, |(_, site)| site).name.clone()
}

impl Lookups {
    pub fn get(&self, now: Duration, owner: &str) -> Option<&Arc<str>> {
        self.0.get(owner).filter(|(_, made)| now < *made + LOOKUP_LIFETIME).map(|(cache, _)| cache)
    }

    pub fn remember(&mut self, now: Duration, owner: Arc<str>, cache: Arc<str>) {
        self.0.retain(|_, (_, made)| now < *made + LOOKUP_LIFETIME);
        if self.0.len() < MAX_LOOKUPS {
            self.0.insert(owner, (cache, now));
        }
    }

    /// Forgets what leads to a router that has failed.
    pub fn forget(&mut self, cache: &str) {
        self.0.retain(|_, (known, _)| **known != *cache);
    }
}
