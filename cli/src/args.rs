//! The command line. Each flag is also a key in the config file and a `CELLWAY_*` variable.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use cellway_router::{BaseUrl, Compress, Etcd, Forwarding, IpNet, Joining, Scrape, TlsFiles};
use clap::builder::BoolishValueParser;
use clap::{Args, Parser, Subcommand, ValueEnum};

/// A tree of SOAP/HTTP routers that learns a service's hot regions and answers them from replicas.
#[derive(Parser)]
#[command(name = "cellway", version, after_help = "Start with `cellway demo`.")]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
    /// A TOML file of settings, named like the flags; flags and the environment outrank it
    #[arg(long, global = true, value_name = "FILE", env = "CELLWAY_CONFIG")]
    pub(crate) config: Option<PathBuf>,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Watch a tree of routers speed up a map service over slow links
    Demo {
        /// Exit after the results instead of staying up
        #[arg(long, env = "CELLWAY_ONCE", value_parser = BoolishValueParser::new())]
        once: bool,
    },
    /// Run a router
    Router(Box<Router>),
    /// Run a replica server, for routers to name with --replica
    Replica(Replica),
    /// Print a definition for the WFS, OGC API, Prometheus or SOAP service at a URL
    Init {
        /// The URL that its clients use; without one, an example is printed
        url: Option<String>,
        #[command(flatten)]
        tls: OriginTls,
    },
    /// Compare held answers with the origin's, over ranges inside a sample request's
    Verify {
        /// The service definition
        file: PathBuf,
        /// A SOAP envelope, a whole HTTP request, or a URL
        request_file: PathBuf,
        /// How many ranges to try
        #[arg(long, default_value_t = 100, value_name = "N", env = "CELLWAY_COUNT")]
        count: u32,
        /// Decides the ranges
        #[arg(long, default_value_t = 1, value_name = "N", env = "CELLWAY_SEED")]
        seed: u64,
        #[command(flatten)]
        tls: OriginTls,
    },
    /// Check a service definition
    Check { file: PathBuf },
    /// Show a request's operation, region, variant and cell, or why it would be forwarded
    Explain {
        /// The service definition
        file: PathBuf,
        /// A SOAP envelope, a whole HTTP request, or a URL
        request_file: PathBuf,
        /// The origin's reply to it, as XML: show how it divides into records
        #[arg(long, value_name = "FILE", env = "CELLWAY_REPLY")]
        reply: Option<PathBuf>,
    },
    /// Report an access log's locality, and the offload to expect
    Analyze(crate::analyze::Analyze),
    /// Run an experiment in the simulator, or list them
    Sim(Sim),
    /// Add or replace a service on every router of a tree
    Register {
        /// The service definition
        file: PathBuf,
        #[command(flatten)]
        admin: Admin,
    },
    /// Remove a service from every router of a tree
    Unregister {
        name: String,
        #[command(flatten)]
        admin: Admin,
    },
    /// Drop a service's held data on every router of a tree
    Invalidate {
        service: String,
        /// Only what overlaps this region, such as lat=1..2,lon=3..4
        #[arg(long, env = "CELLWAY_REGION")]
        region: Option<String>,
        #[command(flatten)]
        admin: Admin,
    },
    /// Tell the tree of a change at the origin, so that replicas follow it without being dropped
    Update {
        service: String,
        kind: UpdateKind,
        /// Where the records lie, such as lat=1.5,lon=3.25
        #[arg(long, env = "CELLWAY_REGION")]
        region: Option<String>,
        /// For a delete, in place of a region: the record's id
        #[arg(long, env = "CELLWAY_ID")]
        id: Option<String>,
        #[command(flatten)]
        admin: Admin,
    },
    /// Read, watch or publish numbers, within an error that you choose
    Measure(crate::measure::Measure),
    /// Have a router read its certificates and service files again, as SIGHUP does
    Reload {
        #[command(flatten)]
        admin: Admin,
    },
    /// Show a router's links, services, hot cells and replicas
    Status {
        /// Print JSON
        #[arg(long, env = "CELLWAY_JSON", value_parser = BoolishValueParser::new())]
        json: bool,
        #[command(flatten)]
        admin: Admin,
    },
    /// Print a file for another tool
    Export { file: crate::export::File },
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub(crate) struct Router {
    /// This router's name in Cache-Status, logs and receipts
    #[arg(long, default_value = "router", env = "CELLWAY_NAME", value_parser = name)]
    pub(crate) name: String,
    /// Where clients connect
    #[arg(long, default_value = "127.0.0.1:8080", value_name = "ADDR", env = "CELLWAY_LISTEN", value_parser = address)]
    pub(crate) listen: SocketAddr,
    /// Where operators connect, and the dashboard is
    #[arg(long, default_value = "127.0.0.1:8081", value_name = "ADDR", env = "CELLWAY_ADMIN", value_parser = address)]
    pub(crate) admin: SocketAddr,
    /// Where child routers connect
    #[arg(long, default_value = "127.0.0.1:8082", value_name = "ADDR", env = "CELLWAY_MESH", value_parser = address)]
    pub(crate) mesh: SocketAddr,
    /// The parent's mesh URL; with several, the first that is well is used. With neither this nor --join, this router is a root
    #[arg(long, value_name = "URL", env = "CELLWAY_PARENT", value_delimiter = ',')]
    pub(crate) parent: Vec<BaseUrl>,
    /// The mesh URL of a router that stands with this one behind a load balancer
    #[arg(long, value_name = "URL", env = "CELLWAY_PEER", value_delimiter = ',')]
    pub(crate) peer: Vec<BaseUrl>,
    /// A service definition for a root to serve, besides those registered
    #[arg(long, value_name = "FILE", env = "CELLWAY_SERVICE", value_delimiter = ',')]
    pub(crate) service: Vec<PathBuf>,
    /// Where a root keeps registered services: embedded, or etcd://HOST:PORT[,HOST:PORT][/PREFIX]
    #[arg(long, default_value = "embedded", value_name = "WHERE", env = "CELLWAY_REGISTRY", value_parser = registry)]
    pub(crate) registry: Registry,
    /// The period of statistics and placement decisions
    #[arg(long, default_value = "5s", env = "CELLWAY_EPOCH", value_parser = epoch)]
    pub(crate) epoch: Duration,
    /// Keep replicas on this `cellway replica` server instead of in the router
    #[arg(long, value_name = "URL", env = "CELLWAY_REPLICA")]
    pub(crate) replica: Option<BaseUrl>,
    /// The most disk for replicas, which may then exceed --budget; 0 keeps them in memory only
    #[arg(long, default_value = "1GiB", value_name = "SIZE", env = "CELLWAY_DISK_BUDGET", value_parser = disk_budget)]
    pub(crate) disk_budget: ByteSize,
    /// The most updates a second pushed to children; invalidations go even at 0
    #[arg(long, default_value_t = 1000, value_name = "N", env = "CELLWAY_PUSH_CAPACITY")]
    pub(crate) push_capacity: u32,
    /// Ask the parent to compress its replies: auto (while the link is slow), always or never
    #[arg(long, default_value = "auto", value_name = "WHEN", env = "CELLWAY_COMPRESS", value_parser = compress)]
    pub(crate) compress: Compress,
    /// A load balancer's address or network, whose X-Forwarded-For names the client
    #[arg(long, value_name = "CIDR", env = "CELLWAY_TRUSTED_PROXY", value_delimiter = ',', value_parser = network)]
    pub(crate) trusted_proxy: Vec<IpNet>,
    /// Add a JSON line to this file for each client's request; SIGHUP opens it again
    #[arg(long, value_name = "FILE", env = "CELLWAY_ACCESS_LOG")]
    pub(crate) access_log: Option<PathBuf>,
    /// Only relay, and remember what was asked for `cellway analyze`
    #[arg(long, env = "CELLWAY_OBSERVE", value_parser = BoolishValueParser::new())]
    pub(crate) observe: bool,
    /// List the services for clients, at /.well-known/api-catalog
    #[arg(long, env = "CELLWAY_API_CATALOG", value_parser = BoolishValueParser::new())]
    pub(crate) api_catalog: bool,
    /// How long requests in progress may take after SIGTERM
    #[arg(long, default_value = "30s", value_name = "TIME", env = "CELLWAY_DRAIN", value_parser = humantime::parse_duration)]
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
    /// This router's mesh URL for other members [default: the --mesh address]
    #[arg(long, value_name = "URL", env = "CELLWAY_ADVERTISE")]
    advertise: Option<BaseUrl>,
    /// How many steps from neighbour to neighbour a miss looks; 0 for none
    #[arg(long, default_value_t = 1, value_name = "DEPTH", env = "CELLWAY_LOOKAROUND", value_parser = clap::value_parser!(u32).range(..=3))]
    lookaround: u32,
    /// Only one in this many routers on a reply's way keeps it
    #[arg(long, default_value_t = 1, value_name = "N", env = "CELLWAY_CACHE_RADIUS", value_parser = clap::value_parser!(u32).range(1..=16))]
    cache_radius: u32,
    /// Search all members for a range that contains a miss
    #[arg(long, default_value = "off", value_name = "HOW", env = "CELLWAY_RANGE_DIRECTORY")]
    range_directory: Search,
    /// How much wider than the miss that range may be at each end, as a share of the space
    #[arg(long, default_value_t = 0.1, value_name = "SHARE", env = "CELLWAY_ACCEPTABLE_FIT", value_parser = share)]
    acceptable_fit: f64,
    /// On being given a zone of the directory, fetch its widest range
    #[arg(long, env = "CELLWAY_WARM_UP", value_parser = BoolishValueParser::new())]
    warm_up: bool,
    /// Which way reads of measurements go
    #[arg(long, default_value = "tree", value_name = "WAY", env = "CELLWAY_MEASURE_BY")]
    measure_by: Way,
    /// Numbers that describe this router, for picking owners of measurements that are alike
    #[arg(long, value_name = "X,Y", env = "CELLWAY_FEATURES", value_delimiter = ',', value_parser = feature)]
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
enum Way {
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
            measures_by_squares: mesh.measure_by == Way::Squares,
            cache_radius: mesh.cache_radius,
            lookaround: mesh.lookaround,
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
    #[arg(long, value_name = "KEY=VALUE", env = "CELLWAY_LABEL", value_delimiter = ',', value_parser = cellway_router::parse_label)]
    pub(crate) label: Vec<String>,
    /// A Prometheus text endpoint, read each epoch, whose series this router then owns
    #[arg(long, value_name = "[JOB=]URL", env = "CELLWAY_SCRAPE", value_delimiter = ',')]
    pub(crate) scrape: Vec<Scrape>,
    /// The most measurements of other routers that are cached
    #[arg(long, default_value_t = 4096, value_name = "N", env = "CELLWAY_MEASURE_ENTRIES", value_parser = clap::value_parser!(u32).range(..=32_768))]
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

#[derive(Args)]
pub(crate) struct OriginTls {
    /// Trust this authority for https origins, besides the system's
    #[arg(long, value_name = "FILE", env = "CELLWAY_ORIGIN_CA")]
    origin_ca: Option<PathBuf>,
    /// Show this certificate to origins that ask for one
    #[arg(long, value_name = "FILE", env = "CELLWAY_ORIGIN_CERT")]
    origin_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", env = "CELLWAY_ORIGIN_KEY")]
    origin_key: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum UpdateKind {
    /// Ask the origin now whether replicas are still right
    Refresh,
    /// Records were added or changed
    Append,
    /// Records were removed
    Delete,
}

#[derive(Args)]
pub(crate) struct Replica {
    /// Where routers connect
    #[arg(long, default_value = "127.0.0.1:8083", value_name = "ADDR", env = "CELLWAY_LISTEN", value_parser = address)]
    pub(crate) listen: SocketAddr,
    #[command(flatten)]
    pub(crate) server: Server,
}

#[derive(Args)]
pub(crate) struct Sim {
    pub(crate) experiment: Option<String>,
    /// The same seed gives the same result
    #[arg(long, default_value_t = 1, value_name = "N", env = "CELLWAY_SEED")]
    pub(crate) seed: u64,
    /// Print one JSON object
    #[arg(long, env = "CELLWAY_JSON", value_parser = BoolishValueParser::new())]
    pub(crate) json: bool,
    /// Write SVG plots into this folder
    #[arg(long, value_name = "DIR", env = "CELLWAY_PLOTS")]
    pub(crate) plots: Option<PathBuf>,
    /// For `compose`: the log of the load container in a real run
    #[arg(long, value_name = "FILE", env = "CELLWAY_MEASURED")]
    pub(crate) measured: Option<PathBuf>,
}

/// What routers and replica servers have in common.
#[derive(Args)]
pub(crate) struct Server {
    /// The most memory for held data, and for messages on their way
    #[arg(long, default_value = "256MiB", value_name = "SIZE", env = "CELLWAY_BUDGET", value_parser = budget)]
    pub(crate) budget: ByteSize,
    #[command(flatten)]
    pub(crate) data: Data,
    /// Worker threads [default: one per core]
    #[arg(long, value_name = "N", env = "CELLWAY_THREADS", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub(crate) threads: Option<u16>,
    /// error, warn, info, or debug for a line per request
    #[arg(long, default_value = "info", value_name = "LEVEL", env = "CELLWAY_LOG")]
    pub(crate) log: tracing::Level,
    /// How log lines are written
    #[arg(long, default_value = "text", value_name = "FORMAT", env = "CELLWAY_LOG_FORMAT")]
    pub(crate) log_format: LogFormat,
}

/// How to reach a router's admin API.
#[derive(Args)]
pub(crate) struct Admin {
    /// The admin URL of a router in the tree
    #[arg(
        long = "admin",
        id = "admin",
        default_value = "http://127.0.0.1:8081",
        value_name = "URL",
        env = "CELLWAY_ADMIN"
    )]
    pub(crate) url: BaseUrl,
    /// Trust this authority for an https admin port, besides the system's
    #[arg(long, value_name = "FILE", env = "CELLWAY_ADMIN_CA")]
    pub(crate) admin_ca: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) data: Data,
}

