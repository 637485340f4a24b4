//! Outputs on a serial port of their own, which take bytes. Several may share a port.

use super::Device;
use super::shared::{Pool, Share, is_failure};
use crate::clock;
use std::io;
use tokio_serial::{ClearBuffer, SerialPort};

/// For each channel of a Pulse Pal, when its train ends and whether it is muted.
type Trains = [(f64, bool); 4];
type Connection = (Box<dyn SerialPort>, Trains);

#[derive(Default)]
pub struct Ports {
    bytes: Pool<Connection>,
    pub(super) lines: Pool<serial2::SerialPort>,
}

impl Ports {
    pub(super) fn get(&mut self, path: &str, baud: Option<u32>) -> Port {
        Port { share: self.bytes.share(path), baud: baud.unwrap_or(115_200) }
    }
}

pub struct Port {
    share: Share<Connection>,
    baud: u32,
}

impl Port {
    pub fn open(&mut self) -> io::Result<()> {
        self.share.open(|path| Ok((crate::port::open(path, self.baud)?, Trains::default())))
    }

    pub fn with<T>(&self, action: impl FnOnce(&mut dyn SerialPort, &mut Trains) -> io::Result<T>) -> io::Result<T> {
        self.share.with(|(port, trains)| {
            let result = action(port.as_mut(), trains);
            if result.as_ref().is_err_and(is_failure) {
                // Bytes still queued must not reach the device later, as a stimulus out of time.
                _ = port.clear(ClearBuffer::Output);
            }
            result
        })
    }

    /// Throws away what the device has said, which fails once it is unplugged.
    pub fn check(&self) -> io::Result<()> {
        self.with(|port, _| Ok(port.clear(ClearBuffer::Input)?))
    }
}

pub struct Writer {
    pub port: Port,
    /// Off, and on.
    pub bytes: [Vec<u8>; 2],
    /// Opening the port resets an Arduino, which is deaf for this long.
    pub settle: f64,
}

impl Device for Writer {
    fn open(&mut self) -> io::Result<()> {
        self.port.open()?;
        self.set(false)?;
        std::thread::sleep(clock::seconds(self.settle));
        if self.settle > 0.0 { self.set(false) } else { Ok(()) }
    }

    fn set(&mut self, on: bool) -> io::Result<()> {
        self.port.with(|port, _| port.write_all(&self.bytes[usize::from(on)]))
    }

    fn check(&mut self) -> io::Result<()> {
        self.port.check()
    }
}
