//! Checks and compiles a definition's service-wide keys.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use cellway_space::{Dimension, Kind, Space, TimeFormat, Value};
use cellway_xslt::Stylesheet;
use http::Uri;
use toml::Spanned;

use super::operation::Scope;
use super::schema::{self, Loose};
use super::{Definition, DefinitionError, Mistake, is_valid_name, running};
use crate::request::Templates;
use crate::{Operation, Service};

const MAX_OPERATIONS: usize = 256;
const USUAL_VERIFY: f64 = 0.001;
const LONGEST_DURATION: Duration = Duration::from_secs(366 * 86_400);

/// Each operation's stylesheet. Errors point into the stylesheet's own file.
pub(super) fn stylesheets(
    definition: &Definition,
    file: &schema::File,
) -> Result<Vec<Option<Stylesheet>>, DefinitionError> {
    let compile = |name: &Spanned<String>| {
        let text = definition.stylesheets.get(name.get_ref()).ok_or_else(|| {
            definition.locate(Mistake::at(
                name,
                "this stylesheet is missing; send its text in `stylesheets`",
            ))
        })?;
        Stylesheet::compile(text).map_err(|error| DefinitionError {
            file: name.get_ref().clone(),
            line: error.line.map(|line| line as usize),
            message: error.message,
        })
    };
    if let Some(extra) = file.operation.get(MAX_OPERATIONS) {
        let message =
            format!("a service may have at most {MAX_OPERATIONS} operations; remove some");
        return Err(definition.locate(Mistake::at(extra, message)));
    }
    file.operation
        .iter()
        .map(|operation| operation.get_ref().stylesheet.as_ref().map(compile).transpose())
        .collect()
}

pub(super) fn service(
    definition: &Definition,
    file: &schema::File,
    stylesheets: Vec<Option<Stylesheet>>,
) -> Result<Service, Mistake> {
    if !is_valid_name(file.name.get_ref()) {
        let rule =
            "use up to 64 letters, digits, `-`, `_` and `.`, starting with a letter or digit";
        return Err(Mistake::at(
            &file.name,
            format!("{:?} cannot name a service; {rule}", file.name.get_ref()),
        ));
    }
    let space = Arc::new(space(&file.dimension)?);
    let scope =
        Scope { space: &space, namespaces: &file.namespaces, settling: settling(&file.dimension)? };
    let mut operations = Vec::<Arc<Operation>>::new();
    for (operation, stylesheet) in file.operation.iter().map(Spanned::get_ref).zip(stylesheets) {
        if operations.iter().any(|other| other.name == *operation.name.get_ref()) {
            return Err(Mistake::at(
                &operation.name,
                "another operation has this name; rename one",
            ));
        }
        let table = inherit(operation.clone(), &file.part)?;
        operations.push(Arc::new(scope.operation(&table, stylesheet)?));
    }
    let header = |name: &Spanned<String>| {
        name.get_ref()
            .parse()
            .map_err(|_| Mistake::at(name, "this is not a header name; write one like \"X-Trace\""))
    };

    let mut ignored_headers: Vec<_> =
        file.ignore_headers.iter().map(header).collect::<Result<_, _>>()?;
    ignored_headers
        .extend(operations.iter().any(|it| it.measurement.is_some()).then_some(crate::TOLERANCE));

    let mut revision = blake3::Hasher::new();
    for text in [&definition.toml].into_iter().chain(definition.stylesheets.values()) {
        revision.update(blake3::hash(text.as_bytes()).as_bytes());
    }
    // With no operations, the origin's own headers say how long its replies last.
    let usual_ttl = Duration::from_secs(if operations.is_empty() { 86_400 } else { 60 });
    let millisecond = Duration::from_millis(1);
    let ttl = duration(&file.ttl, millisecond)?.unwrap_or(usual_ttl);
    let mut declared = file.operation.iter().zip(&operations);
    if let Some((table, _)) =
        declared.find(|(_, it)| it.poll_period().is_some_and(|poll| poll > ttl / 2))
    {
        return Err(Mistake::at(
            table,
            "its `poll` is over half the `ttl`, so replies would grow too old; \
             poll more often, or raise `ttl`",
        ));
    }
    let prove = file.prove.unwrap_or(true);
    Ok(Service {
        name: file.name.get_ref().as_str().into(),
        origins: running::origins(&file.origin)?,
        path: path(&file.path)?,
        ttl,
        target_latency: duration(&file.target_latency, Duration::ZERO)?
            .unwrap_or(Duration::from_millis(500)),
        timeout: duration(&file.timeout, millisecond)?.unwrap_or(Duration::from_secs(60)),
        stale_if_error: duration(&file.stale_if_error, Duration::ZERO)?.unwrap_or_default(),
        limits: running::limits(&file.limits)?,
        cutoff: running::cutoff(&file.updates)?,
        placement: running::placement(&file.placement)?,
        replica_servers: running::replica_servers(&file.placement)?,
        grant_url: file.placement.grant_url.as_ref().map(running::url).transpose()?,
        templates: Templates::new(&operations),
        space,
        operations,
        definition: definition.clone(),
        revision: revision.finalize(),
        ignored_headers,
        separating_headers: file.separate_headers.iter().map(header).collect::<Result<_, _>>()?,
        ignore_cache_control: file.ignore_cache_control,
        ignore_param_case: file.ignore_param_case,
        document_param: file.document_param.clone(),
        credentials: file.credentials.clone(),
        aliases: file.aliases.iter().map(alias).collect::<Result<_, _>>()?,
        rewrite_addresses: file.rewrite_addresses,
        rewrite_wsa_to: file.rewrite_wsa_to,
        verify: within(&file.verify, 0.0..=1.0)?.unwrap_or(if prove { USUAL_VERIFY } else { 0.0 }),
        prove,
    })
}

