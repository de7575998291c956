//! What an entry router fetches for a miss, by the ledger that real routers use.
//!
//! Evidence is not modelled, so every cell counts as proved. The calls for one miss travel
//! together.

use std::time::Duration;

use cellway_protocol::ledger::{self, Call, Miss, Outcome, Plan, Purpose, Reach, Took};
use cellway_protocol::placement::Rule;
use cellway_space::{Region, Variant};

use super::World;

/// The calls that an entry router makes for one request.
pub(super) struct Fetch {
    pub(super) purpose: Purpose,
    pub(super) calls: u64,
    /// Of all its replies together.
    pub(super) bytes: u64,
    /// The cell that is fetched in place of the request, if one is.
    pub(super) cell: Option<Region>,
}

impl World<'_> {
    /// One call for all of a request.
    pub(super) fn whole_fetch(&self) -> Fetch {
        Fetch { purpose: Purpose::Miss, calls: 1, bytes: self.scenario.reply_bytes, cell: None }
    }

    pub(super) fn plan_fetch(&mut self, router: usize, region: &Region) -> Fetch {
        let now = self.events.now();
        let ranges = self.grid.axes();
        let whole = self.whole_fetch();
        let has_parent = self.parent(router).is_some();
        let here = &mut self.routers[router];
        let gaps = here.missing(region, ranges);
        let parts = gaps.and_then(|it| here.ledger.plan_parts(now, Variant(0), region, ranges, it));
        let method = &self.scenario.method;
        let may_buy = method.replicate && method.policy.rule == Rule::Slack;
        let plan = match ledger::needed(region, parts.as_deref()) {
            Some(needed) if may_buy => {
                let bounds = self.grid.space().whole();
                let is_link_busy = has_parent && here.placement.fill_rate(&self.service).is_some();
                let reach = &|_: &Region, _| Reach::Proved;
                let miss = Miss { region, ranges, needed, bounds, is_link_busy, reach };
                here.ledger.plan(now, Variant(0), &miss)
            }
            _ => Plan::Rent,
        };
        let bytes_of =
            |part: &Region| (part.volume_over(region, ranges) * whole.bytes as f64) as u64;
        match (plan, parts) {
            (Plan::Widen(cell) | Plan::BuyBehind(cell), _) => Fetch {
                purpose: Purpose::Purchase,
                bytes: bytes_of(&cell),
                cell: Some(cell),
                ..whole
            },
            (Plan::Rent, Some(parts)) => Fetch {
                purpose: Purpose::Part,
                calls: parts.len() as u64,
                bytes: parts.iter().map(bytes_of).sum(),
                cell: None,
            },
            (Plan::Rent, None) => whole,
        }
    }

    /// Enters in `router`'s ledger a fetch that was made for `region`.
    pub(super) fn enter_fetch(
        &mut self,
        router: usize,
        region: &Region,
        fetch: &Fetch,
        took: Duration,
    ) {
        let now = self.events.now();
        let took =
            if self.parent(router).is_some() { Took::Parent(took) } else { Took::Origin(took) };
        let ledger = &mut self.routers[router].ledger;
        let Fetch { purpose, calls, bytes, cell } = fetch;
        let call = Call { purpose: *purpose, bytes: bytes / calls, took: Some(took) };
        (0..*calls).for_each(|_| ledger.called(Variant(0), call));
        match cell {
            Some(cell) => ledger.bought(now, Variant(0), cell, Outcome::Whole { bytes: *bytes }),
            None => ledger.rented(now, Variant(0), region, self.scenario.reply_bytes),
        }
    }
}
