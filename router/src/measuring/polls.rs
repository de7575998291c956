//! The root's polls of an origin whose replies carry a measurement.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Reply, Unkept};
use cellway_protocol::bounds::{Event, Id, Reading};
use cellway_replica::wire::Message;
use parking_lot::Mutex;

use super::{Measuring, reading_of};
use crate::outbound::Sender;
use crate::reason::Reason;
use crate::service::{Read, Sample};
use crate::upstream::Sending;

const MOST_POLLS: usize = 1024;
const LARGEST_REQUEST: usize = 64 << 10;
const LARGEST_REPLY: usize = 16 << 10;
/// Polling ends when no cache has the measurement, and nobody has read it for this many epochs.
const IDLE_EPOCHS: u32 = 12;

pub(crate) struct Poller {
    measuring: Arc<Measuring>,
    /// Where both are held, this lock is taken before that of the measurements.
    polls: Mutex<Polls>,
}

#[derive(Default)]
struct Polls {
    running: HashSet<Id>,
    /// Requests with a tolerance that have come once. Polling begins at the second.
    asked_once: HashSet<Id>,
}

impl Poller {
    pub(crate) fn new(measuring: Arc<Measuring>) -> Arc<Self> {
        Arc::new(Self { measuring, polls: Mutex::default() })
    }

    /// Takes the origin's reply to a client as the first poll, and says whether more will follow.
    pub(crate) fn begin(
        self: &Arc<Self>,
        id: &Id,
        read: Read<'_>,
        reply: &Reply,
    ) -> Result<(Reading, bool), Reason> {
        let reading = self.read_reply(read, reply).map_err(Reason::Unkept)?;
        let mut polls = self.polls.lock();
        if polls.asked_once.len() >= 4 * MOST_POLLS {
            polls.asked_once.clear();
        }
        if !polls.running.contains(id) && !polls.asked_once.remove(id) {
            polls.asked_once.insert(id.clone());
            return Ok((reading, false));
        }
        if polls.running.len() >= MOST_POLLS || read.outbound.request.body.len() > LARGEST_REQUEST {
            return Err(Reason::NoRoom);
        }
        if polls.running.insert(id.clone()) {
            self.measuring.handle(Event::Publish(id.clone(), reading.clone()));
            let polling = self.clone().keep_polling(id.clone(), read.to_sample(Sender::Check));
            self.measuring.tree.tasks().spawn(polling);
        }
        Ok((reading, true))
    }

    /// Withdraws what was polled under a definition that has changed.
    pub(crate) fn withdraw(&self, service: &str) {
        let prefix = format!("@{service}/");
        for id in self.polls.lock().running.iter().filter(|id| id.starts_with(&prefix)) {
            self.measuring.handle(Event::Withdraw(id.clone()));
        }
    }

    async fn keep_polling(self: Arc<Self>, id: Id, sample: Sample) {
        let period = sample.query.operation.poll_period().unwrap_or_default();
        // An origin that hangs must not leave its last value standing.
        let timeout = (2 * period).max(Duration::from_secs(5));
        loop {
            tokio::time::sleep(period).await;
            if !self.is_wanted(&id, &sample) {
                break;
            }
            match tokio::time::timeout(timeout, self.poll(&sample)).await {
                Ok(Some(reading)) => self.measuring.handle(Event::Publish(id.clone(), reading)),
                _ => break,
            }
        }
        let mut polls = self.polls.lock();
        polls.running.remove(&id);
        self.measuring.handle(Event::Withdraw(id));
    }

    fn is_wanted(&self, id: &Id, Sample { service, .. }: &Sample) -> bool {
        let tree = &self.measuring.tree;
        let is_defined = tree.service(&service.name).is_ok_and(|it| Arc::ptr_eq(&it, service));
        let since = tree.now() - IDLE_EPOCHS * tree.config().epoch;
        is_defined && self.measuring.read(|machine| machine.is_of_interest(id, since))
    }

    async fn poll(&self, sample: &Sample) -> Option<Reading> {
        let Sample { service, outbound, .. } = sample;
        let (request, _) = service.request_again(&outbound.request).ok()?;
        let sending = Sending { read_up_to: Some(LARGEST_REPLY), ..Sending::READ };
        let outbound = outbound.with_request(request);
        let forwarded = self.measuring.upstream.forward(service, &outbound, sending).await;
        self.read_reply(sample.read(), &forwarded.ok()?.reply.ok()?).ok()
    }

    /// The edition changes twice a `ttl`, so the rest of a cached reply gets no older than that.
    fn read_reply(&self, read: Read<'_>, reply: &Reply) -> Result<Reading, Unkept> {
        let Read { service, query, .. } = read;
        if reply.body.len() > LARGEST_REPLY {
            return Err(Unkept::TooLarge);
        }
        let (value, reply) = service.measurement(query, reply).inspect_err(|why| {
            let service = &*service.name;
            tracing::debug!(service, why = why.to_string(), "reply has no measurement");
        })?;
        let attachment = serde_json::to_string(&Message::new(&reply.headers, &reply.body));
        Ok(Reading {
            edition: (2.0 * self.measuring.tree.now().div_duration_f64(service.ttl)) as u64,
            attachment: attachment.ok().map(Into::into),
            ..reading_of(value)
        })
    }
}
