//! The links that other routers have opened to this one, whether they have joined it or only watch.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_protocol::ChildId;
use cellway_protocol::failover::BEAT;
use cellway_protocol::placement::Poll;
use tokio::sync::mpsc;

use crate::messages::link::{Beat, Down, Join};

#[derive(Default)]
pub(super) struct Downlinks {
    links: HashMap<ChildId, Downlink>,
    /// The last beat that was sent, and when.
    last_beat: Option<(Arc<Beat>, Duration)>,
}

struct Downlink {
    outbox: mpsc::Sender<Down>,
    is_child: bool,
    wants_evidence: bool,
    takes_single_services: bool,
    takes_permits: bool,
    /// The beat that it was last sent in full.
    known_beat: Arc<Beat>,
}

impl Downlinks {
    pub(super) fn len(&self) -> usize {
        self.links.len()
    }

    pub(super) fn open(&mut self, id: ChildId, outbox: mpsc::Sender<Down>, beat: Beat) {
        let known_beat = Arc::new(beat);
        _ = outbox.try_send(Down::Beat(known_beat.clone()));
        let link = Downlink {
            outbox,
            is_child: false,
            wants_evidence: false,
            takes_single_services: false,
            takes_permits: false,
            known_beat,
        };
        self.links.insert(id, link);
    }

    /// Dropping a link's outbox is what closes it.
    pub(super) fn close(&mut self, id: ChildId) {
        self.links.remove(&id);
    }

    /// Makes a router that asks to join a child. Says whether it is a new one.
    pub(super) fn adopt(&mut self, id: ChildId, join: &Join) -> bool {
        let Some(link) = self.links.get_mut(&id).filter(|link| !link.is_child) else {
            return false;
        };
        if !cellway_mapping::is_valid_name(&join.name) {
            self.close(id);
            return false;
        }
        link.is_child = true;
        link.takes_single_services = join.takes_single_services;
        link.takes_permits = join.takes_permits;
        true
    }

    pub(super) fn takes_single_services(&self, id: ChildId) -> bool {
        self.links.get(&id).is_some_and(|link| link.takes_single_services)
    }

    pub(super) fn takes_permits(&self, id: ChildId) -> bool {
        self.links.get(&id).is_some_and(|link| link.takes_permits)
    }

    pub(super) fn permit_takers(&self) -> Vec<ChildId> {
        self.links.iter().filter(|(_, link)| link.takes_permits).map(|(&id, _)| id).collect()
    }

    /// Says whether this is the first time that the router asks.
    pub(super) fn subscribe_to_evidence(&mut self, id: ChildId) -> bool {
        self.links
            .get_mut(&id)
            .is_some_and(|link| !std::mem::replace(&mut link.wants_evidence, true))
    }

    pub(super) fn evidence_subscribers(&self) -> Vec<ChildId> {
        self.links.iter().filter(|(_, link)| link.wants_evidence).map(|(&id, _)| id).collect()
    }

    /// A link that cannot take a message is closed, since nothing after it may arrive without it.
    pub(super) fn send(&mut self, id: ChildId, message: Down) {
        if self.links.get(&id).is_some_and(|link| link.outbox.try_send(message).is_err()) {
            self.close(id);
        }
    }

    /// A child too far behind to take the poll counts as satisfied for the round.
    pub(super) fn poll(&self, poll: &Poll) {
        for link in self.links.values().filter(|link| link.is_child) {
            _ = link.outbox.try_send(Down::Poll(poll.clone()));
        }
    }

    /// Tells every router how this one is, if it is time or that has changed.
    pub(super) fn send_beat(&mut self, now: Duration, beat: Beat) {
        let is_known =
            |(last, sent): &(Arc<Beat>, Duration)| **last == beat && now < *sent + BEAT * 3 / 4;
        if self.last_beat.as_ref().is_some_and(is_known) {
            return;
        }
        let beat = Arc::new(beat);
        for link in self.links.values_mut() {
            if link.takes_permits && link.known_beat == beat {
                _ = link.outbox.try_send(Down::SameBeat);
            } else if link.outbox.try_send(Down::Beat(beat.clone())).is_ok() {
                link.known_beat = beat.clone();
            }
        }
        self.last_beat = Some((beat, now));
    }
}
