//! The address of an endpoint to scrape.

use std::str::FromStr;

use cellway_mapping::BaseUrl;
use http::Uri;

/// A Prometheus text endpoint, written `URL` or `JOB=URL`.
#[derive(Clone, Debug)]
pub struct Scrape {
    /// Added to each series as its `job` label.
    job: Option<String>,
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

impl Scrape {
    pub(crate) fn job(&self) -> Option<&str> {
        self.job.as_deref()
    }

    pub(crate) fn server(&self) -> &BaseUrl {
        &self.server
    }

    pub(crate) fn url(&self) -> String {
        format!("{}{}", self.server, self.target)
    }
}
