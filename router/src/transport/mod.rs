//! The TLS acceptors and HTTP clients, which all depend on certificates and are replaced as one.

mod greeting;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cellway_http::{Client, Endpoint, TlsError, Trust};
use cellway_mapping::{BaseUrl, Reply};
use reqwest::redirect::{Action, Attempt, Policy};
use tokio_rustls::TlsAcceptor;

pub(crate) use self::greeting::Greeter;
use crate::config::Tls;

const MOST_REDIRECTS: usize = 5;
/// Gossip reaches every member in turn, so its connections must not last, or all would have one to all.
const LETTERS_IDLE: Duration = Duration::from_secs(7);

/// What a router listens and calls with.
pub(crate) struct Transport {
    client_port: Option<TlsAcceptor>,
    admin_port: Option<TlsAcceptor>,
    mesh_port: Option<TlsAcceptor>,
    routers: Client,
    members: Client,
    letters: Client,
    greeter: Arc<Greeter>,
    origins: Client,
    origin_trust: Trust,
    /// These two are made when first needed, since they read the system's certificates.
    direct: OnceLock<reqwest::Client>,
    proxied: OnceLock<reqwest::Client>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Port {
    Clients,
    Admin,
    Mesh,
}

/// Whether a call heeds `HTTPS_PROXY` and its like.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Proxying {
    Never,
    AsEnvironmentSays,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum TransportError {
    #[error("--mesh-mutual needs an authority to check routers by; give --mesh-ca")]
    MutualWithoutAuthority,
    #[error("--mesh-mutual needs the mesh port to speak TLS; give --mesh-cert")]
    MutualWithoutTls,
    #[error("--client-ca needs the client port to speak TLS; give --tls-cert")]
    AuthorityWithoutTls,
    #[error(transparent)]
    Files(#[from] TlsError),
}

/// Why a call to etcd, a provider or a scraped endpoint brought no reply.
#[derive(Debug, thiserror::Error)]
pub(crate) enum WebError {
    #[error("{}", with_causes(.0))]
    Failed(#[from] reqwest::Error),
    #[error(transparent)]
    Tls(#[from] rustls::Error),
    #[error("its reply is over {} MiB", .0 >> 20)]
    TooLarge(usize),
}

impl Transport {
    /// Reads the certificate files.
    pub(crate) fn load(tls: &Tls, greeter: Arc<Greeter>) -> Result<Self, TransportError> {
        if tls.mesh_is_mutual && tls.mesh.ca.is_none() {
            return Err(TransportError::MutualWithoutAuthority);
        }
        if tls.listen.ca.is_some() && tls.listen.cert.is_none() {
            return Err(TransportError::AuthorityWithoutTls);
        }
        if tls.mesh_is_mutual && tls.mesh.cert.is_none() {
            return Err(TransportError::MutualWithoutTls);
        }
        let origin_trust = tls.origin.trust(true)?;
        let mesh_trust = tls.mesh.trust(tls.mesh.ca.is_none())?;
        let greeting = || Client::new(mesh_trust.clone()).with_greeting(greeter.clone());
        Ok(Self {
            client_port: tls.listen.acceptor(true)?,
            admin_port: tls.admin.acceptor(false)?,
            mesh_port: tls.mesh.acceptor(tls.mesh_is_mutual)?,
            members: greeting(),
            letters: greeting().with_idle_time(LETTERS_IDLE),
            routers: Client::new(mesh_trust),
            greeter,
            origins: Client::new(origin_trust.clone()),
            origin_trust,
            direct: OnceLock::new(),
            proxied: OnceLock::new(),
        })
    }

    /// `None` if the port speaks no TLS.
    pub(crate) fn acceptor(&self, port: Port) -> Option<TlsAcceptor> {
        match port {
            Port::Clients => self.client_port.clone(),
            Port::Admin => self.admin_port.clone(),
            Port::Mesh => self.mesh_port.clone(),
        }
    }

    pub(crate) fn greeter(&self) -> &Arc<Greeter> {
        &self.greeter
    }

    /// The client for members of a mesh. Each must show that it is one.
    pub(crate) fn members(&self) -> &Client {
        &self.members
    }

    /// The same, for gossip and for neighbours.
    pub(crate) fn letters(&self) -> &Client {
        &self.letters
    }

    pub(crate) fn mesh_clients(&self) -> [&Client; 3] {
        [&self.routers, &self.members, &self.letters]
    }

    /// The client for the parents and peers that the operator has named.
    pub(crate) fn routers(&self) -> &Client {
        &self.routers
    }

    /// The client for origins and replica servers.
    pub(crate) fn origins(&self) -> &Client {
        &self.origins
    }

    /// The client for etcd, providers' grants and scraping. It follows redirects on one host.
    pub(crate) fn web(&self, proxying: Proxying) -> Result<&reqwest::Client, WebError> {
        let made = if proxying == Proxying::Never { &self.direct } else { &self.proxied };
        if let Some(client) = made.get() {
            return Ok(client);
        }
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(self.origin_trust.client_config()?);
        if proxying == Proxying::Never {
            builder = builder.no_proxy();
        }
        let client = builder
            .redirect(Policy::custom(follow_on_same_host))
            .http1_title_case_headers()
            .build()?;
        Ok(made.get_or_init(|| client))
    }
}

/// Sends a request, and reads a reply of at most `limit` bytes.
pub(crate) async fn fetch(
    request: reqwest::RequestBuilder,
    limit: usize,
) -> Result<Reply, WebError> {
    let mut response = request.send().await.map_err(reqwest::Error::without_url)?;
    let mut body = Vec::new();
    while let Some(piece) = response.chunk().await? {
        if body.len() + piece.len() > limit {
            return Err(WebError::TooLarge(limit));
        }
        body.extend_from_slice(&piece);
    }
    let headers = std::mem::take(response.headers_mut());
    Ok(Reply { status: response.status(), headers, body: body.into() })
}

pub(crate) fn endpoint(url: &BaseUrl) -> Endpoint<'_> {
    Endpoint::new(url.host(), url.is_tls())
}

/// A router calls only the hosts that its operator has named, and never gives up TLS.
fn follow_on_same_host(attempt: Attempt<'_>) -> Action {
    let next = attempt.url();
    let is_allowed = |earlier: &reqwest::Url| {
        earlier.host() == next.host() && (earlier.scheme() == "http" || next.scheme() == "https")
    };
    let earlier = attempt.previous();
    if earlier.len() <= MOST_REDIRECTS && earlier.iter().all(is_allowed) {
        attempt.follow()
    } else {
        attempt.stop()
    }
}

/// The client's own message says only that a request failed.
fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
