//! Compares a reply from the origin with the held data that it overlaps. This costs no call.

use std::cmp::Ordering;
use std::sync::Arc;

use cellway_mapping::Query;
use cellway_proof::{Findings, Needs, size_of};
use cellway_protocol::evidence::{Action, Doubt, Event, Saving, TELLING_RECORDS, Verdict};
use cellway_replica::{Assembly, Snapshot, Trust};

use super::Prover;
use super::inquire::Task;
use crate::clock::unix_time;
use crate::service::{Hopeful, Read, ServiceState};

/// A reply that overlaps more held ones than this is compared with the replicas and the newest.
const MOST_COMPARED: usize = 32;
/// A proof with headroom fetches about four times its reply, which is too dear for a larger one.
const LARGEST_TO_WIDEN: usize = 256 << 10;
const SMALL_PART: f64 = 0.25;
/// More records than this are compared off the async threads.
const MOST_INLINE_RECORDS: usize = 4096;

/// Why a request goes to the origin, though held data could answer it.
#[derive(Clone, Copy)]
pub(crate) enum Trial {
    /// It would have been answered like this, but for a doubt.
    Whole(Assembly, Doubt),
    /// Only the `missing` share of it would have been fetched, but for a doubt.
    Part { doubt: Doubt, missing: f64 },
    /// It was answered, and this is the sampled check.
    Sampled,
}

/// A reply from the origin, with what was held before it came.
pub(crate) struct Review {
    pub(crate) fresh: Snapshot,
    pub(crate) held: Vec<Snapshot>,
    pub(crate) trial: Option<Trial>,
    /// The definition would not give the values around its records.
    pub(crate) has_false_envelope: bool,
}

/// How a reply compares with the held ones.
pub(super) enum Outcome {
    /// It shows the definition to be false all by itself.
    Flawed,
    Disagrees(Box<Snapshot>),
    /// With this many, that are for other regions and have records.
    Agrees(usize),
}

impl Trial {
    pub(crate) fn doubt(self) -> Option<Doubt> {
        match self {
            Self::Whole(_, doubt) | Self::Part { doubt, .. } => Some(doubt),
            Self::Sampled => None,
        }
    }
}

impl Prover {
    /// The held replies that a reply to `query` can be compared with.
    pub(crate) fn held_around(&self, service: &ServiceState, query: &Query) -> Vec<Snapshot> {
        let standing = service.evidence().standing(query.variant);
        let mut held = service.store().overlapping(&service.name, query, self.tree.now());
        held.retain(|held| standing.finding(size_of(held.records())).is_none());
        held.truncate(MOST_COMPARED);
        held
    }

    /// Learns from a reply, and starts the probes or the diagnosis that it calls for.
    pub(crate) async fn review(self: &Arc<Self>, read: Read<'_>, review: Review) {
        let Read { service, query, .. } = read;
        let standing = service.evidence().standing(query.variant);
        if standing.finding(size_of(review.fresh.records())).is_some() {
            return;
        }
        let review = Arc::new(review);
        let task = match self.compare(service, &review).await {
            Outcome::Flawed => None,
            Outcome::Disagrees(held) => {
                let was_sampled = matches!(review.trial, Some(Trial::Sampled));
                match self.weigh(service, query, Event::Disagreed { was_sampled }) {
                    Some(Action::Diagnose) => Some(Task::Diagnose(held, review.fresh.clone())),
                    _ => self.count_loss(read, &review, false),
                }
            }
            Outcome::Agrees(count) => {
                if count > 0 || matches!(review.trial, Some(Trial::Sampled)) {
                    self.weigh(service, query, Event::Agreed);
                }
                let is_settled = self.credit_answer(read, &review);
                if is_settled { None } else { self.count_loss(read, &review, true) }
            }
        };
        if let Some(task) = task {
            self.inquire(read, task).await;
        }
    }

    /// What the reply disproves all by itself is entered in the evidence at once.
    pub(super) async fn compare(
        self: &Arc<Self>,
        service: &Arc<ServiceState>,
        review: &Arc<Review>,
    ) -> Outcome {
        let is_heavy = review.fresh.records().len() > MOST_INLINE_RECORDS;
        let prover = self.clone();
        let service = service.clone();
        let review = review.clone();
        let compare = move || prover.compare_now(&service, &review);
        self.tree.tasks().compute_if(is_heavy, compare).await.unwrap_or(Outcome::Agrees(0))
    }

