//! What a model file says about itself, as JSON under the ONNX metadata key `somnod`.

use crate::{
    dsp::{Input, LEVELS, RATE_HZ, TICK, TICK_SECONDS, ticks},
    signal::{MAX_LANES, Role, microvolts_per},
    stage::Stage,
};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub const KEY: &str = "somnod";
pub const FORMAT: u32 = 1;
const MAX_WINDOW_SECONDS: f64 = 300.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Preprocessing {
    /// Band powers against their running levels, in `levels`.
    Calibrated,
    /// Filtered waveforms, in `signal`.
    Waveform {
        /// The unit the network learnt in. Without one, or if the source has none, each channel is scaled to `rms`.
        unit: Option<String>,
        /// The size of each channel in the training data.
        rms: Vec<f32>,
        emg_low_pass: f64,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Metadata {
    pub format: u32,
    pub channels: Vec<Role>,
    pub rate: f64,
    pub preprocessing: Preprocessing,
    pub epoch_seconds: f64,
    /// The `epoch` output describes the middle one of these.
    pub window_epochs: usize,
    /// How much the network reads before its window.
    #[serde(default)]
    pub past_seconds: u32,
    pub classes: Vec<Stage>,
    #[serde(default)]
    pub provenance: BTreeMap<String, String>,
}

/// The form of a network's input.
pub struct Shape {
    pub rows: usize,
    /// The numbers that a tick adds to each row.
    pub width: usize,
}

impl Metadata {
    /// Whether the network reads band powers, and not waveforms.
    pub fn reads_levels(&self) -> bool {
        self.preprocessing == Preprocessing::Calibrated
    }

    pub fn shape(&self) -> Shape {
        if self.reads_levels() {
            Shape { rows: LEVELS, width: 1 }
        } else {
            Shape { rows: self.channels.len(), width: TICK }
        }
    }

    /// The part of a tick that the network reads, row after row.
    pub fn values<'a>(&self, input: &'a Input) -> &'a [f32] {
        if self.reads_levels() { &input.levels } else { input.wave[..self.channels.len()].as_flattened() }
    }

    pub fn epoch_ticks(&self) -> usize {
        ticks(self.epoch_seconds)
    }

    pub fn window_ticks(&self) -> usize {
        self.epoch_ticks() * self.window_epochs
    }

    /// Ticks that one answer depends on.
    pub fn reach_ticks(&self) -> usize {
        self.window_ticks() + ticks(self.past_seconds.into())
    }

    /// Ticks of the window on either side of its middle epoch.
    pub fn margin_ticks(&self) -> usize {
        self.epoch_ticks() * (self.window_epochs / 2)
    }

    pub fn parse(json: &str) -> Result<Self, String> {
        let value: serde_json::Value = serde_json::from_str(json).map_err(|error| error.to_string())?;
        if let Some(format) = value["format"].as_u64().filter(|&format| format != u64::from(FORMAT)) {
            return Err(format!("it is in format {format}, and this somnod reads format {FORMAT}: upgrade somnod"));
        }
        let metadata: Self = serde_json::from_value(value).map_err(|error| error.to_string())?;
        metadata.check().map(|()| metadata)
    }

    pub fn check(&self) -> Result<(), String> {
        let need = |ok: bool, what: &str| if ok { Ok(()) } else { Err(what.to_string()) };
        let eeg = self.channels.iter().take_while(|&&role| role == Role::Eeg).count();
        let lanes = self.channels.len();
        need(
            eeg >= 1 && lanes <= (eeg + 1).min(MAX_LANES),
            "channels must be EEG and then at most one EMG, four in all",
        )?;
        need(self.rate == RATE_HZ, "the rate must be 64 Hz")?;
        let whole_ticks = self.epoch_seconds >= 1.0 && (self.epoch_seconds / TICK_SECONDS).fract() == 0.0;
        need(whole_ticks, "the epoch must be at least 1 s and a multiple of 0.25 s")?;
        let seconds = self.epoch_seconds * self.window_epochs as f64 + f64::from(self.past_seconds);
        need(
            self.window_epochs % 2 == 1 && seconds <= MAX_WINDOW_SECONDS,
            "the window must be an odd number of epochs, and with its past 300 s at most",
        )?;
        let distinct = Stage::CLASSES.iter().filter(|class| self.classes.contains(class)).count();
        need(
            distinct >= 2 && distinct == self.classes.len(),
            "classes must be two or more different stages, without Unscored",
        )?;
        match &self.preprocessing {
            Preprocessing::Calibrated => need(eeg == 1, "calibrated preprocessing reads one EEG"),
            Preprocessing::Waveform { unit, rms, emg_low_pass } => {
                need(
                    unit.as_deref().is_none_or(|unit| microvolts_per(unit).is_some()),
                    "the unit must be V, mV, uV or nV",
                )?;
                need(
                    rms.len() == lanes && rms.iter().all(|x| x.is_normal() && *x > 0.0),
                    "each channel needs a positive rms",
                )?;
                need((1.0..=32.0).contains(emg_low_pass), "the EMG low-pass must lie between 1 and 32 Hz")
            }
        }
    }
}
