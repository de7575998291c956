//! JSON Lines: one value on each line, with no array around them.

use crate::json;
use crate::reply::Unkept;
use crate::reply::memory::Claim;

#[derive(Debug)]
pub(super) struct LineEnds {
    between: &'static str,
    /// Whether the last line has one too.
    is_closed: bool,
}

pub(super) fn unpack(text: &str, claim: &Claim) -> Result<(String, LineEnds), Unkept> {
    claim.add(text.len() + 2)?;
    let mut array = String::with_capacity(text.len() + 2);
    array.push('[');
    for line in text.lines().filter(|line| !line.trim().is_empty()) {
        let value =
            json::parse(line).map_err(|why| Unkept::Unreadable(format!("in a line, {why}")))?;
        array.push_str(if array.len() > 1 { "," } else { "" });
        array.push_str(value);
    }
    array.push(']');
    let between = if text.contains("\r\n") { "\r\n" } else { "\n" };
    Ok((array, LineEnds { between, is_closed: text.ends_with('\n') }))
}

pub(super) fn pack(array: &str, ends: &LineEnds) -> String {
    let lines = json::items(array).join(ends.between);
    if ends.is_closed { lines + ends.between } else { lines }
}
