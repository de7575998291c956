//! The keys of a definition file. `docs/definitions.md` has the details of each.
//!
//! `schemas/definition.json` is generated from these types, and editors show their comments.

use std::collections::BTreeMap;

use cellway_space::TimeFormat;
use serde::Deserialize;
use toml::{Spanned, Value};

#[cfg(test)]
use super::json_schema::{self as shape, OneOrMany};

type Text = Spanned<String>;
/// A value that may take several forms; the compiler tells them apart.
pub(super) type Loose = Spanned<Value>;

/// A service: where it is, what its requests ask for, and how its replies divide into records.
#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    /// Up to 64 letters, digits, `-`, `_` and `.`.
    #[cfg_attr(test, schemars(with = "shape::Name"))]
    pub(super) name: Text,
    /// http://HOST:PORT or https://HOST:PORT, or several in order of preference.
    #[cfg_attr(test, schemars(with = "OneOrMany<String>"))]
    pub(super) origin: Loose,
    /// Requests at or under this path, or any of a list, belong to the service. The longest wins.
    #[cfg_attr(test, schemars(with = "OneOrMany<shape::Path>"))]
    pub(super) path: Loose,
    /// A built-in definition whose namespaces, dimensions, parts and operations this one gains.
    #[cfg_attr(test, schemars(with = "Option<String>"))]
    pub(super) base: Option<Text>,
    /// How old held data may be.
    #[cfg_attr(test, schemars(with = "Option<shape::Duration>"))]
    pub(super) ttl: Option<Loose>,
    /// For how long past its `ttl` data may answer when a fetch fails.
    #[cfg_attr(test, schemars(with = "Option<shape::Duration>"))]
    pub(super) stale_if_error: Option<Loose>,
    /// What clients should see. Replicas are placed to meet this.
    #[cfg_attr(test, schemars(with = "Option<shape::Duration>"))]
    pub(super) target_latency: Option<Loose>,
    /// How long the origin may stay silent.
    #[cfg_attr(test, schemars(with = "Option<shape::Duration>"))]
    pub(super) timeout: Option<Loose>,
    /// Request and reply headers that do not matter.
    #[serde(default)]
    #[cfg_attr(test, schemars(with = "Vec<String>"))]
    pub(super) ignore_headers: Vec<Text>,
    /// Request headers that separate held data, though by default they do not.
    #[serde(default)]
    #[cfg_attr(test, schemars(with = "Vec<String>"))]
    pub(super) separate_headers: Vec<Text>,
    /// Whether to keep replies marked `no-store`, `no-cache`, `private` or `max-age=0`.
    #[serde(default)]
    pub(super) ignore_cache_control: bool,
    /// Whether parameter names match in any letter case.
    #[serde(default)]
    pub(super) ignore_param_case: bool,
    /// A parameter whose value is XML or JSON, for selectors to read.
    pub(super) document_param: Option<String>,
    /// More headers, parameters or SOAP header elements that carry credentials.
    #[serde(default)]
    pub(super) credentials: Vec<String>,
    /// Other hosts by which the origin names itself.
    #[serde(default)]
    #[cfg_attr(test, schemars(with = "Vec<String>"))]
    pub(super) aliases: Vec<Text>,
    /// Whether the origin's addresses are rewritten in every XML, JSON, HTML or text reply.
    #[serde(default)]
    pub(super) rewrite_addresses: bool,
    /// Whether `wsa:To` is made to name the origin, unless the message is signed.
    #[serde(default)]
    pub(super) rewrite_wsa_to: bool,
    /// It claims only requests for these hosts. "*.example.org" stands for any one label there.
    #[serde(default)]
    #[cfg_attr(test, schemars(with = "Vec<String>"))]
    pub(super) hosts: Vec<Text>,
    /// Whether the origin is told who called, by which name, and over which scheme.
    #[serde(default)]
    pub(super) forward_client: bool,
    /// What the origin has in place of `path`, at the start of each request.
    #[cfg_attr(test, schemars(with = "Option<String>"))]
    pub(super) origin_path: Option<Loose>,
    /// Whether held data answers only under a short lease, so that every write is safe.
    #[serde(default)]
    pub(super) strict: bool,
    /// The share of held answers that are also asked of the origin, once evidence is ample.
    #[cfg_attr(test, schemars(with = "Option<f64>", range(min = 0, max = 1)))]
    pub(super) verify: Option<Spanned<f64>>,
    /// Whether reuse waits for evidence that the definition is true of the origin.
    pub(super) prove: Option<bool>,
    /// The prefixes that `xpath:` selectors use.
    #[serde(default)]
    pub(super) namespaces: BTreeMap<String, String>,
    /// The axes of the service's data.
    #[serde(default)]
    #[cfg_attr(test, schemars(with = "Vec<Dimension>"))]
    pub(super) dimension: Vec<Spanned<Dimension>>,
    /// The kinds of request that the service takes.
    #[serde(default)]
    #[cfg_attr(test, schemars(with = "Vec<Operation>"))]
    pub(super) operation: Vec<Spanned<Operation>>,
    /// When cells split, and where replicas go.
    #[serde(default)]
    pub(super) placement: Placement,
    /// How much load the routers let through.
    #[serde(default)]
    pub(super) limits: Limits,
    /// When a router stops taking updates for a cell.
    #[serde(default)]
    pub(super) updates: Updates,
    /// Keys that several operations share, by a name for `like`.
    #[serde(default)]
    pub(super) part: BTreeMap<String, Part>,
}

