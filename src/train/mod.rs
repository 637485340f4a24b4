//! Networks, recipes and export: everything behind `somnod-train`.

mod augment;
mod checkpoint;
pub mod corpus;
pub mod dataset;
mod export;
pub mod finetune;
mod fit;
mod graph;
pub mod import;
mod net;
mod pickle;
mod plot;
pub mod recipe;
pub mod run;
pub mod simulated;
#[cfg(test)]
mod tests;
pub mod torch;
mod validate;

use crate::{formats::FileError, model::ModelError};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum TrainError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Model(#[from] ModelError),
    #[error("the scratch file beside the output failed: {0}")]
    Scratch(#[from] std::io::Error),
    #[error("{0}")]
    Data(String),
    #[error("cannot resume from {}: {cause}\n  delete it to start afresh, or choose another --out", path.display())]
    Checkpoint { path: PathBuf, cause: std::io::Error },
    #[error("the optimizer's state could not be kept: {0}")]
    Optimizer(String),
    #[error("the loss stopped being a number in pass {pass}, at a learning rate of {rate:e}\n  lower the rate")]
    Diverged { pass: usize, rate: f64 },
}

impl TrainError {
    fn optimizer(cause: impl ToString) -> Self {
        Self::Optimizer(cause.to_string())
    }
}

/// A bar on stderr, hidden when that is not a terminal.
fn progress(length: usize, what: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len}, {eta} left")
        .unwrap_or(ProgressStyle::default_bar());
    ProgressBar::new(length as u64).with_style(style).with_message(what).with_finish(ProgressFinish::AndClear)
}
