//! Writes the operations that the ready definition lacks, for the spellings that trials have found.

use std::collections::BTreeSet;

use super::draft::Draft;
use super::spelling::{
    Carrier, DEGREES, Dialect, Envelope, Format, Naming, Reading, Spelling, StatedBox, Version,
    WEB_MERCATOR,
};
use crate::drafting::quoted;

/// No projected CRS reaches further from its origin, in metres. It is twice Mercator's reach.
const FURTHEST: f64 = 4.1e7;
/// Where Web Mercator has the date line. A server may wrap a box that reaches past it.
pub(super) const MERCATOR_EDGE: f64 = 20_037_508.342_789_244;

/// What stands between the brackets of a CQL filter that is one box, alone or before an `AND`,
/// after the property's name.
const CQL_BOX: &str = r"'(?is)^\s*BBOX\s*\([^,()]*,([^()]*)\)\s*(?:AND\b.*)?$'";

/// What a trial of one spelling showed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Finding {
    /// An operation of the ready definition is true of it.
    Ready {
        is_box_north_first: bool,
    },
    Needs(Reading),
    Fails,
}

/// One operation, for each way of putting its namings together.
#[derive(Clone)]
pub(super) struct Operation {
    dialect: Dialect,
    reading: Reading,
    reply_crs: BTreeSet<Naming>,
    box_crs: BTreeSet<Naming>,
}

/// As few operations as claim the spellings that need one, and no other that was tried.
pub(super) fn gather(findings: &[(Spelling, Finding)]) -> Vec<Operation> {
    let mut operations: Vec<Operation> = Vec::new();
    for &(spelling, finding) in findings {
        let Finding::Needs(reading) = finding else { continue };
        let widened = |old: &Operation| {
            let mut new = old.clone();
            new.reply_crs.insert(spelling.reply_crs);
            new.box_crs.insert(spelling.box_crs);
            let is_true =
                findings.iter().all(|(other, found)| !new.claims(other) || *found == finding);
            // A request that names no CRS at all may be for a layer that is kept in another.
            let is_vague = new.dialect.crs != DEGREES
                && new.claims(&Spelling {
                    reply_crs: Naming::Absent,
                    box_crs: Naming::Absent,
                    ..spelling
                });
            (new.claims(&spelling) && new.reading == reading && is_true && !is_vague).then_some(new)
        };
        match operations.iter().enumerate().find_map(|(at, old)| Some((at, widened(old)?))) {
            Some((at, new)) => operations[at] = new,
            None => operations.push(Operation::new(spelling, reading)),
        }
    }
    operations
}

impl Operation {
    pub(super) fn new(spelling: Spelling, reading: Reading) -> Self {
        let Spelling { dialect, reply_crs, box_crs } = spelling;
        Self { dialect, reading, reply_crs: [reply_crs].into(), box_crs: [box_crs].into() }
    }

    fn claims(&self, spelling: &Spelling) -> bool {
        self.dialect == spelling.dialect
            && self.reply_crs.contains(&spelling.reply_crs)
            && self.box_crs.contains(&spelling.box_crs)
    }

    /// Adds it to a definition, with the dimensions and parts that it needs.
    pub(super) fn add_to(&self, definition: &mut Draft) {
        let Dialect { version, format, crs, .. } = self.dialect;
        if crs != DEGREES {
            let east = if crs == WEB_MERCATOR { MERCATOR_EDGE } else { FURTHEST };
            for (name, limit) in self.axes(false).iter().zip([east, FURTHEST]) {
                // Coordinates in metres are printed with fewer decimals than degrees are.
                definition
                    .add_dimension(name, format!("min = -{limit}\nmax = {limit}\nmargin = 1e-3"));
            }
        }
        let pages = match (version, format) {
            (Version::V2, Format::Gml) => "pages-2",
            (Version::V2, Format::GeoJson) => "pages-2-json",
            _ => "pages-1",
        };
        let like = [
            "any-get".to_owned(),
            self.add_reply_crs(definition),
            self.add_box_crs(definition),
            self.add_box(definition),
            pages.to_owned(),
        ];
        // The first part with an envelope gives it.
        let envelope = self.add_envelope(definition);
        let like = like.into_iter().chain(envelope).chain([self.add_reply(definition)]);
        let versions = match version {
            Version::V2 => "[\"2.0.0\", \"2.0.2\"]".to_owned(),
            _ => format!("\"{}.0\"", version.label()),
        };
        definition.add_operation(format!(
            "[[operation]]\nname = {}\nwhen = {{ from = \"param:version\", equals = {versions} }}\nlike = [{}]",
            quoted(&self.name()),
            like.map(|it| quoted(&it)).collect::<Vec<_>>().join(", ")
        ));
    }

