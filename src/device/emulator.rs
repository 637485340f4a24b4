//! The device's side of each amplifier protocol.

use super::pinnacle::{self, Frame, Framer, Pod};
use super::{Kind, cyton};
use std::io::Write;

/// A TTL pin, from 0, and its new level.
pub type PinChange = (u8, bool);

pub struct Emulator {
    kind: Kind,
    pub rate: f64,
    pub streaming: bool,
    /// Bytes for the host.
    pub out: Vec<u8>,
    pub pin_changes: Vec<PinChange>,
    counter: u8,
    pins: u8,
    framer: Framer,
    /// Frames to go before the start of the stream is acknowledged, as the firmware may do.
    late_answer: u8,
    /// A Cyton's channel command, while it arrives.
    command: Vec<u8>,
}

impl Emulator {
    /// The preamplifier gain of an emulated Pinnacle.
    pub const GAIN: f64 = 100.0;

    pub fn new(kind: Kind, rate: Option<f64>) -> Self {
        let rate = match kind {
            Kind::Pinnacle8206 => rate.unwrap_or(400.0),
            Kind::Pinnacle8401 => rate.unwrap_or(2000.0),
            Kind::Cyton => 250.0,
            Kind::CytonDaisy => 125.0,
            Kind::Ascii => rate.unwrap_or(250.0),
        };
        let (out, pin_changes, command) = Default::default();
        let mut emulator = Self {
            kind,
            rate,
            streaming: false,
            out,
            pin_changes,
            counter: 0,
            pins: 0,
            framer: Framer::default(),
            late_answer: 0,
            command,
        };
        emulator.reboot();
        emulator
    }

    pub fn reboot(&mut self) {
        (self.streaming, self.counter) = (self.kind == Kind::Ascii, 0);
        self.set_pins(0);
        match self.kind {
            Kind::Pinnacle8206 | Kind::Pinnacle8401 => self.out.extend(pinnacle::control(pinnacle::RESET, &[])),
            Kind::Ascii => self.out.extend(b"ready\r\n"),
            Kind::Cyton | Kind::CytonDaisy => {
                let daisy = if self.kind == Kind::CytonDaisy { "On Daisy ADS1299 Device ID: 0x3E\n" } else { "" };
                _ = write!(
                    self.out,
                    "OpenBCI V3 8-16 channel\nOn Board ADS1299 Device ID: 0x3E\n{daisy}LIS3DH Device ID: 0x33\nFirmware: v3.1.2\n$$$"
                );
            }
        }
    }

    fn set_pins(&mut self, pins: u8) {
        let changed = (0..4).filter(|pin| (self.pins ^ pins) >> pin & 1 == 1);
        self.pin_changes.extend(changed.map(|pin| (pin, pins >> pin & 1 == 1)));
        self.pins = pins;
    }

    pub fn receive(&mut self, bytes: &[u8]) {
        match self.kind.pod() {
            Some(pod) => {
                let mut framer = std::mem::take(&mut self.framer);
                let Ok(()) = framer.push::<std::convert::Infallible>(bytes, |frame| {
                    if let Frame::Control(command, payload) = frame {
                        self.pod_command(pod, command, &payload);
                    }
                    Ok(())
                });
                self.framer = framer;
            }
            None if self.kind == Kind::Ascii => {}
            None => bytes.iter().for_each(|&byte| self.cyton_command(byte)),
        }
    }