/// One axis of the service's data.
#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Dimension {
    /// A letter, then letters, digits, `-` or `_`.
    #[cfg_attr(test, schemars(with = "String"))]
    pub(super) name: Text,
    /// What its values are. The default is numbers.
    #[serde(default, rename = "type")]
    pub(super) kind: Kind,
    /// How requests write times.
    #[cfg_attr(test, schemars(with = "Option<shape::TimeFormat>"))]
    pub(super) format: Option<Text>,
    /// How records write times, if it is neither that way nor a form of ISO 8601.
    #[cfg_attr(test, schemars(with = "Option<shape::RecordFormat>"))]
    pub(super) record_format: Option<Text>,
    /// The zone of times that have no offset, such as "Europe/Paris".
    #[cfg_attr(test, schemars(with = "Option<String>"))]
    pub(super) zone: Option<Text>,
    /// What a date takes in as the high end of a range. The default is "whole-day".
    #[cfg_attr(test, schemars(with = "Option<HighDate>"))]
    pub(super) high_date: Option<Spanned<HighDate>>,
    /// The least value. A request that goes below it is forwarded.
    #[cfg_attr(test, schemars(with = "Option<shape::Bound>"))]
    pub(super) min: Option<Loose>,
    /// The greatest value. A request that goes above it is forwarded.
    #[cfg_attr(test, schemars(with = "Option<shape::Bound>"))]
    pub(super) max: Option<Loose>,
    /// How near an edge on this dimension the origin may go either way on a record.
    #[cfg_attr(test, schemars(with = "Option<f64>", range(min = 0, max = 1e9)))]
    pub(super) margin: Option<Spanned<f64>>,
    /// "nothing" says that the origin has no records past the limits. A range may then reach past them.
    pub(super) beyond: Option<Beyond>,
    /// For times: how late a record may arrive, or "none".
    #[cfg_attr(test, schemars(with = "Option<String>"))]
    pub(super) settle: Option<Loose>,
    /// For times: how old data may be that had not settled when it was fetched.
    #[cfg_attr(test, schemars(with = "Option<shape::Duration>"))]
    pub(super) edge_ttl: Option<Loose>,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub(super) enum Kind {
    #[default]
    Number,
    Integer,
    Time,
    Text,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub(super) enum HighDate {
    WholeDay,
    Midnight,
}

#[derive(Clone, Copy, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub(super) enum Unplaced {
    Everywhere,
}

#[derive(Clone, Copy, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub(super) enum Beyond {
    Nothing,
}

