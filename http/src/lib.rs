//! HTTP for Cellway's data path: listeners, a pooled client, bodies and TLS. It knows nothing of
//! routers; a [`Handler`] answers the requests.
//!
//! HTTP/1.1 is framed here, over `httparse`, and HTTP/2 by `h2`. A general server library would
//! not send interim responses, would not let header spellings cross an HTTP/2 hop, and would cost
//! a task and two channel sends for each request upstream.

mod body;
mod budget;
mod client;
pub mod compression;
mod endpoint;
mod http1;
mod http2;
mod listener;
mod message;
mod signal;
mod spare;
mod tls;
mod wire;

use http::HeaderMap;
use http::header::{self, HeaderName};

pub use self::body::{Body, Buffered, buffer, buffer_trusting, full};
pub use self::budget::{BufferBudget, Reservation};
pub use self::client::{Client, SendError};
pub use self::endpoint::Endpoint;
pub use self::listener::{Accepted, ConnectionInfo, Established, Handler, Listener, ServerOptions};
use self::message::Wording;
pub use self::message::{Incoming, Interims, Outgoing, Spelling};
pub use self::signal::Signal;
pub use self::tls::{TlsError, TlsFiles, Trust};
pub use self::wire::Upgraded;

pub type Response = http::Response<Body>;

/// Removes what describes one connection (RFC 9110, section 7.6.1) and what routers tell each other.
pub fn strip_hop_headers(headers: &mut HeaderMap) {
    let is_hop = |name: &&HeaderName| {
        is_of_connection(name)
            || matches!(
                name.as_str(),
                "proxy-authenticate" | "proxy-authentication-info" | "proxy-authorization"
            )
            || name.as_str().starts_with("cellway-")
    };
    let mut named: Vec<_> = headers.keys().filter(is_hop).cloned().collect();
    if named.is_empty() {
        return;
    }
    let listed = tokens(headers, header::CONNECTION)
        .filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"));
    named.extend(listed.filter_map(|name| HeaderName::from_bytes(name).ok()));
    for name in named {
        headers.remove(name);
    }
}

/// Those that HTTP/2 forbids.
fn is_of_connection(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection" | "keep-alive" | "proxy-connection" | "te" | "transfer-encoding" | "upgrade"
    )
}

/// The members of a comma-separated header.
fn tokens(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b',')).map(<[u8]>::trim_ascii)
}

/// The value of a header, if it has one that reads as a `T`.
pub fn parsed<T: std::str::FromStr>(headers: &HeaderMap, name: &HeaderName) -> Option<T> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}