    fn name(&self) -> String {
        let Dialect { version, format, carrier, .. } = self.dialect;
        let format = if format == Format::Gml { "GML" } else { "GeoJSON" };
        format!(
            "{} {} in {} as {format} in {}",
            version.label(),
            parameter(carrier),
            self.describe(&self.box_crs),
            self.describe(&self.reply_crs)
        )
    }

    fn describe(&self, namings: &BTreeSet<Naming>) -> String {
        let crs = self.dialect.crs;
        let words = namings.iter().map(|naming| match naming {
            Naming::Absent => "no CRS".to_owned(),
            Naming::Short => format!("EPSG:{crs}"),
            Naming::Urn => format!("urn {crs}"),
        });
        words.collect::<Vec<_>>().join(" or ")
    }

    /// The names of its two dimensions, in the order in which they are written.
    fn axes(&self, is_north_first: bool) -> [String; 2] {
        let [east, north] = match self.dialect.crs {
            DEGREES => ["lon", "lat"].map(str::to_owned),
            crs => ["x", "y"].map(|axis| format!("{axis}{crs}")),
        };
        if is_north_first { [north, east] } else { [east, north] }
    }

    /// A condition that `selector` finds one of these namings.
    fn naming(&self, selector: &str, namings: &BTreeSet<Naming>) -> String {
        let names: Vec<_> = namings.iter().flat_map(|it| it.names(self.dialect.crs)).collect();
        if names.is_empty() {
            return format!("{{ {selector}, not = true }}");
        }
        let names: Vec<_> = names.iter().map(|it| quoted(it)).collect();
        let optional = if namings.contains(&Naming::Absent) { ", optional = true" } else { "" };
        format!("{{ {selector}, equals = [{}]{optional} }}", names.join(", "))
    }

    fn add_reply_crs(&self, definition: &mut Draft) -> String {
        let name = format!("reply in {}", self.describe(&self.reply_crs));
        let when = self.naming("from = \"param:srsname\"", &self.reply_crs);
        definition.add_part(name, &format!("when = {when}"))
    }

    fn add_box_crs(&self, definition: &mut Draft) -> String {
        let carrier = self.dialect.carrier;
        let naming = |selector| self.naming(selector, &self.box_crs);
        let when = match carrier {
            Carrier::Bbox => {
                vec!["\"param:bbox\"".to_owned(), naming("from = \"param:bbox\", item = 5")]
            }
            Carrier::Filter => vec![
                "\"xpath:/ogc:Filter/ogc:BBOX/gml1:Box | /ogc:Filter/ogc:And/ogc:BBOX/gml1:Box\""
                    .to_owned(),
                "\"xpath:count(//ogc:BBOX) = 1\"".to_owned(),
                "{ from = \"xpath://ogc:FeatureId | //ogc:GmlObjectId\", not = true }".to_owned(),
                naming("from = \"xpath://gml1:Box/@srsName\""),
            ],
            Carrier::Cql => vec![
                format!("{{ from = \"param:cql_filter\", pattern = {CQL_BOX} }}"),
                r#"{ from = "param:cql_filter", pattern = '(?i)\bOR\b|;', not = true }"#.to_owned(),
                naming(
                    r#"from = "param:cql_filter", pattern = '''^[^)]*,\s*['"]([^'"]*)['"]\s*\)'''"#,
                ),
            ],
        };
        let name = format!("{} in {}", parameter(carrier), self.describe(&self.box_crs));
        definition.add_part(name, &format!("when = [{}]", when.join(", ")))
    }

    fn add_box(&self, definition: &mut Draft) -> String {
        let carrier = self.dialect.carrier;
        let number = |place: usize| match carrier {
            Carrier::Bbox => format!("{{ from = \"param:bbox\", item = {place} }}"),
            Carrier::Filter => {
                let corner = if place <= 2 { r"'(\S+)\s+\S'" } else { r"'\S\s+(\S+)'" };
                let from = "xpath://gml1:Box/gml1:coordinates";
                format!("{{ from = \"{from}\", pattern = {corner}, item = {} }}", 2 - place % 2)
            }
            Carrier::Cql => {
                format!("{{ from = \"param:cql_filter\", pattern = {CQL_BOX}, item = {place} }}")
            }
        };
        let axes = self.axes(self.reading.is_box_north_first);
        let range = |(axis, place): (&String, usize)| {
            format!("region.{axis} = {{ low = {}, high = {} }}", number(place), number(place + 2))
        };
        let ranges: Vec<_> = axes.iter().zip(1..).map(range).collect();
        let name = match carrier {
            // The base has these.
            Carrier::Bbox if self.dialect.crs == DEGREES => return axes.join("-"),
            Carrier::Bbox => axes.join("-"),
            _ => format!("{} {}", parameter(carrier), axes.join("-")),
        };
        definition.add_part(name, &ranges.join("\n"))
    }

