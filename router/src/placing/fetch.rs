//! Fetches a cell's records through the tree, and makes sure that they are all there.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{MAX_REPLY_BYTES, Query, Records, Request, Unkept};
use cellway_protocol::placement::{Failure, Timing};
use cellway_replica::Filling;
use cellway_space::{CellId, Region};
use http::StatusCode;

use super::Sample;
use super::fill::{failure, too_large};
use crate::clock::millis;
use crate::net::SendError;
use crate::node::Node;
use crate::path::{Forwarded, Outbound, Sending, Unread};

/// A cell that needs more pages than this splits.
const MOST_PAGES: usize = 10;
/// How many levels below a cell to look for a spot with no records.
const PROBE_DEPTH: u8 = 8;
/// A cell that the origin refuses splits only while it is this many times a client's region.
const LEAST_SPLIT_RATIO: f64 = 4.0;

/// A fetched cell.
pub(crate) struct Cell {
    /// The request for each of the filling's examples.
    pub(super) requests: Vec<Request>,
    /// How many of those are its pages.
    pub(super) pages: usize,
    pub(crate) filling: Filling,
    /// How old its oldest data was when it was asked for.
    pub(crate) age: Duration,
}

impl Node {
    pub(super) async fn fetch_cell(
        self: &Arc<Self>,
        cell: CellId,
        region: &Region,
        sample: &Sample,
    ) -> Result<Cell, Failure> {
        let mut fetched = self.fetch_pages(region, sample).await?;
        if let Some((request, empty)) =
            self.empty_reply(cell, region, sample, &fetched.filling.records).await
        {
            fetched.requests.push(request);
            fetched.filling.examples.push(empty);
        }
        Ok(fetched)
    }

    pub(crate) async fn fetch_pages(
        self: &Arc<Self>,
        region: &Region,
        sample: &Sample,
    ) -> Result<Cell, Failure> {
        let padded = sample.entry.proved(&sample.query).query().padded(region);
        let ask =
            |offset| sample.entry.service.request_for(&sample.outbound.request, &padded, offset);
        let (request, query) = ask(0).map_err(|why| refused(sample, region, why))?;
        let (first, mut age) = self.fetch_page(sample, &request, &query).await?;

        let page_bytes = first.record_bytes() as u64;
        let too_many = |pages: u64| {
            too_large(Some(page_bytes * pages / 2), "it cannot be had whole in a few pages")
        };
        let (mut offset, mut pages, mut requests) = (first.len(), vec![first], vec![request]);
        while let Some(page) = pages.last().filter(|page| page.has_next_page()) {
            if pages.len() == MOST_PAGES || page.total() > MOST_PAGES * page.len() {
                return Err(too_many(MOST_PAGES as u64));
            }
            let (request, query) = ask(offset).map_err(|_| too_many(1))?;
            let (page, page_age) = self.fetch_page(sample, &request, &query).await?;
            (offset, age) = (offset + page.len(), age.max(page_age));
            pages.push(page);
            requests.push(request);
        }
        let records = Records::join(&pages).map_err(|why| match why {
            Unkept::Incomplete => too_many(1),
            _ => failure(format!("its reply cannot be held: {why}")),
        })?;
        Ok(Cell {
            requests,
            pages: pages.len(),
            filling: Filling { records, examples: pages },
            age,
        })
    }

    pub(crate) async fn fetch_page(
        &self,
        sample: &Sample,
        request: &Request,
        query: &Query,
    ) -> Result<(Arc<Records>, Duration), Failure> {
        let outbound = Outbound { request: request.clone(), ..sample.outbound.clone() }.signed();
        let refused = |why| refused(sample, &query.region, why);
        let unsent = |error: SendError| match error {
            SendError::Timeout(_) => refused(error.to_string()),
            _ => failure(error),
        };

        let forwarded = self.forward(&sample.entry, &outbound, Sending::READ_WHOLE).await;
        let Forwarded { reply, age, transfer_time, is_vouched, .. } = forwarded.map_err(unsent)?;
        let reply = reply.map_err(|unread| match unread {
            Unread::Crowded => failure("other messages have all the memory"),
            _ => too_large(None, format!("its reply is over {MAX_REPLY_BYTES} bytes")),
        })?;
        if reply.status.is_success() && !is_vouched {
            return Err(failure("the routers above could not promise to pass invalidations on"));
        }
        let bytes = reply.body.len() as u64;
        self.time(
            &sample.entry.service,
            Timing::Filled { transfer_ms: millis(transfer_time), bytes },
        );

        let divided = self.divide(&sample.entry, query, reply).await;
        divided.map(|records| (records, age.unwrap_or_default())).map_err(|unkept| {
            let why = format!("its reply cannot be held: {unkept}");
            match unkept {
                Unkept::Incomplete => too_large(Some(bytes / 2), why),
                Unkept::TooLarge => too_large(None, why),
                Unkept::Fault => refused(why),
                Unkept::Status(status) if may_be_about_size(status) => refused(why),
                _ => failure(why),
            }
        })
    }

    /// How the origin says "no records". If no client has shown it yet, asks for an empty spot in the cell.
    async fn empty_reply(
        &self,
        cell: CellId,
        region: &Region,
        sample: &Sample,
        records: &Records,
    ) -> Option<(Request, Arc<Records>)> {
        let service = &sample.entry.service;
        let is_known =
            self.store.forms(&service.name, &sample.query).empty_reply(&sample.query).is_some();
        if is_known || records.is_empty() {
            return None;
        }
        let grid = service.grid(&sample.query);
        let is_bare =
            |region: &Region| !(0..records.len()).any(|record| records.touches(record, region));
        let corner = |digit| {
            let descend = |(cell, region), _| grid.children(cell, &region).nth(digit);
            let (_, spot) = (0..PROBE_DEPTH).try_fold((cell, region.clone()), descend)?;
            service
                .request_for(&sample.outbound.request, &spot, 0)
                .ok()
                .filter(|(_, query)| is_bare(&query.region))
        };
        let (request, query) = (0..8).find_map(corner)?;
        let (records, _) = self.fetch_page(sample, &request, &query).await.ok()?;
        records.is_empty().then_some((request, records))
    }
}

/// Origins often refuse, or never finish, a request much larger than their clients make.
fn refused(sample: &Sample, region: &Region, why: String) -> Failure {
    let ratio = region.volume_over(&sample.query.region, sample.query.ranges);
    if ratio > LEAST_SPLIT_RATIO { too_large(None, why) } else { failure(why) }
}

/// SOAP faults come with 400 or 500, and a router's timeout with 504.
fn may_be_about_size(status: StatusCode) -> bool {
    matches!(status.as_u16(), 400 | 413 | 416 | 422 | 500 | 504)
}
