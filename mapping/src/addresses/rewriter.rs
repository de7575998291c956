//! Rewrites a body that arrives in pieces.

use bytes::Bytes;
use http::HeaderMap;

use super::coding::{Coding, Decoder, Encoder, RewriteError};
use super::editor::Editor;
use super::utf16::Utf16;
use super::{AddressHoles, Addresses, OwnedAddresses};
use crate::headers::MediaType;

/// Rewrites the addresses in one reply while its body streams past. It does no I/O.
///
/// The body keeps its charset and its content coding. Its text is what
/// [`Addresses::rewrite_reply`] gives, however it is cut into pieces, with one exception: a stream
/// cannot take back what it has sent. A signature in a SOAP header or on the root element keeps
/// the whole message as it is, but a later one only stops the rewriting from there on.
///
/// Each piece is passed on at once, except for these:
///
/// | held back | until | at most |
/// |---|---|---|
/// | what may be an origin's address | it ends, or near the top of XML its tag does | 8 KiB |
/// | an unfinished tag of a WSDL or schema | it ends | 64 KiB |
/// | a root tag or SOAP header, from an origin's address on | it ends or is signed | 64 KiB |
/// | a WSDL, from a link to an unknown host on | its endpoints show whose host it is | 1 MiB |
///
/// ```
/// use std::sync::Arc;
/// use cellway_mapping::{OwnedAddresses, Rewriter};
///
/// let addresses = OwnedAddresses {
///     origins: vec!["http://backend:9000".parse()?],
///     aliases: Vec::new(),
///     everywhere: true,
///     public: "https://edge".to_owned(),
///     is_routed: Arc::new(|path| path.starts_with("/items")),
/// };
/// let mut headers = http::HeaderMap::new();
/// let mut rewriter = Rewriter::new(addresses, &headers).ok_or("an unknown content coding")?;
/// rewriter.settle_headers(&mut headers);
///
/// assert_eq!(rewriter.push("next: http://back".into())?, "next: ");
/// assert_eq!(rewriter.push("end:9000/items/2\n".into())?, "https://edge/items/2\n");
/// assert_eq!(rewriter.finish()?, "");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Rewriter {
    addresses: OwnedAddresses,
    decoder: Decoder,
    text: TextRewriter,
    encoder: Encoder,
}

impl Rewriter {
    /// A rewriter for the reply with these headers, unless its content coding cannot be read.
    pub fn new(addresses: OwnedAddresses, headers: &HeaderMap) -> Option<Self> {
        let coding = Coding::of(headers)?;
        Some(Self {
            addresses,
            decoder: Decoder::new(coding),
            text: TextRewriter::new(MediaType::of(headers).charset.as_deref()),
            encoder: Encoder::new(coding),
        })
    }

    /// Removes the headers that may not be true of the rewritten body: its length, `ETag`,
    /// digests and `Accept-Ranges`. `Content-Type` and `Content-Encoding` stay true.
    pub fn settle_headers(&self, headers: &mut HeaderMap) {
        remove_stale_headers(headers);
    }

    /// Takes the next piece of the body, and gives what can be sent now, which may be nothing.
    ///
    /// A compressed piece can hold a thousand times its size, so one call decodes only about
    /// 64 KiB. Call [`resume`](Self::resume) for the rest while there
    /// [is a backlog](Self::has_backlog), before reading another piece.
    pub fn push(&mut self, piece: Bytes) -> Result<Bytes, RewriteError> {
        self.decoder.supply(piece);
        self.resume()
    }

    /// Whether a part of what was pushed has yet to be decoded.
    pub fn has_backlog(&self) -> bool {
        self.decoder.has_backlog()
    }

    /// Gives what can be sent of the next part of the backlog.
    pub fn resume(&mut self) -> Result<Bytes, RewriteError> {
        let plain = self.decoder.step()?;
        let rewritten = self.text.push(plain, &self.addresses.borrowed());
        self.encoder.push(rewritten)
    }

    /// Ends the body, and gives all that is left of it. A compressed body that was cut short is
    /// an error, so that the client's copy can be broken off too.
    pub fn finish(mut self) -> Result<Bytes, RewriteError> {
        let mut rest = Vec::new();
        while self.has_backlog() {
            rest.extend_from_slice(&self.resume()?);
        }
        if self.decoder.has_started() {
            self.decoder.finish()?;
            let last = self.text.finish(Bytes::new(), &self.addresses.borrowed());
            rest.extend_from_slice(&self.encoder.finish(last)?);
        }
        Ok(rest.into())
    }
}

pub(super) fn remove_stale_headers(headers: &mut HeaderMap) {
    let digests = ["content-digest", "content-md5", "digest", "repr-digest"];
    for name in ["accept-ranges", "content-length", "etag"].into_iter().chain(digests) {
        headers.remove(name);
    }
}

/// Rewrites a body that has no content coding, in its own charset.
pub(super) struct TextRewriter {
    utf16: Utf16,
    editor: Editor,
}

impl TextRewriter {
    pub(super) fn new(charset: Option<&str>) -> Self {
        Self { utf16: Utf16::new(charset), editor: Editor::default() }
    }

    /// Spares the search of a body that will come in one piece.
    pub(super) fn look_only_at(&mut self, holes: AddressHoles) {
        self.editor.look_only_at(holes);
    }

    pub(super) fn editor(&self) -> &Editor {
        &self.editor
    }

    pub(super) fn push(&mut self, piece: Bytes, addresses: &Addresses<'_>) -> Bytes {
        let edited = self.editor.push(self.utf16.decode(piece), addresses);
        self.utf16.encode(edited)
    }

    pub(super) fn finish(&mut self, last: Bytes, addresses: &Addresses<'_>) -> Bytes {
        let edited = self.editor.finish(self.utf16.decode(last), addresses);
        let encoded = self.utf16.encode(edited);
        match self.utf16.odd_byte() {
            Some(byte) => [&encoded[..], &[byte]].concat().into(),
            None => encoded,
        }
    }
}
