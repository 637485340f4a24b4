//! Model files, and running them with tract.

mod flatten;
pub mod metadata;
mod stream;

pub use metadata::{Metadata, Preprocessing};
pub use stream::{Heads, Stream};

use crate::signal::Role;
use prost::Message;
use sha2::{Digest, Sha256};
use std::{
    collections::HashMap,
    path::Path,
    sync::{Arc, Mutex, OnceLock},
};
use tract_onnx::pb::ModelProto;

const MAX_BYTES: u64 = 256 << 20;

#[derive(Debug, thiserror::Error)]
pub enum ModelError {
    #[error(transparent)]
    Read(#[from] crate::formats::FileError),
    #[error("model {name} is not usable: {cause}")]
    Invalid { name: String, cause: String },
    #[error("the network failed: {0:#}")]
    Run(tract_onnx::prelude::TractError),
}

/// How a network is run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Mode {
    /// Only new samples are computed, this many ticks at a time. A network that cannot be streamed runs once an epoch.
    Streamed(usize),
    /// The whole window, after every tick.
    Windowed,
}

pub struct Model {
    pub name: String,
    pub sha256: String,
    pub metadata: Metadata,
    pub(crate) proto: ModelProto,
    /// Runs that are copied for each animal.
    blank: Mutex<HashMap<Mode, Stream>>,
}

impl Model {
    /// The built-in model for EEG and EMG, or for an EEG alone.
    pub fn built_in(roles: &[Role]) -> Arc<Self> {
        const FILES: [(&str, &[u8]); 2] = [
            ("built-in eeg", include_bytes!("../../models/eeg.onnx")),
            ("built-in eeg-emg", include_bytes!("../../models/eeg-emg.onnx")),
        ];
        static LOADED: [OnceLock<Arc<Model>>; 2] = [const { OnceLock::new() }; 2];
        let which = usize::from(roles.contains(&Role::Emg));
        let load = || Self::parse(FILES[which].0, FILES[which].1).expect("the tests load both built-in models");
        LOADED[which].get_or_init(load).clone()
    }

    pub fn load(path: &Path) -> Result<Arc<Self>, ModelError> {
        Self::parse(&path.display().to_string(), &crate::formats::read_bounded(path, MAX_BYTES)?)
    }

    pub fn parse(name: &str, bytes: &[u8]) -> Result<Arc<Self>, ModelError> {
        let invalid = |cause: String| ModelError::Invalid { name: name.into(), cause };
        let hint = "`somnod-train` makes model files, and its `import` converts PyTorch checkpoints";
        let proto = ModelProto::decode(bytes).map_err(|_| invalid(format!("it is not an ONNX file\n  {hint}")))?;
        let entry = proto.metadata_props.iter().find(|entry| entry.key == metadata::KEY);
        let json = &entry.ok_or_else(|| invalid(format!("it has no somnod metadata\n  {hint}")))?.value;
        let metadata = Metadata::parse(json).map_err(invalid)?;
        let sha256 = Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect();
        Ok(Arc::new(Self { name: name.into(), sha256, metadata, proto, blank: Mutex::default() }))
    }

    /// A fresh run of the network. Animals share the compiled weights.
    pub fn stream(&self, mode: Mode) -> Result<Stream, ModelError> {
        let invalid = |cause: String| ModelError::Invalid { name: self.name.clone(), cause };
        let mut blank = crate::lock(&self.blank);
        if let Some(stream) = blank.get(&mode) {
            return Ok(stream.clone());
        }
        // tract panics on some malformed graphs, and a model file is outside input.
        let compiled = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| Stream::compile(self, mode)))
            .map_err(|_| invalid("its graph is malformed".into()))?
            .map_err(|error| invalid(format!("{error:#}")))?;
        Ok(blank.entry(mode).or_insert(compiled).clone())
    }
}
