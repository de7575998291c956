//! Reads access logs, and maps their requests.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::net::IpAddr;
use std::path::Path;

use anyhow::Context;
use cellway_mapping::{Request, Service};
use cellway_router::{AccessLine, Meaning};
use serde::Serialize;

use super::{cores, in_parallel};
use crate::progress;

/// Counted among the reasons that a router logs, for a POST in a server's own log.
const BODY_NOT_LOGGED: &str = "body-not-logged";
/// About how much of a log one thread takes at a time.
const BLOCK: usize = 1 << 20;
const EXAMPLE: &str =
    r#"192.0.2.1 - - [01/May/2026:12:00:00 +0000] "GET /path?query HTTP/1.1" 200 512"#;
const LONGEST_LINE: u64 = 128 << 10;
/// Each takes about 250 bytes of memory.
const MAX_VISITS: usize = 5_000_000;

/// A read or a write.
pub(super) struct Visit {
    /// Seconds since 1970.
    pub(super) time: f64,
    pub(super) client: Option<IpAddr>,
    /// The size of its reply, if that was fit to keep.
    pub(super) bytes: Option<u64>,
    pub(super) meaning: Meaning,
}

#[derive(Default, Serialize)]
pub(super) struct Counts {
    pub(super) lines: u64,
    /// Those for the service.
    pub(super) requests: u64,
    pub(super) reads: u64,
    pub(super) writes: u64,
    /// Reads whose reply was not a whole 200 of a size to keep.
    pub(super) unkept_reads: u64,
    /// By reason.
    pub(super) unmapped: BTreeMap<String, u64>,
    pub(super) unreadable_lines: u64,
    pub(super) first_unreadable_line: Option<u64>,
    /// It has more requests than were read.
    pub(super) is_cut: bool,
    /// A path that was asked for and is not the service's.
    #[serde(skip)]
    other_path: Option<String>,
}

pub(super) struct Log<'a> {
    service: &'a Service,
    visits: Vec<Visit>,
    counts: Counts,
    /// The sum of the upstream times that it gives, and their number.
    upstream: (f64, f64),
    /// Lines come in runs with one time, which is slow to read.
    last_time: (String, f64),
}

impl<'a> Log<'a> {
    pub(super) fn new(service: &'a Service) -> Self {
        Self {
            service,
            visits: Vec::new(),
            counts: Counts::default(),
            upstream: (0.0, 0.0),
            last_time: Default::default(),
        }
    }

    pub(super) fn read_file(&mut self, path: &Path) -> anyhow::Result<()> {
        let mut source = open(path)
            .with_context(|| format!("cannot read {}; check the path", path.display()))?;
        let threads = cores().min(16);
        while !self.counts.is_cut {
            let blocks: io::Result<Vec<_>> =
                (0..threads).map(|_| next_block(&mut source)).collect();
            let blocks = blocks.with_context(|| {
                format!(
                    "{} is cut short or damaged; copy it again, or unpack what is left of it",
                    path.display()
                )
            })?;
            if blocks[0].is_empty() {
                break;
            }
            let parts = in_parallel(&blocks, |block| {
                let mut part = Self::new(self.service);
                block.split_inclusive(|&byte| byte == b'\n').for_each(|line| part.read_line(line));
                part
            });
            parts.into_iter().for_each(|part| self.append(part));
            progress(&format!("{} lines read", self.counts.lines));
        }
        Ok(())
    }

    /// Takes in the lines that follow this log's.
    fn append(&mut self, mut next: Self) {
        let ours = &mut self.counts;
        let theirs = next.counts;
        if self.visits.len() >= MAX_VISITS {
            ours.is_cut |= theirs.lines > 0;
            return;
        }
        let first_unreadable = theirs.first_unreadable_line.map(|line| ours.lines + line);
        ours.first_unreadable_line = ours.first_unreadable_line.or(first_unreadable);
        ours.lines += theirs.lines;
        ours.requests += theirs.requests;
        ours.reads += theirs.reads;
        ours.writes += theirs.writes;
        ours.unkept_reads += theirs.unkept_reads;
        ours.other_path = ours.other_path.take().or(theirs.other_path);
        ours.unreadable_lines += theirs.unreadable_lines;
        for (reason, count) in theirs.unmapped {
            *ours.unmapped.entry(reason).or_default() += count;
        }
        self.upstream = (self.upstream.0 + next.upstream.0, self.upstream.1 + next.upstream.1);
        self.visits.append(&mut next.visits);
    }

