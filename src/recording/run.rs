//! Puts a recorded run together again from its files and its journal.

use super::journal::{self, Line, Note};
use super::{Player, Recording, Signal};
use crate::event::What;
use crate::formats::edf::{EdfReader, FrameReader, Stretch};
use crate::formats::{FileError, folder_of};
use crate::scorer::{Piece, Stimulated};
use crate::signal::{MAX_LANES, Montage, RATES_HZ};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

const MAX_SECONDS: f64 = 10.0 * 366.0 * 86_400.0;

#[derive(Clone)]
struct Part {
    path: PathBuf,
    start: f64,
    montage: Montage,
    samples: u64,
}

#[derive(Clone, Default)]
pub(super) struct Files {
    parts: Vec<Part>,
    /// Starts and ends. Short gaps lie within a file, as padding.
    gaps: Vec<(f64, f64)>,
}

impl Files {
    pub fn play(&self, player: Player) -> Result<(), FileError> {
        let (mut time, mut gaps, mut last_rate) = (0.0, self.gaps.iter().peekable(), None);
        for Part { path, start, montage, samples } in &self.parts {
            let (mut reader, mut stretch, rate) =
                (FrameReader::new(EdfReader::open_quietly(path)?), Stretch::default(), montage.rate);
            let lanes: Vec<_> = montage.roles.iter().copied().enumerate().collect();
            let invalid: Vec<f32> = reader
                .edf
                .header
                .signals
                .iter()
                .map(|signal| (signal.physical.0 + 0.5 * signal.scale().0) as f32)
                .collect();
            let (mut index, sample_at) = (0, |time: f64| ((time - start) * rate).round() as i64);
            while reader.advance()? {
                reader.read(&lanes, &mut stretch);
                stretch.frames.truncate(samples.saturating_sub(index as u64).min(1 << 30) as usize);
                for frame in &mut stretch.frames {
                    frame.iter_mut().zip(&invalid).filter(|(x, floor)| **x <= **floor).for_each(|(x, _)| *x = f32::NAN);
                }
                let mut rest = &stretch.frames[..];
                while !rest.is_empty() {
                    while gaps.next_if(|gap| sample_at(gap.1) <= index).is_some() {}
                    let (from, to) =
                        gaps.peek().map_or((i64::MAX, i64::MAX), |gap| (sample_at(gap.0), sample_at(gap.1)));
                    let (run, later) =
                        rest.split_at(((if index < from { from } else { to } - index) as usize).min(rest.len()));
                    if index < from {
                        let missing = start + index as f64 / rate - time;
                        let bridged = missing < 0.5 / rate || player(Piece::Gap(missing), last_rate.unwrap_or(rate));
                        if !(bridged && player(Piece::Frames(run), rate)) {
                            return Ok(());
                        }
                        (time, last_rate) = (start + (index + run.len() as i64) as f64 / rate, Some(rate));
                    }
                    (index, rest) = (index + run.len() as i64, later);
                }
            }
        }
        Ok(())
    }
}

#[derive(Default)]
struct Found {
    files: Files,
    scoring: Option<Note>,
    first: Option<jiff::Timestamp>,
    seconds: f64,
    /// Rule, start and end of each stimulus that was sent.
    stimuli: Vec<(String, f64, f64)>,
}

/// Each animal with signal in the run that `path` is the journal of.
pub fn recorded(path: &Path) -> Result<Vec<Recording>, FileError> {
    let mut animals: BTreeMap<String, Found> = BTreeMap::new();
    let file = |name: &str| folder_of(path).join(Path::new(name).file_name().unwrap_or_default());
    journal::read(path, |line| match line {
        Line::Note(Note::File { animal, name, start, montage }) => {
            animals.entry(animal).or_default().files.parts.push(Part {
                path: file(&name),
                start,
                montage,
                samples: u64::MAX,
            });
        }
        Line::Note(Note::Closed { name, samples }) => {
            let path = file(&name);
            animals
                .values_mut()
                .filter_map(|found| found.files.parts.last_mut())
                .filter(|part| part.path == path)
                .for_each(|part| part.samples = samples);
        }
        Line::Note(note) => {
            if let Note::Scoring { animal, .. } = &note {
                animals.entry(animal.clone()).or_default().scoring = Some(note.clone());
            }
        }
        Line::Event(event) => {
            let found = animals.entry(event.animal.to_string()).or_default();
            match event.what {
                What::Epoch(epoch) => (found.first, found.seconds) = (found.first.or(event.at), epoch.span().end()),
                What::Gap { start, duration } => found.files.gaps.push((start, start + duration)),
                What::Trigger { time, rule, sent: true, .. } => found.stimuli.push((rule, time, f64::INFINITY)),
                What::StimulusEnd { time, rule, .. } => {
                    found
                        .stimuli
                        .iter_mut()
                        .rfind(|stimulus| stimulus.0 == rule)
                        .into_iter()
                        .for_each(|stimulus| stimulus.2 = stimulus.2.min(time));
                }
                _ => {}
            }
        }
    })?;
    let assemble = |(animal, Found { mut files, scoring, first, seconds, stimuli }): (String, Found)| {
        files.parts.retain(|part| {
            let Montage { rate, roles, channels } = &part.montage;
            let sound =
                RATES_HZ.contains(rate) && (1..=MAX_LANES).contains(&roles.len()) && roles.len() == channels.len();
            let usable = sound && (0.0..MAX_SECONDS).contains(&part.start) && part.path.is_file();
            if !usable {
                tracing::warn!("{} is missing or wrongly listed, and counts as a gap", part.path.display());
            }
            usable
        });
        let (montage, mut stimulated) = (files.parts.first()?.montage.clone(), Stimulated::default());
        stimuli.iter().for_each(|stimulus| stimulated.add(stimulus.1, stimulus.2));
        let (live, calibration) = match scoring {
            Some(Note::Scoring { model, sha256, settings, calibration, .. }) => {
                (Some((settings, model, sha256)), calibration.map(|boxed| *boxed))
            }
            _ => (None, None),
        };
        Some(Recording {
            animal,
            montage,
            start: first.map(crate::clock::local),
            seconds,
            live,
            calibration,
            stimulated,
            signal: Signal::Run(files),
        })
    };
    Ok(animals.into_iter().filter_map(assemble).collect())
}
