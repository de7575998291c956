//! The links to this router's parents and peers: how each is, and which parent it has joined.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::BaseUrl;
use cellway_protocol::failover::{Health, Parents};
use cellway_protocol::fresh::Scope;
use cellway_protocol::overlay::members::{Following, Move};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::Parts;
use super::link_tasks::Watcher;
use crate::calls::Calls;
use crate::membership::Membership;
use crate::messages::call::RootChange;
use crate::messages::link::{Beat, Dossier, Join, Up};
use crate::status::{NeighbourStatus, ParentStatus};
use crate::tree::{Event, LinkError, NextHop, PeerView, Tree, Upward};
use crate::upstream::Upstream;

/// No tree is deeper; a longer lineage comes of a loop.
const LONGEST_LINEAGE: usize = 256;
/// A failover takes less than this. After it, requests no longer wait for a way to the root.
const CUT_OFF_AFTER: Duration = Duration::from_secs(5);
/// How often members that could not be reached are called, to see whether they can be now.
const RECALL: Duration = Duration::from_secs(5);
/// How long a link that has been left stays open for its last message.
const TIME_TO_PART: Duration = Duration::from_secs(1);

type Described = Vec<(NeighbourStatus, Health)>;

pub(super) struct Uplinks {
    tree: Arc<Tree>,
    upstream: Arc<Upstream>,
    membership: Arc<Membership>,
    calls: Arc<Calls>,
    /// The parents, and then the peers. A router that chooses its parent has one slot for it.
    slots: Vec<Slot>,
    parents: Parents,
    /// Only their health is used.
    peers: Parents,
    /// In a mesh: the choice of a parent.
    following: Following,
    /// The slot of the parent that was asked to take this router on.
    joined: Option<usize>,
    /// How often a parent has been joined.
    joins: u64,
    failovers: u64,
    last_task: u64,
    /// Since when there has been no way to a root.
    lost_at: Option<Duration>,
    recalled_at: Duration,
    changes: Changes,
    /// These are cancelled once the snapshot says where their requests should go instead.
    given_up: Vec<Arc<CancellationToken>>,
}

/// What the rest of the control task must act on.
#[derive(Default)]
pub(super) struct Changes {
    pub(super) has_left_parent: bool,
    /// Set if it was left by choice. The link stays open until this is dropped.
    pub(super) parting: Option<Parting>,
    /// The URLs of the peers that have missed a change, if that list is new.
    pub(super) owed: Option<Vec<String>>,
}

/// The link to a parent that is being left by choice.
pub(super) struct Parting {
    outbox: mpsc::Sender<Up>,
    gives_permits: bool,
}

/// A parent or a peer.
struct Slot {
    hop: NextHop,
    /// The task that keeps a link open, and its number.
    watcher: Option<(u64, AbortOnDropHandle<Option<()>>)>,
    /// Set while there is a link.
    outbox: Option<mpsc::Sender<Up>>,
    exchanges_evidence: bool,
    /// The last beat that was heard, on any link.
    beat: Option<Arc<Beat>>,
    /// Why the last attempt to link failed, or the last link ended.
    error: Option<LinkError>,
    debt: Debt,
}

/// Whether a peer has missed a change, and so must drop all that it holds.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Debt {
    None,
    Owed,
    /// It is being told, and has missed nothing since.
    Settling,
    /// It is being told, and has missed another change meanwhile.
    OwedAgain,
}

impl Uplinks {
    /// `owed` has the URLs of the peers that had missed a change before the restart.
    pub(super) fn new(parts: &Parts, owed: &[String]) -> Self {
        let config = parts.tree.config();
        let now = parts.tree.now();
        let slot = |url: &BaseUrl| {
            let debt = if owed.contains(&url.to_string()) { Debt::Owed } else { Debt::None };
            Slot { debt, ..Slot::new(url.clone()) }
        };
        Self {
            tree: parts.tree.clone(),
            upstream: parts.upstream.clone(),
            membership: parts.membership.clone(),
            calls: parts.calls.clone(),
            slots: config.first_parents().iter().chain(&config.peers).map(slot).collect(),
            parents: Parents::new(now, config.first_parents().len()),
            peers: Parents::new(now, config.peers.len()),
            following: Following::default(),
            joined: None,
            joins: 0,
            failovers: 0,
            last_task: 0,
            lost_at: None,
            recalled_at: now,
            changes: Changes::default(),
            given_up: Vec::new(),
        }
    }