/// One kind of request.
#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Operation {
    /// Its name in logs and status.
    #[cfg_attr(test, schemars(with = "String"))]
    pub(super) name: Text,
    /// A condition, or a list of conditions that must all hold.
    #[cfg_attr(test, schemars(with = "OneOrMany<shape::Condition>"))]
    pub(super) when: Loose,
    /// The only HTTP method that it matches.
    #[cfg_attr(test, schemars(with = "Option<String>"))]
    pub(super) method: Option<Text>,
    /// How old its held data may be, in place of the service's `ttl`.
    #[cfg_attr(test, schemars(with = "Option<shape::Duration>"))]
    pub(super) ttl: Option<Loose>,
    /// Whether it changes data, or only appends or deletes the records in its region.
    #[cfg_attr(test, schemars(with = "Option<shape::Writes>"))]
    pub(super) writes: Option<Loose>,
    /// Where a request states its range, for each dimension.
    #[serde(default)]
    #[cfg_attr(test, schemars(with = "BTreeMap<String, Range>"))]
    pub(super) region: BTreeMap<Text, Range>,
    /// An XSLT file that computes the region, in place of `region`.
    #[cfg_attr(test, schemars(with = "Option<String>"))]
    pub(super) stylesheet: Option<Text>,
    /// With a stylesheet: the values that state the region, and how to write each for another.
    #[serde(default)]
    #[cfg_attr(test, schemars(with = "BTreeMap<String, String>"))]
    pub(super) template: BTreeMap<Text, Text>,
    /// How a reply divides into records.
    pub(super) records: Option<Records>,
    /// A number in the reply, which is served within a tolerance.
    pub(super) measurement: Option<Measurement>,
    /// Values in a request that cannot change the answer.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Selector>>"))]
    pub(super) ignore: Option<Loose>,
    /// How a request asks for a page.
    pub(super) paging: Option<Paging>,
    /// The values around the records that depend on the query.
    pub(super) envelope: Option<Envelope>,
    /// The names of the parts whose keys it gains.
    #[serde(default)]
    #[cfg_attr(test, schemars(with = "Vec<String>"))]
    pub(super) like: Vec<Text>,
    /// The `when` of each part that it is like.
    #[serde(skip)]
    pub(super) also_when: Vec<Loose>,
}

#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Measurement {
    /// Where the reply has the number.
    #[cfg_attr(test, schemars(with = "shape::Selector"))]
    pub(super) value: Loose,
    /// How often the origin is asked for it.
    #[cfg_attr(test, schemars(with = "Option<shape::Duration>"))]
    pub(super) poll: Option<Loose>,
}

/// Keys that several operations share.
#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Part {
    /// Conditions that are added to those of the operation.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Condition>>"))]
    pub(super) when: Option<Loose>,
    /// Where a request states its range, for each dimension.
    #[serde(default)]
    #[cfg_attr(test, schemars(with = "BTreeMap<String, Range>"))]
    pub(super) region: BTreeMap<Text, Range>,
    /// How a reply divides into records.
    pub(super) records: Option<Records>,
    /// Values in a request that cannot change the answer.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Selector>>"))]
    pub(super) ignore: Option<Loose>,
    /// How a request asks for a page.
    pub(super) paging: Option<Paging>,
    /// The values around the records that depend on the query.
    pub(super) envelope: Option<Envelope>,
    /// The names of the parts whose keys it gains.
    #[serde(default)]
    #[cfg_attr(test, schemars(with = "Vec<String>"))]
    pub(super) like: Vec<Text>,
    /// For each dimension that those parts name, the one that stands in its place.
    #[serde(default)]
    pub(super) rename: BTreeMap<String, String>,
    /// The `when` of the base's part of the same name.
    #[serde(skip)]
    pub(super) base_when: Option<Loose>,
}

#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Paging {
    /// Where a request gives its page size.
    #[cfg_attr(test, schemars(with = "shape::Selector"))]
    pub(super) limit: Loose,
    /// Where a request says how many records to skip.
    #[cfg_attr(test, schemars(with = "Option<shape::Selector>"))]
    pub(super) offset: Option<Loose>,
    /// Finds something in a reply that has a next page.
    #[cfg_attr(test, schemars(with = "Option<shape::Selector>"))]
    pub(super) more: Option<Loose>,
    /// The page size that fills ask for.
    pub(super) fill_size: Option<std::num::NonZeroU32>,
}

