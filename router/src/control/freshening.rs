//! Feeds the freshness state machine, and applies its invalidations and updates to held data.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::Service;
use cellway_protocol::ChildId;
use cellway_protocol::fresh::{
    self, Action, Assurance, Cutoff, Freshness, Interest, Journal, Mark, Permit, Receipt, Roster,
    Scope, SharedLeases, Standing, Start, Terms, Update,
};
use cellway_protocol::placement::{self, CopyId, Key, Placement};
use cellway_replica::Refreshed;
use cellway_replica::wire::Asked;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Parts;
use crate::filler::Filler;
use crate::messages::link::{News, Notice};
use crate::service::{LeaseTable, Sample};
use crate::tree::{Catalog, Tree};

pub(super) type FreshMachine = Freshness<Notice, Arc<Asked>, News>;
pub(super) type FreshEvent = fresh::Event<Notice, Arc<Asked>, News>;

pub(super) struct Freshening {
    tree: Arc<Tree>,
    filler: Arc<Filler>,
    machine: FreshMachine,
    assurance: Assurance,
    leases: Arc<LeaseReader>,
    /// Who waits for each change. Number 0 is for the changes that nobody waits for.
    waiting: HashMap<u64, oneshot::Sender<Receipt>>,
    last_change: u64,
    subscribed: HashMap<Key, Subscription>,
    /// The children whose welcome waits for the disk. They get no lease until then.
    unwelcomed: HashSet<ChildId>,
}

/// A replica that the machine knows of.
struct Subscription {
    id: CopyId,
    /// How many of its hits the machine has been told of.
    hits: f64,
}

/// What is left to do once held data and the snapshot are up to date.
pub(super) enum Effect {
    Record(Scope),
    ToChild(ChildId, fresh::Down<Notice, News>),
    ToParent(fresh::Up<Arc<Asked>>),
    Disconnect(ChildId),
    Confirm(oneshot::Sender<Receipt>, Receipt),
    Placement(placement::Event),
}

/// Shows the machine the leases that reads have noted in each service's table.
struct LeaseReader {
    tree: Arc<Tree>,
    /// The tables that grant nothing until the invalidations of this event have been applied.
    suspended: Mutex<Vec<Arc<LeaseTable>>>,
    /// The children at or below which a router keeps what its neighbours give it, for any service.
    with_older_routers: Mutex<HashSet<ChildId>>,
}

impl Freshening {
    /// `stored` is the mark at which the replicas on disk were good.
    pub(super) fn new(
        Parts { tree, filler, .. }: &Parts,
        journal: Option<Journal>,
        roster: Roster,
        stored: Option<Mark>,
    ) -> Self {
        let own = tree.context().own().clone();
        let capacity = tree.config().push_capacity;
        let start = Start { own, capacity, journal, mark: stored, roster };
        let mut machine = Freshness::new(tree.now(), start);
        let leases = Arc::new(LeaseReader {
            tree: tree.clone(),
            suspended: Mutex::default(),
            with_older_routers: Mutex::default(),
        });
        machine.set_patience(tree.config().write_wait);
        machine.share_leases(leases.clone());
        Self {
            tree: tree.clone(),
            filler: filler.clone(),
            machine,
            assurance: Assurance::new(tree.is_root()),
            leases,
            waiting: HashMap::new(),
            last_change: 0,
            subscribed: HashMap::new(),
            unwelcomed: HashSet::new(),
        }
    }

    pub(super) fn machine(&self) -> &FreshMachine {
        &self.machine
    }

    /// For the calls that need no action to follow.
    pub(super) fn machine_mut(&mut self) -> &mut FreshMachine {
        &mut self.machine
    }

    /// Call [`Self::publish_permit`] after a change.
    pub(super) fn assurance(&mut self) -> &mut Assurance {
        &mut self.assurance
    }

    /// Tells reads what they may do, and returns what the children should be told, if anything.
    pub(super) fn publish_permit(&mut self) -> Option<Permit> {
        let standing = self.machine.standing();
        let permit = self.assurance.review(standing);
        if self.tree.snapshot().permit != permit {
            self.tree.update(|snapshot| snapshot.permit = permit);
        }
        self.assurance.news(self.tree.now(), standing, self.machine.has_strict_services())
    }

    /// Notes that a router of an older release is at or below `child`.
    pub(super) fn note_older_router(&mut self, child: ChildId) {
        self.leases.with_older_routers.lock().insert(child);
    }