    /// Opens the links. A router that chooses its parent begins with none.
    pub(super) fn start(&mut self) {
        if !self.tree.config().chooses_parent() {
            (0..self.slots.len()).for_each(|slot| self.watch(slot));
        }
    }

    pub(super) fn slot_of(&self, task: u64) -> Option<usize> {
        self.slots.iter().position(|slot| matches!(slot.watcher, Some((it, _)) if it == task))
    }

    pub(super) fn is_parent(&self, slot: usize) -> bool {
        self.joined == Some(slot)
    }

    /// Changes whenever a parent is joined, even the same one again.
    pub(super) fn joins(&self) -> u64 {
        self.joins
    }

    pub(super) fn failovers(&self) -> u64 {
        self.failovers
    }

    pub(super) fn opened(&mut self, slot: usize, outbox: mpsc::Sender<Up>) {
        self.slots[slot].outbox = Some(outbox);
        self.slots[slot].exchanges_evidence = false;
    }

    pub(super) fn failed(&mut self, index: usize, error: LinkError) {
        let kind = self.flag(index);
        let slot = &mut self.slots[index];
        // A link that this router closed is no news, and neither is one that stays down.
        let was_open = slot.outbox.take().is_some();
        if was_open || slot.error.as_ref().map_or(slot.beat.is_none(), |last| *last != error) {
            let router = &self.tree.config().name;
            let why = error.to_string();
            tracing::warn!(router, url = %slot.hop.url, why, "no link to the {kind}");
        }
        slot.error = Some(error);
        self.note_health(index, Health::Down);
    }

    pub(super) fn heard(&mut self, index: usize, beat: Arc<Beat>) {
        let instance = self.tree.context().instance();
        let is_loop =
            self.peer_number(index).is_none() && beat.lineage.iter().any(|it| it == instance);
        let health = match beat.is_well {
            _ if is_loop => Health::Down,
            true => Health::Well,
            false => Health::Stranded,
        };
        let slot = &mut self.slots[index];
        if is_loop && slot.error != Some(LinkError::Loop) {
            let router = &self.tree.config().name;
            tracing::warn!(router, url = %slot.hop.url, "{}", LinkError::Loop);
        }
        let takes_evidence = beat.takes_evidence;
        slot.beat = Some(beat);
        slot.error = is_loop.then_some(LinkError::Loop);
        self.note_health(index, health);

        // This follows any join, so that the services come down before the evidence about them.
        let slot = &mut self.slots[index];
        if takes_evidence && !std::mem::replace(&mut slot.exchanges_evidence, true) {
            slot.send(Up::WantsEvidence);
            for dossier in self.tree.catalog().dossiers() {
                slot.send(Up::Evidence(dossier));
            }
        }
    }

    pub(super) fn heard_again(&mut self, slot: usize) {
        if let Some(beat) = self.slots[slot].beat.clone() {
            self.heard(slot, beat);
        }
    }

    /// Acts on the time that has passed: silence counts as failure, and probation ends.
    pub(super) fn review(&mut self) {
        self.choose_parent();
        self.review_peers();
        if self.tree.now() >= self.recalled_at + RECALL {
            self.recalled_at = self.tree.now();
            self.following.unreached().for_each(|name| self.membership.call(name));
        }
    }

    /// The tree has another root, so what was learnt of parents no longer holds.
    pub(super) fn follow_afresh(&mut self) {
        self.following = Following::default();
    }

    pub(super) fn note_missed_change(&mut self, slot: usize) {
        let is_being_told = matches!(self.slots[slot].debt, Debt::Settling | Debt::OwedAgain);
        self.set_debt(slot, if is_being_told { Debt::OwedAgain } else { Debt::Owed });
    }

