//! The DTR or RTS line of a serial port as an output. The two may share a port.

use super::{Device, Line, shared::Share};
use serial2::SerialPort;
use std::io;

pub struct Switch {
    pub port: Share<SerialPort>,
    pub line: Line,
}

impl Switch {
    fn with(&self, action: impl FnOnce(&SerialPort) -> io::Result<()>) -> io::Result<()> {
        let explain = |error| io::Error::other(format!("its control line cannot be set: {error}"));
        self.port.with(|port| action(port).map_err(explain))
    }
}

impl Device for Switch {
    fn open(&mut self) -> io::Result<()> {
        self.port.open(crate::port::open_lines)?;
        self.set(false)
    }

    fn set(&mut self, on: bool) -> io::Result<()> {
        self.with(|port| if self.line == Line::Dtr { port.set_dtr(on) } else { port.set_rts(on) })
    }

    fn check(&mut self) -> io::Result<()> {
        self.with(SerialPort::discard_input_buffer)
    }
}
