//! `cellway verify`: proves a definition against its origin, with no router running.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use cellway_mapping::{Mapped, Query, Records, Request, Service};
use cellway_replica::{Fetched, Lookup, Store, Wanted};
use cellway_router::TlsFiles;
use cellway_space::{End, Interval, Kind, Region, Value};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::origin::Origin;
use crate::{explain, progress, say};

const MOST_PAGES: usize = 100;
const DIFFERENCES_SHOWN: u32 = 5;

struct Trial {
    service: Service,
    origin: Origin,
    sample: Request,
    query: Query,
    store: Store,
    /// What the sample's region holds.
    held: Vec<Arc<Records>>,
    random: StdRng,
}

pub(crate) async fn run(
    file: &Path,
    request_file: &Path,
    count: u32,
    seed: u64,
    tls: &TlsFiles,
) -> anyhow::Result<()> {
    let service = explain::load(file)?;
    let sample = explain::load_request(&service, request_file)?;
    let query = match service.map(&sample) {
        Mapped::Read(query) if query.is_divisible() => query,
        Mapped::Forward(_) if service.operations.is_empty() => {
            bail!(
                "the definition has no operation; add one, or remove the `#>` from one that `init` proposed"
            )
        }
        Mapped::Forward(forward) => {
            bail!("the request is not a read of this definition: {}", forward.explanation)
        }
        _ => bail!(
            "the request is a write, or its operation has no ranges and `records`; give one that has"
        ),
    };
    let (origin, store, random) = (
        Origin::new(service.origins[0].clone(), tls)?,
        Store::new(1 << 30),
        StdRng::seed_from_u64(seed),
    );
    let mut trial = Trial { service, origin, sample, query, store, held: Vec::new(), random };
    for half in trial.halves() {
        trial.hold(&half).await?;
    }
    let records: usize = trial.held.iter().map(|records| records.len()).sum();
    say(format!(
        "{}: fetched {records} records in {}",
        trial.query.operation.name,
        trial.service.space.describe(&trial.query.region)
    ));

    let mut outcomes = BTreeMap::<_, u32>::new();
    for tried in 0..count {
        progress(&format!("{tried} of {count} ranges tried"));
        let shows_difference = outcomes.get("differed") < Some(&DIFFERENCES_SHOWN);
        let outcome = trial.try_one(shows_difference).await.inspect_err(|_| progress(""))?;
        *outcomes.entry(outcome).or_default() += 1;
    }
    progress("");
    let (agreed, differed) =
        (outcomes.remove("agreed").unwrap_or(0), outcomes.remove("differed").unwrap_or(0));
    let forwarded: String = outcomes
        .iter()
        .map(|(why, count)| format!(", {count} would be forwarded ({why})"))
        .collect();
    say(format!(
        "{count} ranges: {agreed} answered as the origin does, {differed} differently{forwarded}"
    ));
    ensure!(
        differed == 0,
        "held answers differ from the origin's; check the range ends, `limit`, `order` and the envelope"
    );
    ensure!(
        agreed > 0 && records > 0,
        "nothing was proved; give a request whose region has records, and see the reasons above"
    );
    Ok(())
}

impl Trial {
    /// The sample's region in two, so that answers have to be merged.
    fn halves(&self) -> Vec<Region> {
        let region = &self.query.region;
        let Some(axis) = self.query.ranges.iter().next().filter(|_| self.query.can_merge()) else {
            return vec![region.clone()];
        };
        let Interval { start, end } = region.intervals()[axis].clone();
        let middle = self.between(axis, 0.5).unwrap_or_else(|| end.clone());
        let half = |start, end| {
            let mut half = region.clone();
            half.set(axis, Interval { start, end });
            half
        };
        [half(start, middle.clone()), half(middle, end)]
            .into_iter()
            .filter(|half| !half.is_empty())
            .collect()
    }

    async fn hold(&mut self, region: &Region) -> anyhow::Result<()> {
        let mut pages: Vec<Arc<Records>> = Vec::new();
        while pages.last().is_none_or(|page| page.has_next_page()) {
            let offset = pages.iter().map(|page| page.len()).sum();
            let next = self
                .service
                .request_for(&self.sample, region, offset)
                .ok()
                .filter(|_| pages.len() < MOST_PAGES);
            let (request, query) = next
                .context("the region cannot be fetched whole; give a request for a smaller one")?;
            let reply = self.origin.send(&request).await?;
            let page = Arc::new(
                self.service.divide(&query, &reply).context("the origin's reply cannot be held")?,
            );
            self.store
                .keep(self.stamp(), page.clone())
                .context("the origin's reply cannot be held")?;
            pages.push(page);
        }
        let records = Records::join(&pages).context("the origin's reply cannot be held")?;
        self.store.keep(self.stamp(), records.clone())?;
        self.held.push(records);
        Ok(())
    }

