//! Describes a service's evidence, for status and metrics.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use cellway_protocol::evidence::{Counts, Doubt, Rung, Standing, Verdict};
use cellway_space::Variant;

use crate::catalog::Entry;
use crate::clock::unix_time;
use crate::status::{EvidenceStatus, VariantStatus};

const MOST_LISTED: usize = 32;

impl Entry {
    /// Also gives the counts, and the operations with a variant whose reuse has stopped.
    pub(crate) fn evidence_status(&self) -> (Counts, Vec<String>, EvidenceStatus) {
        let variants = self.proving.variants.lock();
        let (counts, mut all) = (variants.counts().clone(), variants.all(unix_time()));
        drop(variants);
        all.sort_by_key(|(_, _, standing)| !standing.evidence().has_departures());

        let stopped =
            all.iter().filter(|(_, _, standing)| standing.doubt() == Some(Doubt::Stopped));
        let stopped: BTreeSet<_> = stopped.map(|(_, operation, _)| operation.to_string()).collect();
        let on_rung = |rung: Rung| {
            let count = all.iter().filter(|(_, _, standing)| standing.rung() == rung).count();
            (rung.name().to_owned(), count as u64)
        };
        let by_cause = |verdict: Verdict| {
            (verdict.name().to_owned(), counts.verdicts.get(&verdict).copied().unwrap_or(0))
        };
        let listed = all.iter().take(MOST_LISTED);
        let status = EvidenceStatus {
            calls: self.proving.calls.load(Relaxed),
            disagreements: Verdict::ALL.map(by_cause).into(),
            rungs: Rung::ALL.map(on_rung).into(),
            variants: listed
                .map(|(variant, name, it)| self.describe(*variant, Some(name), it))
                .collect(),
        };
        (counts, stopped.into_iter().collect(), status)
    }

    pub(crate) fn variant_status(&self, variant: Variant) -> VariantStatus {
        let report = self.proving.variants.lock().report(variant);
        let operation = report.as_ref().map(|report| &*report.operation);
        self.describe(variant, operation, &self.proving.standing(variant))
    }

    fn describe(
        &self,
        variant: Variant,
        operation: Option<&str>,
        standing: &Standing,
    ) -> VariantStatus {
        VariantStatus {
            variant: variant.to_string(),
            operation: operation.map(str::to_owned),
            rung: standing.rung().name().to_owned(),
            reason: standing.reason(&self.service.space),
        }
    }
}
