//! `cellway check` and `cellway explain`: what a definition means, with no router running.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, bail};
use cellway_mapping::{
    Definition, MAX_REQUEST_BYTES, Mapped, Query, Reason, Request, Service, SoapVersion,
};
use cellway_space::CellId;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};

use crate::{say, table};

pub(crate) fn load(file: &Path) -> anyhow::Result<Service> {
    Ok(Definition::load(file)?.compile()?)
}

pub(crate) fn check(file: &Path) -> anyhow::Result<()> {
    let service = load(file)?;
    let Service { name, path, origin, ttl, target_latency, .. } = &service;
    say(format!("{}: ok", file.display()));
    say(format!(
        "service {name}: {path} goes to http://{origin}; ttl {ttl:?}, target {target_latency:?}"
    ));
    if service.operations.is_empty() {
        say("it has no operations, so every request is relayed");
        return Ok(());
    }
    say(format!("space {}", service.space.describe(service.space.whole())));
    let row = |operation: &std::sync::Arc<cellway_mapping::Operation>| {
        let kind = match (operation.writes, operation.has_records()) {
            (true, _) => "write: relayed, then invalidates",
            (false, true) => "read: any region inside held data is answered",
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

pub(crate) fn explain(file: &Path, request_file: &Path) -> anyhow::Result<()> {
    let service = load(file)?;
    let request =
        read_request(&service, request_file).with_context(|| request_file.display().to_string())?;
    let line = |label: &str, text: &dyn std::fmt::Display| say(format!("{label:<10} {text}"));
    if !service.claims(request.target.path()) {
        bail!(
            "the request is for {}, which is not under the service's path {}",
            request.target.path(),
            service.path
        );
    }
    line("service", &service.name);
    match service.map(&request) {
        Mapped::Read(query) => {
            let cell =
                service.grid(&query).enclosing(&query.region, service.placement.tree.max_depth);
            line("operation", &query.operation.name);
            line("region", &service.space.describe(&query.region));
            line("variant", &query.variant);
            line("cell", &format!("{cell}, the smallest that contains the region"));
            line("replicas", &replicas(&service, &request, &query));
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
            line("forwarded", &format!("{}: {}", forward.reason.name(), forward.explanation));
            if forward.reason == Reason::StylesheetFailed {
                bail!("the stylesheet failed: {}", forward.explanation);
            }
        }
    }
    Ok(())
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
    match service.request_for(&service.sample(request), &found.1) {
        Ok((_, fill)) => format!(
            "a fill of cell {} would ask for {}",
            found.0,
            service.space.describe(&fill.region)
        ),
        Err(why) => format!("none: {why}"),
    }
}

/// Reads a whole HTTP request, a URL to get, or else a body to post to the service's path.
fn read_request(service: &Service, path: &Path) -> anyhow::Result<Request> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path)
        .and_then(|file| file.take(2 * MAX_REQUEST_BYTES as u64).read_to_end(&mut bytes));
    read.context("cannot read it; check the path")?;
    let text = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&bytes).trim_ascii_start();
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
    let media =
        HeaderValue::from_static(if is_soap_1_2 { "application/soap+xml" } else { "text/xml" });
    let headers = HeaderMap::from_iter([(CONTENT_TYPE, media)]);
    Ok(Request {
        method: Method::POST,
        target: target(service.path.as_bytes())?,
        headers,
        body: bytes.into(),
    })
}
