//! Opens serial ports, with errors that say what to do.

use std::{io, time::Duration};
use tokio_serial::{ErrorKind, SerialPort, SerialPortBuilder, SerialStream};

/// No read or write on a port takes longer.
const TIMEOUT: Duration = Duration::from_millis(500);

fn builder(path: &str, baud: u32) -> SerialPortBuilder {
    tokio_serial::new(path, baud).timeout(TIMEOUT)
}

fn explain(path: &str) -> impl Fn(tokio_serial::Error) -> io::Error {
    move |error| {
        let hint = match error.kind {
            ErrorKind::Io(io::ErrorKind::PermissionDenied) => {
                "add this user to the group that owns it, usually dialout"
            }
            ErrorKind::Io(io::ErrorKind::NotFound) => "`somnod devices` lists the ports",
            _ => "is it unplugged, or is another program using it?",
        };
        io::Error::other(format!("cannot open {path}: {error}\n  {hint}"))
    }
}

pub fn open(path: &str, baud: u32) -> io::Result<Box<dyn SerialPort>> {
    builder(path, baud).open().map_err(explain(path))
}

/// The port for reading without blocking, and a second handle for writing.
#[cfg(unix)]
pub fn open_stream(path: &str, baud: u32) -> io::Result<(SerialStream, Box<dyn SerialPort>)> {
    let port = builder(path, baud).open_native().map_err(explain(path))?;
    let writer = port.try_clone()?;
    Ok((SerialStream::try_from(port)?, writer))
}

#[cfg(not(unix))]
pub fn open_stream(path: &str, baud: u32) -> io::Result<(SerialStream, Box<dyn SerialPort>)> {
    let stream = SerialStream::open(&builder(path, baud)).map_err(explain(path))?;
    let writer = stream.try_clone()?;
    Ok((stream, writer))
}
