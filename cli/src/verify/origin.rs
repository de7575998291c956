//! The origin as `cellway verify` sees it: each reply divided, and the last refusal kept to show.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use cellway_mapping::{Query, Records, Request, Service};
use cellway_proof::Unanswered;
use http::header::LOCATION;
use parking_lot::Mutex;

use crate::origin::Origin;

const LONGEST_QUOTE: usize = 400;

pub(super) struct Dividing<'a> {
    service: &'a Service,
    origin: &'a Origin,
    /// The start of the last reply that could not be divided.
    refusal: Mutex<String>,
}

impl<'a> Dividing<'a> {
    pub(super) fn new(service: &'a Service, origin: &'a Origin) -> Self {
        Self { service, origin, refusal: Mutex::default() }
    }

    /// `why`, with the origin's own words if it had any.
    pub(super) fn describe(&self, why: &Unanswered) -> String {
        match (why, &*self.refusal.lock()) {
            (Unanswered::Refused(_), said) if !said.is_empty() => {
                format!("{why}\nit said: {said:?}")
            }
            _ => why.to_string(),
        }
    }
}

impl cellway_proof::Origin for Dividing<'_> {
    async fn ask(&self, request: Request, query: &Query) -> Result<Arc<Records>, Unanswered> {
        let request = self.service.readdress(&request, &self.service.origins[0]).unwrap_or(request);
        let sent = self.origin.send(&request).await;
        let reply = sent.map_err(|why| Unanswered::Failed(why.to_string()))?;
        if let Some(location) =
            reply.headers.get(LOCATION).filter(|_| reply.status.is_redirection())
        {
            return Err(Unanswered::Failed(format!(
                "the origin redirects to {location:?}, and routers follow no redirect; \
                 set `origin` and `path` to where the service is"
            )));
        }
        self.service.divide_leniently(query, &reply).map(Arc::new).map_err(|why| {
            let text = reply.text().unwrap_or_default();
            let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
            *self.refusal.lock() = words[..words.floor_char_boundary(LONGEST_QUOTE)].to_owned();
            why.into()
        })
    }

    fn now(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }
}
