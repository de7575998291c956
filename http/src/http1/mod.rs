//! HTTP/1.0 and 1.1 (RFC 9112). Every message is framed afresh as it is written, so the two sides
//! of a proxy cannot disagree on where one ends.

mod client;
mod framing;
mod head;
mod malformed;
mod pool;
mod server;
mod transfer;

pub(crate) use self::server::client_gone;

pub(crate) use self::client::{check_target, exchange, refuse_upgrade};
pub(crate) use self::framing::Framing;
pub(crate) use self::head::{http_date, status_and_headers};
pub(crate) use self::pool::Pool;
pub(crate) use self::server::serve;
