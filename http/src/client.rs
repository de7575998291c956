//! The pooled HTTP client for origins, parents, providers and replica servers.

use std::io::{self, ErrorKind};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crate::Endpoint;
use http::header::{CONNECTION, UPGRADE};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use parking_lot::{Mutex, RwLock};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::http1::{self, Pool};
use super::http2::Session;
use super::tls::Trust;
use super::wire::{Connection, Io};
use super::{Outgoing, Response, Upgraded};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Under the time after which a router closes an idle connection.
const SESSION_IDLE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Client {
    servers: RwLock<Vec<Arc<Server>>>,
    trust: Trust,
    /// For HTTP/1.1, and for HTTP/2.
    connectors: OnceLock<Result<[TlsConnector; 2], String>>,
}

struct Server {
    host: Authority,
    is_tls: bool,
    pool: Arc<Pool>,
    /// The HTTP/2 connection, and when it last carried a request.
    session: Mutex<Option<(Session, Instant)>>,
    /// Held while a session is opened, with when that last failed and why.
    opening: tokio::sync::Mutex<Option<(Instant, String)>>,
}

#[derive(Debug, thiserror::Error)]
pub enum SendError {
    /// Nothing was sent.
    #[error("cannot connect to {0}")]
    Connect(String),
    #[error("no reply: {0}")]
    Timeout(String),
    #[error("the connection broke: {0}")]
    Broken(String),
    #[error("{0}")]
    Invalid(String),
    /// The fault is with whoever was supplying it.
    #[error("the request's body failed: {0}")]
    Body(String),
    /// Nothing was sent.
    #[error("the origin has all the calls that it can take")]
    Busy { retry_after: Duration },
}

impl From<io::Error> for SendError {
    fn from(error: io::Error) -> Self {
        if error.kind() == ErrorKind::TimedOut {
            Self::Timeout(error.to_string())
        } else {
            Self::Broken(error.to_string())
        }
    }
}

impl From<http::Error> for SendError {
    fn from(error: http::Error) -> Self {
        Self::Invalid(format!("the request cannot be written: {error}"))
    }
}

impl Client {
    pub fn new(trust: Trust) -> Self {
        Self { servers: RwLock::default(), trust, connectors: OnceLock::new() }
    }

    /// Sends a request over HTTP/1.1, giving up once neither it nor its reply has moved for `timeout`.
    pub async fn send(
        &self,
        url: Endpoint<'_>,
        request: Outgoing<'_>,
        timeout: Duration,
    ) -> Result<Response, SendError> {
        let server = self.server(url);
        let connection = match server.pool.take() {
            Some(connection) => connection,
            None => Connection::new(
                Box::pin(self.connect(url, false)).await.map_err(SendError::Connect)?,
            ),
        };
        let response = http1::exchange(&connection, &server.pool, url, request, timeout).await?;
        let is_final = !response.status().is_informational();
        is_final
            .then_some(response)
            .ok_or_else(|| SendError::Invalid("it switched protocols unasked".to_owned()))
    }

    /// The same over HTTP/2, which the server must be known to speak.
    pub async fn send_shared(
        &self,
        url: Endpoint<'_>,
        request: Outgoing<'_>,
        timeout: Duration,
    ) -> Result<Response, SendError> {
        let server = self.server(url);
        let session = match server.session() {
            Some(session) => session,
            None => Box::pin(self.open_session(&server)).await.map_err(SendError::Connect)?,
        };
        session.exchange(url, request, timeout).await
    }

