//! The recent past of each animal, as the page shows it.

use crate::dsp::{TICK, TICK_SECONDS, spectrum::Periodogram};
use crate::event::{Event, SourceState, What};
use crate::{clock, scorer::Update, signal::Montage, stage::Stage};
use serde_json::{Value, json};
use std::collections::VecDeque;

/// Two minutes.
const TICKS: usize = 480;
const HISTORY_SECONDS: f64 = 86_400.0;
const MOST_MARKS: usize = 2000;
/// A column of the spectrogram covers two seconds, and there is one each second.
const COLUMN_TICKS: usize = 8;

/// Filtered EEG, and the EMG as the network reads it.
pub type Waves = [[f32; TICK]; 2];

pub enum News {
    /// With the moment at which its signal was sampled.
    Tick(Update, Waves, f64),
    Event(Event),
    Montage(Montage),
}

pub struct Panel {
    pub id: String,
    state: (SourceState, String),
    montage: Option<Montage>,
    born: Option<f64>,
    ticks: VecDeque<(Update, Waves)>,
    bouts: VecDeque<(f64, f64, Stage)>,
    marks: VecDeque<What>,
}

impl Panel {
    pub fn new(id: &str) -> Self {
        let (montage, born, ticks, bouts, marks) = Default::default();
        Self { id: id.into(), state: (SourceState::Waiting, String::new()), montage, born, ticks, bouts, marks }
    }

    pub fn take(&mut self, news: News) {
        match news {
            News::Montage(montage) => self.montage = Some(montage),
            News::Tick(update, waves, born) => {
                self.ticks.pop_front_if(|oldest| oldest.0.time <= update.time - TICKS as f64 * TICK_SECONDS);
                self.ticks.push_back((update, waves));
                self.born = Some(born);
            }
            News::Event(event) => match event.what {
                What::Source { state, detail, .. } => self.state = (state, detail),
                What::Epoch(epoch) => {
                    match self.bouts.back_mut() {
                        Some(last) if last.2 == epoch.stage => last.1 = epoch.span().end(),
                        _ => self.bouts.push_back((epoch.start, epoch.span().end(), epoch.stage)),
                    }
                    self.bouts.pop_front_if(|oldest| oldest.1 < epoch.start - HISTORY_SECONDS);
                }
                mark @ (What::Trigger { .. } | What::Suppressed { .. } | What::OutputFailed { .. }) => {
                    self.marks.push_back(mark);
                    self.marks.drain(..self.marks.len().saturating_sub(MOST_MARKS));
                }
                What::Gap { .. } | What::StimulusEnd { .. } => {}
            },
        }
    }

    pub fn summary(&self) -> Value {
        let now = self.ticks.back().map(|tick| tick.0).unwrap_or_default();
        json!({
            "id": self.id, "state": self.state.0, "detail": self.state.1, "channels": self.montage.as_ref().map(|montage| &montage.channels),
            "time": now.time, "age": self.born.map(|born| (clock::now() - born).max(0.0)),
            "stage": now.p.best(), "p": now.p, "quality": self.born.map(|_| now.quality.name()), "calibrated": now.calibrated,
        })
    }

    pub fn history(&self) -> Value {
        json!({"id": self.id, "bouts": self.bouts, "marks": self.marks})
    }

    /// The ticks after the time `since`.
    pub fn signal(&self, since: f64) -> Value {
        let mut periodogram = Periodogram::hann(COLUMN_TICKS * TICK);
        let tick = |(n, (update, [eeg, emg])): (usize, &(Update, Waves))| {
            let column = (update.time.fract() == 0.0 && n + 1 >= COLUMN_TICKS).then(|| {
                let density =
                    periodogram.density(self.ticks.range(n + 1 - COLUMN_TICKS..=n).flat_map(|tick| tick.1[0]));
                Vec::from_iter(density.iter().map(|power| (10.0 * power.max(1e-30).log10()).round() as i32))
            });
            json!({"time": update.time, "p": update.p, "eeg": eeg, "emg": emg, "spectrum": column})
        };
        self.ticks.iter().enumerate().filter(|(_, tick)| tick.0.time > since).map(tick).collect()
    }
}
