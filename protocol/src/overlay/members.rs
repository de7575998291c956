//! What a router knows of the others in its mesh, and which of them it takes as a parent.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::prefix::{self, Candidate};
use super::squares::Site;
use super::vivaldi::Coordinate;
use crate::failover::Health;
use crate::filter::hash;

pub const MOST_MEMBERS: usize = 4096;
/// How long a new parent may take to answer, or a parent go without a way to the root.
const GRACE: Duration = Duration::from_secs(3);
const AVOIDED_FOR: Duration = Duration::from_secs(10);

/// What a router says of itself. It never changes while the router runs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Card {
    pub name: Arc<str>,
    pub url: String,
    pub is_root: bool,
    /// Numbers with commas between, or nothing.
    pub features: String,
    /// Higher each time that it joins.
    pub generation: u64,
}

/// A router's coordinate, as others pass it on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rumour {
    pub name: Arc<str>,
    pub coordinate: Coordinate,
    /// Higher for a later one.
    pub version: (u64, u64),
}

#[derive(Debug)]
pub struct Members {
    own: Member,
    others: BTreeMap<Arc<str>, Member>,
}

#[derive(Debug)]
pub struct Member {
    pub card: Card,
    pub coordinate: Coordinate,
    version: (u64, u64),
    /// The latest three. Their least is free of handshakes and queues.
    round_trips: Vec<f64>,
}

/// A router's place in one root's tree.
#[derive(Debug, Default)]
pub struct Following {
    parent: Option<Card>,
    /// When the parent was chosen, or last well.
    well_at: Duration,
    has_answered: bool,
    avoided: BTreeMap<Arc<str>, Duration>,
}

/// A change of parent.
#[derive(Clone, Debug)]
pub struct Move {
    pub to: Card,
    pub after_failure: bool,
}

impl Member {
    fn new(card: Card) -> Self {
        Self {
            version: (card.generation, 0),
            card,
            coordinate: Coordinate::default(),
            round_trips: Vec::new(),
        }
    }

    pub fn site(&self) -> Site {
        let features = self.card.features.split(',').filter_map(|part| part.parse().ok()).collect();
        Site { name: self.card.name.clone(), point: self.coordinate.point, features }
    }
}

impl Members {
    pub fn new(own: Card) -> Self {
        Self { own: Member::new(own), others: BTreeMap::new() }
    }

    pub fn own(&self) -> &Member {
        &self.own
    }

    /// This router first.
    pub fn all(&self) -> impl Iterator<Item = &Member> {
        [&self.own].into_iter().chain(self.others.values())
    }

    pub fn get(&self, name: &str) -> Option<&Member> {
        self.others.get(name).or(Some(&self.own).filter(|own| *own.card.name == *name))
    }

    /// Others gave this router up for dead, and it has come back as a later generation.
    pub fn rejoined(&mut self, card: Card) {
        self.own.version.0 = card.generation;
        self.own.card = card;
    }

    pub fn up(&mut self, card: Card) {
        let is_known = self.others.get(&card.name).is_some_and(|known| known.card == card);
        if !is_known && card.name != self.own.card.name && self.others.len() < MOST_MEMBERS {
            self.others.insert(card.name.clone(), Member::new(card));
        }
    }

    pub fn down(&mut self, card: &Card) {
        if self.others.get(&card.name).is_some_and(|known| known.card == *card) {
            self.others.remove(&card.name);
        }
    }

    /// This router's own, and then some others' from a place in the list that `chance` picks.
    pub fn rumours(&self, count: usize, chance: u64) -> Vec<Rumour> {
        let skipped = chance as usize % self.others.len().max(1);
        let others = self.others.values().cycle().skip(skipped).take(count.min(self.others.len()));
        let rumour = |it: &Member| Rumour {
            name: it.card.name.clone(),
            coordinate: it.coordinate,
            version: it.version,
        };
        [&self.own].into_iter().chain(others).map(rumour).collect()
    }

    pub fn learn(&mut self, rumours: &[Rumour]) {
        for rumour in rumours.iter().filter(|rumour| rumour.coordinate.is_sound()) {
            if let Some(member) =
                self.others.get_mut(&rumour.name).filter(|it| rumour.version > it.version)
            {
                member.coordinate = rumour.coordinate;
                member.version = rumour.version;
            }
        }
    }

    pub fn measured(&mut self, name: &str, round_trip_ms: f64, chance: u64) {
        let Some(member) = self.others.get_mut(name) else { return };
        member.round_trips.insert(0, round_trip_ms);
        member.round_trips.truncate(3);
        // The first includes the making of a connection.
        if member.round_trips.len() > 1 {
            let least = member.round_trips.iter().copied().fold(f64::MAX, f64::min);
            self.own.coordinate.observe(&member.coordinate, least, chance);
            self.own.version.1 += 1;
        }
    }

    /// Measured if it has been, and otherwise predicted. A member of whom nothing is known is far.
    pub fn round_trip_ms(&self, member: &Member) -> f64 {
        let predicted = || {
            if member.version.1 == 0 {
                1000.0
            } else {
                self.own.coordinate.distance_ms(&member.coordinate)
            }
        };
        member.round_trips.iter().copied().reduce(f64::min).unwrap_or_else(predicted)
    }

    pub fn nearest(&self, count: usize) -> Vec<&Member> {
        let mut all: Vec<_> = self.others.values().collect();
        all.sort_by(|a, b| self.round_trip_ms(a).total_cmp(&self.round_trip_ms(b)));
        all.truncate(count);
        all
    }
}

impl Following {
    pub fn parent(&self) -> Option<&Card> {
        self.parent.as_ref()
    }

    /// `health` is the parent's, and `has_refused` says that the last attempt to link to it failed.
    pub fn review(
        &mut self,
        now: Duration,
        members: &Members,
        root: &str,
        (health, has_refused): (Health, bool),
    ) -> Option<Move> {
        self.avoided.retain(|_, until| now < *until);
        self.has_answered |= health != Health::Down;
        if health == Health::Well {
            self.well_at = now;
        }
        // With the root gone, no other parent would be any better.
        let root = hash(&members.get(root)?.card.name);
        let has_failed = now > self.well_at + GRACE
            || health == Health::Down && (self.has_answered || has_refused);
        if let Some(parent) = self.parent.as_ref().filter(|_| has_failed) {
            self.avoided.insert(parent.name.clone(), now + AVOIDED_FOR);
        }
        let is_current = |card: &Card| {
            self.parent.as_ref().is_some_and(|it| (&it.name, &it.url) == (&card.name, &card.url))
        };
        let usable = members.others.values().filter(|it| !self.avoided.contains_key(&it.card.name));
        let candidates = usable.map(|it| Candidate {
            router: &it.card,
            id: hash(&it.card.name),
            distance_ms: members.round_trip_ms(it),
            is_current: is_current(&it.card),
        });
        let last_resort =
            || members.others.values().map(|it| &it.card).find(|card| hash(&card.name) == root);
        let to =
            prefix::parent(hash(&members.own.card.name), root, candidates).or_else(last_resort);
        let to = to.filter(|card| !is_current(card))?.clone();
        // Reads may be waiting on a parent that gossip has given up, or that has yet to answer.
        let after_failure = self.parent.replace(to.clone()).is_some_and(|old| {
            has_failed || health == Health::Down || members.get(&old.name).is_none()
        });
        self.well_at = now;
        self.has_answered = false;
        Some(Move { to, after_failure })
    }
}
