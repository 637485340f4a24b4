//! The journal of a recorded run: a line of JSON for each event, and for what is needed to play the run again.

use crate::formats::FileError;
use crate::{dsp::Calibration, event::Event, scorer, signal::Montage};
use serde::{Deserialize, Serialize};
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

pub const FORMAT: u32 = 1;
pub const FILE_NAME: &str = "journal.jsonl";
const MAX_LINE_BYTES: u64 = 64 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Note {
    /// The first line.
    Run {
        format: u32,
        version: String,
        at: jiff::Timestamp,
        config: serde_json::Value,
    },
    Reload {
        at: jiff::Timestamp,
        config: serde_json::Value,
    },
    /// How an animal is scored, with the calibration that it started from if that was restored.
    Scoring {
        animal: String,
        model: String,
        sha256: String,
        settings: scorer::Settings,
        calibration: Option<Box<Calibration>>,
    },
    /// A file begins with the sample at `start`.
    File {
        animal: String,
        name: String,
        start: f64,
        montage: Montage,
    },
    /// What follows this many samples in it is padding.
    Closed {
        name: String,
        samples: u64,
    },
}

pub enum Line {
    Event(Event),
    Note(Note),
}

/// The journals at or under `path`, oldest first.
pub fn find(path: &Path) -> Result<Vec<PathBuf>, FileError> {
    let inside = std::fs::read_dir(path).map_err(FileError::reading(path))?.flatten().map(|entry| entry.path());
    let mut found: Vec<_> =
        inside.chain([path.into()]).map(|folder| folder.join(FILE_NAME)).filter(|file| file.is_file()).collect();
    found.sort();
    if found.is_empty() { Err(FileError::invalid(path, "the folder holds no recorded run")) } else { Ok(found) }
}

/// Reads a journal, or saved events. Lines that a crash has spoilt are reported and passed over.
pub fn read(path: &Path, mut each: impl FnMut(Line)) -> Result<(), FileError> {
    let mut input = BufReader::new(std::fs::File::open(path).map_err(FileError::reading(path))?);
    // A shell may have saved the events with a byte-order mark, or as UTF-16.
    let head = input.fill_buf().map_err(FileError::reading(path))?;
    let mut input: Box<dyn BufRead> = match head {
        [] | [b'{', 1..=255, ..] => Box::new(input),
        _ => Box::new(std::io::Cursor::new(crate::formats::text::read(path)?)),
    };
    let (mut line, mut spoilt) = (Vec::new(), 0);
    while input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line).map_err(FileError::reading(path))? > 0 {
        match serde_json::from_slice(&line).map(Line::Event).or_else(|_| serde_json::from_slice(&line).map(Line::Note))
        {
            Ok(Line::Note(Note::Run { format, .. })) if format > FORMAT => {
                return Err(FileError::invalid(
                    path,
                    format!("it is in format {format}, and this somnod reads format {FORMAT}: upgrade somnod"),
                ));
            }
            Ok(parsed) => each(parsed),
            Err(_) => spoilt += usize::from(!line.trim_ascii().is_empty()),
        }
        line.clear();
    }
    if spoilt > 0 {
        tracing::warn!("{}: {spoilt} lines are cut off or are not events, and were left out", path.display());
    }
    Ok(())
}
