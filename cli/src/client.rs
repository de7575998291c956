//! The HTTP client of the commands.
//!
//! | who | redirects | `HTTP_PROXY` and the like |
//! |---|---|---|
//! | `init`, looking at a server | followed | honoured |
//! | `init`, trying its definition | not followed | honoured |
//! | `verify` and `learn`, which must see what a router would | not followed | ignored |
//! | commands for the admin port | followed on the same server | honoured |
//!
//! Loopback is never proxied. That is decided for each hop, so redirects are followed here and not
//! inside reqwest.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use cellway_http::{TlsFiles, Trust};
use cellway_mapping::{BaseUrl, MAX_REPLY_BYTES, Reply, Request};
use http::header::{
    CONNECTION, CONTENT_LENGTH, COOKIE, EXPECT, HOST, LOCATION, SET_COOKIE, TRANSFER_ENCODING,
};
use http::{HeaderMap, Method, StatusCode};
use parking_lot::Mutex;
use reqwest::Response;
use url::{Host, Url};

/// How long a server may stay silent.
const READ_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_REDIRECTS: usize = 10;

pub(crate) struct Client {
    /// Reading the system's roots takes a while, so a client that needs no TLS does without.
    own_trust: Trust,
    full_trust: Trust,
    proxies: Proxies,
    pools: Mutex<HashMap<Route, reqwest::Client>>,
    /// Headers that the user gave, and the server that they are for.
    login: Option<(Url, HeaderMap)>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Proxies {
    FromEnvironment,
    Never,
}

/// Which redirects to follow. Any other is returned as the response.
#[derive(Clone, Copy)]
pub(crate) enum Redirects {
    None,
    /// Those that keep the scheme, host and port, so that credentials go nowhere else.
    SameServer,
    /// All of them. This is for requests that have no credentials.
    Anywhere,
}

/// The server answered, but its redirects led to no response.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct LostRedirect(String);

/// How a server is reached.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Route {
    may_use_proxy: bool,
    is_tls: bool,
}

impl Client {
    /// It trusts the `ca` in `files` besides the system's, and shows their certificate if asked.
    pub(crate) fn new(files: &TlsFiles, proxies: Proxies) -> anyhow::Result<Self> {
        Ok(Self {
            own_trust: files.trust(false)?,
            full_trust: files.trust(true)?,
            proxies,
            pools: Mutex::default(),
            login: None,
        })
    }

    /// Adds `headers` to each request for `server`, and to none that a redirect sends elsewhere.
    pub(crate) fn with_headers(self, server: &BaseUrl, headers: HeaderMap) -> Self {
        Self { login: Url::parse(&server.to_string()).ok().map(|url| (url, headers)), ..self }
    }

    /// Sends `request`, and waits for the head of the last response.
    pub(crate) async fn send(
        &self,
        server: &BaseUrl,
        request: &Request,
        redirects: Redirects,
    ) -> anyhow::Result<Response> {
        let mut url = Url::parse(&format!("{server}{}", request.target))?;
        let first = format!("{server}{}", request.target.path());
        let lost = |why: String| LostRedirect(format!("{first} redirects {why}"));
        let mut request = request.clone();
        for redirects_so_far in 0..=MAX_REDIRECTS {
            let response = match self.send_once(&url, &request).await {
                Err(cause) if redirects_so_far > 0 => {
                    let server = url.origin().ascii_serialization();
                    bail!(lost(format!("to {server}, which cannot be reached: {cause}")))
                }
                response => response?,
            };
            let is_allowed = |next: &Url| match redirects {
                Redirects::None => false,
                Redirects::SameServer => next.origin() == url.origin(),
                Redirects::Anywhere => matches!(next.scheme(), "http" | "https"),
            };
            match repeat_at(&response, &request.method).filter(is_allowed) {
                Some(next) => {
                    carry_cookies(&response, next.origin() == url.origin(), &mut request.headers);
                    url = next;
                }
                None => return Ok(response),
            }
        }
        bail!(lost(format!("more than {MAX_REDIRECTS} times")))
    }

