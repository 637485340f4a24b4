//! The daemon's threads, and word of how each ends.

use crate::error::Error;
use std::panic::{AssertUnwindSafe, catch_unwind};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Job {
    Output,
    Source,
    Scoring,
    Sink,
    Stdout,
    /// Nobody waits for it.
    Server,
}

pub struct Crew {
    sender: UnboundedSender<(Job, Result<(), Error>)>,
    endings: UnboundedReceiver<(Job, Result<(), Error>)>,
    running: [usize; 6],
}

impl Crew {
    pub fn new() -> Self {
        let (sender, endings) = unbounded_channel();
        Self { sender, endings, running: [0; 6] }
    }

    pub fn spawn(
        &mut self,
        job: Job,
        name: &str,
        work: impl FnOnce() -> Result<(), Error> + Send + 'static,
    ) -> std::io::Result<()> {
        let (sender, own) = (self.sender.clone(), name.to_string());
        std::thread::Builder::new().name(name.into()).spawn(move || {
            _ = sender.send((job, catch_unwind(AssertUnwindSafe(work)).unwrap_or(Err(Error::Panicked(own)))));
        })?;
        self.running[job as usize] += 1;
        Ok(())
    }

    pub fn has(&self, job: Job) -> bool {
        self.running[job as usize] > 0
    }

    /// Waits for the next thread to end.
    pub async fn ending(&mut self) -> (Job, Result<(), Error>) {
        let Some((job, result)) = self.endings.recv().await else { return std::future::pending().await };
        self.running[job as usize] -= 1;
        (job, result)
    }
}
