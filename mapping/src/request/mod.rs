//! Maps a request to its operation, region and variant, and writes the request for another region.

mod region;
mod rewrite;
mod variant;
mod view;

use std::fmt;
use std::sync::Arc;

use cellway_space::{Axes, Grid, Region, Value, Variant};
use cellway_xslt::Budget;
use http::Method;

use self::region::Found;
use self::view::{Body, View};
use crate::headers::is_credential;
use crate::reply::Limit;
use crate::{Operation, Request, Service};

/// What a request is, as far as a definition tells.
#[derive(Debug)]
pub enum Mapped {
    Read(Query),
    /// It changes the data in `region`, or anywhere.
    Write {
        operation: Arc<Operation>,
        region: Option<Region>,
    },
    Forward(Forward),
}

/// A declared read, which held data may answer.
#[derive(Clone, Debug)]
pub struct Query {
    pub operation: Arc<Operation>,
    pub region: Region,
    pub variant: Variant,
    /// The dimensions of which it asks for a range.
    pub ranges: Axes,
    /// The dimensions of which it asks for one value.
    pub points: Axes,
    /// It carries credentials, so it must not be repeated on the router's own account.
    pub private: bool,
    /// A reply with this many records may have been cut short.
    pub(crate) limit: Option<usize>,
    pub(crate) soap: bool,
}

/// Why held data may not answer a request.
#[derive(Debug)]
pub struct Forward {
    pub reason: Reason,
    pub operation: Option<Arc<Operation>>,
    pub explanation: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// It cannot be parsed, so it might be any operation, even a write.
    Unreadable,
    NoOperation,
    /// Several calls in one SOAP body.
    Batch,
    Secured,
    /// It asks for a page other than the first, which says nothing about any region.
    LaterPage,
    /// A value that states the region is missing, repeated or malformed.
    NoRegion,
    EmptyRange,
    OutsideSpace,
    StylesheetFailed,
}

impl Reason {
    /// Its name in `Cache-Status`, logs and `cellway explain`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unreadable => "unreadable",
            Self::NoOperation => "no-operation",
            Self::Batch => "batch",
            Self::Secured => "ws-security",
            Self::LaterPage => "later-page",
            Self::NoRegion => "no-region",
            Self::EmptyRange => "empty-range",
            Self::OutsideSpace => "outside-space",
            Self::StylesheetFailed => "stylesheet-failed",
        }
    }

    fn because(self, explanation: impl fmt::Display) -> Forward {
        Forward { reason: self, operation: None, explanation: explanation.to_string() }
    }
}

impl Query {
    /// Whether one request can fetch all of a cell for this variant.
    pub fn can_fill(&self) -> bool {
        self.operation.has_records() && !self.ranges.is_empty() && !self.private
    }
}

impl Service {
    pub fn map(&self, request: &Request) -> Mapped {
        let mapped = Body::read(request, self).and_then(|body| {
            let document = body.parse()?;
            self.map_view(&View::new(request, &body, document.as_ref()))
        });
        mapped.unwrap_or_else(Mapped::Forward)
    }

    /// The grid of `query`'s variant. Cells divide along the ranges; with none, along the points.
    pub fn grid(&self, query: &Query) -> Grid {
        let axes = if query.ranges.is_empty() { query.points } else { query.ranges };
        Grid::new(self.space.clone(), axes)
    }

    /// `request` without the headers that are no part of its variant: fit to keep as a sample.
    pub fn sample(&self, request: &Request) -> Request {
        let kept = request
            .headers
            .iter()
            .filter(|(name, _)| self.separates(name) || *name == http::header::CONTENT_ENCODING);
        // Copies, so that the sample does not keep a connection's read buffer alive.
        let copy = |value: &http::HeaderValue| http::HeaderValue::from_bytes(value.as_bytes()).ok();
        Request {
            method: request.method.clone(),
            target: request.target.as_str().parse().unwrap_or_else(|_| request.target.clone()),
            headers: kept.filter_map(|(name, value)| Some((name.clone(), copy(value)?))).collect(),
            body: request.body.to_vec().into(),
        }
    }

