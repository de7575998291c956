//! The ways in which clients write a GetFeature by box, and the request for each.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

pub(super) const DEGREES: u32 = 4326;
pub(super) const WEB_MERCATOR: u32 = 3857;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Version {
    V1_0,
    V1_1,
    V2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    Gml,
    GeoJson,
}

/// Where a request has its box.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Carrier {
    Bbox,
    /// A `FILTER` with a `gml:Box`, as GDAL sends it before WFS 2.0.
    Filter,
    /// GeoServer's `CQL_FILTER`.
    Cql,
}

/// How a request names its CRS in one place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Naming {
    Absent,
    /// As in `EPSG:4326`.
    Short,
    /// As in `urn:ogc:def:crs:EPSG::4326`.
    Urn,
}

/// All about a request but how it names its CRS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Dialect {
    pub(super) version: Version,
    pub(super) format: Format,
    pub(super) carrier: Carrier,
    /// An EPSG code.
    pub(super) crs: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Spelling {
    pub(super) dialect: Dialect,
    /// In `SRSNAME`, for the reply.
    pub(super) reply_crs: Naming,
    pub(super) box_crs: Naming,
}

/// How a server takes one spelling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Reading {
    /// The box has the northing, or the latitude, first.
    pub(super) is_box_north_first: bool,
    pub(super) is_reply_north_first: bool,
    pub(super) envelope: Envelope,
}

/// How what stands around a server's features departs from the ready definition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Envelope {
    /// Its GeoJSON never says how many features match.
    pub(super) is_uncounted: bool,
    pub(super) stated_box: StatedBox,
}

/// The box that a reply states around all of its features.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum StatedBox {
    /// As in the ready definition: the features' extent in GML, and none in GeoJSON.
    #[default]
    Usual,
    /// The request's own, as QGIS Server gives it.
    Asked,
    /// The features' extent, in GeoJSON.
    Extent,
}

/// What requests are made for.
pub(super) struct Subject<'s> {
    /// The start of each target, up to its `?` or `&`.
    pub(super) base: &'s str,
    pub(super) layer: &'s str,
    /// The property with the layer's geometry, if it is known.
    pub(super) geometry: Option<String>,
}

impl Version {
    pub(super) const ALL: [Self; 3] = [Self::V2, Self::V1_1, Self::V1_0];

    /// A server that names none is taken to speak the one that it was asked for.
    pub(super) fn named(text: &str) -> Self {
        Self::ALL.into_iter().find(|it| text.starts_with(it.label())).unwrap_or(Self::V2)
    }

    pub(super) fn label(self) -> &'static str {
        match self {
            Self::V1_0 => "1.0",
            Self::V1_1 => "1.1",
            Self::V2 => "2.0",
        }
    }
}

impl Naming {
    /// The names that mean the same, with the usual one first.
    pub(super) fn names(self, crs: u32) -> Vec<String> {
        let starts: &[&str] = match self {
            Self::Absent => &[],
            Self::Short => &["EPSG:"],
            Self::Urn => &["urn:ogc:def:crs:EPSG::", "urn:x-ogc:def:crs:EPSG:"],
        };
        starts.iter().map(|start| format!("{start}{crs}")).collect()
    }
}

impl Dialect {
    /// The spellings that clients are known to use, with the most standard first.
    pub(super) fn spellings(self) -> impl Iterator<Item = Spelling> {
        use Naming::{Absent, Short, Urn};
        let namings: &[_] = match (self.carrier, self.crs) {
            (Carrier::Bbox, DEGREES) => &[
                (Absent, Urn),
                (Urn, Urn),
                (Absent, Absent),
                (Short, Short),
                (Short, Absent),
                (Absent, Short),
            ],
            (Carrier::Bbox, _) => &[(Short, Short), (Urn, Urn), (Absent, Urn), (Absent, Short)],
            (Carrier::Filter, DEGREES) => &[(Absent, Absent), (Short, Absent)],
            (Carrier::Cql, DEGREES) => {
                &[(Absent, Absent), (Short, Absent), (Absent, Short), (Short, Short)]
            }
            (Carrier::Cql, _) => &[(Short, Short)],
            (Carrier::Filter, _) => &[],
        };
        namings.iter().map(move |&(reply_crs, box_crs)| Spelling {
            dialect: self,
            reply_crs,
            box_crs,
        })
    }
}

impl Spelling {
    /// The target of a request for up to `limit` features, from anywhere in the layer.
    pub(super) fn unbounded(&self, subject: &Subject<'_>, limit: Option<usize>) -> String {
        let Dialect { version, format, crs, .. } = self.dialect;
        let (layer, count) = if version == Version::V2 {
            ("TYPENAMES", "COUNT")
        } else {
            ("TYPENAME", "MAXFEATURES")
        };
        let mut target = format!(
            "{}SERVICE=WFS&VERSION={}.0&REQUEST=GetFeature&{layer}={}",
            subject.base,
            version.label(),
            encoded(subject.layer)
        );
        target.extend(limit.map(|limit| format!("&{count}={limit}")));
        target.extend((format == Format::GeoJson).then_some("&OUTPUTFORMAT=application/json"));
        target.extend(self.reply_crs.names(crs).first().map(|name| format!("&SRSNAME={name}")));
        target
    }

    /// The parameter for a box of west, south, east and north. `None` if it needs a name that is
    /// not known.
    pub(super) fn bounds(
        &self,
        subject: &Subject<'_>,
        [west, south, east, north]: [f64; 4],
        is_north_first: bool,
    ) -> Option<String> {
        let corners = if is_north_first {
            [[south, west], [north, east]]
        } else {
            [[west, south], [east, north]]
        };
        let [low, high] = corners.map(|[first, second]| format!("{first:.6},{second:.6}"));
        let crs = self.box_crs.names(self.dialect.crs).into_iter().next();
        Some(match self.dialect.carrier {
            Carrier::Bbox => {
                format!("&BBOX={low},{high}{}", crs.map(|it| format!(",{it}")).unwrap_or_default())
            }
            Carrier::Filter => {
                let filter = format!(
                    "<Filter xmlns=\"http://www.opengis.net/ogc\" xmlns:gml=\"http://www.opengis.net/gml\">\
                     <BBOX><PropertyName>{}</PropertyName><gml:Box>\
                     <gml:coordinates>{low} {high}</gml:coordinates></gml:Box></BBOX></Filter>",
                    subject.geometry.as_ref()?
                );
                format!("&FILTER={}", encoded(&filter))
            }
            Carrier::Cql => {
                let crs = crs.map(|it| format!(",'{it}'")).unwrap_or_default();
                let filter = format!("BBOX({},{low},{high}{crs})", subject.geometry.as_ref()?);
                format!("&CQL_FILTER={}", encoded(&filter))
            }
        })
    }
}

fn encoded(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}
