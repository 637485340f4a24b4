//! Scores a recording at full speed: filters on one thread, and the network on another.

use super::Recording;
use crate::dsp::{Input, Survey};
use crate::error::Error;
use crate::event::What;
use crate::model::{Mode, Model, Preprocessing};
use crate::scorer::{self, Classifier, Epoch, Piece, Preparer, Scored, Update};
use crate::trigger::{Circumstances, Rule, Triggers};
use std::collections::VecDeque;
use std::sync::Arc;

/// Ticks that the network takes at a time.
const BLOCK: usize = 256;

pub enum Outcome<'a> {
    Event(What),
    /// What the rules saw.
    Update(&'a Update, Circumstances<'a>),
}

pub struct Scorer {
    pub recording: Recording,
    pub model: Arc<Model>,
    pub settings: scorer::Settings,
    pub rules: Vec<Rule>,
}

enum Prepared {
    Inputs(Vec<Input>),
    Gap(f64, f64),
}

/// A network with a fixed unit gives nonsense on signal of a very different size.
pub fn warn_of_amplitude(animal: &str, model: &Model, montage: &crate::signal::Montage, preparer: &Preparer) {
    let Preprocessing::Waveform { unit: Some(unit), rms, .. } = &model.metadata.preprocessing else { return };
    for (lane, (channel, usual)) in montage.channels.iter().zip(rms).enumerate() {
        let factor = crate::signal::microvolts_per(&channel.unit)
            .zip(crate::signal::microvolts_per(unit))
            .map(|(from, to)| from / to);
        let ratio = factor.map_or(1.0, |factor| factor as f32 * preparer.conditioner.amplitude(lane) / usual);
        if !(0.1..=10.0).contains(&ratio) {
            tracing::warn!(
                "{animal}: {:?} is {ratio:.3} times the size that {} learnt from; check the unit",
                channel.label,
                model.name
            );
        }
    }
}

impl Scorer {
    fn prepare(&self, mut preparer: Preparer, sender: crossbeam_channel::Sender<Prepared>) -> Result<(), Error> {
        let (mut inputs, mut open) = (Vec::with_capacity(BLOCK), true);
        self.recording.play(&mut preparer, |preparer, piece| {
            if let Piece::Gap(seconds) = piece {
                _ = sender.send(Prepared::Gap(preparer.frontend.time(), seconds));
            }
            preparer.push(piece, |input| {
                inputs.push(input);
                if inputs.len() == BLOCK {
                    open = sender
                        .send(Prepared::Inputs(std::mem::replace(&mut inputs, Vec::with_capacity(BLOCK))))
                        .is_ok();
                }
            });
            open
        })?;
        _ = sender.send(Prepared::Inputs(inputs));
        warn_of_amplitude(&self.recording.animal, &self.model, &self.recording.montage, &preparer);
        Ok(())
    }

    fn pass(
        &self,
        preparer: Preparer,
        smoothing: bool,
        each: &mut dyn FnMut(Outcome) -> std::io::Result<()>,
    ) -> Result<(), Error> {
        let start = self.recording.start.map_or(jiff::civil::Time::midnight(), |start| start.time());
        let circumstances =
            Circumstances { fresh: true, local_time: &|seconds| start.wrapping_add(crate::clock::seconds(seconds)) };
        let (mut triggers, mut gaps) = (Triggers::new(&self.rules), VecDeque::new());
        let mut deliver = |scored: &mut Vec<Scored>, gaps: &mut VecDeque<(f64, f64)>| {
            scored.drain(..).try_for_each(|scored| match scored {
                Scored::Epoch(epoch) => each(Outcome::Event(What::Epoch(epoch))),
                Scored::Update(update) => {
                    let mut events = Vec::new();
                    while let Some((start, duration)) = gaps.pop_front_if(|gap| gap.0 < update.time) {
                        events.push(What::gap(start, duration));
                    }
                    triggers.update(&update, circumstances, &mut |rule, decision| {
                        events.push(What::decided(update.time, rule, decision, false))
                    });
                    events
                        .into_iter()
                        .map(Outcome::Event)
                        .chain([Outcome::Update(&update, circumstances)])
                        .try_for_each(&mut *each)
                }
            })
        };
        std::thread::scope(|scope| {
            let (sender, receiver) = crossbeam_channel::bounded(8);
            let preparing = scope.spawn(move || self.prepare(preparer, sender));
            let (mut classifier, mut scored) =
                (Classifier::new(&self.model, Mode::Streamed(BLOCK), smoothing)?, Vec::new());
            for prepared in receiver {
                match prepared {
                    Prepared::Gap(start, seconds) => gaps.push_back((start, seconds)),
                    Prepared::Inputs(inputs) => {
                        inputs.into_iter().try_for_each(|input| classifier.push(input, &mut |s| scored.push(s)))?
                    }
                }
                deliver(&mut scored, &mut gaps)?;
            }
            classifier.finish(&mut |s| scored.push(s))?;
            deliver(&mut scored, &mut gaps)?;
            preparing.join().map_err(|_| Error::Panicked("filtering".into()))?
        })
    }

    /// The epochs when calibration and smoothing may use the whole recording.
    fn with_hindsight(&self) -> Result<Vec<Epoch>, Error> {
        let fresh = || self.recording.preparer(&self.model.metadata, &self.settings);
        let (mut preparer, mut survey) = (fresh(), Survey::new(fresh().conditioner));
        self.recording.play(&mut fresh(), |first, piece| {
            first.filter(piece, |_, tick, learn| survey.push(tick, learn));
            true
        })?;
        survey.apply(&mut preparer.conditioner);
        let mut epochs = Vec::new();
        self.pass(preparer, false, &mut |outcome| {
            if let Outcome::Event(What::Epoch(epoch)) = outcome {
                epochs.push(epoch);
            }
            Ok(())
        })?;
        if self.settings.smoothing {
            scorer::smooth_both_ways(&mut epochs);
        }
        Ok(epochs)
    }

    /// `offline` changes the epochs alone: triggers stay those that a live run would have fired.
    pub fn run(&self, offline: bool, mut each: impl FnMut(Outcome) -> std::io::Result<()>) -> Result<(), Error> {
        let mut better = if offline { self.with_hindsight()? } else { Vec::new() }.into_iter();
        let preparer = self.recording.preparer(&self.model.metadata, &self.settings);
        self.pass(preparer, self.settings.smoothing, &mut |outcome| match outcome {
            Outcome::Event(What::Epoch(epoch)) => each(Outcome::Event(What::Epoch(better.next().unwrap_or(epoch)))),
            other => each(other),
        })
    }
}
