//! Replicas on disk: a file of the origin's replies for each, and an index.
//!
//! The index lists the replicas that were good at one mark of the root's history. However old it
//! is, catching up from that mark makes it right, so an invalidation never waits for it.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Records, Reply, Request};
use cellway_protocol::fresh::Mark;
use cellway_protocol::placement::Key;
use cellway_replica::Summary;
use cellway_replica::wire::{Asked, Message};
use cellway_space::Region;
use serde::{Deserialize, Serialize};

use super::{Disk, sealed};
use crate::clock::unix_time;

/// In the file its times are since 1970. In memory they are by the router's own clock.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Index {
    pub(crate) mark: Mark,
    pub(crate) written: Duration,
    /// The replicas, by the name of their file.
    pub(crate) replicas: BTreeMap<String, Listed>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub(crate) key: Key,
    /// The revision of the service's definition.
    pub(crate) revision: String,
    pub(crate) region: Region,
    pub(crate) summary: Summary,
}

/// The exchanges that a replica was made from.
pub(crate) struct Replies<R> {
    pub(crate) exchanges: Vec<(Request, R)>,
    /// The first so many are the pages of the cell. The others show how the origin wraps records.
    pub(crate) pages: usize,
}

/// The head of a replica's file. The bodies follow it.
#[derive(Serialize, Deserialize)]
struct Contents {
    /// Each request, its reply's headers, and the length of its body.
    replies: Vec<(Asked, Message, usize)>,
    pages: usize,
}

impl Disk {
    /// `None` if it lists nothing, or if the clock has gone back and so no age can be told.
    pub(crate) fn index(&self, now: Duration) -> Option<Index> {
        let wall = unix_time();
        let is_usable = |index: &Index| index.written <= wall && !index.replicas.is_empty();
        Some(self.read("index").filter(is_usable)?.by_other_clock(wall, now))
    }

    /// Says whether it was written.
    pub(crate) fn save_index(&self, index: &Index, now: Duration) -> bool {
        let written = unix_time();
        self.write("index", &Index { written, ..index.clone().by_other_clock(now, written) })
    }

    /// Returns the file's size, if that is at most `space` and it was written.
    pub(crate) fn save_replica(
        &self,
        name: &str,
        Replies { exchanges, pages }: &Replies<Arc<Records>>,
        space: u64,
    ) -> Option<u64> {
        let whole: Vec<_> = exchanges.iter().map(|(_, records)| records.whole()).collect();
        let describe = |((request, _), reply): (&(Request, _), &Reply)| {
            (Asked::new(request), Message::new(&reply.headers, &[]), reply.body.len())
        };
        let replies = exchanges.iter().zip(&whole).map(describe).collect();
        let contents = Contents { replies, pages: *pages };
        let bodies: Vec<_> = whole.iter().map(|reply| &reply.body[..]).collect();
        let size = serde_json::to_vec(&contents).ok()?.len()
            + bodies.iter().map(|body| body.len()).sum::<usize>();
        let size = Some(size as u64 + 64).filter(|&size| size <= space)?;
        self.check(name, sealed::write(&self.folder.join(name), &contents, &bodies)).map(|()| size)
    }

    pub(crate) fn replica(&self, name: &str) -> Option<Replies<Reply>> {
        let (Contents { replies, pages }, mut bodies) = self.read_with_tail(name)?;
        let mut exchanges = Vec::new();
        for (asked, headers, length) in replies {
            let body = (length <= bodies.len()).then(|| bodies.split_to(length))?;
            exchanges.push((asked.to_request()?, Reply { body, ..headers.to_reply()? }));
        }
        Some(Replies { exchanges, pages })
    }

    pub(crate) fn replica_size(&self, name: &str) -> Option<u64> {
        Some(self.folder.join(name).metadata().ok()?.len())
    }

    pub(crate) fn retain_replicas(&self, is_needed: impl Fn(&str) -> bool) {
        for file in fs::read_dir(self.folder.join("replicas")).into_iter().flatten().flatten() {
            if !is_needed(&format!("replicas/{}", file.file_name().display())) {
                _ = fs::remove_file(file.path());
            }
        }
    }
}

impl Index {
    /// Restates its times, given one moment by its present clock and by the other.
    fn by_other_clock(mut self, by_present: Duration, by_other: Duration) -> Self {
        for Listed { summary, .. } in self.replicas.values_mut() {
            summary.sent = (by_other + summary.sent).saturating_sub(by_present);
            summary.expires = (by_other + summary.expires).saturating_sub(by_present);
        }
        self
    }
}

/// The name of the file for the copy of a cell that has this digest.
pub(crate) fn replica_file(key: &Key, digest: u128) -> String {
    format!("replicas/{}-{}-{digest:032x}", key.variant, key.cell)
}
