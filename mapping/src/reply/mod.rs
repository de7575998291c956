//! Divides a reply into records, if it can be shown to be a whole and shareable answer.
//!
//! `formats` decodes the body and picks its parser, and `packing` brings it into a plain form. `divide` runs the definition's selectors over
//! it, and `indexer` notes each record. JSON and CSV are read in place, and large XML in `batches`,
//! so no format needs a tree of the whole reply. `memory` accounts for what they all allocate.

mod batches;
mod columns;
mod csv;
mod digest;
mod divide;
mod envelope;
mod formats;
mod forms;
mod frame;
mod geometry;
mod held;
mod holes;
mod index;
mod indexer;
mod large;
mod layout;
mod likeness;
mod measurement;
mod membership;
mod memory;
mod packing;
mod part;
mod records;
mod volatile;

use http::header::{CACHE_CONTROL, SET_COOKIE, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

pub(crate) use self::digest::local_digest as digest;
use self::formats::Division;
pub use self::forms::{Forms, Unanswerable};
pub(crate) use self::geometry::Geometry;
pub use self::held::HeldReply;
use self::indexer::Strays;
pub use self::large::{LargeRecords, Receipt};
pub(crate) use self::layout::{
    Decimals, EnvelopeRules, Extent, Layout, Limit, Meaning, Order, Paging, SortBy, SortKey,
};
pub use self::likeness::Likeness;
pub(crate) use self::measurement::Measurement;
pub use self::measurement::TOLERANCE;
pub use self::memory::Allowance;
use self::memory::{Meter, Unlimited};
pub(crate) use self::packing::{Conventions, XML_ROWS};
pub use self::records::Records;
pub use self::volatile::Apart;
pub(crate) use self::volatile::VolatilePlaces;
use crate::addresses::OriginHosts;
use crate::{MAX_REPLY_BYTES, Query, Reply, Service, headers};

/// What a division needs whatever the reply: parsers' stacks, the query's copy and messages.
const FIXED_BYTES: usize = 32 << 10;
/// The kept headers are in memory twice, in maps that have spare capacity.
const BYTES_PER_HEADER: usize = 768;

const NO_BODY: &str = "it has no body";

/// The key that lifts a default under which replies are not held, and its risk.
pub const CACHE_CONTROL_REMEDY: &str = "`ignore_cache_control = true` lifts that, \
    at the risk that callers share what was meant for one if the origin tells them apart by address";
pub const COOKIE_REMEDY: &str = "`ignore_headers = [\"Set-Cookie\"]` lifts that, \
    at the risk that a client which needs a session gets none from a held answer";

/// How [`Service::divide_within`] goes about its work. By default it has no limit on memory.
#[derive(Clone, Copy)]
pub struct DivideOptions<'a> {
    allowance: &'a dyn Allowance,
    strays: Strays,
    shares_body: bool,
    batch_bytes: usize,
}

impl Default for DivideOptions<'_> {
    fn default() -> Self {
        Self::new(&Unlimited)
    }
}

impl<'a> DivideOptions<'a> {
    /// All memory is reserved from `allowance` first, that of the resulting [`Records`] too.
    pub fn new(allowance: &'a dyn Allowance) -> Self {
        Self { allowance, strays: Strays::Refuse, shares_body: false, batch_bytes: 32 << 10 }
    }

    /// Takes records outside the region too, as [`Service::divide_leniently`] does.
    pub fn lenient(self) -> Self {
        Self { strays: Strays::Accept, ..self }
    }

    /// Keeps the reply's own buffer instead of a copy, if it is uncompressed UTF-8.
    ///
    /// [`Records::memory`] can count only the body's length. So the body must not be a slice of a
    /// larger buffer, or have spare capacity.
    pub fn sharing_body(self) -> Self {
        Self { shares_body: true, ..self }
    }

    /// Parses XML in batches of about this size, instead of 32 KiB. A reply of up to twice the size
    /// is parsed whole, so `usize::MAX` turns batches off. The records do not depend on it.
    pub fn batch_bytes(self, batch_bytes: usize) -> Self {
        Self { batch_bytes, ..self }
    }
}

