//! Links that deliver in order until they break, and whose two ends find that out at different
//! times.

use std::time::Duration;

use cellway_protocol::failover::Health;
use cellway_protocol::fresh::{self, Down, Mark, Peer, Permit, Up};
use rand::Rng;

use super::{Data, Event, World};

/// The share of messages whose loss takes their link with it.
const FATAL_LOSS: f64 = 0.002;

pub(super) struct Link {
    pub(super) child: usize,
    pub(super) parent: usize,
    is_broken: bool,
    /// When it was made; a router that has started since knows nothing of it.
    made: Duration,
    /// When the last message up, and the last one down, arrives.
    busy_until: [Duration; 2],
}

pub(super) enum Message {
    Join,
    Up(Up<usize>),
    Welcome(Option<Mark>),
    Down(Down<(), Data>),
    Permit(Permit),
}

impl Message {
    pub(super) fn goes_down(&self) -> bool {
        !matches!(self, Self::Join | Self::Up(_))
    }
}

impl World {
    /// Has each parent say how it is, and links to the best.
    pub(super) fn tend_link(&mut self, child: usize) {
        let parents = self.sites[child].parents.clone();
        for &parent in &parents {
            if let Some(health) = self
                .health(parent)
                .filter(|_| self.is_open(child, parent) && !self.is_frozen(parent))
            {
                let health = if self.would_loop(child, parent) { Health::Down } else { health };
                let delay = self.delay();
                self.events.after(delay, Event::Beat { child, parent, health });
            }
        }
        let Some((router, now)) = self.router(child).filter(|_| !parents.is_empty()) else {
            return;
        };
        let switch = router.choice.choose(now);
        let index = router.choice.current();
        let is_heard = router.choice.health(now, index) != Health::Down;
        if let Some(old) = router.link.filter(|_| switch.is_some()) {
            self.break_link(old);
            self.notice(old, true);
        }
        let is_heard = is_heard && !self.would_loop(child, parents[index]);
        let id = self.links.len();
        let made = self.events.now();
        if let Some((router, _)) = self.router(child).filter(|(r, _)| is_heard && r.link.is_none())
        {
            router.link = Some(id);
            let parent = parents[index];
            self.links.push(Link { child, parent, is_broken: false, made, busy_until: [made; 2] });
            self.send(id, Message::Join);
        }
    }

    pub(super) fn is_open(&self, child: usize, parent: usize) -> bool {
        !self.cut.contains(&(child, parent)) && self.sites[parent].router.is_some()
    }

    fn health(&mut self, site: usize) -> Option<Health> {
        let (router, now) = self.router(site)?;
        let choice = &router.choice;
        let is_well = site == 0 || choice.health(now, choice.current()) == Health::Well;
        Some(if is_well { Health::Well } else { Health::Stranded })
    }

    pub(super) fn send(&mut self, id: usize, message: Message) {
        let Link { child, parent, .. } = self.links[id];
        if !self.is_open(child, parent) || self.random.random_bool(FATAL_LOSS) {
            self.break_link(id);
        }
        let arrives = self.events.now() + self.delay();
        let link = &mut self.links[id];
        if !link.is_broken {
            let direction = usize::from(message.goes_down());
            link.busy_until[direction] = link.busy_until[direction].max(arrives);
            self.events.at(link.busy_until[direction], Event::Deliver(id, message));
        }
    }

    /// What was on its way when a link broke still arrives, if the receiver has not let it go.
    pub(super) fn deliver(&mut self, id: usize, message: Message) {
        let Link { child, parent, made, is_broken, .. } = self.links[id];
        let has_child = self.router(child).is_some_and(|(router, _)| router.link == Some(id));
        let has_parent = self.router(parent).is_some_and(|(router, _)| router.started <= made);
        match message {
            Message::Join if has_parent && !is_broken => {
                let peer = Peer { name: format!("r{child}"), identity: child as u64 };
                self.tell(parent, fresh::Event::ChildJoined(id as u64, peer));
                let Some((router, _)) = self.router(parent) else { return };
                let roster = router.fresh.roster();
                let mark = router.fresh.mark();
                self.sites[parent].roster = roster;
                self.send(id, Message::Welcome(mark));
            }
            Message::Up(up) if has_parent => {
                self.tell(parent, fresh::Event::FromChild(id as u64, up))
            }
            Message::Welcome(mark) if has_child => self.tell(child, fresh::Event::Linked(mark)),
            Message::Down(down) if has_child => self.tell(child, fresh::Event::FromParent(down)),
            Message::Permit(permit) if has_child => {
                let Some((router, _)) = self.router(child) else { return };
                router.assurance.hear(permit, router.fresh.standing());
                self.share_permit(child);
            }
            _ => {}
        }
    }

    /// Renews the children's leases, if the router's own has been.
    pub(super) fn share_permit(&mut self, site: usize) {
        let Some((router, now)) = self.router(site) else { return };
        let fresh = &router.fresh;
        let Some(permit) =
            router.assurance.news(now, fresh.standing(), fresh.has_strict_services())
        else {
            return;
        };
        let timed = fresh
            .links()
            .filter_map(|(_, link)| Some((link, fresh.in_child_time(link, permit.until)?)));
        for (link, until) in timed.collect::<Vec<_>>() {
            self.send(link as usize, Message::Permit(Permit { until, ..permit }));
        }
    }

    pub(super) fn break_links(&mut self, is_hit: impl Fn(&Link) -> bool) {
        for id in 0..self.links.len() {
            if is_hit(&self.links[id]) {
                self.break_link(id);
            }
        }
    }

    pub(super) fn break_link(&mut self, link: usize) {
        if !std::mem::replace(&mut self.links[link].is_broken, true) {
            for at_child in [true, false] {
                let longest = if self.random.random_bool(0.3) { 15_000 } else { 200 };
                self.again(0..longest, Event::Notice { link, at_child });
            }
        }
    }

    pub(super) fn notice(&mut self, id: usize, at_child: bool) {
        let Link { child, parent, .. } = self.links[id];
        if !at_child {
            self.tell(parent, fresh::Event::ChildLeft(id as u64));
        } else if let Some((router, _)) = self.router(child)
            && router.link.take_if(|link| *link == id).is_some()
        {
            self.tell(child, fresh::Event::Unlinked);
        }
    }
}
