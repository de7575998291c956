//! Puts a router together from its settings and its data folder.

use std::net::SocketAddr;
use std::sync::Arc;

use cellway_http::Listener;

use super::tree_router::{Shared, Storage};
use super::{Forest, Process, TreeRouter, own_measurements};
use crate::access::AccessLog;
use crate::calls::{Registrar, load_files};
use crate::config::Config;
use crate::context::Context;
use crate::disk::{DataError, Disk, Registry};
use crate::measuring::{Measuring, Poller};
use crate::membership::Membership;
use crate::persistence::Persistence;
use crate::recording::Recorder;
use crate::transport::{Greeter, Transport};
use crate::tree::{Catalog, CatalogChange, Tree};
use crate::upstream::Upstream;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(
        "{0:?} cannot name a router; use up to 64 letters, digits, `-`, `_` and `.`, starting \
         with a letter or digit"
    )]
    Name(String),
    #[error("cannot listen on {address}: {cause}; choose another address with --{flag}")]
    Bind { flag: &'static str, address: SocketAddr, cause: std::io::Error },
    #[error("{0}")]
    Services(String),
    #[error("{0}")]
    Tls(String),
    #[error("{0}")]
    AccessLog(String),
    #[error("{0}")]
    Settings(&'static str),
    #[error(transparent)]
    Data(#[from] DataError),
}

/// The three ports of a router.
pub(crate) struct Ports {
    pub(crate) clients: Listener,
    pub(crate) admin: Listener,
    pub(crate) mesh: Listener,
}

/// Opens the ports, and puts their true addresses in `config`.
pub(crate) fn bind(config: &mut Config) -> Result<Ports, StartError> {
    let bind = |flag, address: &mut SocketAddr| {
        let failed = |cause| StartError::Bind { flag, address: *address, cause };
        let listener = Listener::bind(*address).map_err(failed)?;
        *address = listener.address();
        Ok::<_, StartError>(listener)
    };
    Ok(Ports {
        clients: bind("listen", &mut config.listen)?,
        admin: bind("admin", &mut config.admin)?,
        mesh: bind("mesh", &mut config.mesh)?,
    })
}

impl Process {
    /// Starts everything but the listeners. The tasks run until they are told to stop.
    pub(crate) fn start(mut config: Config) -> Result<Arc<Self>, StartError> {
        let transport = Transport::load(&config.tls, Greeter::new(&config.token))
            .map_err(|why| StartError::Tls(why.to_string()))?;
        let from_files = load_files(&config).map_err(StartError::services)?;
        let access_log =
            AccessLog::open(&config).map_err(|why| StartError::AccessLog(why.to_string()))?;
        let recorder = config.recording.as_deref().map(Recorder::start).transpose();
        let recorder = recorder.map_err(|why| StartError::AccessLog(why.to_string()))?;
        config.warn_of_exposed_tokens();
        let fixed: Vec<_> = config.services.drain(..).map(Arc::new).collect();
        let registry = open_registry(&config, !fixed.is_empty() || !from_files.is_empty())?;
        let disk = Disk::open(&config)?.map(Arc::new);

        let identity = disk.as_ref().map_or_else(rand::random, |disk| disk.identity());
        let (tree, mailbox) = Tree::new(Context::new(config, identity, transport));
        let (registrar, services) = match registry {
            Some(registry) => {
                let opened = Registrar::new(tree.clone(), registry, fixed, from_files);
                let (registrar, services) = opened.map_err(StartError::services)?;
                (Some(registrar), vec![CatalogChange::All(services)])
            }
            None => (None, disk.as_deref().map(stored_services).unwrap_or_default()),
        };

        let upstream = Upstream::new(tree.clone());
        let membership = Membership::new(tree.clone(), upstream.clone());
        let measuring = Measuring::start(tree.clone(), upstream.clone(), membership.clone());
        let poller = Poller::new(measuring.clone());
        let shared = Shared { membership, measuring, poller, access_log, recorder };
        let persistence = disk.clone().map(|disk| Persistence::new(tree.clone(), disk));
        let storage = Storage {
            disk: disk.clone(),
            persistence: persistence.clone(),
            registrar: registrar.clone(),
            services,
        };
        let first = TreeRouter::start(tree.clone(), mailbox, upstream, &shared, storage);
        let forest = Forest::start(first, shared.clone(), disk.as_ref().and_then(|it| it.root()));

        tree.tasks().spawn(shared.membership.clone().keep_joined());
        tree.tasks().spawn(shared.membership.clone().keep_acquainted());
        own_measurements::start(&forest, &shared.measuring);
        if let Some(persistence) = &persistence {
            tree.tasks().spawn(persistence.clone().keep_saving());
        }
        Ok(Arc::new(Self { forest, shared, disk, persistence, registrar }))
    }

    /// If the registry is in etcd, copies it now and from now on.
    pub(crate) async fn follow_etcd(&self) -> Result<(), StartError> {
        let uses_etcd = self.context().config().etcd.is_some();
        let Some(registrar) = self.registrar.as_ref().filter(|_| uses_etcd) else { return Ok(()) };
        // With a copy from before, the root can do without etcd for now.
        let has_copy = self.forest.first().tree().catalog().len() > 0;
        if let (Err(why), false) = (registrar.copy_etcd().await, has_copy) {
            return Err(StartError::services(why));
        }
        self.context().tasks().spawn(registrar.clone().follow_etcd());
        Ok(())
    }
}

impl StartError {
    fn services(why: impl std::error::Error) -> Self {
        Self::Services(why.to_string())
    }
}

/// `None` below the root.
fn open_registry(config: &Config, has_services: bool) -> Result<Option<Registry>, DataError> {
    if config.is_root() {
        return Registry::open(config.data.as_deref(), config.etcd.is_some()).map(Some);
    }
    if has_services {
        tracing::warn!(
            "--service is ignored below the root; give it to the root, use `cellway register`, or \
             add --root to --join"
        );
    }
    Ok(None)
}

/// The definitions that the parent last sent, if they were stored.
fn stored_services(disk: &Disk) -> Vec<CatalogChange> {
    disk.services().iter().map(|notice| Catalog::default().compile(notice)).collect()
}