#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Envelope {
    /// Whether all the rest is constant, so that one reply is enough to show it.
    #[serde(default)]
    pub(super) constant: bool,
    /// Whether replies may be HTML pages. Without this, a page counts as an error.
    #[serde(default)]
    pub(super) html: bool,
    /// Conditions that a reply must meet, or else count as an error.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Condition>>"))]
    pub(super) expect: Option<Loose>,
    /// How many records the region has.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Selector>>"))]
    pub(super) matched: Option<Loose>,
    /// How many records this reply has.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Selector>>"))]
    pub(super) returned: Option<Loose>,
    /// The time of the reply.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Selector>>"))]
    pub(super) now: Option<Loose>,
    /// An id that is new in each reply.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Selector>>"))]
    pub(super) uuid: Option<Loose>,
    /// Values that change with every reply and not with the data, such as a query's running time.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Selector>>"))]
    pub(super) volatile: Option<Loose>,
    /// URLs that repeat the query's parameters.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Selector>>"))]
    pub(super) links: Option<Loose>,
    /// The URL of the next page.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Selector>>"))]
    pub(super) next: Option<Loose>,
    /// The URL of the previous page.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Selector>>"))]
    pub(super) previous: Option<Loose>,
    /// Values that the reply repeats from the request.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<Echo>>"))]
    pub(super) echo: Option<Loose>,
    /// Where a request names the function that a JSONP reply calls.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Selector>>"))]
    pub(super) callback: Option<Loose>,
    /// The ends of the returned records' extent.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<Bounds>>"))]
    pub(super) bounds: Option<Loose>,
    /// The ends of the request's ranges, with no zeros after their last decimal.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<Bounds>>"))]
    pub(super) asked: Option<Loose>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Echo {
    /// Where the reply has the value.
    #[cfg_attr(test, schemars(with = "shape::Selector"))]
    pub(super) at: Value,
    /// Where the request has it.
    #[cfg_attr(test, schemars(with = "shape::Selector"))]
    pub(super) from: Value,
    /// How the reply writes a number: "0.00" has two decimals, and "0.0#" has one or more.
    pub(super) format: Option<String>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Bounds {
    /// Where the reply has the numbers.
    #[cfg_attr(test, schemars(with = "shape::Selector"))]
    pub(super) at: Value,
    /// Which ends they are, in order, such as "lat.low".
    pub(super) numbers: Vec<String>,
    /// How many decimals each is written with.
    pub(super) decimals: Option<u8>,
}

#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Group {
    /// Selects the groups.
    #[cfg_attr(test, schemars(with = "shape::Selector"))]
    pub(super) each: Loose,
    /// What identifies a group.
    #[cfg_attr(test, schemars(with = "shape::Selector"))]
    pub(super) id: Loose,
}

/// What a request says of one dimension: `low` and `high`, a `point`, or a `statement`.
#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(
    deny_unknown_fields,
    expecting = "{ low = SELECTOR, high = SELECTOR } or { point = SELECTOR }"
)]
pub(super) struct Range {
    /// The low end of the range.
    #[cfg_attr(test, schemars(with = "Option<shape::Selector>"))]
    pub(super) low: Option<Loose>,
    /// The high end of the range.
    #[cfg_attr(test, schemars(with = "Option<shape::Selector>"))]
    pub(super) high: Option<Loose>,
    /// The one value that is asked for.
    #[cfg_attr(test, schemars(with = "Option<shape::Selector>"))]
    pub(super) point: Option<Loose>,
    /// For times, in place of `low` and `high`: a statement that has the range in its text.
    #[cfg_attr(test, schemars(with = "Option<shape::Selector>"))]
    pub(super) statement: Option<Loose>,
    /// The language of the `statement`.
    pub(super) language: Option<crate::languages::Language>,
    /// For times: rounds what is asked to a multiple of this, which changes the answer.
    #[cfg_attr(test, schemars(with = "Option<shape::Duration>"))]
    pub(super) round: Option<Loose>,
    /// For times: the distance between the points that are asked for.
    #[cfg_attr(test, schemars(with = "Option<shape::Selector>"))]
    pub(super) step: Option<Loose>,
    /// A request with more steps than this is forwarded.
    pub(super) max_points: Option<u64>,
    /// Whether the low end itself is left out.
    #[serde(default)]
    pub(super) low_exclusive: bool,
    /// Whether the high end itself is left out.
    #[serde(default)]
    pub(super) high_exclusive: bool,
}

