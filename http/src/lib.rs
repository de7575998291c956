//! HTTP for Cellway's data path: listeners, a pooled client, bodies and TLS. It knows nothing of
//! routers.
//!
//! A [`Listener`] accepts connections, and a [`Handler`] answers their requests. A [`Client`] sends
//! requests, and keeps its connections for the next ones. A [`Body`] is a stream of pieces in both
//! directions, which [`buffer`] reads into memory up to a limit.
//!
//! ```
//! use std::sync::Arc;
//! use std::time::Duration;
//!
//! use cellway_http::{Buffered, Client, Endpoint, Handler, Incoming, Listener, Outgoing};
//! use cellway_http::{Response, ServerOptions, TlsFiles, buffer, full};
//! use http::{HeaderMap, Method};
//!
//! struct Greeter;
//!
//! impl Handler for Greeter {
//!     async fn handle(&self, request: Incoming) -> Response {
//!         Response::new(full(format!("hello from {}", request.uri.path())))
//!     }
//! }
//!
//! #[tokio::main]
//! async fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     // Serve each connection in a task of its own, without TLS.
//!     let listener = Listener::bind("127.0.0.1:0".parse()?)?;
//!     let host = listener.address().to_string().parse()?;
//!     tokio::spawn(async move {
//!         loop {
//!             let accepted = listener.accept().await;
//!             tokio::spawn(async move {
//!                 if let Ok(connection) = accepted.establish(None).await {
//!                     connection.serve(Arc::new(Greeter), ServerOptions::default()).await;
//!                 }
//!             });
//!         }
//!     });
//!
//!     // Call it, and read a body of up to 1 KiB.
//!     let client = Client::new(TlsFiles::default().trust(true)?);
//!     let headers = HeaderMap::new();
//!     let request = Outgoing::new(&Method::GET, "/oslo", &headers, "");
//!     let timeout = Duration::from_secs(30);
//!     let response = client.send(Endpoint::new(&host, false), request, timeout).await?;
//!
//!     let body = buffer(response.into_body(), 1024, None).await?;
//!     assert!(matches!(body, Buffered::Whole(text) if text == "hello from /oslo"));
//!     Ok(())
//! }
//! ```
//!
//! HTTP/1.1 is framed here, over `httparse`, and HTTP/2 by `h2`. A general server library would
//! not send interim responses, would not let header spellings cross an HTTP/2 hop, and would cost
//! a task and two channel sends for each request upstream. The tests in `tests/differential` give
//! the same bytes to this crate and to hyper, and compare what each makes of them.

#![warn(missing_docs)]

mod body;
mod budget;
mod buffer_pool;
mod client;
pub mod compression;
mod connection;
mod endpoint;
mod http1;
mod http2;
mod listener;
mod message;
mod servers;
mod signal;
mod timer;
mod tls;
mod trailers;

use http::HeaderMap;
use http::header::{self, HeaderName};

pub use self::body::{Body, Buffered, buffer, buffer_trusting, full};
pub use self::budget::{BufferBudget, Reservation};
pub use self::client::{Client, Greeting, SendError, SingleConnection};
pub use self::connection::Upgraded;
pub use self::endpoint::Endpoint;
pub use self::listener::{Accepted, ConnectionInfo, Established, Handler, Listener, ServerOptions};
use self::message::ResponseSpelling;
pub use self::message::{Incoming, Interims, Outgoing, Spelling};
pub use self::signal::Signal;
pub use self::tls::{TlsError, TlsFiles, Trust};
pub use self::trailers::Trailers;

/// A response, as a handler gives it and as a client gets it.
pub type Response = http::Response<Body>;

/// Removes the headers that describe one connection (RFC 9110, section 7.6.1), and the `Cellway-*`
/// headers that routers send each other.
pub fn strip_hop_headers(headers: &mut HeaderMap) {
    let is_hop = |name: &&HeaderName| {
        is_connection_specific(name)
            || matches!(
                name.as_str(),
                "proxy-authenticate" | "proxy-authentication-info" | "proxy-authorization"
            )
            || name.as_str().starts_with("cellway-")
    };
    let mut unwanted: Vec<_> = headers.keys().filter(is_hop).cloned().collect();
    if unwanted.is_empty() {
        return;
    }
    let listed = tokens(headers, header::CONNECTION)
        .filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"));
    unwanted.extend(listed.filter_map(|name| HeaderName::from_bytes(name).ok()));
    for name in unwanted {
        headers.remove(name);
    }
}

/// Whether this is one of the headers that HTTP/2 forbids (RFC 9113, section 8.2.2).
fn is_connection_specific(name: &HeaderName) -> bool {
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
