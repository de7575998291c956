//! Message bodies, and reading them into memory up to a limit.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};

use crate::budget::{Buffer, BufferBudget};

/// A stream of pieces. One that stalls fails with [`io::ErrorKind::TimedOut`].
pub enum Body {
    Full(Bytes),
    Streaming {
        pieces: Pin<Box<dyn Stream<Item = io::Result<Bytes>> + Send>>,
        /// The bytes still to come, if that is known. Any other number is an error.
        left: Option<u64>,
    },
}

pub enum Buffered {
    Whole(Bytes),
    /// Larger than the limit. Nothing of it is lost.
    Streaming(Body),
    /// The same, but for lack of room.
    Crowded(Body),
}

impl Body {
    pub fn streaming(
        pieces: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
        length: Option<u64>,
    ) -> Self {
        Self::Streaming { pieces: Box::pin(pieces), left: length }
    }

    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Full(bytes) => Some(bytes.len() as u64),
            Self::Streaming { left, .. } => *left,
        }
    }

    /// The same body, which also hands all of itself to `keep` if it is no larger than `limit`
    /// and there is room. That happens before its last piece is passed on.
    pub fn tee(
        self,
        limit: usize,
        budget: &Arc<BufferBudget>,
        keep: impl FnOnce(&[u8]) + Send + 'static,
    ) -> Self {
        let length = self.length();
        let copy = length
            .is_none_or(|length| length <= limit as u64)
            .then(|| (Buffer::new(Some(budget)), keep));
        let pieces = stream::try_unfold((self, copy), move |(mut body, mut copy)| async move {
            let piece = body.next().await.transpose()?;
            if let Some(piece) = &piece {
                copy.take_if(|(copy, _)| {
                    let most = length.map_or(limit, |length| length as usize);
                    copy.as_ref().len() + piece.len() > limit || !copy.extend(piece, most)
                });
            }
            if let Some((copy, keep)) =
                copy.take_if(|_| piece.is_none() || body.length() == Some(0))
            {
                keep(copy.as_ref());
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
        let wrong =
            || io::Error::new(io::ErrorKind::InvalidData, "the body is not as long as it said");
        loop {
            let Some(piece) = ready!(pieces.as_mut().poll_next(context)).transpose()? else {
                let is_short = left.is_some_and(|left| left > 0);
                *self = Self::default();
                return Poll::Ready(is_short.then(|| Err(wrong())));
            };
            *left = left
                .map(|left| left.checked_sub(piece.len() as u64).ok_or_else(wrong))
                .transpose()?;
            if !piece.is_empty() {
                return Poll::Ready(Some(Ok(piece)));
            }
        }
    }
}

impl Buffered {
    pub fn into_body(self) -> Body {
        match self {
            Self::Whole(bytes) => full(bytes),
            Self::Streaming(body) | Self::Crowded(body) => body,
        }
    }
}

pub fn full(bytes: impl Into<Bytes>) -> Body {
    Body::Full(bytes.into())
}

/// Reads a body of up to `limit` bytes. What is read counts against `budget` for as long as it is kept.
pub async fn buffer(
    body: Body,
    limit: usize,
    budget: Option<&Arc<BufferBudget>>,
) -> io::Result<Buffered> {
    read_into(Buffer::new(budget), body, limit).await
}

/// Like [`buffer`], for a sender that can be believed about its length. All the room is reserved
/// first, so that several large bodies do not each take a part and then all run out.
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
    let most = length.map_or(limit, |length| length as usize);
    while let Some(piece) = body.next().await {
        let piece = piece?;
        let is_too_long = read.as_ref().len() + piece.len() > limit;
        if is_too_long || !read.extend(&piece, most) {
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
