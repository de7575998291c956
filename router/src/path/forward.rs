//! Sends a request one hop on: to a parent or a peer, or from the root to an origin.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cellway_mapping::{MAX_REPLY_BYTES, Reply};
use http::header::{AGE, HOST};
use http::{HeaderName, HeaderValue, response};

use super::nearby::Hops;
use super::{Outbound, Sender};
use crate::catalog::Entry;
use crate::mesh::{Way, header};
use crate::net::{self, Body, Buffered, Response, SendError, Sent, coding, parsed};
use crate::node::Node;

/// After a parent's connection fails, how long a request waits for another parent to be chosen.
const FAILOVER_WAIT: Duration = Duration::from_millis(1250);
/// A parent's own timeout, with its clearer message, should come first.
const EXTRA_PATIENCE: Duration = Duration::from_secs(10);

/// How a request is sent.
pub(crate) struct Sending {
    /// It changes nothing, so it may be sent again.
    pub(crate) is_read: bool,
    /// The reply is read whole, if it is no larger than this.
    pub(crate) read_up_to: Option<usize>,
    /// The body, if it is to be streamed. It can be sent only once.
    pub(crate) body: Option<Body>,
}

/// A reply from the next hop, with what that hop said about it.
pub(crate) struct Forwarded {
    pub(crate) response: Response,
    pub(crate) reply: Result<Reply, Unread>,
    /// How old its data was, if it did not come straight from the origin.
    pub(crate) age: Option<Duration>,
    /// The parent's own service time; zero for an origin.
    pub(crate) upstream_time: Duration,
    /// From the reply's head to its end, if it was read whole.
    pub(crate) transfer_time: Duration,
    /// See [`header::VOUCHED`]. A root needs nobody's word.
    pub(crate) is_vouched: bool,
}

/// Why a reply was not read whole.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unread {
    Unwanted,
    TooLarge,
    Crowded,
}

impl Sending {
    pub(crate) const READ: Self = Self { is_read: true, read_up_to: None, body: None };
    pub(crate) const READ_WHOLE: Self =
        Self { is_read: true, read_up_to: Some(MAX_REPLY_BYTES), body: None };
}

impl Outbound {
    pub(crate) fn sent<'a>(
        &'a self,
        more: &'a [(HeaderName, HeaderValue)],
        unread: Option<Body>,
    ) -> Sent<'a> {
        let Self { request, spelling, interims, .. } = self;
        let (method, target, headers) =
            (&request.method, request.target.as_str(), &request.headers);
        let body = unread.unwrap_or_else(|| net::full(request.body.clone()));
        Sent { method, target, host: headers.get(HOST), headers, more, spelling, body, interims }
    }
}

impl Node {
    pub(crate) async fn forward(
        &self,
        entry: &Entry,
        outbound: &Outbound,
        sending: Sending,
    ) -> Result<Forwarded, SendError> {
        let may_change = !sending.is_read;
        let began = (self.overlay.is_joined() && !may_change && outbound.sender != Sender::Fill)
            .then(|| self.now());
        let mut forwarded = match self.way_up() {
            Some(way) => Box::pin(self.send_up(way, entry, outbound, sending)).await,
            None => self.call_origins(entry, outbound, sending).await,
        };
        if let Ok(Forwarded { response, .. }) = &mut forwarded {
            if self.config.joining.cache_radius > 1 {
                response.extensions_mut().get_or_insert(Hops(1));
            }
            if let Some(micros) = began.map(|began| (self.now() - began).as_micros() as u64) {
                let mean = entry.upstream_micros.load(Relaxed);
                entry
                    .upstream_micros
                    .store(if mean == 0 { micros } else { (7 * mean + micros) / 8 }, Relaxed);
            }
        }
        match &forwarded {
            Err(SendError::Connect(_) | SendError::Busy { .. }) => {}
            _ if may_change => self.note_unsafe(
                entry,
                &outbound.request,
                forwarded.as_ref().ok().map(|it| &it.response),
            ),
            _ => {}
        }
        forwarded
    }

    /// A read is sent again if its connection breaks, as a pooled one may, or its parent fails.
    /// Anything else is sent again only if nothing of it left.
    async fn send_up(
        &self,
        mut way: Way,
        entry: &Entry,
        outbound: &Outbound,
        mut sending: Sending,
    ) -> Result<Forwarded, SendError> {
        let channel = match outbound.sender {
            Sender::Client | Sender::Peer | Sender::Child | Sender::Neighbour => header::RELAY,
            Sender::Fill => header::FILL,
            Sender::Check => header::CHECK,
        };
        let has_others = self.config.parents.len() > 1 || self.config.chooses_parent();
        let mut retries =
            if sending.body.is_some() { 0 } else { self.config.first_parents().len() };
        let is_read = sending.is_read && sending.body.is_none();
        // A parent that is killed breaks one connection and refuses the next, before it is left.
        retries *= if has_others { 3 } else { 1 };
        loop {
            let error =
                match self.send_to_router(&way, channel, entry, outbound, &mut sending).await {
                    Err(error) if retries > 0 => error,
                    outcome => return outcome,
                };
            match error {
                SendError::Broken(_) if is_read => {
                    if has_others {
                        _ = tokio::time::timeout(FAILOVER_WAIT / 25, way.failed.cancelled()).await;
                    }
                }
                SendError::Connect(_) if has_others => {
                    tokio::time::timeout(FAILOVER_WAIT, way.failed.cancelled())
                        .await
                        .map_err(|_| error)?
                }
                _ => return Err(error),
            }
            (way, retries) = (self.way_up().unwrap_or(way), retries - 1);
        }
    }

