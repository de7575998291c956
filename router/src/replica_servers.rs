//! The router's side of the replica protocol: copies that stand on other servers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_http::{Buffered, Outgoing, SendError};
use cellway_mapping::{BaseUrl, MAX_REPLY_BYTES, Reply};
use cellway_protocol::placement::CopyId;
use cellway_replica::wire::{self, ANSWER_PATH, REPLICAS_HEADER, REPLICAS_PATH};
use cellway_replica::{Host, Referral};
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};
use parking_lot::Mutex;

use crate::outbound::Outbound;
use crate::transport::endpoint;
use crate::tree::Tree;
use crate::upstream::read_whole;

/// A provider's server copies its data before it confirms.
const PLACE_TIMEOUT: Duration = Duration::from_secs(600);
const RELEASE_TIMEOUT: Duration = Duration::from_secs(10);
/// A replica server is nearby; if it is slower than this, upstream is the better bet.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
const LARGEST_CONFIRMATION: usize = 1 << 20;

pub(crate) struct ReplicaServers {
    tree: Arc<Tree>,
    /// The server of each copy.
    hosts: Mutex<HashMap<CopyId, Host>>,
}

/// Why a server did not take a copy.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PlaceError {
    #[error("replica server {0}: {1}")]
    Unreachable(String, SendError),
    #[error("the replica server finds it too large")]
    TooLarge,
    #[error("replica server {server} answered {status}: {said:.200}")]
    Refused { server: String, status: StatusCode, said: String },
}

impl ReplicaServers {
    pub(crate) fn new(tree: Arc<Tree>) -> Arc<Self> {
        Arc::new(Self { tree, hosts: Mutex::default() })
    }

    /// The URL of the server that has a copy, unless the copy is in this router.
    pub(crate) fn server_of(&self, id: CopyId) -> Option<String> {
        self.hosts.lock().get(&id).map(|host| host.url.clone())
    }

    /// Has a server take a copy. Returns the copy's size.
    pub(crate) async fn place(
        &self,
        id: CopyId,
        host: &Host,
        placement: wire::Placement,
    ) -> Result<u64, PlaceError> {
        let sent = self.put(id, host, placement).await;
        let (status, body) = sent.map_err(|why| PlaceError::Unreachable(host.url.clone(), why))?;
        if status == StatusCode::PAYLOAD_TOO_LARGE {
            return Err(PlaceError::TooLarge);
        }
        if !status.is_success() {
            let said = String::from_utf8_lossy(&body).into_owned();
            return Err(PlaceError::Refused { server: host.url.clone(), status, said });
        }
        self.hosts.lock().insert(id, host.clone());
        Ok(serde_json::from_slice::<wire::Confirmation>(&body).unwrap_or_default().bytes)
    }

    /// Discards a copy, wherever it stands.
    pub(crate) fn release(&self, id: CopyId) {
        self.tree.held().store().release(id, self.tree.now());
        let Some(host) = self.hosts.lock().remove(&id) else { return };
        let Ok((server, target)) = self.address(&host, id) else { return };
        let transport = self.tree.context().transport();
        // If this is lost, the server drops the copy when it expires.
        self.tree.tasks().spawn(async move {
            let headers = authorization(&host);
            let outgoing = Outgoing::new(&Method::DELETE, &target, &headers, "");
            _ = transport.origins().send(endpoint(&server), outgoing, RELEASE_TIMEOUT).await;
        });
    }

    /// Has a server answer a read. One that is down or has lost a copy is not asked again.
    pub(crate) async fn ask(&self, referral: &Referral, outbound: &Outbound) -> Option<Reply> {
        let why = match self.send_read(referral, outbound).await {
            Ok(Some(reply)) if reply.status == StatusCode::OK => return Some(reply),
            Ok(Some(reply)) if reply.status != StatusCode::MISDIRECTED_REQUEST => {
                format!("it answered {}", reply.status)
            }
            Ok(_) => return None,
            Err(error) => error.to_string(),
        };
        let router = &self.tree.config().name;
        tracing::warn!(router, server = referral.host.url, why, "a replica server failed");
        self.tree.report_lost(referral.replicas.clone());
        None
    }

    async fn put(
        &self,
        id: CopyId,
        host: &Host,
        placement: wire::Placement,
    ) -> Result<(StatusCode, bytes::Bytes), SendError> {
        let invalid = |why: &dyn ToString| SendError::Invalid(why.to_string());
        let (server, target) = self.address(host, id)?;
        let json = self.tree.tasks().compute(move || serde_json::to_vec(&placement)).await;
        let json = json.map_err(|why| invalid(&why))?.map_err(|why| invalid(&why))?;
        let mut headers = authorization(host);
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        let outgoing = Outgoing::new(&Method::PUT, &target, &headers, json);
        let transport = self.tree.context().transport();
        let response = transport.origins().send(endpoint(&server), outgoing, PLACE_TIMEOUT).await?;
        let status = response.status();
        match cellway_http::buffer(response.into_body(), LARGEST_CONFIRMATION, None).await? {
            Buffered::Whole(body) => Ok((status, body)),
            _ => Err(invalid(&"the reply is too large")),
        }
    }

    async fn send_read(
        &self,
        Referral { host, replicas, .. }: &Referral,
        outbound: &Outbound,
    ) -> Result<Option<Reply>, SendError> {
        let names: Vec<_> = replicas.iter().map(|&id| self.name(id)).collect();
        let names = HeaderValue::try_from(names.join(",")).map_err(http::Error::from)?;
        let url = format!("{}{ANSWER_PATH}{}", host.url, outbound.request.target);
        let (server, target) = split(&url)?;
        let mut headers = outbound.request.headers.clone();
        headers.insert(REPLICAS_HEADER, names);
        headers.remove(AUTHORIZATION);
        headers.extend(authorization(host));
        let outgoing =
            Outgoing { target: &target, headers: &headers, ..outbound.outgoing(&[], None) };
        let context = self.tree.context();
        let transport = context.transport();
        let sending = transport.origins().send(endpoint(&server), outgoing, ANSWER_TIMEOUT);
        let mut response = sending.await?;
        cellway_http::strip_hop_headers(response.headers_mut());
        let (_, reply) = read_whole(context, response, MAX_REPLY_BYTES).await?;
        Ok(reply.ok())
    }

    /// A copy's name is unique among all routers, so that several can share a server.
    fn name(&self, id: CopyId) -> String {
        format!("{}-{id}", self.tree.context().instance())
    }

    fn address(&self, host: &Host, id: CopyId) -> Result<(BaseUrl, String), SendError> {
        split(&format!("{}{REPLICAS_PATH}{}", host.url, self.name(id)))
    }
}

fn authorization(host: &Host) -> HeaderMap {
    host.token.iter().map(|token| (AUTHORIZATION, token.bearer())).collect()
}

/// A URL's server, and the target to ask it for.
fn split(url: &str) -> Result<(BaseUrl, String), SendError> {
    let uri: Option<Uri> = url.parse().ok();
    let parts = uri.and_then(|uri| Some((BaseUrl::of(&uri)?, uri.path_and_query()?.to_string())));
    parts.ok_or_else(|| SendError::Invalid(format!("{url} is not a usable address")))
}
