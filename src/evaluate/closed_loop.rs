//! How well triggers meet the labelled REM bouts.

use crate::stage::{Hypnogram, Span, Stage};
use serde::Serialize;

/// Labels place an onset only to the nearest epoch, so a trigger this little before one still catches the bout.
const EARLY_SECONDS: f64 = 4.0;
/// Shorter bouts are counted apart.
const LONG_SECONDS: f64 = 20.0;

#[derive(Clone, Debug, Default, Serialize)]
pub struct ClosedLoop {
    pub triggers: usize,
    pub rem_bouts: usize,
    pub caught: usize,
    pub share_caught: Option<f64>,
    pub rem_bouts_over_20_s: usize,
    pub caught_over_20_s: usize,
    /// Seconds from each caught bout's labelled onset to its first trigger.
    pub latencies: Vec<f64>,
    pub latency_median: Option<f64>,
    pub latency_p90: Option<f64>,
    /// Triggers in time labelled Wake, NREM or pre-REM.
    pub false_triggers: usize,
    pub false_triggers_per_hour: f64,
    pub labelled_hours: f64,
}

/// REM bouts, with artifacts inside them bridged. Each comes with the time from which a trigger belongs to it, which
/// reaches back over any unscored stretch before it, as the true onset may lie there.
fn rem_bouts(labels: &Hypnogram) -> Vec<(f64, Span)> {
    let mut bouts: Vec<(f64, Span)> = Vec::new();
    let mut previous: Option<Span> = None;
    for span in labels.bouts(Stage::merged).into_iter().filter(|span| span.stage.is_known()) {
        let known_until = previous.map_or(0.0, |previous| previous.end());
        match (span.stage, bouts.last_mut()) {
            (Stage::Rem, Some((_, bout)))
                if previous.is_some_and(|p| p.stage == Stage::Rem) && span.start - known_until <= 60.0 =>
            {
                bout.duration = span.end() - bout.start;
            }
            (Stage::Rem, _) => bouts.push((known_until.max(span.start - 60.0).min(span.start - EARLY_SECONDS), span)),
            _ => {}
        }
        previous = Some(span);
    }
    bouts
}

/// `triggers` are times in order; `end` is where the signal stops.
pub fn closed_loop(labels: &Hypnogram, triggers: &[f64], end: f64) -> ClosedLoop {
    let bouts: Vec<_> = rem_bouts(labels).into_iter().filter(|bout| bout.1.start < end).collect();
    let first = |&(from, bout): &(f64, Span)| {
        triggers.get(triggers.partition_point(|&t| t < from)).filter(|&&t| t <= bout.end()).map(|t| t - bout.start)
    };
    let latencies: Vec<f64> = bouts.iter().filter_map(first).collect();
    let long = || bouts.iter().filter(|bout| bout.1.duration > LONG_SECONDS);
    let is_false = |&&time: &&f64| {
        labels.majority(time - 0.01, time).is_known()
            && !bouts.iter().any(|(from, bout)| (*from..=bout.end()).contains(&time))
    };
    let false_triggers = triggers.iter().filter(is_false).count();
    let labelled: f64 = labels
        .0
        .iter()
        .filter(|span| span.stage.is_known())
        .map(|span| (span.end().min(end) - span.start).max(0.0))
        .sum();
    let mut sorted = latencies.clone();
    sorted.sort_by(f64::total_cmp);
    let quantile = |share: f64| {
        let place = share * sorted.len().checked_sub(1)? as f64;
        Some(sorted[place as usize] + place.fract() * (sorted[place.ceil() as usize] - sorted[place as usize]))
    };
    ClosedLoop {
        triggers: triggers.len(),
        rem_bouts: bouts.len(),
        caught: latencies.len(),
        share_caught: (!bouts.is_empty()).then(|| latencies.len() as f64 / bouts.len() as f64),
        rem_bouts_over_20_s: long().count(),
        caught_over_20_s: long().filter_map(first).count(),
        latency_median: quantile(0.5),
        latency_p90: quantile(0.9),
        latencies,
        false_triggers,
        false_triggers_per_hour: false_triggers as f64 * 3600.0 / labelled.max(1.0),
        labelled_hours: labelled / 3600.0,
    }
}

#[cfg(test)]
mod tests {
    use super::{Stage::*, *};

    #[test]
    fn bouts_bridge_artifacts_and_reach_back_over_unscored_time() {
        let stages = [Nrem, Rem, Artifact, Rem, Wake, Nrem, Unscored, Rem, Wake, Rem, Nrem, Nrem];
        let labels = Hypnogram(
            (0..).zip(stages).map(|(n, stage)| Span { start: f64::from(n) * 30.0, duration: 30.0, stage }).collect(),
        );
        let figures = closed_loop(&labels, &[10.0, 36.0, 100.0, 200.0, 330.0], 360.0);
        assert_eq!((figures.rem_bouts, figures.caught, figures.false_triggers), (3, 2, 2));
        assert_eq!((figures.latencies, figures.latency_median), (vec![6.0, -10.0], Some(-2.0)));
        assert_eq!(figures.false_triggers_per_hour, 24.0);
    }
}
