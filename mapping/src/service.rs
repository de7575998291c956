//! A compiled service definition.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cellway_space::{Axes, End, Space, TreeRules};
use cellway_xslt::{Stylesheet, ValueTemplate};
use http::header::HOST;
use http::uri::Authority;
use http::{HeaderName, Method, Uri};

use crate::languages::{Class, Language};
use crate::reply::{EnvelopeRules, Layout, Measurement, Paging};
use crate::request::Templates;
use crate::selector::{Item, Selector};
use crate::{BaseUrl, Definition, Times};

/// A service, ready to map requests. [`Definition::compile`] makes one.
#[derive(Debug)]
pub struct Service {
    pub name: Arc<str>,
    /// At least one, in order of preference.
    pub origins: Vec<BaseUrl>,
    /// With no trailing slash, unless it is `/`.
    pub path: String,
    /// `path`, and any others that it claims.
    pub paths: Vec<String>,
    /// In lower case. If there are any, it claims only requests for these.
    pub hosts: Vec<String>,
    /// Whether the origin is told who called, by which name, and over which scheme.
    pub forward_client: bool,
    /// Whether its held data answers only under a short lease from the root.
    pub strict: bool,
    /// Each origin has a prefix of its own in place of `path`.
    pub(crate) strips_path: bool,
    /// Every read from a child needs it, so it is worked out once.
    pub(crate) longest_operation_ttl: Duration,
    /// An operation may have [its own](Operation::ttl).
    pub ttl: Duration,
    /// For how long past its `ttl` data may answer when the next hop fails.
    pub stale_if_error: Duration,
    pub limits: Limits,
    pub cutoff: Cutoff,
    pub target_latency: Duration,
    /// How long the next hop may stay silent.
    pub timeout: Duration,
    pub placement: PlacementSettings,
    /// Where the provider grants replicas, if it does so itself.
    pub grant_url: Option<Uri>,
    /// The provider's servers that a grant may name.
    pub replica_servers: Vec<BaseUrl>,
    /// Other names that the origin gives itself.
    pub aliases: Vec<Authority>,
    /// Whether its addresses are rewritten in every reply.
    pub rewrite_addresses: bool,
    /// The share of held answers that are also asked of the origin.
    pub verify: f64,
    /// Whether held data is reused only as far as the origin's own replies bear the definition out.
    pub prove: bool,
    pub space: Arc<Space>,
    pub operations: Vec<Arc<Operation>>,
    pub definition: Definition,
    /// A digest of `definition`, the same in every release: the BLAKE3 hash of the BLAKE3 hashes
    /// of its TOML, of each stylesheet in the order of their names, and of any base.
    pub revision: blake3::Hash,
    /// One that ends in `*` stands for all that start so.
    pub ignored_headers: Vec<HeaderName>,
    pub separating_headers: Vec<HeaderName>,
    pub(crate) ignore_cache_control: bool,
    pub(crate) ignore_param_case: bool,
    /// A parameter whose value is an XML or JSON document.
    pub(crate) document_param: Option<String>,
    /// Some selector reads a request's body as text, so it is never taken for a form or a document.
    pub(crate) has_text_bodies: bool,
    pub(crate) credentials: Vec<String>,
    pub(crate) rewrite_wsa_to: bool,
    pub(crate) templates: Templates,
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

/// The `[limits]` table. Rates are requests a second.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub rate: Option<f64>,
    pub concurrency: Option<u32>,
    pub client_rate: Option<f64>,
    pub client_concurrency: Option<u32>,
    /// Without it, the limit adapts.
    pub origin_concurrency: Option<u32>,
    /// How long a request may wait for its turn at the origin.
    pub origin_wait: Duration,
}

/// The `[updates]` table: when a router stops taking updates for a cell.
#[derive(Clone, Copy, Debug)]
pub enum Cutoff {
    SecondChance,
    Linear(f64),
    Logarithmic(f64),
}

/// What an operation does to the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writes {
    /// It changes something that its region touches.
    Changes,
    /// It adds or changes records that lie in its region, and no others.
    Appends,
    /// It removes records that lie in its region, and no others.
    Deletes,
}

/// One kind of request that a service declares.
#[derive(Debug)]
pub struct Operation {
    pub name: String,
    pub writes: Option<Writes>,
    pub(crate) ttl: Duration,
    /// For data that had not settled. It is zero if such data is not held, and at most `ttl`.
    pub(crate) edge_ttl: Duration,
    pub(crate) method: Option<Method>,
    pub(crate) when: Vec<Condition>,
    pub(crate) mapper: Mapper,
    pub(crate) stepping: Option<Stepping>,
    /// The dimensions on which times are rounded, and to a multiple of how many nanoseconds.
    pub(crate) rounding: Vec<(usize, i64)>,
    /// Values in a request that cannot change the answer.
    pub(crate) ignore: Vec<Selector>,
    /// Where a request's WS-Security timestamp says that it was made, and that it expires.
    pub(crate) timestamp: [Selector; 2],
    /// For each time dimension, how many nanoseconds late a record may arrive.
    pub(crate) settling: Vec<(usize, i64)>,
    /// For each dimension, how it is written if it is a time.
    pub(crate) times: Arc<[Option<Times>]>,
    /// The dimensions past whose limits the origin has nothing.
    pub(crate) bounded: Axes,
    pub(crate) records: Option<Layout>,
    pub(crate) measurement: Option<Measurement>,
    pub(crate) paging: Option<Paging>,
    pub(crate) envelope: EnvelopeRules,
}

