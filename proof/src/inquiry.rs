//! Calls an origin in order to prove what a variant's evidence still lacks.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Page, Query, Records, Request, Unkept};
use cellway_protocol::evidence::Verdict;
use cellway_replica::Snapshot;
use cellway_space::Region;

use crate::{Ends, Findings, edges, pieces, size_of};

/// A probe that needs more pages than this proves nothing.
const MOST_PAGES: usize = 12;
/// The length of the pages that are probed.
const LONGEST_PAGE: usize = 20;

/// The way to the origin itself, past all held data.
pub trait Origin {
    /// Sends `request`, which maps to `query`, and divides its reply leniently.
    fn ask(
        &self,
        request: Request,
        query: &Query,
    ) -> impl Future<Output = Result<Arc<Records>, Unanswered>> + Send;

    /// The time since 1970.
    fn now(&self) -> Duration;
}

/// Why a call brought no records.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Unanswered {
    /// There was no reply, or one that says only that the origin is busy.
    #[error("{0}")]
    Failed(String),
    #[error("the origin's reply cannot be held: {0}")]
    Refused(Unkept),
    #[error("no request can be made for it: {0}")]
    Unaskable(String),
}

impl From<Unkept> for Unanswered {
    fn from(why: Unkept) -> Self {
        match why {
            Unkept::Status(status) if matches!(status.as_u16(), 429 | 502..=504) => {
                Self::Failed(format!("the origin answered {status}"))
            }
            why => Self::Refused(why),
        }
    }
}

/// A series of calls about one variant, each made from a client's own request.
pub struct Inquiry<'a, O> {
    pub(crate) findings: Findings<'a>,
    origin: &'a O,
    sample: &'a Request,
    /// What `sample` maps to.
    query: &'a Query,
    pub(crate) verdicts: Vec<Verdict>,
    /// The latest reply that was fetched again because the data had changed.
    pub(crate) renewed: Option<Snapshot>,
}

/// Why probing ended early.
enum Halt {
    /// Something was disproved, and the evidence says what.
    Refuted,
    Inconclusive,
}

impl From<Unanswered> for Halt {
    fn from(_: Unanswered) -> Self {
        Self::Inconclusive
    }
}

impl<'a, O: Origin + Sync> Inquiry<'a, O> {
    pub fn new(
        findings: Findings<'a>,
        origin: &'a O,
        sample: &'a Request,
        query: &'a Query,
    ) -> Self {
        Self { findings, origin, sample, query, verdicts: Vec::new(), renewed: None }
    }

