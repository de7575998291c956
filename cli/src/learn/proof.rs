//! Proves what was found about an operation as `cellway verify` would, and mends what that finds.

use std::cell::RefCell;

use anyhow::{Context, bail};
use cellway_mapping::{Definition, Mapped, Request};
use cellway_protocol::evidence::Cause;

use super::draft::Draft;
use super::operations::Operation;
use super::scale::Scale;
use super::slicing::Slicing;
use crate::drafting::Namespaces;
use crate::origin::Origin;
use crate::verify::{Effort, Outcome, Report, try_variant};

const MOST_TRIALS: u64 = 4;
const RANGES: u32 = 60;

pub(super) struct Proof<'p> {
    pub(super) origin: &'p Origin,
    pub(super) operation: &'p Operation,
    /// The definition that the operation is to join.
    pub(super) draft: &'p Draft,
    pub(super) namespaces: &'p RefCell<Namespaces>,
}

impl Proof<'_> {
    /// Gives a sentence on what was proved, or an error that says what was false.
    pub(super) async fn run(
        &self,
        slicing: &mut Slicing,
        sample: &Request,
    ) -> anyhow::Result<String> {
        for seed in 1..=MOST_TRIALS {
            let mut draft = self.draft.clone();
            draft.add_sliced(self.operation, slicing, "");
            let text = draft.storing().text(&self.namespaces.borrow());
            let service = Definition::new("the learnt definition", &text).compile()?;
            let query = match service.map(sample) {
                Mapped::Read(query) if query.is_divisible() => query,
                Mapped::Forward(forward) => {
                    bail!("a router would only relay it: {}", forward.explanation)
                }
                _ => bail!("its calls cannot be told from those of another operation"),
            };
            let effort = Effort { ranges: RANGES, seed, widenings: 6, enough_records: 10_000 };
            let report = match try_variant(&service, self.origin, (sample, &query), effort).await {
                Err(_) if std::mem::take(&mut slicing.has_pages) => continue,
                report => report.map_err(|why| self.explain(slicing, &why.to_string()))?,
            };
            let Some(failure) = report.failure(&service, RANGES) else {
                return Ok(summary(&report, slicing, query.private));
            };
            if !mend(slicing, &report) {
                // A router keeps to the sizes that it has proved, so such a definition is still right.
                let is_only_size = report.standing.evidence().departures(&service.space).len() == 1
                    && report.standing.evidence().size_limit().is_some()
                    && !report.outcomes.contains_key(&Outcome::Differed);
                let caveat = " Very wide replies are cut or thinned, so a router reuses only narrower ones. That rests on its evidence, so do not set `prove = false`.";
                return is_only_size
                    .then(|| summary(&report, slicing, query.private) + caveat)
                    .ok_or_else(|| self.explain(slicing, &failure));
            }
        }
        None.context("the origin's replies did not bear out any definition that was tried")
    }

    fn explain(&self, slicing: &Slicing, failure: &str) -> anyhow::Error {
        let (cause, _) = failure.split_once("; ").unwrap_or((failure, ""));
        let cause = cause.trim_start_matches("the definition is false: ");
        let cause = match cause {
            "nothing was proved" => {
                "held data could answer no range of the trial, as when positions are coarsely rounded"
            }
            cause => cause,
        };
        match &slicing.unexplained()[..] {
            [] => anyhow::anyhow!("it has ranges, but {cause}"),
            values => anyhow::anyhow!(
                "it has ranges, but {cause}. What decides {} was not found",
                values.join(" and ")
            ),
        }
    }
}

/// Says whether there was anything to change.
fn mend(slicing: &mut Slicing, report: &Report) -> bool {
    let evidence = report.standing.evidence();
    let has_numbers = slicing.ranges.iter().any(|it| matches!(it.guess.scale, Scale::Number));
    let margin = evidence.margin().and_then(|widths| widths.iter().copied().reduce(f64::max));
    if let Some(margin) = margin.filter(|it| has_numbers && *it < 1.0 && Some(*it) > slicing.margin)
    {
        // Evidence allows for rounding to the last printed digit, but single precision needs less.
        let single = single_precision_margin(slicing).min(margin);
        slicing.margin = Some(if slicing.margin.is_none() { single } else { margin });
        return true;
    }
    let cap = match evidence.size_limit() {
        Some(Cause::Cap { records }) => Some(records),
        Some(Cause::Width { records, .. }) => slicing.suspected_cap.filter(|it| *it == records),
        _ => None,
    };
    if cap.is_some() && cap != slicing.cap {
        slicing.cap = cap;
        return true;
    }
    std::mem::take(&mut slicing.has_pages)
}

/// How far off a position may be, if it and a range's ends are 32-bit floats. It holds for any
/// longitude, and for numbers up to twice those that were seen.
fn single_precision_margin(slicing: &Slicing) -> f64 {
    let numeric = slicing.ranges.iter().filter(|it| matches!(it.guess.scale, Scale::Number));
    let magnitude = numeric
        .map(|it| if it.magnitude <= 180.0 { 180.0 } else { 2.0 * it.magnitude })
        .fold(0.0, f64::max);
    1.3 * magnitude.log2().floor().exp2() * f64::from(f32::EPSILON)
}

fn summary(report: &Report, slicing: &Slicing, is_private: bool) -> String {
    let agreed = report.outcomes.get(&Outcome::Agreed).unwrap_or(&0);
    let mut text = format!(
        "Any range inside held data is answered. In a trial, {agreed} new ranges were answered as the origin does, and none differently."
    );
    if slicing.id.is_none() {
        text += " Its records show no id, so each answer comes from a single reply.";
    } else if slicing.order.is_empty() && !slicing.changes.is_shuffled {
        text += " Its records are in no order that they show, so each answer comes from a single reply.";
    }
    if is_private {
        text += " Its calls have credentials, so callers share nothing.";
    }
    text
}
