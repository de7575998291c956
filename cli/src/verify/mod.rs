//! `cellway verify`: tries a definition against its origin, with no router running.

mod origin;
mod ranges;
mod trial;

use std::path::Path;

use anyhow::{bail, ensure};
use cellway_mapping::{Mapped, Query, Request, Service};
use cellway_router::TlsFiles;

use self::trial::Outcome;
pub(crate) use self::trial::{Effort, Report, run as try_variant};
use crate::client::{Client, Proxies};
use crate::origin::Origin;
use crate::{explain, say};

const DIFFERENCES_SHOWN: usize = 5;

pub(crate) async fn run(
    file: &Path,
    request_file: &Path,
    count: u32,
    seed: u64,
    tls: &TlsFiles,
) -> anyhow::Result<()> {
    let mut service = explain::load(file)?;
    // Whatever the definition says, this command is there to prove it.
    service.prove = true;
    let sample = explain::load_request(&service, request_file)?;
    let query = range_query(&service, &sample)?;
    let origin = Origin::new(service.origins[0].clone(), Client::new(tls, Proxies::Never)?);
    let effort = Effort { ranges: count, seed, widenings: 6, enough_records: 10_000 };
    let Report { records, standing, mut outcomes, differences } =
        try_variant(&service, &origin, (&sample, &query), effort).await?;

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

    let departures = standing.evidence().departures(&service.space);
    ensure!(departures.is_empty(), "the definition is false: {}", departures.join(". Also, "));
    ensure!(
        differed == 0,
        "held answers differ from the origin's; \
         check the range ends, `limit`, `order` and the envelope"
    );
    ensure!(
        standing.doubt().is_none() && (agreed > 0 || count == 0),
        "nothing was proved; give a request whose region has records, and see the reasons above"
    );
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
