//! Reads what a WFS of any version says about itself.

use cellway_xslt::roxmltree::Node;

use super::spelling::Version;

pub(super) struct Capabilities {
    /// The latest that it speaks.
    pub(super) version: Version,
    /// The URLs at which it takes requests.
    pub(super) addresses: Vec<String>,
    pub(super) page_cap: Option<u32>,
    pub(super) layers: Vec<Layer>,
}

pub(super) struct Layer {
    pub(super) name: String,
    /// West, south, east and north.
    pub(super) extent: [f64; 4],
    /// The EPSG code of the CRS that it is kept in.
    pub(super) crs: Option<u32>,
}

impl Capabilities {
    pub(super) fn read(text: &str) -> Option<Self> {
        let document = cellway_xslt::parse(text).ok()?;
        let root =
            Some(document.root_element()).filter(|it| it.has_tag_name("WFS_Capabilities"))?;
        let named = |name| root.descendants().filter(move |node| node.has_tag_name(name));
        let address = |node: Node<'_, '_>| {
            let mut attributes = node.attributes();
            Some(
                attributes
                    .find(|it| matches!(it.name(), "href" | "onlineResource"))?
                    .value()
                    .to_owned(),
            )
        };
        let mut addresses = Vec::new();
        for address in named("Get").chain(named("Post")).filter_map(address) {
            if !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        let cap = named("Constraint").find(|node| {
            matches!(node.attribute("name"), Some("CountDefault" | "DefaultMaxFeatures"))
        });
        Some(Self {
            version: Version::named(root.attribute("version").unwrap_or_default()),
            addresses,
            page_cap: cap
                .and_then(|node| text_of(node, &["DefaultValue", "Value"])?.parse().ok())
                .filter(|&cap| cap > 0),
            layers: named("FeatureType").filter_map(Layer::read).collect(),
        })
    }
}

impl Layer {
    fn read(node: Node<'_, '_>) -> Option<Self> {
        let crs =
            text_of(node, &["DefaultCRS", "DefaultSRS", "SRS"]).filter(|it| it.contains("EPSG"));
        Some(Self {
            name: text_of(node, &["Name"])?.to_owned(),
            extent: extent_of(node).unwrap_or([-180.0, -90.0, 180.0, 90.0]),
            crs: crs.and_then(|crs| crs.rsplit([':', '/']).next()?.parse().ok()),
        })
    }

    /// Some layers count longitudes up to 360.
    pub(super) fn is_in_the_world(&self) -> bool {
        self.extent
            .iter()
            .zip([180.001, 90.001].iter().cycle())
            .all(|(edge, most)| edge.abs() < *most)
    }

    /// Most of its extent. For all of it, a server might not use its index.
    pub(super) fn inner_box(&self) -> [f64; 4] {
        let [west, south, east, north] = self.extent;
        let width = (east - west) / 10.0;
        let height = (north - south) / 10.0;
        [west + width, south + height, east - width, north - height]
    }
}

fn extent_of(layer: Node<'_, '_>) -> Option<[f64; 4]> {
    let texts: Vec<_> = match layer.children().find(|it| it.has_tag_name("LatLongBoundingBox")) {
        Some(old) => {
            ["minx", "miny", "maxx", "maxy"].iter().filter_map(|it| old.attribute(*it)).collect()
        }
        None => {
            let corners = ["LowerCorner", "UpperCorner"].map(|name| text_of(layer, &[name]));
            corners.into_iter().flatten().flat_map(str::split_whitespace).collect()
        }
    };
    let numbers = texts.iter().filter_map(|it| it.parse().ok().filter(|it: &f64| it.is_finite()));
    numbers.collect::<Vec<_>>().try_into().ok()
}

fn text_of<'a>(node: Node<'a, '_>, names: &[&str]) -> Option<&'a str> {
    node.descendants().find(|inner| names.contains(&inner.tag_name().name()))?.text().map(str::trim)
}
