//! Pinnacle Technology's 8206-HR and 8401-HR, as their Morelia library speaks to them.

use super::{Amplifier, DeviceError, Heard, Layout, Listener};
use crate::signal::Channel;
use std::collections::VecDeque;

pub const NACK: u16 = 1;
pub const PING: u16 = 2;
pub const RESET: u16 = 3;
pub const STREAM: u16 = 6;
pub const TYPE: u16 = 8;
pub const GET_RATE: u16 = 100;
pub const SET_RATE: u16 = 101;
pub const TTL_CONFIG_8401: u16 = 127;
pub const SECOND_STAGE_8401: u16 = 130;
const START: u8 = 2;
const END: u8 = 3;
const LONGEST_CONTROL: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pod {
    Hr8206,
    Hr8401,
}

impl Pod {
    fn either<T>(self, small: T, large: T) -> T {
        if self == Self::Hr8206 { small } else { large }
    }

    pub fn type_code(self) -> u8 {
        self.either(0x30, 0x31)
    }

    pub fn data_command(self) -> u16 {
        self.either(180, 181)
    }

    pub fn ttl_command(self) -> u16 {
        self.either(104, 129)
    }

    pub fn set_pin(self, pin: u8, high: bool) -> Vec<u8> {
        control(self.ttl_command(), &self.either([pin, high.into()], [1 << pin, u8::from(high) << pin]))
    }

    /// Microvolts at the top of the range. For the 8401-HR, with a second-stage gain of 1.
    pub fn full_scale(self, preamp_gain: f64) -> f64 {
        2.048e6 / preamp_gain / self.either(50.2918, 10.0)
    }

    pub fn counts(self) -> f64 {
        self.either(65_535.0, 262_144.0)
    }
}

fn checksum(bytes: &[u8]) -> u8 {
    !bytes.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte))
}

fn unhex(text: &[u8]) -> Option<Vec<u8>> {
    let (pairs, []) = text.as_chunks() else { return None };
    pairs.iter().map(|&pair| hex_byte(pair)).collect()
}

fn hex_byte(pair: [u8; 2]) -> Option<u8> {
    let digit = |byte: u8| b"0123456789ABCDEF".iter().position(|&d| d == byte);
    Some((digit(pair[0])? * 16 + digit(pair[1])?) as u8)
}

/// A frame around a body that is already in its wire form.
pub fn framed(command: u16, body: &[u8]) -> Vec<u8> {
    let inner = [format!("{command:04X}").as_bytes(), body].concat();
    [&[START][..], &inner, format!("{:02X}", checksum(&inner)).as_bytes(), &[END]].concat()
}

pub fn control(command: u16, payload: &[u8]) -> Vec<u8> {
    framed(command, payload.iter().map(|byte| format!("{byte:02X}")).collect::<String>().as_bytes())
}

pub enum Frame<'a> {
    Control(u16, Vec<u8>),
    Data(u16, &'a [u8]),
}

/// None while more bytes are needed; else the bytes to drop, and the frame if they were one.
fn next_frame(bytes: &[u8]) -> Option<(usize, Option<Frame<'_>>)> {
    const NOISE: Option<(usize, Option<Frame>)> = Some((1, None));
    if *bytes.first()? != START {
        return NOISE;
    }
    let &[a, b, c, d] = bytes[1..].first_chunk()?;
    let Some(command) = hex_byte([a, b]).zip(hex_byte([c, d])).map(|(high, low)| u16::from_be_bytes([high, low]))
    else {
        return NOISE;
    };
    // Data is binary and may hold the end byte, so it is framed by length.
    let length = match (command, bytes[1..].iter().take(LONGEST_CONTROL).position(|byte| !byte.is_ascii_hexdigit())) {
        (180, _) => 16,
        (181, _) => 31,
        (_, Some(at)) if at >= 6 => at + 2,
        (_, None) if bytes.len() <= LONGEST_CONTROL => return None,
        _ => return NOISE,
    };
    let (inner, &[high, low, end]) = bytes.get(1..length)?.split_last_chunk()?;
    if end != END || hex_byte([high, low]) != Some(checksum(inner)) {
        return NOISE;
    }
    let frame = if matches!(command, 180 | 181) {
        Some(Frame::Data(command, &inner[4..]))
    } else {
        unhex(&inner[4..]).map(|payload| Frame::Control(command, payload))
    };
    Some((length, frame))
}

/// Finds frames in a byte stream that may be split anywhere and hold noise.
#[derive(Default)]
pub struct Framer(Vec<u8>);

