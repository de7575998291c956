//! The port of `cellway replica`, which speaks TLS if it has a certificate.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use cellway_http::{Accepted, Listener, TlsFiles};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use tokio_rustls::TlsAcceptor;

/// How long a request's head may take to arrive, and so how long a connection may stay idle.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);

pub(crate) struct ReplicaPort {
    listener: Listener,
    files: TlsFiles,
    acceptor: Mutex<Option<TlsAcceptor>>,
}

impl ReplicaPort {
    pub(crate) fn open(address: SocketAddr, files: TlsFiles) -> anyhow::Result<Self> {
        let acceptor = Mutex::new(files.acceptor(false)?);
        let listener = Listener::bind(address).with_context(|| {
            format!("cannot listen on {address}; choose another address with --listen")
        })?;
        Ok(Self { listener, files, acceptor })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// Reads the certificate again, for the connections that come from now on.
    pub(crate) fn reload(&self) {
        match self.files.acceptor(false) {
            Ok(acceptor) => {
                *self.acceptor.lock() = acceptor;
                tracing::info!("reloaded");
            }
            Err(why) => tracing::warn!(why = why.to_string(), "the certificate stays as it is"),
        }
    }

    /// Serves until the future is dropped.
    pub(crate) async fn serve(&self, routes: axum::Router) {
        loop {
            let accepted = self.listener.accept().await;
            let remote = accepted.remote();
            let serving = serve_connection(accepted, self.acceptor.lock().clone(), routes.clone());
            tokio::spawn(async move {
                if let Err(error) = serving.await {
                    tracing::debug!(%remote, error = error.to_string(), "connection failed");
                }
            });
        }
    }
}

async fn serve_connection(
    accepted: Accepted,
    tls: Option<TlsAcceptor>,
    routes: axum::Router,
) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let (stream, _slot) = accepted.establish(tls).await?.into_stream();
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT);
    builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes)).await
}
