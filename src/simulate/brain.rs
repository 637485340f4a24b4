//! A mouse's EEG: coloured noise whose spectrum follows the stage, with theta, spindles and slow waves on top.
//!
//! Levels are decibels against the power per hertz of waking delta.

use super::process::{Burst, STEP_SECONDS, Wander, gain};
use crate::{
    random::Random,
    stage::{Span, Stage},
};
use realfft::{ComplexToReal, RealFftPlanner, num_complex::Complex};
use std::{
    f64::consts::{PI, TAU},
    sync::Arc,
};

const KNOTS: usize = 11;
type Curve = [f64; KNOTS];
const KNOT_HZ: Curve = [0.5, 1.5, 3.0, 5.0, 7.0, 10.0, 13.0, 18.0, 25.0, 40.0, 80.0];
const WAKE_DB: Curve = [0.0, 0.0, 0.0, -1.0, -3.5, -7.5, -10.0, -12.0, -14.0, -18.0, -26.0];
/// Patterns across the knots that vary together.
const DELTA: Curve = [0.9, 1.0, 1.0, 0.55, 0.15, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0];
const THETA: Curve = [0.0, 0.0, 0.0, 0.45, 0.85, 0.3, 0.0, 0.0, 0.0, 0.0, 0.0];
const SIGMA: Curve = [0.0, 0.0, 0.0, 0.0, 0.15, 0.8, 1.0, 0.6, 0.2, 0.0, 0.0];
const GAMMA: Curve = [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.1, 0.35, 1.0, 1.4];
const SHOULDER: Curve = [0.0, 0.3, 0.8, 1.0, 1.0, 0.0, -0.2, 0.0, 0.0, 0.0, 0.0];
const QUIET: Curve = [0.0, 0.2, 0.9, 1.0, 0.2, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0];

fn blend(delta: f64, theta: f64, sigma: f64, gamma: f64) -> Curve {
    std::array::from_fn(|k| delta * DELTA[k] + theta * THETA[k] + sigma * SIGMA[k] + gamma * GAMMA[k])
}

/// What the rest of the animal is doing.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub time: f64,
    pub bout: Span,
    pub mix: [f64; 4],
    /// From 0 in quiet wake to 1 in vigorous movement.
    pub activity: f64,
    /// The part of that which is running and sniffing about. Grooming and eating bring little theta.
    pub exploring: f64,
}

/// What sets one animal and electrode apart.
struct Traits {
    base: Curve,
    /// Offsets from `base` in Wake, NREM, pre-REM and REM.
    stages: [Curve; 4],
    /// Theta's power over the background in active wake, NREM bursts, pre-REM and REM.
    theta_db: [f64; 4],
    theta_hz: [f64; 4],
    theta_scatter_hz: f64,
    /// How much running theta scatters, against that of REM.
    running_scatter: f64,
    theta_flutter_db: f64,
    theta_harmonic: f64,
    nrem_theta_share: f64,
    quiet_db: f64,
    drowsy_db: f64,
    unrest: f64,
    spindle_hz: f64,
    spindle_db: f64,
    slow_wave_db: f64,
    onset_seconds: f64,
    /// How long the surge of spindles in pre-REM lasts, and how far sigma then falls.
    surge: (f64, f64),
    lightenings_per_second: f64,
    active_gamma_db: f64,
    /// What exploring takes from delta.
    exploring_db: f64,
    /// How much of waking theta is left when the animal sits still, and how much slower it is.
    still_theta: (f64, f64),
}

