//! Collects what a report is made of, from journals or from a recording.

use super::{Animal, BINS, Trial};
use crate::dsp::{TICK, TICK_SECONDS, spectrum::Periodogram};
use crate::event::What;
use crate::formats::FileError;
use crate::recording::journal::{self, Line};
use crate::recording::{Outcome, Recording, Scorer, recorded};
use crate::stage::{Hypnogram, Span};
use crate::{clock, error::Error, model::Model, scorer};
use std::collections::BTreeMap;
use std::path::PathBuf;

const PIECE_TICKS: usize = 16;
const MAX_SECONDS: f64 = 10.0 * 366.0 * 86_400.0;

impl Animal {
    fn take(&mut self, what: What, offset: f64) {
        match what {
            What::Epoch(epoch) => {
                let span = Span { start: epoch.start + offset, ..epoch.span() };
                let follows =
                    span.start > self.hypnogram.end() - 1e-3 && span.duration > 0.0 && span.end() < MAX_SECONDS;
                self.hypnogram.0.extend(follows.then_some(span));
            }
            What::Trigger { time, rule, sham, .. } => {
                self.trials.push(Trial { time: time + offset, rule, sham, failed: false })
            }
            What::OutputFailed { time, rule, .. } => {
                let latest = self.trials.iter_mut().rfind(|trial| trial.rule == rule && !trial.sham);
                latest.into_iter().for_each(|trial| trial.failed |= time + offset - trial.time < 1.0);
            }
            _ => {}
        }
    }

    /// Pieces with bad or stimulated signal are left out.
    fn add_spectra(&mut self, recording: &Recording, offset: f64) -> Result<(), FileError> {
        let (mut periodogram, mut piece, mut is_clean, mut time) =
            (Periodogram::hann(PIECE_TICKS * TICK), Vec::new(), true, offset);
        self.unit = recording.montage.channels[0].unit.clone();
        let mut preparer = recording.preparer(&Model::built_in(&[]).metadata, &scorer::Settings::default());
        recording.play(&mut preparer, |preparer, signal| {
            preparer.filter(signal, |_, tick, unstimulated| {
                piece.extend(tick.wave[0]);
                (is_clean, time) = (is_clean && unstimulated && tick.quality.is_usable(), time + TICK_SECONDS);
                if piece.len() < PIECE_TICKS * TICK {
                    return;
                }
                let (density, stage) = (
                    periodogram.density(piece.drain(..)),
                    self.hypnogram.majority(time - PIECE_TICKS as f64 * TICK_SECONDS, time),
                );
                if std::mem::replace(&mut is_clean, true) && stage.is_known() {
                    let (count, sums) = self.spectra.entry(stage.merged()).or_insert((0.0, vec![0.0; BINS]));
                    sums.iter_mut().zip(density).for_each(|(sum, power)| *sum += power);
                    *count += 1.0;
                }
            });
            true
        })
    }
}

pub fn from_recording(scorer: &Scorer, labels: Option<Hypnogram>) -> Result<Animal, Error> {
    let recording = &scorer.recording;
    // 1 January 1985 is how EDF says that the date is not known.
    let start = recording.start.filter(|&start| start != jiff::civil::date(1985, 1, 1).at(0, 0, 0, 0));
    let mut animal = Animal { start, ..Animal::labelled(&recording.animal, labels.unwrap_or_default()) };
    if animal.hypnogram.0.is_empty() {
        scorer.run(true, |outcome| {
            if let Outcome::Event(what @ What::Epoch(_)) = outcome {
                animal.take(what, 0.0);
            }
            Ok(())
        })?;
    }
    animal.add_spectra(recording, 0.0)?;
    Ok(animal)
}

/// Lays each animal's runs end to end on one time line, with the breaks that the wall clock shows.
pub fn from_journals(paths: &[PathBuf]) -> Result<Vec<Animal>, Error> {
    let mut animals: BTreeMap<String, (Animal, Option<jiff::Timestamp>, f64)> = BTreeMap::new();
    for path in paths {
        journal::read(path, |line| {
            let Line::Event(event) = line else { return };
            let fresh = || (Animal::labelled(&event.animal, Hypnogram::default()), None, 0.0);
            let (animal, first, offset) = animals.entry(event.animal.to_string()).or_insert_with(fresh);
            if matches!(event.what, What::Epoch(epoch) if epoch.start == 0.0) {
                *first = first.or(event.at);
                let since = event.at.zip(*first).map_or(0.0, |(at, first)| at.duration_since(first).as_secs_f64());
                // After a break of years it is the clock that moved.
                *offset = animal.hypnogram.end().max(if since < 0.1 * MAX_SECONDS { since } else { 0.0 });
                animal.start = first.map(clock::local);
            }
            animal.take(event.what, *offset);
        })?;
        for recording in recorded(path)? {
            if let Some((animal, _, offset)) = animals.get_mut(&recording.animal).filter(|_| recording.seconds > 0.0) {
                animal
                    .add_spectra(&recording, *offset)
                    .unwrap_or_else(|error| tracing::warn!("spectra are incomplete: {error}"));
            }
        }
    }
    Ok(animals.into_values().map(|entry| entry.0).collect())
}
