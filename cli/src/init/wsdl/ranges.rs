//! Guesses from names which arguments are the ends of a range, and where records have a position.

use super::schema::{Declarations, Field};
use crate::drafting::words;

/// Words that tell the low end of a range from the high one.
const ENDS: [(&str, &str); 14] = [
    ("south", "north"),
    ("west", "east"),
    ("minimum", "maximum"),
    ("min", "max"),
    ("from", "to"),
    ("from", "until"),
    ("from", "till"),
    ("start", "end"),
    ("start", "stop"),
    ("begin", "end"),
    ("lower", "upper"),
    ("low", "high"),
    ("since", "until"),
    ("after", "before"),
];
/// The western and the eastern corner of a box, and whether the western one is the more northern.
const CORNERS: [(&str, &str, bool); 8] = [
    ("lowerleft", "upperright", false),
    ("bottomleft", "topright", false),
    ("southwest", "northeast", false),
    ("sw", "ne", false),
    ("upperleft", "lowerright", true),
    ("topleft", "bottomright", true),
    ("northwest", "southeast", true),
    ("nw", "se", true),
];
/// A range of one of these is a part of a date, and no range by itself.
const DATE_PARTS: [&str; 5] = ["month", "day", "hour", "minute", "second"];
const DEEPEST: usize = 4;
const MOST_LEAVES: usize = 512;

/// A field with a simple value, after the fields that lead to it.
#[derive(Clone)]
pub(super) struct Leaf<'a>(pub(super) Vec<Field<'a>>);

pub(super) struct Range<'a> {
    pub(super) low: Leaf<'a>,
    pub(super) high: Leaf<'a>,
    pub(super) axis: Axis,
}

/// What a range is of.
#[derive(Clone, PartialEq)]
pub(super) enum Axis {
    Latitude,
    Longitude,
    Time,
    Date,
    Integer(String),
    Number(String),
    Text(String),
}

impl<'a> Leaf<'a> {
    /// Those under `fields` that come at most once.
    pub(super) fn all(declarations: &Declarations<'a>, fields: &[Field<'a>]) -> Vec<Self> {
        let mut all: Vec<_> = fields.iter().map(|field| Self(vec![*field])).collect();
        let mut next = 0;
        while next < all.len().min(MOST_LEAVES) {
            let path = all[next].clone();
            next += 1;
            if path.0.len() < DEEPEST && !path.field().repeats {
                let children = declarations.children(path.field()).into_iter();
                all.extend(children.map(|child| Self([&path.0[..], &[child]].concat())));
            }
        }
        all.retain(|it| !it.field().kind.is_empty() && !it.field().repeats);
        all.truncate(MOST_LEAVES);
        all
    }

    pub(super) fn field(&self) -> &Field<'a> {
        &self.0[self.0.len() - 1]
    }

    /// Its own name's letters, in lower case.
    pub(super) fn name(&self) -> String {
        words(self.field().name).concat()
    }

    fn spelling(&self) -> String {
        let names: Vec<_> =
            self.0.iter().map(|it| it.name.to_ascii_lowercase().replace(['_', '-'], "")).collect();
        names.join("/")
    }
}

pub(super) fn find<'a>(leaves: &[Leaf<'a>]) -> Vec<Range<'a>> {
    let spellings: Vec<_> = leaves.iter().map(Leaf::spelling).collect();
    // The leaf that is spelt like this one but for one word, and this one's name without that word.
    let partner = |number: usize, word: &str, other: &str| {
        let own = &spellings[number];
        own.match_indices(word).find_map(|(at, _)| {
            let (before, after) = (&own[..at], &own[at + word.len()..]);
            let wanted = [before, other, after].concat();
            let found = &leaves[spellings.iter().position(|it| *it == wanted)?];
            let stem = words([before, after].concat().rsplit('/').next()?).concat();
            (found.field().kind == leaves[number].field().kind).then(|| (found.clone(), stem))
        })
    };
    let range = |(number, leaf): (usize, &Leaf<'a>)| {
        let by_corner = CORNERS.iter().find_map(|&(west, east, is_northern)| {
            let (other, stem) = partner(number, west, east)?;
            let axis = Axis::of(leaf, "", &stem)?;
            let is_reversed = is_northern && (axis == Axis::Latitude || stem == "y");
            let (low, high) =
                if is_reversed { (other, leaf.clone()) } else { (leaf.clone(), other) };
            Some(Range { low, high, axis })
        });
        let is_corner = CORNERS.iter().any(|(west, east, _)| {
            west.len() > 2 && [west, east].iter().any(|it| spellings[number].contains(**it))
        });
        by_corner.or_else(|| {
            ENDS.iter().filter(|_| !is_corner).find_map(|(low, high)| {
                let (high, stem) = partner(number, low, high)?;
                let has_months = || spellings.contains(&spellings[number].replace("year", "month"));
                let is_date_part =
                    DATE_PARTS.contains(&&stem[..]) || stem == "year" && has_months();
                let axis = Axis::of(leaf, low, &stem).filter(|it| !is_date_part || it.is_time())?;
                Some(Range { low: leaf.clone(), high, axis })
            })
        })
    };
    let mut ranges: Vec<Range<'a>> = Vec::new();
    for range in leaves.iter().enumerate().filter_map(range) {
        // A second range of the same thing stays in the variant.
        if ranges.iter().all(|other| other.axis != range.axis) {
            ranges.push(range);
        }
    }
    ranges
}

