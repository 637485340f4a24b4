//! A recipe: the network, its data and how it is trained.

use super::graph::LIVE_REACH_SECONDS;
use crate::model::{Metadata, Preprocessing, metadata::FORMAT};
use crate::{signal::Role, stage::Stage};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// The papers' eight convolutions and two dense layers.
    Trunk,
    /// Dilated convolutions on calibrated band powers, with a live head.
    Live,
    /// Three convolutions and a mean over each epoch.
    Pooled,
    /// SlumberNet's residual blocks.
    Residual,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Network {
    pub kind: Kind,
    pub channels: Vec<Role>,
    pub epoch_seconds: f64,
    pub window_epochs: usize,
    pub classes: Vec<Stage>,
    /// Filters in each layer or block.
    pub filters: Vec<usize>,
    #[serde(default)]
    pub hidden: usize,
    #[serde(default)]
    pub dropout: f64,
    #[serde(default)]
    pub trunk_dropout: f64,
    #[serde(default)]
    pub artifact_output: bool,
}

fn need(ok: bool, what: &str) -> Result<(), String> {
    if ok { Ok(()) } else { Err(what.into()) }
}

impl Network {
    pub fn metadata(&self) -> Metadata {
        let emg_low_pass = if self.kind == Kind::Residual { 16.0 } else { 25.6 };
        let waveform = Preprocessing::Waveform { unit: None, rms: vec![1.0; self.channels.len()], emg_low_pass };
        let window = (self.epoch_seconds * self.window_epochs as f64) as u32;
        Metadata {
            past_seconds: if self.kind == Kind::Live { LIVE_REACH_SECONDS.saturating_sub(window) } else { 0 },
            format: FORMAT,
            channels: self.channels.clone(),
            rate: crate::dsp::RATE_HZ,
            preprocessing: if self.kind == Kind::Live { Preprocessing::Calibrated } else { waveform },
            epoch_seconds: self.epoch_seconds,
            window_epochs: self.window_epochs,
            classes: self.classes.clone(),
            provenance: BTreeMap::new(),
        }
    }

