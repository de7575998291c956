//! Interest going up, and updates coming down.

use std::time::Duration;

use super::holders::Leased;
use super::topics::lags;
use super::{Action, Down, Freshness, Interest, Kind, Scope, Up, Update, UpdateOrder};
use crate::ChildId;
use crate::placement::Key;

impl<N: Clone, S: Clone, P: Clone> Freshness<N, S, P> {
    /// `from` is `None` for this router's own copy.
    pub(super) fn subscribe(
        &mut self,
        now: Duration,
        from: Option<ChildId>,
        interest: Interest<S>,
    ) {
        let key = interest.key.clone();
        let terms = self.services.get(&interest.key.service);
        if terms.is_some_and(|&terms| self.topics.add(now, from, interest, terms)) {
            let interest = self.topics.0[&key].interest(now, &key);
            self.tell_parent(Up::Subscribe(interest));
        }
        self.help_laggards(&key);
    }

    /// As in the paper, a newly fetched copy also goes to the children that want the cell. So a
    /// subtree below a router that pushes nothing has one miss in a lifetime, not one each.
    pub(super) fn holds(&mut self, now: Duration, interest: Interest<S>, payload: P) {
        let key = interest.key.clone();
        let region = interest.region.clone();
        let expires = now + interest.fresh_for;
        if let Some(topic) = self.topics.0.get_mut(&key).filter(|topic| topic.expires < expires) {
            let key = key.clone();
            let kind = Kind::Refresh;
            topic.latest =
                Some(Update { key, kind, region, expires, hops: 0, is_repeat: true, payload });
            topic.expires = expires;
            topic.queries = 0;
        }
        self.subscribe(now, None, interest);
    }

    fn help_laggards(&mut self, key: &Key) {
        let Some((topic, &terms)) = self.topics.0.get_mut(key).zip(self.services.get(&key.service))
        else {
            return;
        };
        let Some(latest) = &topic.latest else { return };
        for (&child, expires) in &mut topic.children {
            if lags(*expires, latest.expires, terms) {
                *expires = latest.expires;
                self.outgoing.add(child, Update { is_repeat: true, ..latest.clone() });
            }
        }
    }

    pub(super) fn resubscribe(&mut self, now: Duration) {
        let interests = self.topics.0.iter().map(|(key, topic)| topic.interest(now, key));
        self.actions.extend(interests.map(|interest| Action::ToParent(Up::Subscribe(interest))));
    }

    pub(super) fn unsubscribe(&mut self, from: Option<ChildId>, key: &Key) {
        match (self.topics.0.get_mut(key), from) {
            (Some(topic), Some(child)) => _ = topic.children.remove(&child),
            (Some(topic), None) => topic.own = false,
            (None, _) => {}
        }
        if self.topics.drop_if_unwanted(key) {
            self.tell_parent(Up::Clear(key.clone()));
        }
    }

    /// At the root: queues a refresh for each cell that has a copy about to expire.
    pub(super) fn schedule_refreshes(&mut self, now: Duration) {
        if self.journal.is_none() {
            return;
        }
        self.fetches.end_deferrals(now);
        for (key, topic) in &self.topics.0 {
            let lead = self.services.get(&key.service).map(|terms| terms.lead);
            if lead.is_some_and(|lead| topic.expires <= now + lead)
                && (topic.own || self.outgoing.can_push())
                && !self.fetches.is_deferred(key)
            {
                self.fetches.add(key, Kind::Refresh, topic.region.clone());
            }
        }
    }

    pub(super) fn hasten(&mut self, kind: Kind, scope: &Scope) {
        let topics = self.topics.0.iter().filter(|(key, topic)| {
            scope.touches(&key.service, &topic.region) && (topic.own || self.outgoing.can_push())
        });
        for (key, topic) in topics {
            let part = scope.region.as_ref().filter(|_| kind != Kind::Refresh);
            let part = part.map_or_else(|| topic.region.clone(), |r| r.intersection(&topic.region));
            self.fetches.add(key, kind, part);
        }
    }

    pub(super) fn start_fetches(&mut self) {
        while let Some((id, task)) = self.fetches.start_next() {
            let Some(topic) = self.topics.0.get(&task.key) else {
                self.fetches.end(id);
                continue;
            };
            let key = task.key;
            let kind = task.kind;
            let sample = topic.sample.clone();
            self.actions.push(Action::Fetch(UpdateOrder {
                id,
                key,
                kind,
                region: task.region,
                sample,
            }));
        }
    }

    pub(super) fn fetched(&mut self, now: Duration, id: u64, outcome: Option<(Duration, P)>) {
        let Some(task) = self.fetches.end(id) else { return };
        // Whatever came of it, a cell is not fetched again at once.
        if let Some(terms) = self.services.get(&task.key.service)
            && task.kind == Kind::Refresh
        {
            self.fetches.defer(&task.key, now + terms.lead / 3);
        }
        if let Some((expires, payload)) = outcome.filter(|_| !task.is_overtaken) {
            let key = task.key;
            let kind = task.kind;
            let region = task.region;
            self.arrived(
                now,
                Update { key, kind, region, expires, hops: 0, is_repeat: false, payload },
            );
        }
    }

    /// Applies an update and queues it for interested children, or cuts its cell off after it.
    pub(super) fn arrived(&mut self, now: Duration, mut update: Update<P>) {
        let key = &update.key;
        let Some((topic, terms)) = self.topics.0.get_mut(key).zip(self.services.get(&key.service))
        else {
            return;
        };
        if update.expires <= now {
            return;
        }
        update.expires = update.expires.min(now + terms.lifetime);
        let is_refresh = update.kind == Kind::Refresh;
        if is_refresh && topic.latest.as_ref().is_none_or(|last| last.expires < update.expires) {
            topic.expires = update.expires;
            topic.latest = Some(update.clone());
        }
        if !update.is_repeat {
            for (&child, expires) in &mut topic.children {
                *expires = if is_refresh { update.expires } else { *expires };
                self.outgoing.add(child, update.clone());
            }
        }
        if is_refresh {
            topic.refreshed(update.hops, terms.cutoff);
        }
        let key = key.clone();
        let is_own = topic.own;
        self.help_laggards(&key);
        if self.topics.drop_if_unwanted(&key) {
            self.counts.cut_off += 1;
            self.tell_parent(Up::Clear(key));
        }
        if is_own || is_refresh {
            self.actions.push(Action::Apply(update));
        }
    }

    /// Sends the updates whose turn has come. Each renews the child's lease.
    pub(super) fn push(&mut self, now: Duration) {
        for (child, update) in self.outgoing.take(now) {
            let service = &update.key.service;
            let region = &update.region;
            let expires = self.holders.in_child_time(child, update.expires);
            let (Some(terms), Some(expires), Some(mark)) =
                (self.services.get(service), expires, self.complete)
            else {
                continue;
            };
            self.holders.lease(now, child, Leased { service, region, lifetime: terms.lifetime });
            self.counts.pushed += 1;
            let update = Update { expires, hops: update.hops.saturating_add(1), ..update };
            self.actions.push(Action::ToChild(child, Down::Push { update, mark }));
        }
    }
}
