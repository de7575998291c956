//! Comparisons (XPath 1.0 §3.4). Two node-sets are compared in linear time,
//! although the rule speaks of every pair.

use std::collections::HashSet;

use super::eval::Evaluator;
use super::syntax::Comparison;
use crate::error::Result;
use crate::node::Node;
use crate::value::Value;

impl Evaluator<'_, '_> {
    pub(super) fn compare(
        &mut self,
        left: Value<'_>,
        comparison: Comparison,
        right: Value<'_>,
    ) -> Result<bool> {
        use Value::{Boolean, Fragment, Nodes, Number};
        let by_truth = match (&left, &right) {
            (Boolean(_), Nodes(_) | Fragment(_)) | (Nodes(_) | Fragment(_), Boolean(_)) => true,
            (Boolean(_), _) | (_, Boolean(_)) => comparison.is_equality(),
            _ => false,
        };
        if by_truth {
            return Ok(comparison.of_numbers(left.boolean().into(), right.boolean().into()));
        }
        let by_text =
            comparison.is_equality() && !matches!((&left, &right), (Number(_), _) | (_, Number(_)));
        match (left, right) {
            (Nodes(left), Nodes(right)) => self.compare_sets(&left, comparison, &right),
            (Nodes(nodes), other) => self.compare_each(&nodes, comparison, other, by_text),
            (other, Nodes(nodes)) => {
                self.compare_each(&nodes, comparison.mirrored(), other, by_text)
            }
            (left, right) if by_text => {
                Ok(comparison.of_strings(&self.string_of(left)?, &self.string_of(right)?))
            }
            (left, right) => {
                Ok(comparison.of_numbers(self.number_of(left)?, self.number_of(right)?))
            }
        }
    }

    fn compare_each(
        &mut self,
        nodes: &[Node<'_>],
        comparison: Comparison,
        other: Value<'_>,
        by_text: bool,
    ) -> Result<bool> {
        if by_text {
            let other = self.string_of(other)?;
            self.any_text(nodes, |text| comparison.of_strings(text, &other))
        } else {
            let other = self.number_of(other)?;
            for &node in nodes {
                if comparison.of_numbers(self.number_value(node)?, other) {
                    return Ok(true);
                }
            }
            Ok(false)
        }
    }

    fn compare_sets(
        &mut self,
        left: &[Node<'_>],
        comparison: Comparison,
        right: &[Node<'_>],
    ) -> Result<bool> {
        if let [only] = right {
            let other = Value::String(self.string_value(*only)?);
            return self.compare_each(left, comparison, other, comparison.is_equality());
        }
        if comparison.is_equality() {
            let others = right.iter().map(|&node| self.string_value(node));
            let others = others.collect::<Result<HashSet<_>>>()?;
            return self.any_text(left, |text| match comparison {
                Comparison::Equal => others.contains(text),
                _ => others.len() > usize::from(others.contains(text)),
            });
        }
        // Only the most favourable number matters. `max` and `min` pass over NaN.
        let mut best = f64::NAN;
        for &node in right {
            let number = self.number_value(node)?;
            best = match comparison {
                Comparison::Less | Comparison::LessOrEqual => best.max(number),
                _ => best.min(number),
            };
        }
        self.compare_each(left, comparison, Value::Number(best), false)
    }

    fn any_text(&mut self, nodes: &[Node<'_>], holds: impl Fn(&str) -> bool) -> Result<bool> {
        for &node in nodes {
            if holds(&self.string_value(node)?) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Comparison {
    fn is_equality(self) -> bool {
        matches!(self, Comparison::Equal | Comparison::NotEqual)
    }

    /// The same comparison with its sides swapped.
    fn mirrored(self) -> Comparison {
        match self {
            Comparison::Less => Comparison::Greater,
            Comparison::LessOrEqual => Comparison::GreaterOrEqual,
            Comparison::Greater => Comparison::Less,
            Comparison::GreaterOrEqual => Comparison::LessOrEqual,
            Comparison::Equal | Comparison::NotEqual => self,
        }
    }

    fn of_strings(self, left: &str, right: &str) -> bool {
        (left == right) == (self == Comparison::Equal)
    }

    fn of_numbers(self, left: f64, right: f64) -> bool {
        match self {
            Comparison::Equal => left == right,
            Comparison::NotEqual => left != right,
            Comparison::Less => left < right,
            Comparison::LessOrEqual => left <= right,
            Comparison::Greater => left > right,
            Comparison::GreaterOrEqual => left >= right,
        }
    }
}
