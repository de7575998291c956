//! The store: what is held, within a byte budget, and never from before an invalidation.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cellway_mapping::{Forms, Query, Records, Reply, Unkept};
use cellway_space::{Region, Variant};
use parking_lot::RwLock;

use crate::answer::{Lookup, Offer};
use crate::holding::{Content, Fetched, Filling, Holding, Host, Indexed};

/// Bounds the scan that each lookup makes.
const MOST_ANSWERS_PER_VARIANT: usize = 1024;
/// A fetch that outlasts more invalidations than this is not kept.
const REMEMBERED_INVALIDATIONS: usize = 256;

/// Replicas and past answers of any number of services.
///
/// Times are durations since a start of the caller's choosing.
#[derive(Debug)]
pub struct Store {
    budget: u64,
    state: RwLock<State>,
    /// Counts uses, to tell which past answer was used least recently.
    uses: AtomicU64,
}

/// Marks a moment in the store's history of invalidations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(u64);

/// A query, and what may answer it.
#[derive(Clone, Copy, Debug)]
pub struct Wanted<'a> {
    pub service: &'a Arc<str>,
    pub query: &'a Query,
    pub now: Duration,
    /// Data must stay fresh for longer than this.
    pub min_fresh: Duration,
    /// If given, only these replicas.
    pub only: Option<&'a [u64]>,
}

/// Why the store did not take something.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("an invalidation came while it was being fetched")]
    Overtaken,
    #[error("it does not fit the budget")]
    NoRoom,
    #[error(transparent)]
    Unkept(#[from] Unkept),
    #[error(
        "its envelope may depend on the query; if only a header varies, list it in `ignore_headers`"
    )]
    EnvelopeVaries,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub bytes: u64,
    pub budget: u64,
    pub past_answers: usize,
}

#[derive(Debug, Default)]
struct State {
    shelves: HashMap<Label, Shelf>,
    bytes: u64,
    invalidations: u64,
    /// The latest invalidations, oldest first.
    recent: VecDeque<Scope>,
}

/// All that is held for one variant.
#[derive(Debug, Default)]
struct Shelf {
    /// Oldest first.
    holdings: Vec<Arc<Holding>>,
    forms: Arc<Forms>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Label {
    service: Arc<str>,
    variant: Variant,
    /// Set if replies cannot be divided, and so answer for their own region only.
    exactly: Option<Region>,
}

#[derive(Debug)]
struct Scope {
    service: Option<Arc<str>>,
    region: Option<Region>,
}

impl Store {
    pub fn new(budget: u64) -> Self {
        Self { budget, state: RwLock::default(), uses: AtomicU64::new(0) }
    }

    pub fn ticket(&self) -> Ticket {
        Ticket(self.state.read().invalidations)
    }

    pub fn look_up(&self, wanted: Wanted<'_>) -> Lookup {
        self.look_up_with(wanted, Vec::new())
    }

