//! Finishes a reply: counts and logs it, and adds `Cache-Status` and what a child needs to know.

use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cellway_http::Response;
use cellway_mapping::SoapVersion;
use http::header::AGE;
use http::{HeaderMap, HeaderValue};

use super::verdict::CACHE_STATUS;
use super::{Exchange, Logged, Problem, Proxy, Served, Verdict};
use crate::access::{AccessLine, Meaning};
use crate::messages::header;
use crate::outbound::Sender;
use crate::service::{Outcome, ServiceState};
use crate::upstream::Hops;

impl Proxy {
    pub(super) fn deliver(
        &self,
        service: Option<&ServiceState>,
        served: Result<Served, Problem>,
        exchange: &Exchange,
    ) -> Response {
        let router = &self.tree.config().name;
        let name = service.map(|service| &*service.name);
        // The trace id of a W3C `traceparent`, which itself goes on unchanged.
        let trace = exchange.traceparent.as_ref().and_then(|value| value.to_str().ok()?.get(3..35));
        let mut served = served.unwrap_or_else(|problem| {
            let soap =
                SoapVersion::of_request(exchange.content_type.as_ref(), exchange.has_soap_action);
            let response = problem.report(router, name, soap, trace);
            Served { response, verdict: Verdict::Problem(problem), age: None, is_vouched: false }
        });
        let elapsed = exchange.started.elapsed();
        let outcome = served.verdict.outcome();
        let is_for_client = exchange.sender == Sender::Client;
        match service {
            Some(it) => it.counts().count(is_for_client, outcome, served.verdict.reason(), elapsed),
            None => _ = self.unrouted.fetch_add(1, Relaxed),
        }
        if let (Some(log), Some(logged), Some(service)) =
            (&self.access_log, &exchange.logged, service)
        {
            log.add_for(access_line(service, logged, &served, elapsed), served.response.body_mut());
        }

        add_cache_status(served.response.headers_mut(), router, &served.verdict);
        // The HTTP cache has set the age itself.
        let is_from_regions = !matches!(served.verdict, Verdict::Plain(_))
            && (outcome.is_held() || matches!(served.verdict, Verdict::Partial | Verdict::Widened));
        if let Some(age) = served.age.filter(|_| is_from_regions) {
            served.response.headers_mut().insert(AGE, age.as_secs().into());
        }
        if !is_for_client {
            add_mesh_headers(&mut served, elapsed);
        }
        tracing::debug!(
            router,
            service = name,
            operation = exchange.operation.as_ref().map(|operation| operation.name.as_str()),
            trace,
            status = served.response.status().as_u16(),
            ms = elapsed.as_micros() as f64 / 1e3,
            cache = served.verdict.to_string(),
            "request"
        );
        served.response
    }
}

fn access_line(
    service: &ServiceState,
    logged: &Logged,
    Served { response, verdict, .. }: &Served,
    elapsed: Duration,
) -> AccessLine {
    let was_forwarded =
        matches!(verdict.outcome(), Outcome::Miss | Outcome::Partial | Outcome::Bypass);
    let unmapped = || Meaning::Unmapped { reason: verdict.reason().unwrap_or_default().to_owned() };
    AccessLine {
        time: logged.time,
        client: Some(logged.client),
        service: service.name.clone(),
        status: response.status().as_u16(),
        bytes: response.body().length(),
        upstream_ms: was_forwarded.then(|| elapsed.as_micros() as f64 / 1e3),
        meaning: logged.meaning.clone().unwrap_or_else(unmapped),
    }
}

/// Adds what the router that asked needs to know about the reply.
fn add_mesh_headers(served: &mut Served, elapsed: Duration) {
    let hops = served.response.extensions().get::<Hops>().copied();
    let headers = served.response.headers_mut();
    headers.insert(header::SERVICE_TIME, (elapsed.as_micros() as u64).into());
    if served.is_vouched {
        headers.insert(header::VOUCHED, HeaderValue::from_static("1"));
    }
    if let Some(Hops(hops)) = hops {
        headers.insert(header::HOPS, hops.into());
    }
    // Rounded up, so that data never grows younger on its way down.
    if let Some(age) = served.age {
        headers.insert(header::AGE, (age.as_millis() as u64).saturating_add(1).into());
    }
}

/// Adds this router's entry after those of the routers above, all on one line.
fn add_cache_status(headers: &mut HeaderMap, router: &str, verdict: &Verdict) {
    let mut line = Vec::with_capacity(96);
    for above in headers.get_all(CACHE_STATUS) {
        line.extend_from_slice(above.as_bytes());
        line.extend_from_slice(b", ");
    }
    // A structured-field token starts with a letter; any other name goes in quotes.
    let quote = if router.starts_with(char::is_alphabetic) { "" } else { "\"" };
    _ = write!(line, "{quote}{router}{quote}; {verdict}");
    if let Ok(line) = HeaderValue::from_maybe_shared(bytes::Bytes::from(line)) {
        headers.insert(CACHE_STATUS, line);
    }
}
