//! The encodings of digests. [`Records::digest`] crosses the mesh and names files, and the short
//! digests go into it, so every router and every release must compute the same values.

use std::fmt::{self, Write};
use std::hash::{Hash, Hasher};

use cellway_space::{Region, Value};
use siphasher::sip::SipHasher13;

use super::Records;

/// Ends a text. It never occurs in UTF-8.
pub(super) const END_OF_TEXT: u8 = 0xFF;

/// SipHash-1-3 with a key of zeros, over the fields that are added to it.
///
/// A list is its length and then its items, and a choice is its number and then its fields.
#[derive(Default)]
pub(super) struct ShortDigest(SipHasher13);

impl ShortDigest {
    pub(super) fn raw(mut self, bytes: &[u8]) -> Self {
        self.0.write(bytes);
        self
    }

    /// Eight bytes, the least significant first.
    pub(super) fn number(self, number: u64) -> Self {
        self.raw(&number.to_le_bytes())
    }

    pub(super) fn text(self, text: &str) -> Self {
        self.raw(text.as_bytes()).raw(&[END_OF_TEXT])
    }

    /// The number 0, or the number 1 and then the value as `add` writes it.
    pub(super) fn optional<T>(self, value: Option<T>, add: impl FnOnce(Self, T) -> Self) -> Self {
        match value {
            None => self.number(0),
            Some(value) => add(self.number(1), value),
        }
    }

    pub(super) fn value(self, value: &Value) -> Self {
        match value {
            // Adding zero turns -0 into 0, which it equals.
            Value::Number(number) => self.number((number + 0.0).to_bits()),
            Value::Time(nanos) => self.number(nanos.cast_unsigned()),
            Value::Text(text) => self.text(text),
        }
    }

    pub(super) fn finish(self) -> u64 {
        self.0.finish()
    }
}

pub(super) fn text_digest(text: &str) -> u64 {
    ShortDigest::default().text(text).finish()
}

/// A digest with no defined encoding. It must not be stored, or sent to another process.
pub(crate) fn local_digest(value: impl Hash) -> u64 {
    let mut hasher = SipHasher13::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl Records {
    /// Equal for two fetches of one region, if a client could be given either.
    ///
    /// It is the first 16 bytes of a BLAKE3 hash of these parts, each after its length in eight
    /// bytes: a description of the region and the envelope, and then each record's text with its
    /// group's head and tail. Numbers have their least significant byte first.
    pub fn digest(&self) -> u128 {
        let describe = |write: &mut dyn FnMut(&str)| {
            let mut out = Sink(write);
            // A sink never fails.
            _ = describe_region(&self.query.region, &mut out);
            _ = self.frame.envelope.describe(&mut out);
        };
        // A large envelope has a long description, so it is written twice rather than kept.
        let mut length = 0;
        describe(&mut |text| length += text.len() as u64);
        let mut hasher = blake3::Hasher::new();
        hasher.update(&length.to_le_bytes());
        describe(&mut |text| _ = hasher.update(text.as_bytes()));

        let mut add = |part: &[u8]| {
            hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
        };
        for record in 0..self.len() {
            add(self.text(record));
            if let Some(group) = self.group(record) {
                add(group.head.as_bytes());
                add(group.tail.as_bytes());
            }
        }
        let mut short = [0; 16];
        hasher.finalize_xof().fill(&mut short);
        u128::from_le_bytes(short)
    }
}

struct Sink<'s>(&'s mut dyn FnMut(&str));

impl Write for Sink<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0(text);
        Ok(())
    }
}

/// Writes, for example, `Region([Interval { start: Number(1.0), end: Number(2.5) }])`.
fn describe_region(region: &Region, out: &mut impl Write) -> fmt::Result {
    out.write_str("Region([")?;
    for (axis, interval) in region.intervals().iter().enumerate() {
        out.write_str(if axis == 0 { "Interval { start: " } else { ", Interval { start: " })?;
        describe_value(&interval.start, out)?;
        out.write_str(", end: ")?;
        describe_value(&interval.end, out)?;
        out.write_str(" }")?;
    }
    out.write_str("])")
}

/// A number has the fewest digits that identify it, with an exponent if it is very large or small.
fn describe_value(value: &Value, out: &mut impl Write) -> fmt::Result {
    match value {
        Value::Number(number) if *number != 0.0 && !(1e-4..1e16).contains(&number.abs()) => {
            write!(out, "Number({number:e})")
        }
        Value::Number(number) if number.fract() == 0.0 => write!(out, "Number({number}.0)"),
        Value::Number(number) => write!(out, "Number({number})"),
        Value::Time(nanos) => write!(out, "Time({nanos})"),
        Value::Text(text) => {
            out.write_str("Text(\"")?;
            text.chars().try_for_each(|c| describe_char(c, out))?;
            out.write_str("\")")
        }
    }
}

/// The ranges are fixed here, so that a new version of Unicode cannot change a digest.
fn describe_char(c: char, out: &mut impl Write) -> fmt::Result {
    match c {
        '\0' => out.write_str("\\0"),
        '\t' => out.write_str("\\t"),
        '\n' => out.write_str("\\n"),
        '\r' => out.write_str("\\r"),
        '"' | '\\' => write!(out, "\\{c}"),
        '\u{1}'..='\u{1F}'
        | '\u{7F}'..='\u{A0}'
        | '\u{AD}'
        | '\u{300}'..='\u{36F}'
        | '\u{2000}'..='\u{200F}'
        | '\u{2028}'..='\u{202F}'
        | '\u{205F}'..='\u{206F}'
        | '\u{3000}'
        | '\u{D7FC}'..='\u{F8FF}'
        | '\u{FE00}'..='\u{FE0F}'
        | '\u{FEFF}'
        | '\u{FFFE}'..='\u{FFFF}'
        | '\u{3347A}'.. => write!(out, "\\u{{{:x}}}", u32::from(c)),
        _ => out.write_char(c),
    }
}
