//! Fetches a read from upstream, whole or only its missing parts, and keeps what comes.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{MAX_REPLY_BYTES, Query, Records, Reply, Service, Unkept};
use cellway_protocol::placement::Timing;
use cellway_replica::{Answer, Fetched, Lookup, Wanted};
use futures_util::future::join_all;

use super::forward::Forwarded;
use super::{Outbound, Served, Verdict};
use crate::net::SendError;
use crate::node::Node;
use crate::placing::millis;

/// Larger replies are divided off the I/O threads.
const LARGEST_INLINE_REPLY: usize = 128 << 10;

/// A reply from upstream, and what was made of it.
pub(super) struct Upstream<'a> {
    pub(super) served: Served,
    pub(super) records: Option<Arc<Records>>,
    fetched: Fetched<'a>,
}

impl Node {
    /// `why` is the reason for the miss.
    pub(super) async fn fetch<'a>(
        &self,
        service: &'a Arc<Service>,
        outbound: &Outbound,
        query: &Query,
        why: &'static str,
    ) -> Result<Upstream<'a>, SendError> {
        let stamp = self.stamp(service);
        let Forwarded { response, age, upstream_time } =
            self.forward(service, outbound, None, true).await?;
        let began = self.now();
        let (response, reply) = Forwarded::buffer(response, MAX_REPLY_BYTES).await?;
        if let Some(reply) = reply.as_ref().filter(|reply| reply.status.is_success()) {
            let timing = Timing::Forwarded {
                waited_ms: millis(self.now() - stamp.sent),
                upstream_ms: millis(upstream_time),
                transfer_ms: millis(self.now() - began),
                bytes: reply.body.len() as u64,
            };
            self.time(service, timing);
        }

        let fetched = stamp.aged(age.unwrap_or_default());
        let divided = match reply {
            Some(reply) => divide(service, query, reply).await,
            None => Err(Unkept::TooLarge),
        };
        let kept = divided
            .clone()
            .map_err(Into::into)
            .and_then(|records| self.store.keep(fetched, records));
        if let Err(why) = &kept {
            tracing::debug!(service = &*service.name, why = why.to_string(), "reply not kept");
        }
        let verdict = Verdict::Miss {
            why: kept.as_ref().err().map_or(why, |refusal| refusal.name()),
            stored: kept.is_ok(),
        };
        Ok(Upstream { served: Served { response, age, verdict }, records: divided.ok(), fetched })
    }

    /// Fetches the parts of `query` that are not held, all at once, and answers from the lot.
    ///
    /// If any part is not whole and plain, it gives up, so that the client hears the origin's own words.
    pub(super) async fn complete(
        &self,
        service: &Arc<Service>,
        outbound: &Outbound,
        query: &Query,
    ) -> Option<Answer> {
        let wanted = |now| Wanted {
            service: &service.name,
            query,
            now,
            min_fresh: Duration::ZERO,
            only: None,
        };
        let gaps = self.store.missing(wanted(self.now()))?;
        let requests: Vec<_> = gaps
            .iter()
            .map(|gap| service.request_for(&outbound.request, gap, 0).ok())
            .collect::<Option<_>>()?;
        let fetches = requests.into_iter().map(|(request, part)| async move {
            let outbound = Outbound { request, ..outbound.clone() };
            let upstream = self.fetch(service, &outbound, &part, "partial").await.ok()?;
            Some((upstream.fetched, upstream.records?))
        });
        let parts: Vec<_> = join_all(fetches).await.into_iter().collect::<Option<_>>()?;
        match self.store.look_up_with(wanted(self.now()), parts) {
            Lookup::Hit(answer) => Some(answer),
            _ => None,
        }
    }

    /// Notes the moment before data is asked for.
    pub(crate) fn stamp<'a>(&self, service: &'a Service) -> Fetched<'a> {
        Fetched::at(&service.name, self.store.ticket(), self.now(), service.ttl)
    }
}

pub(crate) async fn divide(
    service: &Arc<Service>,
    query: &Query,
    reply: Reply,
) -> Result<Arc<Records>, Unkept> {
    if reply.body.len() <= LARGEST_INLINE_REPLY
        && !reply.headers.contains_key(http::header::CONTENT_ENCODING)
    {
        return service.divide(query, &reply).map(Arc::new);
    }
    let (service, query) = (service.clone(), query.clone());
    let divided =
        tokio::task::spawn_blocking(move || service.divide(&query, &reply).map(Arc::new)).await;
    divided.unwrap_or_else(|error| Err(Unkept::Unreadable(error.to_string())))
}
