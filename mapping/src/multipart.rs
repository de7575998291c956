//! Finds the root part of a `multipart/related` body (RFC 2387), in which MTOM and SOAP with
//! attachments carry their envelope.

use std::ops::Range;

use http::HeaderValue;
use memchr::memmem;

use crate::headers::MediaType;

const MOST_PARTS: usize = 256;

/// The part that has the document.
pub(crate) struct RootPart {
    /// Where its content lies in the body.
    pub(crate) span: Range<usize>,
    pub(crate) media: MediaType,
    /// The two hyphens and the boundary that start each part.
    pub(crate) delimiter: String,
    pub(crate) has_attachments: bool,
}

struct Part<'a> {
    head: &'a str,
    content: Range<usize>,
}

impl RootPart {
    /// Gives `None` for a body of any other media type.
    pub(crate) fn find(media: &MediaType, body: &[u8]) -> Result<Option<Self>, String> {
        if media.essence != "multipart/related" {
            return Ok(None);
        }
        let boundary = media.parameter("boundary").ok_or("the multipart body names no boundary")?;
        let delimiter = format!("--{boundary}");
        let parts = parts(body, &delimiter).ok_or("the multipart body is malformed")?;
        let bare = |id: &str| id.trim_matches(['<', '>']).to_owned();
        let start = media.parameter("start").map(bare);
        let is_root =
            |part: &&Part<'_>| start.is_none() || part.header("content-id").map(bare) == start;
        let root = parts.iter().find(is_root).ok_or("the multipart body lacks its `start` part")?;

        let encoding = root.header("content-transfer-encoding").unwrap_or("binary");
        if !["binary", "8bit", "7bit"].iter().any(|plain| encoding.eq_ignore_ascii_case(plain)) {
            return Err(format!("the root part has the transfer encoding {encoding:.32?}"));
        }
        if root.header("content-length").is_some() {
            return Err("the root part states its own length".to_owned());
        }
        let media = root.header("content-type").and_then(|it| HeaderValue::from_str(it).ok());
        Ok(Some(Self {
            span: root.content.clone(),
            media: media.as_ref().map(MediaType::parse).unwrap_or_default(),
            delimiter,
            has_attachments: parts.len() > 1,
        }))
    }
}

impl<'a> Part<'a> {
    fn header(&self, wanted: &str) -> Option<&'a str> {
        let mut fields = self.head.lines().filter_map(|line| line.split_once(':'));
        let (_, value) = fields.find(|(name, _)| name.eq_ignore_ascii_case(wanted))?;
        Some(value.trim())
    }
}

/// Gives `None` unless the body has its closing delimiter.
fn parts<'a>(body: &'a [u8], delimiter: &str) -> Option<Vec<Part<'a>>> {
    let starts_line = |&at: &usize| at == 0 || body[..at].ends_with(b"\r\n");
    let mut delimiters = memmem::find_iter(body, delimiter).filter(starts_line);
    let mut start = delimiters.next()? + delimiter.len();
    let mut parts = Vec::new();
    while !body[start..].starts_with(b"--") {
        let next = delimiters.next().filter(|_| parts.len() < MOST_PARTS)?;
        let part = body.get(start..next - 2)?;
        let head_length = memmem::find(part, b"\r\n\r\n")?;
        let head = str::from_utf8(&part[..head_length]).ok()?;
        parts.push(Part { head, content: start + head_length + 4..next - 2 });
        start = next + delimiter.len();
    }
    Some(parts)
}
