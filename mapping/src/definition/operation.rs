//! Checks and compiles one `[[operation]]`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_space::{Axes, End, Space};
use cellway_xslt::{Stylesheet, ValueTemplate};
use regex_lite::RegexBuilder;
use toml::{Spanned, Value};

use super::Mistake;
use super::compile::duration;
use super::schema::{self, Loose};
use crate::reply::Measurement;
use crate::selector::{Item, Member, Selector, Source};
use crate::service::{Condition, Mapper, Stated, Writes};
use crate::{Operation, Times};

/// A compiled `pattern` may be this large. The time for each byte of a text grows with its size.
const MOST_PATTERN_BYTES: usize = 16 << 10;

/// What an operation may refer to.
pub(super) struct Scope<'a> {
    pub(super) space: &'a Space,
    pub(super) namespaces: &'a BTreeMap<String, String>,
    pub(super) ttl: Duration,
    pub(super) edge_ttl: Duration,
    pub(super) settling: Vec<(usize, i64)>,
    pub(super) times: Arc<[Option<Times>]>,
    pub(super) bounded: Axes,
    pub(super) margins: Vec<f64>,
}

impl Scope<'_> {
    pub(super) fn operation(
        &self,
        table: &schema::Operation,
        stylesheet: Option<Stylesheet>,
    ) -> Result<Operation, Mistake> {
        let method = table.method.as_ref().map(|method| {
            let parsed = method.get_ref().to_ascii_uppercase().parse();
            parsed.map_err(|_| {
                Mistake::at(method, "this is not an HTTP method; write one like \"POST\"")
            })
        });
        let mut when = Vec::new();
        for conditions in [&table.when].into_iter().chain(&table.also_when) {
            when.extend(each(conditions, |value| self.condition(value))?);
        }
        let mapper = self.mapper(table, stylesheet)?;
        let writes = writes(table)?;
        // Many servers take `TRANSACTION` for `Transaction`, and a write must not be missed.
        for condition in &mut when {
            condition.ignores_case = writes.is_some() && !condition.not;
        }
        if let Some(records) = table.records.as_ref().filter(|_| writes.is_some()) {
            return Err(Mistake::at(
                records.each.as_ref().unwrap_or(&table.when),
                "the replies to a write are never held; remove `records` or `writes`",
            ));
        }
        let records = table
            .records
            .as_ref()
            .map(|records| self.layout(&table.name, records, &mapper))
            .transpose()?;
        let name = table.name.get_ref().clone();
        let ttl = duration(&table.ttl, Duration::from_millis(1))?.unwrap_or(self.ttl);
        Ok(Operation {
            name,
            writes,
            ttl,
            edge_ttl: self.edge_ttl.min(ttl),
            rounding: self.rounding(table)?,
            method: method.transpose()?,
            when,
            mapper,
            records,
            measurement: self.measurement(table)?,
            stepping: self.stepping(table)?,
            ignore: self.ignored(table)?,
            timestamp: [self.in_timestamp(table, "Created")?, self.in_timestamp(table, "Expires")?],
            settling: self.settling.clone(),
            times: self.times.clone(),
            bounded: self.bounded,
            paging: self.paging(table)?,
            envelope: self.envelope(table)?,
        })
    }

    pub(super) fn condition(&self, value: &Value) -> Result<Condition, String> {
        let mut value = value.clone();
        let mut take = |key: &str| value.as_table_mut().and_then(|table| table.remove(key));
        let equals = match take("equals") {
            Some(Value::Array(list)) => long_form(&list.into())?,
            one => one.iter().map(long_form).collect::<Result<_, _>>()?,
        };
        let contains = take("contains").as_ref().map(long_form).transpose()?;
        let query = match (take("language"), take("is")) {
            (Some(language), Some(class)) => Some((long_form(&language)?, long_form(&class)?)),
            (None, None) => None,
            _ => return Err("`language` and `is` go together; give both, or neither".to_owned()),
        };
        let mut flag = |key| take(key).as_ref().map_or(Ok(false), long_form);
        let optional = flag("optional")?;
        let not = flag("not")?;
        Ok(Condition {
            selector: self.selector(&value)?,
            equals,
            contains,
            query,
            optional,
            not,
            ignores_case: false,
        })
    }

    fn measurement(&self, table: &schema::Operation) -> Result<Option<Measurement>, Mistake> {
        let Some(schema::Measurement { value, poll }) = &table.measurement else { return Ok(None) };
        let selector = one(value, |value| self.selector(value))?;
        if table.records.is_some() || writes(table)?.is_some() {
            return Err(Mistake::at(
                value,
                "a measurement is read from a whole reply; \
                 remove `records` and `writes`, or the `measurement`",
            ));
        } else if !matches!(selector.source, Source::XPath(_) | Source::Json(_)) {
            return Err(Mistake::at(
                value,
                "this cannot find a number in a reply; use an xpath: or json: selector",
            ));
        }
        let poll = duration(poll, Duration::from_millis(10))?.unwrap_or(Duration::from_secs(1));
        Ok(Some(Measurement { value: selector, poll }))
    }

    fn mapper(
        &self,
        table: &schema::Operation,
        stylesheet: Option<Stylesheet>,
    ) -> Result<Mapper, Mistake> {
        let Some((stylesheet, name)) = stylesheet.zip(table.stylesheet.as_ref()) else {
            if let Some(key) = table.template.keys().next() {
                return Err(Mistake::at(
                    key,
                    "a `template` goes with a `stylesheet`; add one, or remove the template",
                ));
            }
            if let Some(statement) = self.statement(table)? {
                return Ok(Mapper::Statement(statement));
            }
            let stated = table
                .region
                .iter()
                .map(|(name, range)| Ok((self.dimension(name)?, self.range(name, range)?)));
            return Ok(Mapper::Selectors(stated.collect::<Result<_, _>>()?));
        };
        if !table.region.is_empty() {
            return Err(Mistake::at(
                name,
                "an operation is mapped by `region` or by `stylesheet`; remove one",
            ));
        }
        if table.template.is_empty() && writes(table)?.is_none() {
            let example = r#""xpath://p:south" = "{$lat.low}""#;
            let message = format!(
                "a stylesheet needs a template for other regions; \
                 add [operation.template] with lines like {example}"
            );
            return Err(Mistake::at(name, message));
        }
        let ends = |dimension: &cellway_space::Dimension| {
            ["low", "high"].map(|end| format!("{}.{end}", dimension.name()))
        };
        let variables: Vec<_> = self.space.dimensions().iter().flat_map(ends).collect();
        let entry = |(place, text): (&Spanned<String>, &Spanned<String>)| {
            let place = self
                .place(&place.get_ref().as_str().into())
                .map_err(|why| Mistake::at(place, why))?;
            let value = ValueTemplate::compile(text.get_ref(), self.namespaces, &variables);
            Ok((place, value.map_err(|error| Mistake::at(text, error))?))
        };
        let template = table.template.iter().map(entry).collect::<Result<_, _>>()?;
        Ok(Mapper::Stylesheet { stylesheet: Box::new(stylesheet), template })
    }

    fn range(
        &self,
        name: &Spanned<String>,
        range: &schema::Range,
    ) -> Result<Stated<Selector>, Mistake> {
        let place = |value| one(value, |value| self.place(value));
        let end = |exclusive| if exclusive { End::Exclusive } else { End::Inclusive };
        match (&range.low, &range.high, &range.point) {
            (Some(low), Some(high), None) => Ok(Stated::Range {
                low: (place(low)?, end(range.low_exclusive)),
                high: (place(high)?, end(range.high_exclusive)),
            }),
            (None, None, Some(point)) if !range.low_exclusive && !range.high_exclusive => {
                Ok(Stated::Point(place(point)?))
            }
            _ => Err(Mistake::at(
                name,
                "this is neither a range nor a point; give `low` and `high`, or `point` alone",
            )),
        }
    }

    pub(super) fn dimension(&self, name: &Spanned<String>) -> Result<usize, Mistake> {
        self.space.index_of(name.get_ref()).map_err(|error| Mistake::at(name, error))
    }

    pub(super) fn selector(&self, value: &Value) -> Result<Selector, String> {
        let long: schema::Selector = match value {
            Value::String(text) => return Selector::parse(text, self.namespaces),
            Value::Table(_) => long_form(value)?,
            _ => return Err(
                r#"this is not a selector; write "xpath:…" or { from = "param:bbox", item = 1 }"#
                    .into(),
            ),
        };
        let member = match (long.item, long.separator) {
            (None, None) if long.every.is_none() => None,
            (Some(number @ 1..), separator)
                if separator.as_deref() != Some("")
                    && long.every.is_none_or(|every| every >= number) =>
            {
                let separator = separator.unwrap_or_else(|| ",".to_owned());
                Some(Member { index: number - 1, every: long.every, separator })
            }
            _ => {
                let why = "this picks no item; \
                           give `item`, counted from 1, and a `separator` that is not empty";
                return Err(why.into());
            }
        };
        let pattern = long.pattern.as_deref().map(|pattern| {
            RegexBuilder::new(pattern).size_limit(MOST_PATTERN_BYTES).build().map_err(|why| {
                format!("the `pattern` is not a usable regular expression: {why}; correct it")
            })
        });
        let pattern = pattern.transpose()?;
        let item = (pattern.is_some() || member.is_some()).then_some(Item { pattern, member });
        Ok(Selector { item, ..Selector::parse(&long.from, self.namespaces)? })
    }

    /// A selector for a value that can be rewritten.
    pub(super) fn place(&self, value: &Value) -> Result<Selector, String> {
        let selector = self.selector(value)?;
        match &selector.source {
            Source::XPath(path) if !path.selects_nodes() => Err(format!(
                "{:?} computes a value, which could not be rewritten for another region; \
                 select the element or attribute, or use a stylesheet",
                selector.text
            )),
            Source::Column(_) | Source::Method => {
                Err("this cannot be rewritten in a request; use another kind of selector"
                    .to_owned())
            }
            _ => Ok(selector),
        }
    }

    /// A selector into a reply.
    pub(super) fn field(&self, value: &Value) -> Result<Selector, String> {
        let selector = self.selector(value)?;
        match selector.source {
            Source::XPath(_) | Source::Json(_) | Source::Column(_) => Ok(selector),
            _ => Err(format!(
                "{:?} cannot select from a reply; use an xpath:, json: or csv: selector",
                selector.text
            )),
        }
    }
}

