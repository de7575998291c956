//! Serves numbers from nearby caches, within an error that the reader chooses.
//!
//! After sections 2 and 4.2 of *Distributed Network Querying with Bounded Approximate Caching*.
//! There, each provider sends each dependant heartbeats. Here only links beat, and a link that
//! fails is announced to every router, so a guarantee that is not broken costs no message at all.

mod caches;
mod control;
mod intervals;
mod links;
mod owned;
mod reads;
mod selector;
mod types;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use self::caches::{Entry, Guarantee, Subscription};
use self::control::Demands;
pub use self::intervals::{Aggregates, Condition, Selection, select};
use self::links::Links;
pub use self::links::SILENCE;
use self::owned::Owned;
use self::reads::{Asker, Reads};
pub use self::selector::{Listings, Selector};
pub use self::types::*;
use crate::filter::{Filter, hash};

/// The most measurements in one query, and the most that one router owns.
pub const MOST_IDS: usize = 10_000;
/// No way is longer, unless it goes round in a circle.
const MAX_HOPS: usize = 64;

/// One router's part in serving measurements.
#[derive(Debug)]
pub struct Bounds {
    name: Arc<str>,
    /// Each as `key=value`.
    labels: Vec<String>,
    /// Its name, and any other under which it publishes.
    owners: BTreeSet<Arc<str>>,
    settings: Settings,
    now: Duration,
    next_control: Duration,
    links: Links,
    reads: Reads,
    owned: BTreeMap<Id, Owned>,
    entries: BTreeMap<Id, Entry>,
    /// Those that await their first update.
    subscribing: BTreeMap<Id, Subscription>,
    next_ticket: u64,
    guarantees: BTreeMap<Id, Vec<Guarantee>>,
    guarantee_count: usize,
    demands: Demands,
    watches: BTreeMap<u64, (BTreeSet<Id>, Bound)>,
    actions: Vec<Action>,
}

impl Bounds {
    pub fn new(name: &str, labels: Vec<String>, settings: Settings) -> Self {
        Self {
            name: name.into(),
            labels,
            owners: [name.into()].into(),
            settings,
            now: Duration::ZERO,
            next_control: Duration::ZERO,
            links: Links::default(),
            reads: Reads::default(),
            owned: BTreeMap::new(),
            entries: BTreeMap::new(),
            subscribing: BTreeMap::new(),
            next_ticket: 0,
            guarantees: BTreeMap::new(),
            guarantee_count: 0,
            demands: Demands::default(),
            watches: BTreeMap::new(),
            actions: Vec::new(),
        }
    }

    pub fn handle(&mut self, now: Duration, event: Event) -> Vec<Action> {
        // First, so that a router which was paused answers nothing from before.
        if now >= self.links.next_deadline {
            self.links.silent(now).into_iter().for_each(|link| self.unlink(link));
        }
        self.now = now;
        match event {
            Event::Tick => self.tick(),
            Event::Linked(link, side) => {
                self.links
                    .parent()
                    .filter(|_| side == Side::Parent)
                    .into_iter()
                    .for_each(|old| self.unlink(old));
                self.links.add(now, link, side);
            }
            Event::Unlinked(link) => self.unlink(link),
            Event::Received(link, messages) => {
                for message in messages {
                    if self.links.hear(now, link) {
                        self.hear(link, message);
                    }
                }
            }
            Event::Publish(id, reading) => self.publish(id, reading),
            Event::Withdraw(id) => {
                if self.owned.remove(&id).is_some() {
                    self.lose(&id);
                }
            }
            Event::Query(serial, wanted) => self.ask(Asker::Caller(serial), 0, wanted),
            Event::Watch(watch, ids, _) if ids.is_empty() => _ = self.watches.remove(&watch),
            Event::Watch(watch, ids, bound) => {
                self.watches.insert(watch, (ids.into_iter().collect(), bound));
                self.serve_watches();
            }
            Event::Shortcut { owner, link, is_direct } => {
                self.links.set_shortcut(owner, link, is_direct)
            }
        }
        if self.links.is_subtree_news() {
            let keys = self.owners.iter().map(|owner| hash(owner));
            let own: Filter = keys.chain(self.labels.iter().map(|label| hash(label))).collect();
            self.links.tell_subtree(own);
        }
        self.actions.extend(self.links.take_outgoing().map(|(link, all)| Action::Send(link, all)));
        std::mem::take(&mut self.actions)
    }

