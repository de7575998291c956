//! Where a body ends (RFC 9112, sections 6 and 7.1), in reading and in writing.

use std::io::{self, ErrorKind};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::{FutureExt, StreamExt, stream};
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, StatusCode};

use super::head::Malformed;
use crate::wire::{Connection, Wire};
use crate::{Body, tokens};

/// The most that is read at once, and so the most of a streamed body that is in memory.
pub(super) const PIECE: usize = 64 << 10;
const LONGEST_LINE: usize = 8 << 10;
const MOST_TRAILERS: u8 = 100;

/// What comes next on a connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Framing {
    Done,
    Length(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    /// With how many have come. They are dropped.
    Trailers(u8),
}

impl Framing {
    /// `None` if the headers say nothing of it.
    pub(super) fn of(headers: &HeaderMap, is_http_1_1: bool) -> Result<Option<Self>, Malformed> {
        let mut codings = tokens(headers, TRANSFER_ENCODING);
        match (codings.next(), codings.next()) {
            (None, _) => {}
            (Some(only), None) if only.eq_ignore_ascii_case(b"chunked") && is_http_1_1 => {
                return Ok(Some(Self::ChunkSize));
            }
            _ => {
                return Err(Malformed(
                    if is_http_1_1
                        && tokens(headers, TRANSFER_ENCODING)
                            .last()
                            .is_some_and(|last| last.eq_ignore_ascii_case(b"chunked"))
                    {
                        StatusCode::NOT_IMPLEMENTED
                    } else {
                        StatusCode::BAD_REQUEST
                    },
                    "the only transfer coding is `chunked`, in HTTP/1.1; send that or a Content-Length",
                ));
            }
        }
        let number = |text: &[u8]| {
            str::from_utf8(text)
                .ok()
                .filter(|_| text.iter().all(u8::is_ascii_digit))?
                .parse::<u64>()
                .ok()
        };
        let mut lengths = tokens(headers, CONTENT_LENGTH).map(number);
        let Some(first) = lengths.next() else { return Ok(None) };
        match first.filter(|_| lengths.all(|other| other == first)) {
            Some(0) => Ok(Some(Self::Done)),
            Some(length) => Ok(Some(Self::Length(length))),
            None => Err(Malformed::bad("Content-Length is not one number; correct it")),
        }
    }

    /// Takes the next piece out of `input`, if it is there.
    fn step(&mut self, input: &mut BytesMut) -> io::Result<Option<Bytes>> {
        let broken = || io::Error::new(ErrorKind::InvalidData, "a chunk is malformed");
        loop {
            let (most, rest): (u64, fn(u64) -> Self) = match *self {
                Self::Done => return Ok(None),
                Self::Length(left) => {
                    (left, |left| if left == 0 { Self::Done } else { Self::Length(left) })
                }
                Self::Chunk(left) => {
                    (left, |left| if left == 0 { Self::ChunkEnd } else { Self::Chunk(left) })
                }
                Self::UntilClose => (u64::MAX, |_| Self::UntilClose),
                Self::ChunkSize | Self::ChunkEnd | Self::Trailers(_) => {
                    let Some(end) = input.iter().take(LONGEST_LINE).position(|&byte| byte == b'\n')
                    else {
                        return if input.len() < LONGEST_LINE { Ok(None) } else { Err(broken()) };
                    };
                    let line =
                        input[..end].strip_suffix(b"\r").filter(|line| !line.contains(&b'\r'));
                    *self = line.and_then(|line| self.after(line)).ok_or_else(broken)?;
                    input.advance(end + 1);
                    continue;
                }
            };
            let count = most.min(input.len() as u64);
            *self = rest(most - count);
            return Ok((count > 0).then(|| input.split_to(count as usize).freeze()));
        }
    }

