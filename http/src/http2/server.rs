//! The server's end: each stream in a task of its own.

use std::future::poll_fn;
use std::sync::Arc;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::{Builder, SendResponse};
use http::header::{CONTENT_LENGTH, COOKIE, DATE, EXPECT};
use http::{Method, StatusCode};
use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::{
    CLIENT_WINDOW, LARGEST_HEAD, MESH_CONNECTION_WINDOW, MESH_WINDOW, put, read_body, take,
    write_body,
};
use crate::listener::{BODY_TIMEOUT, HEAD_TIMEOUT, Handler, Serving};
use crate::message::{InterimSink, REASON, SPELLING};
use crate::wire::Io;
use crate::{Incoming, Interims, Spelling, Wording, http1, is_of_connection};

const MOST_CLIENT_STREAMS: u32 = 128;
/// The memory that a client's unread small frames may take.
const SMALL_FRAMES: usize = 4 << 20;
const MOST_MESH_STREAMS: u32 = 16_384;

pub(crate) async fn serve(io: Box<dyn Io>, serving: Serving<impl Handler>) {
    let is_mesh = serving.options.is_for_routers;
    let most_streams = if is_mesh { MOST_MESH_STREAMS } else { MOST_CLIENT_STREAMS };
    let handshake = Builder::new()
        .max_header_list_size(LARGEST_HEAD)
        .max_concurrent_streams(most_streams)
        .data_frame_budget(if is_mesh { MESH_CONNECTION_WINDOW as usize } else { SMALL_FRAMES })
        .initial_window_size(if is_mesh { MESH_WINDOW } else { CLIENT_WINDOW })
        .initial_connection_window_size(if is_mesh {
            MESH_CONNECTION_WINDOW
        } else {
            4 * CLIENT_WINDOW
        })
        // A child that fails over gives up all its reads at once.
        .max_pending_accept_reset_streams(if is_mesh { MOST_MESH_STREAMS as usize } else { 20 })
        .handshake(io);
    let Ok(Ok(mut connection)) = tokio::time::timeout(HEAD_TIMEOUT, handshake).await else {
        return;
    };
    let (serving, mut streams, mut is_closing) = (Arc::new(serving), JoinSet::new(), false);
    let mut closing = std::pin::pin!(serving.options.closing.raised());
    loop {
        tokio::select! {
            biased;
            Some(_) = streams.join_next() => {}
            accepted = connection.accept() => match accepted {
                // Streams that were reset, but run to their end, no longer count for `h2`.
                Some(Ok((_, mut respond))) if streams.len() >= 2 * most_streams as usize => respond.send_reset(h2::Reason::REFUSED_STREAM),
                Some(Ok((request, respond))) => _ = streams.spawn(answer(serving.clone(), request, respond)),
                _ => break,
            },
            () = &mut closing, if !is_closing => {
                is_closing = true;
                connection.graceful_shutdown();
            }
            () = tokio::time::sleep(HEAD_TIMEOUT), if streams.is_empty() => {
                // The end of a reply may still be on its way to a slow reader.
                if std::mem::replace(&mut is_closing, true) {
                    return;
                }
                connection.graceful_shutdown();
            }
        }
    }
    drop(connection);
    while streams.join_next().await.is_some() {}
}

async fn answer(
    serving: Arc<Serving<impl Handler>>,
    request: http::Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
) -> Option<()> {
    let ((parts, incoming), is_mesh) = (request.into_parts(), serving.options.is_for_routers);
    let (method, uri, mut headers) = (parts.method, parts.uri, parts.headers);
    // HTTP/1 has cookies on one line (RFC 9113, section 8.2.3).
    if headers.get_all(COOKIE).iter().count() > 1 {
        let crumbs: Vec<_> = headers.get_all(COOKIE).iter().map(|crumb| crumb.as_bytes()).collect();
        headers.insert(COOKIE, crumbs.join(&b"; "[..]).try_into().ok()?);
    }
    if headers.contains_key(EXPECT) && !incoming.is_end_stream() {
        _ = respond.send_informational(
            http::Response::builder().status(StatusCode::CONTINUE).body(()).ok()?,
        );
    }
    let spelling = Spelling(take(&mut headers, SPELLING).filter(|_| is_mesh).unwrap_or_default());
    let (body, is_head) = (read_body(incoming, &headers, BODY_TIMEOUT), method == Method::HEAD);
    let respond = Arc::new(Mutex::new(respond));
    let connection = serving.info;
    let interims = Interims(InterimSink::Http2(respond.clone()));
    // What may change something runs to its end, so that the caches hear of it.
    let may_stop = method.is_safe();
    let response = tokio::select! {
        biased;
        response = serving.handle(Incoming { method, uri, headers, spelling, body, connection, interims }) => response,
        _ = poll_fn(|context| respond.lock().poll_reset(context)), if may_stop => return None,
    };

    let (mut parts, body) = response.into_parts();
    let (headers, status) = (&mut parts.headers, parts.status.as_u16());
    for name in headers.keys().filter(|name| is_of_connection(name)).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
    if let Some(Wording { spelling, reason }) = parts.extensions.get().filter(|_| is_mesh) {
        put(headers, SPELLING, &spelling.0);
        reason.iter().for_each(|reason| put(headers, REASON, reason));
    }
    if !headers.contains_key(DATE) {
        headers.insert(DATE, http1::http_date(|date| date.try_into()).ok()?);
    }
    let has_body = !is_head && !matches!(status, 204 | 304);
    match body.length() {
        Some(0) if is_head => {}
        Some(length) if !matches!(status, 204 | 304) => {
            _ = headers.insert(CONTENT_LENGTH, length.into())
        }
        _ => _ = headers.remove(CONTENT_LENGTH),
    }
    let is_over = !has_body || body.length() == Some(0);
    let outgoing =
        respond.lock().send_response(http::Response::from_parts(parts, ()), is_over).ok()?;
    if is_over { Some(()) } else { write_body(outgoing, body, BODY_TIMEOUT).await.ok() }
}
