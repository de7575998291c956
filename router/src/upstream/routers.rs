//! Calls other routers' mesh ports.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cellway_http::{
    Buffered, Client, Outgoing, Response, SendError, Upgraded, compression, parsed,
};
use cellway_mapping::BaseUrl;
use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Forwarded, Hops, Sending};
use crate::config::Compress;
use crate::messages::call::{Call, Outcome, Refusal};
use crate::messages::{Channel, LARGEST_LETTER, framing, header};
use crate::outbound::Outbound;
use crate::service::ServiceState;
use crate::transport::{Transport, endpoint};
use crate::tree::{NextHop, Tree};

/// Added to a service's timeout, so that the parent's own, with its clearer message, comes first.
const EXTRA_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than the root takes to ask a provider or hear from the tree.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
const LARGEST_CALL_REPLY: usize = 1 << 20;
const LETTER_TIMEOUT: Duration = Duration::from_secs(3);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Over a shorter link, compressing costs more time than it saves.
const SLOW_LINK: Duration = Duration::from_millis(5);

pub(crate) struct RouterClient {
    tree: Arc<Tree>,
    /// A running mean of the time from a request to its reply's head, less the parent's own.
    link_micros: AtomicU64,
}

/// Why another router gave no answer to a call or a letter.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CallError {
    #[error(transparent)]
    Unsent(#[from] SendError),
    #[error(transparent)]
    Unwritable(#[from] serde_json::Error),
    #[error("it did not answer in time")]
    Late,
    #[error("it refused: {0}")]
    Refused(String),
    #[error("it is not a mesh port")]
    NotMeshPort,
    #[error("{0} answered {1}")]
    Status(BaseUrl, StatusCode),
}

impl RouterClient {
    pub(super) fn new(tree: Arc<Tree>) -> Self {
        Self { tree, link_micros: AtomicU64::new(0) }
    }

    /// Passes on a request for a service. A read gives up once the router is known to have failed.
    pub(crate) async fn send(
        &self,
        hop: &NextHop,
        channel: Channel,
        service: &ServiceState,
        outbound: &Outbound,
        sending: &mut Sending,
    ) -> Result<Forwarded, SendError> {
        let can_give_up = sending.can_repeat();
        let more = self.headers_for(channel, service, outbound);
        let outgoing = Outgoing { host: None, ..outbound.outgoing(&more, sending.body.take()) };
        let timeout = service.timeout + EXTRA_TIMEOUT;
        let exchange = self.exchange(&hop.url, channel, outgoing, timeout, sending.read_up_to);
        if !can_give_up {
            return exchange.await;
        }
        let outcome = hop.failed.run_until_cancelled(exchange).await;
        outcome.unwrap_or_else(|| Err(SendError::Broken(format!("{} has failed", hop.url))))
    }

    /// The outer error says why there was no answer.
    pub(crate) async fn call(
        &self,
        url: &BaseUrl,
        call: &Call,
    ) -> Result<Result<Outcome, Refusal>, CallError> {
        let mut headers: HeaderMap = self.mesh_headers(Channel::Call).collect();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        let outgoing = Outgoing::new(&Method::POST, "/", &headers, serde_json::to_vec(call)?);
        let transport = self.tree.context().transport();
        let response = self
            .client(&transport, url, Channel::Call)
            .send(endpoint(url), outgoing, CALL_TIMEOUT)
            .await?;
        let (status, json) = read_small(response, LARGEST_CALL_REPLY).await?;
        let answer = json.and_then(|json| serde_json::from_slice(&json).ok());
        answer.ok_or_else(|| CallError::Status(url.clone(), status))
    }

    /// Sends a member of the mesh a small JSON message, and reads its answer.
    pub(crate) async fn send_letter<T: DeserializeOwned>(
        &self,
        url: &BaseUrl,
        channel: Channel,
        letter: &impl Serialize,
    ) -> Result<T, CallError> {
        let headers: HeaderMap = self.mesh_headers(channel).collect();
        let outgoing = Outgoing::new(&Method::POST, "/", &headers, serde_json::to_vec(letter)?);
        let transport = self.tree.context().transport();
        let exchange = async {
            let sent = self.client(&transport, url, channel).send_shared(
                endpoint(url),
                outgoing,
                LETTER_TIMEOUT,
            );
            read_small(sent.await?, LARGEST_LETTER).await
        };
        let answered = tokio::time::timeout(LETTER_TIMEOUT, exchange).await;
        let (status, body) = answered.map_err(|_| CallError::Late)??;
        match (status.as_u16(), body) {
            (200, Some(json)) if let Ok(answer) = serde_json::from_slice(&json) => Ok(answer),
            (400 | 401 | 409, Some(why)) if why.len() < 512 => {
                Err(CallError::Refused(String::from_utf8_lossy(&why).into_owned()))
            }
            _ => Err(CallError::NotMeshPort),
        }
    }

    /// Opens a long-lived link. The inner error is the other end's refusal.
    pub(crate) async fn open_link(
        &self,
        url: &BaseUrl,
        channel: Channel,
        extra: Option<(HeaderName, HeaderValue)>,
    ) -> Result<Result<Upgraded, Response>, SendError> {
        let headers = self.mesh_headers(channel).chain(extra).collect();
        let transport = self.tree.context().transport();
        let client = self.client(&transport, url, channel);
        client.upgrade(endpoint(url), headers, framing::UPGRADE_TO, HANDSHAKE_TIMEOUT).await
    }

    /// Has later requests to `url` make new connections, since the old ones may lead nowhere.
    pub(crate) fn forget(&self, url: &BaseUrl) {
        for client in self.tree.context().transport().mesh_clients() {
            client.forget(endpoint(url));
        }
    }

    /// Makes the connection for letters to `url`, so that the next one can be timed without that.
    pub(crate) async fn connect_for_letters(&self, url: &BaseUrl) -> Result<(), CallError> {
        let transport = self.tree.context().transport();
        let opening = self.client(&transport, url, Channel::Gossip).open_shared(endpoint(url));
        Ok(tokio::time::timeout(LETTER_TIMEOUT, opening).await.map_err(|_| CallError::Late)??)
    }

    /// Passes on a request for another protocol.
    pub(super) async fn open_tunnel(
        &self,
        url: &BaseUrl,
        service: &ServiceState,
        outbound: &Outbound,
    ) -> Result<(Response, Option<Upgraded>), SendError> {
        let more = self.headers_for(Channel::Relay, service, outbound);
        let outgoing = Outgoing { host: None, ..outbound.outgoing(&more, None) };
        let transport = self.tree.context().transport();
        let client = self.client(&transport, url, Channel::Relay);
        let (response, tunnel) =
            client.tunnel(endpoint(url), outgoing, service.timeout + EXTRA_TIMEOUT).await?;
        Ok((compression::inflate(response), tunnel))
    }

    fn client<'t>(&self, transport: &'t Transport, url: &BaseUrl, channel: Channel) -> &'t Client {
        let config = self.tree.config();
        match channel {
            _ if config.parents.contains(url) || config.peers.contains(url) => transport.routers(),
            Channel::Gossip | Channel::Locate | Channel::Note | Channel::Around => {
                transport.letters()
            }
            _ => transport.members(),
        }
    }

    async fn exchange(
        &self,
        url: &BaseUrl,
        channel: Channel,
        outgoing: Outgoing<'_>,
        timeout: Duration,
        read_up_to: Option<usize>,
    ) -> Result<Forwarded, SendError> {
        let context = self.tree.context();
        let transport = context.transport();
        let client = self.client(&transport, url, channel);
        let began = context.now();
        // A fill has a connection of its own, so that clients' replies do not queue behind it.
        let response = match channel {
            Channel::Fill => client.send(endpoint(url), outgoing, timeout).await?,
            _ => client.send_shared(endpoint(url), outgoing, timeout).await?,
        };
        let headers = response.headers();
        let Some(upstream_time) = parsed(headers, &header::SERVICE_TIME).map(Duration::from_micros)
        else {
            let status = response.status();
            let why = format!("{url} refused the request with status {status}");
            return Err(SendError::Invalid(why));
        };
        if channel == Channel::Relay {
            self.time_link((context.now() - began).saturating_sub(upstream_time));
        }
        let age = parsed(headers, &header::AGE).map(Duration::from_millis);
        let is_vouched = headers.contains_key(header::VOUCHED);
        let hops = parsed::<u32>(headers, &header::HOPS);
        let response = compression::inflate(response);
        let mut received = Forwarded::receive(context, response, read_up_to).await?;
        if let Some(hops) = hops {
            received.response.extensions_mut().insert(Hops(hops.saturating_add(1)));
        }
        Ok(Forwarded { age: age.or(received.age), upstream_time, is_vouched, ..received })
    }

    fn headers_for(
        &self,
        channel: Channel,
        service: &ServiceState,
        outbound: &Outbound,
    ) -> Vec<(HeaderName, HeaderValue)> {
        let headers = &outbound.request.headers;
        let mut more = Vec::with_capacity(8);
        more.extend(self.tree.context().via().iter().cloned().chain(self.mesh_headers(channel)));
        // Any one of a service's hosts leads the parent to the same service.
        let host = headers.get(HOST).cloned().or_else(|| service.hosts.first()?.parse().ok());
        more.extend(host.map(|host| (header::HOST, host)));
        // A peer is in a tree of its own, where this router's marks mean nothing.
        if let Some(seen) = self.tree.snapshot().seen.filter(|_| channel != Channel::Peer) {
            more.extend(seen.to_string().try_into().ok().map(|seen| (header::SEEN, seen)));
        }
        if channel == Channel::Fill {
            more.extend(service.fill_rate().map(|rate| (header::FILL_RATE, rate.into())));
        }
        // The size of a compressed reply can give away a secret that stands beside a foe's text.
        if self.wants_compression() && service.credentials_in(headers).is_none() {
            more.push((compression::DEFLATE, HeaderValue::from_static("1")));
        }
        more
    }

    fn mesh_headers(
        &self,
        channel: Channel,
    ) -> impl Iterator<Item = (HeaderName, HeaderValue)> + use<> {
        let tree = &self.tree;
        // A root links to and calls only the others of its group, whose trees are their own.
        let is_for_tree = !tree.is_root() || matches!(channel, Channel::Around | Channel::Note);
        let root = (is_for_tree && tree.is_joined()).then(|| tree.root()?.parse().ok()).flatten();
        [
            (header::TOKEN, tree.config().token.bearer()),
            (header::PROTOCOL, cellway_protocol::VERSION.into()),
            (header::IDENTITY, tree.context().own().identity.into()),
            (header::CHANNEL, HeaderValue::from_static(channel.name())),
        ]
        .into_iter()
        .chain(root.map(|root| (header::TREE, root)))
    }

    fn time_link(&self, time: Duration) {
        let mean = (self.link_micros.load(Relaxed) * 7 + time.as_micros() as u64) / 8;
        self.link_micros.store(mean, Relaxed);
    }

    fn wants_compression(&self) -> bool {
        match self.tree.config().compress {
            Compress::Always => true,
            Compress::Auto => Duration::from_micros(self.link_micros.load(Relaxed)) > SLOW_LINK,
            Compress::Never => false,
        }
    }
}

/// The body is `None` if it is over `limit`.
async fn read_small(
    response: Response,
    limit: usize,
) -> Result<(StatusCode, Option<bytes::Bytes>), SendError> {
    let status = response.status();
    match cellway_http::buffer(response.into_body(), limit, None).await? {
        Buffered::Whole(body) => Ok((status, Some(body))),
        _ => Ok((status, None)),
    }
}
