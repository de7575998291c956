//! A seeded family of range services. Their names mean nothing, and their requests and records
//! have numbers that only look like ends and positions.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cellway_mapping::{Reply, Request};
use http::{HeaderMap, Method};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

use crate::mocks;

/// A position is one of this many ticks.
pub(crate) const TICKS: i64 = 100_000;
const RECORDS: i64 = 900;
/// The times begin at the start of 2024.
const EPOCH: i64 = 1_704_067_200;
static CALLS: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Style {
    Soap,
    SoapString,
    JsonRpc,
    Json,
    JsonArrays,
    JsonLines,
    Xml,
    Csv,
    TitledCsv,
}

/// How ticks are written.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Unit {
    Integer,
    Thousandths,
    /// In requests and in records. A tick is a minute.
    Time(&'static str, &'static str),
}

#[derive(Clone, Debug)]
struct Axis {
    /// Of its low end, its high end, and a record's position.
    names: [String; 3],
    unit: Unit,
    start: i64,
    is_open: [bool; 2],
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Order {
    Id,
    Position,
    Label,
}

#[derive(Clone, Debug)]
pub(crate) struct Generated {
    seed: u64,
    style: Style,
    axes: Vec<Axis>,
    order: Order,
    is_descending: bool,
    cap: usize,
    /// An argument that is never read, and one that leaves out the few records with less weight.
    has_idle_argument: bool,
    has_threshold: bool,
    has_count: bool,
    has_echo: bool,
    has_running_time: bool,
    /// For everything else, in the order of [`Name`].
    names: Vec<String>,
}

#[derive(Clone, Copy)]
enum Name {
    Operation,
    Idle,
    Threshold,
    List,
    Id,
    Label,
    Weight,
    Decoy,
    Count,
    Echo,
    Took,
}

type Fields = Vec<(String, String)>;

impl Generated {
    pub(crate) fn new(seed: u64) -> Self {
        use Style::*;
        let mut random = StdRng::seed_from_u64(seed);
        let mut names: Vec<_> =
            ('a'..='z').map(|it| format!("{it}{}", random.random_range('q'..='z'))).collect();
        names.shuffle(&mut random);
        let units = [
            Unit::Integer,
            Unit::Thousandths,
            Unit::Thousandths,
            Unit::Time("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%dT%H:%M:%S+00:00"),
            Unit::Time("%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S"),
            Unit::Time("%s", "%Y-%m-%dT%H:%M:%SZ"),
            Unit::Time("%d.%m.%Y %H:%M:%S", "%s"),
        ];
        let axis = |_| Axis {
            names: [(); 3].map(|()| names.pop().unwrap()),
            unit: *units.choose(&mut random).unwrap(),
            start: *[0, -TICKS / 2, 3 * TICKS].choose(&mut random).unwrap(),
            is_open: [random.random_bool(0.3), random.random_bool(0.4)],
        };
        let axes = (0..1 + seed % 2).map(axis).collect();
        let styles = [Soap, SoapString, JsonRpc, Json, JsonArrays, JsonLines, Xml, Csv, TitledCsv];
        Self {
            seed,
            style: styles[seed as usize % styles.len()],
            axes,
            order: *[Order::Id, Order::Position, Order::Label].choose(&mut random).unwrap(),
            is_descending: random.random(),
            cap: if random.random_bool(0.2) { 500 } else { usize::MAX },
            has_idle_argument: random.random(),
            has_threshold: random.random_bool(0.3),
            has_count: random.random(),
            has_echo: random.random_bool(0.3),
            has_running_time: random.random_bool(0.3),
            names,
        }
    }

    /// What `--read` has to name, if its calls are not GETs.
    pub(crate) fn read(&self) -> Option<&str> {
        matches!(self.style, Style::Soap | Style::SoapString | Style::JsonRpc)
            .then(|| self.name(Name::Operation))
    }

    /// The ticks of a record on each axis. No two records share one.
    pub(crate) fn position(&self, id: i64) -> Vec<i64> {
        [61_803, 41_421]
            .iter()
            .take(self.axes.len())
            .map(|step| (id * step + self.seed as i64) % TICKS)
            .collect()
    }

