//! A router's links: whether they are alive, and which lead to an owner.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::{LinkId, Message, Side};
use crate::filter::{Filter, hash};

const BEAT: Duration = Duration::from_secs(1);
/// A link that has been silent this long has failed.
pub const SILENCE: Duration = Duration::from_secs(5);
const REMEMBERED_BREAKS: usize = 1024;
const MAX_OWNERS: usize = 16_384;

#[derive(Debug, Default)]
pub(super) struct Links {
    open: BTreeMap<LinkId, Link>,
    /// No link falls silent before this.
    pub(super) next_deadline: Duration,
    next_beat: Duration,
    broken: VecDeque<LinkId>,
    shortcuts: BTreeMap<Arc<str>, (LinkId, bool)>,
    /// What the parent was last told of this subtree, and whether that may have changed.
    told: Option<Filter>,
    has_changed: bool,
    outgoing: BTreeMap<LinkId, Vec<Message>>,
}

#[derive(Debug)]
struct Link {
    side: Side,
    heard: Duration,
    round_trip: Option<Duration>,
    subtree: Filter,
    /// Owners that have answered from a subtree whose filter is not exact. For reads of those, this
    /// router is the common ancestor, and they need not climb past it.
    confirmed: BTreeSet<u64>,
}

impl Links {
    pub(super) fn add(&mut self, now: Duration, link: LinkId, side: Side) {
        let new = Link {
            side,
            heard: now,
            round_trip: None,
            subtree: Filter::default(),
            confirmed: BTreeSet::new(),
        };
        self.open.insert(link, new);
        self.next_deadline = self.next_deadline.min(now + SILENCE);
        if side == Side::Parent {
            self.told = None;
            self.has_changed = true;
        }
    }

    pub(super) fn remove(&mut self, link: LinkId) -> bool {
        self.outgoing.remove(&link);
        self.shortcuts.retain(|_, (over, _)| *over != link);
        self.has_changed = true;
        self.open.remove(&link).is_some()
    }

    pub(super) fn has(&self, link: LinkId) -> bool {
        self.open.contains_key(&link)
    }

    pub(super) fn parent(&self) -> Option<LinkId> {
        self.on(Side::Parent).next().map(|(link, _)| link)
    }

    /// Says whether the link is open.
    pub(super) fn hear(&mut self, now: Duration, link: LinkId) -> bool {
        self.open.get_mut(&link).map(|link| link.heard = now).is_some()
    }

    pub(super) fn silent(&mut self, now: Duration) -> Vec<LinkId> {
        let deadlines = self.open.iter().map(|(&id, link)| (id, link.heard + SILENCE));
        let next = deadlines
            .clone()
            .map(|(_, deadline)| deadline)
            .filter(|&deadline| deadline > now)
            .min();
        self.next_deadline = next.unwrap_or(Duration::MAX);
        deadlines.filter(|&(_, deadline)| deadline <= now).map(|(id, _)| id).collect()
    }

    /// A parent hears its children's beats, and they its echoes.
    pub(super) fn beat(&mut self, now: Duration) {
        if now >= self.next_beat {
            self.next_beat = now + BEAT;
            for (&id, _) in self.open.iter().filter(|(_, link)| link.side != Side::Child) {
                self.outgoing.entry(id).or_default().push(Message::Beat(now));
            }
        }
    }

    pub(super) fn time(&mut self, link: LinkId, round_trip: Duration) {
        self.open.entry(link).and_modify(|link| link.round_trip = Some(round_trip));
    }

    pub(super) fn round_trip(&self) -> Option<Duration> {
        self.on(Side::Parent).next()?.1.round_trip
    }

    pub(super) fn send(&mut self, link: LinkId, message: Message) {
        if self.has(link) {
            self.outgoing.entry(link).or_default().push(message);
        }
    }

    /// All that one event has for a link goes as one.
    pub(super) fn take_outgoing(&mut self) -> impl Iterator<Item = (LinkId, Vec<Message>)> + use<> {
        std::mem::take(&mut self.outgoing).into_iter()
    }

