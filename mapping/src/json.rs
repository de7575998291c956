//! JSON read in place, so that every value is a slice of the original text, and a JSONPath subset.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

const DEEPEST: usize = 128;

/// Members (`.a`, `['a']`), items (`[0]`, `[-1]`), all of either (`[*]`), and `[?(@.a=='b')]`.
#[derive(Debug)]
pub(crate) struct JsonPath(Vec<Step>);

#[derive(Debug)]
enum Step {
    Member(String),
    Item(isize),
    All,
    Where(String, String),
}

impl JsonPath {
    pub(crate) fn parse(path: &str) -> Result<Self, String> {
        let unsupported = || {
            format!(
                "{path:?} is not a supported JSONPath; start with $ or @, then use .name, ['name'], \
                 [0], [*] and [?(@.name=='text')]"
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

    pub(crate) fn select<'a>(&self, value: &'a str) -> Vec<&'a str> {
        follow(&self.0, value)
    }

    /// The arrays whose items the path selects, if it ends in `[*]`.
    pub(crate) fn containers<'a>(&self, value: &'a str) -> Vec<&'a str> {
        match self.0.split_last() {
            Some((Step::All, before)) => {
                follow(before, value).into_iter().filter(|found| found.starts_with('[')).collect()
            }
            _ => Vec::new(),
        }
    }

    pub(crate) fn selects_items(&self) -> bool {
        matches!(self.0.last(), Some(Step::All))
    }
}

fn follow<'a>(steps: &[Step], value: &'a str) -> Vec<&'a str> {
    steps.iter().fold(vec![value], |found, step| {
        found.into_iter().flat_map(|value| step.take(value)).collect()
    })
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
        } else {
            inside.parse().ok().map(Self::Item).or_else(|| unquote(inside).map(Self::Member))?
        };
        Some((step, after))
    }

    fn take<'a>(&self, value: &'a str) -> Vec<&'a str> {
        let named = |value: &'a str, name: &str| -> Vec<_> {
            members(value)
                .into_iter()
                .filter(|(key, _)| key == name)
                .map(|(_, value)| value)
                .collect()
        };
        match self {
            Self::Member(name) => named(value, name),
            Self::All => {
                [items(value), members(value).into_iter().map(|(_, value)| value).collect()]
                    .concat()
            }
            &Self::Item(index) => {
                let items = items(value);
                let index = usize::try_from(index).ok().or(items.len().checked_add_signed(index));
                index.and_then(|index| items.get(index).copied()).into_iter().collect()
            }
            Self::Where(name, wanted) => {
                let passes =
                    |item: &&'a str| named(item, name).iter().any(|value| text(value) == **wanted);
                items(value).into_iter().filter(passes).collect()
            }
        }
    }
}

/// Checks a document, and returns it without the white space around it.
pub(crate) fn parse(document: &str) -> Result<&str, String> {
    let value: &RawValue =
        serde_json::from_str(document).map_err(|error| format!("it is not JSON: {error}"))?;
    let mut depth = 0usize;
    for c in outside_strings(value.get()) {
        depth = depth + usize::from(matches!(c, '[' | '{')) - usize::from(matches!(c, ']' | '}'));
        if depth > DEEPEST {
            return Err(format!("it is nested more than {DEEPEST} deep"));
        }
    }
    Ok(value.get())
}

/// The characters of JSON text, with each string reduced to one quote.
pub(crate) fn outside_strings(json: &str) -> impl Iterator<Item = char> {
    let (mut quoted, mut escaped) = (false, false);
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

pub(crate) fn items(value: &str) -> Vec<&str> {
    let items = value.starts_with('[').then(|| serde_json::from_str::<Vec<&RawValue>>(value).ok());
    items.flatten().unwrap_or_default().into_iter().map(RawValue::get).collect()
}

/// In order, with any repeated names.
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
