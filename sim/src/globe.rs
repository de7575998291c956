//! Routers scattered over continents and cities, and the tree that they make of themselves.

use cellway_protocol::filter::hash;
use cellway_protocol::overlay::prefix::{self, Candidate};
use cellway_protocol::overlay::vivaldi::{self, Coordinate};
use rand::Rng;

const CONTINENTS: usize = 6;
const CITIES: usize = 60;
/// How many round trips each router has measured.
const SAMPLES: usize = 200;

pub(crate) struct Globe {
    /// Where each router is, and the time on its own access link.
    places: Vec<([f64; 2], f64)>,
    /// What they have worked out from round trips, which is all that they know.
    pub(crate) coordinates: Vec<Coordinate>,
    pub(crate) ids: Vec<u64>,
}

pub(crate) fn name(router: usize) -> String {
    format!("r{router}")
}

impl Globe {
    pub(crate) fn new(count: usize, random: &mut impl Rng) -> Self {
        let mut around = |centres: &[[f64; 2]], count: usize, reach: f64| -> Vec<[f64; 2]> {
            (0..count)
                .map(|index| {
                    centres[index % centres.len()]
                        .map(|part| part + random.random_range(-reach..reach))
                })
                .collect()
        };
        let continents = around(&[[0.0; 2]], CONTINENTS, 120.0);
        let cities = around(&continents, CITIES, 20.0);
        let places = around(&cities, count, 2.0)
            .into_iter()
            .map(|point| (point, random.random_range(0.2..2.0)))
            .collect();
        let ids = (0..count).map(|router| hash(&name(router))).collect();
        let mut globe = Self { places, coordinates: vec![Coordinate::default(); count], ids };
        for router in (0..SAMPLES).flat_map(|_| 0..count) {
            let other = (router + random.random_range(1..count)) % count;
            let measured = globe.round_trip_ms(router, other) * random.random_range(1.0..1.1);
            let theirs = globe.coordinates[other];
            globe.coordinates[router].observe(&theirs, measured, random.random());
        }
        globe
    }

    pub(crate) fn len(&self) -> usize {
        self.places.len()
    }

    pub(crate) fn round_trip_ms(&self, a: usize, b: usize) -> f64 {
        let ((a, up), (b, down)) = (&self.places[a], &self.places[b]);
        vivaldi::distance(a, b) + up + down
    }

    pub(crate) fn predicted_ms(&self, a: usize, b: usize) -> f64 {
        self.coordinates[a].distance_ms(&self.coordinates[b])
    }

    /// Each router's parent in the tree of `root`.
    pub(crate) fn tree(&self, root: usize) -> Vec<Option<usize>> {
        let parent = |own: usize| {
            let candidates = self
                .ids
                .iter()
                .enumerate()
                .filter(|&(_, &id)| prefix::shared_digits(id, self.ids[root]) > 0);
            let candidates = candidates.map(|(router, &id)| Candidate {
                router,
                id,
                distance_ms: self.predicted_ms(own, router),
                is_current: false,
            });
            prefix::parent(self.ids[own], self.ids[root], candidates)
        };
        (0..self.len()).map(parent).collect()
    }

    /// `count` routers, which are the nearest to one of them or else drawn at random.
    pub(crate) fn pick(&self, count: usize, are_near: bool, random: &mut impl Rng) -> Vec<usize> {
        let mut routers = rand::seq::index::sample(random, self.len(), self.len()).into_vec();
        if let (true, centre) = (are_near, routers[0]) {
            routers.sort_by(|&a, &b| {
                self.round_trip_ms(centre, a).total_cmp(&self.round_trip_ms(centre, b))
            });
        }
        routers.truncate(count);
        routers
    }
}
