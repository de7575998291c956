//! A registry that several roots share, in etcd. It is reached through etcd's JSON gateway.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use cellway_mapping::{BaseUrl, Definition};
use serde_json::{Value, json};

use crate::config::Etcd;
use crate::context::Context;
use crate::messages::MOST_DEFINITION_BYTES;
use crate::transport::{Proxying, WebError, fetch};

const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub(super) struct EtcdClient<'a> {
    context: &'a Context,
    etcd: &'a Etcd,
}

/// The keys of all services and their revisions. It changes whenever a definition does.
#[derive(PartialEq)]
pub(super) struct Revisions(Value);

#[derive(Debug, thiserror::Error)]
pub(crate) enum EtcdError {
    #[error("cannot use etcd: {endpoint} {fault}; check that it is up, and --registry")]
    Unusable { endpoint: BaseUrl, fault: Fault },
    #[error("cannot use etcd, since no endpoint is given; check --registry")]
    NoEndpoint,
    #[error("the value of {0:?} in etcd is no definition; register or unregister that service")]
    NoDefinition(String),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("failed: {0}")]
    Unreachable(#[from] WebError),
    #[error("says {0}")]
    Refused(Value),
    #[error("is not etcd 3.4 or later")]
    NotEtcd,
}

impl<'a> EtcdClient<'a> {
    /// `None` if the registry is not in etcd.
    pub(super) fn of(context: &'a Context) -> Option<Self> {
        Some(Self { context, etcd: context.config().etcd.as_ref()? })
    }

    pub(super) async fn revisions(self) -> Result<Revisions, EtcdError> {
        self.range(true).await.map(Revisions)
    }

    pub(super) async fn definitions(self) -> Result<BTreeMap<String, Definition>, EtcdError> {
        let read = |pair: &Value| {
            let [key, value] = ["key", "value"].map(|part| {
                BASE64_STANDARD.decode(pair[part].as_str().unwrap_or_default()).unwrap_or_default()
            });
            let key = String::from_utf8_lossy(&key);
            let name = key.rsplit('/').next().unwrap_or_default().to_owned();
            match serde_json::from_slice(&value) {
                Ok(definition) => Ok((name, definition)),
                Err(_) => Err(EtcdError::NoDefinition(name)),
            }
        };
        self.range(false).await?.as_array().into_iter().flatten().map(read).collect()
    }

    /// Stores a definition, or removes it.
    pub(super) async fn set(self, name: &str, to: Option<&Definition>) -> Result<(), EtcdError> {
        let key = self.key(&format!("/{name}"));
        let Some(definition) = to else {
            return self.call("deleterange", &json!({"key": key})).await.map(drop);
        };
        let value = BASE64_STANDARD.encode(json!(definition).to_string());
        self.call("put", &json!({"key": key, "value": value})).await.map(drop)
    }

    async fn range(self, keys_only: bool) -> Result<Value, EtcdError> {
        // `0` is the character after `/`.
        let all = json!({"key": self.key("/"), "range_end": self.key("0"), "keys_only": keys_only});
        Ok(self.call("range", &all).await?["kvs"].take())
    }

    fn key(self, suffix: &str) -> String {
        BASE64_STANDARD.encode(format!("{}{suffix}", self.etcd.prefix()))
    }

    /// Tries each endpoint in turn.
    async fn call(self, verb: &str, body: &Value) -> Result<Value, EtcdError> {
        let mut error = EtcdError::NoEndpoint;
        for endpoint in self.etcd.endpoints() {
            match self.call_one(endpoint, verb, body).await {
                Ok(answer) => return Ok(answer),
                Err(fault) => error = EtcdError::Unusable { endpoint: endpoint.clone(), fault },
            }
        }
        Err(error)
    }

    async fn call_one(self, endpoint: &BaseUrl, verb: &str, body: &Value) -> Result<Value, Fault> {
        let transport = self.context.transport();
        let request = transport.web(Proxying::Never)?.post(format!("{endpoint}/v3/kv/{verb}"));
        let reply = fetch(request.json(body).timeout(TIMEOUT), 3 * MOST_DEFINITION_BYTES).await?;
        match serde_json::from_slice::<Value>(&reply.body) {
            Ok(answer) if answer["header"].is_object() => Ok(answer),
            Ok(mut answer) if answer["message"].is_string() => {
                Err(Fault::Refused(answer["message"].take()))
            }
            _ => Err(Fault::NotEtcd),
        }
    }
}
