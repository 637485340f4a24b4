//! One animal's signal as a series of EDF+ or BDF+ files.

use super::{Container, Settings};
use crate::formats::edf::{Annotation, EdfWriter, Header, Signal, record_shape};
use crate::recording::journal::Note;
use crate::signal::{Frame, MAX_LANES};
use crate::{clock, formats::file_name, source::Format};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

const ANNOTATION_BYTES: usize = 192;
/// A gap up to this long is padded with zeros; a longer one ends the file.
const PADDED_SECONDS: f64 = 10.0;
/// Larger samples are not signal, and are written like those that are not numbers.
const ABSURD: f32 = 1e12;

struct Part {
    writer: EdfWriter<File>,
    path: PathBuf,
    /// Where the file is until it holds a whole record.
    partial: Option<PathBuf>,
    start: f64,
    rate: f64,
    limits: Frame,
    samples: u64,
    record: Vec<Frame>,
}

impl Part {
    fn end(&self) -> f64 {
        self.start + self.samples as f64 / self.rate
    }

    fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into()
    }

    fn push(&mut self, frame: Frame) -> io::Result<()> {
        self.samples += 1;
        self.record.push(frame);
        if self.record.len() < self.writer.header().signals[0].samples { Ok(()) } else { self.write() }
    }

    fn write(&mut self) -> io::Result<()> {
        self.writer.write_record(&self.record)?;
        self.record.clear();
        self.partial.as_ref().map_or(Ok(()), |partial| std::fs::rename(partial, &self.path))?;
        self.partial = None;
        Ok(())
    }
}

pub struct Track {
    animal: String,
    settings: Settings,
    folder: PathBuf,
    format: Option<Format>,
    /// The largest sample so far in each lane.
    peaks: Frame,
    files: usize,
    open: Option<Part>,
    /// An epoch is scored some seconds after its end, so the last file stays open for annotations.
    previous: Option<Part>,
    notes: Vec<Note>,
}

impl Track {
    pub fn new(animal: &str, settings: &Settings, folder: &Path) -> Self {
        let (format, peaks, files, open, previous, notes) = Default::default();
        Self {
            animal: animal.into(),
            settings: settings.clone(),
            folder: folder.into(),
            format,
            peaks,
            files,
            open,
            previous,
            notes,
        }
    }

    pub fn animal(&self) -> &str {
        &self.animal
    }

    /// Whether the open file has reached the disk.
    pub fn is_writing(&self) -> bool {
        self.open.as_ref().is_some_and(|part| part.partial.is_none())
    }

    /// What the journal should say about the files, once they exist.
    pub fn take_notes(&mut self) -> Vec<Note> {
        if self.open.is_none() || self.is_writing() { std::mem::take(&mut self.notes) } else { Vec::new() }
    }

    pub fn set_format(&mut self, format: Format) -> io::Result<()> {
        if self.format.as_ref() == Some(&format) {
            return Ok(());
        }
        (self.format, self.peaks) = (Some(format), Frame::default());
        self.close()
    }

    /// The device's full scale or, where that is unknown or too coarse for 16 bits, a power of ten with headroom.
    fn limit(&self, format: &Format, peak: f32) -> f64 {
        let (peak, wide) = (f64::from(peak), self.settings.format == Container::Bdf);
        let roomy = 10f64.powf((peak * if wide { 30.0 } else { 2.0 }).log10().ceil().max(-9.0));
        let known = format
            .full_scale
            .map(|scale| 1.01 * scale)
            .filter(|&scale| peak < 0.995 * scale && (wide || scale <= 10_200.0));
        known.unwrap_or(roomy)
    }

