//! A mouse's neck EMG. Levels are decibels against the amplifier's own noise.

use super::brain::Moment;
use super::process::{Burst, STEP_SECONDS, Wander, gain};
use crate::{dsp::filter::Cascade, random::Random, stage::Stage};
use std::f64::consts::TAU;

pub(super) struct Muscle {
    random: Random,
    rate: f64,
    colour: Cascade,
    /// Tone in NREM, what atonia takes from it, what quiet wake adds, and what movement adds to that.
    tone_db: f64,
    atonia_db: f64,
    quiet_db: f64,
    moving_db: f64,
    posture_db: f64,
    twitches_per_second: f64,
    /// How ragged movement is, how often it pauses, and how slowly the tone of waking fades.
    flutter_db: f64,
    pauses_per_second: f64,
    relaxing_seconds: f64,
    pause: Burst,
    /// The tone of the present posture, and the bout in which it was taken up.
    posture: (f64, f64),
    /// Posture also moves the lead, and with it the size of noise and heartbeat: by how much as a rule, and now.
    contact_db: f64,
    contact: (f64, f64),
    /// The tone left over from waking, which fades in sleep.
    arousal: f64,
    /// Bursts within a movement, movements, slow changes of tone, and the heart rate.
    drift: [Wander; 4],
    twitch: Burst,
    size: (f64, f64),
    heart: (f64, f64),
    heart_phase: f64,
    heart_hz: f64,
    breathing: (f64, f64),
}

impl Muscle {
    pub fn new(mut random: Random, rate: f64) -> Self {
        let r = &mut random;
        // In a weak lead the tone of sleep drowns in noise, and only movement shows.
        let weak = r.chance(0.25);
        let tone_db = if weak { r.uniform(-14.0, -3.0) } else { r.uniform(-5.0, 13.0) };
        Self {
            rate,
            colour: Cascade::new(rate).high_pass(2, r.log_uniform(5.0, 40.0)).low_pass(2, r.log_uniform(50.0, 500.0)),
            tone_db,
            atonia_db: r.uniform(2.0, 16.0),
            quiet_db: r.uniform(1.5, 9.0),
            moving_db: r.uniform(6.0, 20.0).max(-2.0 - tone_db),
            posture_db: r.uniform(1.0, 4.8),
            flutter_db: r.uniform(0.4, 3.6),
            pauses_per_second: r.sometimes(0.75, 0.02, 0.45),
            relaxing_seconds: r.log_uniform(4.0, 50.0),
            pause: Burst::default(),
            twitches_per_second: r.uniform(0.01, 0.2),
            posture: (0.0, f64::NAN),
            contact_db: r.uniform(0.1, 1.2),
            contact: (0.0, 1.0),
            arousal: 0.0,
            drift: [0.2, 2.0, 60.0, 8.0].map(|seconds| Wander::new(seconds, STEP_SECONDS, r)),
            twitch: Burst::default(),
            size: (0.0, 0.0),
            heart: (r.sometimes(0.65, 0.5, 3.0).powi(2) * gain(tone_db.max(0.0) / 2.0), r.uniform(7.5, 11.0)),
            heart_phase: 0.0,
            heart_hz: 10.0,
            breathing: (r.sometimes(0.4, 0.0, 3.0), r.uniform(2.0, 3.6)),
            random,
        }
    }

    pub fn step(&mut self, moment: &Moment) {
        let (r, time, [wake, nrem, pre_rem, rem]) = (&mut self.random, moment.time, moment.mix);
        let [flutter, movement, slow, pulse] = self.drift.each_mut().map(|wander| wander.step(r));
        let woke = moment.bout.stage == Stage::Wake && moment.bout.start != self.posture.1;
        if woke || r.chance(nrem * STEP_SECONDS / 250.0) {
            self.posture = (0.5 * self.posture.0 + 0.87 * self.posture_db * r.normal(), moment.bout.start);
            self.contact.0 = 0.6 * self.contact.0 + 0.8 * r.normal();
        }
        self.contact.1 = gain(self.contact_db * (self.contact.0 + 0.5 * slow + 0.7 * self.arousal));
        self.arousal +=
            (wake - self.arousal) * STEP_SECONDS / if wake > self.arousal { 0.3 } else { self.relaxing_seconds };
        if self.pause.is_due(time, self.pauses_per_second, r) {
            self.pause = Burst { start: time, seconds: r.log_uniform(0.3, 2.5), hz: 0.0, size: r.uniform(0.6, 1.6) };
        }
        let effort = moment.activity
            * (1.0 + 0.07 * self.flutter_db * movement).max(0.0)
            * (1.0 - self.pause.envelope(time)).max(0.0);
        let awake = self.quiet_db
            + self.moving_db * effort
            + (0.7 + self.flutter_db * moment.activity) * flutter
            + 0.9 * movement;
        let asleep = (nrem + pre_rem) * (0.7 * self.quiet_db * self.arousal + 0.3 * flutter)
            - (rem + 0.3 * pre_rem) * self.atonia_db;
        let breath = self.breathing.0 * (TAU * self.breathing.1 * time).sin();
        let tone =
            gain(self.tone_db + (1.0 - 0.8 * rem) * (self.posture.0 + 0.8 * slow) + wake * awake + asleep + breath);
        if self.twitch.is_due(time, rem * self.twitches_per_second + nrem * 0.008, r) {
            let size = gain(self.tone_db + (self.quiet_db + self.moving_db) * r.uniform(0.3, 1.0));
            self.twitch = Burst { start: time, seconds: r.log_uniform(0.1, 0.7), hz: 0.0, size };
        }
        self.size.1 = tone + self.twitch.envelope(time + STEP_SECONDS / 2.0);
        self.heart_hz = self.heart.1 + wake * (0.6 + moment.activity) + 0.3 * pulse + 0.3 * rem * movement;
    }

    pub fn sample(&mut self) -> f64 {
        self.size.0 += (self.size.1 - self.size.0) * 50.0 / self.rate;
        self.heart_phase = (self.heart_phase + self.heart_hz / self.rate).fract();
        // One biphasic spike, a fifth of the beat long.
        let along = self.heart_phase * 10.0 - 1.0;
        let beat = if along < 1.0 { 3.5 * along * (1.0 - along * along).powi(2) } else { 0.0 };
        // White noise is thinner per hertz at a higher rate; this keeps its power in band the same.
        let fibres = self.colour.run(self.random.normal()) * (self.rate / 250.0).sqrt().max(1.0);
        self.size.0 * fibres + self.contact.1 * (self.heart.0 * beat + self.random.normal())
    }
}
