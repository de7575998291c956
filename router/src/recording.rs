//! Records clients' calls in a HAR file, for `cellway learn`.
//!
//! The file is whole after each call, so it can be read while the router runs. It has no
//! credentials: see [`Service::without_credentials`].

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::SystemTime;

use bytes::Bytes;
use cellway_http::{Body, Reservation, Response};
use cellway_mapping::{Reply, Request, Service};
use futures_util::{StreamExt, stream};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

const MOST_CALLS: usize = 1000;
const MOST_BYTES: u64 = 64 << 20;
const LARGEST_REPLY: usize = 2 << 20;
/// Calls beyond this are left out while the disk is slow.
const MOST_QUEUED: usize = 64;
const END_OF_FILE: &str = "\n]}}\n";

pub(crate) struct Recorder {
    calls: mpsc::SyncSender<Call>,
    has_ended: Arc<AtomicBool>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot create {path}: {cause}; give --record a file that does not exist yet")]
pub(crate) struct Unrecordable {
    path: PathBuf,
    cause: io::Error,
}

struct Call {
    service: Arc<Service>,
    time: SystemTime,
    request: Request,
    reply_headers: HeaderMap,
    reply_body: Vec<u8>,
    memory: Reservation,
}

/// The file, which one thread writes.
struct Har {
    file: File,
    calls: usize,
    has_told_of_credentials: bool,
}

impl Recorder {
    pub(crate) fn start(path: &Path) -> Result<Arc<Self>, Unrecordable> {
        let mut har =
            Har::create(path).map_err(|cause| Unrecordable { path: path.to_owned(), cause })?;
        let (calls, queued) = mpsc::sync_channel(MOST_QUEUED);
        let has_ended = Arc::new(AtomicBool::new(false));
        let recorder = Self { calls, has_ended: has_ended.clone() };
        std::thread::spawn(move || {
            if let Err(error) = har.write_until_full(&queued) {
                tracing::warn!(%error, "the recording has ended early; check the disk");
            }
            has_ended.store(true, Relaxed);
        });
        Ok(Arc::new(recorder))
    }

    /// Records the call once all of its reply has passed. The copy counts under `memory`.
    pub(crate) fn record(
        &self,
        service: &Arc<Service>,
        request: &Request,
        response: &mut Response,
        memory: Reservation,
    ) {
        let is_wanted = response.status() == StatusCode::OK && has_data(response.headers());
        if !is_wanted || self.has_ended.load(Relaxed) || !memory.grow(request.body.len()) {
            return;
        }
        let call = Call {
            service: service.clone(),
            time: SystemTime::now(),
            request: request.clone(),
            reply_headers: response.headers().clone(),
            reply_body: Vec::new(),
            memory,
        };
        let body = std::mem::take(response.body_mut());
        *response.body_mut() = copying(body, call, self.calls.clone());
    }
}

/// Passes `body` on, and sends `call` with a copy of it when it ends.
fn copying(body: Body, call: Call, calls: mpsc::SyncSender<Call>) -> Body {
    if let Body::Full(whole) = &body {
        if let Some(call) = call.with(whole) {
            _ = calls.try_send(call);
        }
        return body;
    }
    let length = body.length();
    let start = (body, Some(call), calls);
    let pieces = stream::try_unfold(start, move |(mut body, mut call, calls)| async move {
        let piece = body.next().await.transpose()?;
        call = call.and_then(|call| call.with(piece.as_deref().unwrap_or_default()));
        // A body of a known length is not read past its last byte.
        let has_ended =
            |call: &mut Call| piece.is_none() || Some(call.reply_body.len() as u64) == length;
        if let Some(call) = call.take_if(has_ended) {
            _ = calls.try_send(call);
        }
        Ok(piece.map(|piece| (piece, (body, call, calls))))
    });
    Body::streaming(pieces, length)
}

fn has_data(headers: &HeaderMap) -> bool {
    let media = headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok()).unwrap_or_default();
    let kinds = ["xml", "json", "csv", "text/plain", "tab-separated", "multipart/related"];
    kinds.iter().any(|kind| media.to_ascii_lowercase().contains(kind))
}

