//! Compresses a reply for one hop between routers. The next router restores it byte for byte.

use std::io::{self, Write};

use bytes::Bytes;
use flate2::Compression;
use flate2::write::{DeflateDecoder, DeflateEncoder};
use futures_util::{StreamExt, stream};
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderName, HeaderValue};

use super::{Body, Response, parsed};

/// On a request: the child wants this. On a reply: it is compressed, with its true length if known.
pub const DEFLATE: HeaderName = HeaderName::from_static("cellway-deflate");
const SMALLEST: u64 = 1024;
/// How much is worked on before other tasks get a turn. Inflating makes up to a thousand times more.
const PLAIN_STEP: usize = 64 << 10;
const PACKED_STEP: usize = 2 << 10;

/// Text is compressed, unless it is short or already is.
pub fn deflate(mut response: Response) -> Response {
    let (headers, length) = (response.headers(), response.body().length());
    let media = headers.get(CONTENT_TYPE).and_then(|media| media.to_str().ok()).unwrap_or_default();
    let is_text =
        ["text/", "xml", "json", "gml", "javascript"].iter().any(|word| media.contains(word));
    if !is_text
        || headers.contains_key(CONTENT_ENCODING)
        || length.is_some_and(|length| length < SMALLEST)
    {
        return response;
    }
    response
        .headers_mut()
        .insert(DEFLATE, length.map_or(HeaderValue::from_static("unknown"), HeaderValue::from));
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
    // Flushed after each piece, so that what the origin has sent reaches the client without waiting for more.
    let pack = move |plain: &[u8]| {
        encoder
            .write_all(plain)
            .and_then(|()| encoder.flush())
            .map(|()| std::mem::take(encoder.get_mut()))
    };
    response.map(|body| transform(body, PLAIN_STEP, None, pack))
}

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
    response.map(|body| transform(body, PACKED_STEP, length, unpack))
}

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
