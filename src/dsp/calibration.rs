//! Running calibration without labels: the low and high level of each band, and a watch for changes of gain.

use super::meter::{BANDS, DELTA, EMG, NREM_INDEX, REM_INDEX, Reading, TRACKED};
use super::{range::Range, typical::Typical};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

pub(super) const BLOCK_SECONDS: f64 = 4.0;
/// Twelve hours of memory outlast a sleep deprivation and still follow an ageing electrode.
const KEEP: f32 = 1.0 - BLOCK_SECONDS as f32 / (12.0 * 3600.0);
/// Blocks that show a small change of gain, and a large one.
const SLOW_BLOCKS: usize = 30;
const QUICK_BLOCKS: usize = 6;
/// What the gain of the EMG moves.
const WITH_EMG: [usize; 3] = [EMG, REM_INDEX, NREM_INDEX];

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Levels {
    pub low: Reading,
    pub high: Reading,
    /// Typical readings of wake, NREM and REM.
    pub typical: [Reading; 3],
    /// Seconds of good signal behind these levels.
    pub age: f64,
}

impl Levels {
    /// All that is known before the first block is whole.
    pub fn first(reading: Reading) -> Self {
        Self { low: reading, high: reading, typical: [reading; 3], age: 0.0 }
    }

    pub fn middle(&self, index: usize) -> f32 {
        0.5 * (self.low[index] + self.high[index])
    }

