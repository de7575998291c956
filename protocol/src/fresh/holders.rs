//! What each child may hold, so that an invalidation goes only where it matters.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_space::Region;

use super::{Leases, Peer, Scope, SharedLeases, Terms};
use crate::ChildId;

const MOST_DEPARTED: usize = 4096;

pub(super) type Services = BTreeMap<Arc<str>, Terms>;

#[derive(Debug, Default)]
pub(super) struct Holders {
    linked: BTreeMap<ChildId, Holder>,
    by_identity: BTreeMap<u64, ChildId>,
    /// Children that lost their link, and when. They may go on answering from what they hold.
    departed: Vec<Departed>,
    /// Until when data may last that was given under a service's earlier, longer `ttl`.
    lingering: BTreeMap<Arc<str>, Duration>,
    shared: Option<Arc<dyn SharedLeases>>,
}

#[derive(Debug)]
struct Departed {
    peer: Peer,
    left: Duration,
    had_children: bool,
}

#[derive(Debug)]
struct Holder {
    peer: Peer,
    had_children: bool,
    leases: BTreeMap<Arc<str>, Leases>,
    /// When it was last known to hold data that came some other way, and so could be any.
    blanket: Option<Duration>,
    /// A reading of its clock, and this router's when that arrived.
    clock: Option<(Duration, Duration)>,
}

impl Holders {
    /// Returns the child's older link, if this one takes its place.
    pub(super) fn joined(&mut self, now: Duration, child: ChildId, peer: Peer) -> Option<ChildId> {
        let older = self.by_identity.insert(peer.identity, child);
        // It has returned, or it takes the place of one of its name that lost its data folder. That
        // one's children would have been lost from view with it.
        let is_replaced =
            |gone: &Departed| older.is_none() && gone.peer.name == peer.name && !gone.had_children;
        let returned = (self.departed.iter().position(|gone| gone.peer.identity == peer.identity))
            .or_else(|| self.departed.iter().position(is_replaced));
        returned.map(|index| self.departed.remove(index));
        let blanket = (older.is_some() || returned.is_some()).then_some(now);
        self.linked.insert(
            child,
            Holder { peer, had_children: false, leases: BTreeMap::new(), blanket, clock: None },
        );
        older
    }

    pub(super) fn left(&mut self, now: Duration, child: ChildId) {
        let Some(Holder { peer, had_children, .. }) = self.linked.remove(&child) else { return };
        if self.by_identity.get(&peer.identity) == Some(&child) {
            self.by_identity.remove(&peer.identity);
            self.depart(now, peer, had_children);
        }
    }

    pub(super) fn depart(&mut self, now: Duration, peer: Peer, had_children: bool) {
        if self.departed.len() >= MOST_DEPARTED {
            self.departed.remove(0);
        }
        self.departed.push(Departed { peer, left: now, had_children });
    }

    /// Forgets the departed children whose data has all expired.
    pub(super) fn prune(&mut self, now: Duration, services: &Services) {
        self.lingering.retain(|_, until| now < *until);
        let mut departed = std::mem::take(&mut self.departed);
        departed.retain(|gone| self.may_last(now, gone.left, &Scope::EVERYTHING, services));
        self.departed = departed;
    }

    pub(super) fn linked(&self) -> impl Iterator<Item = (ChildId, &Peer)> {
        self.linked.iter().map(|(&child, holder)| (child, &holder.peer))
    }

    pub(super) fn departed(&self) -> impl Iterator<Item = &Peer> {
        self.departed.iter().map(|gone| &gone.peer)
    }

    /// The departed children that may still hold data in `scope`.
    pub(super) fn missing(&self, now: Duration, scope: &Scope, services: &Services) -> Vec<Peer> {
        let lasting =
            self.departed.iter().filter(|gone| self.may_last(now, gone.left, scope, services));
        lasting.map(|gone| gone.peer.clone()).collect()
    }

