//! One service's evidence, and when calls to the origin are worth spending on more.
//!
//! Comparing replies that were fetched anyway is free. Three things are not, and each is paced:
//! probes, by the hits that are lost for want of them; sampled checks, by how thin the evidence
//! is; and diagnoses, by how often the data has turned out to have changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_space::Variant;
use serde::{Deserialize, Serialize};

use super::{AMPLE_AGREEMENTS, Evidence, Standing};

const MOST_VARIANTS: usize = 2048;
/// The most probings and diagnoses of one service that run at once.
const MOST_INQUIRIES: usize = 8;
/// Probes are sent once this much has been lost for want of them: two hits.
const PRICE_OF_PROBES: u32 = 2 * Saving::Whole.worth();
const HIGHEST_PRICE: u32 = 512 * PRICE_OF_PROBES;
/// A sliding window's replies overlap almost wholly, so this many agreements say enough.
const SLIDING_AGREEMENTS: u8 = 2;
/// The answers between two sampled checks, when a variant has only just been proved.
const DENSEST_SAMPLING: u32 = 8;
/// The most disagreements that are put down to changed data before one is diagnosed again.
const MOST_EXCUSED: u32 = 256;

/// The variants of one service about which something is known. Times are since 1970.
#[derive(Debug)]
pub struct Variants {
    policy: Policy,
    known: BTreeMap<Variant, Case>,
    /// The evidence of a variant about which nothing is known.
    blank: Arc<Evidence>,
    /// Counts events, to tell which variant was heard of least recently.
    clock: u64,
    inquiries: usize,
    counts: Counts,
    has_unsaved: bool,
}

/// What a definition says about evidence.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// If false, whatever is not disproved counts as proved.
    pub prove: bool,
    /// The share of answers that are also asked of the origin, once evidence is ample.
    pub sampled: f64,
}

/// One variant's evidence, as it is stored and as routers tell each other of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub variant: Variant,
    pub operation: Arc<str>,
    pub evidence: Arc<Evidence>,
}

/// What has happened to a variant.
#[derive(Debug)]
pub enum Event {
    /// Held data gave an answer that was no exact repeat.
    Answered,
    /// A reply from the origin agreed with the held data that it overlaps.
    Agreed,
    /// It did not. A sampled check was sent to find just that, so it is always diagnosed.
    Disagreed { was_sampled: bool },
    /// A request went to the origin only for want of evidence.
    Lost(Saving),
    /// A cell was fetched for a replica, and the evidence does not cover it.
    Filled,
    /// Evidence came without a call: from another router, the disk, or a reply that was fetched
    /// anyway.
    Learnt(Arc<Evidence>),
    /// The end of an [`Action::Probe`], with the evidence as it then stood. There may have been
    /// nothing to probe, which costs no call.
    Probed { evidence: Arc<Evidence>, has_called: bool },
    /// The end of an [`Action::Diagnose`].
    Diagnosed(Verdict, Arc<Evidence>),
}

/// What held data would have saved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Saving {
    Whole,
    /// Only a small missing part would have been fetched.
    Part,
    /// The same, for a window that slides with the clock, and so will lose as much at each refresh.
    Sliding,
}

/// Why two replies disagreed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// The data changed between them.
    Changed,
    /// The origin's replies to one request differ in the same way.
    Unsteady,
    /// The definition is false.
    False,
    /// The origin failed, or its data changes too fast to tell.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Ask the origin for the same, and compare.
    Check,
    /// Send the probes that the evidence lacks.
    Probe,
    /// Find out why the replies disagree.
    Diagnose,
    /// Drop the held data that rested on claims which no longer stand.
    Withdraw,
    /// Drop the replicas that are over the origin's limit.
    DropOversized,
    /// Drop all that is held for the variant, since some of it is outdated or false.
    DropAll,
    /// Tell the linked routers of the variant's evidence.
    Share,
}

#[derive(Clone, Debug, Default)]
pub struct Counts {
    /// Answers that were also asked of the origin.
    pub checks: u64,
    pub verdicts: BTreeMap<Verdict, u64>,
}

#[derive(Debug)]
struct Case {
    operation: Arc<str>,
    /// Its name is a digest of credentials, so it stays in this router's memory.
    is_private: bool,
    evidence: Arc<Evidence>,
    last_heard: u64,
    is_probing: bool,
    is_diagnosing: bool,
    /// The worth of what has been lost since the last probes, and what the next ones must wait for.
    lost: u32,
    price: u32,
    /// Grows with each answer; a sampled check spends 1.
    credit: f64,
    /// How many more disagreements pass without a diagnosis, and how many did after the last one.
    excused: u32,
    last_excused: u32,
}

impl Saving {
    const fn worth(self) -> u32 {
        match self {
            Self::Whole | Self::Sliding => 4,
            Self::Part => 1,
        }
    }
}

