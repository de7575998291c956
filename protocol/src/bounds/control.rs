//! Chooses what to cache: whatever saves more messages in reads than it costs in updates.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::{Bound, Bounds, Found, Id, LinkId};

const REMEMBERED_EVENTS: usize = 16;
const MAX_IDS_COUNTED: usize = 32_768;
/// For each id: bounds that are read, and caches whose updates pass.
const MAX_FLOWS: usize = 8;
/// A new entry must save this many times what it costs, since both figures are estimates.
const MARGIN: f64 = 1.5;
/// It must also repay, within this many epochs, the messages that splice it in and out.
const HORIZON: f64 = 60.0;
const SPLICE_MESSAGES: f64 = 4.0;
/// An entry is displaced only by one that is this much better.
const HYSTERESIS: f64 = 1.5;

/// The times of the latest events of one kind.
#[derive(Debug)]
pub(super) struct Recent {
    /// Oldest first. The first is where counting begins.
    times: VecDeque<Duration>,
}

#[derive(Debug, Default)]
pub(super) struct Demands(BTreeMap<Id, Vec<Flow>>);

/// Messages for one measurement that an entry here could save.
#[derive(Debug)]
struct Flow {
    bound: Bound,
    /// For updates: the way on to their cache. Reads have none.
    onward: Vec<LinkId>,
    events: Recent,
    /// To where they come from.
    hops: usize,
    /// What one of them takes on each link. Reads of several ids share their messages.
    messages: Option<f64>,
    update_rate: f64,
    is_local: bool,
}

/// What an entry with some bound would do, in messages a second.
struct Candidate {
    bound: Bound,
    utility: f64,
    /// The updates that it would send.
    work: f64,
}

impl Recent {
    pub(super) fn since(now: Duration) -> Self {
        Self { times: [now].into() }
    }

    pub(super) fn add(&mut self, now: Duration) {
        if self.times.len() > REMEMBERED_EVENTS {
            self.times.pop_front();
        }
        self.times.push_back(now);
    }

    fn count(&self) -> usize {
        self.times.len() - 1
    }

    fn seconds(&self, now: Duration) -> f64 {
        now.saturating_sub(self.times[0]).as_secs_f64().max(0.001)
    }

    fn rate(&self, now: Duration) -> f64 {
        self.count() as f64 / self.seconds(now)
    }

    /// The same, but near `expected` until there have been a few events, or time for them.
    pub(super) fn rate_expecting(&self, now: Duration, expected: f64) -> f64 {
        let weight = if expected > 0.0 && self.count() < REMEMBERED_EVENTS { 2.0 } else { 0.0 };
        (self.count() as f64 + weight) / (self.seconds(now) + weight / expected.max(1e-9))
    }

    /// Whether the events seem to have stopped.
    fn is_idle(&self, now: Duration, epoch: Duration) -> bool {
        let last = self.times[self.count()];
        let idle_timeout = match self.count() {
            0 => epoch.mul_f64(HORIZON),
            count => (last - self.times[0]) * 4 / count as u32 + 6 * epoch,
        };
        now > last + idle_timeout
    }
}

impl Demands {
    pub(super) fn hit(
        &mut self,
        now: Duration,
        id: &Id,
        bound: Bound,
        among: usize,
        is_local: bool,
    ) {
        if let Some(flow) = self.count(now, id, bound, &[]) {
            flow.messages = flow.messages.or(Some(2.0 / among as f64));
            flow.is_local |= is_local;
        }
    }

    pub(super) fn missed(&mut self, now: Duration, found: &Found, bound: Bound, is_local: bool) {
        if let Some(flow) = self.count(now, &found.id, bound, &[]) {
            flow.hops = found.hops;
            flow.update_rate = found.update_rate;
            // Its share grows as its companions are cached, but they would be back if it were not.
            let share = found.messages / found.hops as f64;
            flow.messages = Some(flow.messages.map_or(share, |known| known.min(share)));
            flow.is_local |= is_local;
        }
    }

    pub(super) fn passed(
        &mut self,
        now: Duration,
        id: &Id,
        bound: Bound,
        onward: &[LinkId],
        hops: usize,
    ) {
        if let Some(flow) = self.count(now, id, bound, onward) {
            flow.hops = hops;
            flow.messages = Some(1.0);
            flow.update_rate = flow.events.rate(now);
        }
    }

    fn count(
        &mut self,
        now: Duration,
        id: &Id,
        bound: Bound,
        onward: &[LinkId],
    ) -> Option<&mut Flow> {
        if self.0.len() >= MAX_IDS_COUNTED && !self.0.contains_key(id) {
            return None;
        }
        let flows = self.0.entry(id.clone()).or_default();
        if let Some(known) =
            flows.iter().position(|flow| flow.bound == bound && flow.onward == onward)
        {
            flows[known].events.add(now);
            return flows.get_mut(known);
        } else if flows.len() == MAX_FLOWS {
            flows.remove((0..MAX_FLOWS).min_by_key(|&index| flows[index].events.times.back())?);
        }
        let onward = onward.to_vec();
        let events = Recent::since(now);
        flows.push(Flow {
            bound,
            onward,
            events,
            hops: 1,
            messages: None,
            update_rate: 0.0,
            is_local: false,
        });
        flows.last_mut()
    }
}

