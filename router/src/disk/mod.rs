//! What one router keeps across restarts, in `routers/NAME/` of the data folder.
//!
//! None of it is precious. A file that is damaged or cannot be written costs cached data, and the
//! router goes on.

mod folder;
mod history;
mod intents;
mod registry;
mod replicas;
mod sealed;
mod services;

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use cellway_protocol::fresh::Roster;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::folder::{DataError, saved_token, token_in};
pub(crate) use self::registry::Registry;
pub(crate) use self::replicas::{Index, Listed, Replies, replica_file};
use crate::config::Config;
use crate::messages::link::Dossier;

/// Its methods wait for the disk, so once a router runs they are called off the async threads.
pub(crate) struct Disk {
    folder: PathBuf,
    _lock: File,
    identity: u64,
    /// The journal, open for appending. It is `None` after a failure, until it is written afresh.
    history: Mutex<Option<File>>,
    intents: Mutex<intents::Intents>,
    errors: AtomicU64,
    /// The last write failed, which has been logged.
    is_failing: AtomicBool,
}

impl Disk {
    /// `None` if there is no data folder, or this router's part of it cannot be used.
    pub(crate) fn open(config: &Config) -> Result<Option<Self>, DataError> {
        let Some(data) = &config.data else { return Ok(None) };
        folder::prepare(data)?;
        let folder = data.join("routers").join(&config.name);
        let lock = lock(&folder).inspect_err(|cause| {
            tracing::warn!(?folder, cause, "nothing will be kept across a restart");
        });
        let Ok(lock) = lock else { return Ok(None) };
        let mut disk = Self {
            folder,
            _lock: lock,
            identity: 0,
            history: Mutex::default(),
            intents: Mutex::default(),
            errors: AtomicU64::new(0),
            is_failing: AtomicBool::new(false),
        };
        disk.identity = disk.read("identity").unwrap_or_else(|| {
            let identity = rand::random();
            disk.write("identity", &identity);
            identity
        });
        Ok(Some(disk))
    }

    pub(crate) fn identity(&self) -> u64 {
        self.identity
    }

    /// How many files could not be read or written.
    pub(crate) fn errors(&self) -> u64 {
        self.errors.load(Relaxed)
    }

    /// The root whose tree the rest of the folder belongs to, in a mesh.
    pub(crate) fn root(&self) -> Option<Arc<str>> {
        self.read("root")
    }

    pub(crate) fn save_root(&self, name: &str) {
        self.write("root", &name);
    }

    pub(crate) fn roster(&self) -> Roster {
        self.read("children").unwrap_or_default()
    }

    pub(crate) fn save_roster(&self, roster: &Roster) {
        self.write("children", roster);
    }

    /// The URLs of the other roots that have missed a change.
    pub(crate) fn owed(&self) -> Vec<String> {
        self.read("owed").unwrap_or_default()
    }

    pub(crate) fn save_owed(&self, urls: &[String]) {
        self.write("owed", &urls);
    }

    pub(crate) fn evidence(&self) -> Vec<Dossier> {
        self.read("evidence").unwrap_or_default()
    }

    /// An older file might still have claims that have since been withdrawn.
    pub(crate) fn save_evidence(&self, dossiers: &[Arc<Dossier>]) {
        if !self.write("evidence", &dossiers) {
            _ = fs::remove_file(self.folder.join("evidence"));
        }
    }

    fn read<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        self.read_with_tail(name).map(|(value, _)| value)
    }

    fn read_with_tail<T: DeserializeOwned>(&self, name: &str) -> Option<(T, bytes::Bytes)> {
        let file = self.folder.join(name);
        match sealed::read(&file) {
            Ok(read) => Some(read),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => {
                self.errors.fetch_add(1, Relaxed);
                tracing::warn!(?file, %error, "a cache file cannot be used, and is dropped");
                _ = fs::remove_file(file);
                None
            }
        }
    }

    fn write(&self, name: &str, value: &impl Serialize) -> bool {
        self.check(name, sealed::write(&self.folder.join(name), value, &[])).is_some()
    }

    /// Counts a failed write, and logs the first of a run.
    fn check<T>(&self, name: &str, written: io::Result<T>) -> Option<T> {
        if let (false, Err(error)) = (self.is_failing.swap(written.is_err(), Relaxed), &written) {
            let file = self.folder.join(name);
            tracing::warn!(
                ?file,
                %error,
                "cannot write to the data folder, so less will outlast a restart; free some \
                 space, or lower --disk-budget"
            );
        }
        self.errors.fetch_add(written.is_err().into(), Relaxed);
        written.ok()
    }
}

fn lock(folder: &Path) -> Result<File, String> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    let opened = builder
        .recursive(true)
        .create(folder.join("replicas"))
        .and_then(|()| File::create(folder.join("lock")));
    let file = opened.map_err(|error| format!("{error}; check that the folder is writable"))?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => {
            Err("another router of this name uses it; give each its own --name".to_owned())
        }
        _ => Ok(file),
    }
}
