//! Recognises the values in an envelope that change with every reply and not with the data, such
//! as a query's running time or a trace id.
//!
//! Such a value shows itself when one request brings the same records twice, in envelopes that
//! differ. Its place is then left out whenever that operation's envelopes are compared.

use std::sync::OnceLock;

use super::digest::ShortDigest;

/// An envelope with more parts than this is only ever compared whole.
const MOST_PARTS: usize = 96;
/// More volatile values than this in one operation have to be declared.
const MOST_VOLATILE: usize = 8;
const LONGEST_TOKEN: usize = 128;
/// A client may use an id to ask for more of its result, so one that is new each time must not be
/// given to another. That is harmless only if its name says that it is for tracing a request.
const ID_ENDINGS: [&str; 8] =
    ["id", "key", "token", "cursor", "handle", "ref", "ticket", "session"];
const REQUEST_WORDS: [&str; 6] = ["request", "req_", "trace", "span", "correlation", "message"];

/// The places that have been found volatile in one operation's replies. Reading takes no lock.
#[derive(Debug, Default)]
pub(crate) struct VolatilePlaces([OnceLock<u64>; MOST_VOLATILE]);

/// An envelope's elements and values, in order.
#[derive(Clone, Debug, Default)]
pub(super) struct Parts(Vec<Part>);

#[derive(Clone, Copy, Debug, PartialEq)]
struct Part {
    /// A digest of the names that lead to it.
    place: u64,
    value: u64,
    look: Look,
}

/// What a part looks like.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Look {
    /// An element, an object or an array.
    Structure,
    Time,
    /// A measurement, or the id of a request.
    Token,
    /// A sentence, a link, a flag, or an id that could stand for this result. It may say something about the query, so it is never volatile.
    Other,
}

/// How far apart two replies to one request came.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Apart {
    /// One was asked for as soon as the other had come.
    Moments,
    /// Data elsewhere may have changed between them, so only a time can be taken for volatile.
    Longer,
}

impl VolatilePlaces {
    pub(super) fn count(&self) -> usize {
        self.0.iter().filter_map(OnceLock::get).count()
    }

    fn has(&self, place: u64) -> bool {
        self.0.iter().any(|known| known.get() == Some(&place))
    }

    fn add(&self, place: u64) {
        _ = self.0.iter().find(|slot| *slot.get_or_init(|| place) == place);
    }
}

impl Parts {
    pub(super) fn add_structure(&mut self, place: u64) {
        self.add(Part { place, value: 0, look: Look::Structure });
    }

    /// `name` is that of its member, element, attribute or header.
    pub(super) fn add_value(&mut self, place: u64, name: &str, value: &[u8]) {
        let digest = ShortDigest::default().raw(value).finish();
        self.add(Part { place, value: digest, look: Look::of(name, value) });
    }

    /// Reads JSON from which the records, the declared values and all white space have been cut.
    pub(super) fn read_json(&mut self, text: &str) {
        let mut enclosing = vec![0];
        let mut name = "";
        let mut rest = text;
        while let Some(first) = rest.chars().next().filter(|_| self.0.len() <= MOST_PARTS) {
            let (token, after) = rest.split_at(json_token_length(rest));
            let place = place_in(enclosing.last().copied().unwrap_or_default(), name);
            match first {
                '{' | '[' => {
                    self.add_structure(place);
                    enclosing.push(place);
                }
                '}' | ']' => _ = enclosing.pop(),
                ',' | ':' => {}
                _ if after.starts_with(':') => name = token,
                _ => self.add_value(place, name, token.trim_matches('"').as_bytes()),
            }
            if "{[,".contains(first) {
                name = "";
            }
            rest = after;
        }
    }

    /// The parts of two envelopes, each with a digest of all of it. The digest stands in for parts
    /// that were forgotten.
    pub(super) fn of_both(envelopes: [(&Self, u64); 2]) -> Self {
        let mut both = Self::default();
        for (parts, value) in envelopes {
            both.0.extend(&parts.0);
            both.0.extend(parts.0.is_empty().then_some(Part {
                place: 0,
                value,
                look: Look::Other,
            }));
        }
        both.finish();
        both
    }

    /// Forgets them if they could never be of use.
    pub(super) fn finish(&mut self) {
        let could_vary = self.0.iter().any(|part| matches!(part.look, Look::Time | Look::Token));
        if self.0.len() > MOST_PARTS || !could_vary {
            self.0.clear();
        }
        self.0.shrink_to_fit();
    }

