//! Accepts connections and hands their requests to a handler.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_rustls::TlsAcceptor;

use crate::connection::{Connection, Io};
use crate::{Incoming, Response, Signal, http1, http2};

/// Further connections wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 16_384;
const BACKLOG: u32 = 4096;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a request's head may take to arrive, and so how long a connection may stay idle.
pub(crate) const HEAD_TIMEOUT: Duration = Duration::from_secs(75);
/// How long a client may pause while it sends or reads a body.
pub(crate) const BODY_TIMEOUT: Duration = Duration::from_secs(60);

/// Answers the requests that arrive on a port.
pub trait Handler: Send + Sync + 'static {
    /// Answers one request. If the client goes away, the future may be dropped, but only for a safe
    /// method such as GET.
    fn handle(&self, request: Incoming) -> impl Future<Output = Response> + Send;
}

/// A listening port, with a limit on its open connections.
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    permits: Arc<Semaphore>,
}

/// A connection that has been accepted, and has not begun TLS yet.
pub struct Accepted {
    stream: TcpStream,
    remote: SocketAddr,
    permit: OwnedSemaphorePermit,
}

/// A connection that is ready for HTTP.
pub struct Established {
    stream: Box<dyn Io>,
    info: ConnectionInfo,
    has_chosen_http2: bool,
    permit: Option<OwnedSemaphorePermit>,
}

/// The connection on which a request arrived.
#[derive(Clone, Copy, Debug)]
pub struct ConnectionInfo {
    /// The address that the client connected to.
    pub local: SocketAddr,
    /// The client's address.
    pub remote: SocketAddr,
    /// Whether the connection is encrypted.
    pub is_tls: bool,
}

/// How a port's connections are served.
#[derive(Clone, Debug, Default)]
pub struct ServerOptions {
    /// Whether the clients are routers. Over HTTP/2 they get larger windows, and header spellings
    /// are kept.
    pub is_for_routers: bool,
    /// Once this is raised, each HTTP/1 connection closes with its next response.
    pub draining: Signal,
    /// Once this is raised, idle connections close too.
    pub closing: Signal,
}

/// What the codecs need to serve one connection.
pub(crate) struct ServerContext<H> {
    handler: Arc<H>,
    pub(crate) options: ServerOptions,
    pub(crate) info: ConnectionInfo,
}

impl Listener {
    /// Listens on `address`. This must be called in a Tokio runtime.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        let socket = socket.listen(BACKLOG)?;
        let address = socket.local_addr()?;
        Ok(Self { socket, address, permits: Arc::new(Semaphore::new(MAX_CONNECTIONS)) })
    }

    /// The address that is listened on, with the port that the system chose if it was 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Waits for the next connection. A failure to accept one is logged and tried again.
    pub async fn accept(&self) -> Accepted {
        loop {
            let accepting = async {
                let permit =
                    self.permits.clone().acquire_owned().await.map_err(io::Error::other)?;
                let (stream, remote) = self.socket.accept().await?;
                io::Result::Ok(Accepted { stream, remote, permit })
            };
            match accepting.await {
                Ok(accepted) => return accepted,
                Err(error) => tracing::warn!(
                    %error,
                    "cannot accept a connection; if files have run out, raise `ulimit -n`"
                ),
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}

impl Accepted {
    /// The client's address.
    pub fn remote(&self) -> SocketAddr {
        self.remote
    }

    /// Completes the TLS handshake, if the port speaks TLS.
    pub async fn establish(self, tls: Option<TlsAcceptor>) -> io::Result<Established> {
        let Self { stream, remote, permit } = self;
        stream.set_nodelay(true)?;
        let info = ConnectionInfo { local: stream.local_addr()?, remote, is_tls: tls.is_some() };
        let Some(tls) = tls else {
            return Ok(Established { permit: Some(permit), ..Established::over(stream, info) });
        };
        let stream =
            Box::pin(tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(stream))).await??;
        let has_chosen_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        Ok(Established {
            permit: Some(permit),
            has_chosen_http2,
            ..Established::over(stream, info)
        })
    }
}

impl Established {
    /// A connection over any stream, such as one in memory.
    pub fn over(
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        info: ConnectionInfo,
    ) -> Self {
        Self { stream: Box::new(stream), info, has_chosen_http2: false, permit: None }
    }

    /// Serves requests until the connection ends.
    pub async fn serve(self, handler: Arc<impl Handler>, options: ServerOptions) {
        let server = ServerContext { handler, options, info: self.info };
        if self.has_chosen_http2 {
            Box::pin(http2::serve(self.stream, server)).await;
        } else {
            http1::serve(Connection::new(self.stream), server).await;
        }
        drop(self.permit);
    }

    /// The bare stream, for another server. It counts as open until the second value is dropped.
    pub fn into_stream(self) -> (impl AsyncRead + AsyncWrite + Send + Unpin, impl Send) {
        (self.stream, self.permit)
    }
}

impl<H: Handler> ServerContext<H> {
    /// Calls the handler. The future is boxed, so that an idle connection does not carry the memory
    /// of a request in progress.
    pub(crate) fn handle(
        &self,
        request: Incoming,
    ) -> Pin<Box<impl Future<Output = Response> + Send>> {
        Box::pin(self.handler.handle(request))
    }
}