impl Verdict {
    pub const ALL: [Self; 4] = [Self::Changed, Self::Unsteady, Self::False, Self::Unknown];

    /// Its name in status and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Changed => "changed",
            Self::Unsteady => "unsteady",
            Self::False => "false",
            Self::Unknown => "unknown",
        }
    }
}

impl Evidence {
    /// The share of answers that are also asked of the origin. It is larger while evidence is thin.
    pub fn checked_share(&self, policy: Policy) -> f64 {
        let spare = self.claims.agreements.saturating_sub(self.agreements_needed());
        let is_thin = policy.prove && policy.sampled > 0.0 && spare < AMPLE_AGREEMENTS;
        let dense = if is_thin { 1.0 / f64::from(DENSEST_SAMPLING << spare) } else { 0.0 };
        policy.sampled.max(dense)
    }
}

impl Variants {
    pub fn new(policy: Policy) -> Self {
        Self {
            policy,
            known: BTreeMap::new(),
            blank: Arc::default(),
            clock: 0,
            inquiries: 0,
            counts: Counts::default(),
            has_unsaved: false,
        }
    }

    pub fn standing(&self, now: Duration, variant: Variant) -> Standing {
        let case = self.known.get(&variant);
        Standing {
            evidence: case.map_or(&self.blank, |case| &case.evidence).clone(),
            is_trusted: !self.policy.prove,
            is_under_review: case.is_some_and(|case| case.is_diagnosing),
            is_probed: case.is_some_and(|case| case.is_probing),
            now,
        }
    }

    /// `operation` and `is_private` describe the variant, in case it is new.
    pub fn handle(
        &mut self,
        (variant, operation, is_private): (Variant, &str, bool),
        event: Event,
    ) -> Vec<Action> {
        if self.known.len() >= MOST_VARIANTS && !self.known.contains_key(&variant) {
            self.make_room();
        }
        self.clock += 1;
        let new = || Case::new(operation, is_private, self.blank.clone());
        let case = self.known.entry(variant).or_insert_with(new);
        case.last_heard = self.clock;
        let before = case.evidence.clone();
        let was_busy = case.inquiries();
        let has_room = self.inquiries < MOST_INQUIRIES;

        let action = match event {
            Event::Answered => case.sample(self.policy),
            Event::Agreed => case.agree(),
            Event::Disagreed { was_sampled } => case.disagree(was_sampled, has_room),
            Event::Lost(saving) => case.lose(saving, has_room),
            Event::Filled => case.fill(),
            Event::Learnt(evidence) => case.learn(&evidence),
            Event::Probed { evidence, has_called } => case.end_probing(&evidence, has_called),
            Event::Diagnosed(verdict, evidence) => case.end_diagnosis(verdict, &evidence),
        };
        self.inquiries = self.inquiries + case.inquiries() - was_busy;
        self.counts.checks += u64::from(action == Some(Action::Check));

        let mut actions = Vec::from_iter(action);
        if !Arc::ptr_eq(&before, &case.evidence) {
            if case.evidence.generation > before.generation {
                actions.push(Action::Withdraw);
            } else if case.evidence.limit != before.limit {
                actions.push(Action::DropOversized);
            }
            // The origin has been mended, and what it said before that must not be sliced.
            if before.counterexample().is_some() && case.evidence.counterexample().is_none() {
                actions.push(Action::DropAll);
            }
            if case.is_shared() {
                actions.push(Action::Share);
                self.has_unsaved = true;
            }
        }
        actions
    }

    /// How many variants something is known about.
    pub fn known_count(&self) -> usize {
        self.known.len()
    }

    pub fn is_known(&self, variant: Variant) -> bool {
        self.known.contains_key(&variant)
    }

    pub fn count(&mut self, verdict: Verdict) {
        *self.counts.verdicts.entry(verdict).or_default() += 1;
    }

    pub fn counts(&self) -> &Counts {
        &self.counts
    }

    pub fn report(&self, variant: Variant) -> Option<Report> {
        self.known.get(&variant).map(|case| case.report(variant))
    }

    /// The evidence that is worth storing and sharing, and may be.
    pub fn reports(&self) -> impl Iterator<Item = Report> {
        let shared = self.known.iter().filter(|(_, case)| case.is_shared());
        shared.map(|(&variant, case)| case.report(variant))
    }

    /// Whether [`Self::reports`] has changed since this was last asked.
    pub fn take_unsaved(&mut self) -> bool {
        std::mem::take(&mut self.has_unsaved)
    }

    /// Each variant with its operation and its standing; the latest to be heard of comes first.
    pub fn all(&self, now: Duration) -> Vec<(Variant, Arc<str>, Standing)> {
        let mut cases: Vec<_> = self.known.iter().collect();
        cases.sort_by_key(|(_, case)| std::cmp::Reverse(case.last_heard));
        let describe = |(&variant, case): (&Variant, &Case)| {
            (variant, case.operation.clone(), self.standing(now, variant))
        };
        cases.into_iter().map(describe).collect()
    }