    pub(super) fn read_line(&mut self, line: &[u8]) {
        self.counts.lines += 1;
        let text = str::from_utf8(line).map_or_else(|_| String::from_utf8_lossy(line), Cow::from);
        let text = text.trim_start_matches('\u{FEFF}').trim();
        let read = if text.starts_with('{') { self.read_own(text) } else { self.read_common(text) };
        if read.is_none() && !text.is_empty() {
            self.counts.unreadable_lines += 1;
            self.counts.first_unreadable_line.get_or_insert(self.counts.lines);
        }
    }

    /// The visits in order of time, and the mean upstream time if the log has any.
    pub(super) fn finish(mut self) -> (Vec<Visit>, Counts, Option<f64>) {
        self.visits.sort_by(|a, b| a.time.total_cmp(&b.time));
        // A common log has whole seconds, and a router would not get a second's requests all at
        // once.
        for second in self.visits.chunk_by_mut(|a, b| a.time == b.time && a.time.fract() == 0.0) {
            let count = second.len() as f64;
            second
                .iter_mut()
                .enumerate()
                .for_each(|(index, visit)| visit.time += index as f64 / count);
        }
        let (sum, count) = self.upstream;
        (self.visits, self.counts, (count > 0.0).then(|| sum / count))
    }

    fn read_own(&mut self, text: &str) -> Option<()> {
        let line: AccessLine = serde_json::from_str(text)
            .ok()
            .filter(|line: &AccessLine| (0.0..1e11).contains(&line.time))?;
        if line.service == self.service.name {
            line.meaning.fits(self.service).then_some(())?;
            if let Some(ms) = line.upstream_ms.filter(|ms| {
                (0.0..1e7).contains(ms) && matches!(line.meaning, Meaning::Read { .. })
            }) {
                self.upstream = (self.upstream.0 + ms, self.upstream.1 + 1.0);
            }
            self.add(Visit {
                time: line.time,
                client: line.client,
                bytes: line.bytes.and_then(|bytes| kept_size(line.status, bytes)),
                meaning: line.meaning,
            });
        }
        Some(())
    }

    /// `HOST IDENT USER [TIME] "REQUEST" STATUS BYTES`, and anything after that.
    fn read_common(&mut self, text: &str) -> Option<()> {
        // Lines that end in a bare CR would otherwise pass for one with a long tail.
        (!text.contains('\r')).then_some(())?;
        let (who, rest) = text.split_once(" [")?;
        let (time, rest) = rest.split_once("] \"")?;
        let (request, rest) = rest
            .split_at(rest.match_indices("\" ").find(|(at, _)| !rest[..*at].ends_with('\\'))?.0);
        let mut outcome = rest[2..].split(' ');
        let mut request = request.split(' ');
        let status = outcome.next()?.parse().ok()?;
        let bytes = outcome.next()?.parse().unwrap_or(0);
        if self.last_time.0 != time {
            let parsed = jiff::fmt::strtime::parse("%d/%b/%Y:%H:%M:%S %z", time)
                .and_then(|it| it.to_timestamp())
                .ok()?;
            self.last_time = (time.to_owned(), parsed.as_second() as f64);
        }
        // Servers also log what was no request at all.
        let target = |text: &str| text.parse::<http::Uri>().ok()?.into_parts().path_and_query;
        let (Some(Ok(method)), Some(Some(target))) =
            (request.next().map(str::parse), request.next().map(target))
        else {
            return Some(());
        };
        if self.service.claims(target.path()) {
            let time = self.last_time.1;
            let request = Request { method, target, headers: Default::default(), body: "".into() };
            let meaning = match Meaning::of(&self.service.map(&request), time) {
                Meaning::Write { region } => Meaning::Write { region },
                _ if request.method == http::Method::POST => {
                    Meaning::Unmapped { reason: BODY_NOT_LOGGED.to_owned() }
                }
                meaning => meaning,
            };
            // nginx's `main` format ends with X-Forwarded-For. A host's name may come before the
            // client.
            let forwarded = rest.strip_suffix('"').and_then(|rest| rest.rsplit('"').next());
            let mut words = forwarded
                .and_then(|list| list.split(',').next())
                .into_iter()
                .chain(who.split([' ', ',']));
            let client = words.find_map(|word| word.parse().ok());
            self.add(Visit { time, client, bytes: kept_size(status, bytes), meaning });
        } else if self.counts.other_path.is_none() {
            self.counts.other_path = Some(target.path().chars().take(80).collect());
        }
        Some(())
    }