    /// Looks up with the help of replies just fetched for this query, which count however recent
    /// their times are.
    pub fn look_up_with(
        &self,
        wanted: Wanted<'_>,
        fresh: Vec<(Fetched<'_>, Arc<Records>)>,
    ) -> Lookup {
        let label = Label::of(wanted.service, wanted.query);
        let mut offer = self.offer(&label, wanted);
        let fresh = fresh.into_iter().map(|(fetched, records)| {
            Arc::new(Holding::here(Fetched { as_of: i64::MAX, ..fetched }, None, records))
        });
        offer.holdings.splice(0..0, fresh);
        match offer.look_up(wanted.query, wanted.now, |holding| self.touch(holding)) {
            // A provider's replica can serve even an operation whose replies cannot be divided.
            Lookup::Miss(_) if label.exactly.is_some() => self
                .offer(&Label { exactly: None, ..label }, wanted)
                .look_up(wanted.query, wanted.now, |_| {}),
            lookup => lookup,
        }
    }

    /// The few regions to fetch so as to answer from what is held, if that beats fetching it all.
    pub fn missing(&self, wanted: Wanted<'_>) -> Option<Vec<Region>> {
        self.offer(&Label::of(wanted.service, wanted.query), wanted)
            .missing(wanted.query, wanted.now)
    }

    /// Keeps a past answer, until it expires or its room is needed.
    pub fn keep(&self, fetched: Fetched<'_>, records: Arc<Records>) -> Result<(), Refusal> {
        let holding = Holding::here(fetched, None, records.clone());
        if holding.bytes > self.budget / 4 {
            return Err(Refusal::NoRoom);
        }
        self.insert(fetched, &records.query, holding, |forms| {
            Ok(forms.learn(&records, fetched.sent, fetched.expires)?)
        })
    }

    /// Holds a replica until it is released, and returns its size. If a router has `vouched` for
    /// the fill, its envelope is not questioned.
    pub fn place(
        &self,
        id: u64,
        fetched: Fetched<'_>,
        fill: &Filling,
        vouched: bool,
    ) -> Result<u64, Refusal> {
        let holding = Holding::here(fetched, Some(id), fill.records.clone());
        let bytes = holding.bytes;
        self.insert(fetched, &fill.records.query, holding, |forms| {
            forms.vouched |= vouched;
            learn_fill(forms, fetched, fill)
        })?;
        Ok(bytes)
    }

    /// Checks a fill as [`Self::place`] would, for a replica server. Gives the empty reply to use with it.
    pub fn vouch(&self, fetched: Fetched<'_>, fill: &Filling) -> Result<Option<Reply>, Refusal> {
        let mut forms = Arc::unwrap_or_clone(self.forms(fetched.service, &fill.records.query));
        learn_fill(&mut forms, fetched, fill).map(|()| forms.empty_reply(&fill.records.query))
    }

    /// Notes that a replica of `query`'s region stands on another server.
    pub fn place_elsewhere(
        &self,
        id: u64,
        fetched: Fetched<'_>,
        query: &Query,
        host: Host,
    ) -> Result<(), Refusal> {
        self.insert(
            fetched,
            query,
            Holding::new(fetched, Some(id), query, Content::Elsewhere(host)),
            |_| Ok(()),
        )
    }

    /// What has been learnt of how the origin wraps the records of `query`'s variant.
    pub fn forms(&self, service: &Arc<str>, query: &Query) -> Arc<Forms> {
        self.state
            .read()
            .shelves
            .get(&Label::of(service, query))
            .map(|shelf| shelf.forms.clone())
            .unwrap_or_default()
    }

    /// A part of the region of `records` where a past answer has more records than it has.
    pub fn shortfall(&self, service: &Arc<str>, records: &Arc<Records>) -> Option<Region> {
        let holdings =
            self.state.read().shelves.get(&Label::of(service, &records.query))?.holdings.clone();
        let (new, proven) = (Indexed::new(records.clone()), records.query.proven());
        let answers = holdings
            .iter()
            .rev()
            .filter(|old| old.replica.is_none() && old.region.overlaps(proven));
        answers
            .filter_map(|old| Some((old.indexed()?, old.region.intersection(proven))))
            .find(|(old, both)| {
                records.query.can_span_replies()
                    && old.within(both).count() > new.within(both).count()
            })
            .map(|(_, both)| both)
    }

    pub fn release(&self, id: u64) {
        self.state.write().remove(|_, holding| holding.replica == Some(id));
    }

    /// Drops what overlaps `region` in `service`; `None` means all. Returns the replicas lost.
    pub fn invalidate(&self, service: Option<&Arc<str>>, region: Option<&Region>) -> Vec<u64> {
        let scope = Scope { service: service.cloned(), region: region.cloned() };
        let mut state = self.state.write();
        let lost = state.remove(|label, holding| scope.touches(&label.service, &holding.region));
        if state.recent.len() == REMEMBERED_INVALIDATIONS {
            state.recent.pop_front();
        }
        state.recent.push_back(scope);
        state.invalidations += 1;
        lost
    }

    /// Frees what has expired, which no longer answers anyway.
    pub fn sweep(&self, now: Duration) {
        self.state.write().remove(|_, holding| holding.expires <= now);
    }

    pub fn usage(&self) -> Usage {
        let state = self.state.read();
        let past_answers = state.holdings().filter(|holding| holding.replica.is_none()).count();
        Usage { bytes: state.bytes, budget: self.budget, past_answers }
    }

    fn offer(
        &self,
        label: &Label,
        Wanted { query, now, min_fresh, only, .. }: Wanted<'_>,
    ) -> Offer {
        let usable = |holding: &&Arc<Holding>| {
            holding.expires > now + min_fresh
                && holding.region.overlaps(query.outer())
                && only.is_none_or(|ids| holding.replica.is_some_and(|id| ids.contains(&id)))
        };
        let state = self.state.read();
        let Some(shelf) = state.shelves.get(label) else { return Offer::default() };
        let mut holdings: Vec<_> = shelf.holdings.iter().rev().filter(usable).cloned().collect();
        holdings.sort_by_key(|holding| holding.replica.is_none());
        Offer { holdings, forms: shelf.forms.clone() }
    }

    fn touch(&self, holding: &Holding) {
        holding.last_used.store(self.uses.fetch_add(1, Relaxed) + 1, Relaxed);
    }

    fn insert(
        &self,
        fetched: Fetched<'_>,
        query: &Query,
        holding: Holding,
        learn: impl FnOnce(&mut Forms) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        self.touch(&holding);
        let mut label = Label::of(fetched.service, query);
        label.exactly.take_if(|_| holding.indexed().is_none());
        let mut state = self.state.write();
        if state.invalidated_since(fetched.ticket, fetched.service, &holding.region) {
            return Err(Refusal::Overtaken);
        }
        state.make_room(holding.bytes, self.budget)?;

        let mut shelf = state.shelves.remove(&label).unwrap_or_default();
        let accepted = learn(Arc::make_mut(&mut shelf.forms));
        if accepted.is_ok() {
            state.bytes += holding.bytes;
            state.bytes -= shelve(&mut shelf, query, holding);
        }
        if !shelf.holdings.is_empty() {
            state.shelves.insert(label, shelf);
        }
        accepted
    }
}

/// Learns from a fill, and checks that some envelope can serve the queries inside it.
fn learn_fill(forms: &mut Forms, fetched: Fetched<'_>, fill: &Filling) -> Result<(), Refusal> {
    for example in &fill.examples {
        // If an empty reply is in doubt, empty regions are forwarded; the replica is still of use.
        let learnt = forms.learn(example, fetched.sent, fetched.expires);
        if !example.is_empty() || fill.records.is_empty() {
            learnt?;
        }
    }
    if forms.are_reusable(&fill.records.query, fetched.sent) {
        Ok(())
    } else {
        Err(Refusal::EnvelopeVaries)
    }
}

/// Adds a holding and drops the past answers that it makes needless. Returns the bytes freed.
fn shelve(shelf: &mut Shelf, query: &Query, new: Holding) -> u64 {
    // Where the envelope cannot be reused, an answer serves only its own region.
    let covers = new.covers.as_ref().filter(|_| shelf.forms.are_reusable(query, new.sent));
    let needless = |old: &mut Arc<Holding>| {
        let is_same = old.region == new.region
            && old.indexed().is_some_and(|old| old.records.query.page == query.page);
        let is_covered =
            covers.zip(old.covers.as_ref()).is_some_and(|(new, old)| new.contains(old));
        old.replica.is_none()
            && new.indexed().is_some()
            && (is_same || is_covered)
            && old.expires <= new.expires
    };
    let mut freed = shelf.holdings.extract_if(.., needless).map(|old| old.bytes).sum();
    let answers = shelf.holdings.iter().enumerate().filter(|(_, old)| old.replica.is_none());
    if answers.clone().count() >= MOST_ANSWERS_PER_VARIANT
        && let Some((idlest, _)) = answers.min_by_key(|(_, old)| old.last_used.load(Relaxed))
    {
        freed += shelf.holdings.remove(idlest).bytes;
    }
    shelf.holdings.push(Arc::new(new));
    freed
}

impl State {
    fn holdings(&self) -> impl Iterator<Item = &Arc<Holding>> {
        self.shelves.values().flat_map(|shelf| &shelf.holdings)
    }

