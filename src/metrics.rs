//! The Prometheus metrics, and the list of what is wrong now.

use crate::{dsp::Quality, lock, stage::Stage};
use prometheus::core::Collector;
use prometheus::{Counter, Gauge, Histogram, HistogramOpts, IntCounter, IntCounterVec, Opts, Registry};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

const LATENCY_BUCKETS: [f64; 11] = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.05, 0.25, 1.0, 5.0];

type Labels<'a> = &'a [(&'a str, &'a str)];
type Problems = Arc<Mutex<BTreeMap<String, String>>>;

fn options(name: &str, help: &str, labels: Labels) -> Opts {
    labels
        .iter()
        .fold(Opts::new(name, help).namespace("somnod"), |options, (key, value)| options.const_label(*key, *value))
}

#[derive(Clone, Default)]
pub struct Metrics {
    registry: Registry,
    problems: Problems,
}

/// Something that works or does not: a gauge of 1 or 0, and a line in `/healthz` while it is 0.
#[derive(Clone)]
pub struct Status {
    subject: String,
    up: Gauge,
    problems: Problems,
}

impl Status {
    /// Returns whether this is news.
    pub fn set(&self, problem: Option<&str>) -> bool {
        self.up.set(problem.is_none().into());
        match problem {
            Some(problem) => {
                lock(&self.problems).insert(self.subject.clone(), problem.into()).as_deref() != Some(problem)
            }
            None => lock(&self.problems).remove(&self.subject).is_some(),
        }
    }

    pub fn is_up(&self) -> bool {
        self.up.get() > 0.0
    }
}

impl Metrics {
    fn add<M: Collector + Clone + 'static>(&self, metric: prometheus::Result<M>) -> M {
        let registered = metric.and_then(|metric| self.registry.register(Box::new(metric.clone())).map(|()| metric));
        registered.expect("names are fixed, and label values are keys of the config")
    }

    pub fn gauge(&self, name: &str, help: &str, labels: Labels) -> Gauge {
        self.add(Gauge::with_opts(options(name, help, labels)))
    }

    pub fn counter(&self, name: &str, help: &str, labels: Labels) -> IntCounter {
        self.add(IntCounter::with_opts(options(name, help, labels)))
    }

    pub fn status(&self, subject: String, name: &str, help: &str, labels: Labels) -> Status {
        Status { subject, up: self.gauge(name, help, labels), problems: self.problems.clone() }
    }

    pub fn problems(&self) -> Vec<String> {
        lock(&self.problems)
            .iter()
            .map(|(subject, problem)| format!("{subject}: {}", problem.lines().next().unwrap_or("")))
            .collect()
    }

    pub fn text(&self) -> String {
        prometheus::TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }

    pub fn animal(&self, id: &str) -> AnimalMetrics {
        let own = ("animal", id);
        let seconds = |name, help, labels: Labels| self.add(Counter::with_opts(options(name, help, labels)));
        let by = |name, help, keys: &[&str]| self.add(IntCounterVec::new(options(name, help, &[own]), keys));
        let latency =
            options("latency_seconds", "From the arrival of a sample to the decision that it completes.", &[own]);
        AnimalMetrics {
            stage: Stage::ALL
                .map(|s| self.gauge("stage", "1 for the stage of the latest epoch.", &[own, ("stage", s.name())])),
            probability: Stage::CLASSES
                .map(|s| self.gauge("probability", "The live probability of each stage.", &[own, ("stage", s.name())])),
            stage_seconds: Stage::ALL
                .map(|s| seconds("stage_seconds_total", "Time scored in each stage.", &[own, ("stage", s.name())])),
            quality_seconds: Quality::ALL
                .map(|q| seconds("signal_seconds_total", "Time by signal quality.", &[own, ("quality", q.name())])),
            samples: self.counter("samples_total", "Samples received.", &[own]),
            nominal_rate: self.gauge("nominal_rate_hertz", "The rate that the source states.", &[own]),
            measured_rate: self.gauge("measured_rate_hertz", "The rate by this machine's clock, over 10 s.", &[own]),
            gaps: self.counter("gaps_total", "Gaps in the signal.", &[own]),
            gap_seconds: seconds("gap_seconds_total", "Time lost in gaps.", &[own]),
            reconnects: self.counter("reconnects_total", "Times that the source came back.", &[own]),
            calibrated: self.gauge("calibrated", "1 once calibration has warmed up.", &[own]),
            lag: self.gauge("lag_seconds", "The age of the newest scored signal.", &[own]),
            latency: self.add(Histogram::with_opts(HistogramOpts::from(latency).buckets(LATENCY_BUCKETS.into()))),
            triggers: by("triggers_total", "Trials, real and sham.", &["rule", "sham"]),
            suppressed: by("suppressed_total", "Stimuli withheld, by reason.", &["rule", "reason"]),
            source: self.status(format!("animal {id}"), "source_up", "1 while the source streams.", &[own]),
        }
    }
}

#[derive(Clone)]
pub struct AnimalMetrics {
    pub stage: [Gauge; 6],
    pub probability: [Gauge; 5],
    pub stage_seconds: [Counter; 6],
    pub quality_seconds: [Counter; 6],
    pub samples: IntCounter,
    pub nominal_rate: Gauge,
    pub measured_rate: Gauge,
    pub gaps: IntCounter,
    pub gap_seconds: Counter,
    pub reconnects: IntCounter,
    pub calibrated: Gauge,
    pub lag: Gauge,
    pub latency: Histogram,
    pub triggers: IntCounterVec,
    pub suppressed: IntCounterVec,
    pub source: Status,
}
