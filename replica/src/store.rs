//! The store: what is held, within a byte budget, and never from before an invalidation.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cellway_mapping::{Forms, Query, Records, Reply, Unkept};
use cellway_space::{Region, Variant};
use parking_lot::RwLock;

use crate::answer::{Lookup, Offer};
use crate::holding::{Content, Fetched, Filling, Holding, Host};
use crate::index::Indexed;
use crate::repeats::Repeats;
use crate::shelves::{Label, Scope, State, shelve};
use crate::trust::{Blind, Trust};

/// After this many uses between two sweeps, a holding counts only one in every [`SAMPLE`].
const COUNTED_IN_FULL: u64 = 256;
const SAMPLE: u32 = 31;

/// Replicas and past answers of any number of services.
///
/// Times are durations since a start of the caller's choosing.
#[derive(Debug)]
pub struct Store {
    budget: AtomicU64,
    pub(crate) state: RwLock<State>,
    /// Counts uses, to tell which past answer was used least recently.
    uses: AtomicU64,
    repeats: Repeats,
}

/// Marks a moment in the store's history of invalidations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(pub(crate) u64);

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
    pub past_answers: usize,
    pub replicas_on_disk_only: usize,
}

impl Store {
    pub fn new(budget: u64) -> Self {
        Self {
            budget: budget.into(),
            state: RwLock::default(),
            uses: AtomicU64::new(0),
            repeats: Repeats::new(budget),
        }
    }

    pub(crate) fn budget(&self) -> u64 {
        self.budget.load(Relaxed)
    }

    /// Changes the budget, evicting past answers if need be. Returns the bytes held.
    pub fn set_budget(&self, budget: u64) -> u64 {
        self.budget.store(budget, Relaxed);
        if self.state.read().bytes > budget {
            _ = self.state.write().evict("", 0, budget);
        }
        self.state.read().bytes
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
        self.look_up_trusting(wanted, fresh, &Blind)
    }

