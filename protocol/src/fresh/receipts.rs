//! Changes on their way down, and who has confirmed them.
//!
//! A router acknowledges once its children all have, or once its timeout has passed.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Peer, Receipt};
use crate::ChildId;

#[derive(Debug, Default)]
pub(super) struct Receipts {
    open: BTreeMap<u64, Open>,
    next_id: u64,
}

#[derive(Debug)]
pub(super) struct Open {
    pub(super) requester: Requester,
    pub(super) deadline: Duration,
    pub(super) awaited: BTreeMap<ChildId, Peer>,
    pub(super) receipt: Receipt,
}

/// Who hears of a change's end, and under which number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Requester {
    Caller(u64),
    Parent(u64),
    Nobody,
}

impl Receipts {
    pub(super) fn open(&mut self, open: Open) -> u64 {
        self.next_id += 1;
        self.open.insert(self.next_id, open);
        self.next_id
    }

    pub(super) fn acknowledged(&mut self, child: ChildId, id: u64, receipt: Receipt) {
        if let Some(open) = self.open.get_mut(&id)
            && open.awaited.remove(&child).is_some()
        {
            open.receipt.applied.extend(receipt.applied);
            open.receipt.missing.extend(receipt.missing);
        }
    }

    pub(super) fn left(&mut self, child: ChildId) {
        for open in self.open.values_mut() {
            open.receipt.missing.extend(open.awaited.remove(&child));
        }
    }

    /// The next parent numbers its changes in its own way.
    pub(super) fn orphan(&mut self) {
        for open in self.open.values_mut() {
            if matches!(open.requester, Requester::Parent(_)) {
                open.requester = Requester::Nobody;
            }
        }
    }

    /// Takes out the changes that have ended. Whoever is still awaited is in the receipt as
    /// missing.
    pub(super) fn finish(&mut self, now: Duration) -> Vec<Open> {
        let is_over = |_: &u64, open: &mut Open| open.awaited.is_empty() || open.deadline <= now;
        let close = |(_, mut open): (u64, Open)| {
            open.receipt.missing.extend(open.awaited.values().cloned());
            open.receipt.settle();
            open
        };
        self.open.extract_if(.., is_over).map(close).collect()
    }
}

impl Receipt {
    /// Adds what another root heard from its own tree.
    pub fn merge(&mut self, other: Self) {
        self.applied.extend(other.applied);
        self.missing.extend(other.missing);
        self.settle();
    }

    /// A router that changed parents is missed by the old one, though it confirmed to the new.
    fn settle(&mut self) {
        let mut seen = std::collections::BTreeSet::new();
        self.applied.retain(|peer| seen.insert(peer.identity));
        self.missing.retain(|peer| seen.insert(peer.identity));
    }
}
