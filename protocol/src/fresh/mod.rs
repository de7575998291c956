//! Keeps one router's data, and its subtree's, fresh.
//!
//! Updates follow Roussopoulos and Baker's controlled update propagation: they go down the links
//! that have asked for them, as far as capacity allows, and losing one costs only a miss.
//! Invalidations must not be lost. They go down every link that was given the data and are
//! confirmed; the root numbers them, so that a router which was away can catch up.
//!
//! A link delivers its messages in order, or breaks.

mod assurance;
mod changes;
mod fetch_queue;
mod holders;
mod journal;
mod leases;
mod outgoing;
mod receipts;
mod topics;
mod types;
mod updates;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_space::Region;

pub use self::assurance::{Assurance, Permit, STRICT_LEASE, Suspension};
use self::changes::Resumer;
use self::fetch_queue::FetchQueue;
use self::holders::{Holders, Leased};
pub use self::journal::Journal;
pub use self::leases::{Leases, SharedLeases};
use self::outgoing::Outgoing;
use self::receipts::{Receipts, Requester};
use self::topics::Topics;
pub use self::types::*;
use crate::ChildId;
use crate::placement::Key;

/// How long the root waits for the tree to confirm a change, unless it is told otherwise.
pub const PATIENCE: Duration = Duration::from_secs(5);
pub const MOST_PATIENCE: Duration = Duration::from_secs(25);
/// Often enough that two clocks drift apart by well under a millisecond.
const CLOCK_INTERVAL: Duration = Duration::from_secs(5);

/// One router's part in keeping data fresh. [`types`](Event) says what `N`, `S` and `P` are.
#[derive(Debug)]
pub struct Freshness<N, S, P> {
    own: Peer,
    services: holders::Services,
    /// Only a root has one.
    journal: Option<Journal>,
    /// Held data reflects every invalidation up to here. With `None`, nothing may be held.
    complete: Option<Mark>,
    /// The latest invalidation that this router has confirmed, or `complete` if that is later.
    seen: Option<Mark>,
    /// The mark that children were last told.
    told: Option<Mark>,
    standing: Standing,
    patience: Duration,
    clock_sent: Duration,
    /// Requests to catch up that await the root's answer.
    resuming: BTreeMap<u64, (Resumer, Mark)>,
    next_resume: u64,
    holders: Holders,
    receipts: Receipts,
    topics: Topics<S, P>,
    fetches: FetchQueue,
    outgoing: Outgoing<P>,
    counts: Counts,
    actions: Vec<Action<N, S, P>>,
}

/// How a router stands with its parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Unlinked,
    CatchingUp,
    /// A root always is.
    InStep,
}

/// Totals since the start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    /// Updates sent down a link.
    pub pushed: u64,
    /// Updates that expired, were outdated or found no room before their turn.
    pub dropped: u64,
    /// Invalidations sent down a link, and those that a link had no need of.
    pub invalidations: u64,
    pub spared: u64,
    /// Cells whose updates were stopped for lack of queries.
    pub cut_off: u64,
}

/// What a router starts from.
#[derive(Debug)]
pub struct Start {
    pub own: Peer,
    /// Updates a second, over all links.
    pub capacity: f64,
    /// Given to a root.
    pub journal: Option<Journal>,
    /// The mark up to which the data that it has kept from before is known to be good.
    pub mark: Option<Mark>,
    /// Its children from before, which may still hold data.
    pub roster: Roster,
}

impl<N: Clone, S: Clone, P: Clone> Freshness<N, S, P> {
    /// A root checks kept data against its own journal, with the actions of the first event.
    pub fn new(now: Duration, Start { own, capacity, journal, mark, roster }: Start) -> Self {
        let mut holders = Holders::default();
        roster.children.into_iter().for_each(|peer| holders.expect(now, peer));
        let lasting = |(name, lifetime)| (name, Terms::new(lifetime, Duration::ZERO));
        let mut fresh = Self {
            own,
            services: roster.lifetimes.into_iter().map(lasting).collect(),
            standing: Standing::Unlinked,
            journal,
            complete: mark,
            seen: mark,
            told: None,
            patience: PATIENCE,
            clock_sent: now,
            resuming: BTreeMap::new(),
            next_resume: 0,
            holders,
            receipts: Receipts::default(),
            topics: Topics(BTreeMap::new()),
            fetches: FetchQueue::default(),
            outgoing: Outgoing::new(capacity),
            counts: Counts::default(),
            actions: Vec::new(),
        };
        if let Some(journal) = &fresh.journal {
            let missed = mark.map_or(Some(Vec::new()), |mark| journal.since(mark));
            fresh.catch_up(now, journal.mark(), missed);
        }
        fresh
    }

    pub fn define(&mut self, now: Duration, services: BTreeMap<Arc<str>, Terms>) {
        for (name, old) in &self.services {
            if services.get(name).is_none_or(|new| new.lifetime < old.lifetime) {
                self.holders.linger(name, now + old.lifetime);
            }
        }
        self.topics.0.retain(|key, _| services.contains_key(&key.service));
        self.services = services;
    }

