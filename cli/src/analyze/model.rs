//! One router in front of the origin: its real placement and ledger, over a store that has
//! regions and no records.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use bytesize::ByteSize;
use cellway_mapping::Service;
use cellway_protocol::ledger::{
    self, Answer, Call, Ledger, Miss, Outcome, Plan, Purpose, Reach, Took,
};
use cellway_protocol::placement::{
    Action, CopyId, Event, Failure, Grant, Order, Placement, Settings, Timing,
};
use cellway_router::Meaning;
use cellway_space::{Axes, Grid, Hit, Region, Variant, patchwork, plan_fetches};
use serde::Serialize;

use super::index::{BoxIndex, Holding, Rough};
use super::log::Visit;
use crate::progress;

/// What a holding takes besides its reply, and how much its tables add.
const OVERHEAD: (u64, f64) = (3584, 1.5);
const LOCAL_MS: f64 = 0.2;
/// How fast an origin writes a cell, and a router reads it.
const FILL_BYTES_PER_S: f64 = 5e6;
/// After so many epochs with no request, placement has nothing left to forget.
const IDLE_EPOCHS: u32 = 120;
/// After this many hits on all replicas in one epoch, only one in [`SAMPLE`] is counted. A router
/// samples much like this, but for each holding apart.
const COUNTED_IN_FULL: u32 = 512;
const SAMPLE: u32 = 31;
/// A budget that allows purchases of this size seldom stands in their way.
const USUAL_PURCHASE: u64 = 256 << 10;
const DROPPED_AT_ONCE: usize = 32;

#[derive(Clone, Copy)]
pub(super) struct Setup<'a> {
    pub(super) service: &'a Service,
    pub(super) budget: u64,
    pub(super) epoch: Duration,
    pub(super) origin_ms: f64,
}

#[derive(Clone, Default, Serialize)]
pub(super) struct Prediction {
    pub(super) budget_bytes: u64,
    /// The share of requests that are answered with no call to the origin.
    pub(super) offload: f64,
    /// Calls that fill replicas.
    pub(super) fills: u64,
    /// All calls for declared reads, as a share of those with no proxy. Probes are left out.
    pub(super) calls: f64,
    pub(super) peak_bytes: u64,
    /// The budget decided something, so that a larger one might do better.
    #[serde(skip)]
    was_tight: bool,
}

struct Model<'a> {
    setup: Setup<'a>,
    placement: Placement<()>,
    ledger: Ledger,
    variants: HashMap<Variant, BoxIndex>,
    now: Duration,
    bytes: u64,
    replica_hits: u32,
    /// The fills in progress, with when each ends and its size.
    filling: Vec<(Duration, Order, Axes, u64)>,
    outcome: Prediction,
}

