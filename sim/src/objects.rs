//! Requests for objects across the transit-stub graph, and the caches on their way.

use std::collections::VecDeque;
use std::time::Duration;

use cellway_protocol::lookaround;
use rand::Rng;

use crate::event_queue::EventQueue;
use crate::transit_stub::{Graph, NODES, TRANSIT, domain};

const POPULAR_SERVERS: usize = 300;
const OBJECTS_EACH: usize = 48;
pub(crate) const POPULAR_OBJECTS: usize = POPULAR_SERVERS * OBJECTS_EACH;
/// The first half only warms the caches.
const REQUESTS: usize = 800_000;
const TRAIN: f64 = 16.0;
/// The paper does not give these two: the share of first accesses that begin a train, and the
/// time over which a train is spread, in first accesses.
const ANCHORS: f64 = 0.2;
const TRAIN_SPAN: f64 = 5000.0;
const RADIUS: u32 = 3;
pub(crate) const DEPTH: u32 = 2;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scheme {
    TransitOnly,
    /// At the stub nodes that are connected to a transit node.
    Gateways,
    Everywhere,
    Modulo,
    /// As the paper simulated it: a node sees only into its own domain.
    LookaroundInDomain,
    /// As routers do it: they know of no domains.
    Lookaround,
}

#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) client: usize,
    pub(crate) server: usize,
    /// Only popular objects are cached.
    pub(crate) object: Option<usize>,
}

/// Least recently used first. A use is queued again, and leaves its earlier entry to be skipped.
struct Caches {
    /// For each object: the nodes that hold it, and when each last used it.
    holders: Vec<Vec<(usize, usize)>>,
    uses: Vec<VecDeque<(usize, usize)>>,
    free: Vec<usize>,
    slots: Vec<usize>,
}

/// The paper's correlated pattern: trains of requests from one client to one server.
pub(crate) fn requests(repeat: f64, random: &mut impl Rng) -> Vec<Request> {
    let servers: Vec<_> = rand::seq::index::sample(random, NODES - TRANSIT, NODES - TRANSIT)
        .into_iter()
        .map(|stub| stub + TRANSIT)
        .collect();
    let mut events = EventQueue::new();
    let mut all = Vec::new();
    for second in (0..).map(Duration::from_secs) {
        all.extend(std::iter::from_fn(|| events.next(second)));
        if all.len() >= REQUESTS {
            break;
        }
        let is_popular = random.random_bool(1.0 - POPULAR_SERVERS as f64 / servers.len() as f64);
        let rank = random.random_range(if is_popular {
            0..POPULAR_SERVERS
        } else {
            POPULAR_SERVERS..servers.len()
        });
        let mut request = Request {
            client: random.random_range(TRANSIT..NODES),
            server: servers[rank],
            object: None,
        };
        let mut time = second;
        let has_train = random.random_bool(ANCHORS);
        loop {
            if time == second || !random.random_bool(repeat) {
                request.object = (is_popular && random.random_bool(0.95))
                    .then(|| rank * OBJECTS_EACH + random.random_range(0..OBJECTS_EACH));
            }
            events.at(time, request);
            if !has_train || random.random_bool(1.0 / TRAIN) {
                break;
            }
            time += Duration::from_secs_f64(random.random_range(0.001..2.0 * TRAIN_SPAN / TRAIN));
        }
    }
    all
}

impl Scheme {
    /// The mean hops of a round trip. Every scheme has the slots of `nominal` on each interface.
    pub(crate) fn run(self, graph: &Graph, requests: &[Request], nominal: usize) -> f64 {
        let mut caches = Caches::new(self.slots(graph, nominal));
        let mut total = 0;
        for (time, &Request { client, server, object }) in requests.iter().enumerate() {
            let found =
                object.and_then(|object| self.find(graph, &caches.holders[object], client, server));
            let (source, out) = found.unwrap_or((server, graph.hops(client, server)));
            for (hops, node) in (0..).zip(graph.path(source, client)) {
                let Some(object) = object.filter(|_| node != server) else { continue };
                let radius =
                    if matches!(self, Self::Modulo | Self::LookaroundInDomain | Self::Lookaround) {
                        RADIUS
                    } else {
                        1
                    };
                if hops == 0 || lookaround::keeps(object as u64, hops, radius) {
                    caches.keep(node, object, time);
                }
            }
            total += if time < requests.len() / 2 {
                0
            } else {
                u64::from(out + graph.hops(source, client))
            };
        }
        total as f64 / requests.len().div_ceil(2) as f64
    }

    /// The cache that answers, and the hops that the request takes to it.
    fn find(
        self,
        graph: &Graph,
        holders: &[(usize, usize)],
        client: usize,
        server: usize,
    ) -> Option<(usize, u32)> {
        (0..).zip(graph.path(client, server)).find_map(|(hops, at)| {
            let (holder, away) = lookaround::detour(
                self.in_sight(graph, holders, at),
                graph.hops(at, server).into(),
            )?;
            Some((holder, hops + away as u32))
        })
    }

    /// The holders that a node knows of, with the hops to each.
    fn in_sight(
        self,
        graph: &Graph,
        holders: &[(usize, usize)],
        at: usize,
    ) -> impl Iterator<Item = (usize, f64)> {
        let depth =
            if matches!(self, Self::LookaroundInDomain | Self::Lookaround) { DEPTH } else { 0 };
        let own = domain(at);
        let near = holders.iter().filter(move |&&(holder, _)| {
            holder == at || self == Self::Lookaround || depth > 0 && domain(holder) == own
        });
        near.map(move |&(holder, _)| (holder, graph.hops(holder, at)))
            .filter(move |&(_, away)| away <= depth)
            .map(|(holder, away)| (holder, away.into()))
    }

    fn slots(self, graph: &Graph, nominal: usize) -> Vec<usize> {
        let has_cache = |node: usize| match self {
            Self::TransitOnly => node < TRANSIT,
            Self::Gateways => {
                node >= TRANSIT && graph.edges[node].iter().any(|&other| other < TRANSIT)
            }
            _ => true,
        };
        let interfaces: Vec<_> =
            (0..NODES).map(|node| graph.edges[node].len() * usize::from(has_cache(node))).collect();
        let total = nominal * graph.edges.iter().map(Vec::len).sum::<usize>();
        let own = interfaces.iter().sum::<usize>();
        interfaces.iter().map(|count| (count * total).div_ceil(own)).collect()
    }
}

impl Caches {
    fn new(slots: Vec<usize>) -> Self {
        Self {
            holders: vec![Vec::new(); POPULAR_OBJECTS],
            uses: vec![VecDeque::new(); NODES],
            free: slots.clone(),
            slots,
        }
    }

    fn keep(&mut self, node: usize, object: usize, time: usize) {
        if self.slots[node] == 0 {
            return;
        }
        self.uses[node].push_back((object, time));
        if let Some((_, used)) = self.holders[object].iter_mut().find(|(holder, _)| *holder == node)
        {
            return *used = time;
        }
        self.holders[object].push((node, time));
        while self.free[node] == 0
            && let Some((old, used)) = self.uses[node].pop_front()
        {
            self.free[node] +=
                self.holders[old].extract_if(.., |held| *held == (node, used)).count();
        }
        self.free[node] -= 1;
    }
}
