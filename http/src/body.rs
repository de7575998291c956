//! Message bodies, and reading them into memory up to a limit.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};

use crate::budget::{Buffer, BufferBudget};

/// A message's body, read as a [`Stream`] of pieces. One from a connection fails with
/// [`io::ErrorKind::TimedOut`] if it stalls.
pub enum Body {
    /// All of the body is in memory.
    Full(Bytes),
    /// The body is still arriving.
    Streaming {
        /// The pieces that have not been read yet.
        pieces: Pin<Box<dyn Stream<Item = io::Result<Bytes>> + Send>>,
        /// The bytes still to come, if that is known. Any other number is an error.
        left: Option<u64>,
    },
}

/// What came of reading a body into memory. No byte is lost in any case.
pub enum Buffered {
    /// All of the body.
    Whole(Bytes),
    /// The body is larger than the limit, and can be streamed from its start.
    Streaming(Body),
    /// The budget has too little left for the body, which can be streamed from its start.
    Crowded(Body),
}

impl Body {
    /// A body made of `pieces`. If it has a `length`, more or fewer bytes than that are an error.
    pub fn streaming(
        pieces: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
        length: Option<u64>,
    ) -> Self {
        Self::Streaming { pieces: Box::pin(pieces), left: length }
    }

    /// The bytes still to come, if that is known.
    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Full(bytes) => Some(bytes.len() as u64),
            Self::Streaming { left, .. } => *left,
        }
    }

    /// The same body, which also hands a copy of all of itself to `keep`, if it is no larger than
    /// `limit` and fits in `budget`.
    ///
    /// If the length is known, `keep` is called before the last piece is passed on, and otherwise
    /// before the end is. It is never called for a body that fails.
    pub fn tee(
        self,
        limit: usize,
        budget: &Arc<BufferBudget>,
        keep: impl FnOnce(&[u8]) + Send + 'static,
    ) -> Self {
        let length = self.length();
        let max_size = length.map_or(limit, |length| length as usize);
        let may_fit = length.is_none_or(|length| length <= limit as u64);
        let copy = may_fit.then(|| (Buffer::new(Some(budget)), keep));
        let pieces = stream::try_unfold((self, copy), move |(mut body, mut copy)| async move {
            let piece = body.next().await.transpose()?;
            if let Some(piece) = &piece
                && let Some((buffer, _)) = &mut copy
            {
                let is_too_long = buffer.as_ref().len() + piece.len() > limit;
                if is_too_long || !buffer.extend(piece, max_size) {
                    copy = None;
                }
            }
            let is_complete = piece.is_none() || body.length() == Some(0);
            if let Some((buffer, keep)) = copy.take_if(|_| is_complete) {
                keep(buffer.as_ref());
            }
            Ok(piece.map(|piece| (piece, (body, copy))))
        });
        Self::streaming(pieces, length)
    }
}

impl Default for Body {
    fn default() -> Self {
        Self::Full(Bytes::new())
    }
}

/// No piece is empty.
impl Stream for Body {
    type Item = io::Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let (pieces, left) = match &mut *self {
            Self::Full(bytes) => {
                return Poll::Ready((!bytes.is_empty()).then(|| Ok(std::mem::take(bytes))));
            }
            Self::Streaming { pieces, left } => (pieces, left),
        };
        let wrong_length =
            || io::Error::new(io::ErrorKind::InvalidData, "the body is not as long as it said");
        loop {
            let Some(piece) = ready!(pieces.as_mut().poll_next(context)).transpose()? else {
                let is_short = left.is_some_and(|left| left > 0);
                *self = Self::default();
                return Poll::Ready(is_short.then(|| Err(wrong_length())));
            };
            *left = left
                .map(|left| left.checked_sub(piece.len() as u64).ok_or_else(wrong_length))
                .transpose()?;
            if !piece.is_empty() {
                return Poll::Ready(Some(Ok(piece)));
            }
        }
    }
}

impl Buffered {
    /// The body again, from its start.
    pub fn into_body(self) -> Body {
        match self {
            Self::Whole(bytes) => full(bytes),
            Self::Streaming(body) | Self::Crowded(body) => body,
        }
    }
}

/// A body that is in memory.
pub fn full(bytes: impl Into<Bytes>) -> Body {
    Body::Full(bytes.into())
}

/// Reads a body of up to `limit` bytes. What is read counts against `budget` for as long as it is
/// kept.
pub async fn buffer(
    body: Body,
    limit: usize,
    budget: Option<&Arc<BufferBudget>>,
) -> io::Result<Buffered> {
    read_into(Buffer::new(budget), body, limit).await
}

/// Like [`buffer`], for a sender that can be believed about its length. The whole length is
/// reserved first, so that several large bodies do not each take a part and then all run out.
pub async fn buffer_trusting(
    body: Body,
    limit: usize,
    budget: &Arc<BufferBudget>,
) -> io::Result<Buffered> {
    let mut read = Buffer::new(Some(budget));
    if let Body::Streaming { left: Some(length), .. } = body
        && length <= limit as u64
        && !read.reserve(length as usize)
    {
        return Ok(Buffered::Crowded(body));
    }
    read_into(read, body, limit).await
}

