//! `cellway router` and `cellway replica`: run until told to stop.

use anyhow::Context;
use cellway_router::{Config, Router, Token};

use crate::config::token_from_env;
use crate::{args, explain};

pub(crate) async fn router(args: args::Router) -> anyhow::Result<()> {
    let stopping = stop_signal()?;
    let services = args.service.iter().map(|file| explain::load(file)).collect::<Result<_, _>>()?;
    let config = Config {
        name: args.name,
        listen: args.listen,
        admin: args.admin,
        mesh: args.mesh,
        parents: args.parent,
        services,
        data: Some(args.server.data.folder()),
        token: token(&args.server.data)?,
        epoch: args.epoch,
        budget: args.server.budget.0,
        replica: args.replica,
        provider_token: token_from_env("CELLWAY_PROVIDER_TOKEN")?,
    };
    let router = Router::start(config).await?;
    stopping.await;
    router.stop().await;
    Ok(())
}

pub(crate) async fn replica(args: args::Replica) -> anyhow::Result<()> {
    let (stopping, token) = (stop_signal()?, token(&args.server.data)?);
    let listener = tokio::net::TcpListener::bind(args.listen).await;
    let listener = listener.with_context(|| {
        format!("cannot listen on {}; choose another address with --listen", args.listen)
    })?;
    tracing::info!(listen = %listener.local_addr()?, "replica server started");
    tokio::select! {
        served = cellway_replica::server::serve(listener, token, args.server.budget.0) => Ok(served?),
        () = stopping => Ok(()),
    }
}

fn token(data: &args::Data) -> anyhow::Result<Token> {
    if let Some(token) = token_from_env("CELLWAY_TOKEN")? {
        return Ok(token);
    }
    let folder = data.folder();
    tracing::info!(file = ?folder.join("token"), "CELLWAY_TOKEN is not set, so the token is in a file");
    Ok(cellway_router::token_in(&folder)?)
}

/// Resolves on Ctrl-C or SIGTERM.
pub(crate) fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    Ok(async move {
        #[cfg(unix)]
        let terminated = terminate.recv();
        #[cfg(not(unix))]
        let terminated = std::future::pending::<()>();
        tokio::select! {
            _ = tokio::signal::ctrl_c() => {}
            _ = terminated => {}
        }
    })
}
