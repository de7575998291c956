//! Answers a read from held data, as far as its variant's evidence allows.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::Reply;
use cellway_protocol::evidence::{Action, Doubt, Event};
use cellway_replica::{Assembly, Lookup, Miss, Purpose, Referral, Wanted};

use super::read::{Measured, Read};
use super::{Sender, Served, Verdict};
use crate::net::{self, Response};
use crate::node::Node;
use crate::proving::{Hopeful, Trial};

/// A larger answer that was assembled for one client counts against the room for messages.
const LARGE_ANSWER: usize = 256 << 10;

/// Why held data did not answer.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unheld {
    Store(Miss),
    /// Some of it was passed over for this doubt, and the rest did not answer.
    Doubted(Doubt, Miss),
    /// It is the turn of a sampled check, which a caller with credentials has to wait for.
    Sampled,
    ServerDeclined,
    StillOnDisk,
    /// There is no room for an answer of this size.
    Crowded(usize),
}

impl Unheld {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Store(miss) | Self::Doubted(_, miss) => miss.name(),
            Self::Sampled => "check",
            Self::ServerDeclined => "replica-server-declined",
            Self::StillOnDisk => "still-on-disk",
            Self::Crowded(_) => "no-room",
        }
    }
}

impl Node {
    pub(super) async fn answer_from_held(
        self: &Arc<Self>,
        read: Read<'_>,
    ) -> Result<Measured, Unheld> {
        let service = &read.entry.service;
        // A replica made from nearly expired data would need filling again at once.
        let purpose = match read.outbound.sender {
            Sender::Fill => Purpose::Fill(service.ttl / 2),
            _ => Purpose::Answer,
        };
        let mut found = self.look_up(read, purpose);
        if let Ok(Lookup::OnDisk(replicas)) = found {
            Box::pin(self.load_replicas(service, replicas)).await;
            found = self.look_up(read, purpose);
        }
        let (mut reply, expires, source, bytes, weight) = match found? {
            Lookup::Miss(miss) => return Err(Unheld::Store(miss)),
            Lookup::OnDisk(_) => return Err(Unheld::StillOnDisk),
            Lookup::Hit(answer) => {
                if answer.assembly.is_some() {
                    self.sample_answer(read)?;
                }
                let source = if answer.from_replicas { "replica" } else { "past-answer" };
                (answer.reply, answer.expires, source, answer.record_bytes, answer.weight)
            }
            Lookup::Elsewhere(referral) => {
                let reply = Box::pin(self.answer_from_server(read, &referral)).await?;
                let bytes = reply.body.len() as u64;
                (reply, referral.expires, "replica-server", bytes, 1)
            }
        };
        let size = reply.body.len();
        if size > LARGE_ANSWER && reply.body.is_unique() {
            reply.body = self.room.admit(reply.body).ok_or(Unheld::Crowded(size))?;
        }
        let verdict = Verdict::Hit { source, fresh_for: expires.saturating_sub(self.now()) };
        Ok(Measured {
            served: self.serve_held(read, reply, expires, verdict),
            bytes: Some(bytes),
            weight,
        })
    }

    /// It is an error if nothing answers and something was passed over for a doubt.
    fn look_up(&self, read: Read<'_>, purpose: Purpose) -> Result<Lookup, Unheld> {
        let proved = read.entry.proved(read.query);
        let wanted =
            Wanted { purpose, ..Wanted::new(&read.entry.service.name, proved.query(), self.now()) };
        match (self.store.look_up_trusting(wanted, Vec::new(), &proved), proved.doubt()) {
            (Lookup::Miss(miss), Some(doubt)) => Err(Unheld::Doubted(doubt, miss)),
            (lookup, _) => Ok(lookup),
        }
    }

    /// Counts an answer that is no exact repeat, and has it checked if it is its turn.
    pub(super) fn sample_answer(self: &Arc<Self>, read: Read<'_>) -> Result<(), Unheld> {
        let is_sampled = read.entry.service.verify > 0.0
            && read.outbound.sender != Sender::Fill
            && self.weigh(read.entry, read.query, Event::Answered) == Some(Action::Check);
        match is_sampled {
            true if read.query.private => return Err(Unheld::Sampled),
            true => self.check_later(read),
            false => {}
        }
        Ok(())
    }

    /// A provider's server answers with its own code. This router's server needs the same evidence as it does.
    async fn answer_from_server(
        self: &Arc<Self>,
        read: Read<'_>,
        referral: &Referral,
    ) -> Result<Reply, Unheld> {
        let reply = self.ask_host(referral, read.outbound).await.ok_or(Unheld::ServerDeclined)?;
        if self.config.replica.as_ref().is_none_or(|own| own.to_string() != referral.host.url) {
            return Ok(reply);
        }
        // Part of one replica is no larger than that replica, which was proved whole before it was placed.
        let mut assembly = Assembly { records: 0, bytes: 0, is_join: false, is_page: false };
        if referral.replicas.len() > 1 {
            let records = self.divide(read.entry, read.query, reply.clone()).await;
            let records = records.map_err(|_| Unheld::ServerDeclined)?;
            assembly = Assembly {
                records: records.len(),
                bytes: records.region_bytes(),
                is_join: true,
                ..assembly
            };
        }
        match read.entry.proved(read.query).doubt_answer(assembly) {
            Some(doubt) => Err(Unheld::Doubted(doubt, Miss::NotHeld)),
            None => Ok(reply),
        }
    }

    /// The answer that held data would give, if all that has not been disproved were proved.
    pub(super) fn find_trial(&self, read: Read<'_>) -> Option<Trial> {
        let proved = read.entry.proved(read.query);
        let wanted = Wanted::new(&read.entry.service.name, proved.query(), self.now());
        let Lookup::Hit(answer) =
            self.store.look_up_trusting(wanted, Vec::new(), &Hopeful(&proved))
        else {
            return None;
        };
        let assembly = answer.assembly?;
        Some(Trial::Whole(assembly, proved.doubt_answer(assembly).unwrap_or(Doubt::Size)))
    }

    /// Expired data, where the definition prefers that to an error.
    pub(super) fn answer_stale(&self, read: Read<'_>) -> Option<Served> {
        let (service, now) = (&read.entry.service, self.now());
        let is_allowed = !service.stale_if_error.is_zero() && read.outbound.sender != Sender::Fill;
        let Ok(Lookup::Hit(answer)) =
            is_allowed.then(|| self.look_up(read, Purpose::LastResort))?
        else {
            return None;
        };
        let verdict = Verdict::Stale { expired_for: now.saturating_sub(answer.expires) };
        let age = Some((now + service.ttl).saturating_sub(answer.expires));
        Some(Served { response: response(answer.reply), verdict, age, is_vouched: false })
    }

    pub(super) fn serve_held(
        &self,
        read: Read<'_>,
        reply: Reply,
        expires: Duration,
        verdict: Verdict,
    ) -> Served {
        let age = Some((self.now() + read.entry.service.ttl).saturating_sub(expires));
        Served { response: response(reply), age, verdict, is_vouched: true }
    }
}

pub(super) fn response(reply: Reply) -> Response {
    let mut response = Response::new(net::full(reply.body));
    *response.headers_mut() = reply.headers;
    response
}