impl Traits {
    fn draw(r: &mut Random) -> Self {
        let (steepness, tilt, low) = (r.uniform(0.45, 1.45), r.normal() * 0.6, r.uniform(-5.0, 4.0));
        let shoulder = r.sometimes(0.5, 0.0, 4.5);
        let base = std::array::from_fn(|k| {
            let slow = low * (1.0 - k as f64 / 3.0).max(0.0);
            WAKE_DB[k] * steepness + tilt * (KNOT_HZ[k] / 7.0).log2() + slow + shoulder * SHOULDER[k] + r.normal() * 0.9
        });
        // A parietal screw lies over the hippocampus and sees its theta; a frontal one sees more delta and spindles.
        let parietal = r.uniform(0.0, 1.0);
        let delta = r.log_uniform(3.0, 11.0) - 0.5 * parietal;
        let sigma = r.uniform(0.5, 5.0) + 0.3 * delta;
        let gamma = -r.uniform(0.5, 5.0);
        let nrem = blend(delta, r.uniform(0.2, 0.9) * delta.min(sigma), sigma, gamma);
        let pre_rem =
            blend(delta * r.uniform(0.2, 0.7), sigma * r.uniform(0.7, 1.1), sigma + r.uniform(0.5, 3.5), gamma * 0.4);
        let rem_delta = r.uniform(-3.5, 1.0).min(delta - 3.2);
        let rem = blend(rem_delta, r.uniform(-0.5, 2.5), sigma * r.uniform(0.0, 0.85), r.uniform(-1.5, 2.0));
        let stages = [[0.0; KNOTS], nrem, pre_rem, rem].map(|curve| curve.map(|db| db + r.normal() * 0.45));
        let (rem_theta, rem_hz) = (r.uniform(1.5, 6.5) + 7.0 * parietal, r.uniform(6.6, 8.3));
        Self {
            base,
            stages,
            theta_db: [
                rem_theta - r.uniform(-4.0, 4.0),
                r.uniform(-5.0, 3.0),
                rem_theta - r.uniform(1.0, 6.0),
                rem_theta,
            ],
            theta_hz: [
                rem_hz + r.uniform(-0.3, 1.5),
                rem_hz - r.uniform(0.0, 1.2),
                rem_hz + r.uniform(-0.4, 0.5),
                rem_hz,
            ],
            theta_scatter_hz: r.log_uniform(0.25, 1.1),
            running_scatter: r.uniform(0.5, 1.5),
            theta_flutter_db: r.uniform(1.5, 3.0),
            theta_harmonic: r.uniform(-0.25, 0.25),
            nrem_theta_share: r.sometimes(0.6, 0.0, 0.5),
            quiet_db: r.uniform(0.0, 4.5),
            drowsy_db: r.uniform(0.0, 0.45) * delta,
            unrest: r.uniform(0.4, 1.4),
            spindle_hz: r.uniform(9.5, 13.5),
            spindle_db: r.uniform(-2.0, 9.0) - 2.0 * parietal,
            slow_wave_db: r.uniform(-2.0, 6.0),
            onset_seconds: r.uniform(5.0, 30.0),
            surge: (r.uniform(15.0, 50.0), stages[2][6] - stages[1][6] + r.uniform(0.0, 1.5)),
            lightenings_per_second: r.log_uniform(1.0 / 200.0, 1.0 / 30.0),
            active_gamma_db: r.uniform(1.5, 6.0),
            exploring_db: r.uniform(0.0, 3.5),
            still_theta: (r.uniform(0.1, 0.45), r.uniform(1.2, 5.0)),
        }
    }
}

pub(super) struct Brain {
    random: Random,
    traits: Traits,
    rate: f64,
    fft: Arc<dyn ComplexToReal<f64>>,
    /// For each bin of the spectrum, its place between the knots.
    places: Vec<(usize, f64)>,
    window: Vec<f64>,
    /// Overlapping frames of background; the first half is ready to play.
    background: Vec<f64>,
    played: usize,
    /// Fast and slow drift of delta, theta, sigma and gamma, and of the electrode's gain.
    drift: [[Wander; 5]; 2],
    spectrum: Curve,
    /// The homeostatic need for sleep, from 0 to 1.
    pressure: f64,
    infraslow: f64,
    /// NREM lightens now and then without a waking, and deepens again over some seconds: how far, and how slowly.
    lightening: (f64, f64),
    /// How near pre-REM comes to the EEG of REM.
    nearness: Wander,
    /// How much of pre-REM's surge of spindles is spent, from 0 to 1.
    spent: f64,
    /// Drift of theta's frequency and size, fast and slow, and of theta's presence in NREM.
    rhythm: [Wander; 5],
    theta_phase: f64,
    theta_hz: f64,
    theta_size: (f64, f64),
    spindle: Burst,
    slow_wave: Burst,
}

