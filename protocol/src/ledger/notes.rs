//! Where a service's latest misses and purchases lay, and how much data was there.

use std::collections::VecDeque;
use std::time::Duration;

use cellway_space::{Axes, Region, Variant};

use super::buying::volume;

const MOST_NOTES: usize = 4096;
/// Only this many of one variant's notes are looked at, which bounds the time for a decision.
const MOST_CONSULTED: usize = 512;

#[derive(Debug)]
pub(super) struct Notes {
    ttl: Duration,
    /// The oldest comes first.
    notes: VecDeque<Note>,
}

#[derive(Debug)]
pub(super) struct Note {
    pub(super) time: Duration,
    pub(super) variant: Variant,
    pub(super) region: Region,
    pub(super) bytes: u64,
    pub(super) kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Rent,
    /// Rent that has led to a purchase, and must not justify another.
    SpentRent,
    Cell,
}

impl Notes {
    pub(super) fn new(ttl: Duration) -> Self {
        Self { ttl, notes: VecDeque::new() }
    }

    pub(super) fn add(&mut self, new: Note) {
        while self.notes.pop_front_if(|old| old.time + self.ttl <= new.time).is_some() {}
        if self.notes.len() == MOST_NOTES {
            self.notes.pop_front();
        }
        if new.kind == Kind::Cell {
            let is_paid_off = |old: &&mut Note| {
                old.variant == new.variant
                    && old.kind == Kind::Rent
                    && old.region.overlaps(&new.region)
            };
            self.notes.iter_mut().filter(is_paid_off).for_each(|old| old.kind = Kind::SpentRent);
        }
        self.notes.push_back(new);
    }

    /// The notes whose data could still be held; the newest comes first.
    pub(super) fn about(&self, now: Duration, variant: Variant) -> impl Iterator<Item = &Note> {
        let recent = self.notes.iter().rev().take_while(move |note| now < note.time + self.ttl);
        recent.filter(move |note| note.variant == variant).take(MOST_CONSULTED)
    }
}

/// Their bytes for each unit of volume, if they have any volume.
pub(super) fn density<'a>(notes: impl Iterator<Item = &'a Note>, ranges: Axes) -> Option<f64> {
    let add = |(bytes, all): (f64, f64), note: &Note| {
        (bytes + note.bytes as f64, all + volume(&note.region, ranges))
    };
    let (bytes, volume) = notes.fold((0.0, 0.0), add);
    (volume > 0.0).then(|| bytes / volume)
}
