//! Fetches a whole cell around a miss, when the [ledger](cellway_protocol::ledger) says that it
//! pays.

use std::sync::Arc;

use cellway_http::SendError;
use cellway_mapping::Unkept;
use cellway_protocol::evidence::{Size, TELLING_RECORDS};
use cellway_protocol::ledger::{self, Call, Miss, Outcome, Plan, Purpose, Reach, largest_cell};
use cellway_replica::{Assembly, Snapshot};
use cellway_space::{Region, Variant};

use crate::fetcher::{Fetch, Fetcher};
use crate::outbound::Sender;
use crate::proving::Prover;
use crate::reason::Reason;
use crate::service::{Read, ServiceState};
use crate::tree::Tree;

pub(crate) struct Buyer {
    tree: Arc<Tree>,
    fetcher: Arc<Fetcher>,
    prover: Arc<Prover>,
}

/// A cell that the ledger has agreed to. The ledger hears how it ended when this is dropped.
pub(crate) struct Purchase {
    tree: Arc<Tree>,
    service: Arc<ServiceState>,
    variant: Variant,
    cell: Region,
    /// The evidence covers a reply of its size, so it can answer the miss itself.
    is_proved: bool,
    outcome: Outcome,
}

impl Buyer {
    pub(crate) fn new(tree: Arc<Tree>, fetcher: Arc<Fetcher>, prover: Arc<Prover>) -> Arc<Self> {
        Arc::new(Self { tree, fetcher, prover })
    }

    /// The cell to buy for a read that would otherwise be fetched in `parts`, or whole.
    pub(crate) fn consider(&self, read: Read<'_>, parts: Option<&[Region]>) -> Option<Purchase> {
        let Read { service, query, .. } = read;
        let now = self.tree.now();
        // With a replica server, the operator has said that copies of cells are to be kept there.
        let is_allowed = service.may_buy() && self.tree.config().replica.is_none();
        if !is_allowed || !query.is_divisible() || !read.can_be_replicated() {
            return None;
        }
        if query.private && !service.accounts().ledger().is_regular(query.variant) {
            return None;
        }
        let proved = service.proved(query);
        let needed = ledger::needed(proved.query().outer(), parts)?;
        let standing = proved.standing();
        let forms = service.store().forms(&service.name, query);
        if standing.doubt().is_some_and(|doubt| !doubt.is_open()) || !forms.are_reusable(query, now)
        {
            return None;
        }

        let is_page = query.page.offset > 0;
        let is_join = !needed.contains(proved.query().outer());
        let answer_doubt = proved.doubt_answer(Assembly { records: 0, bytes: 0, is_join, is_page });
        // A reply with just as many records as the largest so far would be suspected of a cap.
        let records = standing.evidence().most_records().saturating_sub(1).min(TELLING_RECORDS);
        let reach = |region: &Region, bytes: u64| {
            let size = Size { records, bytes: bytes as usize, region, ranges: query.ranges };
            match standing.doubt_reply(size, query.notation).or(answer_doubt) {
                _ if bytes > largest_cell(self.tree.config().store_budget()) => Reach::Beyond,
                None => Reach::Proved,
                Some(doubt) if doubt.is_open() && !standing.is_being_proved() => Reach::Unproved,
                Some(_) => Reach::Beyond,
            }
        };
        let bounds =
            query.settled(service.space.whole(), self.tree.held().stamp(service, query).as_of);
        let miss = Miss {
            region: &query.region,
            ranges: query.ranges,
            needed,
            bounds: &bounds,
            is_link_busy: !self.tree.is_root() && service.fill_rate().is_some(),
            reach: &reach,
        };
        let plan = service.accounts().ledger().plan(now, query.variant, &miss);
        let (cell, is_proved) = match plan {
            Plan::Rent => return None,
            Plan::Widen(cell) => (cell, true),
            Plan::BuyBehind(cell) => (cell, false),
        };
        let (tree, service) = (self.tree.clone(), service.clone());
        let outcome = Outcome::Failed;
        Some(Purchase { tree, service, variant: query.variant, cell, is_proved, outcome })
    }

