//! Outputs on a serial port of their own, which take bytes. Several may share a port.

use super::{Device, line::Lines};
use crate::{clock, lock};
use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};
use tokio_serial::{ClearBuffer, SerialPort};

#[derive(Default)]
struct Connection {
    port: Option<Box<dyn SerialPort>>,
    /// Counts openings, so that each output notices when another has reopened the port.
    opened: u64,
    /// For each channel of a Pulse Pal, when its train ends and whether it is muted.
    trains: [(f64, bool); 4],
}

pub struct Port {
    path: String,
    baud: u32,
    shared: Arc<Mutex<Connection>>,
    opened: u64,
}

#[derive(Default)]
pub struct Ports {
    bytes: HashMap<String, Arc<Mutex<Connection>>>,
    pub(super) lines: HashMap<String, Arc<Mutex<Lines>>>,
}

impl Ports {
    pub(super) fn get(&mut self, path: &str, baud: Option<u32>) -> Port {
        Port {
            path: path.into(),
            baud: baud.unwrap_or(115_200),
            shared: self.bytes.entry(path.into()).or_default().clone(),
            opened: 0,
        }
    }
}

impl Port {
    pub fn open(&mut self) -> io::Result<()> {
        let mut shared = lock(&self.shared);
        if shared.port.is_none() {
            *shared = Connection {
                port: Some(crate::port::open(&self.path, self.baud)?),
                opened: shared.opened + 1,
                ..Connection::default()
            };
        }
        self.opened = shared.opened;
        Ok(())
    }

    /// Uses the port alone, and closes it after a failure.
    pub fn with<T>(
        &self,
        action: impl FnOnce(&mut dyn SerialPort, &mut [(f64, bool); 4]) -> io::Result<T>,
    ) -> io::Result<T> {
        let shared = &mut *lock(&self.shared);
        let port = shared.port.as_deref_mut().filter(|_| shared.opened == self.opened);
        let result =
            action(port.ok_or_else(|| io::Error::other(format!("{} was lost", self.path)))?, &mut shared.trains);
        result.map_err(|error| {
            if error.kind() != io::ErrorKind::ResourceBusy {
                // Bytes still queued must not reach the device later, as a stimulus out of time.
                shared.port.take().inspect(|port| _ = port.clear(ClearBuffer::Output));
            }
            io::Error::new(error.kind(), format!("{}: {error}", self.path))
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
