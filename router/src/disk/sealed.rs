//! Files and lines that are read whole or not at all.
//!
//! A file is a BLAKE3 digest, a line of JSON, and any bytes after. A line is the first 16 hex
//! digits of a digest, a space, and JSON.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Replaces the file in one step. It is not synced: after a power cut it is old, new or damaged,
/// and each of those is safe.
pub(super) fn write(path: &Path, head: &impl Serialize, tail: &[&[u8]]) -> io::Result<()> {
    let json = serde_json::to_vec(head)?;
    let parts = [&[&json[..], b"\n"], tail].concat();
    let mut hasher = blake3::Hasher::new();
    parts.iter().for_each(|part| _ = hasher.update(part));
    let draft = path.with_extension("draft");
    let written = File::create(&draft).and_then(|mut file| {
        file.write_all(hasher.finalize().as_bytes())?;
        parts.iter().try_for_each(|part| file.write_all(part))?;
        fs::rename(&draft, path)
    });
    written.inspect_err(|_| _ = fs::remove_file(&draft))
}

pub(super) fn read<T: DeserializeOwned>(path: &Path) -> io::Result<(T, Bytes)> {
    let damaged = || io::Error::new(ErrorKind::InvalidData, "it is damaged");
    let bytes = Bytes::from(fs::read(path)?);
    let (digest, content) = bytes.split_at_checked(blake3::OUT_LEN).ok_or_else(damaged)?;
    let end = content.iter().position(|&byte| byte == b'\n');
    let end = end.filter(|_| blake3::hash(content) == *digest).ok_or_else(damaged)?;
    Ok((serde_json::from_slice(&content[..end])?, bytes.slice_ref(&content[end + 1..])))
}

/// One line for a file that grows by appending.
pub(super) fn line(value: &impl Serialize) -> io::Result<String> {
    let json = serde_json::to_string(value)?;
    Ok(format!("{} {json}\n", short_digest(&json)))
}

pub(super) fn read_line<T: DeserializeOwned>(line: &str) -> Option<T> {
    let (_, json) = line.split_once(' ').filter(|(stated, json)| *stated == short_digest(json))?;
    serde_json::from_str(json).ok()
}

/// The digest that a file begins with.
pub(super) fn digest_of(path: &Path) -> io::Result<[u8; blake3::OUT_LEN]> {
    let mut digest = [0; blake3::OUT_LEN];
    File::open(path)?.read_exact(&mut digest)?;
    Ok(digest)
}

fn short_digest(json: &str) -> String {
    blake3::hash(json.as_bytes()).to_hex()[..16].to_owned()
}
