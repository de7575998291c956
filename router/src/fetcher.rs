//! Fetches a read from upstream or from a neighbour, keeps the reply, and has it reviewed.

use std::sync::Arc;
use std::time::Duration;

use cellway_http::{Response, SendError};
use cellway_mapping::{Records, Unkept};
use cellway_protocol::lookaround;
use cellway_protocol::placement::Timing;
use cellway_replica::{Fetched, Refusal, Snapshot};

use crate::clock::millis;
use crate::dividing::{Divided, Strays, divide};
use crate::messages::digest;
use crate::neighbours::Neighbours;
use crate::outbound::Sender;
use crate::proving::{Prover, Review, Trial};
use crate::reason::Reason;
use crate::service::Read;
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
        let Read { service, outbound, .. } = read;
        let stamp = self.tree.held().stamp(service);
        let forwarded = self.upstream.forward(service, outbound, Sending::READ_WHOLE).await?;
        if let Some(reply) = forwarded.reply.as_ref().ok().filter(|it| it.status.is_success()) {
            let timing = Timing::Forwarded {
                waited_ms: millis(self.tree.now() - stamp.sent),
                upstream_ms: millis(forwarded.upstream_time),
                transfer_ms: millis(forwarded.transfer_time),
                bytes: reply.body.len() as u64,
            };
            self.tree.report_timing(service, timing);
        }
        Ok(self.take_in(read, stamp, forwarded, trial).await)
    }

    /// In a mesh, asks a neighbour that is thought to hold the read. Also says how it was found.
    pub(crate) async fn fetch_nearby<'a>(&self, read: Read<'a>) -> Option<(Fetch<'a>, Reason)> {
        if !self.tree.is_joined() {
            return None;
        }
        let stamp = self.tree.held().stamp(read.service);
        let (forwarded, how) = self.neighbours.fetch_read(read).await?;
        Some((self.take_in(read, stamp, forwarded, None).await, how))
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
        read: Read<'a>,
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

        // What a router above has put together is no evidence about the origin.
        let is_origins_own =
            age.is_none() || outbound.sender == Sender::Check || self.tree.is_root();
        let is_evidence =
            is_origins_own && query.is_divisible() && (service.prove || trial.is_some());
        let held_before = is_evidence.then(|| self.prover.held_around(service, query));

        let is_wanted_here = outbound.sender == Sender::Fill
            || self.is_on_the_ring(&response, || digest::of_request(query));
        let kept = match &divided {
            Err(why) => Err(why.clone()),
            Ok(_) if !is_vouched => Err(Reason::NotVouched),
            Ok(_) if !is_wanted_here => Err(Reason::OffTheRing),
            Ok(divided) => self.keep(read, fetched, &divided.records).await,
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
        Fetch { response, age, is_vouched, divided: divided.ok(), fetched, kept }
    }

    /// Stores a past answer, and tells the range directory.
    async fn keep(
        &self,
        Read { service, query, .. }: Read<'_>,
        fetched: Fetched<'_>,
        records: &Arc<Records>,
    ) -> Result<(), Reason> {
        let kept = self.tree.keep(service, fetched, records).await;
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
