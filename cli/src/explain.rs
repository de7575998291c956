//! `cellway check` and `cellway explain`: what a definition means, with no router running.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use cellway_mapping::{
    Definition, MAX_REPLY_BYTES, Mapped, Query, Reason, Reply, Request, Service, SoapVersion,
};
use cellway_router::status::VariantStatus;
use cellway_space::CellId;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri};

use crate::operate::Api;
use crate::{say, table};

pub(crate) fn load(file: &Path) -> anyhow::Result<Service> {
    Ok(Definition::load(file)?.compile()?)
}

pub(crate) fn check(file: &Path) -> anyhow::Result<()> {
    let service = load(file)?;
    let Service { name, path, origins, ttl, target_latency, .. } = &service;
    let origin = origins.iter().map(ToString::to_string).collect::<Vec<_>>().join(", or else ");
    say(format!("{}: ok", file.display()));
    say(format!(
        "service {name}: {path} goes to {origin}; ttl {ttl:?}, target {} ms",
        target_latency.as_secs_f64() * 1e3
    ));
    if service.operations.is_empty() {
        say("it has no operations, so every request is relayed");
        return Ok(());
    }
    say(format!("space {}", service.space.describe(service.space.whole())));
    let row = |operation: &std::sync::Arc<cellway_mapping::Operation>| {
        let kind = match (operation.writes.is_some(), operation.has_records()) {
            (true, _) => "write: relayed, then invalidates",
            _ if operation.poll_period().is_some() => {
                "measurement: answered nearby, within a client's Tolerance"
            }
            (false, true) => {
                "read: any region inside held data is answered, once the origin bears that out"
            }
            (false, false) => "read: exact repeats are answered, as it has no `records`",
        };
        vec![operation.name.clone(), kind.to_owned()]
    };
    say(table::render(
        &["operation", "kind"],
        &service.operations.iter().map(row).collect::<Vec<_>>(),
    ));
    Ok(())
}

/// `router` is asked where the request's variant stands, if it is given.
pub(crate) async fn explain(
    file: &Path,
    request_file: &Path,
    reply: Option<&Path>,
    router: Option<Api>,
) -> anyhow::Result<()> {
    let service = load(file)?;
    let request = load_request(&service, request_file)?;
    let line = |label: &str, text: &dyn std::fmt::Display| say(format!("{label:<10} {text}"));
    line("service", &service.name);
    let mapped = service.map(&request);
    let is_unsliced = match &mapped {
        Mapped::Read(query) => !query.is_divisible(),
        Mapped::Write { .. } => false,
        Mapped::Forward(forward) => forward.reason == Reason::NoOperation,
    };
    match mapped {
        Mapped::Read(query) => {
            let cell =
                service.grid(&query).enclosing(&query.region, service.placement.tree.max_depth);
            line("operation", &query.operation.name);
            line("region", &service.space.describe(&query.region));
            line("variant", &query.variant);
            line("cell", &format!("{cell}, the smallest that contains the region"));
            line("rung", &rung(&service, &query, router).await?);
            line("replicas", &replicas(&service, &request, &query));
            if let Some(path) = reply {
                line("reply", &division(&service, &query, path)?);
            }
        }
        Mapped::Write { operation, region } => {
            let scope = region
                .map_or("the whole service".to_owned(), |region| service.space.describe(&region));
            line("operation", &operation.name);
            line("forwarded", &format!("write: it invalidates {scope}"));
        }
        Mapped::Forward(forward) => {
            if let Some(operation) = &forward.operation {
                line("operation", &operation.name);
            }
            line("rung", &"relay");
            line("forwarded", &format!("{}: {}", forward.reason.name(), forward.explanation));
            if forward.reason == Reason::StylesheetFailed {
                bail!("the stylesheet failed: {}", forward.explanation);
            }
        }
    }
    if let Some(miss) = service.nearest_operation(&request).filter(|_| is_unsliced) {
        let failures = miss.failures.join(", and ");
        line("nearest", &format!("to be sliced as {:?}, {failures}", miss.operation.name));
    }
    Ok(())
}

/// How far held data is reused for `query`: at `router`, or else at best.
async fn rung(service: &Service, query: &Query, router: Option<Api>) -> anyhow::Result<String> {
    if !query.is_divisible() {
        return Ok("repeats, as the operation has no ranges or no `records`".to_owned());
    }
    let Some(router) = router else {
        let highest = match query.can_merge() {
            true => "joins",
            false => "slices (joins need an `id` and an `order`)",
        };
        return Ok(match service.prove {
            true => format!(
                "repeats at first, then {highest} as the origin's replies agree; \
                 --admin asks a router"
            ),
            false => format!("{highest}, as the definition is trusted without evidence"),
        });
    };
    let path = format!("services/{}/variants/{}", service.name, query.variant);
    let status: VariantStatus = router.call(Method::GET, &path, None::<&()>).await?;
    Ok(format!("{}: {}", status.rung, status.reason))
}

