//! Parallel arrays: one for each field, in which the same place belongs to the same record.
//!
//! In the plain form, the first array has a row for each record, and the others are empty. In XML,
//! where an array may have no element of its own, an instruction marks the place of each other one.

use std::ops::Range;

use super::elements::Elements;
use crate::json::{self, span_of};
use crate::reply::layout::Layout;
use crate::reply::memory::{Claim, Meter};
use crate::reply::part::{Part, Reader, mismatch};
use crate::reply::{Unkept, batches, indexer::Run};
use crate::selector::{Selector, Source};
use crate::xml::{self, Splice};

const ROW: &str = "cellway-row";
/// Selects the rows of the plain form.
pub(crate) const XML_ROWS: &str = "xpath://*[local-name()='cellway-row']";

/// The items of one array.
struct Array {
    span: Range<usize>,
    items: Vec<Range<usize>>,
}

/// Gives the plain form, and what stood between items.
pub(super) fn unpack(
    layout: &Layout,
    text: &str,
    meter: &Meter<'_>,
    claim: &Claim,
) -> Result<(String, String), Unkept> {
    let working = meter.empty_claim();
    let is_xml = layout.is_xml();
    let document = is_xml.then(|| batches::parse(text, &working)).transpose()?;
    let root = match &document {
        Some(document) => Part::root_of(document),
        None => Part::Json(json::parse(text).map_err(Unkept::Unreadable)?),
    };
    let reader = Reader::new(text, meter);
    let find = |selector| Array::find(&reader, selector, &root, &working);
    let arrays = layout.arrays.iter().map(find).collect::<Result<Vec<_>, _>>()?;
    let count = check(&layout.arrays, &arrays)?;

    let usual = if is_xml { "" } else { "," };
    let separator = match &arrays[0].items[..] {
        [first, second, ..] => &text[first.end..second.start],
        _ => usual,
    };
    let (open, close) = match is_xml {
        true => (format!("<{ROW}>"), format!("</{ROW}>")),
        false => ("[".to_owned(), "]".to_owned()),
    };
    claim.add(4 * (text.len() + count * (open.len() + close.len() + arrays.len())))?;
    let mut rows = String::new();
    for record in 0..count {
        let fields: Vec<_> = arrays.iter().map(|it| &text[it.items[record].clone()]).collect();
        rows.extend([if record == 0 { "" } else { usual }, &open, &fields.join(usual), &close]);
    }
    let mut splices = vec![(arrays[0].span.clone(), rows)];
    for (number, array) in arrays.iter().enumerate().skip(1) {
        let mark = if is_xml && count > 0 { instruction(number) } else { String::new() };
        splices.push((array.span.clone(), mark));
    }
    Ok((xml::apply(text, splices), separator.to_owned()))
}

/// Gives their common length.
fn check(selectors: &[Selector], arrays: &[Array]) -> Result<usize, Unkept> {
    let count = arrays.first().map_or(0, |first| first.items.len());
    for (number, (selector, array)) in selectors.iter().zip(arrays).enumerate() {
        let overlaps =
            |other: &Array| other.span.start < array.span.end && array.span.start < other.span.end;
        if array.items.len() != count {
            return Err(mismatch(selector, "its array is not as long as the first of `arrays`"));
        } else if arrays[..number].iter().any(overlaps) {
            return Err(mismatch(selector, "its array overlaps another of `arrays`"));
        }
    }
    Ok(count)
}

pub(super) fn pack(layout: &Layout, text: &str, separator: &str) -> Option<String> {
    let (rows, places) =
        if layout.is_xml() { xml_rows(layout, text)? } else { json_rows(layout, text)? };
    let array = |(number, place): (usize, Range<usize>)| -> Option<Splice> {
        let items = rows.iter().map(|row| row.get(number).copied()).collect::<Option<Vec<_>>>()?;
        Some((place, items.join(separator)))
    };
    Some(xml::apply(text, places.into_iter().enumerate().map(array).collect::<Option<_>>()?))
}

/// The fields of each row, and the place of each array.
type Rows<'t> = (Vec<Vec<&'t str>>, Vec<Range<usize>>);

fn xml_rows<'t>(layout: &Layout, text: &'t str) -> Option<Rows<'t>> {
    let elements = Elements::read_answer(text)?;
    let rows: Vec<_> = elements.all().filter(|&it| elements.name(it) == ROW).collect();
    let Some((&first, &last)) = rows.first().zip(rows.last()) else { return Some(Rows::default()) };
    let run = elements.span(first).start..elements.span(last).end;
    let mut places = vec![run.clone()];
    for mark in (1..layout.arrays.len()).map(instruction) {
        let after = || Some(run.end + text[run.end..].find(&mark)?);
        let start = text[..run.start].find(&mark).or_else(after)?;
        places.push(start..start + mark.len());
    }
    let fields = |&row: &usize| elements.children(row).map(|it| elements.text(it)).collect();
    Some((rows.iter().map(fields).collect(), places))
}

fn json_rows<'t>(layout: &Layout, text: &'t str) -> Option<Rows<'t>> {
    let container = |selector: &Selector| match &selector.source {
        Source::Json(path) => path.container(text.trim()),
        _ => None,
    };
    let arrays = layout.arrays.iter().map(container).collect::<Option<Vec<_>>>()?;
    let rows = json::each_item(arrays.first()?).map(json::items).collect();
    let inside = |array: &&str| span_of(array[1..array.len() - 1].trim(), text);
    Some((rows, arrays.iter().map(inside).collect()))
}

fn instruction(array: usize) -> String {
    format!("<?cellway-array {array}?>")
}

impl Array {
    fn find(
        reader: &Reader,
        selector: &Selector,
        root: &Part<'_>,
        claim: &Claim,
    ) -> Result<Self, Unkept> {
        let mut run = Run::default();
        let mut items = Vec::new();
        reader.find(selector, root, &mut |item| {
            claim.push(&mut items, run.extend(reader, selector, &item)?)
        })?;
        Ok(Self { span: run.finish(reader.reply(), selector, root)?, items })
    }
}
