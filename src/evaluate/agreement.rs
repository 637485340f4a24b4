//! Agreement between two scorings of the same epochs.

use crate::stage::Stage;
use serde::Serialize;
use std::collections::BTreeMap;

/// Counts by stage and stage.
pub type Matrix = BTreeMap<Stage, BTreeMap<Stage, u64>>;

/// Counts of (label, prediction), or of (one epoch, the next).
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally([[u64; 6]; 6]);

#[derive(Clone, Debug, Serialize)]
pub struct ClassFigures {
    pub precision: f64,
    pub recall: f64,
    pub f1: f64,
    pub support: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Agreement {
    pub epochs: u64,
    pub accuracy: f64,
    /// None where both scorings hold one and the same stage, so that chance explains everything.
    pub kappa: Option<f64>,
    /// Over the stages that occur in the labels.
    pub macro_f1: f64,
    pub classes: BTreeMap<Stage, ClassFigures>,
    /// By label, then by prediction.
    pub confusion: Matrix,
}

fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

impl FromIterator<(Stage, Stage)> for Tally {
    fn from_iter<I: IntoIterator<Item = (Stage, Stage)>>(pairs: I) -> Self {
        let mut tally = Self::default();
        pairs.into_iter().for_each(|(row, column)| tally.0[row as usize][column as usize] += 1);
        tally
    }
}

impl Tally {
    fn row(&self, stage: Stage) -> u64 {
        self.0[stage as usize].iter().sum()
    }

    fn column(&self, stage: Stage) -> u64 {
        self.0.iter().map(|row| row[stage as usize]).sum()
    }

    /// The three main stages, and any other that occurs.
    fn stages(&self) -> impl Iterator<Item = Stage> {
        Stage::ALL.into_iter().filter(|&s| Stage::MAIN.contains(&s) || self.row(s) + self.column(s) > 0)
    }

    pub fn matrix(&self) -> Matrix {
        let row = |from: Stage| self.stages().map(|to| (to, self.0[from as usize][to as usize])).collect();
        self.stages().map(|from| (from, row(from))).collect()
    }

    pub fn agreement(&self) -> Agreement {
        let hits = |stage: Stage| self.0[stage as usize][stage as usize];
        let epochs = self.stages().map(|stage| self.row(stage)).sum();
        let accuracy = share(self.stages().map(hits).sum(), epochs);
        let chance: f64 = self.stages().map(|s| share(self.row(s), epochs) * share(self.column(s), epochs)).sum();
        let figures = |stage| ClassFigures {
            precision: share(hits(stage), self.column(stage)),
            recall: share(hits(stage), self.row(stage)),
            f1: share(2 * hits(stage), self.row(stage) + self.column(stage)),
            support: self.row(stage),
        };
        let classes: BTreeMap<_, _> = self.stages().map(|stage| (stage, figures(stage))).collect();
        let labelled: Vec<f64> = classes.values().filter(|class| class.support > 0).map(|class| class.f1).collect();
        Agreement {
            epochs,
            accuracy,
            kappa: (epochs > 0 && chance < 1.0).then(|| (accuracy - chance) / (1.0 - chance)),
            macro_f1: labelled.iter().sum::<f64>() / labelled.len().max(1) as f64,
            classes,
            confusion: self.matrix(),
        }
    }
}

/// Three-stage agreement over the epochs whose label names a stage. A predicted artifact there counts as an error.
pub fn three_stage(pairs: impl Iterator<Item = (Stage, Stage)>) -> Agreement {
    pairs
        .filter(|pair| pair.0.is_known())
        .map(|(label, own)| (label.merged(), own.merged()))
        .collect::<Tally>()
        .agreement()
}

#[cfg(test)]
mod tests {
    use super::{Stage::*, *};

    #[test]
    fn figures_match_a_worked_example() {
        let cells = [(Wake, Wake, 20), (Wake, PreRem, 5), (Nrem, Wake, 10), (PreRem, Nrem, 15), (Unscored, Rem, 9)];
        let figures = three_stage(cells.into_iter().flat_map(|(a, b, count)| std::iter::repeat_n((a, b), count)));
        assert_eq!((figures.epochs, figures.accuracy), (50, 0.7));
        assert!((figures.kappa.unwrap() - 0.4).abs() < 1e-12);
        assert_eq!((figures.classes[&Nrem].precision, figures.classes[&Nrem].recall), (0.75, 0.6));
        assert!((figures.macro_f1 - (40.0 / 55.0 + 30.0 / 45.0) / 2.0).abs() < 1e-12);
    }
}
