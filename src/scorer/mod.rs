//! One animal's stages: frames and gaps in, live updates and epochs out. No I/O and no clock.

mod smoother;
#[cfg(test)]
mod tests;

pub use smoother::smooth_both_ways;

use crate::dsp::{Conditioner, EmgPath, Frontend, Input, Notch, Quality, Scaling, TICK_SECONDS, Tick};
use crate::model::{Heads, Metadata, Mode, Model, ModelError, Preprocessing, Stream};
use crate::signal::{Frame, Montage, microvolts_per};
use crate::stage::{Probabilities, Span, Stage};
use serde::{Deserialize, Serialize};
use smoother::Smoother;
use std::collections::VecDeque;

/// Signal after a stimulus also stays out of calibration, while the animal and the amplifier recover.
pub const RECOVERY_SECONDS: f64 = 2.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub notch: Notch,
    pub smoothing: bool,
    /// Seconds of good signal before the stages count as calibrated.
    pub warm_up: f64,
    /// Live signal that is older than this many seconds is stale.
    pub max_lag: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { notch: Notch::Both, smoothing: true, warm_up: 120.0, max_lag: 1.0 }
    }
}

/// The stage now, after each tick.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Update {
    pub time: f64,
    pub p: Probabilities,
    pub quality: Quality,
    pub calibrated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Epoch {
    pub start: f64,
    pub duration: f64,
    pub stage: Stage,
    pub p: Probabilities,
    pub calibrated: bool,
}

