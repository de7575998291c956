//! Network coordinates, after Vivaldi: the distance between two routers predicts their round trip.

use serde::{Deserialize, Serialize};

use crate::filter::mix;

pub const DIMENSIONS: usize = 3;
/// How far one sample can move the point, and the error.
const STEP: f64 = 0.25;
/// No coordinate goes further, whatever another router claims.
pub const FARTHEST_MS: f64 = 4096.0;
/// Errors below this are noise, however short the round trip.
const NOISE_MS: f64 = 1.0;

/// In milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Coordinate {
    pub point: [f64; DIMENSIONS],
    /// The access link, which every round trip crosses.
    pub height: f64,
    /// The usual error of its predictions, as a share.
    pub error: f64,
}

impl Default for Coordinate {
    fn default() -> Self {
        Self { point: [0.0; DIMENSIONS], height: 0.0, error: 1.0 }
    }
}

impl Coordinate {
    pub fn distance_ms(&self, other: &Self) -> f64 {
        distance(&self.point, &other.point) + self.height + other.height
    }

    pub fn is_sound(&self) -> bool {
        self.point.iter().all(|part| part.abs() <= FARTHEST_MS)
            && (0.0..=FARTHEST_MS).contains(&self.height)
            && (0.0..=1.0).contains(&self.error)
    }

    /// Moves as a spring of the measured length would move it. `chance` parts two that coincide.
    pub fn observe(&mut self, other: &Self, round_trip_ms: f64, chance: u64) {
        if !other.is_sound() || !(0.0..=FARTHEST_MS).contains(&round_trip_ms) {
            return;
        }
        let predicted = self.distance_ms(other);
        let trust = self.error / (self.error + other.error).max(1e-9);
        let wrong = (predicted - round_trip_ms).abs() / round_trip_ms.max(NOISE_MS);
        self.error = (self.error + STEP * trust * (wrong - self.error)).clamp(0.01, 1.0);

        let mut away: [f64; DIMENSIONS] =
            std::array::from_fn(|axis| self.point[axis] - other.point[axis]);
        if distance(&away, &[0.0; DIMENSIONS]) < 1e-6 {
            away = std::array::from_fn(|axis| {
                (mix(chance ^ axis as u64) as i64) as f64 / i64::MAX as f64
            });
        }
        let heights = (self.height + other.height).max(0.01);
        let push = STEP * trust * (round_trip_ms - predicted)
            / (distance(&away, &[0.0; DIMENSIONS]) + heights);
        for (part, away) in self.point.iter_mut().zip(away) {
            *part = (*part + push * away).clamp(-FARTHEST_MS, FARTHEST_MS);
        }
        self.height = (self.height + push * heights).clamp(0.0, FARTHEST_MS);
    }
}

pub fn distance(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt()
}