    /// How far all EEG bands have moved the same way. Stages move slow and fast bands apart; gain moves them together.
    fn common_shift(&self, reading: &Reading) -> f32 {
        let shifts = || (0..BANDS).map(|band| reading[band] - self.middle(band));
        shifts().fold(f32::INFINITY, f32::min).max(0.0) + shifts().fold(f32::NEG_INFINITY, f32::max).min(0.0)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Calibration {
    ranges: [Range; TRACKED],
    typical: Typical,
    recent: VecDeque<Reading>,
    /// The EMG level at which the animal was last seen to sleep.
    sleep_tone: Option<f32>,
    pub(super) levels: Levels,
}

/// The lower quartile, median and upper quartile of at most `SLOW_BLOCKS` values.
fn quartiles(values: impl Iterator<Item = f32>) -> [f32; 3] {
    let mut sorted = [0.0; SLOW_BLOCKS];
    let count = sorted.iter_mut().zip(values).map(|(slot, value)| *slot = value).count();
    sorted[..count].sort_unstable_by(f32::total_cmp);
    [1, 2, 3].map(|quarter| sorted[count * quarter / 4])
}

impl Calibration {
    /// Takes in one block. After a change of gain, returns how many blocks the new calibration reaches back.
    pub(super) fn add(&mut self, reading: Reading) -> Option<usize> {
        self.recent.push_front(reading);
        self.recent.truncate(SLOW_BLOCKS);
        self.ranges.iter_mut().zip(reading).for_each(|(range, db)| range.add(db, KEEP));
        self.levels.age += BLOCK_SECONDS;
        let changed = self.eeg_gain_changed();
        if let Some(blocks) = changed {
            self.recent.truncate(blocks);
            (0..TRACKED).for_each(|index| self.restart(index));
            (self.levels.age, self.sleep_tone, self.typical) =
                (blocks as f64 * BLOCK_SECONDS, None, Typical::default());
        } else if self.recent.len() == SLOW_BLOCKS {
            self.follow_emg();
        }
        for (index, range) in self.ranges.iter().enumerate() {
            (self.levels.low[index], self.levels.high[index]) = range.ends();
        }
        self.typical.add(&reading, &self.levels, KEEP);
        self.levels.typical = self.typical.means;
        changed
    }

    fn restart(&mut self, index: usize) {
        self.ranges[index] = Range::default();
        self.recent.iter().for_each(|reading| self.ranges[index].add(reading[index], 1.0));
    }

    fn shifted_for(&self, blocks: usize, db: f32) -> bool {
        let shifts = || self.recent.iter().take(blocks).map(|reading| self.levels.common_shift(reading));
        self.recent.len() > blocks && (shifts().all(|shift| shift > db) || shifts().all(|shift| shift < -db))
    }

    fn eeg_gain_changed(&self) -> Option<usize> {
        if self.shifted_for(QUICK_BLOCKS, 8.0) {
            return Some(QUICK_BLOCKS - 1);
        }
        let [low, median, high] = quartiles(self.recent.iter().map(|reading| self.levels.common_shift(reading)));
        let shifted = median.abs() > 3.0 && (low > 2.0 || high < -2.0);
        // The oldest blocks may still be from before the change.
        (self.recent.len() == SLOW_BLOCKS && shifted).then_some(SLOW_BLOCKS * 2 / 3)
    }

    /// Whether the latest signal fits these levels so badly that a change of gain may be under way.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.shifted_for(2, 5.0)
    }

    /// The EMG has its own gain, and only sleep shows where its floor is.
    fn follow_emg(&mut self) {
        let [low, tone, high] = quartiles(self.recent.iter().map(|reading| reading[EMG]));
        let delta = quartiles(self.recent.iter().map(|reading| reading[DELTA]))[1];
        if tone < self.levels.low[EMG] - 4.0 {
            // Either the first sleep or less gain: the past is outweighed, but not thrown away.
            for index in WITH_EMG {
                let range = &mut self.ranges[index];
                range.fade((2.0 * SLOW_BLOCKS as f32 / range.mass()).min(1.0));
                self.recent.iter().for_each(|reading| range.add(reading[index], 1.0));
            }
            self.typical.doubt();
        }
        if high - low < 1.5 && delta > self.levels.middle(DELTA) {
            let usual = self.sleep_tone.unwrap_or(self.levels.high[EMG]);
            let jumped = tone > usual + 8.0 && tone > self.levels.low[EMG] + 10.0;
            if jumped {
                self.recent.truncate(SLOW_BLOCKS * 2 / 3);
                WITH_EMG.into_iter().for_each(|index| self.restart(index));
                self.typical.doubt();
            }
            self.sleep_tone =
                Some(if jumped || self.sleep_tone.is_none() { tone } else { usual + 0.01 * (tone - usual) });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type State = [f32; EMG + 1];
    const WAKE: State = [0.0, 0.0, 2.0, 0.0, 0.0, 3.0, 12.0];
    const NREM: State = [7.0, 5.0, 3.0, 6.0, 3.0, 0.0, 0.0];
    const REM: State = [-1.0, 0.0, 8.0, 1.0, 1.0, 2.0, -3.0];

    /// Feeds `minutes` of one state with 2 dB of scatter, and says whether calibration started over.
    fn feed(calibration: &mut Calibration, state: State, minutes: usize) -> bool {
        let reading = |n: usize| {
            let scattered = |index| state.get(index).unwrap_or(&0.0) + (n as f32 * 2.4).sin();
            crate::dsp::meter::with_indices(std::array::from_fn(scattered))
        };
        (0..minutes * 15).filter_map(|n| calibration.add(reading(n))).count() > 0
    }

    fn baseline() -> Calibration {
        let mut calibration = Calibration::default();
        for _ in 0..36 {
            assert!(!feed(&mut calibration, WAKE, 10) && !feed(&mut calibration, NREM, 10));
        }
        calibration
    }

    #[test]
    fn six_hours_of_deprivation_move_no_level_by_half_a_decibel() {
        let mut calibration = baseline();
        let before = calibration.levels;
        assert!(!feed(&mut calibration, WAKE, 360));
        for index in 0..=EMG {
            assert!((calibration.levels.middle(index) - before.middle(index)).abs() < 0.5, "{index}");
        }
    }

    #[test]
    fn a_few_bouts_show_what_rem_looks_like() {
        let mut calibration = baseline();
        for _ in 0..8 {
            assert!(!feed(&mut calibration, NREM, 10) && !feed(&mut calibration, REM, 2));
        }
        for (typical, state) in calibration.levels.typical.iter().zip([WAKE, NREM, REM]) {
            assert!(typical.iter().zip(state).all(|(a, b)| (a - b).abs() < 2.5), "{typical:?}");
        }
    }

    #[test]
    fn a_change_of_gain_restarts_calibration() {
        for (db, minutes) in [(6.0, 3), (-8.0, 3), (20.0, 1), (-60.0, 1)] {
            let mut calibration = baseline();
            assert!(feed(&mut calibration, NREM.map(|level| level + db), minutes), "{db}");
            assert!((calibration.levels.middle(0) - NREM[0] - db).abs() < 1.0, "{db}");
        }
    }

    #[test]
    fn the_emg_floor_follows_its_own_gain() {
        for db in [-20.0, 20.0] {
            let (mut calibration, mut sleep) = (baseline(), NREM);
            sleep[EMG] += db;
            feed(&mut calibration, sleep, 4);
            assert!((calibration.levels.low[EMG] - db).abs() < 2.0, "{db}: {:?}", calibration.levels);
        }
    }
}
