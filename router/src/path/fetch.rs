//! Fetches a read from upstream, whole or only its missing parts, and keeps what comes.

use std::sync::Arc;

use cellway_mapping::{Query, Records, Reply, Service, Unkept};
use cellway_protocol::placement::Timing;
use cellway_replica::{Answer, Assembly, Fetched, Lookup, Refusal, Snapshot, Wanted};
use cellway_space::Region;
use futures_util::future::join_all;
use http::HeaderValue;
use http::header::CONTENT_ENCODING;

use super::deliver::CACHE_STATUS;
use super::forward::{Forwarded, Sending, Unread};
use super::read::Read;
use super::{Outbound, Sender, Served, Verdict};
use crate::catalog::Entry;
use crate::clock::millis;
use crate::net::SendError;
use crate::node::Node;
use crate::proving::{Hopeful, Review, Trial};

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

/// What came of trying to fetch only the missing parts of a read.
pub(super) enum Completion {
    Answered(Box<Completed>),
    /// It would have been tried, but for a doubt.
    Doubted(Trial),
    Impossible,
}

impl Node {
    /// `why` is the reason for the miss.
    pub(super) async fn fetch<'a>(
        self: &Arc<Self>,
        read: Read<'a>,
        why: &'static str,
        trial: Option<Trial>,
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

