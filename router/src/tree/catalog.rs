//! The services that a router knows.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use cellway_mapping::{Definition, Service};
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

    /// The service with the longest path that `path` is, or lies under.
    pub(crate) fn route(&self, path: &str) -> Option<&Arc<ServiceState>> {
        let is_segment_end = |&end: &usize| path.as_bytes().get(end).is_none_or(|&it| it == b'/');
        let ends = (0..=path.len().min(self.longest_path)).rev().filter(is_segment_end);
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
        for path in &service.paths {
            if let Some(owner) = others.by_path.get(path_key(path)) {
                return Err(Conflict::Path { file, path: path.clone(), owner: owner.name.clone() });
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
            self.by_path.insert_mut(path_key(path).into(), service.clone());
        }
        self.by_name.insert_mut(service.name.clone(), service);
    }

    pub(crate) fn remove(&mut self, name: &str) {
        let Some(service) = self.named(name).cloned() else { return };
        self.by_name.remove_mut(name);
        self.definition_bytes -= service.definition.bytes();
        // While two services swap their paths, the other may have this one's already.
        for key in service.paths.iter().map(|path| path_key(path)) {
            if self.by_path.get(key).is_some_and(|owner| Arc::ptr_eq(owner, &service)) {
                self.by_path.remove_mut(key);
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

fn path_key(path: &str) -> &str {
    path.trim_end_matches('/')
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
