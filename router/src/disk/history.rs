//! The root's journal on disk, so that its restart does not empty the whole tree.
//!
//! An entry is written before any router hears of it, but is not synced. So the file is trusted
//! only if the machine has not restarted since, or the router closed it. Otherwise a new history
//! begins, and every router drops what it holds.

use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;

use cellway_protocol::fresh::{Journal, Scope};
use serde::{Deserialize, Serialize};

use super::{Disk, sealed};

const NAME: &str = "history";

/// Each stands on a line, after a digest of itself.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line {
    Start { boot: Option<String>, journal: Journal },
    Entry(Scope),
    Closed,
}

impl Disk {
    pub(crate) fn journal(&self) -> Option<Journal> {
        let bytes = fs::read(self.folder.join(NAME)).ok()?;
        let journal = replay(&bytes);
        if journal.is_none() {
            self.errors.fetch_add(1, Relaxed);
            tracing::warn!(
                "the history of invalidations may have lost entries, so all held data is dropped"
            );
        }
        journal
    }

    /// Writes the file afresh.
    pub(crate) fn save_journal(&self, journal: &Journal) {
        let (path, draft) = (self.folder.join(NAME), self.folder.join("history.draft"));
        let written = File::create(&draft).and_then(|mut file| {
            append(&mut file, &Line::Start { boot: boot(), journal: journal.clone() })?;
            file.sync_data()?;
            fs::rename(&draft, &path)?;
            // Or a power cut could bring back a file that says it is closed.
            _ = File::open(&self.folder).and_then(|folder| folder.sync_all());
            Ok(file)
        });
        self.set_history(written);
    }

    /// Adds entries to the file. If it is not open, it is removed, since it would lack them.
    pub(crate) fn append_to_journal(&self, scopes: Vec<Scope>) {
        let open = self.history.lock().take();
        let Some(mut file) = open else {
            _ = fs::remove_file(self.folder.join(NAME));
            return;
        };
        let lines: io::Result<String> =
            scopes.into_iter().map(|scope| sealed::line(&Line::Entry(scope))).collect();
        self.set_history(lines.and_then(|lines| file.write_all(lines.as_bytes())).map(|()| file));
    }

    pub(crate) fn is_journal_open(&self) -> bool {
        self.history.lock().is_some()
    }

    /// An entry after this removes the file.
    pub(crate) fn close_journal(&self) {
        let open = self.history.lock().take();
        if let Some(mut file) = open {
            self.check(NAME, append(&mut file, &Line::Closed).and_then(|()| file.sync_data()));
        }
    }

    fn set_history(&self, written: io::Result<File>) {
        let file = self.check(NAME, written);
        if file.is_none() {
            for name in [NAME, "history.draft"] {
                _ = fs::remove_file(self.folder.join(name));
            }
        }
        *self.history.lock() = file;
    }
}

fn append(file: &mut File, line: &Line) -> io::Result<()> {
    file.write_all(sealed::line(line)?.as_bytes())
}

fn replay(bytes: &[u8]) -> Option<Journal> {
    let mut lines = str::from_utf8(bytes).ok()?.lines().map(sealed::read_line);
    let Line::Start { boot: written_in, mut journal } = lines.next()?? else { return None };
    for line in lines {
        match line? {
            Line::Entry(scope) => _ = journal.record(scope),
            Line::Closed => return Some(journal),
            Line::Start { .. } => return None,
        }
    }
    (written_in.is_some() && written_in == boot()).then_some(journal)
}

/// Changes whenever a Linux machine starts.
fn boot() -> Option<String> {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()
}
