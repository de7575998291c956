//! Measurements that a router takes by itself: its own, and those that it scrapes.

use std::collections::HashSet;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{BaseUrl, Reply};
use cellway_protocol::bounds::{Event, Id, MOST_IDS};
use http::header::ACCEPT;
use http::{HeaderValue, Method, Uri};

use super::exposition;
use crate::clock::millis;
use crate::net::Sent;
use crate::node::Node;

pub(crate) const OWN_NAMES: [&str; 4] =
    ["cellway_link_ms", "cellway_requests_per_s", "cellway_connections", "cellway_held_bytes"];
const LARGEST_PAGE: usize = 8 << 20;
const PATIENCE: Duration = Duration::from_secs(5);

/// A Prometheus text endpoint, written `URL` or `JOB=URL`.
#[derive(Clone, Debug)]
pub struct Scrape {
    /// Added to each series as its `job` label.
    pub(crate) job: Option<String>,
    server: BaseUrl,
    target: String,
}

impl FromStr for Scrape {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let named = text.split_once('=').filter(|(job, _)| cellway_mapping::is_valid_name(job));
        let url = named
            .map_or(text, |(_, url)| url)
            .parse::<Uri>()
            .ok()
            .filter(|url| url.scheme().is_some());
        let scrape = |url: Uri| {
            let target =
                url.path_and_query().map(ToString::to_string).filter(|target| target != "/");
            Some(Self {
                job: named.map(|(job, _)| job.to_owned()),
                server: BaseUrl::of(&url)?,
                target: target.unwrap_or("/metrics".into()),
            })
        };
        url.and_then(scrape)
            .ok_or("write http://HOST:PORT/metrics, or JOB=http://HOST:PORT/metrics")
    }
}

impl Node {
    pub(super) async fn measure_self(self: Arc<Self>) {
        let (ids, mut before, mut link) = (OWN_NAMES.map(|name| self.own_id(name)), 0, None);
        loop {
            let requests: u64 =
                self.all_entries().iter().map(|entry| entry.counts.total(|_| true)).sum();
            let rate = requests.saturating_sub(std::mem::replace(&mut before, requests)) as f64
                / self.config.epoch.as_secs_f64();
            let link_ms = self.measuring.state.lock().machine.round_trip().map(millis);
            for (id, value) in ids.iter().zip([
                link_ms,
                Some(rate),
                Some(self.connections.len() as f64),
                Some(self.held_bytes() as f64),
            ]) {
                match value {
                    Some(value) => _ = self.publish_value(id, value, None),
                    None => self.measure(Event::Withdraw(id.clone())),
                }
            }
            // The same again with the parent's name, from which the dashboard draws the tree.
            let parent = self.tree_for_measurements().parent_name().zip(link_ms);
            let named = parent.map(|(name, ms)| {
                (self.own_id(&format!("cellway_link_ms{{parent=\"{name}\"}}")), ms)
            });
            if let Some(old) = link.take_if(|old| named.as_ref().is_none_or(|(id, _)| id != old)) {
                self.measure(Event::Withdraw(old));
            }
            link = named.map(|(id, ms)| (self.publish_value(&id, ms, None), id).1);
            tokio::time::sleep(self.config.epoch).await;
        }
    }

    /// What a scrape does not bring is withdrawn, so that nobody is served a value that has stopped.
    pub(super) async fn keep_scraping(self: Arc<Self>, scrape: Scrape) {
        let (mut published, mut last_trouble) = (HashSet::<Id>::new(), None);
        loop {
            let page = tokio::time::timeout(PATIENCE, self.scrape(&scrape)).await;
            let page = page.unwrap_or_else(|_| Err(format!("it took over {PATIENCE:?}")));
            let samples = page.and_then(|page| exposition::read(&page, scrape.job.as_deref()));
            let mut trouble = samples.as_ref().err().cloned();
            let mut gone = std::mem::take(&mut published);
            for (name, value) in
                samples.into_iter().flatten().filter(|(name, _)| !OWN_NAMES.contains(&&**name))
            {
                let id = self.own_id(&name);
                if !self.publish_value(&id, value, None) {
                    trouble = Some(format!(
                        "a router owns at most {MOST_IDS} measurements, so some are left out"
                    ));
                    continue;
                }
                gone.remove(&id);
                published.insert(id);
            }
            {
                let scraped = &mut self.measuring.state.lock().scraped;
                scraped.retain(|id| !gone.contains(id));
                scraped.extend(published.iter().cloned());
            }
            gone.into_iter().for_each(|id| self.measure(Event::Withdraw(id)));
            if let Some(why) = trouble.as_ref().filter(|_| trouble != last_trouble) {
                tracing::warn!(router = self.config.name, server = %scrape.server, why, "cannot scrape; check --scrape");
            }
            last_trouble = trouble;
            tokio::time::sleep(self.config.epoch).await;
        }
    }

    async fn scrape(&self, Scrape { server, target, .. }: &Scrape) -> Result<String, String> {
        let headers =
            [(ACCEPT, HeaderValue::from_static("text/plain; version=0.0.4"))].into_iter().collect();
        let keys = self.keys();
        let fetching = async {
            let response = keys
                .origins
                .send(server, Sent::new(&Method::GET, target, &headers, ""), PATIENCE)
                .await?;
            self.buffer(response, LARGEST_PAGE).await
        };
        match fetching.await.map_err(|error| error.to_string())?.1 {
            Ok(Reply { status, .. }) if !status.is_success() => {
                Err(format!("it answered {status}"))
            }
            Ok(reply) => reply.text().ok_or_else(|| "its page is not text".to_owned()),
            Err(_) => Err("its page is over 8 MiB, or there is no memory free for it".to_owned()),
        }
    }
}
