//! Parses one `SELECT` from one table, with no clause that makes its rows depend on each other.
//!
//! So it has no join, subquery, window, limit, total, `DISTINCT`, or descending first sort key.

use super::expression::Expression;
use super::tokens::{Cursor, Kind};

const NAME: [Kind; 2] = [Kind::Word, Kind::QuotedName];

#[derive(Default)]
pub(super) struct Select<'t> {
    /// Each with its alias.
    pub(super) columns: Vec<(Expression<'t>, Option<&'t str>)>,
    /// All of these must hold for a row to be read.
    pub(super) conditions: Vec<Expression<'t>>,
    pub(super) groups: Vec<Expression<'t>>,
    pub(super) fill: Option<Expression<'t>>,
    pub(super) having: Option<Expression<'t>>,
    pub(super) order: Vec<Expression<'t>>,
    /// Where its last clause ends.
    pub(super) end: usize,
}

impl<'t> Select<'t> {
    pub(super) fn parse(mut cursor: Cursor<'t>) -> Option<Self> {
        let cursor = &mut cursor;
        cursor.expect("select")?;
        let mut select = Self { columns: separated(cursor, column)?, ..Self::default() };
        cursor.expect("from")?;
        table(cursor)?;
        for clause in ["prewhere", "where"] {
            if cursor.take(clause) {
                Expression::parse(cursor)?.split_into(&mut select.conditions);
            }
        }
        if cursor.take("group by") {
            select.groups = separated(cursor, Expression::parse)?;
        }
        if cursor.take("fill") {
            select.fill = Some(Expression::parse(cursor)?);
        }
        if cursor.take("having") {
            select.having = Some(Expression::parse(cursor)?);
        }
        if cursor.take("order by") {
            select.order.push(Expression::parse(cursor)?);
            cursor.take("asc");
            while cursor.take(",") {
                select.order.push(Expression::parse(cursor)?);
                cursor.take_any(&["asc", "desc"]);
            }
        }
        if cursor.take("format") {
            cursor.take_kind(&[Kind::Word])?;
        }
        select.end = cursor.end();
        cursor.take(";");
        cursor.peek().is_none().then_some(select)
    }
}

fn column<'t>(cursor: &mut Cursor<'t>) -> Option<(Expression<'t>, Option<&'t str>)> {
    let value = Expression::parse(cursor)?;
    let has_bare_alias = cursor.peek().is_some_and(|it| NAME.contains(&it.kind) && !it.is("from"));
    let is_keyword = value.name().is_some_and(|it| {
        ["distinct", "top", "all"].iter().any(|word| it.eq_ignore_ascii_case(word))
    });
    if is_keyword {
        return None;
    }
    let alias =
        if cursor.take("as") || has_bare_alias { Some(cursor.take_kind(&NAME)?) } else { None };
    Some((value, alias.map(|it| it.trim_matches(['"', '`']))))
}

fn table(cursor: &mut Cursor<'_>) -> Option<()> {
    cursor.take_kind(&NAME)?;
    while cursor.take_any(&[". .", "."]).is_some() {
        cursor.take_kind(&NAME)?;
    }
    cursor.take("final");
    Some(())
}

fn separated<'t, T>(
    cursor: &mut Cursor<'t>,
    item: impl Fn(&mut Cursor<'t>) -> Option<T>,
) -> Option<Vec<T>> {
    let mut items = vec![item(cursor)?];
    while cursor.take(",") {
        items.push(item(cursor)?);
    }
    Some(items)
}
