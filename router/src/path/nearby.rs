//! Asks a neighbour for what it is thought to hold, and answers neighbours that ask.
//!
//! In a mesh, every invalidation goes to every router, so a copy needs no lease. The neighbour
//! answers only if it has applied every invalidation that the asker has.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cellway_mapping::{Mapped, Query, Reason};
use cellway_protocol::directory::Event;
use cellway_protocol::filter::hash;
use cellway_protocol::fresh::Lease;
use cellway_protocol::lookaround::{self, Sought};
use cellway_space::Region;
use http::{Method, StatusCode};

use super::fetch::Upstream;
use super::forward::{Forwarded, Sending};
use super::read::Read;
use super::{Exchange, Outbound, Sender, Served, Verdict};
use crate::catalog::Entry;
use crate::mesh::{Way, header};
use crate::net::Response;
use crate::node::Node;
use crate::overlay::{Detour, range_of};

/// In a response's extensions: how many links it has crossed since the origin or a cache.
#[derive(Clone, Copy)]
pub(super) struct Hops(pub(super) u32);

impl Node {
    pub(super) async fn fetch_nearby<'a>(self: &Arc<Self>, read: Read<'a>) -> Option<Upstream<'a>> {
        let Read { entry, outbound, query } = read;
        if !self.overlay.is_joined() || query.private {
            return None;
        }
        let ((key, range), stamp) =
            (range_of(&entry.service, query.variant, query.outer()), self.stamp(&entry.service));
        let (detour, why) = match self.look_around(entry, Sought::Range(key, &range)) {
            Some(detour) => (detour, "neighbour"),
            // The first router has searched for all.
            None if outbound.sender == Sender::Child => return None,
            None => (self.search_directory(entry, key, range).await?, "directory"),
        };
        let forwarded = self.ask_neighbour(detour, entry, outbound, Sending::READ_WHOLE).await?;
        Some(self.keep(read, stamp, forwarded, why, None).await)
    }

    /// Unsafe requests invalidate only on their way, so what is older than the last one is refused.
    pub(super) async fn fetch_object_nearby(
        &self,
        entry: &Entry,
        outbound: &Outbound,
        object: u64,
    ) -> Option<Forwarded> {
        let is_shared = self.overlay.is_joined()
            && entry.service.credentials_in(&outbound.request.headers).is_none();
        let detour = is_shared.then(|| self.look_around(entry, Sought::Object(object)))??;
        let (asked, forwarded) =
            (self.now(), self.ask_neighbour(detour, entry, outbound, Sending::READ).await?);
        let changed = Duration::from_millis(entry.changed_at_ms.load(Relaxed));
        (asked.saturating_sub(forwarded.age?) > changed).then_some(forwarded)
    }

    async fn ask_neighbour(
        &self,
        Detour { name, url, patience }: Detour,
        entry: &Entry,
        outbound: &Outbound,
        mut sending: Sending,
    ) -> Option<Forwarded> {
        let way = Way {
            url,
            failed: Default::default(),
            seen: Some(self.links.lock().fresh.machine.seen()?),
        };
        let asking = self.send_to_router(&way, header::AROUND, entry, outbound, &mut sending);
        let answered = tokio::time::timeout(patience, asking).await.ok().and_then(Result::ok);
        if answered.is_none() {
            self.forget_summary(&name);
        }
        answered.filter(|forwarded| forwarded.is_vouched)
    }

    /// From held data, or not at all.
    pub(super) async fn serve_neighbour(
        self: &Arc<Self>,
        entry: &Arc<Entry>,
        outbound: &Outbound,
        exchange: &Exchange,
    ) -> Served {
        let (service, request) = (&entry.service, &outbound.request);
        let is_in_step = |region| {
            self.lease(exchange, service, region).is_some_and(|lease| lease != Lease::Behind)
        };
        let (mapped, nowhere) = (service.map(request), Region::new(Vec::new()));
        let held = match &mapped {
            Mapped::Read(query) if is_in_step(query.outer()) => self
                .answer_from_held(Read { entry, outbound, query })
                .await
                .ok()
                .map(|held| held.served),
            Mapped::Forward(forward)
                if forward.reason == Reason::NoOperation
                    && matches!(request.method, Method::GET | Method::HEAD)
                    && is_in_step(&nowhere) =>
            {
                self.held_object(entry, request)
            }
            _ => None,
        };
        held.unwrap_or_else(|| {
            let mut response = Response::default();
            *response.status_mut() = StatusCode::GATEWAY_TIMEOUT;
            Served { response, verdict: Verdict::Bypass("not-held"), age: None, is_vouched: false }
        })
    }

    /// Whether this router is one of those on the reply's way that keep it.
    pub(super) fn is_on_the_ring(&self, response: &Response, object: impl FnOnce() -> u64) -> bool {
        let (radius, hops) = (
            self.config.joining.cache_radius,
            response.extensions().get().map_or(1, |&Hops(hops)| hops),
        );
        radius == 1 || lookaround::keeps(object(), hops, radius)
    }

    /// Tells the range directory of a region that is now held.
    pub(crate) fn advertise(self: &Arc<Self>, entry: &Entry, query: &Query) {
        if self.config.joining.range_directory.is_some() && query.can_fill() {
            let (key, range) = range_of(&entry.service, query.variant, query.proven());
            self.tell_directory(&entry.service.name, Event::Holds(key, range));
        }
    }

    /// Fetches and keeps a region that no client has asked for.
    pub(crate) async fn prefetch(
        self: &Arc<Self>,
        entry: &Arc<Entry>,
        outbound: &Outbound,
        query: &Query,
    ) -> Option<()> {
        self.fetch(Read { entry, outbound, query }, "warm-up", None).await.ok().map(drop)
    }
}

pub(super) fn object_of(query: &Query) -> u64 {
    hash(&format!("{}{:?}{:?}", query.variant, query.region, query.page))
}
