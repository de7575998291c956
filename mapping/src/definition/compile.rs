//! Checks and compiles a definition's service-wide keys.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use cellway_xslt::Stylesheet;
use http::Uri;
use toml::Spanned;

use super::dimensions::Dimensions;
use super::operation::{Scope, each};
use super::parts::inherit;
use super::schema::{self, Loose};
use super::{Definition, DefinitionError, Mistake, base_text, is_valid_name, running};
use crate::request::Templates;
use crate::{Operation, Service};

const MAX_OPERATIONS: usize = 256;
const MAX_PATHS: usize = 64;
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
    // With no operations, the origin's own headers say how long its replies last.
    let usual_ttl = Duration::from_secs(if file.operation.is_empty() { 86_400 } else { 60 });
    let millisecond = Duration::from_millis(1);
    let ttl = duration(&file.ttl, millisecond)?.unwrap_or(usual_ttl);
    let Dimensions { space, times, settling, edge_ttl, bounded, margins } =
        Dimensions::compile(&file.dimension)?;
    let space = Arc::new(space);
    let namespaces = &file.namespaces;
    let scope =
        Scope { space: &space, namespaces, ttl, edge_ttl, settling, times, bounded, margins };
    let paths = paths(&file.path)?;
    let mut origins = running::origins(&file.origin)?;
    if let Some(written) = &file.origin_path {
        let ([prefix], [_]) = (&self::paths(written)?[..], &paths[..]) else {
            return Err(Mistake::at(
                written,
                "`origin_path` stands in for one `path`; give one of each",
            ));
        };
        origins.iter_mut().for_each(|origin| origin.set_prefix(prefix));
    }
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
    let base = file.base.as_ref().and_then(|name| base_text(name.get_ref()));
    let texts = [&definition.toml].into_iter().chain(definition.stylesheets.values());
    for text in texts.map(String::as_str).chain(base) {
        revision.update(blake3::hash(text.as_bytes()).as_bytes());
    }
    let mut declared = file.operation.iter().zip(&operations);
    if let Some((table, _)) =
        declared.find(|(_, it)| it.poll_period().is_some_and(|poll| poll > ttl.min(it.ttl) / 2))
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
        origins,
        path: paths[0].clone(),
        paths,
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
        longest_operation_ttl: operations.iter().map(|it| it.ttl).max().unwrap_or_default(),
        has_text_bodies: operations.iter().any(|it| it.reads_body_as_text()),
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
        hosts: hosts(&file.hosts)?,
        forward_client: file.forward_client,
        strips_path: file.origin_path.is_some(),
        strict: file.strict,
        verify: within(&file.verify, 0.0..=1.0)?.unwrap_or(if prove { USUAL_VERIFY } else { 0.0 }),
        prove,
    })
}

fn alias(text: &Spanned<String>) -> Result<http::uri::Authority, Mistake> {
    let host = text.get_ref().parse::<Uri>().ok().and_then(|url| url.into_parts().authority);
    host.ok_or_else(|| {
        Mistake::at(text, "this is not a host; write one like \"https://maps.example\"")
    })
}

/// At least one.
fn paths(value: &Loose) -> Result<Vec<String>, Mistake> {
    let path = |value: &toml::Value| {
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"?#".contains(&byte);
        match value
            .as_str()
            .filter(|path| path.bytes().all(is_plain))
            .and_then(|it| it.strip_prefix('/'))
        {
            Some(rest) => Ok(format!("/{}", rest.trim_end_matches('/'))),
            None => Err(format!(
                "{value} is not a path; \
                 start it with `/`, leave out any query, and percent-encode it as clients do"
            )),
        }
    };
    let paths = each(value, path)?;
    if paths.len() > MAX_PATHS {
        return Err(Mistake::at(
            value,
            format!("a service has at most {MAX_PATHS} paths; give a shorter one above them"),
        ));
    }
    Ok(paths)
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

fn hosts(names: &[Spanned<String>]) -> Result<Vec<String>, Mistake> {
    if let Some(extra) = names.get(MAX_PATHS) {
        let why =
            format!("a service has at most {MAX_PATHS} hosts; write one like \"*.example.org\"");
        return Err(Mistake::at(extra, why));
    }
    let host = |name: &Spanned<String>| {
        let text = name.get_ref().trim_end_matches('.').to_ascii_lowercase();
        let plain = text.strip_prefix("*.").unwrap_or(&text);
        let is_host = !plain.contains('*')
            && plain.parse::<http::uri::Authority>().is_ok_and(|it| it.host() == plain);
        let why = "this is not a host; write one like \"maps.example.org\", with no scheme or port";
        if is_host { Ok(text) } else { Err(Mistake::at(name, why)) }
    };
    names.iter().map(host).collect()
}
