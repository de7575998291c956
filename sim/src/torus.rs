//! The network of the update-propagation paper: 1,024 nodes on a torus, and queries for one key.
//!
//! A query goes hop by hop towards the key's root, and every node that its reply passes keeps a
//! copy. As in the paper, interest rides on queries, and cost is counted in hops.

use std::sync::Arc;
use std::time::Duration;

use cellway_protocol::fresh::{
    self, Action, Cutoff, Down, Freshness, Interest, Journal, Peer, Start, Terms, Up,
};
use cellway_protocol::placement::{Key, Settings};
use cellway_space::{CellId, Region, Variant};
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::event_queue::EventQueue;

const SIDE: usize = 32;
pub(crate) const NODES: usize = SIDE * SIDE;
pub(crate) const LIFETIME: Duration = Duration::from_secs(300);
const QUERYING: Duration = Duration::from_secs(3000);
const HOP: Duration = Duration::from_millis(50);
const FULL_CAPACITY: f64 = 1000.0;

#[derive(Clone, Copy)]
pub(crate) struct Setup {
    pub(crate) seed: u64,
    /// Queries a second, over all nodes.
    pub(crate) rate: f64,
    /// How much of its lifetime the entry has left when the queries begin.
    pub(crate) left: Duration,
    pub(crate) cutoff: Cutoff,
    pub(crate) pushing: Pushing,
}

/// Which nodes push updates.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pushing {
    /// Plain expiry.
    None,
    All,
    /// After five minutes, a fifth of the nodes stop for good.
    FifthStops,
    /// Every fifteen minutes, a new fifth stops for ten.
    FifthsTakeTurns,
}

/// Hops.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cost {
    /// Queries going up and their replies coming down.
    pub(crate) misses: u64,
    /// Updates going down and clear-bits going up.
    pub(crate) overhead: u64,
}

struct Node {
    parent: Option<usize>,
    fresh: Freshness<(), (), ()>,
    expires: Duration,
    /// The children that wait for the reply to its one query in progress.
    waiting: Option<Vec<usize>>,
}

enum Event {
    Tick,
    Post,
    Query {
        from: usize,
        to: usize,
    },
    Reply {
        to: usize,
        expires: Duration,
    },
    Tell(usize, fresh::Event<(), (), ()>),
    /// This many nodes, drawn at random, have no capacity from now on.
    Limit(usize),
}

struct World {
    setup: Setup,
    events: EventQueue<Event>,
    nodes: Vec<Node>,
    key: Key,
    cost: Cost,
}

impl Setup {
    pub(crate) fn run(self) -> Cost {
        let service: Arc<str> = "index".into();
        let terms = Terms { cutoff: self.cutoff, ..Terms::new(LIFETIME, Settings::DEFAULT_EPOCH) };
        let capacity = if self.pushing == Pushing::None { 0.0 } else { FULL_CAPACITY };
        let node = |index: usize| {
            let own = peer(index);
            let journal = (index == 0).then(|| Journal::new(1));
            let start = Start { own, capacity, journal, mark: None, roster: Default::default() };
            let mut fresh = Freshness::new(Duration::ZERO, start);
            fresh.define(Duration::ZERO, [(service.clone(), terms)].into());
            Node { parent: next_hop(index), fresh, expires: Duration::ZERO, waiting: None }
        };
        let mut world = World {
            setup: self,
            events: EventQueue::new(),
            nodes: (0..NODES).map(node).collect(),
            key: Key { service: service.clone(), variant: Variant(0), cell: CellId::ROOT },
            cost: Cost::default(),
        };
        let mark = world.nodes[0].fresh.mark();
        for (child, parent) in (0..NODES).filter_map(|child| Some((child, next_hop(child)?))) {
            world.tell(parent, fresh::Event::ChildJoined(child as u64, peer(child)));
            world.tell(child, fresh::Event::Linked(mark));
        }
        let limits: &[(u64, usize)] = match self.pushing {
            Pushing::FifthStops => &[(300, 1)],
            Pushing::FifthsTakeTurns => {
                &[(300, 1), (900, 0), (1200, 1), (1800, 0), (2100, 1), (2700, 0)]
            }
            Pushing::None | Pushing::All => &[],
        };
        for &(second, fifths) in limits {
            world.events.at(Duration::from_secs(second), Event::Limit(fifths * NODES / 5));
        }
        world.reply(0, self.left);
        world.events.after(HOP, Event::Tick);
        world.events.after(HOP, Event::Post);
        world.run();
        world.cost
    }
}

