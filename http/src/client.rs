//! The pooled HTTP client for origins, parents, providers and replica servers.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use http::header::{CONNECTION, UPGRADE};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::connection::{Connection, Io};
use crate::http1::{self, Pool};
use crate::http2::Session;
use crate::servers::{SESSION_IDLE_TIMEOUT, Servers};
use crate::tls::{Connectors, Trust};
use crate::{Buffered, Endpoint, Outgoing, Response, Upgraded};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const LARGEST_GREETING: usize = 1024;

/// Sends requests, and keeps connections open for later ones. It neither retries nor follows
/// redirects. Its owner should call [`Client::sweep`] every few seconds.
pub struct Client {
    servers: Servers,
    trust: Trust,
    /// These are made when TLS is first needed.
    connectors: OnceLock<Result<Connectors, String>>,
    greeting: Option<Arc<dyn Greeting>>,
    idle_time: Duration,
}

/// A first exchange on each connection, by which a server shows that it is the one that is meant.
pub trait Greeting: Send + Sync {
    /// The headers of the first request.
    fn challenge(&self) -> HeaderMap;

    /// Says why the connection must not be used, if the reply to `sent` shows that.
    fn judge(
        &self,
        server: Endpoint<'_>,
        sent: &HeaderMap,
        head: &http::response::Parts,
        body: &[u8],
    ) -> Result<(), String>;
}

/// An HTTP/1.1 client over one given stream, such as one in memory, for tests and fuzzing.
#[doc(hidden)]
pub struct SingleConnection(Arc<Pool>);

/// Why a request got no response.
#[derive(Debug, thiserror::Error)]
pub enum SendError {
    /// No connection could be made, so nothing was sent.
    #[error("cannot connect to {0}")]
    Connect(String),
    /// The server neither read nor sent anything for too long.
    #[error("no reply: {0}")]
    Timeout(String),
    /// The connection failed. The server may have acted on the request.
    #[error("the connection broke: {0}")]
    Broken(String),
    /// The request cannot be written, or the response breaks the rules of HTTP.
    #[error("{0}")]
    Invalid(String),
    /// The request's own body failed, so the fault is with whoever was supplying it.
    #[error("the request's body failed: {0}")]
    Body(String),
    /// The caller's own limit on calls was reached, so nothing was sent.
    #[error("the origin has all the calls that it can take")]
    Busy {
        /// How long to wait before trying again.
        retry_after: Duration,
    },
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
    /// A client with no connections yet.
    pub fn new(trust: Trust) -> Self {
        Self {
            servers: Servers::default(),
            trust,
            connectors: OnceLock::new(),
            greeting: None,
            idle_time: SESSION_IDLE_TIMEOUT,
        }
    }

    /// The same client, which sends nothing else on a connection until `greeting` has passed.
    pub fn with_greeting(self, greeting: Arc<dyn Greeting>) -> Self {
        Self { greeting: Some(greeting), ..self }
    }

    /// The same client, whose sweeps close an HTTP/2 connection after this long without a request.
    pub fn with_idle_time(self, idle_time: Duration) -> Self {
        Self { idle_time, ..self }
    }

    /// Sends a request over HTTP/1.1, and returns when the head of the response has come. It gives
    /// up once neither the request nor the response has moved for `timeout`.
    pub async fn send(
        &self,
        url: Endpoint<'_>,
        request: Outgoing<'_>,
        timeout: Duration,
    ) -> Result<Response, SendError> {
        http1::check_target(request.target)?;
        let server = self.servers.get(url);
        let connection = match server.pool().take() {
            Some(connection) => connection,
            // The rare path is boxed, so that it does not enlarge every request's future.
            None => Box::pin(self.connect_http1(url)).await?,
        };
        let response = http1::exchange(&connection, server.pool(), url, request, timeout).await?;
        http1::refuse_upgrade(response)
    }

