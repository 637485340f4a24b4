//! Turns ticks into what a network reads: scaled waveforms, and band powers against their running levels.

use super::calibration::{BANDS, BLOCK_SECONDS, Calibration, EMG, LANE, Levels, Reading, TRACKED};
use super::{Quality, RATE_HZ, TICK, TICK_SECONDS, Tick, decibels, filter::Cascade, ticks};
use crate::signal::{MAX_LANES, Role};
use std::collections::VecDeque;

/// Delta, low theta, theta, sigma and beta. Gamma comes with the tick.
const BANDS_HZ: [(f64, f64); BANDS - 1] = [(1.0, 4.0), (4.0, 6.0), (6.2, 9.0), (10.0, 15.0), (16.0, 24.0)];
const MEMORY_SECONDS: [f64; 2] = [12.0, 60.0];
/// For each band and the EMG: now, two memories, the width of its range. Then the spectrum's shape, validity and age.
pub const LEVELS: usize = 4 * (BANDS + 1) + BANDS + 2;

/// How a lane's waveform is brought to the size its network expects.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scaling {
    /// Against the running levels, with outliers compressed; an EMG is its log envelope.
    Calibrated,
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

#[derive(Clone, Debug)]
pub struct Conditioner {
    scaling: Vec<Scaling>,
    emg: Option<usize>,
    warm_up: f64,
    bands: [Cascade; BANDS - 1],
    /// Band powers over about the last second.
    power: Option<[f64; BANDS]>,
    memory: Option<[Reading; 2]>,
    block: ([f64; TRACKED], usize),
    calibration: Calibration,
    ticks: u64,
    /// Levels from a survey of the whole recording, each with the tick at which it ends.
    survey: VecDeque<(u64, Levels)>,
}

