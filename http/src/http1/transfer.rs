//! Moves bodies over a connection a piece at a time, at the pace of whoever takes them.

use std::io::{self, ErrorKind};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use http::{HeaderName, HeaderValue};

use super::framing::Framing;
use super::head;
use crate::connection::{Connection, ConnectionState};
use crate::{Body, Spelling, Trailers};

/// The most that is read at once, and so the most of a streamed body that is in memory.
pub(super) const MAX_PIECE_SIZE: usize = 64 << 10;

/// Which side of a transfer failed.
pub(super) enum TransferError {
    /// The body that was to be sent.
    Reading(io::Error),
    /// The connection that it was sent on.
    Writing(io::Error),
}

/// The body that comes next on `connection`. `on_end` gets the connection once all of the body has
/// been read, and is not called if the body fails or is dropped.
pub(super) fn read_body(
    connection: Connection,
    framing: Framing,
    trailers: Trailers,
    timeout: Duration,
    on_end: impl FnOnce(Connection) + Send + 'static,
) -> Body {
    if let Some(whole) = begin_body(&connection, framing) {
        on_end(connection);
        return Body::Full(whole);
    }
    let mut unfinished = Some((connection, on_end));
    let mut fields = Vec::new();
    let pieces = stream::poll_fn(move |context| {
        let Some((connection, _)) = &unfinished else { return Poll::Ready(None) };
        let mut state = connection.lock();
        let piece = ready!(poll_piece(&mut state, &mut fields, context, timeout));
        let is_done = state.framing == Framing::Done;
        drop(state);
        if let Some((connection, on_end)) = unfinished.take_if(|_| is_done) {
            if !fields.is_empty() {
                trailers.set(fields.drain(..).collect());
            }
            on_end(connection);
        }
        Poll::Ready(piece.transpose())
    });
    let length = if let Framing::Length(length) = framing { Some(length) } else { None };
    Body::streaming(pieces, length)
}

/// Starts the decoder, and takes the whole body if it has arrived already.
fn begin_body(connection: &Connection, framing: Framing) -> Option<Bytes> {
    let mut state = connection.lock();
    state.read_timer.clear();
    let whole = match framing {
        Framing::Done => Some(Bytes::new()),
        Framing::Length(length) if length <= state.input.len() as u64 => {
            Some(state.input.split_to(length as usize).freeze())
        }
        _ => None,
    };
    state.framing = if whole.is_some() { Framing::Done } else { framing };
    whole
}

/// Reads the body's next piece, or `None` at its end.
fn poll_piece(
    state: &mut ConnectionState,
    trailers: &mut Vec<(HeaderName, HeaderValue)>,
    context: &mut Context<'_>,
    timeout: Duration,
) -> Poll<io::Result<Option<Bytes>>> {
    loop {
        let piece = state.framing.decode(&mut state.input, trailers)?;
        if piece.is_some() || state.framing == Framing::Done {
            return Poll::Ready(Ok(piece));
        }
        let error = match ready!(state.poll_fill(context, MAX_PIECE_SIZE, timeout)) {
            Ok(0) => None,
            Ok(_) => {
                state.read_timer.clear();
                continue;
            }
            Err(error) => Some(error),
        };
        // Many servers close a TLS connection without notice, which shows as an error.
        let is_closed = error.as_ref().is_none_or(|error| error.kind() == ErrorKind::UnexpectedEof);
        if is_closed && state.framing == Framing::UntilClose {
            return Poll::Ready(Ok(None));
        }
        let truncated = || io::Error::new(ErrorKind::UnexpectedEof, "the body broke off");
        return Poll::Ready(Err(error.unwrap_or_else(truncated)));
    }
}

/// Writes a head and a body. The next piece is read only when the last has been taken. If it is
/// `chunked`, those trailers follow it.
pub(super) async fn write_message(
    connection: &Connection,
    mut head: Vec<u8>,
    mut body: Body,
    chunked: Option<Trailers>,
    timeout: Duration,
) -> Result<(), TransferError> {
    let is_chunked = chunked.is_some();
    let send = async |parts: [&[u8]; 3]| {
        connection.send(parts, timeout).await.map_err(TransferError::Writing)
    };
    if let (Body::Full(bytes), false) = (&body, is_chunked) {
        return send([&head, bytes, &[]]).await;
    }
    // The head goes with the first piece if that is ready, and does not wait for it.
    let mut piece = match body.next().now_or_never() {
        Some(piece) => piece,
        None => {
            send([&std::mem::take(&mut head), &[], &[]]).await?;
            body.next().await
        }
    };
    while let Some(bytes) = piece.transpose().map_err(TransferError::Reading)? {
        if is_chunked {
            head.extend(format!("{:x}\r\n", bytes.len()).bytes());
        }
        send([&head, &bytes, if is_chunked { b"\r\n" } else { b"" }]).await?;
        head.clear();
        drop(bytes);
        piece = body.next().await;
    }
    if let Some(trailers) = chunked {
        head.extend(b"0\r\n");
        for (name, value) in trailers.get().into_iter().flatten() {
            head::write_header(&mut head, &Spelling::default(), name.as_str(), value.as_bytes());
        }
        head.extend(b"\r\n");
    }
    send([&head, &[], &[]]).await
}
