//! The root's calls to the origin from which updates are made, and the keeping of pushed records.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::Mapped;
use cellway_protocol::fresh::{Kind, UpdateOrder};
use cellway_protocol::placement::{self, Failure, Key};
use cellway_replica::wire::{Asked, Message};
use cellway_replica::{Fetched, Refreshed, Ticket};
use cellway_space::Region;

use super::cells::CellFetcher;
use super::{Filler, LONGEST_FILL, check_credit, failure};
use crate::messages::link::News;
use crate::outbound::{Outbound, Sender};
use crate::service::Sample;
use crate::tree::{Event, Tree};

/// Larger changes are not pushed. Routers fetch them when a client asks.
const LARGEST_PUSHED_REPLY: usize = 64 << 10;

/// When an update's data expires, and what the update says.
type Update = (Duration, News);

impl Filler {
    /// Fetches what an update should say, and tells the control task.
    pub(crate) fn fetch_update(self: &Arc<Self>, order: UpdateOrder<Arc<Asked>>) {
        let id = order.id;
        let this = self.clone();
        let fetching = async move {
            let fetched =
                tokio::time::timeout(LONGEST_FILL, this.make_update(&order)).await.ok()?;
            let Key { service, cell, .. } = &order.key;
            let log =
                |why: &_| tracing::debug!(service = &**service, %cell, ?why, "no update was made");
            fetched.inspect_err(log).ok()
        };
        // Whatever happens to that fetch, the control task must hear of its end.
        let tree = self.tree.clone();
        self.tree.tasks().spawn(async move {
            let update = tree.tasks().complete(fetching).await.ok().flatten();
            tree.inbox().send(Event::UpdateFetched(id, update)).await;
        });
    }

    /// Keeps the records that fill a hole in a replica. They are checked as any reply is.
    pub(crate) fn keep_pushed(&self, key: Key, expires: Duration, exchange: Arc<(Asked, Message)>) {
        let tree = self.tree.clone();
        let ticket = tree.held().store().ticket();
        let keeping = move || keep_pushed(&tree, &key, ticket, expires, &exchange);
        drop(self.tree.tasks().blocking(keeping));
    }

    async fn make_update(&self, order: &UpdateOrder<Arc<Asked>>) -> Result<Update, Failure> {
        let sample = self.read_sample(order);
        let sample = sample.ok_or_else(|| failure("its sample is not a read of its variant"))?;
        if !self.updates_others() {
            check_credit(&sample)?;
        }
        let stamp = self.tree.held().stamp(&sample.service, &sample.query);
        let region = sample.query.settled(&order.region, stamp.as_of);
        match order.kind {
            Kind::Refresh => self.refresh(&order.key, &sample, &region, stamp).await,
            Kind::Append | Kind::Delete => self.fetch_change(&sample, &region, stamp).await,
        }
    }

    async fn fetch_change(
        &self,
        sample: &Sample,
        region: &Region,
        stamp: Fetched<'_>,
    ) -> Result<Update, Failure> {
        let asked = sample.service.request_for(&sample.outbound.request, region, 0);
        let (request, query) = asked.map_err(failure)?;
        let (records, age) = self.update_fetcher(sample).fetch_page(&request, &query).await?;
        let is_small = records.record_bytes() <= LARGEST_PUSHED_REPLY;
        let reply = is_small.then(|| records.whole());
        let reply = reply.filter(|reply| reply.body.len() <= LARGEST_PUSHED_REPLY);
        let reply = reply.ok_or_else(|| failure("the change is too large to push"))?;
        let exchange = (Asked::new(&request), Message::new(&reply.headers, &reply.body));
        Ok((stamp.aged(age).expires, News::Records(Arc::new(exchange))))
    }

    async fn refresh(
        &self,
        key: &Key,
        sample: &Sample,
        region: &Region,
        stamp: Fetched<'_>,
    ) -> Result<Update, Failure> {
        let cell = self.update_fetcher(sample).fetch_pages(region).await?;
        let fetched = stamp.aged(cell.age);
        let expires = fetched.expires;
        let digest = cell.digest;
        let own = self.tree.ask(|id| Event::FindOwnCopy(key.clone(), id)).await.map_err(failure)?;
        let store = self.tree.held().store();
        let renewed = match own.map(|id| (id, store.refresh(id, digest, expires))) {
            Some((id, Refreshed::Extended)) => Some((id, None)),
            Some((id, Refreshed::Differs)) => {
                self.hold(id, key, fetched, cell).await.ok().map(|bytes| (id, Some(bytes)))
            }
            // Children whose copies differ will ask for these pages.
            _ => {
                for page in cell.filling.examples {
                    _ = self.tree.keep(&sample.service, fetched, &page, false).await;
                }
                None
            }
        };
        if let Some((id, bytes)) = renewed {
            let renewed = placement::Event::Renewed { id, bytes, expires };
            self.tree.inbox().send(Event::Placement(renewed)).await;
        }
        Ok((expires, News::Digest(digest)))
    }

    fn update_fetcher<'a>(&'a self, sample: &'a Sample) -> CellFetcher<'a> {
        let fetcher = self.cell_fetcher(sample);
        if self.updates_others() { fetcher.for_others() } else { fetcher }
    }

    /// Whether updates may be for children, whose hits this router's ledger does not see.
    fn updates_others(&self) -> bool {
        !self.tree.snapshot().children.is_empty()
    }

    /// The sample came from another router, so it is mapped again and checked.
    fn read_sample(&self, order: &UpdateOrder<Arc<Asked>>) -> Option<Sample> {
        let request = order.sample.to_request()?;
        let service = self.tree.service(&order.key.service).ok()?;
        let Mapped::Read(query) = service.map(&request) else { return None };
        let is_sound = service.claiming_path(request.target.path()).is_some()
            && query.variant == order.key.variant
            && query.can_fill()
            && service.space.admits(&order.region);
        let outbound = Outbound::own(request, Default::default(), Sender::Fill);
        is_sound.then_some(Sample { service, outbound, query })
    }
}

fn keep_pushed(
    tree: &Tree,
    key: &Key,
    ticket: Ticket,
    expires: Duration,
    (asked, reply): &(Asked, Message),
) -> Option<()> {
    let service = tree.service(&key.service).ok()?;
    let Mapped::Read(query) = service.map(&asked.to_request()?) else { return None };
    if query.variant != key.variant {
        return None;
    }
    let records = service.divide(service.proved(&query).query(), &reply.to_reply()?).ok()?;
    let stamp = Fetched { ticket, ..tree.held().stamp(&service, &query) };
    let fetched = stamp.aged(stamp.expires.saturating_sub(expires));
    tree.held().keep(&service, fetched, &Arc::new(records)).ok()
}
