//! The way from a source to its animals: a ring buffer each, in which gaps and changes travel with the samples.

use super::{SourceError, pace::Pace};
use crate::event::SourceState;
use crate::signal::{Frame, Layout, Montage, Role, Wanted};
use crate::{clock, metrics::AnimalMetrics};
use crossbeam_channel::Sender;
use ringbuf::traits::{Observer, Producer, Split};
use ringbuf::{HeapCons, HeapProd, HeapRb};
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

const RING: usize = 2048;
/// An outage is passed on as a growing gap only this far behind the present, since the source may yet deliver.
const HOLD_BACK_SECONDS: f64 = 15.0;
/// Any break in the connection restarts the filters, however brief.
const SHORTEST_OUTAGE: f64 = 0.1;
const RATE_PERIOD_SECONDS: f64 = 10.0;

#[derive(Clone, Debug, PartialEq)]
pub struct Format {
    pub montage: Montage,
    pub full_scale: Option<f64>,
}

/// The timing of the frames that follow.
#[derive(Clone, Copy, Debug, Default)]
pub struct Arrival {
    /// When the first was sampled, at the latest, and what its LSL stamp is. Both are on [`clock`].
    pub born: f64,
    pub stamp: f64,
    /// Seconds from `born` until they arrived.
    pub delay: f32,
    pub racing: bool,
}

pub enum Item {
    Frame(Frame),
    Gap(f64),
    Arrival(Arrival),
    Format(Box<Format>),
    State(SourceState, Box<str>),
}

/// One animal's share of a source.
pub struct Tap {
    animal: Arc<str>,
    wanted: Wanted,
    /// What the animal's model reads, once that is settled.
    needed: Option<Vec<Role>>,
    lanes: Vec<(usize, Role)>,
    rate: f64,
    /// Up to when, on the clock, its time has been passed on. None before its first sample.
    covered: Option<f64>,
    streaming: bool,
    ring: HeapProd<Item>,
    wake: Sender<()>,
    metrics: AnimalMetrics,
}

impl Tap {
    pub fn new(
        animal: Arc<str>,
        wanted: Wanted,
        needed: Option<Vec<Role>>,
        wake: Sender<()>,
        metrics: AnimalMetrics,
    ) -> (Self, HeapCons<Item>) {
        let (ring, consumer) = HeapRb::new(RING).split();
        (
            Self {
                animal,
                wanted,
                needed,
                lanes: Vec::new(),
                rate: 0.0,
                covered: None,
                streaming: false,
                ring,
                wake,
                metrics,
            },
            consumer,
        )
    }

    /// Waits for room, so that no sample is dropped here.
    fn send(&mut self, items: impl IntoIterator<Item = Item>) {
        let mut items = items.into_iter().peekable();
        while self.ring.read_is_held() {
            self.ring.push_iter(&mut items);
            if items.peek().is_none() {
                return;
            }
            _ = self.wake.try_send(());
            std::thread::sleep(clock::seconds(0.0005));
        }
    }

    fn tell(&mut self, state: SourceState, detail: &str) {
        self.send([Item::State(state, detail.into())]);
        _ = self.wake.try_send(());
    }

    fn pick(&self, subject: &str, layout: &Layout) -> Result<Vec<(usize, Role)>, String> {
        layout.pick(&self.wanted, self.needed.as_deref()).map_err(|error| format!("{}: {subject} {error}", self.animal))
    }

    /// Passes on whole samples' worth of gap up to `until`.
    fn cover(&mut self, until: f64, shortest: f64) {
        let Some(covered) = self.covered else { return };
        let seconds = ((until - covered).max(shortest) * self.rate).round() / self.rate;
        if seconds > 0.0 {
            self.covered = Some(covered + seconds);
            self.send([Item::Gap(seconds)]);
            _ = self.wake.try_send(());
        }
    }
}

pub struct Feed {
    name: String,
    taps: Vec<Tap>,
    stopping: Arc<AtomicBool>,
    max_lag: f64,
    pub pace: Pace,
    /// What is connected, for people to read.
    subject: Option<String>,
    columns: usize,
    missed: f64,
    /// Since when samples have been counted for the measured rate, and how many.
    counted: Option<(f64, f64)>,
}

