//! The client's end of a connection: one exchange, in the task that wants its response.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::{Duration, Instant};

use crate::Endpoint;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{Method, StatusCode};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::framing::{self, Failed, Framing, PIECE};
use super::head::{self, Head};
use crate::wire::Connection;
use crate::{Body, Interims, Outgoing, Response, SendError, Wording};

/// Under the five seconds after which many servers close an idle connection, so that a write is
/// seldom sent into one that is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const MOST_IDLE: usize = 1024;
const MOST_INTERIMS: usize = 100;
/// While a body is being sent, its own waits are what is limited.
const ENDLESS: Duration = Duration::from_secs(365 * 86_400);

/// The idle connections to one server, the latest last.
#[derive(Default)]
pub(crate) struct Pool(Mutex<Vec<(Connection, Instant)>>);

impl Pool {
    pub(crate) fn take(&self) -> Option<Connection> {
        let mut idle = std::iter::from_fn(|| self.0.lock().pop());
        idle.find(|(connection, since)| {
            since.elapsed() < IDLE_TIMEOUT && connection.lock().is_quiet()
        })
        .map(|(connection, _)| connection)
    }

    pub(crate) fn sweep(&self) {
        self.0.lock().retain(|(_, since)| since.elapsed() < IDLE_TIMEOUT);
    }

    fn put(&self, connection: Connection) {
        connection.lock().release_input(PIECE);
        let mut idle = self.0.lock();
        if idle.len() < MOST_IDLE {
            idle.push((connection, Instant::now()));
        }
    }
}

/// Sends a request and reads the head of its response. After a 101, the connection is the caller's.
pub(crate) async fn exchange(
    connection: &Connection,
    pool: &Arc<Pool>,
    server: Endpoint<'_>,
    request: Outgoing<'_>,
    timeout: Duration,
) -> Result<Response, SendError> {
    let (out, is_chunked) = (request_head(server, &request), request.body.length().is_none());
    let Outgoing { method, body, interims, .. } = request;
    let read = |timeout| read_head(connection, interims, timeout);
    let (head, upload) = if matches!(&body, Body::Full(bytes) if bytes.len() <= PIECE) {
        let (Ok(()) | Err(Failed::Reading(_))) =
            framing::write_message(connection, out, body, false, timeout).await
        else {
            return Err(SendError::Broken("the server closed it".to_owned()));
        };
        (read(timeout).await?, None)
    } else {
        // A server may answer before it has read all of a large body, or as it reads.
        let sender = connection.clone();
        let mut upload = AbortOnDropHandle::new(tokio::spawn(async move {
            framing::write_message(&sender, out, body, is_chunked, timeout).await
        }));
        tokio::select! {
            head = read(ENDLESS) => (head?, Some(Some(upload))),
            ended = &mut upload => match ended {
                Ok(Ok(())) => (read(timeout).await?, None),
                Ok(Err(Failed::Writing(error))) if error.kind() != ErrorKind::TimedOut => (read(timeout).await?, Some(None)),
                Ok(Err(Failed::Writing(error))) => return Err(error.into()),
                Ok(Err(Failed::Reading(error))) => return Err(SendError::Body(error.to_string())),
                Err(error) => return Err(SendError::Broken(error.to_string())),
            },
        }
    };

    let (status, is_reusable) = (head.line.0, head.keeps_alive() && upload.is_none());
    let has_body = method != Method::HEAD && !matches!(status.as_u16(), 101 | 204 | 304);
    let framing = if has_body {
        Framing::of(&head.headers, head.is_http_1_1)
    } else {
        Ok(Some(Framing::Done))
    };
    let framing = framing.map_err(|malformed| {
        SendError::Invalid(format!("its reply is malformed: {}", malformed.1))
    })?;
    let pool = (is_reusable && status != StatusCode::SWITCHING_PROTOCOLS).then(|| pool.clone());
    // A server that says yes early, and keeps the connection, is still reading.
    let mut upload = upload.flatten();
    let finishing = upload.take_if(|_| status.is_success() && head.keeps_alive());
    let done = move |connection: Connection| {
        drop(upload);
        // Anything after the end of a response shows that the server is confused.
        if let Some(pool) = pool.filter(|_| connection.lock().input.is_empty()) {
            pool.put(connection);
        }
    };
    let mut response = Response::new(framing::read_body(
        connection.clone(),
        framing.unwrap_or(Framing::UntilClose),
        timeout,
        done,
    ));
    if let Some(upload) = finishing {
        let (length, body) = (response.body().length(), std::mem::take(response.body_mut()));
        *response.body_mut() = match body {
            Body::Full(_) => (upload.await, body).1,
            _ => {
                Body::streaming(body.chain(upload.map(|_| Ok(Bytes::new())).into_stream()), length)
            }
        };
    }
    let Head { line: (_, reason), mut headers, spelling, .. } = head;
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    if reason.is_some() || !spelling.0.is_empty() {
        response.extensions_mut().insert(Wording { spelling, reason });
    }
    Ok(response)
}

fn request_head(server: Endpoint<'_>, request: &Outgoing<'_>) -> Vec<u8> {
    let mut out = Vec::with_capacity(512);
    for part in [request.method.as_str(), " ", request.target, " HTTP/1.1\r\n"] {
        out.extend_from_slice(part.as_bytes());
    }
    let usual_port = if server.is_tls() { ":443" } else { ":80" };
    let own_name = server.host().as_str().trim_end_matches(usual_port).as_bytes();
    let host = request.host.map_or(own_name, |host| host.as_bytes());
    head::write_header(&mut out, request.spelling, "host", host);
    for (name, value) in request.all_headers() {
        head::write_header(&mut out, request.spelling, name.as_str(), value.as_bytes());
    }
    if let Some(length) = request.stated_length() {
        head::write_length(&mut out, request.spelling, length);
    } else if request.body.length().is_none() {
        head::write_header(&mut out, request.spelling, "transfer-encoding", b"chunked");
    }
    out.extend(b"\r\n");
    out
}

/// Passes interim responses on, until the final one comes.
async fn read_head(
    connection: &Connection,
    interims: &Interims,
    timeout: Duration,
) -> Result<Head<(StatusCode, Option<Bytes>)>, SendError> {
    for _ in 0..MOST_INTERIMS {
        connection.lock().read_wait.clear();
        let reading = poll_fn(|context| {
            let wire = &mut *connection.lock();
            loop {
                let head = if wire.input.is_empty() {
                    Ok(None)
                } else {
                    head::take_response(&mut wire.input)
                };
                if let Some(head) = head.map_err(|_| SendError::Broken("its reply is not HTTP, or has too large a head; check the port and the scheme".to_owned()))? {
                    return Poll::Ready(Ok(head));
                }
                if ready!(wire.poll_fill(context, PIECE, timeout))? == 0 {
                    return Poll::Ready(Err(SendError::Broken(
                        "the server closed it before it replied".to_owned(),
                    )));
                }
            }
        });
        let head = reading.await?;
        if !head.line.0.is_informational() || head.line.0 == StatusCode::SWITCHING_PROTOCOLS {
            return Ok(head);
        }
        interims.pass(
            head.line.0,
            head.headers,
            &Wording { spelling: head.spelling, reason: head.line.1 },
        );
    }
    Err(SendError::Invalid(format!("it sent {MOST_INTERIMS} interim responses and no reply")))
}
