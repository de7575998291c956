//! Sends a change down the tree and learns who has applied it.
//!
//! Each router applies a change, passes it to its children, and acknowledges once they all
//! have, or once its patience runs out. The acknowledgement names every router that applied the
//! change and every router that may not have.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::ChildId;

const MOST_DEPARTED: usize = 1024;

/// One router's broadcasts in progress. `T` says whom to tell when one ends.
#[derive(Debug)]
pub struct Broadcasts<T> {
    name: String,
    children: BTreeMap<ChildId, Peer>,
    /// Children that lost their link, and until when they may still answer from held data.
    departed: Vec<(Peer, Duration)>,
    open: BTreeMap<u64, Open<T>>,
    next_id: u64,
}

/// A child. Names may repeat; an instance is one process.
#[derive(Clone, Debug, PartialEq)]
pub struct Peer {
    pub name: String,
    pub instance: String,
}

/// Who applied a change.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Receipt {
    pub applied: Vec<String>,
    /// Routers that did not confirm; the same goes for any below them.
    pub missing: Vec<String>,
}

#[derive(Debug, PartialEq)]
pub enum Action<T> {
    /// Send the change to this child, which has `patience` to hear from its own.
    Send {
        child: ChildId,
        id: u64,
        patience: Duration,
    },
    Finish {
        requester: T,
        receipt: Receipt,
    },
    /// Close the link to a child that did not confirm. It drops what it holds when it returns.
    Disconnect(ChildId),
}

#[derive(Debug)]
struct Open<T> {
    requester: T,
    deadline: Duration,
    awaited: BTreeMap<ChildId, String>,
    receipt: Receipt,
}

impl<T> Broadcasts<T> {
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            children: BTreeMap::new(),
            departed: Vec::new(),
            open: BTreeMap::new(),
            next_id: 0,
        }
    }

    pub fn children(&self) -> impl Iterator<Item = &str> {
        self.children.values().map(|peer| peer.name.as_str())
    }

    pub fn joined(&mut self, child: ChildId, peer: Peer) {
        // It has returned, or it takes the place of one of its name that was restarted.
        let returned = self.departed.iter().position(|(gone, _)| *gone == peer);
        let replaced = || self.departed.iter().position(|(gone, _)| gone.name == peer.name);
        if let Some(index) = returned.or_else(replaced) {
            self.departed.remove(index);
        }
        self.children.insert(child, peer);
    }

    /// A child's link has ended. It counts as missing until `stale_at`, when all it holds has expired.
    pub fn left(&mut self, child: ChildId, stale_at: Duration) -> Vec<Action<T>> {
        let Some(peer) = self.children.remove(&child) else { return Vec::new() };
        let relinked = self.children.values().any(|other| *other == peer);
        if !relinked && self.departed.len() < MOST_DEPARTED {
            self.departed.push((peer, stale_at));
        }
        for open in self.open.values_mut() {
            open.receipt.missing.extend(open.awaited.remove(&child));
        }
        self.finish(|open| open.awaited.is_empty())
    }

    /// Begins to spread a change that this router has applied. Call [`Self::tick`] after `patience`.
    pub fn start(&mut self, now: Duration, patience: Duration, requester: T) -> Vec<Action<T>> {
        self.departed.retain(|(_, stale_at)| *stale_at > now);
        let id = self.next_id;
        self.next_id += 1;
        let missing = self.departed.iter().map(|(peer, _)| peer.name.clone()).collect();
        let receipt = Receipt { applied: vec![self.name.clone()], missing };
        let awaited =
            self.children.iter().map(|(&child, peer)| (child, peer.name.clone())).collect();
        self.open.insert(id, Open { requester, deadline: now + patience, awaited, receipt });

        // A child gives up sooner than its parent, so that its own answer arrives in time.
        let patience = patience.mul_f64(0.8);
        let sends = self.children.keys().map(|&child| Action::Send { child, id, patience });
        let mut actions: Vec<_> = sends.collect();
        actions.extend(self.finish(|open| open.awaited.is_empty()));
        actions
    }

    pub fn acknowledged(&mut self, child: ChildId, id: u64, receipt: Receipt) -> Vec<Action<T>> {
        if let Some(open) = self.open.get_mut(&id)
            && open.awaited.remove(&child).is_some()
        {
            open.receipt.applied.extend(receipt.applied);
            open.receipt.missing.extend(receipt.missing);
        }
        self.finish(|open| open.awaited.is_empty())
    }

    pub fn tick(&mut self, now: Duration) -> Vec<Action<T>> {
        self.finish(|open| open.deadline <= now)
    }

    fn finish(&mut self, is_over: impl Fn(&Open<T>) -> bool) -> Vec<Action<T>> {
        let mut actions = Vec::new();
        for (_, open) in self.open.extract_if(.., |_, open| is_over(open)) {
            let Open { requester, awaited, mut receipt, .. } = open;
            actions.extend(awaited.keys().map(|&child| Action::Disconnect(child)));
            receipt.missing.extend(awaited.into_values());
            actions.push(Action::Finish { requester, receipt });
        }
        actions
    }
}