impl Conditioner {
    pub fn new(roles: &[Role], scaling: Vec<Scaling>, warm_up_seconds: f64) -> Self {
        Self {
            emg: roles.iter().zip(&scaling).position(|lane| lane == (&Role::Emg, &Scaling::Calibrated)),
            scaling,
            warm_up: warm_up_seconds,
            bands: BANDS_HZ.map(|(low, high)| Cascade::new(RATE_HZ).band_pass(low, high)),
            power: None,
            memory: None,
            block: ([0.0; TRACKED], 0),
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

    /// Mean power of each tracked quantity; the EMG's is the mean of its log, which heartbeats barely move.
    fn measure(&mut self, tick: &Tick, envelope: &[f32; TICK]) -> [f64; TRACKED] {
        let mut power = [0.0; TRACKED];
        for x in tick.wave[0] {
            power
                .iter_mut()
                .zip(&mut self.bands)
                .for_each(|(sum, band)| *sum += band.run(x.into()).powi(2) / TICK as f64);
        }
        // A rig that filters gamma away leaves only noise there; a floor tied to beta hides it.
        power[BANDS - 1] = tick.gamma + 0.002 * power[BANDS - 2];
        power[EMG] = f64::from(envelope.iter().sum::<f32>()) / TICK as f64;
        for (sum, wave) in power[LANE..].iter_mut().zip(&tick.wave).take(self.scaling.len()) {
            *sum = wave.iter().map(|&x| f64::from(x).powi(2)).sum::<f64>() / TICK as f64;
        }
        power
    }

    fn block_reading(&self) -> Reading {
        let mean = |index: usize| self.block.0[index] / self.block.1.max(1) as f64;
        std::array::from_fn(|index| if index == EMG { mean(index) as f32 } else { decibels(mean(index)) })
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
        let is_calibrated = |own: &Self| own.calibration.levels.age >= own.warm_up && !own.calibration.is_in_doubt();
        if tick.quality > Quality::Clipped {
            self.bands.iter_mut().for_each(Cascade::reset);
            self.power = None;
            let calibrated = is_calibrated(self) || !self.survey.is_empty();
            return (Input { quality: tick.quality, calibrated, ..Input::BLANK }, None);
        }
        let envelope = self.emg.map_or([0.0; TICK], |lane| {
            let floor = (tick.wave[lane].iter().fold(0.0, |a: f32, &b| a.max(b)) * 0.01).max(1e-30);
            tick.wave[lane].map(|x| 20.0 * x.max(floor).log10())
        });
        let measured = self.measure(tick, &envelope);
        let power = self.power.get_or_insert_with(|| std::array::from_fn(|band| measured[band]));
        power.iter_mut().zip(measured).for_each(|(power, new)| *power += 0.35 * (new - *power));
        let mut now = [0.0; TRACKED];
        now.iter_mut().zip(*power).for_each(|(db, power)| *db = decibels(power));
        now[EMG] = measured[EMG] as f32;

        let mut restarted = None;
        let is_new = self.calibration.levels.age == 0.0;
        if (learn && tick.quality.is_usable()) || (is_new && self.block.1 == 0) {
            self.block.0.iter_mut().zip(measured).for_each(|(sum, new)| *sum += new);
            self.block.1 += 1;
        }
        if self.block.1 == ticks(BLOCK_SECONDS) {
            restarted = self.calibration.add(self.block_reading());
            self.block = ([0.0; TRACKED], 0);
        } else if is_new {
            self.calibration.levels = Levels { low: self.block_reading(), high: self.block_reading(), age: 0.0 };
        }
        if restarted.is_some() || is_new {
            self.memory = None;
        }
        let levels = self.survey.front().map_or(self.calibration.levels, |part| part.1);
        let mut input = self.scale(tick, &envelope, &now, &levels);
        input.calibrated = is_calibrated(self) || !self.survey.is_empty();
        (input, restarted)
    }

    fn scale(&mut self, tick: &Tick, envelope: &[f32; TICK], now: &Reading, levels: &Levels) -> Input {
        let tens = |db: f32| (db / 10.0).clamp(-3.0, 3.0);
        let reference = |index| if index == EMG { levels.low[EMG] } else { levels.middle(index) };
        let overall = (0..BANDS - 1).map(reference).sum::<f32>() / (BANDS - 1) as f32;
        let mut input = Input { quality: tick.quality, ..Input::BLANK };
        for (lane, scaling) in self.scaling.iter().enumerate() {
            let times = |factor: f32| tick.wave[lane].map(|x| x * factor);
            input.wave[lane] = match *scaling {
                Scaling::Calibrated if self.emg == Some(lane) => envelope.map(|db| tens(db - reference(EMG))),
                Scaling::Calibrated => times(10f32.powf(-overall / 20.0)).map(|x| x / (1.0 + x.abs() / 8.0)),
                Scaling::Factor(factor) => times(factor),
                Scaling::Rms(rms) => times(rms * 10f32.powf(-levels.middle(LANE + lane) / 20.0)),
            }
            .map(|x| if x.is_finite() { x } else { 0.0 });
        }
        let memory = self.memory.get_or_insert_with(|| [std::array::from_fn(|index| levels.middle(index)); 2]);
        let (rows, rest) = input.levels.split_at_mut(4 * (BANDS + 1));
        for (index, row) in rows.chunks_exact_mut(4).enumerate().take(BANDS + usize::from(self.emg.is_some())) {
            let zero = reference(index);
            row[0] = tens(now[index] - zero);
            for (slot, seconds) in MEMORY_SECONDS.iter().enumerate() {
                let past = &mut memory[slot][index];
                *past += (TICK_SECONDS / seconds) as f32 * (zero + 10.0 * row[0] - *past);
                row[1 + slot] = tens(*past - zero);
            }
            row[3] = tens(levels.high[index] - levels.low[index]);
        }
        (0..BANDS).for_each(|band| rest[band] = tens(reference(band) - overall) / 2.0);
        rest[BANDS] = 1.0;
        rest[BANDS + 1] = ((1.0 + levels.age as f32 / 10.0).ln() / 6.0).min(1.0);
        input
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
