//! The client's end of a connection: one exchange, in the task that wants its response.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{Method, StatusCode};
use tokio_util::task::AbortOnDropHandle;

use super::framing::Framing;
use super::head::{self, Head, ResponseHead};
use super::pool::Pool;
use super::transfer::{self, MAX_PIECE_SIZE, TransferError};
use crate::connection::Connection;
use crate::{Body, Endpoint, Interims, Outgoing, Response, ResponseSpelling, SendError, Trailers};

const MAX_INTERIMS: usize = 100;
/// The wait for a response while the body is still being sent, which has timeouts of its own.
const NO_TIMEOUT: Duration = Duration::from_secs(365 * 86_400);

type UploadTask = AbortOnDropHandle<Result<(), TransferError>>;

/// How far the request's body had got when the head of the response arrived.
enum Upload {
    /// All of it was sent. Only then can the connection carry another request.
    Finished,
    /// A task is still sending it.
    InProgress(UploadTask),
    /// The server stopped reading it.
    Interrupted,
}

/// Sends a request and reads the head of its response. The connection goes to `pool` when the body
/// has been read, if it can be used again. After a 101, the connection is the caller's.
pub(crate) async fn exchange(
    connection: &Connection,
    pool: &Arc<Pool>,
    server: Endpoint<'_>,
    mut request: Outgoing<'_>,
    timeout: Duration,
) -> Result<Response, SendError> {
    request.body = request.trailers.make_room(request.body);
    let request_head = request_head(server, &request);
    let Outgoing { method, body, interims, trailers, .. } = request;
    let is_small = matches!(&body, Body::Full(bytes) if bytes.len() <= MAX_PIECE_SIZE);
    let (head, upload) = if is_small {
        let sent = transfer::write_message(connection, request_head, body, None, timeout).await;
        if sent.is_err() {
            return Err(SendError::Broken("the server closed it".to_owned()));
        }
        (read_final_head(connection, interims, timeout).await?, Upload::Finished)
    } else {
        upload_while_reading(connection, request_head, (body, trailers.clone()), interims, timeout)
            .await?
    };

    let status = head.line.status;
    let is_tunnel = status == StatusCode::SWITCHING_PROTOCOLS
        || (method == Method::CONNECT && status.is_success());
    let framing = if is_tunnel { Framing::Done } else { response_framing(method, &head)? };
    let keeps_alive = head.keeps_alive();
    let is_reusable = keeps_alive && !is_tunnel && matches!(upload, Upload::Finished);
    let pool = is_reusable.then(|| pool.clone());
    let idle_time = head.idle_time();
    let trailers = Trailers::expected_if(framing == Framing::ChunkSize);

    let read_body = |upload_to_abort: Option<UploadTask>| {
        transfer::read_body(
            connection.clone(),
            framing,
            trailers.clone(),
            timeout,
            move |connection| {
                drop(upload_to_abort);
                // Anything after the end of a response shows that the server is confused.
                if let Some(pool) = pool.filter(|_| connection.lock().input.is_empty()) {
                    pool.put(connection, idle_time);
                }
            },
        )
    };
    let body = match upload {
        Upload::Finished | Upload::Interrupted => read_body(None),
        // A server that says yes early, and keeps the connection, is still reading.
        Upload::InProgress(task) if status.is_success() && keeps_alive => {
            end_after_upload(read_body(None), task).await
        }
        Upload::InProgress(task) => read_body(Some(task)),
    };
    let mut response = response(head, body);
    trailers.attach_to(&mut response);
    Ok(response)
}

/// Refuses a target that would end early, so that its rest would be read as headers or a request.
pub(crate) fn check_target(target: &str) -> Result<(), SendError> {
    // A fold has no early exit, so the compiler can check many bytes at once.
    let has_separator = target.bytes().fold(false, |found, byte| found | (byte <= b' '));
    if has_separator || target.is_empty() {
        return Err(SendError::Invalid(format!(
            "the request cannot be written: its target {target:?} is empty, or has a space or a \
             control character; percent-encode it"
        )));
    }
    Ok(())
}

/// Turns a 101 into an error, for a caller that asked for no upgrade.
pub(crate) fn refuse_upgrade(response: Response) -> Result<Response, SendError> {
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        return Err(SendError::Invalid("it switched protocols unasked".to_owned()));
    }
    Ok(response)
}

