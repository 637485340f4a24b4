//! The range that one quantity has covered, with little regard for how long it spent where.

use serde::{Deserialize, Serialize};

const BINS: usize = 160;
const BIN_DB: f32 = 0.5;

/// A fading histogram of decibels, centred on its first value so that gain moves nothing but the origin.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Range {
    origin: f32,
    counts: Vec<f32>,
}

impl Range {
    pub fn add(&mut self, db: f32, keep: f32) {
        if self.counts.len() != BINS {
            *self = Self { origin: db - BIN_DB * (BINS / 2) as f32, counts: vec![0.0; BINS] };
        }
        self.fade(keep);
        let position = ((db - self.origin) / BIN_DB).clamp(0.0, BINS as f32 - 1.001);
        self.counts[position as usize] += 1.0 - position.fract();
        self.counts[position as usize + 1] += position.fract();
    }

    pub fn fade(&mut self, keep: f32) {
        self.counts.iter_mut().for_each(|count| *count = if *count > 1e-6 { *count * keep } else { 0.0 });
    }

    pub fn mass(&self) -> f32 {
        self.counts.iter().sum()
    }

    /// The low and high level. Counts enter by their square root, so a stage that fills a twentieth of the time
    /// still marks its end of the range, while lone outliers count for little.
    pub fn ends(&self) -> (f32, f32) {
        let mut weights = [0.0; BINS];
        weights.iter_mut().zip(&self.counts).for_each(|(weight, count)| *weight = count / (count + 4.0).sqrt());
        let total: f32 = weights.iter().sum();
        let quantile = |share: f32| {
            let mut left = share * total;
            for (bin, &weight) in weights.iter().enumerate() {
                if weight > left {
                    return self.origin + BIN_DB * (bin as f32 - 0.5 + left / weight);
                }
                left -= weight;
            }
            self.origin
        };
        (quantile(0.12), quantile(0.85))
    }
}
