//! A TTL pin of a Pinnacle amplifier as an output.

use super::{Device, serial::Port};
use crate::device::pinnacle::{Frame, Framer, Handshake, Pod};
use crate::device::{BEAT_SECONDS, Heard};
use crate::{clock, source::serial::Link};
use std::{io, sync::Arc};

/// While the daemon reads the amplifier, whose handshake sets the pin low.
pub struct Streaming {
    pub pod: Pod,
    pub pin: u8,
    pub link: Arc<Link>,
}

impl Device for Streaming {
    fn open(&mut self) -> io::Result<()> {
        self.set(false)
    }

    fn set(&mut self, on: bool) -> io::Result<()> {
        self.link.send(&self.pod.set_pin(self.pin, on))
    }

    fn check(&mut self) -> io::Result<()> {
        self.link.check()
    }
}

/// While nothing else has the port. The amplifier may still be streaming for a daemon that was killed.
pub struct Idle {
    pub pod: Pod,
    pub pin: u8,
    pub port: Port,
}

impl Device for Idle {
    fn open(&mut self) -> io::Result<()> {
        self.port.open()?;
        let (mut handshake, mut framer, mut bytes) =
            (Handshake::new(self.pod, &[self.pin]), Framer::default(), [0; 4096]);
        self.port.with(|port, _| {
            let (mut beat, mut count) = (0.0, 0);
            loop {
                let mut asked = Vec::new();
                let mut hear = |heard: Heard| {
                    if let Heard::Send(command) = heard {
                        asked.extend(command);
                    }
                };
                if clock::now() > beat {
                    beat = clock::now() + BEAT_SECONDS;
                    handshake.wait(&mut hear).map_err(io::Error::other)?;
                }
                let answer = |frame: Frame| match frame {
                    Frame::Control(command, payload) => handshake.answer(command, &payload, &mut hear),
                    _ => Ok(()),
                };
                framer.push(&bytes[..count], answer).map_err(io::Error::other)?;
                port.write_all(&asked)?;
                if handshake.is_done() {
                    return Ok(());
                }
                count = port
                    .read(&mut bytes)
                    .or_else(|error| if error.kind() == io::ErrorKind::TimedOut { Ok(0) } else { Err(error) })?;
            }
        })
    }

    fn set(&mut self, on: bool) -> io::Result<()> {
        self.port.with(|port, _| port.write_all(&self.pod.set_pin(self.pin, on)))
    }

    fn check(&mut self) -> io::Result<()> {
        self.port.check()
    }
}
