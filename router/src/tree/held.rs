//! A tree's held data: the store of regions, and the HTTP cache.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use cellway_cache::{Cache, Now};
use cellway_mapping::{Query, Records, Service};
use cellway_protocol::fresh::{Reach, Scope};
use cellway_protocol::placement::CopyId;
use cellway_replica::{Fetched, Refusal, Spot, Store, Ticket};
use cellway_space::{Interval, Region, Value};

use super::Catalog;
use crate::clock::Clock;
use crate::service::ServiceState;

pub(crate) struct HeldData {
    clock: Clock,
    store: Store,
    cache: Cache,
}

/// A [`Fetched`] that borrows nothing, so that it can go to another thread.
pub(crate) struct Stamp {
    service: Arc<str>,
    ticket: Ticket,
    sent: Duration,
    expires: Duration,
    stale_for: Duration,
    as_of: i64,
}

impl From<Fetched<'_>> for Stamp {
    fn from(Fetched { service, ticket, sent, expires, stale_for, as_of }: Fetched<'_>) -> Self {
        Self { service: service.clone(), ticket, sent, expires, stale_for, as_of }
    }
}

impl Stamp {
    pub(crate) fn fetched(&self) -> Fetched<'_> {
        let Self { ref service, ticket, sent, expires, stale_for, as_of } = *self;
        Fetched { service, ticket, sent, expires, stale_for, as_of }
    }
}

impl HeldData {
    pub(super) fn new(clock: Clock, budget: u64) -> Self {
        Self { clock, store: Store::new(budget), cache: Cache::with_parts(budget) }
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    pub(crate) fn cache(&self) -> &Cache {
        &self.cache
    }

    /// The state of a service that is new, or takes the place of an `earlier` one.
    pub(crate) fn open(
        &self,
        service: Arc<Service>,
        earlier: Option<&ServiceState>,
    ) -> Arc<ServiceState> {
        Arc::new(ServiceState::new(service, earlier, &self.store, &self.cache))
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.store.usage().bytes + self.cache.bytes()
    }

    /// Whether it has nothing that could answer: in memory, on disk, or on another server.
    pub(crate) fn is_empty(&self) -> bool {
        self.bytes() == 0 && self.store.summaries().is_empty()
    }

    /// The time, as the HTTP cache takes it.
    pub(crate) fn cache_time(&self) -> Now {
        Now { steady: self.clock.now(), wall: SystemTime::now() }
    }

    /// Each of the two may use what the other leaves, and the HTTP cache can always have a quarter.
    pub(crate) fn set_budget(&self, all: u64) {
        let regions = self.store.set_budget(all - self.cache.bytes().min(all / 4));
        self.cache.set_budget(all.saturating_sub(regions).max(all / 4));
    }

    /// Notes the moment before data like that of `query` is asked for.
    pub(crate) fn stamp<'a>(&self, service: &'a ServiceState, query: &Query) -> Fetched<'a> {
        let ttl = query.operation.ttl();
        let fetched = Fetched::at(&service.name, self.store.ticket(), self.clock.now(), ttl);
        Fetched { stale_for: service.stale_if_error, ..fetched }
    }

    /// Keeps a past answer. One that is in doubt does not take the place of those inside it.
    pub(crate) fn keep(
        &self,
        service: &ServiceState,
        fetched: Fetched<'_>,
        records: &Arc<Records>,
    ) -> Result<(), Refusal> {
        self.store.keep_trusting(fetched, records.clone(), &service.proved(&records.query))
    }

    /// The same, for a cell that was bought.
    pub(super) fn keep_bought(
        &self,
        service: &ServiceState,
        fetched: Fetched<'_>,
        records: &Arc<Records>,
    ) -> Result<(), Refusal> {
        self.store.keep_bought(fetched, records.clone(), &service.proved(&records.query))
    }

    /// Drops what is in `scope`, and returns the replicas lost.
    pub(crate) fn invalidate(&self, catalog: &Catalog, scope: &Scope) -> Vec<CopyId> {
        let name = scope.service.as_ref();
        let service = name.and_then(|name| catalog.named(name));
        if let (Reach::Record(target), Some(service)) = (&scope.reach, service)
            && scope.region == Some(http_cache_region())
        {
            self.cache.invalidate(service.cache_rules(), target);
            return Vec::new();
        }
        // A region from another version of the definition could mean anything.
        let is_understood = |region: &&_| service.is_some_and(|it| it.space.admits(region));
        match (&scope.reach, service, scope.region.as_ref().filter(is_understood)) {
            (Reach::Part, Some(service), Some(region)) => {
                self.store.cut(&service.name, Spot::Region(region))
            }
            (Reach::Record(id), Some(service), _) => {
                self.store.cut(&service.name, Spot::Record(&service.space, id))
            }
            (_, _, Some(region)) => self.store.invalidate(name, Some(region)),
            (_, _, None) => self.clear(name),
        }
    }

    /// Drops all of one service, or of every service, and returns the replicas lost. The HTTP
    /// cache knows no regions, so only this reaches it.
    pub(crate) fn clear(&self, service: Option<&Arc<str>>) -> Vec<CopyId> {
        self.cache.clear(service.map(|name| &**name));
        self.store.invalidate(service, None)
    }
}

/// What a lease on any response of the HTTP cache is for. It lies outside every service's space.
pub(crate) fn http_cache_region() -> Region {
    Region::new(vec![Interval {
        start: Value::Number(f64::MIN),
        end: Value::Number(f64::MIN / 2.0),
    }])
}

/// The invalidation of the HTTP cache's responses for one target.
pub(crate) fn http_cache_scope(service: &Arc<str>, target: &str) -> Scope {
    let reach = Reach::Record(target.to_owned());
    Scope { service: Some(service.clone()), region: Some(http_cache_region()), reach }
}
