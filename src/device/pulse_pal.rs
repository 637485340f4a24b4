//! Sanworks' Pulse Pal, which times a train by itself and so ends it even if the host dies.

const PREFIX: u8 = 0xd5;
pub const HANDSHAKE: [u8; 2] = [PREFIX, 0x48];
pub const ABORT_ALL: [u8; 2] = [PREFIX, 0x50];
/// The answer to each command that sets something.
pub const CONFIRMED: u8 = 1;

/// One output, counted from 1, of a device that has answered the handshake.
#[derive(Clone, Copy, Debug)]
pub struct Channel {
    number: u8,
    /// The first model has one byte for a voltage, and later ones two.
    first_model: bool,
}

impl Channel {
    pub fn new(number: u8, answer: [u8; 5]) -> Option<Self> {
        let [b'K', firmware @ ..] = answer else { return None };
        Some(Self { number, first_model: u32::from_le_bytes(firmware) < 20 })
    }

    fn voltage(self, volts: f64) -> Vec<u8> {
        let share = (volts + 10.0) / 20.0;
        if self.first_model {
            vec![(share * 255.0).ceil() as u8]
        } else {
            ((share * 65_535.0).ceil() as u16).to_le_bytes().to_vec()
        }
    }

    fn parameter(self, code: u8, value: &[u8]) -> Vec<u8> {
        [&[PREFIX, 0x4a, code, self.number], value].concat()
    }

    /// Commands for a monophasic train without bursts or delay. Times are seconds.
    pub fn program(self, volts: f64, width: f64, pause: f64, duration: f64) -> Vec<Vec<u8>> {
        let time = |(code, seconds): (u8, f64)| self.parameter(code, &((seconds / 50e-6).round() as u32).to_le_bytes());
        let times = [(4, width), (7, pause), (8, 0.0), (10, duration), (11, 0.0)].map(time);
        [self.parameter(1, &[0]), self.parameter(2, &self.voltage(volts))].into_iter().chain(times).collect()
    }

    pub fn start(self) -> [u8; 3] {
        [PREFIX, 0x4d, 1 << (self.number - 1)]
    }

    /// Commands that hold this output at 0 V, through the rest of any train, and leave the others alone.
    pub fn mute(self) -> Vec<Vec<u8>> {
        let zero = self.voltage(0.0);
        vec![self.parameter(2, &zero), self.parameter(17, &zero)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_match_the_wire_format() {
        let channel = Channel::new(3, [0x4b, 0x15, 0, 0, 0]).unwrap();
        let commands = channel.program(5.0, 0.01, 0.04, 2.0);
        assert_eq!(commands[1], [0xd5, 0x4a, 2, 3, 0x00, 0xc0]);
        assert_eq!(commands[2], [0xd5, 0x4a, 4, 3, 200, 0, 0, 0]);
        assert_eq!(channel.start(), [0xd5, 0x4d, 4]);
        assert_eq!(Channel::new(1, [0x4b, 4, 0, 0, 0]).unwrap().mute()[0], [0xd5, 0x4a, 2, 1, 128]);
        assert!(Channel::new(1, *b"hello").is_none());
    }
}
