//! Peers that keep a range directory. Messages take no time, so each query ends before the next.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use cellway_protocol::directory::{Action, Directory, Event, Forwarding, Message, Range, Settings};

/// The paper's settings.
pub const PAPER: Settings = Settings {
    dimensions: 1,
    fit: 0.1,
    forwarding: Forwarding::Flood,
    looks_on_the_way: true,
    split_point: 5,
    routing_threshold: 3,
    most_pointers: 4,
    pointer_lifetime: Duration::from_secs(86_400),
};

/// Peer 0 is the source.
pub struct Peers {
    /// `None` once it is gone.
    pub peers: Vec<Option<Directory<usize>>>,
    pub now: Duration,
    pub warms_up: bool,
    pub warm_ups: u64,
    /// The searches that each peer has handled, and the queries that it has answered.
    pub load: Vec<u64>,
    /// The peers that the last search or update reached.
    pub visited: BTreeSet<usize>,
    serial: u64,
}

impl Peers {
    pub fn new(count: usize, settings: Settings) -> Self {
        let peers = (0..count).map(|peer| Some(Directory::new(peer, 0, 1, settings))).collect();
        let mut all = Self {
            peers,
            now: Duration::ZERO,
            warms_up: false,
            warm_ups: 0,
            load: vec![0; count],
            visited: BTreeSet::new(),
            serial: 0,
        };
        all.tick();
        all
    }

    pub fn tick(&mut self) {
        (0..self.peers.len()).for_each(|peer| _ = self.tell(peer, Event::Tick));
    }

    /// Passive peers register again, as they do at each tick, and so learn of a new way in. Active
    /// ones are spared their ticks, which change nothing while no peer fails.
    pub fn tick_passive(&mut self) {
        for peer in 0..self.peers.len() {
            if self.peers[peer].as_ref().is_some_and(|it| it.zones().is_empty()) {
                self.tell(peer, Event::Tick);
            }
        }
    }

    /// The holder that it finds, if any.
    pub fn find(&mut self, asker: usize, range: &Range) -> Option<usize> {
        self.serial += 1;
        let holder = self.tell(asker, Event::Find(self.serial, 0, range.clone()));
        self.visited.iter().chain(&holder).for_each(|&peer| self.load[peer] += 1);
        holder
    }

    /// Delivers all that follows from an event.
    pub fn tell(&mut self, peer: usize, event: Event<usize>) -> Option<usize> {
        let mut queue = VecDeque::from([(peer, event)]);
        let mut found = None;
        self.visited.clear();
        while let Some((at, event)) = queue.pop_front() {
            for action in
                self.peers[at].iter_mut().flat_map(|peer| peer.handle(self.now, event.clone()))
            {
                match action {
                    Action::Send(to, letter) => {
                        if matches!(letter.message, Message::Search(_) | Message::Update { .. }) {
                            self.visited.insert(to);
                        }
                        queue.push_back((to, Event::Received(at, letter)));
                    }
                    Action::Found(_, holder) => found = holder,
                    Action::WarmUp(range) if self.warms_up => {
                        self.warm_ups += 1;
                        queue.push_back((at, Event::Holds(0, range)));
                    }
                    Action::WarmUp(_) => {}
                }
            }
        }
        found
    }
}
