//! Reads one service's held data, touching nothing that belongs to another service.
//!
//! A hit takes a read lock on one shard of the service's table for the length of a hash look-up.
//! It then answers from an immutable snapshot, with no lock held and no shared counter to change.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::Guard;
use cellway_mapping::{Forms, Query, Records};
use cellway_space::Region;

use crate::answer::{Candidates, Lookup, Miss, Piece};
use crate::group::{Group, Key};
use crate::holding::{Fetched, Holding};
use crate::index::Indexed;
use crate::partition::Partition;
use crate::trust::{Snapshot, Trust};
use crate::uses::sampled_weight;

/// A handle for reading one service's part of a [`Store`](crate::Store).
///
/// It stays valid whatever is invalidated, and also if the service is defined anew. Keep it and use
/// it by reference: a clone is cheap, but changes a count that all threads share. Asked about any
/// other service than its own, it finds nothing.
#[derive(Clone, Debug)]
pub struct ServiceStore(Arc<Partition>);

/// A query, and what may answer it.
#[derive(Clone, Copy, Debug)]
pub struct Wanted<'a> {
    pub service: &'a Arc<str>,
    pub query: &'a Query,
    pub now: Duration,
    pub purpose: Purpose,
    /// If given, only these replicas.
    pub only: Option<&'a [u64]>,
}

/// What data is wanted for, and so how fresh it must be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Answer,
    /// To make a replica, which should last at least this long.
    Fill(Duration),
    /// Nothing fresher can be had, so expired data will do where its service allows.
    LastResort,
}

impl<'a> Wanted<'a> {
    /// For a client, from anything that is fresh.
    pub fn new(service: &'a Arc<str>, query: &'a Query, now: Duration) -> Self {
        Self { service, query, now, purpose: Purpose::Answer, only: None }
    }

    fn accepts(&self, holding: &Holding) -> bool {
        let is_fresh = match self.purpose {
            Purpose::Answer => self.now < holding.expires,
            Purpose::Fill(least) => self.now + least < holding.expires && !holding.superseded,
            Purpose::LastResort => self.now < holding.useless_from(),
        };
        is_fresh
            && holding.region.overlaps(self.query.outer())
            && self.only.is_none_or(|ids| holding.replica.is_some_and(|id| ids.contains(&id)))
    }

    /// The acceptable holdings in `lists` of `group`: the unexpired first, then by list, and then
    /// the newest.
    fn select<'g>(&self, group: &'g Group, lists: &[&'g [Arc<Holding>]]) -> Candidates<'g> {
        let all = lists.iter().flat_map(|list| list.iter().rev()).map(Arc::as_ref);
        let mut holdings: Vec<_> = all.filter(|holding| self.accepts(holding)).collect();
        holdings.sort_by_key(|holding| holding.expires <= self.now);
        let is_for_replica = matches!(self.purpose, Purpose::Fill(_));
        let edge_needed_until = if is_for_replica { Duration::MAX } else { self.now };
        Candidates { holdings, forms: group.forms(), edge_needed_until }
    }

    fn candidates<'g>(&self, group: &'g Group) -> Candidates<'g> {
        self.select(group, &[group.replicas(), group.answers()])
    }
}

impl ServiceStore {
    pub(crate) fn new(partition: Arc<Partition>) -> Self {
        Self(partition)
    }

