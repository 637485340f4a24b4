//! The training loop: balanced draws, a schedule, early stopping, and a checkpoint after each pass.

use super::TrainError;
use super::checkpoint::{PassRecord, State};
use super::dataset::{Dataset, Example};
use super::graph::{Graph, Weights};
use super::net::{Net, Pass, Step};
use super::recipe::{Optimizer, Recipe, Training};
use super::validate::{TICKS_PER_CHECK, thinned, validate};
use crate::{dsp::ticks, random::Random, stage::Stage};
use burn::optim::{AdamConfig, ModuleOptimizer, RmsPropConfig};
use burn::tensor::{Bytes, Device};
use std::time::{Duration, Instant};
use std::{collections::BTreeMap, path::Path};

/// Draws examples with replacement, each pool as often as its share says.
pub struct Sampler(Vec<(f64, Vec<Example>)>);

impl Sampler {
    pub fn new(dataset: &Dataset, examples: impl Iterator<Item = Example>, training: &Training) -> Self {
        let mut pools: BTreeMap<(Stage, bool), Vec<Example>> = BTreeMap::new();
        for example in examples {
            let label = dataset.epoch_label(example);
            let Some(class) = label.class(&dataset.network) else { continue };
            pools.entry((class, label.artifact && !training.artifact_balance.is_empty())).or_default().push(example);
        }
        let share = |(class, artifact), size: usize| match if artifact {
            &training.artifact_balance
        } else {
            &training.balance
        } {
            shares if shares.is_empty() => size as f64,
            shares => shares.get(&class).copied().unwrap_or(0.0),
        };
        Self(pools.into_iter().map(|(key, pool)| (share(key, pool.len()), pool)).filter(|pool| pool.0 > 0.0).collect())
    }

    fn total(&self) -> f64 {
        self.0.iter().map(|pool| pool.0).sum()
    }

    /// Gives `share` of the draws to `other`.
    pub fn mixed_with(mut self, other: Self, share: f64) -> Self {
        let factor = share / (1.0 - share) * self.total() / other.total();
        self.0.extend(other.0.into_iter().map(|(weight, pool)| (weight * factor, pool)));
        self
    }

    pub fn draw(&self, random: &mut Random) -> Example {
        let mut left = random.uniform(0.0, self.total());
        let reached = |pool: &&(f64, Vec<Example>)| {
            left -= pool.0;
            left < 0.0
        };
        random.choose(&self.0.iter().find(reached).unwrap_or(&self.0[0]).1)
    }
}

pub fn optimizer(kind: Optimizer) -> ModuleOptimizer {
    match kind {
        Optimizer::Adam => AdamConfig::new().with_epsilon(1e-8).init(),
        Optimizer::RmsProp => RmsPropConfig::new().with_alpha(0.99).with_momentum(0.0).with_epsilon(1e-8).init(),
    }
}

pub struct Fit<'a> {
    pub recipe: &'a Recipe,
    pub dataset: &'a Dataset,
    pub device: &'a Device,
    pub sampler: Sampler,
    pub held_out: &'a [Example],
    pub pass: Pass,
    pub checkpoint: Option<&'a Path>,
}

