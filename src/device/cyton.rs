//! The OpenBCI Cyton, with or without its Daisy.

use super::{Amplifier, DeviceError, Heard, Layout, Listener};
use crate::signal::Channel;

pub const PACKET: usize = 33;
pub const HEADER: u8 = 0xa0;
const DEFAULT_GAIN: f64 = 24.0;
pub const MICROVOLTS_PER_COUNT: f64 = 4.5e6 / DEFAULT_GAIN / 8_388_607.0;

/// The channel, from 0, and the gain that a command such as `x3060000X` sets.
pub fn channel_gain(command: &str) -> Option<(usize, f64)> {
    let &[b'x', channel, power, gain, input, bias, srb2, srb1, b'X'] = command.as_bytes() else { return None };
    let gain = [1.0, 2.0, 4.0, 6.0, 8.0, 12.0, 24.0].get(usize::from(gain.wrapping_sub(b'0')))?;
    let valid = [power, bias, srb2, srb1].iter().all(|flag| b"01".contains(flag)) && (b'0'..=b'7').contains(&input);
    Some((b"12345678QWERTYUI".iter().position(|&name| name == channel).filter(|_| valid)?, *gain))
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// Opening the port does not reset the board, so it may be streaming.
    Draining,
    Resetting,
    /// How many setup commands have been sent.
    Configuring(usize),
    Starting,
    Streaming,
}

pub struct Cyton {
    daisy: bool,
    setup: Vec<String>,
    scales: [f64; 16],
    phase: Phase,
    beats: u32,
    bytes: Vec<u8>,
    /// The counter of the last packet, and whether the next byte follows it directly.
    last: Option<u8>,
    locked: bool,
    /// The counter of the last packet that ended a sample.
    completed: Option<u8>,
    sample: [f32; 16],
}

impl Cyton {
    /// Without `daisy`, one is used if the board reports it.
    pub fn new(daisy: bool, setup: &[String]) -> Self {
        let mut scales = [MICROVOLTS_PER_COUNT; 16];
        setup
            .iter()
            .filter_map(|command| channel_gain(command))
            .for_each(|(at, gain)| scales[at] = MICROVOLTS_PER_COUNT * DEFAULT_GAIN / gain);
        Self {
            daisy,
            setup: setup.to_vec(),
            scales,
            phase: Phase::Draining,
            beats: 0,
            bytes: Vec::new(),
            last: None,
            locked: false,
            completed: None,
            sample: [0.0; 16],
        }
    }

    fn enter(&mut self, phase: Phase, command: &[u8], hear: Listener) {
        (self.phase, self.beats) = (phase, 0);
        self.bytes.clear();
        hear(Heard::Send(command));
    }

    fn read_text(&mut self, hear: Listener) -> Result<(), DeviceError> {
        let text = String::from_utf8_lossy(&self.bytes).to_lowercase();
        self.bytes.drain(..self.bytes.len().saturating_sub(1024));
        if text.contains("communications timeout") {
            return Err(DeviceError::Radio);
        } else if text.contains("no daisy") {
            return Err(DeviceError::Unfit("the board has no Daisy\n  set the kind of device to cyton".into()));
        } else if self.phase == Phase::Resetting && text.contains("$$$") {
            self.daisy |= text.contains("daisy");
            self.enter(Phase::Configuring(0), if self.daisy { b"C" } else { b"c" }, hear);
        }
        Ok(())
    }

    fn packet(&mut self, packet: &[u8; PACKET], hear: Listener) {
        let counter = packet[1];
        let paired = self.last.replace(counter) == Some(counter.wrapping_sub(1));
        // With a Daisy, an odd packet holds the board's channels and the even one after it the Daisy's.
        let first = if self.daisy && counter.is_multiple_of(2) { 8 } else { 0 };
        for (at, &[a, b, c]) in (first..).zip(packet[2..26].as_chunks().0) {
            self.sample[at] = (f64::from(i32::from_be_bytes([a, b, c, 0]) >> 8) * self.scales[at]) as f32;
        }
        if self.daisy && !(first == 8 && paired) {
            return;
        }
        let (packets, count) = if self.daisy { (2, 16) } else { (1, 8) };
        match self.completed.replace(counter).map(|before| counter.wrapping_sub(before).wrapping_sub(packets) / packets)
        {
            Some(0) => {}
            Some(lost) => hear(Heard::Lost { count: lost.into(), period: 256 / u32::from(packets) }),
            None => {
                let channels =
                    (1..=count).map(|n| Channel::microvolts(format!("Ch{n}"), 250.0 / f64::from(packets))).collect();
                let full_scale = Some(8_388_608.0 * self.scales.into_iter().fold(0.0, f64::max));
                self.phase = Phase::Streaming;
                hear(Heard::Ready(Layout { channels, usual: Some((0, 1)), full_scale }));
            }
        }
        hear(Heard::Sample(&self.sample[..count]));
    }

    /// There is no checksum, and a header and footer match by chance, so only consecutive counters give a lock.
    fn read_packets(&mut self, hear: Listener) {
        let mut bytes = std::mem::take(&mut self.bytes);
        let is_packet =
            |packet: &[u8; PACKET], counter: u8| packet[0] == HEADER && packet[1] == counter && packet[32] >> 4 == 0xc;
        let mut used = 0;
        while let Some((packet, rest)) = bytes[used..].split_first_chunk() {
            self.locked &= self.last.is_some_and(|last| is_packet(packet, last.wrapping_add(1)));
            if !self.locked && is_packet(packet, packet[1]) {
                let Some(next) = rest.first_chunk() else { break };
                self.locked = is_packet(next, packet[1].wrapping_add(1));
            }
            if self.locked {
                self.packet(packet, hear);
            }
            used += if self.locked { PACKET } else { 1 };
        }
        bytes.drain(..used);
        self.bytes = bytes;
    }
}

impl Amplifier for Cyton {
    fn wait(&mut self, hear: Listener) -> Result<(), DeviceError> {
        self.beats += 1;
        match self.phase {
            Phase::Draining if self.beats >= 20 => return Err(DeviceError::Silent("the request to stop streaming")),
            Phase::Draining if self.beats == 1 || !self.bytes.is_empty() => {
                self.bytes.clear();
                hear(Heard::Send(b"s"));
            }
            Phase::Draining => self.enter(Phase::Resetting, b"v", hear),
            Phase::Resetting if self.beats >= 20 => return Err(DeviceError::Silent("a reset")),
            Phase::Configuring(sent) if self.beats >= 2 || self.bytes.ends_with(b"$$$") => {
                match self.setup.get(sent).cloned() {
                    Some(command) => self.enter(Phase::Configuring(sent + 1), command.as_bytes(), hear),
                    None => self.enter(Phase::Starting, b"b", hear),
                }
            }
            Phase::Starting if self.beats >= 20 => return Err(DeviceError::Silent("the request to stream")),
            _ => {}
        }
        Ok(())
    }

    fn receive(&mut self, bytes: &[u8], hear: Listener) -> Result<(), DeviceError> {
        self.bytes.extend(bytes);
        match self.phase {
            Phase::Starting | Phase::Streaming => self.read_packets(hear),
            _ => self.read_text(hear)?,
        }
        Ok(())
    }

    fn farewell(&self) -> Vec<u8> {
        b"s".to_vec()
    }
}