    pub fn findings(&self) -> &Findings<'a> {
        &self.findings
    }

    /// What each disagreement so far came of.
    pub fn verdicts(&self) -> &[Verdict] {
        &self.verdicts
    }

    /// A held reply as the origin gives it now, if the data was found to have changed.
    pub fn renewed(&self) -> Option<&Snapshot> {
        self.renewed.as_ref()
    }

    /// Probes inside `reply`, a whole one, for whatever slices and joins of it would rest on.
    pub async fn prove(&mut self, reply: &Snapshot, wants_pages: bool) {
        let had_margin = self.findings.evidence.margin().is_some();
        let outcome = self.try_to_prove(reply, wants_pages).await;
        // An edge that was found to be off by rounding is tried again, with that margin.
        if matches!(outcome, Err(Halt::Refuted))
            && !had_margin
            && self.findings.evidence.margin().is_some()
        {
            _ = self.try_to_prove(reply, wants_pages).await;
        }
    }

    async fn try_to_prove(&mut self, reply: &Snapshot, wants_pages: bool) -> Result<(), Halt> {
        let mut reply = self.findings.adjusted(reply);
        let is_retrial = self.retest().await?;
        let lacks_edges = !self.findings.evidence.has_edges(self.query.notation);
        if lacks_edges {
            let is_suspect = is_retrial || self.findings.evidence.margin().is_some();
            self.prove_edges(&mut reply, if is_suspect { edges::ROUNDS } else { 1 }).await?;
        }
        let evidence = &self.findings.evidence;
        let lacks_joins =
            !evidence.has_joins() && self.query.can_merge() && reply.records().len() > 1;
        if lacks_joins || !evidence.is_whole(size_of(reply.records())) {
            self.prove_whole(&mut reply, lacks_edges).await?;
        }
        if wants_pages
            && !self.findings.evidence.has_pages()
            && self.findings.standing().may_prove_pages()
        {
            self.prove_pages(&mut reply).await?;
        }
        Ok(())
    }

    /// Asks again for the two regions that last stopped reuse. Says whether there were any.
    async fn retest(&mut self) -> Result<bool, Halt> {
        let Some([first, second]) = self.findings.evidence.counterexample().cloned() else {
            return Ok(false);
        };
        let mut first = self.fetch_region(&first).await?;
        self.examine(&first)?;
        if second != first.query().region {
            let second = self.fetch_region(&second).await?;
            self.check(&mut first, &second).await?;
        }
        Ok(true)
    }

    async fn prove_edges(&mut self, reply: &mut Snapshot, rounds: usize) -> Result<(), Halt> {
        for round in 0..rounds {
            let probes = edges::plan(self.findings.service, self.query, reply, round);
            let edges::EdgeProbes { on, off, single } = probes.ok_or(Halt::Inconclusive)?;
            self.probe(reply, on).await?;
            for ends in off {
                match self.fetch(ends, first_page(reply)).await {
                    // Past the limits of the space, no client can ask either.
                    Err(Unanswered::Unaskable(_)) => {}
                    probe => self.check(reply, &probe?).await?,
                }
            }
            // Many origins refuse a range this narrow, which says nothing against any other.
            if round == 0
                && let Ok(probe) = self.fetch(single, first_page(reply)).await
            {
                self.check(reply, &probe).await?;
            }
        }
        self.findings.evidence.prove_edges(self.query.notation);
        Ok(())
    }

    async fn prove_whole(
        &mut self,
        reply: &mut Snapshot,
        was_probed_narrowly: bool,
    ) -> Result<(), Halt> {
        let service = self.findings.service;
        let planned = pieces::plan(service, &self.findings.evidence, reply);
        let mut fetched = Vec::new();
        for ends in planned.ok_or(Halt::Inconclusive)? {
            fetched.push(self.probe(reply, ends).await?);
        }
        // Pieces that are themselves wider than any proved before may be thinned just as the whole is.
        let is_too_wide =
            |piece: &Snapshot| !self.findings.evidence.is_whole(size_of(piece.records()));
        if !was_probed_narrowly
            && fetched.iter().any(is_too_wide)
            && let Some(probes) = edges::plan(service, self.query, reply, 0)
        {
            self.probe(reply, probes.on).await?;
        }
        self.findings.evidence.prove_whole(size_of(reply.records()));
        if self.query.can_merge()
            && fetched.iter().filter(|it| !it.records().is_empty()).count() > 1
        {
            self.findings.evidence.prove_joins();
        }
        Ok(())
    }

    /// Some origins sort only what they page, and some only when there is an offset.
    async fn prove_pages(&mut self, reply: &mut Snapshot) -> Result<(), Halt> {
        let limit = (reply.records().len() / 2).min(LONGEST_PAGE);
        let offsets = [Some(0), self.query.has_offsets().then_some(limit)];
        if limit == 0 || self.query.has_any_order() {
            return Err(Halt::Inconclusive);
        }
        for offset in offsets.into_iter().flatten() {
            let ends = self.findings.service.ends_of(self.query, &reply.query().region);
            let page = self.fetch_page(ends, Page { offset, limit: Some(limit) }).await?;
            self.check(reply, &page).await?;
            if !self.findings.compare(reply, &page).has_checked_page {
                return Err(Halt::Inconclusive);
            }
        }
        self.findings.evidence.prove_pages();
        Ok(())
    }

    /// Asks for all that lies between `ends`, which must agree with `reply`.
    async fn probe(&mut self, reply: &mut Snapshot, ends: Ends) -> Result<Snapshot, Halt> {
        let probe = self.fetch(ends, first_page(reply)).await?;
        self.check(reply, &probe).await?;
        if probe.records().is_whole() { Ok(probe) } else { Err(Halt::Inconclusive) }
    }

    /// If the data has changed since `reply`, a new one takes its place.
    async fn check(&mut self, reply: &mut Snapshot, probe: &Snapshot) -> Result<(), Halt> {
        self.examine(probe)?;
        if self.findings.compare(reply, probe).agrees() {
            return Ok(());
        }
        match self.diagnose(reply, probe).await {
            Verdict::False => Err(Halt::Refuted),
            Verdict::Unknown => Err(Halt::Inconclusive),
            Verdict::Changed | Verdict::Unsteady => {
                if let Some(renewed) = &self.renewed {
                    reply.clone_from(renewed);
                }
                Ok(())
            }
        }
    }

    fn examine(&mut self, reply: &Snapshot) -> Result<(), Halt> {
        if self.findings.examine(reply) {
            return Ok(());
        }
        self.verdicts.push(Verdict::False);
        Err(Halt::Refuted)
    }

    /// All of the records in just `region`.
    pub async fn fetch_region(&self, region: &Region) -> Result<Snapshot, Unanswered> {
        self.fetch(self.findings.service.ends_of(self.query, region), Page::default()).await
    }

    /// What the origin now gives for `query`: all of its pages if it was answered whole, or else its own.
    pub(crate) async fn fetch_again(
        &self,
        query: &Query,
        was_whole: bool,
    ) -> Result<Snapshot, Unanswered> {
        let ends = self.findings.service.ends_of(self.query, &query.region);
        if was_whole {
            self.fetch(ends, query.page).await
        } else {
            self.fetch_page(ends, query.page).await
        }
    }

    /// Fetches from `page` to the last page. If they cannot be joined, gives the one that shows why.
    async fn fetch(&self, ends: Ends, page: Page) -> Result<Snapshot, Unanswered> {
        let first = self.fetch_page(ends.clone(), page).await?;
        let as_of = self.origin.now().as_nanos() as i64;
        let mut pages = vec![first.records().clone()];
        while pages.len() < MOST_PAGES && pages.last().is_some_and(|page| page.has_next_page()) {
            let offset = pages.iter().map(|page| page.len()).sum();
            let next = match self
                .fetch_page(ends.clone(), Page { offset, limit: self.query.fill_size() })
                .await
            {
                Err(Unanswered::Unaskable(_)) => break,
                next => next?,
            };
            if next.records().is_disordered() {
                return Ok(next);
            }
            pages.push(next.records().clone());
        }
        let joined = Records::join(&pages).ok().filter(|_| pages.len() > 1);
        Ok(joined.map_or(first, |joined| self.findings.adjusted(&Snapshot::new(joined, as_of))))
    }

    async fn fetch_page(&self, ends: Ends, page: Page) -> Result<Snapshot, Unanswered> {
        let generated = self.findings.service.request_page(self.sample, ends, page);
        let (request, query) = generated.map_err(Unanswered::Unaskable)?;
        let as_of = self.origin.now().as_nanos() as i64;
        let records = self.origin.ask(request, &query).await?;
        Ok(self.findings.adjusted(&Snapshot::new(records, as_of)))
    }
}

/// A limit that the origin has taken, and under which any part of `reply` should fit as well as it did.
fn first_page(reply: &Snapshot) -> Page {
    Page { offset: 0, limit: reply.query().page.limit }
}