/// A time range of which only every so many seconds are asked for.
#[derive(Debug)]
pub(crate) struct Stepping {
    pub(crate) axis: usize,
    pub(crate) selector: Selector,
    pub(crate) max_points: Option<u64>,
}

#[derive(Debug)]
pub(crate) struct Condition {
    pub(crate) selector: Selector,
    /// Any value will do if there are none.
    pub(crate) equals: Vec<String>,
    pub(crate) contains: Option<String>,
    /// The text must be this kind of query.
    pub(crate) query: Option<(Language, Class)>,
    /// It also holds if the selector finds nothing.
    pub(crate) optional: bool,
    pub(crate) not: bool,
    /// `equals` holds in any letter case.
    pub(crate) ignores_case: bool,
}

impl Condition {
    /// Otherwise it asks only whether there is something.
    pub(crate) fn reads_values(&self) -> bool {
        !self.equals.is_empty()
            || self.contains.is_some()
            || self.query.is_some()
            || self.selector.item.is_some()
    }

    /// Whether it holds, given the values that its selector finds.
    pub(crate) fn holds(&self, values: impl Iterator<Item = impl AsRef<str>>) -> bool {
        let squeezed = |text: &str| text.split_whitespace().collect::<String>().to_lowercase();
        let mut found = false;
        let mut accepted = false;
        for value in values {
            let Some(part) = Item::pick(self.selector.item.as_ref(), value.as_ref()) else {
                continue;
            };
            found = true;
            let is_equal = |wanted: &String| {
                part.trim() == wanted
                    || self.ignores_case && part.trim().eq_ignore_ascii_case(wanted)
            };
            match self.query {
                Some((language, class)) if language.finds(part, class) => {}
                Some((_, Class::Write)) => continue,
                // The origin may go by any one of several values.
                Some(_) => return self.not,
                None => {}
            }
            accepted |= (self.equals.is_empty() || self.equals.iter().any(is_equal))
                && self
                    .contains
                    .as_ref()
                    .is_none_or(|wanted| squeezed(part).contains(&squeezed(wanted)));
        }
        (accepted || self.optional && !found) != self.not
    }
}

/// How an operation's region is found.
#[derive(Debug)]
pub(crate) enum Mapper {
    /// By dimension; one that is not listed is asked for whole.
    Selectors(Vec<(usize, Stated<Selector>)>),
    Statement(Statement),
    Stylesheet {
        stylesheet: Box<Stylesheet>,
        /// The values that state the region, and how to write each for another region.
        template: Vec<(Selector, ValueTemplate)>,
    },
}

/// Where a request has a statement with a range of times in its text.
#[derive(Debug)]
pub(crate) struct Statement {
    pub(crate) axis: usize,
    pub(crate) selector: Selector,
    pub(crate) language: Language,
}

/// What a request says about one dimension: as selectors, or as the text they found.
#[derive(Debug)]
pub(crate) enum Stated<T> {
    Point(T),
    Range { low: (T, End), high: (T, End) },
}

impl Service {
    /// Whether a router may fetch a whole cell around a miss.
    ///
    /// Without proofs, nothing would show that the origin had cut a wide reply short. A provider
    /// with a `grant_url` decides for itself what is copied, and the paper's rule has no purchases.
    pub fn may_buy(&self) -> bool {
        self.prove && self.grant_url.is_none() && !self.placement.printed_rule
    }

    /// Whether `path` is one of this service's paths or lies under one.
    pub fn claims(&self, path: &str) -> bool {
        self.claiming_path(path).is_some()
    }

    /// The longest of this service's paths that `path` is or lies under.
    pub fn claiming_path(&self, path: &str) -> Option<&str> {
        let claims = |own: &&str| {
            let rest = path.strip_prefix(own.trim_end_matches('/'));
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        self.paths.iter().map(String::as_str).filter(claims).max_by_key(|own| own.len())
    }

    /// Whether the client's `Host` goes to the origin, and separates held data.
    pub fn passes_host(&self) -> bool {
        self.separating_headers.contains(&HOST)
    }

    /// How long any of its data may answer, at most.
    pub fn longest_ttl(&self) -> Duration {
        self.ttl.max(self.longest_operation_ttl)
    }

    /// The same, with stale answers.
    pub fn lifetime(&self) -> Duration {
        self.longest_ttl() + self.stale_if_error
    }

    pub(crate) fn ignores(&self, name: &HeaderName) -> bool {
        self.ignored_headers.iter().any(|ignored| match ignored.as_str().strip_suffix('*') {
            Some(start) => name.as_str().starts_with(start),
            None => ignored == name,
        })
    }

    pub fn has_writes(&self) -> bool {
        self.operations.iter().any(|operation| operation.writes.is_some())
    }
}

impl Operation {
    /// How long its data may answer, counted from when the origin was asked.
    pub fn ttl(&self) -> Duration {
        self.ttl
    }

    /// The same for data that had not settled by then, if that is held at all.
    pub fn edge_ttl(&self) -> Option<Duration> {
        Some(self.edge_ttl).filter(|ttl| !ttl.is_zero())
    }

    /// Notes that the origin was seen to cut a reply off at `count` records, though the definition
    /// does not say so. From now on, a reply that long proves nothing.
    pub fn learn_cap(&self, count: usize) {
        if let Some(layout) = &self.records {
            layout.learnt_cap.fetch_min(count, Relaxed);
        }
    }

    /// Whether records may arrive late for some of the times that it asks for.
    pub fn has_settling_times(&self) -> bool {
        !self.settling.is_empty()
    }

    /// Whether its replies divide into records, so that one can answer for part of its region.
    pub fn has_records(&self) -> bool {
        self.records.is_some()
    }
}
