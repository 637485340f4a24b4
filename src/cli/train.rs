//! The command line of `somnod-train`.

use super::{conclude, print, within};
use crate::formats::{FileError, folder_of, labels, replace_file, text};
use crate::model::{Mode, Model};
use crate::signal::{Role, Wanted};
use crate::train::recipe::{Group, Recipe, Simulated};
use crate::train::{corpus, dataset::Dataset, finetune::Tuning, import, run, simulated, torch};
use crate::{error::Error, recording::Recording, scorer::Classifier};
use burn::tensor::Device;
use clap::{Parser, Subcommand};
use std::path::{Path, PathBuf};

/// Trains, fine-tunes and imports networks for somnod
#[derive(Parser)]
#[command(name = "somnod-train", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Log only warnings and errors
    #[arg(long, short, global = true)]
    quiet: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Train a network from a recipe. Run it again to resume after a kill
    Train(Train),
    /// Adapt a model to a lab's own labelled recordings
    Finetune(Finetune),
    /// Convert a PyTorch checkpoint of Grieger et al.'s code
    Import(Import),
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Processor {
    Cpu,
    Gpu,
}

#[derive(clap::Args)]
struct Common {
    /// The model file to write; its figures go beside it
    #[arg(long, value_name = "MODEL.onnx", value_parser = model_path)]
    out: PathBuf,
    /// Labelled recordings: a BIDS folder or a manifest
    #[arg(long, value_name = "PATH")]
    data: Option<PathBuf>,
    /// The EEG channel: a label, or a number counted from 1. Repeat it for a network that reads several
    #[arg(long, value_name = "CH")]
    eeg: Vec<String>,
    /// The EMG channel, or `none`
    #[arg(long, value_name = "CH")]
    emg: Option<String>,
    #[command(flatten)]
    options: labels::Options,
    #[arg(long, default_value = "cpu")]
    device: Processor,
    /// The same seed, data and device give the same model
    #[arg(long)]
    seed: Option<u64>,
}

fn model_path(text: &str) -> Result<PathBuf, &'static str> {
    match Path::new(text) {
        path if path.extension().is_none_or(|extension| extension != "onnx") => Err("must end in .onnx"),
        path if !folder_of(path).is_dir() => Err("its folder does not exist"),
        path => Ok(path.into()),
    }
}

impl Common {
    fn wanted(&self) -> Wanted {
        Wanted { eeg: self.eeg.clone(), emg: self.emg.clone() }
    }

    fn device(&self) -> Result<Device, Error> {
        match self.device {
            Processor::Cpu => Ok(Device::flex()),
            #[cfg(feature = "gpu")]
            Processor::Gpu => {
                // wgpu panics where it finds no adapter.
                let open = || {
                    Some(Device::wgpu(Default::default()))
                        .filter(|device| burn::tensor::Tensor::<1>::ones([2], device).sum().into_scalar::<f32>() == 2.0)
                };
                std::panic::catch_unwind(open)
                    .ok()
                    .flatten()
                    .ok_or(Error::Usage("no GPU answers\n  install its Vulkan driver, or use --device cpu".into()))
            }
            #[cfg(not(feature = "gpu"))]
            Processor::Gpu => Err(Error::Usage("this build has no GPU support\n  build it with --features gpu".into())),
        }
    }
}

#[derive(clap::Args)]
struct Train {
    recipe: PathBuf,
    #[command(flatten)]
    common: Common,
    /// Train on this many simulated mice
    #[arg(long, conflicts_with = "data")]
    mice: Option<usize>,
    /// ... of this many hours each
    #[arg(long, requires = "mice")]
    hours: Option<f64>,
    /// In place of the recipe's passes
    #[arg(long)]
    passes: Option<usize>,
    /// In place of the recipe's steps in a pass
    #[arg(long)]
    steps: Option<usize>,
    /// In place of the recipe's batch size
    #[arg(long)]
    batch: Option<usize>,
    /// In place of the recipe's folds; 1 is a single split
    #[arg(long)]
    folds: Option<usize>,
    /// What a split keeps apart
    #[arg(long)]
    split_by: Option<Group>,
}

