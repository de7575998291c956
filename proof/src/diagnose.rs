//! Finds out why two replies disagree: the data changed, the origin differs from itself, or the
//! definition is false.
//!
//! The smaller reply is asked for again, so that the larger one stands between two of them. A
//! record that is the same in both of those, and otherwise in the larger one, did not change.

use cellway_mapping::{Apart, Query};
use cellway_protocol::evidence::{Cause, Noise, Verdict};
use cellway_replica::Snapshot;
use foldhash::HashSet;

use crate::compare::Difference;
use crate::{Inquiry, Origin, Unanswered};

/// How the replies to one request differed among themselves.
#[derive(Default)]
struct Drift {
    /// The identities of the records that came, went or changed.
    records: HashSet<u64>,
    others: Vec<Difference>,
}

impl<O: Origin + Sync> Inquiry<'_, O> {
    /// `held` and `fresh` disagree. If the definition is at fault, the findings say how.
    pub async fn diagnose(&mut self, held: &Snapshot, fresh: &Snapshot) -> Verdict {
        self.renewed = None;
        let verdict = self.ask_again(held, fresh).await.unwrap_or(Verdict::Unknown);
        self.verdicts.push(verdict);
        verdict
    }

    /// The origin refused `query`, which `held` would answer. That may have been only a bad moment.
    pub async fn diagnose_refusal(&mut self, held: &Snapshot, query: &Query) -> Verdict {
        let is_working = self.repeat(held).await.is_ok();
        let verdict = match self.fetch_again(query, false).await {
            Err(Unanswered::Refused(_)) if is_working => {
                self.findings.refute_regions(Cause::Refused, [held.query(), query]);
                Verdict::False
            }
            Ok(_) => Verdict::Unsteady,
            Err(_) => Verdict::Unknown,
        };
        self.verdicts.push(verdict);
        verdict
    }

    async fn ask_again(
        &mut self,
        held: &Snapshot,
        fresh: &Snapshot,
    ) -> Result<Verdict, Unanswered> {
        let renewed = self.repeat(held).await?;
        if !self.findings.examine(&renewed) {
            return Ok(Verdict::False);
        }
        self.renewed = Some(renewed.clone()).filter(|it| it.records().is_whole());
        held.records().find_volatile(renewed.records(), Apart::Longer);
        let mut drift = Drift::default();
        drift.add(self.findings.compare(held, &renewed).differences);
        if self.findings.compare(&renewed, fresh).agrees() {
            return Ok(self.excuse(&drift));
        }

        let (large, mut small) = if renewed.records().len() < fresh.records().len() {
            (self.repeat(fresh).await?, renewed)
        } else {
            (renewed, fresh.clone())
        };
        // What changed before now explains nothing about these two, but noise does.
        drift.records.clear();
        drift.others.retain(|it| matches!(it, Difference::Digits | Difference::Ties));
        // Two calls in a row, since an origin with two servers may take them in turn.
        for _ in 0..2 {
            let again = self.repeat(&small).await?;
            small.records().find_volatile(again.records(), Apart::Moments);
            drift.add(self.findings.compare(&small, &again).differences);
            small = again;
        }

        let mut comparison = self.findings.compare(&large, &small);
        let is_volatile = 10 * drift.records.len() > small.records().len().max(10);
        let is_unexplained = |difference: &Difference| match *difference {
            Difference::Unmatched { identity, .. } => !drift.records.contains(&identity),
            // Where many records change from call to call, one that stayed may have done so by
            // chance.
            Difference::Altered { identity } => !is_volatile && !drift.records.contains(&identity),
            Difference::Page => drift.records.is_empty() && drift.others.is_empty(),
            other => !drift.others.contains(&other),
        };
        comparison.differences.retain(is_unexplained);
        if !comparison.agrees() {
            self.findings.blame([&large, &small], &comparison);
            return Ok(Verdict::False);
        }
        let is_shuffled = drift.others.contains(&Difference::Order);
        let says_little = is_shuffled || 2 * drift.records.len() > small.records().len().max(2);
        Ok(if says_little { Verdict::Unknown } else { self.excuse(&drift) })
    }

    /// The verdict on a disagreement that `drift` explains.
    fn excuse(&mut self, drift: &Drift) -> Verdict {
        let noise = Noise {
            digits: drift.others.contains(&Difference::Digits),
            ties: drift.others.contains(&Difference::Ties),
            ..Noise::default()
        };
        if noise == Noise::default() || !drift.records.is_empty() {
            return Verdict::Changed;
        }
        self.findings.evidence.note_noise(noise);
        Verdict::Unsteady
    }

    async fn repeat(&self, reply: &Snapshot) -> Result<Snapshot, Unanswered> {
        self.fetch_again(reply.query(), reply.records().is_whole()).await
    }
}

impl Drift {
    fn add(&mut self, differences: Vec<Difference>) {
        for difference in differences {
            match difference {
                Difference::Unmatched { identity, .. } | Difference::Altered { identity } => {
                    self.records.insert(identity);
                }
                other if !self.others.contains(&other) => self.others.push(other),
                _ => {}
            }
        }
    }
}
