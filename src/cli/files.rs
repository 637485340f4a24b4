//! `info`, `labels`, `simulate` and `report`.

use super::score::{Subject, protect_signal};
use super::{print, within};
use crate::formats::edf::{EdfReader, EdfWriter, Header, Signal, record_shape};
use crate::formats::{FileError, labels, replace_file};
use crate::simulate::{self, FULL_SCALE, Mouse, Protocol};
use crate::stage::{Hypnogram, Span};
use crate::{error::Error, model::Model, report, trigger::Hours};
use serde_json::json;
use std::path::{Path, PathBuf};

/// How the subject of a simulated file begins.
pub const SIMULATED: &str = "simulated-mouse";
const LABEL_SECONDS: f64 = 4.0;

#[derive(clap::Args)]
pub struct Info {
    file: PathBuf,
    #[arg(long)]
    json: bool,
}

impl Info {
    pub fn run(self) -> Result<(), Error> {
        if self.file.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("onnx")) {
            let model = Model::load(&self.file)?;
            return print(format!("{:#}", json!({"sha256": model.sha256, "metadata": model.metadata})));
        }
        let EdfReader { header, duration, records, .. } = EdfReader::open(&self.file)?;
        let (channels, gaps) = (header.channels(), duration - records as f64 * header.record_seconds);
        if self.json {
            return print(
                json!({"duration": duration, "channels": channels, "start": header.start, "gap_seconds": gaps}),
            );
        }
        let start = header.start.map_or("an unknown time".into(), |start| start.to_string());
        print(format!(
            "{duration:.1} s ({:.2} h) from {start}{}",
            duration / 3600.0,
            if gaps > 0.01 { format!(", {gaps:.1} s of it in gaps") } else { String::new() }
        ))?;
        (1..).zip(channels).try_for_each(|(n, channel)| {
            print(format!(
                "{n:>3}  {:<18}{:>10} Hz  {}",
                channel.label.escape_debug().to_string(),
                channel.rate,
                channel.unit.escape_debug()
            ))
        })
    }
}

#[derive(clap::Args)]
pub struct Labels {
    file: PathBuf,
    #[command(flatten)]
    options: labels::Options,
}

impl Labels {
    pub fn run(self) -> Result<(), Error> {
        let labels = labels::read(&self.file, &self.options)?;
        tracing::info!("{}: read as {}", self.file.display(), labels.format);
        print(labels::write::bids(&labels.hypnogram).trim_end())
    }
}

#[derive(clap::Args)]
pub struct Simulate {
    out: PathBuf,
    #[arg(long, default_value_t = 1.0, value_parser = within(0.001..=8784.0))]
    hours: f64,
    /// Fixes the animal, its rig and its day
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(..1 << 63))]
    seed: u64,
    #[arg(long, value_name = "HZ", default_value_t = 256.0, value_parser = within(crate::signal::RATES_HZ))]
    rate: f64,
    /// Keep the mouse awake for this many hours
    #[arg(long, value_name = "HOURS", value_parser = within(0.0..=48.0))]
    deprive: Option<f64>,
    /// ... from this hour on
    #[arg(long, value_name = "HOUR", default_value_t = 0.0, requires = "deprive", value_parser = within(0.0..=8784.0))]
    deprive_from: f64,
    /// Enter REM after five minutes
    #[arg(long)]
    early_rem: bool,
}