impl Bounds {
    /// Takes the best candidates in turn while both limits allow, which is the paper's greedy
    /// knapsack.
    pub(super) fn control(&mut self) {
        let now = self.now;
        let settings = self.settings;
        self.demands.0.retain(|id, flows| {
            // Once there is an entry, its guarantees tell of the updates that it saves.
            let is_served = |flow: &Flow| {
                self.entries
                    .get(id)
                    .is_some_and(|entry| !flow.onward.is_empty() && entry.bound.keeps(flow.bound))
            };
            flows.retain(|flow| !flow.events.is_idle(now, settings.epoch) && !is_served(flow));
            !flows.is_empty()
        });
        let watched = self.serve_watches();
        let uncached = self.demands.0.keys().filter(|id| !self.entries.contains_key(*id));
        let open = self.entries.keys().chain(uncached).filter(|id| !watched.contains_key(*id));
        let mut candidates: Vec<_> = open.map(|id| (id.clone(), self.best_candidate(id))).collect();
        let utility = |candidate: &Option<Candidate>| {
            candidate.as_ref().map_or(f64::MIN, |candidate| candidate.utility)
        };
        candidates.sort_by(|a, b| utility(&b.1).total_cmp(&utility(&a.1)));

        let mut entries = watched.len();
        let mut work = 0.0;
        for (id, candidate) in candidates {
            let fits = |candidate: &Candidate| {
                entries < settings.most_entries && work + candidate.work <= settings.update_capacity
            };
            let Some(candidate) = candidate.filter(fits) else {
                self.splice_out(&id);
                continue;
            };
            entries += 1;
            work += candidate.work;
            if self.entries.get(&id).is_none_or(|entry| entry.bound != candidate.bound) {
                self.subscribe(&id, candidate.bound);
            }
        }
    }

    /// Subscribes to what is watched, and returns it with the tightest bound for each.
    pub(super) fn serve_watches(&mut self) -> BTreeMap<Id, Bound> {
        let mut watched = BTreeMap::<Id, Bound>::new();
        for (ids, bound) in self.watches.values() {
            for id in ids.iter().filter(|id| !self.is_own(id)) {
                watched
                    .entry(id.clone())
                    .and_modify(|known| *known = known.tightest(*bound))
                    .or_insert(*bound);
            }
        }
        for (id, &bound) in &watched {
            self.stay(id);
            match self.entries.get(id).map(|entry| entry.bound) {
                Some(held) if held.keeps(bound) => {}
                held => self.subscribe(id, held.map_or(bound, |held| held.tightest(bound))),
            }
        }
        watched
    }

    fn best_candidate(&self, id: &Id) -> Option<Candidate> {
        let now = self.now;
        let entry = self.entries.get(id);
        let flows = self.demands.0.get(id).map_or(&[][..], Vec::as_slice);
        let held = entry.map(|entry| (entry.bound, entry.hops, entry.update_rate(now)));
        // A router on the way waits longer, since the reader's own may be about to cache it.
        let is_steady = |flow: &&Flow| flow.events.count() >= if flow.is_local { 1 } else { 4 };
        let requested = flows.iter().filter(is_steady).map(|flow| {
            let known = held.filter(|(bound, ..)| bound.keeps(flow.bound));
            known.map_or((flow.bound, flow.hops, flow.update_rate), |(_, hops, rate)| {
                (flow.bound, hops, rate)
            })
        });
        let candidates =
            held.into_iter().chain(requested).filter_map(|(bound, hops, update_rate)| {
                let served = flows.iter().filter(|flow| bound.keeps(flow.bound));
                let dependants = self
                    .guarantees
                    .get(id)
                    .into_iter()
                    .flatten()
                    .filter(|it| bound.keeps(it.bound));
                let relayed = dependants
                    .clone()
                    .map(|it| it.updates.rate_expecting(now, update_rate).min(update_rate));
                let flow_rate = |flow: &Flow| {
                    // Right after a burst, its rate says little of the next epoch.
                    flow.messages.unwrap_or(0.0) * flow.events.count() as f64
                        / flow.events.seconds(now).max(self.settings.epoch.as_secs_f64() / 8.0)
                };
                let passing = served
                    .clone()
                    .filter(|flow| !flow.onward.is_empty())
                    .map(|flow| flow_rate(flow).min(update_rate));
                let work: f64 = relayed.chain(passing).sum();
                let saved = work
                    + served
                        .clone()
                        .filter(|flow| flow.onward.is_empty())
                        .map(flow_rate)
                        .sum::<f64>();
                let is_held = held.is_some_and(|(held, ..)| held == bound);
                let pays = match is_held {
                    true => saved >= update_rate && served.count() + dependants.count() > 0,
                    false => {
                        saved
                            > MARGIN * update_rate
                                + SPLICE_MESSAGES * splice_share(flows)
                                    / (HORIZON * self.settings.epoch.as_secs_f64())
                    }
                };
                let weight = work / self.settings.update_capacity.max(1e-9)
                    + 1.0 / self.settings.most_entries.max(1) as f64;
                let utility = hops as f64 * (saved - update_rate) / weight
                    * if is_held { HYSTERESIS } else { 1.0 };
                pays.then_some(Candidate { bound, utility, work })
            });
        candidates.reduce(
            |best, candidate| if candidate.utility > best.utility { candidate } else { best },
        )
    }
}

/// Ids that are read together are spliced in together, and share those messages too.
fn splice_share(flows: &[Flow]) -> f64 {
    flows.iter().filter_map(|flow| Some(flow.messages? / 2.0)).fold(1.0, f64::min)
}
