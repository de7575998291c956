//! Hands each event to the part that it concerns, and what comes of it to the others.

use std::sync::Arc;

use cellway_mapping::Service;
use cellway_protocol::failover::Health;
use cellway_protocol::fresh::{self, Change, Kind, Mark, Permit, Reach, Receipt, Scope};
use cellway_protocol::{ChildId, placement};
use tokio::sync::{mpsc, oneshot};

use super::Parts;
use super::downlinks::Downlinks;
use super::freshening::{Effect, FreshEvent, Freshening};
use super::journal::{Journal, Output};
use super::placing::{ForLinks, Placing};
use super::roll::Roll;
use super::uplinks::Uplinks;
use crate::measuring::Poller;
use crate::messages::link::{Dossier, Down, Join, Notice, Up};
use crate::neighbours::Directories;
use crate::proving::Prover;
use crate::status::{FleetRouter, NeighbourStatus, ParentStatus};
use crate::tree::{CatalogChange, Checkpoint, Event, Observation, Tree, UplinkNews};

pub(super) struct Coordinator {
    tree: Arc<Tree>,
    placing: Placing,
    freshening: Freshening,
    uplinks: Uplinks,
    downlinks: Downlinks,
    journal: Journal,
    roll: Roll,
    prover: Arc<Prover>,
    directories: Arc<Directories>,
    poller: Arc<Poller>,
}

/// How things stand on a tree's links.
pub(crate) struct LinksReport {
    pub(crate) parent: Option<ParentStatus>,
    pub(crate) parents: Vec<(NeighbourStatus, Health)>,
    pub(crate) peers: Vec<(NeighbourStatus, Health)>,
    pub(crate) children: Vec<String>,
    pub(crate) subscriptions: usize,
    pub(crate) failovers: u64,
    pub(crate) counts: fresh::Counts,
}

impl Coordinator {
    pub(super) fn new(
        parts: Parts,
        observations: mpsc::Receiver<Observation>,
        stored: Option<Mark>,
    ) -> Self {
        let (journal, saved) = Journal::open(&parts);
        Self {
            placing: Placing::new(&parts, observations),
            freshening: Freshening::new(&parts, saved.history, saved.roster, stored),
            uplinks: Uplinks::new(&parts, &saved.owed),
            downlinks: Downlinks::default(),
            journal,
            roll: Roll::default(),
            tree: parts.tree,
            prover: parts.prover,
            directories: parts.directories,
            poller: parts.poller,
        }
    }

    pub(super) fn placing(&mut self) -> &mut Placing {
        &mut self.placing
    }

    pub(super) fn start(&mut self) {
        self.uplinks.start();
        self.freshen(FreshEvent::Tick);
        self.follow_uplinks();
    }

    pub(super) fn handle(&mut self, event: Event) {
        match event {
            Event::DownlinkOpened(id, outbox) => {
                self.downlinks.open(id, outbox, self.uplinks.own_beat());
                self.publish_link_count();
            }
            Event::FromBelow(id, message) => self.hear_below(id, message),
            Event::DownlinkClosed(id, why) => self.close_downlink(id, &why),
            Event::Uplink(task, news) => self.hear_uplink(task, news),
            Event::Define { change, installed, confirmed } => {
                _ = installed.send(self.define(change, confirmed));
            }
            Event::Invalidate(scope, kind, confirmed) => self.invalidate(scope, kind, confirmed),
            Event::Refresh(scope, cells) => {
                self.freshen(FreshEvent::Hasten(Kind::Refresh, scope.clone()));
                _ = cells.send(self.freshening.machine().subscriptions(&scope));
            }
            Event::PeerMissedChange(slot, noted) => {
                self.uplinks.note_missed_change(slot);
                self.follow_uplinks();
                self.emit(Output::Done(noted));
            }
            Event::PeerCleared(slot, has_confirmed) => {
                self.uplinks.note_cleared(slot, has_confirmed);
                self.follow_uplinks();
            }
            Event::RollCall(listener) => {
                self.roll.listen(listener);
                self.call_roll();
            }
            Event::Forget(name, done) => {
                self.forget(&name);
                self.emit(Output::Done(done));
            }
            Event::Stop(done) => {
                self.stop();
                self.emit(Output::Done(done));
            }
            Event::RootChanged(root) => {
                self.journal.save_root(root);
                self.uplinks.follow_afresh();
                self.directories.forget_all();
            }
            Event::Placement(event) => self.place(event),
            Event::UpdateFetched(id, update) => self.freshen(FreshEvent::Fetched(id, update)),
            Event::FindOwnCopy(key, id) => _ = id.send(self.freshening.own_copy(&key)),
            Event::WarmUp(service, range) => _ = self.placing.warm_up(service, &range),
            Event::EvidenceChanged(dossier) => self.share_evidence(&dossier),
            Event::Checkpoint(answer) => self.checkpoint(answer),
            Event::CloseJournal(closed) => {
                self.journal.close();
                self.emit(Output::Done(closed));
            }
            Event::JournalWritten => {
                for output in self.journal.written() {
                    self.release(output);
                }
            }
        }
        self.journal.flush(self.freshening.machine().journal());
    }