impl Epoch {
    pub fn span(&self) -> Span {
        Span { start: self.start, duration: self.duration, stage: self.stage }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scored {
    Update(Update),
    Epoch(Epoch),
}

/// The signal path that a model asks for. Training builds it here too, so that a network learns what it will be fed.
pub fn signal_path(metadata: &Metadata, montage: &Montage, settings: &Settings) -> (Frontend, Conditioner) {
    let (emg, scaling) = match &metadata.preprocessing {
        Preprocessing::Calibrated => (EmgPath::Envelope, Vec::new()),
        Preprocessing::Waveform { unit, rms, emg_low_pass } => {
            let scaling = montage.channels.iter().zip(rms).map(|(channel, &rms)| {
                match (microvolts_per(&channel.unit), unit.as_deref().and_then(microvolts_per)) {
                    (Some(from), Some(to)) => Scaling::Factor((from / to) as f32),
                    _ => Scaling::Rms(rms),
                }
            });
            (EmgPath::LowPass(*emg_low_pass), scaling.collect())
        }
    };
    (
        Frontend::new(&montage.roles, montage.rate, settings.notch, emg),
        Conditioner::new(&montage.roles, scaling, settings.warm_up),
    )
}

/// Spans of stimulated signal, in order of their start.
#[derive(Clone, Debug, Default)]
pub struct Stimulated(VecDeque<(f64, f64)>);

impl Stimulated {
    pub fn add(&mut self, start: f64, end: f64) {
        self.0.push_back((start, end + RECOVERY_SECONDS));
    }

    /// Whether the tick that ends at `time` is touched. Time must not go back.
    pub fn covers(&mut self, time: f64) -> bool {
        while self.0.pop_front_if(|span| span.1 < time).is_some() {}
        self.0.front().is_some_and(|span| span.0 < time)
    }
}

/// Turns the network's answers into updates and epochs.
struct Reader {
    metadata: Metadata,
    smoother: Option<Smoother>,
    ticks: usize,
    /// How many ticks were real, once the signal has ended.
    end: Option<usize>,
    /// Quality and calibration of the ticks from the start of the next epoch on.
    recent: VecDeque<(Quality, bool)>,
}

impl Reader {
    fn read(&mut self, input: &Input, heads: &Heads, emit: &mut impl FnMut(Scored)) {
        self.ticks += 1;
        let end = self.end.unwrap_or(usize::MAX);
        if self.ticks <= end {
            let p = match input.quality {
                Quality::Missing => Probabilities::default(),
                quality if !quality.is_usable() => Probabilities::certain(Stage::Artifact),
                _ => self.smoother.map_or(heads.live, |smoother| smoother.live(heads.live)),
            };
            let time = self.ticks as f64 * TICK_SECONDS;
            emit(Scored::Update(Update { time, p, quality: input.quality, calibrated: input.calibrated }));
        }
        self.recent.push_back((input.quality, input.calibrated));
        let (length, first) = (self.metadata.epoch_ticks(), self.ticks - self.recent.len());
        if self.recent.len() < length + self.metadata.margin_ticks() || first >= end {
            return;
        }
        let real = length.min(end - first);
        let share = |test: fn(Quality) -> bool| {
            self.recent.iter().take(real).filter(|tick| test(tick.0)).count() as f32 / real as f32
        };
        let p = if share(|quality| quality == Quality::Missing) >= 0.5 {
            Probabilities::default()
        } else if share(|quality| !quality.is_usable() && quality != Quality::Missing) >= 0.25 {
            Probabilities::certain(Stage::Artifact)
        } else {
            heads.epoch
        };
        let p = self.smoother.as_mut().map_or(p, |smoother| smoother.epoch(p));
        let (start, duration) = (first as f64 * TICK_SECONDS, real as f64 * TICK_SECONDS);
        emit(Scored::Epoch(Epoch { start, duration, stage: p.best(), p, calibrated: self.recent[real - 1].1 }));
        self.recent.drain(..length);
    }
}

/// Everything after calibration. It stands apart so that a recording can be filtered on one core and classified on another.
pub struct Classifier {
    stream: Stream,
    waiting: Vec<Input>,
    /// Ticks without signal in a row. Once they fill its reach, the network has nothing new to compute.
    blank: usize,
    reader: Reader,
}

impl Classifier {
    pub fn new(model: &Model, mode: Mode, smoothing: bool) -> Result<Self, ModelError> {
        let (metadata, smoother) = (model.metadata.clone(), smoothing.then(Smoother::forward));
        let reader = Reader { metadata, smoother, ticks: 0, end: None, recent: VecDeque::new() };
        Ok(Self { stream: model.stream(mode)?, waiting: Vec::new(), blank: 0, reader })
    }

    pub fn push(&mut self, input: Input, emit: &mut impl FnMut(Scored)) -> Result<(), ModelError> {
        self.blank = if input.quality == Quality::Missing { self.blank + 1 } else { 0 };
        self.waiting.push(input);
        if self.waiting.len() < self.stream.block() {
            return Ok(());
        }
        if self.stream.is_streamed() && self.blank > self.waiting.len() + self.reader.metadata.reach_ticks() {
            self.waiting.iter().for_each(|input| self.reader.read(input, &Heads::default(), emit));
        } else {
            let answers = self.stream.run(&self.waiting).inspect_err(|_| self.waiting.clear())?;
            self.waiting.iter().zip(answers).for_each(|(input, heads)| self.reader.read(input, heads, emit));
        }
        self.waiting.clear();
        Ok(())
    }

    /// Scores the last epochs, which have no signal after them.
    pub fn finish(&mut self, emit: &mut impl FnMut(Scored)) -> Result<(), ModelError> {
        let end = *self.reader.end.get_or_insert(self.reader.ticks + self.waiting.len());
        while self.reader.ticks - self.reader.recent.len() < end {
            self.push(Input::BLANK, emit)?;
        }
        Ok(())
    }
}

/// A stretch of one animal's time.
#[derive(Clone, Copy, Debug)]
pub enum Piece<'a> {
    Frames(&'a [Frame]),
    /// Seconds without signal.
    Gap(f64),
}

/// Everything before the network.
pub struct Preparer {
    pub frontend: Frontend,
    pub conditioner: Conditioner,
    pub stimulated: Stimulated,
    ticks: u64,
}

impl Preparer {
    pub fn new(metadata: &Metadata, montage: &Montage, settings: &Settings) -> Self {
        let (frontend, conditioner) = signal_path(metadata, montage, settings);
        Self { frontend, conditioner, stimulated: Stimulated::default(), ticks: 0 }
    }

    /// Calls `each` with every finished tick and whether calibration may learn from it.
    pub fn filter(&mut self, piece: Piece, mut each: impl FnMut(&mut Conditioner, &Tick, bool)) {
        let mut emit = |tick: &Tick| {
            self.ticks += 1;
            each(&mut self.conditioner, tick, !self.stimulated.covers(self.ticks as f64 * TICK_SECONDS));
        };
        match piece {
            Piece::Frames(frames) => self.frontend.push(frames, &mut emit),
            Piece::Gap(seconds) => self.frontend.gap(seconds, &mut emit),
        }
    }

    pub fn push(&mut self, piece: Piece, mut each: impl FnMut(Input)) {
        self.filter(piece, |conditioner, tick, learn| each(conditioner.push(tick, learn)));
    }
}
