//! A recording as frames at one rate, with its gaps.

use super::EdfReader;
use crate::formats::FileError;
use crate::signal::{Frame, Role};

/// One record of some channels.
#[derive(Default)]
pub struct Stretch {
    /// Seconds without signal before it.
    pub gap: f64,
    pub frames: Vec<Frame>,
    samples: Vec<f32>,
}

pub struct FrameReader {
    pub edf: EdfReader,
    /// Where this record starts, and where the one before ended.
    onset: f64,
    expected: f64,
}

impl FrameReader {
    pub fn new(edf: EdfReader) -> Self {
        Self { expected: 0.0, onset: -edf.header.record_seconds, edf }
    }

    /// Moves to the next record, if there is one.
    pub fn advance(&mut self) -> Result<bool, FileError> {
        let Some(onset) = self.edf.advance()? else { return Ok(false) };
        self.expected = self.onset + self.edf.header.record_seconds;
        if onset > self.edf.duration {
            return Err(FileError::invalid(
                &self.edf.path,
                format!("a record is stamped {onset} s, after the last one"),
            ));
        }
        // Stamps are rounded, and may even overlap; only a clear step forward is a gap.
        self.onset = if onset > self.expected + 0.002 { onset } else { self.expected };
        Ok(true)
    }

    /// Fills `out` with this record. Slower channels are interpolated to the fastest, one of their samples late.
    pub fn read(&self, lanes: &[(usize, Role)], out: &mut Stretch) {
        let length =
            |lane: &(usize, Role)| self.edf.header.placed(false).nth(lane.0).map_or(0, |(_, signal)| signal.samples);
        let longest = lanes.iter().map(length).max().unwrap_or(0);
        // Between calls, `samples` keeps the final sample of each lane.
        let carried = out.samples.first_chunk().copied().filter(|_| self.onset == self.expected);
        let mut last = Frame::default();
        out.gap = self.onset - self.expected;
        out.frames.resize(longest, Frame::default());
        for (lane, &(channel, _)) in lanes.iter().enumerate() {
            out.samples.clear();
            self.edf.samples(channel, &mut out.samples);
            let samples = &out.samples;
            last[lane] = samples.last().copied().unwrap_or(0.0);
            if samples.len() == longest {
                out.frames.iter_mut().zip(samples).for_each(|(frame, &x)| frame[lane] = x);
                continue;
            }
            for (n, frame) in out.frames.iter_mut().enumerate() {
                let (at, along) = (n * samples.len() / longest, (n * samples.len() % longest) as f32 / longest as f32);
                let before =
                    if at > 0 { samples[at - 1] } else { carried.map_or(samples[0], |frame: Frame| frame[lane]) };
                frame[lane] = before + along * (samples[at] - before);
            }
        }
        out.samples.clear();
        out.samples.extend(last);
    }
}
