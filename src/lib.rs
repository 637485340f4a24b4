//! Scores mouse sleep from live EEG and EMG, and fires a stimulus at REM onset.
//!
//! This library holds the two programs, `somnod` and `somnod-train`. Their commands, events and files are the
//! interface; the README describes them.

mod assets;
mod cli;
mod clock;
mod config;
mod daemon;
mod device;
mod dsp;
mod error;
mod evaluate;
mod event;
mod formats;
mod lsl;
mod metrics;
mod model;
mod port;
mod random;
mod recording;
mod report;
mod scorer;
mod signal;
mod simulate;
mod sink;
mod source;
mod stage;
mod stimulus;
#[cfg(test)]
mod testing;
#[cfg(feature = "train")]
mod train;
mod trigger;

pub use cli::somnod;
#[cfg(feature = "train")]
pub use cli::somnod_train;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Locks a mutex whose data stays sound even if its last holder panicked.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// A setting with an impossible value: its key, and what it needs.
type Fault = (&'static str, &'static str);

/// The first of these checks that does not hold.
fn first_fault<const N: usize>(checks: [(&'static str, bool, &'static str); N]) -> Option<Fault> {
    checks.into_iter().find(|check| !check.1).map(|check| (check.0, check.2))
}
