//! Tries a new definition with a few GETs, and says on standard error what will be reused.

use std::time::Duration;

use cellway_mapping::{Mapped, Service};
use cellway_protocol::evidence::{Doubt, Rung};
use tokio::time::{Instant, timeout_at};

use crate::origin::{Origin, get};
use crate::progress;
use crate::verify::{Effort, Report, try_variant};

/// No more layers or collections than this are tried. A router proves the others as they are used.
pub(super) const MAX_TRIED: usize = 8;
/// All the trials together get this long, so that a slow server does not hold up the definition.
const TRIALS_TIMEOUT: Duration = Duration::from_secs(15);
/// Enough to meet the usual caps, and no burden on a server that is in use.
const EFFORT: Effort = Effort { ranges: 0, seed: 0, widenings: 3, enough_records: 1000 };

/// Something that a server offers, and the target of a request for part of it.
pub(super) struct Offer {
    pub(super) name: String,
    /// Or else why it is left out of the definition.
    pub(super) sample: Result<String, String>,
}

/// Gives `say` one line about each offer.
pub(super) async fn tell(
    service: &Service,
    origin: &Origin,
    offers: &[Offer],
    mut say: impl FnMut(String),
) {
    let mut tried = 0;
    let deadline = Instant::now() + TRIALS_TIMEOUT;
    for Offer { name, sample } in offers {
        let forecast = match sample {
            Err(why) => format!("will not be reused: {why}"),
            Ok(_) if tried == MAX_TRIED || Instant::now() >= deadline => {
                "was not tried; a router proves it before it reuses any".to_owned()
            }
            Ok(target) => {
                tried += 1;
                match timeout_at(deadline, forecast(service, origin, target)).await {
                    Ok(Ok(forecast)) => forecast,
                    Ok(Err(why)) => format!("could not be tried: {why}"),
                    Err(_) => {
                        progress("");
                        "is too slow to try; a router proves it before it reuses any".to_owned()
                    }
                }
            }
        };
        say(format!("{name:?} {forecast}"));
    }
}

async fn forecast(service: &Service, origin: &Origin, target: &str) -> anyhow::Result<String> {
    let sample = get(target)?;
    let Mapped::Read(query) = service.map(&sample) else {
        anyhow::bail!("its extent makes no usable request");
    };
    let Report { records, standing, .. } =
        try_variant(service, origin, (&sample, &query), EFFORT).await?;
    let departures = standing.evidence().departures(&service.space).join(". Also, ");
    Ok(match standing.rung() {
        Rung::Repeats if departures.is_empty() && records == 0 => {
            "has no records where it was tried; a router proves it before it reuses any".to_owned()
        }
        Rung::Repeats if departures.is_empty() => {
            "could not be proved, so only exact repeats may be reused".to_owned()
        }
        _ if standing.doubt() == Some(Doubt::Stopped) => {
            format!("will be reused for exact repeats only: {departures}")
        }
        _ if departures.is_empty() => "will be reused for any range inside held data".to_owned(),
        _ => format!("will be reused in part: {departures}"),
    })
}

#[cfg(test)]
mod tests {
    use cellway_mapping::Definition;
    use cellway_router::TlsFiles;

    use super::*;
    use crate::client::{Client, Proxies};

    #[tokio::test(start_paused = true)]
    async fn a_silent_server_costs_one_deadline_for_all_its_trials() {
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let client = Client::new(&TlsFiles::default(), Proxies::Never).unwrap();
        let origin = Origin::new(silent.local_addr().unwrap().into(), client);
        let ready = include_str!("../../../services/ogcapi.toml");
        let service = Definition::new("ogcapi.toml", ready).compile().unwrap();
        let offers = ["roads", "rivers"].map(|name| Offer {
            name: name.to_owned(),
            sample: Ok(format!("/collections/{name}/items?bbox=1,1,2,2")),
        });

        let started = Instant::now();
        let mut lines = Vec::new();
        tell(&service, &origin, &offers, |line| lines.push(line)).await;

        assert_eq!(started.elapsed().as_secs(), 15, "by the simulated clock");
        assert!(lines[0].starts_with("\"roads\" is too slow to try"), "{lines:?}");
        assert!(lines[1].starts_with("\"rivers\" was not tried"), "{lines:?}");
    }
}
