//! Answers what it can of a query, and divides the rest among the links that lead to its owners.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{
    Action, Answer, Bound, Bounds, Found, Id, Interval, LinkId, MAX_HOPS, MOST_IDS, Message,
    Selector, Wanted, owner_of,
};

/// Longer than a silent link takes to fail, which is what usually ends a wait.
const READ_TIMEOUT: Duration = Duration::from_secs(8);
const MAX_OPEN: usize = 16_384;

#[derive(Debug, Default)]
pub(super) struct Reads {
    open: BTreeMap<u64, Open>,
    next_serial: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Asker {
    Caller(u64),
    Link(LinkId, u64),
}

#[derive(Debug)]
struct Open {
    asker: Asker,
    deadline: Duration,
    /// `None` if names are wanted.
    bound: Option<Bound>,
    lacking: BTreeSet<Id>,
    /// With the ids that each was asked for.
    awaited: BTreeMap<LinkId, Vec<Id>>,
    answer: Answer,
}

impl Bounds {
    pub(super) fn ask(&mut self, asker: Asker, hops: usize, wanted: Wanted) {
        let from = if let Asker::Link(link, _) = asker { Some(link) } else { None };
        let deadline = self.now + READ_TIMEOUT;
        let answer = Answer::default();
        let mut open = Open {
            asker,
            deadline,
            bound: None,
            lacking: BTreeSet::new(),
            awaited: BTreeMap::new(),
            answer,
        };
        match &wanted {
            Wanted::Values(ids, bound) => self.begin_values(&mut open, ids, *bound, from),
            Wanted::Names(selector) => self.begin_names(&mut open, selector, from),
        }
        if open.awaited.is_empty() || hops >= MAX_HOPS || self.reads.open.len() >= MAX_OPEN {
            return self.finish(open);
        }
        self.reads.next_serial += 1;
        let serial = self.reads.next_serial;
        for (&link, ids) in &open.awaited {
            let wanted = open
                .bound
                .map_or_else(|| wanted.clone(), |bound| Wanted::Values(ids.clone(), bound));
            self.links.send(link, Message::Ask { serial, hops: hops + 1, wanted });
        }
        self.reads.open.insert(serial, open);
    }

    fn begin_values(&mut self, open: &mut Open, ids: &[Id], bound: Bound, from: Option<LinkId>) {
        open.bound = Some(bound);
        for id in ids.iter().take(MOST_IDS).collect::<BTreeSet<_>>() {
            if let Some(found) = self.look_up(id, bound, from) {
                if !self.is_own(id) {
                    self.demands.hit(self.now, id, bound, ids.len(), from.is_none());
                }
                open.answer.found.push(found);
            } else if !self.is_own(id) {
                open.lacking.insert(id.clone());
                if self.links.shortcut(owner_of(id), from) == Err(true) {
                    self.actions.push(Action::Unlocated(owner_of(id).into()));
                }
                for link in self.links.towards(owner_of(id), from) {
                    open.awaited.entry(link).or_default().push(id.clone());
                }
            }
        }
    }

    fn begin_names(&self, open: &mut Open, selector: &Selector, from: Option<LinkId>) {
        if selector.labels.iter().all(|label| self.labels.contains(label)) {
            let own =
                self.owned.keys().filter(|id| owner_of(id) == &*self.name && selector.matches(id));
            open.answer.names.extend(own.cloned());
        }
        let links = match selector.owner() {
            Some(owner) if owner == &*self.name => Vec::new(),
            Some(owner) => self.links.towards(owner, from),
            None => self.links.that_may_have(&selector.label_keys(), from),
        };
        open.awaited.extend(links.into_iter().map(|link| (link, Vec::new())));
    }

    /// What this router can say without asking another.
    pub fn peek(&mut self, id: &Id, bound: Bound) -> Option<Found> {
        self.look_up(id, bound, None)
    }

    fn look_up(&mut self, id: &Id, bound: Bound, from: Option<LinkId>) -> Option<Found> {
        let (reading, interval, update_rate) = match self.owned.get_mut(id) {
            Some(owned) => {
                owned.last_read = self.now;
                (
                    &owned.reading,
                    Interval::point(owned.reading.value),
                    owned.update_rate(self.now, bound),
                )
            }
            None => {
                let entry = self.entries.get(id).filter(|entry| entry.can_serve(bound, from))?;
                (&entry.reading, entry.interval(), entry.update_rate(self.now))
            }
        };
        let id = id.clone();
        let reading = reading.clone();
        let served_by = self.name.clone();
        Some(Found { id, reading, interval, served_by, hops: 0, messages: 0.0, update_rate })
    }

    pub(super) fn hear_answer(&mut self, link: LinkId, serial: u64, answer: Answer) {
        let Some(open) = self.reads.open.get_mut(&serial) else { return };
        let Some(asked) = open.awaited.remove(&link) else { return };
        asked.iter().for_each(|id| self.links.confirm(link, owner_of(id), false));
        for mut found in answer.found {
            self.links.confirm(link, owner_of(&found.id), true);
            if let Some(bound) = open.bound.filter(|_| open.lacking.remove(&found.id)) {
                found.hops = found.hops.saturating_add(1);
                found.messages += 2.0 / asked.len().max(1) as f64;
                self.demands.missed(
                    self.now,
                    &found,
                    bound,
                    matches!(open.asker, Asker::Caller(_)),
                );
                open.answer.found.push(found);
            }
        }
        // One more than the limit shows that it was passed.
        open.answer.names.extend(answer.names);
        open.answer.names.truncate(MOST_IDS + 1);
        if (open.awaited.is_empty() || open.bound.is_some() && open.lacking.is_empty())
            && let Some(open) = self.reads.open.remove(&serial)
        {
            self.finish(open);
        }
    }

    pub(super) fn stop_waiting_on(&mut self, link: LinkId) {
        self.finish_where(|open| open.awaited.remove(&link).is_some() && open.awaited.is_empty());
    }

    pub(super) fn end_overdue_reads(&mut self) {
        let now = self.now;
        self.finish_where(|open| open.deadline <= now);
    }

    fn finish_where(&mut self, mut is_over: impl FnMut(&mut Open) -> bool) {
        let over: Vec<_> = self.reads.open.extract_if(.., |_, open| is_over(open)).collect();
        over.into_iter().for_each(|(_, open)| self.finish(open));
    }

    fn finish(&mut self, Open { asker, answer, .. }: Open) {
        match asker {
            Asker::Caller(serial) => self.actions.push(Action::Answered(serial, answer)),
            Asker::Link(link, serial) => self.links.send(link, Message::Answer { serial, answer }),
        }
    }
}
