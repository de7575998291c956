//! The server's end of a connection: one request after another.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Poll, ready};
use std::time::Duration;

use http::header::{CONTENT_LENGTH, CONTENT_TYPE, DATE, EXPECT, HOST};
use http::{HeaderValue, Method, StatusCode, Uri};

use super::framing::{self, Framing};
use super::head::{self, Head, Malformed};
use crate::listener::{BODY_TIMEOUT, HEAD_TIMEOUT, Handler, Serving};
use crate::message::InterimSink;
use crate::wire::{Connection, Phase, Upgraded};
use crate::{Body, Incoming, Interims, Response, Wording, full, http2, parsed};

/// A body up to this size is read before the request is handed on.
const SMALL_BODY: u64 = 16 << 10;
const FIRST_READ: usize = 16 << 10;
/// How an HTTP/2 client that knows it may (RFC 9113, section 3.3) begins.
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";

const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

enum Next {
    Request(Head<(Method, Uri)>, Framing),
    Malformed(Malformed),
    Http2,
    End,
}

/// What the response's head depends on.
#[derive(Clone, Copy)]
struct Asked {
    is_head: bool,
    is_http_1_1: bool,
    keeps_alive: bool,
}

pub(crate) async fn serve(connection: Connection, serving: Serving<impl Handler>) {
    let (mut closing, mut is_first) = (pin!(serving.options.closing.raised()), true);
    loop {
        let mut reading = Reading { is_first, head: None };
        is_first = false;
        let next = poll_fn(|context| {
            let next = reading.poll(&connection, context);
            let is_idle =
                next.is_pending() && reading.head.is_none() && connection.lock().input.is_empty();
            if is_idle && closing.as_mut().poll(context).is_ready() {
                Poll::Ready(Next::End)
            } else {
                next
            }
        });
        let (head, framing) = match next.await {
            Next::Request(head, framing) => (head, framing),
            Next::Http2 => {
                return Box::pin(http2::serve(Box::new(Upgraded(connection)), serving)).await;
            }
            Next::Malformed(malformed) => return Box::pin(refuse(connection, malformed)).await,
            Next::End => return,
        };
        let mut asked = Asked {
            is_head: head.line.0 == Method::HEAD,
            is_http_1_1: head.is_http_1_1,
            keeps_alive: head.keeps_alive(),
        };
        let body = framing::read_body(connection.clone(), framing, BODY_TIMEOUT, drop);
        let interims = Interims(if asked.is_http_1_1 {
            InterimSink::Http1(connection.clone())
        } else {
            InterimSink::Nowhere
        });
        connection.lock().phase = Phase::Answering;
        let Head { line: (method, uri), headers, spelling, .. } = head;
        // What may change something runs to its end, so that the caches hear of it.
        let may_stop = method.is_safe() && framing == Framing::Done;
        let handling = serving.handle(Incoming {
            method,
            uri,
            headers,
            spelling,
            body,
            connection: serving.info,
            interims,
        });
        let response = if may_stop {
            tokio::select! {
                biased;
                response = handling => response,
                () = async { Box::pin(hang_up(&connection, asked)).await } => return,
            }
        } else {
            handling.await
        };
        {
            let mut wire = connection.lock();
            if std::mem::replace(&mut wire.phase, Phase::Other) == Phase::TakenOver {
                return;
            }
            wire.read_wait.clear();
            asked.keeps_alive &=
                wire.framing == Framing::Done && !serving.options.draining.is_raised();
        }
        match respond(&connection, response, asked).await {
            Ok(true) => {}
            Ok(false) => return Box::pin(connection.close()).await,
            Err(_) => return,
        }
    }
}

/// A request on its way in. One timer covers its head and a small body.
struct Reading {
    is_first: bool,
    head: Option<(Head<(Method, Uri)>, Framing)>,
}