    pub(super) fn tick(&mut self) {
        self.uplinks.review();
        self.follow_uplinks();
        self.placing.take_observations();
        self.placing.publish_fill_rates();
        for event in self.freshening.review_interests(self.placing.up_to_date()) {
            self.freshen(event);
        }
        self.freshen(FreshEvent::Tick);
        self.journal.flush(self.freshening.machine().journal());
    }

    pub(super) fn end_epoch(&mut self) {
        self.place(placement::Event::Epoch);
        self.freshening.drop_old_leases();
    }

    pub(super) fn report_links(&self) -> LinksReport {
        let machine = self.freshening.machine();
        let (parents, peers) = self.uplinks.describe();
        LinksReport {
            parent: self.uplinks.describe_parent(),
            parents,
            peers,
            children: machine.children().map(|child| child.name.clone()).collect(),
            subscriptions: machine.subscriptions(&Scope::EVERYTHING),
            failovers: self.uplinks.failovers(),
            counts: machine.counts(),
        }
    }

    /// Changes the catalog, and returns the names of the services that changed. Whatever was
    /// learnt or held for those is dropped.
    pub(super) fn install(&mut self, change: CatalogChange) -> Vec<Arc<str>> {
        let old = self.tree.catalog();
        let mut new = old.clone();
        let mut changed = Vec::new();
        for (name, service) in old.differences(change) {
            self.start_afresh(&name, service.as_deref());
            match service {
                Some(service) => {
                    let earlier = old.named(&name).map(|earlier| &**earlier);
                    new.insert(self.tree.held().open(service, earlier));
                }
                None => new.remove(&name),
            }
            changed.push(name);
        }
        if self.tree.snapshot().catalog.is_none() {
            self.freshening.define_first(&new);
        }
        self.tree.update(|snapshot| snapshot.catalog = Some(new));
        changed
    }

    /// Drops all that is known about a service, which is new, has changed or is gone.
    fn start_afresh(&mut self, name: &Arc<str>, service: Option<&Service>) {
        let config = self.tree.config();
        let router = &config.name;
        match service {
            Some(service) => {
                tracing::info!(router, service = &**name, path = service.path, "service defined");
                config.warn_of_exposed_provider(service);
            }
            None => tracing::info!(router, service = &**name, "service removed"),
        }
        self.freshening.define(name, service);
        self.placing.define(name, service);
        self.directories.forget(name);
        if self.tree.is_root() {
            self.poller.withdraw(name);
        }
        for id in self.tree.held().clear(Some(name)) {
            self.place(placement::Event::Lost(id));
        }
    }

    /// At the root: installs services, and tells the tree.
    fn define(
        &mut self,
        change: CatalogChange,
        confirmed: oneshot::Sender<Receipt>,
    ) -> Vec<Arc<str>> {
        let notice = change.notice();
        let known = self.tree.catalog();
        let changed = self.install(change);
        self.announce(Change::Notice(notice), Some(confirmed));
        // A router that is away while a service changes and changes back must still forget it.
        for name in changed.iter().filter(|name| known.named(name).is_some()) {
            let scope = Scope { service: Some(name.clone()), region: None, reach: Reach::Whole };
            self.announce(Change::Invalidate(scope), None);
        }
        changed
    }

