//! Checks and compiles the keys that say where a service is and how routers treat it.

use std::time::Duration;

use cellway_space::{CellId, TreeRules};
use http::Uri;
use toml::{Spanned, Value};

use super::Mistake;
use super::compile::{duration, within};
use super::schema::{self, Loose};
use crate::{BaseUrl, Cutoff, Limits, MAX_REPLY_BYTES, PlacementSettings};

const MAX_ORIGINS: usize = 16;
const URL_REMEDY: &str = "write http://HOST:PORT or https://HOST:PORT, with no user name";

pub(super) fn url(text: &Spanned<String>) -> Result<Uri, Mistake> {
    absolute(text.get_ref())
        .map(|(url, _)| url)
        .ok_or_else(|| Mistake::at(text, format!("this is not a usable URL; {URL_REMEDY}")))
}

fn absolute(text: &str) -> Option<(Uri, BaseUrl)> {
    let url = text.parse::<Uri>().ok().filter(|url| url.scheme().is_some())?;
    BaseUrl::of(&url).map(|base| (url, base))
}

/// One address, or several in order of preference.
pub(super) fn origins(value: &Loose) -> Result<Vec<BaseUrl>, Mistake> {
    let listed = match value.get_ref() {
        Value::Array(listed) => &listed[..],
        one => std::slice::from_ref(one),
    };
    if !(1..=MAX_ORIGINS).contains(&listed.len()) {
        return Err(Mistake::at(value, format!("list from 1 to {MAX_ORIGINS} origins")));
    }
    let origin = |one: &Value| match one.as_str().and_then(absolute) {
        Some((url, base)) if url.path() == "/" && url.query().is_none() => Ok(base),
        Some((url, _)) => Err(Mistake::at(
            value,
            format!(
                "`origin` is a host and port only; move {:?} to `path`, or to `origin_path`",
                url.path()
            ),
        )),
        None => Err(Mistake::at(value, format!("{one} is not a usable URL; {URL_REMEDY}"))),
    };
    listed.iter().map(origin).collect()
}

pub(super) fn replica_servers(table: &schema::Placement) -> Result<Vec<BaseUrl>, Mistake> {
    let server =
        |text: &Spanned<String>| text.get_ref().parse().map_err(|why| Mistake::at(text, why));
    table.replica_servers.iter().map(server).collect()
}

pub(super) fn limits(table: &schema::Limits) -> Result<Limits, Mistake> {
    let rates = 0.001..=1e9;
    let counts = 1..=1_000_000;
    Ok(Limits {
        rate: within(&table.rate, rates.clone())?,
        concurrency: within(&table.concurrency, counts.clone())?,
        client_rate: within(&table.client_rate, rates)?,
        client_concurrency: within(&table.client_concurrency, counts.clone())?,
        origin_concurrency: within(&table.origin_concurrency, counts)?,
        origin_wait: duration(&table.origin_wait, Duration::ZERO)?
            .unwrap_or(Duration::from_secs(5)),
    })
}

pub(super) fn cutoff(table: &schema::Updates) -> Result<Cutoff, Mistake> {
    let factor = within(&table.factor, 0.0..=1e6)?;
    match (table.cutoff, &table.factor) {
        (schema::Cutoff::SecondChance, None) => Ok(Cutoff::SecondChance),
        (schema::Cutoff::SecondChance, Some(given)) => Err(Mistake::at(
            given,
            "second chance has no `factor`; \
             remove it, or set cutoff = \"linear\" or \"logarithmic\"",
        )),
        (schema::Cutoff::Linear, _) => Ok(Cutoff::Linear(factor.unwrap_or(1.0))),
        (schema::Cutoff::Logarithmic, _) => Ok(Cutoff::Logarithmic(factor.unwrap_or(1.0))),
    }
}

pub(super) fn placement(table: &schema::Placement) -> Result<PlacementSettings, Mistake> {
    let defaults = TreeRules::default();
    let hot = within(&table.hot, 1.0..=1e9)?.unwrap_or(defaults.split_heat);
    let max_depth = within(&table.max_depth, 0..=CellId::MAX_DEPTH)?.unwrap_or(defaults.max_depth);
    let min_depth =
        within(&table.min_depth, 0..=max_depth)?.unwrap_or(defaults.min_depth.min(max_depth));
    let size = |text: &Spanned<String>| {
        let size = text.get_ref().parse::<bytesize::ByteSize>().ok().map(|size| size.0);
        size.filter(|size| (1..=MAX_REPLY_BYTES as u64).contains(size)).ok_or_else(|| {
            Mistake::at(text, "this is not a usable size; write one up to \"32MiB\", like \"8MB\"")
        })
    };
    let max_cell_bytes =
        table.max_cell_size.as_ref().map(size).transpose()?.unwrap_or(defaults.max_cell_bytes);
    Ok(PlacementSettings {
        printed_rule: table.rule == Some(schema::Rule::Printed),
        hot,
        ramp_epochs: within(&table.ramp_epochs, 1..=1_000_000)?,
        queue_during_fill: table.queue_during_fill,
        tree: TreeRules { split_heat: hot, min_depth, max_depth, max_cell_bytes, ..defaults },
    })
}
