//! Measurements that a router takes from Prometheus endpoints.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use cellway_protocol::bounds::{Event, Id, MOST_IDS};
use http::StatusCode;
use http::header::ACCEPT;

use super::{Measuring, OWN_NAMES, exposition};
use crate::config::Scrape;
use crate::context::Context;
use crate::tasks::Stopped;
use crate::transport::{Proxying, WebError, fetch};

const LARGEST_PAGE: usize = 8 << 20;
const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
enum ScrapeError {
    #[error(transparent)]
    Unreachable(#[from] WebError),
    #[error("it answered {0}")]
    Status(StatusCode),
    #[error("its page is not text")]
    NotText,
    #[error("{0}")]
    Malformed(String),
    #[error("a router owns at most {MOST_IDS} measurements, so some are left out")]
    TooMany,
    #[error(
        "{0} is scraped twice, and only the first is kept; give each endpoint a job of its own, \
         as JOB=URL"
    )]
    Repeated(String),
    #[error(transparent)]
    Stopped(#[from] Stopped),
}

/// What a scrape does not bring is withdrawn, so that nobody is served a value that has stopped.
pub(super) async fn keep_scraping(measuring: Arc<Measuring>, scrape: Scrape) {
    let context = measuring.tree.context();
    let mut published = HashSet::<Id>::new();
    let mut last_trouble = None;
    loop {
        let (samples, mut trouble) = match read(context, &scrape).await {
            Ok(samples) => (samples, None),
            Err(error) => (Vec::new(), Some(error)),
        };
        let mut gone = std::mem::take(&mut published);
        for (name, value) in samples.into_iter().filter(|(name, _)| !OWN_NAMES.contains(&&**name)) {
            let id = measuring.own_id(&name);
            // A name belongs to the endpoint that brought it first, for as long as that has it.
            let is_ours = gone.remove(&id) || measuring.state.lock().scraped.insert(id.clone());
            if !is_ours {
                trouble = Some(ScrapeError::Repeated(name));
            } else if measuring.publish(&id, value, None) {
                published.insert(id);
            } else {
                measuring.state.lock().scraped.remove(&id);
                trouble = Some(ScrapeError::TooMany);
            }
        }
        for id in gone {
            measuring.handle(Event::Withdraw(id.clone()));
            measuring.state.lock().scraped.remove(&id);
        }
        let trouble = trouble.map(|error| error.to_string());
        if let Some(why) = trouble.as_ref().filter(|_| trouble != last_trouble) {
            let router = &context.config().name;
            tracing::warn!(router, server = %scrape.server(), why, "cannot scrape; check --scrape");
        }
        last_trouble = trouble;
        tokio::time::sleep(context.config().epoch).await;
    }
}

async fn read(context: &Context, scrape: &Scrape) -> Result<Vec<(String, f64)>, ScrapeError> {
    let transport = context.transport();
    let request = transport.web(Proxying::Never)?.get(scrape.url());
    let request = request.header(ACCEPT, "text/plain; version=0.0.4").timeout(TIMEOUT);
    let reply = fetch(request, LARGEST_PAGE).await?;
    if !reply.status.is_success() {
        return Err(ScrapeError::Status(reply.status));
    }
    let job = scrape.job().map(str::to_owned);
    let parsing = context.tasks().compute(move || {
        let page = reply.text().ok_or(ScrapeError::NotText)?;
        exposition::read(&page, job.as_deref()).map_err(ScrapeError::Malformed)
    });
    parsing.await?
}