    fn create(&mut self, format: &Format, start: f64, at: jiff::Timestamp) -> io::Result<Part> {
        let (montage, (samples, seconds)) = (&format.montage, record_shape(format.montage.rate));
        let (width, extension) = if self.settings.format == Container::Bdf { (3, "bdf") } else { (2, "edf") };
        let signal = |(lane, (channel, role)): (usize, (&crate::signal::Channel, &crate::signal::Role))| {
            // Named so that the file can be scored without flags.
            let is_plain = channel.label.to_lowercase().contains(role.key()) && channel.label.len() <= 16;
            let label = if is_plain {
                channel.label.clone()
            } else {
                format!("{} {}", role.key().to_uppercase(), channel.label)
            };
            let unit = crate::signal::microvolts_per(&channel.unit)
                .map_or(channel.unit.as_str(), |size| ["nV", "uV", "mV", "V"][(size.log10() / 3.0 + 1.5) as usize]);
            Signal::spanning(&label, unit, self.limit(format, self.peaks[lane]), samples, width)
        };
        let signals: Vec<_> = montage.channels.iter().zip(&montage.roles).enumerate().map(signal).collect();
        let limits =
            std::array::from_fn(|lane| signals.get(lane).map_or(f32::MAX, |signal| 0.999 * signal.physical.1 as f32));
        let name =
            format!("{}_{:05}_{}.{extension}", file_name(&self.animal), self.files + 1, at.strftime("%Y%m%dT%H%M%SZ"));
        let (path, partial) = (self.folder.join(&name), self.folder.join(format!("{name}.partial")));
        let header = Header::new(&self.animal, Some(clock::local(at)), width, seconds, signals, ANNOTATION_BYTES);
        let writer = EdfWriter::new(File::create(&partial)?, header);
        self.files += 1;
        self.notes.push(Note::File { animal: self.animal.clone(), name, start, montage: montage.clone() });
        Ok(Part {
            writer,
            path,
            partial: Some(partial),
            start,
            rate: montage.rate,
            limits,
            samples: 0,
            record: Vec::new(),
        })
    }

    /// `time` and `at` are those of the first frame.
    pub fn write(&mut self, time: f64, at: jiff::Timestamp, frames: &[Frame]) -> io::Result<()> {
        let Some(format) = self.format.clone() else { return Ok(()) };
        let (rate, lanes) = (format.montage.rate, format.montage.roles.len());
        for lane in 0..lanes {
            self.peaks[lane] = frames
                .iter()
                .map(|frame| frame[lane].abs())
                .filter(|&size| size < ABSURD)
                .fold(self.peaks[lane], f32::max);
        }
        if let Some(part) = &mut self.open {
            let missing = time - part.end();
            if missing > PADDED_SECONDS || (0..MAX_LANES).any(|lane| self.peaks[lane] > part.limits[lane]) {
                self.close()?;
            } else {
                (0..(missing * rate).round() as usize).try_for_each(|_| part.push(Frame::default()))?;
            }
        }
        for (n, frame) in frames.iter().enumerate() {
            let part = match &mut self.open {
                Some(part) => part,
                None => {
                    let later = n as f64 / rate;
                    let part =
                        self.create(&format, time + later, at.checked_add(clock::seconds(later)).unwrap_or(at))?;
                    self.open.insert(part)
                }
            };
            part.push(frame.map(|x| if x.abs() < ABSURD { x } else { f32::MIN }))?;
            if part.record.is_empty() && part.end() - part.start > self.settings.rotate - 1e-6 {
                self.close()?;
            }
        }
        Ok(())
    }

    /// `note.onset` is in the animal's time. A note goes in the file where it starts.
    pub fn annotate(&mut self, note: Annotation) -> io::Result<()> {
        let within = |part: &Part| Annotation { onset: (note.onset - part.start).max(0.0), ..note.clone() };
        match (&mut self.open, &mut self.previous) {
            (Some(part), _) if note.onset > part.start - 1e-6 => part.writer.annotate(&within(part)),
            (_, Some(part)) if (part.start - 1e-6..part.end()).contains(&note.onset) => {
                part.writer.annotate(&within(part));
                part.writer.amend()?;
            }
            _ => {}
        }
        Ok(())
    }

    pub fn close(&mut self) -> io::Result<()> {
        let Some(part) = &mut self.open else { return Ok(()) };
        if !part.record.is_empty() {
            let padding = (part.writer.header().signals[0].samples - part.record.len()) as f64 / part.rate;
            part.writer.annotate(&Annotation { onset: part.end() - part.start, duration: padding, text: "gap".into() });
            part.write()?;
        }
        part.writer.amend()?;
        self.notes.push(Note::Closed { name: part.name(), samples: part.samples });
        self.previous = self.open.take();
        Ok(())
    }

    /// After a failed write: cuts the file back to its whole records, and gives it up.
    pub fn abandon(&mut self) {
        let Some(mut part) = self.open.take() else { return };
        let (size, name) = (part.writer.size(), part.name());
        match &part.partial {
            Some(partial) => {
                _ = std::fs::remove_file(partial);
                self.notes.retain(|note| !matches!(note, Note::File { name: own, .. } if *own == name));
            }
            None => _ = part.writer.output().set_len(size),
        }
    }
}
