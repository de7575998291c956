//! The server's end of a connection: one request after another.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::header::{CONTENT_LENGTH, CONTENT_TYPE, DATE, EXPECT, HOST, UPGRADE};
use http::{HeaderValue, Method};

use super::framing::{self, Framing};
use super::head::{self, RequestHead};
use super::malformed::Malformed;
use super::transfer::{self, TransferError};
use crate::connection::{Connection, ConnectionState, Phase, Upgraded};
use crate::listener::{BODY_TIMEOUT, HEAD_TIMEOUT, Handler, ServerContext};
use crate::message::InterimSink;
use crate::{Body, Incoming, Interims, Response, ResponseSpelling, Trailers, full, http2, parsed};

/// A body up to this size is read before the request is handed on.
const SMALL_BODY: u64 = 16 << 10;
const READ_SIZE: usize = 16 << 10;
/// How a client begins that knows that it may speak HTTP/2 (RFC 9113, section 3.3).
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";
const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

/// What came next on the connection.
#[allow(clippy::large_enum_variant, reason = "a box would cost an allocation for each request")]
enum Next {
    Request(Request),
    Malformed(Malformed),
    Http2,
    End,
}

/// A request whose head has been read and checked.
struct Request {
    head: RequestHead,
    framing: Framing,
    keeps_alive: bool,
}

/// What a request decides about the framing of its response.
#[derive(Clone, Copy)]
struct ResponseOptions {
    is_head: bool,
    is_http_1_1: bool,
    keeps_alive: bool,
}

/// Answers requests until the connection ends.
pub(crate) async fn serve(connection: Connection, server: ServerContext<impl Handler>) {
    let mut closing = pin!(server.options.closing.raised());
    let mut reader = RequestReader { is_first: true, request: None };
    loop {
        let next = poll_fn(|context| {
            let next = reader.poll(&mut connection.lock(), context);
            let is_idle = next.is_pending() && reader.is_idle(&connection.lock());
            if is_idle && closing.as_mut().poll(context).is_ready() {
                return Poll::Ready(Next::End);
            }
            next
        });
        // The rare paths are boxed, so that they do not enlarge every connection's task.
        let Request { head, framing, keeps_alive } = match next.await {
            Next::Request(request) => request,
            Next::Http2 => {
                return Box::pin(http2::serve(Box::new(Upgraded(connection)), server)).await;
            }
            Next::Malformed(why) => return Box::pin(refuse(connection, why)).await,
            Next::End => return,
        };
        let is_head = head.line.method == Method::HEAD;
        let is_http_1_1 = head.is_http_1_1;
        // A request that may change something runs to its end, so that the caches hear of it.
        let is_cancellable = head.line.method.is_safe()
            && framing == Framing::Done
            && !head.headers.contains_key(UPGRADE);

        let handling = server.handle(incoming(&connection, &server, head, framing));
        let response = if is_cancellable {
            tokio::select! {
                biased;
                response = handling => response,
                () = async { Box::pin(client_gone(&connection, is_http_1_1)).await } => return,
            }
        } else {
            handling.await
        };

        let is_body_read = {
            let mut state = connection.lock();
            if state.phase == Phase::Upgraded {
                return;
            }
            state.phase = Phase::NoInterims;
            state.read_timer.clear();
            state.framing == Framing::Done
        };
        let keeps_alive = keeps_alive && is_body_read && !server.options.draining.is_raised();
        let options = ResponseOptions { is_head, is_http_1_1, keeps_alive };
        match respond(&connection, response, options).await {
            Ok(true) => {}
            Ok(false) => return Box::pin(connection.close()).await,
            Err(_) => return,
        }
    }
}

/// Reads the requests of one connection. One timeout covers a head and a small body.
struct RequestReader {
    is_first: bool,
    /// The request whose small body is still arriving.
    request: Option<Request>,
}

impl RequestReader {
    fn poll(&mut self, state: &mut ConnectionState, context: &mut Context<'_>) -> Poll<Next> {
        loop {
            if let Some(next) = self.parse(state) {
                self.is_first = false;
                return Poll::Ready(next);
            }
            let was_idle = self.is_idle(state);
            let why = match ready!(state.poll_fill(context, READ_SIZE, HEAD_TIMEOUT)) {
                Ok(1..) => {
                    // A request gets its full time, however long the connection was idle before.
                    if was_idle {
                        state.read_timer.clear();
                    }
                    continue;
                }
                Err(error) if error.kind() == ErrorKind::TimedOut && !was_idle => {
                    Malformed::TimedOut
                }
                _ if self.request.is_some() => Malformed::Truncated,
                _ => return Poll::Ready(Next::End),
            };
            return Poll::Ready(Next::Malformed(why));
        }
    }

    /// Whether no byte of the next request has come yet.
    fn is_idle(&self, state: &ConnectionState) -> bool {
        self.request.is_none() && state.input.is_empty()
    }

    /// Looks at what has been read. `None` means that more is needed.
    fn parse(&mut self, state: &mut ConnectionState) -> Option<Next> {
        if self.request.is_none() {
            if state.input.is_empty() {
                return None;
            }
            if self.is_first && state.input.iter().zip(HTTP2_PREFACE).all(|(a, b)| a == b) {
                return (state.input.len() >= HTTP2_PREFACE.len()).then_some(Next::Http2);
            }
            let request = match head::take_request(&mut state.input).transpose()? {
                Ok(head) => Request::check(head),
                Err(why) => Err(why),
            };
            let request = match request {
                Ok(request) => request,
                Err(why) => return Some(Next::Malformed(why)),
            };
            if request.expects_continue() {
                state.queue(CONTINUE);
            }
            self.request = Some(request);
        }
        let buffered = state.input.len() as u64;
        let is_ready = |request: &mut Request| match request.framing {
            Framing::Length(length @ ..=SMALL_BODY) => length <= buffered,
            _ => true,
        };
        self.request.take_if(is_ready).map(Next::Request)
    }
}

