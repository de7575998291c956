//! A reply from the next hop.

use std::time::Duration;

use cellway_http::{Buffered, Response, SendError, parsed};
use cellway_mapping::Reply;
use http::header::AGE;

use crate::context::Context;

/// A reply, with what the next hop said about it.
pub(crate) struct Forwarded {
    pub(crate) response: Response,
    pub(crate) reply: Result<Reply, Unread>,
    /// How old its data was, if it did not come straight from the origin.
    pub(crate) age: Option<Duration>,
    /// The parent's own service time; zero for an origin.
    pub(crate) upstream_time: Duration,
    /// The time from the reply's head to its end, if it was read whole.
    pub(crate) transfer_time: Duration,
    /// See [`VOUCHED`](crate::messages::header::VOUCHED). A root needs nobody's word.
    pub(crate) is_vouched: bool,
}

/// Why a reply was not read whole.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unread {
    Unwanted,
    TooLarge,
    /// Other messages have the memory.
    Crowded,
}

/// In a response's extensions: how many links it has crossed since the origin or a cache.
#[derive(Clone, Copy)]
pub(crate) struct Hops(pub(crate) u32);

impl Forwarded {
    /// Takes a reply in as if it came from an origin.
    pub(super) async fn receive(
        context: &Context,
        mut response: Response,
        read_up_to: Option<usize>,
    ) -> Result<Self, SendError> {
        let age = parsed(response.headers(), &AGE).map(Duration::from_secs);
        cellway_http::strip_hop_headers(response.headers_mut());
        let mut reply = Err(Unread::Unwanted);
        let mut transfer_time = Duration::ZERO;
        if let Some(limit) = read_up_to {
            let began = context.now();
            (response, reply) = Box::pin(read_whole(context, response, limit)).await?;
            transfer_time = context.now() - began;
        }
        let upstream_time = Duration::ZERO;
        Ok(Self { response, reply, age, upstream_time, transfer_time, is_vouched: true })
    }
}

/// Reads the body, up to `limit`. The reply comes too if the body is whole.
pub(crate) async fn read_whole(
    context: &Context,
    response: Response,
    limit: usize,
) -> Result<(Response, Result<Reply, Unread>), SendError> {
    // A reply that leaves no memory to divide it in is passed on as it comes.
    let limit = limit.min(context.buffers().size() as usize / 2);
    let (head, body) = response.into_parts();
    let body = cellway_http::buffer_trusting(body, limit, context.buffers()).await?;
    let reply = match &body {
        Buffered::Whole(body) => {
            Ok(Reply { status: head.status, headers: head.headers.clone(), body: body.clone() })
        }
        Buffered::Streaming(_) => Err(Unread::TooLarge),
        Buffered::Crowded(_) => Err(Unread::Crowded),
    };
    Ok((Response::from_parts(head, body.into_body()), reply))
}
