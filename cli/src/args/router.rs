//! The flags of `cellway router`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use cellway_router::{BaseUrl, Compress, Etcd, Forwarding, IpNet, Joining, Scrape};
use clap::builder::BoolishValueParser;
use clap::{Args, ValueEnum};

use super::values::{
    RegistryParser, address, compress, disk_budget, epoch, feature, name, network, share,
};
use super::{OriginTls, Server};

#[derive(Args)]
pub(crate) struct Router {
    /// This router's name in Cache-Status, logs and receipts
    #[arg(long, default_value = "router", env = "CELLWAY_NAME", value_parser = name)]
    pub(crate) name: String,
    /// Where clients connect
    #[arg(
        long,
        default_value = "127.0.0.1:8080",
        value_name = "ADDR",
        env = "CELLWAY_LISTEN",
        value_parser = address
    )]
    pub(crate) listen: SocketAddr,
    /// Where operators connect, and the dashboard is
    #[arg(
        long,
        default_value = "127.0.0.1:8081",
        value_name = "ADDR",
        env = "CELLWAY_ADMIN",
        value_parser = address
    )]
    pub(crate) admin: SocketAddr,
    /// Where child routers connect
    #[arg(
        long,
        default_value = "127.0.0.1:8082",
        value_name = "ADDR",
        env = "CELLWAY_MESH",
        value_parser = address
    )]
    pub(crate) mesh: SocketAddr,
    /// The parent's mesh URL; with several, the first that is well is used. With neither this nor
    /// --join, this router is a root
    #[arg(long, value_name = "URL", env = "CELLWAY_PARENT", value_delimiter = ',')]
    pub(crate) parent: Vec<BaseUrl>,
    /// The mesh URL of a router that stands with this one behind a load balancer
    #[arg(long, value_name = "URL", env = "CELLWAY_PEER", value_delimiter = ',')]
    pub(crate) peer: Vec<BaseUrl>,
    /// A service definition for a root to serve, besides those registered
    #[arg(long, value_name = "FILE", env = "CELLWAY_SERVICE", value_delimiter = ',')]
    pub(crate) service: Vec<PathBuf>,
    /// Where a root keeps registered services: embedded, or
    /// etcd://[USER:PASSWORD@]HOST:PORT[,HOST:PORT][/PREFIX]
    #[arg(
        long,
        default_value = "embedded",
        value_name = "WHERE",
        env = "CELLWAY_REGISTRY",
        hide_env_values = true,
        value_parser = RegistryParser
    )]
    pub(crate) registry: Registry,
    /// The period of statistics and placement decisions
    #[arg(long, default_value = "5s", env = "CELLWAY_EPOCH", value_parser = epoch)]
    pub(crate) epoch: Duration,
    /// Keep replicas on this `cellway replica` server instead of in the router
    #[arg(long, value_name = "URL", env = "CELLWAY_REPLICA")]
    pub(crate) replica: Option<BaseUrl>,
    /// The most disk for replicas, which may then exceed --budget; 0 keeps them in memory only
    #[arg(
        long,
        default_value = "1GiB",
        value_name = "SIZE",
        env = "CELLWAY_DISK_BUDGET",
        value_parser = disk_budget
    )]
    pub(crate) disk_budget: ByteSize,
    /// The most updates a second pushed to children; invalidations go even at 0
    #[arg(long, default_value_t = 1000, value_name = "N", env = "CELLWAY_PUSH_CAPACITY")]
    pub(crate) push_capacity: u32,
    /// At a root: how long a write waits for the routers that may hold its data
    #[arg(long, default_value = "5s", value_name = "TIME", env = "CELLWAY_WRITE_WAIT", value_parser = humantime::parse_duration)]
    pub(crate) write_wait: std::time::Duration,
    /// Fail /readyz while there is no way to a root
    #[arg(long, env = "CELLWAY_READY_NEEDS_ROOT", value_parser = BoolishValueParser::new())]
    pub(crate) ready_needs_root: bool,
    /// The most connections that one client may have open; a --trusted-proxy has no limit
    #[arg(long, default_value_t = 4096, value_name = "N", env = "CELLWAY_CLIENT_CONNECTIONS", value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) client_connections: u32,
    /// Ask the parent to compress its replies: auto (while the link is slow), always or never
    #[arg(
        long,
        default_value = "auto",
        value_name = "WHEN",
        env = "CELLWAY_COMPRESS",
        value_parser = compress
    )]
    pub(crate) compress: Compress,
    /// A load balancer's address or network, whose X-Forwarded-For names the client
    #[arg(
        long,
        value_name = "CIDR",
        env = "CELLWAY_TRUSTED_PROXY",
        value_delimiter = ',',
        value_parser = network
    )]
    pub(crate) trusted_proxy: Vec<IpNet>,
    /// Add a JSON line to this file for each client's request; SIGHUP opens it again
    #[arg(long, value_name = "FILE", env = "CELLWAY_ACCESS_LOG")]
    pub(crate) access_log: Option<PathBuf>,
    /// Record clients' first 1,000 calls, without credentials, in a new file for `cellway learn`
    #[arg(long, value_name = "FILE", env = "CELLWAY_RECORD")]
    pub(crate) record: Option<PathBuf>,
    /// Only relay, and remember what was asked for `cellway analyze`
    #[arg(long, env = "CELLWAY_OBSERVE", value_parser = BoolishValueParser::new())]
    pub(crate) observe: bool,
    /// List the services for clients, at /.well-known/api-catalog
    #[arg(long, env = "CELLWAY_API_CATALOG", value_parser = BoolishValueParser::new())]
    pub(crate) api_catalog: bool,
    /// How long requests in progress may take after SIGTERM
    #[arg(
        long,
        default_value = "30s",
        value_name = "TIME",
        env = "CELLWAY_DRAIN",
        value_parser = humantime::parse_duration
    )]
    pub(crate) drain: Duration,
    #[command(flatten)]
    pub(crate) server: Server,
    #[command(flatten)]
    pub(crate) joining: Mesh,
    #[command(flatten)]
    pub(crate) measuring: Measuring,
    #[command(flatten)]
    pub(crate) tls: RouterTls,
    #[command(flatten)]
    pub(crate) origin_tls: OriginTls,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Role {
    /// Where the usual rule leads to it
    Any,
    /// Never
    Leaf,
    /// Wherever it is about as near as any other
    Hub,
}