    fn pod_command(&mut self, pod: Pod, command: u16, payload: &[u8]) {
        let answer = match (pod, command, payload) {
            (_, pinnacle::PING, []) | (Pod::Hr8401, pinnacle::TTL_CONFIG_8401, [_, _]) => vec![],
            (_, pinnacle::TYPE, []) => vec![pod.type_code()],
            (_, 12, []) => vec![b'1', b'0', 0, b'0'],
            (_, pinnacle::STREAM, &[on]) => {
                (self.streaming, self.late_answer) = (on == 1, if on == 1 { 3 } else { 0 });
                if self.streaming {
                    return;
                }
                vec![0]
            }
            (_, pinnacle::GET_RATE, []) => (self.rate as u16).to_be_bytes().to_vec(),
            (_, pinnacle::SET_RATE, &[high, low]) if u16::from_be_bytes([high, low]) >= 100 => {
                self.rate = u16::from_be_bytes([high, low]).into();
                vec![]
            }
            (Pod::Hr8206, 104, &[pin @ 0..4, level @ 0..2]) => {
                self.set_pins(self.pins & !(1 << pin) | level << pin);
                vec![]
            }
            (Pod::Hr8206, 106, []) => vec![self.pins.reverse_bits()],
            (Pod::Hr8401, 129, &[mask, levels]) => {
                self.set_pins(self.pins & !mask | levels & mask);
                vec![]
            }
            (Pod::Hr8401, pinnacle::SECOND_STAGE_8401, [_]) => vec![2],
            _ => return self.out.extend(pinnacle::control(pinnacle::NACK, &[])),
        };
        self.out.extend(pinnacle::control(command, &answer));
    }

    fn cyton_command(&mut self, byte: u8) {
        match byte {
            _ if byte == b'x' || !self.command.is_empty() => {
                self.command.push(byte);
                if self.command.len() == 9 {
                    _ = write!(
                        self.out,
                        "Success: Channel set for {}$$$",
                        std::mem::take(&mut self.command)[1] as char
                    );
                }
            }
            b'b' => (self.streaming, self.counter) = (true, u8::from(self.kind == Kind::CytonDaisy)),
            b's' => self.streaming = false,
            b'v' => self.reboot(),
            b'C' => {
                self.out.extend(if self.kind == Kind::CytonDaisy { "16$$$" } else { "no daisy to attach!8$$$" }.bytes())
            }
            _ => {}
        }
    }

    fn count(&mut self) -> u8 {
        self.counter = self.counter.wrapping_add(1);
        self.counter.wrapping_sub(1)
    }

    /// Sends one sample, given in microvolts, on the channels where EEG and EMG usually are.
    pub fn sample(&mut self, [eeg, emg]: [f32; 2]) {
        let Some(pod) = self.kind.pod() else {
            if self.kind == Kind::Ascii {
                return write!(self.out, "{eeg:.3},{emg:.3}\r\n").unwrap_or(());
            }
            for values in [[eeg, emg], [0.0; 2]].into_iter().take(if self.kind == Kind::CytonDaisy { 2 } else { 1 }) {
                let mut packet = [0; cyton::PACKET];
                (packet[0], packet[1], packet[32]) = (cyton::HEADER, self.count(), 0xc0);
                for (bytes, value) in packet[2..].chunks_exact_mut(3).zip(values) {
                    let count =
                        (f64::from(value) / cyton::MICROVOLTS_PER_COUNT).round().clamp(-8_388_608.0, 8_388_607.0);
                    bytes.copy_from_slice(&(count as i32).to_be_bytes()[1..]);
                }
                self.out.extend(packet);
            }
            return;
        };
        let raw = |x: f32| ((f64::from(x) / pod.full_scale(Self::GAIN) + 1.0) / 2.0 * pod.counts()).round() as u32;
        let body = match pod {
            Pod::Hr8206 => [[self.count(), self.pins.reverse_bits()]]
                .into_iter()
                .chain([eeg, eeg, emg].map(|x| (raw(x).min(0xffff) as u16).to_le_bytes()))
                .flatten()
                .collect(),
            Pod::Hr8401 => {
                let packed =
                    [eeg, emg, eeg, 0.0].into_iter().fold(0u128, |all, x| all << 18 | u128::from(raw(x).min(0x3ffff)));
                [&[self.count(), self.pins][..], &packed.to_be_bytes()[7..], &[0; 12]].concat()
            }
        };
        self.out.extend(pinnacle::framed(pod.data_command(), &body));
        if self.late_answer == 1 {
            self.out.extend(pinnacle::control(pinnacle::STREAM, &[1]));
        }
        self.late_answer = self.late_answer.saturating_sub(1);
    }
}
