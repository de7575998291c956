//! What a router did with a request, as `Cache-Status` (RFC 9211) and the counts tell it.

use std::fmt;
use std::time::Duration;

use cellway_cache::Cause;
use cellway_protocol::evidence::{Doubt, Rung};
use http::HeaderName;

use super::Problem;
use crate::reason::Reason;
use crate::service::Outcome;

pub(super) const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// Displayed as the parameters of this router's entry in `Cache-Status`.
pub(super) enum Verdict {
    Hit {
        source: Source,
        fresh_for: Duration,
    },
    /// A measurement within the client's tolerance was found this many links away.
    Measured {
        hops: usize,
    },
    /// It shared another request's fetch.
    Collapsed,
    /// Only the missing part was fetched.
    Partial,
    /// A cell around it was fetched in its place.
    Widened,
    /// It was fetched in several parts at once.
    Split,
    Miss {
        why: Reason,
        stored: bool,
    },
    /// Held data could have answered, but for a doubt. The variant stands on `rung`.
    Doubted {
        doubt: Doubt,
        rung: Rung,
        stored: bool,
    },
    /// The next hop failed, and expired data answered.
    Stale {
        expired_for: Duration,
    },
    /// The HTTP cache dealt with it.
    Plain(Cached),
    Bypass(Reason),
    /// It was a write, and some router that may hold its data did not confirm the invalidation.
    Unconfirmed(Reason),
    /// The router itself refused it or failed.
    Problem(Problem),
}

/// What kind of held data answered.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Replica,
    /// A cell that was fetched around a miss.
    BoughtReplica,
    PastAnswer,
    ReplicaServer,
}

/// What the HTTP cache did.
#[derive(Clone, Copy)]
pub(super) enum Cached {
    Hit {
        ttl: i64,
    },
    Collapsed {
        reason: Cause,
    },
    Fetched {
        reason: Cause,
        status: u16,
        stored: bool,
    },
    /// The fetch failed, and a stale response answered.
    Stale {
        ttl: i64,
    },
}

impl Verdict {
    /// The name of the reason why the request was not answered here.
    pub(super) fn reason(&self) -> Option<&'static str> {
        match self {
            Self::Miss { why, .. } | Self::Bypass(why) | Self::Unconfirmed(why) => Some(why.name()),
            Self::Problem(problem) => Some(problem.name()),
            Self::Plain(Cached::Fetched { reason, .. }) => Some(reason.name()),
            Self::Doubted { doubt, .. } => Some(doubt.name()),
            Self::Partial => Some("partly-held"),
            Self::Widened => Some("widened"),
            Self::Split => Some("split"),
            Self::Measured { hops: 1.. } => Some("measurement"),
            _ => None,
        }
    }

    pub(super) fn outcome(&self) -> Outcome {
        match self {
            Self::Hit { .. } | Self::Measured { hops: 0 } => Outcome::Hit,
            Self::Plain(Cached::Hit { ttl: 0.. }) => Outcome::Hit,
            Self::Collapsed | Self::Plain(Cached::Collapsed { .. }) => Outcome::Merged,
            Self::Partial => Outcome::Partial,
            Self::Widened | Self::Split => Outcome::Miss,
            Self::Miss { .. } | Self::Doubted { .. } | Self::Measured { .. } => Outcome::Miss,
            Self::Plain(Cached::Fetched { .. }) => Outcome::Miss,
            Self::Stale { .. } => Outcome::Stale,
            Self::Plain(Cached::Hit { .. } | Cached::Stale { .. }) => Outcome::Stale,
            Self::Bypass(_) | Self::Unconfirmed(_) => Outcome::Bypass,
            Self::Problem(problem) if problem.retry_after().is_some() => Outcome::Refused,
            Self::Problem(_) => Outcome::Failed,
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hit { source, fresh_for } => {
                write!(f, "hit; ttl={}; detail={}", fresh_for.as_secs(), source.name())
            }
            Self::Measured { hops: 0 } => write!(f, "hit; detail=measurement"),
            Self::Measured { .. } => write!(f, "fwd=miss; detail=measurement"),
            Self::Partial => write!(f, "fwd=partial; detail=partly-held"),
            Self::Widened => write!(f, "fwd=miss; stored; detail=widened"),
            Self::Split => write!(f, "fwd=miss; stored; detail=split"),
            Self::Collapsed => write!(f, "fwd=miss; collapsed; detail=merged"),
            Self::Miss { why, stored } => {
                write!(f, "fwd=miss{}; detail={}", if_stored(*stored), why.name())
            }
            Self::Doubted { doubt, rung, stored } => {
                let stored = if_stored(*stored);
                write!(f, "fwd=miss{stored}; rung={}; detail={}", rung.name(), doubt.name())
            }
            Self::Plain(cached) => cached.fmt(f),
            Self::Bypass(why) => write!(f, "fwd=bypass; detail={}", why.name()),
            Self::Unconfirmed(why) => write!(f, "fwd=bypass; unconfirmed; detail={}", why.name()),
            Self::Stale { expired_for } => {
                write!(f, "fwd=stale; ttl=-{}; detail=stale-if-error", expired_for.as_secs() + 1)
            }
            Self::Problem(problem) => write!(f, "detail={}", problem.name()),
        }
    }
}

impl fmt::Display for Cached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Hit { ttl } => write!(f, "hit; ttl={ttl}; detail=http-cache"),
            Self::Collapsed { reason } => {
                write!(f, "fwd={}; collapsed; detail=merged", reason.name())
            }
            Self::Fetched { reason, status, stored } => {
                let reason = reason.name();
                let stored = if_stored(stored);
                write!(f, "fwd={reason}; fwd-status={status}{stored}; detail=no-operation")
            }
            Self::Stale { ttl } => write!(f, "fwd=stale; ttl={ttl}; detail=stale-if-error"),
        }
    }
}

impl Source {
    fn name(self) -> &'static str {
        match self {
            Self::Replica => "replica",
            Self::BoughtReplica => "bought-replica",
            Self::PastAnswer => "past-answer",
            Self::ReplicaServer => "replica-server",
        }
    }
}

fn if_stored(stored: bool) -> &'static str {
    if stored { "; stored" } else { "" }
}
