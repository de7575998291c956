//! Answers a query from one holding or several, in the origin's envelope and order.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Order, Records, Reply};
use cellway_space::{Region, cover};

use crate::Host;
use crate::holding::{Content, Holding};

#[derive(Debug)]
pub enum Lookup {
    Hit(Answer),
    /// Replicas on another server cover the query.
    Elsewhere(Referral),
    Miss(Miss),
}

#[derive(Debug)]
pub struct Answer {
    pub reply: Reply,
    /// When the oldest of its data expires.
    pub expires: Duration,
    /// It came from replicas alone, with no past answer.
    pub from_replicas: bool,
    pub record_bytes: u64,
}

#[derive(Debug)]
pub struct Referral {
    pub host: Host,
    pub replicas: Vec<u64>,
    pub expires: Duration,
}

/// Why the store cannot answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    NotHeld,
    /// The envelope has values that may depend on the query.
    EnvelopeVaries,
    /// There are no records in the region, and no empty reply has been seen.
    EmptyReplyUnseen,
    /// Records of several holdings cannot be put in the origin's order.
    CannotMerge,
}

impl Miss {
    /// Its name in `Cache-Status` and logs.
    pub fn name(self) -> &'static str {
        match self {
            Self::NotHeld => "not-held",
            Self::EnvelopeVaries => "envelope-varies",
            Self::EmptyReplyUnseen => "empty-reply-unseen",
            Self::CannotMerge => "cannot-merge",
        }
    }
}

/// What a shelf offers for one query, taken out so that the answer is built with no lock held.
pub(crate) struct Offer {
    /// Fresh and overlapping the query: replicas first, then the newest.
    pub(crate) holdings: Vec<Arc<Holding>>,
    pub(crate) empty: Option<Arc<Records>>,
    pub(crate) envelope_is_reusable: bool,
}

type Piece<'a> = (Region, &'a Holding);

impl Offer {
    /// `used` hears of each holding that serves.
    pub(crate) fn look_up(&self, region: &Region, used: impl Fn(&Holding)) -> Lookup {
        let answered =
            self.pieces(region).and_then(|pieces| Ok((self.answer(region, &pieces)?, pieces)));
        match answered {
            Ok((answer, pieces)) => {
                pieces.iter().for_each(|(_, holding)| used(holding));
                Lookup::Hit(answer)
            }
            Err(miss) => self.refer(region).map_or(Lookup::Miss(miss), Lookup::Elsewhere),
        }
    }

    fn pieces(&self, region: &Region) -> Result<Vec<Piece<'_>>, Miss> {
        let here =
            || self.holdings.iter().map(Arc::as_ref).filter(|holding| holding.indexed().is_some());
        let single = here().find(|holding| {
            if self.envelope_is_reusable {
                holding.region.contains(region)
            } else {
                holding.region == *region
            }
        });
        if let Some(holding) = single {
            return Ok(vec![(region.clone(), holding)]);
        }
        let pieces =
            cover(region, here().map(|holding| (&holding.region, holding))).ok_or(Miss::NotHeld)?;
        if self.envelope_is_reusable { Ok(pieces) } else { Err(Miss::EnvelopeVaries) }
    }

    fn answer(&self, region: &Region, pieces: &[Piece<'_>]) -> Result<Answer, Miss> {
        let (reply, record_bytes) = match pieces {
            [(_, Holding { region: held, content: Content::Here(indexed), .. })]
                if held == region =>
            {
                (indexed.records.whole(), indexed.records.record_bytes())
            }
            _ => self.assemble(pieces)?,
        };
        Ok(Answer {
            reply,
            expires: earliest_expiry(pieces),
            from_replicas: pieces.iter().all(|(_, holding)| holding.replica.is_some()),
            record_bytes: record_bytes as u64,
        })
    }

    /// The pieces are disjoint, so a record on a border is taken once, from one holding.
    fn assemble(&self, pieces: &[Piece<'_>]) -> Result<(Reply, usize), Miss> {
        let mut found: Vec<(&Records, usize)> = Vec::new();
        let mut sources: Vec<&Records> = Vec::new();
        for (piece, indexed) in
            pieces.iter().filter_map(|(piece, holding)| Some((piece, holding.indexed()?)))
        {
            let (records, before) = (&*indexed.records, found.len());
            found.extend(indexed.within(piece).map(|record| (records, record)));
            if found.len() > before && !sources.iter().any(|&source| std::ptr::eq(source, records))
            {
                sources.push(records);
            }
        }
        let Some(&first) = sources.first() else {
            return Ok((self.empty.as_ref().ok_or(Miss::EmptyReplyUnseen)?.whole(), 0));
        };
        found.sort_unstable_by_key(|&(_, record)| record);
        if sources.len() > 1 {
            merge(&sources, &mut found)?;
        }
        let texts: Vec<_> = found.iter().map(|&(records, record)| records.record(record)).collect();
        let reply = first.refilled(&texts).ok_or(Miss::NotHeld)?;
        Ok((reply, texts.iter().map(|text| text.len()).sum()))
    }

    fn refer(&self, region: &Region) -> Option<Referral> {
        let hosted = self.holdings.iter().filter_map(|holding| match &holding.content {
            Content::Elsewhere(host) => Some((host, &**holding)),
            Content::Here(_) => None,
        });
        let (host, _) = hosted.clone().next()?;
        let together = hosted
            .filter(|(other, _)| *other == host)
            .map(|(_, holding)| (&holding.region, holding));
        let pieces = cover(region, together)?;
        let mut replicas: Vec<_> =
            pieces.iter().filter_map(|(_, holding)| holding.replica).collect();
        replicas.dedup();
        Some(Referral { host: host.clone(), replicas, expires: earliest_expiry(&pieces) })
    }
}

/// Puts records from several replies in the origin's order, if that is beyond doubt.
fn merge(sources: &[&Records], found: &mut [(&Records, usize)]) -> Result<(), Miss> {
    let order = sources[0].order();
    // A record's prefixes are bound in its envelope, so the envelopes must be the same to the byte.
    let alike = sources.iter().all(|source| source.frame() == sources[0].frame());
    // A record that moved between two fetches would appear twice.
    let mut ids = HashSet::with_capacity(found.len());
    let distinct =
        found.iter().all(|&(records, record)| records.id(record).is_some_and(|id| ids.insert(id)));
    if order == Order::Unknown || !alike || !distinct {
        return Err(Miss::CannotMerge);
    }
    if order == Order::Sorted {
        let compare = |a: &(&Records, usize), b: &(&Records, usize)| a.0.compare(a.1, b.0, b.1);
        found.sort_by(compare);
        // Only the origin knows how it breaks a tie between two replies.
        if found.array_windows().any(|[a, b]| !std::ptr::eq(a.0, b.0) && compare(a, b).is_eq()) {
            return Err(Miss::CannotMerge);
        }
    }
    Ok(())
}

fn earliest_expiry(pieces: &[Piece<'_>]) -> Duration {
    pieces.iter().map(|(_, holding)| holding.expires).min().unwrap_or_default()
}
