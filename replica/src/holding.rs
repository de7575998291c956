//! One reply's records, and the region for which they are all there are.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use cellway_mapping::{Query, Records};
use cellway_space::{Region, Value};

use crate::index::Indexed;
use crate::uses::Uses;
use crate::{Ticket, Token};

/// What a holding costs besides its records: its own fields, and its entries in the catalog.
const OVERHEAD: u64 = 1152;
/// What each dimension adds to that, in copies of the region and in the interval index.
const OVERHEAD_PER_DIMENSION: u64 = 208;

/// When data was asked for, and how long it may answer.
#[derive(Clone, Copy, Debug)]
pub struct Fetched<'a> {
    pub service: &'a Arc<str>,
    /// Taken before the request was sent.
    pub ticket: Ticket,
    pub sent: Duration,
    pub expires: Duration,
    /// For how long after that it may answer, if nothing fresher can be had.
    pub stale_for: Duration,
    /// When the origin gave it, in nanoseconds since 1970. Later times had not settled.
    pub as_of: i64,
}

impl<'a> Fetched<'a> {
    /// For a request sent at `now`.
    pub fn at(service: &'a Arc<str>, ticket: Ticket, now: Duration, ttl: Duration) -> Self {
        let as_of = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64;
        Self { service, ticket, sent: now, expires: now + ttl, stale_for: Duration::ZERO, as_of }
    }

    /// The same, for data that was this old already.
    pub fn aged(self, age: Duration) -> Self {
        let as_of = self.as_of.saturating_sub(age.as_nanos().try_into().unwrap_or(i64::MAX));
        Self { expires: self.expires.saturating_sub(age), as_of, ..self }
    }
}

/// The data for a replica.
#[derive(Debug)]
pub struct Filling {
    pub records: Arc<Records>,
    /// The replies that show how the origin wraps them: the fill's pages, and an empty one.
    pub examples: Vec<Arc<Records>>,
}

/// A replica server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host {
    /// With no trailing slash.
    pub url: String,
    pub token: Option<Token>,
}

#[derive(Clone, Debug)]
pub(crate) struct Holding {
    /// Greater for one that was stored later. A changed copy keeps it.
    pub(crate) number: u64,
    /// What was asked for.
    pub(crate) region: Region,
    /// Where it has every record: nowhere for a page or a reply that had not settled, and several
    /// boxes once updates have cut holes in it.
    pub(crate) covers: Vec<Region>,
    /// All of its region had settled, so it can be given again as it is.
    pub(crate) repeatable: bool,
    pub(crate) sent: Duration,
    pub(crate) expires: Duration,
    /// See [`Fetched::as_of`].
    pub(crate) as_of: i64,
    /// Until when the times that had not settled may answer too, if they may at all.
    pub(crate) edge_expires: Option<Duration>,
    pub(crate) stale_for: Duration,
    /// Of a replica's records, as long as they are all there.
    pub(crate) digest: Option<u128>,
    /// The origin has been asked again since, so it must not be used to fill a replica.
    pub(crate) superseded: bool,
    /// It has a copy on disk, so it can leave memory.
    pub(crate) saved: bool,
    /// A replica's id. Without one this is a past answer, which may be evicted.
    pub(crate) replica: Option<u64>,
    /// It is a cell that the router bought. It may be evicted, as a past answer may.
    pub(crate) is_bought: bool,
    pub(crate) content: Content,
    pub(crate) bytes: u64,
    pub(crate) uses: Arc<Uses>,
}

#[derive(Clone, Debug)]
pub(crate) enum Content {
    Here(Arc<Indexed>),
    /// With the bytes that it takes once it is loaded.
    OnDisk(u64),
    Elsewhere(Host),
}

