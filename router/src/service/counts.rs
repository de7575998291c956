//! What a router did with a service's requests, and how long they took.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::clock::millis;

const BUCKETS_S: [f64; 12] =
    [0.0005, 0.001, 0.005, 0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0, f64::INFINITY];

/// What a router did with a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Hit,
    Merged,
    Stale,
    Partial,
    Miss,
    Bypass,
    Refused,
    Failed,
}

/// One service's counts at this router, since it was last defined.
#[derive(Default)]
pub(crate) struct Counts {
    /// The times of routers' requests, and then those of clients' requests.
    times: [[Times; Outcome::ALL.len()]; 2],
    /// Why requests were not answered here, by the name of the reason. Each takes the first free
    /// place, and needs no lock after that.
    reasons: [[(OnceLock<&'static str>, AtomicU64); 8]; 12],
    unconfirmed_writes: AtomicU64,
}

#[derive(Default)]
pub(crate) struct Times {
    buckets: [AtomicU64; BUCKETS_S.len()],
    micros: AtomicU64,
}

impl Outcome {
    const ALL: [Self; 8] = [
        Self::Hit,
        Self::Merged,
        Self::Stale,
        Self::Partial,
        Self::Miss,
        Self::Bypass,
        Self::Refused,
        Self::Failed,
    ];

    /// Its name in metrics.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Hit => "hit",
            Self::Merged => "merged",
            Self::Stale => "stale",
            Self::Partial => "partial",
            Self::Miss => "miss",
            Self::Bypass => "bypass",
            Self::Refused => "refused",
            Self::Failed => "failed",
        }
    }

    pub(crate) fn is_held(self) -> bool {
        matches!(self, Self::Hit | Self::Merged | Self::Stale)
    }
}

impl Counts {
    pub(crate) fn count(
        &self,
        is_clients: bool,
        outcome: Outcome,
        reason: Option<&'static str>,
        took: Duration,
    ) {
        let place = reason.and_then(|why| {
            self.reasons.as_flattened().iter().find(|(known, _)| *known.get_or_init(|| why) == why)
        });
        place.inspect(|(_, count)| _ = count.fetch_add(1, Relaxed));
        let times = &self.times[usize::from(is_clients)][outcome as usize];
        times.buckets[BUCKETS_S.partition_point(|&bound| bound < took.as_secs_f64())]
            .fetch_add(1, Relaxed);
        times.micros.fetch_add(took.as_micros() as u64, Relaxed);
    }

    pub(crate) fn count_unconfirmed_write(&self) {
        self.unconfirmed_writes.fetch_add(1, Relaxed);
    }

    pub(crate) fn unconfirmed_writes(&self) -> u64 {
        self.unconfirmed_writes.load(Relaxed)
    }

    pub(crate) fn reasons(&self) -> BTreeMap<String, u64> {
        let known = self.reasons.as_flattened().iter();
        known
            .filter_map(|(why, count)| Some(((*why.get()?).to_owned(), count.load(Relaxed))))
            .collect()
    }

    /// The times of each outcome, and whether they are of clients' requests or of routers'.
    pub(crate) fn times(&self) -> impl Iterator<Item = (bool, Outcome, &Times)> + Clone {
        [true, false].into_iter().flat_map(move |is_clients| {
            Outcome::ALL.map(|outcome| {
                (is_clients, outcome, &self.times[usize::from(is_clients)][outcome as usize])
            })
        })
    }

    /// The time of all requests that were not refused.
    pub(crate) fn total_ms(&self) -> f64 {
        let served = self.times().filter(|(_, outcome, _)| *outcome != Outcome::Refused);
        millis(served.map(|(.., times)| times.total()).sum())
    }

    pub(crate) fn total(&self, is_counted: impl Fn(Outcome) -> bool) -> u64 {
        self.times()
            .filter(|(_, outcome, _)| is_counted(*outcome))
            .map(|(.., times)| times.count())
            .sum()
    }
}

impl Times {
    /// Each bound in seconds, and how many fell between it and the one before.
    pub(crate) fn buckets(&self) -> impl Iterator<Item = (f64, u64)> {
        BUCKETS_S.into_iter().zip(self.buckets.iter().map(|count| count.load(Relaxed)))
    }

    pub(crate) fn count(&self) -> u64 {
        self.buckets().map(|(_, count)| count).sum()
    }

    pub(crate) fn total(&self) -> Duration {
        Duration::from_micros(self.micros.load(Relaxed))
    }
}
