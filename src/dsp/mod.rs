//! The causal signal path: raw frames to [`Tick`]s ([`Frontend`]), and ticks to a network's [`Input`] ([`Conditioner`]).

mod calibration;
mod conditioner;
pub mod filter;
mod frontend;
mod levels;
mod meter;
mod quality;
mod range;
pub mod spectrum;
mod typical;

pub use calibration::Calibration;
pub use conditioner::{Conditioner, Input, Scaling, Survey};
pub use frontend::{EmgPath, Frontend, Notch, Tick};
pub use levels::LEVELS;
pub use quality::Quality;

/// The rate at which networks see the signal.
pub const RATE_HZ: f64 = 64.0;
/// Samples in one update of the live stage.
pub const TICK: usize = 16;
pub const TICK_SECONDS: f64 = TICK as f64 / RATE_HZ;

pub fn ticks(seconds: f64) -> usize {
    (seconds / TICK_SECONDS).round() as usize
}

fn decibels(power: f64) -> f32 {
    10.0 * power.max(1e-60).log10() as f32
}
