//! Reads records in order, with their times and annotations.

use super::header::Header;
use crate::formats::{FileError, MAX_SECONDS, text};
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::{
    fs::File,
    path::{Path, PathBuf},
};

#[derive(Clone, Debug, PartialEq)]
pub struct Annotation {
    /// Seconds from the first sample.
    pub onset: f64,
    pub duration: f64,
    pub text: String,
}

pub struct EdfReader {
    pub path: PathBuf,
    pub header: Header,
    /// Whole records in the file.
    pub records: u64,
    /// Seconds from the first sample to the end of the last, gaps included.
    pub duration: f64,
    /// Seconds from the header's start time to the first sample.
    pub first_onset: f64,
    input: BufReader<File>,
    record: Vec<u8>,
    next: u64,
}

impl EdfReader {
    pub fn open(path: &Path) -> Result<Self, FileError> {
        let reader = Self::open_quietly(path)?;
        // A recorder that died leaves a stale count; whole records past it are still the user's data.
        if let Some(claimed) = reader.header.records.filter(|&claimed| claimed != reader.records) {
            tracing::warn!(
                "{}: the header says {claimed} records, and the file holds {}; reading those",
                path.display(),
                reader.records
            );
        }
        Ok(reader)
    }

    pub fn open_quietly(path: &Path) -> Result<Self, FileError> {
        let file = File::open(path).map_err(FileError::reading(path))?;
        let size = file.metadata().map_err(FileError::reading(path))?.len();
        let mut input = BufReader::with_capacity(1 << 16, file);
        let header = Header::read(&mut input).map_err(|cause| FileError::invalid(path, cause))?;
        let held = size.saturating_sub(header.size()) / header.record_bytes() as u64;
        let record = vec![0; if held > 0 { header.record_bytes() } else { 0 }];
        let duration = held as f64 * header.record_seconds;
        let mut reader =
            Self { path: path.into(), header, records: held, duration, first_onset: 0.0, input, record, next: 0 };
        if reader.advance()?.is_some() {
            reader.first_onset = reader.stamp().unwrap_or(0.0);
            reader.go_to(held - 1)?;
            reader.duration = duration.max(reader.advance()?.unwrap_or(0.0) + reader.header.record_seconds);
            reader.go_to(0)?;
        }
        if reader.duration > MAX_SECONDS {
            return Err(FileError::invalid(
                path,
                format!("it claims to last {:.0} s; the limit is a year", reader.duration),
            ));
        }
        Ok(reader)
    }

    fn go_to(&mut self, record: u64) -> Result<(), FileError> {
        self.next = record;
        let place = self.header.size() + record * self.record.len() as u64;
        self.input.seek(SeekFrom::Start(place)).map(drop).map_err(FileError::reading(&self.path))
    }

    /// Moves to the next record and gives its time from the first sample.
    pub fn advance(&mut self) -> Result<Option<f64>, FileError> {
        if self.next >= self.records {
            return Ok(None);
        }
        self.input.read_exact(&mut self.record).map_err(FileError::reading(&self.path))?;
        let counted = self.next as f64 * self.header.record_seconds;
        self.next += 1;
        let stamped = if self.header.discontinuous { self.stamp() } else { None };
        Ok(Some(stamped.map_or(counted, |onset| onset - self.first_onset)))
    }

    /// The time-stamped annotation lists of this record: onset, duration, and the texts still joined.
    fn lists(&self) -> impl Iterator<Item = (f64, f64, &[u8])> {
        let signals = self
            .header
            .placed(true)
            .map(|(at, signal)| &self.record[at..][..signal.samples * self.header.sample_bytes]);
        signals.flat_map(|bytes| bytes.split(|&byte| byte == 0)).filter_map(|list| {
            let (times, texts) = list.split_at(list.iter().position(|&byte| byte == 0x14)?);
            let mut times = times
                .split(|&byte| byte == 0x15)
                .map(|n| str::from_utf8(n).ok()?.parse().ok().filter(|t: &f64| t.is_finite()));
            Some((times.next()??, times.next().flatten().unwrap_or(0.0), texts))
        })
    }

    fn stamp(&self) -> Option<f64> {
        self.lists().next().map(|list| list.0)
    }

    /// Adds this record's samples of one channel to `out`, in physical units.
    pub fn samples(&self, channel: usize, out: &mut Vec<f32>) {
        let Some((at, signal)) = self.header.placed(false).nth(channel) else { return };
        let (bytes, (gain, offset)) = (&self.record[at..][..signal.samples * self.header.sample_bytes], signal.scale());
        let physical = |digital: i32| (gain * f64::from(digital) + offset) as f32;
        if self.header.sample_bytes == 2 {
            out.extend(bytes.as_chunks().0.iter().map(|&pair| physical(i16::from_le_bytes(pair).into())));
        } else {
            out.extend(bytes.as_chunks().0.iter().map(|&[a, b, c]| physical(i32::from_le_bytes([0, a, b, c]) >> 8)));
        }
    }

    /// The annotations in this record.
    pub fn annotations(&self) -> impl Iterator<Item = Annotation> {
        self.lists().flat_map(|(onset, duration, texts)| {
            let onset = onset - self.first_onset;
            texts.split(|&byte| byte == 0x14).filter(|text| !text.is_empty()).map(move |bytes| Annotation {
                onset,
                duration,
                text: text::decode(bytes),
            })
        })
    }

    pub fn all_annotations(mut self) -> Result<Vec<Annotation>, FileError> {
        let mut all = Vec::new();
        while self.advance()?.is_some() {
            all.extend(self.annotations());
        }
        Ok(all)
    }
}