    fn add(&mut self, visit: Visit) {
        self.counts.requests += 1;
        match visit.meaning {
            Meaning::Unmapped { reason } => {
                return *self.counts.unmapped.entry(reason).or_default() += 1;
            }
            Meaning::Read { .. } => {
                self.counts.reads += 1;
                self.counts.unkept_reads += u64::from(visit.bytes.is_none());
            }
            Meaning::Write { .. } => self.counts.writes += 1,
        }
        self.visits.push(visit);
    }
}

fn open(path: &Path) -> io::Result<impl BufRead> {
    let source: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut source = BufReader::with_capacity(1 << 16, source);
    let source: Box<dyn Read> = if source.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
        Box::new(flate2::bufread::MultiGzDecoder::new(source))
    } else {
        Box::new(source)
    };
    // PowerShell redirects into UTF-16.
    Ok(BufReader::with_capacity(1 << 16, encoding_rs_io::DecodeReaderBytes::new(source)))
}

/// Whole lines, with any that is too long cut; nothing at the end of the log.
fn next_block(source: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut block = Vec::new();
    while block.len() < BLOCK && source.take(LONGEST_LINE).read_until(b'\n', &mut block)? > 0 {
        if !block.ends_with(b"\n") {
            source.skip_until(b'\n')?;
            block.push(b'\n');
        }
    }
    Ok(block)
}

fn kept_size(status: u16, bytes: u64) -> Option<u64> {
    Some(bytes).filter(|&bytes| status == 200 && bytes <= cellway_mapping::MAX_REPLY_BYTES as u64)
}

impl Counts {
    pub(super) fn why_no_reads(&self, service: &Service) -> String {
        let commonest = self
            .unmapped
            .iter()
            .max_by_key(|(_, count)| **count)
            .map(|(reason, _)| reason.as_str());
        match (commonest, self.first_unreadable_line) {
            (Some(BODY_NOT_LOGGED), _) => {
                let why = "these requests are POSTs, whose bodies a server does not log; \
                           run a router with --observe in front of the service, and analyze that";
                why.to_owned()
            }
            (Some(reason), _) => format!(
                "no request maps to a read, mostly for the reason {reason:?}; \
                 try one with `cellway explain`"
            ),
            _ if self.lines == 0 => "the log is empty; give one that has requests".to_owned(),
            _ if let Some(path) = &self.other_path => format!(
                "no request is for {}, but some are for {path:?}; \
                 check the log, and the definition's `path`",
                service.path
            ),
            (_, Some(line)) if self.requests == 0 => format!(
                "line {line} cannot be read, and no other is for {}; \
                 give what --access-log wrote under a definition with the same dimensions, \
                 or lines that end in a line feed and look like\n  {EXAMPLE}",
                service.name
            ),
            _ => format!(
                "no line is a read of {}; check the log, and the definition's `name`",
                service.name
            ),
        }
    }
}
