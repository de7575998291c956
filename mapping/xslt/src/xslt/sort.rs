//! `xsl:sort` (XSLT 1.0 §10). Sorting is stable, text is in code-point order,
//! and NaN comes before every number.

use std::borrow::Cow;
use std::cmp::Ordering;

use crate::error::{Error, Result, excerpt};
use crate::node::Node;
use crate::xpath::ValueTemplate;
use crate::xpath::eval::{Context, Evaluator};
use crate::xpath::syntax::{Expr, Kind};

/// The values of each attribute, the default first.
const DATA_TYPES: [&str; 2] = ["text", "number"];
const ORDERS: [&str; 2] = ["ascending", "descending"];

#[derive(Debug)]
pub(super) struct SortKey {
    pub(super) value: Expr,
    pub(super) data_type: Option<ValueTemplate>,
    pub(super) order: Option<ValueTemplate>,
}

/// One key's value for every node.
struct Column<'a> {
    cells: Vec<Cell<'a>>,
    descending: bool,
}

#[derive(PartialEq, PartialOrd)]
enum Cell<'a> {
    NotANumber,
    Number(f64),
    Text(Cow<'a, str>),
}

/// Sorts `nodes`, which were selected at `context`.
pub(super) fn sort<'a>(
    nodes: Vec<Node<'a>>,
    keys: &'a [SortKey],
    evaluator: &mut Evaluator<'a, '_>,
    context: &Context<'a>,
) -> Result<Vec<Node<'a>>> {
    if keys.is_empty() {
        return Ok(nodes);
    }
    let columns = keys
        .iter()
        .map(|key| key.column(&nodes, evaluator, context))
        .collect::<Result<Vec<_>>>()?;
    let mut rows: Vec<usize> = (0..nodes.len()).collect();
    rows.sort_by(|&a, &b| {
        let mut orderings = columns.iter().map(|column| column.compare(a, b));
        orderings.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
    });
    evaluator.budget.allocate(size_of_val(nodes.as_slice()))?;
    Ok(rows.into_iter().map(|row| nodes[row]).collect())
}

impl SortKey {
    /// Refuses what is already known to be wrong.
    pub(super) fn check(&self) -> Result<()> {
        for (setting, choices) in [(&self.data_type, DATA_TYPES), (&self.order, ORDERS)] {
            if let Some(text) = setting.as_ref().and_then(ValueTemplate::constant) {
                is_second(text, choices)?;
            }
        }
        Ok(())
    }

    /// Works out the key for each node, and pays for comparing them.
    fn column<'a>(
        &'a self,
        nodes: &[Node<'a>],
        evaluator: &mut Evaluator<'a, '_>,
        context: &Context<'a>,
    ) -> Result<Column<'a>> {
        evaluator.current = context.node;
        let mut choose = |setting: &Option<ValueTemplate>, choices| match setting {
            Some(template) => is_second(&template.expand(evaluator, context)?, choices),
            None => Ok(false),
        };
        let numeric = choose(&self.data_type, DATA_TYPES)?;
        let descending = choose(&self.order, ORDERS)?;

        evaluator.budget.step(1)?;
        evaluator.budget.sort(nodes.len())?;
        evaluator.budget.allocate(nodes.len() * size_of::<Cell>())?;
        let rounds = nodes.len().max(1).ilog2() as usize;
        let mut cells = Vec::with_capacity(nodes.len());
        for (index, &node) in nodes.iter().enumerate() {
            let context = Context { node, position: index + 1, size: nodes.len() };
            evaluator.current = node;
            cells.push(if !numeric {
                let text = evaluator.string(&self.value, &context)?;
                evaluator.budget.read(text.len().saturating_mul(rounds) / 8)?;
                Cell::Text(text)
            } else if self.value.kind() == Kind::Number {
                Cell::number(evaluator.number(&self.value, &context)?)
            } else {
                let text = evaluator.string(&self.value, &context)?;
                Cell::number(evaluator.parse_number(&text)?)
            });
        }
        Ok(Column { cells, descending })
    }
}

impl Cell<'_> {
    fn number(number: f64) -> Self {
        if number.is_nan() { Cell::NotANumber } else { Cell::Number(number) }
    }
}

impl Column<'_> {
    fn compare(&self, a: usize, b: usize) -> Ordering {
        let ordering = self.cells[a].partial_cmp(&self.cells[b]).unwrap_or(Ordering::Equal);
        if self.descending { ordering.reverse() } else { ordering }
    }
}

fn is_second(text: &str, [first, second]: [&str; 2]) -> Result<bool> {
    if text != first && text != second {
        let text = excerpt(text);
        return Err(Error::new(format!(
            "xsl:sort cannot sort by `{text}`; write `{first}` or `{second}`"
        )));
    }
    Ok(text == second)
}
