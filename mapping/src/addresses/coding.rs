//! Undoes a content coding in steps of bounded size, and applies it again.

use std::io::{self, ErrorKind, Write};
use std::mem;

use bytes::{Buf, Bytes};
use flate2::write::{GzEncoder, MultiGzDecoder, ZlibEncoder};
use flate2::{Compression, Decompress, FlushDecompress, Status};
use http::HeaderMap;
use http::header::CONTENT_ENCODING;

use crate::headers::members;

/// A step of decoding ends once it has this much text.
const STEP_BYTES: usize = 64 << 10;

/// A body is not what its `Content-Encoding` says, or it ends too soon.
#[derive(Debug, thiserror::Error)]
#[error("the compressed body is damaged: {0}; check the origin's Content-Encoding")]
pub struct RewriteError(#[from] io::Error);

#[derive(Clone, Copy)]
pub(super) enum Coding {
    Identity,
    Gzip,
    Deflate,
}

impl Coding {
    /// `None` for any other coding, and for several.
    pub(super) fn of(headers: &HeaderMap) -> Option<Self> {
        match members(headers, CONTENT_ENCODING).join(",").as_str() {
            "" | "identity" => Some(Self::Identity),
            "gzip" | "x-gzip" => Some(Self::Gzip),
            "deflate" => Some(Self::Deflate),
            _ => None,
        }
    }
}

pub(super) struct Decoder {
    format: Format,
    /// What was supplied, and is not decoded yet.
    input: Bytes,
    has_started: bool,
}

enum Format {
    Identity,
    Gzip(Box<MultiGzDecoder<Vec<u8>>>),
    Deflate(Inflater),
}

impl Decoder {
    pub(super) fn new(coding: Coding) -> Self {
        let format = match coding {
            Coding::Identity => Format::Identity,
            Coding::Gzip => Format::Gzip(Box::new(MultiGzDecoder::new(Vec::new()))),
            Coding::Deflate => Format::Deflate(Inflater::new()),
        };
        Self { format, input: Bytes::new(), has_started: false }
    }

    pub(super) fn supply(&mut self, piece: Bytes) {
        self.has_started |= !piece.is_empty();
        self.input =
            if self.input.is_empty() { piece } else { [&self.input[..], &piece].concat().into() };
    }

    pub(super) fn has_started(&self) -> bool {
        self.has_started
    }

    pub(super) fn has_backlog(&self) -> bool {
        !self.input.is_empty() || matches!(&self.format, Format::Deflate(it) if it.may_have_more)
    }

    /// Decodes the next part of what was supplied.
    pub(super) fn step(&mut self) -> Result<Bytes, RewriteError> {
        if !self.has_backlog() {
            return Ok(Bytes::new());
        }
        Ok(match &mut self.format {
            Format::Identity => mem::take(&mut self.input),
            Format::Gzip(decoder) => gunzip(decoder, &mut self.input)?.into(),
            Format::Deflate(inflater) => inflater.step(&mut self.input)?.into(),
        })
    }

    /// Checks that the body was complete.
    pub(super) fn finish(self) -> Result<(), RewriteError> {
        match self.format {
            Format::Gzip(mut decoder) => Ok(decoder.try_finish()?),
            Format::Deflate(Inflater { has_ended: false, .. }) => {
                Err(io::Error::from(ErrorKind::UnexpectedEof).into())
            }
            Format::Identity | Format::Deflate(_) => Ok(()),
        }
    }
}

fn gunzip(decoder: &mut MultiGzDecoder<Vec<u8>>, input: &mut Bytes) -> io::Result<Vec<u8>> {
    // One write decodes no more than fits the decoder's own buffer and window, of 32 KiB each.
    while !input.is_empty() && decoder.get_ref().len() < STEP_BYTES {
        match decoder.write(input)? {
            0 => return Err(ErrorKind::InvalidData.into()),
            taken => input.advance(taken),
        }
        decoder.flush()?;
    }
    Ok(mem::take(decoder.get_mut()))
}

/// Reads the zlib format. The writer that flate2 has for it would not notice a missing end.
struct Inflater {
    state: Decompress,
    /// The last step filled its buffer.
    may_have_more: bool,
    has_ended: bool,
}

impl Inflater {
    fn new() -> Self {
        Self { state: Decompress::new(true), may_have_more: false, has_ended: false }
    }

    fn step(&mut self, input: &mut Bytes) -> io::Result<Vec<u8>> {
        let mut plain = Vec::with_capacity(STEP_BYTES);
        if !self.has_ended {
            let before = self.state.total_in();
            let status = self.state.decompress_vec(input, &mut plain, FlushDecompress::None)?;
            let taken = (self.state.total_in() - before) as usize;
            self.has_ended = status == Status::StreamEnd;
            if taken == 0 && plain.is_empty() && !input.is_empty() && !self.has_ended {
                return Err(ErrorKind::InvalidData.into());
            }
            input.advance(taken);
        }
        if self.has_ended {
            // Clients ignore what follows the end.
            input.clear();
        }
        self.may_have_more = !self.has_ended && plain.len() == plain.capacity();
        Ok(plain)
    }
}

/// Compresses with a flush after each piece, so that the client can read all that was sent.
pub(super) enum Encoder {
    Identity,
    Gzip(Box<GzEncoder<Vec<u8>>>),
    Deflate(Box<ZlibEncoder<Vec<u8>>>),
}

impl Encoder {
    pub(super) fn new(coding: Coding) -> Self {
        let level = Compression::fast();
        match coding {
            Coding::Identity => Self::Identity,
            Coding::Gzip => Self::Gzip(Box::new(GzEncoder::new(Vec::new(), level))),
            Coding::Deflate => Self::Deflate(Box::new(ZlibEncoder::new(Vec::new(), level))),
        }
    }

    pub(super) fn push(&mut self, plain: Bytes) -> Result<Bytes, RewriteError> {
        if plain.is_empty() {
            return Ok(plain);
        }
        let output = match self {
            Self::Identity => return Ok(plain),
            Self::Gzip(encoder) => flushed(encoder, &plain)?.get_mut(),
            Self::Deflate(encoder) => flushed(encoder, &plain)?.get_mut(),
        };
        Ok(mem::take(output).into())
    }

    pub(super) fn finish(self, last: Bytes) -> Result<Bytes, RewriteError> {
        match self {
            Self::Identity => Ok(last),
            Self::Gzip(encoder) => Ok(flushed(encoder, &last)?.finish()?.into()),
            Self::Deflate(encoder) => Ok(flushed(encoder, &last)?.finish()?.into()),
        }
    }
}

fn flushed<W: Write>(mut encoder: W, plain: &[u8]) -> io::Result<W> {
    encoder.write_all(plain)?;
    encoder.flush()?;
    Ok(encoder)
}
