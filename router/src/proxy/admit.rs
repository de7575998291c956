//! Finds a request's service, refuses what must not go on, and reads the body.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cellway_http::{Body, Buffered, Incoming, parsed};
use cellway_mapping::{MAX_REQUEST_BYTES, Request};
use http::header::{AUTHORIZATION, EXPECT, HOST, TE, TRAILER, VIA};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue};

use super::{Exchange, Problem, PublicAddress, forwarding};
use crate::config::Config;
use crate::messages::header;
use crate::outbound::{Outbound, Sender};
use crate::service::{Pass, ServiceState};
use crate::tree::Tree;

/// How long a client may take over a body that is read whole.
const LONGEST_BODY: Duration = Duration::from_secs(120);
/// A body of up to this size is always read, so that another parent or origin can be tried.
const LARGEST_REPEATABLE: u64 = 64 << 10;

pub(super) struct Admitted {
    pub(super) outbound: Outbound,
    /// The body, if it is to be streamed; `outbound` then has none.
    pub(super) unread: Option<Body>,
    /// Set for a client's request, and not for another router's.
    pub(super) public: Option<PublicAddress>,
    pub(super) pass: Option<Pass>,
}

/// Finds the service that a request is for, unless the request must not go anywhere.
pub(super) fn route(
    tree: &Tree,
    incoming: &Incoming,
    sender: Sender,
) -> Result<Arc<ServiceState>, Problem> {
    let path = incoming.uri.path();
    if incoming.uri.path_and_query().is_none() || climbs(path) {
        return Err(Problem::BadPath);
    }
    let instance = tree.context().instance();
    let is_ours = |via: &HeaderValue| String::from_utf8_lossy(via.as_bytes()).contains(instance);
    if incoming.headers.get_all(VIA).iter().any(is_ours) {
        return Err(Problem::Loop);
    }
    if logs_in_per_connection(&incoming.headers) {
        return Err(Problem::ConnectionLogin);
    }
    let snapshot = tree.snapshot();
    match &snapshot.catalog {
        Some(catalog) => {
            let host = || match sender {
                Sender::Client => incoming.host(),
                _ => incoming.headers.get(header::HOST).cloned(),
            };
            catalog.route(host, path).cloned().ok_or(Problem::NoService)
        }
        None if snapshot.upward.has_loop => Err(Problem::Loop),
        None => Err(Problem::NotReady),
    }
}

/// Applies the service's limits, and makes the request ready to go up the tree.
pub(super) async fn admit(
    tree: &Tree,
    service: &ServiceState,
    mut incoming: Incoming,
    exchange: &mut Exchange,
) -> Result<Admitted, Problem> {
    let target = target_of(&incoming).ok_or(Problem::BadPath)?;
    let mut pass = None;
    let mut public = None;
    if exchange.sender == Sender::Client {
        if let Some(quotas) = service.quotas() {
            pass = Some(quotas.enter(tree.now(), client_address(tree.config(), &incoming))?);
        }
        if service.forward_client {
            forwarding::describe_client(tree.config(), &mut incoming);
        }
        public = Some(PublicAddress::of(&incoming));
    } else {
        let identity = parsed(&incoming.headers, &header::IDENTITY);
        exchange.child = identity.zip(parsed(&incoming.headers, &header::SEEN));
    }
    let host = match exchange.sender {
        _ if !service.passes_host() => None,
        Sender::Client => incoming.host(),
        _ => incoming.headers.get(header::HOST).cloned(),
    };
    let takes_trailers = incoming.takes_trailers();
    cellway_http::strip_hop_headers(&mut incoming.headers);
    if takes_trailers {
        incoming.headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    incoming.headers.remove(EXPECT);
    incoming.headers.remove(HOST);
    incoming.headers.extend(host.map(|host| (HOST, host)));

    let Incoming { method, headers, spelling, body, trailers, interims, .. } = incoming;
    // Trailers need chunks, which old servers do not take, so only announced ones are passed on.
    let trailers = if headers.contains_key(TRAILER) { trailers } else { Default::default() };
    let is_streamed = service.operations.is_empty() && body.length() > Some(LARGEST_REPEATABLE);
    let (body, unread) = match body {
        Body::Full(bytes) => (bytes, None),
        _ if is_streamed => (Bytes::new(), Some(body)),
        _ => {
            let read = Box::pin(read_body(tree, body)).await?;
            // The time the request took to arrive belongs to the link below.
            exchange.started = Instant::now();
            read
        }
    };
    let request = Request { method, target, headers, body };
    let outbound = Outbound { request, spelling, trailers, interims, sender: exchange.sender };
    Ok(Admitted { outbound, unread, public, pass })
}

/// The nearest address that is not a trusted proxy's. One IPv6 client has a whole /64.
pub(super) fn client_address(config: &Config, request: &Incoming) -> IpAddr {
    let parse = |text: &str| {
        let text = text.trim();
        text.parse().or_else(|_| text.parse().map(|with_port: SocketAddr| with_port.ip()))
    };
    let lines = request.headers.get_all("x-forwarded-for").iter().rev();
    let mut earlier =
        lines.flat_map(|line| line.to_str().unwrap_or_default().rsplit(',')).map(parse);
    let mut address = request.connection.remote.ip().to_canonical();
    while config.trusts_proxy(address)
        && let Some(Ok(before)) = earlier.next()
    {
        address = before.to_canonical();
    }
    client_of(address)
}

/// What stands for the client with this address.
pub(crate) fn client_of(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        v4 => v4,
    }
}

/// An absolute URL may have a query and no path.
fn target_of(incoming: &Incoming) -> Option<PathAndQuery> {
    let target = incoming.uri.path_and_query()?;
    if target.as_str().starts_with('?') {
        return format!("/{}", target.as_str()).parse().ok();
    }
    Some(target.clone())
}

/// Old servers do not take chunked requests, so a body is read whole if it is small enough.
async fn read_body(tree: &Tree, body: Body) -> Result<(Bytes, Option<Body>), Problem> {
    let reading = cellway_http::buffer(body, MAX_REQUEST_BYTES, Some(tree.context().buffers()));
    let read = tokio::time::timeout(LONGEST_BODY, reading).await.map_err(|_| Problem::SlowBody)?;
    match read.map_err(|error| Problem::BadBody(error.to_string()))? {
        Buffered::Whole(bytes) => Ok((bytes, None)),
        Buffered::Streaming(body) => Ok((Bytes::new(), Some(body))),
        Buffered::Crowded(_) => Err(Problem::NoRoom),
    }
}

/// Whether an origin might resolve `path` to somewhere outside the service's own.
fn climbs(path: &str) -> bool {
    if !path.contains(['.', '%']) {
        return false;
    }
    let plain =
        path.to_ascii_lowercase().replace("%2e", ".").replace("%2f", "/").replace("%5c", "/");
    plain.split(['/', '\\', ';']).any(|segment| segment == "..")
}

/// NTLM and Negotiate log a connection in, and routers share their connections among clients.
fn logs_in_per_connection(headers: &HeaderMap) -> bool {
    headers.get_all(AUTHORIZATION).iter().any(|value| {
        let scheme = value.as_bytes().split(u8::is_ascii_whitespace).next().unwrap_or_default();
        scheme.eq_ignore_ascii_case(b"ntlm") || scheme.eq_ignore_ascii_case(b"negotiate")
    })
}
