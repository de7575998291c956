//! Decides which services a root has: those that it was given, and those that were registered.
//!
//! With etcd, the root's own registry is a copy, so it serves on, and can restart, while etcd is
//! away.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Definition, DefinitionError, Service};
use cellway_protocol::fresh::Receipt;
use http::StatusCode;
use tokio::sync::{Mutex, MutexGuard, oneshot};

use super::etcd::{Contents, EtcdClient, EtcdError, Revisions, Session};
use crate::config::Config;
use crate::disk::{DataError, Registry};
use crate::messages::call::Refusal;
use crate::tasks::Stopped;
use crate::tree::{Catalog, CatalogChange, Conflict, Event, Tree, compile_or_warn};

const ETCD_POLL: Duration = Duration::from_secs(1);
/// How often a change is tried while other roots keep getting theirs into etcd first.
const ETCD_ATTEMPTS: usize = 32;

pub(crate) struct Registrar {
    tree: Arc<Tree>,
    registry: Arc<Registry>,
    /// The services in the router's settings.
    fixed: Vec<Arc<Service>>,
    /// Those, and the services in its files. Whoever holds the lock may change the catalog.
    given: Mutex<Vec<Arc<Service>>>,
    /// What etcd last had. It is locked through each change, so that no older read undoes one.
    copied: Mutex<Option<Revisions>>,
    session: Session,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum RegistryError {
    #[error(transparent)]
    Definition(#[from] DefinitionError),
    #[error(transparent)]
    Conflict(#[from] Conflict),
    #[error(transparent)]
    Data(#[from] DataError),
    #[error(transparent)]
    Etcd(#[from] EtcdError),
    #[error(transparent)]
    Stopped(#[from] Stopped),
}

/// The names of the services that changed, and the tree's confirmation to come.
type Published = (Vec<Arc<str>>, oneshot::Receiver<Receipt>);

/// Reads the `--service` files.
pub(crate) fn load_files(config: &Config) -> Result<Vec<Arc<Service>>, DefinitionError> {
    let load = |file| Definition::load(file).and_then(Definition::compile).map(Arc::new);
    config.service_files.iter().map(|file| load(file)).collect()
}

impl Registrar {
    /// Also returns the services to start with.
    pub(crate) fn new(
        tree: Arc<Tree>,
        registry: Registry,
        fixed: Vec<Arc<Service>>,
        from_files: Vec<Arc<Service>>,
    ) -> Result<(Arc<Self>, Vec<Arc<Service>>), RegistryError> {
        let given = [fixed.clone(), from_files].concat();
        let services = combine(&tree, &given, &registry.definitions()?)?;
        let registry = Arc::new(registry);
        let given = Mutex::new(given);
        warn_of_exposed_password(tree.config());
        let copied = Mutex::default();
        let registrar = Self { tree, registry, fixed, given, copied, session: Session::default() };
        Ok((Arc::new(registrar), services))
    }

    /// Reads the service files again, and tells the tree. After an error, all is as it was.
    pub(crate) async fn reload(self: &Arc<Self>) -> Result<Published, RegistryError> {
        let mut given = self.given.lock().await;
        let this = self.clone();
        let reading = self.tree.tasks().blocking(move || {
            let given = [this.fixed.clone(), load_files(this.tree.config())?].concat();
            let services = combine(&this.tree, &given, &this.registry.definitions()?)?;
            Ok::<_, RegistryError>((given, services))
        });
        let services;
        (*given, services) = reading.await??;
        Ok(self.publish(CatalogChange::All(services)).await?)
    }

    /// Makes this root's registered services those in etcd, if it uses etcd.
    pub(crate) async fn copy_etcd(&self) -> Result<(), RegistryError> {
        let Some(etcd) = self.etcd() else { return Ok(()) };
        let mut copied = self.copied.lock().await;
        let revisions = etcd.revisions().await?;
        if copied.as_ref() == Some(&revisions) {
            return Ok(());
        }
        let Contents { definitions, unreadable, .. } = etcd.contents().await?;
        if let Some(name) = unreadable {
            return Err(EtcdError::NoDefinition(name).into());
        }
        let lock = self.given.lock().await;
        let given = lock.clone();
        let tree = self.tree.clone();
        let registry = self.registry.clone();
        let storing = self.tree.tasks().blocking(move || {
            registry.replace_all(&definitions)?;
            let definitions: Vec<_> = definitions.into_values().collect();
            Ok::<_, RegistryError>(combine(&tree, &given, &definitions)?)
        });
        let services = storing.await??;
        let known = self.tree.catalog();
        let is_known = |service: &Arc<Service>| {
            known.named(&service.name).is_some_and(|it| it.definition == service.definition)
        };
        if services.len() != known.len() || !services.iter().all(is_known) {
            self.publish(CatalogChange::All(services)).await?;
        }
        *copied = Some(revisions);
        Ok(())
    }

    pub(crate) async fn follow_etcd(self: Arc<Self>) {
        let mut was_failing = false;
        loop {
            tokio::time::sleep(ETCD_POLL).await;
            let copied = self.copy_etcd().await;
            if let (Err(why), false) = (&copied, was_failing) {
                let router = &self.tree.config().name;
                tracing::warn!(router, why = why.to_string(), "the services stay as they are");
            }
            was_failing = copied.is_err();
        }
    }

    pub(super) async fn compile(&self, definition: Definition) -> Result<Arc<Service>, Refusal> {
        let compiled = self.tree.tasks().compute(move || definition.compile()).await?;
        compiled.map(Arc::new).map_err(Refusal::unusable)
    }

    pub(super) async fn was_given(&self, name: &str) -> bool {
        self.given.lock().await.iter().any(|given| *given.name == *name)
    }

    /// Stores or removes a definition in etcd, if that has the registry. No copy is made until the
    /// guard is dropped.
    pub(super) async fn write_to_etcd(
        &self,
        name: &str,
        definition: Option<&Definition>,
    ) -> Result<Option<MutexGuard<'_, Option<Revisions>>>, Refusal> {
        let Some(etcd) = self.etcd() else { return Ok(None) };
        let service = self.check(definition).await?;
        let mut copied = self.copied.lock().await;
        *copied = None;
        for _ in 0..ETCD_ATTEMPTS {
            let contents = etcd.contents().await;
            let Contents { revision, definitions, .. } =
                contents.map_err(|why| Refusal::new(StatusCode::BAD_GATEWAY, why))?;
            if let Some(service) = &service {
                self.check_beside(definitions, service.clone()).await?;
            }
            let is_set =
                etcd.set_if_unchanged(revision, name, definition).await.map_err(|why| {
                    let message =
                        format!("{why}. If etcd was only slow, the change may still apply");
                    Refusal::new(StatusCode::BAD_GATEWAY, message)
                })?;
            if is_set {
                return Ok(Some(copied));
            }
        }
        let busy = "other roots keep changing the registry in etcd; try again";
        Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, busy))
    }

    fn etcd(&self) -> Option<EtcdClient<'_>> {
        EtcdClient::of(self.tree.context(), &self.session)
    }

    /// Checks that a service can stand beside those in etcd, which this root may not have yet.
    async fn check_beside(
        &self,
        stored: BTreeMap<String, Definition>,
        service: Arc<Service>,
    ) -> Result<(), Refusal> {
        let tree = self.tree.clone();
        let checking = self.tree.tasks().compute(move || {
            let known = tree.catalog();
            let mut catalog = Catalog::default();
            for (name, definition) in &stored {
                let same = known.named(name).filter(|it| it.definition == *definition);
                let compile = || Some(tree.held().open(compile_or_warn(definition)?, None));
                if let Some(other) = same.cloned().or_else(compile) {
                    catalog.insert(other);
                }
            }
            catalog.check_fits(&service)
        });
        checking.await?.map_err(|why| Refusal::new(StatusCode::CONFLICT, why))
    }

    /// Stores a service or removes it, and then waits for the tree to confirm that.
    pub(super) async fn define(
        &self,
        name: String,
        definition: Option<Definition>,
    ) -> Result<Receipt, Refusal> {
        let lock = self.given.lock().await;
        let service = self.check(definition.as_ref()).await?;
        let registry = self.registry.clone();
        let key = name.clone();
        let storing = self.tree.tasks().blocking(move || registry.set(&key, definition.as_ref()));
        let stored = storing.await?;
        let existed = stored.map_err(|why| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, why))?;
        if service.is_none() && !existed {
            self.tree.service(&name)?;
        }
        let name = service.as_ref().map_or_else(|| name.into(), |service| service.name.clone());
        let (_, confirmed) = self.publish(CatalogChange::One(name, service)).await?;
        drop(lock);
        Ok(confirmed.await.map_err(|_| Stopped)?)
    }

    /// Compiles a definition, and checks that it can stand beside the others.
    async fn check(
        &self,
        definition: Option<&Definition>,
    ) -> Result<Option<Arc<Service>>, Refusal> {
        let Some(definition) = definition else { return Ok(None) };
        let service = self.compile(definition.clone()).await?;
        let fits = self.tree.catalog().check_fits(&service);
        fits.map_err(|why| Refusal::new(StatusCode::CONFLICT, why))?;
        Ok(Some(service))
    }

    /// Returns once the catalog has changed.
    async fn publish(&self, change: CatalogChange) -> Result<Published, Stopped> {
        let (confirmed, confirmation) = oneshot::channel();
        let changed = self.tree.ask(|installed| Event::Define { change, installed, confirmed });
        Ok((changed.await?, confirmation))
    }
}

fn warn_of_exposed_password(config: &Config) {
    let with_login = config.etcd.iter().filter(|etcd| etcd.login().is_some());
    for url in with_login.flat_map(|etcd| etcd.endpoints()).filter(|url| url.is_exposed()) {
        tracing::warn!(
            "etcd's password will go to {url} in clear; use etcds://, or keep that link on a \
             trusted network"
        );
    }
}

/// The `given` services, and then the stored ones that they do not displace.
fn combine(
    tree: &Tree,
    given: &[Arc<Service>],
    stored: &[Definition],
) -> Result<Vec<Arc<Service>>, Conflict> {
    let mut catalog = Catalog::default();
    let mut add = |service: &Arc<Service>| {
        if catalog.named(&service.name).is_some() {
            let file = service.definition.file.clone();
            return Err(Conflict::Name { file, name: service.name.clone() });
        }
        catalog.check_fits(service)?;
        catalog.insert(tree.held().open(service.clone(), None));
        Ok(())
    };
    given.iter().try_for_each(&mut add)?;
    for service in stored.iter().filter_map(compile_or_warn) {
        if add(&service).is_err() {
            let service = &*service.name;
            tracing::warn!(service, "a --service file takes the place of this registered service");
        }
    }
    Ok(catalog.services().map(|service| service.compiled().clone()).collect())
}
