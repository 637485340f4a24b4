//! What a user asks of a rule. Times are seconds.

use crate::stage::Stage;
use jiff::civil::Time;
use serde::{Deserialize, Serialize};

pub const MAX_SECONDS: f64 = 3600.0;

/// Hours of the local day, from one time up to another, across midnight if need be.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Hours(Time, Time);

impl Hours {
    pub fn contains(&self, time: Time) -> bool {
        if self.0 < self.1 { self.0 <= time && time < self.1 } else { self.0 <= time || time < self.1 }
    }
}

impl TryFrom<String> for Hours {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let time = |part: &str| Time::strptime("%H:%M", part.trim().replace("24:00", "00:00")).ok();
        let parsed = text.split_once(['-', '–']).and_then(|(from, to)| Some(Self(time(from)?, time(to)?)));
        let whole_day = text.contains("24:00");
        parsed
            .filter(|hours| hours.0 != hours.1 || whole_day)
            .ok_or(format!("{text:?} is not a span of hours such as \"07:00-19:00\""))
    }
}

impl From<Hours> for String {
    fn from(hours: Hours) -> String {
        format!("{}-{}", hours.0.strftime("%H:%M"), hours.1.strftime("%H:%M").to_string().replace("00:00", "24:00"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Train {
    pub hz: f64,
    /// How long each pulse is on.
    pub width: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rule {
    pub name: String,
    pub stage: Stage,
    /// The probability that begins a bout, and the one below which it ends.
    pub threshold: f32,
    pub release: Option<f32>,
    pub hold: f64,
    /// By default 20 s for REM and pre-REM, and none for other stages.
    pub preceding_sleep: Option<f64>,
    /// Fire only if pre-REM was seen within this time.
    pub armed_by_pre_rem: Option<f64>,
    pub delay: f64,
    pub refractory: f64,
    pub hours: Option<Hours>,
    /// How long the stimulus lasts; with `until_bout_ends`, how long it may last.
    pub duration: f64,
    pub train: Option<Train>,
    pub until_bout_ends: bool,
    pub max_per_hour: u32,
    /// The share of trials in which nothing is sent.
    pub sham: f64,
    pub seed: u64,
    /// Follow another animal's rule, given as `ANIMAL/RULE`, and not this animal's stages.
    pub yoked_to: Option<String>,
    pub outputs: Vec<String>,
}

impl Default for Rule {
    fn default() -> Self {
        Self {
            name: "rem-onset".into(),
            stage: Stage::Rem,
            threshold: 0.85,
            release: None,
            hold: 0.5,
            preceding_sleep: None,
            armed_by_pre_rem: None,
            delay: 0.0,
            refractory: 20.0,
            hours: None,
            duration: 1.0,
            train: None,
            until_bout_ends: false,
            max_per_hour: 60,
            sham: 0.0,
            seed: 0,
            yoked_to: None,
            outputs: Vec::new(),
        }
    }
}

impl Rule {
    pub fn release(&self) -> f32 {
        self.release.unwrap_or(0.3 * self.threshold)
    }

    pub fn preceding_sleep(&self) -> f64 {
        self.preceding_sleep.unwrap_or(if matches!(self.stage, Stage::Rem | Stage::PreRem) { 20.0 } else { 0.0 })
    }

    /// The first key with an impossible value, and what it needs.
    pub fn fault(&self) -> Option<crate::Fault> {
        let time = |seconds: f64| (0.0..=MAX_SECONDS).contains(&seconds);
        let train =
            |train: Train| (0.01..=200.0).contains(&train.hz) && train.width >= 0.001 && train.width * train.hz < 1.0;
        let checks = [
            ("stage", self.stage.is_known(), "must be Wake, NREM, PreREM or REM"),
            ("threshold", self.threshold > 0.0 && self.threshold < 1.0, "must lie between 0 and 1"),
            (
                "release",
                self.release() > 0.0 && self.release() <= self.threshold,
                "must be above 0 and at most `threshold`",
            ),
            ("hold", time(self.hold), "must be from 0 to 3600 s"),
            ("preceding_sleep", time(self.preceding_sleep()), "must be from 0 to 3600 s"),
            ("armed_by_pre_rem", self.armed_by_pre_rem.is_none_or(time), "must be from 0 to 3600 s"),
            ("delay", time(self.delay), "must be from 0 to 3600 s"),
            ("refractory", (0.0..=604_800.0).contains(&self.refractory), "must be from 0 s to a week"),
            ("duration", self.duration >= 0.001 && time(self.duration), "must be from 0.001 to 3600 s"),
            (
                "train",
                self.train.is_none_or(train),
                "needs `hz` from 0.01 to 200, and a `width` of 0.001 s or more but under one period",
            ),
            ("max_per_hour", (1..=3600).contains(&self.max_per_hour), "must be from 1 to 3600"),
            ("sham", (0.0..=1.0).contains(&self.sham), "must be a share from 0 to 1"),
        ];
        crate::first_fault(checks)
    }
}
