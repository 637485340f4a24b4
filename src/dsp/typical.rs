//! What wake, NREM and REM look like in one animal, guessed without labels from the ends of two contrasts.

use super::calibration::Levels;
use super::meter::{NREM_INDEX, REM_INDEX, Reading};
use serde::{Deserialize, Serialize};

/// Weighted means of the blocks that looked most like each of wake, NREM and REM.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Typical {
    pub means: [Reading; 3],
    weights: [f32; 3],
}

impl Typical {
    /// `keep` is the share of the past that stays.
    pub fn add(&mut self, reading: &Reading, levels: &Levels, keep: f32) {
        // Squared, so that the first real REM soon outweighs the hours that only came closest to it.
        let rem = (reading[REM_INDEX] - levels.high[REM_INDEX] + 1.0).clamp(0.0, 5.0).powi(2);
        let depth = reading[NREM_INDEX] - levels.middle(NREM_INDEX);
        let wake = if rem > 0.0 { 0.0 } else { (-depth).clamp(0.0, 2.0) };
        for ((mean, total), weight) in
            self.means.iter_mut().zip(&mut self.weights).zip([wake, depth.clamp(0.0, 2.0), rem])
        {
            *total = *total * keep + weight + 1e-4;
            let share = (weight + 1e-4) / *total;
            mean.iter_mut().zip(reading).for_each(|(mean, new)| *mean += share * (new - *mean));
        }
    }

    /// Lets the next few blocks outweigh the past.
    pub fn doubt(&mut self) {
        self.weights = self.weights.map(|weight| weight.min(1.0));
    }
}
