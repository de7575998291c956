//! Each of the paper's workloads under each approach.

use serde::Serialize;
use serde_json::json;

use super::paper::{Approach, SPATIAL, WORKLOADS, Workload, scenario};
use super::{Findings, Input, Table, seconds, settled_text};
use crate::plot;
use crate::tree::Outcome;

const APPROACHES: [Approach; 4] =
    [Approach::Defaults, Approach::Paper, Approach::PrintedRule, Approach::NoReplication];

const LEGEND: &str = "\
settled: from then on, every client's 20-request mean is under the target. \
The data update is at 1800 s.
peak, at end: the slowest client's 20-request mean, at its worst and at 3600 s.
redundant: replicas whose clients all came to have the same data nearer.";

#[derive(Serialize)]
struct Row {
    workload: &'static str,
    approach: &'static str,
    settled_s: Option<u64>,
    replicas: usize,
    redundant_replicas: usize,
    fill_bytes: u64,
    peak_ms: u64,
    final_ms: u64,
    origin_share: f64,
}

pub(super) fn run(input: &Input) -> Result<Findings, String> {
    let mut rows = Vec::new();
    let mut plots = Vec::new();
    for workload in WORKLOADS {
        let outcomes = std::thread::scope(|scope| {
            let runs = APPROACHES.map(|approach| {
                scope.spawn(move || scenario(workload, approach, input.seed).run())
            });
            runs.map(|run| run.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        });
        let runs = || APPROACHES.into_iter().zip(&outcomes);
        rows.extend(runs().map(|(approach, outcome)| Row::new(workload, approach, outcome)));
        let title = format!("{} (α={}, β={})", workload.name, workload.alpha, workload.beta);
        let lines: Vec<_> =
            runs().map(|(approach, outcome)| (approach.name(), &outcome.samples[..])).collect();
        plots.push((
            format!("placement-{}.svg", workload.name),
            plot::latency(&title, workload.target_ms as f64, &lines)?,
        ));
    }

    let spatial = |approach: Approach| {
        rows.iter()
            .find(|row| (row.workload, row.approach) == (SPATIAL.name, approach.name()))
            .ok_or("a run is missing")
    };
    let ours = spatial(Approach::Defaults)?;
    let paper = spatial(Approach::Paper)?;
    let json = json!({
        "settled_s": ours.settled_s,
        "redundant_replicas": ours.redundant_replicas,
        "replicas": ours.replicas,
        "paper_settled_s": paper.settled_s,
        "paper_redundant_replicas": paper.redundant_replicas,
        "runs": rows,
    });
    let header = vec![
        "workload",
        "approach",
        ">settled",
        ">replicas",
        ">redundant",
        ">filled",
        ">peak",
        ">at end",
        ">to origin",
    ];
    Ok(Findings {
        table: Table { header, rows: rows.iter().map(Row::cells).collect() },
        legend: LEGEND,
        json,
        plots,
    })
}

impl Row {
    fn new(workload: Workload, approach: Approach, outcome: &Outcome) -> Self {
        Self {
            workload: workload.name,
            approach: approach.name(),
            settled_s: seconds(outcome.settled),
            replicas: outcome.replicas.len(),
            redundant_replicas: outcome.redundant_replicas(),
            fill_bytes: outcome.fill_bytes(),
            peak_ms: outcome.peak_ms.round() as u64,
            final_ms: outcome.samples.last().map_or(0, |sample| sample.worst().round() as u64),
            origin_share: outcome.origin_requests as f64 / outcome.requests.max(1) as f64,
        }
    }

    fn cells(&self) -> Vec<String> {
        vec![
            self.workload.to_owned(),
            self.approach.to_owned(),
            settled_text(self.settled_s),
            self.replicas.to_string(),
            self.redundant_replicas.to_string(),
            format!("{:.0} MB", self.fill_bytes as f64 / 1e6),
            format!("{} ms", self.peak_ms),
            format!("{} ms", self.final_ms),
            format!("{:.0}%", self.origin_share * 100.0),
        ]
    }
}
