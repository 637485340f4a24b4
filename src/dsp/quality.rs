//! Finds flat, clipped and non-numeric signal from the raw samples alone: sources seldom say where their rails are.

use crate::signal::Role;

/// The state of a tick's signal, from best to worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Quality {
    #[default]
    Good,
    /// A few lost samples were bridged. Good enough to score, not to stimulate on.
    Patched,
    Clipped,
    Flat,
    /// Not a number, or absurdly large.
    Invalid,
    Missing,
}

impl Quality {
    pub const ALL: [Self; 6] = [Self::Good, Self::Patched, Self::Clipped, Self::Flat, Self::Invalid, Self::Missing];

    pub fn name(self) -> &'static str {
        ["good", "patched", "clipped", "flat", "invalid", "missing"][self as usize]
    }

    pub fn is_usable(self) -> bool {
        self <= Self::Patched
    }
}

/// Rails are the extremes of the last one to two of these periods.
const RAIL_MEMORY_TICKS: u32 = 120;

#[derive(Clone, Debug)]
pub(super) struct Watch {
    role: Role,
    flat_run: u32,
    rail_run: u32,
    previous: f32,
    run: u32,
    /// Lowest and highest value, in this period and in this and the last together.
    period: (f32, f32),
    rails: (f32, f32),
    ticks: u32,
    samples: u32,
    at_rail: u32,
    worst: Quality,
}

impl Watch {
    pub fn new(role: Role, rate: f64) -> Self {
        // A coarse converter can hold one value for a while in atonia.
        let flat_seconds = if role == Role::Emg { 0.25 } else { 0.1 };
        let none = (f32::INFINITY, f32::NEG_INFINITY);
        Self {
            role,
            flat_run: (flat_seconds * rate) as u32,
            rail_run: if role == Role::Emg { 1 } else { ((0.008 * rate) as u32).max(2) },
            previous: f32::NAN,
            run: 0,
            period: none,
            rails: none,
            ticks: 0,
            samples: 0,
            at_rail: 0,
            worst: Quality::Good,
        }
    }

    /// Whether `x` may go into the filters.
    #[inline]
    pub fn accept(&mut self, x: f32) -> bool {
        self.samples += 1;
        if x.is_nan() || x.abs() > 1e15 {
            self.worst = Quality::Invalid;
            return false;
        }
        self.run = if x == self.previous { self.run.saturating_add(1) } else { 1 };
        self.previous = x;
        if self.run >= self.flat_run {
            self.worst = self.worst.max(Quality::Flat);
            return false;
        }
        // A rectified EMG sits on its minimum by design.
        let on_rail = x == self.rails.1 || (x == self.rails.0 && self.role == Role::Eeg);
        self.at_rail += u32::from(on_rail && self.run >= self.rail_run);
        self.period = (self.period.0.min(x), self.period.1.max(x));
        self.rails = (self.rails.0.min(x), self.rails.1.max(x));
        true
    }

    pub fn end_tick(&mut self) -> Quality {
        // Bursts of muscle often touch the rails in ordinary wake, so the EMG is allowed more.
        let limit = if self.role == Role::Emg { 0.3 } else { 0.12 };
        let clipped = self.at_rail as f32 > limit * self.samples as f32;
        let quality = self.worst.max(if clipped { Quality::Clipped } else { Quality::Good });
        (self.samples, self.at_rail, self.worst) = (0, 0, Quality::Good);
        self.ticks = (self.ticks + 1) % RAIL_MEMORY_TICKS;
        if self.ticks == 0 {
            self.rails = std::mem::replace(&mut self.period, (f32::INFINITY, f32::NEG_INFINITY));
        }
        quality
    }
}
