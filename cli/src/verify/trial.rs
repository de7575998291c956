//! Puts one variant through what a router would, all at once and with more ranges.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use cellway_mapping::{Query, Records, Request, Service};
use cellway_proof::{Findings, Inquiry, Needs, Origin as _, Unanswered};
use cellway_protocol::evidence::{Evidence, Standing, Verdict};
use cellway_replica::{Fetched, Lookup, Snapshot, Store, Wanted};

use super::origin::Dividing;
use super::ranges::Ranges;
use crate::origin::Origin;
use crate::progress;

/// Each wider request is this many times as wide as the last.
const WIDENING: f64 = 4.0;

/// How hard to try.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    /// How many narrow ranges are tried.
    pub(crate) ranges: u32,
    pub(crate) seed: u64,
    /// How many times the request is widened, unless its reply has `enough_records` before that.
    pub(crate) widenings: i32,
    pub(crate) enough_records: usize,
}

/// What came of a trial.
pub(crate) struct Report {
    /// In the sample's region.
    pub(crate) records: usize,
    /// Where a router would stand with this evidence.
    pub(crate) standing: Standing,
    /// How many ranges came to each outcome.
    pub(crate) outcomes: BTreeMap<Outcome, u32>,
    /// Each range that held data would have answered wrongly, and how.
    pub(crate) differences: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Outcome {
    Agreed,
    Differed,
    /// The data changed, or the origin differs from itself.
    Excused,
    Forwarded(&'static str),
}

impl Report {
    /// Why the definition is not proved, after this many `ranges`, if it is not.
    pub(crate) fn failure(&self, service: &Service, ranges: u32) -> Option<String> {
        let departures = self.standing.evidence().departures(&service.space);
        let has_agreed = ranges == 0 || self.outcomes.contains_key(&Outcome::Agreed);
        let why = if !departures.is_empty() {
            &format!("the definition is false: {}", departures.join(". Also, "))
        } else if self.outcomes.contains_key(&Outcome::Differed) {
            "held answers differ from the origin's; check the range ends, `limit`, `order` and the envelope"
        } else if self.standing.doubt().is_some() || !has_agreed {
            "nothing was proved; give a request whose region has records, and see the reasons above"
        } else {
            return None;
        };
        Some(why.to_owned())
    }
}

struct Trial<'a> {
    service: &'a Service,
    origin: &'a Dividing<'a>,
    inquiry: Inquiry<'a, Dividing<'a>>,
    ranges: Ranges<'a>,
    /// Takes the definition on trust, to show what that would do.
    store: Store,
    differences: Vec<String>,
}

/// `query` is what `sample` maps to, and has ranges and records.
pub(crate) async fn run(
    service: &Service,
    origin: &Origin,
    (sample, query): (&Request, &Query),
    effort: Effort,
) -> anyhow::Result<Report> {
    let origin = &Dividing::new(service, origin);
    let findings = Findings::new(service, Evidence::default(), origin.now());
    let mut trial = Trial {
        service,
        origin,
        inquiry: Inquiry::new(findings, origin, sample, query),
        ranges: Ranges::new(service, sample, query, effort.seed),
        store: Store::new(1 << 30),
        differences: Vec::new(),
    };
    let outcome = trial.run(sample, query, effort).await;
    progress("");
    outcome.map_err(|why| anyhow!(origin.describe(&why)))
}

impl Trial<'_> {
    async fn run(
        &mut self,
        sample: &Request,
        query: &Query,
        effort: Effort,
    ) -> Result<Report, Unanswered> {
        // A file's timestamp may be long past. Otherwise the sample goes just as it was given.
        let renewed = query.expires.and_then(|_| self.service.request_again(sample).ok());
        let as_given =
            self.ask(renewed.map_or(sample.clone(), |(request, _)| request), query).await?;
        let whole = match as_given.records().is_whole() {
            true => as_given.clone(),
            false => self.inquiry.fetch_region(&query.region).await?,
        };
        if !whole.records().is_whole() && !whole.records().is_disordered() {
            let why = "the region cannot be fetched whole; give a request for a smaller one";
            return Err(Unanswered::Failed(why.to_owned()));
        }
        progress("probing edges, size and pages");
        if self.inquiry.review(&whole, &as_given).await != Some(Verdict::False) {
            let needs = Needs { pages: query.fill_size().is_some(), ..Needs::default() };
            self.inquiry.prove(&whole, needs).await;
        }

        let mut outcomes = BTreeMap::new();
        if effort.ranges > 0 {
            self.hold_in_halves(sample, &whole).await?;
        }
        for tried in 0..effort.ranges {
            progress(&format!("{tried} of {} ranges tried", effort.ranges));
            *outcomes.entry(self.try_range(&whole).await?).or_default() += 1;
        }
        progress("trying wider ranges");
        self.go_wide(&whole, effort).await;
        Ok(Report {
            records: whole.records().len(),
            standing: self.inquiry.findings().standing(),
            outcomes,
            differences: std::mem::take(&mut self.differences),
        })
    }