    /// Rewrites `sample` to ask for `cell`, or slightly more.
    ///
    /// The result is mapped afresh, so the query says what the new request really asks for.
    pub fn request_for(&self, sample: &Request, cell: &Region) -> Result<(Request, Query), String> {
        let unmapped = |forward: Forward| forward.explanation;
        let body = Body::read(sample, self).map_err(unmapped)?;
        let document = body.parse().map_err(unmapped)?;
        let view = View::new(sample, &body, document.as_ref());
        let Mapped::Read(original) = self.map_view(&view).map_err(unmapped)? else {
            return Err("the sample request is a write".to_owned());
        };

        let mut wanted = original.region.clone();
        let mut ends: Vec<(Value, Value)> = Vec::new();
        for (index, dimension) in self.space.dimensions().iter().enumerate() {
            if original.ranges.has(index) {
                wanted.set(index, cell.intervals()[index].clone());
            }
            let interval = &wanted.intervals()[index];
            ends.push(if original.points.has(index) {
                (interval.start.clone(), interval.start.clone())
            } else {
                dimension.enclose(interval)
            });
        }
        let edits = region::restate(&self.space, &original.operation.mapper, &view, &ends)
            .map_err(unmapped)?;
        let request = rewrite::apply(&view, &edits)?;
        match self.map(&request) {
            Mapped::Read(query)
                if query.variant == original.variant && query.region.overlaps(&wanted) =>
            {
                Ok((request, query))
            }
            Mapped::Forward(forward) => {
                Err(format!("the request for the cell does not map: {}", forward.explanation))
            }
            _ => Err(
                "the request for the cell maps to another variant or region; check the template"
                    .to_owned(),
            ),
        }
    }

    fn map_view(&self, view: &View<'_>) -> Result<Mapped, Forward> {
        let mut budget = Budget::default();
        let operation = match self.operations_of(view, &mut budget)?[..] {
            [] => {
                let about = view
                    .subject()
                    .map_or(String::new(), |name| format!(", whose element is {name}"));
                return Err(Reason::NoOperation
                    .because(format!("no operation's `when` matches the request{about}")));
            }
            [only] => only.clone(),
            // Whichever the origin takes it for, a write must not be missed.
            ref several => match several.iter().find(|operation| operation.writes) {
                Some(&write) => {
                    return Ok(Mapped::Write { operation: write.clone(), region: None });
                }
                None => several[0].clone(),
            },
        };
        let found = region::find(&self.space, &operation.mapper, view, &mut budget);
        if operation.writes {
            let stated = found.ok().filter(|found| found.region != *self.space.whole());
            return Ok(Mapped::Write {
                operation: operation.clone(),
                region: stated.map(|found| found.region),
            });
        }
        self.query(&operation, view, found, &mut budget)
            .map(Mapped::Read)
            .map_err(|forward| Forward { operation: Some(operation), ..forward })
    }

    fn operations_of(
        &self,
        view: &View<'_>,
        budget: &mut Budget,
    ) -> Result<Vec<&Arc<Operation>>, Forward> {
        let method = &view.request.method;
        let mut matching = Vec::new();
        for operation in &self.operations {
            let mut matches = match &operation.method {
                Some(only) => only == method,
                None => operation.writes || method == Method::GET || method == Method::POST,
            };
            for condition in &operation.when {
                matches = matches
                    && view
                        .satisfies(condition, budget)
                        .map_err(|why| Reason::Unreadable.because(why))?;
            }
            matching.extend(matches.then_some(operation));
        }
        Ok(matching)
    }

    fn query(
        &self,
        operation: &Arc<Operation>,
        view: &View<'_>,
        found: Result<Found<'_>, Forward>,
        budget: &mut Budget,
    ) -> Result<Query, Forward> {
        match view.soap {
            Some(soap) if soap.is_secured() => {
                return Err(
                    Reason::Secured.because("only the origin can check a WS-Security header")
                );
            }
            Some(soap) if soap.is_batch() => {
                return Err(Reason::Batch.because("the SOAP body holds several calls"));
            }
            _ => {}
        }
        let found = found?;
        let mut limits = Vec::new();
        if let Some(layout) = &operation.records {
            if let Some(unplaced) = found.ranges.iter().find(|&index| layout.at[index].is_none()) {
                let name = self.space.dimensions()[unplaced].name();
                return Err(Reason::NoRegion
                    .because(format!("records have no position on `{name}`; add it to `at`")));
            }
            let offset =
                layout.offset.as_ref().map(|offset| view.select(offset, budget)).transpose();
            let offset = offset.map_err(|why| Reason::LaterPage.because(why))?.flatten();
            if offset.is_some_and(|offset| !matches!(offset.value.trim(), "" | "0")) {
                return Err(Reason::LaterPage.because("only a first page can show a region whole"));
            }
            for limit in &layout.limits {
                limits.extend(match limit {
                    Limit::Fixed(count) => Some(*count),
                    Limit::Requested(selector) => {
                        view.count(selector, budget).map_err(|why| Reason::NoRegion.because(why))?
                    }
                });
            }
        }
        Ok(Query {
            operation: operation.clone(),
            variant: variant::digest(self, operation, view, &found),
            region: found.region,
            ranges: found.ranges,
            points: found.points,
            private: view
                .request
                .headers
                .keys()
                .any(|name| is_credential(name) && self.separates(name)),
            limit: limits.into_iter().min(),
            soap: view.soap.is_some(),
        })
    }
}
