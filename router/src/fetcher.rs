//! Fetches a read from upstream or from a neighbour, keeps the reply, and has it reviewed.

use std::sync::Arc;
use std::time::Duration;

use cellway_http::{Response, SendError};
use cellway_mapping::{Query, Records, Unkept};
use cellway_protocol::ledger::{Call, Purpose, Took};
use cellway_protocol::lookaround;
use cellway_protocol::placement::Timing;
use cellway_replica::{Fetched, Refusal, Snapshot};

use crate::clock::millis;
use crate::dividing::{Divided, Strays, divide, plain_size};
use crate::messages::digest;
use crate::neighbours::Neighbours;
use crate::outbound::{Outbound, Sender};
use crate::proving::{Prover, Review, Trial};
use crate::reason::Reason;
use crate::service::{Read, ServiceState};
use crate::tasks::LARGEST_INLINE_WORK;
use crate::tree::Tree;
use crate::upstream::{Forwarded, Hops, Sending, Unread, Upstream};

pub(crate) struct Fetcher {
    tree: Arc<Tree>,
    upstream: Arc<Upstream>,
    prover: Arc<Prover>,
    neighbours: Arc<Neighbours>,
}

/// A reply that was fetched, and what was made of it.
pub(crate) struct Fetch<'a> {
    pub(crate) response: Response,
    /// How old its data was, if it did not come straight from the origin.
    pub(crate) age: Option<Duration>,
    pub(crate) is_vouched: bool,
    pub(crate) divided: Option<Divided>,
    /// The size of the reply, without any content coding.
    pub(crate) size: u64,
    pub(crate) fetched: Fetched<'a>,
    /// The error says why it was not stored.
    pub(crate) kept: Result<(), Reason>,
}

impl Fetcher {
    pub(crate) fn new(
        tree: Arc<Tree>,
        upstream: Arc<Upstream>,
        prover: Arc<Prover>,
        neighbours: Arc<Neighbours>,
    ) -> Arc<Self> {
        Arc::new(Self { tree, upstream, prover, neighbours })
    }