    async fn hold_in_halves(
        &mut self,
        sample: &Request,
        whole: &Snapshot,
    ) -> Result<(), Unanswered> {
        for half in self.ranges.halves() {
            let padded =
                self.service.request_for(sample, &half, 0).map_err(Unanswered::Unaskable)?;
            let held = self.inquiry.fetch_region(&padded.1.region).await?;
            self.keep(held.records());
        }
        // A joined reply shows no envelope, and two halves may show too little of one.
        if !whole.records().has_bare_envelope() {
            self.keep(whole.records());
        }
        Ok(())
    }

    /// Asks the store and the origin for a new range.
    async fn try_range(&mut self, whole: &Snapshot) -> Result<Outcome, Unanswered> {
        let invented = (0..20).find_map(|_| self.ranges.invent(whole.records()));
        let none = || Unanswered::Unaskable("give a request for a wider range".to_owned());
        let (request, query) = invented.ok_or_else(none)?;
        let lookup = self.store.look_up(Wanted::new(&self.service.name, &query, Duration::ZERO));
        let (held, direct) = match (lookup, self.ask(request, &query).await) {
            (_, Err(failure @ Unanswered::Failed(_))) => return Err(failure),
            (Lookup::Hit(answer), direct) => (self.service.divide(&query, &answer.reply)?, direct),
            (Lookup::Miss(miss), direct) => {
                // As a router would, it learns from the reply how such pages look.
                direct.iter().for_each(|direct| self.keep(direct.records()));
                return Ok(Outcome::Forwarded(miss.name()));
            }
            (Lookup::Elsewhere(_) | Lookup::OnDisk(_), _) => {
                return Ok(Outcome::Forwarded("not-held"));
            }
        };
        let (difference, verdict) = match direct {
            Ok(direct) => {
                let Some(difference) = held.difference(direct.records()) else {
                    return Ok(Outcome::Agreed);
                };
                let held = Snapshot::new(Arc::new(held), self.origin.now().as_nanos() as i64);
                (difference, self.judge(whole, &held, &direct).await)
            }
            Err(why) => (why.to_string(), self.inquiry.diagnose_refusal(whole, &query).await),
        };
        if matches!(verdict, Verdict::Changed | Verdict::Unsteady) {
            return Ok(Outcome::Excused);
        }
        self.differences
            .push(format!("{}: {difference}", self.service.space.describe(&query.region)));
        Ok(Outcome::Differed)
    }

    /// Why the `held` answer is not the `direct` one.
    async fn judge(&mut self, whole: &Snapshot, held: &Snapshot, direct: &Snapshot) -> Verdict {
        let findings = self.inquiry.findings();
        if findings.evidence().has_departures() {
            return Verdict::False;
        }
        let is_noise = findings.evidence().noise() != Default::default()
            || direct.query().has_any_order()
            || direct.query().has_loose_order();
        if is_noise && findings.compare(held, direct).agrees() {
            return Verdict::Unsteady;
        }
        // Times that have not settled may differ with no fault of the definition's.
        let has_settled = direct.covers().first() == Some(direct.query().proven());
        let otherwise = if has_settled { Verdict::Unknown } else { Verdict::Changed };
        self.inquiry.review(whole, direct).await.unwrap_or(otherwise)
    }

    /// Caps and thinning show only in large replies. This ends where the origin first refuses.
    async fn go_wide(&mut self, whole: &Snapshot, effort: Effort) {
        let mut widest = whole.clone();
        for widenings in 1..=effort.widenings {
            let Some(region) = self.ranges.widened(WIDENING.powi(widenings)) else { break };
            let is_enough = widest.records().len() >= effort.enough_records;
            if is_enough
                || self.inquiry.findings().evidence().has_departures()
                || region == widest.query().region
            {
                break;
            }
            let wider = self.inquiry.fetch_region(&region).await;
            let Some(wider) = wider.ok().filter(|it| it.records().is_whole()) else { break };
            self.inquiry.review(&widest, &wider).await;
            widest = wider;
        }
        if !self.inquiry.findings().evidence().has_departures() {
            self.inquiry.prove(&widest, Needs::default()).await;
        }
    }

    async fn ask(&self, request: Request, query: &Query) -> Result<Snapshot, Unanswered> {
        let as_of = self.origin.now().as_nanos() as i64;
        Ok(Snapshot::new(self.origin.ask(request, query).await?, as_of))
    }

    fn keep(&self, records: &Arc<Records>) {
        let fetched =
            Fetched::at(&self.service.name, self.store.ticket(), Duration::ZERO, self.service.ttl);
        _ = self.store.keep(fetched, records.clone());
    }
}
