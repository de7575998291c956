//! The router's HTTP client, for commands that call an origin or an admin port.

use std::time::Duration;

use bytes::Bytes;
use cellway_mapping::{BaseUrl, MAX_REPLY_BYTES, Reply, Request};
use futures_util::{Stream, TryStreamExt};
use http::StatusCode;

use super::{Buffered, Client, Response, SendError, Sent, TlsFiles, buffer};

const PATIENCE: Duration = Duration::from_secs(60);

/// It follows no redirect and uses no proxy.
pub struct Caller(Client);

impl Caller {
    /// It trusts the `ca` in `files` besides the system's, and shows their certificate if asked.
    pub fn new(files: &TlsFiles) -> Result<Self, String> {
        Ok(Self(Client::new(files.trust(true)?)))
    }

    pub async fn send(&self, server: &BaseUrl, request: &Request) -> Result<Reply, String> {
        let (head, body) = self.begin(server, request).await?.into_parts();
        match buffer(body, MAX_REPLY_BYTES, None)
            .await
            .map_err(|error| SendError::from(error).to_string())?
        {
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
        let sent = Sent::new(
            &request.method,
            request.target.as_str(),
            &request.headers,
            request.body.clone(),
        );
        self.0.send(server, sent, PATIENCE).await.map_err(|error| error.to_string())
    }
}