impl Call {
    /// Gives `None` if the reply is too large to record.
    fn with(mut self, piece: &[u8]) -> Option<Self> {
        let fits = self.reply_body.len() + piece.len() <= LARGEST_REPLY
            && self.memory.grow(2 * piece.len());
        fits.then(|| {
            self.reply_body.extend_from_slice(piece);
            self
        })
    }

    /// Gives `None` if it cannot be told without a credential.
    fn entry(self) -> Option<Value> {
        let reply = Reply {
            status: StatusCode::OK,
            headers: self.reply_headers,
            body: self.reply_body.into(),
        };
        let (request, reply) = self.service.without_credentials(&self.request, &reply)?;
        let mut asked = json!({
            "method": request.method.as_str(),
            "url": format!("{}{}", self.service.origins[0], request.target),
            "httpVersion": "HTTP/1.1",
            "headers": fields(&request.headers),
            "cookies": [], "queryString": [], "headersSize": -1, "bodySize": -1,
        });
        if !request.body.is_empty() {
            asked["postData"] = content(&request.headers, request.body)?;
        }
        Some(json!({
            "startedDateTime": humantime::format_rfc3339_millis(self.time).to_string(),
            "time": 0, "cache": {}, "timings": {"send": 0, "wait": 0, "receive": 0},
            "request": asked,
            "response": {
                "status": 200, "statusText": "OK", "httpVersion": "HTTP/1.1",
                "headers": fields(&reply.headers),
                "content": content(&reply.headers, reply.body)?,
                "cookies": [], "redirectURL": "", "headersSize": -1, "bodySize": -1,
            },
        }))
    }
}

fn fields(headers: &HeaderMap) -> Vec<Value> {
    let lasting =
        headers.iter().filter(|(name, _)| ![CONTENT_ENCODING, CONTENT_LENGTH].contains(name));
    lasting
        .filter_map(|(name, value)| {
            Some(json!({"name": name.as_str(), "value": value.to_str().ok()?}))
        })
        .collect()
}

fn content(headers: &HeaderMap, body: Bytes) -> Option<Value> {
    let text = Reply { status: StatusCode::OK, headers: headers.clone(), body }.text()?;
    let media = headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok()).unwrap_or_default();
    Some(json!({"mimeType": media, "size": text.len(), "text": text}))
}

impl Har {
    fn create(path: &Path) -> io::Result<Self> {
        let mut options = File::options();
        options.write(true).create_new(true);
        // Replies may have personal data.
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let mut file = options.open(path)?;
        let creator = json!({"name": "cellway", "version": env!("CARGO_PKG_VERSION")});
        write!(
            file,
            r#"{{"log": {{"version": "1.2", "creator": {creator}, "entries": [{END_OF_FILE}"#
        )?;
        Ok(Self { file, calls: 0, has_told_of_credentials: false })
    }

    fn write_until_full(&mut self, queued: &mpsc::Receiver<Call>) -> io::Result<()> {
        for call in queued {
            let Some(entry) = call.entry() else {
                if !std::mem::replace(&mut self.has_told_of_credentials, true) {
                    tracing::warn!(
                        "calls that may have credentials in a URL or a body are not recorded"
                    );
                }
                continue;
            };
            let text = format!("{}\n{entry}{END_OF_FILE}", if self.calls == 0 { "" } else { "," });
            let size =
                self.file.seek(SeekFrom::End(-(END_OF_FILE.len() as i64)))? + text.len() as u64;
            if size <= MOST_BYTES {
                self.file.write_all(text.as_bytes())?;
                self.calls += 1;
            }
            if size > MOST_BYTES || self.calls == MOST_CALLS {
                tracing::info!(
                    calls = self.calls,
                    "the recording is full; give it to `cellway learn`"
                );
                break;
            }
        }
        Ok(())
    }
}
