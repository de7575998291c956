//! Makes a [`Query`] of a request whose operation and region are known.

use std::sync::Arc;

use cellway_space::{Interval, Kind, TimeFormat, Value};
use cellway_xslt::Budget;

use super::buckets::Buckets;
use super::query::{Echo, Fringe, Page, Query, Step};
use super::region::Found;
use super::view::{Edits, Place, View};
use super::{Forward, Reason, renew, secrets, variant};
use crate::reply::{Limit, digest};
use crate::selector::Selector;
use crate::service::Stepping;
use crate::{Operation, Service};

const MILLISECOND: i64 = 1_000_000;

impl Service {
    pub(super) fn query<'a>(
        &self,
        operation: &'a Arc<Operation>,
        view: &View<'a>,
        found: Result<Found<'a>, Forward>,
        budget: &mut Budget,
    ) -> Result<Query, Forward> {
        match view.soap {
            Some(soap) if soap.is_secured() => {
                return Err(
                    Reason::Secured.because("only the origin can check a WS-Security header")
                );
            }
            Some(soap) if soap.is_batch() => {
                return Err(Reason::Batch.because("the SOAP body holds several calls"));
            }
            Some(soap) if soap.is_answered_elsewhere() => {
                return Err(Reason::AnsweredElsewhere.because("its reply goes to another address"));
            }
            _ => {}
        }
        if view.body.root.as_ref().is_some_and(|root| root.has_attachments) {
            return Err(Reason::NoRegion.because("only the origin can read its attachments"));
        }
        let mut found = found?;
        let has_links = operation.envelope.has_links();
        let params = if has_links { view.params_of(&found.blanks) } else { Vec::new() };
        let cap = self.cap(operation, view, &found, budget)?;
        let mut taker = Taker { view, budget, blanks: &mut found.blanks };

        let mut page = Page::default();
        if let Some(paging) = &operation.paging {
            page.limit = taker.count(&paging.limit, 1)?;
            page.offset = paging
                .offset
                .as_ref()
                .map(|offset| taker.count(offset, 0))
                .transpose()?
                .flatten()
                .unwrap_or(0);
        }
        let echoes: Vec<_> = operation
            .envelope
            .echoes
            .iter()
            .map(|echo| taker.take(echo))
            .collect::<Result<_, _>>()?;
        for harmless in &operation.ignore {
            taker.take(harmless)?;
        }
        let [created, expires] = &operation.timestamp;
        taker.take(created)?;
        let expires = taker.take(expires)?.and_then(|stated| renew::read_time(&stated.text));
        let step = operation
            .stepping
            .as_ref()
            .map(|stepping| step(stepping, view, &mut found, budget))
            .transpose()?;
        let of_buckets = |it: &Buckets| Step { axis: it.axis, size: it.width, phase: 0 };
        let step = step.or(found.buckets.as_ref().map(of_buckets));
        if !self.space.whole().contains(&found.region) {
            return Err(
                Reason::OutsideSpace.because("its times go beyond the dimension's `min` or `max`")
            );
        }

        let names = view
            .params
            .iter()
            .filter(|_| has_links)
            .map(|param| param.raw.split(|&byte| byte == b'=').next());
        let mut query = Query {
            operation: operation.clone(),
            variant: variant::digest(self, operation, view, &found, step),
            fringe: None,
            region: found.region,
            ranges: found.ranges,
            points: found.points,
            page,
            private: secrets::has_credentials(self, view, &found.blanks),
            notation: found.notation,
            translated_grain: found.translated_grain,
            expires,
            learnt_margin: None,
            shape_test: None,
            cap,
            soap: view.soap.is_some(),
            step,
            spelling: digest((
                names.collect::<Vec<_>>(),
                echoes.iter().map(Option::is_some).collect::<Vec<_>>(),
            )),
            overhang: (!found.overhang.is_empty()).then(|| digest(&found.overhang)),
            buckets: found.buckets.map(Arc::new),
            is_floating: found.is_floating,
            echoes,
            params,
        };
        query.fringe = Fringe::of(&self.space, &query);
        Ok(query)
    }

    /// The most records that the definition says a reply can have.
    fn cap<'a>(
        &self,
        operation: &'a Operation,
        view: &View<'a>,
        found: &Found<'a>,
        budget: &mut Budget,
    ) -> Result<Option<usize>, Forward> {
        let Some(layout) = &operation.records else { return Ok(None) };
        if let Some(unplaced) = found.ranges.iter().find(|&index| !layout.places(index)) {
            let name = self.space.dimensions()[unplaced].name();
            return Err(Reason::NoRegion
                .because(format!("records have no position on `{name}`; add it to `at`")));
        }
        let offset = layout.offset.as_ref().map(|offset| view.select(offset, budget)).transpose();
        if offset
            .map_err(|why| Reason::LaterPage.because(why))?
            .flatten()
            .is_some_and(|offset| !matches!(offset.value.trim(), "" | "0"))
        {
            return Err(Reason::LaterPage.because("only a first page can show a region whole"));
        }
        // These stay in the variant, since pages are not served.
        let mut taker = Taker { view, budget, blanks: &mut Edits::default() };
        let mut caps = Vec::new();
        for limit in &layout.limits {
            caps.extend(match limit {
                Limit::Fixed(count) => Some(*count),
                Limit::Requested(selector) => taker.count(selector, 1)?,
            });
        }
        Ok(caps.into_iter().min())
    }
}

