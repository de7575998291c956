//! Has a reply name this router where it named the origin.

use cellway_cache::forbids_transforming;
use cellway_mapping::{Addresses, MAX_REPLY_BYTES, Request, Service};
use http::header::{CONTENT_LOCATION, CONTENT_TYPE, LINK, LOCATION};
use http::uri::PathAndQuery;
use http::{HeaderName, Method, StatusCode};

use super::{Problem, PublicAddress};
use crate::tree::Tree;
use crate::upstream::{Unread, read_whole};
use cellway_http::Response;

const WITH_ADDRESSES: [HeaderName; 3] = [CONTENT_LOCATION, LINK, LOCATION];

/// Where a reply may name the origin.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Extent {
    Headers,
    BodyToo,
}

/// Makes the addresses in a reply name this router, at `public`, in place of the origin.
pub(super) async fn rewrite(
    tree: &Tree,
    service: &Service,
    extent: Extent,
    public: PublicAddress,
    mut response: Response,
) -> Result<Response, Problem> {
    let public = &public.to_string();
    let mut document = None;
    if extent == Extent::BodyToo {
        (response, document) = match read_whole(tree.context(), response, MAX_REPLY_BYTES).await? {
            (_, Err(Unread::Crowded)) => return Err(Problem::NoRoom),
            (response, document) => (response, document.ok()),
        };
    }
    let catalog = tree.catalog();
    let is_routed =
        |path: &str| catalog.route(path).is_some_and(|entry| entry.origins == service.origins);
    let (origins, aliases, everywhere) =
        (&service.origins[..], &service.aliases[..], service.rewrite_addresses);
    let addresses = Addresses { origins, aliases, everywhere, public, is_routed: &is_routed };
    if let Some(rewritten) = document.and_then(|document| addresses.rewrite_reply(&document)) {
        *response.headers_mut() = rewritten.headers;
        *response.body_mut() = cellway_http::full(rewritten.body);
    }
    for (_, value) in
        response.headers_mut().iter_mut().filter(|(name, _)| WITH_ADDRESSES.contains(name))
    {
        if let Some(rewritten) =
            value.to_str().ok().and_then(|text| addresses.rewrite_text(text).try_into().ok())
        {
            *value = rewritten;
        }
    }
    Ok(response)
}

/// `is_claimed` says that an operation claims the request; otherwise a GET may fetch a description.
pub(super) fn extent(
    service: &Service,
    request: &Request,
    is_claimed: bool,
    response: &Response,
) -> Option<Extent> {
    let headers = response.headers();
    let is_in_body = || {
        let media =
            headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let is_text = ["xml", "json", "html", "text/plain"].iter().any(|word| media.contains(word));
        (service.rewrite_addresses && is_text
            || !is_claimed && request.method == Method::GET && may_be_wsdl(&request.target, media))
            && !forbids_transforming(headers)
            && !forbids_transforming(&request.headers)
    };
    let has_document = response.status() == StatusCode::OK && request.method != Method::HEAD;
    if has_document && (service.rewrite_addresses || request.method == Method::GET) && is_in_body()
    {
        return Some(Extent::BodyToo);
    }
    headers.keys().any(|name| WITH_ADDRESSES.contains(name)).then_some(Extent::Headers)
}

/// Servers label WSDLs and schemas loosely, so the URL counts too.
fn may_be_wsdl(target: &PathAndQuery, media: &str) -> bool {
    let target = target.as_str().to_ascii_lowercase();
    ["/xml", "_xml", "wsdl", "xsd"].iter().any(|word| media.contains(word))
        || target.contains("wsdl")
        || target.contains("xsd")
}
