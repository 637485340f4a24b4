//! `score` and `trace`, and the flags that choose channels and model.

use crate::config::{Animal, Channels, Config};
use crate::dsp::{Notch, TICK_SECONDS};
use crate::event::{Event, What};
use crate::formats::labels::write::{self, Format};
use crate::formats::{FileError, edf::EdfReader, replace_file};
use crate::model::{Mode, Model};
use crate::recording::{Outcome, Recording, Scorer, journal, recorded};
use crate::{error::Error, scorer, stage::Hypnogram};
use serde_json::json;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

#[derive(Clone, Default, clap::Args)]
pub struct Choice {
    /// The EEG channel: a label, or a number counted from 1. Repeat it for a model that reads several
    #[arg(long, value_name = "CH")]
    pub eeg: Vec<String>,
    /// The EMG channel, or `none`. With --eeg and without this, the EEG is scored alone
    #[arg(long, value_name = "CH")]
    pub emg: Option<String>,
    /// A model file in place of the built-in one
    #[arg(long, value_name = "FILE")]
    pub model: Option<PathBuf>,
    /// The mains frequency to remove [default: both]
    #[arg(long)]
    notch: Option<Notch>,
    /// Give the network's own stages, without the filter over stages
    #[arg(long)]
    no_smoothing: bool,
}

impl Choice {
    pub fn apply(&self, animal: &mut Animal) {
        if !self.eeg.is_empty() {
            animal.eeg = Some(Channels::List(self.eeg.iter().cloned().map(Channels::Label).collect()));
        }
        animal.emg = self.emg.clone().map(Channels::Label).or(animal.emg.take());
        animal.model = self.model.clone().or(animal.model.take());
    }

    pub fn scoring(&self, base: scorer::Settings) -> scorer::Settings {
        scorer::Settings {
            notch: self.notch.unwrap_or(base.notch),
            smoothing: base.smoothing && !self.no_smoothing,
            ..base
        }
    }
}

/// A recording, and how to score it.
#[derive(clap::Args)]
pub struct Subject {
    /// An EDF or BDF file, or a folder that `run` recorded in
    pub file: PathBuf,
    #[command(flatten)]
    choice: Choice,
    /// Rehearse the rules, channels and model of an animal in this config
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Which animal of the config or folder; for a plain file, its name in the events
    #[arg(long, value_name = "ID")]
    pub animal: Option<String>,
}

impl Subject {
    fn scorer(&self, config: Option<&Config>, recording: Option<Recording>) -> Result<Scorer, Error> {
        let id = recording.as_ref().map(|recording| &recording.animal).or(self.animal.as_ref());
        let (id, mut animal) = match config
            .map(|config| Vec::from_iter(config.animals.iter().filter(|(own, _)| id.is_none_or(|id| id == *own))))
        {
            None => (id.cloned(), Animal::default()),
            Some(found) if found.len() == 1 => (Some(found[0].0.clone()), found[0].1.clone()),
            Some(_) => {
                let all = Vec::from_iter(config.iter().flat_map(|config| config.animals.keys().cloned())).join(", ");
                return Err(Error::Usage(format!("the config has the animals {all}\n  choose one with --animal")));
            }
        };
        let model = self.choice.model.as_ref().or(animal.model.as_ref()).map(|path| Model::load(path)).transpose()?;
        let open = || {
            let edf = EdfReader::open(&self.file)?;
            // The config numbers the amplifier's channels, and a file recorded of this animal holds only its own.
            if id.as_ref().is_some_and(|id| edf.header.is_of(id)) {
                (animal.eeg, animal.emg) = (None, None);
            }
            self.choice.apply(&mut animal);
            let needed = model.as_ref().map(|model| model.metadata.channels.as_slice());
            Recording::of_file(&self.file, &edf, &animal.wanted(), needed)
        };
        let mut recording = recording.map_or_else(open, Ok)?;
        let model = model.unwrap_or_else(|| Model::built_in(&recording.montage.roles));
        if model.metadata.channels != recording.montage.roles {
            let [given, needed] =
                [&recording.montage.roles, &model.metadata.channels].map(|roles| crate::signal::describe(roles));
            return Err(Error::Usage(format!(
                "{} was recorded with {given}, and {} reads {needed}\n  choose a --model that fits",
                recording.animal, model.name
            )));
        }
        if let Some((_, name, _)) = recording.live.as_ref().filter(|live| live.2 != model.sha256) {
            tracing::warn!("{} was scored live by another model ({name}), so stages may differ", recording.animal);
        }
        if animal.rules.iter().any(|rule| rule.yoked_to.is_some()) {
            tracing::warn!("a yoked rule follows another animal, and does not fire here");
        }
        let settings =
            config.map(|config| config.scoring).or(recording.live.as_ref().map(|live| live.0)).unwrap_or_default();
        recording.animal = id.unwrap_or(recording.animal);
        tracing::info!("{}: {}, scored by {}", recording.animal, recording.montage, model.name);
        Ok(Scorer { recording, model, settings: self.choice.scoring(settings), rules: animal.rules })
    }

