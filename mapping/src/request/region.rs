//! Reads the region that a request states, and states another in its place.

use std::cmp::Ordering;

use cellway_space::{Axes, End, Interval, Notation, Region, Space, Value};
use cellway_xslt::roxmltree::{Document, NodeId};
use cellway_xslt::{Budget, Element, Stylesheet};

use super::buckets::Buckets;
use super::model::{Model, Side};
use super::view::{Edits, View};
use super::{Forward, Reason};
use crate::selector::Selector;
use crate::service::{Mapper, Stated};
use crate::times::Translated;
use crate::{Operation, Times};

/// Stands for a value of the region when the rest of a request is digested.
const BLANK: &str = "\0";

pub(super) struct Found<'a> {
    pub(super) region: Region,
    pub(super) ranges: Axes,
    pub(super) points: Axes,
    pub(super) notation: Notation,
    /// See [`Query::time_grain`](super::Query::time_grain).
    pub(super) translated_grain: Option<i64>,
    /// The ends that lie past the limits of the space, as they were written.
    pub(super) overhang: Vec<String>,
    pub(super) buckets: Option<Buckets>,
    /// See [`Query::is_floating`](super::Query::is_floating).
    pub(super) is_floating: bool,
    /// Blanks out the values that state the region.
    pub(super) blanks: Edits<'a>,
}

/// Reads the values that state a region, and blanks them out.
struct Taker<'t, 'a> {
    view: &'t View<'a>,
    blanks: Edits<'a>,
    translated_grain: Option<i64>,
}

pub(super) fn find<'a>(
    space: &Space,
    operation: &'a Operation,
    view: &View<'a>,
    budget: &mut Budget,
) -> Result<Found<'a>, Forward> {
    let mut taker = Taker { view, blanks: Edits::default(), translated_grain: None };
    let mut stated = Vec::new();
    match &operation.mapper {
        Mapper::Selectors(dimensions) => {
            for (index, selectors) in dimensions {
                let mut need = |it| taker.need(it, operation.times[*index].as_ref(), budget);
                let texts = match selectors {
                    Stated::Point(point) => Stated::Point(need(point)?),
                    Stated::Range { low, high } => Stated::Range {
                        low: (need(&low.0)?, low.1),
                        high: (need(&high.0)?, high.1),
                    },
                };
                stated.push((*index, texts));
            }
        }
        Mapper::Statement(statement) => return statement.find(space, view),
        Mapper::Stylesheet { stylesheet, template } => {
            stated = transform(space, stylesheet, view.document.ok_or_else(not_xml)?, &[], budget)?;
            for (selector, _) in template {
                taker.take(selector, None, budget)?;
            }
        }
    }
    let Taker { blanks, translated_grain, .. } = taker;
    let overhang = clamp(space, operation, &mut stated);
    let is_floating = round(space, operation, &mut stated);
    Ok(Found { blanks, translated_grain, overhang, is_floating, ..assemble(space, &stated)? })
}

/// Rounds a point down, and a range outwards, where the definition says so. Says whether that has
/// changed any.
fn round(space: &Space, operation: &Operation, stated: &mut [(usize, Stated<String>)]) -> bool {
    let mut has_changed = false;
    for &(axis, grain) in &operation.rounding {
        let ends = match stated.iter_mut().find(|(stated, _)| *stated == axis) {
            Some((_, Stated::Point(point))) => vec![(point, 0)],
            Some((_, Stated::Range { low, high })) => {
                vec![(&mut low.0, 0), (&mut high.0, grain - 1)]
            }
            None => continue,
        };
        let kind = space.dimensions()[axis].kind();
        for (text, reach) in ends {
            if let Some(Value::Time(time)) = kind.parse(text)
                && time % grain != 0
            {
                let reached = time.saturating_add(reach);
                *text =
                    kind.format(&Value::Time(reached.saturating_sub(reached.rem_euclid(grain))));
                has_changed = true;
            }
        }
    }
    has_changed
}

/// Moves each end that is open, or lies where the origin has nothing, to the limit of its
/// dimension. Gives the texts of those ends.
fn clamp(
    space: &Space,
    operation: &Operation,
    stated: &mut [(usize, Stated<String>)],
) -> Vec<String> {
    let mut overhang = Vec::new();
    for (axis, stated) in stated {
        let Stated::Range { low, high } = stated else { continue };
        if !operation.bounded.has(*axis) || !operation.has_records() {
            continue;
        }
        let dimension = &space.dimensions()[*axis];
        let (min, max) = dimension.stated(&dimension.extent(), Default::default());
        for (end, limit, past) in [(low, min, Ordering::Less), (high, max, Ordering::Greater)] {
            let is_past = match dimension.kind().parse(&end.0) {
                Some(value) => value.cmp(&limit) == past,
                None => matches!(end.0.trim(), ".." | ""),
            };
            if is_past {
                let at_limit = (dimension.kind().format(&limit), End::Inclusive);
                overhang.push(std::mem::replace(end, at_limit).0);
            }
        }
    }
    overhang
}

