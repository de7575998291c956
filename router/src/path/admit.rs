//! Finds a request's service, refuses what must not go on, and reads the body.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cellway_mapping::{MAX_REQUEST_BYTES, Request};
use http::header::{AUTHORIZATION, EXPECT, HOST, VIA};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue};

use super::limiter::Pass;
use super::{Exchange, Outbound, Problem, Sender};
use crate::catalog::Entry;
use crate::mesh::header;
use crate::net::{self, Arrival, Arrived, Body, Buffered};
use crate::node::Node;

/// How long a client may take over a body that is read whole.
const LONGEST_BODY: Duration = Duration::from_secs(120);
const LARGEST_REPEATABLE: u64 = 64 << 10;

pub(super) struct Admitted {
    pub(super) entry: Arc<Entry>,
    pub(super) outbound: Outbound,
    /// The body, if it is to be streamed; `outbound` then has none.
    pub(super) unread: Option<Body>,
    pub(super) public: Option<Public>,
    pub(super) pass: Option<Pass>,
}

/// Displayed as the scheme, host and port by which a client reached this router.
pub(super) struct Public {
    host: Option<HeaderValue>,
    arrival: Arrival,
    is_behind_tls: bool,
}

impl Node {
    pub(super) async fn admit(
        &self,
        mut arrived: Arrived,
        exchange: &mut Exchange,
    ) -> Result<Admitted, Problem> {
        let mut target = arrived.uri.path_and_query().cloned().ok_or(Problem::BadPath)?;
        if target.as_str().starts_with('?') {
            target = format!("/{}", target.as_str()).parse().map_err(|_| Problem::BadPath)?;
        }
        if climbs(target.path()) {
            return Err(Problem::BadPath);
        }
        let ours =
            |via: &HeaderValue| String::from_utf8_lossy(via.as_bytes()).contains(&self.instance);
        if arrived.headers.get_all(VIA).iter().any(ours) {
            return Err(Problem::Loop);
        }
        if logs_in_per_connection(&arrived.headers) {
            return Err(Problem::ConnectionLogin);
        }
        let entry =
            self.catalog.read().as_ref().map(|catalog| catalog.route(target.path()).cloned());
        let unready = || if self.parents_loop() { Problem::Loop } else { Problem::NotReady };
        let entry =
            exchange.entry.insert(entry.ok_or_else(unready)?.ok_or(Problem::NoService)?).clone();
        let (pass, public) = if exchange.sender == Sender::Client {
            (self.let_in(&entry, &arrived)?, Some(Public::of(&arrived)))
        } else {
            exchange.child = net::parsed(&arrived.headers, &header::IDENTITY)
                .zip(net::parsed(&arrived.headers, &header::SEEN));
            (None, None)
        };
        let host = match exchange.sender {
            _ if !entry.service.passes_host() => None,
            Sender::Client => arrived.host(),
            _ => arrived.headers.get(header::HOST).cloned(),
        };
        net::strip_hop_headers(&mut arrived.headers);
        arrived.headers.remove(EXPECT);
        arrived.headers.remove(HOST);
        arrived.headers.extend(host.map(|host| (HOST, host)));

        let Arrived { method, headers, spelling, body, interims, .. } = arrived;
        let (body, unread) = match body {
            Body::Full(bytes) => (bytes, None),
            // A small body is read even so, to be able to try it on another parent or origin.
            _ if entry.service.operations.is_empty()
                && body.length() > Some(LARGEST_REPEATABLE) =>
            {
                (Bytes::new(), Some(body))
            }
            _ => {
                let read = Box::pin(self.read_body(body)).await?;
                // The time the request took to arrive belongs to the link below.
                exchange.started = Instant::now();
                read
            }
        };
        let request = Request { method, target, headers, body };
        let outbound = Outbound { request, spelling, interims, sender: exchange.sender };
        Ok(Admitted { entry, outbound, unread, public, pass })
    }

    /// Old servers do not take chunked requests, so a body is read whole if it is small enough.
    async fn read_body(&self, body: Body) -> Result<(Bytes, Option<Body>), Problem> {
        let reading = net::buffer(body, MAX_REQUEST_BYTES, Some(&self.room));
        let read =
            tokio::time::timeout(LONGEST_BODY, reading).await.map_err(|_| Problem::SlowBody)?;
        match read.map_err(|error| Problem::BadBody(error.to_string()))? {
            Buffered::Whole(bytes) => Ok((bytes, None)),
            Buffered::Streaming(body) => Ok((Bytes::new(), Some(body))),
            Buffered::Crowded(_) => Err(Problem::NoRoom),
        }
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

impl Public {
    pub(super) fn of(request: &Arrived) -> Self {
        let is_behind_tls =
            request.headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
        Self { host: request.host(), arrival: request.arrival, is_behind_tls }
    }
}

impl fmt::Display for Public {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_behind_tls || self.arrival.is_tls {
            "https://"
        } else {
            "http://"
        })?;
        match self.host.as_ref().and_then(|host| Authority::try_from(host.as_bytes()).ok()) {
            Some(host) => write!(f, "{host}"),
            None => write!(f, "{}", self.arrival.local),
        }
    }
}