impl Brain {
    pub fn new(mut random: Random, rate: f64) -> Self {
        let r = &mut random;
        let length = 2 * rate.round() as usize;
        let place = |bin: usize| {
            let hz = (bin as f64 * rate / length as f64).max(KNOT_HZ[0]);
            let lower = KNOT_HZ.partition_point(|&knot| knot <= hz).min(KNOTS - 1) - 1;
            (lower, (hz / KNOT_HZ[lower]).ln() / (KNOT_HZ[lower + 1] / KNOT_HZ[lower]).ln())
        };
        Self {
            traits: Traits::draw(r),
            rate,
            fft: RealFftPlanner::new().plan_fft_inverse(length),
            places: (0..(length / 2).min(300)).map(place).collect(),
            window: (0..length).map(|n| (PI * (n as f64 + 0.5) / length as f64).sin()).collect(),
            background: vec![0.0; length],
            played: length / 2,
            drift: [[2.0; 5], [25.0, 25.0, 25.0, 40.0, 3000.0]]
                .map(|row| row.map(|seconds| Wander::new(seconds, 1.0, r))),
            spectrum: WAKE_DB,
            pressure: r.uniform(0.2, 0.8),
            infraslow: 0.0,
            lightening: (0.0, 10.0),
            nearness: Wander::new(20.0, 1.0, r),
            spent: 0.0,
            rhythm: [0.25, 4.0, 0.35, 5.0, 3.0].map(|seconds| Wander::new(seconds, STEP_SECONDS, r)),
            theta_phase: 0.0,
            theta_hz: 7.0,
            theta_size: (0.0, 0.0),
            spindle: Burst::default(),
            slow_wave: Burst::default(),
            random,
        }
    }

    /// The rough root mean square of the waking EEG, against which a rig sizes its faults.
    pub const SIZE: f64 = 2.5;

    pub fn needs_frame(&self) -> bool {
        self.played == self.background.len() / 2
    }

    /// The moment as the EEG shows it: pre-REM may look much like REM while the muscles keep their tone.
    fn seen(&self, moment: &Moment) -> Moment {
        let [wake, nrem, pre_rem, rem] = moment.mix;
        let near = pre_rem * (0.2 + 0.25 * self.nearness.value).clamp(0.0, 0.65);
        Moment { mix: [wake, nrem, pre_rem - near, rem + near], ..*moment }
    }

    /// Adds two seconds of background centred on `moment`, which lies one second ahead.
    pub fn add_frame(&mut self, moment: &Moment) {
        self.nearness.step(&mut self.random);
        self.spent += (moment.mix[2] - self.spent) / self.traits.surge.0;
        let moment = &self.seen(moment);
        let (t, r) = (&self.traits, &mut self.random);
        let [wake, nrem, pre_rem, _] = moment.mix;
        self.pressure += wake * (1.0 - self.pressure) / 28_000.0 - nrem * self.pressure / 14_000.0;
        self.infraslow += TAU / 50.0 * (1.0 + 0.8 * r.normal());
        let [fast, slow] = self.drift.each_mut().map(|row| row.each_mut().map(|wander| wander.step(r)));
        let swing = t.unrest * (0.7 + 0.7 * (nrem + pre_rem));
        let [delta, theta, sigma, gamma] = [0, 1, 2, 3].map(|i| swing * (1.0 * fast[i] + 0.7 * slow[i]));
        let (since, left) = (moment.time - moment.bout.start, moment.bout.end() - moment.time);
        // Slow waves build up after falling asleep, and creep in before it.
        let depth = if moment.bout.stage == Stage::Nrem { 1.0 - 0.45 * (-since / t.onset_seconds).exp() } else { 0.8 };
        self.lightening.0 *= (-1.0 / self.lightening.1).exp();
        if r.chance(nrem * t.lightenings_per_second) {
            self.lightening = (r.uniform(0.3, 1.1).max(self.lightening.0), r.uniform(4.0, 18.0));
        }
        let depth = depth * (1.0 - self.lightening.0);
        let drowsy = if moment.bout.stage == Stage::Wake { (-left / 15.0).exp() } else { 1.0 };
        let awake = t.drowsy_db * drowsy * (1.0 - moment.activity) - t.exploring_db * moment.exploring;
        let varying = blend(
            delta + nrem * 5.0 * (self.pressure - 0.5) + wake * awake,
            0.7 * theta + 0.3 * sigma,
            sigma + nrem * 1.3 * self.infraslow.sin() - pre_rem * self.spent * t.surge.1,
            0.4 * gamma + wake * t.active_gamma_db * (moment.activity - 0.35),
        );
        self.spectrum = std::array::from_fn(|k| {
            let shares = [wake, nrem * depth, pre_rem, moment.mix[3]];
            let staged: f64 = shares.iter().zip(&t.stages).map(|(share, curve)| share * curve[k]).sum();
            let quiet = wake * (0.7 - moment.activity) * t.quiet_db * QUIET[k];
            t.base[k] + staged + varying[k] + quiet + 0.5 * swing * fast[4] + 0.5 * slow[4]
        });

        let length = self.background.len();
        let mut bins = self.fft.make_input_vec();
        let unit = 0.5 * (self.rate / length as f64).sqrt();
        for (bin, &(lower, along)) in bins.iter_mut().zip(&self.places).skip(1) {
            let db = self.spectrum[lower] + along * (self.spectrum[lower + 1] - self.spectrum[lower]);
            *bin = Complex::new(r.normal(), r.normal()) * (unit * gain(db));
        }
        let mut frame = self.fft.make_output_vec();
        self.fft.process(&mut bins, &mut frame).expect("the buffers came from this plan, with real ends");
        self.background.copy_within(length / 2.., 0);
        self.background[length / 2..].fill(0.0);
        self.background.iter_mut().zip(frame.iter().zip(&self.window)).for_each(|(sum, (x, w))| *sum += x * w);
        self.played = 0;
    }

