//! Has a reply name this router where it named the origin.
//!
//! A body that is whole is rewritten as a whole. Any other is rewritten as it passes. One that was
//! made from held data brings its [`AddressHoles`] in the response's extensions, and is not
//! searched.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use cellway_cache::forbids_transforming;
use cellway_http::{Body, Response, SendError};
use cellway_mapping::{AddressHoles, Addresses, OwnedAddresses, Reply, Request, Rewriter, Service};
use futures_util::{StreamExt, stream};
use http::header::{CONTENT_ENCODING, CONTENT_LOCATION, CONTENT_TYPE, LINK, LOCATION};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, Method, StatusCode};
use tokio::time::{Instant, timeout_at};

use super::{Problem, PublicAddress};
use crate::service::ServiceState;
use crate::tasks::LARGEST_INLINE_WORK;
use crate::tree::{Catalog, Tree};

const WITH_ADDRESSES: [HeaderName; 3] = [CONTENT_LOCATION, LINK, LOCATION];
/// How long a reply's head waits for the start of its body. A body that is seen to have no address
/// keeps its length and its `ETag`.
const LONGEST_WAIT_FOR_OPENING: Duration = Duration::from_millis(10);
const LARGEST_OPENING: usize = 64 << 10;
/// What a compressed text is taken to grow by, to reserve memory for it.
const USUAL_INFLATION: usize = 16;

/// Where a reply may name the origin.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Extent {
    Headers,
    BodyToo,
}

/// Which addresses to rewrite for one client, and to what.
#[derive(Clone)]
struct Rewriting {
    service: Arc<Service>,
    catalog: Catalog,
    public: String,
}

/// Whether the body of the reply to `request` may well name the origin.
pub(super) fn are_likely(service: &Service, request: &Request) -> bool {
    service.rewrite_addresses || request.method == Method::GET && may_be_wsdl(&request.target, "")
}

/// `is_claimed` says that an operation claims the request; otherwise a GET may fetch a description.
pub(super) fn extent(
    service: &Service,
    request: &Request,
    is_claimed: bool,
    response: &Response,
) -> Option<Extent> {
    let headers = response.headers();
    let may_describe = !is_claimed && request.method == Method::GET;
    let is_in_body = || {
        let media = headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok()).unwrap_or_default();
        let is_text = ["xml", "json", "html", "text/plain"].iter().any(|word| media.contains(word));
        let may_have_addresses = service.rewrite_addresses && is_text
            || may_describe && may_be_wsdl(&request.target, media);
        may_have_addresses
            && !forbids_transforming(headers)
            && !forbids_transforming(&request.headers)
    };
    let has_document = response.status() == StatusCode::OK && request.method != Method::HEAD;
    let has_no_holes = || response.extensions().get().is_some_and(AddressHoles::is_empty);
    if has_document
        && (service.rewrite_addresses || may_describe)
        && !has_no_holes()
        && is_in_body()
    {
        return Some(Extent::BodyToo);
    }
    headers.keys().any(|name| WITH_ADDRESSES.contains(name)).then_some(Extent::Headers)
}

/// Makes the addresses in a reply name this router, at `public`, in place of the origin.
pub(super) async fn rewrite(
    tree: &Tree,
    service: &ServiceState,
    extent: Extent,
    public: PublicAddress,
    response: Response,
) -> Result<Response, Problem> {
    let service = service.compiled().clone();
    let public = format!("{public}{}", service.stripped_path().unwrap_or_default());
    let rewriting = Rewriting { service, catalog: tree.catalog(), public };
    let (mut head, mut body) = response.into_parts();
    if extent == Extent::BodyToo {
        // They may have a digest of the body as it was.
        head.extensions.remove::<cellway_http::Trailers>();
        let holes = head.extensions.remove();
        body = rewriting.body(tree, &mut head.headers, body, holes).await?;
    }
    rewriting.headers(&mut head.headers);
    Ok(Response::from_parts(head, body))
}

impl Rewriting {
    fn headers(&self, headers: &mut HeaderMap) {
        for (_, value) in headers.iter_mut().filter(|(name, _)| WITH_ADDRESSES.contains(name)) {
            let text = value.to_str().ok().map(|text| {
                self.service
                    .public_path(text)
                    .unwrap_or_else(|| self.apply(|it| it.rewrite_text(text)))
            });
            if let Some(rewritten) = text.and_then(|text| text.try_into().ok()) {
                *value = rewritten;
            }
        }
    }

    async fn body(
        &self,
        tree: &Tree,
        headers: &mut HeaderMap,
        body: Body,
        holes: Option<AddressHoles>,
    ) -> Result<Body, Problem> {
        let length = body.length();
        let (opening, rest) = read_opening(body).await.map_err(SendError::from)?;
        let Some(rest) = rest else { return self.whole(tree, headers, opening, holes).await };
        let is_left_alone = self.apply(|addresses| addresses.leaves_alone(headers, &opening));
        let body = Body::streaming(stream::iter([Ok(opening)]).chain(rest), length);
        Ok(if is_left_alone { body } else { self.stream(headers, body) })
    }