impl<'a> Taker<'_, 'a> {
    /// Gives a time in its standard form.
    fn take(
        &mut self,
        selector: &'a Selector,
        times: Option<&Times>,
        budget: &mut Budget,
    ) -> Result<Option<String>, Forward> {
        let unusable = |why| Reason::NoRegion.because(why);
        let Some(slot) = self.view.select(selector, budget).map_err(unusable)? else {
            return Ok(None);
        };
        let translated =
            times.map_or(Ok(None), |it| it.translate(&slot.value)).map_err(unusable)?;
        let Some(Translated { standard, form, grain }) = translated else {
            self.blanks.set(selector, &slot, BLANK);
            return Ok(Some(slot.value));
        };
        // An origin may read each form in its own way, so the form is a part of the variant.
        self.blanks.set(selector, &slot, &format!("{BLANK}{}", form.replace(' ', "_")));
        self.translated_grain = self.translated_grain.max(Some(grain));
        Ok(Some(standard))
    }

    fn need(
        &mut self,
        selector: &'a Selector,
        times: Option<&Times>,
        budget: &mut Budget,
    ) -> Result<String, Forward> {
        self.take(selector, times, budget)?.ok_or_else(|| {
            Reason::NoRegion.because(format!(
                "{} finds no value; check its names, and in XML their namespaces",
                selector.text
            ))
        })
    }
}

/// The region that is stated, with no blanks.
pub(super) fn assemble<'a>(
    space: &Space,
    stated: &[(usize, Stated<String>)],
) -> Result<Found<'a>, Forward> {
    let mut region = space.whole().clone();
    let mut notation = Notation::default();
    for (index, stated) in stated {
        let ends = match stated {
            Stated::Point(text) => [(&text[..], End::Inclusive); 2],
            Stated::Range { low, high } => [(&low.0[..], low.1), (&high.0[..], high.1)],
        };
        let mut written = Notation::default();
        region.set(*index, interval(space, *index, ends, &mut written)?);
        if let Stated::Range { .. } = stated {
            notation = notation | written;
        }
    }
    let axes = |point| {
        let of_kind =
            stated.iter().filter(|(_, stated)| matches!(stated, Stated::Point(_)) == point);
        of_kind.map(|(index, _)| *index).collect()
    };
    Ok(Found {
        region,
        ranges: axes(false),
        points: axes(true),
        notation,
        translated_grain: None,
        overhang: Vec::new(),
        buckets: None,
        is_floating: false,
        blanks: Edits::default(),
    })
}

/// Reads the ends of one range, and adds how they are written to `notation`.
pub(super) fn interval(
    space: &Space,
    index: usize,
    [low, high]: [(&str, End); 2],
    notation: &mut Notation,
) -> Result<Interval, Forward> {
    let misread = |error| {
        Reason::NoRegion.because(format!("{error}, or change the dimension's `type` or `format`"))
    };
    let dimension = &space.dimensions()[index];
    let mut read = |(text, end): (&str, End)| {
        let value = space.value(index, text).map_err(misread)?;
        *notation = *notation | dimension.kind().notation(text, &value);
        Ok((value, end))
    };
    let interval = dimension.interval(read(low)?, read(high)?);
    let name = dimension.name();
    // Corners are never sorted: origins swap them, wrap them, or find nothing.
    if interval.is_empty() {
        return Err(
            Reason::EmptyRange.because(format!("the range of `{name}` is reversed or empty"))
        );
    }
    if !space.whole().intervals()[index].contains(&interval) {
        let low = low.0.trim();
        let high = high.0.trim();
        let space = space.describe(space.whole());
        let why = format!(
            "`{name}` from {low:.64?} to {high:.64?} goes beyond {space}; widen its `min` or `max`"
        );
        return Err(Reason::OutsideSpace.because(why));
    }
    Ok(interval)
}

/// How closely a generated request follows the notation of its sample.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Imitation {
    /// It uses a notation that both ends of a range have.
    Shared,
    /// Each end is written as the sample writes that end.
    EachEnd,
}

