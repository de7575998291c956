//! `cellway demo`: the same load before and after the routers learn what the requests mean.

mod measuring;
mod tree;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use origin_demo::atlas::{Area, CITIES};
use origin_demo::load::{self, Exchange, Panning, Tally};
use origin_demo::soap;
use parking_lot::Mutex;
use tokio::task::JoinSet;

use self::tree::{EPOCH, ORIGIN_DELAY, SITES, Tree};
use crate::table::{self, millis};
use crate::{say, serve};

const CLIENTS_PER_ENTRY: u64 = 4;
const REQUEST_INTERVAL: Duration = Duration::from_millis(200);
/// How many seconds each of the before and after measurements lasts.
const MEASURED_SECONDS: usize = 4;
const TIMEOUT: Duration = Duration::from_secs(55);

/// The running load, and what has been shown of it.
struct Show<'a> {
    tree: &'a Tree,
    entries: Vec<&'static str>,
    counts: Arc<Mutex<Counts>>,
    clients: JoinSet<()>,
    started: Instant,
    /// Replicas already announced, as (router, cell).
    announced: BTreeSet<(&'static str, String)>,
}

#[derive(Default)]
struct Counts {
    /// This second's, for each entry router.
    tallies: Vec<Tally>,
    checked: u64,
    wrong: u64,
}

pub(crate) async fn run(once: bool) -> anyhow::Result<()> {
    let tree = Tree::start().await?;
    let definition = tree.definition();
    let target_ms = definition.clone().compile()?.target_latency.as_secs_f64() * 1e3;
    introduce();
    tree.register_plain_proxy().await?;

    let mut show = Show::start(&tree)?;
    say("\nFirst the routers only relay, as a cache must when no request repeats.\n");
    show.heading();
    // The first second pays for new connections.
    show.second().await;
    let mut before = Vec::new();
    for _ in 0..MEASURED_SECONDS {
        before.push(show.second().await);
    }

    tree.register(&definition).await?;
    say(format!(
        "\nNow the service's mapping rules are registered, with a target of {target_ms} ms.\n"
    ));
    show.heading();
    let mut after = Vec::new();
    while after.len() < MEASURED_SECONDS {
        ensure!(
            show.started.elapsed() < TIMEOUT,
            "the target was not met in {TIMEOUT:?}; is the machine busy, or this a debug build?"
        );
        let second = show.second().await;
        let met = second
            .iter()
            .all(|tally| tally.failed == 0 && tally.mean_ms().is_some_and(|ms| ms < target_ms));
        if met && !show.announced.is_empty() { after.push(second) } else { after.clear() }
    }
    show.conclude(&before, &after, target_ms)?;
    measuring::show(&tree).await?;

    if !once {
        let stopping = serve::stop_signal()?;
        invite(&tree)?;
        // A trickle of requests keeps the replicas in use.
        show.drive(1, Duration::from_millis(500))?;
        stopping.await;
    }
    Ok(())
}

fn introduce() {
    say(format!(
        "A SOAP map service ({ORIGIN_DELAY:?} a call) stands behind six routers, which decide \
         every {EPOCH:?}."
    ));
    say("Clients pan around their own city, and never ask for the same box twice.\n\n  root, \
         beside the origin");
    for site in &SITES {
        let indent = if site.parent == "root" { "" } else { "   " };
        let clients = site.city.map_or(String::new(), |_| format!(", {CLIENTS_PER_ENTRY} clients"));
        let name = format!("{indent}└─ {}", site.name);
        say(format!(
            "  {name:<14}{:>4} ms round trip, {} Mbit/s{clients}",
            site.round_trip_ms, site.megabits_per_s
        ));
    }
}

fn invite(tree: &Tree) -> anyhow::Result<()> {
    let paris = tree.router("paris")?.listen;
    let europe = tree.router("europe")?.admin;
    let body = soap::find_places(Area { south: 48.8, west: 2.3, north: 48.9, east: 2.4 });
    let program = std::env::args().next().unwrap_or_else(|| "cellway".to_owned());
    say(format!("\nThe dashboard of the router `europe`: http://{europe}/#token={}", tree.secret));
    say("\nThe routers stay up until Ctrl-C. \
         Try a box of your own, and read its Cache-Status header:\n");
    say(format!(
        "  curl -i http://{paris}/maps -H 'Content-Type: text/xml; charset=utf-8' -d '{body}'\n"
    ));
    say(format!("  curl 'http://{paris}/maps?wsdl'\n"));
    say(format!("  CELLWAY_TOKEN={} {program} status --admin http://{europe}", tree.secret));
    Ok(())
}

