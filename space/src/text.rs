//! Arithmetic on text in code-point order, enough to halve and measure a range.
//!
//! Cell borders are written into requests, so they use visible characters only, and they lean
//! towards ASCII, where most keys lie.

use crate::Value;

const FIRST: u32 = '!' as u32;
const PAST_ASCII: u32 = '~' as u32 + 1;
const PAST_UNICODE: u32 = char::MAX as u32 + 1;

/// A short text strictly between `low` and `high`, if a visible one is at hand.
pub(crate) fn middle(low: &str, high: &str) -> Option<String> {
    let mut lows = low.chars();
    let mut highs = Some(high.chars());
    let mut middle = String::new();
    loop {
        let below = lows.next();
        let floor = below.map_or(FIRST - 1, u32::from);
        let ceiling = match &mut highs {
            Some(rest) => u32::from(rest.next()?),
            None => PAST_UNICODE,
        };
        let ceiling = if floor < PAST_ASCII - 1 { ceiling.min(PAST_ASCII) } else { ceiling };
        let between = char::from_u32(floor.midpoint(ceiling))
            .filter(|&c| u32::from(c) > floor && u32::from(c) < ceiling && is_visible(c));
        if let Some(last) = between {
            middle.push(last);
            return Some(middle);
        }
        middle.push(below.filter(|&c| c == ' ' || is_visible(c))?);
        if floor < ceiling {
            // The prefix is already below `high`, whatever follows.
            highs = None;
        }
    }
}

fn is_visible(c: char) -> bool {
    !c.is_control() && !c.is_whitespace() && !matches!(c, '\u{FFFE}' | '\u{FFFF}')
}

/// How many bytes all the values begin with, if they are texts.
pub(crate) fn shared_prefix(values: [&Value; 4]) -> usize {
    let [Value::Text(a), Value::Text(b), Value::Text(c), Value::Text(d)] = values else { return 0 };
    let shared = |other: &str| a.bytes().zip(other.bytes()).take_while(|(x, y)| x == y).count();
    shared(b).min(shared(c)).min(shared(d))
}

/// Where `text` lies between 0 and 1, judged by a few bytes starting at `from`.
pub(crate) fn position(text: &str, from: usize) -> f64 {
    let mut position = 0.0;
    let mut scale = 1.0;
    for byte in text.bytes().skip(from).take(6) {
        scale /= 256.0;
        position += f64::from(byte) * scale;
    }
    position
}