    /// Changes or removes one service, and leaves the others as they are.
    pub fn define_one(&mut self, now: Duration, name: &Arc<str>, terms: Option<Terms>) {
        let old = match terms {
            Some(terms) => self.services.insert(name.clone(), terms),
            None => self.services.remove(name),
        };
        if let Some(old) = old.filter(|old| terms.is_none_or(|new| new.lifetime < old.lifetime)) {
            self.holders.linger(name, now + old.lifetime);
        }
        if terms.is_none() {
            self.topics.0.retain(|key, _| key.service != *name);
        }
    }

    pub fn set_capacity(&mut self, capacity: f64) {
        self.outgoing.set_capacity(capacity);
    }

    /// Sets how long a root waits for its tree to confirm a change.
    pub fn set_patience(&mut self, patience: Duration) {
        self.patience = patience.min(MOST_PATIENCE);
    }

    /// Says whether a service's copies answer only under a lease. See [`Assurance`].
    pub fn set_strict(&mut self, service: &Arc<str>, is_strict: bool) {
        self.holders.set_strict(service, is_strict);
    }

    pub fn has_strict_services(&self) -> bool {
        self.holders.has_strict()
    }

    /// Notes that a child is about to close its link on purpose, and has suspended its answers.
    /// If it `is_gone`, no router below it is unaccounted for.
    pub fn child_is_leaving(&mut self, child: ChildId, is_gone: bool) {
        self.holders.note_leaving(child, is_gone);
    }

    /// Stops naming the departed children with this name.
    pub fn forget(&mut self, name: &str) {
        self.holders.forget(name);
    }

    /// The children that have lost their link, and may still answer from what they hold.
    pub fn absent(&self) -> impl Iterator<Item = &Peer> {
        self.holders.departed()
    }

    /// Whether any child, linked or absent, may hold data.
    pub fn has_routers_below(&self) -> bool {
        self.children().chain(self.absent()).next().is_some()
    }

    /// The links, open or closed, whose leases still count.
    pub fn leaseholders(&self) -> impl Iterator<Item = ChildId> {
        self.holders.leaseholders()
    }

    /// Has a router that holds nothing start from its next parent's mark, if it can. It then has
    /// nothing to catch up on, and so is not taken to hold any data. Says whether it does.
    pub fn start_afresh(&mut self, parents: Option<Mark>) -> bool {
        let can = !self.has_routers_below()
            && parents.zip(self.seen).is_some_and(|(it, seen)| it.includes(seen));
        self.complete.take_if(|_| can).is_some()
    }

    /// `time` by a child's clock, or a little earlier.
    pub fn in_child_time(&self, child: ChildId, time: Duration) -> Option<Duration> {
        self.holders.in_child_time(child, time)
    }

    pub fn handle(&mut self, now: Duration, event: Event<N, S, P>) -> Vec<Action<N, S, P>> {
        match event {
            Event::Tick => self.tick(now),
            Event::ChildJoined(child, peer) => {
                if let Some(older) = self.holders.joined(now, child, peer) {
                    self.actions.push(Action::Disconnect(older));
                    self.child_left(now, older);
                }
                self.tell_parent(Up::HasChildren);
            }
            Event::ChildLeft(child) => self.child_left(now, child),
            Event::FromChild(child, _) if !self.holders.has(child) => {}
            Event::FromChild(child, message) => self.hear_child(now, child, message),
            Event::Linked(mark) => {
                self.send_clock(now);
                self.linked(mark);
                self.resubscribe(now);
                if self.has_routers_below() {
                    self.tell_parent(Up::HasChildren);
                }
            }
            Event::Unlinked => {
                self.standing = Standing::Unlinked;
                self.receipts.orphan();
            }
            Event::FromParent(message) => self.hear_parent(now, message),
            Event::Announce(id, change) => self.announce(now, id, change),
            Event::Hasten(kind, scope) => self.hasten(kind, &scope),
            Event::Fetched(id, outcome) => self.fetched(now, id, outcome),
            Event::Holds(interest, payload) => self.holds(now, interest, payload),
            Event::Dropped(key) => self.unsubscribe(None, &key),
        }
        self.finish_changes(now);
        self.start_fetches();
        self.push(now);
        std::mem::take(&mut self.actions)
    }

    /// Call this before answering a child's read, or passing it up. `seen` is the child's.
    pub fn lease(
        &mut self,
        now: Duration,
        (identity, seen): (u64, Mark),
        service: &Arc<str>,
        region: &Region,
    ) -> Lease {
        let holder = self.holders.link_of(identity).zip(self.services.get(service));
        let lease = Lease::of(self.complete, seen, holder.is_some());
        if let Some((child, terms)) = holder.filter(|_| lease == Lease::Granted) {
            self.holders.lease(now, child, Leased { service, region, lifetime: terms.lifetime });
        }
        lease
    }