    fn invalidate(
        &mut self,
        scope: Scope,
        kind: Option<Kind>,
        confirmed: oneshot::Sender<Receipt>,
    ) {
        self.announce(Change::Invalidate(scope.clone()), Some(confirmed));
        if scope.region != Some(crate::tree::http_cache_region()) {
            self.directories.invalidate(&scope);
        }
        if let Some(kind) = kind {
            self.freshen(FreshEvent::Hasten(kind, scope));
        }
    }

    fn announce(&mut self, change: Change<Notice>, confirmed: Option<oneshot::Sender<Receipt>>) {
        let id = self.freshening.await_receipt(confirmed);
        self.freshen(FreshEvent::Announce(id, change));
    }

    fn hear_below(&mut self, id: ChildId, message: Up) {
        match message {
            Up::Join(join) => self.welcome(id, join),
            Up::Report(report) => self.place(placement::Event::Reported(id, report)),
            Up::Fresh(fresh::Up::Subscribe(interest))
                if !self.admits(&interest.key.service, &interest.region) => {}
            Up::Fresh(message) => self.freshen(FreshEvent::FromChild(id, message)),
            Up::WantsEvidence => {
                if self.downlinks.subscribe_to_evidence(id) {
                    for dossier in self.tree.catalog().dossiers() {
                        self.emit(Output::ToChild(id, Down::Evidence(dossier)));
                    }
                }
            }
            Up::Evidence(dossier) => self.prover.take_in(&dossier),
            Up::Leaving { is_gone } => self.freshening.machine_mut().child_is_leaving(id, is_gone),
            Up::HasOlderBelow => self.note_older_router(id),
            Up::Present(router) => self.pass_answer_up(router),
        }
    }

    fn welcome(&mut self, id: ChildId, join: Join) {
        if !self.downlinks.adopt(id, &join) {
            return;
        }
        let child = fresh::Peer { name: join.name, identity: join.identity };
        let own = self.tree.context().own();
        let mut known = self.freshening.machine().children().chain([own]);
        let is_name_taken = known.any(|it| it.name == child.name && it.identity != child.identity);
        drop(known);
        if is_name_taken {
            tracing::warn!(
                router = own.name,
                child = child.name,
                "two routers have one name, so their measurements cannot be told apart; give each \
                 its own --name"
            );
        }
        tracing::info!(router = own.name, child = child.name, "child linked");
        self.freshen(FreshEvent::ChildJoined(id, child));
        // The child is on disk before it is welcomed or given a lease, so a restart can name it.
        self.journal.save_roster(self.freshening.machine());
        let services = self.tree.snapshot().catalog.as_ref().map(|it| Arc::new(it.definitions()));
        let mark = self.freshening.machine().mark();
        self.emit(Output::ToChild(id, Down::Welcome { services, mark }));
        if join.takes_permits {
            let permit = self.freshening.assurance().told();
            self.send_permit(id, permit);
        } else {
            self.note_older_router(id);
        }
        self.place(placement::Event::ChildJoined(id));
    }

    fn note_older_router(&mut self, child: ChildId) {
        self.freshening.note_older_router(child);
        self.tell_parent_if_understood(Up::HasOlderBelow);
    }

    /// Sends a message that a parent of an older release would not know.
    fn tell_parent_if_understood(&mut self, message: Up) {
        if self.uplinks.parent_gives_permits() {
            self.emit(Output::ToParent { join: self.uplinks.joins(), message });
        }
    }

    fn share_permit(&mut self) {
        if let Some(permit) = self.freshening.publish_permit() {
            for child in self.downlinks.permit_takers() {
                self.send_permit(child, permit);
            }
        }
    }

    fn send_permit(&mut self, child: ChildId, permit: Permit) {
        let until =
            self.freshening.machine().in_child_time(child, permit.until).unwrap_or_default();
        self.emit(Output::ToChild(child, Down::Permit(Permit { until, ..permit })));
    }

    /// The parent may forget this router if none below it would then go unnoticed.
    fn stop(&mut self) {
        self.freshening.assurance().stop();
        self.share_permit();
        let is_gone = !self.freshening.machine().has_routers_below();
        self.tell_parent_if_understood(Up::Leaving { is_gone });
    }

