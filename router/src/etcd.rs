//! A registry that several roots share, in etcd. It is reached through etcd's JSON gateway.
//!
//! Each root keeps a copy in its own store, so it serves on, and can restart, while etcd is away.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use cellway_mapping::{BaseUrl, Definition};
use http::{HeaderMap, Method};
use serde_json::{Value, json};

use crate::catalog::MOST_DEFINITION_BYTES;
use crate::net::{self, Buffered, Sent};
use crate::node::Node;

const POLL: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(3);

/// `etcd://HOST:PORT[,HOST:PORT…][/PREFIX]`, or `etcds://` for TLS.
#[derive(Clone, Debug)]
pub struct Etcd {
    endpoints: Vec<BaseUrl>,
    prefix: String,
    /// The keys and revisions last seen. Held through each change, so that none is undone by an older read.
    seen: Arc<tokio::sync::Mutex<Option<Value>>>,
}

impl FromStr for Etcd {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (scheme, rest) = text
                .strip_prefix("etcd")?
                .split_once("://")
                .filter(|(scheme, _)| ["", "s"].contains(scheme))?;
            let (hosts, prefix) = rest.split_once('/').unwrap_or((rest, ""));
            let endpoint = |host: &str| {
                let port = if host.rsplit(']').next()?.contains(':') { "" } else { ":2379" };
                format!("http{scheme}://{host}{port}").parse().ok()
            };
            let prefix =
                Some(prefix.trim_end_matches('/')).filter(|it| !it.is_empty()).unwrap_or("cellway");
            Some(Self {
                endpoints: hosts.split(',').map(endpoint).collect::<Option<_>>()?,
                prefix: format!("/{prefix}/v1/services"),
                seen: Arc::default(),
            })
        };
        parse().ok_or(
            "write embedded, or etcd://HOST:PORT[,HOST:PORT][/PREFIX], with etcds:// for TLS",
        )
    }
}

impl Etcd {
    fn key(&self, suffix: &str) -> String {
        BASE64_STANDARD.encode(format!("{}{suffix}", self.prefix))
    }
}

impl Node {
    pub(crate) async fn follow_etcd(self: Arc<Self>, etcd: Etcd) {
        let mut last_error = None;
        loop {
            tokio::time::sleep(POLL).await;
            let error = self.copy_etcd(&etcd).await.err();
            if let Some(why) = error.as_ref().filter(|_| last_error.is_none()) {
                tracing::warn!(router = self.config.name, why, "the services stay as they are");
            }
            last_error = error;
        }
    }

    /// Makes this root's registered services those in etcd.
    pub(crate) async fn copy_etcd(self: &Arc<Self>, etcd: &Etcd) -> Result<(), String> {
        let mut seen = etcd.seen.lock().await;
        // `0` is the character after `/`.
        let all = |keys_only: bool| json!({"key": etcd.key("/"), "range_end": etcd.key("0"), "keys_only": keys_only});
        let listed = self.call_etcd(etcd, "range", &all(true)).await?["kvs"].take();
        if seen.as_ref() == Some(&listed) {
            return Ok(());
        }
        let mut definitions = BTreeMap::new();
        for pair in self.call_etcd(etcd, "range", &all(false)).await?["kvs"]
            .as_array()
            .into_iter()
            .flatten()
        {
            let [key, value] = ["key", "value"].map(|part| {
                BASE64_STANDARD.decode(pair[part].as_str().unwrap_or_default()).unwrap_or_default()
            });
            let name =
                String::from_utf8_lossy(&key).rsplit('/').next().unwrap_or_default().to_owned();
            let definition = serde_json::from_slice::<Definition>(&value);
            definitions.insert(name.clone(), definition.map_err(|_| format!("the value of {name:?} in etcd is no definition; register or unregister that service"))?);
        }
        let node = self.clone();
        let stored = self.tasks.spawn_blocking(move || {
            let mut registry = node.registry.as_ref().ok_or("this router has no registry")?.lock();
            let services = registry.replace_all(&definitions)?;
            let known = node.catalog().unwrap_or_default().definitions();
            if services.len() != known.len()
                || services.iter().any(|it| !known.contains(&it.definition))
            {
                drop(node.publish(services));
            }
            Ok::<_, String>(())
        });
        stored.await.map_err(|error| error.to_string())??;
        *seen = Some(listed);
        Ok(())
    }

    /// Stores or removes a definition in etcd. No copy is made until the guard is dropped.
    pub(crate) async fn write_etcd<'a>(
        &self,
        etcd: &'a Etcd,
        name: &str,
        definition: Option<&Definition>,
    ) -> Result<impl Drop + use<'a>, String> {
        let (mut guard, key) = (etcd.seen.lock().await, etcd.key(&format!("/{name}")));
        *guard = None;
        let written = match definition {
            Some(definition) => self.call_etcd(etcd, "put", &json!({"key": key, "value": BASE64_STANDARD.encode(json!(definition).to_string())})).await,
            None => self.call_etcd(etcd, "deleterange", &json!({"key": key})).await,
        };
        written
            .map_err(|why| format!("{why}. If etcd was only slow, the change may still apply"))?;
        Ok(guard)
    }

    async fn call_etcd(&self, etcd: &Etcd, verb: &str, body: &Value) -> Result<Value, String> {
        let (keys, target, headers, mut why) =
            (self.keys(), format!("/v3/kv/{verb}"), HeaderMap::new(), String::new());
        for endpoint in &etcd.endpoints {
            let calling = async {
                let response = keys
                    .origins
                    .send(
                        endpoint,
                        Sent::new(&Method::POST, &target, &headers, body.to_string()),
                        PATIENCE,
                    )
                    .await?;
                Ok::<_, net::SendError>(
                    net::buffer(response.into_body(), 3 * MOST_DEFINITION_BYTES, None).await?,
                )
            };
            why = match calling.await {
                Ok(Buffered::Whole(json)) => match serde_json::from_slice::<Value>(&json) {
                    Ok(answer) if answer["header"].is_object() => return Ok(answer),
                    Ok(answer) if answer["message"].is_string() => {
                        format!("{endpoint} says {}", answer["message"])
                    }
                    _ => format!("{endpoint} is not etcd 3.4 or later"),
                },
                Ok(_) => format!("{endpoint} holds too many definitions"),
                Err(error) => error.to_string(),
            };
        }
        Err(format!("cannot use etcd: {why}; check that it is up, and --registry"))
    }
}
