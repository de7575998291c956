//! The parent's end of links.

use std::sync::Arc;

use cellway_protocol::{ChildId, fresh, placement};
use http::StatusCode;
use tokio::sync::mpsc;

use super::link::{self, Down, Up};
use super::links::{Below, Links};
use super::text;
use crate::net::{Arrived, Response};
use crate::node::Node;

pub(crate) const MOST_LINKS: usize = 4096;

impl Node {
    pub(super) fn accept_link(self: Arc<Self>, request: &Arrived) -> Response {
        if self.links.lock().below.len() >= MOST_LINKS {
            return text(
                StatusCode::SERVICE_UNAVAILABLE,
                format!("it has {MOST_LINKS} links; choose another parent"),
            );
        }
        let Some(link) = request.upgrade(link::UPGRADE_TO) else {
            return text(StatusCode::BAD_REQUEST, "a link is opened over HTTP/1.1".to_owned());
        };
        self.clone().spawn(async move {
            let (id, queued) = self.add_link();
            let why = link::run(link, queued, |message| self.hear_below(id, message)).await;
            self.remove_link(id, &why);
        });
        Response::default()
    }

    pub(crate) fn add_link(&self) -> (ChildId, mpsc::Receiver<Down>) {
        let (outbox, queued) = mpsc::channel(link::OUTBOX);
        let mut links = self.links.lock();
        links.next_id += 1;
        let id = links.next_id;
        _ = outbox.try_send(Down::Beat(Arc::new(self.beat(&links))));
        links.below.insert(id, Below { outbox, is_child: false, wants_evidence: false });
        (id, queued)
    }

    pub(crate) fn hear_below(self: &Arc<Self>, id: ChildId, message: Up) {
        if let Up::Evidence(dossier) = &message {
            return self.take_in(dossier);
        }
        self.with_links(|links| match message {
            Up::Join(peer) => self.welcome(links, id, peer),
            Up::Report(report) => links.later.push(placement::Event::Reported(id, report)),
            Up::Fresh(fresh::Up::Subscribe(interest))
                if !self.admits(&interest.key.service, &interest.region) => {}
            Up::Fresh(message) => self.step(links, fresh::Event::FromChild(id, message)),
            Up::WantsEvidence => {
                if let Some(link) = links.below.get_mut(&id).filter(|link| !link.wants_evidence) {
                    link.wants_evidence = true;
                    self.dossiers()
                        .into_iter()
                        .for_each(|it| links.send_down(id, Down::Evidence(it)));
                }
            }
            Up::Evidence(_) => {}
        });
    }

    fn welcome(self: &Arc<Self>, links: &mut Links, id: ChildId, peer: fresh::Peer) {
        let Some(link) = links.below.get_mut(&id).filter(|link| !link.is_child) else { return };
        if !cellway_mapping::is_valid_name(&peer.name) {
            return links.disconnect(id);
        }
        link.is_child = true;
        if links
            .fresh
            .machine
            .children()
            .chain([&self.own])
            .any(|it| it.name == peer.name && it.identity != peer.identity)
        {
            tracing::warn!(
                router = self.config.name,
                child = peer.name,
                "two routers have one name, so their measurements cannot be told apart; give each its own --name"
            );
        }
        tracing::info!(router = self.config.name, child = peer.name, "child linked");
        self.step(links, fresh::Event::ChildJoined(id, peer));
        self.save_roster(links);
        let services = self.catalog().map(|catalog| Arc::new(catalog.definitions()));
        links.send_down(id, Down::Welcome { services, mark: links.fresh.machine.mark() });
        links.later.push(placement::Event::ChildJoined(id));
    }

    fn remove_link(self: &Arc<Self>, id: ChildId, why: &str) {
        self.with_links(|links| {
            if let Some(peer) = links.fresh.machine.child(id) {
                tracing::info!(router = self.config.name, child = peer.name, why, "child unlinked");
            }
            links.disconnect(id);
            self.step(links, fresh::Event::ChildLeft(id));
            links.later.push(placement::Event::ChildLeft(id));
        });
    }
}