    async fn send_once(&self, url: &Url, request: &Request) -> anyhow::Result<Response> {
        let mut headers = request.headers.clone();
        // A request from a file says where it went and how it was framed when it was saved.
        for name in [CONNECTION, CONTENT_LENGTH, EXPECT, HOST, TRANSFER_ENCODING] {
            headers.remove(name);
        }
        if let Some((_, given)) =
            self.login.as_ref().filter(|(server, _)| is_same_site(server, url))
        {
            headers.extend(given.clone());
        }
        if request.method == Method::POST {
            // Some servers want a length even if there is no body.
            headers.insert(CONTENT_LENGTH, request.body.len().into());
        }
        let builder = self.pool(url)?.request(request.method.clone(), url.clone());
        builder.headers(headers).body(request.body.clone()).send().await.map_err(first_cause)
    }

    fn pool(&self, url: &Url) -> anyhow::Result<reqwest::Client> {
        let route = Route {
            may_use_proxy: self.proxies == Proxies::FromEnvironment && !is_local(url),
            is_tls: url.scheme() == "https",
        };
        let mut pools = self.pools.lock();
        if let Some(pool) = pools.get(&route) {
            return Ok(pool.clone());
        }
        // A proxy may speak TLS even if the server does not.
        let needs_system_roots = route.is_tls || route.may_use_proxy;
        let trust = if needs_system_roots { &self.full_trust } else { &self.own_trust };
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(trust.client_config()?)
            .redirect(reqwest::redirect::Policy::none())
            .user_agent(concat!("cellway/", env!("CARGO_PKG_VERSION")))
            .http1_title_case_headers()
            .read_timeout(READ_TIMEOUT);
        // Some servers serve one connection at a time, and an idle one would keep the next waiting.
        builder = builder.pool_max_idle_per_host(0);
        if !route.may_use_proxy {
            builder = builder.no_proxy();
        }
        let pool = builder.build().context("cannot set up an HTTP client")?;
        pools.insert(route, pool.clone());
        Ok(pool)
    }
}

/// Reads the rest of a response.
pub(crate) async fn read_whole(mut response: Response) -> anyhow::Result<Reply> {
    let mut body = Vec::new();
    while let Some(piece) = response.chunk().await.map_err(first_cause)? {
        let size = body.len() + piece.len();
        ensure!(size <= MAX_REPLY_BYTES, "its reply is over {} MiB", MAX_REPLY_BYTES >> 20);
        body.extend_from_slice(&piece);
    }
    Ok(Reply { status: response.status(), headers: response.headers().clone(), body: body.into() })
}

/// Where a response redirects to, if it does.
pub(crate) fn redirect_target(response: &Response) -> Option<Url> {
    let location = response.headers().get(LOCATION).filter(|_| response.status().is_redirection());
    response.url().join(location?.to_str().ok()?).ok()
}

/// Where to send the same request again. Only 307 and 308 ask for that of every method.
fn repeat_at(response: &Response, method: &Method) -> Option<Url> {
    let keeps_method = matches!(
        response.status(),
        StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT
    );
    redirect_target(response).filter(|_| keeps_method || method == Method::GET)
}

/// Some servers set a cookie and redirect to themselves, to see whether a client keeps it.
fn carry_cookies(redirect: &Response, is_same_server: bool, headers: &mut HeaderMap) {
    let earlier = headers.remove(COOKIE);
    let set = redirect.headers().get_all(SET_COOKIE).iter();
    let pairs = set.filter_map(|it| it.to_str().ok()?.split(';').next());
    let pairs: Vec<_> = pairs.chain(earlier.iter().filter_map(|it| it.to_str().ok())).collect();
    if is_same_server && !pairs.is_empty() {
        headers.extend(pairs.join("; ").try_into().ok().map(|all| (COOKIE, all)));
    }
}

/// Whether `url` is on `server`, or on the same host once that has moved a client to TLS.
fn is_same_site(server: &Url, url: &Url) -> bool {
    let is_upgrade = url.scheme() == "https" && server.port().is_none() && url.port().is_none();
    url.origin() == server.origin() || is_upgrade && url.host() == server.host()
}

/// Whether `url` names this machine, which a proxy would take for itself.
pub(crate) fn is_local(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => {
            name.trim_end_matches('.').rsplit('.').next() == Some("localhost")
        }
        Some(Host::Ipv4(address)) => address.is_loopback() || address.is_unspecified(),
        Some(Host::Ipv6(address)) => {
            address.to_canonical().is_loopback() || address.is_unspecified()
        }
        None => false,
    }
}

/// The outer layers of reqwest's errors only repeat the URL, whose query may hold a secret.
fn first_cause(error: reqwest::Error) -> anyhow::Error {
    anyhow::anyhow!("{}", anyhow::Error::from(error.without_url()).root_cause())
}