fn division(service: &Service, query: &Query, path: &Path) -> anyhow::Result<String> {
    let reply =
        Reply { status: StatusCode::OK, headers: HeaderMap::new(), body: read(path)?.into() };
    let records = service
        .divide(query, &reply)
        .with_context(|| format!("{} would not be held", path.display()))?;
    if let Some(flaw) = records.flaw() {
        return Ok(format!("{} records, for exact repeats only: {flaw}", records.len()));
    }
    Ok(match records.len() {
        0 if !query.operation.has_records() => "held whole, for exact repeats".to_owned(),
        0 => "no records; if it has some, check `each` and its namespaces".to_owned(),
        count if records.has_bare_envelope() => format!("{count} records"),
        count => format!(
            "{count} records, in an envelope that is reused only once two replies agree on it"
        ),
    })
}

/// Whether this variant can be replicated, tried on the largest cell that might be.
fn replicas(service: &Service, request: &Request, query: &Query) -> String {
    if query.private {
        return "none, as the request carries credentials".to_owned();
    } else if !query.can_fill() {
        return "only from a provider, as the operation has no ranges or no `records`".to_owned();
    }
    let grid = service.grid(query);
    let mut found = (CellId::ROOT, service.space.whole().clone());
    for _ in 0..service.placement.tree.min_depth {
        let inner =
            grid.children(found.0, &found.1).find(|(_, child)| child.overlaps(&query.region));
        found = inner.unwrap_or(found);
    }
    match service.request_for(&service.sample(request), &found.1, 0) {
        Ok((_, fill)) => format!(
            "a fill of cell {} would ask for {}",
            found.0,
            service.space.describe(&fill.region)
        ),
        Err(why) => format!("none: {why}"),
    }
}

fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path)
        .and_then(|file| file.take(MAX_REPLY_BYTES as u64 + 1).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {}; check the path", path.display()))?;
    ensure!(
        bytes.len() <= MAX_REPLY_BYTES,
        "{} is over 32 MiB; check that it is the right file",
        path.display()
    );
    Ok(bytes)
}

/// Reads UTF-8, or UTF-16 with a byte-order mark.
pub(crate) fn read_text(path: &Path) -> anyhow::Result<String> {
    Ok(encoding_rs::UTF_8.decode(&read(path)?).0.into_owned())
}

/// Reads a request from a file. A URL may also stand in place of the file.
pub(crate) fn load_request(service: &Service, path: &Path) -> anyhow::Result<Request> {
    let url = path.to_str().filter(|url| url.starts_with("http://") || url.starts_with("https://"));
    let bytes = url.map_or_else(|| read(path), |url| Ok(url.into()))?;
    let request = read_request(service, bytes).with_context(|| path.display().to_string())?;
    let asked = request.target.path();
    ensure!(
        service.claims(asked),
        "the request is for {asked}, which is not under the service's path {}",
        service.path
    );
    Ok(request)
}

/// Reads a whole HTTP request, a URL to get, or else a body to post to the service's path.
fn read_request(service: &Service, bytes: Vec<u8>) -> anyhow::Result<Request> {
    let marked =
        encoding_rs::Encoding::for_bom(&bytes).map(|(encoding, _)| encoding.decode(&bytes).0);
    let text = marked.as_ref().map_or(&bytes[..], |text| text.as_bytes()).trim_ascii_start();
    ensure!(!text.is_empty(), "it is empty; give a SOAP envelope, an HTTP request or a URL");
    let target = |url: &[u8]| {
        let url = Uri::try_from(url).ok().and_then(|url| url.into_parts().path_and_query);
        url.context("its URL is not valid; percent-encode it as a client would")
    };

    let mut fields = [httparse::EMPTY_HEADER; 100];
    let mut head = httparse::Request::new(&mut fields);
    // A request with no body is often saved without its closing blank line.
    let closed = [text, b"\n\n"].concat();
    if let Ok(httparse::Status::Complete(length)) = head.parse(&closed) {
        let field = |field: &httparse::Header<'_>| {
            Ok((field.name.parse::<HeaderName>()?, HeaderValue::from_bytes(field.value)?))
        };
        return Ok(Request {
            method: head.method.unwrap_or_default().parse()?,
            target: target(head.path.unwrap_or_default().as_bytes())?,
            headers: head.headers.iter().map(field).collect::<anyhow::Result<_>>()?,
            body: text.get(length..).unwrap_or_default().to_vec().into(),
        });
    }
    let first_line =
        String::from_utf8_lossy(text.split(|&byte| byte == b'\n').next().unwrap_or_default());
    ensure!(
        first_line.starts_with('<') || !first_line.contains(" HTTP/"),
        "its HTTP head is malformed; write `METHOD /path HTTP/1.1`, one header a line, and a \
         blank line, with no stray spaces"
    );
    if text.starts_with(b"/") || text.starts_with(b"http") {
        return Ok(Request {
            method: Method::GET,
            target: target(text.trim_ascii())?,
            headers: HeaderMap::new(),
            body: "".into(),
        });
    }
    // With no charset, so that the file's own declaration decides.
    let is_soap_1_2 =
        String::from_utf8_lossy(text).replace('\0', "").contains(SoapVersion::V1_2.namespace());
    let other = if text.starts_with(b"{") { "application/json" } else { "text/xml" };
    let media = HeaderValue::from_static(if is_soap_1_2 { "application/soap+xml" } else { other });
    let headers = HeaderMap::from_iter([(CONTENT_TYPE, media)]);
    Ok(Request {
        method: Method::POST,
        target: target(service.path.as_bytes())?,
        headers,
        body: bytes.into(),
    })
}