    pub fn check(&self) -> Result<(), String> {
        self.metadata().check()?;
        let (layers, window) = (self.filters.len(), self.metadata().window_ticks());
        need(self.filters.iter().all(|n| (1..=1024).contains(n)), "each of `filters` must be from 1 to 1024")?;
        need(
            [self.dropout, self.trunk_dropout].iter().all(|p| (0.0..0.95).contains(p)),
            "dropout must be from 0 to 0.95",
        )?;
        need(
            !(self.artifact_output && self.classes.contains(&Stage::Artifact)),
            "Artifact is either a class or an output",
        )?;
        match self.kind {
            Kind::Live => {
                need(layers == 4, "`filters` must list 4 layers")?;
                need((1..=1024).contains(&self.hidden), "`hidden` must be from 1 to 1024")?;
                need(window % 4 == 0 && self.metadata().past_seconds > 0, "the window must be whole seconds, under 120")
            }
            Kind::Trunk => {
                need(layers == 8, "`filters` must list 8 layers")?;
                need((1..=1024).contains(&self.hidden), "`hidden` must be from 1 to 1024")?;
                need(window >= 8, "the window must be 2 s or longer")
            }
            Kind::Pooled => need(layers == 3, "`filters` must list 3 layers"),
            Kind::Residual => {
                let ends_level = (2..=16).contains(&layers) && self.filters[layers - 1] == self.filters[layers - 2];
                need(ends_level, "`filters` must list 2 to 16 blocks, the last two of one width")?;
                need(window <= 120, "the window must be 30 s or shorter")
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase", deny_unknown_fields)]
pub enum Schedule {
    /// Linear from `start` to `peak` over `warm_up` passes, then times exp(-`decay`) each pass.
    Exponential { start: f64, peak: f64, warm_up: usize, decay: f64 },
    /// Linear from zero to `peak` over `warm_up` passes, and back to zero by the last.
    Ramp { peak: f64, warm_up: f64 },
    /// Halved after `patience` passes without a lower training loss, down to `floor`.
    Halving { start: f64, patience: usize, floor: f64 },
}

impl Schedule {
    /// The learning rate `progress` passes into a run of `passes`, given the training loss of each finished pass.
    pub fn rate(&self, progress: f64, passes: usize, losses: &[f64]) -> f64 {
        match *self {
            Self::Exponential { start, peak, warm_up, decay } => {
                let (done, rising) = (progress.floor(), warm_up.saturating_sub(1) as f64);
                if done < rising {
                    start + (peak - start) * done / rising
                } else {
                    peak * (-decay * (done - rising)).exp()
                }
            }
            Self::Ramp { peak, warm_up } if progress < warm_up => peak * progress / warm_up,
            Self::Ramp { peak, warm_up } => peak * (passes as f64 - progress) / (passes as f64 - warm_up),
            Self::Halving { start, patience, floor } => {
                let (mut rate, mut best, mut flat) = (start, f64::INFINITY, 0);
                for &loss in losses {
                    (best, flat) = if loss < best - 1e-4 { (loss, 0) } else { (best, flat + 1) };
                    if flat >= patience {
                        (rate, flat) = ((rate / 2.0).max(floor), 0);
                    }
                }
                rate
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Optimizer {
    Adam,
    RmsProp,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Group {
    #[default]
    Animal,
    Lab,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Training {
    pub passes: usize,
    /// Steps in a pass. By default a pass draws as many examples as there are labelled epochs.
    pub steps: Option<usize>,
    pub batch: usize,
    /// Seconds by which an example is longer than the window; every window in it is trained on.
    #[serde(default)]
    pub extra_seconds: usize,
    pub optimizer: Optimizer,
    pub schedule: Schedule,
    #[serde(default)]
    pub l2: f64,
    pub clip: Option<f64>,
    /// Stop after this many passes without a better validation F1, and keep the best.
    pub patience: Option<usize>,
    #[serde(default)]
    pub min_passes: usize,
    /// How often each class is drawn. Empty means as often as it occurs.
    #[serde(default)]
    pub balance: BTreeMap<Stage, f64>,
    /// The same for each stage with an artifact, where the network has an artifact output.
    #[serde(default)]
    pub artifact_balance: BTreeMap<Stage, f64>,
    /// The share of animals or labs held out, without folds.
    pub validation: f64,
    pub folds: Option<usize>,
    #[serde(default)]
    pub split_by: Group,
}

/// Strengths of the augmentations; zero is off.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Augment {
    pub amplitude: f64,
    pub sign_flip: f64,
    pub window_warp: f64,
    pub time_shift: f64,
    /// For each channel, how far the gain of each single sample may stray from 1.
    pub sample_gain: Vec<f64>,
    pub roll: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Simulated {
    pub mice: usize,
    /// Hours of each. Without it most are brief, so that cold starts abound, and a few run for hours.
    pub hours: Option<f64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Recipe {
    pub name: String,
    pub seed: u64,
    pub network: Network,
    pub training: Training,
    #[serde(default)]
    pub augment: Augment,
    /// The data, unless `--data` names recordings.
    pub simulated: Option<Simulated>,
}

impl Recipe {
    pub fn check(&self) -> Result<(), String> {
        self.network.check()?;
        let (t, a, kind) = (&self.training, &self.augment, self.network.kind);
        need(
            (1..=10_000).contains(&t.passes) && t.steps != Some(0),
            "`passes` must be from 1 to 10000, and `steps` at least 1",
        )?;
        need((2..=4096).contains(&t.batch), "`batch` must be from 2 to 4096")?;
        need(
            t.extra_seconds <= if matches!(kind, Kind::Live | Kind::Trunk) { 600 } else { 0 },
            "`extra_seconds` is at most 600, and only for `trunk` and `live` networks",
        )?;
        need(t.validation > 0.0 && t.validation < 1.0, "`validation` must lie between 0 and 1")?;
        need(t.folds.is_none_or(|folds| folds >= 2), "`folds` must be 2 or more")?;
        need(
            t.l2 >= 0.0 && t.clip.is_none_or(|clip| clip > 0.0),
            "`l2` must not be negative, and `clip` must be positive",
        )?;
        let rates = [0.5, t.passes as f64 - 0.5].map(|progress| t.schedule.rate(progress, t.passes, &[]));
        need(rates.iter().all(|rate| (0.0..=1.0).contains(rate)), "the schedule must give rates from 0 to 1")?;
        let known =
            |(stage, share): (&Stage, &f64)| self.network.classes.contains(stage) && share.is_finite() && *share >= 0.0;
        need(
            t.balance.iter().chain(&t.artifact_balance).all(known),
            "`balance` takes the network's classes, with shares of 0 or more",
        )?;
        let mut strengths =
            [a.amplitude, a.sign_flip, a.window_warp, a.time_shift].into_iter().chain(a.sample_gain.iter().copied());
        need(strengths.all(|x| (0.0..=1.0).contains(&x)), "augmentation strengths must be from 0 to 1")?;
        let moves_time = a.window_warp > 0.0 || a.time_shift > 0.0 || a.roll;
        need(!moves_time || t.extra_seconds == 0, "warp, shift and roll need single windows")?;
        need(
            kind != Kind::Live || *a == Augment::default(),
            "a `live` network reads no waveform, so has none to augment",
        )?;
        let sized = |s: Simulated| {
            (2..=100_000).contains(&s.mice) && s.hours.is_none_or(|hours| (0.02..=240.0).contains(&hours))
        };
        need(self.simulated.is_none_or(sized), "`simulated` takes 2 to 100000 mice of 0.02 to 240 hours")
    }
}
