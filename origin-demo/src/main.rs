//! The `origin-demo` binary.

mod watch;

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::Parser;
use humantime::parse_duration;
use origin_demo::atlas::Atlas;
use origin_demo::service::Origin;
use origin_demo::{provider, shaper};
use tokio::net::TcpListener;

/// A SOAP map service, a load generator and a link shaper, for trying Cellway.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Run the map service at /maps; its WSDL is at /maps?wsdl
    Serve {
        #[arg(long, default_value = "127.0.0.1:9000")]
        listen: SocketAddr,
        /// How many places to generate
        #[arg(
            long,
            default_value_t = 50_000,
            value_parser = clap::value_parser!(u64).range(..=20_000_000)
        )]
        places: u64,
        /// Serve a GeoNames dump such as cities15000.txt instead
        #[arg(long, value_name = "FILE")]
        geonames: Option<PathBuf>,
        /// Serve a dense lattice instead: 11 MB to a square degree, from 0 to 64 north and east
        #[arg(long, conflicts_with = "geonames")]
        lattice: bool,
        /// How many calls it works on at once
        #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u16).range(1..))]
        workers: u16,
        /// How long each call takes
        #[arg(long, default_value = "0ms", value_parser = parse_duration)]
        delay: Duration,
        /// Grant this router's replicas to the `origin-demo replica` at this URL
        #[arg(long, value_name = "ROUTER=URL", value_parser = site, requires = "token")]
        site: Vec<(String, String)>,
        /// The secret shared with the root and the replica servers
        #[arg(long, env = "CELLWAY_PROVIDER_TOKEN", hide_env_values = true)]
        token: Option<String>,
    },
    /// Run the provider's own replica server
    Replica {
        #[arg(long, default_value = "127.0.0.1:9001")]
        listen: SocketAddr,
        #[arg(long, default_value = "http://127.0.0.1:9000")]
        origin: String,
        /// The secret shared with the origin
        #[arg(long, env = "CELLWAY_PROVIDER_TOKEN", hide_env_values = true)]
        token: String,
    },
    /// Pan a map, and keep printing how long the replies take
    Load(watch::Load),
    /// Succeed if a URL answers, or a HOST:PORT accepts a connection: a health check
    Probe { target: String },
    /// Relay TCP with a delay and limited bandwidth
    Shape {
        #[arg(long)]
        listen: SocketAddr,
        #[arg(long, value_name = "HOST:PORT")]
        to: String,
        #[arg(long, default_value = "100ms", value_parser = parse_duration)]
        round_trip: Duration,
        /// Megabits a second, in each direction
        #[arg(long, default_value_t = 20.0)]
        rate: f64,
    },
}

#[tokio::main]
async fn main() -> std::process::ExitCode {
    match run(Command::parse()).await {
        Ok(()) => std::process::ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            std::process::ExitCode::FAILURE
        }
    }
}

async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Serve { listen, places, geonames, lattice, workers, delay, site, token } => {
            let atlas = match geonames {
                Some(path) => {
                    let text =
                        std::fs::read_to_string(&path).context("cannot read it as UTF-8 text");
                    text.and_then(|text| Atlas::from_geonames(&text))
                        .with_context(|| path.display().to_string())?
                }
                None if lattice => Atlas::Lattice,
                None => Atlas::generate(places),
            };
            let origin = Origin::with_workers(atlas, delay, workers);
            let granting = token.map(|token| {
                provider::granting(origin.clone(), site.into_iter().collect(), &token)
            });
            axum::serve(bind(listen).await?, origin.routes().merge(granting.unwrap_or_default()))
                .await?;
        }
        Command::Replica { listen, origin, token } => {
            axum::serve(bind(listen).await?, provider::replica(&origin, &token)?).await?
        }
        Command::Load(load) => load.run().await?,
        Command::Probe { target } => probe(&target).await?,
        Command::Shape { listen, to, round_trip, rate } => {
            ensure!(rate >= 0.001, "--rate is too low; give at least 0.001 megabits a second");
            shaper::shape(
                bind(listen).await?,
                to,
                shaper::Link { round_trip, megabits_per_s: rate },
            )
            .await?;
        }
    }
    Ok(())
}

async fn probe(target: &str) -> anyhow::Result<()> {
    if target.starts_with("http://") {
        origin_demo::load::client()?.get(target).send().await?.error_for_status()?;
    } else {
        tokio::net::TcpStream::connect(target)
            .await
            .with_context(|| format!("cannot connect to {target}"))?;
    }
    Ok(())
}

async fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    let listener = listener.map_err(|cause| {
        anyhow::anyhow!("cannot listen on {address}: {cause}; choose another with --listen")
    })?;
    writeln!(std::io::stdout(), "listening on {}", listener.local_addr()?)?;
    Ok(listener)
}

fn site(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(router, url)| (router.to_owned(), url.to_owned()))
        .ok_or("write ROUTER=URL")
}
