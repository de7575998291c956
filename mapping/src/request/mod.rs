//! Maps a request to its operation, region and variant, and writes the request for another region.

mod buckets;
mod generate;
mod model;
mod nearest;
mod query;
mod read;
mod region;
mod renew;
mod rewrite;
mod secrets;
mod statement;
mod template;
mod variant;
mod view;

use std::fmt;
use std::sync::Arc;

use cellway_space::{Grid, Region};
use cellway_xslt::Budget;
use http::header::{CONTENT_ENCODING, REFERER};
use http::{HeaderName, HeaderValue, Method};

pub(crate) use self::buckets::Buckets;
pub use self::nearest::NearMiss;
pub use self::query::{Page, Query};
pub(crate) use self::renew::new_uuid;
pub(crate) use self::template::Templates;
use self::view::{Body, View};
use crate::headers::is_request_id;
use crate::{Operation, Request, Service};

/// What a request is, as far as a definition tells.
#[derive(Debug)]
#[expect(
    clippy::large_enum_variant,
    reason = "most requests are reads, and a box would cost each an allocation"
)]
pub enum Mapped {
    Read(Query),
    /// It changes the data in `region`, or anywhere.
    Write {
        operation: Arc<Operation>,
        region: Option<Region>,
    },
    Forward(Forward),
}

/// How a request was mapped. The result is the same either way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MappedBy {
    /// It differs from an earlier request only in plain values, so only those were read.
    Template,
    Parsing,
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
    /// Its reply goes to another address, so sending it again would deliver one that nobody asked
    /// for.
    AnsweredElsewhere,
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
            Self::AnsweredElsewhere => "answered-elsewhere",
        }
    }

    fn because(self, explanation: impl fmt::Display) -> Forward {
        Forward { reason: self, operation: None, explanation: explanation.to_string() }
    }
}

impl Service {
    /// Finds out what `request` is: a read of some region, a write, or something to forward.
    pub fn map(&self, request: &Request) -> Mapped {
        let (mapped, _) = self.map_traced(request);
        mapped
    }

    /// Does what [`map`](Self::map) does, and also says how.
    pub fn map_traced(&self, request: &Request) -> (Mapped, MappedBy) {
        match self.map_by_template(request) {
            Some(query) => (Mapped::Read(query), MappedBy::Template),
            None => (self.map_by_parsing(request), MappedBy::Parsing),
        }
    }

    fn map_by_parsing(&self, request: &Request) -> Mapped {
        let mapped = Body::read(request, self).and_then(|body| {
            let document = body.parse()?;
            let view = View::new(request, &body, document.as_ref(), self);
            let mapped = self.map_view(&view)?;
            if let Mapped::Read(query) = &mapped {
                self.learn_template(&view, query);
            }
            Ok(mapped)
        });
        mapped.unwrap_or_else(Mapped::Forward)
    }

    /// The grid of `query`'s variant. Cells divide along the ranges; with none, along the points.
    pub fn grid(&self, query: &Query) -> Grid {
        let axes = if query.ranges.is_empty() { query.points } else { query.ranges };
        Grid::new(self.space.clone(), axes)
    }

    /// `request` with only the headers that a request made from it needs: fit to keep as a sample.
    pub fn sample(&self, request: &Request) -> Request {
        // Copies, so that the sample does not keep a connection's read buffer alive.
        let keep = |(name, value): (&HeaderName, &HeaderValue)| {
            let is_whole = self.separates(name) || name == CONTENT_ENCODING || is_request_id(name);
            let kept = match value.as_bytes() {
                whole if is_whole => whole,
                _ if !self.separates_in_part(name) => return None,
                // The query of the referring page may hold secrets.
                url if name == REFERER => url.split(|byte| b"?#".contains(byte)).next()?,
                whole => whole,
            };
            Some((name.clone(), HeaderValue::from_bytes(kept).ok()?))
        };
        Request {
            method: request.method.clone(),
            target: request.target.as_str().parse().unwrap_or_else(|_| request.target.clone()),
            headers: request.headers.iter().filter_map(keep).collect(),
            body: request.body.to_vec().into(),
        }
    }

    /// Whether a request whose body cannot be read might be one of the service's writes.
    pub fn may_be_write(&self, request: &Request) -> bool {
        let body = Body::unread();
        let view = View::new(request, &body, None, self);
        let may_hold = |condition| {
            View::needs_body(condition)
                || view.satisfies(condition, &mut Budget::default()).unwrap_or(true)
        };
        self.operations.iter().filter(|operation| operation.writes.is_some()).any(|write| {
            write.method.as_ref().is_none_or(|only| only == request.method)
                && write.when.iter().all(may_hold)
        })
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
            ref several => match several.iter().find(|operation| operation.writes.is_some()) {
                Some(&write) => {
                    return Ok(Mapped::Write { operation: write.clone(), region: None });
                }
                None => several[0].clone(),
            },
        };
        let found = region::find(&self.space, &operation, view, &mut budget);
        if operation.writes.is_some() {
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
                None => {
                    operation.writes.is_some() || method == Method::GET || method == Method::POST
                }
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
}
