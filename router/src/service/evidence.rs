//! What one service's origin has shown about its variants.
//!
//! The state machine sits behind a lock, and publishes each variant's standing. A hit reads only
//! what was published.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use cellway_mapping::{Query, Service};
use cellway_protocol::evidence::{
    Action, Doubt, Event, Policy, Report, Rung, Standing, Variants, Verdict,
};
use cellway_space::{Space, Variant};
use parking_lot::Mutex;
use rpds::RedBlackTreeMapSync;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use crate::clock::unix_time;
use crate::status::{EvidenceStatus, VariantStatus};

const MOST_CHECKS_AT_ONCE: usize = 4;
/// How long a request waits for probes that may let held data answer it.
const LONGEST_WAIT: Duration = Duration::from_millis(50);
const MOST_LISTED: usize = 32;
/// The credit that one sampled check costs.
const PRICE_OF_CHECK: u64 = 1 << 32;

pub(crate) struct Evidence {
    policy: Policy,
    machine: Mutex<Variants>,
    published: ArcSwap<RedBlackTreeMapSync<Variant, Published>>,
    /// Stands for every variant about which nothing is known.
    unknown: Published,
    check_slots: Arc<Semaphore>,
    inquiry_ended: Notify,
    checks: AtomicU64,
    /// Calls made for evidence alone: probes, sampled checks and diagnoses.
    calls: AtomicU64,
}

struct Published {
    standing: Standing,
    /// Grows with each answer, and a check is due whenever it passes a multiple of the price.
    credit: Arc<AtomicU64>,
}

/// The variant that an event is about.
#[derive(Clone, Copy)]
pub(crate) struct Subject<'a> {
    pub(crate) variant: Variant,
    pub(crate) operation: &'a str,
    pub(crate) is_private: bool,
}

/// A service's evidence, for status and metrics.
pub(crate) struct Summary {
    pub(crate) checks: u64,
    pub(crate) mismatches: u64,
    /// The operations with a variant whose reuse has stopped.
    pub(crate) stopped: Vec<String>,
    pub(crate) status: EvidenceStatus,
}

impl<'a> From<&'a Query> for Subject<'a> {
    fn from(query: &'a Query) -> Self {
        Self { variant: query.variant, operation: &query.operation.name, is_private: query.private }
    }
}

impl Evidence {
    pub(super) fn new(service: &Service) -> Self {
        let policy = Policy { prove: service.prove, sampled: service.verify };
        let machine = Variants::new(policy);
        let standing = machine.standing(Duration::ZERO, Variant(0));
        Self {
            policy,
            machine: Mutex::new(machine),
            published: ArcSwap::default(),
            unknown: Published { standing, credit: Arc::default() },
            check_slots: Arc::new(Semaphore::new(MOST_CHECKS_AT_ONCE)),
            inquiry_ended: Notify::new(),
            checks: AtomicU64::new(0),
            calls: AtomicU64::new(0),
        }
    }

    pub(crate) fn standing(&self, variant: Variant) -> Standing {
        self.published.load().get(&variant).unwrap_or(&self.unknown).standing.at(unix_time())
    }

    /// Counts an answer that is no exact repeat. Says whether it is its turn to be checked.
    pub(crate) fn count_answer(&self, variant: Variant) -> bool {
        let published = self.published.load();
        let Published { standing, credit } = published.get(&variant).unwrap_or(&self.unknown);
        let share = standing.evidence().checked_share(self.policy);
        let earned = (share * PRICE_OF_CHECK as f64).ceil() as u64;
        let is_due = credit.fetch_add(earned, Relaxed) % PRICE_OF_CHECK + earned >= PRICE_OF_CHECK;
        if is_due {
            self.checks.fetch_add(1, Relaxed);
        }
        is_due
    }

