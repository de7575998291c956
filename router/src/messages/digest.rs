//! The digests by which all routers know a request.
//!
//! Each is `filter::hash` of a text that mesh protocol 1 fixes. For a box's first page it reads:
//!
//! ```text
//! Region([Interval { start: Number(1.0), end: Number(2.5) }])Page { offset: 0, limit: None }
//! ```

use std::fmt::{self, Display, Write};

use cellway_mapping::{Page, Query};
use cellway_protocol::filter::hash;
use cellway_space::{Region, Value};

/// Decides which routers keep a reply under `--cache-radius`.
pub(crate) fn of_request(query: &Query) -> u64 {
    hash(&format!("{}{}", query.variant, Encoded(&query.region, query.page)))
}

/// Names a polled measurement among those of its variant.
pub(crate) fn within_variant(query: &Query) -> u64 {
    hash(&Encoded(&query.region, query.page).to_string())
}

struct Encoded<'a>(&'a Region, Page);

impl Display for Encoded<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(region, Page { offset, limit }) = self;
        out.write_str("Region([")?;
        for (axis, interval) in region.intervals().iter().enumerate() {
            out.write_str(if axis == 0 { "Interval { start: " } else { ", Interval { start: " })?;
            write_value(out, &interval.start)?;
            out.write_str(", end: ")?;
            write_value(out, &interval.end)?;
            out.write_str(" }")?;
        }
        write!(out, "])Page {{ offset: {offset}, limit: ")?;
        match limit {
            Some(limit) => write!(out, "Some({limit}) }}"),
            None => out.write_str("None }"),
        }
    }
}

/// A number has the fewest digits that read back as itself, and always a point or an exponent.
fn write_value(out: &mut impl Write, value: &Value) -> fmt::Result {
    match value {
        Value::Number(number) if *number != 0.0 && !(1e-4..1e16).contains(&number.abs()) => {
            write!(out, "Number({number:e})")
        }
        Value::Number(number) if number.fract() == 0.0 => write!(out, "Number({number}.0)"),
        Value::Number(number) => write!(out, "Number({number})"),
        Value::Time(nanos) => write!(out, "Time({nanos})"),
        Value::Text(text) => {
            out.write_str("Text(\"")?;
            text.chars().try_for_each(|character| write_character(out, character))?;
            out.write_str("\")")
        }
    }
}

fn write_character(out: &mut impl Write, character: char) -> fmt::Result {
    match character {
        '"' | '\\' => write!(out, "\\{character}"),
        '\0' => out.write_str("\\0"),
        '\t' => out.write_str("\\t"),
        '\n' => out.write_str("\\n"),
        '\r' => out.write_str("\\r"),
        // The last code point ends every open range of text.
        '\u{1}'..='\u{1f}' | '\u{7f}'..='\u{a0}' | char::MAX => {
            write!(out, "\\u{{{:x}}}", u32::from(character))
        }
        _ => out.write_char(character),
    }
}

#[cfg(test)]
mod tests {
    use cellway_space::Interval;

    use super::*;

    #[test]
    fn the_text_is_the_one_that_protocol_1_routers_hash() {
        let interval = |start, end| Interval { start, end };
        let region = Region::new(vec![
            interval(Value::Number(-0.0), Value::Number(48.250_000_000_000_01)),
            interval(Value::Number(5e-324), Value::Number(1e16)),
            interval(Value::Time(-1), Value::Time(2)),
            interval(Value::Text("é\"'\n".into()), Value::Text("a\0\u{7f}\u{10ffff}".into())),
        ]);
        assert_eq!(
            Encoded(&region, Page { offset: 3, limit: Some(10) }).to_string(),
            concat!(
                "Region([Interval { start: Number(-0.0), end: Number(48.25000000000001) }, ",
                "Interval { start: Number(5e-324), end: Number(1e16) }, ",
                "Interval { start: Time(-1), end: Time(2) }, ",
                r#"Interval { start: Text("é\"'\n"), end: Text("a\0\u{7f}\u{10ffff}") }])"#,
                "Page { offset: 3, limit: Some(10) }"
            )
        );
    }
}
