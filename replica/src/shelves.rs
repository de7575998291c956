//! What the store holds, by variant, and who gives way when room is needed.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use cellway_mapping::{Forms, Query};
use cellway_space::{Region, Variant, cover};

use crate::holding::{Content, Holding, OVERHEAD};
use crate::{Refusal, Ticket};

/// A fetch that outlasts more invalidations than this is not kept.
const REMEMBERED_INVALIDATIONS: usize = 256;

#[derive(Debug, Default)]
pub(crate) struct State {
    pub(crate) shelves: HashMap<Label, Shelf>,
    pub(crate) bytes: u64,
    pub(crate) invalidations: u64,
    /// The latest invalidations, oldest first.
    recent: VecDeque<Scope>,
}

/// All that is held for one variant.
#[derive(Debug, Default)]
pub(crate) struct Shelf {
    /// Oldest first.
    pub(crate) holdings: Vec<Arc<Holding>>,
    pub(crate) forms: Arc<Forms>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Label {
    pub(crate) service: Arc<str>,
    pub(crate) variant: Variant,
    /// Set if replies cannot be divided, and so answer for their own region only.
    pub(crate) exactly: Option<Region>,
}

#[derive(Debug)]
pub(crate) struct Scope {
    pub(crate) service: Option<Arc<str>>,
    pub(crate) variant: Option<Variant>,
    pub(crate) region: Option<Region>,
}

/// Adds a holding and drops the past answers that it makes needless. Returns the bytes freed.
pub(crate) fn shelve(shelf: &mut Shelf, query: &Query, new: Holding, is_trusted: bool) -> u64 {
    // A reply that is in doubt, or whose envelope cannot be reused, serves only its own region.
    let covers =
        new.covers.first().filter(|_| is_trusted && shelf.forms.are_reusable(query, new.sent));
    // A new replica may complete what covers an answer that lies across its border.
    let others = shelf.holdings.iter().filter(|other| {
        new.replica.is_some()
            && other.replica.is_some()
            && other.replica != new.replica
            && other.indexed().is_some()
            && other.expires > new.sent
    });
    let others: Vec<_> = others.filter(|_| query.can_span_replies()).cloned().collect();
    let needless = |old: &mut Arc<Holding>| {
        let is_spanned = |new: &Region, part: &Region| {
            let lasting = others.iter().flat_map(|other| &other.covers);
            !others.is_empty()
                && new.overlaps(part)
                && cover(part, lasting.chain([new]).map(|covers| (covers, ()))).is_some()
        };
        let is_same = old.region == new.region
            && old
                .indexed()
                .map(|old| &old.records.query)
                .is_some_and(|old| (old.page, old.notation) == (query.page, query.notation));
        let is_covered = !old.covers.is_empty()
            && covers.is_some_and(|new| {
                old.covers.iter().all(|old| new.contains(old) || is_spanned(new, old))
            });
        old.replica.is_none()
            && new.indexed().is_some()
            && (is_same || is_covered)
            // A replica answers first, and is kept fresh.
            && (old.expires <= new.expires || new.replica.is_some())
    };
    let mut freed = shelf.holdings.extract_if(.., needless).map(|old| old.bytes).sum();
    let answers = shelf.holdings.iter().enumerate().filter(|(_, old)| old.replica.is_none());
    if answers.clone().count() >= Variant::MOST_ANSWERS
        && let Some((idlest, _)) = answers.min_by_key(|(_, old)| old.uses.last.load(Relaxed))
    {
        freed += shelf.holdings.remove(idlest).bytes;
    }
    shelf.holdings.push(Arc::new(new));
    freed
}

impl State {
    pub(crate) fn holdings(&self) -> impl Iterator<Item = &Arc<Holding>> {
        self.shelves.values().flat_map(|shelf| &shelf.holdings)
    }

    pub(crate) fn invalidated_since(&self, ticket: Ticket, label: &Label, region: &Region) -> bool {
        let since = (self.invalidations - ticket.0) as usize;
        since > self.recent.len()
            || self.recent.iter().rev().take(since).any(|scope| scope.touches(label, region))
    }

    pub(crate) fn remember(&mut self, scope: Scope) {
        if self.recent.len() == REMEMBERED_INVALIDATIONS {
            self.recent.pop_front();
        }
        self.recent.push_back(scope);
        self.invalidations += 1;
    }

