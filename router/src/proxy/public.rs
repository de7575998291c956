//! The address by which a client reached this router, perhaps through another proxy.
//!
//! It goes only into that client's own reply, so a client that gives a false one misleads nobody
//! else.

use std::fmt;

use cellway_http::{ConnectionInfo, Incoming};
use http::uri::Authority;
use http::{HeaderMap, HeaderName, HeaderValue};

/// Displayed as a scheme, a host, and any port and path prefix.
pub(crate) struct PublicAddress {
    host: Option<HeaderValue>,
    connection: ConnectionInfo,
    /// The headers in which a proxy says how it was reached, if the request has any.
    forwarded: Option<Box<HeaderMap>>,
}

impl PublicAddress {
    pub(crate) fn of(request: &Incoming) -> Self {
        let tells = |name: &HeaderName| {
            name == "forwarded"
                || name.as_str().starts_with("x-forwarded-") && name != "x-forwarded-for"
        };
        let mut forwarded: Option<Box<HeaderMap>> = None;
        for (name, value) in request.headers.iter().filter(|(name, _)| tells(name)) {
            forwarded.get_or_insert_default().append(name, value.clone());
        }
        Self { host: request.host(), connection: request.connection, forwarded }
    }

    /// What the proxy nearest to the client said in `Forwarded` (RFC 7239) or `X-Forwarded-NAME`.
    fn forwarded(&self, name: &str) -> Option<&str> {
        let headers = self.forwarded.as_ref()?;
        let first = |name: &str| headers.get(name)?.to_str().ok()?.split(',').next();
        let pairs = first("forwarded").into_iter().flat_map(|it| it.split(';'));
        let standard = pairs
            .filter_map(|it| it.split_once('='))
            .find(|(key, _)| key.trim().eq_ignore_ascii_case(name));
        let value =
            standard.map(|(_, value)| value).or_else(|| first(&format!("x-forwarded-{name}")));
        value.map(|value| value.trim().trim_matches('"'))
    }

    pub(super) fn scheme(&self) -> &'static str {
        let is_tls = self.connection.is_tls
            || self.forwarded("proto").is_some_and(|it| it.eq_ignore_ascii_case("https"));
        if is_tls { "https" } else { "http" }
    }

    /// With any port.
    pub(super) fn host(&self) -> String {
        let stated = self.forwarded("host").and_then(|host| host.parse::<Authority>().ok());
        let stated = stated.filter(|host| !host.as_str().contains('@'));
        let host = stated.or_else(|| Authority::try_from(self.host.as_ref()?.as_bytes()).ok());
        let port = self.forwarded("port").and_then(|port| port.parse::<u16>().ok());
        let port = port.filter(|&port| port != if self.scheme() == "https" { 443 } else { 80 });
        match (host, port) {
            (Some(host), Some(port)) if host.port().is_none() => format!("{host}:{port}"),
            (Some(host), _) => host.to_string(),
            (None, _) => self.connection.local.to_string(),
        }
    }

    fn prefix(&self) -> &str {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/-._~%".contains(&byte);
        let prefix =
            self.forwarded("prefix").filter(|it| it.starts_with('/') && it.bytes().all(is_plain));
        prefix.unwrap_or_default().trim_end_matches('/')
    }
}

impl fmt::Display for PublicAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme(), self.host(), self.prefix())
    }
}