impl Axis {
    /// `word` marks `leaf` as a low end, and `stem` is the rest of its name.
    fn of(leaf: &Leaf<'_>, word: &str, stem: &str) -> Option<Self> {
        let kind = leaf.field().kind;
        let is_number = matches!(kind, "double" | "float" | "decimal");
        let may_be_degrees = is_number || kind == "string";
        let named = |otherwise: &str| {
            if stem.is_empty() || !stem.is_ascii() { otherwise } else { stem }.to_owned()
        };
        Some(match kind {
            "dateTime" => Self::Time,
            "date" => Self::Date,
            _ if may_be_degrees && (word == "south" || is_latitude(stem)) => Self::Latitude,
            _ if may_be_degrees && (word == "west" || is_longitude(stem)) => Self::Longitude,
            "string" if stem.contains("time") => Self::Time,
            "string" if stem.contains("date") => Self::Date,
            // Texts that go from one to another are more often places or currencies than ends.
            "string" if word != "from" => Self::Text(named("text")),
            "int" | "long" | "short" | "integer" | "unsignedInt" | "unsignedLong"
            | "positiveInteger" | "nonNegativeInteger" => Self::Integer(named("number")),
            _ if is_number => Self::Number(named("value")),
            _ => return None,
        })
    }

    pub(super) fn name(&self) -> &str {
        match self {
            Self::Latitude => "lat",
            Self::Longitude => "lon",
            Self::Time => "time",
            Self::Date => "date",
            Self::Integer(name) | Self::Number(name) | Self::Text(name) => name,
        }
    }

    /// The keys of its dimension.
    pub(super) fn keys(&self) -> &'static str {
        match self {
            Self::Latitude => "min = -90\nmax = 90",
            Self::Longitude => "min = -180\nmax = 180",
            Self::Time => {
                "type = \"time\"             # add format = \"local\" if clients send no offset\nmin = 1970-01-01\nmax = 2100-01-01"
            }
            Self::Date => {
                "type = \"time\"\nformat = \"date\"           # or a pattern, such as \"%m/%d/%Y\"\nmin = 1900-01-01\nmax = 2100-01-01"
            }
            Self::Integer(_) => "type = \"integer\"\nmin = 0\nmax = 1000000000",
            Self::Number(_) => "min = -1e9\nmax = 1e9",
            Self::Text(_) => "type = \"text\"",
        }
    }

    pub(super) fn is_time(&self) -> bool {
        matches!(self, Self::Time | Self::Date)
    }
}

impl<'a> Range<'a> {
    /// The one of a record's `leaves` that is likeliest to be its position.
    pub(super) fn position<'l>(&self, leaves: &'l [Leaf<'a>]) -> Option<&'l Leaf<'a>> {
        let fits = |leaf: &&Leaf<'a>| match (&self.axis, leaf.name()) {
            (Axis::Latitude, name) => is_latitude(&name),
            (Axis::Longitude, name) => is_longitude(&name),
            // A record with a start and an end of its own is a series or a period, and no point.
            _ if leaf.name() == self.low.name() || leaf.name() == self.high.name() => false,
            (Axis::Time | Axis::Date, name) => {
                let is_named = name.ends_with("date") || name.ends_with("time");
                let kind = leaf.field().kind;
                leaf.0.len() == 1 && (kind.starts_with("date") || kind == "string" && is_named)
            }
            (axis, name) => name.starts_with(axis.name()),
        };
        let asked = words(self.low.field().name);
        let likeness = |leaf: &&Leaf<'a>| {
            let shared = words(leaf.field().name).iter().filter(|it| asked.contains(it)).count();
            (leaf.field().kind.starts_with("date"), shared)
        };
        leaves.iter().rev().filter(fits).max_by_key(likeness)
    }
}

fn is_latitude(name: &str) -> bool {
    name == "lat" || name.contains("latitude")
}

fn is_longitude(name: &str) -> bool {
    matches!(name, "lon" | "lng" | "long") || name.contains("longitude")
}