fn request_head(server: Endpoint<'_>, request: &Outgoing<'_>) -> Vec<u8> {
    let mut out = Vec::with_capacity(512);
    for part in [request.method.as_str(), " ", request.target, " HTTP/1.1\r\n"] {
        out.extend_from_slice(part.as_bytes());
    }
    let default_port = if server.is_tls() { ":443" } else { ":80" };
    let own_name = server.host().as_str().trim_end_matches(default_port).as_bytes();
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

/// Sends a large or streamed body from a task of its own, because a server may answer before it
/// has read all of it, or as it reads.
async fn upload_while_reading(
    connection: &Connection,
    request_head: Vec<u8>,
    (body, trailers): (Body, Trailers),
    interims: &Interims,
    timeout: Duration,
) -> Result<(ResponseHead, Upload), SendError> {
    let chunked = body.length().is_none().then_some(trailers);
    let sender = connection.clone();
    let mut task = AbortOnDropHandle::new(tokio::spawn(async move {
        transfer::write_message(&sender, request_head, body, chunked, timeout).await
    }));
    let sent = tokio::select! {
        // If both are ready, the upload counts as finished, so that the connection is kept.
        biased;
        ended = &mut task => ended.map_err(|error| SendError::Broken(error.to_string()))?,
        head = read_final_head(connection, interims, NO_TIMEOUT) => {
            return Ok((head?, Upload::InProgress(task)));
        }
    };
    let upload = match sent {
        Ok(()) => Upload::Finished,
        Err(TransferError::Reading(error)) => return Err(SendError::Body(error.to_string())),
        Err(TransferError::Writing(error)) if error.kind() == ErrorKind::TimedOut => {
            return Err(error.into());
        }
        // The server may have said why before it closed the connection.
        Err(TransferError::Writing(_)) => Upload::Interrupted,
    };
    Ok((read_final_head(connection, interims, timeout).await?, upload))
}

/// Holds back the end of a response's body until the request's has been sent. The server has
/// answered already, so a failure of the upload changes nothing.
async fn end_after_upload(body: Body, upload: UploadTask) -> Body {
    if let Body::Full(_) = body {
        _ = upload.await;
        return body;
    }
    let length = body.length();
    let end = upload.map(|_| Ok(Bytes::new())).into_stream();
    Body::streaming(body.chain(end), length)
}

/// Passes interim responses on, until the final one comes.
async fn read_final_head(
    connection: &Connection,
    interims: &Interims,
    timeout: Duration,
) -> Result<ResponseHead, SendError> {
    for _ in 0..MAX_INTERIMS {
        connection.lock().read_timer.clear();
        let head = poll_fn(|context| poll_head(connection, context, timeout)).await?;
        let status = head.line.status;
        if !status.is_informational() || status == StatusCode::SWITCHING_PROTOCOLS {
            return Ok(head);
        }
        let spelling = ResponseSpelling { names: head.spelling, reason: head.line.reason };
        interims.pass(status, head.headers, &spelling);
    }
    Err(SendError::Invalid(format!("it sent {MAX_INTERIMS} interim responses and no reply")))
}

fn poll_head(
    connection: &Connection,
    context: &mut Context<'_>,
    timeout: Duration,
) -> Poll<Result<ResponseHead, SendError>> {
    const NOT_HTTP: &str =
        "its reply is not HTTP, or has too large a head; check the port and the scheme";
    let broken = |why: &str| SendError::Broken(why.to_owned());
    let state = &mut *connection.lock();
    loop {
        if !state.input.is_empty()
            && let Some(head) =
                head::take_response(&mut state.input).map_err(|_| broken(NOT_HTTP))?
        {
            return Poll::Ready(Ok(head));
        }
        if ready!(state.poll_fill(context, MAX_PIECE_SIZE, timeout))? == 0 {
            return Poll::Ready(Err(broken("the server closed it before it replied")));
        }
    }
}

/// How the response's body ends (RFC 9112, section 6.3).
fn response_framing(method: &Method, head: &ResponseHead) -> Result<Framing, SendError> {
    if method == Method::HEAD || matches!(head.line.status.as_u16(), 204 | 304) {
        return Ok(Framing::Done);
    }
    match Framing::of(&head.headers, head.is_http_1_1) {
        Ok(framing) => Ok(framing.unwrap_or(Framing::UntilClose)),
        Err(why) => Err(SendError::Invalid(format!("its reply is malformed: {why}"))),
    }
}

fn response(head: ResponseHead, body: Body) -> Response {
    let Head { line, mut headers, spelling, .. } = head;
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    let mut response = Response::new(body);
    *response.status_mut() = line.status;
    *response.headers_mut() = headers;
    if line.reason.is_some() || !spelling.0.is_empty() {
        response.extensions_mut().insert(ResponseSpelling { names: spelling, reason: line.reason });
    }
    response
}
