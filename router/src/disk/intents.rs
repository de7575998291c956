//! The writes that a root has sent to an origin, and has not yet invalidated.
//!
//! A root that crashes in between finds them here when it starts again. The file is not synced,
//! since a power cut makes the whole tree drop what it holds in any case.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};

use cellway_protocol::fresh::Scope;

use super::{Disk, sealed};

const NAME: &str = "intents";
/// Once the file has this many lines for writes that have ended, it is written afresh.
const MOST_ENDED: usize = 256;

#[derive(Default)]
pub(super) struct Intents {
    open: BTreeMap<u64, Scope>,
    last: u64,
    ended: usize,
}

impl Disk {
    /// Notes what a write may change, and returns the number to end it with.
    pub(crate) fn begin_write(&self, scope: Scope) -> u64 {
        let mut intents = self.intents.lock();
        let append = |line: String| {
            let mut file =
                OpenOptions::new().create(true).append(true).open(self.folder.join(NAME))?;
            file.write_all(line.as_bytes())
        };
        self.check(NAME, sealed::line(&scope).and_then(append));
        intents.add(scope)
    }

    pub(crate) fn end_write(&self, number: u64) {
        let mut intents = self.intents.lock();
        intents.open.remove(&number);
        intents.ended += 1;
        if intents.open.is_empty() || intents.ended >= MOST_ENDED {
            intents.ended = 0;
            let lines: io::Result<String> = intents.open.values().map(sealed::line).collect();
            let draft = self.folder.join("intents.draft");
            let written = lines.and_then(|lines| fs::write(&draft, lines));
            self.check(NAME, written.and_then(|()| fs::rename(draft, self.folder.join(NAME))));
        }
    }

    /// The writes from before the start, each with the number to end it with.
    pub(crate) fn unfinished_writes(&self) -> Vec<(u64, Scope)> {
        let bytes = fs::read(self.folder.join(NAME)).unwrap_or_default();
        let read = |line| sealed::read_line(line).unwrap_or(Scope::EVERYTHING);
        let mut intents = self.intents.lock();
        let text = String::from_utf8_lossy(&bytes);
        text.lines().map(read).map(|scope| (intents.add(scope.clone()), scope)).collect()
    }
}

impl Intents {
    fn add(&mut self, scope: Scope) -> u64 {
        self.last += 1;
        self.open.insert(self.last, scope);
        self.last
    }
}