impl World {
    fn run(&mut self) {
        // Two streams, so that every setup with one seed sees the same queries.
        let [mut queries, mut limits] =
            [0, 1].map(|stream| ChaCha8Rng::seed_from_u64(self.setup.seed << 1 | stream));
        // Updates that are still pushed after the last query count too.
        while let Some(event) = self.events.next(QUERYING + 4 * LIFETIME) {
            match event {
                Event::Tick => {
                    self.tell(0, fresh::Event::Tick);
                    self.events.after(Duration::from_secs(1), Event::Tick);
                }
                Event::Post if self.events.now() < QUERYING => {
                    self.query(None, queries.random_range(0..NODES));
                    let pause = -(1.0 - queries.random::<f64>()).ln() / self.setup.rate;
                    self.events.after(Duration::from_secs_f64(pause), Event::Post);
                }
                Event::Post => {}
                Event::Query { from, to } => self.query(Some(from), to),
                Event::Reply { to, expires } => self.reply(to, expires),
                Event::Tell(node, event) => self.tell(node, event),
                Event::Limit(count) => {
                    let mut order: Vec<_> = (1..NODES).collect();
                    order.shuffle(&mut limits);
                    for (rank, node) in order.into_iter().enumerate() {
                        let capacity = if rank < count { 0.0 } else { FULL_CAPACITY };
                        self.nodes[node].fresh.set_capacity(capacity);
                    }
                }
            }
        }
    }

    fn query(&mut self, from: Option<usize>, at: usize) {
        let now = self.events.now();
        let node = &mut self.nodes[at];
        node.fresh.count(&self.key, 1);
        if now < node.expires {
            return from.into_iter().for_each(|child| self.send_reply(at, child));
        }
        let is_first = node.waiting.is_none();
        node.waiting.get_or_insert_default().extend(from);
        match node.parent {
            None => self.reply(at, now + LIFETIME),
            Some(to) if is_first => {
                self.cost.misses += 1;
                self.events.after(HOP, Event::Query { from: at, to });
            }
            Some(_) => {}
        }
    }

    fn reply(&mut self, at: usize, expires: Duration) {
        self.nodes[at].expires = expires;
        for child in self.nodes[at].waiting.take().unwrap_or_default() {
            self.send_reply(at, child);
        }
        self.tell(at, fresh::Event::Holds(self.interest(expires), ()));
    }

    fn send_reply(&mut self, from: usize, to: usize) {
        let expires = self.nodes[from].expires;
        self.cost.misses += 1;
        self.events.after(HOP, Event::Reply { to, expires });
        self.tell(from, fresh::Event::FromChild(to as u64, Up::Subscribe(self.interest(expires))));
    }

    fn interest(&self, expires: Duration) -> Interest<()> {
        let fresh_for = expires.saturating_sub(self.events.now());
        Interest { key: self.key.clone(), region: Region::new(Vec::new()), fresh_for, sample: () }
    }

    fn tell(&mut self, at: usize, event: fresh::Event<(), (), ()>) {
        let now = self.events.now();
        for action in self.nodes[at].fresh.handle(now, event) {
            match action {
                Action::ToChild(child, message) => {
                    self.cost.overhead += u64::from(matches!(message, Down::Push { .. }));
                    let event = fresh::Event::FromParent(message);
                    self.events.after(HOP, Event::Tell(child as usize, event));
                }
                Action::ToParent(message) => {
                    self.cost.overhead += u64::from(matches!(message, Up::Clear(_)));
                    let event = fresh::Event::FromChild(at as u64, message);
                    if let Some(parent) = self.nodes[at].parent {
                        self.events.after(HOP, Event::Tell(parent, event));
                    }
                }
                Action::Apply(update) => self.nodes[at].expires = update.expires,
                // The root does not fetch ahead under plain expiry.
                Action::Fetch(order) => {
                    let outcome =
                        (self.setup.pushing != Pushing::None).then(|| (now + LIFETIME, ()));
                    self.tell(at, fresh::Event::Fetched(order.id, outcome));
                }
                _ => {}
            }
        }
    }
}

fn peer(index: usize) -> Peer {
    Peer { name: index.to_string(), identity: index as u64 }
}

/// The neighbour nearest to the root, which is at (0, 0).
fn next_hop(node: usize) -> Option<usize> {
    let (x, y) = (node % SIDE, node / SIDE);
    let distance = |at: usize| at.min(SIDE - at);
    let step = |at: usize| if at <= SIDE / 2 { at - 1 } else { (at + 1) % SIDE };
    (node != 0)
        .then(|| if distance(x) >= distance(y) { y * SIDE + step(x) } else { step(y) * SIDE + x })
}
