//! One HTTP/1 connection: its buffers, and waits that cannot last for ever.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use parking_lot::{Mutex, MutexGuard};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::buffer_pool;
use crate::http1::Framing;
use crate::timer::Timer;

/// Interim responses are dropped while this many bytes of them wait for a client to read.
const MAX_QUEUED: usize = 64 << 10;

/// A byte stream, such as a socket with or without TLS.
pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Io for T {}

/// A handle to a connection. The reader of one body and the writer of the other each hold one.
#[derive(Clone)]
pub(crate) struct Connection(Arc<Mutex<ConnectionState>>);

/// The stream and its buffers. The lock on them is held for one poll at a time.
pub(crate) struct ConnectionState {
    io: Box<dyn Io>,
    /// The bytes that have been read and not yet used. An idle connection has no buffer.
    pub(crate) input: BytesMut,
    /// Interim responses, which go before anything else that is written.
    queued: Vec<u8>,
    pub(crate) read_timer: Timer,
    write_timer: Timer,
    /// The decoder of the body that is being read.
    pub(crate) framing: Framing,
    pub(crate) phase: Phase,
    pub(crate) opened: std::time::Instant,
}

/// What the server's end of a connection is doing.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Phase {
    /// A handler is at work on a request, so interim responses may be sent.
    Handling,
    /// A request is being read, or a final response is being written.
    NoInterims,
    /// A handler has taken the connection for another protocol.
    Upgraded,
}

/// A connection that no longer carries HTTP. Reading starts with whatever followed the last head.
pub struct Upgraded(pub(super) Connection);

impl Connection {
    pub(crate) fn new(io: Box<dyn Io>) -> Self {
        Self(Arc::new(Mutex::new(ConnectionState {
            io,
            input: BytesMut::new(),
            queued: Vec::new(),
            read_timer: Timer::default(),
            write_timer: Timer::default(),
            framing: Framing::Done,
            phase: Phase::NoInterims,
            opened: std::time::Instant::now(),
        })))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, ConnectionState> {
        self.0.lock()
    }

    /// Writes all of `parts`, giving up if the other end takes nothing for `timeout`.
    pub(crate) async fn send(&self, parts: [&[u8]; 3], timeout: Duration) -> io::Result<()> {
        let mut slices = parts.map(IoSlice::new);
        let mut slices = &mut slices[..];
        IoSlice::advance_slices(&mut slices, 0);
        poll_fn(|context| {
            let state = &mut *self.lock();
            let mut write = || {
                ready!(state.poll_queued(context))?;
                while !slices.is_empty() {
                    let written =
                        ready!(Pin::new(&mut state.io).poll_write_vectored(context, slices))?;
                    IoSlice::advance_slices(&mut slices, nonzero(written)?);
                    state.write_timer.clear();
                }
                Pin::new(&mut state.io).poll_flush(context)
            };
            match write() {
                Poll::Pending => state.write_timer.poll(context, timeout).map(Err),
                done => {
                    state.write_timer.clear();
                    done
                }
            }
        })
        .await
    }

    /// Ends the sending half, then reads for a moment: closing with input unread would reset the
    /// connection, and the other end could lose what it was sent.
    pub(crate) async fn close(&self) {
        const LINGER: Duration = Duration::from_secs(2);
        let discard_input = |context: &mut Context<'_>| {
            let state = &mut *self.lock();
            state.input.clear();
            state.poll_fill(context, 16 << 10, LINGER)
        };
        let closing = async {
            poll_fn(|context| Pin::new(&mut self.lock().io).poll_shutdown(context)).await?;
            while poll_fn(discard_input).await? > 0 {}
            io::Result::Ok(())
        };
        _ = tokio::time::timeout(LINGER, closing).await;
    }
}

impl ConnectionState {
    /// Reads up to about `wanted` more bytes. Zero means that the other end has closed.
    pub(crate) fn poll_fill(
        &mut self,
        context: &mut Context<'_>,
        wanted: usize,
        timeout: Duration,
    ) -> Poll<io::Result<usize>> {
        if self.input.capacity() == 0 {
            self.input = buffer_pool::take(wanted);
        } else if self.input.capacity() - self.input.len() < wanted.div_ceil(2) {
            self.input.reserve(wanted);
        }
        let read = tokio_util::io::poll_read_buf(Pin::new(&mut self.io), context, &mut self.input);
        if read.is_ready() {
            return read;
        }
        self.release_input(wanted);
        self.read_timer.poll(context, timeout).map(Err)
    }

    /// Returns the buffer to the pool, if it is empty. `size` is what it was last filled for.
    pub(crate) fn release_input(&mut self, size: usize) {
        if self.input.is_empty() {
            buffer_pool::put(std::mem::take(&mut self.input), size);
        }
    }

    /// Whether the other end of an idle connection has neither closed it nor sent anything.
    pub(crate) fn is_quiet(&mut self) -> bool {
        let context = &mut Context::from_waker(Waker::noop());
        self.input.is_empty()
            && Pin::new(&mut self.io).poll_read(context, &mut ReadBuf::new(&mut [0])).is_pending()
    }

    /// Sends these bytes if the other end is taking any, and otherwise before the next write.
    /// Says whether the connection still works.
    pub(crate) fn queue(&mut self, bytes: &[u8]) -> bool {
        if self.queued.len() < MAX_QUEUED {
            self.queued.extend_from_slice(bytes);
        }
        let context = &mut Context::from_waker(Waker::noop());
        let sent = match self.poll_queued(context) {
            Poll::Ready(Ok(())) => Pin::new(&mut self.io).poll_flush(context),
            other => other,
        };
        !matches!(sent, Poll::Ready(Err(_)))
    }

    fn poll_queued(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.queued.is_empty() {
            let written = ready!(Pin::new(&mut self.io).poll_write(context, &self.queued))?;
            self.queued.drain(..nonzero(written)?);
        }
        Poll::Ready(Ok(()))
    }
}

fn nonzero(written: usize) -> io::Result<usize> {
    if written == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(written) }
}

impl AsyncRead for Upgraded {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let state = &mut *self.0.lock();
        if state.input.is_empty() {
            return Pin::new(&mut state.io).poll_read(context, buffer);
        }
        let count = state.input.len().min(buffer.remaining());
        buffer.put_slice(&state.input[..count]);
        state.input.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Upgraded {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let state = &mut *self.0.lock();
        ready!(state.poll_queued(context))?;
        Pin::new(&mut state.io).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().io).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().io).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_peer_that_stops_reading_is_given_up() {
        let (near, _far) = tokio::io::duplex(8);
        let written = Connection::new(Box::new(near))
            .send([&[0; 9], &[], &[]], Duration::from_secs(60))
            .await;
        assert_eq!(written.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