/// The edits that make the request ask for `ends`: a low and a high value for each dimension.
pub(super) fn restate<'a>(
    space: &Space,
    operation: &'a Operation,
    view: &View<'a>,
    ends: &[(Value, Value)],
    imitation: Imitation,
) -> Result<Edits<'a>, Forward> {
    let budget = &mut Budget::default();
    let select = |selector, budget: &mut Budget| {
        view.select(selector, budget).map_err(|why| Reason::NoRegion.because(why))
    };
    let mut edits = Edits::default();
    match &operation.mapper {
        Mapper::Selectors(dimensions) => {
            for (index, selectors) in dimensions {
                let is_rounded = operation.rounding.iter().any(|(axis, _)| axis == index);
                let (low, high) = match selectors {
                    Stated::Range { low, high } => (&low.0, &high.0),
                    Stated::Point(point) if is_rounded => (point, point),
                    Stated::Point(_) => continue,
                };
                let Some((old_low, old_high)) = select(low, budget)?.zip(select(high, budget)?)
                else {
                    continue;
                };
                let kind = space.dimensions()[*index].kind();
                let times = operation.times[*index].as_ref();
                let models = [&old_low, &old_high].map(|old| Model::new(kind, times, &old.value));
                let imitates =
                    imitation == Imitation::EachEnd || models[0].notation() == models[1].notation();
                let (new_low, new_high) = &ends[*index];
                edits.set(low, &old_low, &models[0].write(new_low, Side::Low, imitates));
                edits.set(high, &old_high, &models[1].write(new_high, Side::High, imitates));
            }
        }
        Mapper::Statement(statement) => {
            return statement.restate(view, &ends[statement.axis], None);
        }
        Mapper::Stylesheet { template, .. } => {
            let written = space.dimensions().iter().zip(ends);
            let texts: Vec<_> = written
                .flat_map(|(it, (low, high))| [low, high].map(|end| it.kind().format(end)))
                .collect();
            let context = view.document.ok_or_else(not_xml)?.root();
            for (selector, value) in template {
                let value = value.render(context, &texts, budget);
                let value = value.map_err(|error| Reason::StylesheetFailed.because(error))?;
                if let Some(slot) = select(selector, budget)? {
                    edits.set(selector, &slot, &value);
                }
            }
        }
    }
    Ok(edits)
}

fn not_xml() -> Forward {
    Reason::NoRegion.because("a stylesheet needs an XML body")
}

/// Runs a mapping stylesheet and reads the `<region>` that it yields.
pub(super) fn transform(
    space: &Space,
    stylesheet: &Stylesheet,
    document: &Document<'_>,
    substitutes: &[(NodeId, &str)],
    budget: &mut Budget,
) -> Result<Vec<(usize, Stated<String>)>, Forward> {
    let failed = |why: String| Reason::StylesheetFailed.because(why);
    let output = stylesheet.transform_as_if(document, substitutes, budget).map_err(|error| {
        failed(match error.line {
            Some(line) => format!("line {line} of the stylesheet: {error}"),
            None => error.message,
        })
    })?;
    let region = match output.elements().collect::<Vec<_>>()[..] {
        [region] if region.local_name() == "region" => region,
        [] => {
            return Err(
                Reason::NoRegion.because("the stylesheet yields no <region> for this request")
            );
        }
        _ => return Err(failed("the stylesheet must yield one <region> element".to_owned())),
    };
    let mut stated: Vec<(usize, _)> = Vec::new();
    for element in region.elements() {
        let (index, range) = read_range(space, element).map_err(failed)?;
        if stated.iter().any(|(seen, _)| *seen == index) {
            let name = space.dimensions()[index].name();
            return Err(failed(format!("the stylesheet yields `{name}` twice; yield it once")));
        }
        stated.push((index, range));
    }
    Ok(stated)
}

fn read_range(space: &Space, element: &Element) -> Result<(usize, Stated<String>), String> {
    let kind = element.local_name();
    let text = |name: &str| {
        let value = element.attribute(name).map(str::to_owned);
        value.ok_or_else(|| {
            format!("the stylesheet yields a <{kind}> without `{name}`; add the attribute")
        })
    };
    let end = |name: &str| match element.attribute(name) {
        None | Some("false") => Ok(End::Inclusive),
        Some("true") => Ok(End::Exclusive),
        Some(other) => Err(format!("the stylesheet yields {name}={other:?}; yield true or false")),
    };
    let stated = match kind {
        "point" => Stated::Point(text("value")?),
        "range" => Stated::Range {
            low: (text("low")?, end("low-exclusive")?),
            high: (text("high")?, end("high-exclusive")?),
        },
        _ => {
            return Err(format!(
                "the stylesheet yields <{kind}> in <region>; yield <range> or <point>"
            ));
        }
    };
    Ok((space.index_of(&text("dimension")?).map_err(|error| error.to_string())?, stated))
}
