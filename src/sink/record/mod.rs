//! The recorder: each animal's raw signal and state, and a journal of all events.

mod state;
mod track;

pub use state::State;

use super::Inbox;
use crate::event::{Event, What};
use crate::formats::{FileError, edf::Annotation, replace_file};
use crate::metrics::{Metrics, Status};
use crate::recording::journal::{self, Note};
use crate::{clock, signal::Frame, source::Format};
use crossbeam_channel::RecvTimeoutError;
use prometheus::IntCounter;
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use track::Track;

/// Frames that wait for a slow disk: 128 MB, or over an hour of 8 animals at 256 Hz.
pub const CAPACITY: usize = 8 << 20;
const RETRY_SECONDS: f64 = 1.0;
const MAX_UNWRITTEN_JOURNAL: usize = 64 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Container {
    #[default]
    Bdf,
    Edf,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub dir: PathBuf,
    #[serde(default)]
    pub format: Container,
    /// Seconds of signal in a file.
    #[serde(default = "an_hour")]
    pub rotate: f64,
}

fn an_hour() -> f64 {
    3600.0
}

impl Settings {
    pub fn new(dir: PathBuf) -> Self {
        Self { dir, format: Container::default(), rotate: an_hour() }
    }

    pub fn fault(&self) -> Option<crate::Fault> {
        crate::first_fault([("rotate", (60.0..=604_800.0).contains(&self.rotate), "must be from 60 s to a week")])
    }
}

pub enum Entry {
    Format(usize, Box<Format>),
    /// The animal's time and the wall-clock time of the first frame.
    Frames(usize, f64, jiff::Timestamp, Vec<Frame>),
    /// The animal gets no signal for now.
    Pause(usize),
    Event(usize, Event),
    State(usize, Box<State>),
    Note(Box<Note>),
}

struct Animal {
    track: Track,
    state_path: PathBuf,
    /// A state that has yet to reach the disk.
    state: Option<Box<State>>,
    status: Status,
    retry_at: f64,
}

pub struct Recorder {
    _lock: File,
    journal: (File, u64),
    unwritten: Vec<u8>,
    journal_status: Status,
    animals: Vec<Animal>,
    errors: IntCounter,
    /// When the recorder last had nothing waiting.
    pub idle: Arc<clock::Shared>,
}

fn take_lock(dir: &Path) -> Result<File, FileError> {
    let path = dir.join("lock");
    let file = fs::create_dir_all(dir).and_then(|()| File::create(&path)).map_err(FileError::writing(dir))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(fs::TryLockError::WouldBlock) => Err(FileError::invalid(
            dir,
            "another somnod is recording in this folder\n  stop it, or choose another folder",
        )),
        Err(fs::TryLockError::Error(cause)) => Err(FileError::Write { path, cause }),
    }
}

fn annotation(what: &What) -> Option<Annotation> {
    let (duration, text) = match what {
        What::Epoch(epoch) => (epoch.duration, epoch.stage.to_string()),
        What::Gap { duration, .. } => (*duration, "gap".into()),
        What::Trigger { rule, sham, sent, .. } => (
            0.0,
            format!(
                "{} {rule}",
                if *sham {
                    "sham"
                } else if *sent {
                    "stimulus"
                } else {
                    "trigger"
                }
            ),
        ),
        What::StimulusEnd { rule, .. } => (0.0, format!("end {rule}")),
        What::OutputFailed { output, .. } => (0.0, format!("failed {output}")),
        What::Suppressed { .. } | What::Source { .. } => return None,
    };
    Some(Annotation { onset: what.time(), duration, text })
}

