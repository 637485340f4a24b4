//! Small random processes from which the signals are built.

use crate::random::Random;

/// How often the slow quantities are renewed.
pub(super) const STEP_SECONDS: f64 = 1.0 / 16.0;

pub(super) fn gain(db: f64) -> f64 {
    (db * std::f64::consts::LN_10 / 20.0).exp()
}

/// Gaussian drift of unit variance that forgets over a given time.
#[derive(Clone, Copy)]
pub(super) struct Wander {
    keep: f64,
    pub value: f64,
}

impl Wander {
    pub fn new(memory_seconds: f64, step_seconds: f64, random: &mut Random) -> Self {
        Self { keep: (-step_seconds / memory_seconds).exp(), value: random.normal() }
    }

    pub fn step(&mut self, random: &mut Random) -> f64 {
        self.value = self.keep * self.value + (1.0 - self.keep * self.keep).sqrt() * random.normal();
        self.value
    }
}

/// A passing event: a sine under a smooth hump.
#[derive(Clone, Copy, Default)]
pub(super) struct Burst {
    pub start: f64,
    pub seconds: f64,
    pub hz: f64,
    pub size: f64,
}

impl Burst {
    pub fn is_on(&self, time: f64) -> bool {
        time >= self.start && time < self.start + self.seconds
    }

    pub fn envelope(&self, time: f64) -> f64 {
        if !self.is_on(time) {
            return 0.0;
        }
        let along = (time - self.start) / self.seconds;
        4.0 * self.size * along * (1.0 - along)
    }

    pub fn wave(&self, time: f64) -> f64 {
        if self.is_on(time) {
            self.envelope(time) * (std::f64::consts::TAU * self.hz * (time - self.start)).sin()
        } else {
            0.0
        }
    }

    /// Whether a new event begins in this step, given `per_second` of them.
    pub fn is_due(&self, time: f64, per_second: f64, random: &mut Random) -> bool {
        random.chance(per_second * STEP_SECONDS) && !self.is_on(time)
    }
}
