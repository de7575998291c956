//! Set queries over measurements, as the admin API takes and answers them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use cellway_mapping::is_valid_name;
use cellway_protocol::bounds::{
    self, Aggregates, Bound, Condition, Found, Id, Interval, MOST_IDS, Selection, Selector,
    owner_of,
};
use cellway_protocol::overlay::members::Members;
use cellway_protocol::overlay::vivaldi;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::Measuring;

pub(crate) const LONGEST_NAME: usize = 512;
const MOST_TERMS: usize = 32;

/// The reply to `GET /v1/measurements`, and each event of a watch.
#[derive(Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Measurements {
    pub measurements: Vec<Measurement>,
    pub missing: Vec<String>,
    /// Over all that are not missing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub aggregates: Option<Aggregates>,
    /// If there are conditions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub selection: Option<Selection>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Measurement {
    pub id: String,
    pub value: f64,
    pub low: f64,
    pub high: f64,
    /// RFC 3339, by the owner's clock.
    pub taken_at: String,
    pub served_by: String,
}

#[derive(Default)]
pub(crate) struct Query {
    ids: Vec<Id>,
    patterns: Vec<String>,
    labels: Vec<String>,
    conditions: Vec<Condition>,
    vicinity: Option<Vicinity>,
    radius: Option<f64>,
    bound: Bound,
    is_for_prometheus: bool,
}

/// What owners must be close to.
enum Vicinity {
    Near(Arc<str>),
    Like(Vec<f64>),
}

/// What a query is about, at one moment.
#[derive(Clone, Default)]
pub(crate) struct Resolved {
    pub(crate) ids: Vec<Id>,
    /// Those that its conditions judge.
    owners: BTreeSet<String>,
}

impl From<Found> for Measurement {
    fn from(Found { id, reading, interval, served_by, .. }: Found) -> Self {
        // The formatter takes no year past 9999.
        let taken_at = SystemTime::UNIX_EPOCH
            + Duration::from_millis(reading.taken_at.min(250_000_000_000_000));
        Self {
            id: id.to_string(),
            value: reading.value,
            low: interval.low,
            high: interval.high,
            taken_at: humantime::format_rfc3339_millis(taken_at).to_string(),
            served_by: served_by.to_string(),
        }
    }
}

impl Measurement {
    pub(crate) fn interval(&self) -> Interval {
        Interval { low: self.low, high: self.high }
    }
}

/// Checks a label as `--label` and `label=` take it.
pub fn parse_label(text: &str) -> Result<String, String> {
    let is_sound =
        text.split_once('=').is_some_and(|(key, value)| is_valid_name(key) && is_valid_name(value));
    is_sound.then(|| text.to_owned()).ok_or_else(|| {
        "write a label as KEY=VALUE, each of up to 64 letters, digits, `-`, `_` and `.`".to_owned()
    })
}

fn parse_id(text: &str) -> Result<Id, String> {
    match text.split_once('/') {
        Some((owner, name)) if is_valid_name(owner) && (1..=LONGEST_NAME).contains(&name.len()) => {
            Ok(text.into())
        }
        _ => Err(format!(
            "{:?} is not an id; write ROUTER/NAME, or use `match` for a pattern",
            format!("{text:.80}")
        )),
    }
}

