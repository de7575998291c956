//! Lets a caller limit what held data is used for, and look at it to gather evidence.

use std::sync::Arc;

use cellway_mapping::{Query, Records};
use cellway_space::{Region, Space};

use crate::holding::{Content, Holding};
use crate::index::Indexed;

/// Says how far held data may be reused. An exact repeat is never asked about.
pub trait Trust {
    /// Whether this reply may answer for parts of its region.
    fn in_reply(&self, records: &Records) -> bool;
    /// Whether an answer may be given that was put together from such replies.
    fn in_answer(&self, assembly: Assembly) -> bool;
    /// Whether the caller will wait while this many records, or more, are sorted and copied.
    fn has_time_for(&self, _records: usize) -> bool {
        true
    }
}

/// Believes the definition.
pub(crate) struct FullTrust;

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

impl Trust for FullTrust {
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
        let covers = query.covers(as_of);
        Self { indexed: Arc::new(Indexed::new(records)), query, covers }
    }

    /// Of a holding, if its records are in memory.
    pub(crate) fn of(holding: &Holding) -> Option<Self> {
        let Content::Here(indexed) = &holding.content else { return None };
        let query = indexed.records.query.clone();
        Some(Self { indexed: indexed.clone(), query, covers: holding.covers.clone() })
    }

    pub fn records(&self) -> &Arc<Records> {
        &self.indexed.records
    }

    pub fn query(&self) -> &Query {
        &self.query
    }

    /// Where it still speaks for the origin: its region without margins, unsettled times and
    /// updated spots.
    pub fn covers(&self) -> &[Region] {
        &self.covers
    }

    /// The records that touch `region`, in the origin's order.
    pub fn within(&self, region: &Region) -> impl Iterator<Item = usize> + use<> {
        self.indexed.within(region).into_iter().map(|record| record as usize)
    }

    /// The same reply, from an origin that may go either way on a record within `margin` of an
    /// edge.
    pub fn with_margin(&self, space: &Space, margin: &Arc<[f64]>) -> Self {
        let query = self.query.with_margin(space, margin);
        let covers = narrowed(&self.covers, &query);
        Self { indexed: self.indexed.clone(), query, covers }
    }
}

/// The parts of `covers` that lie inside the margin of `query`.
pub(crate) fn narrowed(covers: &[Region], query: &Query) -> Vec<Region> {
    let parts = covers.iter().map(|covers| covers.intersection(query.proven()));
    parts.filter(|part| !part.is_empty()).collect()
}