    pub(super) fn memory(&self) -> usize {
        size_of_val(&self.0[..])
    }

    /// Whether they are known to differ in nothing but volatile values.
    pub(super) fn agree(&self, other: &Self, volatile: &VolatilePlaces) -> bool {
        !self.0.is_empty() && self.steady(volatile).eq(other.steady(volatile))
    }

    /// The same, but `full` may have more structure: that which holds its records.
    pub(super) fn are_emptied(&self, full: &Self, volatile: &VolatilePlaces) -> bool {
        let is_value = |part: &(u64, u64)| part.1 != 0;
        !self.0.is_empty()
            && self.steady(volatile).filter(is_value).eq(full.steady(volatile).filter(is_value))
            && self.0.iter().all(|part| full.0.iter().any(|other| other.place == part.place))
    }

    /// `twin` came for the same request, around the same records.
    pub(super) fn find_volatile(&self, twin: &Self, apart: Apart, volatile: &VolatilePlaces) {
        if !self.0.iter().map(|it| it.place).eq(twin.0.iter().map(|it| it.place)) {
            return;
        }
        let is_only_one = |place| self.0.iter().filter(|part| part.place == place).count() == 1;
        for (part, other) in self.0.iter().zip(&twin.0).filter(|(part, other)| part != other) {
            let is_volatile = match (part.look, other.look) {
                (Look::Time, Look::Time) => true,
                (Look::Token | Look::Time, Look::Token | Look::Time) => apart == Apart::Moments,
                _ => false,
            };
            // Values that share a place cannot be told apart, and the others may matter.
            if is_volatile && is_only_one(part.place) {
                volatile.add(part.place);
            }
        }
    }

    fn add(&mut self, part: Part) {
        if self.0.len() <= MOST_PARTS {
            self.0.push(part);
        }
    }

    /// Each part's place and value, with one value for all that are volatile.
    fn steady(&self, volatile: &VolatilePlaces) -> impl Iterator<Item = (u64, u64)> {
        self.0.iter().map(|part| {
            let is_ignored = part.look != Look::Other && volatile.has(part.place);
            (part.place, if is_ignored { 1 } else { part.value })
        })
    }
}

impl Look {
    fn of(name: &str, value: &[u8]) -> Self {
        let name = name.trim_matches('"').to_ascii_lowercase();
        let is_id = ID_ENDINGS.iter().any(|ending| name.ends_with(ending));
        let is_request_id = is_id && REQUEST_WORDS.iter().any(|word| name.contains(word));
        let value = value.trim_ascii();
        let has_clock = |it: &[u8]| {
            it.iter().enumerate().all(|(at, &byte)| match at {
                2 | 5 => byte == b':',
                _ => byte.is_ascii_digit(),
            })
        };
        let whole_digits = value.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let is_number = value.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.');
        // Seconds or milliseconds since 1970 have this many digits.
        let is_unix_time = is_number && matches!(whole_digits, 10 | 13);
        let is_link = value.iter().any(|byte| b"?&".contains(byte));
        let digits =
            value.iter().take_while(|byte| byte.is_ascii_digit() || **byte == b'.').count();
        let unit = value[digits..].trim_ascii();
        let is_measure = digits > 0 && unit.iter().all(u8::is_ascii_alphabetic);
        if is_link || value.len() > LONGEST_TOKEN {
            Self::Other
        } else if is_id {
            if is_request_id { Self::Token } else { Self::Other }
        } else if is_unix_time || value.len() <= 40 && value.windows(8).any(has_clock) {
            Self::Time
        } else if is_measure {
            Self::Token
        } else {
            Self::Other
        }
    }
}

/// The place of what is called `name` inside the place `outer`.
pub(super) fn place_in(outer: u64, name: &str) -> u64 {
    ShortDigest::default().number(outer).text(name).finish()
}

/// The length of the string, punctuation mark or other value at the start of `text`.
fn json_token_length(text: &str) -> usize {
    const PUNCTUATION: [char; 6] = ['{', '}', '[', ']', ',', ':'];
    let Some(inside) = text.strip_prefix('"') else {
        return text.find(PUNCTUATION).unwrap_or(text.len()).max(1);
    };
    let mut is_escaped = false;
    let is_end = |c: char| {
        let is_end = c == '"' && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        is_end
    };
    inside.find(is_end).map_or(text.len(), |end| end + 2)
}