impl Recorder {
    /// Takes the folder, and begins a run in it. Runs are numbered, so no clock can make two collide.
    /// `config` goes into the journal.
    pub fn new<'a>(
        settings: &Settings,
        animals: impl Iterator<Item = &'a String>,
        config: serde_json::Value,
        metrics: &Metrics,
    ) -> Result<Self, FileError> {
        let (dir, at) = (&settings.dir, jiff::Timestamp::now());
        let lock = take_lock(dir)?;
        let number = |entry: fs::DirEntry| {
            entry.file_name().to_str()?.strip_prefix("run-")?.split('_').next()?.parse::<u32>().ok()
        };
        let last = fs::read_dir(dir).map_err(FileError::reading(dir))?.flatten().filter_map(number).max().unwrap_or(0);
        let folder = dir.join(format!("run-{:06}_{}", u64::from(last) + 1, at.strftime("%Y%m%dT%H%M%SZ")));
        let journal = fs::create_dir(&folder)
            .and_then(|()| File::create_new(folder.join(journal::FILE_NAME)))
            .map_err(FileError::writing(&folder))?;
        let animal = |id: &String| {
            let status = metrics.status(
                format!("recording of {id}"),
                "recording_up",
                "1 unless the latest write failed.",
                &[("animal", id)],
            );
            status.set(None);
            Animal {
                track: Track::new(id, settings, &folder),
                state_path: state::path(dir, id),
                state: None,
                status,
                retry_at: 0.0,
            }
        };
        let mut recorder = Self {
            _lock: lock,
            journal: (journal, 0),
            unwritten: Vec::new(),
            journal_status: metrics.status("journal".into(), "journal_up", "1 while the journal can be written.", &[]),
            animals: animals.map(animal).collect(),
            errors: metrics.counter("recording_errors_total", "Writes that failed.", &[]),
            idle: Arc::default(),
        };
        recorder.idle.set(clock::now());
        recorder.note(&Note::Run { format: journal::FORMAT, version: crate::VERSION.into(), at, config });
        tracing::info!("recording in {}", folder.display());
        Ok(recorder)
    }

    fn note(&mut self, line: &impl Serialize) {
        if let Some(bytes) = serde_json::to_vec(line).ok().filter(|_| self.unwritten.len() < MAX_UNWRITTEN_JOURNAL) {
            self.unwritten.extend(bytes.iter().chain(b"\n"));
        }
    }

    fn judge(status: &Status, errors: &IntCounter, subject: &str, result: Result<(), impl ToString>) {
        let problem = result.err().map(|error| error.to_string());
        errors.inc_by(problem.is_some().into());
        match (status.set(problem.as_deref()), problem) {
            (true, Some(problem)) => tracing::error!(
                "cannot record {subject}: {problem}\n  scoring goes on, and recording resumes when it can"
            ),
            (true, None) => tracing::info!("recording {subject} again"),
            _ => {}
        }
    }

    /// What does not fit on the disk stays in memory for the next try.
    fn write_journal(&mut self) {
        if self.unwritten.is_empty() {
            return;
        }
        let (file, size) = &mut self.journal;
        let result = file.seek(SeekFrom::Start(*size)).and_then(|_| file.write_all(&self.unwritten));
        if result.is_ok() {
            *size += std::mem::take(&mut self.unwritten).len() as u64;
        } else {
            _ = file.set_len(*size);
        }
        Self::judge(&self.journal_status, &self.errors, "the journal", result);
    }

    /// Works on an animal's files. `proves` says that success shows the disk to be writable.
    fn with_track(&mut self, index: usize, proves: bool, action: impl FnOnce(&mut Track) -> io::Result<()>) {
        let animal = &mut self.animals[index];
        let result = action(&mut animal.track);
        if result.is_err() {
            animal.track.abandon();
            animal.retry_at = clock::now() + RETRY_SECONDS;
        }
        if result.is_err() || (proves && animal.track.is_writing()) {
            Self::judge(&animal.status, &self.errors, animal.track.animal(), result);
        }
        let notes = animal.track.take_notes();
        notes.iter().for_each(|note| self.note(note));
        if !notes.is_empty() {
            self.write_journal();
        }
    }

    fn save_state(animal: &mut Animal, errors: &IntCounter) {
        let Some(state) = &animal.state else { return };
        match replace_file(&animal.state_path, &serde_json::to_vec(state).unwrap_or_default()) {
            Ok(()) => animal.state = None,
            Err(_) => errors.inc(),
        }
    }

    fn take(&mut self, entry: Entry) {
        match entry {
            Entry::Format(animal, format) => self.with_track(animal, false, |track| track.set_format(*format)),
            Entry::Frames(animal, ..) if clock::now() < self.animals[animal].retry_at => {}
            Entry::Frames(animal, time, at, frames) => {
                self.with_track(animal, true, |track| track.write(time, at, &frames))
            }
            Entry::Pause(animal) => self.with_track(animal, false, Track::close),
            Entry::Event(animal, event) => {
                self.note(&event);
                self.with_track(animal, false, |track| {
                    annotation(&event.what).map_or(Ok(()), |note| track.annotate(note))
                });
            }
            Entry::State(animal, state) => {
                self.animals[animal].state = Some(state);
                Self::save_state(&mut self.animals[animal], &self.errors);
            }
            Entry::Note(note) => self.note(&note),
        }
    }

    pub fn run(mut self, inbox: Inbox<Entry>) {
        let mut tidy_at = 0.0;
        loop {
            match inbox.receive(0.25) {
                Ok(entry) => self.take(entry),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
            let (now, is_idle) = (clock::now(), inbox.is_empty());
            if is_idle {
                self.idle.set(now);
            }
            if now > tidy_at || (is_idle && self.journal_status.is_up()) {
                self.write_journal();
            }
            if now > tidy_at {
                tidy_at = now + RETRY_SECONDS;
                self.animals.iter_mut().for_each(|animal| Self::save_state(animal, &self.errors));
            }
        }
        (0..self.animals.len()).for_each(|animal| self.with_track(animal, false, Track::close));
        self.write_journal();
    }
}
