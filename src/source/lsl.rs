//! An LSL stream as a source.

use super::feed::Timing;
use super::stamps::{Stamps, Verdict, bounded};
use super::{Feed, SourceError};
use crate::lsl::{Backend, Library, Samples, Stream};
use crate::{clock, signal::Layout};
use serde::{Deserialize, Serialize};

const MAX_CHANNELS: usize = 4096;
/// How long a doubtful step in the stamps waits for a backlog to explain it.
const PATIENCE_SECONDS: f64 = 0.4;
/// Stamps further from our clock than this come from a clock of their own.
const FOREIGN_SECONDS: f64 = 60.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub name: Option<String>,
    pub stream_type: Option<String>,
    pub source_id: Option<String>,
    pub host: Option<String>,
    /// Seconds of silence after which the stream is looked for again.
    pub stall: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { name: None, stream_type: None, source_id: None, host: None, stall: 5.0 }
    }
}

impl Settings {
    fn criteria(&self) -> impl Iterator<Item = String> {
        let all =
            [("name", &self.name), ("type", &self.stream_type), ("source_id", &self.source_id), ("host", &self.host)];
        all.into_iter().filter_map(|(key, value)| Some(format!("{key} {:?}", value.as_ref()?)))
    }

    pub fn fault(&self) -> Option<crate::Fault> {
        let unnamed = self
            .criteria()
            .next()
            .is_none()
            .then_some(("name", "or `stream_type`, `source_id` or `host` must say which stream is meant"));
        unnamed.or((!(0.5..=600.0).contains(&self.stall)).then_some(("stall", "must be from 0.5 to 600 s")))
    }

    fn matches(&self, stream: &Stream) -> bool {
        let exactly = |wanted: &Option<String>, found: &str| wanted.as_ref().is_none_or(|wanted| wanted == found);
        let in_any_case = |wanted: &Option<String>, found: &str| {
            wanted.as_ref().is_none_or(|wanted| wanted.eq_ignore_ascii_case(found))
        };
        exactly(&self.name, &stream.name)
            && exactly(&self.source_id, &stream.source_id)
            && in_any_case(&self.stream_type, &stream.stream_type)
            && in_any_case(&self.host, &stream.host)
    }

    fn find(&self) -> Result<(Stream, <Library as Backend>::Found), SourceError> {
        let mut found = Library::resolve(0.5)?;
        found.retain(|(stream, _)| self.matches(stream));
        let criteria = Vec::from_iter(self.criteria()).join(", ");
        if found.len() > 1 {
            let mut candidates: Vec<_> = found.iter().map(|(stream, _)| format!("\n  {stream}")).collect();
            candidates.sort();
            let way_out = "choose with --lsl-type, --lsl-source-id or --lsl-host (`stream_type`, `source_id` or `host` in a config)";
            return Err(SourceError::Unfit(format!(
                "{} streams have {criteria}:{}\n  {way_out}",
                found.len(),
                candidates.concat()
            )));
        }
        match found.pop() {
            None => Err(SourceError::Away(format!(
                "waiting for an LSL stream with {criteria}; `somnod devices` lists those in reach"
            ))),
            Some((stream, _)) if !stream.numeric || !(1..=MAX_CHANNELS).contains(&stream.channel_count) => {
                Err(SourceError::Unfit(format!(
                    "stream {:?} must carry numbers, in 1 to {MAX_CHANNELS} channels",
                    stream.name
                )))
            }
            Some(found) => Ok(found),
        }
    }

    /// Follows one connection to its end.
    pub fn connect(&self, feed: &mut Feed) -> Result<(), SourceError> {
        let (stream, found) = self.find()?;
        let (channels, subject) = (Library::channels(&found)?, format!("stream {:?}", stream.name));
        // Senders without descriptions leave only the order of the channels to go by.
        let unlabelled =
            channels.len() == 2 && (1..).zip(&channels).all(|(n, channel)| channel.label == format!("Ch{n}"));
        let layout = Layout { channels, usual: unlabelled.then_some((0, 1)), full_scale: None };
        feed.check(&subject, &layout)?;
        let mut inlet = Library::open(&found)?;
        let mut flow = Flow {
            stamps: Stamps::new(stream.rate),
            rate: stream.rate,
            held: Samples::default(),
            doubting: None,
            promptest: f64::INFINITY,
        };
        let mut heard = clock::now();
        while !feed.is_stopping() {
            let before = flow.held.stamps.len();
            let pulled = Library::pull(&mut inlet, &mut flow.held, 0.1);
            if flow.held.stamps.len() > before && !feed.is_connected() {
                feed.connect(&subject, &layout)?;
            }
            let stalled = flow.held.stamps.len() == before && clock::now() - heard > self.stall;
            let has_news = flow.held.stamps.len() > before;
            flow.pass_on(feed, Library::correction(&inlet), pulled.is_ok() && !stalled);
            pulled?;
            if has_news {
                heard = clock::now();
            } else if stalled
                && (feed.is_connected()
                    || !Library::resolve(0.5)?.iter().any(|other| Library::is_same(&other.1, &found)))
            {
                return Err(SourceError::Away(format!("{subject} has sent nothing for {} s", self.stall)));
            } else if stalled {
                // The outlet is alive and has yet to start: a new inlet could miss its first samples.
                heard = clock::now();
                feed.rest(0.0);
            }
        }
        Ok(())
    }
}

/// Samples on their way from an inlet to the feed.
struct Flow {
    stamps: Stamps,
    rate: f64,
    held: Samples,
    doubting: Option<f64>,
    /// The least delay that the stamps have shown. Taking the least keeps stamps that drift from looking late.
    promptest: f64,
}

impl Flow {
    fn pass_on(&mut self, feed: &mut Feed, correction: Option<f64>, more_to_come: bool) {
        let now = clock::now();
        while let Some(&first) = self.held.stamps.first() {
            let patient = more_to_come && self.doubting.is_none_or(|since| now - since < PATIENCE_SECONDS);
            match self.stamps.judge(&self.held.stamps, patient) {
                Verdict::Unsure => return self.doubting = self.doubting.or(Some(now)),
                Verdict::Step(step) => match bounded(step, feed.pace.lag_at(now), feed.pace.is_racing()) {
                    Some(gap) => feed.gap(gap),
                    None => {
                        tracing::warn!("the stream's clock jumped by {step:.1} s while its signal went on");
                        feed.pace.distrust();
                    }
                },
                Verdict::Continuous(count) => {
                    let offset = correction.unwrap_or(0.0);
                    let delay = now - self.held.stamps[count - 1] - offset;
                    let is_ours =
                        delay.abs() < FOREIGN_SECONDS || (correction.is_some() && feed.pace.is_racing() && delay < 0.0);
                    self.promptest = self.promptest.min(if is_ours { delay } else { 0.0 });
                    let timing = Timing {
                        arrived: now,
                        stamp: is_ours.then_some(first + offset),
                        late: self.promptest.max(0.0),
                    };
                    let values = count * (self.held.values.len() / self.held.stamps.len());
                    feed.samples(&self.held.values[..values], self.rate, timing);
                    self.held.values.drain(..values);
                    self.held.stamps.drain(..count);
                }
            }
            self.doubting = None;
        }
    }
}
