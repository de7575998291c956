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
use tokio::time::{Instant, Sleep};

use super::http1::Framing;
use super::spare;

pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Io for T {}

/// Shared by whoever reads a body from it and whoever writes the other way.
#[derive(Clone)]
pub(crate) struct Connection(Arc<Mutex<Wire>>);

pub(crate) struct Wire {
    io: Box<dyn Io>,
    /// Read, and not yet used. An idle connection has no buffer.
    pub(crate) input: BytesMut,
    /// Interim responses, which go before anything else that is written.
    queued: Vec<u8>,
    pub(crate) read_wait: Wait,
    write_wait: Wait,
    /// Of the body that is being read.
    pub(crate) framing: Framing,
    pub(crate) phase: Phase,
}

/// What a server's end is doing.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Phase {
    /// A request is in progress whose client takes interim responses.
    Answering,
    Other,
    TakenOver,
}

/// A timer that is set at the first look after it was cleared. It is reused, which is cheaper.
#[derive(Default)]
pub(crate) struct Wait {
    sleep: Option<Pin<Box<Sleep>>>,
    is_set: bool,
}

/// A connection that no longer carries HTTP.
pub struct Upgraded(pub(super) Connection);

impl Connection {
    pub(crate) fn new(io: Box<dyn Io>) -> Self {
        Self(Arc::new(Mutex::new(Wire {
            io,
            input: BytesMut::new(),
            queued: Vec::new(),
            read_wait: Wait::default(),
            write_wait: Wait::default(),
            framing: Framing::Done,
            phase: Phase::Other,
        })))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Wire> {
        self.0.lock()
    }

    /// Writes all of `parts`, giving up if the other end takes nothing for `timeout`.
    pub(crate) async fn send(&self, parts: [&[u8]; 3], timeout: Duration) -> io::Result<()> {
        let mut slices = parts.map(IoSlice::new);
        let mut slices = &mut slices[..];
        IoSlice::advance_slices(&mut slices, 0);
        poll_fn(|context| {
            let wire = &mut *self.lock();
            let mut write = || {
                ready!(wire.poll_queued(context))?;
                while !slices.is_empty() {
                    let written =
                        ready!(Pin::new(&mut wire.io).poll_write_vectored(context, slices))?;
                    IoSlice::advance_slices(&mut slices, nonzero(written)?);
                    wire.write_wait.clear();
                }
                Pin::new(&mut wire.io).poll_flush(context)
            };
            match write() {
                Poll::Pending => wire.write_wait.poll(context, timeout).map(Err),
                done => (done, wire.write_wait.clear()).0,
            }
        })
        .await
    }

    /// Ends the sending half, then reads for a moment: closing with input unread would reset the
    /// connection, and the other end could lose what it was sent.
    pub(crate) async fn close(&self) {
        const LINGER: Duration = Duration::from_secs(2);
        let closing = async {
            poll_fn(|context| Pin::new(&mut self.lock().io).poll_shutdown(context)).await?;
            while poll_fn(|context| {
                let wire = &mut *self.lock();
                wire.input.clear();
                wire.poll_fill(context, 16 << 10, LINGER)
            })
            .await?
                > 0
            {}
            io::Result::Ok(())
        };
        _ = tokio::time::timeout(LINGER, closing).await;
    }
}

impl Wire {
    /// Reads more, into room for about `wanted` bytes. Zero means that the other end has closed.
    pub(crate) fn poll_fill(
        &mut self,
        context: &mut Context<'_>,
        wanted: usize,
        timeout: Duration,
    ) -> Poll<io::Result<usize>> {
        if self.input.capacity() == 0 {
            self.input = spare::take(wanted);
        } else if self.input.capacity() - self.input.len() < wanted.div_ceil(2) {
            self.input.reserve(wanted);
        }
        let read = tokio_util::io::poll_read_buf(Pin::new(&mut self.io), context, &mut self.input);
        if read.is_ready() {
            return read;
        }
        self.release_input(wanted);
        self.read_wait.poll(context, timeout).map(Err)
    }

    /// Gives the buffer up, if it is empty. It was last filled with room for `size` bytes.
    pub(crate) fn release_input(&mut self, size: usize) {
        if self.input.is_empty() {
            spare::give(std::mem::take(&mut self.input), size);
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
        if self.queued.len() < 64 << 10 {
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

impl Wait {
    pub(crate) fn clear(&mut self) {
        self.is_set = false;
    }

    pub(crate) fn poll(&mut self, context: &mut Context<'_>, timeout: Duration) -> Poll<io::Error> {
        let sleep = self.sleep.get_or_insert_with(|| Box::pin(tokio::time::sleep(timeout)));
        if !std::mem::replace(&mut self.is_set, true) {
            sleep.as_mut().reset(Instant::now() + timeout);
        }
        ready!(sleep.as_mut().poll(context));
        self.clear();
        Poll::Ready(io::Error::new(
            io::ErrorKind::TimedOut,
            format!("nothing moved for {timeout:?}"),
        ))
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
        let wire = &mut *self.0.lock();
        if wire.input.is_empty() {
            return Pin::new(&mut wire.io).poll_read(context, buffer);
        }
        let count = wire.input.len().min(buffer.remaining());
        buffer.put_slice(&wire.input[..count]);
        wire.input.advance(count);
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
        let wire = &mut *self.0.lock();
        ready!(wire.poll_queued(context))?;
        Pin::new(&mut wire.io).poll_write_vectored(context, slices)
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
