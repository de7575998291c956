//! The query groups of the bounded-caching paper, section 6, on its 250 nodes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cellway_protocol::bounds::{Bound, Event, Settings, Side, Wanted};
use cellway_protocol::overlay::squares::{self, Site, Step};
use cellway_protocol::placement;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Network, Tally, id};
use crate::globe::{Globe, name};

pub(crate) const NODES: usize = 250;
const PERIOD_S: usize = 16;
const WITHIN: f64 = 10.0;

#[derive(Clone, Copy)]
pub(crate) struct Workload {
    pub(crate) seed: u64,
    /// How many groups have near queriers and near owners, near and far, far and near, far and far.
    pub(crate) mix: [usize; 4],
    pub(crate) queriers: usize,
    pub(crate) owners: usize,
    /// The standard deviation of each second's step, at the start and at the end.
    pub(crate) sigma: [f64; 2],
    pub(crate) entries: usize,
    pub(crate) seconds: usize,
    pub(crate) routing: Routing,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Routing {
    Tree,
    Squares,
    /// Straight to each owner.
    Direct,
}

impl Workload {
    /// The paper's W1.
    pub(crate) fn first(seed: u64, sigma: f64) -> Self {
        Self {
            seed,
            mix: [1; 4],
            queriers: 4,
            owners: 10,
            sigma: [sigma; 2],
            entries: 100,
            seconds: 1000,
            routing: Routing::Tree,
        }
    }

    pub(crate) fn run(self) -> Tally {
        let mut random = ChaCha8Rng::seed_from_u64(self.seed);
        let globe = Globe::new(NODES, &mut random);
        let kinds = (0..4).flat_map(|kind| std::iter::repeat_n(kind, self.mix[kind]));
        let group = |kind: usize| {
            [(self.queriers, kind < 2), (self.owners, kind.is_multiple_of(2))]
                .map(|(count, are_near)| globe.pick(count, are_near, &mut random))
        };
        let groups: Vec<_> = kinds.map(group).collect();
        let mut network = self.connect(&globe, &groups);
        let mut values: BTreeMap<_, _> =
            groups.iter().flat_map(|[_, owners]| owners).map(|&owner| (owner, 0.0)).collect();
        let queries = groups
            .iter()
            .flat_map(|[queriers, owners]| queriers.iter().map(move |&querier| (querier, owners)));
        let queries: Vec<_> =
            queries.map(|query| (random.random_range(0..PERIOD_S), query)).collect();
        for second in 0..self.seconds {
            let sigma = self.sigma[0]
                + (self.sigma[1] - self.sigma[0]) * (second as f64 / self.seconds as f64).powi(2);
            for (&owner, value) in &mut values {
                *value += sigma * normal(&mut random);
                network.publish(owner, *value);
            }
            network.run_for(Duration::from_millis(900));
            for (_, (querier, owners)) in
                queries.iter().filter(|(phase, _)| second % PERIOD_S == *phase)
            {
                let ids = owners.iter().map(|&owner| id(owner)).collect();
                network.query(*querier, Wanted::Values(ids, Bound::symmetric(WITHIN)));
            }
            network.run_for(Duration::from_millis(100));
        }
        network.run_for(Duration::from_secs(2));
        network.tally
    }

    fn connect(self, globe: &Globe, groups: &[[Vec<usize>; 2]]) -> Network {
        let delay = |a, b| Duration::from_secs_f64(globe.round_trip_ms(a, b) / 2000.0);
        let tree = globe.tree(0);
        let depth = |router| {
            std::iter::successors(Some(router), |&it| tree[it])
                .filter_map(|it| Some(delay(it, tree[it]?)))
                .sum::<Duration>()
        };
        let settings = Settings {
            epoch: placement::Settings::DEFAULT_EPOCH,
            most_entries: self.entries,
            update_capacity: 1000.0,
        };
        // The longest way from an owner to a reader.
        let mut network =
            Network::new(NODES, settings, 2 * (0..NODES).map(depth).max().unwrap_or_default());
        if self.routing == Routing::Tree {
            for (child, parent) in (0..NODES).filter_map(|child| Some((child, tree[child]?))) {
                network.link(child, parent, Side::Parent, delay(child, parent));
            }
        }
        let site = |router| Site {
            name: name(router).into(),
            point: globe.coordinates[router].point,
            features: Vec::new(),
        };
        let sites: Vec<_> = (0..NODES).map(site).collect();
        let mut links = BTreeMap::new();
        let pairs = groups.iter().flat_map(|[queriers, owners]| {
            queriers.iter().flat_map(|&a| owners.iter().map(move |&b| (a, b)))
        });
        for (querier, owner) in
            pairs.filter(|_| self.routing != Routing::Tree).collect::<BTreeSet<_>>()
        {
            let cache = if self.routing == Routing::Squares {
                candidate(&sites, querier, owner)
            } else {
                owner
            };
            for (from, to) in
                [(querier, cache), (cache, owner)].into_iter().filter(|(from, to)| from != to)
            {
                let link = *links
                    .entry((from, to))
                    .or_insert_with(|| network.link(from, to, Side::Aside, delay(from, to)));
                network.tell(
                    from,
                    Event::Shortcut { owner: name(owner).into(), link, is_direct: to == owner },
                );
            }
        }
        network.run_for(Duration::from_secs(2));
        network
    }
}

fn candidate(sites: &[Site], asker: usize, owner: usize) -> usize {
    let mut step = squares::begin(sites, &sites[asker]);
    while let Step::Ask(_, order) = step {
        step = squares::serve(sites, &sites[asker].point, order, &sites[owner].name);
    }
    sites.iter().position(|site| step == Step::Found(site.name.clone())).unwrap_or(owner)
}

/// By Box and Muller's method.
fn normal(random: &mut impl Rng) -> f64 {
    (-2.0 * (1.0 - random.random::<f64>()).ln()).sqrt()
        * (std::f64::consts::TAU * random.random::<f64>()).cos()
}
