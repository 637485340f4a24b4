//! Where results go. Each sink has a thread and a bounded queue, and scoring never waits for one.

pub mod outlets;
pub mod record;
pub mod stdout;
pub mod web;

use crate::metrics::Metrics;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use prometheus::IntCounter;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The sending end. Its bound is on the sum of the messages' weights, and takes no memory until it is needed.
pub struct Queue<T> {
    sender: Sender<(T, usize)>,
    load: Arc<AtomicUsize>,
    capacity: usize,
    dropped: IntCounter,
}

pub struct Inbox<T> {
    receiver: Receiver<(T, usize)>,
    load: Arc<AtomicUsize>,
}

pub fn queue<T>(sink: &str, capacity: usize, metrics: &Metrics) -> (Queue<T>, Inbox<T>) {
    let ((sender, receiver), load) = (crossbeam_channel::unbounded(), Arc::default());
    let dropped = metrics.counter("dropped_total", "Messages that a sink was too slow for.", &[("sink", sink)]);
    (Queue { sender, load: Arc::clone(&load), capacity, dropped }, Inbox { receiver, load })
}

impl<T> Queue<T> {
    pub fn send(&self, message: T) {
        self.send_weighing(message, 1);
    }

    /// For what is too small and too rare to fill memory.
    pub fn send_always(&self, message: T) {
        _ = self.sender.send((message, 0));
    }

    pub fn send_weighing(&self, message: T, weight: usize) {
        if self.load.fetch_add(weight, Relaxed) >= self.capacity || self.sender.send((message, weight)).is_err() {
            self.load.fetch_sub(weight, Relaxed);
            self.dropped.inc();
        }
    }
}

impl<T> Inbox<T> {
    pub fn receive(&self, seconds: f64) -> Result<T, RecvTimeoutError> {
        let (message, weight) = self.receiver.recv_timeout(crate::clock::seconds(seconds))?;
        self.load.fetch_sub(weight, Relaxed);
        Ok(message)
    }

    pub fn is_empty(&self) -> bool {
        self.receiver.is_empty()
    }
}

impl<T> Iterator for Inbox<T> {
    type Item = T;

    /// Waits for a message, until the sending end is dropped.
    fn next(&mut self) -> Option<T> {
        self.receive(f64::INFINITY).ok()
    }
}

/// The queues of the sinks that are on. Animals are known by their place in the config.
pub struct Sinks {
    pub stdout: Queue<crate::event::Event>,
    pub outlets: Option<outlets::Queues>,
    pub board: Option<Queue<(usize, web::News)>>,
    pub recorder: Option<Queue<record::Entry>>,
}
