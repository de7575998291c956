//! Decides which requests go on when there are too many.

mod limit;
mod quota;

pub use self::limit::{Limit, Sample};
pub use self::quota::{Account, Quota, Quotas, Refused};
