//! Spreads changes, and catches up on the invalidations that were missed.

use std::time::Duration;

use super::holders::Absences;
use super::receipts::{Open, Requester};
use super::{
    Action, Change, Down, Freshness, MOST_PATIENCE, Mark, PATIENCE, Receipt, STRICT_LEASE, Scope,
    Standing, Up,
};
use crate::ChildId;

/// A child whose subtree has more requests to catch up than this is disconnected, and tries again.
const MAX_RESUMING: usize = 16_384;

/// Clocks that run at different rates end a lease at most this far apart.
const DRIFT: Duration = Duration::from_millis(50);
/// A child gets this share of its parent's time, so that its own answer arrives in time.
const SHARE_FOR_A_CHILD: f64 = 0.8;

/// On whose behalf this router has asked to catch up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Resumer {
    Own,
    /// With the child's own number for the request.
    Child(ChildId, u64),
}

impl<N: Clone, S: Clone, P: Clone> Freshness<N, S, P> {
    pub(super) fn announce(&mut self, now: Duration, id: u64, change: Change<N>) {
        let mut mark = None;
        if let (Change::Invalidate(scope), Some(journal)) = (&change, &mut self.journal) {
            let recorded = journal.record(scope.clone());
            self.actions.push(Action::Record(recorded, scope.clone()));
            mark = Some(recorded);
        }
        self.spread(now, Requester::Caller(id), self.patience, change, mark);
    }

    /// Applies a change before it passes it on, so that a child cannot get old data back from here.
    pub(super) fn spread(
        &mut self,
        now: Duration,
        requester: Requester,
        timeout: Duration,
        change: Change<N>,
        mark: Option<Mark>,
    ) {
        mark.into_iter().for_each(|mark| self.see(mark));
        let linked = self.holders.linked().count();
        let awaited = match &change {
            Change::Notice(_) => {
                self.holders.linked().map(|(id, peer)| (id, peer.clone())).collect()
            }
            Change::Invalidate(scope) => {
                self.actions.push(Action::Invalidate(scope.clone()));
                self.outgoing.purge(scope);
                self.topics.purge(scope);
                self.fetches.overtake(scope);
                let concerned = self.holders.concerned(now, scope, &self.services);
                self.counts.invalidations += concerned.len() as u64;
                self.counts.spared += (linked - concerned.len()) as u64;
                concerned
            }
        };
        let children: Vec<_> = awaited.keys().copied().collect();
        let invalidation = if let Change::Invalidate(scope) = &change {
            Some((scope.clone(), mark))
        } else {
            None
        };
        let scope = invalidation.as_ref().map_or(&Scope::EVERYTHING, |(scope, _)| scope);
        let mut absences = self.holders.absences(now, scope, &self.services);
        if invalidation.is_none() {
            absences = Absences { missing: absences.missing, ..Absences::default() };
        }
        let outlasts_leases = self.journal.is_some() && self.holders.is_strict(scope);
        let timeout =
            if outlasts_leases { STRICT_LEASE + DRIFT } else { timeout.min(MOST_PATIENCE) };
        let id = self.receipts.open(Open {
            requester,
            deadline: now + timeout,
            awaited,
            receipt: Receipt { applied: vec![self.own.clone()], missing: absences.missing },
            not_before: absences.quiet_from,
            expected: absences.expected,
            invalidation,
            outlasts_leases,
        });
        let timeout = timeout.mul_f64(SHARE_FOR_A_CHILD);
        for child in children {
            let message = Down::Change {
                id,
                patience: timeout,
                change: change.clone(),
                mark,
                complete: self.complete,
            };
            self.actions.push(Action::ToChild(child, message));
        }
    }

    /// Sends a child from before a restart the invalidations that have waited for its return.
    pub(super) fn send_awaited_changes(&mut self, now: Duration, child: ChildId) {
        let Some(peer) = self.child(child).cloned() else { return };
        for (id, open) in self.receipts.returned(child, &peer) {
            let Some((scope, mark)) = open.invalidation.clone() else { continue };
            let patience = open.deadline.saturating_sub(now).mul_f64(SHARE_FOR_A_CHILD);
            let change = Change::Invalidate(scope);
            let message = Down::Change { id, patience, change, mark, complete: self.complete };
            self.actions.push(Action::ToChild(child, message));
        }
    }

