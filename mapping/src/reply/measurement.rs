//! Reads the number that an operation's reply carries.

use std::time::Duration;

use http::HeaderName;

use super::memory::{Meter, Unlimited};
use super::part::{Part, Reader, mismatch};
use super::{Unkept, batches};
use crate::selector::{Selector, Source};
use crate::{Operation, Query, Reply, Request, Service, json};

/// The request header that says what error a client accepts.
pub const TOLERANCE: HeaderName = HeaderName::from_static("tolerance");

/// The `[operation.measurement]` table.
#[derive(Debug)]
pub(crate) struct Measurement {
    pub(crate) value: Selector,
    pub(crate) poll: Duration,
}

impl Operation {
    /// How often the origin is polled, if its reply carries a measurement.
    pub fn poll_period(&self) -> Option<Duration> {
        self.measurement.as_ref().map(|measurement| measurement.poll)
    }
}

impl Service {
    /// The value, and the reply in the form in which others may be given it.
    pub fn measurement(&self, query: &Query, reply: &Reply) -> Result<(f64, Reply), Unkept> {
        let undeclared = || Unkept::Mismatch("the operation has no `measurement`".to_owned());
        let selector = &query.operation.measurement.as_ref().ok_or_else(undeclared)?.value;
        let reply = self.divide(query, reply)?.whole();
        let text =
            str::from_utf8(&reply.body).map_err(|error| Unkept::Unreadable(error.to_string()))?;
        let meter = Meter::new(&Unlimited);
        let read = |root: &Part<'_>| {
            let found = Reader::new(text, &meter).one(selector, root)?;
            Ok(found.trim().parse().ok().filter(|value: &f64| value.abs() <= 1e300))
        };
        let value = if let Source::XPath(_) = selector.source {
            read(&Part::root_of(&batches::parse(text, &meter.empty_claim())?))?
        } else {
            read(&Part::Json(json::parse(text).map_err(Unkept::Unreadable)?))?
        };
        Ok((value.ok_or_else(|| mismatch(selector, "what it finds is not a number"))?, reply))
    }
}

impl Request {
    /// An origin may answer a WS-Addressing id that it has seen before with its earlier reply.
    pub fn with_new_message_id(&self) -> Self {
        let renewed = || {
            let text = str::from_utf8(&self.body).ok()?;
            let document = cellway_xslt::parse(text).ok()?;
            let id = crate::soap::Soap::of(&document)?
                .header?
                .children()
                .find(|it| it.tag_name().name() == "MessageID")?;
            let span = crate::xml::content_span(id)?;
            let uuid = format!("urn:uuid:{}", crate::request::new_uuid());
            Some([&text[..span.start], &uuid, &text[span.end..]].concat().into())
        };
        Self { body: renewed().unwrap_or_else(|| self.body.clone()), ..self.clone() }
    }
}
