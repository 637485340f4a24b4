//! Logs on stderr, written by a thread of their own so that a blocked stderr holds nobody up.

use crossbeam_channel::{Receiver, Sender, bounded};
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

const CAPACITY: usize = 4096;

#[derive(Clone)]
struct Lines(Sender<Vec<u8>>);

impl Write for Lines {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        _ = self.0.try_send(bytes.into());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Log {
    lines: Lines,
    flushed: Receiver<()>,
}

impl Log {
    pub fn start(level: tracing::Level) -> Self {
        let ((sender, lines), (done, flushed)) = (bounded::<Vec<u8>>(CAPACITY), bounded(1));
        std::thread::spawn(move || {
            lines
                .iter()
                .for_each(|line| if line.is_empty() { _ = done.send(()) } else { _ = io::stderr().write_all(&line) })
        });
        let (lines, colour) = (Lines(sender), io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none());
        let writer = lines.clone();
        tracing_subscriber::fmt()
            .with_max_level(level)
            .with_target(false)
            .with_ansi(colour)
            .with_writer(move || writer.clone())
            .init();
        Self { lines, flushed }
    }

    /// Writes the last words, and gives stderr two seconds to take them.
    pub fn finish(mut self, last: Option<String>) {
        last.into_iter().chain([String::new()]).for_each(|line| _ = self.lines.write(line.as_bytes()));
        _ = self.flushed.recv_timeout(Duration::from_secs(2));
    }
}
