//! Events on stdout.

use super::Inbox;
use crate::event::Event;
use std::io::{self, BufWriter, IsTerminal, Write};

pub const CAPACITY: usize = 200_000;

/// Prints until the events end or stdout fails.
pub fn print(mut inbox: Inbox<Event>) -> io::Result<()> {
    let (readable, mut out) = (io::stdout().is_terminal(), BufWriter::new(io::stdout().lock()));
    while let Some(event) = inbox.next() {
        event.write(&mut out, readable)?;
        if inbox.is_empty() {
            out.flush()?;
        }
    }
    out.flush()
}
