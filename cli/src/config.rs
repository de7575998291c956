//! Reads the command line, with the config file's settings as the flags' defaults.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use cellway_mapping::Definition;
use cellway_router::Token;
use clap::{Arg, ArgAction, Command, CommandFactory, FromArgMatches};
use toml::{Spanned, Value};

use crate::args::Cli;

pub(crate) fn parse() -> anyhow::Result<Cli> {
    let mut command = Cli::command();
    let mut matches = command.clone().get_matches();
    if let (Some(path), Some(chosen)) =
        (matches.get_one::<PathBuf>("config"), matches.subcommand_name())
    {
        command = with_settings(command, chosen, path)?;
        matches = command.get_matches();
    }
    Ok(Cli::from_arg_matches(&matches)?)
}

/// The token in the environment variable `name`, if it is set.
pub(crate) fn token_from_env(name: &str) -> anyhow::Result<Option<Token>> {
    let secret = std::env::var_os(name).filter(|secret| !secret.is_empty());
    secret
        .map(|secret| Token::new(&secret.to_string_lossy()).map_err(|why| anyhow!("{name}: {why}")))
        .transpose()
}

/// One file may serve several subcommands, so a key need only be a flag of one of them.
fn with_settings(mut command: Command, chosen: &str, path: &Path) -> anyhow::Result<Command> {
    let file = path.display().to_string();
    let bytes =
        std::fs::read(path).with_context(|| format!("cannot read {file}; check --config"))?;
    let text = Definition::decode(&file, &bytes)?.toml;
    let place = |offset: usize| format!("{file}:{}", text[..offset].matches('\n').count() + 1);
    let settings: BTreeMap<Spanned<String>, Value> = toml::from_str(&text).map_err(|error| {
        anyhow!("{}: {}", place(error.span().map_or(0, |span| span.start)), error.message())
    })?;

    for (key, value) in settings {
        let name = key.get_ref().replace('_', "-");
        let place = place(key.span().start);
        let flag_of = |command: &Command| {
            command.get_arguments().find(|flag| flag.get_long() == Some(&name)).cloned()
        };
        if command.get_subcommands().all(|subcommand| flag_of(subcommand).is_none()) {
            bail!(
                "{place}: there is no setting {name:?}; \
                 use the name of a flag in `cellway {chosen} --help`"
            );
        }
        if let Some(flag) = command.find_subcommand(chosen).and_then(flag_of) {
            let values =
                values(&flag, value, path.parent().unwrap_or(Path::new(""))).context(place)?;
            let set = |subcommand: Command| {
                subcommand.mut_arg(flag.get_id(), |flag| flag.default_values(values))
            };
            command = command.mut_subcommand(chosen, set);
        }
    }
    Ok(command)
}

/// A setting's values, checked as its flag would check them. Paths are relative to `folder`.
fn values(flag: &Arg, value: Value, folder: &Path) -> anyhow::Result<Vec<String>> {
    let name = flag.get_long().unwrap_or_default();
    let listed = match (value, flag.get_action()) {
        (Value::Boolean(on), ArgAction::SetTrue) => return Ok(vec![on.to_string()]),
        (_, ArgAction::SetTrue) => bail!("`{name}` is a switch; write true or false"),
        (Value::Array(values), ArgAction::Append) => values,
        (Value::Array(_), _) => bail!("`{name}` takes one value; remove the brackets"),
        (value, _) => vec![value],
    };
    let check = |value: Value| {
        let mut text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        if flag
            .get_value_names()
            .is_some_and(|names| names.iter().any(|name| name == "FILE" || name == "DIR"))
        {
            let at_home =
                text.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
            text = at_home.unwrap_or_else(|| folder.join(&text)).display().to_string();
        }
        let alone = Command::new("").no_binary_name(true).arg(flag.clone());
        match alone.try_get_matches_from([format!("--{name}={text}")]) {
            Ok(_) => Ok(text),
            Err(error) => {
                let said = error.to_string();
                let cause =
                    said.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
                bail!("{}", cause.replace("\n ", ""))
            }
        }
    };
    listed.into_iter().map(check).collect()
}
