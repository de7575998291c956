//! Clients that pan a map: each asks for a new box near a centre, and waits for the reply.

use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::time::MissedTickBehavior;

use crate::atlas::Area;
use crate::soap;

/// An endless stream of boxes, no two alike.
#[derive(Debug)]
pub struct Panning {
    /// As (lat, lon).
    centre: (f64, f64),
    /// How far a box's centre strays, in degrees.
    spread: f64,
    /// A box's side, in degrees.
    size: f64,
    /// Requests are padded to this size.
    request_bytes: usize,
    random: StdRng,
}

/// One request and what came of it.
#[derive(Debug)]
pub struct Exchange {
    pub area: Area,
    pub took: Duration,
    pub reply: reqwest::Result<Reply>,
}

#[derive(Debug)]
pub struct Reply {
    pub body: String,
    /// Some router answered it from held data.
    pub held: bool,
}

/// A client that goes straight to the address it is given.
/// A client for plain HTTP, which uses no proxy.
pub fn client() -> reqwest::Result<reqwest::Client> {
    #[allow(deprecated, reason = "it encrypts nothing here")]
    let provider = rustls::crypto::ring::default_provider();
    // reqwest wants a TLS provider even for plain HTTP. An error means that there is one already.
    _ = provider.install_default();
    let builder = reqwest::Client::builder().tls_certs_only([]).no_proxy();
    builder.timeout(Duration::from_secs(120)).build()
}

impl Panning {
    pub fn new(centre: (f64, f64), spread: f64, size: f64, seed: u64) -> Self {
        Self { centre, spread, size, request_bytes: 0, random: StdRng::seed_from_u64(seed) }
    }

    pub fn padded_to(self, request_bytes: usize) -> Self {
        Self { request_bytes, ..self }
    }

    pub fn next_area(&mut self) -> Area {
        let mut stray = || self.spread * self.random.random_range(-1.0..1.0);
        Area::around(self.centre.0 + stray(), self.centre.1 + stray(), self.size, self.size)
    }

    /// Asks `url` for one box after another, at most one each `interval`, until it is dropped.
    pub async fn drive(
        mut self,
        client: reqwest::Client,
        url: String,
        interval: Duration,
        mut report: impl FnMut(Exchange),
    ) {
        // Clients do not start in step.
        tokio::time::sleep(interval.mul_f64(self.random.random())).await;
        let mut turns = tokio::time::interval(interval);
        turns.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            turns.tick().await;
            let area = self.next_area();
            let started = Instant::now();
            let mut request = soap::find_places(area);
            request += &" ".repeat(self.request_bytes.saturating_sub(request.len()));
            let reply = ask(&client, &url, request).await;
            report(Exchange { area, took: started.elapsed(), reply });
        }
    }
}

async fn ask(client: &reqwest::Client, url: &str, body: String) -> reqwest::Result<Reply> {
    let request = client.post(url).header("content-type", "text/xml; charset=utf-8").body(body);
    let reply = request.send().await?.error_for_status()?;
    let status = reply.headers().get("cache-status").and_then(|status| status.to_str().ok());
    Ok(Reply {
        held: status.is_some_and(|status| status.contains("; hit")),
        body: reply.text().await?,
    })
}

/// Totals over many exchanges.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub requests: u64,
    pub held: u64,
    pub failed: u64,
    took: Duration,
}

impl Tally {
    pub fn add(&mut self, exchange: &Exchange) {
        self.requests += 1;
        self.took += exchange.took;
        match &exchange.reply {
            Ok(reply) => self.held += u64::from(reply.held),
            Err(_) => self.failed += 1,
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.requests += other.requests;
        self.held += other.held;
        self.failed += other.failed;
        self.took += other.took;
    }

    pub fn mean_ms(&self) -> Option<f64> {
        (self.requests > 0).then(|| self.took.as_secs_f64() * 1e3 / self.requests as f64)
    }

    /// The percentage that did not reach the origin.
    pub fn held_percent(&self) -> f64 {
        100.0 * self.held as f64 / self.requests.max(1) as f64
    }
}
