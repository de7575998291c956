//! Divides a reply into records, if it can be shown to be a whole and shareable answer.

mod columns;
mod divide;
mod envelope;
mod forms;
mod frame;
mod layout;
mod likeness;
mod measurement;
mod part;
mod records;

use std::sync::Arc;

use bytes::Bytes;
use cellway_xslt::roxmltree::Document;
use http::header::{CACHE_CONTROL, SET_COOKIE, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use self::divide::Strays;
use self::envelope::Envelope;
pub(crate) use self::envelope::digest;
pub use self::forms::{Forms, Unanswerable};
pub(crate) use self::layout::{
    EnvelopeRules, Extent, Layout, Limit, Meaning, Order, Paging, SortBy, SortKey,
};
pub use self::likeness::Likeness;
pub(crate) use self::measurement::Measurement;
pub use self::measurement::TOLERANCE;
use self::part::Part;
pub use self::records::Records;
use crate::headers::{self, MediaType};
use crate::message::{CodingError, decompress};
use crate::selector::Source;
use crate::soap::Soap;
use crate::{MAX_REPLY_BYTES, Query, Reply, Service, charset, json};

/// Why a reply proves nothing about its region.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unkept {
    #[error("its status is {0}")]
    Status(StatusCode),
    #[error("it is a fault or an error page, or lacks what `each` or `expect` names")]
    Fault,
    #[error("{0}")]
    Unshareable(String),
    #[error("it is larger than {MAX_REPLY_BYTES} bytes")]
    TooLarge,
    #[error("it may have been cut short")]
    Incomplete,
    #[error("it cannot be read: {0}")]
    Unreadable(String),
    #[error("it does not fit the definition: {0}")]
    Mismatch(String),
    #[error(
        "it has no records but does not look like an empty reply; check `each` in the definition"
    )]
    NotPlainlyEmpty,
}

impl Unkept {
    /// Its name in `Cache-Status` and logs.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Status(_) | Self::Fault => "error-reply",
            Self::Unshareable(_) => "unshareable",
            Self::TooLarge => "reply-too-large",
            Self::Incomplete => "incomplete",
            Self::Unreadable(_) => "unreadable-reply",
            Self::Mismatch(_) => "records-mismatch",
            Self::NotPlainlyEmpty => "not-plainly-empty",
        }
    }
}

impl Service {
    /// Divides the reply to `query`. An operation without `records` has its reply kept in one piece.
    pub fn divide(&self, query: &Query, reply: &Reply) -> Result<Records, Unkept> {
        self.divide_with(query, reply, Strays::Refuse)
    }

    /// Like [`Self::divide`], but takes records outside the region too. The result is for finding
    /// out how an origin departs from its definition, and must not be held.
    pub fn divide_leniently(&self, query: &Query, reply: &Reply) -> Result<Records, Unkept> {
        self.divide_with(query, reply, Strays::Accept)
    }