    /// A request for these ticks on each axis.
    pub(crate) fn request(
        &self,
        ends: &[[i64; 2]],
        threshold: i64,
        random: &mut StdRng,
    ) -> Request {
        let mut fields = Fields::new();
        for (axis, ends) in self.axes.iter().zip(ends) {
            fields
                .extend((0..2).map(|end| (axis.names[end].clone(), axis.write(ends[end], false))));
        }
        let idle =
            (self.name(Name::Idle).to_owned(), random.random_range(-50_000..400_000).to_string());
        fields.extend(self.has_idle_argument.then_some(idle));
        fields.extend(
            self.has_threshold
                .then(|| (self.name(Name::Threshold).to_owned(), threshold.to_string())),
        );
        fields.sort();

        let operation = self.name(Name::Operation);
        let query =
            url::form_urlencoded::Serializer::new(String::new()).extend_pairs(&fields).finish();
        let (target, media, body) = match self.style {
            Style::Soap | Style::SoapString => {
                ("/api".to_owned(), "text/xml", soap(operation, &elements(&fields)))
            }
            Style::JsonRpc => {
                let id: u32 = random.random();
                let call = format!(
                    r#"{{"id":{id},"method":"{operation}","params":{{{}}}}}"#,
                    members(&fields)
                );
                ("/api".to_owned(), "application/json", call)
            }
            _ => (format!("/api/{operation}?{query}"), "", String::new()),
        };
        let media =
            (!body.is_empty()).then(|| (http::header::CONTENT_TYPE, media.parse().unwrap()));
        let method = if body.is_empty() { Method::GET } else { Method::POST };
        Request {
            method,
            target: target.parse().unwrap(),
            headers: HeaderMap::from_iter(media),
            body: body.into(),
        }
    }

    pub(crate) fn answer(&self, request: &Request) -> Reply {
        let arguments = self.arguments(request);
        let Some(ids) = self.find(&arguments) else { return mocks::not_found() };
        let records: Vec<_> = ids.iter().map(|&id| self.record(id)).collect();
        let mut around = Fields::new();
        let mut add = |has, name, value| {
            around.extend(bool::then_some(has, (self.name(name).to_owned(), value)))
        };
        add(self.has_count, Name::Count, records.len().to_string());
        add(self.has_echo, Name::Echo, arguments[&self.axes[0].names[1]].clone());
        add(self.has_running_time, Name::Took, format!("{} ms", CALLS.fetch_add(1, Relaxed)));
        self.write(&arguments, &records, &around)
    }

    /// A reply without its running time.
    pub(crate) fn comparable(reply: &Reply) -> String {
        let text = String::from_utf8_lossy(&reply.body);
        let Some((before, after)) = text.split_once(" ms") else { return text.into_owned() };
        [before.trim_end_matches(|c: char| c.is_ascii_digit()), after].concat()
    }

    fn arguments(&self, request: &Request) -> BTreeMap<String, String> {
        let text = str::from_utf8(&request.body).unwrap();
        if let Ok(document) = cellway_xslt::parse(text) {
            let pair = |it: cellway_xslt::roxmltree::Node<'_, '_>| {
                Some((it.tag_name().name().to_owned(), it.text()?.to_owned()))
            };
            return document.descendants().filter_map(pair).collect();
        }
        let Ok(call) = serde_json::from_str::<serde_json::Value>(text) else {
            return url::form_urlencoded::parse(
                request.target.query().unwrap_or_default().as_bytes(),
            )
            .into_owned()
            .collect();
        };
        let params = call["params"].as_object().unwrap().iter();
        let params = params.map(|(name, value)| {
            (name.clone(), value.as_str().map_or(value.to_string(), str::to_owned))
        });
        params.chain([("id".to_owned(), call["id"].to_string())]).collect()
    }

    fn find(&self, arguments: &BTreeMap<String, String>) -> Option<Vec<i64>> {
        let mut ids: Vec<_> = (1..=RECORDS).collect();
        for (number, axis) in self.axes.iter().enumerate() {
            let [low, high] = [0, 1].map(|end| axis.read(arguments.get(&axis.names[end])?));
            let (low, high) = low.zip(high)?;
            ids.retain(|&id| {
                let at = axis.read(&axis.write(self.position(id)[number], false)).unwrap();
                (low < at || low == at && !axis.is_open[0])
                    && (at < high || at == high && !axis.is_open[1])
            });
        }
        if self.has_threshold {
            let least: f64 = arguments.get(self.name(Name::Threshold))?.parse().ok()?;
            ids.retain(|&id| weight(id) as f64 >= least);
        }
        match self.order {
            Order::Id => {}
            Order::Position => ids.sort_by_key(|&id| self.position(id)),
            Order::Label => ids.sort_by_key(|&id| label(id)),
        }
        if self.is_descending {
            ids.reverse();
        }
        ids.truncate(self.cap);
        Some(ids)
    }

    fn record(&self, id: i64) -> Fields {
        let position = self.position(id);
        let named = |name, value| (self.name(name).to_owned(), value);
        let mut fields = vec![
            named(Name::Id, id.to_string()),
            named(Name::Label, label(id)),
            named(Name::Weight, weight(id).to_string()),
            // It lies near the position, and so in most of the ranges that find the record.
            named(Name::Decoy, self.axes[0].write(position[0] + id % 7 * 40 - 120, true)),
        ];
        fields.extend(
            self.axes
                .iter()
                .zip(position)
                .map(|(axis, at)| (axis.names[2].clone(), axis.write(at, true))),
        );
        fields.sort();
        fields
    }

