//! Sleep scores as labs export them, recognised by content.

mod clock;
mod columns;
#[cfg(test)]
mod tests;
mod vocabulary;
pub mod write;

pub use columns::ColumnMap;
pub use vocabulary::Codes;

use super::edf::{EdfReader, Header};
use super::{FileError, MAX_SECONDS, table, text};
use crate::stage::{Hypnogram, Span, Stage};
use std::{collections::BTreeSet, io::Read, path::Path};

/// What a file may not say about itself.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Options {
    /// What the file's codes mean, as in 1=Wake,2=NREM,3=REM; `accusleep` stands for that program's digits
    #[arg(
        long,
        value_name = "CODE=STAGE,..",
        default_value = "",
        hide_default_value = true,
        allow_hyphen_values = true
    )]
    pub map: Codes,
    /// Which columns hold the stage, onset, duration, end or epoch, as in stage=Score,onset=1
    #[arg(long, value_name = "ROLE=COLUMN,..", default_value = "", hide_default_value = true)]
    pub columns: ColumnMap,
    /// The epoch length, for a file without times
    #[arg(long, value_name = "SECONDS")]
    pub epoch_seconds: Option<f64>,
}

/// A file's entries before their names are looked up: line, onset, duration and name.
struct Raw {
    format: &'static str,
    codes: Codes,
    entries: Vec<(usize, f64, f64, String)>,
    notes: Vec<String>,
}

#[derive(Debug, Default)]
pub struct Labels {
    pub format: &'static str,
    pub hypnogram: Hypnogram,
    /// Spans that have a stage and are also flagged as holding an artifact.
    pub flagged: Hypnogram,
    /// What the user should know about how the file was read.
    pub notes: Vec<String>,
}

pub(super) fn is_stage_name(text: &str) -> bool {
    vocabulary::common(text).is_some()
}

/// The codes in the nearest BIDS sidecar that applies to an events file.
fn sidecar_codes(path: &Path) -> Option<Codes> {
    let path = std::path::absolute(path).ok()?;
    let entities: Vec<&str> = path.file_stem()?.to_str()?.split('_').collect();
    let levels = |sidecar: &Path| {
        let applies = sidecar.extension()? == "json"
            && sidecar.file_stem()?.to_str()?.split('_').all(|part| entities.contains(&part));
        let json: serde_json::Value = serde_json::from_str(&text::read(applies.then_some(sidecar)?).ok()?).ok()?;
        let column =
            ["stage", "sleep_stage", "trial_type", "value"].iter().find_map(|name| json[name]["Levels"].as_object())?;
        let mut codes = Codes::default();
        for (code, name) in column {
            name.as_str().and_then(vocabulary::common).into_iter().for_each(|mark| codes.insert(code, mark));
        }
        Some(codes)
    };
    // Sidecars are inherited from the session, the subject and the data set's root, and from nowhere else.
    let root = path
        .ancestors()
        .skip(1)
        .take(4)
        .position(|folder| folder.join("dataset_description.json").exists())
        .unwrap_or(0);
    path.ancestors()
        .skip(1)
        .take(root + 1)
        .find_map(|folder| std::fs::read_dir(folder).ok()?.flatten().find_map(|entry| levels(&entry.path())))
}

fn annotations(path: &Path, options: &Options) -> Result<Raw, FileError> {
    let mut all = EdfReader::open(path)?.all_annotations()?;
    let total = all.len();
    all.retain(|note| options.map.get(&note.text).is_some() || is_stage_name(&note.text));
    all.sort_by(|a, b| a.onset.total_cmp(&b.onset));
    // An annotation without a duration lasts until the next.
    let length = |n: usize| match all[n].duration {
        0.0 => all.get(n + 1).map(|next| next.onset - all[n].onset).or(options.epoch_seconds).unwrap_or(0.0),
        duration => duration,
    };
    let entries = (0..all.len()).map(|n| (n + 1, all[n].onset, length(n), all[n].text.clone())).collect();
    let notes =
        (total > all.len()).then(|| format!("{} annotations are not stages, and were left out", total - all.len()));
    Ok(Raw { format: "EDF+ annotations", codes: Codes::default(), entries, notes: notes.into_iter().collect() })
}

