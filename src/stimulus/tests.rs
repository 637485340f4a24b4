use super::*;
use crate::{clock, metrics::Metrics};
use crossbeam_channel::{Receiver, Sender, unbounded};

const FOR_EVER: Shape = Shape { duration: 3600.0, train: None };

/// Tells what it is set to, and then does as `on_high` says.
struct Lamp(Sender<String>, fn() -> io::Result<()>);

impl Device for Lamp {
    fn open(&mut self) -> io::Result<()> {
        self.set(false)
    }

    fn set(&mut self, on: bool) -> io::Result<()> {
        _ = self.0.send(if on { "on" } else { "off" }.into());
        if on { self.1() } else { Ok(()) }
    }

    fn check(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Bench {
    handle: Handle,
    seen: Receiver<String>,
    reporter: Reporter,
    lease: Arc<clock::Shared>,
}

impl Bench {
    fn new(on_high: fn() -> io::Result<()>) -> Self {
        let (sender, seen) = unbounded();
        let (mut driver, handle) = Driver::new("lamp", Box::new(Lamp(sender.clone(), on_high)), &Metrics::default());
        std::thread::spawn(move || driver.run());
        let bench =
            Self { handle, seen, reporter: Arc::new(move |cause| _ = sender.send(cause)), lease: Arc::default() };
        bench.lease.set(f64::INFINITY);
        bench.expect(&["off"]);
        bench
    }

    /// Dated ahead, so that a busy machine does not make the order late.
    fn order(&self, shape: Shape, age: f64) {
        self.handle.start(Order {
            shape,
            issued: clock::now() + 60.0 - age,
            lease: self.lease.clone(),
            reporter: self.reporter.clone(),
        });
    }

    fn expect(&self, words: &[&str]) {
        words.iter().for_each(|word| assert_eq!(self.seen.recv_timeout(clock::seconds(30.0)).unwrap(), *word));
    }
}

#[test]
fn a_train_has_its_number_of_pulses() {
    let bench = Bench::new(|| Ok(()));
    bench.order(Shape { duration: 1.5, train: Some(Train { hz: 2.0, width: 0.01 }) }, 0.0);
    bench.expect(&["on", "off", "on", "off", "on", "off"]);
    assert!(bench.seen.recv_timeout(clock::seconds(1.0)).is_err());
}

#[test]
fn the_output_goes_off_when_scoring_stops_renewing_its_lease() {
    let bench = Bench::new(|| Ok(()));
    bench.lease.set(clock::now() + 2.0);
    bench.order(FOR_EVER, 0.0);
    bench.expect(&["on", "off"]);
}

#[test]
fn a_late_or_overlapping_order_is_reported_and_not_sent() {
    let bench = Bench::new(|| Ok(()));
    [61.0, 0.0, 0.0].into_iter().for_each(|age| bench.order(FOR_EVER, age));
    bench.expect(&["the device was not ready in time", "on", "it is busy with another stimulus"]);
    bench.handle.stop(&bench.reporter);
    bench.expect(&["off"]);
}

#[test]
fn the_output_goes_off_after_a_failure_and_in_a_panic() {
    let failing = Bench::new(|| Err(io::Error::other("broken")));
    failing.order(FOR_EVER, 0.0);
    failing.expect(&["on", "off", "broken", "off"]);
    let panicking = Bench::new(|| panic!("on purpose"));
    panicking.order(FOR_EVER, 0.0);
    panicking.expect(&["on", "off"]);
}
