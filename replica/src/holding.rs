//! One region for which all records are held.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use cellway_mapping::{Query, Records};
use cellway_space::Region;

use crate::{Ticket, Token};

/// What a holding costs besides its records.
const OVERHEAD: usize = 1024;

/// Where data came from, and how long it may answer.
#[derive(Clone, Copy, Debug)]
pub struct Fetched<'a> {
    pub service: &'a Arc<str>,
    /// What was asked for.
    pub query: &'a Query,
    /// Taken before the request was sent.
    pub ticket: Ticket,
    pub expires: Duration,
}

/// The data for a replica.
#[derive(Debug)]
pub struct Filling {
    pub records: Arc<Records>,
    /// The origin's reply for a region of the same variant that has no records.
    pub empty: Option<Arc<Records>>,
}

/// A replica server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host {
    /// With no trailing slash.
    pub url: String,
    pub token: Option<Token>,
}

#[derive(Debug)]
pub(crate) struct Holding {
    pub(crate) region: Region,
    pub(crate) expires: Duration,
    /// A replica's id. Without one this is a past answer, which may be evicted.
    pub(crate) replica: Option<u64>,
    pub(crate) content: Content,
    pub(crate) bytes: u64,
    pub(crate) last_used: AtomicU64,
}

#[derive(Debug)]
pub(crate) enum Content {
    Here(Indexed),
    Elsewhere(Host),
}

/// Records, sorted along one axis for range scans.
#[derive(Debug)]
pub(crate) struct Indexed {
    pub(crate) records: Arc<Records>,
    axis: Option<usize>,
    along_axis: Vec<u32>,
}

impl Holding {
    pub(crate) fn new(fetched: Fetched<'_>, replica: Option<u64>, content: Content) -> Self {
        let records = match &content {
            Content::Here(indexed) => {
                indexed.records.memory() + size_of_val(&indexed.along_axis[..])
            }
            Content::Elsewhere(_) => 0,
        };
        Self {
            region: fetched.query.region.clone(),
            expires: fetched.expires,
            replica,
            content,
            bytes: (OVERHEAD + records) as u64,
            last_used: AtomicU64::new(0),
        }
    }

    pub(crate) fn indexed(&self) -> Option<&Indexed> {
        match &self.content {
            Content::Here(indexed) => Some(indexed),
            Content::Elsewhere(_) => None,
        }
    }
}

impl Indexed {
    pub(crate) fn new(records: Arc<Records>, query: &Query) -> Self {
        let axis = query.ranges.iter().next();
        let mut along_axis: Vec<_> = (0..records.len() as u32).collect();
        if let Some(axis) = axis {
            along_axis.sort_unstable_by_key(|&record| &records.position(record as usize)[axis]);
        }
        Self { records, axis, along_axis }
    }

    /// The records in `region`, in no particular order.
    pub(crate) fn within(&self, region: &Region) -> impl Iterator<Item = usize> {
        let position = |record: &u32| self.records.position(*record as usize);
        let mut candidates = &self.along_axis[..];
        if let Some(axis) = self.axis {
            let interval = &region.intervals()[axis];
            candidates =
                &candidates[candidates.partition_point(|r| position(r)[axis] < interval.start)..];
            candidates =
                &candidates[..candidates.partition_point(|r| position(r)[axis] < interval.end)];
        }
        candidates
            .iter()
            .filter(move |record| region.holds(position(record)))
            .map(|&record| record as usize)
    }
}
