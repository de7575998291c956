//! The services that a router knows.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use cellway_mapping::{Definition, Service};

use crate::node::Node;

const MOST_SERVICES: usize = 1024;
/// All definitions travel to a child in one message.
pub(crate) const MOST_DEFINITION_BYTES: usize = 8 << 20;

/// A snapshot, longest path first.
#[derive(Default)]
pub(crate) struct Catalog(Vec<Arc<Entry>>);

/// A service and its counts at this router.
pub(crate) struct Entry {
    pub(crate) service: Arc<Service>,
    pub(crate) hits: AtomicU64,
    pub(crate) forwarded: AtomicU64,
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

/// A root's first services: those it was given, then the stored ones that they do not displace.
pub(crate) fn at_start(
    given: Vec<Service>,
    stored: Vec<Definition>,
) -> Result<Vec<Arc<Service>>, String> {
    let mut services = Vec::new();
    for service in given {
        check_fits(&service, &services)?;
        services.push(Arc::new(service));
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
    /// Replaces the catalog. Whatever was learnt or held for a service that changed is dropped.
    pub(crate) fn install(self: &Arc<Self>, mut services: Vec<Arc<Service>>) {
        let old = self.catalog().unwrap_or_default();
        services.sort_by(|a, b| b.path.len().cmp(&a.path.len()).then_with(|| a.name.cmp(&b.name)));
        let entry = |service: Arc<Service>| {
            let unchanged =
                old.named(&service.name).filter(|entry| Arc::ptr_eq(&entry.service, &service));
            unchanged.cloned().unwrap_or_else(|| {
                tracing::info!(
                    router = self.config.name,
                    service = &*service.name,
                    path = service.path,
                    "service defined"
                );
                self.define(&service.name, Some(&service));
                Arc::new(Entry { service, hits: AtomicU64::new(0), forwarded: AtomicU64::new(0) })
            })
        };
        let new = Arc::new(Catalog(services.into_iter().map(entry).collect()));
        *self.catalog.write() = Some(new.clone());
        for gone in old.services().filter(|service| new.named(&service.name).is_none()) {
            tracing::info!(router = self.config.name, service = &*gone.name, "service removed");
            self.define(&gone.name, None);
        }
    }
}
