//! Fetches a cell's records through the tree, and makes sure that they are all there.

use std::sync::Arc;
use std::time::Duration;

use cellway_http::SendError;
use cellway_mapping::{Query, Records, Request, Unkept};
use cellway_protocol::ledger::{Call, Purpose};
use cellway_protocol::placement::{Failure, Timing};
use cellway_replica::Filling;
use cellway_space::{CellId, Region};

use super::{failure, too_large};
use crate::clock::millis;
use crate::dividing::{Strays, Undivided, divide, plain_size};
use crate::service::Sample;
use crate::tree::Tree;
use crate::upstream::{Forwarded, Sending, Unread, Upstream};

/// A cell that needs more pages than this splits.
const MOST_PAGES: usize = 10;
/// How many levels below a cell to look for a spot with no records.
const PROBE_DEPTH: u8 = 8;
/// A cell that the origin refuses splits only while it is this many times a client's region.
const LEAST_SPLIT_RATIO: f64 = 4.0;

const CROWDED: &str = "other messages have all the memory";

/// Fetches regions of one sample's variant.
pub(super) struct CellFetcher<'a> {
    tree: &'a Tree,
    upstream: &'a Upstream,
    sample: &'a Sample,
    /// Its calls are for other routers' replicas, so this router's ledger is not charged.
    is_for_others: bool,
}

/// Enters one call in the ledger when it is dropped, however the call ended.
struct Entry<'a> {
    fetcher: &'a CellFetcher<'a>,
    bytes: u64,
}

/// A fetched cell.
pub(super) struct Cell {
    /// The request for each of the filling's examples.
    pub(super) requests: Vec<Request>,
    /// How many of those are its pages.
    pub(super) pages: usize,
    pub(super) filling: Filling,
    pub(super) digest: u128,
    /// How old its oldest data was when it was asked for.
    pub(super) age: Duration,
}

impl<'a> CellFetcher<'a> {
    pub(super) fn new(tree: &'a Tree, upstream: &'a Upstream, sample: &'a Sample) -> Self {
        Self { tree, upstream, sample, is_for_others: false }
    }

    pub(super) fn for_others(self) -> Self {
        Self { is_for_others: true, ..self }
    }

    /// Fetches a cell's pages, and an example of an empty reply if none is known.
    pub(super) async fn fetch(&self, cell: CellId, region: &Region) -> Result<Cell, Failure> {
        let mut fetched = self.fetch_pages(region).await?;
        let records = &fetched.filling.records;
        if let Some((request, empty)) = self.fetch_empty_reply(cell, region, records).await {
            fetched.requests.push(request);
            fetched.filling.examples.push(empty);
        }
        Ok(fetched)
    }

    pub(super) async fn fetch_pages(&self, region: &Region) -> Result<Cell, Failure> {
        let Sample { service, outbound, query } = self.sample;
        let padded = service.proved(query).query().padded(region);
        let ask = |offset| service.request_for(&outbound.request, &padded, offset);
        let (request, query) = ask(0).map_err(|why| self.refused(region, why))?;
        let accounts = service.accounts();
        if accounts.ledger().is_too_wide(self.tree.now(), query.variant, region, query.ranges) {
            return Err(too_large(None, "the origin has refused a region this wide"));
        }
        let (first, mut age) = self.fetch_page(&request, &query).await?;

        let page_bytes = first.record_bytes() as u64;
        let too_many = |pages: u64| {
            too_large(Some(page_bytes * pages / 2), "it cannot be had whole in a few pages")
        };
        let mut offset = first.len();
        let mut pages = vec![first];
        let mut requests = vec![request];
        while let Some(page) = pages.last().filter(|page| page.has_next_page()) {
            if pages.len() == MOST_PAGES || page.total() > MOST_PAGES * page.len() {
                return Err(too_many(MOST_PAGES as u64));
            }
            let (request, query) = ask(offset).map_err(|_| too_many(1))?;
            let (page, page_age) = self.fetch_page(&request, &query).await?;
            offset += page.len();
            age = age.max(page_age);
            pages.push(page);
            requests.push(request);
        }
        let joining = self.tree.tasks().compute(move || {
            let records = Records::join(&pages)?;
            let digest = records.digest();
            let count = pages.len();
            let filling = Filling { records, examples: pages };
            Ok(Cell { requests, pages: count, filling, digest, age })
        });
        joining.await.map_err(failure)?.map_err(|why| match why {
            Unkept::Incomplete => too_many(1),
            _ => failure(format!("its reply cannot be held: {why}")),
        })
    }

