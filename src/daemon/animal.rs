//! One animal in a live run: from its ring buffer through the scorer to its rules.

use super::conductor::{Conductor, Mail};
use super::voice::Voice;
use crate::dsp::TICK_SECONDS;
use crate::event::{SourceState, What};
use crate::model::{Mode, Model, ModelError};
use crate::recording::{journal::Note, warn_of_amplitude};
use crate::scorer::{self, Classifier, Piece, Preparer, Scored};
use crate::signal::{Frame, Montage, Role};
use crate::sink::record::{Entry, State};
use crate::sink::web::News;
use crate::source::{Format, Item};
use crate::{clock, trigger::Reason};
use crossbeam_channel::Receiver;
use ringbuf::HeapCons;
use ringbuf::traits::{Consumer, Observer};
use std::sync::Arc;

/// Items taken in one turn, so that a backlog does not starve the other animals.
const TURN: usize = 512;
const SAVE_SECONDS: f64 = 60.0;

struct Pipeline {
    model: Arc<Model>,
    montage: Montage,
    preparer: Preparer,
    classifier: Classifier,
    ticks: u64,
}

pub struct Animal {
    pub voice: Voice,
    pub conductor: Conductor,
    ring: HeapCons<Item>,
    mail: Receiver<Mail>,
    settings: scorer::Settings,
    pub model: Option<Arc<Model>>,
    /// What the last run left, until the first sample.
    pub saved: Option<State>,
    pipeline: Option<Pipeline>,
    frames: Vec<Frame>,
    /// Frames on their way to the recorder, and the time of the first.
    raw: (f64, Vec<Frame>),
    /// The start of a gap that is still growing.
    gap: Option<f64>,
    save_at: f64,
    pub ended: bool,
}

impl Animal {
    pub fn new(
        voice: Voice,
        conductor: Conductor,
        ring: HeapCons<Item>,
        mail: Receiver<Mail>,
        settings: scorer::Settings,
    ) -> Self {
        let (model, saved, pipeline, frames, raw, gap) = Default::default();
        Self {
            voice,
            conductor,
            ring,
            mail,
            settings,
            model,
            saved,
            pipeline,
            frames,
            raw,
            gap,
            save_at: 0.0,
            ended: false,
        }
    }

    fn time(&self) -> f64 {
        self.pipeline.as_ref().map_or(0.0, |pipeline| pipeline.preparer.frontend.time())
    }

    /// Whether what comes next can start a stimulus.
    pub fn is_urgent(&self) -> bool {
        self.conductor.triggers.is_poised() || !self.mail.is_empty()
    }

    pub fn is_behind(&self) -> bool {
        self.ring.occupied_len() > TURN
    }

    /// Does what is waiting. Returns whether there is more.
    pub fn work(&mut self) -> Result<bool, ModelError> {
        self.mail.try_iter().for_each(|mail| self.conductor.read(&self.voice, mail));
        for _ in 0..TURN {
            match self.ring.try_pop() {
                Some(Item::Frame(frame)) => self.frames.push(frame),
                Some(item) => self.score_frames().and_then(|()| self.take(item))?,
                None => break,
            }
        }
        self.score_frames()?;
        self.conductor.watch(&self.voice);
        if self.conductor.changed {
            self.save();
        }
        Ok(!self.ring.is_empty())
    }

    fn take(&mut self, item: Item) -> Result<(), ModelError> {
        match item {
            Item::Frame(frame) => self.frames.push(frame),
            Item::Arrival(arrival) => self.voice.anchor = Some((arrival, self.time())),
            Item::Format(format) => self.begin(format)?,
            Item::Gap(seconds) => {
                self.record_raw();
                self.gap = self.gap.or(Some(self.time()));
                self.voice.metrics.gap_seconds.inc_by(seconds);
                self.score(Piece::Gap(seconds))?;
            }
            Item::State(state, detail) => {
                if state != SourceState::Streaming {
                    self.conductor
                        .stop(&self.voice, if state == SourceState::Ended { Reason::Stopped } else { Reason::Gap });
                    self.record_raw();
                    self.voice.record(|| Entry::Pause(self.voice.index));
                }
                if state == SourceState::Ended {
                    self.finish()?;
                }
                self.voice.say(What::Source { time: (self.time() * 1e6).round() / 1e6, state, detail: detail.into() });
            }
        }
        Ok(())
    }

