//! The Cellway router.
//!
//! This crate does the I/O: it listens, relays, links to other routers and carries out what
//! `cellway-protocol` decides. [`Router::start`] runs one in the current Tokio runtime.

mod admin;
mod catalog;
mod data;
mod mesh;
mod net;
mod node;
mod path;
mod placing;
mod registry;
pub mod status;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::Service;
pub use cellway_replica::Token;
use tokio::net::TcpListener;

pub use crate::admin::{ErrorBody, Invalidation};
pub use crate::data::{DataError, read_token, token_in};
pub use crate::mesh::Outcome;
pub use crate::net::BaseUrl;
use crate::node::Node;
use crate::registry::Registry;

/// How to run one router.
#[derive(Debug)]
pub struct Config {
    pub name: String,
    pub listen: SocketAddr,
    pub admin: SocketAddr,
    pub mesh: SocketAddr,
    /// Mesh URLs, in order of preference. With none, this is a root.
    pub parents: Vec<BaseUrl>,
    /// Served by a root alongside those that are registered.
    pub services: Vec<Service>,
    /// Where a root stores registered definitions; with none, they last until it stops.
    pub data: Option<PathBuf>,
    pub token: Token,
    pub epoch: Duration,
    /// The most bytes of replicas and past answers.
    pub budget: u64,
    /// A `cellway replica` server to hold this router's replicas.
    pub replica: Option<BaseUrl>,
    /// What a root shows to providers when it asks for a grant.
    pub provider_token: Option<Token>,
}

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
    #[error(transparent)]
    Data(#[from] DataError),
}

impl Config {
    /// A root on free loopback ports, with no services and no data folder.
    pub fn local(name: &str, token: Token) -> Self {
        let any_port = SocketAddr::from(([127, 0, 0, 1], 0));
        Self {
            name: name.to_owned(),
            listen: any_port,
            admin: any_port,
            mesh: any_port,
            parents: Vec::new(),
            services: Vec::new(),
            data: None,
            token,
            epoch: cellway_protocol::placement::Settings::DEFAULT_EPOCH,
            budget: 256 << 20,
            replica: None,
            provider_token: None,
        }
    }
}

impl Router {
    pub async fn start(mut config: Config) -> Result<Self, StartError> {
        if !cellway_mapping::is_valid_name(&config.name) {
            return Err(StartError::Name(config.name));
        }
        let (clients, listen) = bind("listen", config.listen).await?;
        let (operators, admin) = bind("admin", config.admin).await?;
        let (routers, mesh) = bind("mesh", config.mesh).await?;
        (config.listen, config.admin, config.mesh) = (listen, admin, mesh);

        let given = std::mem::take(&mut config.services);
        let node = if config.parents.is_empty() {
            let registry = Registry::open(config.data.as_deref())?;
            let from_files = given.iter().map(|service| service.name.clone()).collect();
            let services =
                catalog::at_start(given, registry.definitions()?).map_err(StartError::Services)?;
            let node = Node::new(config, Some(registry), from_files);
            node.install(services);
            node
        } else {
            if !given.is_empty() {
                tracing::warn!(
                    "--service is ignored below the root; give it to the root, or use `cellway register`"
                );
            }
            let node = Node::new(config, None, Vec::new());
            node.spawn(node.clone().stay_linked());
            node
        };

        node.listen(clients, |node, request| node.serve(request, path::Sender::Client));
        node.listen(routers, Node::serve_mesh);
        let api = admin::api(node.clone());
        node.listen(operators, move |_, request| admin::serve(api.clone(), request));
        node.spawn(node.clone().keep_time());
        tracing::info!(router = node.config.name, %listen, %admin, %mesh, "router started");
        Ok(Self { node, listen, admin, mesh })
    }

    pub fn status(&self) -> status::Status {
        self.node.status()
    }

    /// Stops the router, and waits until its ports and data folder are free.
    pub async fn stop(self) {
        self.node.stopping.cancel();
        self.node.tasks.close();
        self.node.tasks.wait().await;
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        self.node.stopping.cancel();
    }
}

async fn bind(
    flag: &'static str,
    address: SocketAddr,
) -> Result<(TcpListener, SocketAddr), StartError> {
    let listener = TcpListener::bind(address).await;
    let bound = listener.and_then(|listener| Ok((listener.local_addr()?, listener)));
    bound.map(|(address, listener)| (listener, address)).map_err(|cause| StartError::Bind {
        flag,
        address,
        cause,
    })
}