    fn call_roll(&mut self) {
        let answer = Roll::answer(&self.tree, self.freshening.machine(), &self.downlinks);
        self.pass_answer_up(Box::new(answer));
        for child in self.downlinks.permit_takers() {
            self.emit(Output::ToChild(child, Down::RollCall));
        }
    }

    /// Takes one router's answer to a roll call a step towards the root.
    fn pass_answer_up(&mut self, router: Box<FleetRouter>) {
        if self.tree.is_root() {
            self.roll.hear(&router);
        } else {
            self.tell_parent_if_understood(Up::Present(router));
        }
    }

    fn forget(&mut self, name: &str) {
        self.freshening.machine_mut().forget(name);
        self.journal.save_roster(self.freshening.machine());
        for child in self.downlinks.permit_takers() {
            self.emit(Output::ToChild(child, Down::Forget(name.to_owned())));
        }
    }

    fn close_downlink(&mut self, id: ChildId, why: &dyn std::fmt::Display) {
        if let Some(child) = self.freshening.machine().child(id) {
            let router = &self.tree.config().name;
            tracing::info!(router, child = child.name, why = why.to_string(), "child unlinked");
        }
        self.downlinks.close(id);
        self.publish_link_count();
        self.freshen(FreshEvent::ChildLeft(id));
        self.journal.save_roster(self.freshening.machine());
        self.place(placement::Event::ChildLeft(id));
    }

    fn publish_link_count(&self) {
        self.tree.update(|snapshot| snapshot.links_below = self.downlinks.len());
    }

    fn hear_uplink(&mut self, task: u64, news: UplinkNews) {
        // The task may have watched a parent that has been replaced since.
        let Some(slot) = self.uplinks.slot_of(task) else { return };
        match news {
            UplinkNews::Opened(outbox) => self.uplinks.opened(slot, outbox),
            UplinkNews::Failed(error) => self.uplinks.failed(slot, error),
            UplinkNews::Message(Down::Beat(beat), _) => self.uplinks.heard(slot, beat),
            UplinkNews::Message(Down::SameBeat, _) => self.uplinks.heard_again(slot),
            UplinkNews::Message(Down::Evidence(dossier), _) => {
                return self.prover.take_in(&dossier);
            }
            UplinkNews::Message(message, services) if self.uplinks.is_parent(slot) => {
                return self.hear_parent(message, services);
            }
            UplinkNews::Message(..) => return,
        }
        self.follow_uplinks();
    }

    fn hear_parent(&mut self, message: Down, services: Option<CatalogChange>) {
        let was_unknown = self.tree.snapshot().catalog.is_none();
        let is_news =
            services.is_some_and(|change| !self.install(change).is_empty() || was_unknown);
        // The definitions are on disk before the parent hears that they have been applied.
        if let Some(notice) = message.notice().filter(|_| is_news) {
            self.journal.save_services(notice, self.tree.catalog());
        }
        match message {
            Down::Welcome { services, mark } => {
                let parent =
                    self.tree.snapshot().upward.parent.as_ref().map(|it| it.url.to_string());
                tracing::info!(router = self.tree.config().name, parent, "linked to the parent");
                if let Some(services) = services.filter(|_| is_news) {
                    self.announce(Change::Notice(Notice::All(services)), None);
                }
                if self.tree.held().is_empty() && self.freshening.machine_mut().start_afresh(mark) {
                    // This refuses the replies that are still on their way from the old parent.
                    self.tree.report_lost(self.tree.held().clear(None));
                }
                if self.freshening.has_older_routers() {
                    self.tell_parent_if_understood(Up::HasOlderBelow);
                }
                self.freshen(FreshEvent::Linked(mark));
            }
            Down::Poll(poll) => self.place(placement::Event::Polled(poll)),
            Down::Fresh(fresh::Down::Push { update, .. })
                if !self.admits(&update.key.service, &update.region) => {}
            Down::Fresh(message) => self.freshen(FreshEvent::FromParent(message)),
            Down::Permit(permit) => {
                let standing = self.freshening.machine().standing();
                self.freshening.assurance().hear(permit, standing);
                self.share_permit();
            }
            Down::RollCall => self.call_roll(),
            Down::Forget(name) => self.forget(&name),
            Down::Beat(_) | Down::SameBeat | Down::Evidence(_) => {}
        }
    }

