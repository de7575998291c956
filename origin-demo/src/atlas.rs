//! The map's data: named places, generated or read from a GeoNames file.

use std::borrow::Cow;

use anyhow::{Context, bail};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde::{Deserialize, Serialize};

/// Generated places cluster around these, as (name, lat, lon).
pub const CITIES: [(&str, f64, f64); 8] = [
    ("Paris", 48.86, 2.35),
    ("Berlin", 52.52, 13.40),
    ("Tokyo", 35.68, 139.69),
    ("Lima", -12.05, -77.04),
    ("Lagos", 6.52, 3.38),
    ("Mumbai", 19.08, 72.88),
    ("Chicago", 41.88, -87.63),
    ("Sydney", -33.87, 151.21),
];

/// The lattice has this many places to a degree, each way, and is this many degrees across.
const LATTICE_STEPS: f64 = 180.0;
const LATTICE_SIDE: f64 = 64.0;
/// Makes a lattice place about 340 bytes of XML.
const LATTICE_NAME_BYTES: usize = 223;

#[derive(Clone, Debug)]
pub enum Atlas {
    /// Sorted by latitude.
    Listed(Vec<Place>),
    /// Places made up on demand, evenly from 0 to 64 degrees north and east: 11 MB to a square
    /// degree.
    Lattice,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Place {
    pub id: u64,
    pub name: String,
    pub lat: f64,
    pub lon: f64,
    pub population: u64,
}

/// A box that includes its edges.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Area {
    pub south: f64,
    pub west: f64,
    pub north: f64,
    pub east: f64,
}

impl Area {
    pub fn around(lat: f64, lon: f64, height: f64, width: f64) -> Self {
        Self {
            south: lat - height / 2.0,
            west: lon - width / 2.0,
            north: lat + height / 2.0,
            east: lon + width / 2.0,
        }
    }
}

impl Atlas {
    pub fn new(mut places: Vec<Place>) -> Self {
        places.sort_by(|a, b| a.lat.total_cmp(&b.lat));
        Self::Listed(places)
    }

    /// `count` made-up places, always the same: half near the [`CITIES`], half anywhere.
    pub fn generate(count: u64) -> Self {
        const SYLLABLES: [&str; 12] =
            ["ka", "lo", "mi", "ren", "sø", "tu", "va", "bri", "do", "né", "sha", "wen"];
        let mut random = StdRng::seed_from_u64(1);
        let place = |id: u64| {
            let (lat, lon) = if id.is_multiple_of(2) {
                let (_, lat, lon) = CITIES[random.random_range(0..CITIES.len())];
                let mut offset = || (0..3).map(|_| random.random_range(-1.0..1.0)).sum::<f64>();
                (lat + offset(), lon + offset())
            } else {
                (random.random_range(-90.0..90.0), random.random_range(-180.0..180.0))
            };
            let name: String =
                (0..3).map(|_| SYLLABLES[random.random_range(0..SYLLABLES.len())]).collect();
            let round = |degrees: f64| (degrees * 1e5).round() / 1e5;
            Place {
                id,
                name: name[..1].to_uppercase() + &name[1..],
                lat: round(lat),
                lon: round(lon),
                population: 10f64.powf(random.random_range(2.0..6.0)) as u64,
            }
        };
        Self::new((1..=count).map(place).collect())
    }

