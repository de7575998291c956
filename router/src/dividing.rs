//! Divides replies into records: large ones off the async threads, and within the buffer budget.

use std::cell::Cell;
use std::sync::Arc;

use cellway_http::Reservation;
use cellway_mapping::{Allowance, DivideOptions, Query, Records, Reply, Unkept};
use http::header::CONTENT_ENCODING;

use crate::context::Context;
use crate::reason::Reason;
use crate::service::ServiceState;
use crate::tasks::LARGEST_INLINE_WORK;

/// What to make of records that lie outside the region that was asked for.
#[derive(Clone, Copy)]
pub(crate) enum Strays {
    Refuse,
    /// The result is only for finding out how an origin departs from its definition.
    Accept,
}

/// A reply's records, which count against the buffer budget until this is dropped.
pub(crate) struct Divided {
    pub(crate) records: Arc<Records>,
    _memory: Reservation,
}

#[derive(Clone, Debug)]
pub(crate) enum Undivided {
    Unkept(Unkept),
    /// Other messages have the memory that it would take.
    Crowded,
}

/// Lets a division draw on the buffer budget.
struct Budgeted {
    /// `None` for a small reply, of which each thread divides only one at a time.
    reservation: Option<Reservation>,
    asked: Cell<u64>,
    has_refused: Cell<bool>,
}

/// The records get the margin that has been learnt for their variant, if any.
pub(crate) async fn divide(
    context: &Context,
    service: &ServiceState,
    query: &Query,
    reply: Reply,
    strays: Strays,
) -> Result<Divided, Undivided> {
    let compiled = service.compiled().clone();
    let query = service.proved(query).query().clone();
    let buffers = context.buffers().clone();
    let is_heavy =
        reply.body.len() > LARGEST_INLINE_WORK || reply.headers.contains_key(CONTENT_ENCODING);
    let dividing = context.tasks().compute_if(is_heavy, move || {
        let reservation = is_heavy.then(|| buffers.reservation());
        let allowance =
            Budgeted { reservation, asked: Cell::new(0), has_refused: Cell::new(false) };
        let options = match strays {
            Strays::Refuse => DivideOptions::new(&allowance),
            Strays::Accept => DivideOptions::new(&allowance).lenient(),
        };
        let divided = compiled.divide_within(&query, &reply, options);
        let would_fit_alone = allowance.asked.get() + reply.body.len() as u64 <= buffers.size() / 2;
        match divided {
            Ok(records) => {
                let mut memory = allowance.reservation.unwrap_or_else(|| buffers.reservation());
                memory.shrink_to(records.memory());
                Ok(Divided { records: Arc::new(records), _memory: memory })
            }
            Err(_) if allowance.has_refused.get() && would_fit_alone => Err(Undivided::Crowded),
            Err(why) => Err(Undivided::Unkept(why)),
        }
    });
    dividing.await.unwrap_or(Err(Undivided::Crowded))
}

/// About how large a reply of `wire_bytes` is without its content coding.
pub(crate) fn plain_size(wire_bytes: usize, divided: Option<&Divided>) -> u64 {
    divided.map_or(0, |divided| divided.records.reply_bytes()).max(wire_bytes) as u64
}

impl Allowance for Budgeted {
    fn reserve(&self, bytes: usize) -> bool {
        self.asked.set(self.asked.get().saturating_add(bytes as u64));
        let is_granted = self.reservation.as_ref().is_none_or(|it| it.grow(bytes));
        self.has_refused.set(self.has_refused.get() || !is_granted);
        is_granted
    }
}

impl From<Undivided> for Reason {
    fn from(why: Undivided) -> Self {
        match why {
            Undivided::Unkept(why) => Self::Unkept(why),
            Undivided::Crowded => Self::NoRoom,
        }
    }
}
