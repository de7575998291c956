//! Which member of its mesh a router takes as its parent.
//!
//! Each choice leads to a router that is nearer to the root in one fixed order: hubs before
//! others, and then by how little the id differs from the root's. So choices form no cycle. Only a
//! detour may lead anywhere, and a beat's lineage shows if it leads back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::members::{Card, Member, Members, Trait};
use super::prefix::{self, Candidate};
use crate::failover::Health;
use crate::filter::hash;

/// How long a new parent may take to answer, or a parent go without a way to the root.
const GRACE: Duration = Duration::from_secs(3);
const AVOIDED_FOR: Duration = Duration::from_secs(10);
/// A hub is taken if it is at most this many times as far as the usual choice, and this much more.
const HUB_ALLOWANCE: (f64, f64) = (1.5, 20.0);
/// A router nearby is asked to share its way if the usual choice is this many times as far, and
/// this much more.
const WORTH_SHARING: (f64, f64) = (3.0, 20.0);
/// The present parent counts as this much nearer than it is, so that noise moves nobody.
const LOYALTY: f64 = 0.6;

/// A router's place in one root's tree.
#[derive(Debug, Default)]
pub struct Following {
    parent: Option<Card>,
    /// When the parent was chosen, or last well.
    well_at: Duration,
    has_answered: bool,
    /// The parent was taken only because no usual one can be reached.
    is_detour: bool,
    avoided: BTreeMap<Arc<str>, Avoided>,
}

#[derive(Debug)]
struct Avoided {
    until: Duration,
    /// Set if it could not be reached. It is then avoided until these have changed.
    signs_of_life: Option<(u64, u64)>,
}

/// A change of parent.
#[derive(Clone, Debug)]
pub struct Move {
    pub to: Card,
    pub after_failure: bool,
}

impl Following {
    pub fn parent(&self) -> Option<&Card> {
        self.parent.as_ref()
    }

    /// The members that would be considered again if they answered a call.
    pub fn unreached(&self) -> impl Iterator<Item = &Arc<str>> {
        self.avoided.iter().filter(|(_, it)| it.signs_of_life.is_some()).map(|(name, _)| name)
    }

    /// `health` is the parent's, and `has_refused` says that the last attempt to link to it failed.
    pub fn review(
        &mut self,
        now: Duration,
        members: &Members,
        root: &str,
        (health, has_refused): (Health, bool),
    ) -> Option<Move> {
        let signs_of = |name: &str| members.get(name).map(Member::signs_of_life);
        self.avoided.retain(|name, it| {
            now < it.until || it.signs_of_life.is_some() && it.signs_of_life == signs_of(name)
        });
        self.has_answered |= health != Health::Down;
        if health == Health::Well {
            self.well_at = now;
        }
        // With the root gone, no other parent would be any better.
        let root = members.get(root)?;
        let is_overdue = now > self.well_at + GRACE;
        let has_failed = is_overdue
            || health == Health::Down && (self.has_answered || has_refused)
            || health == Health::Stranded && self.is_detour;
        if let Some(parent) = self.parent.as_ref().filter(|_| has_failed) {
            let signs_of_life = signs_of(&parent.name).filter(|_| health == Health::Down);
            self.avoided
                .insert(parent.name.clone(), Avoided { until: now + AVOIDED_FOR, signs_of_life });
        }

        let usual = self.choose(members, root);
        // The root is tried between any two detours, so that its return is soon noticed.
        let needs_detour =
            if self.is_current(root) { is_overdue } else { self.is_detour && !has_failed };
        let detour = self.nearest(members, |_| true).filter(|_| usual.is_none() && needs_detour);
        let kept = self.usable(members).find(|it| self.is_current(it));
        let detour = detour.map(|nearest| kept.unwrap_or(nearest));
        let to = usual.or(detour).unwrap_or(root);
        self.is_detour = detour.is_some();
        if self.is_current(to) || to.card.name == members.own().card.name {
            return None;
        }
        // Reads may be waiting on a parent that gossip has given up, or that has yet to answer.
        let after_failure = self.parent.replace(to.card.clone()).is_some_and(|old| {
            has_failed || health == Health::Down || members.get(&old.name).is_none()
        });
        self.well_at = now;
        self.has_answered = false;
        Some(Move { to: to.card.clone(), after_failure })
    }

    fn choose<'m>(&self, members: &'m Members, root: &Member) -> Option<&'m Member> {
        let own = members.own();
        let [own_id, root_id] = [own, root].map(id);
        let is_hub = |it: &Member| it.card.has(Trait::Hub) || id(it) == root_id;
        let may_follow = |it: &Member| is_hub(it) || !is_hub(own);
        let candidates = self.usable(members).filter(|it| may_follow(it)).map(|it| Candidate {
            router: it,
            id: id(it),
            distance_ms: members.round_trip_ms(it),
            is_current: self.is_current(it),
        });
        let usual = prefix::parent(own_id, root_id, candidates);
        let usual_ms = usual.map_or(f64::INFINITY, |it| members.round_trip_ms(it));

        let hub = self.nearest(members, |it| !is_hub(own) && it.card.has(Trait::Hub));
        let hub = hub.filter(|it| {
            self.distance_ms(members, it) <= usual_ms * HUB_ALLOWANCE.0 + HUB_ALLOWANCE.1
        });
        // Nobody follows a leaf, so it may follow anybody.
        let is_ahead =
            |it: &Member| own.card.has(Trait::Leaf) || id(it) ^ root_id < own_id ^ root_id;
        let so_far = hub.or(usual)?;
        let is_worth_it = |it: &&Member| {
            self.distance_ms(members, it) * WORTH_SHARING.0 + WORTH_SHARING.1
                < members.round_trip_ms(so_far)
        };
        // All at one site choose the same one, so that they form a star and not a chain.
        let near = self.usable(members).filter(|it| may_follow(it) && is_ahead(it));
        Some(near.filter(is_worth_it).min_by_key(|it| id(it) ^ root_id).unwrap_or(so_far))
    }

    fn usable<'m>(&self, members: &'m Members) -> impl Iterator<Item = &'m Member> {
        let is_willing = |it: &Member| it.card.is_root || !it.card.has(Trait::Leaf);
        members
            .all()
            .skip(1)
            .filter(move |it| is_willing(it) && !self.avoided.contains_key(&it.card.name))
    }

    fn nearest<'m>(
        &self,
        members: &'m Members,
        fits: impl Fn(&Member) -> bool,
    ) -> Option<&'m Member> {
        let fitting = self.usable(members).filter(|it| fits(it));
        fitting.min_by(|a, b| self.distance_ms(members, a).total_cmp(&self.distance_ms(members, b)))
    }

    fn distance_ms(&self, members: &Members, member: &Member) -> f64 {
        let ms = members.round_trip_ms(member);
        if self.is_current(member) { (ms - 2.0) * LOYALTY } else { ms }
    }

    fn is_current(&self, Member { card, .. }: &Member) -> bool {
        self.parent.as_ref().is_some_and(|it| (&it.name, &it.url) == (&card.name, &card.url))
    }
}

fn id(member: &Member) -> u64 {
    hash(&member.card.name)
}
