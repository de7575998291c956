//! Predicts the stack of `docker-compose.yml`, and compares a real run with the prediction.

use std::time::Duration;

use serde::Serialize;
use serde_json::json;

use super::paper::{Approach, SPATIAL, scenario};
use super::{Findings, Input, Table, settled_text};
use crate::plot;
use crate::tree::{Sample, Scenario};

/// Where the clients of R1 to R8 pan.
const CENTRES: [(f64, f64); 8] = [
    (21.3, 40.8),
    (35.9, 18.1),
    (44.5, 29.2),
    (18.2, 23.6),
    (29.1, 45.9),
    (40.7, 42.4),
    (25.5, 31.9),
    (33.2, 34.7),
];
const TARGET_MS: f64 = SPATIAL.target_ms as f64;

#[derive(Serialize)]
struct Summary {
    /// To the nearest sample.
    settled_s: Option<u64>,
    /// The same for each site.
    sites_settled_s: Vec<Option<u64>>,
    /// The slowest client, averaged over the first and the last minute.
    first_minute_ms: u64,
    last_minute_ms: u64,
}

pub(super) fn run(input: &Input) -> Result<Findings, String> {
    let measured = input.measured.as_deref().map(read_samples).transpose()?;
    let seconds = measured.iter().flatten().last().map_or(600.0, |last| last.second);
    let mut scenario = Scenario {
        duration: Duration::from_secs_f64(seconds.min(3600.0)),
        ..scenario(SPATIAL, Approach::Defaults, input.seed)
    };
    scenario.method.keep_past_answers = true;
    scenario.sites.iter_mut().zip(CENTRES).for_each(|(site, centre)| site.centre = centre);
    let predicted = scenario.run().samples;

    let mut runs = vec![("simulated", &predicted[..])];
    runs.extend(measured.as_deref().map(|samples| ("measured", samples)));
    let summaries: Vec<_> = runs.iter().map(|(_, samples)| Summary::of(samples)).collect();
    let row = |name: String, cell: &dyn Fn(&Summary) -> String| {
        [name].into_iter().chain(summaries.iter().map(cell)).collect()
    };
    let mut rows = vec![
        row("slowest client, first minute".into(), &|run| format!("{} ms", run.first_minute_ms)),
        row("slowest client, last minute".into(), &|run| format!("{} ms", run.last_minute_ms)),
        row("all clients settled".into(), &|run| settled_text(run.settled_s)),
    ];
    rows.extend((0..CENTRES.len()).map(|site| {
        row(format!("r{} settled", site + 1), &|run| settled_text(run.sites_settled_s[site]))
    }));
    Ok(Findings {
        table: Table {
            header: ["figure", ">simulated", ">measured"][..=runs.len()].to_vec(),
            rows,
        },
        legend: "settled: from then on, the clients' 20-request means are \
                 under 500 ms in every 5 s sample.",
        json: json!({
            "settled_s": summaries[0].settled_s,
            "simulated": summaries[0],
            "measured": summaries.get(1),
        }),
        plots: vec![(
            "compose.svg".to_owned(),
            plot::latency("The compose stack", TARGET_MS, &runs)?,
        )],
    })
}

/// Reads the JSON lines, whatever prefix a container log gives them.
fn read_samples(log: &str) -> Result<Vec<Sample>, String> {
    let mut samples = Vec::new();
    for (line, number) in log.lines().zip(1..) {
        let Some(start) = line.find('{') else { continue };
        let is_sound = |sample: &Sample| {
            sample.worst_ms.len() == CENTRES.len()
                && sample.worst_ms.iter().chain([&sample.second]).all(|n| (0.0..1e9).contains(n))
        };
        let sample = serde_json::from_str(&line[start..]).ok().filter(is_sound);
        samples.push(sample.ok_or(format!(
            "line {number} of --measured is not a sample of 8 sites; give the load container's log"
        ))?);
    }
    if samples.is_empty() {
        return Err("--measured has no samples; run the stack with ORIGIN_DEMO_JSON=true \
                    and give the load container's log"
            .into());
    }
    Ok(samples)
}

impl Summary {
    fn of(samples: &[Sample]) -> Self {
        let settled = |ms: &dyn Fn(&Sample) -> f64| match samples
            .iter()
            .rposition(|sample| ms(sample) >= TARGET_MS)
        {
            Some(last_miss) => samples.get(last_miss + 1).map(|sample| sample.second as u64),
            None => Some(0),
        };
        let mean = |from: f64| {
            let minute: Vec<_> = samples
                .iter()
                .filter(|sample| sample.second > from && sample.second <= from + 60.0)
                .collect();
            (minute.iter().map(|sample| sample.worst()).sum::<f64>() / minute.len().max(1) as f64)
                .round() as u64
        };
        Self {
            settled_s: settled(&Sample::worst),
            sites_settled_s: (0..CENTRES.len())
                .map(|site| settled(&|sample| sample.worst_ms[site]))
                .collect(),
            first_minute_ms: mean(0.0),
            last_minute_ms: mean(samples.last().map_or(0.0, |last| last.second - 60.0)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::paper::LINKS;

    #[test]
    fn the_stack_has_the_links_and_centres_that_are_simulated() {
        let stack = include_str!("../../../docker-compose.yml");
        for (site, (lat, lon)) in (1..).zip(CENTRES) {
            assert!(
                stack.contains(&format!("--url http://r{site}:8080/maps --centre {lat},{lon}"))
            );
        }
        for (site, (parent, round_trip, rate)) in (1..).zip(LINKS) {
            let (_, link) = stack.split_once(&format!("  r{site}-r{parent}:\n")).unwrap();
            let shape = format!("--to r{parent}:8082 --round-trip {round_trip}ms --rate {rate:?}");
            assert!(link.lines().nth(1).unwrap().ends_with(&shape), "r{site}");
        }
    }
}