impl Feed {
    pub fn new(name: &str, taps: Vec<Tap>, stopping: Arc<AtomicBool>, max_lag: f64) -> Self {
        Self {
            name: name.into(),
            taps,
            stopping,
            max_lag,
            pace: Pace::new(max_lag),
            subject: None,
            columns: 0,
            missed: 0.0,
            counted: None,
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    pub fn is_connected(&self) -> bool {
        self.subject.is_some()
    }

    pub fn has_streamed(&self) -> bool {
        self.taps.iter().any(|tap| tap.covered.is_some())
    }

    /// Fails unless the channels of at least one animal are there.
    pub fn check(&self, subject: &str, layout: &Layout) -> Result<(), SourceError> {
        let causes: Vec<_> = self.taps.iter().map_while(|tap| tap.pick(subject, layout).err()).collect();
        causes
            .first()
            .filter(|_| causes.len() == self.taps.len())
            .map_or(Ok(()), |cause| Err(SourceError::Unfit(cause.clone())))
    }

    /// Finds each animal's channels. An animal whose channels are missing waits, and the others go on.
    pub fn connect(&mut self, subject: &str, layout: &Layout) -> Result<(), SourceError> {
        self.check(subject, layout)?;
        for tap in &mut self.taps {
            tap.lanes = tap
                .pick(subject, layout)
                .inspect_err(|cause| tracing::error!("{cause}"))
                .inspect_err(|cause| tap.tell(SourceState::Down, cause))
                .unwrap_or_default();
            if !tap.lanes.is_empty() {
                let montage = Montage::new(&layout.channels, &tap.lanes);
                tracing::info!("{}: {subject}, {montage}", tap.animal);
                (tap.rate, tap.needed) = (montage.rate, Some(montage.roles.clone()));
                tap.send([Item::Format(Box::new(Format { montage, full_scale: layout.full_scale }))]);
            }
        }
        (self.subject, self.columns) = (Some(subject.into()), layout.channels.len());
        (self.pace, self.missed, self.counted) = (Pace::new(self.max_lag), 0.0, None);
        Ok(())
    }

    pub fn disconnect(&mut self, cause: &str) {
        tracing::warn!("{}: {cause}", self.name);
        self.subject = None;
        for tap in &mut self.taps {
            tap.streaming = false;
            tap.tell(if tap.covered.is_some() { SourceState::Down } else { SourceState::Waiting }, cause);
        }
    }

    /// Lets time pass for the animals that get no signal.
    pub fn rest(&mut self, seconds: f64) {
        std::thread::sleep(clock::seconds(seconds));
        let until = clock::now() - HOLD_BACK_SECONDS;
        self.taps.iter_mut().filter(|tap| !tap.streaming).for_each(|tap| tap.cover(until, 0.0));
    }

    /// Samples were lost within a connection.
    pub fn gap(&mut self, seconds: f64) {
        self.missed += seconds;
        for tap in self.taps.iter_mut().filter(|tap| tap.streaming) {
            let seconds = (seconds * tap.rate).round().max(1.0) / tap.rate;
            tap.send([Item::Gap(seconds)]);
        }
    }

    /// Each animal's channels, in the order in which [`Feed::deliver`] asks for their frames.
    pub fn lanes(&self) -> impl Iterator<Item = &[(usize, Role)]> {
        self.taps.iter().map(|tap| tap.lanes.as_slice())
    }

    /// Passes on samples that hold every channel, one sample after another.
    pub fn samples(&mut self, values: &[f32], rate: f64, timing: Timing) {
        let columns = self.columns.max(1);
        self.deliver((values.len() / columns) as f64 / rate, timing, |_, lanes| {
            let mut places = [lanes[0].0; crate::signal::MAX_LANES];
            places.iter_mut().zip(lanes).for_each(|(place, lane)| *place = lane.0);
            values.chunks_exact(columns).map(move |sample| places.map(|place| sample[place]))
        });
    }

    /// Passes on `seconds` of signal. `frames` gives those of the nth animal.
    pub fn deliver<I: Iterator<Item = Frame>>(
        &mut self,
        seconds: f64,
        timing: Timing,
        frames: impl Fn(usize, &[(usize, Role)]) -> I,
    ) {
        let (now, missed) = (timing.arrived, std::mem::take(&mut self.missed));
        self.pace.arrive(now, seconds, missed);
        let born = now - self.pace.lag.max(timing.late) - seconds;
        let arrival = Arrival {
            born,
            stamp: timing.stamp.unwrap_or(born),
            delay: (now - born) as f32,
            racing: self.pace.is_racing(),
        };
        let (since, counted) = self.counted.map_or((now, 0.0), |(since, counted)| (since, counted + seconds + missed));
        let speed = (now - since >= RATE_PERIOD_SECONDS).then(|| counted / (now - since));
        self.counted = Some(if speed.is_some() { (now, 0.0) } else { (since, counted) });
        for (n, tap) in self.taps.iter_mut().enumerate() {
            if tap.lanes.is_empty() {
                tap.cover(now - HOLD_BACK_SECONDS, 0.0);
                continue;
            }
            if !std::mem::replace(&mut tap.streaming, true) {
                tap.metrics.reconnects.inc_by(tap.covered.is_some().into());
                tap.cover(born, SHORTEST_OUTAGE);
                tap.tell(SourceState::Streaming, self.subject.as_deref().unwrap_or(""));
            }
            tap.covered = Some(born + seconds);
            speed.into_iter().for_each(|speed| tap.metrics.measured_rate.set(speed * tap.rate));
            let frames = frames(n, &tap.lanes).map(Item::Frame);
            tap.send([Item::Arrival(arrival)].into_iter().chain(frames));
        }
        self.taps.iter().for_each(|tap| _ = tap.wake.try_send(()));
    }
}

impl Drop for Feed {
    /// However the source ends, its animals get their last epochs.
    fn drop(&mut self) {
        self.taps.iter_mut().for_each(|tap| tap.tell(SourceState::Ended, ""));
    }
}

/// What a source knows about when its samples were taken.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    pub arrived: f64,
    /// The LSL stamp of the first.
    pub stamp: Option<f64>,
    /// How old the last is known to be.
    pub late: f64,
}

impl Timing {
    pub fn now() -> Self {
        Self { arrived: clock::now(), ..Self::default() }
    }
}
