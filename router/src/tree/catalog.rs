//! The services that a router knows.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use cellway_mapping::{Definition, Service};
use http::HeaderValue;
use http::uri::Authority;
use rpds::RedBlackTreeMapSync;

use crate::messages::MOST_DEFINITION_BYTES;
use crate::messages::link::{Dossier, Notice};
use crate::service::ServiceState;

const MOST_SERVICES: usize = 1024;

/// Its maps are persistent: a copy shares their nodes, so adding a service copies only a few.
#[derive(Clone, Default)]
pub(crate) struct Catalog {
    by_name: RedBlackTreeMapSync<Arc<str>, Arc<ServiceState>>,
    /// The keys have no slash at the end, so that of `/` is empty.
    by_path: RedBlackTreeMapSync<Box<str>, Arc<ServiceState>>,
    /// No path is longer than this, which bounds the work of routing.
    longest_path: usize,
    /// How many services name hosts.
    with_hosts: usize,
    definition_bytes: usize,
}

/// A change to the services, compiled and ready to install.
pub(crate) enum CatalogChange {
    All(Vec<Arc<Service>>),
    /// One service is defined, or with `None` removed.
    One(Arc<str>, Option<Arc<Service>>),
}

/// Why a service cannot stand beside the others.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Conflict {
    #[error("{file}: another service is also named `{name}`; rename one")]
    Name { file: String, name: Arc<str> },
    #[error(
        "{file}: the path {path} belongs to the service `{owner}`; choose another, or unregister \
         `{owner}`"
    )]
    Path { file: String, path: String, owner: Arc<str> },
    #[error(
        "{file}: a tree holds at most {MOST_SERVICES} services and {} MiB of definitions; \
         unregister some",
        MOST_DEFINITION_BYTES >> 20
    )]
    Full { file: String },
}

impl Catalog {
    /// All of them, in order of name.
    pub(crate) fn services(&self) -> impl Iterator<Item = &Arc<ServiceState>> {
        self.by_name.values()
    }

    pub(crate) fn len(&self) -> usize {
        self.by_name.size()
    }

    pub(crate) fn named(&self, name: &str) -> Option<&Arc<ServiceState>> {
        self.by_name.get(name)
    }

    /// The service with the longest path that `path` is, or lies under. One that names the request's
    /// `host` comes before one that names its domain, and that before one with no hosts.
    pub(crate) fn route(
        &self,
        host: impl FnOnce() -> Option<HeaderValue>,
        path: &str,
    ) -> Option<&Arc<ServiceState>> {
        let is_segment_end = |&end: &usize| path.as_bytes().get(end).is_none_or(|&it| it == b'/');
        let ends = (0..=path.len().min(self.longest_path)).rev().filter(is_segment_end);
        let host = (self.with_hosts > 0).then(host).flatten();
        for name in host.iter().flat_map(names_of) {
            let found =
                ends.clone().find_map(|end| self.by_path.get(&*format!("{name}{}", &path[..end])));
            if found.is_some() {
                return found;
            }
        }
        ends.filter_map(|end| self.by_path.get(&path[..end])).next()
    }

    pub(crate) fn definitions(&self) -> Vec<Definition> {
        self.services().map(|service| service.definition.clone()).collect()
    }

    /// All the evidence that may be shared, for each service that has any.
    pub(crate) fn dossiers(&self) -> Vec<Arc<Dossier>> {
        let all = self.services().map(|service| service.dossier(service.evidence().reports()));
        all.filter(|dossier| !dossier.reports.is_empty()).map(Arc::new).collect()
    }

    /// Checks that `service` can be added, in the place of any of its name.
    pub(crate) fn check_fits(&self, service: &Service) -> Result<(), Conflict> {
        let mut others = self.clone();
        others.remove(&service.name);
        let file = service.definition.file.clone();
        for key in keys(service) {
            if let Some(owner) = others.by_path.get(&key) {
                let path = if key.is_empty() { "/".to_owned() } else { key.into() };
                return Err(Conflict::Path { file, path, owner: owner.name.clone() });
            }
        }
        let bytes = others.definition_bytes + service.definition.bytes();
        if others.len() >= MOST_SERVICES || bytes > MOST_DEFINITION_BYTES {
            return Err(Conflict::Full { file });
        }
        Ok(())
    }

