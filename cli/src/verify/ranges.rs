//! Invents ranges around a sample's: narrow ones inside it, and ever wider ones.

use cellway_mapping::{Query, Records, Request, Service};
use cellway_space::{End, Interval, Kind, Notation, Region, Value};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const SECOND: i64 = 1_000_000_000;

pub(super) struct Ranges<'a> {
    service: &'a Service,
    sample: &'a Request,
    query: &'a Query,
    random: StdRng,
}

impl<'a> Ranges<'a> {
    pub(super) fn new(
        service: &'a Service,
        sample: &'a Request,
        query: &'a Query,
        seed: u64,
    ) -> Self {
        Self { service, sample, query, random: StdRng::seed_from_u64(seed) }
    }

    /// The sample's region in two, so that answers have to be joined.
    pub(super) fn halves(&self) -> Vec<Region> {
        let region = &self.query.region;
        let axis = self.query.ranges.iter().next().filter(|_| self.query.can_merge());
        let Some((axis, middle)) = axis.and_then(|axis| Some((axis, self.between(axis, 0.5)?)))
        else {
            return vec![region.clone()];
        };
        let Interval { start, end } = region.intervals()[axis].clone();
        let half = |start, end| {
            let mut half = region.clone();
            half.set(axis, Interval { start, end });
            half
        };
        let halves = [half(start, middle.clone()), half(middle, end)];
        halves.into_iter().filter(|half| !half.is_empty()).collect()
    }

    /// The sample's region, `times` as wide on each range and with round ends, as far as the space
    /// goes.
    pub(super) fn widened(&self, times: f64) -> Option<Region> {
        let mut region = self.query.region.clone();
        for axis in self.query.ranges.iter() {
            region.set(axis, region.intervals()[axis].widened(times));
        }
        let region = region.intersection(self.service.space.whole());
        self.service.request_for(self.sample, &region, 0).ok().map(|(_, query)| query.region)
    }

    /// A request for part of the sample's region. Its ends fall between, on and very near
    /// `records`.
    pub(super) fn invent(&mut self, records: &Records) -> Option<(Request, Query)> {
        let mut region = self.query.region.clone();
        let mut ends = self.service.ends_of(self.query, &region);
        for axis in self.query.ranges.iter() {
            let mut pair = [self.pick(axis, records)?, self.pick(axis, records)?];
            pair.sort();
            let [low, high] = pair;
            let dimension = &self.service.space.dimensions()[axis];
            region.set(
                axis,
                dimension.interval((low.clone(), End::Inclusive), (high.clone(), End::Inclusive)),
            );
            // With stepped times, only a start on the sample's own steps is of its variant.
            let low = match self.query.step_on(axis) {
                Some(_) => self.service.ends_of(self.query, &region).swap_remove(axis).0,
                None => low,
            };
            ends[axis] = (low, high);
        }
        self.service.request_between(self.sample, ends).ok()
    }

    fn pick(&mut self, axis: usize, records: &Records) -> Option<Value> {
        let share = self.random.random();
        let anywhere = self.between(axis, share);
        if records.is_empty() || anywhere.is_some() && self.random.random_bool(0.7) {
            return anywhere;
        }
        let position = records.low(self.random.random_range(0..records.len()), axis);
        let side = self.random.random_range(-1..=1);
        let has_fractions = self.query.notation.has(Notation::FRACTION);
        Some(match position {
            Value::Number(number) if side != 0 => {
                let is_whole = self.kind(axis) == Kind::Integer;
                let near = number + f64::from(side) * if is_whole { 1.0 } else { 1e-7 };
                Value::Number(format!("{near:.9}").parse().ok()?)
            }
            Value::Time(time) => {
                let grain = if has_fractions { SECOND / 1000 } else { SECOND };
                Value::Time(time - time.rem_euclid(grain) + i64::from(side) * grain)
            }
            on => on,
        })
    }

    /// A round value this far along the sample's range.
    fn between(&self, axis: usize, share: f64) -> Option<Value> {
        let Interval { start, end } = &self.query.region.intervals()[axis];
        match (start, end) {
            (Value::Number(start), Value::Number(end)) => {
                let digits = match self.kind(axis) {
                    Kind::Integer => 0,
                    _ => 4 - (end - start).log10().clamp(-8.0, 4.0) as i32,
                };
                let scale = 10f64.powi(digits);
                Some(Value::Number(((start + (end - start) * share) * scale).floor() / scale))
            }
            (&Value::Time(start), &Value::Time(end)) => {
                let along = (end.abs_diff(start) as f64 * share) as i64;
                // An exclusive end starts a nanosecond after the time that the sample states.
                let stated = start - i64::from(self.query.ends(axis).0 == End::Exclusive);
                Some(Value::Time(stated.saturating_add(along / SECOND * SECOND)))
            }
            _ => None,
        }
    }

    fn kind(&self, axis: usize) -> Kind {
        self.service.space.dimensions()[axis].kind()
    }
}
