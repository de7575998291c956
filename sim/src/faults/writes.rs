//! Writes pass the root, which may crash between the origin's commit and its own invalidation.

use std::time::Duration;

use cellway_protocol::failover::BEAT;
use cellway_protocol::fresh::{self, Change, Kind, Reach, Scope};
use rand::Rng;

use super::{CELLS, Event, Flaw, World, region};

/// The share of changes that are made at the origin itself, with no invalidation.
const SILENT: f64 = 0.3;
/// The share of writes during which the root crashes.
const FATAL: f64 = 0.02;

impl World {
    pub(super) fn write(&mut self) {
        let cell = self.random.random_range(0..CELLS);
        self.versions[cell] += 1;
        let is_silent = self.random.random_bool(SILENT) || self.is_frozen(0);
        let Some(root_started) =
            self.router(0).filter(|_| !is_silent).map(|(root, _)| root.started)
        else {
            return;
        };
        let write = self.writes.len();
        self.writes.push((cell, self.versions[cell]));
        self.intents.insert(write);
        self.again(1..300, Event::Written { root_started, write });
        if self.random.random_bool(FATAL) {
            self.tally.faults += 1;
            self.crash(0);
        }
    }

    pub(super) fn written(&mut self, root_started: Duration, write: usize) {
        if self.router(0).is_some_and(|(root, _)| root.started == root_started) {
            self.invalidate(write, self.writes[write].0);
        }
    }

    /// A root that has forgotten them invalidates a cell that does not exist, so that the check
    /// still learns when its tree has settled.
    pub(super) fn resume_writes(&mut self) {
        for write in self.intents.clone() {
            let cell =
                if self.has_flaw(Flaw::ForgetsWrites) { CELLS } else { self.writes[write].0 };
            self.invalidate(write, cell);
        }
    }

    fn invalidate(&mut self, write: usize, cell: usize) {
        self.intents.remove(&write);
        let scope = Scope {
            service: Some(self.service.clone()),
            region: Some(region(cell)),
            reach: Reach::Whole,
        };
        self.tell(0, fresh::Event::Announce(write as u64, Change::Invalidate(scope.clone())));
        self.tell(0, fresh::Event::Hasten(Kind::Append, scope));
    }

    pub(super) fn confirmed(&mut self, (cell, version): (usize, u64), receipt: &fresh::Receipt) {
        self.tally.invalidations += 1;
        if receipt.missing.is_empty() {
            self.tally.fully_confirmed += 1;
            self.floors[cell] = self.floors[cell].max(version);
        }
        // One that has restarted since it answered is a new router, and has confirmed nothing. A
        // frozen root may have read the answer long after it was sent.
        let is_prompt = self.events.now() > self.sites[0].frozen_until + fresh::PATIENCE;
        for peer in receipt.applied.iter().filter(|_| is_prompt) {
            if let Some((router, now)) = self.router(peer.identity as usize)
                && now > fresh::PATIENCE + BEAT
            {
                router.floors[cell] = router.floors[cell].max(version);
            }
        }
    }
}
