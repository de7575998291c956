//! Extends the built-in WFS definition for a server: its paths, its page cap, the layers that it is true
//! of, and the order of the axes in each spelling of a request.

mod capabilities;
mod draft;
mod operations;
mod spelling;
mod trials;

use std::time::{Duration, Instant};

use cellway_space::Value;
use http::Uri;

use self::capabilities::{Capabilities, Layer};
use self::draft::Draft;
use self::operations::{Finding, MERCATOR_EDGE};
use self::spelling::{
    Carrier, DEGREES, Dialect, Format, Naming, Spelling, Subject, Version, WEB_MERCATOR,
};
use self::trials::{Trials, Working, glimpse};
use super::overhang::World;
use super::{Offer, Proposal, Reuse, fit};
use crate::drafting::quoted;
use crate::origin::Origin;
use crate::{announce, progress};

const READY: &str = include_str!("../../../../services/wfs.toml");
/// The names of more would not fit in a definition.
const MAX_LAYERS: usize = 1000;
/// Each projected CRS takes two dimensions. Web Mercator is tried, and this many of the layers' own.
const MOST_GRIDS: usize = 2;
/// No more spellings are tried after this long.
const SPELLINGS_TIMEOUT: Duration = Duration::from_secs(60);

/// The parameters that `init` sets itself.
const STANDARD_PARAMS: [&str; 11] = [
    "acceptversions",
    "bbox",
    "count",
    "maxfeatures",
    "outputformat",
    "request",
    "service",
    "srsname",
    "typename",
    "typenames",
    "version",
];

/// A layer that passed its trial.
struct Passed<'l> {
    layer: &'l Layer,
    /// A small box with some of its features: west, south, east and north.
    spot: [f64; 4],
}

/// One server, while it is being tried.
struct Survey<'s> {
    origin: &'s Origin,
    /// The start of each request's target.
    base: String,
    capabilities: &'s Capabilities,
}

pub(super) async fn propose(origin: &Origin, url: &Uri) -> anyhow::Result<Option<Proposal>> {
    let Some(found) = origin.probe(&capabilities_target(url.path(), url)).await? else {
        return Ok(None);
    };
    let Some(capabilities) = Capabilities::read(&found.text) else { return Ok(None) };
    let (origin, url) = (&found.origin, &found.url);
    let survey = Survey { origin, base: base_target(url.path(), url), capabilities: &capabilities };

    let advertised = capabilities.addresses.first().map(String::as_str);
    let mut definition = Draft::new(&fit(READY, origin, url.path(), advertised));
    if let Some(cap) = capabilities.page_cap {
        for part in ["gml-2", "gml-1.1", "gml-1.0", "geojson"] {
            definition.add_part(part.to_owned(), &format!("records.limit = {cap}  # its page cap"));
        }
    }
    definition.set_paths(&survey.paths(url).await);

    let (passed, offers) = survey.try_layers(&definition).await?;
    if let Some(first) = passed.first() {
        let as_json = survey.plain_spelling(Format::GeoJson);
        if glimpse(origin, as_json, &survey.subject(first.layer)).await.has_own_id {
            definition.add_part("geojson".to_owned(), "records.id = \"json:@.id\"");
        }
    }
    let (findings, worlds) = survey.try_spellings(&definition, &passed).await?;
    progress("");
    keep_to_layers(&mut definition, &passed, &offers, capabilities.version);
    for operation in operations::gather(&findings) {
        operation.add_to(&mut definition);
    }
    let text = worlds.iter().fold(definition.text(), |text, world| world.declare(&text));
    Ok(Some(Proposal { origin: origin.clone(), text, offers }))
}

impl<'s> Survey<'s> {
    fn subject<'a>(&'a self, layer: &'a Layer) -> Subject<'a> {
        Subject { base: &self.base, layer: &layer.name, geometry: None }
    }