/// Why a reply proves nothing about its region.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unkept {
    #[error("its status is {0}")]
    Status(StatusCode),
    #[error("it is a fault or an error page, or lacks what `each` or `expect` names")]
    Fault,
    #[error("{0}")]
    Unshareable(String),
    #[error("it is larger than {MAX_REPLY_BYTES} bytes, or than the memory that is free for it")]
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
    fn repeat_only() -> Self {
        Self::Mismatch("it has what `repeat_only` names".to_owned())
    }

    /// Whether a request for a smaller region might have been answered. SOAP faults come with 400
    /// or 500, and a router's timeout with 504.
    pub fn may_be_about_size(&self) -> bool {
        match self {
            Self::Status(status) => matches!(status.as_u16(), 400 | 413 | 416 | 422 | 500 | 504),
            Self::Fault | Self::TooLarge | Self::Incomplete => true,
            _ => false,
        }
    }

    /// Whether this is how some origins say that they found nothing.
    pub fn may_mean_no_records(&self) -> bool {
        match self {
            Self::Status(status) => matches!(status.as_u16(), 204 | 404),
            Self::Unreadable(why) => why == NO_BODY,
            _ => false,
        }
    }

    /// Whether the reply was sound, and only too large to be had whole.
    pub fn depends_on_size(&self) -> bool {
        matches!(self, Self::TooLarge | Self::Incomplete)
    }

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
    /// Divides the reply to `query`. If the operation has no `records`, it is kept in one piece.
    pub fn divide(&self, query: &Query, reply: &Reply) -> Result<Records, Unkept> {
        self.divide_within(query, reply, DivideOptions::default())
    }

    /// Like [`Self::divide`], but takes records outside the region too. The result is for finding
    /// out how an origin departs from its definition, and must not be held.
    pub fn divide_leniently(&self, query: &Query, reply: &Reply) -> Result<Records, Unkept> {
        self.divide_within(query, reply, DivideOptions::default().lenient())
    }

    /// Like [`Self::divide`], but within an [`Allowance`] of memory.
    pub fn divide_within(
        &self,
        query: &Query,
        reply: &Reply,
        options: DivideOptions<'_>,
    ) -> Result<Records, Unkept> {
        if reply.status != StatusCode::OK {
            return Err(Unkept::Status(reply.status));
        }
        self.check_shareable(&reply.headers)?;
        let meter = Meter::new(options.allowance);
        let header_bytes = reply.headers.values().map(|value| BYTES_PER_HEADER + 3 * value.len());
        let _fixed = meter.claim(FIXED_BYTES + header_bytes.sum::<usize>())?;

        let headers = self.lasting_headers(&reply.headers);
        let division = Division {
            space: &self.space,
            query,
            options: &options,
            meter: &meter,
            headers,
            said: None,
        };
        let mut divided = division.run(reply);
        if divided.is_err() && reply.body.is_empty() {
            return Err(Unkept::Unreadable(NO_BODY.to_owned()));
        }
        if self.rewrite_addresses
            && let Ok(records) = &mut divided
        {
            // The division's own claims have ended, but what it made is still in memory.
            let is_callers =
                options.shares_body && reply.body.as_ptr_range().contains(&records.body.as_ptr());
            let shared = if is_callers { records.body.len() } else { 0 };
            let claim = meter.claim(records.memory().saturating_sub(shared))?;
            let hosts = OriginHosts { origins: &self.origins, aliases: &self.aliases };
            records.find_address_holes(hosts, &|bytes| claim.add(bytes).is_ok());
        }
        // A refusal may have cut some check short, so no other verdict counts.
        if meter.was_refused() { Err(Unkept::TooLarge) } else { divided }
    }

    fn check_shareable(&self, headers: &HeaderMap) -> Result<(), Unkept> {
        if headers.contains_key(SET_COOKIE) && !self.ignores(&SET_COOKIE) {
            return Err(Unkept::Unshareable(format!("it sets a cookie; {COOKIE_REMEDY}")));
        }
        let forbids = |directive: &String| {
            ["no-store", "no-cache", "private"].iter().any(|word| directive.starts_with(word))
                || matches!(directive.as_str(), "max-age=0" | "s-maxage=0")
        };
        if !self.ignore_cache_control
            && let Some(directive) =
                headers::members(headers, CACHE_CONTROL).into_iter().find(forbids)
        {
            let why = format!("its Cache-Control says {directive:?}; {CACHE_CONTROL_REMEDY}");
            return Err(Unkept::Unshareable(why));
        }
        // Headers that separate are in the variant already, and the content coding is undone.
        let is_unseen = |name: &String| match name.parse::<HeaderName>() {
            Ok(name) if name != "*" => {
                name != "accept-encoding" && !self.separates(&name) && !self.ignores(&name)
            }
            _ => true,
        };
        match headers::members(headers, VARY).into_iter().find(is_unseen) {
            Some(name) => Err(Unkept::Unshareable(format!("it varies by {name:?}"))),
            None => Ok(()),
        }
    }

    /// The headers with which a reply may also go to others who sent the same request, unless it
    /// is for its own caller alone.
    pub fn headers_for_others(&self, headers: &HeaderMap) -> Option<HeaderMap> {
        self.check_shareable(headers).ok()?;
        let mut shared = self.lasting_headers(headers);
        shared.remove(http::header::CONTENT_ENCODING);
        for coding in headers.get_all(http::header::CONTENT_ENCODING) {
            shared.append(http::header::CONTENT_ENCODING, coding.clone());
        }
        Some(shared)
    }

    /// The headers that also hold for later answers. They are copied, so as not to keep a
    /// connection's read buffer alive.
    fn lasting_headers(&self, headers: &HeaderMap) -> HeaderMap {
        let lasting = headers
            .iter()
            .filter(|(name, _)| !headers::is_dropped_from_reply(name) && !self.ignores(name));
        lasting
            .filter_map(|(name, value)| {
                Some((name.clone(), HeaderValue::from_bytes(value.as_bytes()).ok()?))
            })
            .collect()
    }
}

impl Reply {
    /// Its text as selectors see it: without any multipart body around it, with each SOAP reference
    /// replaced by its value, and with no row numbers or array lengths.
    pub fn document(&self) -> Option<String> {
        let text = crate::message::document(&self.headers, &self.body)?;
        if !text.trim_start().starts_with('<') {
            return Some(text);
        }
        let plain = Conventions::default().unpack(&text, &Meter::new(&Unlimited).empty_claim());
        Some(plain.ok().flatten().unwrap_or(text))
    }
}
