//! The flags that say how to reach an origin.

use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use cellway_router::{BaseUrl, TlsFiles};
use clap::Args;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::client::{Client, Proxies};
use crate::origin::Origin;

/// For the commands that call an origin themselves.
#[derive(Args)]
pub(crate) struct OriginAccess {
    /// Send this header to the origin, as for a login; it is written nowhere
    #[arg(long, value_name = "'NAME: VALUE'", env = "CELLWAY_HEADER", hide_env_values = true, value_parser = header)]
    header: Vec<(HeaderName, HeaderValue)>,
    #[command(flatten)]
    tls: OriginTls,
}

#[derive(Args)]
pub(crate) struct OriginTls {
    /// Trust this authority for https origins, besides the system's
    #[arg(long, value_name = "FILE", env = "CELLWAY_ORIGIN_CA")]
    origin_ca: Option<PathBuf>,
    /// Show this certificate to origins that ask for one
    #[arg(long, value_name = "FILE", env = "CELLWAY_ORIGIN_CERT")]
    origin_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", env = "CELLWAY_ORIGIN_KEY")]
    origin_key: Option<PathBuf>,
}

impl OriginAccess {
    /// Adds a Basic login for `user:password`.
    pub(crate) fn with_login(mut self, login: Option<Vec<u8>>) -> Self {
        let basic = login.and_then(|it| format!("Basic {}", STANDARD.encode(it)).try_into().ok());
        self.header.extend(basic.map(|value| (AUTHORIZATION, value)));
        self
    }

    pub(crate) fn origin(self, server: BaseUrl, proxies: Proxies) -> anyhow::Result<Origin> {
        let client = Client::new(&self.tls.into(), proxies)?;
        let client = client.with_headers(&server, HeaderMap::from_iter(self.header));
        Ok(Origin::new(server, client))
    }
}

impl From<OriginTls> for TlsFiles {
    fn from(OriginTls { origin_ca, origin_cert, origin_key }: OriginTls) -> Self {
        Self { cert: origin_cert, key: origin_key, ca: origin_ca }
    }
}

fn header(text: &str) -> Result<(HeaderName, HeaderValue), &'static str> {
    let read =
        |(name, value): (&str, &str)| Some((name.trim().parse().ok()?, value.trim().parse().ok()?));
    text.split_once(':').and_then(read).ok_or("write it like 'Authorization: Bearer TOKEN'")
}
