//! A request on its way up the tree.

use cellway_http::{Body, Interims, Outgoing, Spelling, Trailers};
use cellway_mapping::Request;
use http::header::{ACCEPT_ENCODING, HOST, USER_AGENT};
use http::{HeaderName, HeaderValue};

/// A request, with what is needed to pass it on as it came.
#[derive(Clone)]
pub(crate) struct Outbound {
    pub(crate) request: Request,
    pub(crate) spelling: Spelling,
    pub(crate) trailers: Trailers,
    pub(crate) interims: Interims,
    pub(crate) sender: Sender,
}

/// Who sent a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sender {
    Client,
    /// Another router of the group, for its client.
    Peer,
    /// A child, for a client.
    Child,
    /// A router nearby, for held data only.
    Neighbour,
    /// A router, to fill a replica.
    Fill,
    /// A router, to hear from the origin itself.
    Check,
}

impl Outbound {
    /// A request that no client waits for.
    pub(crate) fn own(request: Request, spelling: Spelling, sender: Sender) -> Self {
        Self {
            request,
            spelling,
            trailers: Trailers::default(),
            interims: Interims::default(),
            sender,
        }
    }

    /// Another request, on behalf of the same sender.
    pub(crate) fn with_request(&self, request: Request) -> Self {
        let Self { spelling, trailers, interims, sender, .. } = self;
        Self {
            request,
            spelling: spelling.clone(),
            trailers: trailers.clone(),
            interims: interims.clone(),
            sender: *sender,
        }
    }

    /// The same request, which no router above may answer from held data.
    pub(crate) fn for_origin(&self) -> Self {
        Self { sender: Sender::Check, ..self.clone() }
    }

    /// Names Cellway as the user agent, unless the variant has one of its own.
    pub(crate) fn signed(mut self) -> Self {
        let agent = HeaderValue::from_static(concat!("cellway/", env!("CARGO_PKG_VERSION")));
        self.request.headers.entry(USER_AGENT).or_insert(agent);
        self
    }

    /// Asks for gzip, since only the router reads the reply. A request with credentials is left as
    /// it is: the size of a compressed reply can give away a secret.
    pub(crate) fn compressed(mut self, is_private: bool) -> Self {
        if !is_private {
            self.request.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        }
        self
    }

    /// The request as a client sends it, with `more` headers, and with its body if that is
    /// `unread`.
    pub(crate) fn outgoing<'a>(
        &'a self,
        more: &'a [(HeaderName, HeaderValue)],
        unread: Option<Body>,
    ) -> Outgoing<'a> {
        let Self { request, spelling, trailers, interims, .. } = self;
        Outgoing {
            method: &request.method,
            target: request.target.as_str(),
            host: request.headers.get(HOST),
            headers: &request.headers,
            more,
            spelling,
            body: unread.unwrap_or_else(|| cellway_http::full(request.body.clone())),
            trailers,
            interims,
        }
    }
}