    /// A read gives up as soon as the router is known to have failed.
    pub(super) async fn send_to_router(
        &self,
        way: &Way,
        channel: &'static str,
        entry: &Entry,
        outbound: &Outbound,
        sending: &mut Sending,
    ) -> Result<Forwarded, SendError> {
        let can_give_up = sending.is_read && sending.body.is_none();
        let (mut more, service) = (Vec::with_capacity(8), &entry.service);
        more.extend(self.via.iter().cloned().chain(self.mesh_headers(channel)));
        more.extend(outbound.request.headers.get(HOST).map(|host| (header::HOST, host.clone())));
        if let Some(seen) = way.seen {
            more.push((
                header::SEEN,
                HeaderValue::try_from(seen.to_string()).map_err(http::Error::from)?,
            ));
        }
        if channel == header::FILL {
            more.extend(self.fill_rate(service).map(|rate| (header::FILL_RATE, rate.into())));
        }
        // The size of a compressed reply can give away a secret that stands beside an attacker's text.
        if self.compression.is_wanted()
            && service.credentials_in(&outbound.request.headers).is_none()
        {
            more.push((coding::DEFLATE, HeaderValue::from_static("1")));
        }
        let sent = Sent { host: None, ..outbound.sent(&more, sending.body.take()) };
        let patience = service.timeout + EXTRA_PATIENCE;
        let (read_up_to, keys, began) = (sending.read_up_to, self.keys(), self.now());
        let exchange = async {
            // A fill has a connection of its own, so that clients' replies do not queue behind it.
            let response = match channel {
                header::FILL => keys.routers.send(&way.url, sent, patience).await?,
                _ => keys.routers.send_shared(&way.url, sent, patience).await?,
            };
            let headers = response.headers();
            let Some(micros) = parsed(headers, &header::SERVICE_TIME) else {
                let status = response.status();
                return Err(SendError::Invalid(format!(
                    "{} refused the request with status {status}",
                    way.url
                )));
            };
            let age = parsed(headers, &header::AGE).map(Duration::from_millis);
            let (upstream_time, is_vouched) =
                (Duration::from_micros(micros), headers.contains_key(header::VOUCHED));
            if channel == header::RELAY {
                self.compression.time_link((self.now() - began).saturating_sub(upstream_time));
            }
            let hops =
                parsed::<u32>(headers, &header::HOPS).map(|hops| Hops(hops.saturating_add(1)));
            let mut received = self.receive(coding::inflate(response), read_up_to).await?;
            hops.map(|hops| received.response.extensions_mut().insert(hops));
            Ok(Forwarded { age: age.or(received.age), upstream_time, is_vouched, ..received })
        };
        if !can_give_up {
            return exchange.await;
        }
        let outcome = way.failed.run_until_cancelled(exchange).await;
        outcome.unwrap_or_else(|| Err(SendError::Broken(format!("{} has failed", way.url))))
    }

    /// Takes a reply in as if it came from an origin.
    pub(super) async fn receive(
        &self,
        mut response: Response,
        read_up_to: Option<usize>,
    ) -> Result<Forwarded, SendError> {
        let age = parsed(response.headers(), &AGE).map(Duration::from_secs);
        net::strip_hop_headers(response.headers_mut());
        let ((response, reply), transfer_time) = match read_up_to {
            Some(limit) => {
                let began = self.now();
                (Box::pin(self.buffer(response, limit)).await?, self.now() - began)
            }
            None => ((response, Err(Unread::Unwanted)), Duration::ZERO),
        };
        Ok(Forwarded {
            response,
            reply,
            age,
            upstream_time: Duration::ZERO,
            transfer_time,
            is_vouched: true,
        })
    }

    /// Reads the body, up to `limit`. The reply comes too if the body is whole.
    pub(crate) async fn buffer(
        &self,
        response: Response,
        limit: usize,
    ) -> Result<(Response, Result<Reply, Unread>), SendError> {
        let (head, body): (response::Parts, _) = response.into_parts();
        let body = net::buffer(body, limit, Some(&self.room)).await?;
        let reply = match &body {
            Buffered::Whole(body) => {
                Ok(Reply { status: head.status, headers: head.headers.clone(), body: body.clone() })
            }
            Buffered::Streaming(_) => Err(Unread::TooLarge),
            Buffered::Crowded(_) => Err(Unread::Crowded),
        };
        Ok((Response::from_parts(head, body.into_body()), reply))
    }
}
