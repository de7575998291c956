//! The Cellway router.
//!
//! This crate does the I/O: it listens, relays, links to other routers and carries out what
//! `cellway-protocol` decides. [`Router::start`] runs one in the current Tokio runtime.

mod access;
mod admin;
mod catalog;
mod clock;
mod config;
mod counts;
mod data;
mod disk;
mod etcd;
mod fresh;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod measuring;
mod mesh;
mod metrics;
mod net;
mod node;
mod overlay;
mod path;
mod placing;
mod proving;
mod registry;
mod reload;
pub mod status;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use cellway_mapping::BaseUrl;
pub use cellway_protocol::directory::Forwarding;
pub use cellway_protocol::fresh::Kind as UpdateKind;
pub use cellway_replica::Token;
pub use ipnet::IpNet;
use tokio::net::TcpListener;

pub use crate::access::{AccessLine, Meaning};
pub use crate::admin::{ErrorBody, Invalidation, Publication, UpdateRequest};
pub use crate::config::Config;
pub use crate::data::{DataError, saved_token, token_in};
pub use crate::etcd::Etcd;
pub use crate::measuring::Scrape;
pub use crate::measuring::query::{Measurement, Measurements, parse_label};
pub use crate::mesh::{Compress, Outcome};
use crate::net::Port;
pub use crate::net::{Caller, Tls, TlsFiles};
use crate::node::Node;
pub use crate::overlay::Joining;
pub use crate::placing::placement_policy;
use crate::registry::Registry;
pub use crate::reload::Reloaded;

/// How long a stopping router goes on accepting, while children and load balancers turn away.
const NOTICE: Duration = Duration::from_millis(500);

/// A running router. It stops when dropped.
pub struct Router {
    node: Arc<Node>,
    pub listen: SocketAddr,
    pub admin: SocketAddr,
    pub mesh: SocketAddr,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(
        "{0:?} cannot name a router; use up to 64 letters, digits, `-`, `_` and `.`, starting with a letter or digit"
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

impl Router {
    pub async fn start(mut config: Config) -> Result<Self, StartError> {
        if !cellway_mapping::is_valid_name(&config.name) {
            return Err(StartError::Name(config.name));
        }
        config.check().map_err(StartError::Settings)?;
        let keys = config.tls.load().map_err(StartError::Tls)?;
        let from_files = reload::load_files(&config).map_err(StartError::Services)?;
        let access_log = access::AccessLog::open(&config).map_err(StartError::AccessLog)?;
        let (clients, listen) = bind("listen", config.listen)?;
        let (operators, admin) = bind("admin", config.admin)?;
        let (routers, mesh) = bind("mesh", config.mesh)?;
        (config.listen, config.admin, config.mesh) = (listen, admin, mesh);
        config.warn_of_exposed_tokens();

        let fixed: Vec<_> = config.services.drain(..).map(Arc::new).collect();
        let registry = match config.is_root() {
            true => Some(Registry::open(config.data.as_deref(), config.etcd.is_some(), fixed)?),
            _ if fixed.is_empty() && from_files.is_empty() => None,
            _ => {
                tracing::warn!(
                    "--service is ignored below the root; give it to the root, use `cellway register`, or add --root to --join"
                );
                None
            }
        };
        let node = Node::new(config, registry, keys, access_log)?;
        match &node.registry {
            Some(registry) => {
                node.install(registry.lock().services(from_files).map_err(StartError::Services)?);
            }
            None => node.install_stored(),
        }
        if let Some(etcd) = &node.config.etcd {
            // With a copy from before, the root can do without etcd for now.
            let has_copy = node.catalog().is_some_and(|catalog| !catalog.entries().is_empty());
            node.copy_etcd(etcd)
                .await
                .or_else(|why| has_copy.then_some(()).ok_or(StartError::Services(why)))?;
            node.spawn(node.clone().follow_etcd(etcd.clone()));
        }
        node.restore_evidence();
        node.restore_replicas();
        node.freshen(cellway_protocol::fresh::Event::Tick);

        node.listen(clients, Port::Clients, Node::serve_client);
        node.listen(routers, Port::Mesh, Node::serve_mesh);
        let api = admin::api(node.clone());
        node.listen(operators, Port::Admin, move |_, request| admin::serve(api.clone(), request));
        node.run_tree();
        node.start_measuring();
        node.spawn(node.clone().keep_joined());
        node.spawn(node.clone().keep_saving());
        let dashboard = format!(
            "http{}://{admin}/",
            if node.config.tls.admin.cert.is_some() { "s" } else { "" }
        );
        tracing::info!(router = node.config.name, %listen, %admin, %mesh, dashboard, "router started");
        Ok(Self { node, listen, admin, mesh })
    }

    pub fn status(&self) -> status::Status {
        self.node.status()
    }

    /// Reads the certificates and service files again. After an error, all is as it was.
    pub async fn reload(&self) -> Result<Reloaded, String> {
        self.node.reload().await
    }

    /// Lets the requests in progress end, for at most `patience`, saves what it holds, and stops.
    pub async fn drain(self, patience: Duration) {
        let node = &self.node;
        tracing::info!(router = node.config.name, "draining");
        node.end(&node.draining);
        node.leave_mesh();
        let drained = async {
            tokio::time::sleep(NOTICE).await;
            node.end(&node.closing);
            node.connections.close();
            node.connections.wait().await;
        };
        if tokio::time::timeout(patience, drained).await.is_err() && !patience.is_zero() {
            let open = node.connections.len();
            tracing::warn!(open, "some connections were still busy; raise --drain to wait longer");
        }
        node.save_all().await;
        self.stop().await;
    }

    /// Stops the router at once, and waits until its ports and data folder are free.
    pub async fn stop(self) {
        self.node.end(&self.node.stopping);
        self.node.tasks.close();
        self.node.tasks.wait().await;
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        self.node.end(&self.node.stopping);
    }
}

fn bind(flag: &'static str, address: SocketAddr) -> Result<(TcpListener, SocketAddr), StartError> {
    let bound = net::bind(address).and_then(|listener| Ok((listener.local_addr()?, listener)));
    bound.map(|(address, listener)| (listener, address)).map_err(|cause| StartError::Bind {
        flag,
        address,
        cause,
    })
}
