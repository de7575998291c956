//! Checks and compiles an operation's `ignore`, `paging` and `envelope`.

use toml::Value;

use super::Mistake;
use super::operation::{Scope, long_form, one, optional};
use super::schema::{self, Loose};
use crate::reply::{Decimals, EnvelopeRules, Meaning, Paging};
use crate::selector::{Selector, Source};
use crate::soap::header_selector;

const DEFAULT_FILL_SIZE: usize = 1000;

impl Scope<'_> {
    /// What the definition says is harmless, and the id of a WS-Security timestamp.
    pub(super) fn ignored(&self, table: &schema::Operation) -> Result<Vec<Selector>, Mistake> {
        let mut ignored = optional(&table.ignore, |value| self.place(value))?;
        ignored.push(self.in_timestamp(table, "@Id")?);
        Ok(ignored)
    }

    /// A part of a message's WS-Security timestamp.
    pub(super) fn in_timestamp(
        &self,
        table: &schema::Operation,
        part: &str,
    ) -> Result<Selector, Mistake> {
        self.in_soap_header(table, &["Security", "Timestamp", part])
    }

    pub(super) fn paging(&self, table: &schema::Operation) -> Result<Option<Paging>, Mistake> {
        let Some(paging) = &table.paging else { return Ok(None) };
        if table.records.is_none() {
            return Err(Mistake::at(
                &paging.limit,
                "pages are made of records; add `records`, or remove `paging`",
            ));
        }
        let place = |value: &Loose| one(value, |value| self.place(value));
        Ok(Some(Paging {
            limit: place(&paging.limit)?,
            offset: paging.offset.as_ref().map(place).transpose()?,
            more: paging
                .more
                .as_ref()
                .map(|more| one(more, |value| self.field(value)))
                .transpose()?,
            fill_size: paging.fill_size.map_or(DEFAULT_FILL_SIZE, |size| size.get() as usize),
        }))
    }

    pub(super) fn envelope(&self, table: &schema::Operation) -> Result<EnvelopeRules, Mistake> {
        // WS-Addressing and WS-Security timestamps need no declaring.
        let message_id = || self.in_soap_header(table, &["MessageID"]);
        let values = vec![
            (self.in_soap_header(table, &["RelatesTo"])?, Meaning::Echo(0)),
            (message_id()?, Meaning::Uuid),
            (self.in_timestamp(table, "Created")?, Meaning::Now),
            (self.in_timestamp(table, "Expires")?, Meaning::Now),
            (self.in_timestamp(table, "@Id")?, Meaning::Arbitrary),
        ];
        let mut rules =
            EnvelopeRules { values, echoes: vec![message_id()?], ..EnvelopeRules::default() };
        let Some(envelope) = &table.envelope else { return Ok(rules) };

        if envelope.html && table.records.is_some() {
            let why = "a page cannot be divided into records; remove `records`, or `envelope.html`";
            return Err(Mistake::at(&table.name, why));
        }
        rules.constant = envelope.constant;
        rules.is_html = envelope.html;
        let expected = optional(&envelope.expect, |value| self.condition(value))?.into_iter();
        (rules.expect_at_end, rules.expect) =
            expected.partition(|it| matches!(it.selector.source, Source::Body));
        for (selectors, meaning) in [
            (&envelope.matched, Meaning::Matched),
            (&envelope.returned, Meaning::Returned),
            (&envelope.now, Meaning::Now),
            (&envelope.uuid, Meaning::Uuid),
            (&envelope.volatile, Meaning::Arbitrary),
            // Before `links`, whose selector may find these too.
            (&envelope.next, Meaning::Next),
            (&envelope.previous, Meaning::Previous),
            (&envelope.links, Meaning::Link),
        ] {
            rules
                .values
                .extend(optional(selectors, |value| Ok((self.field(value)?, meaning.clone())))?);
        }
        let of_records = |ends, decimals| Meaning::Bounds { ends, decimals };
        rules.values.extend(optional(&envelope.bounds, |value| self.bounds(value, of_records))?);
        let of_request = |ends, decimals| Meaning::Asked { ends, decimals };
        rules.values.extend(optional(&envelope.asked, |value| self.bounds(value, of_request))?);
        let echo = |value: &Value| {
            let echo: schema::Echo = long_form(value)?;
            let decimals = echo.format.as_deref().map(decimals).transpose()?;
            Ok((self.field(&echo.at)?, self.place(&echo.from)?, decimals))
        };
        for (at, from, decimals) in optional(&envelope.echo, echo)? {
            let echo = rules.echoes.len();
            let as_number = |decimals| Meaning::EchoedNumber { echo, decimals };
            rules.values.push((at, decimals.map_or(Meaning::Echo(echo), as_number)));
            rules.echoes.push(from);
        }
        let callbacks = optional(&envelope.callback, |value| self.place(value))?;
        rules.callbacks = rules.echoes.len()..rules.echoes.len() + callbacks.len();
        rules.echoes.extend(callbacks);
        Ok(rules)
    }

    fn bounds(
        &self,
        value: &Value,
        meaning: fn(Vec<(usize, bool)>, Option<usize>) -> Meaning,
    ) -> Result<(Selector, Meaning), String> {
        let bounds: schema::Bounds = long_form(value)?;
        let end = |name: &String| match name.rsplit_once('.') {
            Some((dimension, end @ ("low" | "high"))) => Ok((
                self.space.index_of(dimension).map_err(|error| error.to_string())?,
                end == "high",
            )),
            _ => Err(format!("{name:?} is not an end of a dimension; write one like \"lat.low\"")),
        };
        let ends = bounds.numbers.iter().map(end).collect::<Result<_, _>>()?;
        Ok((self.field(&bounds.at)?, meaning(ends, bounds.decimals.map(usize::from))))
    }

    fn in_soap_header(
        &self,
        table: &schema::Operation,
        path: &[&str],
    ) -> Result<Selector, Mistake> {
        Selector::parse(&header_selector(path), self.namespaces)
            .map_err(|why| Mistake::at(&table.name, why))
    }
}

/// Reads a picture of a number, such as `0.00` or `0.0#`.
fn decimals(picture: &str) -> Result<Decimals, String> {
    let zeros = picture.strip_prefix("0.").map(|rest| rest.trim_end_matches('#'));
    match zeros.filter(|zeros| zeros.len() <= 20 && zeros.bytes().all(|byte| byte == b'0')) {
        Some(zeros) if picture.ends_with('#') => Ok(Decimals::AtLeast(zeros.len())),
        Some(zeros) => Ok(Decimals::Exactly(zeros.len())),
        None => Err(format!(
            "{picture:?} is no format of a number; write one like \"0.00\" or \"0.0#\""
        )),
    }
}