impl Query {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let mut query = Self::default();
        for (key, value) in url::form_urlencoded::parse(text.as_bytes()) {
            match (&*key, &*value) {
                ("id", id) => query.ids.push(parse_id(id)?),
                ("match", pattern) if pattern.len() <= LONGEST_NAME => {
                    query.patterns.push(pattern.to_owned())
                }
                ("label", label) => query.labels.push(parse_label(label)?),
                ("where", condition) => query.conditions.push(condition.parse()?),
                ("within", bound) => query.bound = bound.parse()?,
                ("near", name) => query.vicinity = Some(Vicinity::Near(name.into())),
                ("like", point) if let Ok(point) = point.split(',').map(str::parse).collect() => {
                    query.vicinity = Some(Vicinity::Like(point))
                }
                ("radius", radius) if let Ok(radius @ 0.0..) = radius.parse() => {
                    query.radius = Some(radius)
                }
                ("format", format @ ("json" | "prometheus")) => {
                    query.is_for_prometheus = format == "prometheus"
                }
                _ => {
                    return Err(format!(
                        "cannot use {:?}; give id, match (of up to {LONGEST_NAME} bytes), label, \
                         near, like, radius, where, within, or format=prometheus",
                        format!("{key:.40}={value:.40}")
                    ));
                }
            }
        }
        query
            .conditions
            .iter()
            .flat_map(Condition::ids)
            .try_for_each(|id| parse_id(id).map(drop))?;
        if query.patterns.is_empty() && query.ids.is_empty() && query.conditions.is_empty() {
            query.patterns.push("*".to_owned());
        }
        if query.vicinity.is_some() != query.radius.is_some() {
            return Err("`radius` goes with `near` or `like`; give both".to_owned());
        } else if query.patterns.len() + query.labels.len() + 2 * query.conditions.len()
            > MOST_TERMS
        {
            return Err(format!(
                "a query has at most {MOST_TERMS} patterns, \
                 labels and names in conditions; use fewer"
            ));
        }
        Ok(query)
    }

    pub(crate) fn bound(&self) -> Bound {
        self.bound
    }

    pub(crate) fn is_for_prometheus(&self) -> bool {
        self.is_for_prometheus
    }

    /// `values` has `None` for what is missing.
    pub(crate) fn conclude(
        &self,
        resolved: &Resolved,
        values: &BTreeMap<Id, Option<Measurement>>,
    ) -> Measurements {
        let intervals: BTreeMap<_, _> = values
            .iter()
            .map(|(id, it)| (id.clone(), it.as_ref().map(Measurement::interval)))
            .collect();
        Measurements {
            measurements: values.values().flatten().cloned().collect(),
            missing: values
                .iter()
                .filter(|(_, value)| value.is_none())
                .map(|(id, _)| id.to_string())
                .collect(),
            aggregates: Aggregates::of(&intervals.values().flatten().copied().collect::<Vec<_>>()),
            selection: (!self.conditions.is_empty()).then(|| {
                bounds::select(
                    &self.conditions,
                    resolved.owners.iter().map(String::as_str),
                    &intervals,
                )
            }),
        }
    }
}

impl Measuring {
    /// Finds out which measurements a query is about now.
    pub(crate) async fn resolve(self: &Arc<Self>, query: &Query) -> Result<Resolved, String> {
        let close = query
            .vicinity
            .as_ref()
            .zip(query.radius)
            .map(|(vicinity, radius)| self.membership.read(|all| members_in(all, vicinity, radius)))
            .transpose()?;
        let matching = async |patterns: Vec<String>| {
            let selectors = patterns
                .into_iter()
                .map(|pattern| Selector { pattern, labels: query.labels.clone() });
            let listed =
                join_all(selectors.map(|selector| self.list(selector))).await.into_iter().flatten();
            listed
                .filter(|id| {
                    close.as_ref().is_none_or(|close| close.iter().any(|it| **it == *owner_of(id)))
                })
                .collect::<BTreeSet<_>>()
        };
        let owners_of = |ids: &BTreeSet<Id>| {
            ids.iter().map(|id| owner_of(id).to_owned()).collect::<BTreeSet<_>>()
        };
        let compared = query
            .conditions
            .iter()
            .flat_map(Condition::names)
            .map(|name| format!("*/{name}"))
            .collect();
        let (mut ids, mut compared) =
            tokio::join!(matching(query.patterns.clone()), matching(compared));
        ids.extend(query.ids.iter().cloned());
        // With no ids or patterns, the conditions judge every owner that has their names.
        let owners = owners_of(if query.ids.is_empty() && query.patterns.is_empty() {
            &compared
        } else {
            &ids
        });
        compared.retain(|id| owners.contains(owner_of(id)));
        ids.extend(
            compared.into_iter().chain(query.conditions.iter().flat_map(Condition::ids).cloned()),
        );
        if ids.len() > MOST_IDS {
            return Err(format!(
                "over {MOST_IDS} measurements match; narrow the pattern, or add a label"
            ));
        }
        Ok(Resolved { ids: ids.into_iter().collect(), owners })
    }
}

/// The members within `radius` of a router, in milliseconds, or of a point in the space of
/// features.
fn members_in(
    members: &Members,
    vicinity: &Vicinity,
    radius: f64,
) -> Result<Vec<Arc<str>>, String> {
    let mut close = Vec::new();
    for member in members.all() {
        let distance = match vicinity {
            Vicinity::Near(name) if member.card.name == *name => 0.0,
            Vicinity::Near(name) => {
                let unknown = "`near` names no member of the mesh; `cellway status` lists them";
                members.get(name).ok_or(unknown)?.coordinate.distance_ms(&member.coordinate)
            }
            Vicinity::Like(point) => match member.site().features {
                own if own.len() == point.len() => vivaldi::distance(&own, point),
                _ => f64::INFINITY,
            },
        };
        if distance <= radius {
            close.push(member.card.name.clone());
        }
    }
    Ok(close)
}
