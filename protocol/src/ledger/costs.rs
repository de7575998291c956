//! Learns what a call upstream costs: a fixed part, and a part for each byte of its reply.
//!
//! The cost is the time that calls take, fitted to their sizes by least squares.

use super::Took;

/// With each call, the earlier ones count for this much less.
const DECAY: f64 = 0.99;
const FEWEST_CALLS: u32 = 6;
/// Until replies differ enough in size to tell, this share of a call is put down to its bytes.
const PRESUMED_SHARE: f64 = 0.125;
/// How far off that share may well be.
const DOUBT_ABOUT_SHARE: f64 = 0.5;
/// Times vary by at least this share, however well a few of them fit a line.
const LEAST_NOISE: f64 = 0.05;

/// What a call upstream takes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Price {
    pub fixed_ms: f64,
    pub ms_per_byte: f64,
}

/// Weighted means, and weighted sums of products of the differences from them.
#[derive(Clone, Debug, Default)]
pub(super) struct Costs {
    calls: u32,
    weight: f64,
    mean_bytes: f64,
    mean_ms: f64,
    bytes_by_bytes: f64,
    bytes_by_ms: f64,
    ms_by_ms: f64,
    /// The time of the quickest recent call, if calls go through a parent.
    quickest_ms: Option<f64>,
}

impl Price {
    /// The time for a reply of this size.
    pub fn ms(&self, bytes: u64) -> f64 {
        self.fixed_ms + self.ms_per_byte * bytes as f64
    }
}

impl Costs {
    pub(super) fn learn(&mut self, bytes: u64, took: Took) {
        let bytes = bytes as f64;
        let (Took::Origin(time) | Took::Parent(time)) = took;
        let ms = time.as_secs_f64() * 1e3;
        self.quickest_ms = match took {
            Took::Origin(_) => None,
            Took::Parent(_) => {
                Some(self.quickest_ms.map_or(ms, |quickest| ms.min(quickest / DECAY)))
            }
        };
        let more_bytes = bytes - self.mean_bytes;
        let more_ms = ms - self.mean_ms;
        self.calls = self.calls.saturating_add(1);
        self.weight = self.weight * DECAY + 1.0;
        self.mean_bytes += more_bytes / self.weight;
        self.mean_ms += more_ms / self.weight;
        self.bytes_by_bytes = self.bytes_by_bytes * DECAY + more_bytes * (bytes - self.mean_bytes);
        self.bytes_by_ms = self.bytes_by_ms * DECAY + more_bytes * (ms - self.mean_ms);
        self.ms_by_ms = self.ms_by_ms * DECAY + more_ms * (ms - self.mean_ms);
    }

    pub(super) fn are_known(&self) -> bool {
        self.calls >= FEWEST_CALLS
    }

    pub(super) fn are_through_a_parent(&self) -> bool {
        self.quickest_ms.is_some()
    }

    pub(super) fn price(&self) -> Price {
        if self.mean_bytes <= 0.0 || self.mean_ms <= 0.0 {
            return Price { fixed_ms: self.mean_ms, ms_per_byte: 0.0 };
        }
        // This is the slope if a call had no fixed part.
        let steepest = self.mean_ms / self.mean_bytes;
        // The noisier the times are, the more the presumption counts against them.
        let presumption = self.noise() / (DOUBT_ABOUT_SHARE * steepest).powi(2);
        let slope = (self.bytes_by_ms + presumption * PRESUMED_SHARE * steepest)
            / (self.bytes_by_bytes + presumption);
        // On a busy link every call is slow, and that would pass for a fixed part. But they wait
        // for each other's bytes, so a wider call would only make it worse.
        let most_fixed_ms = self.quickest_ms.unwrap_or(f64::INFINITY);
        let queueing = (self.mean_ms - most_fixed_ms) / self.mean_bytes;
        let ms_per_byte = slope.max(queueing).clamp(0.0, steepest);
        Price { fixed_ms: (self.mean_ms - ms_per_byte * self.mean_bytes).max(0.0), ms_per_byte }
    }

    /// The variance of the times that their sizes do not explain.
    fn noise(&self) -> f64 {
        let explained = self.bytes_by_ms.powi(2) / self.bytes_by_bytes.max(1.0);
        ((self.ms_by_ms - explained) / self.weight).max((LEAST_NOISE * self.mean_ms).powi(2))
    }
}