    async fn whole(
        &self,
        tree: &Tree,
        headers: &mut HeaderMap,
        body: Bytes,
        holes: Option<AddressHoles>,
    ) -> Result<Body, Problem> {
        let growth = if headers.contains_key(CONTENT_ENCODING) { USUAL_INFLATION } else { 1 };
        let text_bytes = growth * body.len();
        let reply = Reply { status: StatusCode::OK, headers: std::mem::take(headers), body };
        let (reply, rewritten) = if text_bytes <= LARGEST_INLINE_WORK {
            let rewritten = self.reply(&reply, holes);
            (reply, rewritten)
        } else {
            // Without the memory for a copy, it is rewritten piece by piece.
            let memory = tree.context().buffers().reservation();
            if !memory.grow(2 * text_bytes) {
                *headers = reply.headers;
                return Ok(self.stream(headers, in_pieces(reply.body)));
            }
            let this = self.clone();
            let rewriting = tree.tasks().compute(move || {
                let mut rewritten = this.reply(&reply, holes);
                if let Some(copy) = &mut rewritten {
                    copy.body = memory.attach(std::mem::take(&mut copy.body));
                }
                (reply, rewritten)
            });
            rewriting.await.map_err(|_| Problem::NotReady)?
        };
        let reply = rewritten.unwrap_or(reply);
        *headers = reply.headers;
        Ok(Body::Full(reply.body))
    }

    fn reply(&self, reply: &Reply, holes: Option<AddressHoles>) -> Option<Reply> {
        self.apply(|addresses| match holes {
            Some(holes) => addresses.fill_holes(reply, holes),
            None => addresses.rewrite_reply(reply),
        })
    }

    fn stream(&self, headers: &mut HeaderMap, body: Body) -> Body {
        let this = self.clone();
        let addresses = OwnedAddresses {
            origins: self.service.origins.clone(),
            aliases: self.service.aliases.clone(),
            everywhere: self.service.rewrite_addresses,
            public: self.public.clone(),
            is_routed: Arc::new(move |path| this.is_routed(path)),
        };
        let Some(rewriter) = Rewriter::new(addresses, headers) else { return body };
        rewriter.settle_headers(headers);
        let pieces = stream::try_unfold(Some((rewriter, body)), |state| async {
            let Some((mut rewriter, mut body)) = state else { return Ok(None) };
            tokio::task::consume_budget().await;
            let rewritten = if rewriter.has_backlog() {
                rewriter.resume()
            } else if let Some(piece) = body.next().await {
                rewriter.push(piece?)
            } else {
                return Ok(Some((rewriter.finish().map_err(io::Error::other)?, None)));
            };
            Ok(Some((rewritten.map_err(io::Error::other)?, Some((rewriter, body)))))
        });
        Body::streaming(pieces, None)
    }

    fn apply<T>(&self, rewrite: impl FnOnce(Addresses<'_>) -> T) -> T {
        rewrite(Addresses {
            origins: &self.service.origins,
            aliases: &self.service.aliases,
            everywhere: self.service.rewrite_addresses,
            public: &self.public,
            is_routed: &|path| self.is_routed(path),
        })
    }

    /// Whether this router passes `path` on to the same origin.
    fn is_routed(&self, path: &str) -> bool {
        let service = &self.service;
        let host = || service.hosts.first()?.parse().ok();
        let Some(stripped) = service.stripped_path() else {
            let is_alike = |other: &&Arc<ServiceState>| {
                other.origins == service.origins && other.stripped_path().is_none()
            };
            return self.catalog.route(host, path).filter(is_alike).is_some();
        };
        self.catalog
            .route(host, &format!("{stripped}{path}"))
            .is_some_and(|it| it.name == service.name)
    }
}

/// Reads what arrives at once. Also returns the rest, unless that was all.
async fn read_opening(mut body: Body) -> io::Result<(Bytes, Option<Body>)> {
    if let Body::Full(whole) = body {
        return Ok((whole, None));
    }
    let deadline = Instant::now() + LONGEST_WAIT_FOR_OPENING;
    let mut opening = BytesMut::new();
    while opening.len() < LARGEST_OPENING
        && let Ok(piece) = timeout_at(deadline, body.next()).await
    {
        match piece {
            Some(piece) => opening.extend_from_slice(&piece?),
            None => return Ok((opening.freeze(), None)),
        }
    }
    Ok((opening.freeze(), Some(body)))
}

fn in_pieces(whole: Bytes) -> Body {
    let length = whole.len();
    let starts = (0..length).step_by(LARGEST_OPENING);
    let pieces =
        starts.map(move |start| Ok(whole.slice(start..length.min(start + LARGEST_OPENING))));
    Body::streaming(stream::iter(pieces), Some(length as u64))
}

/// Servers label WSDLs and schemas loosely, so the URL counts too.
fn may_be_wsdl(target: &PathAndQuery, media: &str) -> bool {
    let target = target.as_str().to_ascii_lowercase();
    ["/xml", "_xml", "wsdl", "xsd"].iter().any(|word| media.contains(word))
        || target.contains("wsdl")
        || target.contains("xsd")
}
