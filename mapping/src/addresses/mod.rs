//! Points the origin's addresses at the router, so that clients do not go around it.
//!
//! A body passes through these stages, each of which takes it in pieces of any size:
//!
//! | module | job |
//! |---|---|
//! | `coding` | undoes gzip or deflate, and applies it again |
//! | `utf16` | makes UTF-16 searchable as bytes, and turns it back |
//! | `outline` | tells from the first tags what kind of document it is |
//! | `wsdl`, `text` | find the addresses in a WSDL or schema, and in any other text |
//! | `editor` | decides which of those to replace, and how much may be sent on |
//!
//! Every decision depends on offsets in the body, and none on where a piece ends.
//! Held data is searched once, and `holes` then tells `text` the only offsets to look at.

mod coding;
mod editor;
mod holes;
mod outline;
mod prefixes;
mod rewriter;
mod tags;
mod text;
mod utf16;
mod wsa;
mod wsdl;

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use http::uri::Authority;

pub use self::coding::RewriteError;
use self::coding::{Coding, Decoder};
use self::editor::Editor;
pub use self::holes::AddressHoles;
pub use self::rewriter::Rewriter;
use self::rewriter::{TextRewriter, remove_stale_headers};
pub use self::text::FoundAddress;
use self::text::TextScanner;
use crate::headers::MediaType;
use crate::message::decompress;
use crate::{BaseUrl, MAX_REPLY_BYTES, Reply, charset};

/// A document that names the namespace of XML Signature is taken to be signed.
const SIGNATURE: &str = "http://www.w3.org/2000/09/xmldsig#";

/// Which addresses to rewrite, and to what.
pub struct Addresses<'a> {
    pub origins: &'a [BaseUrl],
    /// Other names that the origin gives itself.
    pub aliases: &'a [Authority],
    /// Rewrite them in any text, and not only in a WSDL, schema or capabilities document.
    pub everywhere: bool,
    /// The scheme, host and port by which the client reached the router, with any path prefix.
    pub public: &'a str,
    /// Whether the router passes this path on to that origin.
    pub is_routed: &'a dyn Fn(&str) -> bool,
}

/// [`Addresses`] that borrow nothing, so that a [`Rewriter`] can live as long as a body.
#[derive(Clone)]
pub struct OwnedAddresses {
    pub origins: Vec<BaseUrl>,
    pub aliases: Vec<Authority>,
    pub everywhere: bool,
    pub public: String,
    pub is_routed: Arc<dyn Fn(&str) -> bool + Send + Sync>,
}

impl OwnedAddresses {
    pub fn borrowed(&self) -> Addresses<'_> {
        Addresses {
            origins: &self.origins,
            aliases: &self.aliases,
            everywhere: self.everywhere,
            public: &self.public,
            is_routed: &*self.is_routed,
        }
    }
}

