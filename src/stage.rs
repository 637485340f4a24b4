//! Sleep stages, their probabilities, and hypnograms.

use serde::{Deserialize, Serialize, ser::SerializeMap};
use std::{fmt, str::FromStr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub enum Stage {
    Wake,
    #[serde(rename = "NREM")]
    Nrem,
    #[serde(rename = "PreREM")]
    PreRem,
    #[serde(rename = "REM")]
    Rem,
    Artifact,
    Unscored,
}

impl Stage {
    pub const ALL: [Stage; 6] = [Self::Wake, Self::Nrem, Self::PreRem, Self::Rem, Self::Artifact, Self::Unscored];
    /// What a network can answer, in the order of [`Probabilities`].
    pub const CLASSES: [Stage; 5] = [Self::Wake, Self::Nrem, Self::PreRem, Self::Rem, Self::Artifact];
    pub const MAIN: [Stage; 3] = [Self::Wake, Self::Nrem, Self::Rem];

    pub fn name(self) -> &'static str {
        ["Wake", "NREM", "PreREM", "REM", "Artifact", "Unscored"][self as usize]
    }

    /// The stage as three-stage figures count it.
    pub fn merged(self) -> Stage {
        if self == Self::PreRem { Self::Nrem } else { self }
    }

    /// Whether this says what state the animal was in.
    pub fn is_known(self) -> bool {
        !matches!(self, Self::Artifact | Self::Unscored)
    }
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[derive(Debug, thiserror::Error)]
#[error("unknown stage {0:?}: use Wake, NREM, PreREM, REM, Artifact or Unscored")]
pub struct UnknownStage(String);

impl FromStr for Stage {
    type Err = UnknownStage;

    fn from_str(text: &str) -> Result<Self, UnknownStage> {
        let plain = text.trim().replace(['-', '_', ' '], "");
        Self::ALL.into_iter().find(|s| s.name().eq_ignore_ascii_case(&plain)).ok_or_else(|| UnknownStage(text.into()))
    }
}

impl TryFrom<String> for Stage {
    type Error = UnknownStage;

    fn try_from(text: String) -> Result<Self, UnknownStage> {
        text.parse()
    }
}

/// One probability for each of [`Stage::CLASSES`]. All zero where there was no signal.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Probabilities(pub [f32; 5]);

impl Probabilities {
    pub fn certain(stage: Stage) -> Self {
        Self(Stage::CLASSES.map(|class| f32::from(class == stage)))
    }

    pub fn of(&self, stage: Stage) -> f32 {
        self.0.get(stage as usize).copied().unwrap_or(0.0)
    }

    /// The likeliest stage. Pre-REM is part of NREM, so the two are added before they meet the others.
    pub fn best(&self) -> Stage {
        let (nrem, pre) = (self.of(Stage::Nrem), self.of(Stage::PreRem));
        let slow = (if pre > nrem { Stage::PreRem } else { Stage::Nrem }, nrem + pre);
        let others = [Stage::Wake, Stage::Rem, Stage::Artifact].map(|s| (s, self.of(s)));
        let first = (Stage::Unscored, 0.0);
        others.into_iter().chain([slow]).fold(first, |best, next| if next.1 > best.1 { next } else { best }).0
    }
}

impl Serialize for Probabilities {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(self.0.len()))?;
        for (stage, p) in Stage::CLASSES.iter().zip(self.0) {
            map.serialize_entry(stage.name(), &((f64::from(p) * 1e4).round() / 1e4))?;
        }
        map.end()
    }
}

impl<'de> Deserialize<'de> for Probabilities {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let map = std::collections::BTreeMap::<Stage, f32>::deserialize(deserializer)?;
        Ok(Self(Stage::CLASSES.map(|stage| map.get(&stage).copied().unwrap_or(0.0))))
    }
}

/// A stretch of time in one stage: an epoch, or a whole bout. Times are seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span {
    pub start: f64,
    pub duration: f64,
    pub stage: Stage,
}

impl Span {
    pub fn end(&self) -> f64 {
        self.start + self.duration
    }
}

/// Spans in order of time that do not overlap. Time that no span covers is unscored.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Hypnogram(pub Vec<Span>);

impl Hypnogram {
    pub fn end(&self) -> f64 {
        self.0.last().map_or(0.0, Span::end)
    }

    /// The stage that fills most of `start..end`; the earlier stage wins a tie.
    pub fn majority(&self, start: f64, end: f64) -> Stage {
        let first = self.0.partition_point(|span| span.end() <= start);
        let inside = || self.0[first..].iter().take_while(|span| span.start < end);
        let mut seconds = [0.0; 6];
        for span in inside() {
            seconds[span.stage as usize] += span.end().min(end) - span.start.max(start);
        }
        seconds[Stage::Unscored as usize] += end - start - seconds.iter().sum::<f64>();
        let most = seconds.into_iter().fold(0.0, f64::max);
        inside().map(|span| span.stage).find(|&s| seconds[s as usize] > most - 1e-6).unwrap_or(Stage::Unscored)
    }

    /// Joins neighbouring spans that `view` gives the same stage.
    pub fn bouts(&self, view: impl Fn(Stage) -> Stage) -> Vec<Span> {
        let mut bouts: Vec<Span> = Vec::new();
        for span in &self.0 {
            let stage = view(span.stage);
            match bouts.last_mut() {
                Some(last) if last.stage == stage && span.start - last.end() < 1e-3 => {
                    last.duration = span.end() - last.start;
                }
                _ => bouts.push(Span { stage, ..*span }),
            }
        }
        bouts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nrem_and_pre_rem_together_outvote_rem() {
        assert_eq!(Probabilities([0.0, 0.28, 0.32, 0.4, 0.0]).best(), Stage::PreRem);
        assert_eq!(Probabilities::default().best(), Stage::Unscored);
    }

    #[test]
    fn majority_counts_uncovered_time_as_unscored() {
        let span = |start, duration, stage| Span { start, duration, stage };
        let labels = Hypnogram(vec![span(0.0, 10.0, Stage::Wake), span(10.0, 3.0, Stage::Rem)]);
        assert_eq!(labels.majority(8.0, 12.0), Stage::Wake);
        assert_eq!(labels.majority(9.0, 13.0), Stage::Rem);
        assert_eq!(labels.majority(12.0, 16.0), Stage::Unscored);
    }
}
