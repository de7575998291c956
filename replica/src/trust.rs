//! Lets a caller limit what held data is used for, and look at it to gather evidence.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Query, Records};
use cellway_space::{Region, Space, Variant};

use crate::Store;
use crate::holding::{Content, Holding};
use crate::index::Indexed;
use crate::shelves::{Label, Scope};

/// Says how far held data may be reused. An exact repeat is never asked about.
pub trait Trust {
    /// Whether this reply may answer for parts of its region.
    fn in_reply(&self, records: &Records) -> bool;
    /// Whether an answer may be given that was put together from such replies.
    fn in_answer(&self, assembly: Assembly) -> bool;
}

/// Believes the definition.
pub(crate) struct Blind;

/// How an answer that is no exact repeat was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assembly {
    /// In the query's region, on whatever page.
    pub records: usize,
    /// Roughly their size.
    pub bytes: usize,
    /// It draws on several replies.
    pub is_join: bool,
    /// It is one page of several.
    pub is_page: bool,
}

/// One reply, ready to be compared with another.
#[derive(Clone, Debug)]
pub struct Snapshot {
    indexed: Arc<Indexed>,
    /// What was asked, with any margin that has been learnt since.
    query: Query,
    covers: Vec<Region>,
}

impl Trust for Blind {
    fn in_reply(&self, _: &Records) -> bool {
        true
    }

    fn in_answer(&self, _: Assembly) -> bool {
        true
    }
}

impl Snapshot {
    /// For a reply that the origin gave at `as_of`, in nanoseconds since 1970.
    pub fn new(records: Arc<Records>, as_of: i64) -> Self {
        let query = records.query.clone();
        let settled = query.settled(query.proven(), as_of);
        let covers = if settled.is_empty() { Vec::new() } else { vec![settled] };
        Self { indexed: Arc::new(Indexed::new(records)), query, covers }
    }

    pub fn records(&self) -> &Arc<Records> {
        &self.indexed.records
    }

    pub fn query(&self) -> &Query {
        &self.query
    }

    /// Where it still speaks for the origin: its region without margins, unsettled times and updated spots.
    pub fn covers(&self) -> &[Region] {
        &self.covers
    }

    /// The records that touch `region`, in the origin's order.
    pub fn within(&self, region: &Region) -> impl Iterator<Item = usize> + use<> {
        self.indexed.within(region).into_iter().map(|record| record as usize)
    }

    /// The same reply, from an origin that may go either way on a record within `margin` of an edge.
    pub fn with_margin(&self, space: &Space, margin: &Arc<[f64]>) -> Self {
        let query = self.query.with_margin(space, margin);
        let covers = narrowed(&self.covers, &query);
        Self { indexed: self.indexed.clone(), query, covers }
    }
}

fn narrowed(covers: &[Region], query: &Query) -> Vec<Region> {
    let parts = covers.iter().map(|covers| covers.intersection(query.proven()));
    parts.filter(|part| !part.is_empty()).collect()
}

impl Store {
    /// The fresh, whole replies in memory that overlap `query`: replicas first, and then the newest.
    pub fn overlapping(&self, service: &Arc<str>, query: &Query, now: Duration) -> Vec<Snapshot> {
        let snapshot = |holding: &Arc<Holding>| {
            let Content::Here(indexed) = &holding.content else { return None };
            let overlaps = holding.covers.iter().any(|covers| covers.overlaps(query.outer()));
            overlaps.then(|| Snapshot {
                indexed: indexed.clone(),
                query: indexed.records.query.clone(),
                covers: holding.covers.clone(),
            })
        };
        let offer = self.offer(&Label::of(service, query), crate::Wanted::new(service, query, now));
        offer.holdings.iter().filter_map(snapshot).collect()
    }

    /// Drops those of a variant's holdings that `is_doomed` picks, and refuses what is being fetched
    /// for it. It is told whether each is a replica, and of its records if they are in memory.
    /// Returns the replicas lost.
    pub fn withdraw(
        &self,
        service: &Arc<str>,
        variant: Variant,
        is_doomed: impl Fn(bool, Option<&Records>) -> bool,
    ) -> Vec<u64> {
        let mut state = self.state.write();
        state.remember(Scope {
            service: Some(service.clone()),
            variant: Some(variant),
            region: None,
        });
        state.remove(|label, holding| {
            let records = holding.indexed().map(|indexed| &*indexed.records);
            label.variant == variant && is_doomed(holding.replica.is_some(), records)
        })
    }

    /// Has each of a variant's replies cover only what lies at least `margin` inside its region.
    pub fn apply_margin(
        &self,
        service: &Arc<str>,
        variant: Variant,
        space: &Space,
        margin: &Arc<[f64]>,
    ) {
        let label = Label { service: service.clone(), variant, exactly: None };
        let mut state = self.state.write();
        for holding in state.shelves.get_mut(&label).into_iter().flat_map(|it| &mut it.holdings) {
            if let Some(indexed) = holding.indexed() {
                let query = indexed.records.query.with_margin(space, margin);
                Arc::make_mut(holding).covers = narrowed(&holding.covers, &query);
            }
        }
    }
}