    pub fn step(&mut self, moment: &Moment) {
        let moment = &self.seen(moment);
        let (t, r, time) = (&self.traits, &mut self.random, moment.time);
        let [wake, nrem, pre_rem, rem] = moment.mix;
        let [quick_hz, slow_hz, quick_size, slow_size, presence] = self.rhythm.each_mut().map(|wander| wander.step(r));
        let in_nrem = ((presence + 3.0 * t.nrem_theta_share - 1.8) * 2.0).clamp(0.0, 1.0);
        let shares = [
            wake * (t.still_theta.0 + (1.0 - t.still_theta.0) * moment.exploring),
            nrem * in_nrem,
            pre_rem * (0.7 + 0.4 * presence).max(0.0),
            rem,
        ];
        let over_background: f64 = shares.iter().zip(t.theta_db).map(|(share, db)| share * gain(db)).sum();
        let level = t.base[4] + moment.mix.iter().zip(&t.stages).map(|(share, curve)| share * curve[4]).sum::<f64>();
        self.theta_size.1 = 1.7 * gain(level + t.theta_flutter_db * quick_size + 1.5 * slow_size) * over_background;
        let centre: f64 = moment.mix.iter().zip(t.theta_hz).map(|(share, hz)| share * hz).sum();
        // Phasic REM and running both speed theta up; in quiet wake it is slow and ragged.
        let phasic = rem * (slow_size - 1.0).max(0.0) + wake * t.still_theta.1 * (moment.activity - 0.75).min(0.1);
        let ragged = 1.8 - 0.8 * rem - wake * (1.3 * moment.exploring).min(1.0) * (1.8 - t.running_scatter);
        self.theta_hz = centre + phasic + 0.3 * slow_hz + t.theta_scatter_hz * ragged * quick_hz;

        let deep = nrem * (1.0 - self.lightening.0).max(0.0);
        let surge = pre_rem * 0.5 * (1.0 - self.spent);
        if self.spindle.is_due(time, deep * 0.08 * (1.0 + 0.8 * self.infraslow.sin()) + surge, r) {
            let size = 3.0 * gain(self.spectrum[5] + t.spindle_db + 2.0 * r.normal());
            let hz = t.spindle_hz + r.normal() - pre_rem * r.uniform(0.0, 2.5);
            self.spindle = Burst { start: time, seconds: r.uniform(0.5, 1.8 + 1.2 * pre_rem), hz, size };
        }
        if self.slow_wave.is_due(time, deep * 0.45 + pre_rem * 0.12 + wake * 0.02, r) {
            let (size, hz) = (3.0 * gain(self.spectrum[2] + t.slow_wave_db + 2.5 * r.normal()), r.uniform(1.5, 4.5));
            self.slow_wave = Burst { start: time, seconds: r.choose(&[0.5, 1.0, 1.0, 1.5]) / hz, hz, size };
        }
    }

    pub fn sample(&mut self, time: f64) -> f64 {
        self.played += 1;
        self.theta_phase = (self.theta_phase + self.theta_hz / self.rate).fract();
        self.theta_size.0 += (self.theta_size.1 - self.theta_size.0) * 20.0 / self.rate;
        let sine = f64::from(((TAU * self.theta_phase) as f32).sin());
        let theta = self.theta_size.0 * (sine + self.traits.theta_harmonic * (1.0 - 2.0 * sine * sine));
        self.background[self.played - 1] + theta + self.spindle.wave(time) + self.slow_wave.wave(time)
    }
}
