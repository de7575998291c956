//! Takes a reply's body through decompression, decoding and the parser for its format.

use std::borrow::Cow;

use bytes::Bytes;
use cellway_space::Space;
use cellway_xslt::roxmltree::Document;
use http::HeaderMap;

use super::batches::{self, Batches};
use super::csv::Table;
use super::divide::Divider;
use super::memory::{Claim, Meter};
use super::part::Part;
use super::{DivideOptions, Records, Unkept};
use crate::headers::MediaType;
use crate::message::{CodingError, decompress_within};
use crate::selector::Source;
use crate::soap::Soap;
use crate::{MAX_REPLY_BYTES, Query, Reply, charset, json};

/// Unescaping a JSON string takes a buffer that doubles, and then a copy.
const UNESCAPING_OVERHEAD: usize = 4;

/// One reply's division.
pub(super) struct Division<'d> {
    pub(super) space: &'d Space,
    pub(super) query: &'d Query,
    pub(super) options: &'d DivideOptions<'d>,
    pub(super) meter: &'d Meter<'d>,
    /// The headers to keep.
    pub(super) headers: HeaderMap,
}

#[derive(Clone, Copy, PartialEq)]
enum Format {
    Xml,
    Json,
    Csv,
    /// Anything else, which is kept in one piece as it is.
    Opaque,
}

/// A stage of the body: as it came, decompressed or decoded.
struct Body<'m> {
    bytes: Bytes,
    /// The memory of `bytes`, unless they are the caller's.
    claim: Option<Claim<'m>>,
}

impl<'d> Division<'d> {
    pub(super) fn run(mut self, reply: &Reply) -> Result<Records, Unkept> {
        let mut body = self.decompress(reply)?;
        let media = MediaType::of(&self.headers);
        // A page is usually an error or a login form, unless the definition expects one.
        let is_page = media.essence == "text/html";
        if is_page && !self.query.operation.envelope.is_html {
            return Err(Unkept::Fault);
        }
        let format = if is_page { Format::Opaque } else { self.format(&body.bytes) };
        if format != Format::Opaque {
            body = self.decode(body, media.charset.as_deref(), format)?;
            charset::declare_utf8(&mut self.headers);
        }
        if body.claim.is_none() && !self.options.shares_body {
            body.claim = Some(self.meter.claim(body.bytes.len())?);
            body.bytes = Bytes::copy_from_slice(&body.bytes);
        }
        let text = || str::from_utf8(&body.bytes).map_err(|it| Unkept::Unreadable(it.to_string()));
        match format {
            Format::Xml => self.divide_xml(text()?, &body.bytes),
            Format::Json => self.divide_json(text()?, &body.bytes),
            Format::Csv => self.divide_csv(text()?, &body.bytes),
            Format::Opaque => Ok(Records::opaque(self.query, self.headers, body.bytes)),
        }
    }

