//! The config file: strict TOML, with errors that name the line.

mod check;
mod salvage;
#[cfg(test)]
mod tests;

use crate::formats::{FileError, folder_of, text};
use crate::model::{Mode, Model, ModelError};
use crate::{lsl, scorer, signal::Wanted, sink::record, source, stimulus, trigger::Rule};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A label, a number counted from 1, or a list of those.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a channel's label or number")]
pub enum Channels {
    Label(String),
    Number(u32),
    List(Vec<Channels>),
}

impl Channels {
    fn names(&self) -> Vec<String> {
        match self {
            Self::Label(label) => vec![label.clone()],
            Self::Number(number) => vec![number.to_string()],
            Self::List(list) => list.iter().flat_map(Self::names).collect(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Animal {
    /// May be left out where there is one source.
    pub source: String,
    pub eeg: Option<Channels>,
    pub emg: Option<Channels>,
    pub model: Option<PathBuf>,
    #[serde(rename = "rule")]
    pub rules: Vec<Rule>,
}

impl Default for Animal {
    fn default() -> Self {
        Self { source: String::new(), eeg: None, emg: None, model: None, rules: vec![Rule::default()] }
    }
}

impl Animal {
    pub fn wanted(&self) -> Wanted {
        Wanted {
            eeg: self.eeg.iter().flat_map(Channels::names).collect(),
            emg: self.emg.iter().flat_map(Channels::names).next(),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Http {
    /// An address and port, or `off`.
    pub listen: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub http: Http,
    pub lsl: lsl::Settings,
    pub record: Option<record::Settings>,
    pub scoring: scorer::Settings,
    #[serde(rename = "source")]
    pub sources: BTreeMap<String, source::Settings>,
    #[serde(rename = "output")]
    pub outputs: BTreeMap<String, stimulus::Settings>,
    #[serde(rename = "animal")]
    pub animals: BTreeMap<String, Animal>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let (mut config, text): (Self, _) = text::read_toml(path)?;
        let files = config.sources.values_mut().filter_map(|source| match source {
            source::Settings::File(file) => Some(&mut file.path),
            _ => None,
        });
        let models = config.animals.values_mut().filter_map(|animal| animal.model.as_mut());
        for relative in files.chain(models).chain(config.record.as_mut().map(|record| &mut record.dir)) {
            *relative = folder_of(path).join(&relative);
        }
        config.settled().map_err(|flaw| FileError::invalid(path, flaw.explain(path, &text)))
    }

    fn has_amplifier_for(&self, output: &stimulus::Settings) -> bool {
        let stimulus::Settings::Pinnacle { source, .. } = output else { return true };
        self.amplifier(source).is_some_and(|amplifier| amplifier.device.pod().is_some())
    }

    /// Fills in what may be left out, and checks the whole.
    pub fn settled(mut self) -> Result<Self, check::Flaw> {
        if let Some(only) = self.sources.keys().next().filter(|_| self.sources.len() == 1) {
            self.animals
                .values_mut()
                .filter(|animal| animal.source.is_empty())
                .for_each(|animal| animal.source = only.clone());
        }
        self.check().map(|()| self)
    }

    /// As a journal keeps it.
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::to_value(self).unwrap_or_default()
    }

    /// Loads and compiles each model file once.
    pub fn models(&self) -> Result<BTreeMap<PathBuf, Arc<Model>>, ModelError> {
        let paths: std::collections::BTreeSet<_> =
            self.animals.values().filter_map(|animal| animal.model.clone()).collect();
        let load = |path: PathBuf| {
            let model = Model::load(&path)?;
            model.stream(Mode::Streamed(1)).map(|_| (path, model))
        };
        paths.into_iter().map(load).collect()
    }

    /// The amplifier that a source reads, if it is one.
    pub fn amplifier(&self, source: &str) -> Option<&crate::device::Settings> {
        match self.sources.get(source)? {
            source::Settings::Serial(settings) => Some(settings),
            _ => None,
        }
    }

    /// The TTL pins of a source that are outputs, counted from 0.
    pub fn pins(&self, name: &str) -> Vec<u8> {
        let pin = |output: &stimulus::Settings| match output {
            stimulus::Settings::Pinnacle { source, pin } if source == name => Some(pin - 1),
            _ => None,
        };
        self.outputs.values().filter_map(pin).collect()
    }

    pub fn markers(&self) -> impl Iterator<Item = &stimulus::Settings> {
        self.outputs.values().filter(|output| output.is_marker())
    }

    /// Sets LSL up, unless nothing here speaks it.
    pub fn prepare_lsl(&self) -> Result<(), lsl::LslError> {
        let outlets = self.markers().count() + if self.lsl.outlets { 3 * self.animals.len() } else { 0 };
        let reads = self.sources.values().any(|source| matches!(source, source::Settings::Lsl(_)));
        if reads || outlets > 0 { self.lsl.apply(outlets) } else { Ok(()) }
    }
}
