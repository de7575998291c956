//! Connects the parts that serve one tree.

use std::sync::Arc;

use crate::access::AccessLog;
use crate::calls::{Calls, Registrar};
use crate::control::{self, Control};
use crate::disk::Disk;
use crate::fetcher::Fetcher;
use crate::filler::Filler;
use crate::measuring::{Measuring, Poller};
use crate::membership::Membership;
use crate::neighbours::Neighbours;
use crate::persistence::Persistence;
use crate::proving::Prover;
use crate::proxy::{self, Proxy};
use crate::recording::Recorder;
use crate::replica_servers::ReplicaServers;
use crate::tree::{CatalogChange, Mailbox, Tree};
use crate::upstream::Upstream;

/// This router in the tree of one root.
pub(crate) struct TreeRouter {
    tree: Arc<Tree>,
    proxy: Proxy,
    control: Control,
    calls: Arc<Calls>,
    neighbours: Arc<Neighbours>,
    servers: Arc<ReplicaServers>,
}

/// What all the trees of a process share.
#[derive(Clone)]
pub(super) struct Shared {
    pub(super) membership: Arc<Membership>,
    pub(super) measuring: Arc<Measuring>,
    pub(super) poller: Arc<Poller>,
    pub(super) access_log: Option<Arc<AccessLog>>,
    pub(super) recorder: Option<Arc<Recorder>>,
}

/// What only the first tree has.
#[derive(Default)]
pub(super) struct Storage {
    pub(super) disk: Option<Arc<Disk>>,
    pub(super) persistence: Option<Arc<Persistence>>,
    pub(super) registrar: Option<Arc<Registrar>>,
    /// The changes that give the services to start with. There are none if those are not known.
    pub(super) services: Vec<CatalogChange>,
}

impl TreeRouter {
    pub(super) fn start(
        tree: Arc<Tree>,
        mailbox: Mailbox,
        upstream: Arc<Upstream>,
        shared: &Shared,
        Storage { disk, persistence, registrar, services }: Storage,
    ) -> Arc<Self> {
        let prover = Prover::new(tree.clone(), upstream.clone());
        let neighbours = Neighbours::new(tree.clone(), upstream.clone(), shared.membership.clone());
        let calls = Calls::new(tree.clone(), upstream.clone(), registrar);
        let servers = ReplicaServers::new(tree.clone());
        let fetcher =
            Fetcher::new(tree.clone(), upstream.clone(), prover.clone(), neighbours.clone());
        let filler = Filler::new(
            tree.clone(),
            upstream.clone(),
            prover.clone(),
            neighbours.clone(),
            calls.clone(),
            servers.clone(),
            persistence.clone(),
        );
        let proxy = Proxy::new(proxy::Parts {
            tree: tree.clone(),
            upstream: upstream.clone(),
            fetcher: fetcher.clone(),
            prover: prover.clone(),
            neighbours: neighbours.clone(),
            calls: calls.clone(),
            servers: servers.clone(),
            persistence: persistence.clone(),
            disk: disk.clone(),
            measuring: shared.measuring.clone(),
            poller: shared.poller.clone(),
            access_log: shared.access_log.clone(),
            recorder: shared.recorder.clone(),
        });
        let parts = control::Parts {
            tree: tree.clone(),
            upstream,
            membership: shared.membership.clone(),
            prover: prover.clone(),
            fetcher,
            filler,
            servers: servers.clone(),
            calls: calls.clone(),
            directories: neighbours.directories().clone(),
            poller: shared.poller.clone(),
            disk: disk.clone(),
        };

        let config = tree.config();
        let keeps_replicas = config.disk_budget > 0 && !config.is_grouped_root();
        let index =
            disk.as_ref().and_then(|disk| disk.index(tree.now())).filter(|_| keeps_replicas);
        let (control, inputs) =
            Control::new(parts, mailbox, index.as_ref().map(|index| index.mark));
        for change in services {
            control.install(change);
        }
        // Evidence comes before the stored replicas, since its old withdrawals would drop them.
        for dossier in disk.iter().flat_map(|disk| disk.evidence()) {
            prover.take_in(&dossier);
        }
        if let Some((persistence, index)) = persistence.zip(index) {
            persistence.restore(index, |replica| control.adopt(replica));
        }
        control.start(inputs);
        proxy.resume_writes();
        tree.tasks().spawn(neighbours.clone().keep_looking());
        tree.tasks().spawn(neighbours.clone().keep_forgetting_departed());
        Arc::new(Self { tree, proxy, control, calls, neighbours, servers })
    }

    pub(crate) fn tree(&self) -> &Arc<Tree> {
        &self.tree
    }

    pub(crate) fn proxy(&self) -> &Proxy {
        &self.proxy
    }

    pub(crate) fn control(&self) -> &Control {
        &self.control
    }

    pub(crate) fn calls(&self) -> &Arc<Calls> {
        &self.calls
    }

    pub(crate) fn neighbours(&self) -> &Neighbours {
        &self.neighbours
    }

    pub(super) fn servers(&self) -> &ReplicaServers {
        &self.servers
    }
}
