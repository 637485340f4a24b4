//! One channel of a Pulse Pal as an output.

use super::{Device, Shape, serial::Port};
use crate::clock;
use crate::device::pulse_pal::{ABORT_ALL, CONFIRMED, Channel, HANDSHAKE};
use std::io;
use tokio_serial::{ClearBuffer, SerialPort};

pub struct PulsePal {
    port: Port,
    number: u8,
    volts: f64,
    channel: Option<Channel>,
    /// What the device is set up for, so that a repeat costs one command.
    programmed: Option<Shape>,
}

fn confirm(port: &mut dyn SerialPort, commands: Vec<Vec<u8>>) -> io::Result<()> {
    port.clear(ClearBuffer::Input)?;
    commands.iter().try_for_each(|command| {
        let mut answer = [0];
        port.write_all(command)?;
        port.read_exact(&mut answer)?;
        if answer == [CONFIRMED] { Ok(()) } else { Err(io::Error::other("the Pulse Pal refused a setting")) }
    })
}

/// The device can abort only all of its channels at once.
fn others_run(trains: &[(f64, bool); 4], own: usize) -> bool {
    trains.iter().enumerate().any(|(n, &(end, muted))| n != own && !muted && end > clock::now())
}

impl PulsePal {
    pub fn new(port: Port, number: u8, volts: f64) -> Self {
        Self { port, number, volts, channel: None, programmed: None }
    }

    fn channel(&self) -> io::Result<(Channel, usize)> {
        Ok((self.channel.ok_or(io::Error::other("the Pulse Pal has not answered"))?, usize::from(self.number - 1)))
    }
}

impl Device for PulsePal {
    fn open(&mut self) -> io::Result<()> {
        self.port.open()?;
        let (number, mut answer) = (self.number, [0; 5]);
        self.programmed = None;
        self.channel = Some(self.port.with(|port, trains| {
            port.clear(ClearBuffer::Input)?;
            port.write_all(&HANDSHAKE)?;
            let channel = port.read_exact(&mut answer).ok().and_then(|()| Channel::new(number, answer));
            let channel = channel.ok_or(io::Error::other("no Pulse Pal answers"))?;
            if !others_run(trains, usize::from(number - 1)) {
                port.write_all(&ABORT_ALL)?;
            }
            confirm(port, channel.mute()).map(|()| channel)
        })?);
        Ok(())
    }

    fn play(&mut self, shape: Shape) -> io::Result<bool> {
        let (channel, own) = self.channel()?;
        let (width, pause) =
            shape.train.map_or((shape.duration, 0.001), |train| (train.width, 1.0 / train.hz - train.width));
        let ready = self.programmed.take() == Some(shape);
        self.port.with(|port, trains| {
            if trains[own].0 > clock::now() {
                if others_run(trains, own) {
                    return Err(io::Error::new(
                        io::ErrorKind::ResourceBusy,
                        "the channel's last train is muted but still running",
                    ));
                }
                port.write_all(&ABORT_ALL)?;
            }
            if !ready {
                confirm(port, channel.program(self.volts, width, pause, shape.duration))?;
            }
            trains[own] = (clock::now() + shape.duration, false);
            port.write_all(&channel.start())
        })?;
        self.programmed = Some(shape);
        Ok(true)
    }

    /// Only ever turns off: [`Device::play`] starts the device.
    fn set(&mut self, _on: bool) -> io::Result<()> {
        let (channel, own) = self.channel()?;
        self.port.with(|port, trains| {
            if trains[own].0 <= clock::now() {
                Ok(())
            } else if others_run(trains, own) {
                (trains[own].1, self.programmed) = (true, None);
                confirm(port, channel.mute())
            } else {
                *trains = Default::default();
                port.write_all(&ABORT_ALL)
            }
        })
    }

    fn check(&mut self) -> io::Result<()> {
        self.port.check()
    }
}
