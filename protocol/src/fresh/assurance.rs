//! Whether a router may answer from what it holds.
//!
//! A router that is between two parents on purpose could miss an invalidation, so it and all below
//! it *suspend* their answers until it has caught up. A strict service's copies also need a lease
//! that starts at the root, and runs out by itself wherever it cannot be renewed.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Standing;

/// How long a strict service's copies may answer after the root's latest word.
pub const STRICT_LEASE: Duration = Duration::from_secs(3);
const RENEWAL: Duration = Duration::from_millis(400);

/// Which held data must not answer for now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Suspension {
    #[default]
    None,
    /// That of services with writes. A router above has stopped, and may be away for long.
    Writable,
    /// A router has told its old parent to forget it.
    All,
}

/// What a router may do, as it tells its children. It travels behind any earlier invalidation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Permit {
    pub suspension: Suspension,
    /// When the lease on strict services ends. On a link, it is by the receiver's clock.
    pub until: Duration,
}

/// One router's permit, and what its children have been told of it.
#[derive(Debug)]
pub struct Assurance {
    is_root: bool,
    /// What the parent has said.
    inherited: Permit,
    /// This lasts until the router is in step with a parent again.
    until_in_step: Suspension,
    is_stopping: bool,
    told: Permit,
}

impl Permit {
    /// Whether a service's held data may answer. Most services need neither function to be called.
    pub fn allows(
        &self,
        is_strict: bool,
        has_writes: impl FnOnce() -> bool,
        now: impl FnOnce() -> Duration,
    ) -> bool {
        let is_suspended = match self.suspension {
            Suspension::None => false,
            Suspension::Writable => is_strict || has_writes(),
            Suspension::All => true,
        };
        !is_suspended && (!is_strict || now() < self.until)
    }
}

impl Assurance {
    pub fn new(is_root: bool) -> Self {
        let (inherited, told) = Default::default();
        Self { is_root, inherited, until_in_step: Suspension::None, is_stopping: false, told }
    }

    /// Takes the parent's word. A lease is good only for a router that has missed nothing.
    pub fn hear(&mut self, permit: Permit, standing: Standing) {
        self.inherited.suspension = permit.suspension;
        if standing == Standing::InStep {
            self.inherited.until = self.inherited.until.max(permit.until);
        }
    }

    /// The link to the parent has ended. `is_planned` says that this router ended it by choice.
    pub fn unlink(&mut self, is_planned: bool) {
        let own = if is_planned { Suspension::All } else { Suspension::None };
        let inherited = std::mem::take(&mut self.inherited.suspension);
        self.until_in_step = self.until_in_step.max(inherited).max(own);
    }

    /// No write passes a root that has stopped, so its tree may go on answering.
    pub fn stop(&mut self) {
        self.is_stopping = !self.is_root;
    }

    /// This router's own permit. Call this after each event.
    pub fn review(&mut self, standing: Standing) -> Permit {
        if standing == Standing::InStep {
            self.until_in_step = Suspension::None;
        }
        let stopping = if self.is_stopping { Suspension::Writable } else { Suspension::None };
        Permit {
            suspension: self.inherited.suspension.max(self.until_in_step).max(stopping),
            until: if self.is_root { Duration::MAX } else { self.inherited.until },
        }
    }

    /// What to tell the children, if it is news. Leases are renewed only if `has_strict` services.
    pub fn news(&mut self, now: Duration, standing: Standing, has_strict: bool) -> Option<Permit> {
        let own = self.review(standing);
        let permit = Permit { until: own.until.min(now + STRICT_LEASE), ..own };
        let least_gain = if self.is_root { RENEWAL } else { Duration::from_nanos(1) };
        let is_news = permit.suspension != self.told.suspension
            || has_strict && permit.until >= self.told.until + least_gain;
        is_news.then(|| {
            self.told = permit;
            permit
        })
    }

    /// What a new child is told, right after its welcome.
    pub fn told(&self) -> Permit {
        self.told
    }
}
