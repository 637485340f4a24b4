//! One sample on each line: numbers parted by commas, semicolons, tabs or spaces, each perhaps as `name:value`.

use super::{Amplifier, DeviceError, Heard, Layout, Listener};
use crate::signal::Channel;

const LONGEST_LINE: usize = 4096;
/// Lines of one shape that show what the device sends.
const LINES_TO_LOCK: usize = 3;

pub struct Ascii {
    rate: f64,
    gain: Option<f64>,
    beats: u32,
    line: Vec<u8>,
    /// The port opened in the middle of this line, perhaps.
    first: bool,
    values: Vec<f32>,
    early: Vec<Vec<f32>>,
    columns: Option<usize>,
    lost: u32,
}

/// Each field's name, which may be empty, and its text.
fn fields(line: &str) -> impl Iterator<Item = (&str, &str)> {
    let mut words = line.split([',', ';', '\t', ' ']).filter(|word| !word.is_empty());
    std::iter::from_fn(move || {
        let word = words.next()?;
        Some(match word.split_once(':') {
            Some((name, "")) => (name, words.next().unwrap_or("")),
            named => named.unwrap_or(("", word)),
        })
    })
}

impl Ascii {
    pub fn new(rate: f64, gain: Option<f64>) -> Self {
        Self {
            rate,
            gain,
            beats: 0,
            line: Vec::new(),
            first: true,
            values: Vec::new(),
            early: Vec::new(),
            columns: None,
            lost: 0,
        }
    }

    fn end_line(&mut self, hear: Listener) {
        let line = str::from_utf8(&self.line).ok().filter(|line| line.len() < LONGEST_LINE).unwrap_or("?");
        // A device that prints "nan" has still sent a sample, and its other channels may be good.
        let mut valid = true;
        let mut number = |text: &str| {
            let value = text.parse::<f64>().inspect_err(|_| valid = false).unwrap_or(f64::NAN);
            (value * self.gain.unwrap_or(1.0)) as f32
        };
        self.values.clear();
        self.values.extend(fields(line).map(|field| number(field.1)));
        if std::mem::take(&mut self.first) || self.values.is_empty() {
            return;
        }
        match self.columns {
            Some(columns) if !valid || columns != self.values.len() => self.lost = self.lost.saturating_add(1),
            Some(_) => {
                if self.lost > 0 {
                    hear(Heard::Lost { count: std::mem::take(&mut self.lost), period: 1 });
                }
                hear(Heard::Sample(&self.values));
            }
            None => {
                self.early.retain(|earlier| valid && earlier.len() == self.values.len());
                self.early.extend(valid.then(|| self.values.clone()));
                if self.early.len() == LINES_TO_LOCK {
                    let channel = |(n, (name, _)): (usize, (&str, &str))| Channel {
                        label: if name.is_empty() { format!("Ch{n}") } else { name.into() },
                        rate: self.rate,
                        unit: self.gain.map_or("", |_| "uV").into(),
                    };
                    hear(Heard::Ready(Layout {
                        channels: (1..).zip(fields(line)).map(channel).collect(),
                        usual: Some((0, 1)),
                        full_scale: None,
                    }));
                    self.early.drain(..).for_each(|sample| hear(Heard::Sample(&sample)));
                    self.columns = Some(self.values.len());
                }
            }
        }
    }
}

impl Amplifier for Ascii {
    /// Many boards restart for a second or two when their port opens.
    fn wait(&mut self, _: Listener) -> Result<(), DeviceError> {
        self.beats += 1;
        if self.beats > 32 {
            Err(DeviceError::Silent("listening for lines of numbers (is the baud rate right?)"))
        } else {
            Ok(())
        }
    }

    fn receive(&mut self, bytes: &[u8], hear: Listener) -> Result<(), DeviceError> {
        for &byte in bytes {
            if byte == b'\n' || byte == b'\r' {
                self.end_line(hear);
                self.line.clear();
            } else if self.line.len() < LONGEST_LINE {
                self.line.push(byte);
            }
        }
        Ok(())
    }

    fn farewell(&self) -> Vec<u8> {
        Vec::new()
    }
}