    /// Passes the word on, and says whether it is news.
    pub(super) fn announce_break(&mut self, broken: LinkId, from: Option<LinkId>) -> bool {
        if self.broken.contains(&broken) {
            return false;
        } else if self.broken.len() == REMEMBERED_BREAKS {
            self.broken.pop_front();
        }
        self.broken.push_back(broken);
        for &link in self.open.keys().filter(|&&link| Some(link) != from) {
            self.outgoing.entry(link).or_default().push(Message::Broken(broken));
        }
        true
    }

    /// Word of a break can overtake a message, where links outside the tree give it a shorter way.
    pub(super) fn are_whole(&self, route: &[LinkId]) -> bool {
        !route.iter().any(|link| self.broken.contains(link))
    }

    pub(super) fn set_subtree(&mut self, link: LinkId, subtree: Filter) {
        if let Some(link) = self.open.get_mut(&link) {
            link.subtree = subtree;
            self.has_changed = true;
            link.confirmed.clear();
        }
    }

    pub(super) fn note_subtree_change(&mut self) {
        self.has_changed = true;
    }

    pub(super) fn is_subtree_news(&mut self) -> bool {
        std::mem::take(&mut self.has_changed) && self.parent().is_some()
    }

    pub(super) fn tell_subtree(&mut self, mut filter: Filter) {
        self.on(Side::Child).for_each(|(_, child)| filter.merge(&child.subtree));
        if let Some(parent) = self.parent().filter(|_| self.told.as_ref() != Some(&filter)) {
            self.told = Some(filter.clone());
            self.send(parent, Message::Subtree(filter));
        }
    }

    /// Notes whether an owner answered from beyond `link`.
    pub(super) fn confirm(&mut self, link: LinkId, owner: &str, is_there: bool) {
        match self.open.get_mut(&link).filter(|link| !link.subtree.is_exact()) {
            Some(link) if is_there && link.confirmed.len() < MAX_OWNERS => {
                link.confirmed.insert(hash(owner))
            }
            Some(link) => link.confirmed.remove(&hash(owner)),
            None => false,
        };
    }

    pub(super) fn set_shortcut(&mut self, owner: Arc<str>, link: LinkId, is_direct: bool) {
        if self.has(link) && self.shortcuts.len() < MAX_OWNERS {
            self.shortcuts.insert(owner, (link, is_direct));
        }
    }

    /// What has begun on the tree stays on it. What has taken one shortcut takes no other, except
    /// to the owner itself. The error says whether a shortcut would have been taken.
    pub(super) fn shortcut(&self, owner: &str, from: Option<LinkId>) -> Result<LinkId, bool> {
        if from.is_some_and(|from| self.open.get(&from).is_none_or(|link| link.side != Side::Aside))
        {
            return Err(false);
        }
        let &(link, is_direct) = self.shortcuts.get(owner).ok_or(true)?;
        (from.is_none() || is_direct && from != Some(link)).then_some(link).ok_or(false)
    }

    /// The links on which a message that came by `from` goes on towards `owner`.
    pub(super) fn towards(&self, owner: &str, from: Option<LinkId>) -> Vec<LinkId> {
        if let Ok(link) = self.shortcut(owner, from) {
            return vec![link];
        }
        let key = hash(owner);
        let is_sure = |child: &Link| {
            child.confirmed.contains(&key)
                || child.subtree.is_exact() && child.subtree.may_have(key)
        };
        let sure = self.on(Side::Child).filter(|&(id, child)| Some(id) != from && is_sure(child));
        let sure: Vec<_> = sure.map(|(id, _)| id).collect();
        match sure.len() {
            0 => self.that_may_have(&[key], from),
            // Two routers have one name, and either answer could be the wrong one's.
            2.. if !owner.starts_with('@') => Vec::new(),
            _ => sure,
        }
    }

    /// The parent, and the children whose subtrees may have all of `keys`.
    pub(super) fn that_may_have(&self, keys: &[u64], from: Option<LinkId>) -> Vec<LinkId> {
        let children = self
            .on(Side::Child)
            .filter(|(_, child)| keys.iter().all(|&key| child.subtree.may_have(key)));
        children
            .chain(self.on(Side::Parent))
            .map(|(id, _)| id)
            .filter(|&id| Some(id) != from)
            .collect()
    }

    fn on(&self, side: Side) -> impl Iterator<Item = (LinkId, &Link)> {
        self.open.iter().filter(move |(_, link)| link.side == side).map(|(&id, link)| (id, link))
    }
}