    /// Asks the store and the origin for a new range, and names the outcome.
    async fn try_one(&mut self, shows_difference: bool) -> anyhow::Result<&'static str> {
        let (request, query) = (0..20)
            .find_map(|_| self.invent())
            .context("no range could be generated; give a request for a wider one")?;
        let wanted = Wanted::new(&self.service.name, &query, Duration::ZERO);
        let lookup = self.store.look_up(wanted);
        let direct = self.service.divide(&query, &self.origin.send(&request).await?);
        let difference = match (lookup, direct) {
            (Lookup::Hit(answer), Ok(direct)) => self
                .service
                .divide(&query, &answer.reply)
                .map_err(|why| anyhow!(why))?
                .difference(&direct),
            (Lookup::Hit(_), Err(why)) => Some(format!("the origin's reply cannot be held: {why}")),
            (Lookup::Miss(miss), direct) => {
                // As a router would, it learns from the reply how such pages look.
                let kept = direct
                    .map_err(Into::into)
                    .and_then(|direct| self.store.keep(self.stamp(), Arc::new(direct)));
                return Ok(kept.map_or_else(|refusal| refusal.name(), |()| miss.name()));
            }
            (Lookup::Elsewhere(_) | Lookup::OnDisk(_), _) => None,
        };
        let Some(difference) = difference else { return Ok("agreed") };
        if shows_difference {
            progress("");
            say(format!("  {}: {difference}", self.service.space.describe(&query.region)));
        }
        Ok("differed")
    }

    /// A request for part of the sample's region. Some ends fall on a record, where mistakes show.
    fn invent(&mut self) -> Option<(Request, Query)> {
        let (mut region, mut ends) = (self.query.region.clone(), Vec::new());
        for axis in 0..region.intervals().len() {
            let start = region.intervals()[axis].start.clone();
            if !self.query.ranges.has(axis) {
                ends.push((start.clone(), start));
                continue;
            }
            let mut pair = [self.pick(axis)?, self.pick(axis)?];
            pair.sort();
            let [low, high] = pair;
            region.set(
                axis,
                self.service.space.dimensions()[axis]
                    .interval((low.clone(), End::Inclusive), (high.clone(), End::Inclusive)),
            );
            ends.push((low, high));
        }
        // With stepped times, only a start on the sample's own steps is of its variant.
        self.service
            .request_between(&self.sample, ends)
            .or_else(|_| self.service.request_for(&self.sample, &region, 0))
            .ok()
    }

    fn pick(&mut self, axis: usize) -> Option<Value> {
        let share = self.random.random();
        let anywhere = self.between(axis, share).filter(|_| self.random.random_bool(0.8));
        anywhere.or_else(|| {
            let records =
                self.held.choose(&mut self.random).filter(|records| !records.is_empty())?;
            Some(records.low(self.random.random_range(0..records.len()), axis))
        })
    }

    /// A round value this far along the sample's range.
    fn between(&self, axis: usize, share: f64) -> Option<Value> {
        const SECOND: i64 = 1_000_000_000;
        let Interval { start, end } = &self.query.region.intervals()[axis];
        match (start, end, self.service.space.dimensions()[axis].kind()) {
            (Value::Number(start), Value::Number(end), kind) => {
                let scale = if kind == Kind::Integer {
                    1.0
                } else {
                    10f64.powi(4 - (end - start).log10().clamp(-8.0, 4.0) as i32)
                };
                Some(Value::Number(((start + (end - start) * share) * scale).floor() / scale))
            }
            (&Value::Time(start), &Value::Time(end), _) => Some(Value::Time(
                start + (end.abs_diff(start) as f64 * share) as i64 / SECOND * SECOND,
            )),
            _ => None,
        }
    }

    fn stamp(&self) -> Fetched<'_> {
        Fetched::at(&self.service.name, self.store.ticket(), Duration::ZERO, self.service.ttl)
    }
}