async fn read_into(mut read: Buffer, mut body: Body, limit: usize) -> io::Result<Buffered> {
    let length = body.length();
    if length.is_some_and(|length| length > limit as u64) {
        return Ok(Buffered::Streaming(body));
    } else if let Body::Full(bytes) = body {
        return Ok(Buffered::Whole(bytes));
    }
    let max_size = length.map_or(limit, |length| length as usize);
    while let Some(piece) = body.next().await {
        let piece = piece?;
        let is_too_long = read.as_ref().len() + piece.len() > limit;
        if is_too_long || !read.extend(&piece, max_size) {
            let taken = stream::iter([Ok(Bytes::from_owner(read)), Ok(piece)]);
            let resumed = Body::streaming(taken.chain(body), length);
            return Ok(if is_too_long {
                Buffered::Streaming(resumed)
            } else {
                Buffered::Crowded(resumed)
            });
        }
    }
    Ok(Buffered::Whole(Bytes::from_owner(read)))
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, TryStreamExt};
    use parking_lot::Mutex;

    use super::*;

    const PIECE: usize = 20_000;
    const NO_LIMIT: usize = 1 << 20;

    /// The pieces of a body, each filled with its own number.
    fn pieces(count: u8) -> impl Stream<Item = io::Result<Bytes>> {
        stream::iter((0..count).map(|number| Ok(vec![number; PIECE].into())))
    }

    fn body_with_length(count: u8) -> Body {
        Body::streaming(pieces(count), Some(u64::from(count) * PIECE as u64))
    }

    async fn read(body: impl Stream<Item = io::Result<Bytes>>) -> io::Result<Vec<u8>> {
        body.map_ok(Vec::from).try_concat().await
    }

    /// Tees a body, and gives the place where its copy will be put.
    fn tee(
        body: Body,
        limit: usize,
        budget: &Arc<BufferBudget>,
    ) -> (Body, Arc<Mutex<Option<Vec<u8>>>>) {
        let kept = Arc::new(Mutex::new(None));
        let place = kept.clone();
        (body.tee(limit, budget, move |copy| *place.lock() = Some(copy.to_vec())), kept)
    }

    #[tokio::test]
    async fn a_trusted_length_is_reserved_before_any_byte_comes_and_keeps_a_second_body_out() {
        let budget = BufferBudget::new(100_000);
        let stalled = Body::streaming(stream::pending(), Some(80_000));
        let mut first = Box::pin(buffer_trusting(stalled, NO_LIMIT, &budget));
        assert!(first.as_mut().now_or_never().is_none());
        assert_eq!(budget.used(), 80_000);

        let second = buffer_trusting(body_with_length(2), NO_LIMIT, &budget).await.unwrap();
        assert!(matches!(second, Buffered::Crowded(_)));
        assert_eq!(budget.used(), 80_000);

        drop(first);
        let again = buffer_trusting(second.into_body(), NO_LIMIT, &budget).await.unwrap();
        let Buffered::Whole(bytes) = again else { panic!("the budget was free") };
        assert!(bytes == read(pieces(2)).await.unwrap());
        assert_eq!(budget.used(), 40_000);
        drop(bytes);
        assert_eq!(budget.used(), 0);
    }

    #[tokio::test]
    async fn a_trusted_body_over_the_limit_is_streamed_from_its_start() {
        let budget = BufferBudget::new(100_000);
        for body in [body_with_length(3), Body::streaming(pieces(3), None)] {
            let buffered = buffer_trusting(body, 2 * PIECE, &budget).await.unwrap();
            let Buffered::Streaming(body) = buffered else { panic!("it is over the limit") };
            assert!(read(body).await.unwrap() == read(pieces(3)).await.unwrap());
            assert_eq!(budget.used(), 0);
        }
    }

    #[tokio::test]
    async fn a_trusted_body_that_is_not_as_long_as_it_said_fails_and_frees_its_reservation() {
        let budget = BufferBudget::new(100_000);
        for stated in [39_999, 40_001] {
            let body = Body::streaming(pieces(2), Some(stated));
            let error = buffer_trusting(body, NO_LIMIT, &budget).await.err().unwrap();
            assert_eq!(error.kind(), io::ErrorKind::InvalidData);
            assert_eq!(budget.used(), 0);
        }
    }

    #[tokio::test]
    async fn a_tee_hands_over_its_copy_before_the_reader_has_the_last_piece() {
        let budget = BufferBudget::new(100_000);
        let whole = read(pieces(2)).await.unwrap();
        let (mut body, kept) = tee(body_with_length(2), 2 * PIECE, &budget);
        body.next().await.unwrap().unwrap();
        assert!(kept.lock().is_none());
        body.next().await.unwrap().unwrap();
        assert!(kept.lock().as_ref() == Some(&whole));
        assert_eq!(budget.used(), 0);

        let (body, kept) = tee(Body::streaming(pieces(2), None), 2 * PIECE, &budget);
        assert!(read(body).await.unwrap() == whole);
        assert!(kept.lock().as_ref() == Some(&whole));
    }

    #[tokio::test]
    async fn a_tee_passes_everything_on_but_keeps_nothing_beyond_its_limit_or_budget() {
        let whole = read(pieces(3)).await.unwrap();
        for (limit, budget_size) in [(3 * PIECE - 1, 1 << 20), (NO_LIMIT, 50_000)] {
            for body in [body_with_length(3), Body::streaming(pieces(3), None)] {
                let budget = BufferBudget::new(budget_size);
                let (body, kept) = tee(body, limit, &budget);
                assert!(read(body).await.unwrap() == whole);
                assert!(kept.lock().is_none());
                assert_eq!(budget.used(), 0);
            }
        }
    }

    #[tokio::test]
    async fn a_tee_keeps_nothing_of_a_body_that_breaks_off() {
        let reset = stream::iter([Err(io::ErrorKind::ConnectionReset.into())]);
        let failing = Body::streaming(pieces(1).chain(reset), None);
        let short = Body::streaming(pieces(1), Some(2 * PIECE as u64));
        for body in [failing, short] {
            let (body, kept) = tee(body, NO_LIMIT, &BufferBudget::new(100_000));
            let results: Vec<_> = body.map(|piece| piece.is_ok()).collect().await;
            assert_eq!(results[..2], [true, false]);
            assert!(kept.lock().is_none());
        }
    }
}
