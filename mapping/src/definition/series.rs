//! Checks and compiles the keys that only a range of times may have: `step`, `round` and `statement`.

use std::time::Duration;

use cellway_space::Kind;

use super::Mistake;
use super::compile::duration;
use super::operation::{Scope, one};
use super::schema;
use crate::languages::Language;
use crate::service::{Statement, Stepping};

impl Scope<'_> {
    pub(super) fn stepping(&self, table: &schema::Operation) -> Result<Option<Stepping>, Mistake> {
        let mut stepping = None;
        for (name, range) in &table.region {
            let Some(step) = &range.step else { continue };
            let axis = self.dimension(name)?;
            if stepping.is_some()
                || !self.is_time(axis)
                || range.point.is_some()
                || range.low_exclusive
                || range.high_exclusive
            {
                return Err(Mistake::at(
                    step,
                    "only one range, of times and with inclusive ends, can have a `step`; \
                     remove it",
                ));
            }
            stepping = Some(Stepping {
                axis,
                selector: one(step, |value| self.place(value))?,
                max_points: range.max_points,
            });
        }
        Ok(stepping)
    }

    pub(super) fn rounding(&self, table: &schema::Operation) -> Result<Vec<(usize, i64)>, Mistake> {
        let mut rounding = Vec::new();
        for (name, range) in &table.region {
            let Some(grain) = duration(&range.round, Duration::from_millis(1))? else { continue };
            let axis = self.dimension(name)?;
            if !self.is_time(axis) || range.step.is_some() || range.statement.is_some() {
                let why = "only times with no `step` or `statement` can be rounded; remove `round`";
                return Err(Mistake::at(name, why));
            }
            rounding.push((axis, grain.as_nanos() as i64));
        }
        Ok(rounding)
    }

    pub(super) fn statement(
        &self,
        table: &schema::Operation,
    ) -> Result<Option<Statement>, Mistake> {
        let mut ranges = table.region.iter();
        let stated =
            ranges.find_map(|(name, range)| Some((name, range, range.statement.as_ref()?)));
        let Some((name, range, place)) = stated else { return Ok(None) };
        let axis = self.dimension(name)?;
        let selector = one(place, |value| self.place(value))?;
        let is_alone = table.region.len() == 1
            && [&range.low, &range.high, &range.point, &range.step].iter().all(|it| it.is_none());
        let why = match range.language {
            None | Some(Language::PromQl) => {
                "a `statement` needs a `language`; add \"influxql\" or \"clickhouse\""
            }
            _ if !self.is_time(axis) => "a statement's range is of times; name such a dimension",
            _ if !is_alone => "a `statement` states all of the region; remove the rest",
            _ if selector.item.is_some() => {
                "a statement is read whole; remove `item` and `pattern`"
            }
            Some(language) => return Ok(Some(Statement { axis, selector, language })),
        };
        Err(Mistake::at(place, why))
    }

    fn is_time(&self, axis: usize) -> bool {
        matches!(self.space.dimensions()[axis].kind(), Kind::Time(_))
    }
}
