//! What a router keeps for one service. A request touches nothing of any other service.

mod accounts;
mod counts;
mod evidence;
mod flights;
mod leases;
mod origin_limiter;
mod quotas;
mod sample;
mod shared_fetches;
mod targets;
mod trust;

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cellway_cache::{Cache, Rules, ServiceCache};
use cellway_mapping::{Query, Service};
use cellway_protocol::evidence::Report;
use cellway_replica::{ServiceStore, Store};
use http::HeaderName;
use http::header::FORWARDED;

use self::accounts::Accounts;
pub(crate) use self::counts::{Counts, Outcome, Times};
pub(crate) use self::evidence::{Evidence, Subject};
pub(crate) use self::flights::{Flights, Leader, Seat};
pub(crate) use self::leases::LeaseTable;
pub(crate) use self::origin_limiter::OriginLimiter;
pub(crate) use self::quotas::{OverQuota, Pass, Quotas};
pub(crate) use self::sample::{Read, RecentSamples, Sample};
use self::shared_fetches::SharedFetches;
pub(crate) use self::shared_fetches::{FetchKey, Landing, SharedReply};
use self::targets::FetchedTargets;
pub(crate) use self::trust::{Hopeful, Hurried, Proved};
use crate::messages::link::Dossier;
use crate::outbound::{Outbound, Sender};
use cellway_protocol::payoff::Payoff;

/// The shards of each of a service's concurrent tables. A router may have a thousand services, so
/// this does not grow with the number of cores.
const SHARDS: usize = 8;

/// A service at this router. It dereferences to its compiled definition, and is replaced when
/// that changes.
pub(crate) struct ServiceState {
    compiled: Arc<Service>,
    store: ServiceStore,
    cache: ServiceCache,
    cache_rules: Rules,
    payoffs: Payoffs,
    fetched_targets: FetchedTargets,
    evidence: Evidence,
    leases: Arc<LeaseTable>,
    quotas: Option<Arc<Quotas>>,
    origin_limiter: Arc<OriginLimiter>,
    accounts: Accounts,
    shared_fetches: SharedFetches,
    plain_flights: Flights<u128>,
    counts: Counts,
    recent_samples: RecentSamples,
    /// In a mesh: a running mean of the microseconds that a read takes upstream, or 0.
    upstream_micros: AtomicU64,
    /// In a mesh: when an unsafe request last passed, in milliseconds.
    changed_at_ms: AtomicU64,
    /// The bytes a second that fills may take of the link to the parent, or 0 for no limit.
    fill_rate: AtomicU64,
}

/// What asking other members of a mesh has been worth, in each way.
#[derive(Default)]
pub(crate) struct Payoffs {
    pub(crate) lookaround: parking_lot::Mutex<Payoff>,
    pub(crate) directory: parking_lot::Mutex<Payoff>,
}

impl ServiceState {
    pub(crate) fn payoffs(&self) -> &Payoffs {
        &self.payoffs
    }

    pub(crate) fn fetched_targets(&self) -> &FetchedTargets {
        &self.fetched_targets
    }

    /// Children may still hold what they were given under the `earlier` definition, so their
    /// leases carry over.
    pub(crate) fn new(
        compiled: Arc<Service>,
        earlier: Option<&Self>,
        store: &Store,
        cache: &Cache,
    ) -> Self {
        Self {
            store: store.service(&compiled.name),
            cache: cache.service(&compiled.name),
            payoffs: Payoffs::default(),
            fetched_targets: FetchedTargets::default(),
            cache_rules: cache_rules(&compiled),
            evidence: Evidence::new(&compiled),
            leases: earlier.map(|earlier| earlier.leases.clone()).unwrap_or_default(),
            quotas: Quotas::new(&compiled.limits),
            origin_limiter: OriginLimiter::new(&compiled),
            accounts: Accounts::new(compiled.ttl),
            shared_fetches: SharedFetches::new(),
            plain_flights: Flights::new(),
            counts: Counts::default(),
            recent_samples: RecentSamples::default(),
            upstream_micros: AtomicU64::new(0),
            changed_at_ms: AtomicU64::new(0),
            fill_rate: AtomicU64::new(0),
            compiled,
        }
    }

    pub(crate) fn compiled(&self) -> &Arc<Service> {
        &self.compiled
    }

    /// Its part of the store, for looking up.
    pub(crate) fn store(&self) -> &ServiceStore {
        &self.store
    }

