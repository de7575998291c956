//! Tries a new definition with a few GETs, and says on standard error what will be reused.

use std::time::Duration;

use cellway_mapping::{Mapped, Service};
use cellway_protocol::evidence::{Doubt, Rung};
use tokio::time::{Instant, timeout};

use crate::origin::{Origin, get};
use crate::verify::{Effort, Report, try_variant};
use crate::{announce, progress, table};

/// One trial gets this long, and all of them together that long.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(15);
const TRIALS_TIMEOUT: Duration = Duration::from_secs(300);
/// After this many trials in a row have been too slow, the server is left in peace.
const MOST_TOO_SLOW: usize = 2;
/// Enough to meet the usual caps, and no burden on a server that is in use.
const EFFORT: Effort = Effort { ranges: 0, seed: 0, widenings: 3, enough_records: 1000 };
const PROVED_LATER: &str = "a router proves it before it reuses any";

/// Something that a server offers, such as a layer.
pub(super) struct Offer {
    name: String,
    /// The target of a request for a part of it, unless its forecast needs no trial.
    sample: Result<String, Forecast>,
}

/// How far something will be reused.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reuse {
    AnyRange,
    SomeRanges,
    Repeats,
    Unknown,
    None,
}

/// With a note on why.
type Forecast = (Reuse, String);

impl Offer {
    pub(super) fn to_try(name: &str, target: String) -> Self {
        Self { name: name.to_owned(), sample: Ok(target) }
    }

    pub(super) fn known(name: &str, reuse: Reuse, note: impl Into<String>) -> Self {
        Self { name: name.to_owned(), sample: Err((reuse, note.into())) }
    }

    /// Its name, and why it is left out of the definition, if it is.
    pub(super) fn refusal(&self) -> Option<(&str, &str)> {
        let (_, why) = self.sample.as_ref().err().filter(|(reuse, _)| *reuse == Reuse::None)?;
        Some((&self.name, why))
    }
}

impl Reuse {
    fn words(self) -> &'static str {
        match self {
            Self::AnyRange => "any range",
            Self::SomeRanges => "some ranges",
            Self::Repeats => "exact repeats",
            Self::Unknown => "not known yet",
            Self::None => "nothing",
        }
    }
}

/// Tries each offer, and gives a table with a row for each.
pub(super) async fn tell(service: &Service, origin: &Origin, offers: &[Offer]) -> String {
    let unknown = |why: &str| (Reuse::Unknown, format!("{why}; {PROVED_LATER}"));
    let deadline = Instant::now() + TRIALS_TIMEOUT;
    let mut too_slow = 0;
    let mut rows = Vec::new();
    for (number, Offer { name, sample }) in offers.iter().enumerate() {
        let (reuse, note) = match sample {
            Err(known) => known.clone(),
            Ok(_) if too_slow == MOST_TOO_SLOW || Instant::now() >= deadline => {
                unknown("it was not tried")
            }
            Ok(target) => {
                announce(&format!("proving {} of {}", number + 1, offers.len()));
                let tried = timeout(TRIAL_TIMEOUT, forecast(service, origin, target)).await;
                too_slow = if tried.is_err() { too_slow + 1 } else { 0 };
                match tried {
                    Ok(Ok(forecast)) => forecast,
                    Ok(Err(why)) => (Reuse::Unknown, format!("it could not be tried: {why}")),
                    Err(_) => unknown("it is too slow to try"),
                }
            }
        };
        rows.push(vec![name.clone(), reuse.words().to_owned(), note]);
    }
    progress("");
    table::render(&["what", "reused for", "note"], &rows)
}

async fn forecast(service: &Service, origin: &Origin, target: &str) -> anyhow::Result<Forecast> {
    let sample = get(target)?;
    let Mapped::Read(query) = service.map(&sample) else {
        anyhow::bail!("its extent makes no usable request");
    };
    let Report { records, standing, .. } =
        try_variant(service, origin, (&sample, &query), EFFORT).await?;
    let departures = standing.evidence().departures(&service.space).join(". Also, ");
    Ok(match standing.rung() {
        Rung::Repeats if departures.is_empty() && records == 0 => {
            (Reuse::Unknown, format!("it has no records where it was tried; {PROVED_LATER}"))
        }
        Rung::Repeats if departures.is_empty() => (Reuse::Repeats, "it could not be proved".into()),
        _ if standing.doubt() == Some(Doubt::Stopped) => (Reuse::Repeats, departures),
        _ if departures.is_empty() => (Reuse::AnyRange, departures),
        _ => (Reuse::SomeRanges, departures),
    })
}

#[cfg(test)]
mod tests {
    use cellway_mapping::Definition;
    use cellway_router::TlsFiles;

    use super::*;
    use crate::client::{Client, Proxies};

    #[tokio::test(start_paused = true)]
    async fn a_silent_server_is_left_in_peace_after_two_trials() {
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let client = Client::new(&TlsFiles::default(), Proxies::Never).unwrap();
        let origin = Origin::new(silent.local_addr().unwrap().into(), client);
        let ready = include_str!("../../../services/ogcapi.toml");
        let service = Definition::new("ogcapi.toml", ready).compile().unwrap();
        let offers = ["roads", "rivers", "rails"]
            .map(|name| Offer::to_try(name, format!("/collections/{name}/items?bbox=1,1,2,2")));

        let started = Instant::now();
        let table = tell(&service, &origin, &offers).await;

        assert_eq!(started.elapsed().as_secs(), 30, "by the simulated clock");
        assert!(table.contains("rivers  not known yet  it is too slow to try"), "{table}");
        assert!(table.contains("rails   not known yet  it was not tried"), "{table}");
    }
}