    fn write(
        &self,
        arguments: &BTreeMap<String, String>,
        records: &[Fields],
        around: &Fields,
    ) -> Reply {
        let list = self.name(Name::List);
        let each =
            |write: &dyn Fn(&Fields) -> String| records.iter().map(write).collect::<Vec<_>>();
        let objects = each(&|it| format!("{{{}}}", members(it)));
        let rows = each(&|it| format!("<{list}>{}</{list}>", elements(it))).concat();
        let json = |inside: String| {
            format!("{{{inside}{}{}}}", if around.is_empty() { "" } else { "," }, members(around))
        };
        let header: Vec<_> = self.record(1).into_iter().map(|(name, _)| name).collect();
        let values = |it: &Fields| it.iter().map(|(_, value)| value.clone()).collect::<Vec<_>>();
        match self.style {
            Style::Soap => mocks::ok("text/xml", soap("reply", &(elements(around) + &rows))),
            Style::SoapString => {
                let inner = format!("<all>{rows}</all>").replace('<', "&lt;").replace('>', "&gt;");
                mocks::ok(
                    "text/xml",
                    soap("reply", &format!("<text>{inner}</text>{}", elements(around))),
                )
            }
            Style::Xml => mocks::ok("text/xml", format!("<all>{rows}{}</all>", elements(around))),
            Style::Json => {
                mocks::ok("application/json", json(format!(r#""{list}":[{}]"#, objects.join(","))))
            }
            Style::JsonRpc => {
                let inside =
                    format!(r#""id":{},"result":[{}]"#, arguments["id"], objects.join(","));
                mocks::ok("application/json", json(inside))
            }
            Style::JsonArrays => {
                let array = |(at, name): (usize, _)| {
                    format!(r#""{name}":[{}]"#, each(&|it| json_value(&it[at].1)).join(","))
                };
                let arrays: Vec<_> = header.iter().enumerate().map(array).collect();
                mocks::ok("application/json", json(arrays.join(",")))
            }
            Style::JsonLines => mocks::ok(
                "application/x-ndjson",
                objects.iter().map(|it| format!("{it}\n")).collect::<String>(),
            ),
            Style::Csv => mocks::ok(
                "text/csv",
                header.join(",") + "\n" + &each(&|it| values(it).join(",") + "\n").concat(),
            ),
            Style::TitledCsv => {
                let with_commas =
                    |it: String| if it.parse::<f64>().is_ok() { it.replace('.', ",") } else { it };
                let rows = each(&|it| {
                    values(it).into_iter().map(with_commas).collect::<Vec<_>>().join(";") + "\r\n"
                })
                .concat();
                let units = vec!["unit"; header.len()].join(";");
                mocks::ok(
                    "text/csv",
                    format!(
                        "Survey results\r\n\r\n{}\r\n{units}\r\n{rows}# end\r\n",
                        header.join("; ").to_uppercase()
                    ),
                )
            }
        }
    }

    fn name(&self, name: Name) -> &str {
        &self.names[name as usize]
    }
}

impl Axis {
    fn write(&self, tick: i64, is_record: bool) -> String {
        match self.unit {
            Unit::Integer => (self.start + tick).to_string(),
            Unit::Thousandths => ((self.start + tick) as f64 / 1e3).to_string(),
            Unit::Time(asked, in_records) => {
                let time = jiff::Timestamp::from_second(EPOCH + 60 * tick).unwrap();
                time.strftime(if is_record { in_records } else { asked }).to_string()
            }
        }
    }

    /// Takes only what is written as its own requests are.
    fn read(&self, text: &str) -> Option<f64> {
        match self.unit {
            Unit::Integer | Unit::Time("%s", _) => text.parse::<i64>().ok().map(|it| it as f64),
            Unit::Thousandths => text.parse().ok(),
            Unit::Time(pattern, _) => {
                let clock = jiff::civil::DateTime::strptime(pattern, text).ok()?;
                Some(jiff::tz::Offset::UTC.to_timestamp(clock).ok()?.as_second() as f64)
            }
        }
    }
}

/// Only one record in a hundred weighs less than 10.
fn weight(id: i64) -> i64 {
    id * 37 % 1000
}

fn label(id: i64) -> String {
    format!("n{}", id * 7_919 % 10_007)
}

fn soap(name: &str, content: &str) -> String {
    format!(
        "<e:Envelope xmlns:e=\"http://schemas.xmlsoap.org/soap/envelope/\"><e:Body>\
         <{name} xmlns=\"urn:family\">{content}</{name}></e:Body></e:Envelope>"
    )
}

fn elements(fields: &Fields) -> String {
    fields.iter().map(|(name, value)| format!("<{name}>{value}</{name}>")).collect()
}

fn members(fields: &Fields) -> String {
    fields
        .iter()
        .map(|(name, value)| format!("\"{name}\":{}", json_value(value)))
        .collect::<Vec<_>>()
        .join(",")
}

fn json_value(text: &str) -> String {
    if text.parse::<f64>().is_ok() { text.to_owned() } else { format!("\"{text}\"") }
}