    /// The debt stands if the peer has missed another change meanwhile.
    pub(super) fn note_cleared(&mut self, slot: usize, has_confirmed: bool) {
        let is_settled = has_confirmed && self.slots[slot].debt == Debt::Settling;
        self.set_debt(slot, if is_settled { Debt::None } else { Debt::Owed });
    }

    pub(super) fn send_to_parent(&mut self, message: Up) {
        if let Some(slot) = self.joined {
            self.slots[slot].send(message);
        }
    }

    /// Whether the parent understands [`Up::Leaving`], and the messages beside it.
    pub(super) fn parent_gives_permits(&self) -> bool {
        self.parents_beat().is_some_and(|beat| beat.gives_permits)
    }

    pub(super) fn share_evidence(&mut self, dossier: &Arc<Dossier>) {
        for slot in self.slots.iter_mut().filter(|slot| slot.exchanges_evidence) {
            slot.send(Up::Evidence(dossier.clone()));
        }
    }

    /// How this router is, for those that watch it.
    pub(super) fn own_beat(&self) -> Beat {
        let context = self.tree.context();
        let above = self.parents_beat().into_iter().flat_map(|beat| &beat.lineage);
        let above = above.take(LONGEST_LINEAGE).cloned();
        Beat {
            router: context.own().clone(),
            lineage: above.chain([context.instance().to_owned()]).collect(),
            is_root: self.tree.is_root(),
            is_well: self.can_reach_root(),
            takes_evidence: true,
            gives_permits: true,
            is_leaving: self.tree.tasks().draining().is_raised(),
        }
    }

    /// Puts how things stand in the snapshot, and returns what has changed since the last time.
    pub(super) fn publish(&mut self) -> Changes {
        let now = self.tree.now();
        self.lost_at = (!self.has_way_to_root()).then(|| self.lost_at.unwrap_or(now));
        let is_cut_off = self.lost_at.is_some_and(|since| now >= since + CUT_OFF_AFTER);
        if is_cut_off && !self.tree.snapshot().upward.is_cut_off {
            self.give_up(self.parents.current());
        }
        let parent = self.slots.get(self.parents.current()).filter(|_| !self.tree.is_root());
        let upward = Upward {
            parent: parent.map(|slot| slot.hop.clone()),
            parent_name: self.parents_beat().map(|beat| beat.router.name.clone()),
            chosen_member: self.following.parent().map(|card| card.name.clone()),
            is_parent_credulous: self.parents_beat().is_some_and(|beat| !beat.takes_evidence),
            has_loop: self.slots.iter().any(|slot| slot.error == Some(LinkError::Loop)),
            can_reach_root: self.can_reach_root(),
            is_cut_off,
            peers: self.other_peers().into_iter().map(|slot| self.view(slot)).collect(),
        };
        if *self.tree.snapshot().upward != upward {
            self.tree.update(|snapshot| snapshot.upward = Arc::new(upward));
        }
        self.given_up.drain(..).for_each(|token| token.cancel());
        std::mem::take(&mut self.changes)
    }

    /// How each parent is, and each peer.
    pub(super) fn describe(&self) -> (Described, Described) {
        let describe = |(index, slot): (usize, &Slot)| {
            let health = self.health(index);
            let status = NeighbourStatus {
                url: slot.hop.url.to_string(),
                name: slot.beat.as_ref().map(|beat| beat.router.name.clone()),
                health: health.name().to_owned(),
                error: slot.error.as_ref().map(ToString::to_string),
            };
            (status, health)
        };
        let mut parents: Vec<_> = self.slots.iter().enumerate().map(describe).collect();
        let peers = parents.split_off(self.tree.config().first_parents().len());
        (parents, peers)
    }