    fn invalidated_since(&self, ticket: Ticket, service: &str, region: &Region) -> bool {
        let since = (self.invalidations - ticket.0) as usize;
        since > self.recent.len()
            || self.recent.iter().rev().take(since).any(|scope| scope.touches(service, region))
    }

    /// Evicts the least recently used past answers. It frees an extra sixteenth of the budget, so
    /// that the sort is rare.
    fn make_room(&mut self, bytes: u64, budget: u64) -> Result<(), Refusal> {
        let Some(excess @ 1..) = (self.bytes + bytes).checked_sub(budget) else { return Ok(()) };
        let answers = self.holdings().filter(|holding| holding.replica.is_none());
        let mut answers: Vec<_> = answers
            .map(|holding| (holding.last_used.load(Relaxed), holding.bytes, Arc::as_ptr(holding)))
            .collect();
        if answers.iter().map(|&(_, bytes, _)| bytes).sum::<u64>() < excess {
            return Err(Refusal::NoRoom);
        }
        answers.sort_unstable();
        let mut freed = 0;
        let idlest = answers.into_iter().take_while(|&(_, bytes, _)| {
            let wanted = freed < excess + budget / 16;
            freed += bytes;
            wanted
        });
        let evicted: std::collections::HashSet<_> = idlest.map(|(_, _, holding)| holding).collect();
        self.remove(|_, holding| evicted.contains(&std::ptr::from_ref(holding)));
        Ok(())
    }

    /// Returns the ids of the replicas among those removed.
    fn remove(&mut self, is_doomed: impl Fn(&Label, &Holding) -> bool) -> Vec<u64> {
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
    fn of(service: &Arc<str>, query: &Query) -> Self {
        Self {
            service: service.clone(),
            variant: query.variant,
            exactly: (!query.is_divisible()).then(|| query.region.clone()),
        }
    }
}

impl Scope {
    fn touches(&self, service: &str, region: &Region) -> bool {
        self.service.as_deref().is_none_or(|name| name == service)
            && self.region.as_ref().is_none_or(|invalid| invalid.overlaps(region))
    }
}

impl Refusal {
    /// Its name in `Cache-Status` and logs.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Overtaken => "invalidated-meanwhile",
            Self::NoRoom => "no-room",
            Self::Unkept(why) => why.name(),
            Self::EnvelopeVaries => "envelope-varies",
        }
    }
}
