//! One coordinate, totally ordered.

use std::cmp::Ordering;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// A position on one dimension.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Value {
    /// Finite.
    Number(f64),
    /// Nanoseconds since 1970-01-01T00:00:00Z.
    Time(i64),
    /// Ordered by code point.
    Text(Arc<str>),
}

impl Value {
    /// The value `by` further on, in nanoseconds for a time. A text stays as it is.
    pub fn moved(&self, by: f64) -> Self {
        match self {
            Self::Number(number) => Self::Number(number + by),
            Self::Time(nanos) => Self::Time(nanos.saturating_add(by as i64)),
            Self::Text(_) => self.clone(),
        }
    }

    /// A number that is never less for a greater value.
    pub(crate) fn position(&self) -> f64 {
        match self {
            Self::Number(number) => *number,
            Self::Time(time) => *time as f64,
            Self::Text(text) => crate::text::position(text, 0),
        }
    }

    fn rank(&self) -> u8 {
        match self {
            Self::Number(_) => 0,
            Self::Time(_) => 1,
            Self::Text(_) => 2,
        }
    }
}

impl Ord for Value {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            // `partial_cmp` first, so that -0 equals 0 as it does for origins.
            (Self::Number(a), Self::Number(b)) => {
                a.partial_cmp(b).unwrap_or_else(|| a.total_cmp(b))
            }
            (Self::Time(a), Self::Time(b)) => a.cmp(b),
            // UTF-8 bytes sort in code-point order.
            (Self::Text(a), Self::Text(b)) => a.cmp(b),
            _ => self.rank().cmp(&other.rank()),
        }
    }
}

impl PartialOrd for Value {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Value {}

impl std::hash::Hash for Value {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        match self {
            Self::Number(number) => (number + 0.0).to_bits().hash(state),
            Self::Time(nanos) => nanos.hash(state),
            Self::Text(text) => text.hash(state),
        }
    }
}
