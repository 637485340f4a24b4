//! Each animal's LSL outlets.

use super::{Inbox, Queue, queue};
use crate::lsl::{Backend, Library, LslError, Offer, Outlet};
use crate::stage::{Probabilities, Stage};
use crate::{dsp::TICK_SECONDS, metrics::Metrics, signal::Channel};

const CAPACITY: usize = 200_000;
/// Time for the last samples to leave before the outlets close.
const LINGER_SECONDS: f64 = 0.3;

pub enum Sample {
    Marker(std::borrow::Cow<'static, str>),
    Numbers(Probabilities),
}

/// An animal, what to send, and the LSL time of the signal that it describes.
type Message = (usize, Sample, f64);

/// Each kind of outlet has a queue of its own, so that a trigger never waits behind probabilities.
pub struct Queues {
    pub stages: Queue<Message>,
    pub probabilities: Queue<Message>,
    pub triggers: Queue<Message>,
}

pub struct Publisher {
    outlets: Vec<Outlet>,
    inbox: Inbox<Message>,
}

/// Creates the outlets now, so that a listener can be there for the first marker.
pub fn open<'a>(
    animals: impl Iterator<Item = &'a String> + Clone,
    metrics: &Metrics,
) -> Result<(Queues, Vec<Publisher>), LslError> {
    let mut publishers = Vec::new();
    let mut kind = |kind: &str, offer: fn(String) -> Offer| {
        let (queue, inbox) = queue(&format!("lsl-{kind}"), CAPACITY, metrics);
        let outlets = animals
            .clone()
            .map(|id| Library::offer(&offer(format!("somnod-{id}-{kind}"))))
            .collect::<Result<_, _>>()?;
        publishers.push(Publisher { outlets, inbox });
        Ok::<_, LslError>(queue)
    };
    let numeric = |name| {
        let channels = Stage::CLASSES.map(|stage| Channel {
            label: stage.name().into(),
            rate: 1.0 / TICK_SECONDS,
            unit: "probability".into(),
        });
        Offer { name, stream_type: "Probabilities", channels: channels.into() }
    };
    let queues = Queues {
        stages: kind("stages", Offer::markers)?,
        probabilities: kind("probabilities", numeric)?,
        triggers: kind("triggers", Offer::markers)?,
    };
    Ok((queues, publishers))
}

impl Publisher {
    pub fn run(self) {
        let mut failing = false;
        for (animal, sample, stamp) in self.inbox {
            let result = match sample {
                Sample::Marker(text) => Library::mark(&self.outlets[animal], &text, stamp),
                Sample::Numbers(p) => Library::push(&self.outlets[animal], &p.0, stamp),
            };
            failing = result.inspect_err(|error| _ = (!failing).then(|| tracing::error!("{error}"))).is_err();
        }
        if self.outlets.iter().any(Library::has_consumers) {
            std::thread::sleep(crate::clock::seconds(LINGER_SECONDS));
        }
    }
}