#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Records {
    /// The series that records are grouped in.
    pub(super) group: Option<Group>,
    /// When the origin finds a record that has more than one position.
    #[cfg_attr(test, schemars(with = "Option<shape::Extent>"))]
    pub(super) extent: Option<crate::reply::Extent>,
    /// How near an edge the origin may go either way on a record.
    #[cfg_attr(test, schemars(with = "Option<f64>", range(min = 0, max = 1e9)))]
    pub(super) margin: Option<Spanned<f64>>,
    /// Selects the records.
    #[cfg_attr(test, schemars(with = "Option<shape::Selector>"))]
    pub(super) each: Option<Loose>,
    /// In place of `each`: selects the items of each of several parallel arrays.
    #[cfg_attr(test, schemars(with = "Option<Vec<shape::Selector>>"))]
    pub(super) arrays: Option<Loose>,
    /// Selects the string that has, escaped, the document with the records.
    #[cfg_attr(test, schemars(with = "Option<shape::Selector>"))]
    pub(super) inside: Option<Loose>,
    /// Where the origin finds a record that has no position.
    pub(super) unplaced: Option<Unplaced>,
    /// What identifies a record.
    #[cfg_attr(test, schemars(with = "Option<shape::Selector>"))]
    pub(super) id: Option<Loose>,
    /// The origin's order: "id", a dimension, either after a `-`, "any", or keys to sort by.
    /// After keys, "any" lets a reply that fits in one page come in another order.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Order>>"))]
    pub(super) order: Option<Loose>,
    /// Each record's position, for each dimension.
    #[serde(default)]
    #[cfg_attr(test, schemars(with = "BTreeMap<String, shape::Selector>"))]
    pub(super) at: BTreeMap<Text, Loose>,
    /// In place of `at` for two dimensions: each record's point, line or area.
    pub(super) geometry: Option<Geometry>,
    /// The most records in one reply: a number, or a selector into the request.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Limit>>"))]
    pub(super) limit: Option<Loose>,
    /// Where a request has its page offset or cursor. Any value but 0 is forwarded.
    #[cfg_attr(test, schemars(with = "Option<shape::Selector>"))]
    pub(super) offset: Option<Loose>,
    /// Finds something in a reply that is partial.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Selector>>"))]
    pub(super) incomplete: Option<Loose>,
    /// A reply with a value that meets one of these conditions is reused for exact repeats only.
    #[cfg_attr(test, schemars(with = "Option<OneOrMany<shape::Condition>>"))]
    pub(super) repeat_only: Option<Loose>,
}

/// Where a record has its GeoJSON, Esri JSON or GML geometry.
#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Geometry {
    /// Selects the geometry, or in XML an element that it lies below.
    #[cfg_attr(test, schemars(with = "shape::Selector"))]
    pub(super) from: Loose,
    /// The dimensions of a position's first and second number.
    #[cfg_attr(test, schemars(with = "[String; 2]"))]
    pub(super) axes: [Text; 2],
}

/// A selector in its long form.
#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[cfg_attr(test, schemars(rename = "LongSelector"))]
pub(super) struct Selector {
    /// Where the value is.
    #[cfg_attr(test, schemars(with = "shape::Source"))]
    pub(super) from: String,
    /// A regular expression. Only its first group counts, or all that it matches if it has none.
    pub(super) pattern: Option<String>,
    /// Which item of a list, counted from 1.
    #[cfg_attr(test, schemars(range(min = 1)))]
    pub(super) item: Option<usize>,
    /// What stands between items: "," by default, or " " for any white space.
    #[cfg_attr(test, schemars(length(min = 1)))]
    pub(super) separator: Option<String>,
    /// Picks the item again after each run of this many.
    #[cfg_attr(test, schemars(range(min = 1)))]
    pub(super) every: Option<usize>,
}

