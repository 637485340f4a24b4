//! Measures each tick: the EEG's spectrum over the last moments, and the EMG's envelope.

use super::{TICK, Tick, decibels, spectrum::Periodogram};
use crate::signal::MAX_LANES;
use std::ops::Range;

/// Places in a [`Reading`]. First the broad EEG bands: delta, low theta, theta, sigma, beta and gamma.
pub(super) const BANDS: usize = 6;
pub(super) const DELTA: usize = 0;
pub(super) const THETA: usize = 2;
const SIGMA: usize = 3;
const BETA: usize = 4;
pub(super) const GAMMA: usize = 5;
pub(super) const EMG: usize = BANDS;
/// Narrow EEG bands: a hertz each up to 10 Hz, and wider up to 25 Hz.
pub(super) const NARROW: Range<usize> = EMG + 1..EMG + NARROW_BINS.len();
/// Each lane's whole power.
pub(super) const LANE: usize = NARROW.end;
/// Contrasts between the above, which peak in REM and in NREM.
pub(super) const REM_INDEX: usize = LANE + MAX_LANES;
pub(super) const NREM_INDEX: usize = REM_INDEX + 1;
pub(super) const TRACKED: usize = NREM_INDEX + 1;

/// All that is measured, in decibels.
pub(super) type Reading = [f32; TRACKED];

/// Two seconds, so that a bin is half a hertz.
const FRAME: usize = 8 * TICK;
/// The window falls over so few samples that it peaks 0.4 s before the present.
const FALL: usize = 24;
const BROAD_BINS: [Range<usize>; GAMMA] = [2..9, 9..13, 13..19, 20..31, 32..49];
const NARROW_BINS: [usize; 16] = [1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 25, 30, 37, 43, 50];

/// A [`Reading`] before decibels are taken, which can be averaged. The EMG is the mean of its logarithm already, since
/// heartbeats barely move that.
#[derive(Clone, Copy, Default)]
pub(super) struct Powers([f64; REM_INDEX]);

impl Powers {
    /// Moves `share` of the way to `other`.
    pub fn approach(&mut self, other: &Self, share: f64) {
        self.0.iter_mut().zip(other.0).for_each(|(own, other)| *own += share * (other - *own));
    }

    pub fn decibels(&self, index: usize) -> f32 {
        if index == EMG { self.0[EMG] as f32 } else { decibels(self.0[index]) }
    }

    pub fn reading(&self) -> Reading {
        with_indices(std::array::from_fn(|index| if index < REM_INDEX { self.decibels(index) } else { 0.0 }))
    }
}

pub(super) fn with_indices(mut db: Reading) -> Reading {
    db[REM_INDEX] = db[THETA] - db[DELTA] - db[EMG];
    db[NREM_INDEX] = 0.5 * (db[DELTA] + db[SIGMA]) - db[GAMMA] - 0.3 * db[EMG];
    db
}

pub(super) struct Measurement {
    pub powers: Powers,
    /// The EEG's largest sample, and the least and most of the EMG's envelope, in decibels.
    pub peak: f32,
    pub envelope: [f32; 2],
}

pub(super) struct Meter {
    lanes: usize,
    emg: Option<usize>,
    periodogram: Periodogram,
    past: [f32; FRAME],
}

impl Meter {
    /// `emg` is the lane that holds an envelope.
    pub fn new(lanes: usize, emg: Option<usize>) -> Self {
        Self { lanes, emg, periodogram: Periodogram::skewed(FRAME, FALL), past: [0.0; FRAME] }
    }

    pub fn reset(&mut self) {
        self.past.fill(0.0);
    }

    pub fn measure(&mut self, tick: &Tick) -> Measurement {
        self.past.copy_within(TICK.., 0);
        self.past[FRAME - TICK..].copy_from_slice(&tick.wave[0]);
        let (density, mut powers) = (self.periodogram.density(self.past.iter().copied()), [0.0; REM_INDEX]);
        let sum = |bins: Range<usize>| density[bins].iter().sum::<f64>();
        powers.iter_mut().zip(BROAD_BINS).for_each(|(power, bins)| *power = 0.5 * sum(bins));
        for (power, edges) in powers[NARROW].iter_mut().zip(NARROW_BINS.windows(2)) {
            *power = sum(edges[0]..edges[1]) / (edges[1] - edges[0]) as f64;
        }
        // A rig that filters gamma away leaves only noise there; a floor tied to beta hides it.
        powers[GAMMA] = tick.gamma + 0.002 * powers[BETA];
        for (power, wave) in powers[LANE..].iter_mut().zip(&tick.wave).take(self.lanes) {
            *power = wave.iter().map(|&x| f64::from(x).powi(2)).sum::<f64>() / TICK as f64;
        }
        let most = |wave: &[f32; TICK]| wave.iter().fold(1e-28, |most: f32, x| most.max(x.abs()));
        let mut envelope = [0.0; 2];
        if let Some(wave) = self.emg.map(|lane| &tick.wave[lane]) {
            let top = most(wave);
            let shares = wave.map(|x| (x / top).max(0.01));
            let top = 20.0 * top.log10();
            powers[EMG] = f64::from(top + 20.0 * shares.iter().product::<f32>().log10() / TICK as f32);
            envelope = [top + 20.0 * shares.into_iter().fold(1.0, f32::min).log10(), top];
        }
        Measurement { powers: Powers(powers), peak: 20.0 * most(&tick.wave[0]).log10(), envelope }
    }
}
