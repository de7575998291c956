//! Compresses a reply for one hop between routers. The next router restores it byte for byte.

use std::io::{self, Write};

use bytes::Bytes;
use flate2::Compression;
use flate2::write::{DeflateDecoder, DeflateEncoder};
use futures_util::{StreamExt, stream};
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderName, HeaderValue};

use crate::{Body, Response, parsed};

/// The header that asks for compression, on a request. On a reply, it says that the body is
/// compressed, and gives its true length if that is known.
pub const DEFLATE: HeaderName = HeaderName::from_static("cellway-deflate");
const MIN_SIZE: u64 = 1024;
/// How much is worked on before other tasks get a turn.
const DEFLATE_STEP: usize = 64 << 10;
/// The same for inflating, which makes up to a thousand times more than it is given.
const INFLATE_STEP: usize = 2 << 10;

/// Whether a body of this media type is text, and so worth compressing.
pub fn is_text(media: &str) -> bool {
    ["text/", "xml", "json", "gml", "javascript"].iter().any(|word| media.contains(word))
}

/// Compresses a text reply, unless it is short or compressed already.
pub fn deflate(mut response: Response) -> Response {
    let headers = response.headers();
    let length = response.body().length();
    let media = headers.get(CONTENT_TYPE).and_then(|media| media.to_str().ok()).unwrap_or_default();
    if !is_text(media)
        || headers.contains_key(CONTENT_ENCODING)
        || length.is_some_and(|length| length < MIN_SIZE)
    {
        return response;
    }
    response
        .headers_mut()
        .insert(DEFLATE, length.map_or(HeaderValue::from_static("unknown"), HeaderValue::from));
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
    // Each piece is flushed, so that it reaches the client without waiting for the next.
    let pack = move |plain: &[u8]| {
        encoder
            .write_all(plain)
            .and_then(|()| encoder.flush())
            .map(|()| std::mem::take(encoder.get_mut()))
    };
    response.map(|body| transform(body, DEFLATE_STEP, None, pack))
}

/// Restores a reply that [`deflate`] compressed, and leaves any other as it is.
pub fn inflate(mut response: Response) -> Response {
    let length = parsed(response.headers(), &DEFLATE);
    if response.headers_mut().remove(DEFLATE).is_none() {
        return response;
    }
    let mut decoder = DeflateDecoder::new(Vec::new());
    let unpack = move |packed: &[u8]| {
        decoder
            .write_all(packed)
            .and_then(|()| decoder.flush())
            .map(|()| std::mem::take(decoder.get_mut()))
    };
    response.map(|body| transform(body, INFLATE_STEP, length, unpack))
}

/// Passes a body through `work`, at most `step` bytes at a time.
fn transform(
    body: Body,
    step: usize,
    length: Option<u64>,
    work: impl FnMut(&[u8]) -> io::Result<Vec<u8>> + Send + 'static,
) -> Body {
    let pieces = stream::try_unfold(
        (body, Bytes::new(), work),
        move |(mut body, mut read, mut work)| async move {
            if read.is_empty() {
                let Some(piece) = body.next().await else { return Ok(None) };
                read = piece?;
            }
            tokio::task::consume_budget().await;
            let made = work(&read.split_to(read.len().min(step)))?;
            Ok(Some((made.into(), (body, read, work))))
        },
    );
    Body::streaming(pieces, length)
}
