//! The address of a server: an origin, or one of Cellway's own ports.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use http::Uri;
use http::uri::Authority;

/// `http://HOST:PORT` or `https://HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BaseUrl {
    host: Authority,
    is_tls: bool,
    /// Only a service's origin may have one.
    prefix: Option<std::sync::Arc<str>>,
}

impl BaseUrl {
    /// The server that `url` names. With no scheme, it is plain HTTP.
    pub fn of(url: &Uri) -> Option<Self> {
        let is_usable = |host: &&Authority| {
            !host.host().is_empty()
                && (host.as_str() == host.host() || host.port().is_some())
                && !host.as_str().contains('@')
        };
        let is_tls = match url.scheme_str() {
            None | Some("http") => false,
            Some("https") => true,
            Some(_) => return None,
        };
        Some(Self { host: url.authority().filter(is_usable)?.clone(), is_tls, prefix: None })
    }

    pub fn host(&self) -> &Authority {
        &self.host
    }

    /// The path under which the service lies there, with no slash at its end. It is not displayed.
    pub(crate) fn prefix(&self) -> &str {
        self.prefix.as_deref().unwrap_or_default()
    }

    pub(crate) fn set_prefix(&mut self, path: &str) {
        self.prefix = Some(path.trim_end_matches('/').into());
    }

    /// Quicker than equality, which ignores case.
    pub fn is_spelt_like(&self, other: &Self) -> bool {
        self.is_tls == other.is_tls && self.host.as_str() == other.host.as_str()
    }

    pub fn is_tls(&self) -> bool {
        self.is_tls
    }

    pub fn port(&self) -> u16 {
        self.host.port_u16().unwrap_or(if self.is_tls { 443 } else { 80 })
    }

    /// The host's name or address, without the brackets of IPv6.
    pub fn name(&self) -> &str {
        self.host.host().trim_matches(['[', ']'])
    }

    /// Whether what is sent to it can be read on a network.
    pub fn is_exposed(&self) -> bool {
        let is_loopback = self.name().parse().is_ok_and(|address: IpAddr| address.is_loopback());
        !(self.is_tls || is_loopback || self.name() == "localhost")
    }
}

impl FromStr for BaseUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_bare = |url: &Uri| matches!(url.path(), "" | "/") && url.query().is_none();
        text.parse().ok().filter(is_bare).as_ref().and_then(Self::of).ok_or_else(|| {
            format!("{text:?} is not a usable address; write http://HOST:PORT or https://HOST:PORT")
        })
    }
}

impl From<SocketAddr> for BaseUrl {
    fn from(address: SocketAddr) -> Self {
        let host = address.to_string().parse();
        Self {
            host: host.unwrap_or_else(|_| Authority::from_static("localhost")),
            is_tls: false,
            prefix: None,
        }
    }
}

impl fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http{}://{}", if self.is_tls { "s" } else { "" }, self.host)
    }
}