/// Adds each part's conditions, and those of its tables that the operation still lacks.
fn inherit(
    mut table: schema::Operation,
    parts: &BTreeMap<String, schema::Part>,
) -> Result<schema::Operation, Mistake> {
    let mut pending = VecDeque::from(table.like.clone());
    let mut seen = BTreeSet::new();
    while let Some(name) = pending.pop_front() {
        let other = parts.get(name.get_ref()).ok_or_else(|| {
            Mistake::at(&name, "no [part.NAME] has this name; correct it, or add the part")
        })?;
        if seen.insert(name.into_inner()) {
            pending.extend(other.like.iter().cloned());
            table.also_when.extend(other.when.clone());
        }
        if table.region.is_empty() && table.stylesheet.is_none() {
            table.region = other.region.clone();
        }
        table.records = table.records.or_else(|| other.records.clone());
        table.paging = table.paging.or_else(|| other.paging.clone());
        table.envelope = table.envelope.or_else(|| other.envelope.clone());
    }
    Ok(table)
}

fn settling(dimensions: &[Spanned<schema::Dimension>]) -> Result<Vec<(usize, i64)>, Mistake> {
    let mut windows = Vec::new();
    for (axis, dimension) in dimensions.iter().map(Spanned::get_ref).enumerate() {
        match (&dimension.settle, dimension.kind) {
            (Some(settle), schema::Kind::Time) if settle.get_ref().as_str() == Some("none") => {}
            (settle, schema::Kind::Time) => {
                windows.push((
                    axis,
                    duration(settle, Duration::ZERO)?.unwrap_or(Duration::from_secs(60)).as_nanos()
                        as i64,
                ));
            }
            (Some(settle), _) => {
                return Err(Mistake::at(
                    settle,
                    "only times settle; remove it or set type = \"time\"",
                ));
            }
            (None, _) => {}
        }
    }
    Ok(windows)
}

fn alias(text: &Spanned<String>) -> Result<http::uri::Authority, Mistake> {
    let host = text.get_ref().parse::<Uri>().ok().and_then(|url| url.into_parts().authority);
    host.ok_or_else(|| {
        Mistake::at(text, "this is not a host; write one like \"https://maps.example\"")
    })
}

fn path(text: &Spanned<String>) -> Result<String, Mistake> {
    let path = text.get_ref();
    if !path.starts_with('/')
        || !path.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#".contains(&byte))
    {
        let remedy = "start it with `/`, leave out any query, and percent-encode it as clients do";
        return Err(Mistake::at(text, format!("{path:?} is not a path; {remedy}")));
    }
    Ok(format!("/{}", path[1..].trim_end_matches('/')))
}

