//! RFC 9111 for a shared cache, on a simulated clock. A test's name ends with its section.
//!
//! What needs a connection is in `router/tests/tree/plain.rs`: writing through (4), 504 when the
//! origin cannot be reached (5.2.2.2), incomplete responses (3.3), and `no-transform` (5.2.2.6).
#![allow(clippy::unwrap_used)]

mod extensions;
mod freshness;
mod parts;
mod services;
mod storing;
mod validation;

use std::time::{Duration, SystemTime};

use cellway_cache::{Answer, Cache, Head, Lookup, Now, Received, Request, Rules};
use http::{HeaderMap, HeaderName, Method, StatusCode};

/// A cache in front of an origin whose next response each story states.
struct World {
    cache: Cache,
    rules: Rules,
    seconds: u64,
    /// How long the origin takes.
    delay: u64,
    /// Numbers the origin's bodies.
    calls: u32,
}

/// What came of a request.
#[derive(Debug)]
struct Got {
    status: u16,
    headers: HeaderMap,
    body: String,
    /// The request's headers, if it reached the origin.
    sent: Option<HeaderMap>,
}

const FRESH: &str = "200 | cache-control: max-age=60";
const TAGGED: &str = "200 | cache-control: max-age=60 | etag: \"a\"";

/// A first line, and then headers, with ` | ` between.
fn message(text: &str) -> (&str, HeaderMap) {
    let mut lines = text.split(" | ");
    let header = |line: &str| {
        let (name, value) = line.split_once(':').unwrap();
        (name.parse::<HeaderName>().unwrap(), value.trim().parse().unwrap())
    };
    (lines.next().unwrap(), lines.map(header).collect())
}

fn wall(seconds: i64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000u64.saturating_add_signed(seconds))
}

/// The date this long after a story's start.
fn date(seconds: i64) -> String {
    httpdate::fmt_http_date(wall(seconds))
}

impl World {
    fn new() -> Self {
        let rules = Rules {
            service: "it".into(),
            ttl: Duration::from_secs(86_400),
            stale_if_error: Duration::ZERO,
            also_vary: Vec::new(),
            ignored: Vec::new(),
        };
        Self { cache: Cache::with_parts(1 << 20), rules, seconds: 0, delay: 0, calls: 0 }
    }

    /// One that has had `response` to a plain GET.
    fn with(response: &str) -> Self {
        let mut world = Self::new();
        world.ask("GET /", response);
        world
    }

    fn after(mut self, seconds: u64) -> Self {
        self.seconds += seconds;
        self
    }

    fn now(&self) -> Now {
        Now { steady: Duration::from_secs(self.seconds), wall: wall(self.seconds as i64) }
    }

    /// Whether `request` is answered without the origin, which would fail.
    fn hits(&mut self, request: &str) -> bool {
        let got = self.ask(request, "down");
        got.sent.is_none() && got.status != 504
    }

    /// Does what the router does. The origin's `response` may be `down`.
    fn ask(&mut self, request: &str, response: &str) -> Got {
        let (line, headers) = message(request);
        let (status, replied) = message(response);
        let (method, target) = line.split_once(' ').unwrap();
        let method: Method = method.parse().unwrap();
        let secret = headers.get("authorization").or(headers.get("cookie"));
        let credentials = secret.map(|secret| blake3::hash(secret.as_bytes()).into());
        let request =
            Request { rules: &self.rules, method: &method, target, headers: &headers, credentials };
        let unavailable =
            |sent| Got { status: 504, headers: HeaderMap::new(), body: String::new(), sent };
        let head =
            |status| Head { status, headers: &replied, held_for: Duration::ZERO, may_keep: true };
        if !method.is_safe() {
            self.cache.changed(&self.rules, target, head(status.parse().unwrap()), |_, host| {
                host == "origin"
            });
            return unavailable(Some(headers));
        }
        let (early, fetch) = match self.cache.look_up(request, self.now()) {
            Lookup::Hit(answer, None) => return Got::of(answer, None),
            Lookup::Hit(answer, Some(fetch)) => (Some(answer), fetch),
            Lookup::Miss(fetch) => (None, fetch),
            Lookup::Unavailable => return unavailable(None),
        };
        let sent = Some(fetch.headers.clone().unwrap_or(headers.clone()));
        self.seconds += self.delay;
        self.calls += 1;
        let Ok(status) = status.parse::<StatusCode>() else {
            return match early.or_else(|| self.cache.failed(&fetch, request, self.now())) {
                Some(answer) => Got::of(answer, sent),
                None => unavailable(sent),
            };
        };
        let body = format!("body {}", self.calls);
        let late = match self.cache.received(&fetch, request, head(status), self.now()) {
            Received::Validated(answer) | Received::Stale(answer) => Got::of(answer, sent.clone()),
            Received::Again(again) => {
                Got { body: "again".to_owned(), ..unavailable(again.headers.clone()) }
            }
            Received::Pass(storing) => {
                storing.into_iter().for_each(|storing| self.cache.store(storing, body.as_bytes()));
                Got { status: status.as_u16(), headers: replied.clone(), body, sent: sent.clone() }
            }
        };
        early.map_or(late, |answer| Got::of(answer, sent))
    }
}

impl Got {
    fn of(answer: Answer, sent: Option<HeaderMap>) -> Self {
        let body = String::from_utf8(answer.body.to_vec()).unwrap();
        Self { status: answer.status.as_u16(), headers: answer.headers, body, sent }
    }
}

#[track_caller]
fn assert_reused(is_reused: bool, responses: &[&str]) {
    for response in responses {
        assert_eq!(World::with(response).after(1).hits("GET /"), is_reused, "{response}");
    }
}

/// It answers a second before `seconds` are up, and not when they are.
#[track_caller]
fn assert_lasts(seconds: u64, response: &str) {
    assert!(World::with(response).after(seconds - 1).hits("GET /"), "{response} ends early");
    assert!(!World::with(response).after(seconds).hits("GET /"), "{response} lasts too long");
}
