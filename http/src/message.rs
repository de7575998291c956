//! Requests as they arrive and as they are sent, whichever version of HTTP carries them.

use std::sync::Arc;

use bytes::Bytes;
use h2::server::SendResponse;
use http::uri::Authority;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri};
use parking_lot::Mutex;

use crate::connection::{Connection, Phase, Upgraded};
use crate::{Body, ConnectionInfo, Response, Trailers, http1};

/// How spellings and reason phrases cross an HTTP/2 hop between routers.
pub(crate) const SPELLING: HeaderName = HeaderName::from_static("cellway-spelling");
pub(crate) const REASON: HeaderName = HeaderName::from_static("cellway-reason");

/// A request, as a [`Handler`](crate::Handler) gets it.
pub struct Incoming {
    /// The method.
    pub method: Method,
    /// The target: a path and query, or a whole URL.
    pub uri: Uri,
    /// The headers, including the hop-by-hop ones.
    pub headers: HeaderMap,
    /// How the client spelt the header names, for passing on in [`Outgoing::spelling`].
    pub spelling: Spelling,
    /// The body. Over HTTP/1, a response that comes before it has been read closes the connection.
    pub body: Body,
    /// What follows the body, for passing on in [`Outgoing::trailers`].
    pub trailers: Trailers,
    /// The connection on which the request arrived.
    pub connection: ConnectionInfo,
    /// The way back to the client for interim responses, for passing on in [`Outgoing::interims`].
    pub interims: Interims,
}

/// A request for a [`Client`](crate::Client) to send.
///
/// `Host`, `Content-Length` and `Transfer-Encoding` are written afresh, whatever the headers say.
pub struct Outgoing<'a> {
    /// The method.
    pub method: &'a Method,
    /// The path and query, percent-encoded.
    pub target: &'a str,
    /// The `Host` to send in place of the server's own name. It applies to HTTP/1.1 only.
    pub host: Option<&'a HeaderValue>,
    /// The headers.
    pub headers: &'a HeaderMap,
    /// Further headers, so that a caller can add some without copying `headers`.
    pub more: &'a [(HeaderName, HeaderValue)],
    /// How to spell the header names.
    pub spelling: &'a Spelling,
    /// The body. Over HTTP/1.1, one of unknown length is sent in chunks.
    pub body: Body,
    /// What follows the body.
    pub trailers: &'a Trailers,
    /// Where the server's interim responses go.
    pub interims: &'a Interims,
}

/// The header names that were not spelt in the usual way, with commas between. Some old programs
/// know a header by one spelling only.
#[derive(Clone, Debug, Default)]
pub struct Spelling(pub(super) Bytes);

/// How a server spelt its response. It travels in the response's extensions, if it is unusual.
#[derive(Clone, Debug, Default)]
pub(crate) struct ResponseSpelling {
    pub(crate) names: Spelling,
    /// The reason phrase, if it is not the usual one for the status.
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

impl Interims {
    /// Sends the client the head of a server's 101, and hands the connection over. The handler's own
    /// response is then dropped.
    pub fn switch(&self, response: &Response) -> Option<Upgraded> {
        let InterimSink::Http1(connection) = &self.0 else { return None };
        let spelling = response.extensions().get().cloned().unwrap_or_default();
        let mut head = http1::status_and_headers(response.status(), response.headers(), &spelling);
        head.extend(b"\r\n");
        let mut state = connection.lock();
        state.queue(&head);
        state.phase = Phase::Upgraded;
        Some(Upgraded(connection.clone()))
    }

    /// Ends if the client goes away, and otherwise never. The request's body must have been read.
    ///
    /// The server itself drops the handler of a safe request whose client has gone. It lets any
    /// other run to its end, so a handler that knows it to be a read may watch this.
    pub async fn client_gone(&self) {
        match &self.0 {
            InterimSink::Nowhere => std::future::pending().await,
            InterimSink::Http1(connection) => crate::http1::client_gone(connection, true).await,
            InterimSink::Http2(respond) => {
                _ = std::future::poll_fn(|context| respond.lock().poll_reset(context)).await;
            }
        }
    }
}

impl Incoming {
    /// The protocols that it asks to switch to, if it does so in a way that can be passed on.
    pub fn wanted_upgrade(&self) -> Option<HeaderValue> {
        let protocols = self.headers.get(http::header::UPGRADE)?;
        let has = |name, word: &[u8]| {
            crate::tokens(&self.headers, name).any(|it| it.eq_ignore_ascii_case(word))
        };
        // A client that switched to HTTP/2 would talk to the origin with no router looking.
        let is_for_http = has(http::header::UPGRADE, b"h2c") || has(http::header::UPGRADE, b"h2");
        let can_switch =
            matches!(self.interims.0, InterimSink::Http1(_)) && self.body.length() == Some(0);
        (can_switch && !is_for_http && has(http::header::CONNECTION, b"upgrade"))
            .then(|| protocols.clone())
    }

