//! The address of a registry in etcd.

use std::str::FromStr;

use cellway_mapping::BaseUrl;

/// `etcd://HOST:PORT[,HOST:PORT…][/PREFIX]`, or `etcds://` for TLS.
#[derive(Clone, Debug)]
pub struct Etcd {
    endpoints: Vec<BaseUrl>,
    prefix: String,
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
            })
        };
        parse().ok_or(
            "write embedded, or etcd://HOST:PORT[,HOST:PORT][/PREFIX], with etcds:// for TLS",
        )
    }
}

impl Etcd {
    pub(crate) fn endpoints(&self) -> &[BaseUrl] {
        &self.endpoints
    }

    /// What the key of every service starts with.
    pub(crate) fn prefix(&self) -> &str {
        &self.prefix
    }
}
