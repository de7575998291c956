//! HTTP/2 (RFC 9113), from clients and between routers: bodies under flow control, both ways.

mod client;
mod server;

use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use h2::{Reason, RecvStream, SendStream};
use http::header::{CONTENT_LENGTH, TRAILER};
use http::{HeaderMap, HeaderName, HeaderValue};

pub(crate) use self::client::Session;
pub(crate) use self::server::serve;
use crate::timer::Timer;
use crate::{Body, Trailers, parsed};

/// How much of one body may be on its way unread.
const CLIENT_WINDOW: u32 = 128 << 10;
/// The same between routers, where it also sets the speed of a long link.
const MESH_WINDOW: u32 = 512 << 10;
/// This is so large that slow readers cannot stall the other streams of a link.
const MESH_CONNECTION_WINDOW: u32 = 1 << 30;
/// Twice the limit of HTTP/1, to allow for what routers add.
const MAX_HEAD_SIZE: u32 = 128 << 10;

/// The body of a stream, and its trailers. The sender may go on only as pieces are taken.
fn read_body(mut incoming: RecvStream, headers: &HeaderMap, timeout: Duration) -> (Body, Trailers) {
    if incoming.is_end_stream() {
        return Default::default();
    }
    let length = parsed(headers, &CONTENT_LENGTH).filter(|_| !headers.contains_key(TRAILER));
    let trailers = Trailers::expected_if(length.is_none());
    let place = trailers.clone();
    let mut timer = Timer::default();
    let mut poll_piece = move |context: &mut Context<'_>| {
        let Some(piece) = ready!(incoming.poll_data(context)).transpose()? else {
            ready!(incoming.poll_trailers(context))?.into_iter().for_each(|it| place.set(it));
            return Poll::Ready(None);
        };
        _ = incoming.flow_control().release_capacity(piece.len());
        Poll::Ready(Some(Ok::<_, h2::Error>(piece)))
    };
    let pieces = stream::poll_fn(move |context| match poll_piece(context) {
        Poll::Pending => timer.poll(context, timeout).map(|stalled| Some(Err(stalled))),
        Poll::Ready(piece) => {
            timer.clear();
            Poll::Ready(piece.map(|piece| piece.map_err(io::Error::other)))
        }
    });
    (Body::streaming(pieces, length), trailers)
}

/// Sends a body. The next piece is read only when the other end has capacity for the last.
async fn write_body(
    mut outgoing: SendStream<Bytes>,
    mut body: Body,
    trailers: Trailers,
    timeout: Duration,
) -> io::Result<()> {
    let mut timer = Timer::default();
    let writing = async {
        loop {
            let next = poll_fn(|context| match body.poll_next_unpin(context) {
                Poll::Pending => outgoing
                    .poll_reset(context)
                    .map(|_| Some(Err(io::ErrorKind::ConnectionReset.into()))),
                ready => ready,
            });
            let Some(mut piece) = next.await.transpose()? else {
                let ended = match trailers.get() {
                    Some(fields) => outgoing.send_trailers(fields.clone()),
                    None => outgoing.send_data(Bytes::new(), true),
                };
                return ended.map_err(io::Error::other);
            };
            while !piece.is_empty() {
                outgoing.reserve_capacity(piece.len());
                while outgoing.capacity() == 0 {
                    let capacity = poll_fn(|context| match outgoing.poll_capacity(context) {
                        Poll::Pending => timer.poll(context, timeout).map(Err),
                        Poll::Ready(capacity) => Poll::Ready(
                            capacity
                                .and_then(Result::ok)
                                .ok_or(io::ErrorKind::ConnectionReset.into()),
                        ),
                    });
                    capacity.await?;
                }
                timer.clear();
                let part = piece.split_to(piece.len().min(outgoing.capacity()));
                let is_last = piece.is_empty() && body.length() == Some(0);
                outgoing.send_data(part, is_last).map_err(io::Error::other)?;
                if is_last {
                    return Ok(());
                }
            }
        }
    };
    writing.await.inspect_err(|_| outgoing.send_reset(Reason::INTERNAL_ERROR))
}

fn put_header(headers: &mut HeaderMap, name: HeaderName, value: &Bytes) {
    headers.extend(HeaderValue::from_maybe_shared(value.clone()).ok().map(|value| (name, value)));
}

fn take_header(headers: &mut HeaderMap, name: HeaderName) -> Option<Bytes> {
    headers.remove(name).map(|value| Bytes::copy_from_slice(value.as_bytes()))
}
