//! HTTP plumbing: listeners, the client for the next hop, bodies and headers.

mod body;
mod client;
mod listener;
mod stream;

use std::fmt;
use std::str::FromStr;

use http::header::{self, HeaderName};
use http::uri::Authority;
use http::{HeaderMap, Uri};

pub(crate) use self::body::{Body, Buffered, buffer, full, guarded};
pub(crate) use self::client::{Client, SendError};
pub(crate) use self::listener::LocalAddress;

pub(crate) type Response = http::Response<Body>;

/// The address of a Cellway port: `http://HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BaseUrl(Authority);

impl FromStr for BaseUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_bare = |url: &Uri| {
            matches!(url.scheme_str(), None | Some("http"))
                && matches!(url.path(), "" | "/")
                && url.query().is_none()
        };
        let is_usable = |host: &Authority| {
            host.as_str() == host.host() || host.port().is_some() && !host.as_str().contains('@')
        };
        let host = text
            .parse()
            .ok()
            .filter(is_bare)
            .and_then(|url| url.into_parts().authority)
            .filter(is_usable);
        host.map(Self)
            .ok_or_else(|| format!("{text:?} is not a usable address; write http://HOST:PORT"))
    }
}

impl From<std::net::SocketAddr> for BaseUrl {
    fn from(address: std::net::SocketAddr) -> Self {
        Self(address.to_string().parse().unwrap_or_else(|_| Authority::from_static("localhost")))
    }
}

impl fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http://{}", self.0)
    }
}

/// Removes what describes one connection (RFC 9110, section 7.6.1) and what routers tell each other.
pub(crate) fn strip_hop_headers(headers: &mut HeaderMap) {
    let listed = headers.get_all(header::CONNECTION).iter().filter_map(|value| value.to_str().ok());
    let listed =
        listed.flat_map(|value| value.split(',')).filter_map(|name| name.trim().parse().ok());
    let ours = headers.keys().filter(|name| name.as_str().starts_with("cellway-")).cloned();
    let named: Vec<HeaderName> = listed.chain(ours).collect();
    // With both, the length is not to be believed (RFC 9112, section 6.3).
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    let always = [
        header::CONNECTION,
        header::PROXY_AUTHENTICATE,
        header::PROXY_AUTHORIZATION,
        header::TE,
        header::TRANSFER_ENCODING,
        header::UPGRADE,
        HeaderName::from_static("keep-alive"),
        HeaderName::from_static("proxy-connection"),
    ];
    for name in named.into_iter().chain(always) {
        headers.remove(name);
    }
}

pub(crate) fn number(headers: &HeaderMap, name: &HeaderName) -> Option<u64> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}

/// An error and each of its causes, in one line.
pub(crate) fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
