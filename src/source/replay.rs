//! A recording, or simulated mice, played at a chosen speed.

use super::feed::Timing;
use super::{Feed, SourceError};
use crate::clock;
use crate::formats::edf::{EdfReader, FrameReader, Stretch};
use crate::signal::{Channel, Layout, RATES_HZ};
use crate::simulate::{FULL_SCALE, Mouse, Protocol};
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

fn real_time() -> f64 {
    1.0
}

pub fn speed_fault(speed: f64) -> Option<crate::Fault> {
    (speed != 0.0 && !(0.01..=1e6).contains(&speed))
        .then_some(("speed", "must be 0.01 or more, or 0 for as fast as possible"))
}

/// Keeps played time to the clock.
pub struct Metronome {
    speed: f64,
    due: f64,
}

impl Metronome {
    pub fn new(speed: f64) -> Self {
        Self { speed, due: clock::now() }
    }

    /// Seconds of signal to play at a time.
    pub fn stride(&self) -> f64 {
        if self.speed == 0.0 { 1.0 } else { (0.02 * self.speed).min(1.0) }
    }

    /// Waits until `seconds` more have been played. False if told to stop meanwhile.
    pub fn wait(&mut self, seconds: f64, stop: impl Fn() -> bool) -> bool {
        self.due += if self.speed == 0.0 { 0.0 } else { seconds / self.speed };
        while self.due > clock::now() && !stop() {
            std::thread::sleep(clock::seconds((self.due - clock::now()).min(0.2)));
        }
        !stop()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    pub path: PathBuf,
    #[serde(default = "real_time")]
    pub speed: f64,
}

impl File {
    pub fn play(&self, feed: &mut Feed) -> Result<(), SourceError> {
        let mut reader = FrameReader::new(EdfReader::open(&self.path)?);
        feed.connect(&self.path.display().to_string(), &Layout::of(reader.edf.header.channels()))?;
        let (mut metronome, seconds) = (Metronome::new(self.speed), reader.edf.header.record_seconds);
        let mut stretches: Vec<Stretch> = feed.lanes().map(|_| Stretch::default()).collect();
        let parts = (seconds / metronome.stride()).ceil() as usize;
        while reader.advance()? {
            feed.lanes().zip(&mut stretches).for_each(|(lanes, stretch)| reader.read(lanes, stretch));
            if let Some(gap) = stretches.first().map(|stretch| stretch.gap).filter(|&gap| gap > 0.0) {
                metronome.wait(gap, || feed.is_stopping());
                feed.gap(gap);
            }
            for part in 0..parts {
                if !metronome.wait(seconds / parts as f64, || feed.is_stopping()) {
                    return Ok(());
                }
                feed.deliver(seconds / parts as f64, Timing::now(), |n, _| {
                    let frames = &stretches[n].frames;
                    frames[frames.len() * part / parts..frames.len() * (part + 1) / parts].iter().copied()
                });
            }
        }
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Simulator {
    pub mice: usize,
    /// The seed of the first mouse; each further one has the next.
    pub seed: u64,
    pub rate: f64,
    pub speed: f64,
    pub hours: Option<f64>,
    /// The first mouse enters REM after five minutes.
    pub early_rem: bool,
}

impl Default for Simulator {
    fn default() -> Self {
        Self { mice: 1, seed: 1, rate: 256.0, speed: real_time(), hours: None, early_rem: false }
    }
}

impl Simulator {
    pub fn fault(&self) -> Option<crate::Fault> {
        let checks = [
            ("mice", (1..=1024).contains(&self.mice), "must be from 1 to 1024"),
            ("rate", RATES_HZ.contains(&self.rate), "must be from 100 to 30000"),
            (
                "hours",
                self.hours.is_none_or(|hours| hours > 0.0 && hours <= 8784.0),
                "must be above 0 and at most a year",
            ),
        ];
        crate::first_fault(checks).or(speed_fault(self.speed))
    }

    /// `EEG` and `EMG` for one mouse; `EEG1`, `EMG1`, `EEG2` and so on for more.
    pub fn layout(&self) -> Layout {
        let label = |role: &str, n: usize| if self.mice == 1 { role.into() } else { format!("{role}{n}") };
        let channels = (1..=self.mice)
            .flat_map(|n| ["EEG", "EMG"].map(|role| Channel::microvolts(label(role, n), self.rate)))
            .collect();
        Layout { channels, usual: None, full_scale: Some(FULL_SCALE) }
    }

    /// Every channel of every sample in turn.
    pub fn values(&self) -> impl Iterator<Item = f32> + use<> {
        let protocol = |n| Protocol { early_rem: self.early_rem && n == 0, ..Protocol::default() };
        let mut mice: Vec<_> =
            (0..self.mice as u64).map(|n| Mouse::new(self.seed.wrapping_add(n), self.rate, protocol(n))).collect();
        let samples = self
            .hours
            .map_or(usize::MAX, |hours| ((hours * 3600.0 * self.rate).round() as usize).saturating_mul(self.mice));
        (0..self.mice).cycle().take(samples).flat_map(move |n| mice[n].sample())
    }

    pub fn play(&self, feed: &mut Feed) -> Result<(), SourceError> {
        feed.connect("the simulator", &self.layout())?;
        let (mut values, mut chunk, mut metronome) = (self.values(), Vec::new(), Metronome::new(self.speed));
        let samples = (metronome.stride() * self.rate).ceil();
        loop {
            chunk.clear();
            chunk.extend(values.by_ref().take(samples as usize * 2 * self.mice));
            if chunk.is_empty() || !metronome.wait(samples / self.rate, || feed.is_stopping()) {
                return Ok(());
            }
            feed.samples(&chunk, self.rate, Timing::now());
        }
    }
}
