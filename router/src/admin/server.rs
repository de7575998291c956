//! Serves the admin port, with hyper.

use std::sync::Arc;
use std::time::Duration;

use cellway_http::{Established, Listener};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;

use crate::process::{Process, accept_each};
use crate::transport::Port;

/// How long a request's head may take to arrive, and so how long a connection may stay idle.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);

pub(crate) fn serve(process: &Arc<Process>, listener: Listener) {
    let api = super::api(process.clone());
    accept_each(process, listener, Port::Admin, move |connection| {
        serve_connection(connection, api.clone())
    });
}

async fn serve_connection(connection: Established, api: axum::Router) {
    let (stream, _slot) = connection.into_stream();
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .half_close(true)
        .title_case_headers(true);
    let serving = builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(api));
    if let Err(error) = serving.await {
        tracing::debug!(error = error.to_string(), "a connection to the admin port failed");
    }
}
