//! Sleep statistics of one animal, as tables.

use super::{Animal, BINS, Trial};
use crate::stage::{Span, Stage};
use crate::{clock, evaluate::Tally, trigger::Hours};
use std::collections::BTreeMap;
use std::fmt;

/// How long after a trial its outcome is read.
const OUTCOME_SECONDS: f64 = 30.0;

pub enum Cell {
    Text(String),
    /// With this many decimals. Not a number is an empty cell.
    Number(f64, usize),
    Power(f64),
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Text(ref text) => f.write_str(text),
            Self::Number(value, _) | Self::Power(value) if !value.is_finite() => Ok(()),
            Self::Number(value, digits) => write!(f, "{:.digits$}", value + 0.0),
            Self::Power(value) => write!(f, "{value:.4e}"),
        }
    }
}

use Cell::Number;

fn text(value: impl ToString) -> Cell {
    Cell::Text(value.to_string())
}

pub struct Table {
    pub name: &'static str,
    /// Empty for a table that the page does not show.
    pub title: &'static str,
    pub header: Vec<&'static str>,
    pub rows: Vec<Vec<Cell>>,
}

type Minutes = [f64; 6];

/// For each hour, the minutes of each stage, and the same for its light part alone. Time without a label is unscored.
pub fn minutes_by_hour(animal: &Animal, lights: Hours) -> Vec<(Minutes, Minutes)> {
    let mut hours =
        vec![<(Minutes, Minutes)>::default(); (animal.hypnogram.end() / 3600.0 - 1e-9).ceil().max(0.0) as usize];
    let (mut time, first) = (0.0, animal.start.unwrap_or_default().time());
    for bout in animal.hypnogram.bouts(|stage| stage) {
        for (stage, end) in [(Stage::Unscored, bout.start), (bout.stage, bout.end())] {
            while time < end {
                let next = end.min((time / 4.0).floor() * 4.0 + 4.0);
                if let Some((all, light)) = hours.get_mut((time / 3600.0) as usize) {
                    all[stage as usize] += (next - time) / 60.0;
                    light[stage as usize] +=
                        f64::from(lights.contains(first.wrapping_add(clock::seconds(time)))) * (next - time) / 60.0;
                }
                time = next;
            }
        }
    }
    hours
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    if values.is_empty() { f64::NAN } else { (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0 }
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

/// Bouts of the three main stages. An artifact between two pieces of one stage does not end the bout.
fn bouts(animal: &Animal) -> Vec<Span> {
    let mut bouts: Vec<Span> = Vec::new();
    let mut reach = f64::NEG_INFINITY;
    for span in animal.hypnogram.bouts(Stage::merged).into_iter().filter(|span| span.stage != Stage::Unscored) {
        let touches = span.start - reach < 1e-3;
        match bouts.last_mut() {
            _ if span.stage == Stage::Artifact && !touches => continue,
            _ if span.stage == Stage::Artifact => {}
            Some(last) if last.stage == span.stage && touches => last.duration = span.end() - last.start,
            _ => bouts.push(span),
        }
        reach = span.end();
    }
    bouts
}

fn stage_columns(first: &[&'static str]) -> Vec<&'static str> {
    first.iter().copied().chain(Stage::ALL.map(Stage::name)).collect()
}

fn time_tables(animal: &Animal, lights: Hours) -> [Table; 2] {
    let hours = minutes_by_hour(animal, lights);
    let row = |first: Vec<Cell>, minutes: Minutes| {
        first.into_iter().chain(minutes.map(|minutes| Number(minutes, 2))).collect()
    };
    let sum = |part: fn(f64, f64) -> f64| {
        std::array::from_fn(|stage| hours.iter().map(|hour| part(hour.0[stage], hour.1[stage])).sum())
    };
    let phases = [
        ("all", sum(|all, _| all)),
        ("light", sum(|_, light| light)),
        ("dark", sum(|all, light| (all - light).max(0.0))),
    ];
    let phases = phases
        .into_iter()
        .take(if animal.start.is_some() { 3 } else { 1 })
        .map(|(name, minutes)| row(vec![text(name)], minutes))
        .collect();
    let clock = |hour: usize| {
        animal.start.map(|start| {
            start.saturating_add(clock::seconds(3600.0 * hour as f64)).strftime("%Y-%m-%d %H:%M").to_string()
        })
    };
    let hours = hours
        .iter()
        .enumerate()
        .map(|(n, hour)| row(vec![Number(n as f64, 0), text(clock(n).unwrap_or_default())], hour.0))
        .collect();
    [
        Table {
            name: "phases",
            title: "Minutes by light and dark phase",
            header: stage_columns(&["phase"]),
            rows: phases,
        },
        Table { name: "hours", title: "Minutes in each hour", header: stage_columns(&["hour", "starts"]), rows: hours },
    ]
}

fn bout_tables(animal: &Animal, bouts: &[Span]) -> [Table; 3] {
    let summary = Stage::MAIN.map(|stage| {
        let lengths = Vec::from_iter(bouts.iter().filter(|bout| bout.stage == stage).map(|bout| bout.duration));
        let longest = lengths.iter().copied().fold(f64::NAN, f64::max);
        vec![
            text(stage),
            Number(lengths.len() as f64, 0),
            Number(mean(lengths.iter().copied()), 1),
            Number(median(lengths), 1),
            Number(longest, 1),
        ]
    });
    let each =
        bouts.iter().map(|bout| vec![Number(bout.start, 2), Number(bout.duration, 2), text(bout.stage)]).collect();
    let neighbours = animal.hypnogram.0.windows(2).filter(|two| two[1].start - two[0].end() < 1e-3);
    let matrix = neighbours.map(|two| (two[0].stage.merged(), two[1].stage.merged())).collect::<Tally>().matrix();
    let transitions = Stage::MAIN.map(|from| {
        [text(from)].into_iter().chain(Stage::MAIN.map(|to| Number(matrix[&from][&to] as f64, 0))).collect()
    });
    [
        Table {
            name: "bout-summary",
            title: "Bouts",
            header: vec!["stage", "bouts", "mean_s", "median_s", "longest_s"],
            rows: summary.into(),
        },
        Table {
            name: "transitions",
            title: "Transitions from epoch to epoch",
            header: vec!["from", "to_Wake", "to_NREM", "to_REM"],
            rows: transitions.into(),
        },
        Table { name: "bouts", title: "", header: vec!["start_s", "duration_s", "stage"], rows: each },
    ]
}

fn trial_tables(animal: &Animal, bouts: &[Span]) -> [Table; 2] {
    let kind = |trial: &Trial| {
        if trial.failed {
            "failed"
        } else if trial.sham {
            "sham"
        } else {
            "stimulus"
        }
    };
    // A trigger may come just before the epoch in which its bout is first scored.
    let bout = |trial: &Trial| {
        bouts
            .get(bouts.partition_point(|bout| bout.end() <= trial.time + 2.0))
            .filter(|bout| bout.start <= trial.time + 2.0)
    };
    let left = |trial: &Trial| bout(trial).map_or(f64::NAN, |bout| bout.end() - trial.time);
    let later = |trial: &Trial| {
        animal.hypnogram.majority(trial.time + OUTCOME_SECONDS, trial.time + OUTCOME_SECONDS + 0.1).merged()
    };
    let mut groups: BTreeMap<_, Vec<&Trial>> = BTreeMap::new();
    animal.trials.iter().for_each(|trial| groups.entry((&trial.rule, kind(trial))).or_default().push(trial));
    let summary = groups.iter().map(|((rule, kind), trials)| {
        let lefts = trials.iter().map(|trial| left(trial)).filter(|left| left.is_finite()).collect();
        let shares = Stage::MAIN
            .map(|stage| Number(100.0 * mean(trials.iter().map(|trial| f64::from(later(trial) == stage))), 0));
        [text(rule), text(kind), Number(trials.len() as f64, 0), Number(median(lefts), 1)]
            .into_iter()
            .chain(shares)
            .collect()
    });
    let each = animal.trials.iter().map(|trial| {
        let stage = bout(trial).map_or(Stage::Unscored, |bout| bout.stage);
        vec![
            Number(trial.time, 2),
            text(&trial.rule),
            text(kind(trial)),
            text(stage),
            Number(left(trial), 2),
            text(later(trial)),
        ]
    });
    let header =
        vec!["rule", "kind", "trials", "median_bout_left_s", "Wake_%_at_30_s", "NREM_%_at_30_s", "REM_%_at_30_s"];
    [
        Table { name: "trial-summary", title: "Stimuli against shams", header, rows: summary.collect() },
        Table {
            name: "trials",
            title: "",
            header: vec!["time_s", "rule", "kind", "stage", "bout_left_s", "stage_at_30_s"],
            rows: each.collect(),
        },
    ]
}

pub fn all(animal: &Animal, lights: Hours) -> Vec<Table> {
    let (bouts, spectra, [phases, hours]) = (bouts(animal), animal.mean_spectra(), time_tables(animal, lights));
    let row = |bin: usize| {
        [Number(bin as f64 / 4.0, 2)]
            .into_iter()
            .chain(Stage::MAIN.map(|stage| Cell::Power(spectra.get(&stage).map_or(f64::NAN, |own| own[bin]))))
            .collect()
    };
    let spectra = Table {
        name: "spectra",
        title: "",
        header: vec!["hz", "Wake", "NREM", "REM"],
        rows: (0..BINS).filter(|_| !spectra.is_empty()).map(row).collect(),
    };
    [phases]
        .into_iter()
        .chain(bout_tables(animal, &bouts))
        .chain(trial_tables(animal, &bouts))
        .chain([hours, spectra])
        .collect()
}