    pub(super) fn describe_parent(&self) -> Option<ParentStatus> {
        let parent = self.slots.get(self.parents.current()).filter(|_| !self.tree.is_root())?;
        Some(ParentStatus {
            url: parent.hop.url.to_string(),
            linked: self.tree.snapshot().is_linked,
            error: parent.error.as_ref().map(ToString::to_string).or(self.membership.error()),
        })
    }

    fn watch(&mut self, slot: usize) {
        self.last_task += 1;
        let url = self.slots[slot].hop.url.clone();
        let watcher = Watcher::new(
            self.tree.clone(),
            self.upstream.clone(),
            self.last_task,
            url,
            self.flag(slot),
        );
        let task = AbortOnDropHandle::new(self.tree.tasks().spawn(watcher.keep_linked()));
        self.slots[slot].watcher = Some((self.last_task, task));
    }

    fn note_health(&mut self, slot: usize, health: Health) {
        let now = self.tree.now();
        if let Some(peer) = self.peer_number(slot) {
            self.peers.heard(now, peer, health);
            return self.review_peers();
        }
        self.parents.heard(now, slot, health);
        if health == Health::Down && self.is_parent(slot) {
            self.leave_parent();
        }
        self.choose_parent();
    }

    fn choose_parent(&mut self) {
        self.follow_root();
        let now = self.tree.now();
        let old = self.parents.current();
        if let Some(switch) = self.parents.choose(now) {
            self.leave_parent();
            let [from, to] = [old, switch.to].map(|slot| self.slots[slot].hop.url.to_string());
            let router = &self.tree.config().name;
            if switch.after_failure {
                tracing::warn!(router, from, to, "failing over to another parent");
                self.give_up(old);
                self.failovers += 1;
            } else {
                tracing::info!(router, from, to, "returning to a preferred parent");
            }
        }
        let current = self.parents.current();
        if !self.tree.is_root()
            && self.joined.is_none()
            && self.health(current) != Health::Down
            && self.slots[current].outbox.is_some()
        {
            self.joined = Some(current);
            self.joins += 1;
            let own = self.tree.context().own().clone();
            let join = Join {
                name: own.name,
                identity: own.identity,
                takes_single_services: true,
                takes_permits: true,
            };
            self.send_to_parent(Up::Join(join));
        }
    }

    /// Takes the parent that prefix routing now gives, if this router chooses its own.
    fn follow_root(&mut self) {
        let Some(root) = self.tree.root().filter(|_| self.tree.config().chooses_parent()) else {
            return;
        };
        let now = self.tree.now();
        let state = (self.health(0), self.slots[0].error.is_some());
        let moved =
            self.membership.read(|members| self.following.review(now, members, &root, state));
        let Some(Move { to, after_failure }) = moved else { return };
        let Ok(url) = to.url.parse() else { return };
        let router = &self.tree.config().name;
        tracing::info!(router, parent = &*to.name, root = &*root, after_failure, "chose a parent");
        self.leave_parent();
        if after_failure {
            self.give_up(0);
            self.failovers += 1;
        }
        // Requests that wait on the old parent also give up if the new one fails.
        let hop = NextHop { url: BaseUrl::clone(&url), failed: self.slots[0].hop.failed.clone() };
        let old = std::mem::replace(&mut self.slots[0], Slot { hop, ..Slot::new(url) });
        if self.changes.parting.is_some() {
            let watcher = old.watcher;
            self.tree.tasks().spawn(async move {
                tokio::time::sleep(TIME_TO_PART).await;
                drop(watcher);
            });
        }
        self.parents = Parents::new(now, 1);
        self.watch(0);
    }

    /// Closing the link is what tells the parent.
    fn leave_parent(&mut self) {
        let Some(index) = self.joined.take() else { return };
        let health = self.health(index);
        let slot = &mut self.slots[index];
        if let (Some(outbox), Some(beat)) = (slot.outbox.take(), &slot.beat)
            && (health == Health::Well || health == Health::Stranded && beat.is_leaving)
        {
            self.changes.parting = Some(Parting { outbox, gives_permits: beat.gives_permits });
        }
        self.changes.has_left_parent = true;
    }