impl Holding {
    pub(crate) fn here(fetched: Fetched<'_>, replica: Option<u64>, records: Arc<Records>) -> Self {
        let query = records.query.clone();
        let covers_its_region = records.flaw().is_none() && query.is_divisible();
        let digest = replica.map(|_| records.digest());
        let indexed =
            if replica.is_some() { Indexed::for_replica(records) } else { Indexed::new(records) };
        let bytes = overhead(&query.region) + indexed.bytes();
        let mut holding = Self::new(fetched, replica, &query, Content::Here(Arc::new(indexed)));
        if !covers_its_region {
            holding.covers.clear();
        }
        Self { bytes, digest, ..holding }
    }

    /// A holding with no number yet, which counts no bytes for its content.
    pub(crate) fn new(
        fetched: Fetched<'_>,
        replica: Option<u64>,
        query: &Query,
        content: Content,
    ) -> Self {
        let repeatable = query.settled(&query.region, fetched.as_of) == query.region;
        let operation = &query.operation;
        let edge_ttl = operation.edge_ttl().filter(|_| !repeatable && replica.is_none());
        Self {
            number: 0,
            region: query.region.clone(),
            covers: query.covers(fetched.as_of),
            repeatable,
            as_of: fetched.as_of,
            edge_expires: edge_ttl.map(|it| fetched.expires.saturating_sub(operation.ttl() - it)),
            sent: fetched.sent,
            expires: fetched.expires,
            stale_for: fetched.stale_for,
            digest: None,
            superseded: false,
            saved: false,
            is_bought: false,
            replica,
            content,
            bytes: overhead(&query.region),
            uses: Arc::new(Uses::new(fetched.sent)),
        }
    }

    pub(crate) fn indexed(&self) -> Option<&Indexed> {
        match &self.content {
            Content::Here(indexed) => Some(indexed),
            Content::OnDisk(_) | Content::Elsewhere(_) => None,
        }
    }

    /// The time from which it cannot answer, even stale.
    pub(crate) fn useless_from(&self) -> Duration {
        match self.edge_expires {
            Some(expires) if self.covers.is_empty() => expires,
            _ => self.expires.saturating_add(self.stale_for),
        }
    }

    /// Whether the times that had not settled may still answer at `time`.
    pub(crate) fn has_edge_at(&self, time: Duration) -> bool {
        self.edge_expires.is_some_and(|expires| time < expires)
    }

    /// When `piece` expires, if some of its times had not settled.
    pub(crate) fn edge_expiry(&self, piece: &Region) -> Option<Duration> {
        let expires = self.edge_expires?;
        (self.indexed()?.records.query.settled(piece, self.as_of) != *piece).then_some(expires)
    }

    /// Where it has just the records that `query` asks for, with its edge if that lasts until `time`.
    pub(crate) fn parts_for(&self, query: &Query, time: Duration) -> Vec<Region> {
        let Some(records) = self.indexed().map(|it| &it.records).filter(|it| it.flaw().is_none())
        else {
            return Vec::new();
        };
        let own = &records.query;
        let has_edge = self.has_edge_at(time);
        let mut parts = if has_edge { own.covers(i64::MAX) } else { self.covers.clone() };
        if query.is_cut() {
            parts.iter_mut().for_each(|part| *part = part.intersection(query.proven()));
            let is_usable =
                |bucket: &Region| has_edge || own.settled(bucket, self.as_of) == *bucket;
            parts.extend(query.cut_alike(own).into_iter().filter(is_usable));
        }
        parts
    }

    /// A copy of a saved replica that leaves its records to the disk.
    pub(crate) fn unloaded(&self) -> Self {
        Self { content: Content::OnDisk(self.bytes), bytes: overhead(&self.region), ..self.clone() }
    }
}

/// What a holding of `region` costs besides its records.
pub(crate) fn overhead(region: &Region) -> u64 {
    let ends = region.intervals().iter().flat_map(|interval| [&interval.start, &interval.end]);
    let texts = ends.map(|end| if let Value::Text(text) = end { text.len() as u64 } else { 0 });
    OVERHEAD + OVERHEAD_PER_DIMENSION * region.intervals().len() as u64 + texts.sum::<u64>()
}
