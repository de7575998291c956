//! Compresses the answers that a router makes, for clients that accept gzip.
//!
//! A compressed body is remembered by the digest of its text, so that a repeated answer is
//! compressed once, whatever it was made from.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use cellway_cache::forbids_transforming;
use cellway_http::{Body, Response};
use flate2::Compression;
use flate2::write::GzEncoder;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, VARY};
use http::{HeaderMap, HeaderValue};

use crate::tasks::LARGEST_INLINE_WORK;
use crate::tree::Tree;

/// A shorter body fits one packet as it is.
const SHORTEST: usize = 1024;
/// Compressing this much takes about half a millisecond.
const LARGEST_INLINE: usize = 32 << 10;
/// Higher levels take twice as long, and save a tenth more.
const LEVEL: u32 = 3;
/// The compressor's own tables.
const ENCODER_BYTES: usize = 320 << 10;
const SLOTS: usize = 1024;
/// The bodies that are remembered take at most this part of the memory for messages.
const SHARE_OF_BUFFERS: usize = 4;

pub(super) struct Compressor {
    tree: Arc<Tree>,
    slots: Box<[ArcSwapOption<Remembered>]>,
    remembered_bytes: AtomicUsize,
    /// The slot to be emptied next, when there is no room.
    hand: AtomicUsize,
}

struct Remembered {
    digest: blake3::Hash,
    compressed: Bytes,
}

impl Compressor {
    pub(super) fn new(tree: Arc<Tree>) -> Self {
        let slots = (0..SLOTS).map(|_| ArcSwapOption::empty()).collect();
        Self { tree, slots, remembered_bytes: AtomicUsize::new(0), hand: AtomicUsize::new(0) }
    }

    /// Leaves the response as it is if compression would not help, or there is no memory for it.
    pub(super) async fn compress(&self, response: &mut Response) {
        let Body::Full(plain) = response.body() else { return };
        if plain.len() < SHORTEST || !is_compressible(response.headers()) {
            return;
        }
        let Some(compressed) = self.compressed(plain.clone()).await else { return };
        *response.body_mut() = Body::Full(compressed);
        let headers = response.headers_mut();
        headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        headers.remove(CONTENT_LENGTH);
        headers.remove(ETAG);
        if !members(headers, &VARY).any(|name| name.eq_ignore_ascii_case("accept-encoding")) {
            headers.append(VARY, HeaderValue::from_static("Accept-Encoding"));
        }
    }

    async fn compressed(&self, plain: Bytes) -> Option<Bytes> {
        let tasks = self.tree.tasks();
        let text = plain.clone();
        let hashing =
            tasks.compute_if(plain.len() > LARGEST_INLINE_WORK, move || blake3::hash(&text));
        let digest = hashing.await.ok()?;
        let [low, high, ..] = *digest.as_bytes();
        let slot = usize::from(u16::from_le_bytes([low, high])) % SLOTS;
        if let Some(known) = self.slots[slot].load().as_ref().filter(|it| it.digest == digest) {
            return Some(known.compressed.clone());
        }

        let memory = self.tree.context().buffers().reservation();
        if !memory.grow(plain.len() + ENCODER_BYTES) {
            return None;
        }
        let compressing = tasks.compute_if(plain.len() > LARGEST_INLINE, move || gzip(&plain));
        let compressed = memory.attach(compressing.await.ok()?.ok()?);
        self.remember(slot, Remembered { digest, compressed: compressed.clone() });
        Some(compressed)
    }

    fn remember(&self, slot: usize, body: Remembered) {
        let room = self.tree.context().buffers().size() as usize / SHARE_OF_BUFFERS;
        let size = body.compressed.len();
        if size > room / 2 {
            return;
        }
        for _ in 0..SLOTS {
            if self.remembered_bytes.load(Relaxed) + size <= room {
                break;
            }
            self.replace(self.hand.fetch_add(1, Relaxed) % SLOTS, None);
        }
        self.remembered_bytes.fetch_add(size, Relaxed);
        self.replace(slot, Some(Arc::new(body)));
    }

    fn replace(&self, slot: usize, body: Option<Arc<Remembered>>) {
        if let Some(old) = self.slots[slot].swap(body) {
            self.remembered_bytes.fetch_sub(old.compressed.len(), Relaxed);
        }
    }
}

/// Whether a request with these headers takes gzip (RFC 9110, section 12.5.3).
pub(super) fn accepts_gzip(headers: &HeaderMap) -> bool {
    let weight_of = |wanted: &str| {
        members(headers, &ACCEPT_ENCODING).find_map(|member| {
            let (coding, weight) = member.split_once(';').unwrap_or((member, "q=1"));
            let weight = weight.split_once('=').and_then(|(_, it)| it.trim().parse().ok());
            coding.trim().eq_ignore_ascii_case(wanted).then_some(weight.unwrap_or(0.0))
        })
    };
    let weight: Option<f32> = weight_of("gzip").or_else(|| weight_of("*"));
    weight.is_some_and(|weight| weight > 0.0) && !forbids_transforming(headers)
}

/// Has a request accept only the codings in which addresses can be rewritten as they pass.
pub(super) fn keep_to_streamable_codings(headers: &mut HeaderMap) {
    let is_streamable = |member: &&str| {
        let coding = member.split(';').next().unwrap_or_default().trim();
        ["gzip", "x-gzip", "deflate", "identity"].iter().any(|it| coding.eq_ignore_ascii_case(it))
    };
    if members(headers, &ACCEPT_ENCODING).all(|member| is_streamable(&member)) {
        return;
    }
    let kept: Vec<_> = members(headers, &ACCEPT_ENCODING).filter(is_streamable).collect();
    let kept = HeaderValue::from_str(&kept.join(", ")).ok().filter(|it| !it.is_empty());
    headers.insert(ACCEPT_ENCODING, kept.unwrap_or(HeaderValue::from_static("identity")));
}

fn is_compressible(headers: &HeaderMap) -> bool {
    let media = headers.get(CONTENT_TYPE).and_then(|media| media.to_str().ok()).unwrap_or_default();
    cellway_http::compression::is_text(media)
        && !headers.contains_key(CONTENT_ENCODING)
        && !forbids_transforming(headers)
}

fn members<'a>(
    headers: &'a HeaderMap,
    name: &http::HeaderName,
) -> impl Iterator<Item = &'a str> + use<'a> {
    let lines = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    lines.flat_map(|line| line.split(',')).map(str::trim)
}

fn gzip(plain: &[u8]) -> io::Result<Bytes> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::new(LEVEL));
    encoder.write_all(plain)?;
    Ok(encoder.finish()?.into_boxed_slice().into())
}
