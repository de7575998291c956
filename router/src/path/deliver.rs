//! Finishes a reply: counts and logs it, and adds `Cache-Status` and what a child needs to know.

use std::fmt;
use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cellway_mapping::SoapVersion;
use cellway_protocol::evidence::{Doubt, Rung};
use http::header::AGE;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::nearby::Hops;
use super::plain::Cached;
use super::{Exchange, Problem, Sender, Served};
use crate::access::AccessLine;
use crate::counts::Outcome;
use crate::mesh::header;
use crate::net::Response;
use crate::node::Node;

pub(super) const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// What this router did with a request; displayed as `Cache-Status` parameters (RFC 9211).
#[derive(Clone, Copy)]
pub(super) enum Verdict {
    Hit {
        source: &'static str,
        fresh_for: Duration,
    },
    /// A measurement within the client's tolerance was found this many links away.
    Measured {
        hops: usize,
    },
    /// It shared another request's fetch.
    Collapsed,
    /// Only the missing part was fetched.
    Partial,
    Miss {
        why: &'static str,
        stored: bool,
    },
    /// Held data could have answered, but for a doubt. The variant stands on `rung`.
    Doubted {
        doubt: Doubt,
        rung: Rung,
        stored: bool,
    },
    /// The next hop failed, and expired data answered.
    Stale {
        expired_for: Duration,
    },
    /// The HTTP cache dealt with it.
    Plain(Cached),
    Bypass(&'static str),
    /// There was too much to do.
    Refused(&'static str),
    Failed(&'static str),
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hit { source, fresh_for } => {
                write!(f, "hit; ttl={}; detail={source}", fresh_for.as_secs())
            }
            Self::Measured { hops: 0 } => write!(f, "hit; detail=measurement"),
            Self::Measured { .. } => write!(f, "fwd=miss; detail=measurement"),
            Self::Partial => write!(f, "fwd=partial; detail=partly-held"),
            Self::Collapsed => write!(f, "fwd=miss; collapsed; detail=merged"),
            Self::Miss { why, stored: true } => write!(f, "fwd=miss; stored; detail={why}"),
            Self::Miss { why, stored: false } => write!(f, "fwd=miss; detail={why}"),
            Self::Doubted { doubt, rung, stored } => {
                let stored = if *stored { "; stored" } else { "" };
                write!(f, "fwd=miss{stored}; rung={}; detail={}", rung.name(), doubt.name())
            }
            Self::Plain(cached) => cached.fmt(f),
            Self::Bypass(why) => write!(f, "fwd=bypass; detail={why}"),
            Self::Stale { expired_for } => {
                write!(f, "fwd=stale; ttl=-{}; detail=stale-if-error", expired_for.as_secs() + 1)
            }
            Self::Refused(why) | Self::Failed(why) => write!(f, "detail={why}"),
        }
    }
}

impl Verdict {
    /// Why the request was not answered here.
    fn reason(self) -> Option<&'static str> {
        match self {
            Self::Miss { why, .. } | Self::Bypass(why) | Self::Refused(why) | Self::Failed(why) => {
                Some(why)
            }
            Self::Plain(Cached::Fetched { reason, .. }) => Some(reason),
            Self::Doubted { doubt, .. } => Some(doubt.name()),
            Self::Partial => Some("partly-held"),
            Self::Measured { hops: 1.. } => Some("measurement"),
            _ => None,
        }
    }

    fn outcome(self) -> Outcome {
        match self {
            Self::Hit { .. } | Self::Measured { hops: 0 } => Outcome::Hit,
            Self::Collapsed => Outcome::Merged,
            Self::Partial => Outcome::Partial,
            Self::Miss { .. } | Self::Doubted { .. } | Self::Measured { .. } => Outcome::Miss,
            Self::Stale { .. } => Outcome::Stale,
            Self::Plain(cached) => cached.outcome(),
            Self::Bypass(_) => Outcome::Bypass,
            Self::Refused(_) => Outcome::Refused,
            Self::Failed(_) => Outcome::Failed,
        }
    }
}