    pub(super) fn finish_changes(&mut self, now: Duration) {
        for Open { requester, awaited, receipt, .. } in self.receipts.finish(now) {
            for child in awaited.into_keys() {
                self.actions.push(Action::Disconnect(child));
                self.child_left(now, child);
            }
            match requester {
                Requester::Caller(id) => self.actions.push(Action::Finished(id, receipt)),
                Requester::Parent(id) => self.tell_parent(Up::Ack { id, receipt }),
                Requester::Nobody => {}
            }
        }
    }

    /// `parents` is the new parent's mark. A router that holds nothing starts from there.
    pub(super) fn linked(&mut self, parents: Option<Mark>) {
        self.resuming.retain(|_, (by, _)| *by != Resumer::Own);
        let relayed = std::mem::take(&mut self.resuming);
        if let Some(own) = self.complete {
            self.standing = Standing::CatchingUp;
            self.resume(Resumer::Own, own);
        } else {
            self.standing = Standing::InStep;
            self.complete = parents;
            self.seen = parents;
            self.tell_mark();
        }
        // Answers come in order, so this router has caught up before any child does.
        relayed.into_values().for_each(|(by, mark)| self.resume(by, mark));
    }

    pub(super) fn resume(&mut self, by: Resumer, mark: Mark) {
        match (by, &self.journal) {
            (Resumer::Child(child, id), Some(journal)) => {
                let answer =
                    Down::CaughtUp { id, mark: journal.mark(), missed: journal.since(mark) };
                self.actions.push(Action::ToChild(child, answer));
            }
            (Resumer::Child(child, _), None) if self.resuming.len() >= MAX_RESUMING => {
                self.actions.push(Action::Disconnect(child));
            }
            _ => {
                self.next_resume += 1;
                self.resuming.insert(self.next_resume, (by, mark));
                self.tell_parent(Up::Resume { id: self.next_resume, mark });
            }
        }
    }

    pub(super) fn caught_up(
        &mut self,
        now: Duration,
        id: u64,
        mark: Mark,
        missed: Option<Vec<Scope>>,
    ) {
        match self.resuming.remove(&id) {
            Some((Resumer::Own, _)) => self.catch_up(now, mark, missed),
            Some((Resumer::Child(child, id), _)) => {
                self.advance(now, mark);
                self.actions.push(Action::ToChild(child, Down::CaughtUp { id, mark, missed }));
            }
            None => {}
        }
    }

    /// Applies what was missed, or drops everything if that is not known.
    pub(super) fn catch_up(&mut self, now: Duration, mark: Mark, missed: Option<Vec<Scope>>) {
        // Its children are sent what concerns them, and a long list would overflow their links.
        let is_long = |missed: &Vec<Scope>| missed.len() > 1024 && self.children().next().is_some();
        for scope in missed.filter(|missed| !is_long(missed)).unwrap_or(vec![Scope::EVERYTHING]) {
            self.spread(now, Requester::Nobody, PATIENCE, Change::Invalidate(scope), None);
        }
        self.standing = Standing::InStep;
        self.complete = Some(mark);
        self.seen = Some(mark);
        self.tell_mark();
    }

    /// The parent has sent all that concerns this router, up to `mark`.
    pub(super) fn advance(&mut self, now: Duration, mark: Mark) {
        match self.complete {
            _ if self.standing != Standing::InStep => {}
            Some(own) if own.history != mark.history => self.catch_up(now, mark, None),
            Some(own) if own.includes(mark) => {}
            Some(_) => self.see_all(mark),
            None => {
                self.see_all(mark);
                self.tell_mark();
            }
        }
    }

    /// Notes one invalidation. It says nothing of earlier ones, which the parent may have missed.
    fn see(&mut self, mark: Mark) {
        if self.journal.is_some() {
            self.see_all(mark);
        } else if self.seen.is_some_and(|seen| !seen.includes(mark)) {
            self.seen = Some(mark);
        }
    }

    fn see_all(&mut self, mark: Mark) {
        self.complete = Some(mark);
        self.seen = self.seen.filter(|seen| seen.includes(mark)).or(Some(mark));
    }

    pub(super) fn tell_mark(&mut self) {
        if let Some(mark) = self.complete.filter(|_| self.told != self.complete) {
            let children = self.holders.linked();
            self.actions
                .extend(children.map(|(child, _)| Action::ToChild(child, Down::Mark(mark))));
            self.told = self.complete;
        }
    }
}
