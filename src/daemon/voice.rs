//! Tells the sinks and the metrics what happens to one animal.

use crate::dsp::TICK_SECONDS;
use crate::event::{Event, SourceState, What};
use crate::sink::{Sinks, outlets::Sample, record::Entry, web};
use crate::{clock, metrics::AnimalMetrics, scorer::Update, source::Arrival, stage::Stage};
use std::sync::Arc;

pub struct Voice {
    pub index: usize,
    pub id: Arc<str>,
    pub sinks: Arc<Sinks>,
    pub metrics: AnimalMetrics,
    /// The latest arrival, and the animal's time at its first sample.
    pub anchor: Option<(Arrival, f64)>,
}

impl Voice {
    /// The moment, on the steady clock, at which the signal at `time` was sampled.
    pub fn born(&self, time: f64) -> f64 {
        self.anchor.map_or_else(clock::now, |(arrival, first)| arrival.born + time - first)
    }

    fn stamp(&self, time: f64) -> f64 {
        self.anchor.map_or_else(clock::now, |(arrival, first)| arrival.stamp + time - first)
    }

    pub fn record(&self, entry: impl FnOnce() -> Entry) {
        let Some(queue) = &self.sinks.recorder else { return };
        let entry = entry();
        match &entry {
            Entry::Frames(.., frames) => {
                let weight = frames.len();
                queue.send_weighing(entry, weight);
            }
            _ => queue.send_always(entry),
        }
    }

    pub fn show(&self, news: web::News) {
        if let Some(board) = &self.sinks.board {
            board.send((self.index, news));
        }
    }

    /// Sends the marker on which other programs stimulate.
    pub fn mark_trigger(&self, rule: &str, time: f64) {
        if let Some(outlets) = &self.sinks.outlets {
            outlets.triggers.send((self.index, Sample::Marker(rule.to_string().into()), self.stamp(time)));
        }
    }

    pub fn update(&self, update: &Update, waves: web::Waves) {
        let (metrics, now, born) = (&self.metrics, clock::now(), self.born(update.time));
        if let Some((arrival, _)) = self.anchor.filter(|_| update.quality != crate::dsp::Quality::Missing) {
            metrics.latency.observe((now - arrival.born - f64::from(arrival.delay)).max(0.0));
        }
        metrics.lag.set((now - born).max(0.0));
        metrics.calibrated.set(update.calibrated.into());
        metrics.quality_seconds[update.quality as usize].inc_by(TICK_SECONDS);
        metrics.probability.iter().zip(update.p.0).for_each(|(gauge, p)| gauge.set(p.into()));
        if let Some(outlets) = &self.sinks.outlets {
            outlets.probabilities.send((self.index, Sample::Numbers(update.p), self.stamp(update.time)));
        }
        self.show(web::News::Tick(*update, waves, born));
    }

    fn count(&self, what: &What) {
        let metrics = &self.metrics;
        match what {
            What::Epoch(epoch) => {
                metrics
                    .stage
                    .iter()
                    .zip(Stage::ALL)
                    .for_each(|(gauge, stage)| gauge.set((stage == epoch.stage).into()));
                metrics.stage_seconds[epoch.stage as usize].inc_by(epoch.duration);
            }
            What::Gap { .. } => metrics.gaps.inc(),
            What::Trigger { rule, sham, .. } => metrics.triggers.with_label_values(&[rule, &sham.to_string()]).inc(),
            What::Suppressed { rule, reason, .. } => {
                metrics.suppressed.with_label_values(&[rule, &reason.name()]).inc()
            }
            What::Source { state: SourceState::Streaming, .. } => _ = metrics.source.set(None),
            What::Source { state: SourceState::Ended, .. } => _ = metrics.source.set(Some("the source has ended")),
            What::Source { detail, .. } => _ = metrics.source.set(Some(detail)),
            What::StimulusEnd { .. } | What::OutputFailed { .. } => {}
        }
    }

    pub fn say(&self, what: What) {
        self.count(&what);
        if let (What::Epoch(epoch), Some(outlets)) = (&what, &self.sinks.outlets) {
            outlets.stages.send((self.index, Sample::Marker(epoch.stage.name().into()), self.stamp(epoch.start)));
        }
        let moment = if matches!(what, What::Source { .. } | What::OutputFailed { .. }) {
            clock::now()
        } else {
            self.born(what.time())
        };
        let event = Event { what, animal: self.id.clone(), at: Some(clock::wall(moment)) };
        self.record(|| Entry::Event(self.index, event.clone()));
        self.show(web::News::Event(event.clone()));
        self.sinks.stdout.send(event);
    }
}
