//! Figures of a network on held-out epochs, without smoothing.

use super::dataset::{Dataset, Example};
use super::{net::Net, recipe::Augment};
use crate::evaluate::{Agreement, Tally, three_stage};
use crate::{
    random::Random,
    stage::{Probabilities, Stage},
};
use serde::Serialize;

#[derive(Clone, Debug, Serialize)]
pub struct Figures {
    /// Over the network's own classes.
    #[serde(flatten)]
    pub classes: Agreement,
    pub three_stage: Agreement,
    pub log_loss: f64,
    /// The mean over classes of 1 - Var(truth - p) / Var(truth).
    pub explained_variance: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub artifacts: Option<ArtifactFigures>,
}

/// For a network with an artifact output.
#[derive(Clone, Debug, Serialize)]
pub struct ArtifactFigures {
    pub detection_f1: f64,
    pub clean_epochs: Agreement,
    pub artifact_epochs: Agreement,
}

struct Outcome {
    label: Stage,
    p: Probabilities,
    /// Whether it is an artifact, and whether the network said so.
    artifact: (bool, bool),
}

fn variance(values: impl Iterator<Item = f64> + Clone) -> f64 {
    let count = values.clone().count().max(1) as f64;
    let mean = values.clone().sum::<f64>() / count;
    values.map(|value| (value - mean).powi(2)).sum::<f64>() / count
}

fn summarise(outcomes: &[Outcome], has_artifact_output: bool) -> Figures {
    let pairs = || outcomes.iter().map(|outcome| (outcome.label, outcome.p.best()));
    let explained = Stage::CLASSES.into_iter().filter_map(|class| {
        let truth = move |outcome: &Outcome| f64::from(u8::from(outcome.label == class));
        let spread = variance(outcomes.iter().map(truth));
        (spread > 0.0).then(|| 1.0 - variance(outcomes.iter().map(|o| truth(o) - f64::from(o.p.of(class)))) / spread)
    });
    let explained: Vec<f64> = explained.collect();
    let among =
        |artifact| three_stage(pairs().zip(outcomes).filter(|(_, o)| o.artifact.0 == artifact).map(|(pair, _)| pair));
    let count = |case| outcomes.iter().filter(|outcome| outcome.artifact == case).count() as f64;
    Figures {
        classes: pairs().collect::<Tally>().agreement(),
        three_stage: three_stage(pairs()),
        log_loss: outcomes.iter().map(|o| -f64::from(o.p.of(o.label).max(1e-7)).ln()).sum::<f64>()
            / outcomes.len().max(1) as f64,
        explained_variance: explained.iter().sum::<f64>() / explained.len().max(1) as f64,
        artifacts: has_artifact_output.then(|| ArtifactFigures {
            detection_f1: 2.0 * count((true, true))
                / (2.0 * count((true, true)) + count((true, false)) + count((false, true))).max(1.0),
            clean_epochs: among(false),
            artifact_epochs: among(true),
        }),
    }
}

/// Held-out epochs are thinned until the network reads this many ticks: after each pass, and for the final figures.
pub const TICKS_PER_CHECK: usize = 600_000;
pub const FINAL_TICKS: usize = 12_000_000;

/// An even spread of `examples`, of which the network reads at most `ticks`.
pub fn thinned(dataset: &Dataset, examples: &[Example], ticks: usize) -> Vec<Example> {
    let step = (examples.len() * dataset.metadata.reach_ticks()).div_ceil(ticks);
    examples.iter().copied().step_by(step.max(1)).collect()
}

pub fn validate(net: &mut Net, dataset: &Dataset, examples: &[Example]) -> std::io::Result<Figures> {
    let (network, mut outcomes) = (&dataset.network, Vec::new());
    for chunk in examples.chunks(64) {
        let heads = net.predict(&dataset.batch(chunk, 0, &Augment::default(), &mut Random::new(0, 0))?);
        for (n, (&example, row)) in chunk.iter().zip(heads[0].chunks_exact(network.classes.len())).enumerate() {
            let (label, mut p) = (dataset.epoch_label(example), Probabilities::default());
            network.classes.iter().zip(row).for_each(|(&class, &value)| p.0[class as usize] = value);
            let artifact = (label.artifact, network.artifact_output && heads[heads.len() - 1][n] > 0.5);
            outcomes.extend(label.class(network).map(|label| Outcome { label, p, artifact }));
        }
    }
    Ok(summarise(&outcomes, network.artifact_output))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn log_loss_and_explained_variance_match_a_worked_example() {
        let outcome = |label, wake: f32| Outcome {
            label,
            p: Probabilities([wake, 1.0 - wake, 0.0, 0.0, 0.0]),
            artifact: (false, false),
        };
        let figures = summarise(&[outcome(Stage::Wake, 0.75), outcome(Stage::Nrem, 0.25)], false);
        assert!((figures.log_loss + 0.75f64.ln()).abs() < 1e-6);
        assert!((figures.explained_variance - 0.75).abs() < 1e-6);
    }
}
