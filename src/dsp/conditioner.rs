//! Turns ticks into what a network reads: scaled waveforms, or band powers against their running levels.

use super::calibration::{BLOCK_SECONDS, Calibration, Levels};
use super::levels::{Describer, LEVELS};
use super::meter::{LANE, Meter, Powers};
use super::{Quality, TICK, Tick, ticks};
use crate::signal::{MAX_LANES, Role};
use std::collections::VecDeque;

/// How a lane's waveform is brought to the size its network expects.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scaling {
    /// Times a fixed factor, where the units are known.
    Factor(f32),
    /// To this root mean square, where they are not.
    Rms(f32),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Input {
    pub wave: [[f32; TICK]; MAX_LANES],
    pub levels: [f32; LEVELS],
    pub quality: Quality,
    pub calibrated: bool,
}

impl Input {
    /// What a network sees before the first sample, after the last, and where there is none.
    pub const BLANK: Self =
        Self { wave: [[0.0; TICK]; MAX_LANES], levels: [0.0; LEVELS], quality: Quality::Missing, calibrated: false };
}

pub struct Conditioner {
    /// Without any, the network reads levels and no waveform.
    scaling: Vec<Scaling>,
    warm_up: f64,
    meter: Meter,
    describer: Describer,
    /// The mean of the block so far, and its ticks.
    block: (Powers, usize),
    calibration: Calibration,
    ticks: u64,
    /// Levels from a survey of the whole recording, each with the tick at which it ends.
    survey: VecDeque<(u64, Levels)>,
}

impl Conditioner {
    pub fn new(roles: &[Role], scaling: Vec<Scaling>, warm_up_seconds: f64) -> Self {
        let envelope = roles.iter().position(|&role| role == Role::Emg).filter(|_| scaling.is_empty());
        Self {
            scaling,
            warm_up: warm_up_seconds,
            meter: Meter::new(roles.len(), envelope),
            describer: Describer::default(),
            block: Default::default(),
            calibration: Calibration::default(),
            ticks: 0,
            survey: VecDeque::new(),
        }
    }

    pub fn calibration(&self) -> &Calibration {
        &self.calibration
    }

    pub fn restore(&mut self, calibration: Calibration) {
        self.calibration = calibration;
    }

    /// The typical root mean square of a lane, in the source's units.
    pub fn amplitude(&self, lane: usize) -> f32 {
        10f32.powf(self.calibration.levels.middle(LANE + lane) / 20.0)
    }

    /// `learn` is false for signal that must stay out of calibration, such as a stimulated span.
    pub fn push(&mut self, tick: &Tick, learn: bool) -> Input {
        self.step(tick, learn).0
    }

    fn step(&mut self, tick: &Tick, learn: bool) -> (Input, Option<usize>) {
        self.ticks += 1;
        if self.survey.len() > 1 && self.survey[0].0 < self.ticks {
            self.survey.pop_front();
        }
        if tick.quality > Quality::Clipped {
            self.meter.reset();
            self.describer.interrupt();
            return (Input { quality: tick.quality, calibrated: self.is_calibrated(), ..Input::BLANK }, None);
        }
        let measured = self.meter.measure(tick);
        let restarted = self.calibrate(&measured.powers, learn && tick.quality.is_usable());
        let levels = self.survey.front().map_or(&self.calibration.levels, |part| &part.1);
        let mut input = Input { quality: tick.quality, calibrated: self.is_calibrated(), ..Input::BLANK };
        if self.scaling.is_empty() {
            input.levels = self.describer.describe(&measured, levels);
        }
        for (lane, scaling) in self.scaling.iter().enumerate() {
            let factor = match *scaling {
                Scaling::Factor(factor) => factor,
                Scaling::Rms(rms) => rms * 10f32.powf(-levels.middle(LANE + lane) / 20.0),
            };
            input.wave[lane] = tick.wave[lane].map(|x| x * factor).map(|x| if x.is_finite() { x } else { 0.0 });
        }
        (input, restarted)
    }

    fn is_calibrated(&self) -> bool {
        !self.survey.is_empty() || (self.calibration.levels.age >= self.warm_up && !self.calibration.is_in_doubt())
    }

    /// After a change of gain, returns how many blocks the new calibration reaches back.
    fn calibrate(&mut self, powers: &Powers, learn: bool) -> Option<usize> {
        let (is_new, (mean, count)) = (self.calibration.levels.age == 0.0, &mut self.block);
        if learn || (is_new && *count == 0) {
            *count += 1;
            mean.approach(powers, 1.0 / *count as f64);
        }
        let mut restarted = None;
        if *count == ticks(BLOCK_SECONDS) {
            restarted = self.calibration.add(std::mem::take(&mut self.block).0.reading());
        } else if is_new {
            self.calibration.levels = Levels::first(mean.reading());
        }
        if restarted.is_some() || is_new {
            self.describer.forget();
        }
        restarted
    }
}

/// A first pass over a whole recording, after which every moment is scaled with hindsight.
pub struct Survey {
    conditioner: Conditioner,
    parts: VecDeque<(u64, Levels)>,
    /// The levels of a few minutes ago, before a change of gain could have touched them.
    settled: VecDeque<Levels>,
}

impl Survey {
    const PART_SECONDS: f64 = 12.0 * 3600.0;

    pub fn new(conditioner: Conditioner) -> Self {
        Self { conditioner, parts: VecDeque::new(), settled: VecDeque::new() }
    }

    pub fn push(&mut self, tick: &Tick, learn: bool) {
        let restarted = self.conditioner.step(tick, learn).1;
        let (now, levels) = (self.conditioner.ticks, self.conditioner.calibration.levels);
        if let Some(blocks) = restarted {
            let change = now.saturating_sub(ticks((blocks + 1) as f64 * BLOCK_SECONDS) as u64);
            self.parts.extend(self.settled.front().map(|&before| (change, before)));
            self.settled.clear();
        } else if now.is_multiple_of(ticks(Self::PART_SECONDS) as u64) {
            self.parts.push_back((now, levels));
        }
        if now.is_multiple_of(ticks(20.0) as u64) {
            self.settled.push_back(levels);
            self.settled.drain(..self.settled.len().saturating_sub(6));
        }
    }

    pub fn apply(mut self, conditioner: &mut Conditioner) {
        self.parts.push_back((u64::MAX, self.conditioner.calibration.levels));
        conditioner.survey = self.parts;
    }
}