    pub(super) fn has_older_routers(&self) -> bool {
        !self.leases.with_older_routers.lock().is_empty()
    }

    /// A child keeps its leases for as long as it may answer from them, even with no link.
    pub(super) fn drop_old_leases(&self) {
        let children: HashSet<_> = self.machine.leaseholders().collect();
        for service in self.tree.catalog().services() {
            service.leases().retain(|child| children.contains(&child));
        }
        self.leases.with_older_routers.lock().retain(|child| children.contains(child));
    }

    pub(super) fn define(&mut self, name: &Arc<str>, service: Option<&Service>) {
        let terms = service.map(|service| terms(service, self.tree.config().epoch));
        self.machine.define_one(self.tree.now(), name, terms);
        self.machine.set_strict(name, service.is_some_and(|service| service.strict));
    }

    /// Forgets the services that the stored roster names, and that are gone since the restart.
    pub(super) fn define_first(&mut self, catalog: &Catalog) {
        let epoch = self.tree.config().epoch;
        let all = catalog.services().map(|service| (service.name.clone(), terms(service, epoch)));
        self.machine.define(self.tree.now(), all.collect());
    }

    pub(super) fn note_welcomed(&mut self, child: ChildId) {
        self.unwelcomed.remove(&child);
        self.publish(true);
    }

    /// The number to announce a change under, so that `waiter` gets its receipt.
    pub(super) fn await_receipt(&mut self, waiter: Option<oneshot::Sender<Receipt>>) -> u64 {
        let Some(waiter) = waiter else { return 0 };
        self.last_change += 1;
        self.waiting.insert(self.last_change, waiter);
        self.last_change
    }

    /// The id of this router's own subscribed replica of a cell.
    pub(super) fn own_copy(&self, key: &Key) -> Option<CopyId> {
        self.subscribed.get(key).map(|subscription| subscription.id)
    }

    /// The order here is what keeps reads right without a lock. See the marks of a `Snapshot`.
    pub(super) fn handle(&mut self, event: FreshEvent) -> Vec<Effect> {
        let has_child_left = matches!(event, FreshEvent::ChildLeft(_));
        match &event {
            FreshEvent::ChildJoined(child, _) => _ = self.unwelcomed.insert(*child),
            FreshEvent::ChildLeft(child) => _ = self.unwelcomed.remove(child),
            _ => {}
        }
        let actions = self.machine.handle(self.tree.now(), event);
        let has_disconnected = actions.iter().any(|action| matches!(action, Action::Disconnect(_)));

        let seen = self.machine.seen();
        if self.tree.snapshot().seen != seen {
            self.tree.update(|snapshot| snapshot.seen = seen);
        }
        let mut effects = Vec::new();
        for action in actions {
            self.carry_out(action, &mut effects);
        }
        self.publish(has_child_left || has_disconnected);
        self.leases.resume();
        effects
    }

    /// The events that tell the machine of replicas that have come or gone. It is told of the hits
    /// on the others at once.
    pub(super) fn review_interests(
        &mut self,
        placement: &Placement<Arc<Sample>>,
    ) -> Vec<FreshEvent> {
        let mut gone = std::mem::take(&mut self.subscribed);
        let mut new = Vec::new();
        for replica in placement.replicas().filter(|replica| replica.pushed) {
            let order = &replica.order;
            if let Some((key, old)) = gone.remove_entry(&order.key) {
                let is_same = old.id == order.id;
                let told = if is_same { old.hits } else { 0.0 };
                self.machine.count(&key, (replica.total_hits - told) as u64);
                self.subscribed.insert(key, Subscription { id: old.id, hits: replica.total_hits });
                if is_same {
                    continue;
                }
            }
            new.extend(placement.sample(&order.key).map(|sample| (replica, sample)));
        }
        let mut events: Vec<_> = gone.into_keys().map(FreshEvent::Dropped).collect();
        if new.is_empty() || !self.tree.checked().is_raised() {
            return events;
        }

        let summaries = self.tree.held().store().summaries();
        let soon = self.tree.now() + Duration::from_millis(1);
        for (replica, sample) in new {
            let order = &replica.order;
            let Some(summary) = summaries.get(&order.id) else { continue };
            let subscription = Subscription { id: order.id, hits: replica.total_hits };
            self.subscribed.insert(order.key.clone(), subscription);
            let interest = Interest {
                key: order.key.clone(),
                region: sample.narrow(&order.region),
                fresh_for: summary.expires.saturating_sub(soon),
                sample: Arc::new(Asked::new(&sample.outbound.request)),
            };
            events.push(FreshEvent::Holds(interest, News::Digest(summary.digest)));
        }
        events
    }

