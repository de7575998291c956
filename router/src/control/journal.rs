//! Writes what the control task must not forget, on another thread, and holds back whatever
//! depends on it.
//!
//! An invalidation is on disk before any router or caller hears of it. Otherwise a crash could
//! give its number to another. Reads do not wait: the store drops the data at once.

use std::sync::Arc;

use cellway_protocol::ChildId;
use cellway_protocol::fresh::{self, Receipt, Roster, Scope};
use tokio::sync::oneshot;

use super::Parts;
use super::freshening::FreshMachine;
use crate::disk::Disk;
use crate::messages::link::{Down, Notice, Up};
use crate::tree::{Catalog, Checkpoint, Event, Tree};

/// While more outputs than this wait for the disk, a child that is sent another loses its link.
const MOST_HELD: usize = 65_536;

pub(super) struct Journal {
    tree: Arc<Tree>,
    disk: Option<Arc<Disk>>,
    /// What to write next, and the outputs that wait for that.
    next: Batch,
    after_next: Vec<Output>,
    /// While a batch is being written: the outputs that wait for it.
    after_current: Option<Vec<Output>>,
    /// How many entries the file has gained since it was written afresh.
    appended: usize,
    saved_roster: Roster,
    /// How many more changes may be added to the stored services before they are written afresh.
    service_changes_left: usize,
}

/// What the router knew before its restart.
#[derive(Default)]
pub(super) struct Saved {
    /// Only a root has a history.
    pub(super) history: Option<fresh::Journal>,
    pub(super) roster: Roster,
    /// The URLs of the peers that have missed a change.
    pub(super) owed: Vec<String>,
}

/// Something that leaves the control task.
pub(super) enum Output {
    ToChild(ChildId, Down),
    /// `join` tells which parent it is for.
    ToParent {
        join: u64,
        message: Up,
    },
    Receipt(oneshot::Sender<Receipt>, Receipt),
    Checkpoint(oneshot::Sender<Checkpoint>, Checkpoint),
    Done(oneshot::Sender<()>),
}

/// All that was decided while the last batch was being written.
#[derive(Default)]
struct Batch {
    entries: Vec<Scope>,
    /// The history is written afresh, in the place of appending `entries`.
    rewrites: bool,
    closes: bool,
    roster: Option<Roster>,
    owed: Option<Vec<String>>,
    root: Option<Arc<str>>,
    /// The parent's services are written afresh, and then these changes are added.
    services: Option<Catalog>,
    service_changes: Vec<Notice>,
}

impl Journal {
    /// Reads and writes the disk at once, since nothing is being served yet.
    pub(super) fn open(Parts { tree, disk, .. }: &Parts) -> (Self, Saved) {
        let config = tree.config();
        let mut saved = Saved::default();
        if let Some(disk) = disk {
            saved.roster = disk.roster();
            saved.owed = disk.owed();
        }
        if config.is_root() {
            let stored = disk.as_ref().filter(|_| !config.is_grouped_root());
            let history = stored.and_then(|disk| disk.journal());
            let history = history.unwrap_or_else(|| fresh::Journal::new(rand::random()));
            disk.as_ref().inspect(|disk| disk.save_journal(&history));
            saved.history = Some(history);
        }
        let journal = Self {
            tree: tree.clone(),
            disk: disk.clone(),
            next: Batch::default(),
            after_next: Vec::new(),
            after_current: None,
            appended: 0,
            service_changes_left: 0,
            saved_roster: saved.roster.clone(),
        };
        (journal, saved)
    }

    pub(super) fn record(&mut self, scope: Scope) {
        if self.disk.is_none() || self.next.rewrites {
            return;
        }
        self.next.entries.push(scope);
        self.appended += 1;
        if self.appended > fresh::Journal::MOST_ENTRIES {
            self.rewrite();
        }
    }

    /// Tries again to write the history, if an earlier write failed.
    pub(super) fn repair(&mut self) {
        let is_broken = self.after_current.is_none()
            && self.disk.as_ref().is_some_and(|disk| !disk.is_journal_open());
        if is_broken && self.tree.is_root() && !self.tree.tasks().draining().is_raised() {
            self.rewrite();
        }
    }