impl<'a> Show<'a> {
    fn start(tree: &'a Tree) -> anyhow::Result<Self> {
        let entries: Vec<_> =
            SITES.iter().filter(|site| site.city.is_some()).map(|site| site.name).collect();
        let counts = Counts { tallies: vec![Tally::default(); entries.len()], ..Counts::default() };
        let counts = Arc::new(Mutex::new(counts));
        let mut show = Self {
            tree,
            entries,
            counts,
            clients: JoinSet::new(),
            started: Instant::now(),
            announced: BTreeSet::new(),
        };
        show.drive(CLIENTS_PER_ENTRY, REQUEST_INTERVAL)?;
        Ok(show)
    }

    /// Replaces the load with `clients` at each entry router. Every reply is checked against the
    /// origin's data.
    fn drive(&mut self, clients: u64, interval: Duration) -> anyhow::Result<()> {
        self.clients.abort_all();
        let client = load::client()?;
        for (entry, site) in SITES.iter().filter(|site| site.city.is_some()).enumerate() {
            let &(_, lat, lon) =
                CITIES.iter().find(|city| Some(city.0) == site.city).context("no such city")?;
            let url = format!("http://{}/maps", self.tree.router(site.name)?.listen);
            for _ in 0..clients {
                let counts = self.counts.clone();
                let origin = self.tree.origin.clone();
                let report = move |exchange: Exchange| {
                    let right = exchange
                        .reply
                        .as_ref()
                        .is_ok_and(|reply| reply.body == origin.would_find(exchange.area));
                    let mut counts = counts.lock();
                    counts.tallies[entry].add(&exchange);
                    counts.checked += 1;
                    counts.wrong += u64::from(!right);
                };
                let panning = Panning::new((lat, lon), 1.5, 0.4, rand::random());
                self.clients.spawn(panning.drive(client.clone(), url.clone(), interval, report));
            }
        }
        Ok(())
    }

    fn heading(&self) {
        let entries: String = self.entries.iter().map(|entry| format!("{entry:>9}")).collect();
        say(format!("  time{entries}  off origin"));
    }

    /// Lets a second pass, prints its line, and returns its tallies.
    async fn second(&mut self) -> Vec<Tally> {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let tallies: Vec<_> = self.counts.lock().tallies.iter_mut().map(std::mem::take).collect();
        let means: String =
            tallies.iter().map(|tally| format!("{:>9}", millis(tally.mean_ms()))).collect();
        let held = total(&tallies).held_percent();
        let mut news = String::new();
        for (name, router) in &self.tree.routers {
            for replica in router.status().services.into_iter().flat_map(|service| service.replicas)
            {
                if self.announced.insert((name, replica.cell.clone())) {
                    news += &format!("  + replica {} at {name}", replica.cell);
                }
            }
        }
        say(format!("{:>4} s{means}{held:>11.0}%{news}", self.started.elapsed().as_secs()));
        tallies
    }

    fn conclude(
        &mut self,
        before: &[Vec<Tally>],
        after: &[Vec<Tally>],
        target_ms: f64,
    ) -> anyhow::Result<()> {
        self.clients.abort_all();
        let row = |(entry, name): (usize, &&str)| {
            let [before, after] =
                [before, after].map(|seconds| total(seconds.iter().map(|second| &second[entry])));
            let shares = [before, after].map(|tally| format!("{:.0}%", tally.held_percent()));
            [
                vec![name.to_string(), millis(before.mean_ms()), millis(after.mean_ms())],
                shares.to_vec(),
            ]
            .concat()
        };
        let rows: Vec<_> = self.entries.iter().enumerate().map(row).collect();
        let header = [
            "clients at",
            ">mean before",
            ">mean after",
            ">off origin before",
            ">off origin after",
        ];
        say(format!("\n{}", table::render(&header, &rows)));

        let mut rows = Vec::new();
        for (name, router) in &self.tree.routers {
            for replica in router.status().services.into_iter().flat_map(|service| service.replicas)
            {
                rows.push(vec![
                    name.to_string(),
                    replica.cell,
                    ByteSize(replica.bytes).to_string(),
                    replica.region,
                ]);
            }
        }
        say(format!("\n{}", table::render(&["replica at", "cell", ">size", "region"], &rows)));

        let Counts { checked, wrong, .. } = *self.counts.lock();
        ensure!(
            wrong == 0,
            "{wrong} of {checked} replies failed or differed from the origin's; please report this"
        );
        say(format!(
            "\nTarget met: every entry router is under {target_ms} ms, with {} replicas placed.",
            rows.len()
        ));
        say(format!("All {checked} replies were the origin's own, byte for byte."));
        Ok(())
    }
}

fn total<'t>(tallies: impl IntoIterator<Item = &'t Tally>) -> Tally {
    let mut total = Tally::default();
    tallies.into_iter().for_each(|tally| total.merge(*tally));
    total
}
