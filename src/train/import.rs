//! `somnod-train import`: the checkpoints of Grieger et al.'s code as somnod models.

use super::graph::{Graph, Weights};
use super::recipe::{Kind, Network};
use super::{export, torch::Checkpoint};
use crate::model::Preprocessing;
use crate::{dsp::TICK_SECONDS, signal::Role, stage::Stage};

/// What a checkpoint does not say about itself.
#[derive(Clone, clap::Args)]
pub struct Facts {
    /// The classes in the network's order [default: Wake,REM,NREM,PreREM,Artifact, or the first three]
    #[arg(long, value_delimiter = ',', value_name = "STAGE,..")]
    pub classes: Vec<Stage>,
    /// The channels in the network's order, as in eeg,eeg,emg
    #[arg(long, value_delimiter = ',', value_name = "ROLE,..", default_value = "eeg", value_parser = role)]
    pub channels: Vec<Role>,
    #[arg(long, visible_alias = "epoch", value_name = "SECONDS", default_value_t = 10.0)]
    pub epoch_seconds: f64,
    /// The unit of the training data: V, mV or uV; `none` scales every recording to its size
    #[arg(long, default_value = "mV")]
    pub unit: String,
}

fn role(name: &str) -> Result<Role, &'static str> {
    [Role::Eeg, Role::Emg]
        .into_iter()
        .find(|role| name.trim().to_lowercase().starts_with(role.key()))
        .ok_or("must be eeg or emg")
}

/// Each of our layers and the authors' name for it.
fn names(kind: Kind) -> Vec<(String, String)> {
    let (layers, first, dense): (_, _, &[_]) =
        if kind == Kind::Trunk { (8, 1, &[("dense", 1), ("epoch", 4)]) } else { (3, 2, &[("epoch", 1)]) };
    let blocks = (0..layers)
        .flat_map(|n| [(format!("conv{}", n + 1), first + 4 * n), (format!("norm{}", n + 1), first + 4 * n + 2)]);
    let features =
        [("norm0".into(), 0)].into_iter().chain(blocks).map(|(own, place)| (own, format!("feature_extractor.{place}")));
    features.chain(dense.iter().map(|(own, place)| (own.to_string(), format!("classifier.{place}")))).collect()
}

fn network(kind: Kind, weights: &Weights, facts: &Facts) -> Result<Network, String> {
    let size = |name: &str| weights.get(name).map_or(0, Vec::len);
    let filters = Vec::from_iter((1..).map(|n| size(&format!("conv{n}.bias"))).take_while(|&size| size > 0));
    let (outputs, lanes, hidden) = (size("epoch.bias"), size("norm0.bias"), size("dense.bias"));
    let usual = [Stage::Wake, Stage::Rem, Stage::Nrem, Stage::PreRem, Stage::Artifact];
    let classes = if facts.classes.is_empty() && [3, 5].contains(&outputs) {
        usual[..outputs].to_vec()
    } else {
        facts.classes.clone()
    };
    let mut faults = Vec::new();
    faults.extend(
        (classes.len() != outputs).then(|| format!("it has {outputs} classes: name them in order with --classes")),
    );
    faults.extend(
        (facts.channels.len() != lanes)
            .then(|| format!("it reads {lanes} channels: name them in order with --channels, as in eeg,eeg,emg")),
    );
    let width = filters.last().copied().unwrap_or(1);
    let window_epochs = if kind == Kind::Trunk {
        let seconds = (size("dense.weight") / (hidden * width).max(1) + 7) as f64 * TICK_SECONDS;
        let epochs = seconds / facts.epoch_seconds;
        faults.extend((epochs % 2.0 != 1.0).then(|| {
            format!(
                "it reads {seconds} s, which is not an odd number of {} s epochs: give --epoch-seconds",
                facts.epoch_seconds
            )
        }));
        epochs as usize
    } else {
        size("epoch.weight") / (outputs * width).max(1)
    };
    let (channels, epoch_seconds) = (facts.channels.clone(), facts.epoch_seconds);
    let network = Network {
        kind,
        channels,
        epoch_seconds,
        window_epochs,
        classes,
        filters,
        hidden,
        dropout: 0.2,
        trunk_dropout: 0.0,
        artifact_output: false,
    };
    if faults.is_empty() { network.check().map(|()| network) } else { Err(faults.join("\n  ")) }
}

/// The bytes of a model file.
pub fn import(bytes: &[u8], name: &str, facts: &Facts) -> Result<Vec<u8>, String> {
    let checkpoint = Checkpoint::parse(bytes).ok_or("it is not a PyTorch checkpoint, or it is damaged")?;
    let kind = if checkpoint.tensor("feature_extractor.1.weight").is_some() { Kind::Trunk } else { Kind::Pooled };
    let mut weights = Weights::new();
    for (own, theirs) in names(kind) {
        let norm = [("scale", "weight"), ("bias", "bias"), ("mean", "running_mean"), ("variance", "running_var")];
        for (part, key) in if own.starts_with("norm") { &norm[..] } else { &[("weight", "weight"), ("bias", "bias")] } {
            let missing = || {
                format!(
                    "it has no tensor of floats named {theirs}.{key}\n  model_8conv_2fc and model_3conv_pool can be imported"
                )
            };
            let values = checkpoint.tensor(&format!("{theirs}.{key}")).ok_or_else(missing)?;
            if !values.iter().all(|value| value.is_finite() && (*part != "variance" || *value >= 0.0)) {
                return Err(format!("{theirs}.{key} holds impossible values"));
            }
            weights.insert(format!("{own}.{part}"), values);
        }
    }
    let network = network(kind, &weights, facts)?;
    if let Some((name, size)) = Graph::new(&network)
        .parameters()
        .into_iter()
        .find(|(name, size)| weights.get(name).map(Vec::len) != Some(*size))
    {
        return Err(format!("its layers are not those of the paper: {name} should have {size} values"));
    }
    let mut metadata = network.metadata();
    let rms = weights["norm0.variance"].iter().map(|variance| variance.sqrt()).collect();
    metadata.preprocessing = Preprocessing::Waveform {
        unit: Some(facts.unit.clone()).filter(|unit| unit != "none"),
        rms,
        emg_low_pass: 25.6,
    };
    metadata.provenance.insert("imported from".into(), name.into());
    metadata.check()?;
    Ok(export::to_onnx(&network, &metadata, weights))
}
