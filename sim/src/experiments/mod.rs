//! The experiments that `cellway sim` runs.

mod bounds;
mod compose;
mod faults;
mod lookaround;
mod overlay;
pub mod paper;
mod placement;
mod ranges;
mod rounds;
mod updates;

use std::time::Duration;

use serde_json::Value;

pub const EXPERIMENTS: [Experiment; 9] = [
    Experiment {
        name: "placement",
        about: "the paper's network and workloads, under its placement and under ours",
        run: placement::run,
    },
    Experiment {
        name: "rounds",
        about: "placement messages in a tree of 1,000 routers",
        run: rounds::run,
    },
    Experiment {
        name: "compose",
        about: "the prediction for docker-compose.yml; --measured puts a real run beside it",
        run: compose::run,
    },
    Experiment {
        name: "updates",
        about: "pushed updates against plain expiry, on 1,024 nodes",
        run: updates::run,
    },
    Experiment {
        name: "faults",
        about: "freshness under loss, delay, partitions and restarts, over 1,000 seeds",
        run: faults::run,
    },
    Experiment {
        name: "bounds",
        about: "bounded caching of measurements against none, on 250 nodes",
        run: bounds::run,
    },
    Experiment {
        name: "overlay",
        about: "direct, coordinate and Pastry caching, and trees of up to 10,000 routers",
        run: overlay::run,
    },
    Experiment {
        name: "lookaround",
        about: "modulo caching with lookaround against fixed caches, on 1,500 nodes",
        run: lookaround::run,
    },
    Experiment { name: "ranges", about: "the range directory, on 1,000 peers", run: ranges::run },
];

pub struct Experiment {
    pub name: &'static str,
    pub about: &'static str,
    pub run: fn(&Input) -> Result<Findings, String>,
}

#[derive(Default)]
pub struct Input {
    pub seed: u64,
    /// The output of `origin-demo load --json` in a real run.
    pub measured: Option<String>,
}

pub struct Findings {
    pub table: Table,
    /// How to read the table.
    pub legend: &'static str,
    /// An object, with the headline figures at its top level.
    pub json: Value,
    /// SVG documents, by file name.
    pub plots: Vec<(String, String)>,
}

pub struct Table {
    /// A heading that starts with `>` is that of a column of numbers.
    pub header: Vec<&'static str>,
    pub rows: Vec<Vec<String>>,
}

/// Whole seconds, rounded up.
fn seconds(time: Option<Duration>) -> Option<u64> {
    time.map(|time| time.as_secs_f64().ceil() as u64)
}

fn settled_text(settled_s: Option<u64>) -> String {
    settled_s.map_or("never".to_owned(), |seconds| format!("{seconds} s"))
}
