//! The root's calls to the origin, from which updates are made.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::Mapped;
use cellway_protocol::fresh::{Errand, Kind};
use cellway_protocol::placement::{self, Failure};
use cellway_replica::Refreshed;
use cellway_replica::wire::{Asked, Message};

use super::{Event, News};
use crate::node::Node;
use crate::path::{Outbound, Sender};
use crate::placing::{LONGEST_FILL, Sample, failure};

/// Larger changes are not pushed. Routers fetch them when a client asks.
const LARGEST_PUSHED_REPLY: usize = 64 << 10;

impl Node {
    pub(super) async fn run_errand(self: Arc<Self>, errand: Errand<Arc<Asked>>) {
        let (id, key, node) = (errand.id, errand.key.clone(), self.clone());
        // Whatever happens to that task, the errand must end.
        let fetching = self.spawn(async move {
            tokio::time::timeout(LONGEST_FILL, node.fetch_news(&errand)).await
        });
        let outcome = match fetching.await {
            Ok(Some(Ok(Ok(news)))) => Some(news),
            Ok(Some(Ok(Err(why)))) => {
                tracing::debug!(service = &*key.service, cell = %key.cell, ?why, "no update was made");
                None
            }
            _ => None,
        };
        self.freshen(Event::Fetched(id, outcome));
    }

    async fn fetch_news(
        self: &Arc<Self>,
        errand: &Errand<Arc<Asked>>,
    ) -> Result<(Duration, News), Failure> {
        let sample = self
            .read_sample(errand)
            .ok_or_else(|| failure("its sample is not a read of its variant"))?;
        let (service, key) = (&sample.entry.service, &errand.key);
        let stamp = self.stamp(service);
        let region = sample.query.settled(&errand.region, stamp.as_of);
        if errand.kind != Kind::Refresh {
            let (request, query) =
                service.request_for(&sample.outbound.request, &region, 0).map_err(failure)?;
            let (records, age) = self.fetch_page(&sample, &request, &query).await?;
            let reply =
                Some(records.whole()).filter(|reply| reply.body.len() <= LARGEST_PUSHED_REPLY);
            let reply = reply.ok_or_else(|| failure("the change is too large to push"))?;
            let exchange = (Asked::new(&request), Message::new(&reply.headers, &reply.body));
            return Ok((stamp.aged(age).expires, News::Records(Arc::new(exchange))));
        }

        let cell = self.fetch_pages(&region, &sample).await?;
        let (fetched, digest) = (stamp.aged(cell.age), cell.filling.records.digest());
        let expires = fetched.expires;
        match self.own_copy(key).map(|id| (id, self.store.refresh(id, digest, expires))) {
            Some((id, Refreshed::Extended)) => {
                self.place(placement::Event::Renewed { id, bytes: None, expires })
            }
            Some((id, Refreshed::Differs)) => {
                if let Ok(bytes) = self.hold(id, key, fetched, cell) {
                    self.place(placement::Event::Renewed { id, bytes: Some(bytes), expires });
                }
            }
            // Children whose copies differ will ask for these pages.
            _ => cell
                .filling
                .examples
                .into_iter()
                .for_each(|page| _ = self.keep_reply(&sample.entry, fetched, page)),
        }
        Ok((expires, News::Digest(digest)))
    }

    fn read_sample(&self, errand: &Errand<Arc<Asked>>) -> Option<Sample> {
        let (catalog, request) = (self.catalog()?, errand.sample.to_request()?);
        let entry = catalog
            .route(request.target.path())
            .filter(|entry| entry.service.name == errand.key.service)?;
        let Mapped::Read(query) = entry.service.map(&request) else { return None };
        let is_sound = query.variant == errand.key.variant
            && query.can_fill()
            && entry.service.space.admits(&errand.region);
        let outbound = Outbound::own(request, Default::default(), Sender::Fill);
        is_sound.then(|| Sample { entry: entry.clone(), outbound, query })
    }
}
