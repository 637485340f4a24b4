//! `eval`: a recording's stages and triggers against labels.

use super::{print, score::Subject};
use crate::evaluate::{Agreement, ClosedLoop, Matrix, Tally, closed_loop, three_stage};
use crate::formats::{FileError, labels};
use crate::recording::Outcome;
use crate::stage::{Hypnogram, Stage};
use crate::trigger::{Decision, Rule, Triggers};
use crate::{error::Error, event::What};
use serde::Serialize;
use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;

const THRESHOLDS: [f32; 5] = [0.6, 0.7, 0.8, 0.9, 0.95];
const HOLDS: [f64; 5] = [0.25, 0.5, 1.0, 1.5, 2.5];

#[derive(clap::Args)]
pub struct Eval {
    #[command(flatten)]
    subject: Subject,
    /// The labels, in any format that `somnod labels` reads
    #[arg(long, value_name = "FILE")]
    labels: PathBuf,
    #[command(flatten)]
    options: labels::Options,
    /// Judge the stages of `score --offline`
    #[arg(long)]
    offline: bool,
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Setting {
    threshold: f32,
    hold: f64,
    #[serde(flatten)]
    figures: ClosedLoop,
}

#[derive(Serialize)]
struct Transitions {
    labels: Matrix,
    predicted: Matrix,
}

#[derive(Serialize)]
struct Figures {
    model: String,
    #[serde(flatten)]
    three_stage: Agreement,
    /// With pre-REM and artifacts as classes of their own.
    all_classes: Agreement,
    transitions: Transitions,
    closed_loop: ClosedLoop,
    sweep: Vec<Setting>,
    notes: Vec<String>,
}

impl Eval {
    fn figures(&self) -> Result<Figures, Error> {
        let (labels, scorer) = (labels::read(&self.labels, &self.options)?, self.subject.only()?);
        let fit = labels.fit(scorer.recording.seconds, scorer.model.metadata.epoch_seconds);
        let notes = [labels.notes.clone(), fit.map_err(|cause| FileError::invalid(&self.labels, cause))?].concat();
        notes[labels.notes.len()..].iter().for_each(|note| tracing::warn!("{note}"));
        let own = scorer
            .rules
            .iter()
            .find(|rule| rule.stage == Stage::Rem && rule.yoked_to.is_none())
            .cloned()
            .unwrap_or_default();
        let varied = THRESHOLDS.iter().flat_map(|&threshold| HOLDS.map(|hold| (threshold, hold)));
        let varied = varied.map(|(threshold, hold)| Rule {
            threshold,
            hold,
            release: own.release.map(|release| release.min(threshold)),
            ..own.clone()
        });
        let rules: Vec<_> = [own.clone()].into_iter().chain(varied).collect();
        let mut trials: Vec<_> = rules.chunks(1).map(|rule| (Triggers::new(rule), Vec::new())).collect();
        let mut predicted = Hypnogram::default();
        scorer.run(self.offline, |outcome| {
            match outcome {
                Outcome::Event(What::Epoch(epoch)) => predicted.0.push(epoch.span()),
                Outcome::Event(_) => {}
                Outcome::Update(update, circumstances) => trials.iter_mut().for_each(|(triggers, times)| {
                    triggers.update(update, circumstances, &mut |_, decision| {
                        times.extend(matches!(decision, Decision::Fire { .. }).then_some(update.time))
                    });
                }),
            }
            Ok(())
        })?;
        let pairs: Vec<_> =
            predicted.0.iter().map(|span| (labels.hypnogram.majority(span.start, span.end()), span.stage)).collect();
        let labelled = pairs.windows(2).filter(|two| two[0].0.is_known() && two[1].0.is_known());
        let transitions = |side: fn(&(Stage, Stage)) -> Stage| {
            labelled.clone().map(|two| (side(&two[0]), side(&two[1]))).collect::<Tally>().matrix()
        };
        let mut sweep: Vec<_> = (rules.iter().zip(&trials))
            .map(|(rule, (_, times))| Setting {
                threshold: rule.threshold,
                hold: rule.hold,
                figures: closed_loop(&labels.hypnogram, times, predicted.end()),
            })
            .collect();
        let closed_loop = sweep.remove(0).figures;
        sweep.iter_mut().for_each(|setting| setting.figures.latencies.clear());
        Ok(Figures {
            model: scorer.model.name.clone(),
            three_stage: three_stage(pairs.iter().copied()),
            all_classes: pairs.iter().copied().filter(|pair| pair.0 != Stage::Unscored).collect::<Tally>().agreement(),
            transitions: Transitions {
                labels: transitions(|pair| pair.0.merged()),
                predicted: transitions(|pair| pair.1.merged()),
            },
            closed_loop,
            sweep,
            notes,
        })
    }

    pub fn run(self) -> Result<(), Error> {
        let figures = self.figures()?;
        if self.json { print(serde_json::to_string(&figures).map_err(std::io::Error::other)?) } else { print(figures) }
    }
}

fn optional(value: Option<f64>, digits: usize) -> String {
    value.map_or("-".into(), |value| format!("{value:.digits$}"))
}

fn matrix(f: &mut Formatter<'_>, title: &str, matrix: &Matrix) -> fmt::Result {
    writeln!(f, "\n{title}\n{:10}{}", "", String::from_iter(matrix.keys().map(|stage| format!("{stage:>10}"))))?;
    matrix.iter().try_for_each(|(stage, row)| {
        writeln!(f, "{stage:10}{}", String::from_iter(row.values().map(|count| format!("{count:>10}"))))
    })
}

fn timing(figures: &ClosedLoop) -> String {
    let (caught, median, p90) = (
        format!("{}/{}", figures.caught, figures.rem_bouts),
        optional(figures.latency_median, 1),
        optional(figures.latency_p90, 1),
    );
    format!("{caught:>12}{median:>12}{p90:>12}{:>12.2}", figures.false_triggers_per_hour)
}

impl Display for Figures {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Agreement { epochs, accuracy, kappa, macro_f1, classes, confusion } = &self.three_stage;
        writeln!(f, "{epochs} labelled epochs, scored by {}, in three stages", self.model)?;
        writeln!(f, "accuracy {accuracy:.3}, kappa {}, macro F1 {macro_f1:.3}\n", optional(*kappa, 3))?;
        writeln!(f, "{:10}{:>10}{:>10}{:>10}{:>10}", "", "precision", "recall", "F1", "epochs")?;
        let further =
            self.all_classes.classes.iter().filter(|(stage, class)| !Stage::MAIN.contains(stage) && class.support > 0);
        for (stage, class) in classes.iter().filter(|class| Stage::MAIN.contains(class.0)).chain(further) {
            writeln!(
                f,
                "{stage:10}{:>10.3}{:>10.3}{:>10.3}{:>10}",
                class.precision, class.recall, class.f1, class.support
            )?;
        }
        matrix(f, "Confusion: labels down, somnod across", confusion)?;
        matrix(f, "Transitions in the labels: from down, to across", &self.transitions.labels)?;
        matrix(f, "Transitions in somnod's stages", &self.transitions.predicted)?;
        writeln!(
            f,
            "\nTriggers at REM onset\n{:>9}{:>8}{:>12}{:>12}{:>12}{:>12}",
            "threshold", "hold s", "caught", "median s", "90th s", "false/h"
        )?;
        write!(f, "{:>17}{}", "as configured", timing(&self.closed_loop))?;
        self.sweep.iter().try_for_each(|setting| {
            write!(f, "\n{:>9}{:>8}{}", setting.threshold, setting.hold, timing(&setting.figures))
        })
    }
}
