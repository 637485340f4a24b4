//! Filters raw frames of any rate and resamples them to ticks at 64 Hz.

use super::{Quality, RATE_HZ, TICK, filter::Cascade, quality::Watch};
use crate::signal::{Frame, MAX_LANES, Role};
use serde::{Deserialize, Serialize};

/// Gaps up to this long are bridged with the last sample; longer ones restart the filters.
const PATCH_SECONDS: f64 = 0.05;

/// Which mains frequencies are removed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Notch {
    #[default]
    Both,
    #[serde(rename = "50")]
    #[value(name = "50")]
    Hz50,
    #[serde(rename = "60")]
    #[value(name = "60")]
    Hz60,
    Off,
}

impl Notch {
    fn filter(self, rate: f64) -> Cascade {
        let mains: &[f64] = match self {
            Self::Both => &[50.0, 60.0],
            Self::Hz50 => &[50.0],
            Self::Hz60 => &[60.0],
            Self::Off => &[],
        };
        mains.iter().fold(Cascade::new(rate), |filter, &hz| filter.notch(hz))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum EmgPath {
    /// The envelope of what lies above 25 Hz, taken before decimation would remove it.
    Envelope,
    /// The waveform below this frequency, as the papers' networks read it.
    LowPass(f64),
}

/// A quarter of a second of filtered signal, in the source's units.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tick {
    pub wave: [[f32; TICK]; MAX_LANES],
    /// Mean square of the first EEG from 32 to 45 Hz, a band that decimation removes.
    pub gamma: f64,
    pub quality: Quality,
}

#[derive(Clone, Debug)]
struct Lane {
    watch: Watch,
    /// Subtracted before filtering, so that an electrode's offset does not ring. None until the first good sample.
    offset: Option<f32>,
    clean: Cascade,
    rectify: bool,
    smooth: Cascade,
    /// The last two outputs, between which the resampler interpolates.
    recent: [f64; 2],
}

impl Lane {
    fn new(role: Role, rate: f64, notch: Notch, emg: EmgPath) -> Self {
        let (mains, plain) = (notch.filter(rate), Cascade::new(rate));
        let (clean, smooth) = match (role, emg) {
            (Role::Eeg, _) => (mains.high_pass(2, 0.5), plain.low_pass(4, 25.6)),
            (Role::Emg, EmgPath::LowPass(hz)) => (mains.high_pass(2, 0.5), plain.low_pass(4, hz)),
            // Critical damping keeps the envelope from swinging below zero.
            (Role::Emg, EmgPath::Envelope) => {
                (mains.high_pass(4, 25.0), plain.section(biquad::Type::LowPass, 12.0, 0.5))
            }
        };
        let rectify = role == Role::Emg && emg == EmgPath::Envelope;
        Self { watch: Watch::new(role, rate), offset: None, clean, rectify, smooth, recent: [0.0; 2] }
    }

    fn restart(&mut self) {
        (self.offset, self.recent) = (None, [0.0; 2]);
        self.clean.reset();
        self.smooth.reset();
    }

    /// Returns the sample as it is before the low-pass.
    #[inline]
    fn push(&mut self, x: f32) -> f64 {
        if !self.watch.accept(x) {
            self.restart();
            return 0.0;
        }
        let clean = self.clean.run(f64::from(x) - f64::from(*self.offset.get_or_insert(x)));
        self.recent = [self.recent[1], self.smooth.run(if self.rectify { clean.abs() } else { clean })];
        clean
    }
}

#[derive(Clone, Debug)]
pub struct Frontend {
    design: (Vec<Role>, Notch, EmgPath),
    rate: f64,
    lanes: Vec<Lane>,
    gamma: Cascade,
    gamma_samples: u32,
    last: Frame,
    /// Frame `n` since the last long gap lies at `origin + n / rate` seconds.
    origin: f64,
    frames: u64,
    /// Output sample `k` lies at `k / 64` seconds; the next one falls at frame `due`.
    outputs: u64,
    due: f64,
    tick: Tick,
}

impl Frontend {
    pub fn new(roles: &[Role], rate: f64, notch: Notch, emg: EmgPath) -> Self {
        Self {
            design: (roles.to_vec(), notch, emg),
            rate,
            lanes: roles.iter().take(MAX_LANES).map(|&role| Lane::new(role, rate, notch, emg)).collect(),
            gamma: Cascade::new(rate).high_pass(4, 32.0).low_pass(2, 45.0),
            gamma_samples: 0,
            last: Frame::default(),
            origin: 0.0,
            frames: 0,
            outputs: 0,
            due: 0.0,
            tick: Tick::default(),
        }
    }