#[derive(Args)]
pub(crate) struct Data {
    /// The data folder, with the token unless CELLWAY_TOKEN is set [default: ~/.local/state/cellway]
    #[arg(long, value_name = "DIR", env = "CELLWAY_DATA")]
    data: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

impl From<OriginTls> for TlsFiles {
    fn from(OriginTls { origin_ca, origin_cert, origin_key }: OriginTls) -> Self {
        Self { cert: origin_cert, key: origin_key, ca: origin_ca }
    }
}

impl Data {
    pub(crate) fn folder(&self) -> PathBuf {
        let state = std::env::var_os("XDG_STATE_HOME")
            .filter(|folder| !folder.is_empty())
            .map(PathBuf::from);
        let state = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
        self.data.clone().unwrap_or_else(|| {
            state.map_or_else(|| "cellway-data".into(), |state| state.join("cellway"))
        })
    }
}

/// Takes a URL too, so that one `admin` setting serves both the router and its operator.
fn address(text: &str) -> Result<SocketAddr, &'static str> {
    if text.starts_with("https://") {
        return Err("write HOST:PORT; a port speaks TLS when it is given a certificate");
    }
    let bare = text.trim_start_matches("http://").trim_end_matches('/');
    let found = std::net::ToSocketAddrs::to_socket_addrs(bare).ok().and_then(|found| found.min());
    found.ok_or("write HOST:PORT, such as 127.0.0.1:8080, or 0.0.0.0:8080 for every interface")
}

