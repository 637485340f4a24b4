//! Times stimuli on one output, and turns it off whenever there is doubt.

use super::{Device, Shape, shared::is_failure};
use crate::clock;
use crate::metrics::{Metrics, Status};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use prometheus::IntCounter;
use std::{io, sync::Arc};

/// A stimulus that cannot start within this time is dropped.
const LATEST_START_SECONDS: f64 = 0.25;
const CHECK_SECONDS: f64 = 0.5;

/// Hears why an output failed.
pub type Reporter = Arc<dyn Fn(String) + Send + Sync>;

pub struct Order {
    pub shape: Shape,
    pub issued: f64,
    /// The stimulus ends when the clock passes this. Scoring moves it on for as long as the signal is fresh.
    pub lease: Arc<clock::Shared>,
    pub reporter: Reporter,
}

enum Command {
    Start(Order),
    /// Ends the stimulus that was ordered with this reporter, and no other.
    Stop(Reporter),
    Quit,
}

#[derive(Clone)]
pub struct Handle(Sender<Command>);

impl Handle {
    pub fn start(&self, order: Order) {
        if let Err(crossbeam_channel::SendError(Command::Start(order))) = self.0.send(Command::Start(order)) {
            (order.reporter)("the output has been shut down".into());
        }
    }

    pub fn stop(&self, reporter: &Reporter) {
        _ = self.0.send(Command::Stop(reporter.clone()));
    }

    pub fn quit(&self) {
        _ = self.0.send(Command::Quit);
    }
}

pub struct Driver {
    name: String,
    device: Box<dyn Device>,
    commands: Receiver<Command>,
    status: Status,
    failures: IntCounter,
    /// Who hears of a failure between stimuli.
    pub reporter: Option<Reporter>,
    /// Whether the output may be on. An attempt to turn it on counts, even if it failed.
    on: bool,
    quitting: bool,
}

impl Driver {
    pub fn new(name: &str, device: Box<dyn Device>, metrics: &Metrics) -> (Self, Handle) {
        let (sender, commands) = crossbeam_channel::unbounded();
        let status = metrics.status(
            format!("output {name}"),
            "output_up",
            "1 while the output is connected.",
            &[("output", name)],
        );
        let failures = metrics.counter(
            "output_failures_total",
            "Stimuli that failed, and losses of the device.",
            &[("output", name)],
        );
        (
            Self { name: name.into(), device, commands, status, failures, reporter: None, on: false, quitting: false },
            Handle(sender),
        )
    }

    pub fn run(&mut self) {
        while !self.quitting {
            let result = if self.status.is_up() { self.device.check() } else { self.device.open() };
            let problem = result.as_ref().err().map(ToString::to_string);
            match (self.status.set(problem.as_deref()), result) {
                (true, Ok(())) => tracing::info!("output {} is ready", self.name),
                // Its amplifier is away, which the source reports.
                (true, Err(error)) if error.kind() != io::ErrorKind::NotConnected => {
                    self.fail(self.reporter.clone(), &error.to_string())
                }
                _ => {}
            }
            while let Some(command) = self.receive(CHECK_SECONDS) {
                let Command::Start(order) = command else { break };
                if !self.status.is_up() {
                    self.fail(Some(order.reporter), "the device is not connected");
                } else if clock::now() - order.issued > LATEST_START_SECONDS {
                    self.fail(Some(order.reporter), "the device was not ready in time");
                } else if let Err(error) = self.stimulate(&order) {
                    if is_failure(&error) {
                        self.status.set(Some(&error.to_string()));
                    }
                    self.fail(Some(order.reporter), &error.to_string());
                    break;
                }
            }
        }
    }

    fn fail(&self, reporter: Option<Reporter>, cause: &str) {
        tracing::error!("output {}: {cause}", self.name);
        self.failures.inc();
        reporter.into_iter().for_each(|report| report(cause.into()));
    }

    fn receive(&mut self, seconds: f64) -> Option<Command> {
        let received = self.commands.recv_timeout(clock::seconds(if self.quitting { 0.0 } else { seconds }));
        self.quitting |= matches!(received, Ok(Command::Quit) | Err(RecvTimeoutError::Disconnected));
        received.ok().filter(|_| !self.quitting)
    }

    /// False if the stimulus must end before `moment`.
    fn wait_until(&mut self, moment: f64, order: &Order) -> bool {
        loop {
            let (now, lease) = (clock::now(), order.lease.get());
            if self.quitting || now >= lease || now >= moment {
                return !self.quitting && now < lease;
            }
            match self.receive(moment.min(lease) - now) {
                Some(Command::Stop(whose)) if Arc::ptr_eq(&whose, &order.reporter) => return false,
                Some(Command::Start(other)) => self.fail(Some(other.reporter), "it is busy with another stimulus"),
                _ => {}
            }
        }
    }

    fn switch(&mut self, on: bool) -> io::Result<()> {
        if on || self.on {
            self.on = true;
            self.device.set(on)?;
        }
        self.on = on;
        Ok(())
    }

    pub fn open(&mut self) -> io::Result<()> {
        self.device.open()
    }

    /// Gives one stimulus, and returns with the output off.
    pub fn stimulate(&mut self, order: &Order) -> io::Result<()> {
        let given = self.pulses(order);
        given.and(self.switch(false))
    }

    fn pulses(&mut self, order: &Order) -> io::Result<()> {
        let Shape { duration, train } = order.shape;
        self.on = true;
        if self.device.play(order.shape)? {
            self.wait_until(clock::now() + duration, order);
            return Ok(());
        }
        let start = clock::now();
        let (period, width) = train.map_or((duration, duration), |train| (1.0 / train.hz, train.width));
        for rise in (0..).map(|n| f64::from(n) * period).take_while(|rise| *rise < duration - 1e-9) {
            if !self.wait_until(start + rise, order) {
                break;
            }
            // After a hold-up, missed pulses are left out and not sent in a burst.
            if clock::now() < start + rise + period || rise == 0.0 {
                self.switch(true)?;
                if !self.wait_until(clock::now() + width.min(duration - rise), order) {
                    break;
                }
                self.switch(false)?;
            }
        }
        Ok(())
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        // Also while a panic unwinds.
        self.on |= self.status.is_up();
        if let Err(error) = self.switch(false) {
            tracing::warn!("output {} could not be turned off: {error}", self.name);
        }
    }
}
