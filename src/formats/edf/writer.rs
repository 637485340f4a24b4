//! Writes EDF+ and BDF+ so that the file is whole after every record.

use super::header::{COUNT_OFFSET, Header, Signal, eight_characters};
use super::reader::Annotation;
use crate::signal::Frame;
use jiff::civil::DateTime;
use std::collections::VecDeque;
use std::io::{self, Seek, SeekFrom, Write};
use std::ops::Range;

/// Samples and seconds of a record of at most a second whose written length gives `rate` most nearly.
pub fn record_shape(rate: f64) -> (usize, f64) {
    let shape = |samples: usize| (samples, eight_characters(samples as f64 / rate).parse().unwrap_or(1.0));
    let error = |&(samples, seconds): &(usize, f64)| (samples as f64 / seconds - rate).abs();
    (rate as usize / 2..=rate as usize)
        .rev()
        .map(shape)
        .min_by(|a, b| error(a).total_cmp(&error(b)))
        .unwrap_or((1, 1.0))
}

impl Signal {
    /// A signal over all digital values, with its range rounded to what the header can hold.
    pub fn spanning(label: &str, unit: &str, limit: f64, samples: usize, sample_bytes: usize) -> Self {
        let top = f64::from((1 << (8 * sample_bytes - 1)) - 1);
        let limit = -eight_characters(-limit).parse().unwrap_or(-limit);
        Self { label: label.into(), unit: unit.into(), physical: (-limit, limit), digital: (-top, top), samples }
    }
}

impl Header {
    /// A continuous file of `signals`, with `annotation_bytes` of room for annotations in each record.
    pub fn new(
        subject: &str,
        start: Option<DateTime>,
        sample_bytes: usize,
        record_seconds: f64,
        mut signals: Vec<Signal>,
        annotation_bytes: usize,
    ) -> Self {
        let label = if sample_bytes == 3 { "BDF Annotations" } else { "EDF Annotations" };
        let mut annotations = Signal::spanning(label, "", 1.0, annotation_bytes.div_ceil(sample_bytes), sample_bytes);
        annotations.digital.0 -= 1.0;
        signals.push(annotations);
        Self {
            sample_bytes,
            discontinuous: false,
            subject: subject.into(),
            start,
            records: None,
            record_seconds,
            signals,
        }
    }
}

fn seconds(value: f64) -> String {
    format!("{value:.7}").trim_end_matches('0').trim_end_matches('.').into()
}

pub struct EdfWriter<W> {
    out: W,
    header: Header,
    /// The part of a second by which the first sample follows the header's start time.
    first_onset: f64,
    records: u64,
    waiting: VecDeque<String>,
    record: Vec<u8>,
    /// Where the latest records still have room for annotations.
    room: VecDeque<Range<u64>>,
}

impl<W: Write + Seek> EdfWriter<W> {
    pub fn new(out: W, header: Header) -> Self {
        let first_onset = header.start.map_or(0.0, |start| f64::from(start.millisecond()) / 1e3);
        Self {
            out,
            header,
            first_onset,
            records: 0,
            waiting: VecDeque::new(),
            record: Vec::new(),
            room: VecDeque::new(),
        }
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    pub fn output(&mut self) -> &mut W {
        &mut self.out
    }

    /// Queues an annotation for the next record with room. Text beyond 64 characters is cut.
    pub fn annotate(&mut self, annotation: &Annotation) {
        let text: String = annotation.text.chars().filter(|c| !c.is_control()).take(64).collect();
        let onset = annotation.onset + self.first_onset;
        let sign = if onset < 0.0 { "" } else { "+" };
        self.waiting.push_back(format!("{sign}{}\x15{}\x14{text}\x14\0", seconds(onset), seconds(annotation.duration)));
    }

    /// Appends one record in one write, and only then counts it in the header. A sample that is not a number is
    /// written as zero.
    pub fn write_record(&mut self, frames: &[Frame]) -> io::Result<()> {
        let width = self.header.sample_bytes;
        self.record.clear();
        if self.records == 0 {
            self.record.extend(Header { records: Some(1), ..self.header.clone() }.to_bytes());
        }
        for (lane, signal) in self.header.signals.iter().enumerate() {
            let (end, (gain, offset)) = (self.record.len() + signal.samples * width, signal.scale());
            if signal.is_annotations() {
                write!(
                    self.record,
                    "+{}\x14\x14\0",
                    seconds(self.first_onset + self.records as f64 * self.header.record_seconds)
                )?;
                while let Some(list) = self.waiting.pop_front_if(|list| self.record.len() + list.len() <= end) {
                    self.record.extend(list.bytes());
                }
                self.room.push_front(self.size() + self.record.len() as u64..self.size() + end as u64);
                self.room.truncate(32);
            } else {
                for frame in frames {
                    let digital =
                        ((f64::from(frame[lane]) - offset) / gain).round().clamp(signal.digital.0, signal.digital.1);
                    self.record.extend(&(digital as i32).to_le_bytes()[..width]);
                }
            }
            self.record.resize(end, 0);
        }
        self.out.seek(SeekFrom::Start(self.size()))?;
        self.out.write_all(&self.record)?;
        self.records += 1;
        self.out.seek(SeekFrom::Start(COUNT_OFFSET))?;
        self.out.write_all(format!("{:<8}", self.records).as_bytes())
    }

    /// Fits queued annotations into records that are already written, for a file that gets no more of them.
    pub fn amend(&mut self) -> io::Result<()> {
        for list in self.waiting.drain(..) {
            if let Some(room) = self.room.iter_mut().find(|room| room.end - room.start >= list.len() as u64) {
                self.out.seek(SeekFrom::Start(room.start))?;
                self.out.write_all(list.as_bytes())?;
                room.start += list.len() as u64;
            }
        }
        Ok(())
    }

    /// Bytes that are written whole.
    pub fn size(&self) -> u64 {
        if self.records == 0 { 0 } else { self.header.size() + self.records * self.header.record_bytes() as u64 }
    }
}
