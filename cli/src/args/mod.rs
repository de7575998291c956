//! The command line. Each flag is also a key in the config file and a `CELLWAY_*` variable.

mod origin;
mod router;
mod values;

use std::net::SocketAddr;
use std::path::PathBuf;

use bytesize::ByteSize;
use cellway_router::BaseUrl;
use clap::builder::BoolishValueParser;
use clap::{Args, Parser, Subcommand, ValueEnum};

pub(crate) use self::origin::{OriginAccess, OriginTls};
pub(crate) use self::router::Router;
use self::values::address;
pub(crate) use self::values::{budget, epoch};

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
    /// Print a definition for the map server, time series database or SOAP service at a URL
    Init {
        /// The URL that its clients use, or a WSDL file; without one, an example is printed
        #[arg(value_name = "URL_OR_FILE")]
        url: Option<String>,
        /// Let Grafana's viewers share held data; tenants and logins stay apart
        #[arg(long)]
        share_viewers: bool,
        #[command(flatten)]
        access: OriginAccess,
    },
    /// Print a definition that is worked out from recorded calls, and proved against the origin
    Learn {
        /// A HAR file from a browser, from mitmproxy, or from `cellway router --record`
        capture: PathBuf,
        /// A SOAP body element, JSON-RPC method or path that is safe to call again; GETs need none
        #[arg(long, value_name = "OPERATION", env = "CELLWAY_READ", value_delimiter = ',')]
        read: Vec<String>,
        /// The server to learn about, if the capture has calls to several
        #[arg(long, value_name = "URL", env = "CELLWAY_SERVER")]
        server: Option<BaseUrl>,
        #[command(flatten)]
        access: OriginAccess,
    },
    /// Try a definition against its origin, over ranges inside and around a sample request's
    Verify {
        /// The service definition
        file: PathBuf,
        /// A file with a SOAP or JSON body or a whole HTTP request, or a URL
        request_file: PathBuf,
        /// How many ranges to try
        #[arg(long, default_value_t = 100, value_name = "N", env = "CELLWAY_COUNT")]
        count: u32,
        /// Decides the ranges
        #[arg(long, default_value_t = 1, value_name = "N", env = "CELLWAY_SEED")]
        seed: u64,
        #[command(flatten)]
        access: OriginAccess,
    },
    /// Check a service definition
    Check { file: PathBuf },
    /// Show a request's operation, region, variant, cell and rung, or why it would be forwarded
    Explain {
        /// The service definition
        file: PathBuf,
        /// A file with a SOAP or JSON body or a whole HTTP request, or a URL
        request_file: PathBuf,
        /// The origin's reply to it, as XML, JSON or CSV: show how it divides into records
        #[arg(long, value_name = "FILE", env = "CELLWAY_REPLY")]
        reply: Option<PathBuf>,
        /// The admin URL of a router: show the rung that the request's variant has reached there
        #[arg(long, value_name = "URL")]
        admin: Option<BaseUrl>,
        /// Trust this authority for an https admin port, besides the system's
        #[arg(long, value_name = "FILE", env = "CELLWAY_ADMIN_CA")]
        admin_ca: Option<PathBuf>,
        #[command(flatten)]
        data: Data,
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
    /// Tell the tree that a dead router is gone for good, so that nothing waits for it or names it
    Forget {
        router: String,
        #[command(flatten)]
        admin: Admin,
    },
    /// Show a router's links, services, hot cells and replicas
    Status {
        /// Show every router of the tree, with its version, lag and saving
        #[arg(long)]
        fleet: bool,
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
    #[arg(
        long,
        default_value = "127.0.0.1:8083",
        value_name = "ADDR",
        env = "CELLWAY_LISTEN",
        value_parser = address
    )]
    pub(crate) listen: SocketAddr,
    /// Speak TLS to routers, with this certificate and its chain
    #[arg(long, value_name = "FILE", env = "CELLWAY_TLS_CERT")]
    pub(crate) tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", env = "CELLWAY_TLS_KEY")]
    pub(crate) tls_key: Option<PathBuf>,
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
    #[arg(
        long,
        default_value = "256MiB",
        value_name = "SIZE",
        env = "CELLWAY_BUDGET",
        value_parser = budget
    )]
    pub(crate) budget: ByteSize,
    #[command(flatten)]
    pub(crate) data: Data,
    /// Worker threads [default: one per core]
    #[arg(
        long,
        value_name = "N",
        env = "CELLWAY_THREADS",
        value_parser = clap::value_parser!(u16).range(1..=1024)
    )]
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
    /// The data folder, with the token unless CELLWAY_TOKEN is set
    /// [default: ~/.local/state/cellway]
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
