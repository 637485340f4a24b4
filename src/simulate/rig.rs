//! What electrodes, cables and amplifiers do to the signal.

use super::brain::{Brain, Moment};
use super::process::{Burst, STEP_SECONDS, Wander};
use crate::{dsp::filter::Cascade, random::Random};
use std::f64::consts::TAU;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    /// The cable is knocked or scratched.
    Knock,
    /// Telemetry drops out and sends zeros.
    Dropout,
    /// The leads come off, leaving noise and hum.
    Unplugged,
    /// Large rhythmic spikes: a seizure, or chewing on the cable.
    Spikes,
}

pub(super) struct Rig {
    random: Random,
    filters: [Cascade; 2],
    /// Microvolts per unit of EEG and of EMG; the sign is the polarity.
    pub gains: [f64; 2],
    offsets: [f64; 2],
    rails: [f64; 2],
    rectified: bool,
    hum: (f64, [f64; 2]),
    noise: f64,
    /// EMG in the EEG, and EEG in the EMG.
    crosstalk: [f64; 2],
    /// How much ordinary movement sways each baseline.
    sway: [f64; 2],
    swaying: [Wander; 3],
    baseline: [(f64, f64); 2],
    faults_per_hour: f64,
    fault: (Fault, Burst),
    stimulation_size: f64,
    stimulation: Burst,
    rate: f64,
}

impl Rig {
    pub fn new(mut random: Random, rate: f64) -> Self {
        let r = &mut random;
        let plain = || Cascade::new(rate);
        let eeg = plain().high_pass(2, r.log_uniform(0.1, 1.6));
        let eeg = if r.chance(0.2) {
            eeg.low_pass(r.choose(&[4, 8, 16]), r.uniform(24.0, 35.0))
        } else {
            eeg.low_pass(2, r.log_uniform(35.0, 200.0))
        };
        let emg =
            plain().high_pass(2, r.choose(&[0.3, 1.0, 10.0, 10.0, 30.0])).low_pass(2, r.log_uniform(40.0, 1000.0));
        let gains = [r.log_uniform(8.0, 30.0) * r.choose(&[-1.0, 1.0]), r.log_uniform(1.5, 8.0)];
        let tight = r.chance(0.2);
        Self {
            filters: [eeg, emg],
            gains,
            offsets: [0; 2].map(|_| r.sometimes(0.3, -200.0, 200.0)),
            rails: if tight { [r.uniform(25.0, 45.0), r.uniform(60.0, 200.0)] } else { [150.0, 500.0] },
            rectified: r.chance(0.12),
            hum: (
                r.choose(&[50.0, 60.0]) + 0.05 * r.normal(),
                [r.sometimes(0.4, 0.0, 1.4).powi(2), r.sometimes(0.4, 0.0, 2.0).powi(2)],
            ),
            noise: r.log_uniform(0.01, 0.1) * (rate / 2.0).sqrt(),
            crosstalk: [r.sometimes(0.4, 0.0, 0.07), r.sometimes(0.3, 0.0, 0.6)],
            sway: [r.sometimes(0.6, 0.0, 1.8).powi(2), r.sometimes(0.6, 0.0, 20.0)],
            swaying: [r.log_uniform(0.08, 0.5), 0.3, 1.5].map(|seconds| Wander::new(seconds, STEP_SECONDS, r)),
            baseline: [(0.0, 0.0); 2],
            faults_per_hour: r.log_uniform(1.0, 40.0),
            fault: (Fault::Knock, Burst::default()),
            stimulation_size: r.sometimes(0.2, 0.5, 5.0),
            stimulation: Burst::default(),
            rate,
            random,
        }
    }

    /// Whether a scorer would mark this moment as an artifact.
    pub fn is_spoilt(&self, time: f64) -> bool {
        self.fault.1.is_on(time)
    }

    pub fn step(&mut self, moment: &Moment) {
        let (r, time, moving) = (&mut self.random, moment.time, moment.mix[0] * moment.activity);
        let [eeg, emg, vigour] = self.swaying.each_mut().map(|wander| wander.step(r));
        let sway = moving * (0.7 * vigour).exp().min(3.0);
        (self.baseline[0].1, self.baseline[1].1) = (self.sway[0] * sway * eeg, self.sway[1] * sway * emg);
        if self.fault.1.is_due(time, self.faults_per_hour / 3600.0 * (moving + 0.03), r) {
            let (kind, longest, hz) = match r.below(20) {
                0..3 => (Fault::Dropout, 20.0, 0.0),
                3 => (Fault::Unplugged, 150.0, 0.0),
                4..7 => (Fault::Spikes, 30.0, r.uniform(2.5, 11.0)),
                _ => (Fault::Knock, 8.0, r.log_uniform(0.4, 4.0)),
            };
            let size = Brain::SIZE * r.log_uniform(9.0, 50.0);
            self.fault = (kind, Burst { start: time, seconds: r.log_uniform(1.5, longest), hz, size });
        }
        if self.stimulation.is_due(time, 1.0 / 400.0, r) {
            self.stimulation =
                Burst { start: time, seconds: r.uniform(5.0, 40.0), hz: 20.0, size: self.stimulation_size };
        }
    }

    pub fn record(&mut self, time: f64, brain: f64, muscle: f64) -> [f32; 2] {
        let r = &mut self.random;
        let mut x = [brain + self.crosstalk[0] * muscle + self.noise * r.normal(), muscle + self.crosstalk[1] * brain];
        for (x, (now, target)) in x.iter_mut().zip(&mut self.baseline) {
            *now += (*target - *now) * 25.0 / self.rate;
            *x += *now;
        }
        if self.stimulation.is_on(time) {
            let phase = TAU * self.stimulation.hz * time;
            x[0] += self.stimulation.size * (0.5 * phase.sin() + 0.25 * (2.0 * phase).sin());
        }
        let (kind, burst) = self.fault;
        match kind {
            _ if !burst.is_on(time) => {}
            Fault::Dropout => return [0.0; 2],
            Fault::Unplugged => x = [burst.size * 0.01 * r.normal(), r.normal()],
            Fault::Knock => {
                let jolt = burst.wave(time) + burst.envelope(time) * (0.6 * self.swaying[0].value + 0.1 * r.normal());
                x = [x[0] + jolt, x[1] + jolt * 0.3];
            }
            Fault::Spikes => {
                let phase = TAU * burst.hz * (time - burst.start) + 0.7 * self.swaying[2].value;
                x[0] += 0.6 * burst.size * ((0.5 + 0.5 * phase.sin()).powi(6) - 0.23);
            }
        }
        let hum = if self.hum.1 == [0.0; 2] || self.hum.0 > 0.48 * self.rate {
            0.0
        } else {
            (TAU * (self.hum.0 * time).fract()).sin()
        };
        [0, 1].map(|lane| {
            let y =
                (self.filters[lane].run(x[lane]) + self.hum.1[lane] * hum).clamp(-self.rails[lane], self.rails[lane]);
            (self.gains[lane] * if lane == 1 && self.rectified { y.abs() } else { y } + self.offsets[lane]) as f32
        })
    }
}