    /// Its part of the HTTP cache, for looking up.
    pub(crate) fn cache(&self) -> &ServiceCache {
        &self.cache
    }

    pub(crate) fn cache_rules(&self) -> &Rules {
        &self.cache_rules
    }

    pub(crate) fn evidence(&self) -> &Evidence {
        &self.evidence
    }

    /// What has been proved of `query`'s variant by now.
    pub(crate) fn proved<'a>(&self, query: &'a Query) -> Proved<'a> {
        Proved::new(self, self.evidence.standing(query.variant), query)
    }

    /// Evidence about this definition, as it is stored and shared.
    pub(crate) fn dossier(&self, reports: Vec<Report>) -> Dossier {
        Dossier { service: self.name.clone(), revision: self.revision.to_string(), reports }
    }

    pub(crate) fn leases(&self) -> &Arc<LeaseTable> {
        &self.leases
    }

    /// `None` if the service sets no limits on its clients.
    pub(crate) fn quotas(&self) -> Option<&Arc<Quotas>> {
        self.quotas.as_ref()
    }

    pub(crate) fn origin_limiter(&self) -> &Arc<OriginLimiter> {
        &self.origin_limiter
    }

    pub(crate) fn accounts(&self) -> &Accounts {
        &self.accounts
    }

    /// The misses of declared reads that are under way.
    pub(crate) fn shared_fetches(&self) -> &SharedFetches {
        &self.shared_fetches
    }

    /// The misses of the HTTP cache that are under way.
    pub(crate) fn plain_flights(&self) -> &Flights<u128> {
        &self.plain_flights
    }

    pub(crate) fn counts(&self) -> &Counts {
        &self.counts
    }

    pub(crate) fn recent_samples(&self) -> &RecentSamples {
        &self.recent_samples
    }

    pub(crate) fn time_upstream(&self, took: Duration) {
        let latest = took.as_micros() as u64;
        let mean = match self.upstream_micros.load(Relaxed) {
            0 => latest,
            mean => (7 * mean + latest) / 8,
        };
        self.upstream_micros.store(mean, Relaxed);
    }

    /// What a read has lately cost upstream, if any was timed.
    pub(crate) fn upstream_time(&self) -> Option<Duration> {
        Some(Duration::from_micros(self.upstream_micros.load(Relaxed))).filter(|it| !it.is_zero())
    }

    /// Whether what a neighbour gives may be kept. It comes with no lease, so every invalidation
    /// must then go to every router, and no write should have to wait for that.
    pub(crate) fn keeps_from_neighbours(&self) -> bool {
        !self.has_writes() && !self.strict
    }

    pub(crate) fn note_unsafe_request(&self, now: Duration) {
        self.changed_at_ms.store(now.as_millis() as u64 + 1, Relaxed);
    }

    pub(crate) fn last_unsafe_request(&self) -> Duration {
        Duration::from_millis(self.changed_at_ms.load(Relaxed))
    }

    pub(crate) fn set_fill_rate(&self, rate: Option<u64>) {
        self.fill_rate.store(rate.unwrap_or(0), Relaxed);
    }

    pub(crate) fn fill_rate(&self) -> Option<u64> {
        Some(self.fill_rate.load(Relaxed)).filter(|&rate| rate > 0)
    }

    /// A copy of a caller's request that is fit to keep, and to make other requests from.
    pub(crate) fn template(&self, outbound: &Outbound, sender: Sender) -> Outbound {
        Outbound::own(self.sample(&outbound.request), outbound.spelling.clone(), sender)
    }
}

impl Deref for ServiceState {
    type Target = Service;

    fn deref(&self) -> &Service {
        &self.compiled
    }
}

/// Origins write these headers into their links without saying `Vary`, so one client could
/// otherwise choose the links that others get.
fn cache_rules(service: &Service) -> Rules {
    let forwarding =
        ["x-forwarded-host", "x-forwarded-port", "x-forwarded-prefix", "x-forwarded-proto"];
    let forwarding = forwarding.map(HeaderName::from_static).into_iter();
    // With `forward_client`, the others say all that `Forwarded` does, but for who the client is.
    let forwarding = forwarding.chain((!service.forward_client).then_some(FORWARDED));
    Rules {
        service: service.name.clone(),
        ttl: service.ttl,
        stale_if_error: service.stale_if_error,
        also_vary: forwarding.chain(service.separating_headers.iter().cloned()).collect(),
        ignored: service.ignored_headers.clone(),
    }
}
