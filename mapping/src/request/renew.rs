//! Gives a generated request ids and timestamps of its own.
//!
//! An origin may refuse a stale timestamp, or answer an id that it has seen with its earlier reply.

use cellway_space::{Kind, TimeFormat, Value};
use cellway_xslt::Budget;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::view::{Edits, View};
use crate::credentials::{find_uuid, looks_secret};
use crate::headers::is_request_id;
use crate::selector::Selector;
use crate::{Operation, Service};

const SECOND: i64 = 1_000_000_000;
/// The lifetime of a timestamp that does not say when it was made.
const USUAL_LIFETIME: i64 = 300 * SECOND;
/// A number that would be a time no further back than this is taken for one.
const RECENT: i64 = 366 * 86_400 * SECOND;
const RFC_3339: Kind = Kind::Time(TimeFormat::Rfc3339);

/// Adds new ids and timestamps to `edits`. The values in `region` state the region, and stay.
pub(super) fn values<'a>(
    operation: &'a Operation,
    view: &View<'a>,
    region: &Edits<'a>,
    edits: &mut Edits<'a>,
) {
    let now = jiff::Timestamp::now().as_second() * SECOND;
    let find = |selector| view.select(selector, &mut Budget::default()).ok().flatten();

    let [created, expires] = &operation.timestamp;
    let stated = |selector| find(selector).and_then(|slot| read_time(&slot.value));
    let lifetime = stated(expires).zip(stated(created));
    let lifetime = lifetime.map_or(USUAL_LIFETIME, |(end, start)| end.saturating_sub(start));
    for (selector, time) in [(created, now), (expires, now.saturating_add(lifetime))] {
        if let Some(slot) = find(selector) {
            edits.set(selector, &slot, &RFC_3339.format_like(&Value::Time(time), &slot.value));
        }
    }
    let envelope = &operation.envelope;
    let echoes = envelope.echoes.iter().enumerate();
    let ids = echoes.filter(|(at, _)| !envelope.callbacks.contains(at)).map(|(_, echo)| echo);
    for selector in ids.chain(&operation.ignore) {
        if let Some(slot) = find(selector).filter(|slot| region.get(slot.place).is_none())
            && let Some(new) = renewed(selector, &slot.value, now)
        {
            edits.set(selector, &slot, &new);
        }
    }
}

pub(super) fn headers(service: &Service, headers: &mut HeaderMap) {
    let is_renewed = |name: &HeaderName| is_request_id(name) && !service.separates(name);
    for (_, value) in headers.iter_mut().filter(|(name, _)| is_renewed(name)) {
        if let Ok(new) = HeaderValue::try_from(new_uuid()) {
            *value = new;
        }
    }
}

/// The time in a WS-Security timestamp, in nanoseconds since 1970.
pub(super) fn read_time(text: &str) -> Option<i64> {
    if let Some(Value::Time(nanos)) = RFC_3339.parse(text) { Some(nanos) } else { None }
}

/// A new value in the place of `old`, if that is a time or an id.
fn renewed(selector: &Selector, old: &str, now: i64) -> Option<String> {
    let old = old.trim();
    for kind in [TimeFormat::Rfc3339, TimeFormat::Unix, TimeFormat::UnixMs].map(Kind::Time) {
        if let Some(Value::Time(time)) = kind.parse(old)
            && (now - RECENT..=now + SECOND).contains(&time)
        {
            return Some(kind.format_like(&Value::Time(now), old));
        }
    }
    if let Some(uuid) = find_uuid(old) {
        return Some([&old[..uuid.start], &new_uuid(), &old[uuid.end..]].concat());
    }
    let name = selector.text.trim_end_matches([']', '\'']).to_ascii_lowercase();
    let is_id = name.ends_with("id") || name.ends_with("nonce");
    if looks_secret(old) {
        Some(format!("{:032x}", rand::random::<u128>()))
    } else if is_id && old.parse::<u64>().is_ok() {
        Some(rand::random_range(100_000_000..1_000_000_000).to_string())
    } else {
        is_id.then(|| format!("{old}-{:08x}", rand::random::<u32>()))
    }
}

/// A random UUID (RFC 9562, version 4).
pub(crate) fn new_uuid() -> String {
    let hex = format!("{:032x}", rand::random::<u128>());
    format!("{}-{}-4{}-a{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
}
