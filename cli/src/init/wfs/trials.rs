//! Asks a WFS for a few features, to find what each spelling of a request means to it.

use cellway_mapping::{Definition, Records, Reply, Service};
use cellway_space::Value;
use cellway_xslt::roxmltree::Node;

use super::draft::Draft;
use super::operations::{Finding, Operation};
use super::spelling::{Envelope, Format, Reading, Spelling, StatedBox, Subject, Version};
use crate::init::divide;
use crate::init::overhang::World;
use crate::origin::{Origin, get};

/// A trial of a spelling asks for no more features than this.
const FEW: usize = 20;

/// A spelling that works, and a definition that is true of it.
pub(super) struct Working {
    pub(super) spelling: Spelling,
    is_box_north_first: bool,
    service: Service,
}

/// What the first feature of a layer shows.
#[derive(Default)]
pub(super) struct Glimpse {
    /// Its first two coordinates, as they are written.
    pub(super) position: Option<[f64; 2]>,
    /// The name of the property with its geometry.
    pub(super) geometry: Option<String>,
    pub(super) has_own_id: bool,
}

pub(super) struct Trials<'t> {
    origin: &'t Origin,
    ready: Draft,
    service: Service,
}

impl<'t> Trials<'t> {
    pub(super) fn new(origin: &'t Origin, ready: &Draft) -> anyhow::Result<Self> {
        Ok(Self { origin, ready: ready.clone(), service: compile(ready)? })
    }

    /// Tries each order of the axes on `area`, which must have features. The wrong orders give
    /// none, or features that seem to lie outside it.
    pub(super) async fn find(
        &self,
        spelling: Spelling,
        subject: &Subject<'_>,
        area: [f64; 4],
    ) -> anyhow::Result<Finding> {
        for in_box in [true, false] {
            let Some(bounds) = spelling.bounds(subject, area, in_box) else { break };
            let request = get(&(spelling.unbounded(subject, Some(FEW)) + &bounds))?;
            let Ok(reply) = self.origin.send(&request).await else { continue };
            // An operation that mixes up the axes of both the box and the reply would seem to fit.
            let is_right = |records: Records| {
                let latitudes = &records.query.region.intervals()[0];
                let middle = Value::Number(area[1].midpoint(area[3]));
                !records.is_empty() && latitudes.start <= middle && middle < latitudes.end
            };
            let envelope = envelope_of(&reply, spelling, area);
            if envelope == Envelope::default()
                && divide(&self.service, &request, &reply).is_ok_and(is_right)
            {
                return Ok(Finding::Ready { is_box_north_first: in_box });
            }
            for in_reply in [in_box, !in_box].into_iter().filter(|_| reply.status.is_success()) {
                let reading = Reading {
                    is_box_north_first: in_box,
                    is_reply_north_first: in_reply,
                    envelope,
                };
                let service = self.with(spelling, reading)?;
                if divide(&service, &request, &reply).is_ok_and(|it| !it.is_empty()) {
                    return Ok(Finding::Needs(reading));
                }
            }
        }
        Ok(Finding::Fails)
    }

    /// `None` if the spelling does not work.
    pub(super) fn working(
        &self,
        spelling: Spelling,
        finding: Finding,
    ) -> anyhow::Result<Option<Working>> {
        let (is_box_north_first, service) = match finding {
            Finding::Ready { is_box_north_first } => {
                (is_box_north_first, self.service.definition.clone().compile()?)
            }
            Finding::Needs(reading) => (reading.is_box_north_first, self.with(spelling, reading)?),
            Finding::Fails => return Ok(None),
        };
        Ok(Some(Working { spelling, is_box_north_first, service }))
    }

    /// The first spelling that works, for each dialect that has one.
    pub(super) fn one_of_each_dialect<'f>(
        &self,
        findings: impl Iterator<Item = &'f (Spelling, Finding)>,
    ) -> anyhow::Result<Vec<Working>> {
        let mut all = Vec::<Working>::new();
        for &(spelling, finding) in findings {
            if all.iter().all(|it| it.spelling.dialect != spelling.dialect) {
                all.extend(self.working(spelling, finding)?);
            }
        }
        Ok(all)
    }

    fn with(&self, spelling: Spelling, reading: Reading) -> anyhow::Result<Service> {
        let mut definition = self.ready.clone();
        Operation::new(spelling, reading).add_to(&mut definition);
        compile(&definition)
    }
}

impl Working {
    /// The target of a request for the features in `area`.
    pub(super) fn target(
        &self,
        subject: &Subject<'_>,
        area: [f64; 4],
        limit: Option<usize>,
    ) -> String {
        let bounds = self.spelling.bounds(subject, area, self.is_box_north_first);
        self.spelling.unbounded(subject, limit) + &bounds.unwrap_or_default()
    }

