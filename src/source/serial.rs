//! An amplifier on a serial port as a source.

use super::feed::Timing;
use super::{Feed, SourceError};
use crate::device::{Amplifier, BEAT_SECONDS, DeviceError, Heard, Settings};
use crate::{clock, lock, port};
use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Mutex;
use tokio::io::AsyncReadExt;
use tokio_serial::SerialPort;

const STALL_SECONDS: f64 = 3.0;
const ANSWER_SECONDS: f64 = 2.0;
/// A shorter silence is the usual lumpiness of USB, and no sign of lost samples.
const SILENCE_SECONDS: f64 = 0.1;

#[derive(Default)]
struct Line {
    /// A second handle on the port while the amplifier streams, so that a TTL command never waits for the reader.
    writer: Option<Box<dyn SerialPort>>,
    unanswered: VecDeque<f64>,
    refused: bool,
}

/// What a Pinnacle's TTL outputs share with the source that reads it.
#[derive(Default)]
pub struct Link {
    pins: Vec<u8>,
    line: Mutex<Line>,
}

fn not_streaming() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, "the amplifier is not streaming")
}

impl Link {
    pub fn new(pins: Vec<u8>) -> Self {
        Self { pins, line: Mutex::default() }
    }

    pub fn send(&self, command: &[u8]) -> io::Result<()> {
        let mut line = lock(&self.line);
        line.writer.as_mut().ok_or_else(not_streaming)?.write_all(command)?;
        line.unanswered.push_back(clock::now());
        Ok(())
    }

    /// Fails if the amplifier is away, or refused or ignored a command.
    pub fn check(&self) -> io::Result<()> {
        let mut line = lock(&self.line);
        let ignored = line.unanswered.front().is_some_and(|sent| clock::now() - sent > ANSWER_SECONDS);
        let cause = match std::mem::take(&mut line.refused) {
            _ if line.writer.is_none() => return Err(not_streaming()),
            true => "the amplifier refused a TTL command",
            false if ignored => "the amplifier did not acknowledge a TTL command",
            false => return Ok(()),
        };
        line.unanswered.clear();
        Err(io::Error::other(cause))
    }
}

struct Connection<'a> {
    settings: &'a Settings,
    feed: &'a mut Feed,
    link: &'a Link,
    writer: Box<dyn SerialPort>,
    rate: f64,
    values: Vec<f32>,
    /// When the last samples came, and when the bytes now being read did.
    heard: f64,
    now: f64,
    failure: Option<SourceError>,
}

impl Connection<'_> {
    fn flush(&mut self) {
        if !self.values.is_empty() && self.failure.is_none() {
            self.feed.samples(&self.values, self.rate, Timing { arrived: self.now, ..Timing::default() });
            self.heard = clock::now();
        }
        self.values.clear();
    }

    fn hear(&mut self, heard: Heard) {
        let result = match heard {
            Heard::Sample(values) => return self.values.extend(values),
            Heard::Send(bytes) => self.writer.write_all(bytes).map_err(|cause| self.away(cause)),
            Heard::Ready(layout) => {
                self.rate = layout.channels[0].rate;
                *lock(&self.link.line) = Line {
                    writer: self.writer.try_clone().ok().filter(|_| !self.link.pins.is_empty()),
                    ..Line::default()
                };
                self.feed.connect(&self.settings.port, &layout)
            }
            Heard::Lost { count, period } => {
                self.flush();
                // The counter wraps, so only the silence before this frame shows a long loss.
                let silent =
                    Some(self.now - self.heard).filter(|&seconds| seconds > SILENCE_SECONDS).unwrap_or(0.0) * self.rate;
                let wraps = ((silent - f64::from(count)) / f64::from(period)).round().max(0.0);
                return self.feed.gap((f64::from(count) + wraps * f64::from(period)) / self.rate);
            }
            Heard::Answer { accepted } => {
                let mut line = lock(&self.link.line);
                line.refused |= line.unanswered.pop_front().is_some() && !accepted;
                return;
            }
        };
        self.failure = self.failure.take().or(result.err());
    }

    fn away(&self, cause: impl ToString) -> SourceError {
        SourceError::Away(format!("{}: {}", self.settings.port, cause.to_string()))
    }

    async fn read(
        &mut self,
        mut stream: tokio_serial::SerialStream,
        amplifier: &mut dyn Amplifier,
    ) -> Result<(), SourceError> {
        let (mut bytes, mut beats) = ([0; 4096], tokio::time::interval(clock::seconds(BEAT_SECONDS)));
        beats.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        while !self.feed.is_stopping() {
            let result = tokio::select! {
                biased;
                _ = beats.tick() => if self.rate == 0.0 {
                    self.feed.rest(0.0);
                    amplifier.wait(&mut |heard| self.hear(heard))
                } else if clock::now() - self.heard > STALL_SECONDS {
                    return Err(self.away(format!("no sample for {STALL_SECONDS} s")));
                } else {
                    Ok(())
                },
                read = stream.read(&mut bytes) => {
                    let count = read.and_then(|n| if n > 0 { Ok(n) } else { Err(io::Error::other("the port closed")) }).map_err(|cause| self.away(cause))?;
                    self.now = clock::now();
                    amplifier.receive(&bytes[..count], &mut |heard| self.hear(heard))
                }
            };
            self.flush();
            match (self.failure.take(), result) {
                (Some(failure), _) => return Err(failure),
                (_, Err(DeviceError::Unfit(cause))) => {
                    return Err(SourceError::Unfit(format!("{}: {cause}", self.settings.port)));
                }
                (_, result) => result.map_err(|cause| self.away(cause))?,
            }
        }
        Ok(())
    }
}

/// Follows one connection to its end.
pub fn connect(settings: &Settings, feed: &mut Feed, link: &Link) -> Result<(), SourceError> {
    let away = |cause: io::Error| SourceError::Away(cause.to_string());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(away)?;
    runtime.block_on(async {
        let (stream, writer) = port::open_stream(&settings.port, settings.baud()).map_err(away)?;
        let (mut amplifier, now) = (settings.amplifier(&link.pins), clock::now());
        let mut connection =
            Connection { settings, feed, link, writer, rate: 0.0, values: Vec::new(), heard: now, now, failure: None };
        let result = connection.read(stream, amplifier.as_mut()).await;
        *lock(&link.line) = Line::default();
        _ = connection.writer.write_all(&amplifier.farewell());
        result
    })
}
