//! The data path's HTTP client, for programs that want to see an origin as a router does.

use std::time::Duration;

use bytes::Bytes;
use cellway_http::{Buffered, Client, Outgoing, Response, SendError, TlsFiles, buffer};
use cellway_mapping::{BaseUrl, MAX_REPLY_BYTES, Reply, Request};
use futures_util::{Stream, TryStreamExt};
use http::StatusCode;

use crate::transport::endpoint;

const TIMEOUT: Duration = Duration::from_secs(60);

/// It follows no redirect and uses no proxy.
pub struct Caller(Client);

impl Caller {
    /// It trusts the `ca` in `files` besides the system's, and shows their certificate if asked.
    pub fn new(files: &TlsFiles) -> Result<Self, String> {
        Ok(Self(Client::new(files.trust(true).map_err(|error| error.to_string())?)))
    }

    pub async fn send(&self, server: &BaseUrl, request: &Request) -> Result<Reply, String> {
        let (head, body) = self.begin(server, request).await?.into_parts();
        let read = buffer(body, MAX_REPLY_BYTES, None).await;
        match read.map_err(|error| SendError::from(error).to_string())? {
            Buffered::Whole(body) => Ok(Reply { status: head.status, headers: head.headers, body }),
            _ => Err("its reply is over 32 MiB".to_owned()),
        }
    }

    /// For a reply that goes on and on.
    pub async fn stream(
        &self,
        server: &BaseUrl,
        request: &Request,
    ) -> Result<(StatusCode, impl Stream<Item = Result<Bytes, String>> + use<>), String> {
        let (head, body) = self.begin(server, request).await?.into_parts();
        Ok((head.status, body.map_err(|error| error.to_string())))
    }

    async fn begin(&self, server: &BaseUrl, request: &Request) -> Result<Response, String> {
        let Request { method, target, headers, body } = request;
        let outgoing = Outgoing::new(method, target.as_str(), headers, body.clone());
        self.0.send(endpoint(server), outgoing, TIMEOUT).await.map_err(|error| error.to_string())
    }
}
