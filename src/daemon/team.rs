//! The animals of one scoring thread, and the order in which they are served.

use super::animal::Animal;
use crate::{clock, dsp::TICK_SECONDS, model::ModelError};
use crossbeam_channel::Receiver;
use std::time::{Duration, Instant};

/// A round of more animals than this holds its core long enough to delay a stimulus.
const FEW: usize = 8;
/// Such a round waits so long, which leaves the cores to urgent animals of any team and to their outputs.
const GIVE_WAY: Duration = Duration::from_millis(10);

fn serve_urgent(animals: &mut [Animal]) -> Result<(), ModelError> {
    animals.iter_mut().filter(|animal| animal.is_urgent()).try_for_each(|animal| animal.work().map(drop))
}

/// Scores the animals until their sources have ended. `progress` is set after each round.
pub fn work(mut animals: Vec<Animal>, wake: &Receiver<()>, progress: &clock::Shared) -> Result<(), ModelError> {
    while !animals.is_empty() {
        // Animals on one source fall due together, and one that may be stimulated now must not wait for the others.
        serve_urgent(&mut animals)?;
        if animals.len() > FEW && !animals.iter().any(Animal::is_behind) {
            let until = Instant::now() + GIVE_WAY;
            while Instant::now() < until && wake.recv_deadline(until).is_ok() {
                serve_urgent(&mut animals)?;
            }
        }
        let more = animals.iter_mut().try_fold(false, |more, animal| animal.work().map(|own| more | own))?;
        animals.retain(|animal| !animal.ended);
        progress.set(clock::now());
        if !more {
            _ = wake.recv_timeout(clock::seconds(TICK_SECONDS));
        }
    }
    progress.set(f64::INFINITY);
    Ok(())
}