    /// Adds a service, in the place of any of its name.
    pub(crate) fn insert(&mut self, service: Arc<ServiceState>) {
        self.remove(&service.name);
        self.definition_bytes += service.definition.bytes();
        for path in &service.paths {
            self.longest_path = self.longest_path.max(path.len());
        }
        for key in keys(&service) {
            self.by_path.insert_mut(key, service.clone());
        }
        self.with_hosts += usize::from(!service.hosts.is_empty());
        self.by_name.insert_mut(service.name.clone(), service);
    }

    pub(crate) fn remove(&mut self, name: &str) {
        let Some(service) = self.named(name).cloned() else { return };
        self.by_name.remove_mut(name);
        self.definition_bytes -= service.definition.bytes();
        self.with_hosts -= usize::from(!service.hosts.is_empty());
        // While two services swap their paths, the other may have this one's already.
        for key in keys(&service) {
            if self.by_path.get(&key).is_some_and(|owner| Arc::ptr_eq(owner, &service)) {
                self.by_path.remove_mut(&key);
            }
        }
    }

    /// Compiles a parent's definitions, reusing the services that have not changed.
    pub(crate) fn compile(&self, notice: &Notice) -> CatalogChange {
        match notice {
            Notice::All(definitions) => {
                let known: HashMap<_, _> =
                    self.services().map(|it| (&it.definition.toml, it)).collect();
                let compile = |definition: &Definition| match known.get(&definition.toml) {
                    Some(same) if same.definition == *definition => Some(same.compiled().clone()),
                    _ => compile_or_warn(definition),
                };
                CatalogChange::All(definitions.iter().filter_map(compile).collect())
            }
            Notice::One { service, definition } => {
                let compiled = definition.as_deref().and_then(compile_or_warn);
                CatalogChange::One(service.clone(), compiled.filter(|it| it.name == *service))
            }
        }
    }

    /// The services that a change defines anew, or with `None` removes.
    pub(crate) fn differences(
        &self,
        change: CatalogChange,
    ) -> Vec<(Arc<str>, Option<Arc<Service>>)> {
        let mut changes = match change {
            CatalogChange::One(name, service) => BTreeMap::from([(name, service)]),
            CatalogChange::All(services) => {
                let removed = self.by_name.keys().map(|name| (name.clone(), None));
                removed.chain(services.into_iter().map(|it| (it.name.clone(), Some(it)))).collect()
            }
        };
        changes.retain(|name, new| {
            self.named(name).map(|old| &old.definition) != new.as_ref().map(|new| &new.definition)
        });
        changes.into_iter().collect()
    }
}

impl CatalogChange {
    /// The same change, as children are told of it.
    pub(crate) fn notice(&self) -> Notice {
        match self {
            Self::All(services) => {
                Notice::All(Arc::new(services.iter().map(|it| it.definition.clone()).collect()))
            }
            Self::One(name, service) => {
                let definition = service.as_ref().map(|it| Arc::new(it.definition.clone()));
                Notice::One { service: name.clone(), definition }
            }
        }
    }
}

fn keys(service: &Service) -> Vec<Box<str>> {
    let hosts =
        service.hosts.iter().map(String::as_str).chain(service.hosts.is_empty().then_some(""));
    let with_paths = |host| {
        service.paths.iter().map(move |it| format!("{host}{}", it.trim_end_matches('/')).into())
    };
    hosts.flat_map(with_paths).collect()
}

/// How a definition may name this `Host`: in full, and by `*` in place of its first label.
fn names_of(host: &HeaderValue) -> Vec<String> {
    let Ok(host) = Authority::try_from(host.as_bytes()) else { return Vec::new() };
    let name = host.host().trim_end_matches('.').to_ascii_lowercase();
    let wild = name.split_once('.').map(|(_, domain)| format!("*.{domain}"));
    [name].into_iter().chain(wild).collect()
}

/// A definition that this version cannot compile is left out.
pub(crate) fn compile_or_warn(definition: &Definition) -> Option<Arc<Service>> {
    match definition.clone().compile() {
        Ok(service) => Some(Arc::new(service)),
        Err(error) => {
            tracing::error!(error = error.to_string(), "a registered service is left out");
            None
        }
    }
}