    /// Like [`Self::look_up_with`], but anything other than an exact repeat needs the word of `trust`.
    pub fn look_up_trusting(
        &self,
        wanted: Wanted<'_>,
        fresh: Vec<(Fetched<'_>, Arc<Records>)>,
        trust: &dyn Trust,
    ) -> Lookup {
        let label = Label::of(wanted.service, wanted.query);
        let ask = |offer: Offer| {
            let used = |holding: &Holding| self.count_use(holding);
            offer.look_up(wanted.query, wanted.now, &self.repeats, trust, used)
        };
        // Replicas are few and usually enough, and past answers are many.
        if fresh.is_empty()
            && matches!(wanted.purpose, Purpose::Answer)
            && let Some(offer) =
                Some(self.offer_of(&label, wanted, |holding| holding.replica.is_some()))
                    .filter(|offer| !offer.holdings.is_empty())
            && let hit @ Lookup::Hit(_) = ask(offer)
        {
            return hit;
        }
        let mut offer = self.offer(&label, wanted);
        let fresh = fresh.into_iter().map(|(fetched, records)| {
            Arc::new(Holding::here(Fetched { as_of: i64::MAX, ..fetched }, None, records))
        });
        offer.holdings.splice(0..0, fresh);
        match ask(offer) {
            // A provider's replica can serve even an operation whose replies cannot be divided.
            Lookup::Miss(_) if label.exactly.is_some() => self
                .offer(&Label { exactly: None, ..label }, wanted)
                .look_up(wanted.query, wanted.now, &self.repeats, trust, |_| 1),
            lookup => lookup,
        }
    }

    /// The few regions to fetch so as to answer from what is held, if that beats fetching it all.
    pub fn missing(&self, wanted: Wanted<'_>) -> Option<Vec<Region>> {
        self.missing_trusting(wanted, &Blind)
    }

    /// Like [`Self::missing`], from the replies that `trust` believes.
    pub fn missing_trusting(&self, wanted: Wanted<'_>, trust: &dyn Trust) -> Option<Vec<Region>> {
        let offer = self.offer(&Label::of(wanted.service, wanted.query), wanted);
        offer.missing(wanted.query, wanted.now, trust)
    }

    /// Keeps a past answer, until it expires or its room is needed.
    pub fn keep(&self, fetched: Fetched<'_>, records: Arc<Records>) -> Result<(), Refusal> {
        self.keep_trusting(fetched, records, &Blind)
    }

    /// Like [`Self::keep`], but the answers inside a reply stay unless `trust` believes that reply.
    pub fn keep_trusting(
        &self,
        fetched: Fetched<'_>,
        records: Arc<Records>,
        trust: &dyn Trust,
    ) -> Result<(), Refusal> {
        let holding = Holding::here(fetched, None, records.clone());
        if holding.bytes > self.budget() / 4 {
            return Err(Refusal::NoRoom);
        }
        self.insert(fetched, &records.query, holding, trust.in_reply(&records), |forms| {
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
        self.insert(fetched, &fill.records.query, holding, true, |forms| {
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
            true,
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
                records.query.can_span_replies() && old.within(both).len() > new.within(both).len()
            })
            .map(|(_, both)| both)
    }

    /// Discards a replica. One that has expired stays on as a past answer if it may answer stale.
    pub fn release(&self, id: u64, now: Duration) {
        let mut state = self.state.write();
        state.change(id, |holding| {
            if holding.expires <= now && !holding.stale_for.is_zero() && holding.indexed().is_some()
            {
                holding.replica = None;
            }
        });
        state.remove(|_, holding| holding.replica == Some(id));
    }

    /// Drops what overlaps `region` in `service`; `None` means all. Returns the replicas lost.
    pub fn invalidate(&self, service: Option<&Arc<str>>, region: Option<&Region>) -> Vec<u64> {
        let scope = Scope { service: service.cloned(), variant: None, region: region.cloned() };
        let mut state = self.state.write();
        let lost = state.remove(|label, holding| scope.touches(label, &holding.region));
        state.remember(scope);
        lost
    }

    /// Frees what has expired, which no longer answers anyway.
    pub fn sweep(&self, now: Duration) {
        self.repeats.clear();
        let mut state = self.state.write();
        state.remove(|_, holding| holding.expires + holding.stale_for <= now);
        state.holdings().for_each(|holding| holding.uses.lately.store(0, Relaxed));
    }

    /// The regions that can answer now: replicas first, and then the past answers that were used last.
    pub fn coverage(&self, now: Duration, most: usize) -> Vec<(Arc<str>, Variant, Region)> {
        let state = self.state.read();
        let all = state
            .shelves
            .iter()
            .flat_map(|(label, shelf)| shelf.holdings.iter().map(move |holding| (label, holding)));
        let mut fresh: Vec<_> = all
            .filter(|(_, it)| {
                now < it.expires && !it.indexed().is_some_and(|it| it.records.query.private)
            })
            .collect();
        fresh.sort_by_cached_key(|(_, it)| {
            std::cmp::Reverse((it.replica.is_some(), it.uses.last.load(Relaxed)))
        });
        fresh
            .into_iter()
            .take(most)
            .map(|(label, it)| (label.service.clone(), label.variant, it.region.clone()))
            .collect()
    }

    pub fn usage(&self) -> Usage {
        let state = self.state.read();
        let past_answers = state.holdings().filter(|holding| holding.replica.is_none()).count();
        let on_disk = state.holdings().filter(|h| matches!(h.content, Content::OnDisk(_))).count();
        Usage { bytes: state.bytes, past_answers, replicas_on_disk_only: on_disk }
    }

    pub(crate) fn offer(&self, label: &Label, wanted: Wanted<'_>) -> Offer {
        self.offer_of(label, wanted, |_| true)
    }

    fn offer_of(
        &self,
        label: &Label,
        Wanted { query, now, purpose, only, .. }: Wanted<'_>,
        is_eligible: impl Fn(&Holding) -> bool,
    ) -> Offer {
        let usable = |holding: &&Arc<Holding>| {
            let is_fresh = match purpose {
                Purpose::Answer => now < holding.expires,
                Purpose::Fill(least) => now + least < holding.expires && !holding.superseded,
                Purpose::LastResort => now < holding.expires + holding.stale_for,
            };
            is_eligible(holding)
                && is_fresh
                && holding.region.overlaps(query.outer())
                && only.is_none_or(|ids| holding.replica.is_some_and(|id| ids.contains(&id)))
        };
        let state = self.state.read();
        let Some(shelf) = state.shelves.get(label) else { return Offer::default() };
        let mut holdings: Vec<_> = shelf.holdings.iter().rev().filter(usable).cloned().collect();
        holdings.sort_by_key(|holding| (holding.expires <= now, holding.replica.is_none()));
        Offer { holdings, forms: shelf.forms.clone() }
    }

    /// Returns how many uses this one stands for. Once a holding is busy, most stand for none.
    fn count_use(&self, holding: &Holding) -> u32 {
        let weight = match holding.uses.lately.fetch_add(1, Relaxed) {
            ..COUNTED_IN_FULL => 1,
            count if count.is_multiple_of(SAMPLE.into()) => SAMPLE,
            _ => return 0,
        };
        self.touch(holding);
        weight
    }

    pub(crate) fn touch(&self, holding: &Holding) {
        holding.uses.last.store(self.uses.fetch_add(1, Relaxed) + 1, Relaxed);
    }

    fn insert(
        &self,
        fetched: Fetched<'_>,
        query: &Query,
        holding: Holding,
        is_trusted: bool,
        learn: impl FnOnce(&mut Forms) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        self.touch(&holding);
        let mut label = Label::of(fetched.service, query);
        label.exactly.take_if(|_| holding.indexed().is_none());
        let mut state = self.state.write();
        if state.invalidated_since(fetched.ticket, &label, &holding.region) {
            return Err(Refusal::Overtaken);
        }
        state.make_room(fetched.service, &holding, self.budget())?;

        let mut shelf = state.shelves.remove(&label).unwrap_or_default();
        let accepted = learn(Arc::make_mut(&mut shelf.forms));
        if accepted.is_ok() {
            // A refresh at the root puts a new copy in the place of the old.
            let is_replaced =
                |old: &mut Arc<Holding>| old.replica.is_some() && old.replica == holding.replica;
            state.bytes -=
                shelf.holdings.extract_if(.., is_replaced).map(|old| old.bytes).sum::<u64>();
            state.bytes += holding.bytes;
            state.bytes -= shelve(&mut shelf, query, holding, is_trusted);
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
