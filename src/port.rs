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

/// A port of which only DTR and RTS are used. Opening a port asserts both, which is a stimulus, unless its speed is 0.
/// So it is left at that speed, which holds until it is unplugged; and closing it, even by a kill, releases both.
#[cfg(unix)]
pub fn open_lines(path: &str) -> io::Result<serial2::SerialPort> {
    use nix::sys::termios::{self, BaudRate, ControlFlags, SetArg};
    use std::os::{fd::OwnedFd, unix::fs::OpenOptionsExt};
    let open = || {
        let flags = nix::libc::O_NONBLOCK | nix::libc::O_NOCTTY;
        let file = std::fs::File::options().read(true).write(true).custom_flags(flags).open(path)?;
        file.try_lock().map_err(|_| io::Error::other("it is locked"))?;
        let mut settings = termios::tcgetattr(&file)?;
        termios::cfmakeraw(&mut settings);
        termios::cfsetspeed(&mut settings, BaudRate::B0)?;
        settings.control_flags.insert(ControlFlags::HUPCL | ControlFlags::CLOCAL);
        termios::tcsetattr(&file, SetArg::TCSANOW, &settings)?;
        Ok(OwnedFd::from(file).into())
    };
    open().map_err(|error: io::Error| explain(path)(error.into()))
}

#[cfg(not(unix))]
pub fn open_lines(path: &str) -> io::Result<serial2::SerialPort> {
    serial2::SerialPort::open(path, serial2::KeepSettings).map_err(|error| explain(path)(error.into()))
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
