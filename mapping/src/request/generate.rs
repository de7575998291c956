//! Writes a client's request again, for another region or page.
//!
//! Each result has ids and timestamps of its own. It is mapped afresh, so its query says what the
//! new request really asks for.

use cellway_space::{Region, Value};
use cellway_xslt::Budget;

use super::query::Page;
use super::region::Imitation;
use super::view::{Body, Edits, View};
use super::{Forward, Mapped, Query, region, renew, rewrite};
use crate::{Request, Service};

/// A low and a high value for each dimension.
type Ends = Vec<(Value, Value)>;

/// What a generated request asks for.
struct Plan {
    /// `None` leaves the region as it is written.
    ends: Option<(Ends, Imitation)>,
    page: Page,
}

impl Service {
    /// Rewrites `sample` to ask for all of `cell`, or slightly more, from record `offset` on.
    pub fn request_for(
        &self,
        sample: &Request,
        cell: &Region,
        offset: usize,
    ) -> Result<(Request, Query), String> {
        self.generate(sample, |original| {
            // A first page without a limit shows how long the origin lets such pages be.
            let paging = original
                .operation
                .paging
                .as_ref()
                .filter(|_| offset > 0 || original.page.limit.is_some());
            Plan {
                ends: Some((self.ends_around(original, cell), Imitation::Shared)),
                page: Page { offset, limit: paging.map(|paging| paging.fill_size) },
            }
        })
    }

    /// Rewrites `sample` to state exactly these low and high values, for its own page.
    pub fn request_between(
        &self,
        sample: &Request,
        ends: Ends,
    ) -> Result<(Request, Query), String> {
        self.generate(sample, |original| Plan {
            ends: Some((ends, Imitation::EachEnd)),
            page: original.page,
        })
    }

    /// Like [`Self::request_between`], for another page. A page with no limit is as long as a
    /// fill's, if the sample has a limit that cannot be left out.
    pub fn request_page(
        &self,
        sample: &Request,
        ends: Ends,
        page: Page,
    ) -> Result<(Request, Query), String> {
        self.generate(sample, |original| {
            let paging = original.operation.paging.as_ref();
            let longest = original.page.limit.and(paging).map(|paging| paging.fill_size);
            Plan {
                ends: Some((ends, Imitation::EachEnd)),
                page: Page { limit: page.limit.or(longest), ..page },
            }
        })
    }

    /// The same read as `sample`, with new ids and timestamps.
    pub fn request_again(&self, sample: &Request) -> Result<(Request, Query), String> {
        self.generate(sample, |original| Plan { ends: None, page: original.page })
    }

    /// The low and high values that a request like `query` states to ask for just `region`.
    pub fn ends_of(&self, query: &Query, region: &Region) -> Ends {
        self.ends_by(query, region, |axis| {
            self.space.dimensions()[axis].stated(&region.intervals()[axis], query.ends(axis))
        })
    }

    /// Round values with which a request like `query` proves all of `region`, whatever its margin.
    pub fn ends_around(&self, query: &Query, region: &Region) -> Ends {
        let padded = query.grown(region, 3.0);
        self.ends_by(query, &padded, |axis| {
            self.space.dimensions()[axis].enclose(&padded.intervals()[axis])
        })
    }

    /// `of_range` gives the ends of each range that has no step. Points stay as they are.
    fn ends_by(
        &self,
        query: &Query,
        region: &Region,
        of_range: impl Fn(usize) -> (Value, Value),
    ) -> Ends {
        let of_axis = |axis: usize| {
            let own = &query.region.intervals()[axis];
            let wanted = &region.intervals()[axis];
            match (query.step.filter(|step| step.axis == axis), &wanted.start, &wanted.end) {
                (Some(step), &Value::Time(start), &Value::Time(end)) => (
                    Value::Time(step.at_or_after(start)),
                    Value::Time(step.at_or_after(end).saturating_sub(step.size)),
                ),
                _ if query.points.has(axis) => (own.start.clone(), own.start.clone()),
                _ if query.ranges.has(axis) => of_range(axis),
                _ => self.space.dimensions()[axis].enclose(own),
            }
        };
        (0..self.space.dimensions().len()).map(of_axis).collect()
    }

    fn generate(
        &self,
        sample: &Request,
        plan: impl FnOnce(&Query) -> Plan,
    ) -> Result<(Request, Query), String> {
        let unmapped = |forward: Forward| forward.explanation;
        let body = Body::read(sample, self).map_err(unmapped)?;
        let document = body.parse().map_err(unmapped)?;
        let view = View::new(sample, &body, document.as_ref(), self);
        let Mapped::Read(original) = self.map_view(&view).map_err(unmapped)? else {
            return Err("the sample request is a write".to_owned());
        };
        let operation = &original.operation;

        let Plan { ends, page } = plan(&original);
        let restated = ends.map(|(ends, imitation)| {
            region::restate(&self.space, operation, &view, &ends, imitation)
        });
        let mut edits: Edits<'_> = restated.transpose().map_err(unmapped)?.unwrap_or_default();
        if let Some(paging) = &operation.paging {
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
        let stated = region::find(&self.space, operation, &view, &mut Budget::default());
        renew::values(operation, &view, &stated.map_err(unmapped)?.blanks, &mut edits);
        let mut request = rewrite::apply(&view, &edits)?;
        renew::headers(self, &mut request.headers);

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