pub(crate) fn epoch(text: &str) -> Result<Duration, &'static str> {
    let usable = Duration::from_millis(10)..=Duration::from_secs(3600);
    let epoch = humantime::parse_duration(text).ok().filter(|epoch| usable.contains(epoch));
    epoch.ok_or("write a time from 10ms to 1h, with its unit, such as 5s")
}

pub(crate) fn budget(text: &str) -> Result<ByteSize, &'static str> {
    let size =
        text.parse().ok().filter(|&size| size >= ByteSize::kb(10) && size <= ByteSize::pb(1));
    size.ok_or("write a size of at least 10KB, with its unit, such as 256MiB")
}

fn disk_budget(text: &str) -> Result<ByteSize, &'static str> {
    let size = text
        .parse::<ByteSize>()
        .ok()
        .filter(|&size| size <= ByteSize::pb(1) && (size.0 == 0 || size >= ByteSize::kb(10)));
    size.ok_or("write 0, or a size of at least 10KB with its unit, such as 10GiB")
}

fn registry(text: &str) -> Result<Registry, &'static str> {
    (text != "embedded").then(|| text.parse()).transpose().map(Registry)
}

fn share(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("write a number from 0 to 1")
}

fn feature(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|number: &f64| number.abs() <= 1e15)
        .ok_or("write numbers with commas between, such as 1,0.5")
}

fn compress(text: &str) -> Result<Compress, &'static str> {
    match text {
        "auto" => Ok(Compress::Auto),
        "always" => Ok(Compress::Always),
        "never" => Ok(Compress::Never),
        _ => Err("write auto, always or never"),
    }
}

fn network(text: &str) -> Result<IpNet, &'static str> {
    let network =
        text.parse().ok().or_else(|| text.parse::<std::net::IpAddr>().ok().map(IpNet::from));
    network.ok_or("write an address or a network, such as 10.0.0.5 or 10.0.0.0/8")
}

fn name(text: &str) -> Result<String, &'static str> {
    let rule = "use up to 64 letters, digits, `-`, `_` and `.`, starting with a letter or digit";
    cellway_mapping::is_valid_name(text).then(|| text.to_owned()).ok_or(rule)
}
