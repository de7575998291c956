//! `cellway analyze`: what a log says about locality, and what a router would have saved.

mod grid;
mod index;
mod locality;
mod log;
mod model;
mod report;

use std::path::PathBuf;
use std::thread::ScopedJoinHandle;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use clap::Args;
use clap::builder::BoolishValueParser;
use serde::Serialize;

use self::locality::Locality;
use self::log::{Counts, Log};
use self::model::Prediction;
use crate::operate::Api;
use crate::{args, explain, progress, say};

#[derive(Args)]
pub(crate) struct Analyze {
    /// The service definition
    definition: PathBuf,
    /// Access logs: common, combined, or from --access-log; they may be gzipped, and - is standard
    /// input.
    /// Without one, what the router at --admin has seen with --observe
    log: Vec<PathBuf>,
    /// Also write the report as a page
    #[arg(long, value_name = "FILE", env = "CELLWAY_HTML")]
    html: Option<PathBuf>,
    /// The budgets to predict for
    #[arg(
        long,
        default_value = "16MiB,256MiB,4GiB",
        value_name = "SIZES",
        env = "CELLWAY_BUDGETS",
        value_delimiter = ',',
        value_parser = args::budget
    )]
    budgets: Vec<ByteSize>,
    /// The router's --epoch
    #[arg(long, default_value = "5s", env = "CELLWAY_EPOCH", value_parser = args::epoch)]
    epoch: Duration,
    /// How long the origin takes [default: as the log says, or else twice the target]
    #[arg(
        long,
        value_name = "TIME",
        env = "CELLWAY_ORIGIN_TIME",
        value_parser = humantime::parse_duration
    )]
    origin_time: Option<Duration>,
    /// Print JSON
    #[arg(long, env = "CELLWAY_JSON", value_parser = BoolishValueParser::new())]
    json: bool,
    #[command(flatten)]
    admin: args::Admin,
}

#[derive(Serialize)]
struct Report {
    service: String,
    #[serde(flatten)]
    counts: Counts,
    span_s: f64,
    origin_ms: f64,
    is_origin_time_assumed: bool,
    #[serde(flatten)]
    locality: Locality,
    budgets: Vec<Prediction>,
}

pub(crate) async fn run(args: &Analyze) -> anyhow::Result<()> {
    let service = explain::load(&args.definition)?;
    let page = args.html.as_ref().and_then(|path| path.canonicalize().ok());
    ensure!(
        page.is_none()
            || args.log.iter().chain([&args.definition]).all(|it| it.canonicalize().ok() != page),
        "the page would overwrite a file that is read; choose another with --html"
    );
    let mut log = Log::new(&service);
    match &args.log[..] {
        paths @ [_, ..] => paths.iter().try_for_each(|path| log.read_file(path))?,
        [] => {
            Api::of(&args.admin)?
                .follow("observed", |line| {
                    log.read_line(line.as_bytes());
                    Ok(())
                })
                .await?
        }
    }
    let (visits, counts, logged_ms) = log.finish();
    ensure!(counts.reads > 0, "{}", counts.why_no_reads(&service));

    let origin_ms = args.origin_time.map(|time| time.as_secs_f64() * 1e3).or(logged_ms);
    let is_origin_time_assumed = origin_ms.is_none();
    let origin_ms = origin_ms.unwrap_or((service.target_latency.as_secs_f64() * 2e3).max(10.0));
    let span_s = visits.last().map_or(0.0, |last| last.time - visits[0].time);
    let setup = model::Setup { service: &service, budget: 0, epoch: args.epoch, origin_ms };
    let sizes: Vec<_> = args.budgets.iter().map(|size| size.0).collect();
    let (locality, budgets) = std::thread::scope(|scope| {
        let budgets = scope.spawn(|| setup.predict_each(&sizes, &visits, counts.requests));
        (Locality::of(&service, &visits, span_s), outcome(budgets))
    });
    progress("");
    let report = Report {
        service: service.name.to_string(),
        counts,
        span_s,
        origin_ms,
        is_origin_time_assumed,
        locality,
        budgets,
    };
    say(if args.json { serde_json::to_string_pretty(&report)? } else { report.text() });
    if let Some(path) = &args.html {
        std::fs::write(path, report.html()).with_context(|| {
            format!("cannot write {}; choose another file with --html", path.display())
        })?;
    }
    Ok(())
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Gives each item a thread.
fn in_parallel<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = items.iter().map(|item| scope.spawn(|| work(item))).collect();
        threads.into_iter().map(outcome).collect()
    })
}

fn outcome<R>(thread: ScopedJoinHandle<'_, R>) -> R {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