    /// Asks for a new connection to carry `protocol`. The inner error is the refusal.
    pub async fn upgrade(
        &self,
        url: Endpoint<'_>,
        mut headers: HeaderMap,
        protocol: &'static str,
        timeout: Duration,
    ) -> Result<Result<Upgraded, Response>, SendError> {
        headers.extend(
            [(CONNECTION, "upgrade"), (UPGRADE, protocol)]
                .map(|(name, value)| (name, HeaderValue::from_static(value))),
        );
        let connection =
            Connection::new(self.connect(url, false).await.map_err(SendError::Connect)?);
        let request = Outgoing::new(&Method::POST, "/", &headers, "");
        let response = http1::exchange(&connection, &Arc::default(), url, request, timeout).await?;
        Ok(if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            Ok(Upgraded(connection))
        } else {
            Err(response)
        })
    }

    /// Has later requests to `url` make new connections, since the old ones may lead nowhere.
    pub fn forget(&self, url: Endpoint<'_>) {
        self.servers.write().retain(|server| !server.is(url));
    }

    /// Closes the connections that have been idle too long.
    pub fn sweep(&self) {
        self.servers.read().iter().for_each(|server| server.pool.sweep());
    }

    fn server(&self, url: Endpoint<'_>) -> Arc<Server> {
        let find = |servers: &[Arc<Server>]| servers.iter().find(|server| server.is(url)).cloned();
        if let Some(server) = find(&self.servers.read()) {
            return server;
        }
        let mut servers = self.servers.write();
        find(&servers).unwrap_or_else(|| {
            let server = Arc::new(Server {
                host: url.host().clone(),
                is_tls: url.is_tls(),
                pool: Arc::default(),
                session: Mutex::default(),
                opening: Default::default(),
            });
            servers.push(server.clone());
            server
        })
    }

    /// Requests that come together share one attempt.
    async fn open_session(&self, server: &Server) -> Result<Session, String> {
        let (asked, mut failure) = (Instant::now(), server.opening.lock().await);
        if let Some(session) = server.session() {
            return Ok(session);
        } else if let Some((_, why)) = failure.as_ref().filter(|(when, _)| *when > asked) {
            return Err(why.clone());
        }
        let opening = async {
            Session::open(self.connect(Endpoint::new(&server.host, server.is_tls), true).await?)
                .await
                .map_err(|error| error.to_string())
        };
        let session =
            opening.await.inspect_err(|why| *failure = Some((Instant::now(), why.clone())))?;
        *server.session.lock() = Some((session.clone(), Instant::now()));
        Ok(session)
    }

    async fn connect(&self, url: Endpoint<'_>, is_http2: bool) -> Result<Box<dyn Io>, String> {
        let connecting = async {
            let stream = connect_tcp(url).await?;
            stream.set_nodelay(true)?;
            if !url.is_tls() {
                return io::Result::<Box<dyn Io>>::Ok(Box::new(stream));
            }
            let connectors = self
                .connectors
                .get_or_init(|| self.trust.connectors().map_err(|error| error.to_string()));
            let connector = &connectors.as_ref().map_err(|why| io::Error::other(why.clone()))?
                [usize::from(is_http2)];
            let name = url.name().to_owned().try_into().map_err(io::Error::other)?;
            Ok(Box::new(connector.connect(name, stream).await?))
        };
        let connected = tokio::time::timeout(CONNECT_TIMEOUT, connecting).await;
        connected.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into())).map_err(|error| {
            let cause = error.get_ref().and_then(|cause| cause.downcast_ref::<rustls::Error>());
            let is_about_trust = matches!(
                cause,
                Some(rustls::Error::InvalidCertificate(_) | rustls::Error::NoCertificatesPresented)
            );
            let hint = if is_about_trust {
                "; check its name, and give its authority with the matching -ca flag"
            } else {
                ""
            };
            format!("{}: {error}{hint}", url.host())
        })
    }
}

impl Server {
    /// Compares spellings, which is quicker than ignoring case.
    fn is(&self, url: Endpoint<'_>) -> bool {
        self.is_tls == url.is_tls() && self.host.as_str() == url.host().as_str()
    }

    fn session(&self) -> Option<Session> {
        let mut known = self.session.lock();
        known
            .take_if(|(session, used)| used.elapsed() > SESSION_IDLE_TIMEOUT || !session.is_open());
        let (session, used) = known.as_mut()?;
        *used = Instant::now();
        Some(session.clone())
    }
}

/// A name's addresses are tried a quarter of a second apart, so that a dead one costs little.
async fn connect_tcp(url: Endpoint<'_>) -> io::Result<TcpStream> {
    let addresses = tokio::net::lookup_host((url.name(), url.port())).await?;
    let attempts: Vec<_> = (0..)
        .zip(addresses)
        .map(|(turn, address)| {
            Box::pin(async move {
                if turn > 0 {
                    // The other loopback address of `localhost` answers at once if the first refuses.
                    tokio::time::sleep(
                        if address.ip().is_loopback() {
                            Duration::from_millis(1)
                        } else {
                            Duration::from_millis(250)
                        } * turn,
                    )
                    .await;
                }
                TcpStream::connect(address).await
            })
        })
        .collect();
    if attempts.is_empty() {
        return Err(ErrorKind::NotFound.into());
    }
    futures_util::future::select_ok(attempts).await.map(|(stream, _)| stream)
}