    /// Whether the server takes a box that reaches past the edge of the world to end there.
    pub(super) async fn allows_overhang(
        &self,
        origin: &Origin,
        subject: &Subject<'_>,
        world: &World,
        spot: [f64; 4],
    ) -> bool {
        let target = |area| self.target(subject, area, Some(FEW));
        world.allows_overhang(origin, &self.service.definition.toml, spot, target).await
    }

    /// The features, or why the reply cannot be divided into any.
    pub(super) async fn fetch(&self, origin: &Origin, target: &str) -> Result<Records, String> {
        let request = get(target).map_err(|why| why.to_string())?;
        let reply = origin.send(&request).await.map_err(|why| why.to_string())?;
        divide(&self.service, &request, &reply)
    }
}

/// Looks at one feature. A server that gives none shows nothing.
pub(super) async fn glimpse(origin: &Origin, spelling: Spelling, subject: &Subject<'_>) -> Glimpse {
    let Ok(reply) = origin.fetch(&spelling.unbounded(subject, Some(1))).await else {
        return Glimpse::default();
    };
    if spelling.dialect.format == Format::GeoJson {
        let collection = reply.json();
        let feature = &collection["features"][0];
        return Glimpse {
            position: feature.is_object().then(|| crate::init::first_position(&collection)),
            geometry: feature["geometry_name"].as_str().map(str::to_owned),
            has_own_id: !feature["id"].is_null(),
        };
    }
    let Ok(document) = cellway_xslt::parse(&reply.text) else { return Glimpse::default() };
    let is_in_shape = |node: &Node<'_, '_>| {
        matches!(node.tag_name().name(), "pos" | "posList" | "coordinates")
            && !node.ancestors().any(|it| it.has_tag_name("boundedBy"))
    };
    let Some(list) = document.descendants().find(is_in_shape) else { return Glimpse::default() };
    let numbers: Vec<_> = numbers(list.text().unwrap_or_default()).take(2).collect();
    let property =
        list.ancestors().find(|it| it.tag_name().namespace() != list.tag_name().namespace());
    Glimpse {
        position: numbers.try_into().ok(),
        geometry: property.map(|it| it.tag_name().name().to_owned()),
        has_own_id: false,
    }
}

/// What stands around the features in the reply to a request for `area`.
fn envelope_of(reply: &Reply, spelling: Spelling, area: [f64; 4]) -> Envelope {
    let text = String::from_utf8_lossy(&reply.body);
    let [west, south, east, north] = area;
    let is_asked = |stated: &[f64]| {
        let is_near = |asked: [f64; 4]| stated.iter().zip(asked).all(|(a, b)| (a - b).abs() < 1e-6);
        stated.len() == 4 && (is_near(area) || is_near([south, west, north, east]))
    };
    if spelling.dialect.format == Format::Gml {
        let stated = cellway_xslt::parse(&text).ok().and_then(|document| {
            let bounds =
                document.root_element().children().find(|it| it.has_tag_name("boundedBy"))?;
            let texts = bounds.descendants().filter(Node::is_text).filter_map(|it| it.text());
            Some(texts.flat_map(numbers).collect::<Vec<_>>())
        });
        let is_asked = stated.is_some_and(|it| is_asked(&it));
        return Envelope {
            is_uncounted: false,
            stated_box: if is_asked { StatedBox::Asked } else { StatedBox::Usual },
        };
    }
    let collection: serde_json::Value = serde_json::from_str(&text).unwrap_or_default();
    let stated: Vec<f64> = serde_json::from_value(collection["bbox"].clone()).unwrap_or_default();
    let has_count = ["numberMatched", "totalFeatures"].iter().any(|it| !collection[it].is_null());
    // MapServer leaves its count out of a full page.
    let may_have_count = spelling.dialect.version == Version::V2
        && collection["features"].as_array().is_some_and(|it| it.len() >= FEW);
    Envelope {
        is_uncounted: !has_count && !may_have_count,
        stated_box: match stated.len() {
            4 if is_asked(&stated) => StatedBox::Asked,
            4 => StatedBox::Extent,
            _ => StatedBox::Usual,
        },
    }
}

fn numbers(list: &str) -> impl Iterator<Item = f64> {
    list.split(|it: char| it == ',' || it.is_whitespace()).filter_map(|it| it.parse().ok())
}

fn compile(definition: &Draft) -> anyhow::Result<Service> {
    Ok(Definition::new("the definition", &definition.text()).compile()?)
}
