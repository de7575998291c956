//! `cellway verify`: tries a definition against its origin, with no router running.

mod origin;
mod ranges;
mod trial;

use std::path::Path;

use anyhow::bail;
use cellway_mapping::{Mapped, Query, Request, Service};

pub(crate) use self::trial::{Effort, Outcome, Report, run as try_variant};
use crate::args::OriginAccess;
use crate::client::Proxies;
use crate::{explain, say};

const DIFFERENCES_SHOWN: usize = 5;

pub(crate) async fn run(
    file: &Path,
    request_file: &Path,
    count: u32,
    seed: u64,
    access: OriginAccess,
) -> anyhow::Result<()> {
    let mut service = explain::load(file)?;
    // Whatever the definition says, this command is there to prove it.
    service.prove = true;
    let sample = explain::load_request(&service, request_file)?;
    let query = range_query(&service, &sample)?;
    let origin = access.origin(service.origins[0].clone(), Proxies::Never)?;
    let effort = Effort { ranges: count, seed, widenings: 6, enough_records: 10_000 };
    let report = try_variant(&service, &origin, (&sample, &query), effort).await?;
    let failure = report.failure(&service, count);
    let Report { records, standing, mut outcomes, differences } = report;

    let region = service.space.describe(&query.region);
    say(format!("{}: fetched {records} records in {region}", query.operation.name));
    differences.iter().take(DIFFERENCES_SHOWN).for_each(|it| say(format!("  {it}")));
    let agreed = outcomes.remove(&Outcome::Agreed).unwrap_or(0);
    let differed = outcomes.remove(&Outcome::Differed).unwrap_or(0);
    let describe = |(outcome, count): (&Outcome, &u32)| match outcome {
        Outcome::Forwarded(why) => format!(", {count} would be forwarded ({why})"),
        _ => format!(", {count} where the origin differs from itself or its data changed"),
    };
    let others: String = outcomes.iter().map(describe).collect();
    say(format!(
        "{count} ranges: {agreed} answered as the origin does, {differed} differently{others}"
    ));

    if let Some(failure) = failure {
        bail!(failure);
    }
    say(format!("rung {}: {}", standing.rung().name(), standing.reason(&service.space)));
    Ok(())
}

fn range_query(service: &Service, sample: &Request) -> anyhow::Result<Query> {
    match service.map(sample) {
        Mapped::Read(query) if query.is_divisible() => Ok(query),
        Mapped::Forward(_) if service.operations.is_empty() => {
            bail!(
                "the definition has no operation; \
                 add one, or remove the `#>` from one that `init` proposed"
            )
        }
        Mapped::Forward(forward) => {
            bail!("the request is not a read of this definition: {}", forward.explanation)
        }
        _ => bail!(
            "the request is a write, or its operation has no ranges and `records`; \
             give one that has"
        ),
    }
}
