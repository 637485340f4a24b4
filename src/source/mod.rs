//! Where signal comes from. Each source runs on its own thread and pours into a [`Feed`].

mod feed;
pub mod lsl;
mod pace;
pub mod replay;
pub mod serial;
mod stamps;

pub use feed::{Arrival, Feed, Format, Item, Tap};

use crate::{device, formats::FileError, lsl::LslError};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub enum Settings {
    Lsl(lsl::Settings),
    Serial(device::Settings),
    File(replay::File),
    Simulator(replay::Simulator),
}

#[derive(Debug, thiserror::Error)]
pub enum SourceError {
    /// The source is there but is not what the user described.
    #[error("{0}")]
    Unfit(String),
    #[error("{0}")]
    Away(String),
    #[error(transparent)]
    Lsl(#[from] LslError),
    #[error(transparent)]
    File(#[from] FileError),
}

impl Settings {
    pub fn fault(&self) -> Option<crate::Fault> {
        match self {
            Self::Lsl(settings) => settings.fault(),
            Self::Serial(settings) => settings.fault(),
            Self::File(file) => replay::speed_fault(file.speed),
            Self::Simulator(simulator) => simulator.fault(),
        }
    }

    /// A file or simulator that is not played in real time: its triggers are reported, and nothing is sent.
    pub fn is_rehearsal(&self) -> bool {
        matches!(self, Self::File(replay::File { speed, .. }) | Self::Simulator(replay::Simulator { speed, .. }) if *speed != 1.0)
    }

    /// Feeds until the signal ends or the daemon stops. A live source is tried again for ever, unless it is `alone`
    /// and unfit from the start, when there is nothing else for the daemon to do.
    pub fn run(&self, feed: &mut Feed, link: &serial::Link, alone: bool) -> Result<(), SourceError> {
        let mut last_cause = String::new();
        while !feed.is_stopping() {
            let result = match self {
                Self::File(file) => return file.play(feed),
                Self::Simulator(simulator) => return simulator.play(feed),
                Self::Lsl(settings) => settings.connect(feed),
                Self::Serial(settings) => serial::connect(settings, feed, link),
            };
            match result {
                Err(error @ SourceError::Unfit(_)) if alone && !feed.has_streamed() => return Err(error),
                Err(error) if feed.is_connected() || error.to_string() != last_cause => {
                    last_cause = error.to_string();
                    feed.disconnect(&last_cause);
                }
                _ => feed.rest(0.25),
            }
        }
        Ok(())
    }
}
