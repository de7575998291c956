//! Keeps a link open to each parent and peer, and tries again with backoff when one is lost.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::BaseUrl;
use cellway_protocol::failover::Health;
use tokio::sync::mpsc;

use super::header;
use super::link::{self, Beat, Down, Up};
use super::links::Links;
use crate::net::{self, Buffered, SendError, Upgraded};
use crate::node::Node;
use crate::status::NeighbourStatus;

const FIRST_RETRY: Duration = Duration::from_millis(50);
const SLOWEST_RETRY: Duration = Duration::from_secs(1);
pub(super) const LOOP: &str =
    "the routers form a loop; check each --parent, and leave one router without";

impl Node {
    pub(crate) fn watch_others(self: &Arc<Self>) {
        for index in 0..self.links.lock().watched.len() {
            self.spawn(self.clone().watch_place(index));
        }
    }

    /// Watches whichever router has this place. One that chooses its parent begins with none.
    async fn watch_place(self: Arc<Self>, index: usize) {
        let mut is_vacant = self.config.chooses_parent();
        loop {
            let (url, moved, is_chosen) = self.with_links(|links| {
                // A link to the one before may have opened just as the place was given away.
                if links.watched[index].outbox.take().is_some() {
                    self.leave_parent(links);
                }
                (
                    links.watched[index].url.clone(),
                    links.watched[index].moved.clone(),
                    self.has_chosen_parent(),
                )
            });
            match std::mem::take(&mut is_vacant) && !is_chosen {
                true => moved.cancelled().await,
                false => _ = moved.run_until_cancelled(self.clone().watch(index, url)).await,
            }
        }
    }

    async fn watch(self: Arc<Self>, index: usize, url: BaseUrl) {
        let (mut retry, flag) =
            (FIRST_RETRY, if self.peer_number(index).is_some() { "peer" } else { "parent" });
        loop {
            let why = match self.open_link(&url, flag).await {
                Ok(link) => {
                    // Connections from before an outage may lead nowhere, or be backing off.
                    self.keys().routers.forget(&url);
                    let why = link::run(link, self.open_outbox(index), |message| {
                        retry = FIRST_RETRY;
                        self.hear_above(index, message)
                    });
                    why.await
                }
                Err(SendError::Invalid(refusal)) => refusal,
                Err(error) if self.config.chooses_parent() => error.to_string(),
                Err(error) => format!("{error}; check --{flag}, which takes a router's mesh URL"),
            };
            self.with_links(|links| {
                let watched = &mut links.watched[index];
                if watched.url != url {
                    return;
                }
                // A link that this router closed is no news, and neither is one that stays down.
                if watched.outbox.take().is_some()
                    || watched.error.as_ref().map_or(watched.beat.is_none(), |last| *last != why)
                {
                    tracing::warn!(router = self.config.name, %url, why, "no link to the {flag}");
                }
                watched.error = Some(why);
                self.note_health(links, index, Health::Down);
            });
            // At random, so that children do not all return at once.
            tokio::time::sleep(retry.mul_f64(rand::random_range(0.5..1.0))).await;
            retry = (retry * 2).min(SLOWEST_RETRY);
        }
    }

    pub(crate) fn open_outbox(&self, index: usize) -> mpsc::Receiver<Up> {
        let (outbox, queued) = mpsc::channel(link::OUTBOX);
        let watched = &mut self.links.lock().watched[index];
        watched.outbox = Some(outbox);
        watched.wants_evidence = false;
        queued
    }

    async fn open_link(&self, url: &BaseUrl, flag: &str) -> Result<Upgraded, SendError> {
        let headers = self.mesh_headers(header::LINK).collect();
        let reply = match self
            .keys()
            .routers
            .upgrade(url, headers, link::UPGRADE_TO, link::HANDSHAKE_TIMEOUT)
            .await?
        {
            Ok(link) => return Ok(link),
            Err(reply) => reply,
        };
        let status = reply.status();
        // Only a mesh port's own refusals say anything useful.
        let is_other_port = ["cache-status", "www-authenticate"]
            .iter()
            .any(|&name| reply.headers().contains_key(name));
        let is_refusal = matches!(status.as_u16(), 400 | 401 | 503) && !is_other_port;
        Err(SendError::Invalid(match net::buffer(reply.into_body(), 512, None).await? {
            Buffered::Whole(text) if is_refusal => {
                format!("it refused the link: {}", String::from_utf8_lossy(&text))
            }
            _ => format!("it is not a mesh port; give --{flag} that router's --mesh address"),
        }))
    }

    pub(crate) fn hear_above(self: &Arc<Self>, index: usize, message: Down) {
        match message {
            Down::Beat(beat) => self.with_links(|links| self.hear_beat(links, index, beat)),
            Down::Evidence(dossier) => self.take_in(&dossier),
            message => self.hear_parent(index, message),
        }
    }

    fn hear_beat(self: &Arc<Self>, links: &mut Links, index: usize, beat: Arc<Beat>) {
        let is_loop = self.peer_number(index).is_none() && beat.lineage.contains(&self.instance);
        let health = match beat.is_well {
            _ if is_loop => Health::Down,
            true => Health::Well,
            false => Health::Stranded,
        };
        let watched = &mut links.watched[index];
        if is_loop && watched.error.as_deref() != Some(LOOP) {
            tracing::warn!(router = self.config.name, url = %watched.url, "{LOOP}");
        }
        let takes_evidence = beat.takes_evidence;
        (watched.beat, watched.error) = (Some(beat), is_loop.then(|| LOOP.to_owned()));
        self.note_health(links, index, health);

        // This follows any join, so that the services come down before the evidence about them.
        let watched = &mut links.watched[index];
        if takes_evidence && !std::mem::replace(&mut watched.wants_evidence, true) {
            watched.send(Up::WantsEvidence);
            self.dossiers().into_iter().for_each(|dossier| watched.send(Up::Evidence(dossier)));
        }
    }

    fn note_health(self: &Arc<Self>, links: &mut Links, index: usize, health: Health) {
        match self.peer_number(index) {
            Some(peer) => {
                links.peers.heard(self.now(), peer, health);
                self.tend_peers(links);
            }
            None => {
                links.parents.heard(self.now(), index, health);
                if health == Health::Down && links.joined == Some(index) {
                    self.leave_parent(links);
                }
                self.choose_parent(links);
                self.send_beat(links);
            }
        }
    }

    /// Which peer the watched router with this index is, unless it is a parent.
    fn peer_number(&self, index: usize) -> Option<usize> {
        index.checked_sub(self.config.first_parents().len())
    }

    /// How each parent is, and each peer.
    pub(crate) fn neighbours(&self, links: &Links) -> [Vec<NeighbourStatus>; 2] {
        let describe = |(index, watched): (usize, &super::links::Watched)| {
            let health = match self.peer_number(index) {
                Some(peer) => links.peers.health(self.now(), peer),
                None => links.parents.health(self.now(), index),
            };
            NeighbourStatus {
                url: watched.url.to_string(),
                name: watched.beat.as_ref().map(|beat| beat.router.name.clone()),
                health: format!("{health:?}").to_lowercase(),
                error: watched.error.clone(),
            }
        };
        let mut parents: Vec<_> = links.watched.iter().enumerate().map(describe).collect();
        let peers = parents.split_off(self.config.first_parents().len());
        [parents, peers]
    }
}
