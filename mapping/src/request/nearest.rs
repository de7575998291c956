//! Finds the operation that a request most nearly matches, to tell a person why it did not.

use std::sync::Arc;

use cellway_xslt::Budget;

use super::view::{Body, View};
use crate::service::Condition;
use crate::{Operation, Request, Service};

/// An operation that a request does not match.
#[derive(Debug)]
pub struct NearMiss {
    pub operation: Arc<Operation>,
    /// Each of its conditions that fails, in words.
    pub failures: Vec<String>,
}

impl Service {
    /// Of the operations with `records`, the first of those with the fewest conditions that fail.
    /// `None` if one of them matches, or the request cannot be read.
    pub fn nearest_operation(&self, request: &Request) -> Option<NearMiss> {
        let body = Body::read(request, self).ok()?;
        let document = body.parse().ok()?;
        let view = View::new(request, &body, document.as_ref(), self);
        let judge = |operation: &Arc<Operation>| {
            let holds = |it| view.satisfies(it, &mut Budget::default()).unwrap_or(false);
            let method = operation.method.as_ref().filter(|only| *only != request.method);
            let failed = operation.when.iter().filter(|it| !holds(it)).map(demand);
            let failures = method.map(|only| format!("the method must be {only}")).into_iter();
            NearMiss { operation: operation.clone(), failures: failures.chain(failed).collect() }
        };
        let sliced = self.operations.iter().filter(|operation| operation.has_records());
        sliced.map(judge).min_by_key(|it| it.failures.len()).filter(|it| !it.failures.is_empty())
    }
}

fn demand(condition: &Condition) -> String {
    let selector = &condition.selector;
    let member = selector.item.as_ref().and_then(|item| item.member.as_ref());
    let subject = match member {
        Some(member) => format!("item {} of {}", member.index + 1, selector.text),
        None if selector.has_pattern() => format!("the pattern in {}", selector.text),
        None => selector.text.clone(),
    };
    let choices: Vec<_> = condition.equals.iter().map(|it| format!("{it:?}")).collect();
    let wanted = match &condition.contains {
        Some(part) => format!("contain {part:?}"),
        None if let Some((_, class)) = condition.query => format!("be {}", class.words()),
        None if choices.is_empty() => "be found".to_owned(),
        None => format!("be {}", choices.join(" or ")),
    };
    format!("{subject} must {}{wanted}", if condition.not { "not " } else { "" })
}