    /// Has the requests that wait on a router go elsewhere, and later ones connect afresh.
    fn give_up(&mut self, slot: usize) {
        let hop = &mut self.slots[slot].hop;
        self.given_up.push(std::mem::take(&mut hop.failed));
        self.upstream.routers().forget(&hop.url);
    }

    /// Gives up on peers that have failed, and has those that missed a change drop what they hold.
    fn review_peers(&mut self) {
        for slot in self.other_peers() {
            if self.health(slot) == Health::Down {
                self.give_up(slot);
            } else if self.slots[slot].debt == Debt::Owed {
                self.slots[slot].debt = Debt::Settling;
                let peer = self.view(slot);
                let calls = self.calls.clone();
                let tree = self.tree.clone();
                self.tree.tasks().spawn(async move {
                    let clear = RootChange::Invalidate(Scope::EVERYTHING, None);
                    let receipt = calls.tell_peer(&peer, clear).await;
                    tree.inbox().send(Event::PeerCleared(slot, receipt.is_some())).await;
                });
            }
        }
    }

    fn set_debt(&mut self, slot: usize, debt: Debt) {
        let before = std::mem::replace(&mut self.slots[slot].debt, debt);
        if (before == Debt::None) != (debt == Debt::None) {
            let owed = self.slots.iter().filter(|slot| slot.debt != Debt::None);
            self.changes.owed = Some(owed.map(|slot| slot.hop.url.to_string()).collect());
        }
    }

    /// The slots of the peers, except one that leads back to this router.
    fn other_peers(&self) -> Vec<usize> {
        let instance = self.tree.context().instance();
        let is_own = |beat: &Arc<Beat>| beat.lineage.last().is_some_and(|last| last == instance);
        let peers = self.tree.config().first_parents().len()..self.slots.len();
        peers.filter(|&slot| !self.slots[slot].beat.as_ref().is_some_and(is_own)).collect()
    }

    fn view(&self, index: usize) -> PeerView {
        let slot = &self.slots[index];
        PeerView {
            slot: index,
            hop: slot.hop.clone(),
            router: slot.beat.as_ref().map(|beat| beat.router.clone()),
            may_be_root: slot.beat.as_ref().is_none_or(|beat| beat.is_root),
            is_usable: self.health(index) == Health::Well && slot.debt == Debt::None,
        }
    }

    fn parents_beat(&self) -> Option<&Beat> {
        self.slots[self.joined?].beat.as_deref()
    }

    fn can_reach_root(&self) -> bool {
        self.has_way_to_root() && !self.tree.tasks().draining().is_raised()
    }

    fn has_way_to_root(&self) -> bool {
        self.tree.is_root() || self.health(self.parents.current()) == Health::Well
    }

    fn health(&self, slot: usize) -> Health {
        match self.peer_number(slot) {
            Some(peer) => self.peers.health(self.tree.now(), peer),
            None => self.parents.health(self.tree.now(), slot),
        }
    }

    /// Which peer is in this slot, unless a parent is.
    fn peer_number(&self, slot: usize) -> Option<usize> {
        slot.checked_sub(self.tree.config().first_parents().len())
    }

    /// The flag that names the router in this slot.
    fn flag(&self, slot: usize) -> &'static str {
        if self.peer_number(slot).is_some() { "peer" } else { "parent" }
    }
}

impl Parting {
    /// Call this once held data no longer answers. See [`Up::Leaving`].
    pub(super) fn finish(self, is_gone: bool) {
        if self.gives_permits {
            _ = self.outbox.try_send(Up::Leaving { is_gone });
        }
    }
}

impl Slot {
    fn new(url: BaseUrl) -> Self {
        Self {
            hop: NextHop::new(url),
            watcher: None,
            outbox: None,
            exchanges_evidence: false,
            beat: None,
            error: None,
            debt: Debt::None,
        }
    }

    /// A link that cannot take a message is closed.
    fn send(&mut self, message: Up) {
        self.outbox.take_if(|outbox| outbox.try_send(message).is_err());
    }
}
