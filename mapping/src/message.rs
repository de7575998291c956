//! HTTP messages read whole into memory.

use std::io::{self, Read};

use bytes::Bytes;
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use http::header::CONTENT_ENCODING;
use http::{HeaderMap, Method, StatusCode, uri::PathAndQuery};

use crate::charset;
use crate::headers::MediaType;
use crate::multipart::RootPart;
use crate::zstd::ZstdFrames;

/// Larger requests, before or after decompression, are relayed without being mapped.
pub const MAX_REQUEST_BYTES: usize = 1 << 20;
/// Larger replies, before or after decompression, are relayed without being kept.
pub const MAX_REPLY_BYTES: usize = 32 << 20;

/// A body up to this size is kept from the pass that measures it.
const INFLATED_ONCE: u64 = 64 << 10;
/// A decoder's tables and buffers, a gzip header's three texts, and the start of the body.
const DECODER_BYTES: usize = 448 << 10;

#[derive(Clone, Debug)]
pub struct Request {
    pub method: Method,
    pub target: PathAndQuery,
    pub headers: HeaderMap,
    pub body: Bytes,
}

#[derive(Clone, Debug)]
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    /// The body, without its content coding and in UTF-8, if it is text.
    pub fn text(&self) -> Option<String> {
        let body = decompress(&self.headers, &self.body, MAX_REPLY_BYTES).ok()?;
        Some(
            charset::decode_xml(&body, MediaType::of(&self.headers).charset.as_deref())
                .ok()?
                .into_owned(),
        )
    }
}

impl Request {
    /// Its body in UTF-8, without its content coding or any multipart body around it.
    pub fn document(&self) -> Option<String> {
        document(&self.headers, &self.body)
    }
}

pub(crate) fn document(headers: &HeaderMap, body: &Bytes) -> Option<String> {
    let body = decompress(headers, body, MAX_REPLY_BYTES).ok()?;
    let media = MediaType::of(headers);
    let (bytes, charset) = match RootPart::find(&media, &body).ok()? {
        Some(root) => (&body[root.span], root.media.charset),
        None => (&body[..], media.charset),
    };
    Some(charset::decode_leniently(bytes, charset.as_deref()).ok()?.into_owned())
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum CodingError {
    #[error("the body is larger than {0} bytes")]
    TooLarge(usize),
    #[error("the content coding {0:?} is not gzip, deflate, br or zstd")]
    Unknown(String),
    #[error("the compressed body is damaged: {0}")]
    Damaged(io::Error),
}

/// The body without its content coding, if it is no larger than `limit`.
pub(crate) fn decompress(
    headers: &HeaderMap,
    body: &Bytes,
    limit: usize,
) -> Result<Bytes, CodingError> {
    let plain = decompress_within(headers, body, limit, &|_| true)?;
    Ok(plain.unwrap_or_else(|| body.clone()))
}

/// Like [`decompress`], but asks `reserve` before it allocates, and gives `None` for a body that
/// has no coding. The result has no spare capacity.
pub(crate) fn decompress_within(
    headers: &HeaderMap,
    body: &[u8],
    limit: usize,
    reserve: &dyn Fn(usize) -> bool,
) -> Result<Option<Bytes>, CodingError> {
    let codings = headers.get_all(CONTENT_ENCODING).iter();
    let codings: Vec<_> = codings.map(|value| String::from_utf8_lossy(value.as_bytes())).collect();
    let plain = match codings.join(",").to_ascii_lowercase().as_str() {
        "" | "identity" if body.len() > limit => return Err(CodingError::TooLarge(limit)),
        "" | "identity" => return Ok(None),
        "gzip" | "x-gzip" => inflate(|| MultiGzDecoder::new(body), limit, reserve),
        "deflate" => inflate(|| ZlibDecoder::new(body), limit, reserve),
        "br" => inflate(|| brotli_decompressor::Decompressor::new(body, 4096), limit, reserve),
        "zstd" => inflate(|| ZstdFrames::new(body), limit, reserve),
        other => Err(CodingError::Unknown(other.to_owned())),
    };
    plain.map(Some)
}

/// A large body is inflated twice: once to measure it, and once into a buffer of just its size.
/// So a body that is over the limit takes no memory.
fn inflate<R: Read>(
    new_decoder: impl Fn() -> R,
    limit: usize,
    reserve: &dyn Fn(usize) -> bool,
) -> Result<Bytes, CodingError> {
    if !reserve(DECODER_BYTES) {
        return Err(CodingError::TooLarge(limit));
    }
    let mut decoder = new_decoder().take(limit as u64 + 1);
    let mut start = Vec::new();
    decoder.by_ref().take(INFLATED_ONCE).read_to_end(&mut start).map_err(CodingError::Damaged)?;
    let rest = io::copy(&mut decoder, &mut io::sink()).map_err(CodingError::Damaged)?;
    drop(decoder);

    let size = start.len() + rest as usize;
    if size > limit || !reserve(size) {
        return Err(CodingError::TooLarge(limit));
    }
    if rest == 0 {
        return Ok(Bytes::copy_from_slice(&start));
    }
    drop(start);
    let mut plain = vec![0; size];
    new_decoder().read_exact(&mut plain).map_err(CodingError::Damaged)?;
    Ok(plain.into())
}
