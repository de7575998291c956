//! How to run one router.

mod etcd;
mod joining;
mod scrape;

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use cellway_http::TlsFiles;
use cellway_mapping::{BaseUrl, Service};
use cellway_protocol::fresh;
use cellway_replica::Token;
use ipnet::IpNet;

pub use self::etcd::Etcd;
pub use self::joining::{Joining, Role};
pub use self::scrape::Scrape;

/// The least memory for messages on their way, however small the budget is.
const LEAST_BUFFER_BUDGET: u64 = 8 << 20;

#[derive(Debug)]
pub struct Config {
    pub name: String,
    pub listen: SocketAddr,
    pub admin: SocketAddr,
    pub mesh: SocketAddr,
    /// Mesh URLs, in order of preference. With none, this is a root unless it joins a mesh.
    pub parents: Vec<BaseUrl>,
    /// The mesh URLs of the routers that stand as one node with this one. Its own may be among
    /// them.
    pub peers: Vec<BaseUrl>,
    /// Served by a root alongside those that are registered.
    pub services: Vec<Service>,
    /// More of the same, read at the start and at each reload.
    pub service_files: Vec<PathBuf>,
    /// Where definitions and replicas are stored; with none, they last until the router stops.
    pub data: Option<PathBuf>,
    pub token: Token,
    /// Lets the admin API be read, and nothing more.
    pub read_token: Option<Token>,
    pub tls: Tls,
    /// Whose `X-Forwarded-For` says who the client is.
    pub trusted_proxies: Vec<IpNet>,
    pub epoch: Duration,
    /// The most bytes of memory for held data and for messages on their way.
    pub budget: u64,
    /// The most bytes of replicas on disk.
    pub disk_budget: u64,
    /// Updates a second, over all links to children.
    pub push_capacity: f64,
    pub compress: Compress,
    /// A `cellway replica` server to hold this router's replicas.
    pub replica: Option<BaseUrl>,
    /// What a root shows to providers when it asks for a grant.
    pub provider_token: Option<Token>,
    /// Each as `key=value`. Queries for measurements can pick owners by them.
    pub labels: Vec<String>,
    pub scrapes: Vec<Scrape>,
    /// The most measurements of other routers that are cached.
    pub measure_entries: usize,
    pub joining: Joining,
    /// Where a root's registry is, if not in its data folder.
    pub etcd: Option<Etcd>,
    pub access_log: Option<PathBuf>,
    /// A new HAR file for its clients' first calls.
    pub recording: Option<PathBuf>,
    /// It maps and remembers its clients' requests, and answers none itself.
    pub observes: bool,
    /// It lists its services at `/.well-known/api-catalog`.
    pub offers_catalogue: bool,
    /// At a root: how long a write waits for the tree to confirm its invalidation.
    pub write_wait: Duration,
    /// It fails `/readyz` while it has no way to a root.
    pub is_unready_when_cut_off: bool,
    /// The most connections that one client may have open. A trusted proxy has no limit.
    pub client_connections: u32,
}

/// A port speaks TLS if it has a certificate.
#[derive(Clone, Debug, Default)]
pub struct Tls {
    /// With a `ca`, clients must show a certificate that it signed.
    pub listen: TlsFiles,
    pub admin: TlsFiles,
    /// The certificate is also shown to parents. With a `ca`, no other is trusted for them.
    pub mesh: TlsFiles,
    /// Routers must show the mesh port a certificate that its `ca` signed.
    pub mesh_is_mutual: bool,
    /// The certificate is shown to origins that ask. The `ca` is trusted besides the system's.
    pub origin: TlsFiles,
}

