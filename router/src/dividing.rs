//! Divides replies into records: large ones off the async threads, and within the buffer budget.

use std::sync::Arc;

use cellway_mapping::{Query, Records, Reply, Unkept};
use http::header::CONTENT_ENCODING;

use crate::context::Context;
use crate::service::ServiceState;
use crate::tasks::LARGEST_INLINE_WORK;

/// What to make of records that lie outside the region that was asked for.
#[derive(Clone, Copy)]
pub(crate) enum Strays {
    Refuse,
    /// The result is only for finding out how an origin departs from its definition.
    Accept,
}

/// The records get the margin that has been learnt for their variant, if any.
pub(crate) async fn divide(
    context: &Context,
    service: &ServiceState,
    query: &Query,
    reply: Reply,
    strays: Strays,
) -> Result<Arc<Records>, Unkept> {
    let compiled = service.compiled().clone();
    let query = service.proved(query).query().clone();
    let is_heavy =
        reply.body.len() > LARGEST_INLINE_WORK || reply.headers.contains_key(CONTENT_ENCODING);
    let dividing = context.tasks().compute_if(is_heavy, move || match strays {
        Strays::Refuse => compiled.divide(&query, &reply),
        Strays::Accept => compiled.divide_leniently(&query, &reply),
    });
    dividing.await.map_err(|stopped| Unkept::Unreadable(stopped.to_string()))?.map(Arc::new)
}
