//! `cellway measure`: reads, watches and publishes measurements.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use cellway_router::{ErrorBody, Measurements, Publication};
use clap::builder::BoolishValueParser;
use clap::{Args, ValueEnum};
use http::Method;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use crate::operate::Api;
use crate::{args, say, table};

#[derive(Args)]
pub(crate) struct Measure {
    action: Action,
    /// For get and watch: ids as ROUTER/NAME, in which * stands for any text. For put: NAME VALUE.
    /// For delete: NAME
    #[arg(allow_negative_numbers = true)]
    words: Vec<String>,
    /// The error that you accept: one number, or BELOW,ABOVE
    #[arg(long, default_value = "0", value_name = "BOUND", env = "CELLWAY_WITHIN")]
    within: String,
    /// Only owners that have this label
    #[arg(long, value_name = "KEY=VALUE", env = "CELLWAY_OWNER_LABEL", value_delimiter = ',')]
    owner_label: Vec<String>,
    /// Name the owners that must and may meet a condition, such as 'load<5' or 'load<limit'
    #[arg(long = "where", value_name = "CONDITION", env = "CELLWAY_WHERE")]
    conditions: Vec<String>,
    /// For put: the value is missing after this long, unless it is put again
    #[arg(long, value_name = "TIME", env = "CELLWAY_TTL", value_parser = humantime::parse_duration)]
    ttl: Option<Duration>,
    /// Print JSON
    #[arg(long, env = "CELLWAY_JSON", value_parser = BoolishValueParser::new())]
    json: bool,
    #[command(flatten)]
    admin: args::Admin,
}

#[derive(Clone, Copy, ValueEnum)]
enum Action {
    /// Read measurements from anywhere in the tree
    Get,
    /// Print them again whenever one leaves its interval
    Watch,
    /// Publish a value, owned by the router at --admin
    Put,
    /// Withdraw one
    Delete,
}

pub(crate) async fn run(args: &Measure) -> anyhow::Result<()> {
    let api = Api::of(&args.admin)?;
    let path = |name: &str| format!("measurements/{}", utf8_percent_encode(name, NON_ALPHANUMERIC));
    let (verb, reply): (_, Value) = match (args.action, &args.words[..]) {
        (Action::Get, _) => {
            let all = api
                .call(Method::GET, &format!("measurements?{}", query(args)), None::<&()>)
                .await?;
            show(&all, args.json, true)?;
            ensure!(
                all.missing.is_empty(),
                "some are missing; check their ids, and that their owners are up and linked"
            );
            return Ok(());
        }
        (Action::Watch, _) => return watch(&api, args).await,
        (Action::Put, [name, value]) if !name.is_empty() => {
            let value = value.parse().ok().filter(|value: &f64| value.is_finite());
            let value = value.context("the value is not a number; write one like 1.5")?;
            let publication = Publication { value, ttl_s: args.ttl.map(|ttl| ttl.as_secs_f64()) };
            ("published", api.call(Method::PUT, &path(name), Some(&publication)).await?)
        }
        (Action::Delete, [name]) if !name.is_empty() => {
            ("withdrew", api.call(Method::DELETE, &path(name), None::<&()>).await?)
        }
        _ => bail!("write `cellway measure put NAME VALUE` or `cellway measure delete NAME`"),
    };
    say(if args.json {
        reply.to_string()
    } else {
        format!("{verb} {}", reply["id"].as_str().unwrap_or_default())
    });
    Ok(())
}

fn query(args: &Measure) -> String {
    let mut query = url::form_urlencoded::Serializer::new(String::new());
    query.extend_pairs(
        args.words.iter().map(|word| (if word.contains('*') { "match" } else { "id" }, word)),
    );
    query.extend_pairs(args.owner_label.iter().map(|label| ("label", label)));
    query.extend_pairs(args.conditions.iter().map(|condition| ("where", condition)));
    query.append_pair("within", &args.within).finish()
}

async fn watch(api: &Api, args: &Measure) -> anyhow::Result<()> {
    let mut is_first = true;
    api.follow(&format!("watch?{}", query(args)), |line| {
        let Some(data) = line.strip_prefix("data: ") else { return Ok(()) };
        if let Ok(ErrorBody { error }) = serde_json::from_str(data) {
            bail!(error);
        }
        show(&serde_json::from_str(data)?, args.json, std::mem::take(&mut is_first))
    })
    .await
}

fn show(all: &Measurements, json: bool, is_whole: bool) -> anyhow::Result<()> {
    if json {
        say(serde_json::to_string(all)?);
        return Ok(());
    }
    let found = all.measurements.iter().map(|it| {
        let [value, low, high] = [it.value, it.low, it.high].map(|number| number.to_string());
        vec![it.id.clone(), value, low, high, it.taken_at.clone(), it.served_by.clone()]
    });
    let missing =
        all.missing.iter().map(|id| [id, "missing", "", "", "", ""].map(str::to_owned).to_vec());
    let rows: Vec<_> = found.chain(missing).collect();
    let table = table::render(&["id", ">value", ">low", ">high", "taken at", "served by"], &rows);
    say(match table.split_once('\n') {
        None => "no measurement matches; publish one with `cellway measure put NAME VALUE`",
        Some((_, rows)) if !is_whole => rows,
        Some(_) => &table,
    });
    if let Some(it) = all
        .aggregates
        .filter(|it| it.count > 1 && is_whole && all.selection.is_none() && is_one_name(all))
    {
        let figures = [("min", it.min), ("max", it.max), ("sum", it.sum), ("mean", it.mean)];
        say(figures.map(|(name, it)| format!("{name} {}..{}", it.low, it.high)).join(", "));
    }
    if let Some(selection) = &all.selection {
        let list = |owners: &[String]| {
            if owners.is_empty() { "none".to_owned() } else { owners.join(", ") }
        };
        say(format!("must: {}; may: {}", list(&selection.must), list(&selection.may)));
    }
    Ok(())
}

/// The sum of different quantities means nothing.
fn is_one_name(all: &Measurements) -> bool {
    let names: Vec<_> = all.measurements.iter().map(|it| it.id.split(['/', '{']).nth(1)).collect();
    names.array_windows().all(|[a, b]| a == b)
}
