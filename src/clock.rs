//! The steady clock of all live I/O. It is LSL's clock, and no change of the wall clock moves it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

pub fn now() -> f64 {
    labstream::clock()
}

/// Zero for a negative time.
pub fn seconds(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds.min(1e9)).unwrap_or_default()
}

/// The wall-clock time of a moment on the steady clock, to the millisecond.
pub fn wall(moment: f64) -> jiff::Timestamp {
    let present = jiff::Timestamp::now();
    jiff::Timestamp::from_millisecond(present.as_millisecond() + (1e3 * (moment - now())) as i64).unwrap_or(present)
}

pub fn local(time: jiff::Timestamp) -> jiff::civil::DateTime {
    jiff::tz::TimeZone::system().to_datetime(time)
}

/// A moment that one thread sets and others read.
#[derive(Debug, Default)]
pub struct Shared(AtomicU64);

impl Shared {
    pub fn set(&self, moment: f64) {
        self.0.store(moment.to_bits(), Ordering::Release);
    }

    pub fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Ordering::Acquire))
    }
}
