//! The root's polls of an origin whose replies carry a measurement.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Query, Reply};
use cellway_protocol::bounds::{Event, Id, Reading};
use cellway_replica::wire::Message;

use super::reading_of;
use crate::catalog::Entry;
use crate::node::Node;
use crate::path::{Outbound, Sender, Sending};

const MOST_POLLS: usize = 1024;
const LARGEST_REPLY: usize = 16 << 10;
/// Polling ends when no cache has the measurement, and nobody has read it for this many epochs.
const IDLE_EPOCHS: u32 = 12;

impl Node {
    /// Takes the origin's reply to a client as the first poll, and says whether more follow. The error says why it cannot be.
    pub(crate) fn begin_polling(
        self: &Arc<Self>,
        id: &Id,
        (entry, outbound, query): (&Arc<Entry>, &Outbound, &Query),
        reply: &Reply,
    ) -> Result<(Reading, bool), &'static str> {
        let reading = self.read_reply(entry, query, reply)?;
        let state = &mut *self.measuring.state.lock();
        if state.asked_once.len() >= 4 * MOST_POLLS {
            state.asked_once.clear();
        }
        if !state.polled.contains(id) && !state.asked_once.remove(id) {
            state.asked_once.insert(id.clone());
            return Ok((reading, false));
        } else if state.polled.len() >= MOST_POLLS
            || outbound.request.body.len() > 4 * LARGEST_REPLY
        {
            return Err("no-room");
        } else if state.polled.insert(id.clone()) {
            self.step_measuring(state, Event::Publish(id.clone(), reading.clone()));
            let sample = Outbound::own(
                entry.service.sample(&outbound.request),
                outbound.spelling.clone(),
                Sender::Check,
            );
            self.spawn(self.clone().keep_polling(id.clone(), entry.clone(), sample, query.clone()));
        }
        Ok((reading, true))
    }

    /// Withdraws what was polled under a definition that has changed.
    pub(crate) fn end_polls(self: &Arc<Self>, service: &str) {
        let (state, prefix) = (&mut *self.measuring.state.lock(), format!("@{service}/"));
        for id in
            state.polled.iter().filter(|id| id.starts_with(&prefix)).cloned().collect::<Vec<_>>()
        {
            self.step_measuring(state, Event::Withdraw(id));
        }
    }

    async fn keep_polling(
        self: Arc<Self>,
        id: Id,
        entry: Arc<Entry>,
        sample: Outbound,
        query: Query,
    ) {
        let period = query.operation.poll_period().unwrap_or_default();
        let is_wanted = || {
            let is_defined =
                self.service(&entry.service.name).is_ok_and(|it| Arc::ptr_eq(&it, &entry.service));
            is_defined
                && self
                    .measuring
                    .state
                    .lock()
                    .machine
                    .is_of_interest(&id, self.now() - IDLE_EPOCHS * self.config.epoch)
        };
        loop {
            tokio::time::sleep(period).await;
            let polling = async {
                let sending = Sending { read_up_to: Some(LARGEST_REPLY), ..Sending::READ };
                let (request, _) = entry.service.request_again(&sample.request).ok()?;
                let poll = Outbound { request, ..sample.clone() };
                let reply = self.forward(&entry, &poll, sending).await.ok()?.reply.ok()?;
                self.read_reply(&entry, &query, &reply).ok()
            };
            // An origin that hangs must not leave its last value standing.
            let patience = (2 * period).max(Duration::from_secs(5));
            let reading = if is_wanted() {
                tokio::time::timeout(patience, polling).await.ok().flatten()
            } else {
                None
            };
            let Some(reading) = reading else { break };
            self.measure(Event::Publish(id.clone(), reading));
        }
        let state = &mut *self.measuring.state.lock();
        state.polled.remove(&id);
        self.step_measuring(state, Event::Withdraw(id));
    }

    /// The edition changes twice a `ttl`, so that the rest of a cached reply gets no older than that.
    fn read_reply(
        &self,
        entry: &Entry,
        query: &Query,
        reply: &Reply,
    ) -> Result<Reading, &'static str> {
        if reply.body.len() > LARGEST_REPLY {
            return Err("reply-too-large");
        }
        let (value, reply) = entry.service.measurement(query, reply).map_err(|why| {
            tracing::debug!(
                service = &*entry.service.name,
                why = why.to_string(),
                "reply has no measurement"
            );
            why.name()
        })?;
        Ok(Reading {
            edition: (2.0 * self.now().div_duration_f64(entry.service.ttl)) as u64,
            attachment: serde_json::to_string(&Message::new(&reply.headers, &reply.body))
                .ok()
                .map(Into::into),
            ..reading_of(value)
        })
    }
}