impl Simulate {
    pub fn run(self) -> Result<(), Error> {
        protect_signal(&self.out)?;
        let deprivation = self.deprive.map(|hours| (3600.0 * self.deprive_from, 3600.0 * hours));
        let mut mouse = Mouse::new(
            self.seed,
            self.rate,
            Protocol { deprivation, early_rem: self.early_rem, ..Protocol::default() },
        );
        let (samples, seconds) = record_shape(self.rate);
        let signals = simulate::channels(self.rate)
            .iter()
            .map(|channel| Signal::spanning(&channel.label, &channel.unit, FULL_SCALE, samples, 2))
            .collect();
        let header = Header::new(&format!("{SIMULATED}-{}", self.seed), None, 2, seconds, signals, 24);
        let mut writer =
            EdfWriter::new(std::fs::File::create(&self.out).map_err(FileError::writing(&self.out))?, header);
        let (records, mut truth, mut frames) =
            ((self.hours * 3600.0 / seconds).round(), Hypnogram::default(), Vec::new());
        for _ in 0..records as u64 {
            frames.clear();
            frames
                .extend((0..samples).map(|_| mouse.labelled_sample(&mut truth)).map(|[eeg, emg]| [eeg, emg, 0.0, 0.0]));
            writer.write_record(&frames).map_err(FileError::writing(&self.out))?;
        }
        let starts = (0..).map(|n| f64::from(n) * LABEL_SECONDS).take_while(|&start| start < records * seconds - 1e-6);
        let epoch = |start: f64| {
            let duration = LABEL_SECONDS.min(records * seconds - start);
            Span { start, duration, stage: truth.majority(start, start + duration) }
        };
        Ok(replace_file(
            &labels::beside(&self.out),
            labels::write::bids(&Hypnogram(starts.map(epoch).collect())).as_bytes(),
        )?)
    }
}

#[derive(clap::Args)]
#[command(mut_arg("file", |file| file.help("A folder that `run` recorded in, saved events, a label file, or an EDF or BDF file")))]
pub struct Report {
    #[command(flatten)]
    subject: Subject,
    /// The folder for report.html and the tables
    #[arg(long, value_name = "DIR", default_value = "report")]
    out: PathBuf,
    /// Stages for an EDF file, in place of scoring it
    #[arg(long, value_name = "FILE")]
    labels: Option<PathBuf>,
    #[command(flatten)]
    options: labels::Options,
    /// The hours of light
    #[arg(long, value_name = "FROM-TO", default_value = "07:00-19:00", value_parser = |text: &str| Hours::try_from(text.to_string()))]
    lights: Hours,
    /// The local time at which a file starts, as in 2027-01-31T09:30, if it does not say
    #[arg(long, value_name = "TIME")]
    start: Option<jiff::civil::DateTime>,
}

fn holds_events(path: &Path) -> Result<bool, FileError> {
    let mut head = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| std::io::Read::read_to_end(&mut std::io::Read::take(file, 256), &mut head))
        .map_err(FileError::reading(path))?;
    Ok(crate::formats::text::decode(&head).trim_start().starts_with('{'))
}

impl Report {
    fn animals(&self) -> Result<Vec<report::Animal>, Error> {
        let file = &self.subject.file;
        if file.is_dir() {
            return report::from_journals(&crate::recording::journal::find(file)?);
        } else if holds_events(file)? {
            return report::from_journals(std::slice::from_ref(file));
        }
        let has_signal = EdfReader::open_quietly(file).is_ok_and(|edf| !edf.header.channels().is_empty());
        let labels = self
            .labels
            .as_ref()
            .or((!has_signal).then_some(file))
            .map(|path| labels::read(path, &self.options))
            .transpose()?;
        Ok(vec![match labels {
            Some(labels) if !has_signal => {
                report::Animal::labelled(&file.file_stem().unwrap_or_default().to_string_lossy(), labels.hypnogram)
            }
            labels => report::from_recording(&self.subject.only()?, labels.map(|labels| labels.hypnogram))?,
        }])
    }

    pub fn run(self) -> Result<(), Error> {
        let mut animals = self.animals()?;
        let is_chosen = |animal: &report::Animal| self.subject.animal.as_ref().is_none_or(|id| *id == animal.name);
        animals.retain(|animal| is_chosen(animal) && !animal.hypnogram.0.is_empty());
        if animals.is_empty() {
            return Err(FileError::invalid(&self.subject.file, "it holds no stages to report").into());
        }
        animals.iter_mut().for_each(|animal| animal.start = self.start.or(animal.start));
        print(report::write(&animals, self.lights, &self.out)?.display())
    }
}
