//! Accepts the connections of a port, each in a task of its own.

use std::sync::Arc;

use cellway_http::{Established, Handler, Listener, ServerOptions};

use super::Process;
use super::clients::Clients;
use crate::transport::Port;

/// Has `handler` answer the requests of the client port or the mesh port.
pub(crate) fn serve(process: &Arc<Process>, listener: Listener, port: Port, handler: impl Handler) {
    let tasks = process.context().tasks();
    let options = ServerOptions {
        is_for_routers: port == Port::Mesh,
        draining: tasks.draining().clone(),
        closing: tasks.closing().clone(),
    };
    let handler = Arc::new(handler);
    accept_each(process, listener, port, move |connection| {
        connection.serve(handler.clone(), options.clone())
    });
}

/// Hands each connection to `serve`, once any TLS handshake is done.
pub(crate) fn accept_each<Serving: Future<Output = ()> + Send>(
    process: &Arc<Process>,
    listener: Listener,
    port: Port,
    serve: impl Fn(Established) -> Serving + Clone + Send + 'static,
) {
    let tree = process.forest().first().tree().clone();
    let tasks = process.context().tasks();
    // The admin port stays open to the end, so that operators can watch a router drain.
    let closed = if port == Port::Admin { tasks.stopping() } else { tasks.closing() }.raised();
    let accepting = async move {
        let clients = (port == Port::Clients).then(Arc::<Clients>::default);
        loop {
            let accepted = listener.accept().await;
            let remote = accepted.remote();
            let counted = clients.as_ref().map(|it| it.admit(tree.config(), remote.ip()));
            if let Some(None) = counted {
                tracing::debug!(%remote, "a client is over --client-connections");
                continue;
            }
            let busy = (port != Port::Admin).then(|| tree.tasks().count_connection());
            let tls = tree.context().transport().acceptor(port);
            let serve = serve.clone();
            tree.tasks().spawn(async move {
                match accepted.establish(tls).await {
                    Ok(connection) => serve(connection).await,
                    Err(error) => {
                        tracing::debug!(%remote, error = error.to_string(), "connection failed");
                    }
                }
                drop((busy, counted));
            });
        }
    };
    tasks.spawn(async {
        tokio::select! {
            () = closed => {}
            () = accepting => {}
        }
    });
}
