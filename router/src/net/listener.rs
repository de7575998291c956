//! Accepts connections and hands their requests to a handler.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::stream::Impatient;
use crate::node::Node;

/// Further connections wait in the kernel's queue.
const MOST_CONNECTIONS: usize = 16_384;
/// Also how long a connection may stay idle.
const HEADER_TIMEOUT: Duration = Duration::from_secs(75);
const LARGEST_HEAD: usize = 64 << 10;

/// The address on which a request arrived; in its extensions.
#[derive(Clone, Copy)]
pub(crate) struct LocalAddress(pub(crate) SocketAddr);

impl Node {
    pub(crate) fn listen<H, F, B>(self: &Arc<Self>, listener: TcpListener, handle: H)
    where
        H: Fn(Arc<Self>, Request<Incoming>) -> F + Clone + Send + Sync + 'static,
        F: Future<Output = http::Response<B>> + Send + 'static,
        B: hyper::body::Body<Data: Send, Error: Into<Box<dyn std::error::Error + Send + Sync>>>
            + Send
            + 'static,
    {
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .max_buf_size(LARGEST_HEAD)
            // Some old clients close their sending half once the request is out.
            .half_close(true)
            .preserve_header_case(true)
            .title_case_headers(true);
        let (node, slots) = (self.clone(), Arc::new(Semaphore::new(MOST_CONNECTIONS)));
        self.spawn(async move {
            while let Ok(slot) = slots.clone().acquire_owned().await {
                let stream = match listener.accept().await {
                    Ok((stream, _)) => stream,
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a connection; if files have run out, raise `ulimit -n`");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                        continue;
                    }
                };
                let Ok(local) = stream.set_nodelay(true).and_then(|()| stream.local_addr()) else { continue };
                let (owner, handle) = (node.clone(), handle.clone());
                let service = service_fn(move |mut request: Request<Incoming>| {
                    request.extensions_mut().insert(LocalAddress(local));
                    let reply = handle(owner.clone(), request);
                    async { Ok::<_, Infallible>(reply.await) }
                });
                let connection = http.serve_connection(TokioIo::new(Impatient::new(stream)), service).with_upgrades();
                node.spawn(async move {
                    if let Err(error) = connection.await {
                        tracing::trace!(%error, "connection ended");
                    }
                    drop(slot);
                });
            }
        });
    }
}