impl Train {
    fn run(self) -> Result<(), Error> {
        let (mut recipe, common): (Recipe, _) = (text::read_toml(&self.recipe)?.0, &self.common);
        let training = &mut recipe.training;
        (training.passes, training.steps) = (self.passes.unwrap_or(training.passes), self.steps.or(training.steps));
        (training.batch, training.split_by) =
            (self.batch.unwrap_or(training.batch), self.split_by.unwrap_or(training.split_by));
        training.folds = self.folds.or(training.folds).filter(|&folds| folds != 1);
        recipe.simulated = self.mice.map(|mice| Simulated { mice, hours: self.hours }).or(recipe.simulated);
        recipe.seed = common.seed.unwrap_or(recipe.seed);
        recipe.check().map_err(|cause| FileError::invalid(&self.recipe, cause))?;
        let (device, mut dataset) = (
            common.device()?,
            Dataset::new(recipe.network.clone(), recipe.network.metadata(), folder_of(&common.out))?,
        );
        let name =
            match (&common.data, recipe.simulated) {
                (Some(path), _) => {
                    let entries = corpus::list(path, &common.wanted(), &recipe.network.channels)?;
                    corpus::fill(&mut dataset, &entries, &common.options)?;
                    format!(
                        "{} recordings of {}",
                        entries.len(),
                        std::path::absolute(path)?.file_name().unwrap_or_default().display()
                    )
                }
                (None, Some(plan)) => simulated::fill(&mut dataset, plan, recipe.seed)
                    .map(|()| format!("{} simulated mice", plan.mice))?,
                (None, None) => return Err(Error::Usage(
                    "the recipe names no data\n  give --data with labelled recordings, or --mice for simulated ones"
                        .into(),
                )),
            };
        Ok(run::train(&recipe, &dataset, &name, &device, &common.out)?)
    }
}

#[derive(clap::Args)]
struct Finetune {
    /// EDF or BDF files, each taken as another animal
    #[arg(required_unless_present = "data", conflicts_with = "data")]
    recordings: Vec<PathBuf>,
    /// The labels of each recording, in the same order [default: NAME_events.tsv beside it]
    #[arg(long, value_name = "FILE", conflicts_with = "data")]
    labels: Vec<PathBuf>,
    /// The model to start from [default: the built-in one]
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    #[command(flatten)]
    common: Common,
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u32).range(4..))]
    steps: u32,
    #[arg(long, default_value_t = 0.001, value_parser = within(1e-9..=1.0))]
    learning_rate: f64,
}

impl Finetune {
    fn run(self) -> Result<(), Error> {
        let (common, given) = (&self.common, self.model.as_deref().map(Model::load).transpose()?);
        if !self.labels.is_empty() && self.labels.len() != self.recordings.len() {
            return Err(Error::Usage(format!(
                "there are {} recordings and {} --labels",
                self.recordings.len(),
                self.labels.len()
            )));
        }
        let entry = |(n, path): (usize, &PathBuf)| {
            let labels = self.labels.get(n).cloned().unwrap_or_else(|| labels::beside(path));
            corpus::Entry {
                recording: path.clone(),
                labels,
                animal: path.display().to_string(),
                lab: String::new(),
                wanted: common.wanted(),
            }
        };
        let usual: &[_] = if common.emg.as_deref() == Some("none") { &[Role::Eeg] } else { &[Role::Eeg, Role::Emg] };
        let entries = match &common.data {
            Some(path) => {
                corpus::list(path, &common.wanted(), given.as_ref().map_or(usual, |model| &model.metadata.channels))?
            }
            None => self.recordings.iter().enumerate().map(entry).collect(),
        };
        let is_bids = common.data.as_ref().is_some_and(|path| path.is_dir());
        let base = match given {
            Some(model) => model,
            None if is_bids => Model::built_in(usual),
            None => Model::built_in(&Recording::open(&entries[0].recording, &entries[0].wanted, None)?.montage.roles),
        };
        let (device, steps, seed) = (common.device()?, self.steps as usize, common.seed.unwrap_or(1));
        print(
            Tuning {
                base: &base,
                entries: &entries,
                options: &common.options,
                device: &device,
                steps,
                rate: self.learning_rate,
                seed,
            }
            .run(&common.out)?,
        )
    }
}

#[derive(clap::Args)]
struct Import {
    checkpoint: PathBuf,
    #[arg(long, value_name = "MODEL.onnx", value_parser = model_path)]
    out: PathBuf,
    #[command(flatten)]
    facts: import::Facts,
}

impl Import {
    fn run(self) -> Result<(), Error> {
        let (path, name) = (&self.checkpoint, self.checkpoint.file_name().unwrap_or_default().to_string_lossy());
        let bytes = crate::formats::read_bounded(path, torch::MAX_BYTES)?;
        let onnx = import::import(&bytes, &name, &self.facts).map_err(|cause| FileError::invalid(path, cause))?;
        let model = Model::parse(&name, &onnx)?;
        Classifier::new(&model, Mode::Streamed(1), false)?;
        replace_file(&self.out, &onnx)?;
        let (metadata, classes) =
            (&model.metadata, Vec::from_iter(model.metadata.classes.iter().map(|class| class.name())).join(", "));
        let (channels, window) = (
            crate::signal::describe(&metadata.channels),
            format!("{} x {} s", metadata.window_epochs, metadata.epoch_seconds),
        );
        print(format!("wrote {}: {channels} in {}, {window}, classes {classes}", self.out.display(), self.facts.unit))
    }
}

/// Runs `somnod-train` with the arguments of this process.
pub fn somnod_train() -> std::process::ExitCode {
    let arguments = Arguments::parse();
    conclude(arguments.quiet, || match arguments.command {
        Command::Train(command) => command.run(),
        Command::Finetune(command) => command.run(),
        Command::Import(command) => command.run(),
    })
}