    /// One for a file; for a folder, one for each run and animal.
    fn scorers(&self) -> Result<Vec<Scorer>, Error> {
        let config = self.config.as_deref().map(Config::load).transpose()?;
        if !self.file.is_dir() {
            return Ok(vec![self.scorer(config.as_ref(), None)?]);
        }
        let runs = journal::find(&self.file)?.iter().map(|path| recorded(path)).collect::<Result<Vec<_>, _>>()?;
        let chosen = runs
            .into_iter()
            .flatten()
            .filter(|recording| self.animal.as_ref().is_none_or(|id| *id == recording.animal));
        let scorers =
            chosen.map(|recording| self.scorer(config.as_ref(), Some(recording))).collect::<Result<Vec<_>, _>>()?;
        if scorers.is_empty() {
            Err(FileError::invalid(&self.file, "it holds no signal of such an animal").into())
        } else {
            Ok(scorers)
        }
    }

    pub fn only(&self) -> Result<Scorer, Error> {
        let several = |all: Vec<_>| {
            FileError::invalid(
                &self.file,
                format!("it holds {} recordings\n  name one run's folder, and an --animal", all.len()),
            )
        };
        let [scorer] = self.scorers()?.try_into().map_err(several)?;
        Ok(scorer)
    }
}

#[derive(clap::Args)]
pub struct Score {
    #[command(flatten)]
    subject: Subject,
    /// Use the whole recording for calibration and smoothing: the best hypnogram after the fact
    #[arg(long)]
    offline: bool,
    /// Also write the hypnogram: .tsv (BIDS), .csv (AccuSleep), .txt (Visbrain) or .edf (annotations)
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// The format of --out, if its name does not tell
    #[arg(long, requires = "out")]
    format: Option<Format>,
}

/// Refuses to write over signal that somnod did not simulate.
pub fn protect_signal(path: &Path) -> Result<(), FileError> {
    match EdfReader::open_quietly(path) {
        Ok(edf) if !edf.header.channels().is_empty() && !edf.header.subject.starts_with(super::files::SIMULATED) => {
            Err(FileError::invalid(path, "it is a recording, and would be overwritten\n  choose another name"))
        }
        _ => Ok(()),
    }
}

impl Score {
    fn target(&self) -> Result<Option<(&Path, Format)>, FileError> {
        let Some(path) = self.out.as_deref() else { return Ok(None) };
        if path.canonicalize().is_ok_and(|path| self.subject.file.canonicalize().is_ok_and(|input| input == path)) {
            return Err(FileError::invalid(
                path,
                "it is the recording, and would be overwritten\n  choose another name",
            ));
        }
        protect_signal(path)?;
        let format = self
            .format
            .or(Format::for_name(path))
            .ok_or_else(|| FileError::invalid(path, "its name does not tell the format\n  give --format"))?;
        Ok(Some((path, format)))
    }

    pub fn run(self) -> Result<(), Error> {
        let (target, readable) = (self.target()?, io::stdout().is_terminal());
        let mut out = BufWriter::new(io::stdout().lock());
        // The file is still wanted when nobody reads the events.
        let spare = |result: io::Result<()>| result.or_else(|error| if target.is_some() { Ok(()) } else { Err(error) });
        for scorer in if target.is_some() { vec![self.subject.only()?] } else { self.subject.scorers()? } {
            let (animal, mut hypnogram) =
                (std::sync::Arc::<str>::from(scorer.recording.animal.as_str()), Hypnogram::default());
            scorer.run(self.offline, |outcome| {
                let Outcome::Event(what) = outcome else { return Ok(()) };
                if let (What::Epoch(epoch), Some(_)) = (&what, target) {
                    hypnogram.0.push(epoch.span());
                }
                spare(Event { what, animal: animal.clone(), at: None }.write(&mut out, readable))
            })?;
            if let Some((path, format)) = target {
                replace_file(path, &write::render(format, &hypnogram, scorer.recording.start)?)?;
            }
        }
        Ok(spare(out.flush())?)
    }
}

#[derive(clap::Args)]
pub struct Trace {
    #[command(flatten)]
    subject: Subject,
    /// Run the whole window after every tick, in place of streaming
    #[arg(long)]
    windowed: bool,
    /// Print only the network's mean time for one tick, in seconds
    #[arg(long)]
    timing: bool,
}

impl Trace {
    pub fn run(self) -> Result<(), Error> {
        let Scorer { recording, model, settings, .. } = self.subject.only()?;
        let (lanes, mut out) = (recording.montage.roles.len(), BufWriter::new(io::stdout().lock()));
        let mut stream = model.stream(if self.windowed { Mode::Windowed } else { Mode::Streamed(1) })?;
        let (mut result, mut ticks, mut spent, mut batch) = (Ok(()), 0.0, 0.0, Vec::new());
        recording.play(&mut recording.preparer(&model.metadata, &settings), |preparer, piece| {
            preparer.filter(piece, |conditioner, tick, learn| batch.push((*tick, conditioner.push(tick, learn))));
            result = batch.drain(..).try_for_each(|(tick, input)| {
                let began = crate::clock::now();
                let heads = stream.run(&[input])?[0];
                (ticks, spent) = (ticks + 1.0, spent + crate::clock::now() - began);
                if !self.timing {
                    let (filtered, signal, levels, quality) = (&tick.wave[..lanes], &input.wave[..lanes], &input.levels[..], input.quality.name());
                    let (epoch, live) = (heads.epoch.0, heads.live.0);
                    writeln!(out, "{}", json!({"time": ticks * TICK_SECONDS, "quality": quality, "filtered": filtered, "signal": signal, "levels": levels, "epoch": epoch, "live": live}))?;
                }
                Ok::<_, Error>(())
            });
            result.is_ok()
        })?;
        if self.timing {
            writeln!(out, "{}", spent / ticks)?;
        }
        result.and(out.flush().map_err(Error::Io))
    }
}
