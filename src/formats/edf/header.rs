//! The header: fixed-width text fields, first for the file and then for each signal.

use crate::{formats::MAX_SECONDS, signal::Channel};
use jiff::civil::DateTime;
use std::io::Read;

const MAX_SIGNALS: usize = 4096;
const MAX_RECORD_BYTES: usize = 256 << 20;
/// Label, transducer, unit, physical and digital range, prefilter, samples in a record, reserved.
const SIGNAL_FIELDS: [usize; 10] = [16, 80, 8, 8, 8, 8, 8, 80, 8, 32];
pub(super) const COUNT_OFFSET: u64 = 236;

#[derive(Clone, Debug, PartialEq)]
pub struct Signal {
    pub label: String,
    pub unit: String,
    pub physical: (f64, f64),
    pub digital: (f64, f64),
    /// Samples in each record.
    pub samples: usize,
}

impl Signal {
    pub fn is_annotations(&self) -> bool {
        ["EDF Annotations", "BDF Annotations"].iter().any(|name| name.eq_ignore_ascii_case(&self.label))
    }

    /// Physical value = gain x digital value + offset. A range without width leaves the digital values as they are.
    pub fn scale(&self) -> (f64, f64) {
        let gain = (self.physical.1 - self.physical.0) / (self.digital.1 - self.digital.0);
        if gain.is_normal() { (gain, self.physical.0 - gain * self.digital.0) } else { (1.0, 0.0) }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    /// 2 for EDF, 3 for BDF.
    pub sample_bytes: usize,
    pub discontinuous: bool,
    pub subject: String,
    pub start: Option<DateTime>,
    /// None where the recorder never filled it in.
    pub records: Option<u64>,
    pub record_seconds: f64,
    pub signals: Vec<Signal>,
}

fn text(bytes: &[u8]) -> String {
    let decoded =
        str::from_utf8(bytes).map_or_else(|_| encoding_rs::mem::decode_latin1(bytes).into_owned(), str::to_owned);
    decoded.trim_matches([' ', '\0']).into()
}

fn number(bytes: &[u8], what: &str) -> Result<f64, String> {
    let field = text(bytes);
    let value = field.replace(',', ".").parse().ok().filter(|value: &f64| value.is_finite());
    value.ok_or_else(|| format!("the header gives {field:?} as {what}, which is not a number"))
}

fn count(bytes: &[u8], what: &str, most: usize) -> Result<usize, String> {
    match number(bytes, what)? {
        value if value.fract() == 0.0 && (0.0..=most as f64).contains(&value) => Ok(value as usize),
        value => Err(format!("the header gives {value} as {what}, where a whole number up to {most} is needed")),
    }
}

fn start(bytes: &[u8]) -> Option<DateTime> {
    let [day, month, year, hour, minute, second] =
        [0, 3, 6, 8, 11, 14].map(|at| text(&bytes[at..at + 2]).parse::<i8>().ok());
    let year = i16::from(year?) + if year? >= 85 { 1900 } else { 2000 };
    DateTime::new(year, month?, day?, hour?, minute?, second?, 0).ok()
}

/// The shortest text of at most eight characters that is closest to `value`.
pub(super) fn eight_characters(value: f64) -> String {
    let plain = (0..8).rev().map(|digits| format!("{value:.digits$}")).find(|text| text.len() <= 8);
    let plain = plain
        .map(|text| if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').into() } else { text });
    plain.filter(|_| value == 0.0 || value.abs() >= 1e-5).unwrap_or_else(|| format!("{value:.0e}"))
}

/// A header holds printable ASCII only.
fn ascii(text: &str) -> String {
    text.replace(['µ', 'μ'], "u").replace(|c| !(' '..='~').contains(&c), "_")
}

/// EDF+ wants a code without spaces, and then sex, birthday and name.
fn subject_field(animal: &str) -> String {
    format!("{:.64} X X X", ascii(animal).replace(' ', "_"))
}

impl Header {
    pub fn is_edf(start_of_file: &[u8]) -> bool {
        start_of_file.starts_with(b"0       ") || start_of_file.starts_with(b"\xffBIOSEMI")
    }

    pub fn read(input: &mut impl Read) -> Result<Self, String> {
        let mut fixed = [0; 256];
        let whole = input.read_exact(&mut fixed).is_ok();
        if !whole || !(Self::is_edf(&fixed) || text(&fixed[..8]) == "0") {
            return Err("it is not an EDF or BDF file".into());
        }
        let n = count(&fixed[252..], "the number of signals", MAX_SIGNALS)?;
        let mut rest = vec![0; 256 * n];
        input.read_exact(&mut rest).map_err(|_| format!("the header is cut off: it should describe {n} signals"))?;
        let field = |column: usize, signal: usize| {
            &rest[n * SIGNAL_FIELDS[..column].iter().sum::<usize>() + signal * SIGNAL_FIELDS[column]..]
                [..SIGNAL_FIELDS[column]]
        };
        let signal = |i: usize| {
            let label = text(field(0, i));
            let limit = |column| number(field(column, i), &format!("the range of {label:?}"));
            let (physical, digital) = ((limit(3)?, limit(4)?), (limit(5)?, limit(6)?));
            let samples = count(field(8, i), &format!("the samples in a record of {label:?}"), MAX_RECORD_BYTES)?;
            Ok(Signal { label, unit: text(field(2, i)), physical, digital, samples })
        };
        let header = Self {
            sample_bytes: if fixed[0] == 0xff { 3 } else { 2 },
            discontinuous: &fixed[195..197] == b"+D",
            subject: text(&fixed[8..88]),
            start: start(&fixed[168..184]),
            records: number(&fixed[236..244], "the number of records").ok().filter(|&n| n > 0.0).map(|n| n as u64),
            record_seconds: number(&fixed[244..252], "the length of a record")?,
            signals: (0..n).map(signal).collect::<Result<_, String>>()?,
        };
        let timeless = header.record_seconds == 0.0 && header.signals.iter().all(Signal::is_annotations);
        if !(timeless || (1e-6..=MAX_SECONDS).contains(&header.record_seconds)) {
            return Err(format!("the header gives {} s as the length of a record", header.record_seconds));
        }
        match header.record_bytes() {
            1..=MAX_RECORD_BYTES => Ok(header),
            size => Err(format!(
                "the header describes records of {size} bytes; the limit is 256 MB, and they cannot be empty"
            )),
        }
    }

    /// Whether somnod wrote this header, for this animal.
    pub fn is_of(&self, animal: &str) -> bool {
        self.subject == subject_field(animal)
    }

    pub fn record_bytes(&self) -> usize {
        self.signals.iter().map(|signal| signal.samples * self.sample_bytes).sum()
    }

    pub fn size(&self) -> u64 {
        256 * (1 + self.signals.len() as u64)
    }

    /// The signals that are not annotations, each with its offset in a record.
    pub(super) fn placed(&self, annotations: bool) -> impl Iterator<Item = (usize, &Signal)> {
        let offsets = self
            .signals
            .iter()
            .scan(0, |at, signal| Some((std::mem::replace(at, *at + signal.samples * self.sample_bytes), signal)));
        offsets.filter(move |(_, signal)| signal.is_annotations() == annotations)
    }

    pub fn channels(&self) -> Vec<Channel> {
        let rate = |signal: &Signal| (signal.samples as f64 / self.record_seconds * 1e9).round() / 1e9;
        self.placed(false)
            .map(|(_, signal)| Channel { label: signal.label.clone(), rate: rate(signal), unit: signal.unit.clone() })
            .collect()
    }

    /// As EDF+ or BDF+, in which the header is plain ASCII.
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = if self.sample_bytes == 3 { b"\xffBIOSEMI".to_vec() } else { b"0       ".to_vec() };
        let mut put = |text: &str, width: usize| {
            bytes.extend(ascii(text).bytes().chain(std::iter::repeat(b' ')).take(width));
        };
        let date = self.start.map_or("X".into(), |start| start.strftime("%d-%b-%Y").to_string().to_uppercase());
        put(&subject_field(&self.subject), 80);
        put(&format!("Startdate {date} X X somnod"), 80);
        put(&self.start.map_or("01.01.8500.00.00".into(), |start| start.strftime("%d.%m.%y%H.%M.%S").to_string()), 16);
        put(&self.size().to_string(), 8);
        put(
            &format!(
                "{}DF+{}",
                if self.sample_bytes == 3 { 'B' } else { 'E' },
                if self.discontinuous { 'D' } else { 'C' }
            ),
            44,
        );
        put(&self.records.map_or("-1".into(), |records| records.to_string()), 8);
        put(&eight_characters(self.record_seconds), 8);
        put(&self.signals.len().to_string(), 4);
        for (column, width) in SIGNAL_FIELDS.into_iter().enumerate() {
            for Signal { label, unit, physical, digital, samples } in &self.signals {
                let value = match column {
                    0 => label.clone(),
                    2 => unit.clone(),
                    3..=6 => eight_characters([physical.0, physical.1, digital.0, digital.1][column - 3]),
                    8 => samples.to_string(),
                    _ => String::new(),
                };
                put(&value, width);
            }
        }
        bytes
    }
}
