//! The name of everything about a request except its region.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A digest of a request's operation, other parameters, headers and identity.
///
/// Each variant sees its own data in the space, so nothing held for one answers another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Variant(pub u128);

impl Variant {
    /// How many past answers a router holds for one. This bounds the scan that each lookup makes.
    pub const MOST_ANSWERS: usize = 1024;
}

impl fmt::Display for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl fmt::Debug for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl From<Variant> for String {
    fn from(variant: Variant) -> Self {
        variant.to_string()
    }
}

impl TryFrom<String> for Variant {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        u128::from_str_radix(&text, 16).map(Self)
    }
}
