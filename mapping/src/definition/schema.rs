//! The keys of a definition file. `docs/definitions.md` says what each means.

use std::collections::BTreeMap;

use cellway_space::TimeFormat;
use serde::Deserialize;
use toml::{Spanned, Value};

type Text = Spanned<String>;
/// A value that may take several forms; the compiler tells them apart.
pub(super) type Loose = Spanned<Value>;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub(super) name: Text,
    pub(super) origin: Loose,
    pub(super) path: Text,
    pub(super) ttl: Option<Loose>,
    pub(super) stale_if_error: Option<Loose>,
    pub(super) target_latency: Option<Loose>,
    pub(super) timeout: Option<Loose>,
    #[serde(default)]
    pub(super) ignore_headers: Vec<Text>,
    #[serde(default)]
    pub(super) separate_headers: Vec<Text>,
    #[serde(default)]
    pub(super) ignore_cache_control: bool,
    #[serde(default)]
    pub(super) ignore_param_case: bool,
    pub(super) document_param: Option<String>,
    #[serde(default)]
    pub(super) credentials: Vec<String>,
    #[serde(default)]
    pub(super) aliases: Vec<Text>,
    #[serde(default)]
    pub(super) rewrite_addresses: bool,
    #[serde(default)]
    pub(super) rewrite_wsa_to: bool,
    pub(super) verify: Option<Spanned<f64>>,
    pub(super) prove: Option<bool>,
    #[serde(default)]
    pub(super) namespaces: BTreeMap<String, String>,
    #[serde(default)]
    pub(super) dimension: Vec<Spanned<Dimension>>,
    #[serde(default)]
    pub(super) operation: Vec<Spanned<Operation>>,
    #[serde(default)]
    pub(super) placement: Placement,
    #[serde(default)]
    pub(super) limits: Limits,
    #[serde(default)]
    pub(super) updates: Updates,
    #[serde(default)]
    pub(super) part: BTreeMap<String, Part>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Dimension {
    pub(super) name: Text,
    #[serde(default, rename = "type")]
    pub(super) kind: Kind,
    pub(super) format: Option<Spanned<TimeFormat>>,
    pub(super) min: Option<Loose>,
    pub(super) max: Option<Loose>,
    pub(super) settle: Option<Loose>,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Kind {
    #[default]
    Number,
    Integer,
    Time,
    Text,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Operation {
    pub(super) name: Text,
    pub(super) when: Loose,
    pub(super) method: Option<Text>,
    pub(super) writes: Option<Loose>,
    #[serde(default)]
    pub(super) region: BTreeMap<Text, Range>,
    pub(super) stylesheet: Option<Text>,
    #[serde(default)]
    pub(super) template: BTreeMap<Text, Text>,
    pub(super) records: Option<Records>,
    pub(super) measurement: Option<Measurement>,
    pub(super) ignore: Option<Loose>,
    pub(super) paging: Option<Paging>,
    pub(super) envelope: Option<Envelope>,
    #[serde(default)]
    pub(super) like: Vec<Text>,
    /// The `when` of each part that it is like.
    #[serde(skip)]
    pub(super) also_when: Vec<Loose>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Measurement {
    pub(super) value: Loose,
    pub(super) poll: Option<Loose>,
}

/// Keys that several operations share.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Part {
    pub(super) when: Option<Loose>,
    #[serde(default)]
    pub(super) region: BTreeMap<Text, Range>,
    pub(super) records: Option<Records>,
    pub(super) paging: Option<Paging>,
    pub(super) envelope: Option<Envelope>,
    #[serde(default)]
    pub(super) like: Vec<Text>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Paging {
    pub(super) limit: Loose,
    pub(super) offset: Option<Loose>,
    pub(super) more: Option<Loose>,
    pub(super) fill_size: Option<std::num::NonZeroU32>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Envelope {
    #[serde(default)]
    pub(super) constant: bool,
    pub(super) expect: Option<Loose>,
    pub(super) matched: Option<Loose>,
    pub(super) returned: Option<Loose>,
    pub(super) now: Option<Loose>,
    pub(super) uuid: Option<Loose>,
    pub(super) links: Option<Loose>,
    pub(super) next: Option<Loose>,
    pub(super) previous: Option<Loose>,
    pub(super) echo: Option<Loose>,
    pub(super) bounds: Option<Loose>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Echo {
    pub(super) at: Value,
    pub(super) from: Value,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Bounds {
    pub(super) at: Value,
    pub(super) numbers: Vec<String>,
    pub(super) decimals: Option<u8>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Group {
    pub(super) each: Loose,
    pub(super) id: Loose,
}

#[derive(Clone, Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "{ low = SELECTOR, high = SELECTOR } or { point = SELECTOR }"
)]
pub(super) struct Range {
    pub(super) low: Option<Loose>,
    pub(super) high: Option<Loose>,
    pub(super) point: Option<Loose>,
    pub(super) step: Option<Loose>,
    pub(super) max_points: Option<u64>,
    #[serde(default)]
    pub(super) low_exclusive: bool,
    #[serde(default)]
    pub(super) high_exclusive: bool,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Records {
    pub(super) group: Option<Group>,
    pub(super) extent: Option<crate::reply::Extent>,
    pub(super) margin: Option<Spanned<f64>>,
    pub(super) each: Loose,
    pub(super) id: Option<Loose>,
    pub(super) order: Option<Loose>,
    #[serde(default)]
    pub(super) at: BTreeMap<Text, Loose>,
    pub(super) limit: Option<Loose>,
    pub(super) offset: Option<Loose>,
    pub(super) incomplete: Option<Loose>,
}

/// A selector in its long form.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Selector {
    pub(super) from: String,
    pub(super) item: Option<usize>,
    pub(super) separator: Option<String>,
    pub(super) every: Option<usize>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SortKey {
    pub(super) by: Value,
    #[serde(rename = "type")]
    pub(super) kind: Kind,
    #[serde(default)]
    pub(super) format: TimeFormat,
    #[serde(default)]
    pub(super) descending: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Placement {
    pub(super) rule: Option<Rule>,
    pub(super) hot: Option<Spanned<f64>>,
    pub(super) min_depth: Option<Spanned<u8>>,
    pub(super) max_depth: Option<Spanned<u8>>,
    pub(super) max_cell_size: Option<Text>,
    pub(super) ramp_epochs: Option<Spanned<u32>>,
    #[serde(default)]
    pub(super) queue_during_fill: bool,
    pub(super) grant_url: Option<Text>,
    #[serde(default)]
    pub(super) replica_servers: Vec<Text>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Limits {
    pub(super) rate: Option<Spanned<f64>>,
    pub(super) concurrency: Option<Spanned<u32>>,
    pub(super) client_rate: Option<Spanned<f64>>,
    pub(super) client_concurrency: Option<Spanned<u32>>,
    pub(super) origin_concurrency: Option<Spanned<u32>>,
    pub(super) origin_wait: Option<Loose>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Updates {
    #[serde(default)]
    pub(super) cutoff: Cutoff,
    pub(super) factor: Option<Spanned<f64>>,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Cutoff {
    #[default]
    SecondChance,
    Linear,
    Logarithmic,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Rule {
    Slack,
    Printed,
}

impl Kind {
    pub(super) fn with(self, format: TimeFormat) -> cellway_space::Kind {
        match self {
            Self::Number => cellway_space::Kind::Number,
            Self::Integer => cellway_space::Kind::Integer,
            Self::Time => cellway_space::Kind::Time(format),
            Self::Text => cellway_space::Kind::Text,
        }
    }
}
