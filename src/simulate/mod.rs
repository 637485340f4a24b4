//! Simulated mice. The seed fixes the animal, its electrodes, its amplifier and its day.

mod bouts;
mod brain;
mod muscle;
mod process;
mod rig;

pub use bouts::Protocol;

use crate::{
    random::Random,
    signal::Channel,
    stage::{Hypnogram, Span, Stage},
};
use brain::{Brain, Moment};
use process::{STEP_SECONDS, Wander};

/// No simulated sample is larger than this many microvolts, unless the gain is changed.
pub const FULL_SCALE: f64 = 5000.0;

pub fn channels(rate: f64) -> Vec<Channel> {
    vec![Channel::microvolts("EEG", rate), Channel::microvolts("EMG", rate)]
}

pub struct Mouse {
    rate: f64,
    samples: u64,
    steps: u64,
    random: Random,
    bouts: bouts::Bouts,
    brain: Brain,
    muscle: muscle::Muscle,
    rig: rig::Rig,
    /// Whether it feels like moving: from minute to minute and from second to second. Then whether that is to explore.
    urge: [Wander; 3],
    liveliness: f64,
    stage: Stage,
}

impl Mouse {
    pub fn new(seed: u64, rate: f64, protocol: Protocol) -> Self {
        let mut random = Random::new(seed, 0);
        Self {
            rate,
            samples: 0,
            steps: 0,
            bouts: bouts::Bouts::new(Random::new(seed, 1), protocol),
            brain: Brain::new(Random::new(seed, 2), rate),
            muscle: muscle::Muscle::new(Random::new(seed, 3), rate),
            rig: rig::Rig::new(Random::new(seed, 4), rate),
            urge: [60.0, 4.0, 45.0].map(|seconds| Wander::new(seconds, STEP_SECONDS, &mut random)),
            liveliness: random.uniform(0.3, 1.05),
            stage: Stage::Unscored,
            random,
        }
    }

    /// Turns the gain of the EEG and of the EMG by these factors.
    #[cfg(feature = "train")]
    pub fn change_gain(&mut self, factors: [f64; 2]) {
        self.rig.gains = [0, 1].map(|lane| self.rig.gains[lane] * factors[lane]);
    }

    fn moment(&mut self, time: f64) -> Moment {
        let (bout, mix) = self.bouts.at(time);
        let [slow, quick, curious] = self.urge.map(|wander| wander.value);
        // At its keenest it runs without a pause, as in a wheel.
        let urge = (self.liveliness + 0.3 * (slow + quick) + 2.0 * (curious - 0.8).max(0.0)).clamp(0.0, 1.0);
        // Waking begins with a movement, and the animal settles before it sleeps.
        let activity = match bout.stage {
            Stage::Wake => {
                let startle = (0.45 + 0.5 * urge) * (-(time - bout.start) / (0.5 * bout.duration).min(8.0)).exp();
                startle.max(urge * (1.0 - (-(bout.end() - time) / 14.0).exp()))
            }
            _ if time - bout.start < bout.end() - time => 0.0,
            _ => 0.5,
        };
        Moment { time, bout, mix, activity, exploring: activity * (0.7 + 0.5 * curious).clamp(0.0, 1.0) }
    }

    /// The next sample of EEG and EMG, in microvolts.
    pub fn sample(&mut self) -> [f32; 2] {
        let time = self.samples as f64 / self.rate;
        self.samples += 1;
        if self.brain.needs_frame() {
            if time == 0.0 {
                let first = self.moment(0.0);
                self.brain.add_frame(&first);
            }
            let ahead = self.moment(time + 1.0);
            self.brain.add_frame(&ahead);
        }
        if time >= self.steps as f64 * STEP_SECONDS {
            self.steps += 1;
            self.urge.iter_mut().for_each(|wander| _ = wander.step(&mut self.random));
            let moment = self.moment(time);
            self.brain.step(&moment);
            self.muscle.step(&moment);
            self.rig.step(&moment);
            self.stage = if self.rig.is_spoilt(time) { Stage::Artifact } else { moment.bout.stage };
        }
        self.rig.record(time, self.brain.sample(time), self.muscle.sample())
    }

    /// The next sample, with its true stage added to `truth`.
    pub fn labelled_sample(&mut self, truth: &mut Hypnogram) -> [f32; 2] {
        let start = self.samples as f64 / self.rate;
        let sample = self.sample();
        match truth.0.last_mut() {
            Some(last) if last.stage == self.stage => last.duration = start + 1.0 / self.rate - last.start,
            _ => truth.0.push(Span { start, duration: 1.0 / self.rate, stage: self.stage }),
        }
        sample
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_gives_one_mouse_within_full_scale() {
        let run = |seed| {
            let mut mouse = Mouse::new(seed, 128.0, Protocol::default());
            (0..20_000).map(|_| mouse.sample()).collect::<Vec<_>>()
        };
        assert_eq!(run(3), run(3));
        assert_ne!(run(3), run(4));
        assert!((0..20).flat_map(run).flatten().all(|x| f64::from(x).abs() < FULL_SCALE));
    }

    #[test]
    fn a_deprived_mouse_stays_awake() {
        let protocol = Protocol { deprivation: Some((0.0, 6.0 * 3600.0)), ..Protocol::default() };
        let mut bouts = bouts::Bouts::new(Random::new(1, 1), protocol);
        assert!((1200..21_600).all(|second| bouts.at(f64::from(second)).0.stage == Stage::Wake));
        assert!((21_600..30_000).any(|second| bouts.at(f64::from(second)).0.stage == Stage::Nrem));
    }
}
