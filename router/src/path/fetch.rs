//! Fetches a read from upstream, whole or only its missing parts, and keeps what comes.

use std::sync::Arc;

use cellway_mapping::{Query, Records, Reply, Service, Unkept};
use cellway_protocol::placement::Timing;
use cellway_replica::{Answer, Fetched, Lookup, Wanted};
use futures_util::future::join_all;
use http::HeaderValue;

use super::deliver::CACHE_STATUS;
use super::forward::{Forwarded, Sending, Unread};
use super::read::Read;
use super::{Outbound, Sender, Served, Verdict};
use crate::clock::millis;
use crate::net::SendError;
use crate::node::Node;

/// Larger replies are divided off the I/O threads.
const LARGEST_INLINE_REPLY: usize = 128 << 10;

/// A reply from upstream, and what was made of it.
pub(super) struct Upstream<'a> {
    pub(super) served: Served,
    pub(super) records: Option<Arc<Records>>,
    fetched: Fetched<'a>,
}

/// An answer made of held parts and fetched ones.
pub(super) struct Completed {
    pub(super) answer: Answer,
    /// The routers above vouch for all of it.
    pub(super) is_vouched: bool,
    /// Their `Cache-Status`, for a part that none of them held if there is one.
    pub(super) status_above: Option<HeaderValue>,
}

impl Node {
    /// `why` is the reason for the miss.
    pub(super) async fn fetch<'a>(
        self: &Arc<Self>,
        read: Read<'a>,
        why: &'static str,
    ) -> Result<Upstream<'a>, SendError> {
        let (service, stamp) = (&read.entry.service, self.stamp(&read.entry.service));
        let forwarded = self.forward(read.entry, read.outbound, Sending::READ_WHOLE).await?;
        let Forwarded { ref reply, upstream_time, transfer_time, .. } = forwarded;
        if let Some(reply) = reply.as_ref().ok().filter(|reply| reply.status.is_success()) {
            let timing = Timing::Forwarded {
                waited_ms: millis(self.now() - stamp.sent),
                upstream_ms: millis(upstream_time),
                transfer_ms: millis(transfer_time),
                bytes: reply.body.len() as u64,
            };
            self.time(service, timing);
        }

        Ok(self.keep(read, stamp, forwarded, why).await)
    }

    /// `stamp` was taken before the request was sent.
    pub(super) async fn keep<'a>(
        self: &Arc<Self>,
        Read { entry, outbound, query }: Read<'a>,
        stamp: Fetched<'a>,
        Forwarded { response, reply, age, is_vouched, .. }: Forwarded,
        why: &'static str,
    ) -> Upstream<'a> {
        let (service, fetched) = (&entry.service, stamp.aged(age.unwrap_or_default()));
        let refused = |name, why: &dyn std::fmt::Display| {
            tracing::debug!(service = &*service.name, why = why.to_string(), "reply not kept");
            name
        };
        let divided = match reply {
            Ok(reply) => {
                self.divide(service, query, reply).await.map_err(|why| refused(why.name(), &why))
            }
            Err(Unread::Crowded) => Err("no-room"),
            Err(_) => Err(Unkept::TooLarge.name()),
        };
        let kept = divided.clone().and_then(|records| match is_vouched {
            true if outbound.sender != Sender::Fill
                && !self.is_on_the_ring(&response, || super::nearby::object_of(query)) =>
            {
                Err("off-the-ring")
            }
            true => self.store.keep(fetched, records).map_err(|why| refused(why.name(), &why)),
            false => Err("not-vouched"),
        });
        if kept.is_ok() && divided.as_ref().is_ok_and(|records| records.flaw().is_none()) {
            self.advertise(entry, query);
        }
        let verdict = Verdict::Miss { why: kept.err().unwrap_or(why), stored: kept.is_ok() };
        Upstream {
            served: Served { response, age, verdict, is_vouched },
            records: divided.ok(),
            fetched,
        }
    }

    /// Fetches the parts of a read that are not held, all at once, and answers from the lot.
    ///
    /// If any part is not whole and plain, it gives up, so that the client hears the origin's own words.
    pub(super) async fn complete(
        self: &Arc<Self>,
        read: Read<'_>,
    ) -> Result<Option<Completed>, SendError> {
        let (Read { outbound, query, .. }, service) = (read, &read.entry.service);
        let wanted = || Wanted::new(&service.name, query, self.now());
        let requests = self.store.missing(wanted()).and_then(|gaps| {
            gaps.iter()
                .map(|gap| service.request_for(&outbound.request, gap, 0).ok())
                .collect::<Option<Vec<_>>>()
        });
        let Some(requests) = requests else { return Ok(None) };
        let requests: Vec<_> = requests
            .into_iter()
            .map(|(request, part)| (Outbound { request, ..outbound.clone() }, part))
            .collect();
        let fetches = requests
            .iter()
            .map(|(outbound, query)| self.fetch(Read { outbound, query, ..read }, "partial"));
        let (mut parts, mut statuses, mut is_vouched) = (Vec::new(), Vec::new(), true);
        for upstream in join_all(fetches).await {
            match upstream {
                Ok(Upstream { served, records: Some(records), fetched })
                    if fetched.expires > fetched.sent =>
                {
                    is_vouched &= served.is_vouched;
                    statuses.extend(served.response.headers().get(CACHE_STATUS).cloned());
                    parts.push((fetched, records));
                }
                // Asking for all of it would only wait as long again.
                Err(error @ (SendError::Busy { .. } | SendError::Timeout(_))) => return Err(error),
                _ => return Ok(None),
            }
        }
        let was_held = |line: &HeaderValue| line.to_str().is_ok_and(|line| line.contains("; hit"));
        let status_above = statuses.into_iter().min_by_key(was_held);
        Ok(match self.store.look_up_with(wanted(), parts) {
            Lookup::Hit(answer) => Some(Completed { answer, is_vouched, status_above }),
            _ => None,
        })
    }

    /// Notes the moment before data is asked for.
    pub(crate) fn stamp<'a>(&self, service: &'a Service) -> Fetched<'a> {
        let fetched = Fetched::at(&service.name, self.store.ticket(), self.now(), service.ttl);
        Fetched { stale_for: service.stale_if_error, ..fetched }
    }

    pub(crate) async fn divide(
        &self,
        service: &Arc<Service>,
        query: &Query,
        reply: Reply,
    ) -> Result<Arc<Records>, Unkept> {
        if reply.body.len() <= LARGEST_INLINE_REPLY
            && !reply.headers.contains_key(http::header::CONTENT_ENCODING)
        {
            return service.divide(query, &reply).map(Arc::new);
        }
        let (service, query, turn) =
            (service.clone(), query.clone(), self.dividing.clone().acquire_owned().await);
        let divide = move || (service.divide(&query, &reply).map(Arc::new), turn).0;
        tokio::task::spawn_blocking(divide)
            .await
            .unwrap_or_else(|error| Err(Unkept::Unreadable(error.to_string())))
    }
}
