//! The `cellway` binary.

mod analyze;
mod args;
mod client;
mod config;
mod demo;
mod drafting;
mod explain;
mod export;
mod fleet;
mod init;
mod learn;
mod measure;
mod memory;
mod operate;
mod origin;
mod replica_port;
mod serve;
mod sim;
mod table;
mod verify;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use anyhow::Context;
use tokio::runtime::Builder;

use crate::args::{Cli, Command, LogFormat};

fn main() -> ExitCode {
    memory::set_up();
    match config::parse().and_then(run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            _ = writeln!(std::io::stderr(), "error: {}", cause_then_remedy(&error));
            ExitCode::FAILURE
        }
    }
}

/// An error's own words end with the remedy, so what lies behind it goes before that.
fn cause_then_remedy(error: &anyhow::Error) -> String {
    let own = error.to_string();
    let whole = format!("{error:#}");
    match (own.split_once("; "), whole.strip_prefix(&own)) {
        (Some((cause, remedy)), Some(behind)) => format!("{cause}{behind}; {remedy}"),
        _ => whole,
    }
}

/// Shows on a terminal how far the work is.
fn progress(text: &str) {
    if std::io::stderr().is_terminal() {
        _ = write!(std::io::stderr(), "\r{text:<40}\r");
    }
}

/// Like [`progress`], for a step that is worth a line of its own in a log.
fn announce(text: &str) {
    if std::io::stderr().is_terminal() {
        progress(text);
    } else {
        eprintln!("{text}");
    }
}

fn run(cli: Cli) -> anyhow::Result<()> {
    let server = match &cli.command {
        Command::Router(router) => Some(&router.server),
        Command::Replica(replica) => Some(&replica.server),
        _ => None,
    };
    match server {
        Some(server) => start_logging(server.log, server.log_format),
        None => start_logging(tracing::Level::ERROR, LogFormat::Text),
    }
    let threads = server.and_then(|server| server.threads).map(usize::from);
    let threads =
        threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    // One thread has nobody to share work with, and is faster without the means to.
    let mut runtime = if threads == 1 && server.is_some() {
        Builder::new_current_thread()
    } else {
        Builder::new_multi_thread()
    };
    runtime.worker_threads(threads);
    let runtime = runtime.enable_all().build().context("cannot start threads; lower --threads")?;
    runtime.spawn(memory::keep_returning());
    let outcome = runtime.block_on(async {
        match cli.command {
            Command::Demo { once } => demo::run(once).await,
            Command::Router(args) => serve::router(*args).await,
            Command::Replica(args) => serve::replica(args).await,
            Command::Check { file } => explain::check(&file),
            Command::Explain { file, request_file, reply, admin, admin_ca, data } => {
                let router =
                    admin.map(|url| operate::Api::of(&args::Admin { url, admin_ca, data }));
                explain::explain(&file, &request_file, reply.as_deref(), router.transpose()?).await
            }
            Command::Init { url, access, share_viewers } => {
                init::run(url.as_deref(), access, share_viewers).await
            }
            Command::Learn { capture, read, server, access } => {
                learn::run(&capture, &read, server, access).await
            }
            Command::Verify { file, request_file, count, seed, access } => {
                verify::run(&file, &request_file, count, seed, access).await
            }
            Command::Measure(args) => measure::run(&args).await,
            Command::Analyze(args) => analyze::run(&args).await,
            Command::Export { file } => export::file(file),
            Command::Completions { shell } => export::completions(shell),
            Command::Sim(args) => sim::run(&args),
            Command::Register { file, admin } => operate::register(&admin, &file).await,
            Command::Unregister { name, admin } => operate::unregister(&admin, &name).await,
            Command::Invalidate { service, region, admin } => {
                operate::invalidate(&admin, &service, region).await
            }
            Command::Update { service, kind, region, id, admin } => {
                operate::update(&admin, &service, kind, region, id).await
            }
            Command::Reload { admin } => operate::reload(&admin).await,
            Command::Forget { router, admin } => fleet::forget(&admin, &router).await,
            Command::Status { fleet: true, json, admin } => fleet::show(&admin, json).await,
            Command::Status { json, admin, .. } => operate::status(&admin, json).await,
        }
    });
    runtime.shutdown_background();
    outcome
}

fn start_logging(level: tracing::Level, format: LogFormat) {
    use tracing_subscriber::prelude::*;
    let ours = tracing_subscriber::filter::Targets::new().with_target("cellway", level);
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(ours).init();
}

/// Prints a line. A reader that has gone away, as `head` does, is no error.
fn say(line: impl std::fmt::Display) {
    _ = writeln!(std::io::stdout(), "{line}");
}
