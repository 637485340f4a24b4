//! `somnod-train finetune`: from a model and a lab's labels to the lab's own model.

use super::checkpoint::State;
use super::dataset::{Dataset, Example};
use super::fit::{Fit, Sampler};
use super::graph::{Graph, Weights};
use super::net::{Net, Pass};
use super::recipe::{Augment, Group, Kind, Network, Optimizer, Recipe, Schedule, Simulated, Training};
use super::validate::{FINAL_TICKS, thinned, validate};
use super::{TrainError, corpus, export, run, simulated};
use crate::formats::{folder_of, labels, replace_file};
use crate::{dsp::ticks, evaluate::Agreement, model::Model, stage::Stage};
use burn::tensor::Device;
use serde_json::json;
use std::collections::BTreeSet;
use std::path::Path;

/// With fewer animals than this, every fourth block of time is held out in place of whole animals.
const ANIMALS_TO_SPLIT: usize = 3;
const BLOCK_TICKS: u32 = 4 * 150;
/// Simulated mice make up this share of the examples, so that what the labels lack is not forgotten.
const REHEARSED: f64 = 0.25;

pub struct Tuning<'a> {
    pub base: &'a Model,
    pub entries: &'a [corpus::Entry],
    pub options: &'a labels::Options,
    pub device: &'a Device,
    pub steps: usize,
    pub rate: f64,
    pub seed: u64,
}

impl Tuning<'_> {
    fn recipe(&self, network: Network) -> Recipe {
        let shares = [0.36, 0.38, 0.06, 0.17, 0.03];
        let training = Training {
            passes: 4,
            steps: Some(self.steps.div_ceil(4)),
            batch: if network.kind == Kind::Live { 16 } else { 32 },
            extra_seconds: if network.kind == Kind::Live { 20 } else { 0 },
            optimizer: Optimizer::Adam,
            schedule: Schedule::Ramp { peak: self.rate, warm_up: 0.4 },
            l2: 0.0,
            clip: None,
            patience: None,
            min_passes: 0,
            balance: Stage::CLASSES.into_iter().zip(shares).collect(),
            artifact_balance: Default::default(),
            validation: 0.25,
            folds: None,
            split_by: Group::Animal,
        };
        Recipe {
            name: "finetune".into(),
            seed: self.seed,
            augment: Augment { sign_flip: if network.kind == Kind::Live { 0.0 } else { 0.5 }, ..Augment::default() },
            network,
            training,
            simulated: None,
        }
    }

    /// The examples held out, those trained on, and how they were parted.
    fn split(&self, dataset: &Dataset, recipe: &Recipe) -> Result<(Vec<Example>, Vec<Example>, String), TrainError> {
        let animals: BTreeSet<_> = self.entries.iter().map(|entry| entry.animal.as_str()).collect();
        if animals.len() >= ANIMALS_TO_SPLIT {
            let held = run::held_out_groups(animals.into_iter().collect(), recipe)?.remove(0);
            let (held_out, rest) =
                dataset.examples().partition(|example| held.contains(&dataset.recordings[example.0 as usize].animal));
            return Ok((held_out, rest, format!("the animals {}", Vec::from_iter(held).join(", "))));
        }
        let is_held = |tick: u32| tick / BLOCK_TICKS % 4 == 2;
        // No label that is taught, nor the window around it, may lie in a held-out block.
        let margin = (dataset.metadata.window_ticks() + ticks(recipe.training.extra_seconds as f64)) as u32;
        let rest = dataset
            .examples()
            .filter(|&(_, tick)| ![tick.saturating_sub(margin), tick, tick + margin].into_iter().any(is_held));
        Ok((
            dataset.examples().filter(|example| is_held(example.1)).collect(),
            rest.collect(),
            "every fourth block of 150 s".into(),
        ))
    }

    /// Writes the model, and returns the held-out figures as text.
    pub fn run(&self, out: &Path) -> Result<String, TrainError> {
        let unknown = || {
            TrainError::Data(format!("{} was not written by somnod-train, so its layers are not known", self.base.name))
        };
        let (network, weights) = export::from_onnx(self.base).ok_or_else(unknown)?;
        let (recipe, mut dataset) =
            (self.recipe(network.clone()), Dataset::new(network.clone(), self.base.metadata.clone(), folder_of(out))?);
        corpus::fill(&mut dataset, self.entries, self.options)?;
        let (held_out, rest, manner) = self.split(&dataset, &recipe)?;
        if held_out.len() < 10 || rest.len() < 30 {
            return Err(TrainError::Data(format!(
                "{} labelled epochs are too few to learn from and to check on\n  label ten minutes at least",
                held_out.len() + rest.len()
            )));
        }
        for stage in Stage::MAIN {
            let lacks = |examples: &[Example]| {
                !examples.iter().any(|&example| dataset.epoch_label(example).state.merged() == stage)
            };
            if lacks(&rest) || lacks(&held_out) {
                tracing::warn!(
                    "no {stage} is among the {}",
                    if lacks(&rest) {
                        "training labels, so it is not adapted"
                    } else {
                        "held-out labels, so the figures do not cover it"
                    }
                );
            }
        }
        let mut sampler = Sampler::new(&dataset, rest.into_iter(), &recipe.training);
        if network.kind == Kind::Live {
            simulated::fill(&mut dataset, Simulated { mice: 60, hours: Some(0.4) }, self.seed)?;
            let rehearsed = dataset.examples().filter(|example| example.0 as usize >= self.entries.len());
            sampler = sampler.mixed_with(Sampler::new(&dataset, rehearsed, &recipe.training), REHEARSED);
        }
        let fit = Fit {
            recipe: &recipe,
            dataset: &dataset,
            device: self.device,
            sampler,
            held_out: &held_out,
            pass: Pass::Tune,
            checkpoint: None,
        };
        let tuned = fit.run(&mut State::new(json!(null), weights.clone()))?;
        let held_out = thinned(&dataset, &held_out, FINAL_TICKS);
        let judge = |weights: &Weights| {
            validate(&mut Net::new(Graph::new(&network), weights, self.device), &dataset, &held_out)
                .map(|figures| figures.three_stage)
        };
        let (before, after) = (judge(&weights)?, judge(&tuned)?);

        let mut metadata = self.base.metadata.clone();
        let origin = format!("{} ({}), on {} recordings", self.base.name, self.base.sha256, self.entries.len());
        metadata.provenance.insert("fine-tuned from".into(), origin);
        replace_file(out, &export::to_onnx(&network, &metadata, tuned))?;
        let worse = after.macro_f1 < before.macro_f1 || after.accuracy < before.accuracy;
        replace_file(
            &run::beside(out, "json"),
            format!("{:#}\n", json!({"held_out": manner, "before": before, "after": after, "worse": worse})).as_bytes(),
        )?;
        if worse {
            tracing::warn!(
                "the new model is worse than {} on the held-out labels\n  keep the old one, or label more",
                self.base.name
            );
        }
        let line = |name: &str, figures: &Agreement| {
            let classes =
                String::from_iter(Stage::MAIN.map(|stage| format!(", {stage} F1 {:.3}", figures.classes[&stage].f1)));
            format!(
                "{name:>7}: accuracy {:.3}, kappa {:.3}{classes}",
                figures.accuracy,
                figures.kappa.unwrap_or(f64::NAN)
            )
        };
        Ok(format!(
            "Held out: {manner}, {} epochs, without smoothing\n{}\n{}",
            after.epochs,
            line("before", &before),
            line("after", &after)
        ))
    }
}
