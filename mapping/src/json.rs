//! JSON read in place, so that every value is a slice of the original text, and a JSONPath subset.

use std::borrow::Cow;
use std::convert::Infallible;
use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

const DEEPEST: usize = 128;

/// Takes each value that a path finds. An error ends the search.
type Visit<'v, 'a, E> = &'v mut dyn FnMut(&'a str) -> Result<(), E>;

/// Members (`.a`, `['a']`, `['a','b']`), items (`[0]`, `[-1]`), all of either (`[*]`), and `[?(@.a=='b')]`.
#[derive(Debug)]
pub(crate) struct JsonPath(Vec<Step>);

#[derive(Debug)]
enum Step {
    Member(String),
    /// The members with any of these names.
    Members(Vec<String>),
    Item(isize),
    All,
    Where(String, String),
}

impl JsonPath {
    pub(crate) fn parse(path: &str) -> Result<Self, String> {
        let unsupported = || {
            format!(
                "{path:?} is not a supported JSONPath; start with $ or @, then use .name, \
                 ['name'], [0], [*] and [?(@.name=='text')]"
            )
        };
        let mut rest = path.trim().strip_prefix(['$', '@']).ok_or_else(unsupported)?;
        let mut steps = Vec::new();
        while !rest.is_empty() {
            let (step, after) = Step::parse(rest).ok_or_else(unsupported)?;
            steps.push(step);
            rest = after;
        }
        Ok(Self(steps))
    }

    /// What the path finds in `value`, which must be valid JSON.
    pub(crate) fn select<'a>(&self, value: &'a str) -> Vec<&'a str> {
        let mut found = Vec::new();
        let Ok(()) = self.visit::<Infallible>(value, &mut |value| {
            found.push(value);
            Ok(())
        });
        found
    }

    /// Like [`Self::select`], but hands over each value as it is found, and keeps no list.
    pub(crate) fn visit<'a, E>(&self, value: &'a str, visit: Visit<'_, 'a, E>) -> Result<(), E> {
        follow(&self.0, value, visit)
    }

    /// The array whose items the path selects, if it ends in `[*]` and there is just one.
    pub(crate) fn container<'a>(&self, value: &'a str) -> Option<&'a str> {
        let (Step::All, before) = self.0.split_last()? else { return None };
        let mut array = None;
        let mut note = |found: &'a str| {
            let is_second = found.starts_with('[') && array.replace(found).is_some();
            if is_second { Err(()) } else { Ok(()) }
        };
        follow(before, value, &mut note).ok()?;
        array
    }

    pub(crate) fn selects_items(&self) -> bool {
        matches!(self.0.last(), Some(Step::All))
    }
}

fn follow<'a, E>(steps: &[Step], value: &'a str, visit: Visit<'_, 'a, E>) -> Result<(), E> {
    let Some((step, rest)) = steps.split_first() else { return visit(value) };
    let mut follow_rest = |child| follow(rest, child, visit);
    match step {
        Step::Member(name) => named(value, name).try_for_each(follow_rest),
        Step::Members(names) => {
            names.iter().flat_map(|it| named(value, it)).try_for_each(follow_rest)
        }
        Step::All => each_item(value)
            .chain(each_member(value).map(|(_, member)| member))
            .try_for_each(follow_rest),
        &Step::Item(index) => {
            let from_end = || each_item(value).count().checked_add_signed(index);
            let index = usize::try_from(index).ok().or_else(from_end);
            index.and_then(|index| each_item(value).nth(index)).map_or(Ok(()), &mut follow_rest)
        }
        Step::Where(name, wanted) => each_item(value)
            .filter(|item| named(item, name).any(|member| text(member) == **wanted))
            .try_for_each(follow_rest),
    }
}

fn named<'a>(value: &'a str, name: &str) -> impl Iterator<Item = &'a str> {
    each_member(value).filter(move |(key, _)| text(key) == name).map(|(_, member)| member)
}

impl Step {
    fn parse(text: &str) -> Option<(Self, &str)> {
        let unquote = |text: &str| {
            let text = text.trim();
            ['\'', '"']
                .iter()
                .find_map(|&quote| text.strip_prefix(quote)?.strip_suffix(quote))
                .map(str::to_owned)
        };
        if let Some(rest) = text.strip_prefix('.') {
            let (name, after) = rest.split_at(rest.find(['.', '[']).unwrap_or(rest.len()));
            let step = if name == "*" { Self::All } else { Self::Member(name.to_owned()) };
            return (!name.is_empty()).then_some((step, after));
        }
        let (inside, after) = text.strip_prefix('[')?.split_once(']')?;
        let step = if let Some(test) = inside.strip_prefix('?') {
            let (name, wanted) =
                test.trim_matches(['(', ')', ' ']).strip_prefix("@.")?.split_once("==")?;
            Self::Where(name.trim().to_owned(), unquote(wanted)?)
        } else if inside == "*" {
            Self::All
        } else if let Some(names) =
            inside.split(',').map(unquote).collect::<Option<Vec<_>>>().filter(|it| it.len() > 1)
        {
            Self::Members(names)
        } else {
            inside.parse().ok().map(Self::Item).or_else(|| unquote(inside).map(Self::Member))?
        };
        Some((step, after))
    }
}

/// Checks a document, and returns it without the white space around it.
pub(crate) fn parse(document: &str) -> Result<&str, String> {
    parse_measuring(document).map(|(value, _)| value)
}

