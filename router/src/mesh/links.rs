//! All that a router knows of its links, under one lock.
//!
//! Changes are applied and queued under it, so every child sees them in one order.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::BaseUrl;
use cellway_protocol::ChildId;
use cellway_protocol::failover::{BEAT, Health, Parents};
use cellway_protocol::fresh::{self, Peer};
use cellway_protocol::placement::{self, Poll};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::link::{Beat, Down, Up};
use crate::Config;
use crate::disk::Disk;
use crate::fresh::Fresh;
use crate::node::Node;
use crate::proving::Dossier;

/// No tree is deeper; a longer lineage comes of a loop.
const LONGEST_LINEAGE: usize = 256;

pub(crate) struct Links {
    pub(crate) fresh: Fresh,
    /// The routers that have a link to this one, whether they have joined it or only watch.
    pub(super) below: HashMap<ChildId, Below>,
    pub(super) next_id: ChildId,
    /// The parents, then the peers.
    pub(super) watched: Vec<Watched>,
    pub(super) parents: Parents,
    /// Only their health is used.
    pub(super) peers: Parents,
    /// The parent that was asked to take this router on.
    pub(super) joined: Option<usize>,
    pub(crate) failovers: u64,
    /// The last beat sent, and when.
    beat: Option<(Arc<Beat>, Duration)>,
    /// For placement, once the lock is free: its actions take it too.
    pub(crate) later: Vec<placement::Event>,
}

pub(super) struct Below {
    pub(super) outbox: mpsc::Sender<Down>,
    pub(super) is_child: bool,
    pub(super) wants_evidence: bool,
}

/// A parent or a peer.
pub(super) struct Watched {
    pub(super) url: BaseUrl,
    /// While there is a link.
    pub(super) outbox: Option<mpsc::Sender<Up>>,
    /// Evidence is exchanged over that link.
    pub(super) wants_evidence: bool,
    /// The last one heard, on any link.
    pub(super) beat: Option<Arc<Beat>>,
    /// Why the last attempt to link failed, or the last link ended.
    pub(super) error: Option<String>,
    /// Cancelled, and replaced, when requests that wait on it should go elsewhere.
    pub(super) failed: CancellationToken,
    /// Cancelled, and replaced, when `url` changes.
    pub(super) moved: CancellationToken,
    /// A peer that has missed an invalidation, or is being told to drop everything for that reason.
    pub(super) is_owed: bool,
    pub(super) is_settling: bool,
}

impl Links {
    pub(crate) fn new(now: Duration, config: &Config, own: Peer, disk: Option<&Disk>) -> Self {
        let owed = disk.map(Disk::owed).unwrap_or_default();
        let watch = |url: &BaseUrl| Watched {
            url: url.clone(),
            outbox: None,
            wants_evidence: false,
            beat: None,
            error: None,
            failed: CancellationToken::new(),
            moved: CancellationToken::new(),
            is_owed: owed.contains(&url.to_string()),
            is_settling: false,
        };
        Self {
            fresh: Fresh::new(now, config, own, disk),
            below: HashMap::new(),
            next_id: 0,
            watched: config.first_parents().iter().chain(&config.peers).map(watch).collect(),
            parents: Parents::new(now, config.first_parents().len()),
            peers: Parents::new(now, config.peers.len()),
            joined: None,
            failovers: 0,
            beat: None,
            later: Vec::new(),
        }
    }

    /// A link that cannot take a message is closed, since nothing after it may arrive without it.
    pub(crate) fn send_down(&mut self, child: ChildId, message: Down) {
        if self.below.get(&child).is_some_and(|link| link.outbox.try_send(message).is_err()) {
            self.disconnect(child);
        }
    }

    pub(crate) fn send_up(&mut self, message: Up) {
        if let Some(index) = self.joined {
            self.watched[index].send(message);
        }
    }

    pub(crate) fn disconnect(&mut self, child: ChildId) {
        self.below.remove(&child);
    }

    /// Tells every router that takes evidence. One that misses any is told all when it links again.
    pub(crate) fn tell_evidence(&mut self, dossier: &Arc<Dossier>) {
        self.below.retain(|_, link| {
            !link.wants_evidence || link.outbox.try_send(Down::Evidence(dossier.clone())).is_ok()
        });
        for watched in self.watched.iter_mut().filter(|watched| watched.wants_evidence) {
            watched.send(Up::Evidence(dossier.clone()));
        }
    }

    /// Whether the parent is known to reuse held data without evidence.
    pub(crate) fn has_credulous_parent(&self) -> bool {
        let beat = self.joined.and_then(|index| self.watched[index].beat.as_ref());
        beat.is_some_and(|beat| !beat.takes_evidence)
    }

    /// A child too far behind to take the poll counts as satisfied for the round.
    pub(crate) fn poll(&self, poll: &Poll) {
        let children = self.below.values().filter(|link| link.is_child);
        children.for_each(|link| _ = link.outbox.try_send(Down::Poll(poll.clone())));
    }
}

impl Watched {
    pub(super) fn send(&mut self, message: Up) {
        self.outbox.take_if(|outbox| outbox.try_send(message).is_err());
    }

    pub(super) fn fail(&mut self) {
        std::mem::take(&mut self.failed).cancel();
    }
}

impl Node {
    pub(crate) fn with_links<T>(self: &Arc<Self>, act: impl FnOnce(&mut Links) -> T) -> T {
        let mut links = self.links.lock();
        let (outcome, later) = (act(&mut links), std::mem::take(&mut links.later));
        drop(links);
        later.into_iter().for_each(|event| self.place(event));
        outcome
    }

    pub(crate) async fn keep_links(self: Arc<Self>) {
        loop {
            tokio::time::sleep(BEAT / 2).await;
            self.share_budget();
            self.tend_forest();
            self.with_links(|links| {
                self.choose_parent(links);
                self.tend_peers(links);
                self.sync_interests(links);
                self.step(links, fresh::Event::Tick);
                self.send_beat(links);
            });
        }
    }

    /// Tells every router that watches how this one is, if it is time or that has changed.
    pub(super) fn send_beat(&self, links: &mut Links) {
        let (beat, now) = (self.beat(links), self.now());
        self.overlay.is_rooted.store(beat.is_well, std::sync::atomic::Ordering::Relaxed);
        let is_known =
            |(last, sent): &(Arc<Beat>, Duration)| **last == beat && now < *sent + BEAT * 3 / 4;
        if !links.beat.as_ref().is_some_and(is_known) {
            let (beat, _) = links.beat.insert((Arc::new(beat), now));
            links
                .below
                .values()
                .for_each(|link| _ = link.outbox.try_send(Down::Beat(beat.clone())));
        }
    }

    pub(super) fn beat(&self, links: &Links) -> Beat {
        let above = links.joined.and_then(|index| links.watched[index].beat.as_ref());
        let above = above.iter().flat_map(|beat| &beat.lineage).take(LONGEST_LINEAGE);
        let is_rooted = self.is_root()
            || links.parents.health(self.now(), links.parents.current()) == Health::Well;
        Beat {
            router: self.own.clone(),
            lineage: above.chain([&self.instance]).cloned().collect(),
            is_root: self.is_root(),
            is_well: is_rooted && !self.draining.is_cancelled(),
            takes_evidence: true,
        }
    }
}