/// `None` is the embedded one.
#[derive(Clone)]
pub(crate) struct Registry(pub(crate) Option<Etcd>);

#[derive(Args)]
#[command(next_help_heading = "A mesh that organises itself")]
pub(crate) struct Mesh {
    /// The mesh URL of any member, in place of --parent; the router then chooses its own parent
    #[arg(long, value_name = "URL", env = "CELLWAY_JOIN", value_delimiter = ',')]
    join: Vec<BaseUrl>,
    /// With --join: be a root too, for the services given to or registered at this router
    #[arg(long, env = "CELLWAY_ROOT", value_parser = BoolishValueParser::new())]
    root: bool,
    /// Whether other members take this router as their parent
    #[arg(long, value_enum, default_value = "any", env = "CELLWAY_ROLE")]
    role: Role,
    /// This router's mesh URL for other members [default: the --mesh address]
    #[arg(long, value_name = "URL", env = "CELLWAY_ADVERTISE")]
    advertise: Option<BaseUrl>,
    /// How many steps from neighbour to neighbour a miss looks; 0 for none
    #[arg(
        long,
        default_value_t = 1,
        value_name = "DEPTH",
        env = "CELLWAY_LOOKAROUND",
        value_parser = clap::value_parser!(u32).range(..=3)
    )]
    lookaround: u32,
    /// Only one in this many routers on a reply's way keeps it
    #[arg(
        long,
        default_value_t = 1,
        value_name = "N",
        env = "CELLWAY_CACHE_RADIUS",
        value_parser = clap::value_parser!(u32).range(1..=16)
    )]
    cache_radius: u32,
    /// Search all members for a range that contains a miss
    #[arg(long, default_value = "off", value_name = "HOW", env = "CELLWAY_RANGE_DIRECTORY")]
    range_directory: Search,
    /// How much wider than the miss that range may be at each end, as a share of the space
    #[arg(
        long,
        default_value_t = 0.1,
        value_name = "SHARE",
        env = "CELLWAY_ACCEPTABLE_FIT",
        value_parser = share
    )]
    acceptable_fit: f64,
    /// On being given a zone of the directory, fetch its widest range
    #[arg(long, env = "CELLWAY_WARM_UP", value_parser = BoolishValueParser::new())]
    warm_up: bool,
    /// Which way reads of measurements go
    #[arg(long, default_value = "tree", value_name = "WAY", env = "CELLWAY_MEASURE_BY")]
    measure_by: MeasureBy,
    /// Numbers that describe this router, for picking owners of measurements that are alike
    #[arg(
        long,
        value_name = "X,Y",
        env = "CELLWAY_FEATURES",
        value_delimiter = ',',
        value_parser = feature
    )]
    features: Vec<f64>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Search {
    Off,
    /// Try the likeliest four zones
    Directed,
    /// Try every zone that could have it
    Flood,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum MeasureBy {
    Tree,
    /// Through fixed caches in coordinate space
    Squares,
}

impl From<Mesh> for Joining {
    fn from(mesh: Mesh) -> Self {
        Self {
            join: mesh.join,
            is_root: mesh.root,
            advertise: mesh.advertise,
            features: mesh.features,
            measures_by_squares: mesh.measure_by == MeasureBy::Squares,
            cache_radius: mesh.cache_radius,
            lookaround: mesh.lookaround,
            role: match mesh.role {
                Role::Any => cellway_router::Role::Any,
                Role::Leaf => cellway_router::Role::Leaf,
                Role::Hub => cellway_router::Role::Hub,
            },
            range_directory: match mesh.range_directory {
                Search::Off => None,
                Search::Directed => Some(Forwarding::Directed(4)),
                Search::Flood => Some(Forwarding::Flood),
            },
            acceptable_fit: mesh.acceptable_fit,
            warms_up: mesh.warm_up,
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Measurements")]
pub(crate) struct Measuring {
    /// A label by which queries can pick this router's measurements
    #[arg(
        long,
        value_name = "KEY=VALUE",
        env = "CELLWAY_LABEL",
        value_delimiter = ',',
        value_parser = cellway_router::parse_label
    )]
    pub(crate) label: Vec<String>,
    /// A Prometheus text endpoint, read each epoch, whose series this router then owns
    #[arg(long, value_name = "[JOB=]URL", env = "CELLWAY_SCRAPE", value_delimiter = ',')]
    pub(crate) scrape: Vec<Scrape>,
    /// The most measurements of other routers that are cached
    #[arg(
        long,
        default_value_t = 4096,
        value_name = "N",
        env = "CELLWAY_MEASURE_ENTRIES",
        value_parser = clap::value_parser!(u32).range(..=32_768)
    )]
    pub(crate) measure_entries: u32,
}

