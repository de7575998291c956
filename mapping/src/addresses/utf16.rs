//! Lets UTF-16 be searched as bytes. Every other charset passes as it is.
//!
//! Each 16-bit unit becomes one to three bytes, as it would in UTF-8. Surrogates are not paired,
//! so that even damaged text comes back exactly as it was.

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

/// Converts one body in both directions, once its first bytes have shown its charset.
pub(super) struct Utf16 {
    form: Option<Form>,
    /// What `Content-Type` says.
    declared: Form,
    /// The first half of a unit.
    odd_byte: Option<u8>,
    /// The unit that `encode` is putting together, and how many bytes it still lacks.
    unit: u16,
    missing_bytes: u8,
}

#[derive(Clone, Copy, PartialEq)]
enum Form {
    LittleEndian,
    BigEndian,
    NotUtf16,
}

impl Utf16 {
    pub(super) fn new(charset: Option<&str>) -> Self {
        let declared = match charset.and_then(|label| Encoding::for_label(label.as_bytes())) {
            Some(encoding) if encoding == UTF_16LE => Form::LittleEndian,
            Some(encoding) if encoding == UTF_16BE => Form::BigEndian,
            _ => Form::NotUtf16,
        };
        Self { form: None, declared, odd_byte: None, unit: 0, missing_bytes: 0 }
    }

    /// A byte that `decode` has taken, and has not given out.
    pub(super) fn odd_byte(&self) -> Option<u8> {
        self.odd_byte
    }

    pub(super) fn decode(&mut self, piece: Bytes) -> Bytes {
        let piece = match self.odd_byte.take() {
            Some(byte) => [&[byte], &piece[..]].concat().into(),
            None => piece,
        };
        self.form = self.form.or_else(|| self.detect(&piece));
        let read = match self.form {
            Some(Form::NotUtf16) => return piece,
            Some(Form::BigEndian) => u16::from_be_bytes,
            // While the form is unknown, there is no whole unit to read.
            Some(Form::LittleEndian) | None => u16::from_le_bytes,
        };
        let (pairs, rest) = piece.as_chunks();
        self.odd_byte = rest.first().copied();
        let mut bytes = Vec::with_capacity(pairs.len());
        for unit in pairs.iter().copied().map(read) {
            let trailing = |shift: u8| 0x80 | ((unit >> shift) as u8 & 0x3F);
            match unit {
                0..0x80 => bytes.push(unit as u8),
                0x80..0x800 => bytes.extend([0xC0 | (unit >> 6) as u8, trailing(0)]),
                _ => bytes.extend([0xE0 | (unit >> 12) as u8, trailing(6), trailing(0)]),
            }
        }
        bytes.into()
    }

    /// Undoes `decode`, for text that may have had ASCII put into it.
    pub(super) fn encode(&mut self, piece: Bytes) -> Bytes {
        let write = match self.form {
            Some(Form::LittleEndian) => u16::to_le_bytes,
            Some(Form::BigEndian) => u16::to_be_bytes,
            Some(Form::NotUtf16) | None => return piece,
        };
        let mut bytes = Vec::with_capacity(2 * piece.len());
        for byte in piece.iter().copied().map(u16::from) {
            (self.unit, self.missing_bytes) = match byte {
                0..0x80 => (byte, 0),
                0x80..0xC0 => (self.unit << 6 | byte & 0x3F, self.missing_bytes.saturating_sub(1)),
                0xC0..0xE0 => (byte & 0x1F, 1),
                _ => (byte & 0x0F, 2),
            };
            if self.missing_bytes == 0 {
                bytes.extend(write(self.unit));
            }
        }
        bytes.into()
    }

    /// The first bytes outrank the label (RFC 7303, section 3.2). `None` if there are too few.
    fn detect(&self, opening: &[u8]) -> Option<Form> {
        match opening {
            [0xFF, 0xFE, ..] | [b'<', 0, ..] => Some(Form::LittleEndian),
            [0xFE, 0xFF, ..] | [0, b'<', ..] => Some(Form::BigEndian),
            [0xEF, 0xBB, ..] => Some(Form::NotUtf16),
            [] | [0xFF | 0xFE | 0xEF | 0 | b'<'] => None,
            _ => Some(self.declared),
        }
    }
}