    /// Frees room for `new`. Replicas that are on disk too give way only to another replica.
    pub(crate) fn make_room(
        &mut self,
        service: &str,
        new: &Holding,
        budget: u64,
    ) -> Result<(), Refusal> {
        if new.replica.is_some() {
            self.unload_replicas(new.bytes, budget / 4 * 3);
        }
        self.evict(service, new.bytes, budget)
    }

    /// Evicts past answers until `service` can add `bytes`.
    pub(crate) fn evict(&mut self, service: &str, bytes: u64, budget: u64) -> Result<(), Refusal> {
        let Some(excess @ 1..) = (self.bytes + bytes).checked_sub(budget) else {
            return Ok(());
        };
        let mut used = HashMap::from([(service, bytes)]);
        let mut answers = Vec::new();
        for (label, shelf) in &self.shelves {
            *used.entry(&label.service).or_default() +=
                shelf.holdings.iter().map(|h| h.bytes).sum::<u64>();
            let past = shelf.holdings.iter().filter(|holding| holding.replica.is_none());
            answers.extend(past.map(|holding| (&*label.service, holding)));
        }
        answers.sort_by_cached_key(|(_, holding)| holding.uses.last.load(Relaxed));

        // The least recently used go, first from services that have over an equal share. An extra
        // sixteenth of the budget is freed, so that the sort is rare.
        let (share, mut freed, mut evicted) = (budget / used.len() as u64, 0, HashSet::new());
        for (floor, wanted) in [(share, excess + budget / 16), (0, excess)] {
            for &(service, holding) in &answers {
                let used = used.entry(service).or_default();
                if freed < wanted && *used > floor && evicted.insert(Arc::as_ptr(holding)) {
                    *used -= holding.bytes;
                    freed += holding.bytes;
                }
            }
        }
        if freed < excess {
            return Err(Refusal::NoRoom);
        }
        self.remove(|_, holding| evicted.contains(&std::ptr::from_ref(holding)));
        Ok(())
    }

    /// Leaves the least recently used replicas to the disk, until `bytes` more would fit in `room`.
    fn unload_replicas(&mut self, bytes: u64, room: u64) {
        loop {
            let loaded =
                || self.holdings().filter(|h| h.replica.is_some() && h.indexed().is_some());
            let is_over = loaded().map(|holding| holding.bytes).sum::<u64>() + bytes > room;
            let idlest = loaded().filter(|h| h.saved).min_by_key(|h| h.uses.last.load(Relaxed));
            let Some(id) = idlest.and_then(|holding| holding.replica).filter(|_| is_over) else {
                return;
            };
            self.change(id, |holding| {
                holding.content = Content::OnDisk(holding.bytes);
                holding.bytes = OVERHEAD as u64;
            });
        }
    }

    /// Changes a replica, if it is there. Answers in the making keep the old one.
    pub(crate) fn change<T>(
        &mut self,
        id: u64,
        change: impl FnOnce(&mut Holding) -> T,
    ) -> Option<T> {
        let mut holdings = self.shelves.values_mut().flat_map(|shelf| &mut shelf.holdings);
        let holding = Arc::make_mut(holdings.find(|holding| holding.replica == Some(id))?);
        self.bytes -= holding.bytes;
        let changed = change(holding);
        self.bytes += holding.bytes;
        Some(changed)
    }

    /// Returns the ids of the replicas among those removed.
    pub(crate) fn remove(&mut self, is_doomed: impl Fn(&Label, &Holding) -> bool) -> Vec<u64> {
        let mut replicas = Vec::new();
        self.shelves.retain(|label, shelf| {
            for holding in shelf.holdings.extract_if(.., |holding| is_doomed(label, holding)) {
                self.bytes -= holding.bytes;
                replicas.extend(holding.replica);
            }
            !shelf.holdings.is_empty()
        });
        replicas
    }
}

impl Label {
    pub(crate) fn of(service: &Arc<str>, query: &Query) -> Self {
        Self {
            service: service.clone(),
            variant: query.variant,
            exactly: (!query.is_divisible()).then(|| query.region.clone()),
        }
    }
}

impl Scope {
    pub(crate) fn touches(&self, label: &Label, region: &Region) -> bool {
        self.service.as_ref().is_none_or(|name| *name == label.service)
            && self.variant.is_none_or(|variant| variant == label.variant)
            && self.region.as_ref().is_none_or(|invalid| invalid.overlaps(region))
    }
}
