//! A forward filter over stages, and its forward-backward twin for use after the fact.

use crate::signal::Role;
use crate::stage::{Probabilities, Stage};

/// How well a stage (column) follows another (row), over Wake, NREM, pre-REM and REM. These are far softer than real
/// transition rates, because the network has already seen the neighbouring epochs and knows how common each stage is.
const FOLLOWS: [[f32; 4]; 4] = [
    [1.0, 0.4, 0.1, 0.01], //
    [0.45, 1.0, 0.9, 0.25],
    [0.5, 0.5, 1.0, 0.7],
    [0.5, 0.15, 0.15, 1.0],
];

/// Weighs the four states by `weights`, and leaves the chance of an artifact as it is.
fn weigh(p: Probabilities, weights: [f32; 4]) -> Probabilities {
    let mut out = p;
    out.0.iter_mut().zip(weights).for_each(|(p, weight)| *p *= weight);
    let sum: f32 = out.0[..4].iter().sum();
    if sum < 1e-12 {
        return p;
    }
    out.0[..4].iter_mut().for_each(|share| *share *= (1.0 - p.of(Stage::Artifact)).max(0.0) / sum);
    out
}

/// Without an EMG, exploring looks like REM. This share of the evidence for REM then also speaks for wake going on.
const THETA_OF_WAKE: f32 = 0.6;

#[derive(Clone, Copy)]
pub(super) struct Smoother {
    belief: [f32; 4],
    backward: bool,
    theta_of_wake: f32,
}

impl Smoother {
    pub fn forward(channels: &[Role]) -> Self {
        let theta_of_wake = if channels.contains(&Role::Emg) { 0.0 } else { THETA_OF_WAKE };
        Self { belief: [0.25; 4], backward: false, theta_of_wake }
    }

    fn evidence(&self, mut p: Probabilities) -> Probabilities {
        p.0[Stage::Wake as usize] += self.theta_of_wake * p.of(Stage::Rem) * self.belief[0].powi(2);
        p
    }

    fn expectation(&self) -> [f32; 4] {
        let link =
            |known: usize, other: usize| if self.backward { FOLLOWS[other][known] } else { FOLLOWS[known][other] };
        std::array::from_fn(|other| (0..4).map(|known| self.belief[known] * link(known, other)).sum())
    }

    pub fn epoch(&mut self, p: Probabilities) -> Probabilities {
        let out = weigh(self.evidence(p), self.expectation());
        // Where the signal says nothing, the old belief stands and slowly fades.
        let unknown = (1.0 - out.0[..4].iter().sum::<f32>()).max(0.0);
        self.belief = std::array::from_fn(|state| out.0[state] + unknown * (0.9 * self.belief[state] + 0.025));
        out
    }

    /// The last epoch is several seconds old, so it counts for half.
    pub fn live(&self, p: Probabilities) -> Probabilities {
        weigh(self.evidence(p), self.expectation().map(f32::sqrt))
    }
}

/// Smooths unsmoothed probabilities with both their past and their future.
pub fn smooth_both_ways(epochs: &mut [super::Epoch], channels: &[Role]) {
    let mut smoother = Smoother::forward(channels);
    for epoch in epochs.iter_mut() {
        let raw = epoch.p;
        epoch.p = weigh(smoother.evidence(raw), [1.0; 4]);
        smoother.epoch(raw);
    }
    let plain = Smoother::forward(&[Role::Emg]);
    let mut smoother = Smoother { backward: true, ..plain };
    let mut ahead = Vec::with_capacity(epochs.len());
    for epoch in epochs.iter().rev() {
        ahead.push(smoother.expectation());
        smoother.epoch(epoch.p);
    }
    let mut smoother = plain;
    for (epoch, ahead) in epochs.iter_mut().zip(ahead.into_iter().rev()) {
        epoch.p = weigh(smoother.epoch(epoch.p), ahead);
        epoch.stage = epoch.p.best();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rem_out_of_wake_needs_lasting_evidence() {
        let mut smoother = Smoother::forward(&[Role::Eeg, Role::Emg]);
        smoother.epoch(Probabilities::certain(Stage::Wake));
        let stages: Vec<_> = (0..6).map(|_| smoother.epoch(Probabilities([0.1, 0.0, 0.0, 0.9, 0.0])).best()).collect();
        assert_eq!((stages[0], stages[5]), (Stage::Wake, Stage::Rem));
    }
}
