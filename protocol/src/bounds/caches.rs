//! Cache entries, the guarantees behind them, and splicing.
//!
//! A splice needs no lock, because no guarantee is ever handed from one provider to another. The
//! dependant is told to subscribe again, and cancels the old guarantee once it has the new one.

use std::time::Duration;

use super::control::Recent;
use super::{
    Action, Bound, Bounds, Cached, Id, Interval, LinkId, Message, Note, Reading, SILENCE, owner_of,
};

const MAX_GUARANTEES: usize = 65_536;

#[derive(Debug)]
pub(super) struct Entry {
    pub(super) reading: Reading,
    pub(super) bound: Bound,
    ticket: u64,
    /// The links to the owner, and how many of them lead to the provider.
    path: Vec<LinkId>,
    pub(super) hops: usize,
    updates: Recent,
    /// What the provider expected when it began.
    expected_rate: f64,
    /// While it splices out: when it stops waiting for its dependants to move.
    leaves_by: Option<Duration>,
}

/// A promise to tell a cache when the value leaves an interval.
#[derive(Debug)]
pub(super) struct Guarantee {
    route: Vec<LinkId>,
    ticket: u64,
    pub(super) bound: Bound,
    /// With the edition that it was last sent.
    sent: Option<(Interval, u64)>,
    pub(super) updates: Recent,
}

#[derive(Debug)]
pub(super) struct Subscription {
    ticket: u64,
    bound: Bound,
    deadline: Duration,
}

impl Entry {
    pub(super) fn interval(&self) -> Interval {
        self.bound.around(self.reading.value)
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.leaves_by.is_some()
    }

    /// What comes from the owner's side has strayed, and may come from this entry's own provider.
    pub(super) fn can_serve(&self, bound: Bound, from: Option<LinkId>) -> bool {
        self.bound.keeps(bound) && self.path.first().copied() != from
    }

    pub(super) fn update_rate(&self, now: Duration) -> f64 {
        self.updates.rate_expecting(now, self.expected_rate)
    }

    pub(super) fn view<'a>(&'a self, id: &'a Id) -> Cached<'a> {
        Cached {
            id,
            bound: self.bound,
            interval: self.interval(),
            route: self.route(),
            is_leaving: self.is_leaving(),
        }
    }

    fn route(&self) -> &[LinkId] {
        &self.path[..self.hops]
    }
}

impl Bounds {
    /// Asks for a guarantee. An entry that is there serves until the new one comes.
    pub(super) fn subscribe(&mut self, id: &Id, bound: Bound) {
        if self.subscribing.get(id).is_some_and(|it| it.bound.keeps(bound))
            || self.entries.get(id).is_some_and(Entry::is_leaving)
        {
            return;
        }
        let links = self.links.towards(owner_of(id), None);
        if !links.is_empty() {
            self.next_ticket += 1;
            let ticket = self.next_ticket;
            let deadline = self.now + SILENCE;
            self.subscribing.insert(id.clone(), Subscription { ticket, bound, deadline });
            for link in links {
                self.links.send(
                    link,
                    Message::Subscribe { id: id.clone(), bound, ticket, trail: Vec::new() },
                );
            }
        }
    }

    pub(super) fn splice_out(&mut self, id: &Id) {
        self.subscribing.remove(id);
        let Some(entry) = self.entries.get_mut(id).filter(|entry| !entry.is_leaving()) else {
            return;
        };
        entry.leaves_by = Some(self.now + SILENCE);
        self.ask_to_move(id, |_| true);
        self.finish_leaving(id);
    }

    /// Calls off a splice out, and takes back the dependants that have left.
    pub(super) fn stay(&mut self, id: &Id) {
        if let Some(entry) = self.entries.get_mut(id).filter(|entry| entry.is_leaving()) {
            entry.leaves_by = None;
            let route = entry.route().to_vec();
            let bound = entry.bound;
            self.send_note(&route, id, Note::Claim(bound));
            self.subscribe(id, bound);
        }
    }

    pub(super) fn end_overdue_splices(&mut self) {
        let now = self.now;
        self.subscribing.retain(|_, subscription| now < subscription.deadline);
        self.lose_where(|entry| entry.leaves_by.is_some_and(|deadline| deadline <= now));
    }