impl Addresses<'_> {
    /// A whole reply with its addresses rewritten, as uncompressed UTF-8, if it has any.
    ///
    /// Namespace URIs stay, and so does a signed message, wherever its signature stands.
    pub fn rewrite_reply(&self, reply: &Reply) -> Option<Reply> {
        self.rewrite_whole(reply, None)
    }

    /// What [`Self::rewrite_reply`] gives, for a reply whose `holes` are known, without a search.
    pub fn fill_holes(&self, reply: &Reply, holes: AddressHoles) -> Option<Reply> {
        let are_usable = holes.fit(&reply.body) && !reply.headers.contains_key(CONTENT_ENCODING);
        self.rewrite_whole(reply, are_usable.then_some(holes))
    }

    fn rewrite_whole(&self, reply: &Reply, holes: Option<AddressHoles>) -> Option<Reply> {
        // A look at the start saves undoing the rest, in the codings that can be undone in steps.
        let is_compressed = reply.headers.contains_key(CONTENT_ENCODING);
        if is_compressed
            && Coding::of(&reply.headers).is_some()
            && self.leaves_alone(&reply.headers, &reply.body)
        {
            return None;
        }
        let body = decompress(&reply.headers, &reply.body, MAX_REPLY_BYTES).ok()?;
        let label = MediaType::of(&reply.headers).charset;
        let mut rewriter = TextRewriter::new(label.as_deref());
        if let Some(holes) = holes {
            rewriter.look_only_at(holes);
        }
        let rewritten = rewriter.finish(body, self);
        if !rewriter.editor().has_edited() || rewriter.editor().is_signed() {
            return None;
        }

        let mut headers = reply.headers.clone();
        headers.remove(CONTENT_ENCODING);
        remove_stale_headers(&mut headers);
        // Text that is not what it claims to be keeps its bytes and its label.
        let mut transcoded = None;
        if let Ok(text) = charset::decode_xml(&rewritten, label.as_deref()) {
            charset::declare_utf8(&mut headers);
            transcoded = (text.as_bytes() != rewritten).then(|| text.into_owned().into());
        }
        Some(Reply { status: reply.status, headers, body: transcoded.unwrap_or(rewritten) })
    }

    /// Whether a reply that starts with `opening` is sure to need no rewriting, whatever follows.
    ///
    /// `opening` is as much of the body as has arrived, still in its content coding. If it is too
    /// short to tell, the answer is no. At most 64 KiB of text are examined.
    pub fn leaves_alone(&self, headers: &HeaderMap, opening: &Bytes) -> bool {
        let Some(coding) = Coding::of(headers) else { return true };
        let mut decoder = Decoder::new(coding);
        decoder.supply(opening.slice(..opening.len().min(outline::MAX_HEAD_BYTES)));
        let Ok(plain) = decoder.step() else { return false };
        let mut rewriter = TextRewriter::new(MediaType::of(headers).charset.as_deref());
        rewriter.push(plain, self);
        rewriter.editor().is_done() && !rewriter.editor().has_edited()
    }

    /// A header's value with its addresses rewritten.
    pub fn rewrite_text(&self, text: &str) -> String {
        let rewritten =
            Editor::for_plain_text().finish(Bytes::copy_from_slice(text.as_bytes()), self);
        String::from_utf8_lossy(&rewritten).into_owned()
    }

    /// Whether an address is to be rewritten, if its host is the origin's.
    ///
    /// An origin that is told of the public prefix writes it itself, and must not get it twice.
    fn is_rewritable(&self, path: &str) -> bool {
        let after_scheme = self.public.split_once("://").map_or("", |(_, rest)| rest);
        let prefix = after_scheme.find('/').map(|at| &after_scheme[at..]);
        let rest = prefix.and_then(|prefix| path.strip_prefix(prefix));
        (self.is_routed)(path)
            && !rest.is_some_and(|rest| rest.starts_with('/') && (self.is_routed)(rest))
    }

    fn hosts(&self) -> OriginHosts<'_> {
        OriginHosts { origins: self.origins, aliases: self.aliases }
    }
}

/// Finds the origin's addresses in a whole text, in order, for any `public` and `is_routed`.
///
/// Replacing each one whose path is routed gives what [`Addresses::rewrite_reply`] gives with
/// `everywhere`. So namespace URIs are left out, and signed XML has no addresses. The text is
/// UTF-8, or in another charset that extends ASCII. It is data: a WSDL gets no special treatment.
pub fn find_addresses(
    text: &[u8],
    origins: &[BaseUrl],
    aliases: &[Authority],
) -> Vec<FoundAddress> {
    let is_xml = charset::looks_like_xml(text);
    let mut scanner = TextScanner::default();
    let found = scanner.scan(text, is_xml, true, OriginHosts { origins, aliases });
    if scanner.signature().is_some() { Vec::new() } else { found }
}

/// The names by which an origin is known.
#[derive(Clone, Copy)]
pub(crate) struct OriginHosts<'a> {
    pub(crate) origins: &'a [BaseUrl],
    pub(crate) aliases: &'a [Authority],
}

impl OriginHosts<'_> {
    /// How many bytes the origin's prefix takes at the start of `path`, unless it lies outside that.
    fn prefix_length(self, path: &[u8]) -> Option<usize> {
        let prefix = self.origins.first().map_or("", BaseUrl::prefix);
        if prefix.is_empty() {
            return Some(0);
        }
        // JSON may escape each slash.
        [prefix.to_owned(), prefix.replace('/', "\\/")].into_iter().find_map(|written| {
            let next = path.strip_prefix(written.as_bytes())?.first();
            next.is_none_or(|next| b"/\\?#".contains(next)).then_some(written.len())
        })
    }

    /// A server often knows itself by another of its host's names, but its port gives it away.
    fn contains(self, host: &Authority) -> bool {
        let is_local = matches!(host.host(), "localhost" | "127.0.0.1" | "[::1]");
        let names = |origin: &BaseUrl| {
            let usual_port = if origin.is_tls() { 443 } else { 80 };
            host.port_u16().unwrap_or(usual_port) == origin.port()
                && (is_local || host.host().eq_ignore_ascii_case(origin.host().host()))
        };
        let has_bad_port = host.port().is_none() && !host.as_str().ends_with(host.host());
        !has_bad_port && self.origins.iter().any(names) || self.aliases.contains(host)
    }
}

/// The router's address as it is written into a document. It is ASCII, so any charset has it.
fn spell_public(public: &str, is_xml: bool) -> String {
    let ascii = percent_encoding::utf8_percent_encode(public, percent_encoding::CONTROLS);
    let ascii = ascii.to_string();
    if is_xml { crate::xml::escape(&ascii).replace('\'', "&#39;") } else { ascii }
}