    fn after(self, line: &[u8]) -> Option<Self> {
        match self {
            Self::ChunkEnd => line.is_empty().then_some(Self::ChunkSize),
            Self::Trailers(_) if line.is_empty() => Some(Self::Done),
            Self::Trailers(count) => (count < MOST_TRAILERS).then(|| Self::Trailers(count + 1)),
            _ => {
                let digits = line.split(|&byte| byte == b';').next()?.trim_ascii_end();
                let digits = str::from_utf8(digits)
                    .ok()
                    .filter(|_| digits.iter().all(u8::is_ascii_hexdigit))?;
                Some(match u64::from_str_radix(digits, 16).ok()? {
                    0 => Self::Trailers(0),
                    size => Self::Chunk(size),
                })
            }
        }
    }
}

impl Wire {
    fn poll_piece(
        &mut self,
        context: &mut Context<'_>,
        timeout: Duration,
    ) -> Poll<io::Result<Option<Bytes>>> {
        loop {
            let piece = self.framing.step(&mut self.input)?;
            if piece.is_some() || self.framing == Framing::Done {
                return Poll::Ready(Ok(piece));
            }
            match ready!(self.poll_fill(context, PIECE, timeout)) {
                Ok(1..) => self.read_wait.clear(),
                // Many servers end TLS without saying so.
                Ok(0) if self.framing == Framing::UntilClose => return Poll::Ready(Ok(None)),
                Err(error)
                    if self.framing == Framing::UntilClose
                        && error.kind() == ErrorKind::UnexpectedEof =>
                {
                    return Poll::Ready(Ok(None));
                }
                Ok(0) => {
                    return Poll::Ready(Err(io::Error::new(
                        ErrorKind::UnexpectedEof,
                        "the body broke off",
                    )));
                }
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
    }
}

/// The body that comes next. `done` gets the connection once all of it has been read.
pub(super) fn read_body(
    connection: Connection,
    framing: Framing,
    timeout: Duration,
    done: impl FnOnce(Connection) + Send + 'static,
) -> Body {
    let (length, mut wire) = (
        if let Framing::Length(length) = framing { Some(length) } else { None },
        connection.lock(),
    );
    wire.framing = framing;
    wire.read_wait.clear();
    if framing == Framing::Done || length.is_some_and(|length| length <= wire.input.len() as u64) {
        let whole = if let Some(length) = length {
            wire.input.split_to(length as usize).freeze()
        } else {
            Bytes::new()
        };
        wire.framing = Framing::Done;
        drop(wire);
        done(connection);
        return Body::Full(whole);
    }
    drop(wire);
    let mut open = Some((connection, done));
    let pieces = stream::poll_fn(move |context| {
        let Some((connection, _)) = &open else { return Poll::Ready(None) };
        let mut wire = connection.lock();
        let (piece, is_done) =
            (ready!(wire.poll_piece(context, timeout)), wire.framing == Framing::Done);
        drop(wire);
        if let Some((connection, done)) = open.take_if(|_| is_done) {
            done(connection);
        }
        Poll::Ready(piece.transpose())
    });
    Body::streaming(pieces, length)
}

/// Which side of a transfer failed.
pub(super) enum Failed {
    Reading(io::Error),
    Writing(io::Error),
}

/// Writes a head and a body. The next piece is read only when the last has been taken.
pub(super) async fn write_message(
    connection: &Connection,
    mut head: Vec<u8>,
    mut body: Body,
    is_chunked: bool,
    timeout: Duration,
) -> Result<(), Failed> {
    let send =
        async |parts: [&[u8]; 3]| connection.send(parts, timeout).await.map_err(Failed::Writing);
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
    while let Some(bytes) = piece.transpose().map_err(Failed::Reading)? {
        if is_chunked {
            head.extend(format!("{:x}\r\n", bytes.len()).bytes());
        }
        send([&head, &bytes, if is_chunked { b"\r\n" } else { b"" }]).await?;
        head.clear();
        drop(bytes);
        piece = body.next().await;
    }
    send([&head, if is_chunked { b"0\r\n\r\n" } else { b"" }, &[]]).await
}
