//! Stimulus outputs. Each has a thread of its own, so that a slow device delays nobody else.

mod driver;
mod line;
mod marker;
mod pinnacle;
mod pulse_pal;
mod serial;
mod shared;
#[cfg(test)]
mod tests;

pub use driver::{Driver, Handle, Order, Reporter};
pub use serial::Ports;

use crate::source::serial::Link;
use crate::{device, trigger::Train};
use serde::{Deserialize, Serialize};
use std::{io, sync::Arc};

/// Text, or a list of numbers from 0 to 255.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected text, or a list of numbers from 0 to 255")]
pub enum Bytes {
    Text(String),
    Numbers(Vec<u8>),
}

impl Bytes {
    fn to_vec(&self) -> Vec<u8> {
        match self {
            Self::Text(text) => text.clone().into_bytes(),
            Self::Numbers(numbers) => numbers.clone(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Line {
    Dtr,
    Rts,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Settings {
    Lsl { name: String, on: Option<String>, off: Option<String> },
    Serial { port: String, baud: Option<u32>, on: Bytes, off: Bytes, settle: Option<f64> },
    Line { port: String, line: Line },
    Pinnacle { source: String, pin: u8 },
    PulsePal { port: String, channel: u8, volts: Option<f64> },
}

/// One stimulus. Times are seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    pub duration: f64,
    pub train: Option<Train>,
}

pub trait Device: Send {
    /// Connects if need be, and leaves the output off.
    fn open(&mut self) -> io::Result<()>;
    fn set(&mut self, on: bool) -> io::Result<()>;
    /// Fails if the device has gone.
    fn check(&mut self) -> io::Result<()>;

    /// Starts the stimulus and returns true, if the device times it by itself.
    fn play(&mut self, _shape: Shape) -> io::Result<bool> {
        Ok(false)
    }
}

/// A Pinnacle whose pins are outputs, and the link to its source while a daemon reads it.
pub type Amplifier<'a> = (&'a device::Settings, Option<Arc<Link>>);

impl Settings {
    /// Whether this is an LSL stream, and not something on a port.
    pub fn is_marker(&self) -> bool {
        matches!(self, Self::Lsl { .. })
    }

    pub fn fault(&self) -> Option<crate::Fault> {
        match self {
            Self::Lsl { name, on, off } => crate::first_fault([
                ("name", !name.is_empty(), "must not be empty"),
                ("off", on.as_deref().unwrap_or("on") != off.as_deref().unwrap_or("off"), "must differ from `on`"),
            ]),
            Self::Serial { baud, on, off, settle, .. } => crate::first_fault([
                ("on", (1..=256).contains(&on.to_vec().len()), "must be 1 to 256 bytes"),
                (
                    "off",
                    off.to_vec().len() <= 256 && on.to_vec() != off.to_vec(),
                    "must differ from `on`, and be at most 256 bytes",
                ),
                ("baud", *baud != Some(0), "must be above 0"),
                ("settle", settle.is_none_or(|seconds| (0.0..=10.0).contains(&seconds)), "must be from 0 to 10 s"),
            ]),
            Self::Line { .. } => None,
            Self::Pinnacle { pin, .. } => crate::first_fault([("pin", (1..=4).contains(pin), "must be from 1 to 4")]),
            Self::PulsePal { channel, volts, .. } => crate::first_fault([
                ("channel", (1..=4).contains(channel), "must be from 1 to 4"),
                ("volts", volts.is_none_or(|volts| volts.abs() <= 10.0), "must be from -10 to 10"),
            ]),
        }
    }

    pub fn port(&self) -> Option<&str> {
        match self {
            Self::Serial { port, .. } | Self::Line { port, .. } | Self::PulsePal { port, .. } => Some(port),
            Self::Lsl { .. } | Self::Pinnacle { .. } => None,
        }
    }

    /// Equal for two outputs that would switch the same thing.
    pub fn identity(&self) -> String {
        match self {
            Self::Lsl { name, .. } => format!("LSL {name}"),
            Self::Serial { port, on, .. } => format!("{port} {:?}", on.to_vec()),
            Self::PulsePal { port, channel, .. } => format!("{port} {channel}"),
            Self::Line { .. } | Self::Pinnacle { .. } => format!("{self:?}"),
        }
    }

    pub fn device<'a>(&self, ports: &mut Ports, amplifier: impl Fn(&str) -> Option<Amplifier<'a>>) -> Box<dyn Device> {
        match self.clone() {
            Self::Lsl { name, on, off } => {
                Box::new(marker::Marker::new(name, [off.unwrap_or("off".into()), on.unwrap_or("on".into())]))
            }
            Self::Serial { port, baud, on, off, settle } => Box::new(serial::Writer {
                port: ports.get(&port, baud),
                bytes: [off.to_vec(), on.to_vec()],
                settle: settle.unwrap_or(2.0),
            }),
            Self::Line { port, line } => Box::new(line::Switch { port: ports.lines.share(&port), line }),
            Self::PulsePal { port, channel, volts } => {
                Box::new(pulse_pal::PulsePal::new(ports.get(&port, None), channel, volts.unwrap_or(5.0)))
            }
            Self::Pinnacle { source, pin } => {
                let found =
                    amplifier(&source).and_then(|(settings, link)| Some((settings, settings.device.pod()?, link)));
                match (found.expect("the config was checked"), pin - 1) {
                    ((_, pod, Some(link)), pin) => Box::new(pinnacle::Streaming { pod, pin, link }),
                    ((settings, pod, None), pin) => {
                        Box::new(pinnacle::Idle { pod, pin, port: ports.get(&settings.port, Some(settings.baud())) })
                    }
                }
            }
        }
    }
}
