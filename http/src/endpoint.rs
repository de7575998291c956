//! The server that a request is sent to.

use std::fmt;

use http::uri::Authority;

/// A host and port, and whether they are reached over TLS.
#[derive(Clone, Copy, Debug)]
pub struct Endpoint<'a> {
    host: &'a Authority,
    is_tls: bool,
}

impl<'a> Endpoint<'a> {
    /// A `host` without a port means port 443 with TLS, and port 80 without.
    pub fn new(host: &'a Authority, is_tls: bool) -> Self {
        Self { host, is_tls }
    }

    /// The host and any port.
    pub fn host(self) -> &'a Authority {
        self.host
    }

    pub(crate) fn is_tls(self) -> bool {
        self.is_tls
    }

    pub(crate) fn port(self) -> u16 {
        self.host.port_u16().unwrap_or(if self.is_tls { 443 } else { 80 })
    }

    /// The host's name or address, without the brackets of IPv6.
    pub(crate) fn name(self) -> &'a str {
        self.host.host().trim_matches(['[', ']'])
    }
}

impl fmt::Display for Endpoint<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http{}://{}", if self.is_tls { "s" } else { "" }, self.host)
    }
}