#[derive(Args)]
#[command(next_help_heading = "TLS (PEM files; a key may be in its certificate's file)")]
pub(crate) struct RouterTls {
    /// Speak TLS to clients, with this certificate and its chain
    #[arg(long, value_name = "FILE", env = "CELLWAY_TLS_CERT")]
    pub(crate) tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", env = "CELLWAY_TLS_KEY")]
    pub(crate) tls_key: Option<PathBuf>,
    /// Admit only clients with a certificate from this authority
    #[arg(long, value_name = "FILE", env = "CELLWAY_CLIENT_CA")]
    pub(crate) client_ca: Option<PathBuf>,
    /// Speak TLS on the admin port, with this certificate
    #[arg(long, value_name = "FILE", env = "CELLWAY_ADMIN_CERT")]
    pub(crate) admin_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", env = "CELLWAY_ADMIN_KEY")]
    pub(crate) admin_key: Option<PathBuf>,
    /// Speak TLS on the mesh port with this certificate, and show it to parents and peers
    #[arg(long, value_name = "FILE", env = "CELLWAY_MESH_CERT")]
    pub(crate) mesh_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", env = "CELLWAY_MESH_KEY")]
    pub(crate) mesh_key: Option<PathBuf>,
    /// Trust this authority, and no other, for routers' certificates
    #[arg(long, value_name = "FILE", env = "CELLWAY_MESH_CA")]
    pub(crate) mesh_ca: Option<PathBuf>,
    /// Admit only routers with a certificate from --mesh-ca
    #[arg(long, env = "CELLWAY_MESH_MUTUAL", value_parser = BoolishValueParser::new())]
    pub(crate) mesh_mutual: bool,
}
