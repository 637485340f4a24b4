//! `somnod-train train`: from a recipe and data to a model file and its figures.

use super::checkpoint::State;
use super::dataset::{Dataset, Example};
use super::fit::{Fit, Sampler};
use super::graph::Graph;
use super::net::{Net, Pass};
use super::recipe::{Group, Recipe};
use super::validate::{FINAL_TICKS, thinned, validate};
use super::{TrainError, export, plot};
use crate::{formats::replace_file, random::Random};
use burn::tensor::Device;
use serde_json::json;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

fn group_of(dataset: &Dataset, recording: usize, by: Group) -> &str {
    let recording = &dataset.recordings[recording];
    if by == Group::Lab { &recording.lab } else { &recording.animal }
}

/// For each fold, the animals or labs that it holds out.
pub fn held_out_groups(mut groups: Vec<&str>, recipe: &Recipe) -> Result<Vec<BTreeSet<String>>, TrainError> {
    groups.sort_unstable();
    groups.dedup();
    let (training, mut random) = (&recipe.training, Random::new(recipe.seed, 1));
    let needed = training.folds.unwrap_or(2);
    if groups.len() < needed {
        let kind = if training.split_by == Group::Lab { "labs" } else { "animals" };
        return Err(TrainError::Data(format!("the split needs {needed} {kind}, and the data has {}", groups.len())));
    }
    (1..groups.len()).rev().for_each(|n| groups.swap(n, random.below(n + 1)));
    let names = groups.iter().map(|name| name.to_string());
    Ok(match training.folds {
        Some(folds) => (0..folds).map(|fold| names.clone().skip(fold).step_by(folds).collect()).collect(),
        None => vec![
            names
                .take(((groups.len() as f64 * training.validation).round() as usize).clamp(1, groups.len() - 1))
                .collect(),
        ],
    })
}

/// `lab.onnx` gives `lab.SUFFIX`.
pub fn beside(out: &Path, suffix: &str) -> PathBuf {
    out.with_extension(suffix)
}

pub fn train(
    recipe: &Recipe,
    dataset: &Dataset,
    data_name: &str,
    device: &Device,
    out: &Path,
) -> Result<(), TrainError> {
    let (by, graph) = (recipe.training.split_by, Graph::new(&recipe.network));
    let folds = held_out_groups((0..dataset.recordings.len()).map(|n| group_of(dataset, n, by)).collect(), recipe)?;
    let examples: Vec<Example> = dataset.examples().collect();
    let (mut reports, mut checkpoints) = (Vec::new(), Vec::new());
    for (fold, held) in (1..).zip(&folds) {
        let file =
            |suffix: &str| beside(out, &if folds.len() > 1 { format!("fold{fold}.{suffix}") } else { suffix.into() });
        let (held_out, rest): (Vec<Example>, Vec<_>) =
            examples.iter().partition(|e| held.contains(group_of(dataset, e.0 as usize, by)));
        tracing::info!(
            "fold {fold} of {}: training on {} epochs, {} held out",
            folds.len(),
            rest.len(),
            held_out.len()
        );
        // Through text, so that numbers compare as they will after a round trip to the checkpoint.
        let run =
            json!(json!({"recipe": recipe, "data": data_name, "epochs": examples.len(), "fold": fold}).to_string());
        let mut state = State::new(run, graph.initial_weights(&mut Random::new(recipe.seed, 2)));
        let checkpoint = file("checkpoint");
        state.resume(&checkpoint)?;
        let sampler = Sampler::new(dataset, rest.into_iter(), &recipe.training);
        let fit = Fit {
            recipe,
            dataset,
            device,
            sampler,
            held_out: &held_out,
            pass: Pass::Train,
            checkpoint: Some(&checkpoint),
        };
        let weights = fit.run(&mut state)?;

        let spread = thinned(dataset, &held_out, FINAL_TICKS);
        let figures = validate(&mut Net::new(graph.clone(), &weights, device), dataset, &spread)?;
        let mut metadata = dataset.metadata.clone();
        let facts = [("recipe", recipe.name.clone()), ("seed", recipe.seed.to_string()), ("data", data_name.into())];
        metadata.provenance.extend(facts.map(|(key, value)| (key.to_string(), value)));
        let model = export::to_onnx(&recipe.network, &metadata, weights);
        replace_file(&file("onnx"), &model)?;
        if fold == 1 {
            replace_file(out, &model)?;
        }
        replace_file(&file("svg"), plot::learning_curves(&state.history).map_err(std::io::Error::other)?.as_bytes())?;
        let (classes, kappa) = (&figures.classes, figures.classes.kappa.unwrap_or(f64::NAN));
        tracing::info!(
            "held out of {data_name}: accuracy {:.3}, kappa {kappa:.3}, macro F1 {:.3}",
            classes.accuracy,
            classes.macro_f1
        );
        reports.push(json!({"held_out": held, "figures": figures, "passes": state.history}));
        checkpoints.push(checkpoint);
    }
    let mean = |name: &str| {
        reports.iter().filter_map(|fold| fold["figures"][name].as_f64()).sum::<f64>() / reports.len() as f64
    };
    let means: serde_json::Map<_, _> = ["accuracy", "kappa", "macro_f1", "log_loss", "explained_variance"]
        .into_iter()
        .map(|name| (name.into(), mean(name).into()))
        .collect();
    let report = json!({"recipe": recipe.name, "data": data_name, "mean": means, "folds": reports});
    replace_file(&beside(out, "json"), format!("{report:#}\n").as_bytes())?;
    checkpoints.iter().try_for_each(std::fs::remove_file)?;
    tracing::info!("wrote {}, with its figures in {}", out.display(), beside(out, "json").display());
    Ok(())
}
