//! `play`: a recording or simulated mice, as an LSL stream or as an amplifier.

use super::within;
use crate::formats::FileError;
use crate::formats::edf::{EdfReader, FrameReader, Stretch};
use crate::lsl::{self, Backend, Library, Offer};
use crate::signal::{Channel, Role};
use crate::source::replay::{Metronome, Simulator};
use crate::{clock, device, error::Error};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Play {
    /// An EDF or BDF file; without one, simulated mice
    file: Option<PathBuf>,
    /// The name of the LSL stream
    #[arg(long, visible_alias = "name", value_name = "NAME", default_value = "somnod-play", conflicts_with = "device")]
    lsl: String,
    /// Where the stream can be found [default: machine]
    #[arg(long, value_name = "SCOPE")]
    lsl_scope: Option<lsl::Scope>,
    /// Emulate this amplifier on a pseudo-terminal, in place of an LSL stream
    #[arg(long)]
    pub(super) device: Option<device::Kind>,
    /// Give the pseudo-terminal this name too
    #[arg(long, value_name = "PATH", requires = "device")]
    pub(super) link: Option<PathBuf>,
    /// The channel that the amplifier gives as EEG
    #[arg(long, value_name = "CH", requires = "device")]
    pub(super) eeg: Option<String>,
    /// ... and as EMG
    #[arg(long, value_name = "CH", requires = "device")]
    pub(super) emg: Option<String>,
    /// The sample rate of the amplifier or of the simulated mice
    #[arg(long, value_name = "HZ", value_parser = within(crate::signal::RATES_HZ))]
    pub(super) rate: Option<f64>,
    /// Times real time
    #[arg(long, default_value_t = 1.0, value_parser = within(0.01..=10_000.0))]
    speed: f64,
    /// Slow down to real time at this second, so that stimuli can fire from then on
    #[arg(long, value_name = "SECONDS", value_parser = within(0.0..=1e9))]
    real_time_from: Option<f64>,
    #[arg(long, default_value_t = 1, conflicts_with = "file", value_parser = clap::value_parser!(u16).range(1..=1024))]
    mice: u16,
    #[arg(long, default_value_t = 1, conflicts_with = "file")]
    seed: u64,
    /// Stop after this many hours of signal
    #[arg(long, value_parser = within(0.0..=1e6))]
    hours: Option<f64>,
}

/// A sample of every channel, and its time.
pub(super) type Sample = (f64, Vec<f32>);
pub(super) type Samples = Box<dyn Iterator<Item = Result<Sample, FileError>>>;

/// Slower channels are brought to the rate of the fastest.
fn file_samples(path: &Path) -> Result<(Vec<Channel>, Samples), FileError> {
    let mut reader = FrameReader::new(EdfReader::open(path)?);
    let mut channels = reader.edf.header.channels();
    let fastest = (0..channels.len()).max_by(|&a, &b| channels[a].rate.total_cmp(&channels[b].rate));
    let fastest =
        fastest.filter(|&n| channels[n].rate > 0.0).ok_or_else(|| FileError::invalid(path, "it holds no signal"))?;
    let (rate, mut time) = (channels[fastest].rate, 0.0);
    let lanes: Vec<_> = (0..channels.len())
        .map(|n| [(if channels[n].rate > 0.0 { n } else { fastest }, Role::Eeg), (fastest, Role::Eeg)])
        .collect();
    let mut stretches: Vec<_> = lanes.iter().map(|_| Stretch::default()).collect();
    channels.iter_mut().for_each(|channel| channel.rate = rate);
    let record = move || match reader.advance() {
        Ok(false) => None,
        Err(error) => Some(vec![Err(error)]),
        Ok(true) => {
            lanes.iter().zip(&mut stretches).for_each(|(lanes, stretch)| reader.read(lanes, stretch));
            let (start, count) = (time + stretches[0].gap, stretches[0].frames.len());
            time = start + count as f64 / rate;
            Some(
                (0..count)
                    .map(|n| {
                        Ok((start + n as f64 / rate, stretches.iter().map(|stretch| stretch.frames[n][0]).collect()))
                    })
                    .collect(),
            )
        }
    };
    Ok((channels, Box::new(std::iter::from_fn(record).flatten())))
}

/// Keeps a player to the clock.
pub(super) struct Tempo {
    metronome: Metronome,
    real_time_from: Option<f64>,
    played: f64,
}

impl Tempo {
    /// Waits, in steps, until the sample at `time` is due. Returns whether it waited.
    pub fn reach(&mut self, time: f64) -> bool {
        if self.real_time_from.take_if(|from| time >= *from).is_some() {
            (self.metronome, self.played) = (Metronome::new(1.0), time);
        }
        let step = time - self.played;
        let is_due = step >= 0.5 * self.metronome.stride();
        if is_due {
            self.played = time;
            self.metronome.wait(step, || false);
        }
        is_due
    }
}

impl Play {
    pub(super) fn tempo(&self, from: f64) -> Tempo {
        Tempo { metronome: Metronome::new(self.speed), real_time_from: self.real_time_from, played: from }
    }

    pub(super) fn signal(&self) -> Result<(Vec<Channel>, Samples), FileError> {
        let (channels, samples) = match &self.file {
            Some(path) => file_samples(path)?,
            None => {
                let (mice, rate) = (self.mice.into(), self.rate.unwrap_or(256.0));
                let simulator = Simulator { mice, rate, seed: self.seed, early_rem: true, ..Simulator::default() };
                let mut values = simulator.values();
                let samples = (0u64..).map(move |n| Ok((n as f64 / rate, values.by_ref().take(2 * mice).collect())));
                (simulator.layout().channels, Box::new(samples) as Samples)
            }
        };
        let end = self.hours.map_or(f64::INFINITY, |hours| 3600.0 * hours);
        Ok((channels, Box::new(samples.take_while(move |sample| !matches!(sample, Ok((time, _)) if *time >= end)))))
    }

    /// Simulated rigs run to millivolts, past the range of some amplifiers.
    #[cfg(unix)]
    pub(super) fn is_simulated(&self) -> bool {
        self.file.is_none()
    }

    pub fn run(self) -> Result<(), Error> {
        match self.device {
            #[cfg(unix)]
            Some(kind) => return super::pty::play(&self, kind),
            #[cfg(not(unix))]
            Some(_) => {
                return Err(Error::Usage(
                    "amplifiers are emulated on pseudo-terminals, which this system lacks".into(),
                ));
            }
            None => lsl::Settings { scope: self.lsl_scope, ..Default::default() }.apply(1)?,
        }
        let (channels, samples) = self.signal()?;
        let outlet = Library::offer(&Offer { name: self.lsl.clone(), stream_type: "EEG", channels })?;
        tracing::info!("stream {:?} starts when a program connects, as with: somnod run --lsl {}", self.lsl, self.lsl);
        while !Library::has_consumers(&outlet) {
            std::thread::sleep(clock::seconds(0.05));
        }
        let (mut tempo, start) = (self.tempo(0.0), clock::now());
        for sample in samples {
            let (time, values) = sample?;
            tempo.reach(time);
            Library::push(&outlet, &values, start + time)?;
        }
        // The outlet throws away what it has not sent when it closes.
        std::thread::sleep(clock::seconds(2.0));
        Ok(())
    }
}