    /// Like [`Self::send`], but over one HTTP/2 connection that all requests to the server share.
    /// The server must be known to speak HTTP/2.
    pub async fn send_shared(
        &self,
        url: Endpoint<'_>,
        request: Outgoing<'_>,
        timeout: Duration,
    ) -> Result<Response, SendError> {
        self.session(url).await?.exchange(url, request, timeout).await
    }

    /// Makes the connection for [`Self::send_shared`], unless there is one.
    pub async fn open_shared(&self, url: Endpoint<'_>) -> Result<(), SendError> {
        self.session(url).await.map(drop)
    }

    /// Sends a request that asks for another protocol, on a new connection. If the server switches,
    /// the connection comes with its response.
    pub async fn tunnel(
        &self,
        url: Endpoint<'_>,
        request: Outgoing<'_>,
        timeout: Duration,
    ) -> Result<(Response, Option<Upgraded>), SendError> {
        http1::check_target(request.target)?;
        let connection = self.connect_http1(url).await?;
        let response = http1::exchange(&connection, &Arc::default(), url, request, timeout).await?;
        let has_switched = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        Ok((response, has_switched.then_some(Upgraded(connection))))
    }

    /// Asks for a new connection to carry `protocol`. The inner error is the server's refusal.
    pub async fn upgrade(
        &self,
        url: Endpoint<'_>,
        mut headers: HeaderMap,
        protocol: &'static str,
        timeout: Duration,
    ) -> Result<Result<Upgraded, Response>, SendError> {
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
        headers.insert(UPGRADE, HeaderValue::from_static(protocol));
        let request = Outgoing::new(&Method::POST, "/", &headers, "");
        let (response, upgraded) = self.tunnel(url, request, timeout).await?;
        Ok(upgraded.ok_or(response))
    }

    /// Has later requests to `url` make new connections, since the old ones may lead nowhere.
    pub fn forget(&self, url: Endpoint<'_>) {
        self.servers.forget(url);
    }

    /// Closes the connections that have been idle too long, and forgets the servers that have had
    /// no request for two minutes.
    pub fn sweep(&self) {
        self.servers.close_sessions(self.idle_time);
        self.servers.sweep(Instant::now());
    }

    async fn session(&self, url: Endpoint<'_>) -> Result<Session, SendError> {
        let server = self.servers.get(url);
        match server.session() {
            Some(session) => Ok(session),
            None => Box::pin(server.open_session(self.connect_http2(url)))
                .await
                .map_err(SendError::Connect),
        }
    }

    async fn connect_http1(&self, url: Endpoint<'_>) -> Result<Connection, SendError> {
        let stream = self.connect(url, Version::HTTP_11).await.map_err(SendError::Connect)?;
        let connection = Connection::new(stream);
        if let Some(greeting) = &self.greeting {
            let (sent, pool) = (greeting.challenge(), Arc::default());
            let request = Outgoing::new(&Method::GET, "/", &sent, "");
            let exchange = http1::exchange(&connection, &pool, url, request, CONNECT_TIMEOUT);
            greet(&**greeting, url, &sent, exchange).await.map_err(SendError::Connect)?;
            let closed = || SendError::Connect(format!("{}: it closed the connection", url.host()));
            return pool.take().ok_or_else(closed);
        }
        Ok(connection)
    }

    async fn connect_http2(&self, url: Endpoint<'_>) -> Result<Session, String> {
        let stream = self.connect(url, Version::HTTP_2).await?;
        let session = Session::open(stream).await.map_err(|error| error.to_string())?;
        if let Some(greeting) = &self.greeting {
            let sent = greeting.challenge();
            let request = Outgoing::new(&Method::GET, "/", &sent, "");
            greet(&**greeting, url, &sent, session.clone().exchange(url, request, CONNECT_TIMEOUT))
                .await?;
        }
        Ok(session)
    }