    pub(super) fn close(&mut self) {
        self.next.closes = self.disk.is_some();
    }

    /// Stores who may hold data, so that after a restart the absent ones can still be named.
    pub(super) fn save_roster(&mut self, machine: &FreshMachine) {
        let roster = self.disk.as_ref().map(|_| machine.roster());
        if let Some(roster) = roster.filter(|roster| *roster != self.saved_roster) {
            self.saved_roster = roster.clone();
            self.next.roster = Some(roster);
        }
    }

    /// Stores a change to the parent's services, after which they are `catalog`. They are written
    /// afresh once for as many changes as there are services, so each change costs the same.
    pub(super) fn save_services(&mut self, notice: Notice, catalog: Catalog) {
        if self.disk.is_none() {
            return;
        }
        if matches!(notice, Notice::One { .. }) && self.service_changes_left > 0 {
            self.service_changes_left -= 1;
            self.next.service_changes.push(notice);
        } else {
            self.service_changes_left = catalog.len();
            self.next.service_changes.clear();
            self.next.services = Some(catalog);
        }
    }

    pub(super) fn save_owed(&mut self, urls: Vec<String>) {
        self.next.owed = self.disk.as_ref().map(|_| urls);
    }

    pub(super) fn save_root(&mut self, root: Arc<str>) {
        self.next.root = self.disk.as_ref().map(|_| root);
    }

    /// Keeps `output` until the disk has caught up. If it has already, gives it back.
    pub(super) fn hold(&mut self, output: Output) -> Option<Output> {
        if !self.next.is_empty() {
            self.after_next.push(output);
        } else if let Some(waiting) = &mut self.after_current {
            waiting.push(output);
        } else {
            return Some(output);
        }
        None
    }

    pub(super) fn is_far_behind(&self) -> bool {
        self.after_next.len() + self.after_current.as_ref().map_or(0, Vec::len) >= MOST_HELD
    }

    /// Starts writing the next batch, if there is one and none is being written.
    pub(super) fn flush(&mut self, history: Option<&fresh::Journal>) {
        let is_due = self.after_current.is_none() && !self.next.is_empty();
        let Some(disk) = self.disk.clone().filter(|_| is_due) else { return };
        let batch = std::mem::take(&mut self.next);
        self.after_current = Some(std::mem::take(&mut self.after_next));
        let whole = history.filter(|_| batch.rewrites).cloned();
        let writing = self.tree.tasks().blocking(move || batch.write(&disk, whole));
        let tree = self.tree.clone();
        self.tree.tasks().spawn(async move {
            _ = writing.await;
            tree.inbox().send(Event::JournalWritten).await;
        });
    }

    /// Notes that a batch has been written, and returns the outputs that waited for it.
    pub(super) fn written(&mut self) -> Vec<Output> {
        self.after_current.take().unwrap_or_default()
    }

    fn rewrite(&mut self) {
        self.next.entries.clear();
        self.next.rewrites = true;
        self.appended = 0;
    }
}

impl Batch {
    fn is_empty(&self) -> bool {
        let Self { entries, rewrites, closes, roster, owed, root, services, service_changes } =
            self;
        entries.is_empty()
            && service_changes.is_empty()
            && !(*rewrites || *closes)
            && !(roster.is_some() || owed.is_some() || root.is_some() || services.is_some())
    }

    /// `whole` is the history, if it is to be written afresh.
    fn write(self, disk: &Disk, whole: Option<fresh::Journal>) {
        match whole {
            Some(history) => disk.save_journal(&history),
            None if self.entries.is_empty() => {}
            None => disk.append_to_journal(self.entries),
        }
        if let Some(roster) = &self.roster {
            disk.save_roster(roster);
        }
        if let Some(urls) = &self.owed {
            disk.save_owed(urls);
        }
        if let Some(root) = &self.root {
            disk.save_root(root);
        }
        if let Some(catalog) = &self.services {
            disk.save_services(&catalog.definitions());
        }
        if !self.service_changes.is_empty() {
            disk.add_service_changes(&self.service_changes);
        }
        if self.closes {
            disk.close_journal();
        }
    }
}