    pub(super) fn linger(&mut self, service: &Arc<str>, until: Duration) {
        let known = self.lingering.entry(service.clone()).or_default();
        *known = until.max(*known);
    }

    fn lingers(&self, now: Duration, scope: &Scope) -> bool {
        self.lingering.iter().any(|(name, &until)| now < until && scope.covers_service(name))
    }

    fn may_last(&self, now: Duration, given: Duration, scope: &Scope, services: &Services) -> bool {
        let mut named = named_in(scope, services);
        self.lingers(now, scope) || named.any(|(_, terms)| now < given + terms.lifetime)
    }

    pub(super) fn has(&self, child: ChildId) -> bool {
        self.linked.contains_key(&child)
    }

    pub(super) fn link_of(&self, identity: u64) -> Option<ChildId> {
        self.by_identity.get(&identity).copied()
    }

    pub(super) fn lease(&mut self, now: Duration, child: ChildId, of: Leased<'_>) {
        let Some(holder) = self.linked.get_mut(&child) else { return };
        let Leased { service, region, lifetime } = of;
        holder.leases.entry(service.clone()).or_default().add(now, region, oldest(now, lifetime));
    }

    pub(super) fn share_leases(&mut self, leases: Arc<dyn SharedLeases>) {
        self.shared = Some(leases);
    }

    pub(super) fn lease_everything(&mut self, now: Duration, child: ChildId) {
        self.linked.entry(child).and_modify(|holder| holder.blanket = Some(now));
    }

    /// The linked children that may hold data in `scope`.
    pub(super) fn concerned(
        &self,
        now: Duration,
        scope: &Scope,
        services: &Services,
    ) -> BTreeMap<ChildId, Peer> {
        let may_hold = |child: ChildId, holder: &Holder| {
            // A service that this router does not know may be one that the child does.
            scope.service.as_ref().is_none_or(|name| !services.contains_key(name))
                || self.lingers(now, scope)
                || named_in(scope, services).any(|(name, terms)| {
                    let since = oldest(now, terms.lifetime);
                    terms.everywhere
                        || holder.blanket.is_some_and(|given| given >= since)
                        || holder.leases.get(name).is_some_and(|it| it.touch(name, scope, since))
                        || self
                            .shared
                            .as_ref()
                            .is_some_and(|it| it.touch(child, name, scope, since))
                })
        };
        let holders = self.linked.iter().filter(|&(&child, holder)| may_hold(child, holder));
        holders.map(|(&child, holder)| (child, holder.peer.clone())).collect()
    }

    pub(super) fn set_clock(&mut self, now: Duration, child: ChildId, reading: Duration) {
        self.linked.entry(child).and_modify(|holder| holder.clock = Some((reading, now)));
    }

    pub(super) fn note_children(&mut self, child: ChildId) {
        self.linked.entry(child).and_modify(|holder| holder.had_children = true);
    }

    /// `time` by the child's clock, or a little earlier: its reading was on its way for a while.
    pub(super) fn in_child_time(&self, child: ChildId, time: Duration) -> Option<Duration> {
        let (reading, arrived) = self.linked.get(&child)?.clock?;
        reading.checked_add(time)?.checked_sub(arrived)
    }
}

/// The earliest time at which data can have been given that may still answer.
fn oldest(now: Duration, lifetime: Duration) -> Duration {
    (now + Duration::from_nanos(1)).saturating_sub(lifetime)
}

/// The services that `scope` is about.
fn named_in<'a>(
    scope: &Scope,
    services: &'a Services,
) -> impl Iterator<Item = (&'a Arc<str>, &'a Terms)> + use<'a> {
    match &scope.service {
        Some(name) => services.range::<Arc<str>, _>(name..=name),
        None => services.range::<Arc<str>, _>(..),
    }
}

#[derive(Clone, Copy)]
pub(super) struct Leased<'a> {
    pub(super) service: &'a Arc<str>,
    pub(super) region: &'a Region,
    pub(super) lifetime: Duration,
}