/// Like [`parse`], with the length of the longest string that [`text`] would have to copy.
pub(crate) fn parse_measuring(document: &str) -> Result<(&str, usize), String> {
    // The depth comes first, since serde_json takes memory for each level.
    let bytes = document.as_bytes();
    let mut depth = 0usize;
    let mut longest_escaped = 0;
    let mut at = 0;
    while let Some(byte) = bytes.get(at) {
        match byte {
            b'[' | b'{' if depth == DEEPEST => {
                return Err(format!("it is nested more than {DEEPEST} deep"));
            }
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            b'"' => {
                let length = string_length(&bytes[at..]);
                if length > longest_escaped && bytes[at..at + length].contains(&b'\\') {
                    longest_escaped = length;
                }
                at += length - 1;
            }
            _ => {}
        }
        at += 1;
    }
    let value: &RawValue =
        serde_json::from_str(document).map_err(|error| format!("it is not JSON: {error}"))?;
    Ok((value.get(), longest_escaped))
}

/// The items of valid JSON, if it is an array.
pub(crate) fn each_item(value: &str) -> impl Iterator<Item = &str> {
    Children(value.strip_prefix('[').unwrap_or_default())
}

/// The names, as written, and the values in valid JSON, if it is an object.
pub(crate) fn each_member(value: &str) -> impl Iterator<Item = (&str, &str)> {
    let mut children = Children(value.strip_prefix('{').unwrap_or_default());
    std::iter::from_fn(move || children.next().zip(children.next()))
}

/// The values, and any names, in the rest of an array or object that is known to be valid.
struct Children<'a>(&'a str);

impl<'a> Iterator for Children<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let is_between = |byte: &u8| matches!(byte, b',' | b':') || byte.is_ascii_whitespace();
        let rest = &self.0[self.0.bytes().position(|byte| !is_between(&byte))?..];
        let bytes = rest.as_bytes();
        let length = match bytes[0] {
            b']' | b'}' => return None,
            b'"' => string_length(bytes),
            b'[' | b'{' => nested_length(bytes),
            _ => bytes.iter().position(|byte| is_between(byte) || matches!(byte, b']' | b'}'))?,
        };
        let (child, after) = rest.split_at_checked(length)?;
        self.0 = after;
        Some(child)
    }
}

/// The length of the string that `bytes` start with, with its quotes.
fn string_length(bytes: &[u8]) -> usize {
    let mut at = 1;
    while let Some(byte) = bytes.get(at) {
        match byte {
            b'"' => return at + 1,
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
    bytes.len()
}

/// The length of the array or object that `bytes` start with.
fn nested_length(bytes: &[u8]) -> usize {
    let mut depth = 0usize;
    let mut at = 0;
    while let Some(byte) = bytes.get(at) {
        match byte {
            b'"' => at += string_length(&bytes[at..]) - 1,
            b'[' | b'{' => depth += 1,
            b']' | b'}' if depth == 1 => return at + 1,
            b']' | b'}' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
    bytes.len()
}

/// The characters of JSON text, with each string reduced to one quote.
pub(crate) fn outside_strings(json: &str) -> impl Iterator<Item = char> {
    let mut quoted = false;
    let mut escaped = false;
    json.chars().filter(move |&c| {
        let was_quoted = quoted;
        quoted ^= c == '"' && !escaped;
        escaped = c == '\\' && !escaped;
        !was_quoted
    })
}

pub(crate) fn looks_like_json(bytes: &[u8]) -> bool {
    matches!(
        bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(bytes).trim_ascii_start().first(),
        Some(b'{' | b'[')
    )
}

/// The items of valid JSON, if it is an array.
pub(crate) fn items(value: &str) -> Vec<&str> {
    each_item(value).collect()
}

/// The members of an object in order, with any repeated names. Any other text has none.
pub(crate) fn members(value: &str) -> Vec<(Cow<'_, str>, &str)> {
    struct Members;
    impl<'a> Visitor<'a> for Members {
        type Value = Vec<(Cow<'a, str>, &'a str)>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
            let mut members = Vec::new();
            while let Some((name, value)) = map.next_entry::<&RawValue, &RawValue>()? {
                members.push((text(name.get()), value.get()));
            }
            Ok(members)
        }
    }
    let members = value
        .starts_with('{')
        .then(|| serde_json::Deserializer::from_str(value).deserialize_map(Members).ok());
    members.flatten().unwrap_or_default()
}

/// A string's content, or any other value as it is written.
pub(crate) fn text(value: &str) -> Cow<'_, str> {
    match value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(plain) if !plain.contains('\\') => plain.into(),
        Some(_) => serde_json::from_str::<String>(value).map_or(value.into(), Cow::Owned),
        None => value.into(),
    }
}

/// `new` written in the place of `old`: as a number if both are numbers, and otherwise as a string.
pub(crate) fn write_like(old: &str, new: &str) -> String {
    let is_number = !old.starts_with('"') && new.parse::<serde_json::Number>().is_ok();
    if is_number { new.to_owned() } else { serde_json::Value::from(new).to_string() }
}

/// Where `part`, a slice of `whole`, lies in it.
pub(crate) fn span_of(part: &str, whole: &str) -> std::ops::Range<usize> {
    let start = part.as_ptr().addr() - whole.as_ptr().addr();
    start..start + part.len()
}