        Ok(self.keep(read, stamp, forwarded, why, trial).await)
    }

    /// Keeps a reply, and learns from it. `stamp` was taken before the request was sent.
    pub(super) async fn keep<'a>(
        self: &Arc<Self>,
        read: Read<'a>,
        stamp: Fetched<'a>,
        Forwarded { response, reply, age, is_vouched, .. }: Forwarded,
        why: &'static str,
        trial: Option<Trial>,
    ) -> Upstream<'a> {
        let Read { entry, outbound, query } = read;
        let (service, fetched) = (&entry.service, stamp.aged(age.unwrap_or_default()));
        let refused = |name, why: &dyn std::fmt::Display| {
            tracing::debug!(service = &*service.name, why = why.to_string(), "reply not kept");
            name
        };
        let divided = match &reply {
            Ok(reply) => self.divide(entry, query, reply.clone()).await,
            Err(_) => Err(Unkept::TooLarge),
        };
        // What a router above has put together is no evidence about the origin.
        let is_origins_own = age.is_none() || outbound.sender == Sender::Check || self.is_root();
        let is_evidence =
            is_origins_own && query.is_divisible() && (service.prove || trial.is_some());
        let held = if is_evidence { self.held_around(entry, query) } else { Vec::new() };

        let mut has_false_envelope = false;
        let kept = match divided.clone() {
            Err(_) if reply.as_ref().err() == Some(&Unread::Crowded) => Err("no-room"),
            Err(why) => Err(refused(why.name(), &why)),
            Ok(_) if !is_vouched => Err("not-vouched"),
            Ok(_)
                if outbound.sender != Sender::Fill
                    && !self.is_on_the_ring(&response, || super::nearby::object_of(query)) =>
            {
                Err("off-the-ring")
            }
            Ok(records) => self.keep_reply(entry, fetched, records).map_err(|why| {
                has_false_envelope = matches!(why, Refusal::Unkept(Unkept::Mismatch(_)));
                refused(why.name(), &why)
            }),
        };
        if kept.is_ok() && divided.as_ref().is_ok_and(|records| records.flaw().is_none()) {
            self.advertise(entry, query);
        }

        let examined = match (&divided, reply) {
            _ if !is_evidence => None,
            // It may have been refused for a record outside its region, which is evidence too.
            (Err(Unkept::Mismatch(_)), Ok(reply)) => {
                self.divide_leniently(entry, query, reply).await.ok()
            }
            _ => divided.clone().ok(),
        };
        if let Some(records) = examined {
            let fresh = Snapshot::new(records, fetched.as_of);
            Box::pin(self.review(read, Review { fresh, held, trial, has_false_envelope })).await;
        }
        let verdict = Verdict::Miss { why: kept.err().unwrap_or(why), stored: kept.is_ok() };
        Upstream {
            served: Served { response, age, verdict, is_vouched },
            records: divided.ok(),
            fetched,
        }
    }

    /// Keeps a past answer. One that is in doubt does not take the place of those inside it.
    pub(crate) fn keep_reply(
        &self,
        entry: &Entry,
        fetched: Fetched<'_>,
        records: Arc<Records>,
    ) -> Result<(), Refusal> {
        let query = &records.query;
        let proved = entry.proved(query);
        self.store.keep_trusting(fetched, records.clone(), &proved)
    }

    /// Fetches the parts of a read that are not held, all at once, and answers from the lot.
    ///
    /// If any part is not whole and plain, it gives up, so that the client hears the origin's own words.
    pub(super) async fn complete(
        self: &Arc<Self>,
        read: Read<'_>,
    ) -> Result<Completion, SendError> {
        let (outbound, service) = (read.outbound, &read.entry.service);
        let requests = match self.plan_parts(read) {
            Ok(gaps) => gaps
                .iter()
                .map(|gap| service.request_for(&outbound.request, gap, 0))
                .collect::<Result<Vec<_>, _>>(),
            Err(lost) => return Ok(lost.map_or(Completion::Impossible, Completion::Doubted)),
        };
        let Ok(requests) = requests else { return Ok(Completion::Impossible) };
        let requests: Vec<_> = requests
            .into_iter()
            .map(|(request, part)| (Outbound { request, ..outbound.clone() }, part))
            .collect();
        let fetches = requests
            .iter()
            .map(|(outbound, query)| self.fetch(Read { outbound, query, ..read }, "partial", None));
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
                _ => return Ok(Completion::Impossible),
            }
        }
        let was_held = |line: &HeaderValue| line.to_str().is_ok_and(|line| line.contains("; hit"));
        let status_above = statuses.into_iter().min_by_key(was_held);
        let proved = read.entry.proved(read.query);
        let wanted = Wanted::new(&service.name, proved.query(), self.now());
        Ok(match self.store.look_up_trusting(wanted, parts, &proved) {
            Lookup::Hit(answer) if self.sample_answer(read).is_ok() => {
                Completion::Answered(Box::new(Completed { answer, is_vouched, status_above }))
            }
            // The parts came to more than has been proved, so their calls were wasted.
            _ => self.find_trial(read).map_or(Completion::Impossible, Completion::Doubted),
        })
    }

    /// The regions to fetch so as to answer from what is held. The error is the trial that is due
    /// instead, if only a doubt is in the way.
    fn plan_parts(&self, read: Read<'_>) -> Result<Vec<Region>, Option<Trial>> {
        let proved = read.entry.proved(read.query);
        let query = proved.query();
        let wanted = Wanted::new(&read.entry.service.name, query, self.now());
        // How many records the answer will have is not known yet, so it is taken to be as full as any.
        let records = proved.standing().evidence().most_records();
        let doubt =
            proved.doubt_answer(Assembly { records, bytes: 0, is_join: true, is_page: false });
        if doubt.is_none()
            && let Some(gaps) = self.store.missing_trusting(wanted, &proved)
        {
            return Ok(gaps.iter().map(|gap| query.padded(gap)).collect());
        }
        let doubt = doubt.or(proved.doubt()).filter(|doubt| doubt.is_open()).ok_or(None)?;
        let gaps = self.store.missing_trusting(wanted, &Hopeful(&proved)).ok_or(None)?;
        let missing = gaps.iter().map(|gap| gap.volume_over(&query.region, query.ranges)).sum();
        Err(Some(Trial::Part { doubt, missing }))
    }

    /// Notes the moment before data is asked for.
    pub(crate) fn stamp<'a>(&self, service: &'a Service) -> Fetched<'a> {
        let fetched = Fetched::at(&service.name, self.store.ticket(), self.now(), service.ttl);
        Fetched { stale_for: service.stale_if_error, ..fetched }
    }

    pub(crate) async fn divide(
        &self,
        entry: &Entry,
        query: &Query,
        reply: Reply,
    ) -> Result<Arc<Records>, Unkept> {
        self.divide_by(Service::divide, entry, query, reply).await
    }

    /// See [`Service::divide_leniently`].
    pub(crate) async fn divide_leniently(
        &self,
        entry: &Entry,
        query: &Query,
        reply: Reply,
    ) -> Result<Arc<Records>, Unkept> {
        self.divide_by(Service::divide_leniently, entry, query, reply).await
    }

    /// The records get the margin that has been learnt for their variant, if any.
    async fn divide_by(
        &self,
        divide: fn(&Service, &Query, &Reply) -> Result<Records, Unkept>,
        entry: &Entry,
        query: &Query,
        reply: Reply,
    ) -> Result<Arc<Records>, Unkept> {
        let service = entry.service.clone();
        let query = entry.proved(query).query().clone();
        if reply.body.len() <= LARGEST_INLINE_REPLY && !reply.headers.contains_key(CONTENT_ENCODING)
        {
            return divide(&service, &query, &reply).map(Arc::new);
        }
        let turn = self.dividing.clone().acquire_owned().await;
        let dividing = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            divide(&service, &query, &reply).map(Arc::new)
        });
        dividing.await.unwrap_or_else(|error| Err(Unkept::Unreadable(error.to_string())))
    }
}
