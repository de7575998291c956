//! The services that a router knows.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use cellway_mapping::{Definition, Service};
use cellway_protocol::fresh::{Change, Reach, Receipt, Scope};

use crate::counts::Counts;
use crate::node::Node;
use crate::path::{Gate, Limiter, cache_rules};
use crate::proving::Proving;

const MOST_SERVICES: usize = 1024;
/// All definitions travel to a child in one message.
pub(crate) const MOST_DEFINITION_BYTES: usize = 8 << 20;

/// A snapshot, longest path first.
#[derive(Default)]
pub(crate) struct Catalog(Vec<Arc<Entry>>);

/// A service, with its limits and counts at this router.
pub(crate) struct Entry {
    pub(crate) service: Arc<Service>,
    pub(crate) limiter: Limiter,
    pub(crate) gate: Arc<Gate>,
    pub(crate) cache_rules: cellway_cache::Rules,
    pub(crate) counts: Counts,
    pub(crate) proving: Proving,
    /// In a mesh: what a read has lately cost upstream, and when an unsafe request last passed.
    pub(crate) upstream_micros: AtomicU64,
    pub(crate) changed_at_ms: AtomicU64,
}

impl Catalog {
    pub(crate) fn entries(&self) -> &[Arc<Entry>] {
        &self.0
    }

    pub(crate) fn services(&self) -> impl Iterator<Item = &Arc<Service>> + Clone {
        self.0.iter().map(|entry| &entry.service)
    }

    pub(crate) fn route(&self, path: &str) -> Option<&Arc<Entry>> {
        self.0.iter().find(|entry| entry.service.claims(path))
    }

    pub(crate) fn named(&self, name: &str) -> Option<&Arc<Entry>> {
        self.0.iter().find(|entry| *entry.service.name == *name)
    }

    pub(crate) fn definitions(&self) -> Vec<Definition> {
        self.services().map(|service| service.definition.clone()).collect()
    }

    /// Compiles a parent's definitions, reusing the services that have not changed.
    pub(crate) fn compile(&self, definitions: &[Definition]) -> Vec<Arc<Service>> {
        let compile = |definition: &Definition| {
            let known = self.services().find(|service| service.definition == *definition).cloned();
            known.or_else(|| compile_or_warn(definition.clone()).map(Arc::new))
        };
        definitions.iter().filter_map(compile).collect()
    }
}

fn compile_or_warn(definition: Definition) -> Option<Service> {
    let compiled = definition.compile();
    compiled
        .inspect_err(|error| {
            tracing::error!(error = error.to_string(), "a registered service is left out")
        })
        .ok()
}

/// Checks that `service` can stand beside `others`.
pub(crate) fn check_fits(service: &Service, others: &[Arc<Service>]) -> Result<(), String> {
    let (name, file) = (&service.name, &service.definition.file);
    if others.iter().any(|other| other.name == *name) {
        return Err(format!("{file}: another service is also named `{name}`; rename one"));
    }
    if let Some(other) = others.iter().find(|other| other.path == service.path) {
        let (path, other) = (&service.path, &other.name);
        return Err(format!(
            "{file}: the path {path} belongs to the service `{other}`; choose another, or unregister `{other}`"
        ));
    }
    let bytes: usize = others.iter().map(|other| other.definition.bytes()).sum();
    if others.len() >= MOST_SERVICES || bytes + service.definition.bytes() > MOST_DEFINITION_BYTES {
        let mib = MOST_DEFINITION_BYTES >> 20;
        return Err(format!(
            "{file}: a tree holds at most {MOST_SERVICES} services and {mib} MiB of definitions; unregister some"
        ));
    }
    Ok(())
}

/// The `given` services, then the stored ones that they do not displace.
pub(crate) fn combine(
    given: Vec<Arc<Service>>,
    stored: Vec<Definition>,
) -> Result<Vec<Arc<Service>>, String> {
    let mut services = Vec::new();
    for service in given {
        check_fits(&service, &services)?;
        services.push(service);
    }
    for service in stored.into_iter().filter_map(compile_or_warn) {
        match check_fits(&service, &services) {
            Ok(()) => services.push(Arc::new(service)),
            Err(_) => tracing::warn!(
                service = &*service.name,
                "a --service file takes the place of this registered service"
            ),
        }
    }
    Ok(services)
}

