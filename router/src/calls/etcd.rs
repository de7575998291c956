//! A registry that several roots share, in etcd. Each service is one key.
//!
//! A change is a transaction that applies only if no definition has been written since the
//! registry was read, so what a root has checked still holds when its change lands.

mod gateway;

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use cellway_mapping::{BaseUrl, Definition};
use serde_json::{Value, json};

pub(super) use self::gateway::Session;
use self::gateway::{Fault, Gateway};
use crate::config::Etcd;
use crate::context::Context;

#[derive(Clone, Copy)]
pub(super) struct EtcdClient<'a> {
    gateway: Gateway<'a>,
    etcd: &'a Etcd,
}

/// The keys of all services and their revisions. It changes whenever a definition does.
#[derive(PartialEq)]
pub(super) struct Revisions(Value);

/// The registry at one moment.
pub(super) struct Contents {
    /// etcd's count of changes at that moment.
    pub(super) revision: i64,
    pub(super) definitions: BTreeMap<String, Definition>,
    /// The name of a service whose value is no definition, if there is one.
    pub(super) unreadable: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum EtcdError {
    #[error("cannot use etcd: {endpoint} {fault}; {}", fault.remedy())]
    Unusable { endpoint: BaseUrl, fault: Fault },
    #[error("cannot use etcd, since no endpoint is given; check --registry")]
    NoEndpoint,
    #[error("the value of {0:?} in etcd is no definition; register or unregister that service")]
    NoDefinition(String),
}

impl<'a> EtcdClient<'a> {
    /// `None` if the registry is not in etcd.
    pub(super) fn of(context: &'a Context, session: &'a Session) -> Option<Self> {
        let etcd = context.config().etcd.as_ref()?;
        Some(Self { gateway: Gateway::new(context, etcd, session), etcd })
    }

    pub(super) async fn revisions(self) -> Result<Revisions, EtcdError> {
        Ok(Revisions(self.range(true).await?["kvs"].take()))
    }

    pub(super) async fn contents(self) -> Result<Contents, EtcdError> {
        let answer = self.range(false).await?;
        // The gateway writes 64-bit numbers as text.
        let revision = answer["header"]["revision"].as_str().and_then(|it| it.parse().ok());
        let mut contents = Contents {
            revision: revision.unwrap_or_default(),
            definitions: BTreeMap::new(),
            unreadable: None,
        };
        for pair in answer["kvs"].as_array().into_iter().flatten() {
            let [key, value] = ["key", "value"].map(|part| {
                BASE64_STANDARD.decode(pair[part].as_str().unwrap_or_default()).unwrap_or_default()
            });
            let key = String::from_utf8_lossy(&key);
            let name = key.rsplit('/').next().unwrap_or_default().to_owned();
            match serde_json::from_slice(&value) {
                Ok(definition) => _ = contents.definitions.insert(name, definition),
                Err(_) => contents.unreadable = Some(name),
            }
        }
        Ok(contents)
    }

    /// Stores a definition or removes it, unless any has been written after `revision`. Says
    /// whether it did.
    pub(super) async fn set_if_unchanged(
        self,
        revision: i64,
        name: &str,
        to: Option<&Definition>,
    ) -> Result<bool, EtcdError> {
        let key = self.key(&format!("/{name}"));
        let change = match to.map(|it| BASE64_STANDARD.encode(json!(it).to_string())) {
            Some(value) => json!({"request_put": {"key": key, "value": value}}),
            None => json!({"request_delete_range": {"key": key}}),
        };
        let mut unchanged = self.all_services();
        unchanged["target"] = "MOD".into();
        unchanged["result"] = "LESS".into();
        unchanged["mod_revision"] = revision.saturating_add(1).to_string().into();
        let transaction = json!({"compare": [unchanged], "success": [change]});
        Ok(self.gateway.call("kv/txn", &transaction).await?["succeeded"] == true)
    }

    async fn range(self, keys_only: bool) -> Result<Value, EtcdError> {
        let mut request = self.all_services();
        request["keys_only"] = keys_only.into();
        self.gateway.call("kv/range", &request).await
    }

    fn all_services(self) -> Value {
        // `0` is the character after `/`.
        json!({"key": self.key("/"), "range_end": self.key("0")})
    }

    fn key(self, suffix: &str) -> String {
        BASE64_STANDARD.encode(format!("{}{suffix}", self.etcd.prefix()))
    }
}