    /// In the server's latest version, and with no CRS named.
    fn plain_spelling(&self, format: Format) -> Spelling {
        let dialect = Dialect {
            version: self.capabilities.version,
            format,
            carrier: Carrier::Bbox,
            crs: DEGREES,
        };
        Spelling { dialect, reply_crs: Naming::Absent, box_crs: Naming::Absent }
    }

    /// The path of `url`, and each advertised one at which this server answers too, in quotes.
    async fn paths(&self, url: &Uri) -> Vec<String> {
        let mut tried = vec![url.path().to_owned()];
        let mut paths = vec![quoted(url.path())];
        for address in self.capabilities.addresses.iter().filter_map(|it| it.parse::<Uri>().ok()) {
            if tried.iter().any(|it| it == address.path()) || paths.len() == 8 {
                continue;
            }
            tried.push(address.path().to_owned());
            let found = self.origin.fetch(&capabilities_target(address.path(), url)).await;
            if found.is_ok_and(|found| Capabilities::read(&found.text).is_some()) {
                paths.push(quoted(address.path()));
            }
        }
        paths
    }

    async fn try_layers(
        &self,
        definition: &Draft,
    ) -> anyhow::Result<(Vec<Passed<'s>>, Vec<Offer>)> {
        let trials = Trials::new(self.origin, definition)?;
        let layers = &self.capabilities.layers;
        let mut working = Vec::new();
        let mut passed = Vec::new();
        let mut offers = Vec::new();
        for (number, layer) in layers.iter().take(MAX_LAYERS).enumerate() {
            announce(&format!("trying layer {} of {}", number + 1, layers.len().min(MAX_LAYERS)));
            let outcome = self.try_layer(&trials, &mut working, layer).await?;
            passed.extend(outcome.iter().map(|&(spot, _)| Passed { layer, spot }));
            offers.push(match outcome {
                Ok((_, target)) => Offer::to_try(&layer.name, target),
                Err(why) => Offer::known(&layer.name, Reuse::None, why),
            });
        }
        let why = format!("only the first {MAX_LAYERS} layers are tried");
        offers.extend(
            layers.iter().skip(MAX_LAYERS).map(|it| Offer::known(&it.name, Reuse::None, &why)),
        );
        Ok((passed, offers))
    }

    /// Gives a spot with features, and the target of a request for it. `working` has the spellings
    /// that have served other layers, which are tried first.
    async fn try_layer(
        &self,
        trials: &Trials<'_>,
        working: &mut Vec<Working>,
        layer: &Layer,
    ) -> anyhow::Result<Result<([f64; 4], String), String>> {
        let mut first_failure = None;
        for known in working.iter() {
            match self.find_spot(known, layer).await {
                Ok(found) => return Ok(Ok(found)),
                Err(why) => _ = first_failure.get_or_insert(why),
            }
        }
        for spelling in self.plain_spelling(Format::Gml).dialect.spellings() {
            if working.iter().any(|it| it.spelling == spelling) {
                continue;
            }
            let finding = trials.find(spelling, &self.subject(layer), layer.inner_box()).await?;
            if let Some(new) = trials.working(spelling, finding)? {
                let outcome = self.find_spot(&new, layer).await;
                working.push(new);
                return Ok(outcome);
            }
        }
        if first_failure.is_none() {
            // The standard's own spelling gives the most telling reason.
            let spelling = Spelling { box_crs: Naming::Urn, ..self.plain_spelling(Format::Gml) };
            let standard = trials.working(spelling, Finding::Ready { is_box_north_first: true })?;
            if let Some(standard) = standard {
                first_failure = self.find_spot(&standard, layer).await.err();
            }
        }
        Ok(Err(first_failure.unwrap_or_else(|| "no box gives its features".to_owned())))
    }