    pub(super) fn hear_subscription(
        &mut self,
        id: Id,
        bound: Bound,
        ticket: u64,
        mut trail: Vec<LinkId>,
    ) {
        let from = trail.last().copied();
        let can_serve = |entry: &Entry| entry.can_serve(bound, from) && !entry.is_leaving();
        let can_provide = self.owns(&id) || self.entries.get(&id).is_some_and(can_serve);
        if can_provide && self.guarantee_count < MAX_GUARANTEES {
            trail.reverse();
            let guarantee = Guarantee {
                route: trail,
                ticket,
                bound,
                sent: None,
                updates: Recent::since(self.now),
            };
            self.guarantees.entry(id.clone()).or_default().push(guarantee);
            self.guarantee_count += 1;
            self.spread_reading(&id, false);
        } else if !self.is_own(&id) {
            for link in self.links.towards(owner_of(&id), from) {
                self.links.send(
                    link,
                    Message::Subscribe { id: id.clone(), bound, ticket, trail: trail.clone() },
                );
            }
        }
    }

    /// Updates each dependant whose interval no longer contains this router's, or else all of them.
    pub(super) fn spread_reading(&mut self, id: &Id, to_all: bool) {
        self.tell_watchers(id);
        let now = self.now;
        let owned = self.owned.get(id);
        let entry = self.entries.get(id);
        let (reading, interval, beyond) = match (owned, entry) {
            (Some(owned), _) => (&owned.reading, Interval::point(owned.reading.value), &[][..]),
            (_, Some(entry)) => (&entry.reading, entry.interval(), &entry.path[..]),
            _ => return,
        };
        for guarantee in self.guarantees.get_mut(id).into_iter().flatten() {
            let holds = |(sent, edition): (Interval, u64)| {
                sent.contains(interval) && edition == reading.edition
            };
            if !to_all && guarantee.sent.is_some_and(holds) {
                continue;
            }
            let Guarantee { ticket, bound, .. } = *guarantee;
            let mut update_rate = 0.0;
            if guarantee.sent.replace((bound.around(reading.value), reading.edition)).is_some() {
                guarantee.updates.add(now);
            } else {
                let of_entry = || entry.map_or(0.0, |entry| entry.update_rate(now));
                update_rate = owned.map_or_else(of_entry, |owned| owned.update_rate(now, bound));
            }
            let note = Note::Update {
                ticket,
                reading: reading.clone(),
                bound,
                beyond: beyond.to_vec(),
                update_rate,
            };
            let route = guarantee.route.clone();
            let id = id.clone();
            self.links.send(route[0], Message::Routed { route, id, note });
        }
    }

    pub(super) fn pass_on(&mut self, from: LinkId, route: Vec<LinkId>, id: Id, note: Note) {
        let position = route.iter().rposition(|&link| link == from);
        let Some(at) = position.filter(|_| self.links.are_whole(&route)) else { return };
        let back: Vec<_> = route[..=at].iter().rev().copied().collect();
        if let Note::Claim(bound) = note {
            let passes = |route: &[LinkId]| route.len() > back.len() && route.starts_with(&back);
            self.ask_to_move(&id, |guarantee| {
                passes(&guarantee.route) && bound.keeps(guarantee.bound)
            });
        }
        let Some(&next) = route.get(at + 1) else { return self.hear_note(id, note, back) };
        if let Note::Update { bound, .. } = note {
            self.demands.passed(self.now, &id, bound, &route[at + 1..], at + 1);
        }
        self.links.send(next, Message::Routed { route, id, note });
    }

    /// `back` leads to its sender.
    fn hear_note(&mut self, id: Id, note: Note, back: Vec<LinkId>) {
        let current = |ticket| {
            self.entries.get(&id).filter(|entry| entry.ticket == ticket && entry.route() == back)
        };
        match note {
            Note::Update { ticket, reading, bound, beyond, update_rate } => {
                let is_awaited = self.subscribing.get(&id).is_some_and(|it| it.ticket == ticket);
                // A way to the owner that leads through this router would never bring news.
                let is_sound = self.links.are_whole(&beyond)
                    && !beyond.iter().any(|&link| self.links.has(link));
                match (current(ticket).is_some(), is_awaited, is_sound) {
                    (true, _, true) => self.update(&id, reading, [back, beyond].concat()),
                    (true, _, false) => self.lose(&id),
                    (_, true, true) => {
                        let hops = back.len();
                        let path = [back, beyond].concat();
                        let updates = Recent::since(self.now);
                        let entry = Entry {
                            reading,
                            bound,
                            ticket,
                            path,
                            hops,
                            updates,
                            expected_rate: update_rate,
                            leaves_by: None,
                        };
                        self.splice_in(id, entry);
                    }
                    _ => self.send_note(&back, &id, Note::Cancel(ticket)),
                }
            }
            Note::Move(ticket) => {
                if let Some(bound) = current(ticket).map(|entry| entry.bound) {
                    self.subscribe(&id, bound);
                }
            }
            Note::Revoke(ticket) if current(ticket).is_some() => self.lose(&id),
            Note::Cancel(ticket) => {
                self.end_guarantees(&id, |guarantee| {
                    guarantee.ticket == ticket && guarantee.route == back
                });
                self.finish_leaving(&id);
            }
            Note::Revoke(_) | Note::Claim(_) => {}
        }
    }