fn resolve(mut raw: Raw, options: &Options, sidecar: Option<Codes>) -> Result<Labels, String> {
    let tables = [Some(&options.map), sidecar.as_ref(), Some(&raw.codes)];
    let meaning =
        |name: &str| tables.iter().flatten().find_map(|codes| codes.get(name)).or_else(|| vocabulary::common(name));
    let unknown: BTreeSet<&str> =
        raw.entries.iter().map(|entry| entry.3.as_str()).filter(|name| meaning(name).is_none()).collect();
    if let Some(entry) = raw.entries.iter().find(|entry| unknown.contains(entry.3.as_str())) {
        let shown: Vec<String> = unknown
            .iter()
            .take(12)
            .map(|name| name.chars().take(24).collect::<String>().escape_debug().to_string())
            .collect();
        let hint = if raw.format == "AccuSleep" {
            "\n  --map accusleep gives its default digits: 1=REM,2=Wake,3=NREM"
        } else {
            ""
        };
        let example: Vec<_> = shown.iter().map(|name| format!("{name}=STAGE")).collect();
        return Err(format!(
            "line {}: nothing says what the stage codes {} mean, and programs differ\n  give --map {}{hint}",
            entry.0,
            shown.join(", "),
            example.join(",")
        ));
    }
    raw.entries.sort_by(|a, b| a.1.total_cmp(&b.1));
    let mut labels = Labels { format: raw.format, notes: raw.notes, ..Labels::default() };
    for (line, start, duration, name) in raw.entries {
        if !(duration >= 0.0 && start >= -MAX_SECONDS && start + duration <= MAX_SECONDS) {
            return Err(format!("line {line}: a label of {duration} s at {start} s is not within a year of the start"));
        }
        let Some((stage, flagged)) = meaning(&name).filter(|_| duration > 0.0) else { continue };
        let span = Span { start, duration, stage };
        if let Some(last) = labels.hypnogram.0.last_mut().filter(|last| last.end() > start + 1e-6) {
            if *last == span {
                continue;
            } else if last.end() - start > 0.5 * last.duration.min(duration) {
                return Err(format!("line {line}: the label at {start} s overlaps the one at {} s", last.start));
            }
            last.duration = start - last.start;
        }
        labels.hypnogram.0.push(span);
        labels.flagged.0.extend(flagged.then_some(span));
    }
    if labels.hypnogram.0.is_empty() {
        return Err("it holds no sleep stages".into());
    }
    if !labels.flagged.0.is_empty() {
        labels.notes.push(format!(
            "{} labels are flagged as holding an artifact, and keep their stage",
            labels.flagged.0.len()
        ));
    }
    Ok(labels)
}

fn parse(text: &str, options: &Options) -> Result<Raw, String> {
    if options.epoch_seconds.is_some_and(|seconds| !(0.01..=3600.0).contains(&seconds)) {
        return Err("the epoch length must be from 0.01 to 3600 s".into());
    }
    let rows = table::rows(text);
    if rows.is_empty() {
        return Err("it is empty".into());
    }
    columns::read_visbrain(&rows)
        .filter(|_| options.columns == ColumnMap::default())
        .unwrap_or_else(|| columns::read(&rows, options))
}

pub fn read(path: &Path, options: &Options) -> Result<Labels, FileError> {
    let mut start = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(256).read_to_end(&mut start))
        .map_err(FileError::reading(path))?;
    let invalid = |cause: String| FileError::invalid(path, cause);
    let raw = if Header::is_edf(&start) && !start.contains(&b'\n') {
        annotations(path, options)?
    } else if [&b"PK\x03\x04"[..], b"\xd0\xcf\x11\xe0", b"MATLAB", b"SQLite", b"\x1f\x8b"]
        .iter()
        .any(|magic| start.starts_with(magic))
    {
        return Err(invalid("it is a spreadsheet, archive or database\n  export the scores as CSV or text".into()));
    } else {
        parse(&text::read(path)?, options).map_err(invalid)?
    };
    let labels = resolve(raw, options, sidecar_codes(path)).map_err(invalid)?;
    labels.notes.iter().for_each(|note| tracing::info!("{}: {note}", path.display()));
    Ok(labels)
}

impl Labels {
    /// What to tell the user about how these labels fit a signal. They are refused if they belong to another recording.
    pub fn fit(&self, signal_seconds: f64, epoch_seconds: f64) -> Result<Vec<String>, String> {
        let (spans, end) = (&self.hypnogram.0, self.hypnogram.end());
        let lengths = format!("the labels last {end:.0} s and the signal {signal_seconds:.0} s");
        if !spans.iter().any(|span| span.stage != Stage::Unscored && span.start < signal_seconds) {
            return Err(format!("no label lies within the signal: {lengths}"));
        }
        let mut notes = Vec::new();
        if (end - signal_seconds).abs() >= 1.0 {
            let far = (end - signal_seconds).abs() > 0.1 * signal_seconds;
            notes.push(format!(
                "{lengths}; using what they share{}",
                if far { ". Check that they belong together" } else { "" }
            ));
        }
        let length = spans[0].duration;
        if (length - epoch_seconds).abs() > 1e-3
            && 2 * spans.iter().filter(|span| (span.duration - length).abs() < 1e-3).count() > spans.len()
        {
            notes.push(format!(
                "the labels have epochs of {length} s and the model of {epoch_seconds} s; they are matched by majority"
            ));
        }
        Ok(notes)
    }
}

/// Where the labels of a recording are by custom: `a_events.tsv` for `a.edf`, and in BIDS for `a_eeg.edf`.
pub fn beside(recording: &Path) -> std::path::PathBuf {
    let stem = recording.file_stem().unwrap_or_default().to_string_lossy();
    recording.with_file_name(format!(
        "{}_events.tsv",
        stem.strip_suffix("_eeg").filter(|_| stem.starts_with("sub-")).unwrap_or(&stem)
    ))
}
