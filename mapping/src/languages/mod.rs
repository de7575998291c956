//! Reads queries that are written as text: PromQL, InfluxQL and ClickHouse's SQL.
//!
//! Each reader knows a subset of its language, and declines the rest. So whatever a server adds to
//! its language later is never sliced by mistake. No crate reads InfluxQL, or gives the exact bytes
//! of a bound, and that for PromQL compiles every regular expression that a caller sends.

mod clickhouse;
mod expression;
mod influxql;
mod promql;
mod range;
mod select;
mod tokens;

use serde::Deserialize;

pub(crate) use self::range::TimeRange;
use self::select::Select;
use self::tokens::{Cursor, Kind, Tokens};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub(crate) enum Language {
    PromQl,
    InfluxQl,
    ClickHouse,
}

/// What a condition may ask of a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub(crate) enum Class {
    /// It plainly changes nothing.
    Read,
    /// It is not plainly a read.
    Write,
    /// What it gives for one time depends neither on the range nor on later data.
    Sliceable,
}

impl Language {
    pub(crate) fn finds(self, text: &str, class: Class) -> bool {
        match class {
            Class::Read => self.is_read(text),
            Class::Write => !self.is_read(text),
            Class::Sliceable if self == Self::PromQl => promql::is_sliceable(text),
            Class::Sliceable => self.time_range(text).is_some(),
        }
    }

    /// The times that a sliceable statement asks for, and where it says so.
    pub(crate) fn time_range(self, text: &str) -> Option<TimeRange> {
        let select = Select::parse(Cursor::new(text, self)?)?;
        let now = i64::try_from(jiff::Timestamp::now().as_nanosecond()).ok()?;
        match self {
            Self::PromQl => None,
            Self::InfluxQl => influxql::time_range(&select, now),
            Self::ClickHouse => clickhouse::time_range(&select, now),
        }
    }

    /// Whether each of its statements starts as a read does, and sends its rows nowhere else.
    fn is_read(self, text: &str) -> bool {
        const STARTS: [&str; 7] =
            ["select", "show", "with", "describe", "desc", "exists", "explain"];
        const EFFECTS: [&str; 3] = ["into", "executable", "generateSerialID"];
        if self == Self::PromQl {
            return true;
        }
        let mut is_at_start = true;
        let mut has_statement = false;
        for token in Tokens::new(text, self) {
            if token.kind == Kind::Unreadable || EFFECTS.iter().any(|word| token.is(word)) {
                return false;
            } else if token.is(";") {
                is_at_start = true;
            } else if is_at_start && !token.is("(") {
                if !STARTS.iter().any(|word| token.is(word)) {
                    return false;
                }
                is_at_start = false;
                has_statement = true;
            }
        }
        has_statement
    }
}

impl Class {
    /// What a query of this class is, in words.
    pub(crate) fn words(self) -> &'static str {
        match self {
            Self::Read => "plainly a read",
            Self::Write => "other than a plain read",
            Self::Sliceable => "a query that can be sliced by time",
        }
    }
}
