//! Answers a read from held data, as far as its variant's evidence allows.

use std::sync::Arc;
use std::time::Duration;

use cellway_http::Response;
use cellway_mapping::{HeldReply, Reply};
use cellway_protocol::evidence::Doubt;
use cellway_replica::{Assembly, Lookup, Miss, Purpose, Referral, Trust, Wanted};

use super::read::Answered;
use super::verdict::Source;
use super::{Parts, Served, Verdict};
use crate::dividing::{Strays, divide};
use crate::outbound::Sender;
use crate::persistence::Persistence;
use crate::proving::{Prover, Trial};
use crate::reason::Reason;
use crate::replica_servers::ReplicaServers;
use crate::service::{Hopeful, Hurried, Proved, Read, ServiceState};
use crate::tree::Tree;

/// A larger answer that was assembled for one client counts against the buffer budget.
const LARGE_ANSWER: usize = 256 << 10;

/// Looks in the store, on the disk and on replica servers.
pub(super) struct HeldAnswers {
    tree: Arc<Tree>,
    prover: Arc<Prover>,
    servers: Arc<ReplicaServers>,
    persistence: Option<Arc<Persistence>>,
}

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
    /// There is no memory for an answer of this size.
    Crowded(usize),
}

impl Unheld {
    pub(super) fn reason(self) -> Reason {
        match self {
            Self::Store(miss) | Self::Doubted(_, miss) => Reason::NotHeld(miss),
            Self::Sampled => Reason::Check,
            Self::ServerDeclined => Reason::ReplicaServerDeclined,
            Self::StillOnDisk => Reason::StillOnDisk,
            Self::Crowded(_) => Reason::NoRoom,
        }
    }
}

impl HeldAnswers {
    pub(super) fn new(parts: &Parts) -> Self {
        Self {
            tree: parts.tree.clone(),
            prover: parts.prover.clone(),
            servers: parts.servers.clone(),
            persistence: parts.persistence.clone(),
        }
    }

    pub(super) async fn answer(&self, read: Read<'_>) -> Result<Answered, Unheld> {
        // A replica made from nearly expired data would need filling again at once.
        let purpose = match read.outbound.sender {
            Sender::Fill => Purpose::Fill(read.query.operation.ttl() / 2),
            _ => Purpose::Answer,
        };
        let mut found = self.look_up(read, purpose).await?;
        if let (Lookup::OnDisk(replicas), Some(persistence)) = (&mut found, &self.persistence) {
            Box::pin(persistence.load(read.service.compiled(), std::mem::take(replicas))).await;
            found = Box::pin(self.look_up(read, purpose)).await?;
        }
        let mut address_holes = None;
        let mut edge_expires = None;
        let (mut reply, expires, source, bytes, weight) = match found {
            Lookup::Miss(miss) => return Err(Unheld::Store(miss)),
            Lookup::OnDisk(_) => return Err(Unheld::StillOnDisk),
            Lookup::Hit(answer) => {
                if answer.assembly.is_some() {
                    self.sample(read)?;
                }
                let source = match (answer.from_replicas, answer.from_cells) {
                    (true, _) => Source::Replica,
                    (false, true) => Source::BoughtReplica,
                    (false, false) => Source::PastAnswer,
                };
                address_holes = answer.address_holes;
                edge_expires = answer.edge_expires;
                (answer.reply, answer.expires, source, answer.record_bytes, answer.weight)
            }
            Lookup::Elsewhere(referral) => {
                let reply = Box::pin(self.ask_server(read, &referral)).await?;
                let bytes = reply.body.len() as u64;
                (reply, referral.expires, Source::ReplicaServer, bytes, 1)
            }
        };
        let size = reply.body.len();
        if size > LARGE_ANSWER && reply.body.is_unique() {
            let admitted = self.tree.context().buffers().admit(reply.body);
            reply.body = admitted.ok_or(Unheld::Crowded(size))?;
        }
        let now = self.tree.now();
        let fresh_for = edge_expires.map_or(expires, |edge| edge.min(expires)).saturating_sub(now);
        let verdict = Verdict::Hit { source, fresh_for };
        let served = serve_held(read, HeldReply { reply, address_holes }, now, expires, verdict);
        Ok(Answered { served, bytes: Some(bytes), size: size as u64, weight, is_saveable: true })
    }

    /// Expired data, where the definition prefers that to an error.
    pub(super) async fn answer_stale(&self, read: Read<'_>) -> Option<Served> {
        if read.service.stale_if_error.is_zero() || read.outbound.sender == Sender::Fill {
            return None;
        }
        let Ok(Lookup::Hit(answer)) = self.look_up(read, Purpose::LastResort).await else {
            return None;
        };
        let now = self.tree.now();
        let verdict = Verdict::Stale { expired_for: now.saturating_sub(answer.expires) };
        let held = HeldReply { reply: answer.reply, address_holes: answer.address_holes };
        let served = serve_held(read, held, now, answer.expires, verdict);
        Some(Served { is_vouched: false, ..served })
    }