    /// Seconds of signal and gaps so far.
    pub fn time(&self) -> f64 {
        self.origin + self.frames as f64 / self.rate
    }

    /// Goes on from the same moment with fresh filters at `rate`.
    pub fn set_rate(&mut self, rate: f64) {
        let fresh = Self::new(&self.design.0, rate, self.design.1, self.design.2);
        *self = Self { origin: self.time(), outputs: self.outputs, tick: self.tick, ..fresh };
        self.schedule();
    }

    fn schedule(&mut self) {
        self.due = (self.outputs as f64 / RATE_HZ - self.origin) * self.rate;
    }

    pub fn push(&mut self, frames: &[Frame], emit: &mut impl FnMut(&Tick)) {
        for frame in frames {
            let mut eeg = 0.0;
            for (lane, &x) in self.lanes.iter_mut().zip(frame).rev() {
                eeg = lane.push(x);
            }
            self.tick.gamma += self.gamma.run(eeg).powi(2);
            self.gamma_samples += 1;
            let now = self.frames as f64;
            self.frames += 1;
            while self.due <= now {
                let back = (now - self.due).min(1.0);
                for (lane, wave) in self.lanes.iter().zip(&mut self.tick.wave) {
                    wave[self.outputs as usize % TICK] =
                        (lane.recent[1] + back * (lane.recent[0] - lane.recent[1])) as f32;
                }
                self.advance(emit);
            }
        }
        self.last = frames.last().copied().unwrap_or(self.last);
    }

    pub fn gap(&mut self, seconds: f64, emit: &mut impl FnMut(&Tick)) {
        if seconds <= PATCH_SECONDS && self.frames > 0 {
            for _ in 0..(seconds * self.rate).round() as usize {
                self.tick.quality = self.tick.quality.max(Quality::Patched);
                self.push(&[self.last], emit);
            }
            return;
        }
        (self.origin, self.frames) = (self.time() + seconds, 0);
        self.lanes.iter_mut().for_each(Lane::restart);
        self.gamma.reset();
        self.schedule();
        while self.due < -1e-6 {
            self.tick.quality = Quality::Missing;
            self.advance(emit);
        }
    }

    fn advance(&mut self, emit: &mut impl FnMut(&Tick)) {
        self.outputs += 1;
        self.schedule();
        if self.outputs.is_multiple_of(TICK as u64) {
            let mut tick = std::mem::take(&mut self.tick);
            tick.gamma /= f64::from(std::mem::take(&mut self.gamma_samples).max(1));
            tick.quality = self.lanes.iter_mut().map(|lane| lane.watch.end_tick()).fold(tick.quality, Quality::max);
            if tick.quality > Quality::Clipped {
                self.gamma.reset();
            }
            emit(&tick);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tone(rate: f64, seconds: f64, shape: impl Fn(f64, f32) -> f32) -> Vec<Tick> {
        let frames: Vec<Frame> = (0..(rate * seconds) as usize)
            .map(|n| n as f64 / rate)
            .map(|t| [shape(t, (t * 7.3 * std::f64::consts::TAU).sin() as f32); MAX_LANES])
            .collect();
        let mut ticks = Vec::new();
        Frontend::new(&[Role::Eeg], rate, Notch::Both, EmgPath::Envelope).push(&frames, &mut |tick| ticks.push(*tick));
        ticks
    }

    #[test]
    fn a_fractional_rate_does_not_drift() {
        assert_eq!(tone(992.06, 600.0, |_, x| x).len(), 2400);
    }

    #[test]
    fn each_fault_is_named_and_leaves_no_trace() {
        let clean = tone(250.0, 20.0, |_, x| x + 5000.0);
        type Fault = fn(f32) -> f32;
        let faults: [(Fault, Quality); 4] = [
            (|_| f32::NAN, Quality::Invalid),
            (|_| f32::MAX, Quality::Invalid),
            (|_| 0.0, Quality::Flat),
            (|x| (9.0 * x).clamp(-2.0, 2.0) + 5000.0, Quality::Clipped),
        ];
        for (fault, quality) in faults {
            let ticks = tone(250.0, 20.0, |t, x| if (5.0..8.0).contains(&t) { fault(x) } else { x + 5000.0 });
            assert!(ticks[21..32].iter().all(|tick| tick.quality == quality), "{quality:?}");
            for (a, b) in ticks[48..].iter().zip(&clean[48..]) {
                assert_eq!(a.quality, Quality::Good);
                assert!(a.wave[0].iter().zip(b.wave[0]).all(|(a, b)| (a - b).abs() < 0.01), "{quality:?}");
            }
        }
    }
}