    /// The variant's new standing is published before this returns.
    pub(crate) fn handle(&self, subject: Subject<'_>, event: Event) -> Vec<Action> {
        let Subject { variant, operation, is_private } = subject;
        let mut machine = self.machine.lock();
        let actions = machine.handle((variant, operation, is_private), event);

        let before = self.published.load_full();
        let credit = before.get(&variant).map(|old| old.credit.clone()).unwrap_or_default();
        let standing = machine.standing(Duration::ZERO, variant);
        let mut published = before.insert(variant, Published { standing, credit });
        if published.size() > machine.known_count() {
            for forgotten in before.keys().filter(|&&variant| !machine.is_known(variant)) {
                published.remove_mut(forgotten);
            }
        }
        self.published.store(Arc::new(published));
        actions
    }

    pub(crate) fn count_verdict(&self, verdict: Verdict) {
        self.machine.lock().count(verdict);
    }

    pub(crate) fn count_call(&self) {
        self.calls.fetch_add(1, Relaxed);
    }

    /// A sampled check that finds no free slot is left out.
    pub(crate) fn take_check_slot(&self) -> Option<OwnedSemaphorePermit> {
        self.check_slots.clone().try_acquire_owned().ok()
    }

    /// Waits a moment if calls are under way that may remove a doubt about `variant`.
    pub(crate) async fn wait_for_inquiry(&self, variant: Variant) {
        let waiting = async {
            loop {
                let ended = self.inquiry_ended.notified();
                if !self.standing(variant).is_being_proved() {
                    break;
                }
                ended.await;
            }
        };
        _ = tokio::time::timeout(LONGEST_WAIT, waiting).await;
    }

    pub(crate) fn end_inquiry(&self) {
        self.inquiry_ended.notify_waiters();
    }

    pub(crate) fn report(&self, variant: Variant) -> Option<Report> {
        self.machine.lock().report(variant)
    }

    /// The evidence that is worth storing and sharing, and may be.
    pub(crate) fn reports(&self) -> Vec<Report> {
        self.machine.lock().reports().collect()
    }

    /// Whether [`Self::reports`] has changed since this was last asked.
    pub(crate) fn take_unsaved(&self) -> bool {
        self.machine.lock().take_unsaved()
    }

    pub(crate) fn summary(&self, space: &Space) -> Summary {
        let machine = self.machine.lock();
        let verdicts = machine.counts().verdicts.clone();
        let mut all = machine.all(unix_time());
        drop(machine);
        all.sort_by_key(|(_, _, standing)| !standing.evidence().has_departures());

        let stopped =
            all.iter().filter(|(_, _, standing)| standing.doubt() == Some(Doubt::Stopped));
        let stopped: BTreeSet<_> = stopped.map(|(_, operation, _)| operation.to_string()).collect();
        let on_rung = |rung: Rung| {
            let count = all.iter().filter(|(_, _, standing)| standing.rung() == rung).count();
            (rung.name().to_owned(), count as u64)
        };
        let count_of = |verdict| verdicts.get(&verdict).copied().unwrap_or(0);
        let listed = all.iter().take(MOST_LISTED);
        let status = EvidenceStatus {
            calls: self.calls.load(Relaxed),
            disagreements: Verdict::ALL.map(|it| (it.name().to_owned(), count_of(it))).into(),
            rungs: Rung::ALL.map(on_rung).into(),
            variants: listed
                .map(|(variant, name, standing)| describe(space, *variant, Some(name), standing))
                .collect(),
        };
        Summary {
            checks: self.checks.load(Relaxed),
            mismatches: count_of(Verdict::False),
            stopped: stopped.into_iter().collect(),
            status,
        }
    }

    pub(crate) fn variant_status(&self, space: &Space, variant: Variant) -> VariantStatus {
        let report = self.report(variant);
        let operation = report.as_ref().map(|report| &*report.operation);
        describe(space, variant, operation, &self.standing(variant))
    }
}

fn describe(
    space: &Space,
    variant: Variant,
    operation: Option<&str>,
    standing: &Standing,
) -> VariantStatus {
    VariantStatus {
        variant: variant.to_string(),
        operation: operation.map(str::to_owned),
        rung: standing.rung().name().to_owned(),
        reason: standing.reason(space),
    }
}