    fn carry_out(&mut self, action: Action<Notice, Arc<Asked>, News>, effects: &mut Vec<Effect>) {
        match action {
            Action::Invalidate(scope) => {
                let lost = self.tree.held().invalidate(&self.tree.catalog(), &scope);
                effects.extend(lost.into_iter().map(placement::Event::Lost).map(Effect::Placement));
            }
            Action::Apply(update) => effects.extend(self.apply(update).map(Effect::Placement)),
            Action::Fetch(order) => self.filler.fetch_update(order),
            Action::Record(_, scope) => effects.push(Effect::Record(scope)),
            Action::ToChild(child, message) => effects.push(Effect::ToChild(child, message)),
            Action::ToParent(message) => effects.push(Effect::ToParent(message)),
            Action::Disconnect(child) => effects.push(Effect::Disconnect(child)),
            Action::Finished(id, receipt) => {
                effects.extend(self.waiting.remove(&id).map(|it| Effect::Confirm(it, receipt)));
            }
        }
    }

    /// Returns what placement must be told.
    fn apply(&self, update: Update<News>) -> Option<placement::Event> {
        let Update { key, region, expires, payload, .. } = update;
        let digest = match payload {
            News::Digest(digest) => digest,
            News::Records(exchange) => {
                self.filler.keep_pushed(key, expires, exchange);
                return None;
            }
        };
        let store = self.tree.held().store();
        let refreshed = self.own_copy(&key).map(|id| (id, store.refresh(id, digest, expires)));
        store.supersede(&key.service, key.variant, &region, expires);
        match refreshed? {
            (id, Refreshed::Extended) => {
                Some(placement::Event::Renewed { id, bytes: None, expires })
            }
            (id, Refreshed::Differs) => Some(placement::Event::Outdated(id)),
            (_, Refreshed::Unchanged) => None,
        }
    }

    fn publish(&self, have_children_changed: bool) {
        let standing = self.machine.standing();
        let is_linked = standing != Standing::Unlinked;
        let complete = self.machine.mark();
        let old = self.tree.snapshot();
        if have_children_changed || old.is_linked != is_linked || old.complete != complete {
            self.tree.update(|snapshot| {
                snapshot.is_linked = is_linked;
                snapshot.complete = complete;
                if have_children_changed {
                    let is_welcomed = |(_, id): &(u64, ChildId)| !self.unwelcomed.contains(id);
                    snapshot.children =
                        Arc::new(self.machine.links().filter(is_welcomed).collect());
                }
            });
        }
        if standing == Standing::InStep && !self.tree.checked().is_raised() {
            self.tree.checked().raise();
        }
    }
}

impl LeaseReader {
    fn resume(&self) {
        for table in self.suspended.lock().drain(..) {
            table.end_invalidation();
        }
    }
}

impl SharedLeases for LeaseReader {
    fn touch(&self, child: ChildId, service: &str, scope: &Scope, since: Duration) -> bool {
        let Ok(state) = self.tree.service(service) else { return true };
        let table = state.leases();
        if table.begin_invalidation() {
            self.suspended.lock().push(table.clone());
        }
        // In a mesh, a child may have kept data from a neighbour, and so without a lease.
        let may_be_unleased =
            || state.keeps_from_neighbours() || self.with_older_routers.lock().contains(&child);
        self.tree.is_joined() && may_be_unleased() || table.touch(child, service, scope, since)
    }
}

impl fmt::Debug for LeaseReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LeaseReader").finish_non_exhaustive()
    }
}

fn terms(service: &Service, epoch: Duration) -> Terms {
    Terms {
        lifetime: service.lifetime(),
        cutoff: match service.cutoff {
            cellway_mapping::Cutoff::SecondChance => Cutoff::SecondChance,
            cellway_mapping::Cutoff::Linear(factor) => Cutoff::Linear(factor),
            cellway_mapping::Cutoff::Logarithmic(factor) => Cutoff::Logarithmic(factor),
        },
        // A provider's server brings its own data.
        everywhere: service.grant_url.is_some(),
        ..Terms::new(service.ttl, epoch)
    }
}
