//! Hypnograms in the formats that viewers open.

use crate::formats::edf::{Annotation, EdfWriter, Header};
use crate::stage::{Hypnogram, Stage};
use std::{fmt::Write, io::Cursor, path::Path};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Format {
    /// BIDS events: onset, duration, stage
    Bids,
    /// AccuSleePy CSV: a digit for each epoch
    Accusleep,
    /// Visbrain and somnotate: a state and its end time
    Visbrain,
    /// EDF+ annotations
    Edf,
}

impl Format {
    pub fn for_name(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_lowercase().as_str() {
            "tsv" => Some(Self::Bids),
            "csv" => Some(Self::Accusleep),
            "txt" | "hyp" => Some(Self::Visbrain),
            "edf" => Some(Self::Edf),
            _ => None,
        }
    }
}

fn seconds(value: f64) -> f64 {
    (value * 1e6).round() / 1e6
}

pub fn bids(hypnogram: &Hypnogram) -> String {
    hypnogram.0.iter().fold("onset\tduration\tstage\n".to_string(), |mut text, span| {
        _ = writeln!(text, "{}\t{}\t{}", seconds(span.start), seconds(span.duration), span.stage);
        text
    })
}

/// `hypnogram` must start at 0 and have no holes. `start` is the recording's, so that a viewer lines the two up.
pub fn render(format: Format, hypnogram: &Hypnogram, start: Option<jiff::civil::DateTime>) -> std::io::Result<Vec<u8>> {
    let text = match format {
        Format::Bids => bids(hypnogram),
        Format::Accusleep => {
            let digit = |stage: Stage| ["2\n", "3\n", "3\n", "1\n", "-1\n", "-1\n"][stage as usize];
            std::iter::once("brain_state\n").chain(hypnogram.0.iter().map(|span| digit(span.stage))).collect()
        }
        Format::Visbrain => {
            // Visbrain knows human stages only, and has no word for unscored.
            let view = |stage: Stage| if stage.is_known() { stage.merged() } else { Stage::Artifact };
            let name = |stage: Stage| ["Wake", "N2", "N2", "REM", "Art", "Art"][stage as usize];
            let rows: String = hypnogram
                .bouts(view)
                .iter()
                .map(|bout| format!("{}\t{}\n", name(bout.stage), seconds(bout.end())))
                .collect();
            format!("*Duration_sec\t{}\n*Datafile\tUnspecified\n{rows}", seconds(hypnogram.end()))
        }
        Format::Edf => {
            let mut writer = EdfWriter::new(Cursor::new(Vec::new()), Header::new("X", start, 2, 0.0, Vec::new(), 80));
            for bout in hypnogram.bouts(|stage| stage) {
                writer.annotate(&Annotation {
                    onset: bout.start,
                    duration: bout.duration,
                    text: bout.stage.to_string(),
                });
                writer.write_record(&[])?;
            }
            return Ok(std::mem::take(writer.output().get_mut()));
        }
    };
    Ok(text.into_bytes())
}
