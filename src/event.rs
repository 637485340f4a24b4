//! What somnod reports: one JSON object or one readable line for each event.

use crate::scorer::Epoch;
use crate::trigger::{Decision, Reason, Rule};
use serde::{Deserialize, Serialize};
use std::{fmt, sync::Arc};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SourceState {
    Waiting,
    Streaming,
    Down,
    Ended,
}

/// Times are seconds since the animal's first sample.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum What {
    Epoch(Epoch),
    Gap {
        start: f64,
        duration: f64,
    },
    /// `sent` says whether outputs were told to stimulate: not for a sham, a rehearsal or a rule without outputs.
    Trigger {
        time: f64,
        rule: String,
        sham: bool,
        sent: bool,
    },
    Suppressed {
        time: f64,
        rule: String,
        reason: Reason,
    },
    StimulusEnd {
        time: f64,
        rule: String,
        reason: Reason,
    },
    OutputFailed {
        time: f64,
        rule: String,
        output: String,
        cause: String,
    },
    Source {
        time: f64,
        state: SourceState,
        detail: String,
    },
}

impl What {
    /// A gap, to the microsecond.
    pub fn gap(start: f64, duration: f64) -> Self {
        let [start, duration] = [start, duration].map(|seconds| (seconds * 1e6).round() / 1e6);
        Self::Gap { start, duration }
    }

    pub fn decided(time: f64, rule: &Rule, decision: Decision, live: bool) -> Self {
        let name = rule.name.clone();
        match decision {
            Decision::Fire { sham } => {
                Self::Trigger { time, rule: name, sham, sent: live && !sham && !rule.outputs.is_empty() }
            }
            Decision::Suppress(reason) => Self::Suppressed { time, rule: name, reason },
            Decision::End(reason) => Self::StimulusEnd { time, rule: name, reason },
        }
    }

    /// When it happened or began.
    pub fn time(&self) -> f64 {
        match *self {
            Self::Epoch(Epoch { start: time, .. })
            | Self::Gap { start: time, .. }
            | Self::Trigger { time, .. }
            | Self::Suppressed { time, .. }
            | Self::StimulusEnd { time, .. }
            | Self::OutputFailed { time, .. }
            | Self::Source { time, .. } => time,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    #[serde(flatten)]
    pub what: What,
    pub animal: Arc<str>,
    /// The wall-clock time of `start` or `time`, in a live run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at: Option<jiff::Timestamp>,
}

impl Event {
    pub fn write(&self, out: &mut impl std::io::Write, readable: bool) -> std::io::Result<()> {
        if readable {
            return writeln!(out, "{self}");
        }
        serde_json::to_writer(&mut *out, self)?;
        out.write_all(b"\n")
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.what.time() as u64;
        write!(f, "{:>3}:{:02}:{:02}  {}  ", seconds / 3600, seconds / 60 % 60, seconds % 60, self.animal)?;
        let words = |reason: &Reason| reason.name().replace('_', " ");
        match &self.what {
            What::Epoch(epoch) => {
                let note = if epoch.calibrated { "" } else { "  (warming up)" };
                write!(f, "{:<8} {:>3.0}%{note}", epoch.stage, 100.0 * epoch.p.of(epoch.stage))
            }
            What::Gap { duration, .. } => write!(f, "gap of {duration:.2} s"),
            What::Trigger { rule, sham, .. } => write!(f, ">>> {} {rule}", if *sham { "SHAM" } else { "TRIGGER" }),
            What::Suppressed { rule, reason, .. } => write!(f, "{rule} withheld: {}", words(reason)),
            What::StimulusEnd { rule, reason, .. } => write!(f, "{rule} over: {}", words(reason)),
            What::OutputFailed { rule, output, cause, .. } => write!(f, "!!! {rule}: output {output} failed: {cause}"),
            What::Source { state, detail, .. } => {
                write!(f, "source {}: {}", format!("{state:?}").to_lowercase(), detail.escape_debug())
            }
        }
    }
}