    /// Forgets an eighth of the variants: first those that have proved nothing, and then the
    /// idlest.
    fn make_room(&mut self) {
        let idle = self.known.iter().filter(|(_, case)| case.inquiries() == 0);
        let mut ranked: Vec<_> =
            idle.map(|(&variant, case)| (case.has_findings(), case.last_heard, variant)).collect();
        ranked.sort_unstable();
        for (_, _, variant) in ranked.iter().take(MOST_VARIANTS / 8) {
            self.known.remove(variant);
        }
    }
}

impl Case {
    fn new(operation: &str, is_private: bool, evidence: Arc<Evidence>) -> Self {
        Self {
            operation: operation.into(),
            is_private,
            evidence,
            last_heard: 0,
            is_probing: false,
            is_diagnosing: false,
            lost: 0,
            price: PRICE_OF_PROBES,
            credit: 0.0,
            excused: 0,
            last_excused: 0,
        }
    }

    fn sample(&mut self, policy: Policy) -> Option<Action> {
        self.credit += self.evidence.checked_share(policy);
        let is_due = self.credit >= 1.0;
        self.credit -= f64::from(u8::from(is_due));
        is_due.then_some(Action::Check)
    }

    fn agree(&mut self) -> Option<Action> {
        let mut evidence = Evidence::clone(&self.evidence);
        evidence.agree();
        self.learn(&evidence)
    }

    fn disagree(&mut self, was_sampled: bool, has_room: bool) -> Option<Action> {
        if self.is_diagnosing {
            return None;
        }
        if self.excused > 0 && !was_sampled {
            self.excused -= 1;
            // Data that keeps changing would otherwise never come to its probes, which allow for
            // that.
            let is_on_probation =
                self.evidence.claims.agreements < self.evidence.agreements_needed();
            return if is_on_probation { self.agree() } else { None };
        }
        self.is_diagnosing = has_room;
        Some(if has_room { Action::Diagnose } else { Action::DropAll })
    }

    fn lose(&mut self, saving: Saving, has_room: bool) -> Option<Action> {
        if self.inquiries() > 0 {
            return None;
        }
        self.lost = self.lost.saturating_add(saving.worth());
        let is_early = saving == Saving::Sliding && self.evidence.generation == 0;
        let needed = if is_early { SLIDING_AGREEMENTS } else { self.evidence.agreements_needed() };
        let has_agreed = self.evidence.claims.agreements >= needed;
        self.is_probing = has_room && has_agreed && self.lost >= self.price;
        self.is_probing.then_some(Action::Probe)
    }

    /// A hot cell is worth its probes at once, unless the last ones proved nothing.
    fn fill(&mut self) -> Option<Action> {
        let is_due = !self.is_probing && self.price == PRICE_OF_PROBES;
        self.is_probing |= is_due;
        is_due.then_some(Action::Probe)
    }

    fn learn(&mut self, evidence: &Evidence) -> Option<Action> {
        let mut merged = Evidence::clone(&self.evidence);
        merged.merge(evidence);
        if merged != *self.evidence {
            self.evidence = Arc::new(merged);
        }
        None
    }

    fn end_probing(&mut self, evidence: &Evidence, has_called: bool) -> Option<Action> {
        let before = self.evidence.clone();
        self.learn(evidence);
        if !Arc::ptr_eq(&before, &self.evidence) {
            self.price = PRICE_OF_PROBES;
        } else if has_called {
            self.price = (4 * self.price).min(HIGHEST_PRICE);
        }
        self.lost = 0;
        self.is_probing = false;
        None
    }

    fn end_diagnosis(&mut self, verdict: Verdict, evidence: &Evidence) -> Option<Action> {
        self.is_diagnosing = false;
        self.learn(evidence);
        self.last_excused = match verdict {
            Verdict::Changed | Verdict::Unknown => (2 * self.last_excused).clamp(2, MOST_EXCUSED),
            Verdict::Unsteady | Verdict::False => 0,
        };
        self.excused = self.last_excused;
        match verdict {
            Verdict::Changed | Verdict::Unsteady => self.agree(),
            Verdict::Unknown if self.evidence.claims.edges != 0 => Some(Action::DropAll),
            Verdict::Unknown | Verdict::False => None,
        }
    }

    fn inquiries(&self) -> usize {
        usize::from(self.is_probing) + usize::from(self.is_diagnosing)
    }

    fn has_findings(&self) -> bool {
        let evidence = &self.evidence;
        evidence.claims.edges != 0 || evidence.has_departures()
    }

    fn is_shared(&self) -> bool {
        !self.is_private && self.has_findings()
    }

    fn report(&self, variant: Variant) -> Report {
        Report { variant, operation: self.operation.clone(), evidence: self.evidence.clone() }
    }
}
