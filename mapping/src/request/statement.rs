//! Reads and rewrites a range that stands inside a statement.

use std::ops::Range;

use cellway_space::{Region, Space, Value};
use cellway_xslt::Budget;

use super::buckets::Buckets;
use super::region::{Found, assemble};
use super::view::{Edits, Slot, View};
use super::{Forward, Reason};
use crate::languages::TimeRange;
use crate::service::Statement;

impl Statement {
    pub(super) fn find<'a>(&'a self, space: &Space, view: &View<'a>) -> Result<Found<'a>, Forward> {
        let (slot, range) = self.read(view)?;
        let mut found = assemble(space, &[])?;
        found.ranges = [self.axis].into_iter().collect();
        found.is_floating = range.is_relative();
        for (span, blank) in range.blanks() {
            found.blanks.set_part(&slot, span, &blank);
        }
        let buckets = Buckets::new(self.language, self.axis, range);
        found.region = buckets.during(&found.region, &buckets.hull());
        found.buckets = Some(buckets);
        Ok(found)
    }

    /// The edits that make it ask for the instants from `low` up to `high`, without `skipped`.
    pub(super) fn restate<'a>(
        &'a self,
        view: &View<'a>,
        (low, high): &(Value, Value),
        skipped: Option<&Range<i64>>,
    ) -> Result<Edits<'a>, Forward> {
        let (slot, range) = self.read(view)?;
        let (&Value::Time(start), &Value::Time(end)) = (low, high) else {
            return Err(Reason::NoRegion.because("a statement's range is of times"));
        };
        let mut edits = Edits::default();
        match skipped {
            Some(skipped) => {
                edits.set(
                    &self.selector,
                    &slot,
                    &range.skipping(&slot.value, &(start..end), skipped),
                );
            }
            None => {
                for (span, text) in range.restated(&(start..end)) {
                    edits.set_part(&slot, span, &text);
                }
            }
        }
        Ok(edits)
    }

    fn read<'a>(&'a self, view: &View<'a>) -> Result<(Slot<'a>, TimeRange), Forward> {
        let slot = view.select(&self.selector, &mut Budget::default());
        let slot = slot.map_err(|why| Reason::NoRegion.because(why))?;
        let range = slot.as_ref().and_then(|slot| self.language.time_range(&slot.value));
        slot.zip(range).ok_or_else(|| {
            let name = &self.selector.text;
            Reason::NoRegion
                .because(format!("{name} finds no statement that can be sliced by time"))
        })
    }
}

impl Buckets {
    /// Just the instants that it asks for in `parts`, which are in order, and those between them.
    pub(super) fn asked_in(&self, parts: &[Region]) -> Option<(Range<i64>, Option<Range<i64>>)> {
        let times = |part: &Region| match &part.intervals()[self.axis] {
            cellway_space::Interval { start: Value::Time(start), end: Value::Time(end) } => {
                Some(self.instants.start.max(*start)..self.instants.end.min(*end))
            }
            _ => None,
        };
        match &parts.iter().map(times).collect::<Option<Vec<_>>>()?[..] {
            [only] => Some((only.clone(), None)),
            [first, last] => Some((first.start..last.end, Some(first.end..last.start))),
            _ => None,
        }
    }
}
