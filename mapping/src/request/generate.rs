//! Writes a client's request again, for another region or page.
//!
//! Each result is mapped afresh, so its query says what the new request really asks for.

use cellway_space::{Region, Value};
use cellway_xslt::Budget;

use super::query::{Page, grown};
use super::view::{Body, View};
use super::{Forward, Mapped, Query, region, rewrite};
use crate::{Request, Service};

/// A low and a high value for each dimension.
type Ends = Vec<(Value, Value)>;

impl Service {
    /// Rewrites `sample` to ask for all of `cell`, or slightly more, from record `offset` on.
    pub fn request_for(
        &self,
        sample: &Request,
        cell: &Region,
        offset: usize,
    ) -> Result<(Request, Query), String> {
        self.generate(sample, |original| {
            let margin = original.operation.records.as_ref().map_or(0.0, |layout| layout.margin);
            let cell = grown(cell, original.ranges, 3.0 * margin);
            let mut ends = Ends::new();
            for (axis, dimension) in self.space.dimensions().iter().enumerate() {
                let wanted = if original.ranges.has(axis) { &cell } else { &original.region }
                    .intervals()[axis]
                    .clone();
                ends.push(
                    match (
                        original.step.filter(|step| step.axis == axis),
                        &wanted.start,
                        &wanted.end,
                    ) {
                        (Some(step), &Value::Time(start), &Value::Time(end)) => (
                            Value::Time(step.at_or_after(start)),
                            Value::Time(step.at_or_after(end).saturating_sub(step.size)),
                        ),
                        _ if original.points.has(axis) => (wanted.start.clone(), wanted.start),
                        _ => dimension.enclose(&wanted),
                    },
                );
            }
            // A first page without a limit shows how long the origin lets such pages be.
            let paging = original
                .operation
                .paging
                .as_ref()
                .filter(|_| offset > 0 || original.page.limit.is_some());
            (ends, Page { offset, limit: paging.map(|paging| paging.fill_size) })
        })
    }

    /// Rewrites `sample` to state exactly these low and high values, for its own page.
    pub fn request_between(
        &self,
        sample: &Request,
        ends: Ends,
    ) -> Result<(Request, Query), String> {
        self.generate(sample, |original| (ends, original.page))
    }

    fn generate(
        &self,
        sample: &Request,
        plan: impl FnOnce(&Query) -> (Ends, Page),
    ) -> Result<(Request, Query), String> {
        let unmapped = |forward: Forward| forward.explanation;
        let body = Body::read(sample, self).map_err(unmapped)?;
        let document = body.parse().map_err(unmapped)?;
        let view = View::new(sample, &body, document.as_ref(), self);
        let Mapped::Read(original) = self.map_view(&view).map_err(unmapped)? else {
            return Err("the sample request is a write".to_owned());
        };

        let (ends, page) = plan(&original);
        let mut edits = region::restate(&self.space, &original.operation.mapper, &view, &ends)
            .map_err(unmapped)?;
        if let Some(paging) = &original.operation.paging {
            let offset = (page.offset != original.page.offset).then_some(page.offset);
            for (selector, count) in
                [(Some(&paging.limit), page.limit), (paging.offset.as_ref(), offset)]
            {
                let Some((selector, count)) = selector.zip(count) else { continue };
                match (view.select(selector, &mut Budget::default())?, selector.param()) {
                    (Some(slot), _) => edits.set(selector, &slot, &count.to_string()),
                    (None, Some(name)) => edits.added.push((name, count)),
                    (None, None) => {}
                }
            }
        }
        let request = rewrite::apply(&view, &edits)?;
        match self.map(&request) {
            Mapped::Read(query) if query.page.offset != page.offset => {
                Err("the request has no place for an offset".to_owned())
            }
            Mapped::Read(query) if query.variant == original.variant => Ok((request, query)),
            Mapped::Forward(forward) => {
                Err(format!("the new request does not map: {}", forward.explanation))
            }
            _ => Err("the new request maps to another variant; check the template".to_owned()),
        }
    }
}