    fn update(&mut self, id: &Id, reading: Reading, path: Vec<LinkId>) {
        let Some(entry) = self.entries.get_mut(id) else { return };
        let has_moved = entry.path != path;
        entry.reading = reading;
        entry.path = path;
        entry.updates.add(self.now);
        self.spread_reading(id, has_moved);
    }

    fn splice_in(&mut self, id: Id, mut entry: Entry) {
        self.subscribing.remove(&id);
        let old = self.entries.remove(&id);
        let has_moved = old.as_ref().is_some_and(|old| old.path != entry.path);
        let bound = entry.bound;
        if old.as_ref().is_none_or(|old| old.bound != bound) {
            self.send_note(entry.route(), &id, Note::Claim(bound));
        }
        if let Some(old) = old {
            self.send_note(old.route(), &id, Note::Cancel(old.ticket));
            if old.bound == bound {
                entry.updates = old.updates;
                entry.expected_rate = old.expected_rate;
            }
        }
        self.revoke(&id, |guarantee| !bound.keeps(guarantee.bound));
        self.entries.insert(id.clone(), entry);
        self.spread_reading(&id, has_moved);
    }

    fn finish_leaving(&mut self, id: &Id) {
        if self.entries.get(id).is_some_and(Entry::is_leaving) && !self.guarantees.contains_key(id)
        {
            self.lose(id);
        }
    }

    /// Drops an entry, if there is one, and tells all who rely on the measurement.
    pub(super) fn lose(&mut self, id: &Id) {
        if let Some(entry) = self.entries.remove(id) {
            self.send_note(entry.route(), id, Note::Cancel(entry.ticket));
        }
        self.revoke(id, |_| true);
        self.tell_watchers(id);
    }

    pub(super) fn drop_what_crosses(&mut self, broken: LinkId) {
        for id in self.guarantees.keys().cloned().collect::<Vec<_>>() {
            self.end_guarantees(&id, |guarantee| guarantee.route.contains(&broken));
        }
        self.lose_where(|entry| entry.path.contains(&broken));
    }

    fn lose_where(&mut self, is_lost: impl Fn(&Entry) -> bool) {
        let lost =
            self.entries.iter().filter(|(_, entry)| is_lost(entry)).map(|(id, _)| id.clone());
        lost.collect::<Vec<_>>().iter().for_each(|id| self.lose(id));
    }

    fn ask_to_move(&mut self, id: &Id, should_move: impl Fn(&Guarantee) -> bool) {
        let moving = self
            .guarantees
            .get(id)
            .into_iter()
            .flatten()
            .filter(|guarantee| should_move(guarantee));
        for (route, ticket) in moving.map(|it| (it.route.clone(), it.ticket)).collect::<Vec<_>>() {
            self.send_note(&route, id, Note::Move(ticket));
        }
    }

    fn revoke(&mut self, id: &Id, is_revoked: impl Fn(&Guarantee) -> bool) {
        for guarantee in self.end_guarantees(id, is_revoked) {
            self.send_note(&guarantee.route, id, Note::Revoke(guarantee.ticket));
        }
    }

    fn end_guarantees(&mut self, id: &Id, ends: impl Fn(&Guarantee) -> bool) -> Vec<Guarantee> {
        let Some(guarantees) = self.guarantees.get_mut(id) else { return Vec::new() };
        let ended: Vec<_> = guarantees.extract_if(.., |guarantee| ends(guarantee)).collect();
        if guarantees.is_empty() {
            self.guarantees.remove(id);
        }
        self.guarantee_count -= ended.len();
        ended
    }

    fn send_note(&mut self, route: &[LinkId], id: &Id, note: Note) {
        if let Some(&first) = route.first().filter(|_| self.links.are_whole(route)) {
            self.links.send(first, Message::Routed { route: route.to_vec(), id: id.clone(), note });
        }
    }

    fn tell_watchers(&mut self, id: &Id) {
        if self.watches.values().any(|(ids, _)| ids.contains(id)) {
            self.actions.push(Action::Changed);
        }
    }
}