#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct SortKey {
    /// The value to sort by, from the record on.
    #[cfg_attr(test, schemars(with = "shape::Selector"))]
    pub(super) by: Value,
    /// What that value is.
    #[serde(rename = "type")]
    pub(super) kind: Kind,
    /// How times are written.
    #[cfg_attr(test, schemars(with = "Option<shape::TimeFormat>"))]
    pub(super) format: Option<String>,
    /// Whether the greatest comes first.
    #[serde(default)]
    pub(super) descending: bool,
}

#[derive(Clone, Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Placement {
    /// The slack rule, which is the default, or the one printed in the paper.
    pub(super) rule: Option<Rule>,
    /// The heat from which a cell splits or is replicated.
    #[cfg_attr(test, schemars(with = "Option<f64>", range(min = 1, max = 1e9)))]
    pub(super) hot: Option<Spanned<f64>>,
    /// Shallower cells are never replicated.
    #[cfg_attr(test, schemars(with = "Option<shape::Depth>"))]
    pub(super) min_depth: Option<Spanned<u8>>,
    /// Cells split no deeper.
    #[cfg_attr(test, schemars(with = "Option<shape::Depth>"))]
    pub(super) max_depth: Option<Spanned<u8>>,
    /// Cells that would hold more, such as "16MB", split instead.
    #[cfg_attr(test, schemars(with = "Option<String>"))]
    pub(super) max_cell_size: Option<Text>,
    /// How many idle epochs pass until a replica is released.
    #[cfg_attr(test, schemars(with = "Option<shape::Count>"))]
    pub(super) ramp_epochs: Option<Spanned<u32>>,
    /// Whether a cell's requests wait for its fill.
    #[serde(default)]
    pub(super) queue_during_fill: bool,
    /// Where the provider grants replicas.
    #[cfg_attr(test, schemars(with = "Option<String>"))]
    pub(super) grant_url: Option<Text>,
    /// The provider's servers that a grant may name.
    #[serde(default)]
    #[cfg_attr(test, schemars(with = "Vec<String>"))]
    pub(super) replica_servers: Vec<Text>,
}

#[derive(Clone, Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Limits {
    /// Requests a second, for all of a router's clients together.
    #[cfg_attr(test, schemars(with = "Option<shape::Rate>"))]
    pub(super) rate: Option<Spanned<f64>>,
    /// Requests at once, for all of a router's clients together.
    #[cfg_attr(test, schemars(with = "Option<shape::Count>"))]
    pub(super) concurrency: Option<Spanned<u32>>,
    /// Requests a second, for each client.
    #[cfg_attr(test, schemars(with = "Option<shape::Rate>"))]
    pub(super) client_rate: Option<Spanned<f64>>,
    /// Requests at once, for each client.
    #[cfg_attr(test, schemars(with = "Option<shape::Count>"))]
    pub(super) client_concurrency: Option<Spanned<u32>>,
    /// A fixed number of calls at once from the root. Without it, the limit adapts.
    #[cfg_attr(test, schemars(with = "Option<shape::Count>"))]
    pub(super) origin_concurrency: Option<Spanned<u32>>,
    /// How long a call may wait for its turn at the origin.
    #[cfg_attr(test, schemars(with = "Option<shape::Duration>"))]
    pub(super) origin_wait: Option<Loose>,
}

#[derive(Clone, Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Updates {
    /// The rule for stopping. The default is "second-chance".
    #[serde(default)]
    pub(super) cutoff: Cutoff,
    /// The factor of the linear or logarithmic rule.
    #[cfg_attr(test, schemars(with = "Option<f64>", range(min = 0, max = 1e6)))]
    pub(super) factor: Option<Spanned<f64>>,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub(super) enum Cutoff {
    #[default]
    SecondChance,
    Linear,
    Logarithmic,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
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