impl Framer {
    pub fn push<E>(&mut self, bytes: &[u8], mut each: impl FnMut(Frame) -> Result<(), E>) -> Result<(), E> {
        self.0.extend(bytes);
        let (mut used, mut result) = (0, Ok(()));
        while let Some((length, frame)) = next_frame(&self.0[used..]).filter(|_| result.is_ok()) {
            used += length;
            result = frame.map_or(Ok(()), &mut each);
        }
        self.0.drain(..used);
        result
    }
}

/// A request, the command that answers it, and its name for an error.
type Step = (Vec<u8>, u16, &'static str);

/// The start of every conversation. Commands from 102 up differ between the models, so the type comes first.
pub struct Handshake {
    pod: Pod,
    steps: VecDeque<Step>,
    rate: Option<f64>,
    beats: u32,
}

impl Handshake {
    /// Checks the device's type and sets `pins` low.
    pub fn new(pod: Pod, pins: &[u8]) -> Self {
        let mut steps = VecDeque::from([
            (control(PING, &[]), PING, "a ping"),
            (control(TYPE, &[]), TYPE, "the question of its type"),
        ]);
        steps.extend(pins.iter().map(|&pin| (pod.set_pin(pin, false), pod.ttl_command(), "setting a TTL pin low")));
        if pod == Pod::Hr8401 && !pins.is_empty() {
            let mask = pins.iter().fold(0, |mask, pin| mask | 1 << pin);
            steps.push_back((control(TTL_CONFIG_8401, &[mask, 0]), TTL_CONFIG_8401, "making the TTL pins outputs"));
        }
        Self { pod, steps, rate: None, beats: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.steps.is_empty()
    }

    /// Asks, and asks again each second.
    pub fn wait(&mut self, hear: Listener) -> Result<(), DeviceError> {
        match self.steps.front() {
            Some(step) if self.beats >= 20 => return Err(DeviceError::Silent(step.2)),
            Some(step) if self.beats.is_multiple_of(4) => hear(Heard::Send(&step.0)),
            _ => {}
        }
        self.beats += 1;
        Ok(())
    }

    pub fn answer(&mut self, command: u16, payload: &[u8], hear: Listener) -> Result<(), DeviceError> {
        let Some(&(_, expected, what)) = self.steps.front() else { return Ok(()) };
        match (command, payload) {
            (NACK, _) if expected != PING => return Err(DeviceError::Unfit(format!("the device refused {what}"))),
            _ if command != expected => return Ok(()),
            (TYPE, code) if code != [self.pod.type_code()] => {
                let model = [(0x30, "a pinnacle-8206hr"), (0x31, "a pinnacle-8401hr")]
                    .into_iter()
                    .find(|known| code == [known.0]);
                return Err(DeviceError::Unfit(format!(
                    "the device is {}\n  set the kind of device to match",
                    model.map_or("another Pinnacle model", |m| m.1)
                )));
            }
            (GET_RATE, &[high, low]) => {
                let rate = f64::from(u16::from_be_bytes([high, low]));
                if let Some(asked) = self.rate.replace(rate).filter(|&asked| asked != rate) {
                    return Err(DeviceError::Unfit(format!(
                        "the device runs at {rate} Hz, and would not take {asked} Hz"
                    )));
                }
            }
            (GET_RATE, _) => return Ok(()),
            _ => {}
        }
        self.steps.pop_front();
        self.beats = 0;
        self.wait(hear)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// An earlier stream is running dry: beats so far, and whether data came in the last.
    Draining(u32, bool),
    Asking,
    /// Beats since the start was asked for. Its answer may come after the first data, so only data counts.
    Starting(u32),
    /// The counter that the next frame should carry.
    Streaming(u8),
}

pub struct Pinnacle {
    framer: Framer,
    handshake: Handshake,
    phase: Phase,
    full_scale: f64,
    pins: Vec<u8>,
    /// The 8401-HR's second-stage gain of each channel.
    stages: Vec<f64>,
}

impl Pinnacle {
    pub fn new(pod: Pod, rate: Option<f64>, preamp_gain: f64, pins: &[u8]) -> Self {
        let mut handshake = Handshake { rate, ..Handshake::new(pod, pins) };
        for channel in (0..4).filter(|_| pod == Pod::Hr8401) {
            handshake.steps.push_back((
                control(SECOND_STAGE_8401, &[channel]),
                SECOND_STAGE_8401,
                "the question of its second-stage gain",
            ));
        }
        handshake
            .steps
            .extend(rate.map(|rate| (control(SET_RATE, &(rate as u16).to_be_bytes()), SET_RATE, "the sample rate")));
        handshake.steps.push_back((control(GET_RATE, &[]), GET_RATE, "the question of its sample rate"));
        Self {
            framer: Framer::default(),
            handshake,
            phase: Phase::Draining(0, true),
            full_scale: pod.full_scale(preamp_gain),
            pins: pins.to_vec(),
            stages: Vec::new(),
        }
    }

    fn layout(&self) -> Layout {
        let pod = self.handshake.pod;
        let labels: &[&str] = pod.either(&["EEG1", "EEG2", "EMG"], &["A", "B", "C", "D"]);
        let channels =
            labels.iter().map(|&label| Channel::microvolts(label, self.handshake.rate.unwrap_or(0.0))).collect();
        Layout { channels, usual: Some(pod.either((0, 2), (1, 2))), full_scale: Some(self.full_scale) }
    }

    fn sample(&self, body: &[u8], hear: Listener) {
        let pod = self.handshake.pod;
        let raw = |channel: usize| match pod {
            Pod::Hr8206 => f64::from(u16::from_le_bytes([body[2 + 2 * channel], body[3 + 2 * channel]])),
            Pod::Hr8401 => {
                (body[2..11].iter().fold(0u128, |all, &byte| all << 8 | u128::from(byte)) >> (18 * channel) & 0x3ffff)
                    as f64
            }
        };
        let microvolts = |channel| {
            (2.0 * raw(channel) / pod.counts() - 1.0) * self.full_scale / self.stages.get(channel).unwrap_or(&1.0)
        };
        hear(Heard::Sample(
            &[0, 1, 2, 3].map(|channel| microvolts(channel.min(pod.either(2, 3))) as f32)[..pod.either(3, 4)],
        ));
    }

    fn frame(&mut self, frame: Frame, hear: Listener) -> Result<(), DeviceError> {
        let pod = self.handshake.pod;
        match (frame, self.phase) {
            (Frame::Data(..), Phase::Draining(beats, _)) => self.phase = Phase::Draining(beats, true),
            (Frame::Data(command, body), Phase::Starting(_) | Phase::Streaming(_)) if command == pod.data_command() => {
                match self.phase {
                    Phase::Streaming(due) if due == body[0] => {}
                    Phase::Streaming(due) => hear(Heard::Lost { count: body[0].wrapping_sub(due).into(), period: 256 }),
                    _ => hear(Heard::Ready(self.layout())),
                }
                self.phase = Phase::Streaming(body[0].wrapping_add(1));
                self.sample(body, hear);
            }
            (Frame::Data(..), _) | (_, Phase::Draining(..)) => {}
            (Frame::Control(RESET, _), _) => return Err(DeviceError::Rebooted),
            (Frame::Control(command, payload), Phase::Asking) => {
                if let (SECOND_STAGE_8401, &[setting]) = (command, payload.as_slice()) {
                    self.stages.push(if setting & 2 == 0 { 5.0 } else { 1.0 });
                }
                self.handshake.answer(command, &payload, hear)?;
                if self.handshake.is_done() {
                    self.phase = Phase::Starting(0);
                    self.wait(hear)?;
                }
            }
            (Frame::Control(command, _), _) if command == pod.ttl_command() || command == NACK => {
                hear(Heard::Answer { accepted: command != NACK })
            }
            _ => {}
        }
        Ok(())
    }
}

impl Amplifier for Pinnacle {
    fn wait(&mut self, hear: Listener) -> Result<(), DeviceError> {
        match self.phase {
            Phase::Draining(20.., _) => return Err(DeviceError::Silent("the request to stop streaming")),
            Phase::Draining(beats, true) => {
                self.phase = Phase::Draining(beats + 1, false);
                if beats.is_multiple_of(4) {
                    hear(Heard::Send(&control(STREAM, &[0])));
                }
            }
            Phase::Draining(..) | Phase::Asking => {
                self.phase = Phase::Asking;
                self.handshake.wait(hear)?;
            }
            Phase::Starting(20..) => return Err(DeviceError::Silent("the request to stream")),
            Phase::Starting(beats) => {
                self.phase = Phase::Starting(beats + 1);
                if beats.is_multiple_of(8) {
                    hear(Heard::Send(&control(STREAM, &[1])));
                }
            }
            Phase::Streaming(_) => {}
        }
        Ok(())
    }

    fn receive(&mut self, bytes: &[u8], hear: Listener) -> Result<(), DeviceError> {
        let mut framer = std::mem::take(&mut self.framer);
        let result = framer.push(bytes, |frame| self.frame(frame, hear));
        self.framer = framer;
        result
    }

    fn farewell(&self) -> Vec<u8> {
        let known = self.pins.iter().filter(|_| self.handshake.is_done());
        known.flat_map(|&pin| self.handshake.pod.set_pin(pin, false)).chain(control(STREAM, &[0])).collect()
    }
}
