//! What a router knows of the others in its mesh.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use super::following::{Following, Move};
use super::squares::Site;
use super::vivaldi::Coordinate;

pub const MOST_MEMBERS: usize = 4096;

/// What a router says of itself. It never changes while the router runs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Card {
    pub name: Arc<str>,
    pub url: String,
    pub is_root: bool,
    /// Numbers, and the words of its [traits](Trait), with commas between. A router passes over
    /// any word that it does not know.
    pub features: String,
    /// Higher each time that it joins.
    pub generation: u64,
}

/// Something that a router's card may say of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trait {
    /// No other router takes it as a parent.
    Leaf,
    /// Others take it as their parent where it is about as near as any.
    Hub,
    /// It proves that it has the token before it is sent it, and reads packets in base64.
    Proves,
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
    /// How often it has answered this router directly.
    answers: u64,
}

impl Trait {
    pub fn word(self) -> &'static str {
        match self {
            Self::Leaf => "leaf",
            Self::Hub => "hub",
            Self::Proves => "proves",
        }
    }
}

impl Card {
    pub fn has(&self, wanted: Trait) -> bool {
        self.features.split(',').any(|word| word == wanted.word())
    }
}

impl Member {
    /// This changes whenever it answers this router, or starts again.
    pub(super) fn signs_of_life(&self) -> (u64, u64) {
        (self.card.generation, self.answers)
    }

    fn new(card: Card) -> Self {
        Self {
            version: (card.generation, 0),
            card,
            coordinate: Coordinate::default(),
            round_trips: Vec::new(),
            answers: 0,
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
        member.answers += 1;
        member.round_trips.insert(0, round_trip_ms);
        member.round_trips.truncate(3);
        // The first may have waited behind the traffic of joining.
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
