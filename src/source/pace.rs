//! Whether signal is arriving in real time, judged from sample counts and arrival times alone.

/// A device's clock may run this much slower than ours without its data counting as late.
const DRIFT: f64 = 0.02;
/// Data is racing when it keeps coming faster than this.
const FASTEST: f64 = 1.1;

#[derive(Clone, Copy, Debug)]
pub struct Pace {
    max_lag: f64,
    last: Option<f64>,
    /// How much later the newest sample came than the promptest one did.
    pub lag: f64,
    /// Signal received beyond what the time would allow.
    excess: f64,
}

impl Pace {
    pub fn new(max_lag: f64) -> Self {
        Self { max_lag, last: None, lag: 0.0, excess: 0.0 }
    }

    /// Notes that `seconds` of signal, and `missed` seconds of gap before it, came at `now`.
    pub fn arrive(&mut self, now: f64, seconds: f64, missed: f64) {
        let elapsed = self.last.replace(now).map_or(0.0, |last| now - last);
        self.lag = (self.lag + (1.0 - DRIFT) * elapsed - seconds - missed).max(0.0);
        self.excess = ((self.excess - FASTEST * elapsed).max(0.0) + seconds).min(2.0 * self.max_lag + 0.3);
    }

    /// How late a sample would be if it came at `now`.
    pub fn lag_at(&self, now: f64) -> f64 {
        self.lag + self.last.map_or(0.0, |last| now - last)
    }

    pub fn is_racing(&self) -> bool {
        self.excess > 2.0 * self.max_lag
    }

    /// Counts the next few seconds as racing.
    pub fn distrust(&mut self) {
        self.excess = 2.0 * self.max_lag + 0.3;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Feeds `count` chunks of 0.1 s, one every `step` seconds.
    fn feed(pace: &mut Pace, count: usize, step: f64) {
        (0..count).for_each(|_| pace.arrive(pace.last.unwrap_or(0.0) + step, 0.1, 0.0));
    }

    #[test]
    fn a_slow_clock_is_not_lateness() {
        let mut pace = Pace::new(1.0);
        feed(&mut pace, 100_000, 0.101);
        assert!(pace.lag == 0.0 && !pace.is_racing());
    }

    #[test]
    fn a_backlog_is_late_then_racing_then_fine() {
        let mut pace = Pace::new(1.0);
        feed(&mut pace, 10, 0.1);
        feed(&mut pace, 1, 4.0);
        assert!(pace.lag > 3.5);
        feed(&mut pace, 39, 0.0);
        assert!(pace.lag < 0.1 && pace.is_racing());
        feed(&mut pace, 40, 0.1);
        assert!(!pace.is_racing());
    }
}
