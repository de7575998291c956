//! A router's part in a roll call: its own answer, and at the root, those who wait for all answers.

use tokio::sync::mpsc;

use super::downlinks::Downlinks;
use super::freshening::FreshMachine;
use crate::status::FleetRouter;
use crate::tree::Tree;

#[derive(Default)]
pub(super) struct Roll {
    listeners: Vec<mpsc::Sender<FleetRouter>>,
}

impl Roll {
    pub(super) fn listen(&mut self, listener: mpsc::Sender<FleetRouter>) {
        self.listeners.retain(|listener| !listener.is_closed());
        self.listeners.push(listener);
    }

    pub(super) fn hear(&self, router: &FleetRouter) {
        for listener in &self.listeners {
            _ = listener.try_send(router.clone());
        }
    }

    pub(super) fn answer(tree: &Tree, machine: &FreshMachine, links: &Downlinks) -> FleetRouter {
        let linked = machine.links().filter_map(|(_, id)| {
            let state =
                if links.takes_permits(id) { FleetRouter::SILENT } else { FleetRouter::OLDER };
            Some((machine.child(id)?, state))
        });
        let children = linked.chain(machine.absent().map(|peer| (peer, FleetRouter::ABSENT)));
        let mut own = FleetRouter {
            name: tree.config().name.clone(),
            parent: tree.snapshot().upward.parent_name.clone(),
            state: FleetRouter::WELL.to_owned(),
            version: Some(env!("CARGO_PKG_VERSION").to_owned()),
            invalidation: machine.mark().map(|mark| mark.number),
            children: children.map(|(peer, state)| (peer.name.clone(), state.to_owned())).collect(),
            ..FleetRouter::default()
        };
        for service in tree.catalog().services() {
            let ledger = service.accounts().ledger();
            own.reads += ledger.totals().reads;
            own.calls += ledger.totals().calls();
        }
        own
    }
}