/// Reads values that are no part of the variant.
struct Taker<'t, 'a> {
    view: &'t View<'a>,
    budget: &'t mut Budget,
    blanks: &'t mut Edits<'a>,
}

impl<'a> Taker<'_, 'a> {
    fn take(&mut self, selector: &'a Selector) -> Result<Option<Echo>, Forward> {
        let slot =
            self.view.select(selector, self.budget).map_err(|why| Reason::NoRegion.because(why))?;
        Ok(slot.map(|slot| {
            self.blanks.omit(selector, &slot);
            let json =
                if let Place::Json(value) = slot.place { Some(value.0.to_owned()) } else { None };
            Echo { text: slot.value, json }
        }))
    }

    fn count(&mut self, selector: &'a Selector, least: usize) -> Result<Option<usize>, Forward> {
        let read = |found: Echo| {
            let count = found
                .text
                .trim()
                .parse::<u32>()
                .ok()
                .map(|count| count as usize)
                .filter(|&count| count >= least && count.to_string() == found.text.trim());
            count.ok_or_else(|| {
                Reason::NoRegion.because(format!("{} is not a count", selector.text))
            })
        };
        self.take(selector)?.map(read).transpose()
    }
}

/// Reads the step, and stretches the region to the step after its last point, so that
/// neighbouring ranges meet.
fn step<'a>(
    stepping: &'a Stepping,
    view: &View<'a>,
    found: &mut Found<'a>,
    budget: &mut Budget,
) -> Result<Step, Forward> {
    let unusable =
        |why: &str| Reason::NoRegion.because(format!("{}: {why}", stepping.selector.text));
    let stated = Taker { view, budget, blanks: &mut found.blanks }.take(&stepping.selector)?;
    let size = stated
        .and_then(|stated| duration(&stated.text))
        .ok_or_else(|| unusable("it finds no step such as 15 or 1m"))?;
    let Interval { start: Value::Time(start), end: Value::Time(end) } =
        found.region.intervals()[stepping.axis]
    else {
        return Err(unusable("only times have steps"));
    };
    // Origins round finer times, each in its own way.
    if [size, start].iter().any(|time| time % MILLISECOND != 0) || end.rem_euclid(MILLISECOND) > 1 {
        return Err(unusable("the times are finer than milliseconds"));
    }
    let step = Step { axis: stepping.axis, size, phase: start.rem_euclid(size) };
    let end = step.at_or_after(end);
    if stepping.max_points.is_some_and(|most| end.abs_diff(start) / size.unsigned_abs() > most) {
        return Err(Reason::OutsideSpace.because("it asks for more than `max_points` steps"));
    }
    found.region.set(stepping.axis, Interval { start: Value::Time(start), end: Value::Time(end) });
    Ok(step)
}

/// Seconds, or a time with units from weeks down to milliseconds, in nanoseconds.
fn duration(text: &str) -> Option<i64> {
    if let Some(Value::Time(nanos)) = Kind::Time(TimeFormat::Unix).parse(text) {
        // An origin that reads it as a float may come out a millisecond short.
        return (nanos > 0 && (text.parse::<f64>().ok()? * 1e9) as i64 == nanos).then_some(nanos);
    }
    let mut rest = text;
    let mut millis = 0i64;
    for (unit, size) in [
        ("w", 604_800_000),
        ("d", 86_400_000),
        ("h", 3_600_000),
        ("m", 60_000),
        ("s", 1000),
        ("ms", 1),
    ] {
        let (digits, after) =
            rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len()));
        if let Some(after) = after.strip_prefix(unit).filter(|after| !after.starts_with('s')) {
            millis = millis.checked_add(digits.parse::<i64>().ok()?.checked_mul(size)?)?;
            rest = after;
        }
    }
    millis.checked_mul(MILLISECOND).filter(|&nanos| nanos > 0 && rest.is_empty())
}
