//! What each child may hold, so that an invalidation goes only where it matters.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use cellway_space::Region;

use super::{Leases, Peer, STRICT_LEASE, Scope, SharedLeases, Terms};
use crate::ChildId;

const MOST_DEPARTED: usize = 4096;
/// By this long after a router has left on purpose, all below it have suspended their answers.
const TIME_TO_SUSPEND: Duration = Duration::from_secs(1);
/// By this long after a restart, the children from before have linked again if they can.
const TIME_TO_RETURN: Duration = Duration::from_secs(3);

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
    strict: BTreeSet<Arc<str>>,
}

#[derive(Debug)]
struct Departed {
    peer: Peer,
    left: Duration,
    had_children: bool,
    /// What it was given. After a restart that is not known.
    link: Option<(ChildId, Holder)>,
    parting: Parting,
}

/// What a child's leaving means for the changes that concern it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Parting {
    /// It answers from nothing that it was given here, so it is not named as missing.
    pub(super) is_gone: bool,
    /// Until then, routers below it may not have heard that they must not answer.
    pub(super) quiet_from: Duration,
}

/// What the departed children mean for one change.
#[derive(Debug, Default)]
pub(super) struct Absences {
    pub(super) missing: Vec<Peer>,
    /// See [`Parting::quiet_from`].
    pub(super) quiet_from: Duration,
    /// The children from before a restart, by identity, and until when each is waited for.
    pub(super) expected: BTreeMap<u64, Duration>,
}

#[derive(Debug)]
struct Holder {
    peer: Peer,
    had_children: bool,
    /// Set once it has said that it is leaving: whether it will then be gone.
    leaves_for_good: Option<bool>,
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
            Holder {
                peer,
                had_children: false,
                leaves_for_good: None,
                leases: BTreeMap::new(),
                blanket,
                clock: None,
            },
        );
        older
    }

    pub(super) fn left(&mut self, now: Duration, child: ChildId) -> Parting {
        let Some(holder) = self.linked.remove(&child) else { return Parting::default() };
        let Holder { had_children, leaves_for_good, .. } = holder;
        let has_subtree_to_tell = had_children && leaves_for_good.is_some();
        let parting = Parting {
            is_gone: leaves_for_good == Some(true),
            quiet_from: if has_subtree_to_tell { now + TIME_TO_SUSPEND } else { Duration::ZERO },
        };
        let peer = holder.peer.clone();
        if self.by_identity.get(&peer.identity) == Some(&child) {
            self.by_identity.remove(&peer.identity);
            self.depart(Departed {
                peer,
                left: now,
                had_children,
                link: Some((child, holder)),
                parting,
            });
        }
        parting
    }

    /// Notes a child from before a restart.
    pub(super) fn expect(&mut self, now: Duration, peer: Peer) {
        self.depart(Departed {
            peer,
            left: now,
            had_children: true,
            link: None,
            parting: Parting::default(),
        });
    }

    fn depart(&mut self, departed: Departed) {
        if self.departed.len() >= MOST_DEPARTED {
            self.departed.remove(0);
        }
        self.departed.push(departed);
    }

    pub(super) fn note_leaving(&mut self, child: ChildId, is_gone: bool) {
        self.linked.entry(child).and_modify(|holder| holder.leaves_for_good = Some(is_gone));
    }

    pub(super) fn forget(&mut self, name: &str) {
        self.departed.retain(|gone| gone.peer.name != name);
    }

    pub(super) fn set_strict(&mut self, service: &Arc<str>, is_strict: bool) {
        if is_strict {
            self.strict.insert(service.clone());
        } else {
            self.strict.remove(service);
        }
    }

    pub(super) fn has_strict(&self) -> bool {
        !self.strict.is_empty()
    }

    pub(super) fn is_strict(&self, scope: &Scope) -> bool {
        scope.service.as_ref().is_some_and(|name| self.strict.contains(name))
    }

    pub(super) fn leaseholders(&self) -> impl Iterator<Item = ChildId> {
        let closed = self.departed.iter().filter_map(|gone| Some(gone.link.as_ref()?.0));
        self.linked.keys().copied().chain(closed)
    }

    /// Forgets the departed children whose data has all expired.
    pub(super) fn prune(&mut self, now: Duration, services: &Services) {
        self.lingering.retain(|_, until| now < *until);
        let mut departed = std::mem::take(&mut self.departed);
        departed.retain(|gone| self.may_last(now, gone.left, &Scope::EVERYTHING, services));
        departed.retain(|gone| !gone.parting.is_gone || now < gone.parting.quiet_from);
        self.departed = departed;
    }

    pub(super) fn linked(&self) -> impl Iterator<Item = (ChildId, &Peer)> {
        self.linked.iter().map(|(&child, holder)| (child, &holder.peer))
    }

    pub(super) fn departed(&self) -> impl Iterator<Item = &Peer> {
        self.departed.iter().filter(|gone| !gone.parting.is_gone).map(|gone| &gone.peer)
    }

    /// What comes of the departed children that may still answer with data in `scope`.
    pub(super) fn absences(&self, now: Duration, scope: &Scope, services: &Services) -> Absences {
        let is_leased = self.is_strict(scope);
        let may_answer = |gone: &&Departed| {
            self.may_last(now, gone.left, scope, services)
                && (!is_leased || now < gone.left + STRICT_LEASE)
                && gone
                    .link
                    .as_ref()
                    .is_none_or(|(id, it)| self.may_hold(gone.left, (*id, it), scope, services))
        };
        let mut absences = Absences::default();
        for gone in self.departed.iter().filter(may_answer) {
            absences.missing.extend((!gone.parting.is_gone).then(|| gone.peer.clone()));
            absences.quiet_from = absences.quiet_from.max(gone.parting.quiet_from);
            if gone.link.is_none() {
                absences.expected.insert(gone.peer.identity, gone.left + TIME_TO_RETURN);
            }
        }
        absences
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
        let holders =
            self.linked.iter().filter(|&(&id, it)| self.may_hold(now, (id, it), scope, services));
        holders.map(|(&child, holder)| (child, holder.peer.clone())).collect()
    }

    fn may_hold(
        &self,
        now: Duration,
        (child, holder): (ChildId, &Holder),
        scope: &Scope,
        services: &Services,
    ) -> bool {
        // A service that this router does not know may be one that the child does.
        scope.service.as_ref().is_none_or(|name| !services.contains_key(name))
            || self.lingers(now, scope)
            || named_in(scope, services).any(|(name, terms)| {
                let since = oldest(now, terms.lifetime);
                terms.everywhere
                    || holder.blanket.is_some_and(|given| given >= since)
                    || holder.leases.get(name).is_some_and(|it| it.touch(name, scope, since))
                    || self.shared.as_ref().is_some_and(|it| it.touch(child, name, scope, since))
            })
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