    /// Has invalidations also heed leases that are noted elsewhere than by [`Self::lease`].
    pub fn share_leases(&mut self, leases: Arc<dyn SharedLeases>) {
        self.holders.share_leases(leases);
    }

    /// The link of each child, by the child's identity.
    pub fn links(&self) -> impl Iterator<Item = (u64, ChildId)> {
        self.holders.linked().map(|(child, peer)| (peer.identity, child))
    }

    /// Counts queries that this router's copy of a cell answered.
    pub fn count(&mut self, key: &Key, queries: u64) {
        if let Some(topic) = self.topics.0.get_mut(key) {
            topic.queries = topic.queries.saturating_add(queries);
        }
    }

    /// The mark up to which held data is known to be good.
    pub fn mark(&self) -> Option<Mark> {
        self.complete
    }

    /// What to send with a request, so that no router answers it from older data.
    pub fn seen(&self) -> Option<Mark> {
        self.seen
    }

    pub fn standing(&self) -> Standing {
        self.standing
    }

    pub fn journal(&self) -> Option<&Journal> {
        self.journal.as_ref()
    }

    pub fn children(&self) -> impl Iterator<Item = &Peer> {
        self.holders.linked().map(|(_, peer)| peer)
    }

    pub fn child(&self, id: ChildId) -> Option<&Peer> {
        self.holders.linked().find(|&(child, _)| child == id).map(|(_, peer)| peer)
    }

    /// The children that may hold data, linked or not. Store it before a new one is welcomed.
    pub fn roster(&self) -> Roster {
        Roster {
            children: self.children().chain(self.holders.departed()).cloned().collect(),
            lifetimes: self
                .services
                .iter()
                .map(|(name, terms)| (name.clone(), terms.lifetime))
                .collect(),
        }
    }

    /// For how many cells in `scope` this router takes updates.
    pub fn subscriptions(&self, scope: &Scope) -> usize {
        self.topics
            .0
            .iter()
            .filter(|(key, topic)| scope.touches(&key.service, &topic.region))
            .count()
    }

    pub fn counts(&self) -> Counts {
        Counts { dropped: self.outgoing.dropped, ..self.counts }
    }

    fn tick(&mut self, now: Duration) {
        self.holders.prune(now, &self.services);
        if now >= self.clock_sent + CLOCK_INTERVAL && self.standing != Standing::Unlinked {
            self.send_clock(now);
        }
        self.tell_mark();
        self.schedule_refreshes(now);
    }

    fn hear_child(&mut self, now: Duration, child: ChildId, message: Up<S>) {
        match message {
            Up::Clock(reading) => {
                self.holders.set_clock(now, child, reading);
                self.send_awaited_changes(now, child);
            }
            Up::HasChildren => self.holders.note_children(child),
            Up::Ack { id, receipt } => self.receipts.acknowledged(child, id, receipt),
            Up::Resume { id, mark } => {
                self.holders.lease_everything(now, child);
                self.resume(Resumer::Child(child, id), mark);
            }
            Up::Subscribe(interest) => self.subscribe(now, Some(child), interest),
            Up::Clear(key) => {
                self.outgoing.cancel(child, Some(&key));
                self.unsubscribe(Some(child), &key);
            }
        }
    }

    fn hear_parent(&mut self, now: Duration, message: Down<N, P>) {
        match message {
            Down::Change { id, patience, change, mark, complete } => {
                // What it is about to apply is all that it lacks of the parent's mark.
                complete.into_iter().for_each(|complete| self.advance(now, complete));
                self.spread(now, Requester::Parent(id), patience, change, mark)
            }
            Down::Mark(mark) => self.advance(now, mark),
            Down::CaughtUp { id, mark, missed } => self.caught_up(now, id, mark, missed),
            Down::Push { update, mark } => {
                if self.seen.is_some_and(|seen| mark.includes(seen)) {
                    self.arrived(now, update);
                }
            }
        }
    }

    fn child_left(&mut self, now: Duration, child: ChildId) {
        let parting = self.holders.left(now, child);
        self.receipts.left(child, parting);
        self.outgoing.cancel(child, None);
        self.resuming.retain(|_, (by, _)| !matches!(*by, Resumer::Child(c, _) if c == child));
        let wanted = self.topics.0.iter().filter(|(_, topic)| topic.children.contains_key(&child));
        for key in wanted.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            self.unsubscribe(Some(child), &key);
        }
    }

    fn send_clock(&mut self, now: Duration) {
        self.clock_sent = now;
        if self.journal.is_none() {
            self.actions.push(Action::ToParent(Up::Clock(now)));
        }
    }

    /// Whatever is not sent now is sent when the next link is made.
    fn tell_parent(&mut self, message: Up<S>) {
        if self.journal.is_none() && self.standing != Standing::Unlinked {
            self.actions.push(Action::ToParent(message));
        }
    }
}