    pub fn cached(&self) -> impl Iterator<Item = Cached<'_>> {
        self.entries.iter().map(|(id, entry)| entry.view(id))
    }

    pub fn owned_count(&self) -> usize {
        self.owned.len()
    }

    pub fn guarantee_count(&self) -> usize {
        self.guarantee_count
    }

    pub fn owns(&self, id: &str) -> bool {
        self.owned.contains_key(id)
    }

    /// Whether some cache depends on a measurement of this router's, or it was read after `since`.
    pub fn is_of_interest(&self, id: &str, since: Duration) -> bool {
        self.guarantees.contains_key(id)
            || self.owned.get(id).is_some_and(|owned| owned.last_read >= since)
    }

    /// Whether `watch` could keep these in the cache, beside what the others keep.
    pub fn has_room_to_watch(&self, watch: u64, ids: &[Id]) -> bool {
        let others =
            self.watches.iter().filter(|(other, _)| **other != watch).flat_map(|(_, (ids, _))| ids);
        let all: BTreeSet<_> = others.chain(ids).filter(|id| !self.is_own(id)).collect();
        all.len() <= self.settings.most_entries
    }

    /// The time to the parent and back.
    pub fn round_trip(&self) -> Option<Duration> {
        self.links.round_trip()
    }

    fn is_own(&self, id: &str) -> bool {
        self.owners.contains(owner_of(id))
    }

    fn tick(&mut self) {
        self.links.beat(self.now);
        self.end_overdue_reads();
        if self.now >= self.next_control {
            self.next_control = self.now + self.settings.epoch;
            self.end_overdue_splices();
            self.control();
        }
    }

    fn hear(&mut self, link: LinkId, message: Message) {
        match message {
            Message::Beat(clock) => self.links.send(link, Message::Echo(clock)),
            Message::Echo(clock) => self.links.time(link, self.now.saturating_sub(clock)),
            Message::Subtree(filter) => self.links.set_subtree(link, filter),
            Message::Broken(broken) => self.spread_break(broken, Some(link)),
            Message::Ask { serial, hops, wanted } => {
                self.ask(Asker::Link(link, serial), hops, wanted)
            }
            Message::Answer { serial, answer } => self.hear_answer(link, serial, answer),
            Message::Subscribe { id, bound, ticket, mut trail } => {
                if !trail.contains(&link) && trail.len() < MAX_HOPS && self.links.are_whole(&trail)
                {
                    trail.push(link);
                    self.hear_subscription(id, bound, ticket, trail);
                }
            }
            Message::Routed { route, id, note } => self.pass_on(link, route, id, note),
        }
    }

    fn publish(&mut self, id: Id, reading: Reading) {
        if !self.is_own(&id) {
            self.owners.insert(owner_of(&id).into());
            self.links.note_subtree_change();
        }
        self.owned
            .entry(id.clone())
            .or_insert_with(|| Owned::new(self.now))
            .record(self.now, reading);
        self.spread_reading(&id, false);
    }

    fn unlink(&mut self, link: LinkId) {
        if self.links.remove(link) {
            self.actions.push(Action::Close(link));
            self.spread_break(link, None);
            self.stop_waiting_on(link);
        }
    }

    fn spread_break(&mut self, broken: LinkId, from: Option<LinkId>) {
        if self.links.announce_break(broken, from) {
            self.drop_what_crosses(broken);
            self.unlink(broken);
        }
    }
}