impl Reading {
    fn poll(
        &mut self,
        connection: &Connection,
        context: &mut std::task::Context<'_>,
    ) -> Poll<Next> {
        let wire = &mut *connection.lock();
        loop {
            let may_be_http2 = self.is_first
                && self.head.is_none()
                && wire.input.iter().zip(PREFACE).all(|(a, b)| a == b);
            if may_be_http2 && wire.input.len() >= PREFACE.len() {
                return Poll::Ready(Next::Http2);
            } else if self.head.is_none() && !wire.input.is_empty() && !may_be_http2 {
                let framed = |head: Head<_>| {
                    if !matches!(
                        (head.headers.get_all(HOST).iter().count(), head.is_http_1_1),
                        (1, _) | (0, false)
                    ) {
                        return Err(Malformed::bad("a request needs one Host header; send one"));
                    }
                    Ok((
                        Framing::of(&head.headers, head.is_http_1_1)?.unwrap_or(Framing::Done),
                        head,
                    ))
                };
                match head::take_request(&mut wire.input)
                    .and_then(|head| head.map(framed).transpose())
                {
                    Err(malformed) => return Poll::Ready(Next::Malformed(malformed)),
                    Ok(None) => {}
                    Ok(Some((framing, head))) => {
                        let is_waiting = head
                            .headers
                            .get(EXPECT)
                            .is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(b"100-continue"));
                        if is_waiting && head.is_http_1_1 && framing != Framing::Done {
                            wire.queue(CONTINUE);
                        }
                        self.head = Some((head, framing));
                    }
                }
            }
            let is_there = |(_, framing): &mut (_, Framing)| !matches!(*framing, Framing::Length(length @ ..=SMALL_BODY) if length > wire.input.len() as u64);
            if let Some((head, framing)) = self.head.take_if(is_there) {
                return Poll::Ready(Next::Request(head, framing));
            }
            let was_idle = self.head.is_none() && wire.input.is_empty();
            match ready!(wire.poll_fill(context, FIRST_READ, HEAD_TIMEOUT)) {
                Ok(1..) if was_idle => wire.read_wait.clear(),
                Ok(1..) => {}
                Err(error)
                    if error.kind() == std::io::ErrorKind::TimedOut
                        && (self.head.is_some() || !wire.input.is_empty()) =>
                {
                    return Poll::Ready(Next::Malformed(Malformed(
                        StatusCode::REQUEST_TIMEOUT,
                        "the request took too long to arrive; send it again",
                    )));
                }
                _ if self.head.is_some() => {
                    return Poll::Ready(Next::Malformed(Malformed::bad(
                        "the body broke off; send it again",
                    )));
                }
                _ => return Poll::Ready(Next::End),
            }
        }
    }
}

/// Ends if the client goes away during a slow request.
async fn hang_up(connection: &Connection, asked: Asked) {
    const PAUSE: Duration = Duration::from_secs(1);
    tokio::time::sleep(PAUSE).await;
    let read = || poll_fn(|context| connection.lock().poll_fill(context, FIRST_READ, HEAD_TIMEOUT));
    loop {
        match read().await {
            Err(error) if error.kind() == std::io::ErrorKind::TimedOut => continue,
            Err(_) => return,
            // It may have closed only its sending half. If not, a second write to it fails.
            Ok(0) if asked.is_http_1_1 => {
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

async fn refuse(connection: Connection, Malformed(status, why): Malformed) {
    let mut response = Response::new(full(format!("cellway: {why}\n")));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    if respond(
        &connection,
        response,
        Asked { is_head: false, is_http_1_1: true, keeps_alive: false },
    )
    .await
    .is_ok()
    {
        connection.close().await;
    }
}

/// Says whether the connection can take another request.
fn respond(
    connection: &Connection,
    response: Response,
    asked: Asked,
) -> impl Future<Output = Result<bool, framing::Failed>> {
    let ((parts, mut body), usual) = (response.into_parts(), Wording::default());
    let wording = parts.extensions.get().unwrap_or(&usual);
    let mut out = head::status_and_headers(parts.status, &parts.headers, wording);
    let mut write =
        |name, value: &[u8]| head::write_header(&mut out, &wording.spelling, name, value);
    if !parts.headers.contains_key(DATE) {
        head::http_date(|date| write("date", date.as_bytes()));
    }

    let has_body = !asked.is_head && !matches!(parts.status.as_u16(), ..200 | 204 | 304);
    let length = match parts.status.as_u16() {
        _ if has_body => body.length(),
        ..200 | 204 => None,
        _ => body
            .length()
            .filter(|&length| length > 0)
            .or_else(|| parsed(&parts.headers, &CONTENT_LENGTH)),
    };
    let is_chunked = has_body && length.is_none() && asked.is_http_1_1;
    let keeps_alive = asked.keeps_alive && (!has_body || length.is_some() || is_chunked);
    if is_chunked {
        write("transfer-encoding", b"chunked");
    }
    if !keeps_alive || !asked.is_http_1_1 {
        write("connection", if keeps_alive { b"keep-alive" } else { b"close" });
    }
    if let Some(length) = length {
        head::write_length(&mut out, &wording.spelling, length);
    }
    out.extend(b"\r\n");
    if !has_body {
        body = Body::default();
    }
    async move {
        framing::write_message(connection, out, body, is_chunked, BODY_TIMEOUT)
            .await
            .map(|()| keeps_alive)
    }
}
