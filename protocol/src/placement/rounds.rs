//! Keeps a tree's decisions in step, so that no parent acts on a stale report.
//!
//! Each epoch the root polls its children, and they theirs. A router decides once all of its
//! children have reported for that round, and then reports itself. That is one message each way
//! on every link, whatever the number of services and cells.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Action, Key, Need, Poll, Report, Settings};
use crate::ChildId;

/// How long the top of a tree waits for reports. A child that stays silent counts as satisfied.
const ROUND_TIMEOUT: Duration = Duration::from_secs(4);
/// After this many epochs with no poll, a router runs rounds for its own subtree.
const QUIET_EPOCHS: u32 = 3;

#[derive(Debug)]
pub(super) struct Rounds {
    settings: Settings,
    /// Each child's needs.
    children: BTreeMap<ChildId, Vec<Need>>,
    round: u64,
    open: Option<Open>,
    /// The parent's round that awaits this router's report.
    owed: Option<u64>,
    epochs_unpolled: u32,
    /// For the next poll.
    pub(super) declined: Vec<Key>,
}

#[derive(Debug)]
struct Open {
    awaited: BTreeSet<ChildId>,
    deadline: Duration,
}

impl Rounds {
    pub(super) fn new(settings: Settings) -> Self {
        Self {
            settings,
            children: BTreeMap::new(),
            round: 0,
            open: None,
            owed: None,
            epochs_unpolled: 0,
            declined: Vec::new(),
        }
    }

    pub(super) fn epoch(&mut self, now: Duration) -> Vec<Action> {
        if !self.settings.in_step {
            self.open = Some(Open { awaited: BTreeSet::new(), deadline: now });
            self.owed = (!self.settings.root).then_some(0);
            return Vec::new();
        }
        self.epochs_unpolled = self.epochs_unpolled.saturating_add(1);
        let leads = self.settings.root || self.epochs_unpolled >= QUIET_EPOCHS;
        if leads { self.begin(now, ROUND_TIMEOUT) } else { Vec::new() }
    }

    pub(super) fn polled(&mut self, now: Duration, poll: &Poll) -> Vec<Action> {
        self.epochs_unpolled = 0;
        self.owed = Some(poll.round);
        self.begin(now, poll.patience.min(ROUND_TIMEOUT))
    }

    pub(super) fn reported(&mut self, child: ChildId, report: Report) {
        let is_current =
            |open: &mut Open| report.round == self.round && open.awaited.remove(&child);
        if !self.settings.in_step || self.open.as_mut().is_some_and(is_current) {
            self.children.entry(child).and_modify(|needs| *needs = report.needs);
        }
    }

    pub(super) fn joined(&mut self, child: ChildId) {
        self.children.insert(child, Vec::new());
    }

    pub(super) fn left(&mut self, child: ChildId) {
        self.children.remove(&child);
        if let Some(open) = &mut self.open {
            open.awaited.remove(&child);
        }
    }

    /// Closes the open round if it is time to decide, and says whether it did.
    pub(super) fn close(&mut self, now: Duration) -> bool {
        self.open.take_if(|open| open.awaited.is_empty() || open.deadline <= now).is_some()
    }

    pub(super) fn needs(&self) -> impl Iterator<Item = &Need> {
        self.children.values().flatten()
    }

    pub(super) fn report(&mut self, needs: Vec<Need>) -> Option<Action> {
        self.owed.take().map(|round| Action::Report(Report { round, needs }))
    }

    /// A round that is still open serves for the new one too, so a tree slower than its epoch
    /// just has fewer rounds.
    fn begin(&mut self, now: Duration, timeout: Duration) -> Vec<Action> {
        let deadline = now + timeout;
        if let Some(open) = &mut self.open {
            let is_sooner = deadline < open.deadline;
            open.deadline = open.deadline.min(deadline);
            return is_sooner.then_some(Action::WakeAt(deadline)).into_iter().collect();
        }
        self.round += 1;
        let declined = std::mem::take(&mut self.declined);
        self.children.values_mut().for_each(Vec::clear);
        self.open = Some(Open { awaited: self.children.keys().copied().collect(), deadline });
        if self.children.is_empty() {
            return Vec::new();
        }
        // A child gives up sooner than its parent, so that its own report arrives in time.
        let poll = Poll { round: self.round, patience: timeout.mul_f64(0.8), declined };
        vec![Action::Poll(poll), Action::WakeAt(deadline)]
    }
}
