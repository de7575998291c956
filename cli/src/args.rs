//! The command line. Each flag is also a key in the config file and a `CELLWAY_*` variable.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use cellway_router::BaseUrl;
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
    Router(Router),
    /// Run a replica server, for routers to name with --replica
    Replica(Replica),
    /// Print a definition for the WFS, OGC API, Prometheus or SOAP service at a URL
    Init {
        /// The URL that its clients use
        url: String,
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
    /// Show a router's links, services, hot cells and replicas
    Status {
        /// Print JSON
        #[arg(long, env = "CELLWAY_JSON", value_parser = BoolishValueParser::new())]
        json: bool,
        #[command(flatten)]
        admin: Admin,
    },
}

#[derive(Args)]
pub(crate) struct Router {
    /// This router's name in Cache-Status, logs and receipts
    #[arg(long, default_value = "router", env = "CELLWAY_NAME", value_parser = name)]
    pub(crate) name: String,
    /// Where clients connect
    #[arg(long, default_value = "127.0.0.1:8080", value_name = "ADDR", env = "CELLWAY_LISTEN", value_parser = address)]
    pub(crate) listen: SocketAddr,
    /// Where operators connect
    #[arg(long, default_value = "127.0.0.1:8081", value_name = "ADDR", env = "CELLWAY_ADMIN", value_parser = address)]
    pub(crate) admin: SocketAddr,
    /// Where child routers connect
    #[arg(long, default_value = "127.0.0.1:8082", value_name = "ADDR", env = "CELLWAY_MESH", value_parser = address)]
    pub(crate) mesh: SocketAddr,
    /// The parent's mesh URL; several are tried in order. With none, this router is a root
    #[arg(long, value_name = "URL", env = "CELLWAY_PARENT", value_delimiter = ',')]
    pub(crate) parent: Vec<BaseUrl>,
    /// A service definition for a root to serve, besides those registered
    #[arg(long, value_name = "FILE", env = "CELLWAY_SERVICE", value_delimiter = ',')]
    pub(crate) service: Vec<PathBuf>,
    /// The period of statistics and placement decisions
    #[arg(long, default_value = "5s", env = "CELLWAY_EPOCH", value_parser = epoch)]
    pub(crate) epoch: Duration,
    /// Keep replicas on this `cellway replica` server instead of in the router
    #[arg(long, value_name = "URL", env = "CELLWAY_REPLICA")]
    pub(crate) replica: Option<BaseUrl>,
    #[command(flatten)]
    pub(crate) server: Server,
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
    /// The most memory for held data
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
    let bare = text.trim_start_matches("http://").trim_end_matches('/');
    let found = std::net::ToSocketAddrs::to_socket_addrs(bare).ok().and_then(|found| found.min());
    found.ok_or("write HOST:PORT, such as 127.0.0.1:8080, or 0.0.0.0:8080 for every interface")
}

fn epoch(text: &str) -> Result<Duration, &'static str> {
    let usable = Duration::from_millis(10)..=Duration::from_secs(3600);
    let epoch = humantime::parse_duration(text).ok().filter(|epoch| usable.contains(epoch));
    epoch.ok_or("write a time from 10ms to 1h, with its unit, such as 5s")
}

fn budget(text: &str) -> Result<ByteSize, &'static str> {
    let size =
        text.parse().ok().filter(|&size| size >= ByteSize::kb(10) && size <= ByteSize::pb(1));
    size.ok_or("write a size of at least 10KB, with its unit, such as 256MiB")
}

fn name(text: &str) -> Result<String, &'static str> {
    let rule = "use up to 64 letters, digits, `-`, `_` and `.`, starting with a letter or digit";
    cellway_mapping::is_valid_name(text).then(|| text.to_owned()).ok_or(rule)
}