    /// Like [`Self::buy`], for a client that waits for the cell. One that is far slower than it
    /// should be is given up.
    pub(crate) async fn buy_in_time<'a>(
        self: &Arc<Self>,
        read: Read<'a>,
        mut purchase: Purchase,
    ) -> Result<Option<Fetch<'a>>, SendError> {
        let accounts = read.service.accounts();
        let patience = accounts.ledger().patience(purchase.variant);
        if let Ok(bought) = tokio::time::timeout(patience, self.buy(read, &mut purchase)).await {
            return bought;
        }
        purchase.outcome = Outcome::Slow;
        let call = Call { purpose: Purpose::Purchase, bytes: 0, took: None };
        accounts.ledger().called(purchase.variant, call);
        Ok(None)
    }

    /// Fetches and keeps the cell, on behalf of `read`'s sender. Gives nothing if it did not come
    /// whole.
    async fn buy<'a>(
        self: &Arc<Self>,
        read: Read<'a>,
        purchase: &mut Purchase,
    ) -> Result<Option<Fetch<'a>>, SendError> {
        let Read { service, outbound, query } = read;
        let padded = service.proved(query).query().padded(&purchase.cell);
        let Ok((request, query)) = service.request_for(&outbound.request, &padded, 0) else {
            purchase.outcome = Outcome::Refused;
            return Ok(None);
        };
        let outbound = outbound.with_request(request).compressed(query.private);
        let fetching =
            self.fetcher.fetch_for(Purpose::Purchase, service, &outbound, &query, None).await;
        purchase.outcome = outcome(&fetching);
        let is_whole = matches!(purchase.outcome, Outcome::Whole { .. });
        Ok(Some(fetching?).filter(|_| is_whole))
    }

    /// Buys a cell and proves it, while the miss is fetched by itself.
    pub(crate) async fn buy_behind(self: &Arc<Self>, read: Read<'_>, mut purchase: Purchase) {
        // A caller's credentials are used only while that caller waits. Others need not wait.
        if read.query.private {
            return self.buy_and_prove(read, &mut purchase).await;
        }
        let mut sample = read.to_sample(Sender::Fill);
        sample.outbound = sample.outbound.signed();
        let this = self.clone();
        self.tree.tasks().spawn(async move {
            this.buy_and_prove(sample.read(), &mut purchase).await;
        });
    }

    async fn buy_and_prove(self: &Arc<Self>, read: Read<'_>, purchase: &mut Purchase) {
        if let Ok(Some(fetch)) = self.buy(read, purchase).await {
            self.prove(read, fetch).await;
        }
    }

    /// Sends the probes that a bought cell needs before it may answer, if it needs any.
    pub(crate) async fn prove(&self, read: Read<'_>, cell: Fetch<'_>) {
        let Some(records) = cell.divided.map(|it| it.records) else { return };
        if read.service.proved(read.query).doubt_reply(&records).is_none_or(|it| !it.is_open()) {
            return;
        }
        let as_of = cell.fetched.as_of;
        if let Ok(cell) = self.tree.tasks().compute(move || Snapshot::new(records, as_of)).await {
            self.prover.prove_purchase(read, cell).await;
        }
    }
}

impl Purchase {
    pub(crate) fn is_proved(&self) -> bool {
        self.is_proved
    }
}

impl Drop for Purchase {
    fn drop(&mut self) {
        let now = self.tree.now();
        self.service.accounts().ledger().bought(now, self.variant, &self.cell, self.outcome);
    }
}

fn outcome(fetching: &Result<Fetch<'_>, SendError>) -> Outcome {
    let fetch = match fetching {
        Ok(fetch) => fetch,
        Err(SendError::Timeout(_)) => return Outcome::Refused,
        Err(_) => return Outcome::Failed,
    };
    let is_whole = fetch.divided.as_ref().is_some_and(|it| it.records.is_whole());
    match &fetch.kept {
        Ok(()) if is_whole => Outcome::Whole { bytes: fetch.size },
        Ok(()) | Err(Reason::Unkept(Unkept::Incomplete)) => Outcome::Cut { bytes: fetch.size },
        Err(Reason::Unkept(why)) if why.may_be_about_size() => Outcome::Refused,
        Err(_) => Outcome::Failed,
    }
}
