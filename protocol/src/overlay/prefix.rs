//! A tree from prefix routing, after Pastry.
//!
//! Each step towards the root goes to the nearest router whose id shares more leading digits with
//! the root's. There are ever fewer of those, so early steps are short, and the ways of routers
//! that are near each other soon meet. The prefix grows at each step, so there can be no cycle,
//! however much routers disagree about who is alive or near.

const DIGIT_BITS: u32 = 2;
/// A parent is left only for one that is this much nearer, in share and in milliseconds.
const WORTH_MOVING: (f64, f64) = (0.7, 5.0);

/// A router that might be a parent.
#[derive(Clone, Copy, Debug)]
pub struct Candidate<T> {
    pub router: T,
    pub id: u64,
    pub distance_ms: f64,
    pub is_current: bool,
}

pub fn shared_digits(a: u64, b: u64) -> u32 {
    (a ^ b).leading_zeros() / DIGIT_BITS
}

/// The place of `other` in the routing table of `own`: a row, and a digit.
pub fn slot(own: u64, other: u64) -> (u32, u64) {
    let row = shared_digits(own, other);
    (row, other.checked_shl(row * DIGIT_BITS).unwrap_or(0) >> (u64::BITS - DIGIT_BITS))
}

/// The parent of `own` in the tree of `root`, which should be among the `candidates`.
pub fn parent<T>(own: u64, root: u64, candidates: impl Iterator<Item = Candidate<T>>) -> Option<T> {
    let cost = |candidate: &Candidate<T>| match candidate.is_current {
        // Among routers that are all near, this makes a tree and not a star.
        _ if candidate.id == root && !candidate.is_current => {
            candidate.distance_ms + 2.0 * WORTH_MOVING.1
        }
        true if candidate.id == root => candidate.distance_ms * WORTH_MOVING.0 + WORTH_MOVING.1,
        true => candidate.distance_ms * WORTH_MOVING.0 - WORTH_MOVING.1,
        false => candidate.distance_ms,
    };
    let closer = candidates.filter(|it| shared_digits(it.id, root) > shared_digits(own, root));
    closer.min_by(|a, b| cost(a).total_cmp(&cost(b))).map(|candidate| candidate.router)
}
