//! The row of numbers that a built-in network reads for each tick. Most are tens of decibels against the running levels.

use super::TICK_SECONDS;
use super::calibration::Levels;
use super::meter::{BANDS, EMG, GAMMA, Measurement, NARROW, NREM_INDEX, Powers, REM_INDEX, Reading, THETA};

const MEMORY_SECONDS: [f64; 2] = [12.0, 60.0];
/// The narrow bands from 5.5 to 9 Hz.
const NARROW_THETA: std::ops::Range<usize> = NARROW.start + 5..NARROW.start + 9;

pub const LEVELS: usize = 7 * (BANDS + 1) + BANDS + 2 * (NARROW.end - NARROW.start) + 4 + 4 + 2 + 3 + 2;

#[derive(Default)]
pub(super) struct Describer {
    /// Powers over about the last second.
    recent: Option<Powers>,
    memory: Option<[Reading; 2]>,
}

/// How far `now` lies along the way from one typical reading to another.
fn along(now: &Reading, from: &Reading, to: &Reading) -> f32 {
    let dot = |a: &Reading| (0..=EMG).chain(NARROW_THETA).map(|i| (a[i] - from[i]) * (to[i] - from[i])).sum::<f32>();
    (dot(now) / (dot(to) + 20.0)).clamp(-2.0, 3.0)
}

impl Describer {
    /// After a break in the signal.
    pub fn interrupt(&mut self) {
        self.recent = None;
    }

    /// After a change of gain.
    pub fn forget(&mut self) {
        self.memory = None;
    }

    pub fn describe(&mut self, measured: &Measurement, levels: &Levels) -> [f32; LEVELS] {
        let recent = self.recent.get_or_insert(measured.powers);
        recent.approach(&measured.powers, 0.5);
        let mut now = recent.reading();
        now[EMG] = measured.powers.decibels(EMG);
        let tens = |db: f32| (db / 10.0).clamp(-3.0, 3.0);
        let zero = |index| if index == EMG { levels.low[EMG] } else { levels.middle(index) };
        let against = |reading: &Reading, index: usize| tens(reading[index] - zero(index));
        let width = |index: usize| tens(levels.high[index] - levels.low[index]);
        let overall = (0..GAMMA).map(zero).sum::<f32>() / GAMMA as f32;
        let memory = self.memory.get_or_insert_with(|| [std::array::from_fn(|index| levels.middle(index)); 2]);
        for (past, seconds) in memory.iter_mut().zip(MEMORY_SECONDS) {
            for (index, past) in past[..=EMG].iter_mut().enumerate() {
                let bounded = zero(index) + 10.0 * against(&now, index);
                *past += (TICK_SECONDS / seconds) as f32 * (bounded - *past);
            }
        }
        let [wake, nrem, rem] = &levels.typical;

        let mut row = [0.0; LEVELS];
        let mut slots = row.iter_mut();
        let mut put = |values: &[f32]| values.iter().zip(&mut slots).for_each(|(value, slot)| *slot = *value);
        for index in 0..=EMG {
            put(&[&now, &memory[0], &memory[1], wake, nrem, rem].map(|reading| against(reading, index)));
            put(&[width(index)]);
        }
        (0..BANDS).for_each(|band| put(&[tens(zero(band) - overall) / 2.0]));
        for band in NARROW {
            // The deep troughs of a single periodogram are noise, and get a floor.
            let floored = (10f32.powf(tens(measured.powers.decibels(band) - zero(band))) + 0.25).log10();
            put(&[floored, tens(zero(band) - overall)]);
        }
        NARROW_THETA.for_each(|band| put(&[tens(rem[band] - rem[THETA])]));
        [REM_INDEX, NREM_INDEX]
            .into_iter()
            .for_each(|index| put(&[tens(now[index] - levels.high[index]), width(index)]));
        put(&[wake, rem].map(|to| along(&now, nrem, to)));
        put(&measured.envelope.map(|db| tens(db - zero(EMG))));
        put(&[tens(measured.peak - overall) / 2.0]);
        // That there is signal, and how much of it calibration has seen.
        put(&[1.0, ((1.0 + levels.age as f32 / 10.0).ln() / 6.0).min(1.0)]);
        row
    }
}
