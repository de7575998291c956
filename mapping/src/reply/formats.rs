//! Takes a reply's body through decompression, decoding and the parser for its format.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use cellway_space::Space;
use cellway_xslt::roxmltree::Document;
use http::HeaderMap;

use super::batches::{self, Batches};
use super::csv::Table;
use super::divide::{Divider, Said};
use super::indexer::Strays;
use super::memory::{Claim, Meter};
use super::packing::{Outer, Packing};
use super::part::Part;
use super::{DivideOptions, Records, Unkept};
use crate::headers::MediaType;
use crate::message::{CodingError, decompress_within};
use crate::multipart::RootPart;
use crate::selector::{Selector, Source};
use crate::soap::Soap;
use crate::{MAX_REPLY_BYTES, Query, Reply, charset, json};

/// Unescaping a JSON string takes a buffer that doubles, and then a copy.
const UNESCAPING_OVERHEAD: usize = 4;

/// So much of the end of a reply is read by a condition on `body:`.
const END_BYTES: usize = 4 << 10;

/// One reply's division.
pub(super) struct Division<'d> {
    pub(super) space: &'d Space,
    pub(super) query: &'d Query,
    pub(super) options: &'d DivideOptions<'d>,
    pub(super) meter: &'d Meter<'d>,
    /// The headers to keep.
    pub(super) headers: HeaderMap,
    /// Set once the document around a string has been read.
    pub(super) said: Option<Said>,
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
        self.check_end(&body.bytes)?;
        let mut media = MediaType::of(&self.headers);
        // A page is usually an error or a login form, unless the definition expects one.
        let is_page = media.essence == "text/html";
        if is_page && !self.query.operation.envelope.is_html {
            return Err(Unkept::Fault);
        }
        let mut packing = Packing::default();
        packing.open_padding(self.query, &mut body.bytes)?;
        let format = if is_page { Format::Opaque } else { self.format(&body.bytes) };
        if packing.has_padding() && format != Format::Json {
            return Err(Unkept::Unreadable("its callback's argument is not JSON".to_owned()));
        }
        if format == Format::Xml && open_multipart(&media, &mut body, &mut packing)? {
            media.charset = Some("utf-8".to_owned());
        }
        if format != Format::Opaque {
            body = self.decode(body, media.charset.as_deref(), format)?;
            charset::declare_utf8(&mut self.headers);
        }
        let (format, mut body) = self.unpack(format, body, &mut packing)?;
        if body.claim.is_none() && !self.options.shares_body {
            body.claim = Some(self.meter.claim(body.bytes.len())?);
            body.bytes = Bytes::copy_from_slice(&body.bytes);
        }
        let divided = match format {
            Format::Xml => self.divide_xml(body.text()?, &body.bytes),
            Format::Json if self.is_undeclared_lines(body.text()?)? => {
                return Ok(Records::opaque(self.query, self.headers, body.bytes));
            }
            Format::Json => self.divide_json(body.text()?, &body.bytes),
            Format::Csv => self.divide_csv(body.text()?, &body.bytes),
            Format::Opaque => return Ok(Records::opaque(self.query, self.headers, body.bytes)),
        };
        // With no hole for an echo, the reply would be given again with another caller's id.
        let can_be_repeated = self.options.strays == Strays::Refuse
            && packing.is_plain(self.query)
            && self.query.echoes.iter().all(Option::is_none);
        let mut records = match divided {
            Err(why) if why == Unkept::repeat_only() && can_be_repeated => {
                return Ok(Records::undivided(self.query, self.headers, body.bytes));
            }
            divided => divided?,
        };
        if let Some(frame) = Arc::get_mut(&mut records.frame) {
            frame.set_packing(packing);
        }
        Ok(records)
    }

    /// A server that fails after it has sent its status can say so only at the end of the body.
    fn check_end(&self, body: &[u8]) -> Result<(), Unkept> {
        let end = || String::from_utf8_lossy(&body[body.len().saturating_sub(END_BYTES)..]);
        let mut conditions = self.query.operation.envelope.expect_at_end.iter();
        if conditions.all(|it| it.holds([end()].iter())) { Ok(()) } else { Err(Unkept::Fault) }
    }

    /// The plain form of the document that has the records, and its format.
    fn unpack(
        &mut self,
        mut format: Format,
        mut body: Body<'d>,
        packing: &mut Packing,
    ) -> Result<(Format, Body<'d>), Unkept> {
        let Some(layout) = &self.query.operation.records else { return Ok((format, body)) };
        if let Some(inside) = &layout.inside {
            let (outer, inner, said) = self.read_outer(inside, format, &body)?;
            packing.set_outer(outer);
            self.said = Some(said);
            format = Format::of(&layout.each);
            body = self.own(inner)?;
        }
        let working = self.meter.empty_claim();
        let is_other_format = format != Format::of(&layout.each);
        if !is_other_format
            && let Some(plain) =
                packing.unpack(self.query, layout, body.text()?, self.meter, &working)?
        {
            body = self.own(plain)?;
        }
        Ok((format, body))
    }

    fn own(&self, text: String) -> Result<Body<'d>, Unkept> {
        let claim = Some(self.meter.claim(text.len())?);
        Ok(Body { bytes: Bytes::copy_from_slice(text.as_bytes()), claim })
    }

    fn read_outer(
        &self,
        inside: &Selector,
        format: Format,
        body: &Body<'_>,
    ) -> Result<(Outer, String, Said), Unkept> {
        let text = body.text()?;
        let working = self.meter.claim(UNESCAPING_OVERHEAD * text.len())?;
        let mut divider = self.divider(text).around(inside);
        if format == Format::Json {
            let value = json::parse(text).map_err(Unkept::Unreadable)?;
            check_json(value)?;
            divider.read(&Part::Json(value));
            return divider.finish_outer(&body.bytes, |envelope| envelope.read_json(text));
        }
        let document = batches::parse(text, &working)?;
        check_xml(&document, self.query.soap)?;
        divider.read(&Part::root_of(&document));
        divider.finish_outer(&body.bytes, |envelope| envelope.read_xml(&document, None))
    }

    /// Whether the document that has the records must be a SOAP envelope.
    fn expects_soap(&self) -> bool {
        self.query.soap && self.said.is_none()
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
        match &self.query.operation.records {
            _ if self.query.soap => Format::Xml,
            Some(layout) => Format::of(layout.inside.as_ref().unwrap_or(&layout.each)),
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
        let divider = Divider::new(self.space, self.query, self.options.strays, text, self.meter);
        match &self.said {
            Some(said) => divider.after(said),
            None => divider,
        }
    }

    fn divide_xml(&self, text: &str, body: &Bytes) -> Result<Records, Unkept> {
        if text.len() / 2 > self.options.batch_bytes
            && let Some(records) = self.divide_xml_in_batches(text, body)?
        {
            return Ok(records);
        }
        let tree_memory = self.meter.empty_claim();
        let document = batches::parse(text, &tree_memory)?;
        check_xml(&document, self.expects_soap())?;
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
                if let Err(why) = check_xml(document, self.expects_soap()) {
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

    /// Whether it is several lines of JSON, for an operation that takes nothing from its replies.
    fn is_undeclared_lines(&self, text: &str) -> Result<bool, Unkept> {
        let operation = &self.query.operation;
        let lines = || text.lines().filter(|line| !line.trim().is_empty());
        let is_lines = !operation.has_records()
            && operation.envelope.expect.is_empty()
            && self.query.is_plain()
            && lines().nth(1).is_some()
            && lines().all(|line| json::parse(line).is_ok());
        if is_lines {
            lines().try_for_each(|line| check_json(line.trim()))?;
        }
        Ok(is_lines)
    }

    fn divide_json(&self, text: &str, body: &Bytes) -> Result<Records, Unkept> {
        let (value, longest_escaped) = json::parse_measuring(text).map_err(Unkept::Unreadable)?;
        let _unescaping = self.meter.claim(UNESCAPING_OVERHEAD * longest_escaped)?;
        check_json(value)?;
        let mut divider = self.divider(text);
        divider.read(&Part::Json(value));
        divider.finish(&self.headers, body, |envelope| envelope.read_json(text))
    }

    fn divide_csv(&self, text: &str, body: &Bytes) -> Result<Records, Unkept> {
        let header_memory = self.meter.empty_claim();
        let placed = self.query.operation.records.iter().flat_map(|it| it.at.iter().flatten());
        let columns: Vec<_> = placed.filter_map(Selector::column).collect();
        let mut table = Table::parse(text, &columns, &header_memory)?;
        let mut divider = self.divider(text);
        divider.narrow(&mut table);
        divider.read(&Part::Table(&table));
        divider.finish(&self.headers, body, |envelope| envelope.read_csv(text))
    }
}

impl Format {
    fn of(selector: &Selector) -> Self {
        match selector.source {
            Source::XPath(_) => Self::Xml,
            Source::Column(_) => Self::Csv,
            _ => Self::Json,
        }
    }
}

impl Body<'_> {
    fn text(&self) -> Result<&str, Unkept> {
        str::from_utf8(&self.bytes).map_err(|why| Unkept::Unreadable(why.to_string()))
    }
}

/// Narrows a multipart body to its root part, and says whether it was one.
fn open_multipart(
    media: &MediaType,
    body: &mut Body<'_>,
    packing: &mut Packing,
) -> Result<bool, Unkept> {
    let Some(root) = RootPart::find(media, &body.bytes).map_err(Unkept::Unreadable)? else {
        return Ok(false);
    };
    if root.has_attachments {
        return Err(Unkept::Unreadable("it has attachments".to_owned()));
    } else if root.media.charset.as_ref().is_some_and(|it| !it.eq_ignore_ascii_case("utf-8")) {
        return Err(Unkept::Unreadable("its root part is not in UTF-8".to_owned()));
    }
    let document = body.bytes.slice(root.span.clone());
    packing.set_multipart(root, &body.bytes);
    body.bytes = document;
    Ok(true)
}

fn check_json(value: &str) -> Result<(), Unkept> {
    let is_error = |(name, value)| {
        matches!(&*json::text(name), "error" | "errors")
            && !matches!(value, "null" | "false" | "[]")
    };
    // A server that takes several statements at once gives each a result, or an error, of its own.
    let has_failed = |(name, results): (&str, &str)| {
        let says_why = |(name, why): (&str, &str)| name == "\"error\"" && why.starts_with('"');
        name == "\"results\"" && json::each_item(results).flat_map(json::each_member).any(says_why)
    };
    let is_fault = json::each_member(value).any(|it| is_error(it) || has_failed(it));
    if is_fault { Err(Unkept::Fault) } else { Ok(()) }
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