impl Fit<'_> {
    /// Trains on from `state`, and returns the weights to keep.
    pub fn run(&self, state: &mut State) -> Result<Weights, TrainError> {
        let (recipe, training) = (self.recipe, &self.recipe.training);
        let examples: usize = self.sampler.0.iter().map(|pool| pool.1.len()).sum();
        if examples == 0 {
            return Err(TrainError::Data("no labelled epoch is left to train on".into()));
        }
        let steps = training.steps.unwrap_or(examples.div_ceil(training.batch));
        let checked = thinned(self.dataset, self.held_out, TICKS_PER_CHECK);
        let mut net = Net::new(Graph::new(&recipe.network), &state.weights, self.device);
        let mut optimizer = optimizer(training.optimizer);
        if !state.optimizer.is_empty() {
            optimizer =
                optimizer.from_bytes(Bytes::from_bytes_vec(state.optimizer.clone())).map_err(TrainError::optimizer)?;
        }
        let bar = super::progress(training.passes * steps, "training");
        bar.set_position((state.history.len() * steps) as u64);
        while state.history.len() < training.passes && !has_stalled(&state.history, training) {
            let (pass, began) = (state.history.len(), Instant::now());
            let losses: Vec<f64> = state.history.iter().map(|record| record.loss).collect();
            // Each pass has its own randomness, so that a resumed run equals an unbroken one.
            let mut random = Random::new(recipe.seed, (1 << 32) + pass as u64);
            self.device.seed(recipe.seed.wrapping_add(pass as u64));
            let (mut loss, mut loading) = (0.0, Duration::ZERO);
            for step in 0..steps {
                let start = Instant::now();
                let examples: Vec<_> = (0..training.batch).map(|_| self.sampler.draw(&mut random)).collect();
                let batch = self.dataset.batch(
                    &examples,
                    ticks(training.extra_seconds as f64),
                    &recipe.augment,
                    &mut random,
                )?;
                loading += start.elapsed();
                let rate =
                    training.schedule.rate(pass as f64 + (step as f64 + 0.5) / steps as f64, training.passes, &losses);
                let step = Step { pass: self.pass, rate, l2: training.l2, clip: training.clip };
                loss += f64::from(net.learn(&batch, &mut optimizer, step)) / steps as f64;
                if !loss.is_finite() {
                    return Err(TrainError::Diverged { pass: pass + 1, rate });
                }
                bar.inc(1);
            }
            let (seconds, loading_seconds) = (began.elapsed().as_secs_f64(), loading.as_secs_f64());
            let figures = validate(&mut net, self.dataset, &checked)?;
            let record = PassRecord {
                loss,
                held_out_loss: figures.log_loss,
                f1: figures.classes.macro_f1,
                seconds,
                loading_seconds,
            };
            bar.suspend(|| {
                tracing::info!(
                    "pass {}: loss {loss:.4}, held-out loss {:.4}, F1 {:.3}, {seconds:.0} s",
                    pass + 1,
                    record.held_out_loss,
                    record.f1
                )
            });
            state.weights = net.weights();
            if training.patience.is_none() || state.history.iter().all(|earlier| earlier.f1 < record.f1) {
                state.best = state.weights.clone();
            }
            state.history.push(record);
            if let Some(path) = self.checkpoint {
                state.optimizer = optimizer.into_bytes().map_err(TrainError::optimizer)?.to_vec();
                state.save(path)?;
            }
        }
        Ok(state.best.clone())
    }
}

fn has_stalled(history: &[PassRecord], training: &Training) -> bool {
    let best = (0..history.len()).rev().max_by(|&a, &b| history[a].f1.total_cmp(&history[b].f1));
    let since_best = best.map_or(0, |best| history.len() - 1 - best);
    history.len() >= training.min_passes && training.patience.is_some_and(|patience| since_best >= patience.max(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn training_stops_five_passes_after_the_best_but_not_before_twelve() {
        let training = crate::train::tests::recipe("grieger").training;
        let stop = |best: usize| {
            let record = |n: usize| PassRecord { f1: n.min(best) as f64, ..PassRecord::default() };
            (1..50).find(|&passes| has_stalled(&(1..=passes).map(record).collect::<Vec<_>>(), &training))
        };
        assert_eq!((stop(2), stop(20)), (Some(12), Some(25)));
    }

    #[test]
    fn pools_are_drawn_by_share_not_by_size() {
        let sampler = Sampler(vec![(0.3, vec![(0, 0); 1000]), (0.7, vec![(1, 0)])]);
        let mut random = Random::new(1, 0);
        assert!((6850..7150).contains(&(0..10_000).filter(|_| sampler.draw(&mut random).0 == 1).count()));
    }
}