    /// Fetches a page of the layer, and then all of that page's densest spot.
    async fn find_spot(
        &self,
        working: &Working,
        layer: &Layer,
    ) -> Result<([f64; 4], String), String> {
        let subject = self.subject(layer);
        let area = layer.inner_box();
        let page = working.fetch(self.origin, &working.target(&subject, area, Some(200))).await?;
        let position = |record| match page.position(record)[..] {
            [Value::Number(lat), Value::Number(lon)] => Some((lat, lon)),
            _ => None,
        };
        let points: Vec<_> = (0..page.len()).filter_map(position).collect();
        let reach = ((area[3] - area[1]) / 100.0).max(1e-4);
        let crowd = |&&(lat, lon): &&(f64, f64)| {
            points
                .iter()
                .filter(|near| (near.0 - lat).abs().max((near.1 - lon).abs()) < reach)
                .count()
        };
        let (lat, lon) = *points.iter().max_by_key(crowd).ok_or("it has no features to try")?;
        let mut spot = [0.0; 4];
        let mut target = String::new();
        // The corner of a line's extent may lie far from the line.
        for reach in [reach, 5.0 * reach, 100.0 * reach] {
            let [west, east] = [-reach, reach].map(|by| (lon + by).clamp(-180.0, 180.0));
            let [south, north] = [-reach, reach].map(|by| (lat + by).clamp(-90.0, 90.0));
            spot = [west, south, east, north];
            target = working.target(&subject, spot, None);
            if !working.fetch(self.origin, &target).await?.is_empty() {
                break;
            }
        }
        Ok((spot, target))
    }

