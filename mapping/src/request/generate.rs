//! Writes a client's request again, for another region or page.
//!
//! Each result has ids and timestamps of its own. It is mapped afresh, so its query says what the
//! new request really asks for.

use std::sync::Arc;

use cellway_space::{Region, Value};
use cellway_xslt::Budget;

use super::query::Page;
use super::region::Imitation;
use super::view::{Body, Edits, View};
use super::{Forward, Mapped, Query, region, renew, rewrite};
use crate::service::Mapper;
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

    /// One request for one or two `parts` of the region of `query`, which [has
    /// buckets](Query::has_buckets). It cuts a bucket just as `sample` does.
    pub fn request_parts(
        &self,
        sample: &Request,
        query: &Query,
        parts: &[Region],
    ) -> Result<(Request, Query), String> {
        let unfit = || "these parts cannot be asked for in one statement".to_owned();
        let Mapper::Statement(statement) = &query.operation.mapper else { return Err(unfit()) };
        let (instants, skipped) =
            query.buckets.as_ref().and_then(|it| it.asked_in(parts)).ok_or_else(unfit)?;
        let times = (Value::Time(instants.start), Value::Time(instants.end));
        let mut ends = self.ends_of(query, &query.region);
        ends[statement.axis] = times.clone();
        let (request, mut query) = self.request_between(sample, ends)?;
        if skipped.is_none() {
            return Ok((request, query));
        }
        // No definition claims such a request, so its query is made from that for all between.
        let body = Body::read(&request, self).map_err(explanation)?;
        let document = body.parse().map_err(explanation)?;
        let view = View::new(&request, &body, document.as_ref(), self);
        let edits = statement.restate(&view, &times, skipped.as_ref()).map_err(explanation)?;
        let request = rewrite::apply(&view, &edits)?;
        Arc::make_mut(query.buckets.as_mut().ok_or_else(unfit)?).skipped = skipped;
        Ok((request, query))
    }

    /// `request`, which [floats](Query::is_floating), with just the times of its `query` in it.
    pub fn pinned(&self, request: &Request, query: &Query) -> Result<(Request, Query), String> {
        let mut ends = self.ends_of(query, &query.region);
        if let Some(buckets) = &query.buckets {
            let instants = &buckets.instants;
            ends[buckets.axis] = (Value::Time(instants.start), Value::Time(instants.end));
        }
        let body = Body::read(request, self).map_err(explanation)?;
        let document = body.parse().map_err(explanation)?;
        let view = View::new(request, &body, document.as_ref(), self);
        let edits =
            region::restate(&self.space, &query.operation, &view, &ends, Imitation::EachEnd);
        let pinned = rewrite::apply(&view, &edits.map_err(explanation)?)?;
        match self.map(&pinned) {
            Mapped::Read(query) if !query.is_floating => Ok((pinned, query)),
            _ => Err("the request does not map once its times are fixed".to_owned()),
        }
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
                (Some(step), &Value::Time(start), &Value::Time(end)) if query.has_buckets() => {
                    (Value::Time(step.at_or_after(start)), Value::Time(step.at_or_after(end)))
                }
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
        let body = Body::read(sample, self).map_err(explanation)?;
        let document = body.parse().map_err(explanation)?;
        let view = View::new(sample, &body, document.as_ref(), self);
        let Mapped::Read(original) = self.map_view(&view).map_err(explanation)? else {
            return Err("the sample request is a write".to_owned());
        };
        let operation = &original.operation;

        let Plan { ends, page } = plan(&original);
        let restated = ends.map(|(ends, imitation)| {
            region::restate(&self.space, operation, &view, &ends, imitation)
        });
        let mut edits: Edits<'_> = restated.transpose().map_err(explanation)?.unwrap_or_default();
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
        renew::values(operation, &view, &stated.map_err(explanation)?.blanks, &mut edits);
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

fn explanation(forward: Forward) -> String {
    forward.explanation
}
