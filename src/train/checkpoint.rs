//! The state of a run, kept after each pass so that a killed run goes on where it was.

use super::{TrainError, graph::Weights};
use serde::{Deserialize, Serialize};
use std::io::{self, Cursor, Read, Write};
use std::path::Path;
use zip::{ZipArchive, ZipWriter, write::SimpleFileOptions};

const FORMAT: u32 = 1;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct PassRecord {
    pub loss: f64,
    pub held_out_loss: f64,
    pub f1: f64,
    pub seconds: f64,
    pub loading_seconds: f64,
}

#[derive(Serialize, Deserialize)]
pub struct State {
    format: u32,
    /// The recipe and the data, so that another run's checkpoint is not taken for this one's.
    run: serde_json::Value,
    pub history: Vec<PassRecord>,
    #[serde(skip)]
    pub weights: Weights,
    #[serde(skip)]
    pub best: Weights,
    #[serde(skip)]
    pub optimizer: Vec<u8>,
}

impl State {
    pub fn new(run: serde_json::Value, weights: Weights) -> Self {
        Self { format: FORMAT, run, history: Vec::new(), best: weights.clone(), weights, optimizer: Vec::new() }
    }

    pub fn save(&self, path: &Path) -> Result<(), TrainError> {
        let flat = |weights: &Weights| weights.values().flatten().flat_map(|value| value.to_le_bytes()).collect();
        let state = serde_json::to_vec(self).map_err(io::Error::other)?;
        let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
        for (name, bytes) in [
            ("state.json", &state),
            ("weights", &flat(&self.weights)),
            ("best", &flat(&self.best)),
            ("optimizer", &self.optimizer),
        ] {
            archive.start_file(name, SimpleFileOptions::default()).map_err(io::Error::other)?;
            archive.write_all(bytes)?;
        }
        Ok(crate::formats::replace_file(path, archive.finish().map_err(io::Error::other)?.get_ref())?)
    }

    /// Takes over what an earlier run of the same recipe left at `path`, if anything.
    pub fn resume(&mut self, path: &Path) -> Result<(), TrainError> {
        if path.exists() {
            self.read(path).map_err(|cause| TrainError::Checkpoint { path: path.into(), cause })?;
            tracing::info!("resuming after pass {} from {}", self.history.len(), path.display());
        }
        Ok(())
    }

    fn read(&mut self, path: &Path) -> io::Result<()> {
        let mut archive = ZipArchive::new(std::fs::File::open(path)?)?;
        let mut entry = |name: &str| -> io::Result<Vec<u8>> {
            let mut bytes = Vec::new();
            archive.by_name(name)?.read_to_end(&mut bytes).map(|_| bytes)
        };
        let saved: Self = serde_json::from_slice(&entry("state.json")?)?;
        if saved.format != FORMAT {
            return Err(io::Error::other(format!(
                "it is in format {}, and this version reads format {FORMAT}",
                saved.format
            )));
        } else if saved.run != self.run {
            return Err(io::Error::other("it belongs to another recipe or other data"));
        }
        for (name, weights) in [("weights", &mut self.weights), ("best", &mut self.best)] {
            let bytes = entry(name)?;
            if bytes.len() != 4 * weights.values().map(Vec::len).sum::<usize>() {
                return Err(io::Error::other("its weights do not fit the network"));
            }
            weights
                .values_mut()
                .flatten()
                .zip(bytes.as_chunks().0)
                .for_each(|(value, &bytes)| *value = f32::from_le_bytes(bytes));
        }
        (self.history, self.optimizer) = (saved.history, entry("optimizer")?);
        Ok(())
    }
}