    fn divide_with(&self, query: &Query, reply: &Reply, strays: Strays) -> Result<Records, Unkept> {
        if reply.status != StatusCode::OK {
            return Err(Unkept::Status(reply.status));
        }
        self.check_shareable(&reply.headers)?;
        let body =
            decompress(&reply.headers, &reply.body, MAX_REPLY_BYTES).map_err(
                |error| match error {
                    CodingError::TooLarge(_) => Unkept::TooLarge,
                    error => Unkept::Unreadable(error.to_string()),
                },
            )?;
        let mut headers = self.lasting_headers(&reply.headers);
        let media = MediaType::of(&headers);
        if media.essence == "text/html" {
            return Err(Unkept::Fault);
        }
        let source = query.operation.records.as_ref().map(|layout| &layout.each.source);
        let is_xml = query.soap
            || source.map_or(charset::looks_like_xml(&body), |source| {
                matches!(source, Source::XPath(_))
            });
        if source.is_none() && !is_xml && !json::looks_like_json(&body) {
            let frame = Arc::new(frame::Frame::new(
                query,
                headers,
                "",
                0..0,
                Vec::new(),
                Envelope::default(),
            ));
            let facts = records::Facts { last: true, ..Default::default() };
            return Ok(Records {
                query: query.clone(),
                frame,
                body: Bytes::copy_from_slice(&body),
                table: Default::default(),
                facts,
            });
        }

        let text =
            charset::decode_xml(&body, media.charset.as_deref()).map_err(Unkept::Unreadable)?;
        charset::declare_utf8(&mut headers);
        if is_xml {
            let document =
                cellway_xslt::parse(&text).map_err(|error| Unkept::Unreadable(error.message))?;
            if is_error(&document, query.soap) {
                return Err(Unkept::Fault);
            }
            if Soap::of(&document).is_some_and(Soap::has_sealed_timestamp) {
                return Err(Unkept::Unshareable("its signed timestamp would expire".to_owned()));
            }
            divide::divide(
                &self.space,
                query,
                strays,
                headers,
                &text,
                &Part::Xml(cellway_xslt::Node::Tree(document.root())),
            )
        } else if let Some(Source::Column(_)) = source {
            // Spreadsheets need the byte-order mark to read UTF-8.
            let is_marked = encoding_rs::Encoding::for_bom(&body).is_some();
            let text = if is_marked { format!("\u{FEFF}{text}").into() } else { text };
            divide::divide(
                &self.space,
                query,
                strays,
                headers,
                &text,
                &Part::Table(&part::Table::parse(&text)?),
            )
        } else {
            let value = json::parse(&text).map_err(Unkept::Unreadable)?;
            let is_error = |(name, value): &(_, &str)| {
                (name == "error" || name == "errors") && !matches!(*value, "null" | "false" | "[]")
            };
            if json::members(value).iter().any(is_error) {
                return Err(Unkept::Fault);
            }
            divide::divide(&self.space, query, strays, headers, &text, &Part::Json(value))
        }
    }

    fn check_shareable(&self, headers: &HeaderMap) -> Result<(), Unkept> {
        if headers.contains_key(SET_COOKIE) && !self.ignored_headers.contains(&SET_COOKIE) {
            return Err(Unkept::Unshareable("it sets a cookie".to_owned()));
        }
        let forbids = |directive: &String| {
            ["no-store", "no-cache", "private"].iter().any(|word| directive.starts_with(word))
                || matches!(directive.as_str(), "max-age=0" | "s-maxage=0")
        };
        if !self.ignore_cache_control
            && let Some(directive) =
                headers::members(headers, CACHE_CONTROL).into_iter().find(forbids)
        {
            return Err(Unkept::Unshareable(format!("its Cache-Control says {directive:?}")));
        }
        // Headers that separate are in the variant already, and the content coding is undone.
        let is_unseen = |name: &String| match name.parse::<HeaderName>() {
            Ok(name) if name != "*" => {
                name != "accept-encoding"
                    && !self.separates(&name)
                    && !self.ignored_headers.contains(&name)
            }
            _ => true,
        };
        match headers::members(headers, VARY).into_iter().find(is_unseen) {
            Some(name) => Err(Unkept::Unshareable(format!("it varies by {name:?}"))),
            None => Ok(()),
        }
    }

    /// The headers that also hold for later answers. They are copied, so as not to keep a
    /// connection's read buffer alive.
    fn lasting_headers(&self, headers: &HeaderMap) -> HeaderMap {
        let lasting = headers.iter().filter(|(name, _)| {
            !headers::is_dropped_from_reply(name) && !self.ignored_headers.contains(name)
        });
        lasting
            .filter_map(|(name, value)| {
                Some((name.clone(), HeaderValue::from_bytes(value.as_bytes()).ok()?))
            })
            .collect()
    }
}

/// Servers send errors with status 200, too.
fn is_error(document: &Document<'_>, expects_soap: bool) -> bool {
    if let Some(soap) = Soap::of(document) {
        return soap.is_fault();
    }
    let root = document.root_element().tag_name().name().to_ascii_lowercase();
    expects_soap
        || root == "html"
        || ["error", "exception", "fault"].iter().any(|word| root.contains(word))
}
