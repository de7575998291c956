//! The child's end of the link: joins the best parent, and applies what it sends.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::BaseUrl;
use cellway_protocol::failover::{Health, Parents};
use cellway_protocol::fresh::{self, Change, Mark, Standing};
use cellway_protocol::placement;
use tokio_util::sync::CancellationToken;

use super::link::{Down, Up};
use super::links::Links;
use super::watch::LOOP;
use crate::node::Node;
use crate::status::ParentStatus;

/// With stored definitions, a router is ready after this even if no parent has answered or refused.
const FIRST_CONTACT: Duration = Duration::from_secs(2);

/// Where requests go, even while there is no link.
pub(crate) struct Way {
    pub(crate) url: BaseUrl,
    /// Cancelled when it has failed and there is another.
    pub(crate) failed: CancellationToken,
    pub(crate) seen: Option<Mark>,
}

impl Node {
    /// `None` at the root.
    pub(crate) fn way_up(&self) -> Option<Way> {
        let links = (!self.is_root()).then(|| self.links.lock())?;
        let parent = &links.watched[links.parents.current()];
        Some(Way {
            url: parent.url.clone(),
            failed: parent.failed.clone(),
            seen: links.fresh.machine.seen(),
        })
    }

    pub(crate) fn is_linked(&self) -> bool {
        self.links.lock().fresh.machine.standing() != Standing::Unlinked
    }

    /// Whether the services are known, and are the parent's own if it can be reached.
    pub(crate) fn is_ready(&self) -> bool {
        let links = self.links.lock();
        let has_tried = links.fresh.machine.standing() != Standing::Unlinked
            || self.checked.is_cancelled()
            || self.uptime() >= FIRST_CONTACT;
        has_tried && self.catalog().is_some() && !self.draining.is_cancelled()
    }

    pub(crate) fn parent_name(&self) -> Option<String> {
        let links = self.links.lock();
        Some(links.watched[links.joined?].beat.as_ref()?.router.name.clone())
    }

    pub(crate) fn parents_loop(&self) -> bool {
        self.links.lock().watched.iter().any(|parent| parent.error.as_deref() == Some(LOOP))
    }

    pub(crate) fn parent_status(&self, links: &Links) -> Option<ParentStatus> {
        let parent = links.watched.get(links.parents.current()).filter(|_| !self.is_root())?;
        Some(ParentStatus {
            url: parent.url.to_string(),
            linked: links.fresh.machine.standing() != Standing::Unlinked,
            error: parent.error.clone().or_else(|| self.overlay.membership.error.lock().clone()),
        })
    }

    pub(super) fn choose_parent(self: &Arc<Self>, links: &mut Links) {
        self.follow_root(links);
        let (old, now) = (links.parents.current(), self.now());
        if let Some(switch) = links.parents.choose(now) {
            self.leave_parent(links);
            let [from, to] = [old, switch.to].map(|index| links.watched[index].url.to_string());
            if switch.after_failure {
                tracing::warn!(
                    router = self.config.name,
                    from,
                    to,
                    "failing over to another parent"
                );
                links.watched[old].fail();
                self.keys().routers.forget(&links.watched[old].url);
                links.failovers += 1;
            } else {
                tracing::info!(
                    router = self.config.name,
                    from,
                    to,
                    "returning to a preferred parent"
                );
            }
        }
        let current = links.parents.current();
        if !self.is_root()
            && links.joined.is_none()
            && links.parents.health(now, current) != Health::Down
            && links.watched[current].outbox.is_some()
        {
            links.joined = Some(current);
            links.send_up(Up::Join(self.own.clone()));
        }
    }

    /// How the only parent is, and whether the last attempt to link to it failed.
    pub(crate) fn parent_health(&self, links: &Links) -> (Health, bool) {
        (links.parents.health(self.now(), 0), links.watched[0].error.is_some())
    }

    /// Puts another router in the place of the only parent.
    pub(crate) fn change_parent(
        self: &Arc<Self>,
        links: &mut Links,
        url: BaseUrl,
        after_failure: bool,
    ) {
        self.leave_parent(links);
        let parent = &mut links.watched[0];
        let old = std::mem::replace(&mut parent.url, url);
        (parent.outbox, parent.beat, parent.error) = (None, None, None);
        std::mem::take(&mut parent.moved).cancel();
        if after_failure {
            parent.fail();
            self.keys().routers.forget(&old);
            links.failovers += 1;
        }
        links.parents = Parents::new(self.now(), 1);
    }

    /// Closing the link is what tells the parent.
    pub(super) fn leave_parent(self: &Arc<Self>, links: &mut Links) {
        if let Some(index) = links.joined.take() {
            links.watched[index].outbox = None;
            self.step(links, fresh::Event::Unlinked);
        }
    }

    pub(super) fn hear_parent(self: &Arc<Self>, index: usize, message: Down) {
        let is_parent = |links: &Links| links.joined == Some(index);
        let services = match &message {
            Down::Welcome { services, .. } => services.as_ref(),
            Down::Fresh(fresh::Down::Change { change: Change::Notice(services), .. }) => {
                Some(services)
            }
            _ => None,
        };
        let is_news = services.is_some_and(|services| {
            let is_heeded = is_parent(&self.links.lock());
            is_heeded && self.adopt_services(services)
        });
        self.with_links(|links| match message {
            _ if !is_parent(links) => {}
            Down::Welcome { services, mark } => {
                tracing::info!(router = self.config.name, parent = %links.watched[index].url, "linked to the parent");
                if let Some(services) = services.filter(|_| is_news) {
                    self.step(links, fresh::Event::Announce(0, Change::Notice(services)));
                }
                self.step(links, fresh::Event::Linked(mark));
                self.host().relinked.send_replace(());
            }
            Down::Poll(poll) => links.later.push(placement::Event::Polled(poll)),
            Down::Fresh(fresh::Down::Push { update, .. }) if !self.admits(&update.key.service, &update.region) => {}
            Down::Fresh(message) => self.step(links, fresh::Event::FromParent(message)),
            Down::Beat(_) | Down::Evidence(_) => {}
        });
    }
}
