//! Finds the pairs of arguments between which some value of every record lies.
//!
//! A pair may fit by chance, so each is only a guess until [`edges`](super::edges) has tried it.

use cellway_space::Value;

use super::field::Field;
use super::scale::{DAY, Scale, as_float, decimals};
use super::study::{Observation, Observed};

/// Fewer replies with records than this fit too much by chance.
pub(super) const FEWEST_REPLIES: usize = 3;
const SAMPLED_RECORDS: usize = 200;

#[derive(Clone)]
pub(super) struct Guess {
    pub(super) low: Field,
    pub(super) high: Field,
    pub(super) position: Field,
    pub(super) scale: Scale,
    /// The last decimal place of its records' positions, by which they may have been rounded.
    pub(super) rounding: f64,
    /// From 0 to 1, how much of a range lies beyond its records. It is 1 more if any lies outside.
    slack: f64,
}

/// The texts of the least and the greatest position in one reply.
type Extremes<'o> = Option<[&'o str; 2]>;

/// The tightest come first.
pub(super) fn guess(observed: &Observed) -> Vec<Guess> {
    let mut guesses = Vec::new();
    for position in &observed.columns {
        let records =
            observed.calls.iter().flat_map(|call| call.reply.records.iter().take(SAMPLED_RECORDS));
        let texts: Vec<_> = records.filter_map(|record| position.read(record)).collect();
        if texts.iter().all(|text| *text == texts[0]) {
            continue;
        }
        let sample: Vec<_> =
            texts.iter().copied().step_by(texts.len().div_ceil(SAMPLED_RECORDS)).collect();
        let places = texts.iter().map(|text| decimals(text)).max().unwrap_or(0).min(15);
        for low in &observed.arguments {
            let asked: Vec<_> =
                observed.calls.iter().filter_map(|call| low.read(&call.arguments)).collect();
            // The first scale that fits is the likeliest: 20240305 is a date before it is a number.
            let fits = Scale::candidates(&asked, &sample).into_iter().map(|scale| {
                let rounding =
                    if matches!(scale, Scale::Number) { 0.1_f64.powi(places as i32) } else { 0.0 };
                let first = Guess {
                    low: low.clone(),
                    high: low.clone(),
                    position: position.clone(),
                    scale,
                    rounding,
                    slack: 0.0,
                };
                first.with_each_high(observed)
            });
            guesses.extend(fits.into_iter().find(|found| !found.is_empty()).unwrap_or_default());
        }
    }
    guesses.sort_by(|a, b| a.slack.total_cmp(&b.slack));
    guesses
}

impl Guess {
    /// Those that fit, of the guesses that have this low end. Zones are tried only if none does.
    fn with_each_high(&self, observed: &Observed) -> Vec<Self> {
        let extremes: Vec<_> = observed.calls.iter().map(|call| self.extremes(call)).collect();
        let fitting = |scale: Scale| -> Vec<Self> {
            let with_high = |high: &Field| {
                let guess = Self { high: high.clone(), scale: scale.clone(), ..self.clone() };
                Some(Self { slack: guess.slack(&observed.calls, &extremes)?, ..guess })
            };
            observed
                .arguments
                .iter()
                .filter(|high| **high != self.low)
                .filter_map(with_high)
                .collect()
        };
        let scales = [self.scale.clone()].into_iter().chain(self.scale.in_zones());
        scales.map(fitting).find(|found| !found.is_empty()).unwrap_or_default()
    }

    fn extremes<'o>(&self, call: &'o Observation) -> Extremes<'o> {
        let texts = call.reply.records.iter().filter_map(|record| self.position.read(record));
        let placed: Vec<_> =
            texts.filter_map(|text| Some((self.scale.position(text)?, text))).collect();
        Some([placed.iter().min()?.1, placed.iter().max()?.1])
    }

    /// Gives `None` unless it fits every call that has both ends.
    fn slack(&self, calls: &[Observation], extremes: &[Extremes<'_>]) -> Option<f64> {
        let mut slacks = Vec::new();
        let mut has_strays = false;
        let mut ranges = Vec::new();
        for (call, extremes) in calls.iter().zip(extremes) {
            let Some(((low, high), extremes)) =
                self.low.read(&call.arguments).zip(self.high.read(&call.arguments)).zip(*extremes)
            else {
                continue;
            };
            let [low, high] =
                [self.scale.asked(low)?, self.scale.asked(high)?].map(|it| as_float(&it));
            let [least, greatest] = [self.on_scale(extremes[0])?, self.on_scale(extremes[1])?];
            let outside = (low - least).max(greatest - high);
            if outside > self.tolerance(high.abs().max(low.abs())) {
                return None;
            }
            has_strays |= outside > 0.0;
            slacks.push(if high > low { 1.0 - (greatest - least) / (high - low) } else { 0.0 });
            ranges.push([low, high]);
        }
        let varies = ranges.iter().any(|range| *range != ranges[0])
            && ranges.iter().any(|[low, high]| low < high);
        let mean = slacks.iter().sum::<f64>() / slacks.len() as f64;
        (varies && slacks.len() >= FEWEST_REPLIES).then_some(mean + f64::from(u8::from(has_strays)))
    }

    /// How far outside a range a record may seem to lie, through rounding or single precision.
    pub(super) fn tolerance(&self, magnitude: f64) -> f64 {
        if self.rounding == 0.0 {
            0.0
        } else {
            self.rounding.max(magnitude * f64::from(f32::EPSILON))
        }
    }

    /// A date may stand for all of its day.
    fn on_scale(&self, text: &str) -> Option<f64> {
        Some(match self.scale.position(text)? {
            Value::Time(nanos) if self.scale.is_of_dates() => {
                (nanos - nanos.rem_euclid(DAY)) as f64
            }
            other => as_float(&other),
        })
    }

    pub(super) fn shares_a_field_with(&self, other: &Self) -> bool {
        self.position == other.position
            || [&self.low, &self.high].iter().any(|end| other.has_end(end))
    }

    pub(super) fn has_end(&self, argument: &Field) -> bool {
        self.low == *argument || self.high == *argument
    }

    /// A name for its dimension.
    pub(super) fn name(&self) -> String {
        let words: Vec<_> = [&self.position, &self.low].iter().flat_map(|it| it.words()).collect();
        let has = |names: &[&str]| words.iter().any(|word| names.contains(&&word[..]));
        let own = self.position.words().concat();
        match self.scale {
            Scale::Time(_) => "time".to_owned(),
            _ if has(&["lat", "latitude", "south"]) => "lat".to_owned(),
            _ if has(&["lon", "lng", "long", "longitude", "west"]) => "lon".to_owned(),
            _ if own.is_empty() || !own.is_ascii() || matches!(&own[..], "id" | "any") => {
                "value".to_owned()
            }
            _ => own,
        }
    }

    /// The keys of its dimension.
    pub(super) fn keys(&self, observed: &Observed) -> String {
        let ends = observed
            .calls
            .iter()
            .flat_map(|call| [&self.low, &self.high].map(|end| end.read(&call.arguments)));
        let values: Vec<_> = ends.filter_map(|text| self.scale.asked(text?)).collect();
        self.scale.keys(&self.name(), &values)
    }
}
