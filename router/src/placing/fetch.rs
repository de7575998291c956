//! Fetches a cell's records through the tree, and makes sure that they are all there.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{MAX_REPLY_BYTES, Query, Records, Request, Unkept};
use cellway_protocol::placement::{Failure, Order, Timing};
use cellway_replica::Filling;
use cellway_space::Region;
use http::header::USER_AGENT;
use http::{HeaderValue, StatusCode};

use super::fill::{failure, too_large};
use super::{Sample, millis};
use crate::net::SendError;
use crate::node::Node;
use crate::path::{Forwarded, Outbound, Sender};

/// How many levels below a cell to look for a spot with no records.
const PROBE_DEPTH: u8 = 8;
/// A cell that the origin refuses splits only while it is this many times a client's region.
const LEAST_SPLIT_RATIO: f64 = 4.0;

/// A fetched cell.
pub(super) struct Cell {
    pub(super) request: Request,
    pub(super) query: Query,
    pub(super) filling: Filling,
    /// How old its data was when it was asked for.
    pub(super) age: Duration,
}

impl Node {
    pub(super) async fn fetch_cell(
        self: &Arc<Self>,
        order: &Order,
        sample: &Sample,
    ) -> Result<Cell, Failure> {
        let (request, query) =
            sample.service.request_for(&sample.outbound.request, &order.region).map_err(failure)?;
        let (records, age) = self.fetch_whole(sample, &request, &query, Sender::Fill).await?;
        self.check_for_cap(sample, &query, &records).await?;
        let empty = self.empty_reply(order, sample, &records).await;
        Ok(Cell { request, query, filling: Filling { records, empty }, age })
    }

    async fn fetch_whole(
        &self,
        sample: &Sample,
        request: &Request,
        query: &Query,
        sender: Sender,
    ) -> Result<(Arc<Records>, Duration), Failure> {
        let mut outbound = Outbound { request: request.clone(), sender, ..sample.outbound.clone() };
        let agent = HeaderValue::from_static(concat!("cellway/", env!("CARGO_PKG_VERSION")));
        outbound.request.headers.entry(USER_AGENT).or_insert(agent);
        // Origins often refuse, or never finish, a request much larger than their clients make.
        let ratio = query.region.volume_over(&sample.query.region, query.ranges);
        let refused = |why: String| {
            if ratio > LEAST_SPLIT_RATIO { too_large(None, why) } else { failure(why) }
        };
        let unsent = |error: SendError| match error {
            SendError::Timeout(_) => refused(error.to_string()),
            _ => failure(error),
        };

        let Forwarded { response, age, .. } =
            self.forward(&sample.service, &outbound, None, true).await.map_err(unsent)?;
        let began = self.now();
        let (_, reply) = Forwarded::buffer(response, MAX_REPLY_BYTES).await.map_err(unsent)?;
        let reply = reply
            .ok_or_else(|| too_large(None, format!("its reply is over {MAX_REPLY_BYTES} bytes")))?;
        let bytes = reply.body.len() as u64;
        self.time(
            &sample.service,
            Timing::Filled { transfer_ms: millis(self.now() - began), bytes },
        );

        let (service, query) = (sample.service.clone(), query.clone());
        let divided = tokio::task::spawn_blocking(move || service.divide(&query, &reply))
            .await
            .map_err(failure)?;
        divided.map(|records| (Arc::new(records), age.unwrap_or_default())).map_err(|unkept| {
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

    /// If a past answer has records that the fill lacks, either the data has changed or the origin
    /// cut the fill short without saying so. Asking the origin for that region again tells which.
    async fn check_for_cap(
        self: &Arc<Self>,
        sample: &Sample,
        query: &Query,
        records: &Arc<Records>,
    ) -> Result<(), Failure> {
        let service = &sample.service;
        let Some(doubted) = self.store.shortfall(&service.name, query, records) else {
            return Ok(());
        };
        let (request, asked) =
            service.request_for(&sample.outbound.request, &doubted).map_err(failure)?;
        let (again, _) = self.fetch_whole(sample, &request, &asked, Sender::Check).await?;
        let count = |records: &Records| {
            (0..records.len()).filter(|&record| doubted.holds(records.position(record))).count()
        };
        if count(&again) <= count(records) {
            return Ok(());
        }
        // Records may also have come between the two calls. Caps are round numbers.
        let cap = records.len();
        if cap >= again.len().max(10)
            && (cap.is_multiple_of(10) || cap.is_multiple_of(25) || cap.is_power_of_two())
        {
            let operation = &query.operation.name;
            tracing::warn!(
                service = &*service.name,
                operation,
                cap,
                "the origin seems to cap its replies; set `limit` in the definition"
            );
            query.operation.learn_cap(cap);
            self.forget(Some(&service.name), None);
        }
        Err(too_large(
            Some(records.record_bytes().max(2) as u64 / 2),
            "it lacks records that a smaller query finds",
        ))
    }

    /// How the origin says "no records". If no client has shown it yet, asks for an empty spot in the cell.
    async fn empty_reply(
        &self,
        order: &Order,
        sample: &Sample,
        records: &Records,
    ) -> Option<Arc<Records>> {
        let service = &sample.service;
        let known = self.store.empty_reply(&service.name, &sample.query);
        if known.is_some() || records.is_empty() {
            return known;
        }
        let grid = service.grid(&sample.query);
        let is_bare = |region: &Region| {
            !(0..records.len()).any(|record| region.holds(records.position(record)))
        };
        let corner = |digit| {
            let descend = |(cell, region), _| grid.children(cell, &region).nth(digit);
            let (_, spot) =
                (0..PROBE_DEPTH).try_fold((order.key.cell, order.region.clone()), descend)?;
            service
                .request_for(&sample.outbound.request, &spot)
                .ok()
                .filter(|(_, query)| is_bare(&query.region))
        };
        let (request, query) = (0..8).find_map(corner)?;
        let (records, _) = self.fetch_whole(sample, &request, &query, Sender::Fill).await.ok()?;
        records.is_empty().then_some(records)
    }
}

/// SOAP faults come with 400 or 500, and a router's timeout with 504.
fn may_be_about_size(status: StatusCode) -> bool {
    matches!(status.as_u16(), 400 | 413 | 416 | 422 | 500 | 504)
}
