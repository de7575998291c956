//! Chooses the holdings that answer a query.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{AddressHoles, Forms, HeldReply, Query, Reply, Unanswerable};
use cellway_space::{Patchwork, Region, cover, patchwork, plan_fetches};

use crate::Host;
use crate::holding::{Content, Holding};
use crate::repeats::Repeats;
use crate::trust::{Assembly, Trust};

#[derive(Debug)]
pub enum Lookup {
    Hit(Answer),
    /// Replicas on another server cover the query.
    Elsewhere(Referral),
    /// These replicas, which are on disk, would complete what covers the query.
    OnDisk(Vec<u64>),
    Miss(Miss),
}

#[derive(Debug)]
pub struct Answer {
    pub reply: Reply,
    /// Where the body may name the origin, if that is known without a search.
    pub address_holes: Option<AddressHoles>,
    /// When the oldest of its data expires.
    pub expires: Duration,
    /// When its times that had not settled expire, if it has any.
    pub edge_expires: Option<Duration>,
    /// It came from replicas alone, with no past answer.
    pub from_replicas: bool,
    /// All of it came from replicas or from cells that were bought.
    pub from_cells: bool,
    /// Roughly the size of all the records in the region.
    pub record_bytes: u64,
    /// How many answers this one should be counted as. Most of a busy holding's count as none.
    pub weight: u32,
    /// `None` for an exact repeat.
    pub assembly: Option<Assembly>,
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
    Unanswerable(Unanswerable),
}

impl Miss {
    /// Its name in `Cache-Status` and logs.
    pub fn name(self) -> &'static str {
        match self {
            Self::NotHeld => "not-held",
            Self::Unanswerable(why) => why.name(),
        }
    }
}

/// The holdings of a group that may serve one query.
pub(crate) struct Candidates<'a> {
    /// Fresh and overlapping the query: replicas first, then the newest.
    pub(crate) holdings: Vec<&'a Holding>,
    pub(crate) forms: &'a Arc<Forms>,
    /// Times that had not settled may answer if they last beyond this.
    pub(crate) edge_needed_until: Duration,
}

pub(crate) type Piece<'a> = (Region, &'a Holding);