    /// Counts an answer that is no exact repeat, and has it checked if it is its turn.
    pub(super) fn sample(&self, read: Read<'_>) -> Result<(), Unheld> {
        let is_sampled = read.service.verify > 0.0
            && read.outbound.sender != Sender::Fill
            && read.service.evidence().count_answer(read.query.variant);
        if is_sampled && read.query.private {
            return Err(Unheld::Sampled);
        }
        if is_sampled {
            self.prover.check_later(read);
        }
        Ok(())
    }

    /// The answer that held data would give, if all that has not been disproved were proved.
    pub(super) fn find_trial(&self, read: Read<'_>) -> Option<Trial> {
        let proved = read.service.proved(read.query);
        let wanted = Wanted::new(&read.service.name, proved.query(), self.tree.now());
        let found = read.service.store().look_up_trusting(wanted, Vec::new(), &Hopeful(&proved));
        let Lookup::Hit(answer) = found else { return None };
        let assembly = answer.assembly?;
        Some(Trial::Whole(assembly, proved.doubt_answer(assembly).unwrap_or(Doubt::Size)))
    }

    /// An answer of many records is put together off the async threads.
    async fn look_up(&self, read: Read<'_>, purpose: Purpose) -> Result<Lookup, Unheld> {
        let now = self.tree.now();
        {
            let proved = read.service.proved(read.query);
            let hurried = Hurried::new(&proved);
            let found = look_up(read.service, &proved, &hurried, purpose, now);
            if !hurried.has_refused() || matches!(found, Ok(Lookup::Hit(_))) {
                return found;
            }
        }
        Box::pin(self.look_up_on_worker(read, purpose)).await
    }

    async fn look_up_on_worker(&self, read: Read<'_>, purpose: Purpose) -> Result<Lookup, Unheld> {
        let service = read.service.clone();
        let query = read.query.clone();
        let tree = self.tree.clone();
        let assembling = self.tree.tasks().compute(move || {
            let proved = service.proved(&query);
            look_up(&service, &proved, &proved, purpose, tree.now())
        });
        assembling.await.unwrap_or(Err(Unheld::Store(Miss::NotHeld)))
    }

    /// A provider's server answers with its own code. This router's server needs the same evidence
    /// as the router does.
    async fn ask_server(&self, read: Read<'_>, referral: &Referral) -> Result<Reply, Unheld> {
        let Read { service, outbound, query } = read;
        let reply = self.servers.ask(referral, outbound).await.ok_or(Unheld::ServerDeclined)?;
        let own_server = self.tree.config().replica.as_ref();
        if own_server.is_none_or(|own| own.to_string() != referral.host.url) {
            return Ok(reply);
        }
        // Part of one replica is no larger than that replica, which was proved whole.
        let mut assembly = Assembly { records: 0, bytes: 0, is_join: false, is_page: false };
        if referral.replicas.len() > 1 {
            let dividing =
                divide(self.tree.context(), service, query, reply.clone(), Strays::Refuse);
            let records = dividing.await.map_err(|_| Unheld::ServerDeclined)?.records;
            let bytes = records.region_bytes();
            assembly = Assembly { records: records.len(), bytes, is_join: true, is_page: false };
        }
        match service.proved(query).doubt_answer(assembly) {
            Some(doubt) => Err(Unheld::Doubted(doubt, Miss::NotHeld)),
            None => Ok(reply),
        }
    }
}

/// It is an error if nothing answers and something was passed over for a doubt.
fn look_up(
    service: &ServiceState,
    proved: &Proved<'_>,
    trust: &dyn Trust,
    purpose: Purpose,
    now: Duration,
) -> Result<Lookup, Unheld> {
    let wanted = Wanted { purpose, ..Wanted::new(&service.name, proved.query(), now) };
    let found = service.store().look_up_trusting(wanted, Vec::new(), trust);
    match (found, proved.doubt()) {
        (Lookup::Miss(miss), Some(doubt)) => Err(Unheld::Doubted(doubt, miss)),
        (found, _) => Ok(found),
    }
}

pub(super) fn serve_held(
    read: Read<'_>,
    held: HeldReply,
    now: Duration,
    expires: Duration,
    verdict: Verdict,
) -> Served {
    let age = Some((now + read.query.operation.ttl()).saturating_sub(expires));
    let mut response = response(held.reply);
    // Only a client's reply has its addresses rewritten.
    if let Some(holes) = held.address_holes.filter(|_| read.outbound.sender == Sender::Client) {
        response.extensions_mut().insert(holes);
    }
    Served { response, age, verdict, is_vouched: true }
}

pub(super) fn response(reply: Reply) -> Response {
    let mut response = Response::new(cellway_http::full(reply.body));
    *response.headers_mut() = reply.headers;
    response
}
