//! Decides whether a stored response answers a request, and what to fetch if none does.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::{Method, header};

use crate::directives::Directives;
use crate::stored::Use;
use crate::targets::Table;
use crate::tickets::{Invalidations, Ticket, key_of};
use crate::{Cause, Fetch, Lookup, Now, Request, answer};

/// A handle for looking up one service's responses in a [`Cache`](crate::Cache).
///
/// It takes no lock that another service takes, and stays valid when the service is cleared or
/// defined anew. Keep it and use it by reference: a clone is cheap, but changes shared counts.
#[derive(Clone, Debug)]
pub struct ServiceCache {
    table: Arc<Table>,
    invalidations: Arc<Invalidations>,
}

impl ServiceCache {
    pub(crate) fn new(table: Arc<Table>, invalidations: Arc<Invalidations>) -> Self {
        Self { table, invalidations }
    }

    /// Like [`Cache::look_up`](crate::Cache::look_up). A request for another service is a miss.
    pub fn look_up(&self, request: Request<'_>, now: Now) -> Lookup {
        look_up(Some(&self.table), &self.invalidations, request, now)
    }
}

/// Looks in `table`, if the request's service has one.
pub(crate) fn look_up(
    table: Option<&Table>,
    invalidations: &Invalidations,
    request: Request<'_>,
    now: Now,
) -> Lookup {
    let service = &request.rules.service;
    let key = key_of(service, request.target);
    // The count is read first, so that it misses no invalidation of what is read next.
    let invalidations = invalidations.count(service, key);
    let target = table.and_then(|table| table.get(key));
    let target = target.as_deref().inspect(|target| target.visit());

    let asked = Directives::of_request(request.headers);
    // These are for the origin to evaluate (4.3.2).
    let is_for_origin = [header::IF_MATCH, header::IF_UNMODIFIED_SINCE]
        .iter()
        .any(|name| request.headers.contains_key(name));
    let stored = target.and_then(|target| target.select(request)).filter(|_| !is_for_origin);
    let incomplete = target
        .filter(|_| stored.is_none() && !is_for_origin)
        .and_then(|target| target.incomplete(request));
    let may_narrow = target.is_some_and(|target| target.unnarrowed_until <= now.steady);
    // A stored response that can answer is validated once for every range of it.
    let range = request.headers.get(header::RANGE).filter(|_| stored.is_none());
    let fetch = |cause: Cause, is_background| Fetch {
        reason: cause.name(),
        cause,
        is_shareable: !is_for_origin
            && !asked.no_cache
            && !target.is_some_and(|target| target.is_passed(now))
            && (stored.is_some()
                || request.method == Method::GET && !answer::is_conditional(request)),
        headers: stored
            .filter(|_| is_background || request.method == Method::GET)
            .and_then(|stored| stored.validation(request, is_background)),
        ticket: Ticket { service: service.clone(), key, invalidations },
        sent: now,
        stored: stored.cloned(),
        incomplete: incomplete.filter(|_| may_narrow).cloned(),
        gap: None,
        range_key: range.map_or(0, |range| key_of("range", range.to_str().unwrap_or_default())),
        is_background,
    };
    match stored.map(|stored| (stored, stored.usability(request.rules, &asked, now))) {
        Some((stored, Use::Now)) => Lookup::Hit(stored.answer(request, now), None),
        Some((stored, Use::WhileRevalidating)) => {
            let is_first = !stored.is_revalidating.swap(true, Relaxed);
            Lookup::Hit(stored.answer(request, now), is_first.then(|| fetch(Cause::Stale, true)))
        }
        _ if asked.only_if_cached => Lookup::Unavailable,
        Some((_, Use::Unwanted)) => Lookup::Miss(fetch(Cause::Request, false)),
        Some((_, Use::Stale)) => Lookup::Miss(fetch(Cause::Stale, false)),
        None if is_for_origin => Lookup::Miss(fetch(Cause::Request, false)),
        None if incomplete.is_some() => Lookup::Miss(fetch(Cause::Partial, false)),
        None if target.is_none_or(|it| it.responses.is_empty()) => {
            Lookup::Miss(fetch(Cause::UriMiss, false))
        }
        None => Lookup::Miss(fetch(Cause::VaryMiss, false)),
    }
}
