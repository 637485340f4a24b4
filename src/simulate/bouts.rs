//! When a simulated mouse sleeps.
//!
//! The tables were fitted to the hypnograms of the Mouse Sleep Staging Validation data set (OpenNeuro ds006366,
//! Rose et al. 2025), with artifact epochs bridged.

use crate::{
    random::Random,
    stage::{Span, Stage},
};
use std::collections::VecDeque;

const SHARES: [f64; 14] = [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995, 1.0];
/// Seconds that each share of the bouts does not exceed.
const WAKE: [f64; 14] = [3.0, 3.6, 4.4, 5.4, 7.0, 9.0, 12.0, 16.0, 24.0, 80.0, 480.0, 1524.0, 4496.0, 11297.0];
const NREM: [f64; 14] = [6.0, 16.0, 32.0, 44.0, 60.0, 76.0, 92.0, 116.0, 156.0, 224.0, 304.0, 408.0, 560.0, 830.0];
const REM: [f64; 14] = [6.0, 16.0, 24.0, 32.0, 40.0, 52.0, 68.0, 84.0, 108.0, 140.0, 164.0, 188.0, 220.0, 262.0];
/// The chance that an NREM bout of up to so many seconds ends in REM.
const INTO_REM: [(f64, f64); 5] =
    [(20.0, 0.046), (60.0, 0.147), (120.0, 0.262), (240.0, 0.309), (f64::INFINITY, 0.354)];
const REM_INTO_WAKE: f64 = 0.914;

fn draw(table: &[f64; 14], random: &mut Random) -> f64 {
    let share = random.uniform(0.0, 1.0);
    let upper = SHARES.partition_point(|&s| s <= share).min(13);
    let along = (share - SHARES[upper - 1]) / (SHARES[upper] - SHARES[upper - 1]);
    table[upper - 1] * (table[upper] / table[upper - 1]).powf(along)
}

/// What is done to the animal.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Protocol {
    /// Seconds for which it is kept awake, and from when.
    pub deprivation: Option<(f64, f64)>,
    /// Begin with five minutes of NREM and then REM, for a demonstration.
    pub early_rem: bool,
    /// Let no spontaneous wake last longer than this many seconds.
    pub longest_wake: Option<f64>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Bout {
    pub span: Span,
    /// Seconds over which the previous stage fades into this one, centred on its start.
    pub fade: f64,
}

/// An endless hypnogram, drawn as far ahead as it is asked for.
pub(super) struct Bouts {
    random: Random,
    protocol: Protocol,
    queue: VecDeque<Bout>,
    end: f64,
}

impl Bouts {
    pub fn new(random: Random, protocol: Protocol) -> Self {
        let mut bouts = Self { random, protocol, queue: VecDeque::new(), end: -60.0 };
        if protocol.early_rem {
            bouts.push(Stage::Nrem, 340.0);
            bouts.push(Stage::PreRem, 16.0);
            bouts.push(Stage::Rem, 90.0);
        } else {
            // A recording starts at any moment of a mouse's day.
            bouts.end = -bouts.random.uniform(3000.0, 9000.0);
        }
        bouts
    }

    fn push(&mut self, stage: Stage, duration: f64) {
        let (shortest, longest) = match stage {
            Stage::Wake => (0.3, 1.2),
            Stage::Rem => (1.5, 6.0),
            Stage::PreRem => (3.0, 8.0),
            _ => (2.0, 10.0),
        };
        let before = self.queue.back().map_or(duration, |bout| bout.span.duration);
        let fade = self.random.uniform(shortest, longest).min(0.7 * duration).min(0.7 * before);
        self.queue.push_back(Bout { span: Span { start: self.end, duration, stage }, fade });
        self.end += duration;
    }

    /// A long tail keeps a network from telling REM by the time that has passed.
    fn pre_rem_seconds(&mut self) -> f64 {
        (15.0 * (0.6 * self.random.normal()).exp()).clamp(5.0, 70.0)
    }

    /// Adds wake and the sleep that follows it.
    fn extend(&mut self) {
        let deprived = self.protocol.deprivation.filter(|&(from, length)| (from..from + length).contains(&self.end));
        let after_rem = self.queue.back().is_some_and(|bout| bout.span.stage == Stage::Rem);
        if let Some((from, length)) = deprived {
            self.push(Stage::Wake, from + length - self.end + 60.0);
        } else if !after_rem || self.random.chance(REM_INTO_WAKE) {
            // Lights are on for the first twelve hours of each day; long waking belongs to the dark.
            let dark = self.end.rem_euclid(86_400.0) >= 43_200.0;
            let seconds = draw(&WAKE, &mut self.random);
            let stretch = if seconds < 80.0 {
                1.0
            } else if dark {
                1.7
            } else {
                0.5
            };
            self.push(Stage::Wake, (seconds * stretch).min(self.protocol.longest_wake.unwrap_or(f64::INFINITY)));
        }
        let seconds = draw(&NREM, &mut self.random);
        let chance = INTO_REM.iter().find(|row| seconds <= row.0).map_or(0.0, |row| row.1);
        let into_rem = self.random.chance(chance);
        // Grieger et al. 2021 found that a third of pre-REM does not lead to REM.
        let approaches = self.random.chance(if into_rem { 0.92 } else { 0.5 * chance });
        let pre_rem = if approaches { self.pre_rem_seconds().min(0.5 * seconds) } else { 0.0 };
        self.push(Stage::Nrem, seconds - pre_rem);
        if pre_rem > 0.0 {
            self.push(Stage::PreRem, pre_rem);
        }
        if into_rem {
            let seconds = draw(&REM, &mut self.random);
            self.push(Stage::Rem, seconds);
        }
    }

    /// The bout at `time`, and how much of Wake, NREM, pre-REM and REM is in that moment.
    /// Time may go back by a minute at most.
    pub fn at(&mut self, time: f64) -> (Span, [f64; 4]) {
        while self.end < time + 30.0 {
            self.extend();
        }
        while self.queue.get(1).is_some_and(|bout| bout.span.end() < time - 60.0) {
            self.queue.pop_front();
        }
        let (mut mix, mut current) = ([0.0; 4], self.queue[0].span);
        mix[current.stage as usize] = 1.0;
        for bout in self.queue.iter().take_while(|bout| bout.span.start < time + 10.0) {
            let along = ((time - bout.span.start) / bout.fade + 0.5).clamp(0.0, 1.0);
            mix.iter_mut().for_each(|share| *share *= 1.0 - along);
            mix[bout.span.stage as usize] += along;
            if bout.span.start <= time {
                current = bout.span;
            }
        }
        (current, mix)
    }
}