    /// Acts on whatever has changed among the parents and peers.
    fn follow_uplinks(&mut self) {
        let changes = self.uplinks.publish();
        if changes.has_left_parent {
            self.freshening.assurance().unlink(changes.parting.is_some());
            self.freshen(FreshEvent::Unlinked);
        }
        if let Some(parting) = changes.parting {
            // Routers of an older release go on answering, and so may those that have no link.
            let has_absent = self.freshening.machine().absent().next().is_some();
            parting.finish(!has_absent && !self.freshening.has_older_routers());
        }
        if let Some(owed) = changes.owed {
            self.journal.save_owed(owed);
        }
        self.downlinks.send_beat(self.tree.now(), self.uplinks.own_beat());
    }

    /// Whether `region`, which another router sent, is one of this service's.
    fn admits(&self, service: &str, region: &cellway_space::Region) -> bool {
        self.tree.service(service).is_ok_and(|service| service.space.admits(region))
    }

    /// A router that misses any evidence is told all of it when it links again.
    fn share_evidence(&mut self, dossier: &Arc<Dossier>) {
        for child in self.downlinks.evidence_subscribers() {
            self.emit(Output::ToChild(child, Down::Evidence(dossier.clone())));
        }
        self.uplinks.share_evidence(dossier);
    }

    fn checkpoint(&mut self, answer: oneshot::Sender<Checkpoint>) {
        self.journal.save_roster(self.freshening.machine());
        self.journal.repair();
        let replicas = self.placing.up_to_date().replicas().map(|it| it.order.clone()).collect();
        let checkpoint = Checkpoint { mark: self.freshening.machine().mark(), replicas };
        self.emit(Output::Checkpoint(answer, checkpoint));
    }

    fn place(&mut self, event: placement::Event) {
        for message in self.placing.handle(event) {
            match message {
                ForLinks::Poll(poll) => self.downlinks.poll(&poll),
                ForLinks::Report(report) => self.uplinks.send_to_parent(Up::Report(report)),
            }
        }
    }

    fn freshen(&mut self, event: FreshEvent) {
        for effect in self.freshening.handle(event) {
            match effect {
                Effect::Record(scope) => self.journal.record(scope),
                Effect::ToChild(child, mut message) => {
                    if let fresh::Down::Change { change: Change::Notice(notice), .. } = &mut message
                        && matches!(notice, Notice::One { .. })
                        && !self.downlinks.takes_single_services(child)
                    {
                        *notice = Notice::All(Arc::new(self.tree.catalog().definitions()));
                    }
                    self.emit(Output::ToChild(child, Down::Fresh(message)));
                }
                Effect::ToParent(message) => {
                    let join = self.uplinks.joins();
                    self.emit(Output::ToParent { join, message: Up::Fresh(message) });
                }
                Effect::Disconnect(child) => self.downlinks.close(child),
                Effect::Confirm(waiter, receipt) => self.emit(Output::Receipt(waiter, receipt)),
                Effect::Placement(event) => self.place(event),
            }
        }
        self.share_permit();
    }

    /// Lets an output go, once all that was decided before it is on disk.
    fn emit(&mut self, output: Output) {
        if let Output::ToChild(child, _) = output
            && self.journal.is_far_behind()
        {
            return self.downlinks.close(child);
        }
        if let Some(output) = self.journal.hold(output) {
            self.release(output);
        }
    }

    fn release(&mut self, output: Output) {
        match output {
            Output::ToChild(child, message) => {
                if matches!(message, Down::Welcome { .. }) {
                    self.freshening.note_welcomed(child);
                }
                self.downlinks.send(child, message);
            }
            Output::ToParent { join, message } if join == self.uplinks.joins() => {
                self.uplinks.send_to_parent(message);
            }
            // It was meant for a parent that has been left since.
            Output::ToParent { .. } => {}
            Output::Receipt(waiter, receipt) => _ = waiter.send(receipt),
            Output::Checkpoint(waiter, checkpoint) => _ = waiter.send(checkpoint),
            Output::Done(waiter) => _ = waiter.send(()),
        }
    }
}
