//! `origin-demo load`: clients at one site or several, and a line of figures every so often.

use std::collections::VecDeque;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use humantime::parse_duration;
use origin_demo::load::{self, Exchange, Panning, Tally};
use parking_lot::Mutex;
use serde::Serialize;

/// A client's latency is the mean of this many requests.
const WINDOW: usize = 20;

#[derive(clap::Args)]
pub(crate) struct Load {
    /// Where a site's clients send their requests; repeat for more sites
    #[arg(long, default_value = "http://127.0.0.1:8080/maps")]
    url: Vec<reqwest::Url>,
    /// Around where they pan; give one for all sites, or one for each
    #[arg(
        long,
        default_value = "48.86,2.35",
        value_name = "LAT,LON",
        allow_hyphen_values = true,
        value_parser = point
    )]
    centre: Vec<(f64, f64)>,
    /// How many degrees boxes stray from there
    #[arg(long, default_value_t = 1.0)]
    spread: f64,
    /// A box's side, in degrees
    #[arg(long, default_value_t = 0.4)]
    size: f64,
    /// At each site
    #[arg(long, default_value_t = 4)]
    clients: u16,
    /// The most requests a second from each client
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    rate: u32,
    /// Pad requests with white space to this size
    #[arg(long, default_value_t = 0)]
    request_bytes: u16,
    /// A line to print on standard error at the start
    #[arg(long)]
    note: Option<String>,
    /// When to stop
    #[arg(long, default_value = "30s", value_parser = parse_duration)]
    duration: Duration,
    /// How often to print
    #[arg(long, default_value = "1s", value_parser = parse_duration)]
    every: Duration,
    /// Print JSON lines
    #[arg(long, env = "ORIGIN_DEMO_JSON", value_parser = clap::builder::BoolishValueParser::new())]
    json: bool,
    /// Decides the boxes [default: a new one each time]
    #[arg(long)]
    seed: Option<u64>,
}

#[derive(Default)]
struct Progress {
    /// Each client's latest times.
    latest_ms: Vec<VecDeque<f64>>,
    /// Since the last line.
    tally: Tally,
    last_error: Option<reqwest::Error>,
}

#[derive(Serialize)]
struct Line {
    second: f64,
    /// For each site, the highest 20-request mean among its clients.
    worst_ms: Vec<f64>,
    requests: u64,
    held: u64,
    failed: u64,
}

impl Load {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        ensure!(
            [1, self.url.len()].contains(&self.centre.len()),
            "give --centre once, or once for each --url"
        );
        ensure!(
            !self.every.is_zero() && self.clients > 0,
            "--every and --clients cannot be 0; give more"
        );
        self.note.iter().for_each(|note| eprintln!("{note}"));
        let progress = self.start_clients()?;
        let mut output = std::io::stdout();
        if !self.json {
            let name = |url: &reqwest::Url| format!("{:>10.9}", url.host_str().unwrap_or_default());
            writeln!(
                output,
                "Each site's slowest client, as the mean of its last {WINDOW} requests in ms:"
            )?;
            writeln!(
                output,
                "  time{}  requests  off origin  failed",
                self.url.iter().map(name).collect::<String>()
            )?;
        }
        let started = tokio::time::Instant::now();
        let mut elapsed = self.every;
        while elapsed <= self.duration {
            tokio::time::sleep_until(started + elapsed).await;
            let (worst_ms, tally) = progress.lock().take(self.clients.into());
            let (second, Tally { requests, held, failed, .. }) = (elapsed.as_secs_f64(), tally);
            if self.json {
                writeln!(
                    output,
                    "{}",
                    serde_json::to_string(&Line { second, worst_ms, requests, held, failed })?
                )?;
            } else {
                let sites: String = worst_ms.iter().map(|ms| format!("{ms:>10.0}")).collect();
                writeln!(
                    output,
                    "{second:>4.0} s{sites}{requests:>10}{:>11.0}%{failed:>8}",
                    tally.held_percent()
                )?;
            }
            elapsed += self.every;
        }
        let error = progress.lock().last_error.take();
        error.map_or(Ok(()), |error| Err(error).context("some requests failed; check --url"))
    }

    fn start_clients(&self) -> anyhow::Result<Arc<Mutex<Progress>>> {
        let progress = Arc::new(Mutex::new(Progress::default()));
        let client = load::client()?;
        let seed = self.seed.unwrap_or_else(rand::random);
        let sites = self.url.iter().zip(self.centre.iter().cycle());
        for (index, (url, &centre)) in
            sites.flat_map(|site| vec![site; self.clients.into()]).enumerate()
        {
            let panning =
                Panning::new(centre, self.spread, self.size, seed.rotate_left(32) ^ index as u64);
            let progress = progress.clone();
            progress.lock().latest_ms.push(VecDeque::new());
            let report = move |exchange| progress.lock().add(index, exchange);
            let interval = Duration::from_secs(1) / self.rate;
            tokio::spawn(panning.padded_to(self.request_bytes.into()).drive(
                client.clone(),
                url.to_string(),
                interval,
                report,
            ));
        }
        Ok(progress)
    }
}

impl Progress {
    fn add(&mut self, client: usize, exchange: Exchange) {
        self.tally.add(&exchange);
        self.latest_ms[client].truncate(WINDOW - 1);
        self.latest_ms[client].push_front(exchange.took.as_secs_f64() * 1e3);
        self.last_error = exchange.reply.err().or(self.last_error.take());
    }

    fn take(&mut self, clients_per_site: usize) -> (Vec<f64>, Tally) {
        let mean = |times: &VecDeque<f64>| times.iter().sum::<f64>() / times.len().max(1) as f64;
        let worst = |site: &[VecDeque<f64>]| {
            (site.iter().map(mean).fold(0.0, f64::max) * 10.0).round() / 10.0
        };
        (
            self.latest_ms.chunks(clients_per_site).map(worst).collect(),
            std::mem::take(&mut self.tally),
        )
    }
}

fn point(text: &str) -> Result<(f64, f64), &'static str> {
    let parsed = text
        .split_once(',')
        .and_then(|(lat, lon)| lat.trim().parse().ok().zip(lon.trim().parse().ok()));
    parsed.ok_or("write LAT,LON, such as 48.86,2.35")
}
