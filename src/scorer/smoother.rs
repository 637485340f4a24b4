//! A forward filter over stages, and its forward-backward twin for use after the fact.

use crate::stage::{Probabilities, Stage};

/// How well a stage (column) follows another (row), over Wake, NREM, pre-REM and REM. These are far softer than real
/// transition rates, because the network has already seen the neighbouring epochs and knows how common each stage is.
const FOLLOWS: [[f32; 4]; 4] = [
    [1.0, 0.8, 0.1, 0.01], //
    [0.12, 1.0, 0.3, 0.25],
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

/// Exploring looks like REM, which does not follow wake. So in a waking animal the evidence for REM also speaks for wake
/// going on, with this weight. At 1 or more, one wrong epoch of wake would cost a whole REM bout.
const THETA_OF_WAKE: f32 = 0.7;

#[derive(Clone, Copy)]
pub(super) struct Smoother {
    belief: [f32; 4],
    backward: bool,
    theta_of_wake: f32,
}

impl Smoother {
    pub fn forward() -> Self {
        Self { belief: [0.25; 4], backward: false, theta_of_wake: THETA_OF_WAKE }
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
pub fn smooth_both_ways(epochs: &mut [super::Epoch]) {
    let mut smoother = Smoother::forward();
    for epoch in epochs.iter_mut() {
        let raw = epoch.p;
        epoch.p = weigh(smoother.evidence(raw), [1.0; 4]);
        smoother.epoch(raw);
    }
    let plain = Smoother { theta_of_wake: 0.0, ..Smoother::forward() };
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
    fn the_same_evidence_is_rem_after_sleep_and_wake_after_wake() {
        let after = |stage| {
            let mut smoother = Smoother::forward();
            smoother.epoch(Probabilities::certain(stage));
            [(); 6].map(|()| smoother.epoch(Probabilities([0.3, 0.0, 0.0, 0.7, 0.0])).best())
        };
        assert_eq!((after(Stage::Nrem), after(Stage::Wake)), ([Stage::Rem; 6], [Stage::Wake; 6]));
    }
}