pub(super) fn one<T>(
    value: &Loose,
    compile: impl Fn(&Value) -> Result<T, String>,
) -> Result<T, Mistake> {
    compile(value.get_ref()).map_err(|why| Mistake::at(value, why))
}

pub(super) fn optional<T>(
    value: &Option<Loose>,
    compile: impl Fn(&Value) -> Result<T, String>,
) -> Result<Vec<T>, Mistake> {
    value.as_ref().map_or(Ok(Vec::new()), |value| each(value, compile))
}

/// Compiles a single value, or each of a list.
pub(super) fn each<T>(
    value: &Loose,
    compile: impl Fn(&Value) -> Result<T, String>,
) -> Result<Vec<T>, Mistake> {
    one(value, |value| match value {
        Value::Array(values) if values.is_empty() => {
            Err("this list is empty; give it at least one entry".into())
        }
        Value::Array(values) => values.iter().map(&compile).collect(),
        value => Ok(vec![compile(value)?]),
    })
}

pub(super) fn long_form<T: serde::de::DeserializeOwned>(value: &Value) -> Result<T, String> {
    value.clone().try_into().map_err(|error: toml::de::Error| error.message().to_owned())
}

fn writes(table: &schema::Operation) -> Result<Option<Writes>, Mistake> {
    let Some(value) = &table.writes else { return Ok(None) };
    match (value.get_ref().as_bool(), value.get_ref().as_str()) {
        (Some(writes), _) => Ok(writes.then_some(Writes::Changes)),
        (_, Some("append")) => Ok(Some(Writes::Appends)),
        (_, Some("delete")) => Ok(Some(Writes::Deletes)),
        _ => {
            Err(Mistake::at(value, "this is no kind of write; give true, \"append\" or \"delete\""))
        }
    }
}
