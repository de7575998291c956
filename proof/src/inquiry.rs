//! Calls an origin in order to prove what a variant's evidence still lacks.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Page, Query, Records, Request, Unkept};
use cellway_protocol::evidence::{Noise, Verdict};
use cellway_replica::Snapshot;
use cellway_space::Region;
use futures_util::future::join_all;

use crate::plan::{Needs, Outcome, Plan, Probe};
use crate::{Ends, Findings, size_of};

/// A probe that needs more pages than this proves nothing.
const MOST_PAGES: usize = 12;
/// How many times as wide as a client's reply the one may be that is proved in its place.
const HEADROOM: f64 = 1.4;

/// Sends requests to the origin itself, past all held data.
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
    /// The latest reply that was fetched in the place of a held one.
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

    /// A reply that is newer or wider than a held one, and worth keeping in its place.
    pub fn renewed(&self) -> Option<&Snapshot> {
        self.renewed.as_ref()
    }

    /// Probes inside `reply`, a whole one, for whatever its use would rest on.
    pub async fn prove(&mut self, reply: &Snapshot, needs: Needs) {
        let had_margin = self.findings.evidence.margin().is_some();
        let outcome = self.try_to_prove(reply, needs).await;
        // An edge that was found to be off by rounding is tried again, with that margin.
        let has_margin = self.findings.evidence.margin().is_some();
        if matches!(outcome, Err(Halt::Refuted)) && has_margin && !had_margin {
            _ = self.try_to_prove(reply, needs).await;
        }
    }

    /// All the probes go at once, since each client that comes meanwhile costs a call too.
    async fn try_to_prove(&mut self, reply: &Snapshot, needs: Needs) -> Result<(), Halt> {
        let mut reply = self.findings.adjusted(reply);
        let is_retrial = self.retest().await?;
        if needs.headroom
            && let Some(wider) = self.widen(&mut reply).await?
        {
            self.renewed = Some(wider.clone());
            reply = wider;
        }
        let plan = Plan::new(&self.findings, self.query, &reply, needs, is_retrial);
        let probes = plan.probes();
        let limit = reply.query().page.limit;
        let fetch = |probe: &Probe| {
            let ends = probe.ends.clone();
            let page = probe.page;
            let inquiry = &*self;
            async move {
                match page {
                    Some(page) => inquiry.fetch_page(ends, page).await,
                    // Under a limit that the origin has taken, any part fits as well as the whole
                    // did.
                    None => inquiry.fetch(ends, Page { offset: 0, limit }).await,
                }
            }
        };
        let answers = join_all(probes.iter().map(fetch)).await;

        let mut outcomes = Vec::new();
        for (probe, answer) in probes.iter().zip(answers) {
            outcomes.push(match answer {
                Ok(answer) => {
                    self.check(&mut reply, &answer).await?;
                    let is_telling = answer.records().is_whole()
                        || self.findings.compare(&reply, &answer).has_checked_page;
                    if is_telling {
                        Outcome::Agreed { records: answer.records().len() }
                    } else {
                        Outcome::Failed
                    }
                }
                Err(Unanswered::Unaskable(_)) => Outcome::Unaskable,
                Err(Unanswered::Refused(why))
                    if why.may_mean_no_records() && self.has_none_for(&reply, probe) =>
                {
                    self.findings.evidence.note_noise(Noise { empties: true, ..Noise::default() });
                    Outcome::Agreed { records: 0 }
                }
                Err(_) => Outcome::Failed,
            });
        }
        plan.conclude(&outcomes, &reply, &mut self.findings.evidence);
        Ok(())
    }

    /// Whether `reply` shows that there are no records where `probe` asks.
    fn has_none_for(&self, reply: &Snapshot, probe: &Probe) -> bool {
        let service = self.findings.service;
        let generated = service.request_page(self.sample, probe.ends.clone(), Page::default());
        generated.is_ok_and(|(_, query)| reply.within(query.outer()).next().is_none())
    }

    /// A reply for a somewhat wider region than that of `reply`, if it is only its size that is in
    /// doubt. Otherwise each client that asks for a little more would cost a proof of its own.
    async fn widen(&mut self, reply: &mut Snapshot) -> Result<Option<Snapshot>, Halt> {
        let query = reply.query();
        let evidence = &self.findings.evidence;
        let is_outgrown = evidence.has_edges(self.query.notation)
            && !evidence.has_departures()
            && size_of(reply.records()).records != evidence.most_records()
            && !evidence.is_whole(size_of(reply.records()));
        if !is_outgrown {
            return Ok(None);
        }
        let mut region = query.region.clone();
        for axis in query.ranges.iter() {
            region.set(axis, query.region.intervals()[axis].widened(HEADROOM));
        }
        let ends = self
            .findings
            .service
            .ends_around(query, &region.intersection(self.findings.service.space.whole()));
        let wider = self.fetch(ends, Page { offset: 0, limit: query.page.limit }).await;
        let Some(wider) = wider.ok().filter(|it| it.records().is_whole()) else { return Ok(None) };
        self.check(reply, &wider).await?;
        Ok(Some(wider))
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

    /// Examines `fresh`, and compares it with `held`. If anything is amiss, finds out why.
    pub async fn review(&mut self, held: &Snapshot, fresh: &Snapshot) -> Option<Verdict> {
        if self.examine(fresh).is_err() {
            return Some(Verdict::False);
        }
        if self.findings.compare(held, fresh).agrees() {
            self.findings.witness_shapes(fresh, std::slice::from_ref(held));
            return None;
        }
        Some(self.diagnose(held, fresh).await)
    }

    /// If the data has changed since `reply`, a new one takes its place.
    async fn check(&mut self, reply: &mut Snapshot, probe: &Snapshot) -> Result<(), Halt> {
        match self.review(reply, probe).await {
            None => Ok(()),
            Some(Verdict::False) => Err(Halt::Refuted),
            Some(Verdict::Unknown) => Err(Halt::Inconclusive),
            Some(Verdict::Changed | Verdict::Unsteady) => {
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

    /// What the origin now gives for `query`: all of its pages if it was answered whole, or else
    /// its own.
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

    /// Fetches from `page` to the last page. If they cannot be joined, gives the one that shows
    /// why.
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
