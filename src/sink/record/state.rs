//! What an animal carries from one run to the next.

use crate::formats::{FileError, file_name, text};
use crate::{clock, dsp::Calibration, signal::Montage, trigger::Memory};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

const FORMAT: u32 = 1;
/// After a longer break the electrodes may have changed, or the animal.
const CALIBRATION_LASTS_SECONDS: f64 = 12.0 * 3600.0;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct State {
    format: u32,
    at: jiff::Timestamp,
    steady_clock: f64,
    montage: Montage,
    /// The model's preprocessing, since levels mean something else under another.
    calibrated_input: bool,
    calibration: Calibration,
    /// With times counted from `at`.
    rules: BTreeMap<String, Memory>,
}

pub fn path(dir: &Path, animal: &str) -> PathBuf {
    dir.join(format!("{}.state.json", file_name(animal)))
}

impl State {
    pub fn new(
        montage: Montage,
        calibrated_input: bool,
        calibration: Calibration,
        rules: BTreeMap<String, Memory>,
    ) -> Self {
        Self {
            format: FORMAT,
            at: jiff::Timestamp::now(),
            steady_clock: clock::now(),
            montage,
            calibrated_input,
            calibration,
            rules,
        }
    }

    pub fn load(dir: &Path, animal: &str) -> Result<Option<Self>, FileError> {
        let path = path(dir, animal);
        if !path.exists() {
            return Ok(None);
        }
        let value: serde_json::Value = serde_json::from_str(&text::read(&path)?).unwrap_or_default();
        if let Some(format) = value["format"].as_u64().filter(|&format| format > FORMAT.into()) {
            return Err(FileError::invalid(
                &path,
                format!("it is in format {format}, and this somnod reads format {FORMAT}: upgrade somnod"),
            ));
        }
        // A damaged file must not keep the daemon from recording the night.
        serde_json::from_value(value).map(Some).or_else(|_| {
            let aside = path.with_extension("damaged");
            tracing::error!(
                "{} is damaged, so {animal} starts with a new calibration, limits and sham sequence",
                path.display()
            );
            std::fs::copy(&path, &aside)
                .inspect_err(|error| tracing::warn!("it cannot be kept as {}: {error}", aside.display()))
                .ok();
            Ok(None)
        })
    }

    fn age(&self) -> f64 {
        jiff::Timestamp::now().duration_since(self.at).as_secs_f64()
    }

    pub fn calibration_for(&self, montage: &Montage, calibrated_input: bool) -> Option<Calibration> {
        let fits = self.montage == *montage && self.calibrated_input == calibrated_input;
        (fits && self.age().abs() < CALIBRATION_LASTS_SECONDS).then(|| self.calibration.clone())
    }

    /// The rules' memories, with times counted from now. The wall clock may have been set and the steady one
    /// restarted, so the shorter break is believed: limits then last too long rather than too short.
    pub fn memories(&self) -> impl Iterator<Item = (&String, Memory)> {
        let readings = [self.age(), clock::now() - self.steady_clock].into_iter().filter(|&seconds| seconds >= 0.0);
        let elapsed = readings.reduce(f64::min).unwrap_or(0.0);
        self.rules.iter().map(move |(name, memory)| (name, memory.clone().shifted(-elapsed)))
    }
}
