//! Labelled recordings on disk: a BIDS folder, or a manifest.

use super::TrainError;
use super::dataset::{Dataset, Prepared};
use crate::formats::edf::EdfReader;
use crate::formats::{FileError, folder_of, labels, table, text};
use crate::signal::{Role, Wanted};
use crate::{recording::Recording, scorer};
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub recording: PathBuf,
    pub labels: PathBuf,
    pub animal: String,
    pub lab: String,
    pub wanted: Wanted,
}

/// A row of a table, by column.
struct Record {
    line: usize,
    cells: Vec<(String, String)>,
}

impl Record {
    /// The cell in the first column that has one of these names.
    fn cell(&self, names: &[&str]) -> String {
        self.cells.iter().find(|cell| names.contains(&cell.0.as_str())).map(|cell| cell.1.clone()).unwrap_or_default()
    }
}

/// The rows under the header that has one of the columns `key`.
fn read_table(path: &Path, key: &[&str]) -> Result<Vec<Record>, FileError> {
    let rows = table::rows(&text::read(path)?);
    let keys = |row: &table::Row| Vec::from_iter(row.1.iter().map(|cell| table::column_key(cell)));
    let header = rows.iter().position(|row| keys(row).iter().any(|name| key.contains(&name.as_str())));
    let header = header.ok_or_else(|| FileError::invalid(path, format!("it has no column named {:?}", key[0])))?;
    let names = keys(&rows[header]);
    let body = rows.into_iter().skip(header + 1).filter(|row| !row.1[0].starts_with('#') && keys(row) != names);
    Ok(body.map(|(line, cells)| Record { line, cells: names.iter().cloned().zip(cells).collect() }).collect())
}

const RECORDING: [&str; 3] = ["recording", "edf", "file"];

fn manifest(path: &Path, wanted: &Wanted) -> Result<Vec<Entry>, FileError> {
    let mut entries = Vec::new();
    for row in read_table(path, &RECORDING)? {
        let (line, cell) = (row.line, |names| row.cell(names));
        let file = |name: String| folder_of(path).join(if cfg!(unix) { name.replace('\\', "/") } else { name });
        let (recording, animal) = (file(cell(&RECORDING)), cell(&["animal", "mouse", "subject"]));
        let labels = Some(cell(&["labels", "label", "scores"]))
            .filter(|name| !name.is_empty())
            .map_or_else(|| labels::beside(&recording), file);
        if let Some(missing) = [&recording, &labels].into_iter().find(|file| !file.is_file()) {
            return Err(FileError::invalid(path, format!("line {line}: there is no file {}", missing.display())));
        } else if animal.is_empty() {
            return Err(FileError::invalid(
                path,
                format!("line {line}: the column `animal` must say whose recording it is"),
            ));
        }
        let eeg: Vec<_> =
            cell(&["eeg"]).split('+').map(str::trim).filter(|name| !name.is_empty()).map(String::from).collect();
        let emg = Some(cell(&["emg"])).filter(|name| !name.is_empty()).or(wanted.emg.clone());
        entries.push(Entry {
            recording,
            labels,
            animal,
            lab: cell(&["lab"]),
            wanted: Wanted { eeg: if eeg.is_empty() { wanted.eeg.clone() } else { eeg }, emg },
        });
    }
    Ok(entries)
}

fn files_under(folder: &Path, depth: usize, found: &mut Vec<PathBuf>) {
    for path in std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()) {
        match path.is_dir() {
            true if depth > 0 => files_under(&path, depth - 1, found),
            _ => found.push(path),
        }
    }
}

/// Unless told otherwise, takes the first EEG channels of each recording, and passes over one that has too few.
fn bids(root: &Path, wanted: &Wanted, roles: &[Role]) -> Result<Vec<Entry>, FileError> {
    let participants = root.join("participants.tsv");
    let labs = if participants.exists() { read_table(&participants, &["participantid"])? } else { Vec::new() };
    let (mut files, mut entries, mut absent) = (Vec::new(), Vec::new(), 0);
    files_under(root, 3, &mut files);
    files.sort();
    for labels in files {
        let name = labels.file_name().unwrap_or_default().to_string_lossy();
        let Some(stem) = name.strip_suffix("_events.tsv").filter(|stem| stem.starts_with("sub-")) else { continue };
        let Some(recording) = ["edf", "bdf"]
            .iter()
            .map(|kind| labels.with_file_name(format!("{stem}_eeg.{kind}")))
            .find(|path| path.is_file())
        else {
            absent += 1;
            continue;
        };
        let (channels, mut wanted) = (EdfReader::open_quietly(&recording)?.header.channels(), wanted.clone());
        if wanted.eeg.is_empty() {
            let eeg = (1..).zip(&channels).filter(|(_, channel)| channel.label.to_lowercase().contains("eeg"));
            wanted.eeg =
                eeg.take(roles.iter().filter(|&&role| role == Role::Eeg).count()).map(|(n, _)| n.to_string()).collect();
        }
        if let Err(error) = wanted.pick(&channels, Some(roles)) {
            tracing::warn!("left out: {} {error}", recording.display());
            continue;
        }
        let animal = stem.split('_').next().unwrap_or_default().to_string();
        let lab = labs
            .iter()
            .find(|row| row.cell(&["participantid"]) == animal)
            .map(|row| row.cell(&["lab", "site"]))
            .unwrap_or_default();
        entries.push(Entry { recording, labels, animal, lab, wanted });
    }
    if absent > 0 {
        tracing::warn!("{absent} label files have no _eeg.edf beside them, and are left out");
    }
    Ok(entries)
}

pub fn list(path: &Path, wanted: &Wanted, roles: &[Role]) -> Result<Vec<Entry>, FileError> {
    let entries = if path.is_dir() { bids(path, wanted, roles) } else { manifest(path, wanted) }?;
    if entries.is_empty() { Err(FileError::invalid(path, "it holds no recording with labels")) } else { Ok(entries) }
}

pub fn fill(dataset: &mut Dataset, entries: &[Entry], options: &labels::Options) -> Result<(), TrainError> {
    let metadata = dataset.metadata.clone();
    for entry in super::progress(entries.len(), "reading").wrap_iter(entries.iter()) {
        let (labels, recording) = (
            labels::read(&entry.labels, options)?,
            Recording::open(&entry.recording, &entry.wanted, Some(&metadata.channels))?,
        );
        let notes = labels
            .fit(recording.seconds, metadata.epoch_seconds)
            .map_err(|cause| FileError::invalid(&entry.labels, cause))?;
        notes.iter().for_each(|note| tracing::warn!("{}: {note}", entry.labels.display()));
        let (mut prepared, mut result, mut pieces) = (Prepared::default(), Ok(()), 0);
        recording.play(&mut recording.preparer(&metadata, &scorer::Settings::default()), |preparer, piece| {
            preparer.push(piece, |input| prepared.push(&input, &metadata));
            pieces += 1;
            result = if pieces % 256 == 0 { dataset.append(&mut prepared) } else { Ok(()) };
            result.is_ok()
        })?;
        result.and_then(|()| dataset.append(&mut prepared))?;
        dataset.close(&entry.animal, &entry.lab, &labels.hypnogram, &labels.flagged);
    }
    Ok(())
}
