//! Finds a peer that holds a range containing the one wanted, after Şahin, Gupta, Agrawal and El
//! Abbadi.
//!
//! Active peers own zones of the space of ranges, and keep pointers to the holders of the ranges in
//! them. Passive ones wait at the source to be given a zone. Pointers are only hints, and messages
//! may be lost: neighbours repeat what they own, and the source starts afresh if zones stay amiss.

mod geometry;
mod search;
mod types;
mod zones;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

pub use self::geometry::{Range, Zone};
pub use self::types::*;
use self::zones::{Neighbour, Registry};

/// One peer's part in one directory. `P` names a peer.
#[derive(Debug)]
pub struct Directory<P> {
    own: P,
    source: P,
    settings: Settings,
    now: Duration,
    generation: u64,
    /// None if it is passive, and several only after a take-over.
    zones: Vec<Zone>,
    neighbours: BTreeMap<P, Neighbour<P>>,
    /// With when each expires.
    pointers: Vec<(Pointer<P>, Duration)>,
    /// Where a passive peer sends its searches.
    entry: Option<P>,
    /// Only the source's is used.
    registry: Registry<P>,
    /// Queries routed in one second, and which second that is.
    routed: (u32, u64),
    /// It has asked for a passive peer; and whether it was told that there is none.
    wanting: Option<bool>,
    /// This peer's open searches, with the credit that has yet to come back.
    searches: BTreeMap<u64, u64>,
    /// The latest floods that it took part in.
    flooded: VecDeque<(P, u64)>,
    next_update: u64,
    actions: Vec<Action<P>>,
}

impl<P: Clone + Ord> Directory<P> {
    /// A source's `generation` must be higher than any that it has used before.
    pub fn new(own: P, source: P, generation: u64, settings: Settings) -> Self {
        let mut directory = Self {
            own,
            source,
            settings,
            now: Duration::ZERO,
            generation: 0,
            zones: Vec::new(),
            neighbours: BTreeMap::new(),
            pointers: Vec::new(),
            entry: None,
            registry: Registry::default(),
            routed: (0, 0),
            wanting: None,
            searches: BTreeMap::new(),
            flooded: VecDeque::new(),
            next_update: 0,
            actions: Vec::new(),
        };
        if directory.own == directory.source {
            directory.begin(generation);
        }
        directory
    }

    pub fn handle(&mut self, now: Duration, event: Event<P>) -> Vec<Action<P>> {
        self.now = now;
        match event {
            Event::Tick => {
                self.pointers.retain(|(_, expires)| now < *expires);
                self.tend_zones();
            }
            Event::Holds(key, range) => {
                self.store(Pointer { key, range, holder: self.own.clone() }, Vec::new())
            }
            Event::Find(serial, key, range) => self.find(serial, key, range),
            Event::Changed(range) => {
                self.next_update += 1;
                self.update(self.next_update, range);
            }
            Event::Failed(peer) => self.take_over(&peer),
            Event::Leave => self.hand_over(),
            Event::Received(from, Letter { generation, message }) => {
                if generation > self.generation {
                    self.begin(generation + u64::from(self.own == self.source));
                }
                if generation == self.generation || matches!(message, Message::Register { .. }) {
                    self.hear(from, message, generation == self.generation);
                }
            }
        }
        std::mem::take(&mut self.actions)
    }

    pub fn zones(&self) -> &[Zone] {
        &self.zones
    }

    pub fn pointer_count(&self) -> usize {
        self.pointers.len()
    }

    fn begin(&mut self, generation: u64) {
        self.zones = Vec::from_iter(
            (self.own == self.source).then(|| Zone::whole(self.settings.dimensions)),
        );
        self.generation = generation;
        self.entry = None;
        self.wanting = None;
        self.registry = Registry::default();
        self.neighbours.clear();
        self.pointers.clear();
    }

    fn hear(&mut self, from: P, message: Message<P>, is_current: bool) {
        match message {
            Message::Register { is_active } => self.enrol(from, is_active && is_current),
            Message::Entry(peer) => self.entry = Some(peer),
            Message::Want => self.offer(from),
            Message::Offer(passive) => self.share(passive),
            Message::Assign { zones, pointers, neighbours } => {
                self.adopt(zones, pointers, neighbours)
            }
            Message::Hello { zones, neighbours } => self.greeted(from, zones, neighbours),
            Message::Amiss => self.note_trouble(),
            Message::Store { pointer, visited } => self.store(pointer, visited),
            Message::Search(search) => self.search(search),
            Message::Found { serial, holder, credit } => self.found(serial, holder, credit),
            Message::Update { serial, range } => self.update(serial, range),
        }
    }

    fn send(&mut self, to: P, message: Message<P>) {
        if to == self.own {
            self.hear(to, message, true);
        } else {
            self.actions.push(Action::Send(to, Letter { generation: self.generation, message }));
        }
    }
}
