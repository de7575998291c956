//! Has a request's WS-Addressing header name the origin, where the client named the router.

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};

use super::SIGNATURE;
use crate::headers::MediaType;
use crate::message::decompress;
use crate::soap::Soap;
use crate::{BaseUrl, MAX_REQUEST_BYTES, Request, Service, charset, xml};

impl Service {
    /// `request` as `origin` must get it, if that differs in its path or its `wsa:To`.
    pub fn readdress(&self, request: &Request, origin: &BaseUrl) -> Option<Request> {
        let moved = self
            .origin_target(&request.target, origin)
            .map(|target| Request { target, ..request.clone() });
        self.with_own_wsa_to(moved.as_ref().unwrap_or(request), origin).or(moved)
    }

    /// `request` with its `wsa:To` naming the origin, if the definition asks for that and the
    /// request is not signed.
    fn with_own_wsa_to(&self, request: &Request, origin: &BaseUrl) -> Option<Request> {
        if !self.rewrite_wsa_to {
            return None;
        }
        let body = decompress(&request.headers, &request.body, MAX_REQUEST_BYTES).ok()?;
        let text =
            charset::decode_xml(&body, MediaType::of(&request.headers).charset.as_deref()).ok()?;
        let document = cellway_xslt::parse(&text).ok().filter(|_| !text.contains(SIGNATURE))?;
        let to = Soap::of(&document)?.addressing("To")?;
        let address = format!("{origin}{}", request.target);
        let mut headers = request.headers.clone();
        headers.remove(CONTENT_ENCODING);
        headers.remove(CONTENT_LENGTH);
        charset::declare_utf8(&mut headers);
        Some(Request {
            headers,
            body: xml::apply(&text, vec![xml::set_text(to, &address)]).into(),
            ..request.clone()
        })
    }
}
