//! `cellway router` and `cellway replica`: run until told to stop.

use anyhow::ensure;
use cellway_router::{Config, Router, Tls, TlsFiles, Token};

use crate::args;
use crate::config::token_from_env;
use crate::replica_port::ReplicaPort;

pub(crate) async fn router(args: args::Router) -> anyhow::Result<()> {
    let stopping = stop_signal()?;
    let mut hangups = hangups()?;
    let tls = args.tls;
    let token = token(&args.server.data)?;
    let read_token = token_from_env("CELLWAY_READ_TOKEN")?;
    ensure!(
        read_token.as_ref() != Some(&token),
        "CELLWAY_READ_TOKEN is the full token; give it a secret of its own"
    );
    let config = Config {
        name: args.name,
        listen: args.listen,
        admin: args.admin,
        mesh: args.mesh,
        parents: args.parent,
        peers: args.peer,
        services: Vec::new(),
        service_files: args.service,
        data: Some(args.server.data.folder()),
        token,
        read_token,
        tls: Tls {
            listen: TlsFiles { cert: tls.tls_cert, key: tls.tls_key, ca: tls.client_ca },
            admin: TlsFiles { cert: tls.admin_cert, key: tls.admin_key, ca: None },
            mesh: TlsFiles { cert: tls.mesh_cert, key: tls.mesh_key, ca: tls.mesh_ca },
            mesh_is_mutual: tls.mesh_mutual,
            origin: args.origin_tls.into(),
        },
        trusted_proxies: args.trusted_proxy,
        epoch: args.epoch,
        budget: args.server.budget.0,
        disk_budget: args.disk_budget.0,
        push_capacity: args.push_capacity.into(),
        write_wait: args.write_wait,
        is_unready_when_cut_off: args.ready_needs_root,
        client_connections: args.client_connections,
        compress: args.compress,
        replica: args.replica,
        access_log: args.access_log,
        recording: args.record,
        observes: args.observe,
        offers_catalogue: args.api_catalog,
        joining: args.joining.into(),
        etcd: args.registry.0,
        labels: args.measuring.label,
        scrapes: args.measuring.scrape,
        measure_entries: args.measuring.measure_entries as usize,
        provider_token: token_from_env("CELLWAY_PROVIDER_TOKEN")?,
    };
    raise_file_limit();
    let router = Router::start(config).await?;
    let reloading = async {
        loop {
            hangups().await;
            // The router logs the outcome.
            _ = router.reload().await;
        }
    };
    tokio::select! {
        () = stopping => {}
        () = reloading => {}
    }
    // A second signal does not wait.
    tokio::select! {
        () = stop_signal()? => {}
        () = router.drain(args.drain) => {}
    }
    Ok(())
}

/// The usual soft limit of 1,024 open files is far below the limit on connections.
fn raise_file_limit() {
    if let Err(error) = rlimit::increase_nofile_limit(1 << 17) {
        tracing::warn!(%error, "cannot raise the limit on open files; raise `ulimit -n`");
    }
}

/// Each call resolves on the next SIGHUP.
fn hangups() -> std::io::Result<impl AsyncFnMut()> {
    #[cfg(unix)]
    let mut hangup = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?;
    Ok(async move || {
        #[cfg(unix)]
        hangup.recv().await;
        #[cfg(not(unix))]
        std::future::pending::<()>().await;
    })
}

pub(crate) async fn replica(args: args::Replica) -> anyhow::Result<()> {
    let stopping = stop_signal()?;
    let token = token(&args.server.data)?;
    let mut hangups = hangups()?;
    let tls = TlsFiles { cert: args.tls_cert, key: args.tls_key, ca: None };
    if tls.cert.is_none() && !args.listen.ip().is_loopback() {
        tracing::warn!(
            "the token will reach {} in clear; give --tls-cert, or keep that port on a trusted \
             network",
            args.listen
        );
    }
    let port = ReplicaPort::open(args.listen, tls)?;
    tracing::info!(listen = %port.address(), "replica server started");
    let reloading = async {
        loop {
            hangups().await;
            port.reload();
        }
    };
    tokio::select! {
        () = port.serve(cellway_replica::server::routes(token, args.server.budget.0)) => {}
        () = reloading => {}
        () = stopping => {}
    }
    Ok(())
}

fn token(data: &args::Data) -> anyhow::Result<Token> {
    if let Some(token) = token_from_env("CELLWAY_TOKEN")? {
        return Ok(token);
    }
    let folder = data.folder();
    let file = folder.join("token");
    tracing::info!(?file, "CELLWAY_TOKEN is not set, so the token is in a file");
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