    /// Whether the client says in `TE` that it reads trailers.
    pub fn takes_trailers(&self) -> bool {
        crate::tokens(&self.headers, http::header::TE)
            .any(|it| it.eq_ignore_ascii_case(b"trailers"))
    }

    /// The host and port that the request names.
    pub fn host(&self) -> Option<HeaderValue> {
        let absolute =
            self.uri.authority().map(Authority::as_str).and_then(|host| host.parse().ok());
        absolute.or_else(|| self.headers.get(http::header::HOST).cloned())
    }

    /// Answers 101, and hands the connection over. The handler's own response is then dropped. Only
    /// an HTTP/1.1 connection can be upgraded.
    pub fn upgrade(&self, protocol: &str) -> Option<Upgraded> {
        let InterimSink::Http1(connection) = &self.interims.0 else { return None };
        let head = format!(
            "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: {protocol}\r\n\r\n"
        );
        let mut state = connection.lock();
        state.queue(head.as_bytes());
        state.phase = Phase::Upgraded;
        Some(Upgraded(connection.clone()))
    }
}

impl<'a> Outgoing<'a> {
    /// A request with the usual spelling, whose interim responses are dropped.
    pub fn new(
        method: &'a Method,
        target: &'a str,
        headers: &'a HeaderMap,
        body: impl Into<Bytes>,
    ) -> Self {
        static USUAL: Spelling = Spelling(Bytes::new());
        static NO_TRAILERS: Trailers = Trailers::NONE;
        Self {
            trailers: &NO_TRAILERS,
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

    /// The headers to send, without those that are written afresh.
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
        let is_usually_bodiless = self.method.is_safe() || self.method == Method::DELETE;
        self.body.length().filter(|&length| {
            length > 0
                || !is_usually_bodiless
                || self.headers.contains_key(http::header::CONTENT_LENGTH)
        })
    }
}

impl Spelling {
    /// Writes `name` as it was spelt, or else in the usual way.
    pub(crate) fn write(&self, name: &str, out: &mut Vec<u8>) {
        let is_this_name = |unusual: &&[u8]| unusual.eq_ignore_ascii_case(name.as_bytes());
        let unusual = if self.0.is_empty() {
            None
        } else {
            self.0.split(|&byte| byte == b',').find(is_this_name)
        };
        if let Some(unusual) = unusual.or_else(|| irregular(name.as_bytes())) {
            return out.extend_from_slice(unusual);
        }
        let start = out.len();
        let mut before = b'-';
        out.extend_from_slice(name.as_bytes());
        for byte in &mut out[start..] {
            *byte = cased(std::mem::replace(&mut before, *byte), *byte);
        }
    }

    /// Whether [`Self::write`] would spell `name` this way without being told.
    pub(crate) fn is_usual(name: &[u8]) -> bool {
        let is_capitalised = || {
            let pairs = [b'-'].iter().chain(name).zip(name);
            pairs
                .fold(true, |all_match, (&before, &byte)| all_match & (byte == cased(before, byte)))
        };
        irregular(name).map_or_else(is_capitalised, |usual| usual == name)
    }
}

/// The usual spelling of the few names that are not simply capitalised.
fn irregular(name: &[u8]) -> Option<&'static [u8]> {
    [&b"SOAPAction"[..], b"ETag", b"WWW-Authenticate"]
        .into_iter()
        .find(|usual| usual.eq_ignore_ascii_case(name))
}

/// Capitalises a letter that follows a hyphen, and lowers any other.
fn cased(before: u8, byte: u8) -> u8 {
    if before == b'-' { byte.to_ascii_uppercase() } else { byte.to_ascii_lowercase() }
}

impl Interims {
    /// Sends an interim response to the client. The server answers `Expect` itself, so a 100 from
    /// upstream goes no further.
    pub(crate) fn pass(
        &self,
        status: StatusCode,
        mut headers: HeaderMap,
        spelling: &ResponseSpelling,
    ) {
        super::strip_hop_headers(&mut headers);
        headers.remove(http::header::CONTENT_LENGTH);
        match &self.0 {
            _ if status == StatusCode::CONTINUE => {}
            InterimSink::Nowhere => {}
            InterimSink::Http1(connection) => {
                let mut head = http1::status_and_headers(status, &headers, spelling);
                head.extend(b"\r\n");
                let mut state = connection.lock();
                if state.phase == Phase::Handling {
                    state.queue(&head);
                }
            }
            InterimSink::Http2(respond) => {
                let mut response = http::Response::new(());
                *response.status_mut() = status;
                *response.headers_mut() = headers;
                _ = respond.lock().send_informational(response);
            }
        }
    }
}