    pub(crate) async fn fetch<'a>(
        &self,
        read: Read<'a>,
        trial: Option<Trial>,
    ) -> Result<Fetch<'a>, SendError> {
        let Read { service, outbound, query } = read;
        let purpose = if outbound.sender == Sender::Fill { Purpose::Fill } else { Purpose::Miss };
        self.fetch_for(purpose, service, outbound, query, trial).await
    }

    /// Makes one call, and enters it in the ledger.
    pub(crate) async fn fetch_for<'a>(
        &self,
        purpose: Purpose,
        service: &'a Arc<ServiceState>,
        outbound: &Outbound,
        query: &Query,
        trial: Option<Trial>,
    ) -> Result<Fetch<'a>, SendError> {
        let enter = |bytes, took| {
            service.accounts().ledger().called(query.variant, Call { purpose, bytes, took });
        };
        let stamp = self.tree.held().stamp(service, query);
        let forwarding = self.upstream.forward(service, outbound, Sending::READ_WHOLE);
        let forwarded = forwarding.await.inspect_err(|_| enter(0, None))?;
        let waited = self.tree.now() - stamp.sent;
        let reply = forwarded.reply.as_ref().ok().filter(|it| it.status.is_success());
        let took = if self.tree.is_root() { Took::Origin(waited) } else { Took::Parent(waited) };
        let took = reply.map(|_| took);
        if let Some(bytes) = reply.map(|reply| reply.body.len() as u64) {
            let transfer_ms = millis(forwarded.transfer_time);
            let upstream_ms = millis(forwarded.upstream_time);
            // The time of a cell is not that which the link adds to a client's request.
            let timing = match purpose {
                Purpose::Purchase => Timing::Filled { transfer_ms, bytes },
                _ => {
                    Timing::Forwarded { waited_ms: millis(waited), upstream_ms, transfer_ms, bytes }
                }
            };
            self.tree.report_timing(service, timing);
        }
        let read = Read { service, outbound, query };
        let fetch = self.take_in(read, purpose, stamp, forwarded, trial).await;
        enter(fetch.size, took);
        Ok(fetch)
    }

    /// In a mesh, asks a neighbour that is thought to hold the read. Also says how it was found.
    pub(crate) async fn fetch_nearby<'a>(&self, read: Read<'a>) -> Option<(Fetch<'a>, Reason)> {
        if !self.tree.is_joined() {
            return None;
        }
        let stamp = self.tree.held().stamp(read.service, read.query);
        let (forwarded, how) = self.neighbours.fetch_read(read).await?;
        Some((self.take_in(read, Purpose::Miss, stamp, forwarded, None).await, how))
    }

    /// Whether this router is one of those on the reply's way that keep it.
    pub(crate) fn is_on_the_ring(&self, response: &Response, object: impl FnOnce() -> u64) -> bool {
        let radius = self.tree.config().joining.cache_radius;
        let hops = response.extensions().get().map_or(1, |&Hops(hops)| hops);
        radius == 1 || lookaround::keeps(object(), hops, radius)
    }

    /// Divides a reply, keeps it and learns from it. `stamp` is from before the request was sent.
    async fn take_in<'a>(
        &self,
        read: Read<'_>,
        purpose: Purpose,
        stamp: Fetched<'a>,
        forwarded: Forwarded,
        trial: Option<Trial>,
    ) -> Fetch<'a> {
        let Read { service, outbound, query } = read;
        let Forwarded { response, reply, age, is_vouched, .. } = forwarded;
        let context = self.tree.context();
        let fetched = stamp.aged(age.unwrap_or_default());
        let divided = match &reply {
            Ok(reply) => {
                let divided = divide(context, service, query, reply.clone(), Strays::Refuse).await;
                divided.map_err(Reason::from)
            }
            Err(Unread::Crowded) => Err(Reason::NoRoom),
            Err(_) => Err(Reason::Unkept(Unkept::TooLarge)),
        };

        let wire_bytes = response.body().length().unwrap_or(0) as usize;
        let size = plain_size(wire_bytes, divided.as_ref().ok());

        // What a router above has put together is no evidence about the origin.
        let is_origins_own =
            age.is_none() || outbound.sender == Sender::Check || self.tree.is_root();
        let is_evidence =
            is_origins_own && query.is_divisible() && (service.prove || trial.is_some());
        let held_before = is_evidence.then(|| self.prover.held_around(service, query));

        let is_wanted_here = matches!(purpose, Purpose::Fill | Purpose::Purchase)
            || self.is_on_the_ring(&response, || digest::of_request(query));
        let kept = match &divided {
            Err(why) => Err(why.clone()),
            Ok(_) if !is_vouched => Err(Reason::NotVouched),
            Ok(_) if !is_wanted_here => Err(Reason::OffTheRing),
            Ok(divided) => self.keep(read, purpose, fetched, &divided.records).await,
        };
        log_unkept(read, &kept);

        let lenient = match (&divided, reply) {
            // It may have been refused for a record outside its region, which is evidence too.
            (Err(Reason::Unkept(Unkept::Mismatch(_))), Ok(reply)) if is_evidence => {
                divide(context, service, query, reply, Strays::Accept).await.ok()
            }
            _ => None,
        };
        let examined = lenient.as_ref().or(divided.as_ref().ok()).map(|it| it.records.clone());
        let examined = examined.filter(|records| !records.is_undivided());
        if let Some((records, held)) = examined.zip(held_before) {
            let has_false_envelope =
                matches!(kept, Err(Reason::Refused(Refusal::Unkept(Unkept::Mismatch(_)))));
            let is_heavy = records.record_bytes() > LARGEST_INLINE_WORK;
            let as_of = fetched.as_of;
            let indexing =
                self.tree.tasks().compute_if(is_heavy, move || Snapshot::new(records, as_of));
            if let Ok(fresh) = indexing.await {
                let review = Review { fresh, held, trial, has_false_envelope };
                Box::pin(self.prover.review(read, review)).await;
            }
        }
        Fetch { response, age, is_vouched, divided: divided.ok(), size, fetched, kept }
    }

    /// Stores a past answer, and tells the range directory.
    async fn keep(
        &self,
        Read { service, query, .. }: Read<'_>,
        purpose: Purpose,
        fetched: Fetched<'_>,
        records: &Arc<Records>,
    ) -> Result<(), Reason> {
        let is_bought = purpose == Purpose::Purchase;
        let kept = self.tree.keep(service, fetched, records, is_bought).await;
        if kept.is_ok() && records.flaw().is_none() {
            self.neighbours.advertise(service, query);
        }
        kept.map_err(Reason::Refused)
    }
}

fn log_unkept(read: Read<'_>, kept: &Result<(), Reason>) {
    let why: &dyn std::fmt::Display = match kept {
        Err(Reason::Unkept(why)) => why,
        Err(Reason::Refused(why)) => why,
        _ => return,
    };
    tracing::debug!(service = &*read.service.name, why = why.to_string(), "reply not kept");
}