pub(super) fn duration(
    value: &Option<Loose>,
    least: Duration,
) -> Result<Option<Duration>, Mistake> {
    let Some(value) = value else { return Ok(None) };
    match value.get_ref().as_str().and_then(|text| humantime::parse_duration(text).ok()) {
        Some(duration) if (least..=LONGEST_DURATION).contains(&duration) => Ok(Some(duration)),
        Some(_) => Err(Mistake::at(
            value,
            format!("this time is out of range; give one from {least:?} to a year"),
        )),
        None => Err(Mistake::at(
            value,
            "this is not a duration; write one with its unit, like \"500ms\" or \"5m\"",
        )),
    }
}

fn space(dimensions: &[Spanned<schema::Dimension>]) -> Result<Space, Mistake> {
    let mut compiled: Vec<Dimension> = Vec::new();
    for entry in dimensions {
        let schema::Dimension { name, kind, format, min, max, .. } = entry.get_ref();
        // It becomes part of an XPath variable and of `--region`.
        let is_word = name.get_ref().starts_with(|c: char| c.is_ascii_alphabetic())
            && name.get_ref().chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
        if !is_word {
            return Err(Mistake::at(
                name,
                "a dimension's name is a letter, then letters, digits, `-` or `_`; rename it",
            ));
        }
        if compiled.iter().any(|other| other.name() == name.get_ref()) {
            return Err(Mistake::at(name, "another dimension has this name; rename one"));
        }
        let kind = kind.with(format.as_ref().map(|format| *format.get_ref()).unwrap_or_default());
        if let Some(format) = format.as_ref().filter(|_| !matches!(kind, Kind::Time(_))) {
            return Err(Mistake::at(
                format,
                "only times have a `format`; remove it or set type = \"time\"",
            ));
        }
        let end = |value: &Option<Loose>, key: &str, text: &str| match value {
            Some(value) => limit(kind, value),
            None if kind == Kind::Text => Ok(Value::Text(text.into())),
            None => Err(Mistake::at(
                name,
                format!("this dimension has no `{key}`; add {}", kind.expected()),
            )),
        };
        let min = end(min, "min", "")?;
        let max = end(max, "max", "\u{10FFFF}")?;
        compiled.push(
            Dimension::new(name.get_ref(), kind, min, max)
                .map_err(|error| Mistake::at(name, error))?,
        );
    }
    let at = dimensions.last().map_or(0, |last| last.span().start);
    Space::new(compiled).map_err(|error| Mistake { at, message: error.to_string() })
}

/// A dimension's `min` or `max`. A time may be written in the service's format or as a date.
fn limit(kind: Kind, value: &Loose) -> Result<Value, Mistake> {
    let text = match value.get_ref() {
        toml::Value::String(text) => text.clone(),
        toml::Value::Datetime(time) => time.to_string(),
        other => other.to_string(),
    };
    let formats = [TimeFormat::Rfc3339, TimeFormat::Local, TimeFormat::Date];
    let mut others = formats.into_iter().filter(|_| matches!(kind, Kind::Time(_)));
    kind.parse(&text)
        .or_else(|| others.find_map(|format| Kind::Time(format).parse(&text)))
        .ok_or_else(|| {
            let years =
                if matches!(kind, Kind::Time(_)) { ", in the years 1678 to 2261" } else { "" };
            Mistake::at(
                value,
                format!(
                    "{text:?} does not fit the dimension's `type`; write {}{years}",
                    kind.expected()
                ),
            )
        })
}

pub(super) fn within<T: Copy + Display + PartialOrd>(
    value: &Option<Spanned<T>>,
    range: RangeInclusive<T>,
) -> Result<Option<T>, Mistake> {
    match value {
        Some(value) if !range.contains(value.get_ref()) => {
            let given = value.get_ref();
            let least = range.start();
            let most = range.end();
            Err(Mistake::at(
                value,
                format!("{given} is out of range; give a number from {least} to {most}"),
            ))
        }
        _ => Ok(value.as_ref().map(|value| *value.get_ref())),
    }
}