impl Request {
    /// Applies the rules on `Host` and on framing (RFC 9112, sections 3.2 and 6.3).
    fn check(mut head: RequestHead) -> Result<Self, Malformed> {
        let hosts = head.headers.get_all(HOST).iter().count();
        if hosts > 1 || (hosts == 0 && head.is_http_1_1) {
            return Err(Malformed::Host);
        }
        let framing = Framing::of(&head.headers, head.is_http_1_1)?.unwrap_or(Framing::Done);
        let keeps_alive = head.keeps_alive();
        if framing == Framing::ChunkSize && framing::content_length(&head.headers)?.is_some() {
            // The chunks decide, so the handler must not see a length that says otherwise.
            head.headers.remove(CONTENT_LENGTH);
        }
        Ok(Self { head, framing, keeps_alive })
    }

    /// Whether the client waits for a 100 before it sends the body.
    fn expects_continue(&self) -> bool {
        let is_continue = |it: &HeaderValue| it.as_bytes().eq_ignore_ascii_case(b"100-continue");
        self.framing != Framing::Done
            && self.head.is_http_1_1
            && self.head.headers.get(EXPECT).is_some_and(is_continue)
    }
}

/// The request as a handler gets it. From now on it may send interim responses.
fn incoming(
    connection: &Connection,
    server: &ServerContext<impl Handler>,
    head: RequestHead,
    framing: Framing,
) -> Incoming {
    let sink = if head.is_http_1_1 {
        InterimSink::Http1(connection.clone())
    } else {
        InterimSink::Nowhere
    };
    connection.lock().phase = Phase::Handling;
    let trailers = Trailers::expected_if(framing == Framing::ChunkSize);
    Incoming {
        method: head.line.method,
        uri: head.line.uri,
        headers: head.headers,
        spelling: head.spelling,
        body: transfer::read_body(
            connection.clone(),
            framing,
            trailers.clone(),
            BODY_TIMEOUT,
            drop,
        ),
        trailers,
        connection: server.info,
        interims: Interims(sink),
    }
}

/// Ends if the client goes away during a slow request, and otherwise never.
pub(crate) async fn client_gone(connection: &Connection, takes_interims: bool) {
    const PAUSE: Duration = Duration::from_secs(1);
    tokio::time::sleep(PAUSE).await;
    let read = || poll_fn(|context| connection.lock().poll_fill(context, READ_SIZE, HEAD_TIMEOUT));
    loop {
        match read().await {
            Err(error) if error.kind() == ErrorKind::TimedOut => continue,
            Err(_) => return,
            // It may have closed only its sending half. If not, a second write to it fails.
            Ok(0) if takes_interims => {
                for _ in 0..2 {
                    if !connection.lock().queue(CONTINUE) {
                        return;
                    }
                    tokio::time::sleep(PAUSE).await;
                }
            }
            Ok(_) => {}
        }
        return std::future::pending().await;
    }
}

/// Tells the client why, and closes the connection, since nothing after the fault can be trusted.
async fn refuse(connection: Connection, why: Malformed) {
    let mut response = Response::new(full(format!("cellway: {why}\n")));
    *response.status_mut() = why.status();
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    let options = ResponseOptions { is_head: false, is_http_1_1: true, keeps_alive: false };
    if respond(&connection, response, options).await.is_ok() {
        connection.close().await;
    }
}

/// Writes a response, and says whether the connection can take another request. The head is
/// encoded before the future is made, so that the future need not hold the headers.
fn respond(
    connection: &Connection,
    response: Response,
    options: ResponseOptions,
) -> impl Future<Output = Result<bool, TransferError>> {
    let (mut parts, mut body) = response.into_parts();
    let trailers: Trailers = parts.extensions.remove().unwrap_or_default();
    if options.is_http_1_1 {
        body = trailers.make_room(body);
    }
    let usual = ResponseSpelling::default();
    let spelling = parts.extensions.get().unwrap_or(&usual);
    let mut out = head::status_and_headers(parts.status, &parts.headers, spelling);
    let mut write = |name, value: &[u8]| head::write_header(&mut out, &spelling.names, name, value);
    if !parts.headers.contains_key(DATE) {
        head::http_date(|date| write("date", date.as_bytes()));
    }

    let has_body = !options.is_head && !matches!(parts.status.as_u16(), ..200 | 204 | 304);
    let length = match parts.status.as_u16() {
        _ if has_body => body.length(),
        ..200 | 204 => None,
        // A 304 or a response to HEAD states the length of the body that it stands for.
        _ => body
            .length()
            .filter(|&length| length > 0)
            .or_else(|| parsed(&parts.headers, &CONTENT_LENGTH)),
    };
    let is_chunked = has_body && length.is_none() && options.is_http_1_1;
    let keeps_alive = options.keeps_alive && (!has_body || length.is_some() || is_chunked);
    if is_chunked {
        write("transfer-encoding", b"chunked");
    }
    if !keeps_alive || !options.is_http_1_1 {
        write("connection", if keeps_alive { b"keep-alive" } else { b"close" });
    }
    if let Some(length) = length {
        head::write_length(&mut out, &spelling.names, length);
    }
    out.extend(b"\r\n");
    if !has_body {
        body = Body::default();
    }
    async move {
        transfer::write_message(
            connection,
            out,
            body,
            is_chunked.then_some(trailers),
            BODY_TIMEOUT,
        )
        .await?;
        Ok(keeps_alive)
    }
}
