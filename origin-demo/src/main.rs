//! The `origin-demo` binary.

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::Parser;
use humantime::parse_duration;
use origin_demo::atlas::Atlas;
use origin_demo::load::{self, Panning, Tally};
use origin_demo::service::Origin;
use origin_demo::{provider, shaper};
use parking_lot::Mutex;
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
        #[arg(long, default_value_t = 50_000, value_parser = clap::value_parser!(u64).range(..=20_000_000))]
        places: u64,
        /// Serve a GeoNames dump such as cities15000.txt instead
        #[arg(long, value_name = "FILE")]
        geonames: Option<PathBuf>,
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
    /// Pan a map, and print each second how long the replies took
    Load(Load),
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

#[derive(clap::Args)]
struct Load {
    #[arg(long, default_value = "http://127.0.0.1:8080/maps")]
    url: String,
    #[arg(long, default_value_t = 48.86, allow_negative_numbers = true)]
    lat: f64,
    #[arg(long, default_value_t = 2.35, allow_negative_numbers = true)]
    lon: f64,
    /// How many degrees boxes stray from there
    #[arg(long, default_value_t = 1.0)]
    spread: f64,
    /// A box's side, in degrees
    #[arg(long, default_value_t = 0.4)]
    size: f64,
    #[arg(long, default_value_t = 4)]
    clients: u16,
    /// The most requests a second from each client
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    rate: u32,
    #[arg(long, default_value = "30s", value_parser = parse_duration)]
    duration: Duration,
    #[arg(long, default_value_t = 1)]
    seed: u64,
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
        Command::Serve { listen, places, geonames, delay, site, token } => {
            let atlas = match geonames {
                Some(path) => {
                    let text =
                        std::fs::read_to_string(&path).context("cannot read it as UTF-8 text");
                    text.and_then(|text| Atlas::from_geonames(&text))
                        .with_context(|| path.display().to_string())?
                }
                None => Atlas::generate(places),
            };
            let origin = Origin::new(atlas, delay);
            let granting = token.map(|token| {
                provider::granting(origin.clone(), site.into_iter().collect(), &token)
            });
            axum::serve(bind(listen).await?, origin.routes().merge(granting.unwrap_or_default()))
                .await?;
        }
        Command::Replica { listen, origin, token } => {
            axum::serve(bind(listen).await?, provider::replica(&origin, &token)?).await?
        }
        Command::Load(load) => drive(load).await?,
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

async fn drive(load: Load) -> anyhow::Result<()> {
    let (tally, client) = (Arc::new(Mutex::new(Tally::default())), load::client()?);
    let last_error = Arc::new(Mutex::new(None));
    for index in 0..load.clients {
        let panning = Panning::new(
            (load.lat, load.lon),
            load.spread,
            load.size,
            load.seed << 16 | u64::from(index),
        );
        let (tally, last_error) = (tally.clone(), last_error.clone());
        let report = move |exchange: load::Exchange| {
            tally.lock().add(&exchange);
            if let Err(error) = exchange.reply {
                *last_error.lock() = Some(error);
            }
        };
        tokio::spawn(panning.drive(
            client.clone(),
            load.url.clone(),
            Duration::from_secs(1) / load.rate,
            report,
        ));
    }
    let started = tokio::time::Instant::now();
    for second in 1..=load.duration.as_secs() {
        tokio::time::sleep_until(started + Duration::from_secs(second)).await;
        let tally = std::mem::take(&mut *tally.lock());
        let mean = tally.mean_ms().map_or("-".to_owned(), |ms| format!("{ms:.1}"));
        let Tally { requests, held, failed, .. } = tally;
        writeln!(
            std::io::stdout(),
            "second={second} requests={requests} held={held} failed={failed} mean_ms={mean}"
        )?;
    }
    let error = last_error.lock().take();
    error.map_or(Ok(()), |error| Err(error).context("some requests failed; check --url"))
}

async fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    let listener = listener
        .with_context(|| format!("cannot listen on {address}; choose another with --listen"))?;
    writeln!(std::io::stdout(), "listening on {}", listener.local_addr()?)?;
    Ok(listener)
}

fn site(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(router, url)| (router.to_owned(), url.to_owned()))
        .ok_or("write ROUTER=URL")
}