impl Node {
    /// Replaces the catalog, and returns the names of the services that changed. Whatever was
    /// learnt or held for those is dropped.
    pub(crate) fn install(self: &Arc<Self>, mut services: Vec<Arc<Service>>) -> Vec<Arc<str>> {
        let (old, router) = (self.catalog().unwrap_or_default(), &self.config.name);
        services.sort_by(|a, b| b.path.len().cmp(&a.path.len()).then_with(|| a.name.cmp(&b.name)));
        self.set_terms(&services);
        let mut changed = Vec::new();
        let entry = |service: Arc<Service>| {
            let is_same = |entry: &&Arc<Entry>| entry.service.definition == service.definition;
            old.named(&service.name).filter(is_same).cloned().unwrap_or_else(|| {
                tracing::info!(
                    router,
                    service = &*service.name,
                    path = service.path,
                    "service defined"
                );
                self.warn_of_exposed_provider(&service);
                self.define(&service.name, Some(&service));
                changed.push(service.name.clone());
                let (limiter, gate) = (Limiter::new(&service.limits), Gate::new(&service));
                Arc::new(Entry {
                    cache_rules: cache_rules(&service),
                    proving: Proving::new(&service),
                    service,
                    limiter,
                    gate,
                    counts: Counts::default(),
                    upstream_micros: 0.into(),
                    changed_at_ms: 0.into(),
                })
            })
        };
        let new = Arc::new(Catalog(services.into_iter().map(entry).collect()));
        *self.catalog.write() = Some(new.clone());
        for gone in old.services().filter(|service| new.named(&service.name).is_none()) {
            tracing::info!(router, service = &*gone.name, "service removed");
            self.define(&gone.name, None);
            changed.push(gone.name.clone());
        }
        changed
    }

    /// Installs services at the root, and tells the tree. Returns the names of those that changed.
    pub(crate) fn publish(
        self: &Arc<Self>,
        services: Vec<Arc<Service>>,
    ) -> (Vec<String>, impl Future<Output = Receipt> + use<>) {
        let definitions = services.iter().map(|service| service.definition.clone()).collect();
        let known = self.catalog().unwrap_or_default();
        let changed = self.install(services);
        let receipt = self.announce(Change::Notice(Arc::new(definitions)));
        // A router that is away while a service changes and changes back must still forget it.
        for service in changed.iter().filter(|name| known.named(name).is_some()) {
            let scope = Scope { service: Some(service.clone()), region: None, reach: Reach::Whole };
            drop(self.announce(Change::Invalidate(scope)));
        }
        (changed.iter().map(ToString::to_string).collect(), receipt)
    }

    /// Installs a parent's definitions, and says whether they are news.
    pub(crate) fn adopt_services(self: &Arc<Self>, definitions: &[Definition]) -> bool {
        let known = self.catalog();
        let services = known.clone().unwrap_or_default().compile(definitions);
        let is_news = !self.install(services).is_empty() || known.is_none();
        if let Some(disk) = self.disk.as_ref().filter(|_| is_news) {
            disk.save_services(definitions);
        }
        is_news
    }

    /// Starts from the definitions that the parent last sent, if they were stored.
    pub(crate) fn install_stored(self: &Arc<Self>) {
        if let Some(definitions) = self.disk.as_ref().and_then(|disk| disk.services()) {
            self.install(Catalog::default().compile(&definitions));
        }
    }

    fn warn_of_exposed_provider(&self, service: &Service) {
        let provider = service.grant_url.as_ref().and_then(cellway_mapping::BaseUrl::of);
        let provider = provider.filter(|_| self.config.provider_token.is_some());
        for url in provider.iter().chain(&service.replica_servers).filter(|url| url.is_exposed()) {
            tracing::warn!(
                "a provider's token will go to {url} in clear; use https, or keep that link on a trusted network"
            );
        }
    }
}