    /// Answers from held data and from `fresh` replies, which were just fetched for this query.
    /// Anything other than an exact repeat needs the word of `trust`.
    pub fn look_up_trusting(
        &self,
        wanted: Wanted<'_>,
        fresh: Vec<(Fetched<'_>, Arc<Records>)>,
        trust: &dyn Trust,
    ) -> Lookup {
        let key = Key::of(wanted.query);
        let lookup = match self.group(wanted.service, &key) {
            Some(group) => self.look_in(&group, wanted, fresh, trust),
            None if fresh.is_empty() => Lookup::Miss(Miss::NotHeld),
            None => self.look_in(&Group::new(false), wanted, fresh, trust),
        };
        if key.exactly.is_none() || !matches!(lookup, Lookup::Miss(_)) {
            return lookup;
        }
        // A provider's replica can serve even an operation whose replies cannot be divided.
        match self.group(wanted.service, &Key::divisible(key.variant)) {
            Some(group) => self.answer(&wanted.candidates(&group), wanted, trust),
            None => Lookup::Miss(Miss::NotHeld),
        }
    }

    /// The few regions to fetch so as to answer from the replies that `trust` believes, if that
    /// beats fetching it all.
    pub fn missing_trusting(&self, wanted: Wanted<'_>, trust: &dyn Trust) -> Option<Vec<Region>> {
        let group = self.group(wanted.service, &Key::of(wanted.query))?;
        wanted.candidates(&group).missing(wanted.query, wanted.now, trust)
    }

    /// All that the replies which `trust` believes leave out, if they could be part of an answer.
    pub fn gaps_trusting(&self, wanted: Wanted<'_>, trust: &dyn Trust) -> Option<Vec<Region>> {
        let group = self.group(wanted.service, &Key::of(wanted.query))?;
        wanted.candidates(&group).gaps(wanted.query, wanted.now, trust)
    }

    /// The fresh, whole replies in memory that overlap `query`: replicas first, then the newest.
    pub fn overlapping(&self, service: &Arc<str>, query: &Query, now: Duration) -> Vec<Snapshot> {
        let Some(group) = self.group(service, &Key::of(query)) else { return Vec::new() };
        let overlaps = |it: &&Holding| it.covers.iter().any(|part| part.overlaps(query.outer()));
        let holdings = Wanted::new(service, query, now).candidates(&group).holdings;
        holdings.into_iter().filter(overlaps).filter_map(Snapshot::of).collect()
    }

    /// What has been learnt of how the origin wraps the records of `query`'s variant.
    pub fn forms(&self, service: &Arc<str>, query: &Query) -> Arc<Forms> {
        self.group(service, &Key::of(query)).map(|group| group.forms().clone()).unwrap_or_default()
    }

    /// A part of the region of `records` where a past answer has more records than it has.
    pub fn shortfall(&self, service: &Arc<str>, records: &Arc<Records>) -> Option<Region> {
        let query = &records.query;
        let group = self.group(service, &Key::of(query)).filter(|_| query.can_span_replies())?;
        let new = Indexed::new(records.clone());
        let answers = group.answers().iter().rev();
        answers.filter(|old| old.region.overlaps(query.proven())).find_map(|old| {
            let both = old.region.intersection(query.proven());
            (old.indexed()?.within(&both).len() > new.within(&both).len()).then_some(both)
        })
    }

    fn group(&self, service: &str, key: &Key) -> Option<Guard<Arc<Group>>> {
        if **self.0.name() == *service { self.0.group(key) } else { None }
    }

    fn look_in(
        &self,
        group: &Group,
        wanted: Wanted<'_>,
        fresh: Vec<(Fetched<'_>, Arc<Records>)>,
        trust: &dyn Trust,
    ) -> Lookup {
        // Replicas are few and usually enough, and past answers are many.
        if fresh.is_empty() && wanted.purpose == Purpose::Answer {
            let replicas = wanted.select(group, &[group.replicas()]);
            if !replicas.holdings.is_empty()
                && let hit @ Lookup::Hit(_) = self.answer(&replicas, wanted, trust)
            {
                return hit;
            }
        }
        // Replies that were just fetched count however recent their times are.
        let settled = |(fetched, records)| {
            Holding::here(Fetched { as_of: i64::MAX, ..fetched }, None, records)
        };
        let fresh: Vec<_> = fresh.into_iter().map(settled).collect();
        let mut candidates = wanted.candidates(group);
        candidates.holdings.splice(0..0, &fresh);
        self.answer(&candidates, wanted, trust)
    }

    fn answer(&self, candidates: &Candidates<'_>, wanted: Wanted<'_>, trust: &dyn Trust) -> Lookup {
        let used = |pieces: &[Piece<'_>]| {
            let sweeps = self.0.sweeps();
            let mut are_all_busy = !pieces.is_empty();
            for (_, holding) in pieces {
                are_all_busy &= holding.uses.note(wanted.now, sweeps);
            }
            if are_all_busy { sampled_weight() } else { 1 }
        };
        candidates.look_up(wanted.query, wanted.now, self.0.repeats(), trust, used)
    }
}
