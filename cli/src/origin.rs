//! Calls an origin directly, for `cellway init` and `cellway verify`.

use std::time::Duration;

use anyhow::{anyhow, ensure};
use cellway_mapping::{MAX_REPLY_BYTES, Reply, Request};
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::uri::Authority;
use http::{HeaderMap, Method};

pub(crate) struct Origin {
    pub(crate) host: Authority,
    client: reqwest::Client,
}

impl Origin {
    pub(crate) fn new(host: Authority) -> anyhow::Result<Self> {
        let client =
            reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        Ok(Self { host, client: client.timeout(Duration::from_secs(60)).build()? })
    }

    pub(crate) async fn send(&self, request: &Request) -> anyhow::Result<Reply> {
        let mut headers = request.headers.clone();
        for stale in [CONTENT_LENGTH, HOST, TRANSFER_ENCODING] {
            headers.remove(stale);
        }
        let host = &self.host;
        let sending =
            self.client.request(request.method.clone(), format!("http://{host}{}", request.target));
        let unreachable = |error| {
            anyhow!(
                "cannot reach http://{host}: {}; check the address, and that the server is up",
                anyhow::Error::from(error).root_cause()
            )
        };
        let mut reply = sending
            .headers(headers)
            .body(request.body.clone())
            .send()
            .await
            .map_err(unreachable)?;
        let mut body = Vec::new();
        while let Some(chunk) = reply.chunk().await.map_err(unreachable)? {
            body.extend_from_slice(&chunk);
            ensure!(
                body.len() <= MAX_REPLY_BYTES,
                "a reply from http://{host} is over 32 MiB; ask for less"
            );
        }
        Ok(Reply { status: reply.status(), headers: reply.headers().clone(), body: body.into() })
    }

    /// The text at `target`, if there is any.
    pub(crate) async fn text(&self, target: &str) -> anyhow::Result<Option<String>> {
        let reply = self.send(&get(target)?).await?;
        Ok(reply.text().filter(|_| reply.status.is_success()))
    }

    pub(crate) async fn json(&self, target: &str) -> anyhow::Result<serde_json::Value> {
        Ok(self
            .text(target)
            .await?
            .and_then(|text| serde_json::from_str(&text).ok())
            .unwrap_or_default())
    }
}

pub(crate) fn get(target: &str) -> anyhow::Result<Request> {
    Ok(Request {
        method: Method::GET,
        target: target.parse()?,
        headers: HeaderMap::new(),
        body: "".into(),
    })
}
