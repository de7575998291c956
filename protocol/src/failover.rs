//! Chooses among several ways up: parents, origins, and the routers of a group.

use std::time::Duration;

use cellway_space::Variant;

/// How often a router tells those that watch it how it is.
pub const BEAT: Duration = Duration::from_millis(250);
/// A router that has been silent this long is avoided, if there is another.
pub const SUSPECT_AFTER: Duration = Duration::from_secs(1);
/// How long a preferred parent must stay well before it is taken back. Each failure doubles it.
const FIRST_PROBATION: Duration = Duration::from_secs(3);
/// A parent that stays well this long has its failures forgiven.
const FORGIVEN_AFTER: Duration = Duration::from_secs(300);
/// How long an origin is avoided after its first failure. Each further one doubles it.
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const MOST_DOUBLINGS: u32 = 5;

/// What was last heard of another router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    Down,
    /// It answers, but has no way to a root or is about to stop.
    Stranded,
    Well,
}

/// Which parent to use. Earlier ones are preferred.
#[derive(Debug)]
pub struct Parents {
    watched: Vec<Watched>,
    current: usize,
}

#[derive(Clone, Copy, Debug)]
struct Watched {
    /// `None` until it is first heard of.
    health: Option<Health>,
    heard: Duration,
    well_since: Duration,
    /// How often it was left because it failed.
    failures: u32,
}

/// A change of parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Switch {
    pub to: usize,
    /// The old one has failed, so reads that wait on it should be sent again.
    pub after_failure: bool,
}

impl Health {
    /// Its name in status.
    pub fn name(self) -> &'static str {
        match self {
            Self::Down => "down",
            Self::Stranded => "stranded",
            Self::Well => "well",
        }
    }
}

impl Parents {
    pub fn new(now: Duration, count: usize) -> Self {
        let unheard = Watched { health: None, heard: now, well_since: now, failures: 0 };
        Self { watched: vec![unheard; count], current: 0 }
    }

    pub fn current(&self) -> usize {
        self.current
    }

    pub fn heard(&mut self, now: Duration, index: usize, health: Health) {
        let was_well = self.health(now, index) == Health::Well;
        let watched = &mut self.watched[index];
        if !was_well {
            watched.well_since = now;
        } else if now >= watched.well_since + FORGIVEN_AFTER {
            watched.failures = 0;
        }
        (watched.health, watched.heard) = (Some(health), now);
    }

    pub fn health(&self, now: Duration, index: usize) -> Health {
        let Watched { health, heard, .. } = self.watched[index];
        health.filter(|_| now < heard + SUSPECT_AFTER).unwrap_or(Health::Down)
    }

    /// Call this after each piece of news, and at least once a [`BEAT`].
    pub fn choose(&mut self, now: Duration) -> Option<Switch> {
        let current = self.watched.get(self.current)?;
        // At the start, the first parent gets its chance to answer.
        if current.health.is_none() && now < current.heard + SUSPECT_AFTER {
            return None;
        }
        let health = |index| self.health(now, index);
        let best = (0..self.watched.len()).rev().max_by_key(|&index| health(index))?;
        let has_served_probation = |&index: &usize| {
            let Watched { well_since, failures, .. } = self.watched[index];
            let probation = FIRST_PROBATION * (1 << failures.saturating_sub(1).min(MOST_DOUBLINGS));
            health(index) == Health::Well && now >= well_since + probation
        };
        let switch = if health(best) > health(self.current) {
            Switch { to: best, after_failure: true }
        } else {
            Switch { to: (0..self.current).find(has_served_probation)?, after_failure: false }
        };
        self.watched[self.current].failures += u32::from(switch.after_failure);
        self.current = switch.to;
        Some(switch)
    }
}

/// Which of a service's origins to call. Earlier ones are preferred.
#[derive(Debug)]
pub struct Origins(Vec<Backoff>);

#[derive(Clone, Copy, Debug, Default)]
struct Backoff {
    failures: u32,
    until: Duration,
    last_failure: Duration,
}

impl Origins {
    pub fn new(count: usize) -> Self {
        Self(vec![Backoff::default(); count])
    }

    /// The best origin that this request has not `tried`. One that is being avoided is tried last.
    pub fn pick(&mut self, now: Duration, tried: &[usize]) -> Option<usize> {
        let untried = self.0.iter_mut().enumerate().filter(|(index, _)| !tried.contains(index));
        let (index, origin) = untried.min_by_key(|(_, origin)| origin.until.max(now))?;
        // One request finds out whether it is back, while the others stay away.
        if origin.failures > 0 {
            origin.avoid(now);
        }
        Some(index)
    }

    /// Calls that fail together count as one failure.
    pub fn report(&mut self, now: Duration, index: usize, began: Duration, answered: bool) {
        let origin = &mut self.0[index];
        if answered {
            *origin = Backoff::default();
        } else if began >= origin.last_failure {
            (origin.failures, origin.last_failure) = (origin.failures.saturating_add(1), now);
            origin.avoid(now);
        }
    }

    /// Whether each origin answered when it was last called.
    pub fn are_up(&self) -> impl Iterator<Item = bool> {
        self.0.iter().map(|origin| origin.failures == 0)
    }
}

impl Backoff {
    fn avoid(&mut self, now: Duration) {
        self.until = now + FIRST_BACKOFF * (1 << (self.failures - 1).min(MOST_DOUBLINGS));
    }
}

/// The member of a group that counts and holds `variant`, among those with these identities.
///
/// Every member works out the same one, and only a lost member's variants move when it goes.
pub fn owner<T>(variant: Variant, members: impl Iterator<Item = (u64, T)>) -> Option<T> {
    let weight = |identity: u64| {
        let mixed = (variant.0 as u64 ^ identity).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
    };
    members.max_by_key(|&(identity, _)| weight(identity)).map(|(_, member)| member)
}