    /// Connects within the time allowed. The error is a message for the operator.
    async fn connect(&self, url: Endpoint<'_>, version: Version) -> Result<Box<dyn Io>, String> {
        let error = match tokio::time::timeout(CONNECT_TIMEOUT, self.open(url, version)).await {
            Ok(Ok(stream)) => return Ok(stream),
            Ok(Err(error)) => error,
            Err(_) => ErrorKind::TimedOut.into(),
        };
        let hint = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(_) | rustls::Error::NoCertificatesPresented) => {
                "; check its name, and give its authority with the matching -ca flag"
            }
            _ => "",
        };
        Err(format!("{}: {error}{hint}", url.host()))
    }

    async fn open(&self, url: Endpoint<'_>, version: Version) -> io::Result<Box<dyn Io>> {
        let stream = connect_tcp(url).await?;
        stream.set_nodelay(true)?;
        if !url.is_tls() {
            return Ok(Box::new(stream));
        }
        let make = || self.trust.connectors().map_err(|error| error.to_string());
        let connectors = self.connectors.get_or_init(make).as_ref();
        let connectors = connectors.map_err(|why| io::Error::other(why.clone()))?;
        let connector =
            if version == Version::HTTP_2 { &connectors.http2 } else { &connectors.http1 };
        let name = url.name().to_owned().try_into().map_err(io::Error::other)?;
        Ok(Box::new(connector.connect(name, stream).await?))
    }
}

impl SingleConnection {
    /// A client whose only connection is `stream`.
    pub fn over(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> Self {
        let pool = Pool::default();
        pool.put(Connection::new(Box::new(stream)), None);
        Self(Arc::new(pool))
    }

    /// Like [`Client::send`], but it fails with [`SendError::Connect`] where that would make a
    /// new connection.
    pub async fn send(
        &self,
        url: Endpoint<'_>,
        request: Outgoing<'_>,
        timeout: Duration,
    ) -> Result<Response, SendError> {
        http1::check_target(request.target)?;
        let spent = || SendError::Connect(format!("{}: its one connection is spent", url.host()));
        let connection = self.0.take().ok_or_else(spent)?;
        let response = http1::exchange(&connection, &self.0, url, request, timeout).await?;
        http1::refuse_upgrade(response)
    }
}

/// Has `greeting` judge the reply of `exchange`. The error is a message for the operator.
async fn greet(
    greeting: &dyn Greeting,
    url: Endpoint<'_>,
    sent: &HeaderMap,
    exchange: impl Future<Output = Result<Response, SendError>>,
) -> Result<(), String> {
    let judging = async {
        let (head, body) = exchange.await.map_err(|error| error.to_string())?.into_parts();
        match crate::buffer(body, LARGEST_GREETING, None)
            .await
            .map_err(|error| error.to_string())?
        {
            Buffered::Whole(body) => greeting.judge(url, sent, &head, &body),
            _ => greeting.judge(url, sent, &head, &[]),
        }
    };
    let judged = tokio::time::timeout(CONNECT_TIMEOUT, judging).await;
    judged.unwrap_or(Err("timed out".to_owned())).map_err(|why| format!("{}: {why}", url.host()))
}

/// Tries a name's addresses a quarter of a second apart, so that a dead one costs little.
async fn connect_tcp(url: Endpoint<'_>) -> io::Result<TcpStream> {
    let attempt = |(index, address): (u32, SocketAddr)| {
        Box::pin(async move {
            if index > 0 {
                // If one address of `localhost` refuses, it does so at once.
                let step = Duration::from_millis(if address.ip().is_loopback() { 1 } else { 250 });
                tokio::time::sleep(step * index).await;
            }
            TcpStream::connect(address).await
        })
    };
    let addresses = tokio::net::lookup_host((url.name(), url.port())).await?;
    let attempts: Vec<_> = (0..).zip(addresses).map(attempt).collect();
    if attempts.is_empty() {
        return Err(ErrorKind::NotFound.into());
    }
    futures_util::future::select_ok(attempts).await.map(|(stream, _)| stream)
}
