//! Modulo caching with lookaround, after Bhattacharjee, Calvert and Zegura.
//!
//! Only some routers on a reply's way keep it, so that together they hold more. Each knows roughly
//! what its neighbours hold, and sends a miss there if that is nearer than going upstream. A wrong
//! summary costs that detour and nothing else.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::directory::Range;
use crate::filter::Filter;

pub const MOST_RANGES: usize = 256;
const MAX_SUMMARIES: usize = 32;

/// What one router holds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    pub objects: Filter,
    /// Each with the key of its variant.
    pub ranges: Vec<(u64, Range)>,
}

/// A summary on its way, with how many routers have passed it on and how long it is good for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sighting {
    pub holder: Arc<str>,
    pub depth: u32,
    pub lasts: Duration,
    pub summary: Arc<Summary>,
}

#[derive(Clone, Copy, Debug)]
pub enum Sought<'a> {
    Object(u64),
    Range(u64, &'a Range),
}

/// By holder, with when each expires.
#[derive(Debug, Default)]
pub struct Neighbourhood(BTreeMap<Arc<str>, (Sighting, Duration)>);

/// Whether a router keeps a reply that has come this many hops. Copies lie in rings `radius` apart,
/// and each object has its own rings.
pub fn keeps(object: u64, hops: u32, radius: u32) -> bool {
    let radius = u64::from(radius.max(1));
    (object % radius + u64::from(hops)).is_multiple_of(radius)
}

/// The nearest holder, if it is nearer than what lies upstream.
pub fn detour<T>(holders: impl Iterator<Item = (T, f64)>, upstream: f64) -> Option<(T, f64)> {
    holders.filter(|&(_, cost)| cost < upstream).min_by(|a, b| a.1.total_cmp(&b.1))
}

impl Neighbourhood {
    /// Takes in what a neighbour sees, as far as `depth` from here.
    pub fn hear(&mut self, now: Duration, own: &str, depth: u32, sightings: Vec<Sighting>) {
        self.0.retain(|_, (_, expires)| now < *expires);
        for mut sighting in
            sightings.into_iter().filter(|it| it.depth < depth && *it.holder != *own)
        {
            sighting.depth += 1;
            let expires = now.saturating_add(sighting.lasts);
            let is_better = match self.0.get(&sighting.holder) {
                Some((known, until)) => {
                    sighting.depth <= known.depth || *until < expires - sighting.lasts / 2
                }
                None => self.0.len() < MAX_SUMMARIES,
            };
            if is_better {
                self.0.insert(sighting.holder.clone(), (sighting, expires));
            }
        }
    }

    /// What to tell a neighbour that looks as far as `depth`, besides this router's own summary.
    pub fn tell(&self, now: Duration, depth: u32) -> impl Iterator<Item = Sighting> {
        let near = self.0.values().filter(move |(it, expires)| it.depth < depth && now < *expires);
        near.map(move |(sighting, expires)| Sighting { lasts: *expires - now, ..sighting.clone() })
    }

    pub fn holders<'a>(
        &'a self,
        now: Duration,
        sought: Sought<'a>,
    ) -> impl Iterator<Item = &'a Arc<str>> {
        let holds = move |summary: &Summary| match sought {
            Sought::Object(key) => summary.objects.may_have(key),
            Sought::Range(key, range) => {
                summary.ranges.iter().any(|(other, held)| *other == key && held.contains(range))
            }
        };
        self.0
            .iter()
            .filter(move |(_, (it, expires))| now < *expires && holds(&it.summary))
            .map(|(holder, _)| holder)
    }

    /// It has failed, or did not answer in time.
    pub fn forget(&mut self, holder: &str) {
        self.0.remove(holder);
    }
}