    /// Reads a GeoNames dump such as `cities15000.txt`.
    pub fn from_geonames(text: &str) -> anyhow::Result<Self> {
        let place = |line: &str| {
            let columns: Vec<_> = line.split('\t').collect();
            let degrees = |column: usize, most: f64| {
                columns.get(column)?.trim().parse().ok().filter(|d: &f64| d.abs() <= most)
            };
            Some(Place {
                id: columns[0].trim().parse().ok()?,
                name: columns.get(1)?.replace(char::is_control, " "),
                lat: degrees(4, 90.0)?,
                lon: degrees(5, 180.0)?,
                population: columns.get(14)?.trim().parse().ok()?,
            })
        };
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let lines = text
            .trim_start_matches('\u{FEFF}')
            .lines()
            .zip(1..)
            .filter(|(line, _)| !line.trim().is_empty());
        let places = lines.map(|(line, number): (_, u64)| {
            place(line).with_context(|| {
                format!(
                    "line {number} is not a GeoNames row; \
                     give a tab-separated dump such as cities15000.txt, \
                     with id, name, latitude, longitude and population in columns 1, 2, 5, 6 and 15"
                )
            })
        });
        let places: Vec<_> = places.collect::<Result<_, _>>()?;
        if places.is_empty() {
            bail!("there are no places in it; give a dump such as cities15000.txt");
        }
        Ok(Self::new(places))
    }

    /// The places in `area`, in no particular order.
    pub fn within(&self, area: Area) -> Box<dyn Iterator<Item = Cow<'_, Place>> + '_> {
        let Self::Listed(places) = self else { return Box::new(lattice(area).map(Cow::Owned)) };
        let northwards = &places[places.partition_point(|place| place.lat < area.south)..];
        let band = northwards.iter().take_while(move |place| place.lat <= area.north);
        Box::new(
            band.filter(move |place| (area.west..=area.east).contains(&place.lon))
                .map(Cow::Borrowed),
        )
    }

    /// Says whether there is such a place. Those of the lattice cannot be renamed.
    pub fn rename(&mut self, id: u64, name: &str) -> bool {
        let Self::Listed(places) = self else { return false };
        places
            .iter_mut()
            .find(|place| place.id == id)
            .map(|place| name.clone_into(&mut place.name))
            .is_some()
    }
}

fn lattice(area: Area) -> impl Iterator<Item = Place> {
    let lines = |low: f64, high: f64| {
        let step = |degrees: f64| (degrees.clamp(0.0, LATTICE_SIDE) * LATTICE_STEPS) as u64;
        let degrees = |line: u64| (line, ((line as f64 + 0.5) / LATTICE_STEPS * 1e5).round() / 1e5);
        (step(low)..=step(high))
            .map(degrees)
            .filter(move |(_, at)| (low..=high.min(LATTICE_SIDE)).contains(at))
    };
    lines(area.south, area.north).flat_map(move |(row, lat)| {
        lines(area.west, area.east).map(move |(column, lon)| {
            let id = (row + 10_000) * 100_000 + column;
            Place { id, name: format!("{id:-<LATTICE_NAME_BYTES$}"), lat, lon, population: 1000 }
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lattice_has_the_papers_reply_and_cell_sizes() {
        let bytes = |side| {
            let places = Atlas::Lattice.within(Area::around(30.5, 20.5, side, side));
            crate::soap::places_reply(crate::soap::SOAP_1_1, "FindPlaces", places).len() as f64
        };
        assert!((bytes(1.0 / 18.0) / 34e3 - 1.0).abs() < 0.01, "{}", bytes(1.0 / 18.0));
        assert!((bytes(1.0) / 11e6 - 1.0).abs() < 0.01, "{}", bytes(1.0));
    }

    #[test]
    fn a_geonames_row_gives_a_place_and_a_bad_one_its_line() {
        let row = "7\tÅre\tAre\t\t63.4\t13.08\tP\tPPL\tSE\t\t07\t\t\t\t1417\t\t380\t\
                   Europe/Stockholm\t2020-01-01\r\n";
        let atlas = Atlas::from_geonames(&format!("\u{FEFF}{row}\r\n")).unwrap();
        let found: Vec<_> = atlas.within(Area::around(63.4, 13.08, 0.0, 0.0)).collect();
        assert_eq!((found[0].name.as_str(), found[0].population), ("Åre", 1417));
        let error = Atlas::from_geonames(&format!("{row}8,Oslo")).unwrap_err();
        assert!(error.to_string().starts_with("line 2 "));
    }
}