impl Setup<'_> {
    /// One prediction for each of `budgets`. Those beyond one that proves ample are not run.
    pub(super) fn predict_each(
        self,
        budgets: &[u64],
        visits: &[Visit],
        requests: u64,
    ) -> Vec<Prediction> {
        let mut rising = budgets.to_vec();
        let mut done = Vec::<Prediction>::new();
        rising.sort_unstable();
        for batch in rising.chunks(super::cores()) {
            if done.iter().all(|it| it.was_tight) {
                let predict = |&budget: &u64| {
                    Self { budget, ..self }.predict(
                        visits,
                        requests,
                        budget == batch[batch.len() - 1],
                    )
                };
                done.extend(super::in_parallel(batch, predict));
            }
        }
        let nearest = |&budget_bytes: &u64| {
            let run = done.iter().rfind(|it| it.budget_bytes <= budget_bytes)?;
            Some(Prediction { budget_bytes, ..run.clone() })
        };
        budgets.iter().filter_map(nearest).collect()
    }

    fn predict(self, visits: &[Visit], requests: u64, shows_progress: bool) -> Prediction {
        let policy = cellway_router::placement_policy(self.service, self.capacity());
        let replica_room = self.capacity() / 4 * 3;
        let mut placement = Placement::new(Settings {
            epoch: self.epoch,
            budget: replica_room,
            root: true,
            in_step: true,
        });
        placement.define(&self.service.name, Some(policy));
        let outcome = Prediction { budget_bytes: self.budget, ..Prediction::default() };
        let mut model = Model {
            setup: self,
            placement,
            ledger: Ledger::new(self.service.ttl),
            variants: HashMap::new(),
            now: Duration::ZERO,
            bytes: 0,
            replica_hits: 0,
            filling: Vec::new(),
            outcome,
        };
        let mut next_epoch = self.epoch;
        let mut hits = 0;
        for (index, visit) in visits.iter().enumerate() {
            if shows_progress && index.is_multiple_of(50_000) {
                progress(&format!(
                    "predicting for {}: {}%",
                    ByteSize(self.budget),
                    100 * index / visits.len()
                ));
            }
            let now = Duration::from_secs_f64(visit.time - visits[0].time);
            next_epoch = next_epoch.max(now.saturating_sub(IDLE_EPOCHS * self.epoch));
            while next_epoch <= now {
                model.advance(next_epoch);
                model.replica_hits = 0;
                model.remove(|holding| holding.expires <= next_epoch);
                model.place(Event::Epoch);
                next_epoch += self.epoch;
            }
            model.advance(now);
            hits += u64::from(model.serve(visit));
        }
        let largest_cell = policy.tree.max_cell_bytes;
        model.outcome.was_tight |= largest_cell < self.service.placement.tree.max_cell_bytes
            || ledger::largest_cell(self.capacity()) < USUAL_PURCHASE
            || model.outcome.peak_bytes + 2 * largest_cell > replica_room;
        let totals = model.ledger.totals();
        let calls = totals.calls() as f64 / totals.reads.max(1) as f64;
        Prediction { offload: hits as f64 / requests as f64, calls, ..model.outcome }
    }

    /// The part of the budget that is for held data.
    fn capacity(self) -> u64 {
        self.budget - self.budget / 8
    }

    fn time_of_call(self, bytes: u64) -> Duration {
        Duration::from_secs_f64((self.origin_ms / 1e3 + bytes as f64 / FILL_BYTES_PER_S).min(1e6))
    }

    fn rough(self, region: &Region, axes: Axes) -> Rough {
        let shares = self.service.space.shares(region);
        let mut along = axes.iter();
        let first = along.next().unwrap_or(0);
        let second = along.next().unwrap_or(first);
        [2 * first, 2 * first + 1, 2 * second, 2 * second + 1]
            .map(|end| shares.get(end).map_or(0.0, |&share| share as f32))
    }
}