    /// A part with the envelope, unless that of the ready definition is true.
    fn add_envelope(&self, definition: &mut Draft) -> Option<String> {
        let Envelope { is_uncounted, stated_box } =
            Some(self.reading.envelope).filter(|it| *it != Envelope::default())?;
        let [first, second] = self.axes(self.reading.is_reply_north_first);
        let (key, decimals, about) = match stated_box {
            StatedBox::Usual => ("", "", String::new()),
            StatedBox::Asked => {
                ("asked", ", decimals = 8", format!(" with the box in {first}-{second}"))
            }
            StatedBox::Extent => ("bounds", "", format!(" with an extent in {first}-{second}")),
        };
        let place = |at: &str, ends: &[String]| {
            let ends: Vec<_> = ends.iter().map(|it| quoted(it)).collect();
            format!("  {{ at = \"{at}\", numbers = [{}]{decimals} }},\n", ends.join(", "))
        };
        let ends = ["low", "high"].map(|end| [&first, &second].map(|axis| format!("{axis}.{end}")));
        let ends = ends.as_flattened();
        let (ready, places) = match (self.dialect.format, self.dialect.version) {
            (Format::GeoJson, _) => {
                let item = |at: usize| place(&format!("json:$.bbox[{at}]"), &ends[at..=at]);
                ("geojson", (0..4).map(item).collect())
            }
            (Format::Gml, Version::V1_0) => {
                ("gml-1.0", place("xpath:/*/gml1:boundedBy/*/gml1:coordinates", ends))
            }
            (Format::Gml, version) => {
                let (ready, outer, gml) = if version == Version::V2 {
                    ("gml-2", "wfs", "gml")
                } else {
                    ("gml-1.1", "gml1", "gml1")
                };
                let corner = |name| format!("xpath:/*/{outer}:boundedBy/*/{gml}:{name}Corner");
                (ready, place(&corner("lower"), &ends[..2]) + &place(&corner("upper"), &ends[2..]))
            }
        };
        let edit = |keys: &str| {
            let before_bounds = keys.split("\nbounds = ").next().unwrap_or_default().lines();
            let kept =
                before_bounds.filter(|line| !is_uncounted || !line.starts_with("matched = "));
            let stated = (!key.is_empty()).then(|| format!("\n{key} = [\n{places}]"));
            kept.collect::<Vec<_>>().join("\n") + &stated.unwrap_or_default()
        };
        let name =
            format!("{ready} {}envelope{about}", if is_uncounted { "uncounted " } else { "" });
        Some(definition.copy_envelope(ready, name, edit))
    }

    /// A ready part, or else one like it with other axes.
    fn add_reply(&self, definition: &mut Draft) -> String {
        let (ready, ready_axes) = match (self.dialect.format, self.dialect.version) {
            (Format::GeoJson, _) => ("geojson", ["lon", "lat"]),
            (Format::Gml, Version::V1_0) => ("gml-1.0", ["lon", "lat"]),
            (Format::Gml, Version::V1_1) => ("gml-1.1", ["lat", "lon"]),
            (Format::Gml, Version::V2) => ("gml-2", ["lat", "lon"]),
        };
        let axes = self.axes(self.reading.is_reply_north_first);
        if axes == ready_axes {
            return ready.to_owned();
        }
        let [old, new] = [ready_axes, axes.each_ref().map(String::as_str)];
        let keys = format!(
            "like = [\"{ready}\"]\nrename = {{ {} = \"{}\", {} = \"{}\" }}",
            old[0], new[0], old[1], new[1]
        );
        definition.add_part(format!("{ready} {}", axes.join("-")), &keys)
    }
}

fn parameter(carrier: Carrier) -> &'static str {
    match carrier {
        Carrier::Bbox => "BBOX",
        Carrier::Filter => "FILTER Box",
        Carrier::Cql => "CQL_FILTER",
    }
}
