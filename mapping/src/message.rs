//! HTTP messages read whole into memory.

use std::io::Read;

use bytes::Bytes;
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use http::header::CONTENT_ENCODING;
use http::{HeaderMap, Method, StatusCode, uri::PathAndQuery};

use crate::charset;
use crate::headers::MediaType;

/// Larger requests, before or after decompression, are relayed without being mapped.
pub const MAX_REQUEST_BYTES: usize = 1 << 20;
/// Larger replies, before or after decompression, are relayed without being kept.
pub const MAX_REPLY_BYTES: usize = 32 << 20;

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

#[derive(Debug, thiserror::Error)]
pub(crate) enum CodingError {
    #[error("the body is larger than {0} bytes")]
    TooLarge(usize),
    #[error("the content coding {0:?} is not gzip or deflate")]
    Unknown(String),
    #[error("the compressed body is damaged: {0}")]
    Damaged(std::io::Error),
}

/// The body without its content coding, if it is no larger than `limit`.
pub(crate) fn decompress(
    headers: &HeaderMap,
    body: &Bytes,
    limit: usize,
) -> Result<Bytes, CodingError> {
    let codings = headers.get_all(CONTENT_ENCODING).iter();
    let codings: Vec<_> = codings.map(|value| String::from_utf8_lossy(value.as_bytes())).collect();
    let inflate = |reader: &mut dyn Read| {
        let mut plain = Vec::new();
        reader.take(limit as u64 + 1).read_to_end(&mut plain).map_err(CodingError::Damaged)?;
        Ok(Bytes::from(plain))
    };
    let plain = match codings.join(",").to_ascii_lowercase().as_str() {
        "" | "identity" => body.clone(),
        "gzip" | "x-gzip" => inflate(&mut MultiGzDecoder::new(&body[..]))?,
        "deflate" => inflate(&mut ZlibDecoder::new(&body[..]))?,
        other => return Err(CodingError::Unknown(other.to_owned())),
    };
    if plain.len() > limit { Err(CodingError::TooLarge(limit)) } else { Ok(plain) }
}
