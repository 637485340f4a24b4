//! Lab Streaming Layer behind one small interface: `labstream` by default, liblsl with the feature `liblsl`.

#[cfg(not(feature = "liblsl"))]
mod labstream;
#[cfg(feature = "liblsl")]
mod liblsl;
mod settings;

#[cfg(not(feature = "liblsl"))]
pub use labstream::Labstream as Library;
#[cfg(feature = "liblsl")]
pub use liblsl::Liblsl as Library;
pub use settings::{Scope, Settings};

use crate::signal::Channel;
use serde::Serialize;
use std::fmt;

/// How much an inlet holds while scoring lags, and the most samples that one pull takes.
const BUFFER_SECONDS: i32 = 3600;
const MOST_PULLED: usize = 1024;

#[derive(Debug, thiserror::Error)]
#[error("LSL: {0}")]
pub struct LslError(pub String);

fn failed(cause: impl ToString) -> LslError {
    LslError(cause.to_string())
}

/// What discovery tells about a stream.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Stream {
    pub name: String,
    pub stream_type: String,
    pub source_id: String,
    pub host: String,
    pub channel_count: usize,
    pub rate: f64,
    pub numeric: bool,
}

impl fmt::Display for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, stream_type, source_id, host, channel_count, rate, .. } = self;
        write!(
            f,
            "name {name:?}, type {stream_type:?}, source_id {source_id:?}, host {host:?}: {channel_count} channels at {rate} Hz"
        )
    }
}

/// A stream to publish. Without channels it carries markers.
#[derive(Clone, Debug)]
pub struct Offer {
    pub name: String,
    pub stream_type: &'static str,
    pub channels: Vec<Channel>,
}

impl Offer {
    pub fn markers(name: String) -> Self {
        Self { name, stream_type: "Markers", channels: Vec::new() }
    }

    /// The same after a restart, so that inlets recover, and different on another PC.
    fn source_id(&self) -> String {
        #[cfg(unix)]
        let host =
            nix::sys::utsname::uname().map(|name| name.nodename().to_string_lossy().into_owned()).unwrap_or_default();
        #[cfg(not(unix))]
        let host = std::env::var("COMPUTERNAME").unwrap_or_default();
        format!("{}@{host}", self.name)
    }
}

/// Samples one after another, and a stamp on the sender's clock for each.
#[derive(Default)]
pub struct Samples {
    pub values: Vec<f32>,
    pub stamps: Vec<f64>,
}

/// Times given to a back end are on [`crate::clock`]. Inlets never recover by themselves: the library would take a
/// stream back at another rate without a word.
pub trait Backend {
    type Found;
    type Inlet;
    type Outlet;

    /// Must come before any other call, and before the process has other threads.
    fn configure(text: &str) -> Result<(), LslError>;
    fn resolve(seconds: f64) -> Result<Vec<(Stream, Self::Found)>, LslError>;
    /// Whether both are one outlet, and not an outlet and its successor.
    fn is_same(one: &Self::Found, other: &Self::Found) -> bool;
    fn channels(found: &Self::Found) -> Result<Vec<Channel>, LslError>;
    fn open(found: &Self::Found) -> Result<Self::Inlet, LslError>;
    /// Waits up to `seconds` for a sample and appends all that have come. Fails once the stream is lost.
    fn pull(inlet: &mut Self::Inlet, samples: &mut Samples, seconds: f64) -> Result<(), LslError>;
    /// What to add to the sender's stamps, once that has been measured.
    fn correction(inlet: &Self::Inlet) -> Option<f64>;
    fn offer(offer: &Offer) -> Result<Self::Outlet, LslError>;
    fn has_consumers(outlet: &Self::Outlet) -> bool;
    fn push(outlet: &Self::Outlet, values: &[f32], stamp: f64) -> Result<(), LslError>;
    fn mark(outlet: &Self::Outlet, text: &str, stamp: f64) -> Result<(), LslError>;
}

pub type Outlet = <Library as Backend>::Outlet;