impl Node {
    pub(super) fn deliver(&self, served: Result<Served, Problem>, exchange: &Exchange) -> Response {
        let router = &self.config.name;
        let service = exchange.entry.as_ref().map(|entry| &*entry.service.name);
        // The trace id of a W3C `traceparent`, which itself goes on unchanged.
        let trace = exchange.traceparent.as_ref().and_then(|value| value.to_str().ok()?.get(3..35));
        let Served { mut response, verdict, age, is_vouched } = served.unwrap_or_else(|problem| {
            let verdict =
                if problem.retry_after().is_some() { Verdict::Refused } else { Verdict::Failed };
            let soap =
                SoapVersion::of_request(exchange.content_type.as_ref(), exchange.has_soap_action);
            let response = problem.report(router, service, soap, trace);
            Served { response, verdict: verdict(problem.kind().1), age: None, is_vouched: false }
        });
        let (status, elapsed, outcome) =
            (response.status().as_u16(), exchange.started.elapsed(), verdict.outcome());
        match &exchange.entry {
            Some(entry) => entry.counts.count(
                exchange.sender == Sender::Client,
                outcome,
                verdict.reason(),
                elapsed,
            ),
            None => _ = self.unrouted.fetch_add(1, Relaxed),
        }

        if let (Some(log), Some(logged), Some(entry)) =
            (&self.access_log, &exchange.logged, &exchange.entry)
        {
            let was_forwarded =
                matches!(outcome, Outcome::Miss | Outcome::Partial | Outcome::Bypass);
            let line = AccessLine {
                time: logged.time,
                client: Some(logged.client),
                service: entry.service.name.clone(),
                status,
                bytes: response.body().length(),
                upstream_ms: was_forwarded.then(|| elapsed.as_micros() as f64 / 1e3),
                meaning: logged.meaning.clone().unwrap_or_else(|| crate::Meaning::Unmapped {
                    reason: verdict.reason().unwrap_or_default().to_owned(),
                }),
            };
            log.add_for(line, response.body_mut());
        }
        let hops = response.extensions().get::<Hops>().copied();
        let headers = response.headers_mut();
        add_cache_status(headers, router, verdict);
        // The HTTP cache has set the age itself.
        let is_from_regions = !matches!(verdict, Verdict::Plain(_))
            && (outcome.is_held() || outcome == Outcome::Partial);
        if let Some(age) = age.filter(|_| is_from_regions) {
            headers.insert(AGE, age.as_secs().into());
        }
        if exchange.sender != Sender::Client {
            headers.insert(header::SERVICE_TIME, (elapsed.as_micros() as u64).into());
            headers.extend(is_vouched.then(|| (header::VOUCHED, HeaderValue::from_static("1"))));
            headers.extend(hops.map(|Hops(hops)| (header::HOPS, HeaderValue::from(hops))));
            // Rounded up, so that data never grows younger on its way down.
            headers.extend(age.map(|age| {
                (header::AGE, HeaderValue::from((age.as_millis() as u64).saturating_add(1)))
            }));
        }
        let operation = exchange.operation.as_ref().map(|operation| operation.name.as_str());
        let ms = elapsed.as_micros() as f64 / 1e3;
        tracing::debug!(
            router,
            service,
            operation,
            trace,
            status,
            ms,
            cache = verdict.to_string(),
            "request"
        );
        response
    }
}

/// Adds this router's entry after those of the routers above, all on one line.
fn add_cache_status(headers: &mut HeaderMap, router: &str, verdict: Verdict) {
    let mut line = Vec::with_capacity(96);
    for above in headers.get_all(CACHE_STATUS) {
        line.extend([above.as_bytes(), b", "].concat());
    }
    // A structured-field token starts with a letter; any other name goes in quotes.
    let quote = if router.starts_with(char::is_alphabetic) { "" } else { "\"" };
    _ = write!(line, "{quote}{router}{quote}; {verdict}");
    if let Ok(line) = HeaderValue::from_maybe_shared(bytes::Bytes::from(line)) {
        headers.insert(CACHE_STATUS, line);
    }
}
