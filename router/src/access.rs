//! The access log: a JSON line for each client's request, with the region that it was mapped to.
//!
//! It has no URL, header or body, so it has nobody's credentials.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use cellway_http::Body;
use cellway_mapping::{Mapped, Service};
use cellway_space::{Region, Variant};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::config::Config;

/// Lines beyond this are dropped while the disk is slow.
const MOST_QUEUED: usize = 16_384;
/// What an observing router remembers. A line takes about 350 bytes.
const MOST_REMEMBERED_BYTES: usize = 64 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub struct AccessLine {
    /// Seconds since 1970.
    pub time: f64,
    pub client: Option<IpAddr>,
    pub service: Arc<str>,
    pub status: u16,
    /// If all of the reply was passed on, or its length was known.
    pub bytes: Option<u64>,
    /// If it was forwarded.
    pub upstream_ms: Option<f64>,
    #[serde(flatten)]
    pub meaning: Meaning,
}

/// What a request was to its service's definition.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Meaning {
    Read {
        variant: Variant,
        region: Region,
        /// The dimensions along which a reply can be divided.
        ranges: Vec<usize>,
        can_replicate: bool,
        /// Records may still arrive for part of it.
        is_recent: bool,
    },
    Write {
        region: Option<Region>,
    },
    Unmapped {
        reason: String,
    },
}

pub(crate) struct AccessLog {
    file: Option<mpsc::SyncSender<Command>>,
    /// The latest lines, and their size.
    remembered: Option<Mutex<(VecDeque<Arc<str>>, usize)>>,
    /// Hides the variants of private requests, from which a weak password could be guessed.
    key: [u8; 32],
    dropped: AtomicU64,
}

/// For the thread that writes the file.
enum Command {
    Write(String),
    Reopen,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot write {path}: {cause}; choose another file with --access-log")]
pub(crate) struct Unwritable {
    path: PathBuf,
    cause: io::Error,
}

/// A line that is added when its reply ends, however that happens.
struct Unfinished(Arc<AccessLog>, AccessLine);

impl Unfinished {
    fn end(&mut self, bytes: u64) {
        self.1.bytes = Some(bytes);
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        self.0.add(&self.1);
    }
}

impl Meaning {
    /// `time` is in seconds since 1970.
    pub fn of(mapped: &Mapped, time: f64) -> Self {
        match mapped {
            Mapped::Read(query) if query.operation.poll_period().is_some() => {
                Self::Unmapped { reason: "measurement".to_owned() }
            }
            Mapped::Read(query) => Self::Read {
                // Each page is an answer of its own.
                variant: Variant(query.variant.0 ^ query.page.offset as u128),
                region: query.region.clone(),
                ranges: query.ranges.iter().filter(|_| query.is_divisible()).collect(),
                can_replicate: query.can_fill(),
                is_recent: query.settled(&query.region, (time * 1e9) as i64) != query.region,
            },
            Mapped::Write { region, .. } => Self::Write { region: region.clone() },
            Mapped::Forward(forward) => Self::Unmapped { reason: forward.reason.name().to_owned() },
        }
    }

    /// Whether it was mapped by a definition with the same dimensions as this one.
    pub fn fits(&self, service: &Service) -> bool {
        match self {
            Self::Read { region, ranges, .. } => {
                service.space.admits(region)
                    && ranges.iter().all(|&axis| axis < region.intervals().len())
            }
            Self::Write { region } => {
                region.as_ref().is_none_or(|region| service.space.admits(region))
            }
            Self::Unmapped { .. } => true,
        }
    }
}

impl AccessLog {
    pub(crate) fn open(config: &Config) -> Result<Option<Arc<Self>>, Unwritable> {
        let file = config.access_log.clone().map(|path| {
            let file =
                append_to(&path).map_err(|cause| Unwritable { path: path.clone(), cause })?;
            let (lines, queued) = mpsc::sync_channel(MOST_QUEUED);
            std::thread::spawn(move || write_all(path, file, &queued));
            Ok(lines)
        });
        let log = Self {
            file: file.transpose()?,
            remembered: config.observes.then(Mutex::default),
            key: rand::random(),
            dropped: 0.into(),
        };
        Ok((log.file.is_some() || config.observes).then(|| Arc::new(log)))
    }

    pub(crate) fn meaning(&self, mapped: &Mapped, time: f64) -> Meaning {
        let mut meaning = Meaning::of(mapped, time);
        if let (Mapped::Read(query), Meaning::Read { variant, .. }) = (mapped, &mut meaning)
            && query.private
        {
            let hidden = blake3::keyed_hash(&self.key, &variant.0.to_le_bytes());
            variant.0 = u128::from_le_bytes(std::array::from_fn(|at| hidden.as_bytes()[at]));
        }
        meaning
    }

    /// Adds the line for a reply: at once if its length is known, or else when it ends.
    pub(crate) fn add_for(self: &Arc<Self>, line: AccessLine, body: &mut Body) {
        if line.bytes.is_some() {
            return self.add(&line);
        }
        let start = (std::mem::take(body), Unfinished(self.clone(), line), 0);
        let pieces = stream::try_unfold(start, |(mut body, mut unfinished, sent)| async move {
            let Some(piece) = body.next().await.transpose()? else {
                unfinished.end(sent);
                return Ok(None);
            };
            let sent = sent + piece.len() as u64;
            Ok(Some((piece, (body, unfinished, sent))))
        });
        *body = Body::streaming(pieces, None);
    }

    fn add(&self, line: &AccessLine) {
        let Ok(line) = serde_json::to_string(line).map(|line| line + "\n") else { return };
        if let Some(mut remembered) = self.remembered.as_ref().map(Mutex::lock) {
            let (lines, bytes) = &mut *remembered;
            *bytes += line.len();
            lines.push_back(line.as_str().into());
            while *bytes > MOST_REMEMBERED_BYTES
                && let Some(oldest) = lines.pop_front()
            {
                *bytes -= oldest.len();
            }
        }
        if self.file.as_ref().is_some_and(|file| file.try_send(Command::Write(line)).is_err()) {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    /// For after the file has been rotated.
    pub(crate) fn reopen(&self) {
        self.file.as_ref().inspect(|file| _ = file.try_send(Command::Reopen));
    }

    /// How many lines the disk was too slow for.
    pub(crate) fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    pub(crate) fn remembered(&self) -> Option<Vec<Arc<str>>> {
        Some(self.remembered.as_ref()?.lock().0.iter().cloned().collect())
    }
}

fn append_to(path: &Path) -> io::Result<BufWriter<File>> {
    File::options().create(true).append(true).open(path).map(BufWriter::new)
}

fn write_all(path: PathBuf, mut file: BufWriter<File>, queued: &mpsc::Receiver<Command>) {
    let mut is_failing = false;
    while let Ok(first) = queued.recv() {
        let written =
            [first].into_iter().chain(queued.try_iter()).try_for_each(|line| match line {
                Command::Write(line) => file.write_all(line.as_bytes()),
                Command::Reopen => append_to(&path).map(|new| file = new),
            });
        match written.and_then(|()| file.flush()) {
            Err(error) if !std::mem::replace(&mut is_failing, true) => {
                tracing::warn!(?path, %error, "the access log is losing lines; check the disk")
            }
            outcome => is_failing = outcome.is_err(),
        }
    }
}
