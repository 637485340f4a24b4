//! The DTR or RTS line of a serial port as an output. The two may share a port.

use super::{Device, Line, Ports};
use crate::{lock, port};
use serial2::SerialPort;
use std::io;
use std::sync::{Arc, Mutex, Weak};

/// The open port, if there is one.
pub(super) type Lines = Option<Arc<SerialPort>>;

pub struct Switch {
    path: String,
    line: Line,
    shared: Arc<Mutex<Lines>>,
    /// The port as this output opened it, which is gone once either output has failed on it.
    own: Weak<SerialPort>,
}

impl Switch {
    pub fn new(path: String, line: Line, ports: &mut Ports) -> Self {
        Self { shared: ports.lines.entry(path.clone()).or_default().clone(), path, line, own: Weak::new() }
    }

    /// Closes the port after a failure.
    fn with(&self, action: impl FnOnce(&SerialPort) -> io::Result<()>) -> io::Result<()> {
        let mut shared = lock(&self.shared);
        let port = self.own.upgrade().ok_or_else(|| io::Error::other(format!("{} was lost", self.path)))?;
        action(&port).map_err(|error| {
            *shared = None;
            io::Error::other(format!("{}: its control line cannot be set: {error}", self.path))
        })
    }
}

impl Device for Switch {
    fn open(&mut self) -> io::Result<()> {
        self.own = match &mut *lock(&self.shared) {
            Some(port) => Arc::downgrade(port),
            closed => Arc::downgrade(closed.insert(Arc::new(port::open_lines(&self.path)?))),
        };
        self.set(false)
    }

    fn set(&mut self, on: bool) -> io::Result<()> {
        self.with(|port| if self.line == Line::Dtr { port.set_dtr(on) } else { port.set_rts(on) })
    }

    fn check(&mut self) -> io::Result<()> {
        self.with(SerialPort::discard_input_buffer)
    }
}
