//! A compiled service definition.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cellway_space::{End, Space, TreeRules};
use cellway_xslt::{Stylesheet, ValueTemplate};
use http::uri::Authority;
use http::{HeaderName, Method, Uri};

use crate::Definition;
use crate::reply::Layout;
use crate::selector::Selector;

/// A service, ready to map requests. [`Definition::compile`] makes one.
#[derive(Debug)]
pub struct Service {
    pub name: Arc<str>,
    /// The origin's host and port; it speaks plain HTTP.
    pub origin: Authority,
    /// With no trailing slash, unless it is `/`.
    pub path: String,
    pub ttl: Duration,
    pub target_latency: Duration,
    /// How long the next hop may stay silent.
    pub timeout: Duration,
    pub placement: PlacementSettings,
    /// Where the provider grants replicas, if it does so itself.
    pub grant_url: Option<Uri>,
    pub space: Arc<Space>,
    pub operations: Vec<Arc<Operation>>,
    pub definition: Definition,
    /// A digest of `definition`.
    pub(crate) revision: blake3::Hash,
    pub(crate) ignored_headers: Vec<HeaderName>,
    pub(crate) separating_headers: Vec<HeaderName>,
    pub(crate) ignore_cache_control: bool,
}

/// The `[placement]` table.
#[derive(Clone, Copy, Debug)]
pub struct PlacementSettings {
    /// Use the rule printed in the paper instead of the slack rule.
    pub printed_rule: bool,
    pub hot: f64,
    pub ramp_epochs: Option<u32>,
    pub queue_during_fill: bool,
    pub tree: TreeRules,
}

/// One kind of request that a service declares.
#[derive(Debug)]
pub struct Operation {
    pub name: String,
    pub writes: bool,
    pub(crate) method: Option<Method>,
    pub(crate) when: Vec<Condition>,
    pub(crate) mapper: Mapper,
    pub(crate) records: Option<Layout>,
}

#[derive(Debug)]
pub(crate) struct Condition {
    pub(crate) selector: Selector,
    pub(crate) equals: Option<String>,
}

/// How an operation's region is found.
#[derive(Debug)]
pub(crate) enum Mapper {
    /// By dimension; one that is not listed is asked for whole.
    Selectors(Vec<(usize, Stated<Selector>)>),
    Stylesheet {
        stylesheet: Box<Stylesheet>,
        /// The values that state the region, and how to write each for another region.
        template: Vec<(Selector, ValueTemplate)>,
    },
}

/// What a request says about one dimension: as selectors, or as the text they found.
#[derive(Debug)]
pub(crate) enum Stated<T> {
    Point(T),
    Range { low: (T, End), high: (T, End) },
}

impl Service {
    /// Whether `path` is this service's path or lies under it.
    pub fn claims(&self, path: &str) -> bool {
        let rest = path.strip_prefix(self.path.trim_end_matches('/'));
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    pub fn has_writes(&self) -> bool {
        self.operations.iter().any(|operation| operation.writes)
    }
}

impl Operation {
    /// Notes that the origin was seen to cut a reply off at `count` records, though the definition
    /// does not say so. From now on, a reply that long proves nothing.
    pub fn learn_cap(&self, count: usize) {
        if let Some(layout) = &self.records {
            layout.learnt_cap.fetch_min(count, Relaxed);
        }
    }

    /// Whether its replies divide into records, so that one can answer for part of its region.
    pub fn has_records(&self) -> bool {
        self.records.is_some()
    }
}