    fn begin(&mut self, format: Box<Format>) -> Result<(), ModelError> {
        let montage = format.montage.clone();
        self.record_raw();
        self.voice.record(|| Entry::Format(self.voice.index, format));
        self.voice.metrics.nominal_rate.set(montage.rate);
        self.voice.show(News::Montage(montage.clone()));
        if let Some(pipeline) = &mut self.pipeline {
            if pipeline.montage.rate != montage.rate {
                pipeline.preparer.frontend.set_rate(montage.rate);
            }
            if pipeline.montage.channels != montage.channels {
                tracing::warn!(
                    "{}: the source came back with other channels, units or rate, so calibration starts again",
                    self.voice.id
                );
                pipeline.preparer.conditioner =
                    scorer::signal_path(&pipeline.model.metadata, &montage, &self.settings).1;
            }
            pipeline.montage = montage;
            return Ok(());
        }
        let model = self.model.clone().unwrap_or_else(|| Model::built_in(&montage.roles));
        let mut preparer = Preparer::new(&model.metadata, &montage, &self.settings);
        let calibration =
            self.saved.as_ref().and_then(|saved| saved.calibration_for(&montage, model.metadata.reads_levels()));
        if let Some(calibration) = calibration.clone() {
            tracing::info!("{}: calibration restored", self.voice.id);
            preparer.conditioner.restore(calibration);
        }
        self.saved
            .take()
            .iter()
            .flat_map(State::memories)
            .for_each(|(rule, memory)| self.conductor.triggers.restore(rule, &memory));
        self.voice.record(|| {
            let (animal, calibration) = (self.voice.id.to_string(), calibration.map(Box::new));
            Entry::Note(Box::new(Note::Scoring {
                animal,
                model: model.name.clone(),
                sha256: model.sha256.clone(),
                settings: self.settings,
                calibration,
            }))
        });
        let classifier = Classifier::new(&model, Mode::Streamed(1), self.settings.smoothing)?;
        self.pipeline = Some(Pipeline { model, montage, preparer, classifier, ticks: 0 });
        // Spread out, so that many animals do not all wait for the disk at once.
        self.save_at = clock::now() + SAVE_SECONDS * (0.1 + (self.voice.index as f64 * 0.618).fract());
        Ok(())
    }

    fn end_gap(&mut self) {
        if let Some(start) = self.gap.take() {
            self.voice.say(What::gap(start, self.time() - start));
        }
    }

    fn score_frames(&mut self) -> Result<(), ModelError> {
        if self.frames.is_empty() {
            return Ok(());
        }
        self.end_gap();
        let (time, mut frames) = (self.time(), std::mem::take(&mut self.frames));
        self.score(Piece::Frames(&frames))?;
        self.voice.metrics.samples.inc_by(frames.len() as u64);
        if self.voice.sinks.recorder.is_some() {
            self.raw.0 = if self.raw.1.is_empty() { time } else { self.raw.0 };
            self.raw.1.extend(&frames);
            if self.time() - self.raw.0 >= TICK_SECONDS {
                self.record_raw();
            }
        }
        frames.clear();
        self.frames = frames;
        if clock::now() > self.save_at {
            self.save();
        }
        Ok(())
    }

    fn record_raw(&mut self) {
        let (time, frames) = &mut self.raw;
        if !frames.is_empty() {
            self.voice
                .record(|| Entry::Frames(self.voice.index, *time, clock::wall(self.voice.born(*time)), frames.clone()));
            frames.clear();
        }
    }

    fn score(&mut self, piece: Piece) -> Result<(), ModelError> {
        let Some(Pipeline { model, montage, preparer, classifier, ticks }) = &mut self.pipeline else { return Ok(()) };
        let (voice, conductor, mut result, before) = (&self.voice, &mut self.conductor, Ok(()), *ticks);
        let emg = montage.roles.iter().position(|&role| role == Role::Emg);
        preparer.filter(piece, |conditioner, tick, _| {
            *ticks += 1;
            let input = conditioner.push(tick, conductor.is_unstimulated(*ticks as f64 * TICK_SECONDS));
            let pushed = classifier.push(input, &mut |scored| match scored {
                Scored::Epoch(epoch) => voice.say(What::Epoch(epoch)),
                Scored::Update(update) => {
                    conductor.update(voice, &update);
                    voice.update(&update, [tick.wave[0], emg.map(|lane| tick.wave[lane]).unwrap_or_default()]);
                }
            });
            result = std::mem::replace(&mut result, Ok(())).and(pushed);
        });
        if (before..*ticks).contains(&(crate::dsp::ticks(SAVE_SECONDS) as u64)) {
            warn_of_amplitude(&voice.id, model, montage, preparer);
        }
        result
    }

    fn save(&mut self) {
        (self.conductor.changed, self.save_at) = (false, clock::now() + SAVE_SECONDS);
        let Some(Pipeline { model, montage, preparer, .. }) = &self.pipeline else { return };
        self.voice.record(|| {
            let triggers = &self.conductor.triggers;
            let rules = triggers
                .memories()
                .map(|(rule, memory)| (rule.name.clone(), memory.clone().shifted(-triggers.time())))
                .collect();
            let state = State::new(
                montage.clone(),
                model.metadata.reads_levels(),
                preparer.conditioner.calibration().clone(),
                rules,
            );
            Entry::State(self.voice.index, Box::new(state))
        });
    }

    fn finish(&mut self) -> Result<(), ModelError> {
        self.ended = true;
        self.end_gap();
        self.save();
        let mut emit = |scored| {
            if let Scored::Epoch(epoch) = scored {
                self.voice.say(What::Epoch(epoch));
            }
        };
        self.pipeline.as_mut().map_or(Ok(()), |pipeline| pipeline.classifier.finish(&mut emit))
    }
}
