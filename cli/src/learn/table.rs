//! Finds the header and the rows of a CSV reply, among any titles, comments and units.

use std::collections::BTreeMap;

use super::document::Node;
use super::scale::looks_like_value;

const DELIMITERS: [u8; 4] = *b"|\t;,";

struct Row {
    /// Counted from 1.
    line: usize,
    fields: Vec<String>,
}

/// Rows have the step `*`, and the lines above the header `#1`, `#2` and so on.
pub(super) fn read(text: &str) -> Option<Node> {
    let (header, rows) = DELIMITERS
        .iter()
        .filter_map(|&it| table(text, it))
        .max_by_key(|(header, rows)| (rows.len(), header.fields.len()))?;
    let names: Vec<_> =
        header.fields.iter().map(|name| name.trim_start_matches('#').trim()).collect();
    let has_values = |row: &&Row| row.fields.iter().any(|field| looks_like_value(field));
    // A row of units has no number or time.
    let records = rows.iter().skip_while(|row| !has_values(row)).map(|row| {
        let fields = names.iter().zip(&row.fields).filter(|(name, _)| !name.is_empty());
        Node::branch(
            "*",
            fields.map(|(name, field)| Node::leaf((*name).to_owned(), field)).collect(),
        )
    });
    let titles = text.lines().take(header.line - 1).zip(1..);
    let titles = titles.map(|(line, number)| Node::leaf(format!("#{number}"), line));
    Some(Node::branch("", titles.chain(records).collect()))
}

/// The header is the first of the rows that have the usual number of fields.
fn table(text: &str, delimiter: u8) -> Option<(Row, Vec<Row>)> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true).trim(csv::Trim::All);
    let row = |record: csv::StringRecord| {
        let start = record.position()?.byte() as usize;
        let blank = text[start..]
            .bytes()
            .take_while(|byte| b"\r\n".contains(byte))
            .filter(|&byte| byte == b'\n')
            .count();
        let fields = record.iter().map(|field| field.trim_matches('"').to_owned()).collect();
        Some(Row { line: record.position()?.line() as usize + blank, fields })
    };
    let mut rows: Vec<_> = builder
        .from_reader(text.as_bytes())
        .into_records()
        .filter_map(|it| row(it.ok()?))
        .collect();
    let mut counts = BTreeMap::<_, usize>::new();
    rows.iter().for_each(|row| *counts.entry(row.fields.len()).or_default() += 1);
    let (width, _) =
        counts.into_iter().filter(|&(width, _)| width > 1).max_by_key(|&(_, count)| count)?;
    rows.retain(|row| row.fields.len() == width);
    // A comment may happen to have as many fields, and a header may be written as a comment.
    let comments = rows.iter().take_while(|row| row.fields[0].starts_with('#')).count();
    let is_header = |row: &Row| !row.fields.iter().any(|field| looks_like_value(field));
    let at = if comments == 0 || rows.get(comments).is_some_and(is_header) {
        comments
    } else {
        comments - 1
    };
    let mut rows = rows.into_iter().skip(at);
    Some((rows.next()?, rows.filter(|row| !row.fields[0].starts_with("# ")).collect()))
}