impl Candidates<'_> {
    /// `used` hears of the pieces that serve, and says how many answers this one stands for.
    pub(crate) fn look_up(
        &self,
        query: &Query,
        now: Duration,
        repeats: &Repeats,
        trust: &dyn Trust,
        used: impl Fn(&[Piece<'_>]) -> u32,
    ) -> Lookup {
        let repeat = |holding: &Holding| {
            let is_repeatable = holding.repeatable || holding.has_edge_at(self.edge_needed_until);
            let records = &holding.indexed().filter(|_| is_repeatable)?.records;
            let reply = records.repeat_with_holes(query, now.saturating_sub(holding.sent))?;
            Some((reply, records.region_bytes(), None))
        };
        let assembled = self.pieces(query, trust).and_then(|pieces| {
            if let [(_, only), rest @ ..] = &pieces[..]
                && rest.iter().all(|(_, other)| std::ptr::eq(*other, *only))
                && let Some(repeated) = repeat(only)
            {
                return Ok((repeated, pieces));
            }
            if !self.forms.are_reusable(query, now) {
                return Err(Miss::Unanswerable(Unanswerable::EnvelopeVaries));
            }
            let assemble = || self.assemble(query, &pieces, now, trust);
            let (reply, assembly) =
                repeats.get_or_assemble(query, &pieces, self.forms, assemble)?;
            if !trust.in_answer(assembly) {
                return Err(Miss::NotHeld);
            }
            Ok(((reply, assembly.bytes, Some(assembly)), pieces))
        });
        let answered = assembled.or_else(|miss| {
            let mut holdings = self.holdings.iter().copied();
            holdings
                .find_map(|holding| Some((repeat(holding)?, vec![(query.region.clone(), holding)])))
                .ok_or(miss)
        });
        match answered {
            Ok(((HeldReply { reply, address_holes }, record_bytes, assembly), pieces)) => {
                let weight = used(&pieces);
                let from_replicas = pieces.iter().all(|(_, holding)| holding.replica.is_some());
                let from_cells = pieces.iter().all(|(_, it)| it.replica.is_some() || it.is_bought);
                Lookup::Hit(Answer {
                    reply,
                    address_holes,
                    expires: earliest_expiry(&pieces),
                    edge_expires: pieces
                        .iter()
                        .filter_map(|(piece, it)| it.edge_expiry(piece))
                        .min(),
                    from_replicas,
                    from_cells,
                    weight,
                    assembly,
                    record_bytes: record_bytes as u64,
                })
            }
            Err(miss) => (self.refer(query).map(Lookup::Elsewhere))
                .or_else(|| self.on_disk(query, trust).map(Lookup::OnDisk))
                .unwrap_or(Lookup::Miss(miss)),
        }
    }

    /// The regions to fetch so as to answer from what is held, if that is worth doing.
    pub(crate) fn missing(
        &self,
        query: &Query,
        now: Duration,
        trust: &dyn Trust,
    ) -> Option<Vec<Region>> {
        plan_fetches(query.outer(), query.ranges, self.gaps(query, now, trust)?)
    }

    /// What is not held, if an answer could be made once it is.
    pub(crate) fn gaps(
        &self,
        query: &Query,
        now: Duration,
        trust: &dyn Trust,
    ) -> Option<Vec<Region>> {
        // A client that wants one page should not wait for all of them.
        if !query.can_merge()
            || !self.forms.are_reusable(query, now)
            || self.forms.is_likely_paged(query)
        {
            return None;
        }
        // A call is made anyway, so an edge that would soon need one of its own is fetched with it.
        let spare = query.operation.edge_ttl().unwrap_or_default() / 2;
        Some(self.patchwork(query, self.edge_needed_until.saturating_add(spare), trust)?.gaps)
    }

    fn patchwork(
        &self,
        query: &Query,
        edge_needed_until: Duration,
        trust: &dyn Trust,
    ) -> Option<Patchwork<&Holding>> {
        if !query.is_divisible() || !query.is_cut() && query.operation.edge_ttl().is_none() {
            return patchwork(query.outer(), self.coverage(trust));
        }
        let mut parts = Vec::new();
        for &holding in &self.holdings {
            let own = holding.parts_for(query, edge_needed_until);
            if !own.is_empty() && holding.indexed().is_some_and(|it| trust.in_reply(&it.records)) {
                parts.extend(own.into_iter().map(|part| (part, holding)));
            }
        }
        patchwork(query.outer(), parts.iter().map(|(part, holding)| (part, *holding)))
    }

    fn coverage(&self, trust: &dyn Trust) -> impl Iterator<Item = (&Region, &Holding)> {
        let is_usable = |holding: &&Holding| {
            !holding.covers.is_empty()
                && holding.indexed().is_some_and(|indexed| trust.in_reply(&indexed.records))
        };
        self.holdings.iter().copied().filter(is_usable).flat_map(parts)
    }

    fn pieces(&self, query: &Query, trust: &dyn Trust) -> Result<Vec<Piece<'_>>, Miss> {
        let wanted = query.outer();
        if !query.is_cut()
            && let Some((_, holding)) = self.coverage(trust).find(|(it, _)| it.contains(wanted))
        {
            return Ok(vec![(wanted.clone(), holding)]);
        }
        let is_enough = |it: &Patchwork<_>| {
            it.gaps.is_empty() && (query.can_span_replies() || it.pieces.len() == 1)
        };
        let patchwork = self.patchwork(query, self.edge_needed_until, trust).filter(is_enough);
        patchwork.map(|it| it.pieces).ok_or(Miss::NotHeld)
    }

    /// The pieces are disjoint, so a point on a border is taken once, from one holding.
    fn assemble(
        &self,
        query: &Query,
        pieces: &[Piece<'_>],
        now: Duration,
        trust: &dyn Trust,
    ) -> Result<(HeldReply, Assembly), Miss> {
        let mut candidates = Vec::with_capacity(256);
        for (piece, indexed) in
            pieces.iter().filter_map(|(piece, holding)| Some((piece, holding.indexed()?)))
        {
            let so_far = candidates.len();
            let found = indexed.within_while(piece, |count| trust.has_time_for(so_far + count));
            let found = found.ok_or(Miss::NotHeld)?;
            candidates.extend(found.into_iter().map(|record| (&*indexed.records, record as usize)));
        }
        // In a reply with few records, what stands around them would count for too much.
        let replies = pieces.iter().filter_map(|(_, holding)| Some(&holding.indexed()?.records));
        let fullest = replies.max_by_key(|records| records.total());
        let each = fullest.map_or(0, |records| records.region_bytes() / records.total().max(1));
        let (reply, records) =
            self.forms.answer_with_holes(query, candidates, now).map_err(Miss::Unanswerable)?;
        let is_page = self.forms.is_one_page(query, records);
        Ok((reply, Assembly { records, bytes: each * records, is_join: pieces.len() > 1, is_page }))
    }

    fn on_disk(&self, query: &Query, trust: &dyn Trust) -> Option<Vec<u64>> {
        let is_on_disk = |holding: &Holding| matches!(holding.content, Content::OnDisk(_));
        let mut on_disk =
            self.holdings.iter().copied().filter(|holding| is_on_disk(holding)).peekable();
        on_disk.peek().filter(|_| !query.is_cut())?;
        let pieces = cover(query.outer(), self.coverage(trust).chain(on_disk.flat_map(parts)))?;
        let needed = pieces.iter().filter(|(_, holding)| is_on_disk(holding));
        let mut replicas: Vec<_> = needed.filter_map(|(_, holding)| holding.replica).collect();
        replicas.dedup();
        Some(replicas).filter(|replicas| !replicas.is_empty())
    }

    fn refer(&self, query: &Query) -> Option<Referral> {
        let hosted = self.holdings.iter().filter_map(|holding| match &holding.content {
            Content::Elsewhere(host) => Some((host, (holding.covers.first()?, &**holding))),
            Content::Here(_) | Content::OnDisk(_) => None,
        });
        let (host, _) = hosted.clone().next().filter(|_| !query.is_cut())?;
        let pieces =
            cover(query.outer(), hosted.filter(|(other, _)| *other == host).map(|(_, held)| held))?;
        let mut replicas: Vec<_> =
            pieces.iter().filter_map(|(_, holding)| holding.replica).collect();
        replicas.dedup();
        Some(Referral { host: host.clone(), replicas, expires: earliest_expiry(&pieces) })
    }
}

fn parts(holding: &Holding) -> impl Iterator<Item = (&Region, &Holding)> {
    holding.covers.iter().map(move |covers| (covers, holding))
}

fn earliest_expiry(pieces: &[Piece<'_>]) -> Duration {
    pieces.iter().map(|(_, holding)| holding.expires).min().unwrap_or_default()
}
