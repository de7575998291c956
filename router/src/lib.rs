//! The Cellway router.
//!
//! This crate does the I/O: it listens, relays, links to other routers and carries out what
//! `cellway-protocol` decides. `docs/architecture.md` shows how its modules fit together.
//! [`Router::start`] runs a router in the current Tokio runtime:
//!
//! ```
//! use cellway_mapping::Definition;
//! use cellway_router::{Config, Router, Token};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let toml = "name = 'docs'\npath = '/docs'\norigin = 'http://127.0.0.1:9000'";
//! let service = Definition::new("docs.toml", toml).compile()?;
//! let config = Config { services: vec![service], ..Config::local("root", Token::new("secret")?) };
//!
//! let router = Router::start(config).await?;
//! println!("clients call http://{}/docs", router.listen);
//! assert_eq!(router.status().services[0].path, "/docs");
//! router.stop().await;
//! # Ok(())
//! # }
//! ```

mod access;
mod admin;
mod buyer;
mod caller;
mod calls;
mod clock;
mod config;
mod context;
mod control;
mod disk;
mod dividing;
mod fetcher;
mod filler;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod measuring;
mod membership;
mod messages;
mod neighbours;
mod outbound;
mod persistence;
mod process;
mod proving;
mod proxy;
mod reason;
mod recording;
mod replica_servers;
mod service;
pub mod status;
mod tasks;
mod transport;
mod tree;
mod upstream;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use cellway_http::TlsFiles;
pub use cellway_mapping::BaseUrl;
pub use cellway_protocol::directory::Forwarding;
pub use cellway_protocol::fresh::Kind as UpdateKind;
pub use cellway_replica::Token;
pub use ipnet::IpNet;

pub use crate::access::{AccessLine, Meaning};
pub use crate::admin::{ErrorBody, Invalidation, Publication};
pub use crate::caller::Caller;
pub use crate::config::{Compress, Config, Etcd, Joining, Role, Scrape, Tls};
pub use crate::control::placement_policy;
pub use crate::disk::{DataError, saved_token, token_in};
pub use crate::measuring::query::{Measurement, Measurements, parse_label};
pub use crate::messages::call::{Outcome, UpdateRequest};
use crate::process::{ClientPort, MeshPort, Ports, Process};
pub use crate::process::{Reloaded, StartError};
use crate::transport::Port;

/// A running router. It stops when dropped.
pub struct Router {
    process: Arc<Process>,
    pub listen: SocketAddr,
    pub admin: SocketAddr,
    pub mesh: SocketAddr,
}

impl Router {
    pub async fn start(mut config: Config) -> Result<Self, StartError> {
        if !cellway_mapping::is_valid_name(&config.name) {
            return Err(StartError::Name(config.name));
        }
        config.check().map_err(StartError::Settings)?;
        let ports = process::bind(&mut config)?;
        let Config { listen, admin, mesh, .. } = config;
        let router = Self { process: Process::start(config)?, listen, admin, mesh };
        if let Err(error) = router.process.follow_etcd().await {
            router.stop().await;
            return Err(error);
        }
        router.serve(ports);
        Ok(router)
    }

    /// The body of an `async fn` is compiled in the crate that awaits it. This function is not one,
    /// so the request path is compiled here, once.
    #[inline(never)]
    fn serve(&self, ports: Ports) {
        let Self { process, listen, admin, mesh } = self;
        process::serve(process, ports.clients, Port::Clients, ClientPort::new(process.clone()));
        process::serve(process, ports.mesh, Port::Mesh, MeshPort::new(process.clone()));
        admin::serve(process, ports.admin);
        let config = process.context().config();
        let scheme = if config.tls.admin.cert.is_some() { "https" } else { "http" };
        let dashboard = format!("{scheme}://{admin}/");
        tracing::info!(router = config.name, %listen, %admin, %mesh, dashboard, "router started");
    }

    pub fn status(&self) -> status::Status {
        self.process.status()
    }

    /// Reads the certificates and service files again. After an error, all is as it was.
    pub async fn reload(&self) -> Result<Reloaded, String> {
        self.process.reload().await.map_err(|error| error.to_string())
    }

    /// Lets the requests in progress end, for at most `timeout`, saves what it holds, and stops.
    pub async fn drain(self, timeout: Duration) {
        self.process.drain(timeout).await;
        self.stop().await;
    }

    /// Stops the router at once, and waits until its ports and data folder are free.
    pub async fn stop(self) {
        self.process.context().tasks().stop().await;
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        self.process.context().tasks().stopping().raise();
    }
}
