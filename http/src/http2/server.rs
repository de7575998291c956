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
    CLIENT_WINDOW, MAX_HEAD_SIZE, MESH_CONNECTION_WINDOW, MESH_WINDOW, put_header, read_body,
    take_header, write_body,
};
use crate::connection::Io;
use crate::listener::{BODY_TIMEOUT, HEAD_TIMEOUT, Handler, ServerContext};
use crate::message::{InterimSink, REASON, SPELLING};
use crate::{
    Incoming, Interims, ResponseSpelling, Spelling, Trailers, http1, is_connection_specific,
};

const MAX_CLIENT_STREAMS: u32 = 128;
/// The memory that a client's unread small frames may take.
const SMALL_FRAMES: usize = 4 << 20;
const MAX_MESH_STREAMS: u32 = 16_384;

/// Answers requests until the connection ends.
pub(crate) async fn serve(io: Box<dyn Io>, server: ServerContext<impl Handler>) {
    let is_mesh = server.options.is_for_routers;
    let max_streams = if is_mesh { MAX_MESH_STREAMS } else { MAX_CLIENT_STREAMS };
    let handshake = Builder::new()
        .max_header_list_size(MAX_HEAD_SIZE)
        .max_concurrent_streams(max_streams)
        .data_frame_budget(if is_mesh { MESH_CONNECTION_WINDOW as usize } else { SMALL_FRAMES })
        .initial_window_size(if is_mesh { MESH_WINDOW } else { CLIENT_WINDOW })
        .initial_connection_window_size(if is_mesh {
            MESH_CONNECTION_WINDOW
        } else {
            // With less, uploads that wait their turn could hold up the one that is being read.
            MAX_CLIENT_STREAMS * CLIENT_WINDOW
        })
        // A child that fails over gives up all its reads at once.
        .max_pending_accept_reset_streams(if is_mesh { MAX_MESH_STREAMS as usize } else { 20 })
        .handshake(io);
    let Ok(Ok(mut connection)) = tokio::time::timeout(HEAD_TIMEOUT, handshake).await else {
        return;
    };
    let server = Arc::new(server);
    let mut streams = JoinSet::new();
    let mut is_closing = false;
    let mut closing = std::pin::pin!(server.options.closing.raised());
    loop {
        tokio::select! {
            biased;
            Some(_) = streams.join_next() => {}
            accepted = connection.accept() => {
                let Some(Ok((request, mut respond))) = accepted else { break };
                // Streams that were reset, but run to their end, no longer count for `h2`.
                if streams.len() >= 2 * max_streams as usize {
                    respond.send_reset(h2::Reason::REFUSED_STREAM);
                } else {
                    streams.spawn(answer(server.clone(), request, respond));
                }
            }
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

/// Answers one stream. `None` means that it ended without a whole response.
async fn answer(
    server: Arc<ServerContext<impl Handler>>,
    request: http::Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
) -> Option<()> {
    let is_mesh = server.options.is_for_routers;
    let (parts, incoming) = request.into_parts();
    let http::request::Parts { method, uri, mut headers, .. } = parts;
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
    let spelling =
        Spelling(take_header(&mut headers, SPELLING).filter(|_| is_mesh).unwrap_or_default());
    let (body, trailers) = read_body(incoming, &headers, BODY_TIMEOUT);
    let is_head = method == Method::HEAD;
    let respond = Arc::new(Mutex::new(respond));
    let connection = server.info;
    let interims = Interims(InterimSink::Http2(respond.clone()));
    // A request that may change something runs to its end, so that the caches hear of it.
    let is_cancellable = method.is_safe();
    let request = Incoming { method, uri, headers, spelling, body, trailers, connection, interims };
    let response = tokio::select! {
        biased;
        response = server.handle(request) => response,
        _ = poll_fn(|context| respond.lock().poll_reset(context)), if is_cancellable => return None,
    };

    let (mut parts, body) = response.into_parts();
    let trailers: Trailers = parts.extensions.remove().unwrap_or_default();
    let body = trailers.make_room(body);
    let status = parts.status.as_u16();
    let headers = &mut parts.headers;
    for name in
        headers.keys().filter(|name| is_connection_specific(name)).cloned().collect::<Vec<_>>()
    {
        headers.remove(name);
    }
    if let Some(ResponseSpelling { names, reason }) = parts.extensions.get().filter(|_| is_mesh) {
        put_header(headers, SPELLING, &names.0);
        reason.iter().for_each(|reason| put_header(headers, REASON, reason));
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
    if is_over { Some(()) } else { write_body(outgoing, body, trailers, BODY_TIMEOUT).await.ok() }
}
