//! The definitions that the parent last sent: a full list, and a file of the changes since.
//!
//! The file of changes begins with the digest of the list that it follows, so one that a crash has
//! left behind is not applied to a newer list.

use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use cellway_mapping::Definition;

use super::{Disk, sealed};
use crate::messages::link::Notice;

const LIST: &str = "services";
const CHANGES: &str = "service-changes";

impl Disk {
    /// The list, and then each change. There is nothing if they were not stored, or are damaged.
    pub(crate) fn services(&self) -> Vec<Notice> {
        let Some(list) = self.read(LIST) else { return Vec::new() };
        let Some(changes) = self.service_changes() else {
            self.errors.fetch_add(1, Relaxed);
            tracing::warn!(file = CHANGES, "a cache file cannot be used, and is dropped");
            self.remove_services();
            return Vec::new();
        };
        [Notice::All(Arc::new(list))].into_iter().chain(changes).collect()
    }

    pub(crate) fn save_services(&self, definitions: &[Definition]) {
        if !self.write(LIST, &definitions) {
            return self.remove_services();
        }
        _ = fs::remove_file(self.folder.join(CHANGES));
    }

    pub(crate) fn add_service_changes(&self, changes: &[Notice]) {
        let append = || {
            let list = sealed::digest_of(&self.folder.join(LIST))?;
            let mut file =
                File::options().create(true).append(true).open(self.folder.join(CHANGES))?;
            let header = (file.metadata()?.len() == 0).then(|| sealed::line(&list));
            let lines = header.into_iter().chain(changes.iter().map(sealed::line));
            file.write_all(lines.collect::<io::Result<String>>()?.as_bytes())
        };
        if self.check(CHANGES, append()).is_none() {
            self.remove_services();
        }
    }

    /// `None` if the file is damaged.
    fn service_changes(&self) -> Option<Vec<Notice>> {
        let text = match fs::read_to_string(self.folder.join(CHANGES)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Some(Vec::new()),
            read => read.ok()?,
        };
        let mut lines = text.lines();
        let follows: [u8; blake3::OUT_LEN] = sealed::read_line(lines.next()?)?;
        if sealed::digest_of(&self.folder.join(LIST)).ok()? != follows {
            return Some(Vec::new());
        }
        lines.map(sealed::read_line).collect()
    }

    /// No definitions are better than old ones.
    fn remove_services(&self) {
        for name in [LIST, CHANGES] {
            _ = fs::remove_file(self.folder.join(name));
        }
    }
}
