//! Tells real gaps in a stream's timestamps from jitter and from jumps of the sender's clock.

/// A step this small is never a gap where stamps jitter.
const JITTER_SECONDS: f64 = 0.2;
/// How far stamps may run behind the sample count and later catch up.
const CREDIT_SECONDS: f64 = 5.0;
/// A longer step must be borne out by the time that passed here.
const TRUSTED_SECONDS: f64 = 5.0;
/// The longest gap believed of a sender that runs faster than real time.
const LONGEST_SECONDS: f64 = 600.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// This many samples follow on.
    Continuous(usize),
    /// The first sample comes after a step of this many seconds.
    Step(f64),
    /// A backlog would undo the step before the first sample; more samples will show.
    Unsure,
}

#[derive(Clone, Copy)]
pub struct Stamps {
    period: f64,
    last: Option<f64>,
    /// How far the stamps have run ahead of the sample count.
    ahead: f64,
    /// Seconds for which every stamp has been exactly one period after the last.
    regular: f64,
}

impl Stamps {
    pub fn new(rate: f64) -> Self {
        Self { period: 1.0 / rate, last: None, ahead: 0.0, regular: 0.0 }
    }

    fn take(&mut self, stamp: f64) {
        let error = self
            .last
            .replace(stamp)
            .map(|last| stamp - last - self.period)
            .filter(|error| error.is_finite())
            .unwrap_or(0.0);
        self.regular = if error.abs() < 0.2 * self.period { self.regular + self.period } else { 0.0 };
        // The leak forgives a rate that differs from the nominal one. A step far back is a new clock, not credit.
        let ahead = self.ahead + error;
        let leak = ahead.abs().min(0.1 * self.period).copysign(ahead);
        self.ahead = if error < -CREDIT_SECONDS { self.ahead } else { (ahead - leak).max(-CREDIT_SECONDS) };
    }

    /// Judges the next stamps. With `patient`, a doubtful step is left undecided.
    pub fn judge(&mut self, stamps: &[f64], patient: bool) -> Verdict {
        for (at, &stamp) in stamps.iter().enumerate() {
            let (mut next, exact) = (*self, self.regular > 5.0);
            let tolerance = if exact { 0.6 * self.period } else { JITTER_SECONDS };
            next.take(stamp);
            if next.ahead <= tolerance.max(self.ahead + 0.2 * self.period) {
                *self = next;
                continue;
            } else if at > 0 {
                return Verdict::Continuous(at);
            }
            let mut later = next;
            let lowest = stamps[1..].iter().zip(1..).fold(next.ahead, |lowest, (&own, n)| {
                later.take(own);
                // Exact stamps have no drift to forgive, and forgiving it would hide a small gap.
                lowest.min(if exact { next.ahead + own - stamp - f64::from(n) * self.period } else { later.ahead })
            });
            match lowest > tolerance {
                false => *self = next,
                true if patient && !exact => return Verdict::Unsure,
                true => {
                    let step = if exact { stamp - self.last.unwrap_or(stamp) - self.period } else { lowest };
                    (self.last, self.ahead) = (None, if exact { 0.0 } else { next.ahead - step });
                    return Verdict::Step(step);
                }
            }
        }
        Verdict::Continuous(stamps.len())
    }
}

/// The gap that a step stands for, given how late the data is here. None if only the sender's clock jumped.
pub fn bounded(step: f64, late: f64, racing: bool) -> Option<f64> {
    if step <= TRUSTED_SECONDS || (racing && step <= LONGEST_SECONDS) {
        Some(step)
    } else {
        (late > 1.0).then_some(if step < 1.1 * late + 1.0 { step } else { late })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The steps found in a minute at 100 Hz, each with its sample.
    fn steps(stamp: impl Fn(f64) -> f64) -> Vec<(usize, f64)> {
        let all: Vec<f64> = (0..6000).map(|n| stamp(n.into())).collect();
        let (mut stamps, mut found, mut at) = (Stamps::new(100.0), Vec::new(), 0);
        while at < all.len() {
            match stamps.judge(&all[at..(at + 100).min(all.len())], false) {
                Verdict::Continuous(count) => at += count,
                Verdict::Step(step) => found.push((at, (step * 100.0).round() / 100.0)),
                Verdict::Unsure => unreachable!(),
            }
        }
        found
    }

    #[test]
    fn bursts_drift_and_late_stamps_are_not_gaps() {
        assert_eq!(steps(|n| (n / 4.0).floor() * 0.04 + n % 4.0 * 1e-5), []);
        assert_eq!(steps(|n| (n / 50.0).floor() * 0.5), []);
        assert_eq!(steps(|n| n * 0.0103), []);
        assert_eq!(steps(|n| if (3000.0..3060.0).contains(&n) { 30.6 } else { n * 0.01 }), []);
        assert_eq!(steps(|n| if n == 3000.0 { f64::NAN } else { n * 0.01 }), []);
    }

    #[test]
    fn real_gaps_are_found_to_the_sample() {
        assert_eq!(steps(|n| n * 0.01 + if n >= 3000.0 { 0.02 } else { 0.0 }), [(3000, 0.02)]);
        let found = steps(|n| (n / 4.0).floor() * 0.04 + if n >= 3000.0 { 3.2 } else { 0.0 });
        assert!(found.len() == 1 && found[0].0 == 3000 && (found[0].1 - 3.2).abs() < 0.15, "{found:?}");
    }

    #[test]
    fn a_jump_of_the_clock_is_bounded_by_the_time_that_passed() {
        assert_eq!([bounded(200_000.0, 0.0, true), bounded(15.0, 0.1, false)], [None, None]);
        assert_eq!([bounded(200_000.0, 3.0, false), bounded(15.0, 14.7, false)], [Some(3.0), Some(15.0)]);
    }
}