impl Model<'_> {
    /// Says whether it is a hit.
    fn serve(&mut self, visit: &Visit) -> bool {
        let (variant, region, axes, can_replicate, is_recent) = match &visit.meaning {
            Meaning::Read { variant, region, ranges, can_replicate, is_recent } => {
                (*variant, region, ranges.iter().copied().collect(), *can_replicate, *is_recent)
            }
            Meaning::Write { region } => {
                let lost = self.remove(|holding| {
                    region.as_ref().is_none_or(|region| region.overlaps(&holding.region))
                });
                lost.into_iter().for_each(|id| self.place(Event::Lost(id)));
                return false;
            }
            Meaning::Unmapped { .. } => return false,
        };
        let (Some(bytes), Setup { service, origin_ms, .. }) = (visit.bytes, self.setup) else {
            return false;
        };
        let held = if is_recent { Err(None) } else { self.look_up(variant, region, axes) };
        let from_replicas = held.as_ref().ok().copied();
        let mut weight = 1;
        if from_replicas == Some(true) {
            self.replica_hits += 1;
            weight = if self.replica_hits <= COUNTED_IN_FULL {
                1
            } else {
                SAMPLE * u32::from(self.replica_hits.is_multiple_of(SAMPLE))
            };
        } else if is_recent {
            self.call(variant, Purpose::Miss, bytes);
        } else if let Err(gaps) = held {
            self.fetch(variant, region, axes, gaps, bytes);
        }
        if weight > 0 {
            let (ms, timing) = match from_replicas {
                Some(_) => (LOCAL_MS, Timing::Local(LOCAL_MS)),
                None => (
                    origin_ms,
                    Timing::Forwarded {
                        waited_ms: origin_ms,
                        upstream_ms: 0.0,
                        transfer_ms: 0.0,
                        bytes,
                    },
                ),
            };
            self.placement.time(self.now, &service.name, timing);
            let waited = Duration::from_secs_f64(ms / 1e3);
            let miss = from_replicas.is_none().then_some("not-held");
            self.ledger.answered(variant, Answer { region, count: weight, bytes, waited, miss });
            let hit = Hit {
                region: region.clone(),
                bytes: Some(bytes),
                client_ms: Some(ms),
                weight: weight.into(),
            };
            if !axes.is_empty() && !is_recent {
                self.placement.observe(&service.name, variant, hit, || {
                    (Grid::new(service.space.clone(), axes), can_replicate.then_some(()))
                });
            }
        }
        from_replicas.is_some()
    }

    /// Fetches what a router would for a miss whose reply has `bytes`. A log does not show the data
    /// around a read, so that is taken to be as dense.
    fn fetch(
        &mut self,
        variant: Variant,
        region: &Region,
        axes: Axes,
        gaps: Option<Vec<Region>>,
        bytes: u64,
    ) {
        let Setup { service, .. } = self.setup;
        let now = self.now;
        let parts = gaps.and_then(|gaps| self.ledger.plan_parts(now, variant, region, axes, gaps));
        let largest = ledger::largest_cell(self.setup.capacity());
        let reach =
            &|_: &Region, bytes| if bytes <= largest { Reach::Proved } else { Reach::Beyond };
        let may_buy = !axes.is_empty() && service.may_buy();
        let plan = match ledger::needed(region, parts.as_deref()) {
            Some(needed) if may_buy => {
                let bounds = service.space.whole();
                self.ledger.plan(
                    now,
                    variant,
                    &Miss { region, ranges: axes, needed, bounds, is_link_busy: false, reach },
                )
            }
            _ => Plan::Rent,
        };
        let bytes_of = |part: &Region| (bytes as f64 * part.volume_over(region, axes)) as u64;
        let (purpose, fetched) = match (plan, parts) {
            (Plan::Widen(cell) | Plan::BuyBehind(cell), _) => {
                self.ledger.bought(now, variant, &cell, Outcome::Whole { bytes: bytes_of(&cell) });
                (Purpose::Purchase, vec![cell])
            }
            (Plan::Rent, Some(parts)) => (Purpose::Part, parts),
            (Plan::Rent, None) => (Purpose::Miss, vec![region.clone()]),
        };
        if may_buy && purpose != Purpose::Purchase {
            self.ledger.rented(now, variant, region, bytes);
        }
        for part in fetched {
            let bytes = bytes_of(&part);
            self.call(variant, purpose, bytes);
            self.keep(variant, axes, part, None, bytes);
        }
    }

    fn call(&mut self, variant: Variant, purpose: Purpose, bytes: u64) {
        let took = Some(Took::Origin(self.setup.time_of_call(bytes)));
        self.ledger.called(variant, Call { purpose, bytes, took });
    }

    /// Whether replicas alone hold it. The error has its gaps, if they are worth fetching apart.
    fn look_up(
        &mut self,
        variant: Variant,
        wanted: &Region,
        axes: Axes,
    ) -> Result<bool, Option<Vec<Region>>> {
        let now = self.now;
        let boxes = self.variants.get_mut(&variant).ok_or(None)?;
        let holdings = boxes.holdings();
        let mut near = boxes.near(self.setup.rough(wanted, axes));
        near.retain(|&index| now < holdings[index].expires);
        near.sort_by_key(|&index| holdings[index].replica.is_none());
        let regions = near.iter().map(|&index| (&holdings[index].region, index));
        let mut gaps = None;
        let used = match regions
            .clone()
            .find(|(held, _)| if axes.is_empty() { *held == wanted } else { held.contains(wanted) })
        {
            Some((_, index)) => vec![index],
            None => {
                let patches =
                    (!axes.is_empty()).then(|| patchwork(wanted, regions)).flatten().ok_or(None)?;
                if !patches.gaps.is_empty() {
                    gaps = Some(plan_fetches(wanted, axes, patches.gaps).ok_or(None)?);
                }
                patches.pieces.into_iter().map(|(_, index)| index).collect()
            }
        };
        used.iter().for_each(|&index| boxes.touch(index, now));
        let from_replicas = used.iter().all(|&index| boxes.holdings()[index].replica.is_some());
        if gaps.is_some() { Err(gaps) } else { Ok(from_replicas) }
    }

    fn keep(
        &mut self,
        variant: Variant,
        axes: Axes,
        region: Region,
        replica: Option<CopyId>,
        reply_bytes: u64,
    ) -> u64 {
        let bytes =
            OVERHEAD.0.saturating_add((reply_bytes as f64 * OVERHEAD.1) as u64).min(1 << 40);
        let capacity = self.setup.capacity();
        if replica.is_none() && bytes > capacity / 4 {
            self.outcome.was_tight = true;
            return 0;
        } else if self.bytes + bytes > capacity {
            self.evict(self.bytes + bytes - capacity + capacity / 16);
        }
        let boxes = self.variants.entry(variant).or_default();
        let rough = self.setup.rough(&region, axes);
        if !axes.is_empty() {
            for index in boxes.inside(rough) {
                let old = &boxes.holdings()[index];
                if old.replica.is_none() && region.contains(&old.region) {
                    self.bytes -= boxes.take(index);
                }
            }
        }
        // A router drops the idlest for each new one. Dropping a few at once is much the same.
        if boxes.answers() >= Variant::MOST_ANSWERS + DROPPED_AT_ONCE / 2 && !axes.is_empty() {
            let answers =
                boxes.holdings().iter().enumerate().filter(|(_, it)| it.replica.is_none());
            let mut idlest: Vec<_> = answers.map(|(index, it)| (it.used, index)).collect();
            let idlest = idlest.select_nth_unstable(DROPPED_AT_ONCE).0;
            idlest.sort_by_key(|&(_, index)| std::cmp::Reverse(index));
            idlest.iter().for_each(|&(_, index)| self.bytes -= boxes.take(index));
        }
        let expires = self.now + self.setup.service.ttl;
        boxes.add(Holding { region, replica, bytes, expires, used: self.now }, rough);
        self.bytes += bytes;
        self.outcome.peak_bytes = self.outcome.peak_bytes.max(self.bytes);
        bytes
    }

    /// Frees the past answers that were used longest ago.
    fn evict(&mut self, wanted: u64) {
        let answers = self
            .variants
            .values()
            .flat_map(|boxes| boxes.holdings())
            .filter(|it| it.replica.is_none());
        let mut answers = answers.map(|it| (it.used, it.bytes)).collect::<Vec<_>>();
        let mut freed = 0;
        answers.sort_unstable();
        let last = answers
            .iter()
            .find(|(_, bytes)| (freed += bytes, freed >= wanted).1)
            .map_or(Duration::MAX, |(used, _)| *used);
        self.remove(|it| it.replica.is_none() && it.used <= last);
    }

    /// Returns the replicas among them.
    fn remove(&mut self, is_doomed: impl Fn(&Holding) -> bool) -> Vec<CopyId> {
        let mut replicas = Vec::new();
        self.variants.retain(|_, boxes| {
            for index in (0..boxes.holdings().len()).rev() {
                if is_doomed(&boxes.holdings()[index]) {
                    replicas.extend(boxes.holdings()[index].replica);
                    self.bytes -= boxes.take(index);
                }
            }
            !boxes.holdings().is_empty()
        });
        replicas
    }

    fn place(&mut self, event: Event) {
        let mut events = vec![event];
        let mut released = HashSet::new();
        while let Some(event) = events.pop() {
            for action in self.placement.handle(self.now, event) {
                match action {
                    Action::Request(order) => {
                        events.push(Event::Granted { id: order.id, grant: Grant::default() })
                    }
                    Action::Fill(order, _) if self.ledger.allows(order.key.variant) => {
                        self.begin_fill(order)
                    }
                    Action::Fill(Order { id, .. }, _) => {
                        let failure = Failure::Other("it has cost more than it saved".to_owned());
                        events.push(Event::Failed { id, failure });
                    }
                    Action::Release(id) => _ = released.insert(id),
                    _ => {}
                }
            }
        }
        if !released.is_empty() {
            self.remove(|it| it.replica.is_some_and(|id| released.contains(&id)));
        }
    }

    /// A cell is as large as the replies in it have suggested.
    fn begin_fill(&mut self, order: Order) {
        let Order { key, region, .. } = &order;
        let tree = self
            .placement
            .trees(&key.service)
            .find(|(variant, _)| *variant == key.variant)
            .map(|(_, tree)| tree);
        let axes = tree.map(|tree| tree.grid().axes()).unwrap_or_default();
        let leaves = tree.into_iter().flat_map(|tree| tree.leaves_meeting(key.cell));
        let size = leaves
            .map(|leaf| leaf.bytes as f64 * region.volume_over(leaf.region, axes).min(1.0))
            .sum::<f64>();
        let bytes = size.min(1e12) as u64;
        self.call(key.variant, Purpose::Fill, bytes);
        self.filling.push((self.now + self.setup.time_of_call(bytes), order, axes, bytes));
        self.outcome.fills += 1;
    }

    /// Ends the fills that are due by then.
    fn advance(&mut self, now: Duration) {
        while let Some(due) = self.filling.iter().position(|(ends, ..)| *ends <= now) {
            let (ends, Order { id, key, region, .. }, axes, size) = self.filling.swap_remove(due);
            self.now = ends;
            let bytes = self.keep(key.variant, axes, region, Some(id), size);
            self.place(Event::Confirmed {
                id,
                bytes,
                expires: ends + self.setup.service.ttl,
                pushed: false,
            });
        }
        self.now = now;
    }
}