    fn decompress(&self, reply: &Reply) -> Result<Body<'d>, Unkept> {
        let claim = self.meter.empty_claim();
        let reserve = |bytes| claim.add(bytes).is_ok();
        match decompress_within(&reply.headers, &reply.body, MAX_REPLY_BYTES, &reserve) {
            Ok(Some(bytes)) => Ok(Body { bytes, claim: Some(claim) }),
            Ok(None) => Ok(Body { bytes: reply.body.clone(), claim: None }),
            Err(CodingError::TooLarge(_)) => Err(Unkept::TooLarge),
            Err(error) => Err(Unkept::Unreadable(error.to_string())),
        }
    }

    fn format(&self, body: &[u8]) -> Format {
        match self.query.operation.records.as_ref().map(|layout| &layout.each.source) {
            _ if self.query.soap => Format::Xml,
            Some(Source::XPath(_)) => Format::Xml,
            Some(Source::Column(_)) => Format::Csv,
            Some(_) => Format::Json,
            None if charset::looks_like_xml(body) => Format::Xml,
            None if json::looks_like_json(body) => Format::Json,
            None => Format::Opaque,
        }
    }

    /// The body in UTF-8.
    fn decode(
        &self,
        body: Body<'d>,
        charset: Option<&str>,
        format: Format,
    ) -> Result<Body<'d>, Unkept> {
        // Spreadsheets need the byte-order mark to read UTF-8.
        let keeps_mark =
            format == Format::Csv && encoding_rs::Encoding::for_bom(&body.bytes).is_some();
        let claim = self.meter.empty_claim();
        let reserve = |bytes| claim.add(bytes).is_ok();
        let text = charset::decode_xml_within(&body.bytes, charset, &reserve);
        Ok(match text.map_err(Unkept::Unreadable)? {
            Cow::Borrowed(_) if keeps_mark => body,
            Cow::Borrowed(text) => Body { bytes: body.bytes.slice_ref(text.as_bytes()), ..body },
            Cow::Owned(mut text) => {
                if keeps_mark {
                    text.insert(0, '\u{FEFF}');
                }
                Body { bytes: text.into(), claim: Some(claim) }
            }
        })
    }

    fn divider<'t>(&'t self, text: &'t str) -> Divider<'t> {
        Divider::new(self.space, self.query, self.options.strays, text, self.meter)
    }

    fn divide_xml(&self, text: &str, body: &Bytes) -> Result<Records, Unkept> {
        if text.len() / 2 > self.options.batch_bytes
            && let Some(records) = self.divide_xml_in_batches(text, body)?
        {
            return Ok(records);
        }
        let tree_memory = self.meter.empty_claim();
        let document = batches::parse(text, &tree_memory)?;
        check_xml(&document, self.query.soap)?;
        let mut divider = self.divider(text);
        divider.read(&Part::root_of(&document));
        divider.finish(&self.headers, body, |envelope| envelope.read_xml(&document, None))
    }

    /// Gives `None` if it takes a tree of the whole reply.
    fn divide_xml_in_batches(&self, text: &str, body: &Bytes) -> Result<Option<Records>, Unkept> {
        let plan_memory = self.meter.empty_claim();
        let Some(batches) = Batches::plan(text, self.options.batch_bytes, &plan_memory)? else {
            return Ok(None);
        };
        let mut divider = self.divider(text);
        for span in batches.spans() {
            let is_enough = batches.read(span, self.meter, |document, batch| {
                // What a SOAP envelope has outside its body is judged as a whole.
                if Soap::of(document).is_some_and(|soap| !soap.body_has(batch.container(document)))
                {
                    return false;
                }
                if let Err(why) = check_xml(document, self.query.soap) {
                    divider.reject(why);
                }
                divider.set_batch(batch);
                divider.read(&Part::root_of(document));
                !divider.needs_whole_tree()
            })?;
            if self.meter.was_refused() {
                return Err(Unkept::TooLarge);
            } else if !is_enough {
                return Ok(None);
            }
        }
        let records = divider.finish(&self.headers, body, |envelope| {
            batches.spans_around(&envelope.records()).try_for_each(|span| {
                batches
                    .read(span, self.meter, |tree, batch| envelope.read_xml(tree, Some(batch)))?
            })
        });
        records.map(Some)
    }

    fn divide_json(&self, text: &str, body: &Bytes) -> Result<Records, Unkept> {
        let (value, longest_escaped) = json::parse_measuring(text).map_err(Unkept::Unreadable)?;
        let _unescaping = self.meter.claim(UNESCAPING_OVERHEAD * longest_escaped)?;
        let is_error = |(name, value)| {
            matches!(&*json::text(name), "error" | "errors")
                && !matches!(value, "null" | "false" | "[]")
        };
        if json::each_member(value).any(is_error) {
            return Err(Unkept::Fault);
        }
        let mut divider = self.divider(text);
        divider.read(&Part::Json(value));
        divider.finish(&self.headers, body, |envelope| envelope.read_json(text))
    }

    fn divide_csv(&self, text: &str, body: &Bytes) -> Result<Records, Unkept> {
        let header_memory = self.meter.empty_claim();
        let table = Table::parse(text, &header_memory)?;
        let mut divider = self.divider(text);
        divider.read(&Part::Table(&table));
        divider.finish(&self.headers, body, |envelope| envelope.read_csv(text))
    }
}

/// Refuses an error, which servers send with status 200 too, and a reply that cannot be reused.
fn check_xml<'d>(document: &'d Document<'d>, expects_soap: bool) -> Result<(), Unkept> {
    let Some(soap) = Soap::of(document) else {
        let root = document.root_element().tag_name().name().to_ascii_lowercase();
        let is_error = expects_soap
            || root == "html"
            || ["error", "exception", "fault"].iter().any(|word| root.contains(word));
        return if is_error { Err(Unkept::Fault) } else { Ok(()) };
    };
    if soap.is_fault() {
        Err(Unkept::Fault)
    } else if soap.has_sealed_timestamp() {
        Err(Unkept::Unshareable("its signed timestamp would expire".to_owned()))
    } else {
        Ok(())
    }
}
