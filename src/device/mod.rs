//! Wire protocols of amplifiers and stimulators, and emulators of the amplifiers. Bytes in, bytes out: no I/O.

mod ascii;
mod cyton;
pub mod emulator;
pub mod pinnacle;
pub mod pulse_pal;
#[cfg(test)]
mod tests;

use crate::signal::Layout;
use serde::{Deserialize, Serialize};

/// How often [`Amplifier::wait`] is called during a handshake.
pub const BEAT_SECONDS: f64 = 0.25;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    #[serde(rename = "pinnacle-8206hr")]
    #[value(name = "pinnacle-8206hr")]
    Pinnacle8206,
    #[serde(rename = "pinnacle-8401hr")]
    #[value(name = "pinnacle-8401hr")]
    Pinnacle8401,
    Cyton,
    CytonDaisy,
    Ascii,
}

impl Kind {
    pub fn pod(self) -> Option<pinnacle::Pod> {
        match self {
            Self::Pinnacle8206 => Some(pinnacle::Pod::Hr8206),
            Self::Pinnacle8401 => Some(pinnacle::Pod::Hr8401),
            _ => None,
        }
    }
}

/// An amplifier on a serial port, as a user describes it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub port: String,
    pub device: Kind,
    pub rate: Option<f64>,
    pub baud: Option<u32>,
    /// A Pinnacle's preamplifier gain, or for ASCII the microvolts in one count.
    pub gain: Option<f64>,
    /// Commands for a Cyton, sent before it starts.
    #[serde(default)]
    pub setup: Vec<String>,
}

impl Settings {
    pub fn new(port: &str, device: Kind, rate: Option<f64>) -> Self {
        Self { port: port.into(), device, rate, baud: None, gain: None, setup: Vec::new() }
    }

    pub fn baud(&self) -> u32 {
        self.baud.unwrap_or(if self.device.pod().is_some() { 9600 } else { 115_200 })
    }

    /// The first key with an impossible value, and what it needs.
    pub fn fault(&self) -> Option<crate::Fault> {
        let whole = |most: f64| self.rate.is_none_or(|rate| rate.fract() == 0.0 && (100.0..=most).contains(&rate));
        let (rate_fits, rate_needs) = match self.device {
            Kind::Pinnacle8206 => (whole(2000.0), "must be a whole number from 100 to 2000"),
            Kind::Pinnacle8401 => (whole(20_000.0), "must be a whole number from 100 to 20000"),
            Kind::Cyton | Kind::CytonDaisy => {
                (self.rate.is_none_or(|r| r == 250.0 || r == 125.0), "is fixed on a Cyton: 250, or 125 with a Daisy")
            }
            Kind::Ascii => (
                self.rate.is_some_and(|rate| crate::signal::RATES_HZ.contains(&rate)),
                "is needed for ASCII lines, from 100 to 30000",
            ),
        };
        let is_cyton = matches!(self.device, Kind::Cyton | Kind::CytonDaisy);
        let checks = [
            ("rate", rate_fits, rate_needs),
            ("baud", self.baud() > 0, "must be above 0"),
            (
                "gain",
                self.gain.is_none_or(|gain| (1e-6..=1e6).contains(&gain) && !is_cyton),
                "must be positive; a Cyton's is set through `setup`",
            ),
            (
                "setup",
                self.setup.iter().all(|command| is_cyton && cyton::channel_gain(command).is_some()),
                "takes a Cyton's channel commands, such as \"x3060000X\"",
            ),
        ];
        crate::first_fault(checks)
    }

    /// `pins` are TTL outputs, which go low before the stream starts and when it stops.
    pub fn amplifier(&self, pins: &[u8]) -> Box<dyn Amplifier> {
        match self.device.pod() {
            Some(pod) => Box::new(pinnacle::Pinnacle::new(pod, self.rate, self.gain.unwrap_or(100.0), pins)),
            None if self.device == Kind::Ascii => Box::new(ascii::Ascii::new(self.rate.unwrap_or(0.0), self.gain)),
            None => Box::new(cyton::Cyton::new(self.device == Kind::CytonDaisy, &self.setup)),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Heard<'a> {
    Send(&'a [u8]),
    Ready(Layout),
    Sample(&'a [f32]),
    /// Samples are missing: this many, plus any number of times `period`, after which the device's counter repeats.
    Lost {
        count: u32,
        period: u32,
    },
    /// The answer to a TTL command.
    Answer {
        accepted: bool,
    },
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum DeviceError {
    #[error("no answer to {0}\n  check the cable, the power and the kind of device")]
    Silent(&'static str),
    #[error("the device restarted")]
    Rebooted,
    #[error("the dongle cannot reach the board\n  switch the board to PC, and check its battery and radio channel")]
    Radio,
    /// Trying again will not help.
    #[error("{0}")]
    Unfit(String),
}

pub type Listener<'a> = &'a mut dyn FnMut(Heard);

/// One connection to an amplifier, from its handshake on.
pub trait Amplifier: Send {
    /// Called at once and then every [`BEAT_SECONDS`] until the first sample.
    fn wait(&mut self, hear: Listener) -> Result<(), DeviceError>;
    fn receive(&mut self, bytes: &[u8], hear: Listener) -> Result<(), DeviceError>;
    /// What to send before closing the port.
    fn farewell(&self) -> Vec<u8>;
}