    /// Returns the records, and how old they were.
    pub(super) async fn fetch_page(
        &self,
        request: &Request,
        query: &Query,
    ) -> Result<(Arc<Records>, Duration), Failure> {
        let Sample { service, outbound, .. } = self.sample;
        let outbound = outbound.with_request(request.clone()).signed().compressed(query.private);
        let refused = |why| self.refused(&query.region, why);
        let unsent = |error: SendError| match error {
            SendError::Timeout(_) => refused(error.to_string()),
            _ => failure(error),
        };

        let forwarded = self.upstream.forward(service, &outbound, Sending::READ_WHOLE).await;
        let mut entry = Entry { fetcher: self, bytes: 0 };
        let Forwarded { reply, age, transfer_time, is_vouched, .. } = forwarded.map_err(unsent)?;
        let reply = reply.map_err(|unread| match unread {
            Unread::Crowded => failure(CROWDED),
            _ => too_large(None, "its reply is too large to divide"),
        })?;
        if reply.status.is_success() && !is_vouched {
            return Err(failure("the routers above could not promise to pass invalidations on"));
        }
        let bytes = reply.body.len() as u64;
        let timing = Timing::Filled { transfer_ms: millis(transfer_time), bytes };
        self.tree.report_timing(service, timing);

        let divided = divide(self.tree.context(), service, query, reply, Strays::Refuse).await;
        entry.bytes = plain_size(bytes as usize, divided.as_ref().ok());
        divided.map(|divided| (divided.records, age.unwrap_or_default())).map_err(|why| {
            let Undivided::Unkept(unkept) = why else { return failure(CROWDED) };
            let why = format!("its reply cannot be held: {unkept}");
            match unkept {
                Unkept::Incomplete => too_large(Some(entry.bytes / 2), why),
                Unkept::TooLarge => too_large(None, why),
                _ if unkept.may_be_about_size() => refused(why),
                _ => failure(why),
            }
        })
    }

    /// If no client has shown yet how the origin says "no records", asks for an empty spot.
    async fn fetch_empty_reply(
        &self,
        cell: CellId,
        region: &Region,
        records: &Records,
    ) -> Option<(Request, Arc<Records>)> {
        let Sample { service, outbound, query } = self.sample;
        let forms = service.store().forms(&service.name, query);
        if forms.empty_reply(query).is_some() || records.is_empty() {
            return None;
        }
        let grid = service.grid(query);
        let is_bare =
            |region: &Region| !(0..records.len()).any(|record| records.touches(record, region));
        let corner = |digit| {
            let descend = |(cell, region), _| grid.children(cell, &region).nth(digit);
            let (_, spot) = (0..PROBE_DEPTH).try_fold((cell, region.clone()), descend)?;
            let asked = service.request_for(&outbound.request, &spot, 0).ok();
            asked.filter(|(_, query)| is_bare(&query.region))
        };
        let (request, query) = (0..8).find_map(corner)?;
        let (records, _) = self.fetch_page(&request, &query).await.ok()?;
        records.is_empty().then_some((request, records))
    }

    /// Origins often refuse, or never finish, a request much larger than their clients make.
    fn refused(&self, region: &Region, why: String) -> Failure {
        let usual = &self.sample.query;
        let ratio = region.volume_over(&usual.region, usual.ranges);
        if ratio <= LEAST_SPLIT_RATIO {
            return failure(why);
        }
        let mut ledger = self.sample.service.accounts().ledger();
        ledger.refused(self.tree.now(), usual.variant, region, usual.ranges);
        too_large(None, why)
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        let Sample { service, query, .. } = self.fetcher.sample;
        let call = Call { purpose: Purpose::Fill, bytes: self.bytes, took: None };
        let mut ledger = service.accounts().ledger();
        if self.fetcher.is_for_others {
            ledger.called_for_others(call);
        } else {
            ledger.called(query.variant, call);
        }
    }
}