/// When replies from other routers come compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compress {
    /// While the link to the parent is slow.
    Auto,
    Always,
    Never,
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
            peers: Vec::new(),
            services: Vec::new(),
            service_files: Vec::new(),
            data: None,
            token,
            read_token: None,
            tls: Tls::default(),
            trusted_proxies: Vec::new(),
            epoch: cellway_protocol::placement::Settings::DEFAULT_EPOCH,
            budget: 256 << 20,
            disk_budget: 1 << 30,
            push_capacity: 1000.0,
            compress: Compress::Auto,
            replica: None,
            provider_token: None,
            labels: Vec::new(),
            scrapes: Vec::new(),
            measure_entries: 4096,
            joining: Joining::default(),
            etcd: None,
            access_log: None,
            recording: None,
            observes: false,
            offers_catalogue: false,
            write_wait: fresh::PATIENCE,
            is_unready_when_cut_off: false,
            client_connections: 4096,
        }
    }

    /// The error names the flags that contradict each other, and the remedy.
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        let joins = !self.joining.join.is_empty();
        if !self.parents.is_empty() && (joins || self.joining.is_root) {
            return Err("a router with --parent has its place already; leave out --join and \
                        --root, or --parent");
        }
        if let Some(why) = self.why_unjoinable().filter(|_| joins) {
            return Err(why);
        }
        if self.chooses_parent() && !self.peers.is_empty() {
            return Err("routers that choose their own parents cannot stand as a group; leave \
                        out --peer, or use --parent");
        }
        if self.write_wait > fresh::MOST_PATIENCE || self.write_wait < Duration::from_millis(100) {
            return Err("--write-wait is out of range; give between 100ms and 25s");
        }
        if self.joining.role != Role::Any && !self.chooses_parent() {
            return Err(
                "--role is for routers that choose their parents; add --join, or leave it out",
            );
        }
        if self.etcd.is_some() && !self.is_root() {
            return Err("only a root has a registry; leave out --registry, or make this router \
                        a root");
        }
        if self.joining.warms_up && self.joining.range_directory.is_none() {
            return Err("--warm-up fills zones of the range directory; add --range-directory \
                        directed, or leave it out");
        }
        let jobs: HashSet<_> = self.scrapes.iter().map(Scrape::job).collect();
        if jobs.len() < self.scrapes.len() {
            return Err("two --scrape endpoints could give the same series; write each as \
                        JOB=URL, with a job of its own");
        }
        Ok(())
    }

    pub(crate) fn is_root(&self) -> bool {
        self.parents.is_empty() && !self.chooses_parent()
    }

    pub(crate) fn trusts_proxy(&self, address: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&address))
    }

    pub(crate) fn chooses_parent(&self) -> bool {
        !self.joining.join.is_empty() && !self.joining.is_root
    }

    /// The parents that it starts with. One that chooses its own has a single place for them.
    pub(crate) fn first_parents(&self) -> &[BaseUrl] {
        if self.chooses_parent() { &self.joining.join[..1] } else { &self.parents }
    }

    pub(crate) fn advertised(&self) -> String {
        let scheme = if self.tls.mesh.cert.is_some() { "https" } else { "http" };
        self.joining
            .advertise
            .as_ref()
            .map_or_else(|| format!("{scheme}://{}", self.mesh), ToString::to_string)
    }

    pub(crate) fn why_unjoinable(&self) -> Option<&'static str> {
        if !self.parents.is_empty() {
            return Some(
                "a router with --parent is no member of a mesh; join through the root, or a \
                 router that has --join",
            );
        }
        let is_nameless = self.mesh.ip().is_unspecified() && self.joining.advertise.is_none();
        is_nameless.then_some(
            "the router listens on every interface, so it cannot tell others its address; give \
             it --advertise URL",
        )
    }

    /// For the tree of one more root. It keeps nothing on disk.
    pub(crate) fn for_guest(&self) -> Self {
        Self {
            listen: self.listen,
            mesh: self.mesh,
            trusted_proxies: self.trusted_proxies.clone(),
            epoch: self.epoch,
            budget: self.budget / 8,
            observes: self.observes,
            push_capacity: self.push_capacity,
            compress: self.compress,
            joining: Joining {
                join: vec![self.mesh.into()],
                is_root: false,
                ..self.joining.clone()
            },
            ..Self::local(&self.name, self.token.clone())
        }
    }

    /// Such a root cannot tell what the others were told while it was down, so it starts empty.
    pub(crate) fn is_grouped_root(&self) -> bool {
        self.is_root() && !self.peers.is_empty()
    }

    /// The part of the budget that is for held data.
    pub(crate) fn store_budget(&self) -> u64 {
        self.budget - self.budget / 8
    }

    /// The most memory for large messages that are being read, divided or sent. An eighth of the
    /// budget is set aside for them, and held data gives way for the rest.
    pub(crate) fn buffer_budget(&self) -> u64 {
        (self.budget / 16 * 5).max(LEAST_BUFFER_BUDGET)
    }

    /// How much of the held data's part is lost while messages take `buffered` bytes. It is twice
    /// what they borrow, since data that is evicted stays in memory for as long as it is in use.
    pub(crate) fn lent_to_buffers(&self, buffered: u64) -> u64 {
        2 * buffered.saturating_sub((self.budget / 8).max(LEAST_BUFFER_BUDGET))
    }

    pub(crate) fn warn_of_exposed_provider(&self, service: &Service) {
        let provider = service.grant_url.as_ref().and_then(BaseUrl::of);
        let provider = provider.filter(|_| self.provider_token.is_some());
        for url in provider.iter().chain(&service.replica_servers).filter(|url| url.is_exposed()) {
            tracing::warn!(
                "a provider's token will go to {url} in clear; use https, or keep that link on a \
                 trusted network"
            );
        }
    }

    pub(crate) fn warn_of_exposed_tokens(&self) {
        let ports = [("admin", self.admin, &self.tls.admin), ("mesh", self.mesh, &self.tls.mesh)];
        for (flag, address, files) in ports {
            if !address.ip().is_loopback() && files.cert.is_none() {
                tracing::warn!(
                    "the token will reach --{flag} {address} in clear; give --{flag}-cert, or \
                     keep that port on a trusted network"
                );
            }
        }
        let called =
            self.parents.iter().chain(&self.peers).chain(&self.joining.join).chain(&self.replica);
        for url in called.filter(|url| url.is_exposed()) {
            tracing::warn!(
                "the token will go to {url} in clear; use https, or keep that link on a trusted \
                 network"
            );
        }
    }
}