    fn compare_now(&self, service: &ServiceState, review: &Review) -> Outcome {
        let Review { fresh, held, .. } = review;
        let query = fresh.query();
        let standing = service.evidence().standing(query.variant);
        let mut findings = Findings::new(service, standing.evidence().clone(), unix_time());
        let is_sound = findings.examine(fresh);
        if is_sound && review.has_false_envelope {
            findings.blame_envelope(fresh);
        }
        if !is_sound || review.has_false_envelope {
            service.evidence().count_verdict(Verdict::False);
            self.weigh(service, query, Event::Learnt(Arc::new(findings.evidence().clone())));
            return Outcome::Flawed;
        }
        if let Some(other) = held.iter().find(|held| !findings.compare(held, fresh).agrees()) {
            return Outcome::Disagrees(Box::new(other.clone()));
        }
        findings.witness_shapes(fresh, held);
        if findings.evidence() != standing.evidence() {
            self.weigh(service, query, Event::Learnt(Arc::new(findings.evidence().clone())));
        }
        // Replies with buckets may overlap just where one of them has cut or skipped those.
        let shares_buckets = |held: &Snapshot| {
            held.covers().iter().any(|own| fresh.covers().iter().any(|other| own.overlaps(other)))
        };
        let is_other =
            |held: &Query| held.region != query.region || held.ends_digest() != query.ends_digest();
        let is_telling = |held: &&Snapshot| {
            is_other(held.query())
                && !held.records().is_empty()
                && (!query.has_buckets() || shares_buckets(held))
        };
        Outcome::Agrees(held.iter().filter(is_telling).count())
    }

    /// A reply that is just what proved ones add up to is whole, and proves that they can be
    /// joined. Says whether that was all that the answer lacked.
    fn credit_answer(&self, Read { service, query, .. }: Read<'_>, review: &Review) -> bool {
        let Some(Trial::Whole(assembly, _)) = review.trial else { return false };
        let proved = service.proved(query);
        if proved.doubt_answer(assembly).is_none() {
            return false;
        }
        let believed =
            review.held.iter().filter(|held| proved.doubt_reply(held.records()).is_none());
        let covers = believed.flat_map(|held| held.covers()).map(|covers| (covers, ()));
        let Some(pieces) = cellway_space::cover(proved.query().outer(), covers) else {
            return false;
        };
        let records = review.fresh.records();
        if records.known_total() != Some(assembly.records) {
            return false;
        }
        let mut evidence = proved.standing().evidence().clone();
        evidence.prove_whole(proved.size(assembly));
        evidence.prove_whole(size_of(records));
        if pieces.len() > 1 && records.len() > 1 {
            evidence.prove_joins();
        }
        self.weigh(service, query, Event::Learnt(Arc::new(evidence)));
        service.proved(query).doubt_answer(assembly).is_none()
    }

    /// Counts what a trial has lost. If that now pays for probes, picks the reply that they would
    /// prove most with.
    fn count_loss(&self, read: Read<'_>, review: &Review, has_agreed: bool) -> Option<Task> {
        let Read { service, query, .. } = read;
        let is_live = query.operation.edge_ttl().is_some() && !read.is_settled();
        let (saving, pages) = match review.trial? {
            Trial::Whole(assembly, _) => (Saving::Whole, assembly.is_page),
            Trial::Part { missing, .. } if missing <= SMALL_PART && is_live => {
                (Saving::Sliding, false)
            }
            Trial::Part { missing, .. } if missing <= SMALL_PART => (Saving::Part, false),
            // Fetching a large part would have cost about as much.
            Trial::Part { .. } | Trial::Sampled => return None,
        };
        if !service.accounts().ledger().allows(query.variant) {
            return None;
        }
        let proved = service.proved(query);
        let is_usable = |it: &&Snapshot| {
            it.records().is_whole()
                && !it.covers().is_empty()
                && Hopeful(&proved).in_reply(it.records())
        };
        let has_edges = proved.standing().evidence().has_edges(query.notation);
        let rank = |reply: &&Snapshot| {
            let size = size_of(reply.records());
            let is_doubted = has_edges && proved.doubt_reply(reply.records()).is_some();
            (is_doubted, size.records > 0, size.volume() * (1 + size.records) as f64)
        };
        let by_rank =
            |a: &&Snapshot, b: &&Snapshot| rank(a).partial_cmp(&rank(b)).unwrap_or(Ordering::Equal);
        let reply = review.held.iter().chain([&review.fresh]).filter(is_usable).max_by(by_rank)?;
        self.weigh(service, query, Event::Lost(saving))?;

        // A larger reply elsewhere proves this one's size too, and those of many still to come.
        let everywhere = query.over(service.space.whole().clone());
        let elsewhere = service.store().overlapping(&service.name, &everywhere, self.tree.now());
        let larger = elsewhere
            .iter()
            .filter(|it| is_usable(it) && size_of(it.records()).exceeds(size_of(reply.records())));
        let reply = larger.max_by(by_rank).unwrap_or(reply);

        let fresh = &review.fresh;
        let compared =
            if std::ptr::eq(reply, fresh) { &review.held[..] } else { std::slice::from_ref(fresh) };
        let shows_thinning = |other: &Snapshot| {
            let shared = reply.covers().iter().map(|covers| other.within(covers).count());
            proved.doubt_reply(other.records()).is_none()
                && shared.sum::<usize>() >= TELLING_RECORDS
        };
        let is_unthinned = has_agreed && compared.iter().any(shows_thinning);
        let headroom = !query.private && reply.records().record_bytes() <= LARGEST_TO_WIDEN;
        Some(Task::Prove { reply: reply.clone(), needs: Needs { pages, is_unthinned, headroom } })
    }
}