    /// Tries each spelling in each CRS, on one layer that has it. Also gives the worlds past whose
    /// edge a box may reach.
    async fn try_spellings(
        &self,
        definition: &Draft,
        passed: &[Passed<'_>],
    ) -> anyhow::Result<(Vec<(Spelling, Finding)>, Vec<World>)> {
        let Some(first) = passed.first() else { return Ok(Default::default()) };
        let is_in_world = passed.iter().all(|it| it.layer.is_in_the_world());
        let in_degrees = passed.iter().find(|it| it.layer.crs == Some(DEGREES)).unwrap_or(first);
        let mut systems = vec![(DEGREES, in_degrees), (WEB_MERCATOR, first)];
        for (crs, passed) in passed.iter().filter_map(|it| Some((it.layer.crs?, it))) {
            if systems.len() < 2 + MOST_GRIDS && systems.iter().all(|(known, _)| *known != crs) {
                systems.push((crs, passed));
            }
        }
        let trials = Trials::new(self.origin, definition)?;
        let started = Instant::now();
        let mut findings = Vec::new();
        let mut worlds = Vec::new();
        for (crs, passed) in systems {
            let mut subject = self.subject(passed.layer);
            let plain = self.plain_spelling(Format::Gml);
            subject.geometry = glimpse(self.origin, plain, &subject).await.geometry;
            let area =
                if crs == DEGREES { Some(passed.spot) } else { self.area_in(crs, &subject).await };
            let Some(area) = area else { continue };
            for spelling in self.dialects(crs).flat_map(Dialect::spellings) {
                if started.elapsed() < SPELLINGS_TIMEOUT {
                    progress(&format!(
                        "trying EPSG:{crs} in WFS {}",
                        spelling.dialect.version.label()
                    ));
                    findings.push((spelling, trials.find(spelling, &subject, area).await?));
                }
            }
            let world = match crs {
                DEGREES => World::in_degrees(),
                WEB_MERCATOR => World::with_edge("x3857", MERCATOR_EDGE),
                _ => continue,
            };
            let in_crs = findings.iter().filter(|(spelling, _)| spelling.dialect.crs == crs);
            let working = trials.one_of_each_dialect(in_crs)?;
            let mut is_allowed = is_in_world && !working.is_empty();
            for one in working {
                is_allowed =
                    is_allowed && one.allows_overhang(self.origin, &subject, &world, area).await;
            }
            worlds.extend(is_allowed.then_some(world));
        }
        Ok((findings, worlds))
    }

    fn dialects(&self, crs: u32) -> impl Iterator<Item = Dialect> {
        let versions = Version::ALL.into_iter().filter(|it| *it <= self.capabilities.version);
        versions.flat_map(move |version| {
            let kinds = [
                (Format::Gml, Carrier::Bbox),
                (Format::GeoJson, Carrier::Bbox),
                (Format::GeoJson, Carrier::Cql),
                (Format::Gml, Carrier::Filter),
            ];
            let kinds = kinds.into_iter().take(if version == Version::V2 { 3 } else { 4 });
            kinds.map(move |(format, carrier)| Dialect { version, format, carrier, crs })
        })
    }

    /// A box in a projected CRS, around one of the layer's features.
    async fn area_in(&self, crs: u32, subject: &Subject<'_>) -> Option<[f64; 4]> {
        // GeoJSON has the easting first, whatever the CRS.
        for format in [Format::GeoJson, Format::Gml] {
            let mut spelling = Spelling { reply_crs: Naming::Short, ..self.plain_spelling(format) };
            spelling.dialect.crs = crs;
            let position = glimpse(self.origin, spelling, subject).await.position;
            // A server that answers in degrees has ignored the CRS, or else it is not projected.
            if let Some([x, y]) = position.filter(|it| it.iter().any(|it| it.abs() > 360.0)) {
                return Some([x - 100.0, y - 100.0, x + 100.0, y + 100.0]);
            }
        }
        None
    }
}

/// Limits the definition to the layers that passed, in the versions up to `latest`, and says why
/// each other layer is relayed.
fn keep_to_layers(
    definition: &mut Draft,
    passed: &[Passed<'_>],
    offers: &[Offer],
    latest: Version,
) {
    // Older versions name layers without their prefix.
    let spellings = |it: &Passed<'_>| {
        let name = it.layer.name.as_str();
        [Some(name), name.split_once(':').map(|(_, local)| local)].map(|it| it.map(quoted))
    };
    let names: Vec<_> = passed.iter().flat_map(spellings).flatten().collect();
    let layers =
        if names.is_empty() { quoted("(no layer passed its trial)") } else { names.join(", ") };
    let named = |it| format!("{{ from = \"param:{it}\", equals = [{layers}], optional = true }}");
    let mut when = ["typenames", "typename"].map(named).to_vec();
    let unspoken = Version::ALL.into_iter().filter(|it| *it > latest).map(Version::label);
    when.extend(
        unspoken.map(|it| format!("{{ from = \"param:version\", pattern = '^{it}', not = true }}")),
    );
    definition.add_part("any-get".to_owned(), &format!("when = [{}]", when.join(", ")));
    let in_post =
        format!("{{ from = \"xpath:/*/*/@typeNames | /*/*/@typeName\", equals = [{layers}] }}");
    definition.add_part("post".to_owned(), &format!("when = {in_post}"));

    for (name, why) in offers.iter().take(MAX_LAYERS).filter_map(Offer::refusal) {
        let (name, why) = (quoted(name), quoted(why));
        definition.add_comment(&format!(
            "The layer {name} is relayed, because of its reply to a trial: {why}."
        ));
    }
}

fn capabilities_target(path: &str, url: &Uri) -> String {
    format!("{}SERVICE=WFS&VERSION=2.0.0&REQUEST=GetCapabilities", base_target(path, url))
}

/// The start of each request. It keeps the server's own parameters, such as which map to serve.
fn base_target(path: &str, url: &Uri) -> String {
    let is_own = |pair: &&str| {
        let name = pair.split('=').next().unwrap_or_default().to_ascii_lowercase();
        !name.is_empty() && !STANDARD_PARAMS.contains(&name.as_str())
    };
    let pairs = url.query().unwrap_or_default().split('&');
    let own: String = pairs.filter(is_own).map(|pair| format!("{pair}&")).collect();
    format!("{path}?{own}")
}
