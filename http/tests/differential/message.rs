//! A message in a form that can be compared, and the plumbing that all the tests share.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cellway_http::{Body, ConnectionInfo, Established, Handler, ServerOptions};
use futures_util::TryStreamExt;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, Method, StatusCode, Uri};
use http_body_util::BodyExt;
use tokio::io::{AsyncWrite, AsyncWriteExt, DuplexStream};

pub(crate) const TIMEOUT: Duration = Duration::from_secs(600);

/// What a reader made of a whole message.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Message {
    /// A request's method and target, or a reply's status.
    pub(crate) line: String,
    /// The headers, sorted by name. Those of one name keep their order.
    pub(crate) headers: Vec<(String, Bytes)>,
    pub(crate) body: Bytes,
}

impl Message {
    pub(crate) fn request(method: &Method, uri: &Uri, headers: &HeaderMap, body: Bytes) -> Self {
        Self::new(format!("{method} {uri}"), headers, body)
    }

    pub(crate) fn reply(status: StatusCode, headers: &HeaderMap, body: Bytes) -> Self {
        Self::new(status.as_str().to_owned(), headers, body)
    }

    /// The framing headers are left out. A reader may merge or drop them, and the body shows
    /// what it took them to mean.
    fn new(line: String, headers: &HeaderMap, body: Bytes) -> Self {
        let mut headers: Vec<_> = headers
            .iter()
            .filter(|(name, _)| ![CONTENT_LENGTH, TRANSFER_ENCODING].contains(name))
            .map(|(name, value)| (name.to_string(), Bytes::copy_from_slice(value.as_bytes())))
            .collect();
        headers.sort_by(|a, b| a.0.cmp(&b.0));
        Self { line, headers, body }
    }
}

/// Whether any `Content-Length` that is left in the headers is true of the body.
pub(crate) fn states_true_length(headers: &HeaderMap, body: &[u8]) -> bool {
    let lines = headers.get_all(CONTENT_LENGTH).into_iter().map(|line| line.to_str().unwrap());
    lines.flat_map(|line| line.split(',')).all(|length| length.trim().parse() == Ok(body.len()))
}

pub(crate) async fn read_our_body(body: Body) -> Option<Bytes> {
    body.map_ok(Vec::from).try_concat().await.ok().map(Bytes::from)
}

pub(crate) async fn read_hyper_body(body: hyper::body::Incoming) -> Option<Bytes> {
    Some(body.collect().await.ok()?.to_bytes())
}

/// Both ends of a connection in memory.
pub(crate) fn connection() -> (DuplexStream, DuplexStream) {
    tokio::io::duplex(1 << 20)
}

pub(crate) async fn serve_with_ours(stream: DuplexStream, handler: Arc<impl Handler>) {
    let address = ([127, 0, 0, 1], 0).into();
    let info = ConnectionInfo { local: address, remote: address, is_tls: false };
    Established::over(stream, info).serve(handler, ServerOptions::default()).await;
}

/// Returns once every other task is waiting, since only then does the paused clock move.
pub(crate) async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

/// Writes each piece only when the reader has dealt with the one before.
pub(crate) async fn write_pieces(stream: &mut (impl AsyncWrite + Unpin), pieces: &[Bytes]) {
    for piece in pieces {
        if stream.write_all(piece).await.is_err() {
            return;
        }
        settle().await;
    }
}

/// A message in one piece, and cut into many: a byte at a time if it is short.
pub(crate) fn whole_and_cut(text: &str) -> [Vec<Bytes>; 2] {
    [text.len(), 1 + text.len() / 200]
        .map(|size| text.as_bytes().chunks(size).map(Bytes::copy_from_slice).collect())
}
