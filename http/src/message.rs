//! Requests as they arrive and as they are sent, whichever version of HTTP carries them.

use std::sync::Arc;

use bytes::Bytes;
use h2::server::SendResponse;
use http::uri::Authority;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri};
use parking_lot::Mutex;

use super::wire::{Connection, Phase, Upgraded};
use super::{Body, ConnectionInfo, http1};

/// How spellings and reason phrases cross an HTTP/2 hop between routers.
pub(crate) const SPELLING: HeaderName = HeaderName::from_static("cellway-spelling");
pub(crate) const REASON: HeaderName = HeaderName::from_static("cellway-reason");

pub struct Incoming {
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
    pub spelling: Spelling,
    pub body: Body,
    pub connection: ConnectionInfo,
    pub interims: Interims,
}

/// Its `Host` and framing are written afresh.
pub struct Outgoing<'a> {
    pub method: &'a Method,
    pub target: &'a str,
    /// Written in place of the server's own name, over HTTP/1.1.
    pub host: Option<&'a HeaderValue>,
    pub headers: &'a HeaderMap,
    /// Written after those.
    pub more: &'a [(HeaderName, HeaderValue)],
    pub spelling: &'a Spelling,
    pub body: Body,
    pub interims: &'a Interims,
}

/// The header names that were not spelt in the usual way, with commas between. Some old programs
/// know a header by one spelling only.
#[derive(Clone, Debug, Default)]
pub struct Spelling(pub(super) Bytes);

/// In a response's extensions, if either is unusual.
#[derive(Clone, Debug, Default)]
pub(crate) struct Wording {
    pub(crate) spelling: Spelling,
    pub(crate) reason: Option<Bytes>,
}

/// Where a request's interim (1xx) responses go. By default they go nowhere.
#[derive(Clone, Default)]
pub struct Interims(pub(crate) InterimSink);

#[derive(Clone, Default)]
pub(crate) enum InterimSink {
    #[default]
    Nowhere,
    Http1(Connection),
    Http2(Arc<Mutex<SendResponse<Bytes>>>),
}

impl Incoming {
    /// The host and port that the request names.
    pub fn host(&self) -> Option<HeaderValue> {
        let absolute =
            self.uri.authority().map(Authority::as_str).and_then(|host| host.parse().ok());
        absolute.or_else(|| self.headers.get(http::header::HOST).cloned())
    }

    /// Answers 101, and hands the connection over. Any other response is then dropped.
    pub fn upgrade(&self, protocol: &str) -> Option<Upgraded> {
        let InterimSink::Http1(connection) = &self.interims.0 else { return None };
        let mut wire = connection.lock();
        wire.queue(format!("HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: {protocol}\r\n\r\n").as_bytes());
        wire.phase = Phase::TakenOver;
        Some(Upgraded(connection.clone()))
    }
}

impl<'a> Outgoing<'a> {
    /// A request of the router's own.
    pub fn new(
        method: &'a Method,
        target: &'a str,
        headers: &'a HeaderMap,
        body: impl Into<Bytes>,
    ) -> Self {
        static USUAL: Spelling = Spelling(Bytes::new());
        Self {
            method,
            target,
            host: None,
            headers,
            more: &[],
            spelling: &USUAL,
            body: Body::Full(body.into()),
            interims: &Interims(InterimSink::Nowhere),
        }
    }

    pub(crate) fn all_headers(
        &self,
    ) -> impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)> + use<'a> {
        let all = self.headers.iter().chain(self.more.iter().map(|(name, value)| (name, value)));
        all.filter(|(name, _)| {
            !matches!(name.as_str(), "host" | "content-length" | "transfer-encoding")
        })
    }

    /// The length to state, unless the body is of unknown length or plainly absent.
    pub(crate) fn stated_length(&self) -> Option<u64> {
        let is_absent = self.method.is_safe() || self.method == Method::DELETE;
        self.body.length().filter(|&length| {
            length > 0 || !is_absent || self.headers.contains_key(http::header::CONTENT_LENGTH)
        })
    }
}

impl Spelling {
    /// Writes `name` as it was spelt, or else in the usual way.
    pub(crate) fn write(&self, name: &str, out: &mut Vec<u8>) {
        let is_it = |odd: &&[u8]| odd.eq_ignore_ascii_case(name.as_bytes());
        let odd =
            if self.0.is_empty() { None } else { self.0.split(|&byte| byte == b',').find(is_it) };
        if let Some(odd) = odd.or_else(|| irregular(name.as_bytes())) {
            return out.extend_from_slice(odd);
        }
        let (start, mut before) = (out.len(), b'-');
        out.extend_from_slice(name.as_bytes());
        for byte in &mut out[start..] {
            *byte = cased(std::mem::replace(&mut before, *byte), *byte);
        }
    }

    pub(crate) fn is_usual(name: &[u8]) -> bool {
        let is_capitalised = || {
            let pairs = [b'-'].iter().chain(name).zip(name);
            pairs.fold(true, |is_so, (&before, &byte)| is_so & (byte == cased(before, byte)))
        };
        irregular(name).map_or_else(is_capitalised, |usual| usual == name)
    }
}

fn irregular(name: &[u8]) -> Option<&'static [u8]> {
    [&b"SOAPAction"[..], b"ETag", b"WWW-Authenticate"]
        .into_iter()
        .find(|usual| usual.eq_ignore_ascii_case(name))
}

fn cased(before: u8, byte: u8) -> u8 {
    if before == b'-' { byte.to_ascii_uppercase() } else { byte.to_ascii_lowercase() }
}

impl Interims {
    /// The router answers `Expect` itself, so a 100 from upstream goes no further.
    pub(crate) fn pass(&self, status: StatusCode, mut headers: HeaderMap, wording: &Wording) {
        super::strip_hop_headers(&mut headers);
        headers.remove(http::header::CONTENT_LENGTH);
        match &self.0 {
            _ if status == StatusCode::CONTINUE => {}
            InterimSink::Nowhere => {}
            InterimSink::Http1(connection) => {
                let mut head = http1::status_and_headers(status, &headers, wording);
                head.extend(b"\r\n");
                let mut wire = connection.lock();
                if wire.phase == Phase::Answering {
                    wire.queue(&head);
                }
            }
            InterimSink::Http2(respond) => {
                let mut response = http::Response::new(());
                (*response.status_mut(), *response.headers_mut()) = (status, headers);
                _ = respond.lock().send_informational(response);
            }
        }
    }
}
