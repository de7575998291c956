//! Changes on their way down, and who has confirmed them.
//!
//! A router acknowledges once its children all have, or once its timeout has passed.

use std::collections::BTreeMap;
use std::time::Duration;

use super::holders::Parting;
use super::{Mark, Peer, Receipt, Scope};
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
    /// It does not end sooner than this, unless its deadline is.
    pub(super) not_before: Duration,
    /// The children that should soon link again, by identity, and until when each is waited for.
    pub(super) expected: BTreeMap<u64, Duration>,
    /// What such a child is then sent.
    pub(super) invalidation: Option<(Scope, Option<Mark>)>,
    /// By the deadline, every lease on the old data has run out, so nobody is missing.
    pub(super) outlasts_leases: bool,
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

    pub(super) fn left(&mut self, child: ChildId, parting: Parting) {
        for open in self.open.values_mut() {
            if let Some(peer) = open.awaited.remove(&child) {
                open.receipt.missing.extend((!parting.is_gone).then_some(peer));
                open.not_before = open.not_before.max(parting.quiet_from);
            }
        }
    }

    /// The changes that have waited for `peer` to link again. They now wait for it to confirm.
    pub(super) fn returned(&mut self, child: ChildId, peer: &Peer) -> Vec<(u64, &Open)> {
        let mut changes = Vec::new();
        for (&id, open) in &mut self.open {
            if open.expected.remove(&peer.identity).is_some() {
                open.awaited.insert(child, peer.clone());
                changes.push((id, &*open));
            }
        }
        changes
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
        let is_over = |_: &u64, open: &mut Open| open.deadline <= now || open.is_answered(now);
        let close = |(_, mut open): (u64, Open)| {
            open.receipt.missing.extend(open.awaited.values().cloned());
            open.receipt.settle();
            if open.outlasts_leases {
                open.receipt.missing.clear();
            }
            open
        };
        self.open.extract_if(.., is_over).map(close).collect()
    }
}

impl Open {
    /// Whether waiting any longer would make it no safer.
    fn is_answered(&self, now: Duration) -> bool {
        let Receipt { applied, missing } = &self.receipt;
        self.awaited.is_empty()
            && self.not_before <= now
            && self.expected.values().all(|&until| until <= now)
            && (!self.outlasts_leases || missing.iter().all(|peer| applied.contains(peer)))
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
